"""PLINK's binary genotypes, and the lists of IDs that go with binary files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.io.cells import read_cells
from bayespen.io.source import PathLike, opened, text_parts
from bayespen.relationship.labels import unique_labels
from bayespen.relationship.markers import BLOCK, Markers


def read_ids(path: PathLike) -> pd.Index:
    """Read one ID a line, or the second column of a .fam or .grm.id file."""
    columns = read_cells(path, headed=False).columns
    return unique_labels(columns[min(1, len(columns) - 1)].to_pylist(), str(path))


def bed_markers(path: Path) -> Markers:
    """Open a .bed file beside its .fam and .bim. The first allele of the .bim is counted."""
    from bed_reader import open_bed

    with opened(path) as stream:
        if stream.read(3) != b"\x6c\x1b\x01":
            raise InputError(f"{path} is not a PLINK .bed file in the usual order, by marker.")
    ids = read_ids(path.with_suffix(".fam"))
    parts = text_parts(path.with_suffix(".bim"), [])
    total = sum(bool(line.strip()) for part in parts for line in part.split(b"\n"))
    size, expected = path.stat().st_size, 3 + total * ((len(ids) + 3) // 4)
    if size != expected:
        raise InputError(
            f"{path} has {size:,} bytes, but the {len(ids):,} individuals of its .fam and the "
            f"{total:,} markers of its .bim need {expected:,}. It is cut short or not theirs."
        )

    def blocks() -> Iterator[Array]:
        with open_bed(path, iid_count=len(ids), sid_count=total, num_threads=1) as bed:
            for start in range(0, total, BLOCK):
                yield bed.read(np.s_[:, start : start + BLOCK], dtype="float32", order="F").T

    return Markers(str(path), ids, blocks)
