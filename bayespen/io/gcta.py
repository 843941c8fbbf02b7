"""GCTA's binary relationship matrices: a lower triangle by row, in single precision."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from bayespen import memory
from bayespen.arrays import Array
from bayespen.errors import InputError, some
from bayespen.io.atomic import atomic_write
from bayespen.io.plink import read_ids
from bayespen.io.source import PathLike
from bayespen.relationship import GenomicRelationship, RelationshipMatrix


def gcta_prefix(path: PathLike) -> str | None:
    """Return what the three files' names share, if ``path`` names one of them."""
    found = re.fullmatch(r"(.*)\.grm(\.bin|\.id|\.N\.bin)?", str(Path(path).expanduser()))
    return found[1] if found else None


def read_gcta(prefix: str, scale: float | None, notes: list[str]) -> RelationshipMatrix:
    """Read the files that start with ``prefix``."""
    ids = read_ids(f"{prefix}.grm.id")
    memory.require(32.0 * len(ids) ** 2, f"The matrix in {prefix}.grm.bin")
    values = _square(f"{prefix}.grm.bin", len(ids))
    try:
        return RelationshipMatrix(values, ids, genetic_scale=scale)
    except InputError as error:
        counted = f"{prefix}.grm.N.bin"
        if "semi-definite" not in str(error) or not Path(counted).exists():
            raise
        markers = _square(counted, len(ids))
        if not 0 <= markers.min() < markers.max():
            raise
    notes.append(
        f"{prefix}.grm.bin is not positive semi-definite, because each pair was averaged over the "
        "markers that both have. It was put on the largest such number, which amounts to setting a "
        "missing call to its marker's mean."
    )
    return RelationshipMatrix(values * (markers / markers.max()), ids, genetic_scale=scale)


def _square(name: str, size: int) -> Array:
    try:
        triangle = np.fromfile(name, "<f4")
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if len(triangle) != size * (size + 1) // 2:
        raise InputError(
            f"{name} has {len(triangle):,} values, but the {size:,} IDs of its .grm.id need "
            f"{size * (size + 1) // 2:,}."
        )
    values, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    values[lower] = values.T[lower] = triangle
    return values


def write_gcta(matrix: RelationshipMatrix, prefix: str) -> None:
    """Write the three files, none of which replaces an old one until all are written."""
    if spaced := [label for label in matrix.ids if len(label.split()) > 1]:
        raise InputError(f"GCTA's format allows no spaces in IDs: {some(spaced)}. Write a CSV.")
    triangle = matrix.values[np.tri(len(matrix), dtype=bool)].astype("<f4")
    markers = matrix.counts["markers"] if isinstance(matrix, GenomicRelationship) else 1
    with ExitStack() as stack:
        values, counts, ids = (
            stack.enter_context(atomic_write(f"{prefix}.grm.{end}"))
            for end in ("bin", "N.bin", "id")
        )
        triangle.tofile(values)
        np.full_like(triangle, markers).tofile(counts)
        ids.write_bytes("".join(f"{label}\t{label}\n" for label in matrix.ids).encode())
