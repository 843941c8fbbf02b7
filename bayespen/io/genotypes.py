"""Genotypes from any source, as blocks of allele counts."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.io.calls import Calls, count_letters, letter_code
from bayespen.io.plink import bed_markers
from bayespen.io.spool import Spool
from bayespen.io.variants import hapmap_markers, vcf_markers
from bayespen.io.wide import WideTable, names_ids, to_numbers
from bayespen.relationship.labels import find_column, fold, unique_labels
from bayespen.relationship.markers import BLOCK, Markers

_RAW = ["fid", "iid", "pat", "mat", "sex", "phenotype"]


def open_markers(
    source: Any, notes: list[str], ids: Any = None, coding: str | None = None, missing: Any = ()
) -> Markers:
    """Return the genotypes of a file, DataFrame or array. Guesses are added to ``notes``."""
    is_file = isinstance(source, str | os.PathLike)
    codes = [missing] if np.isscalar(missing) else list(missing)
    calls = Calls(str(source) if is_file else "the genotype table", coding, codes)
    if not is_file:
        return _in_memory(source, ids, calls)
    if ids is not None:
        raise InputError(f"{source} has IDs of its own. Give ids only with an array or DataFrame.")
    path = Path(source).expanduser()
    if path.suffix in (".bed", ".bim", ".fam"):
        return bed_markers(path.with_suffix(".bed"))
    if not path.exists() and Path(f"{path}.bed").exists():
        return bed_markers(Path(f"{path}.bed"))
    if ".bed" in path.suffixes[-2:] or path.suffix in (".pgen", ".bgen", ".bcf", ".ped"):
        raise InputError(f"Cannot read {source}. Unpack or convert it to PLINK .bed, or to VCF.")
    table = WideTable(source, notes)
    first = [fold(heading).strip("#") for heading in table.headings[:6]]
    if first[:2] == ["chrom", "pos"]:
        return vcf_markers(table)
    if first[:3] == ["rs", "alleles", "chrom"]:
        return hapmap_markers(table)
    if first != _RAW:
        return _by_individual(table, calls, *table.layout())
    if any(heading.endswith("_HET") for heading in table.headings):
        raise InputError(f"{source} has dominance columns (_HET). Write it with --recode A.")
    calls.coding = "012"
    return _by_individual(table, calls, 1, slice(len(_RAW), None))


def _are_calls(cells: list[str]) -> bool:
    values = to_numbers(pa.array(cells, pa.string()))
    if values is None:
        return all(letter_code(cell) is not None for cell in cells)
    return not ((values < -1) | (values > 2)).any()


def _by_individual(table: WideTable, calls: Calls, column: int, markers: slice) -> Markers:
    """Turn a table with an individual in each row on its side, by way of a spool."""
    names = table.headings[markers]
    if not names:
        raise InputError(f"{table.name} has only one column. The markers must follow the IDs.")
    # Markers have different names, so a first row of repeating calls is an individual.
    headed = len(set(names)) == len(names) or not _are_calls(list(set(names)))
    if not headed:
        names = [str(markers.start + k + 1) for k in range(len(names))]
    spool, labels = Spool(), []
    for part in table.parts(headed):
        rows = part.column(column)
        labels += rows
        spool.append(calls.from_text(part.body(markers), rows, names).T)

    def block(first: int) -> Array:
        return np.hstack([spool.read(piece, first, first + BLOCK) for piece in range(len(spool))])

    ids = unique_labels(labels, f"the ID column of {table.name}")
    return _counted(calls, ids, block, len(names))


def _in_memory(source: Any, ids: Any, calls: Calls) -> Markers:
    if not isinstance(source, pd.DataFrame):
        try:
            source = pd.DataFrame(np.asanyarray(source), copy=False)
        except ValueError:
            raise InputError(
                "Genotypes must be a path, a DataFrame or an array of individuals by markers."
            ) from None
    frame, ids = _split_ids(source, ids)
    labels = unique_labels(ids, calls.name)
    if len(labels) != len(frame):
        raise InputError(
            f"There are {len(labels):,} IDs for {len(frame):,} rows of genotypes. Individuals "
            "must be in rows and markers in columns."
        )
    rows, spool = labels.tolist(), Spool()
    for first in range(0, frame.shape[1], BLOCK):
        part = frame.iloc[:, first : first + BLOCK]
        names = [str(name) for name in part.columns]
        if all(dtype.kind in "biuf" for dtype in set(part.dtypes)):
            values = calls.from_numbers(part.to_numpy(float, na_value=np.nan), rows, names)
        else:
            cells = part.to_numpy(object, na_value="").astype(str).ravel()
            values = calls.from_text(pa.array(np.char.strip(cells), pa.string()), rows, names)
        spool.append(values.T)
    return _counted(calls, labels, lambda first: spool.read(first // BLOCK), frame.shape[1])


def _split_ids(frame: pd.DataFrame, ids: Any) -> tuple[pd.DataFrame, Any]:
    if not frame.size:
        raise InputError("The genotype table is empty.")
    if ids is None:
        heading, cells = frame.columns[0], frame.iloc[:, 0]
        unlabelled = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
        if names_ids(heading) or (cells.is_unique and not _are_calls(list(map(str, cells)))):
            ids = str(heading)
        elif unlabelled:
            raise InputError("The genotypes need IDs: give ids, or a DataFrame indexed by ID.")
        else:
            return frame, frame.index
    if isinstance(ids, str):
        column = find_column(ids, frame.columns, "the genotype table")
        return frame.drop(columns=column), frame[column]
    return frame, ids


def _counted(calls: Calls, ids: pd.Index, block: Callable[[int], Array], total: int) -> Markers:
    """Translate blocks of calls, which have all been seen, into allele counts."""
    low, high = calls.limits()

    def blocks() -> Iterator[Array]:
        for first in range(0, total, BLOCK):
            if calls.lettered:
                counts, _, kept = count_letters(block(first))
                yield counts[kept]
            else:
                yield (block(first) - low) * (2 / (high - low))

    return Markers(
        calls.name, ids, blocks, total - sum(map(len, blocks())) if calls.lettered else 0
    )
