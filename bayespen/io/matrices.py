"""Read and write relationship matrices, in the layouts of PLINK, GCTA, GEMMA, ASReml and others.

A text file holds a square, a lower triangle, or *triplets*: lines of row, column and value. Its
first rows show which. The IDs are in the file, in an ``.id`` file beside it, or given by the user.
"""

import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from bayespen import memory
from bayespen.aliases import Ids
from bayespen.arrays import Array
from bayespen.errors import InputError, some, warn_of
from bayespen.io.export import as_text, atomic_write, from_text
from bayespen.io.genotypes.plink import read_ids
from bayespen.io.source import PathLike, read_bytes, text_parts
from bayespen.io.tables.layout import Row, find_separator, split
from bayespen.io.tables.pedigree import MatrixError, read_pedigree
from bayespen.io.tables.wide import WideTable, first_non_number, names_ids, read_ahead, to_numbers
from bayespen.relationship import GenomicRelationship, Pedigree, RelationshipMatrix
from bayespen.relationship.labels import encode, fold, locate, unique_labels
from bayespen.relationship.matrix import DISTANCES, IndefiniteError, inverted, looks_inverted

# TASSEL's comments and ASReml's qualifiers.
_COMMENT = re.compile(rb"(?im)^ *(##|!LDET|!GROUP).*")
_INVERSE = re.compile(r"(?i)(?<![a-z])([aghk]|grm)?inv(erse)?(?![a-z])")
# PLINK leaves these diagonals out of some triangles, and at 0 in some squares.
_DIAGONALS = {".mibs": 1.0, ".king": 0.5}
_PAIRWISE = {
    ".rel": "Missing calls can cause this. PLINK's --make-grm-bin keeps what is needed to mend it.",
    ".king": "KING estimates each pair by itself. Use PLINK's --make-grm-bin.",
    ".sp": "Setting small relationships to 0 can cause this. Use the full matrix.",
}


def read_relationship(
    path: PathLike,
    *,
    ids: Ids | PathLike | None = None,
    genetic_scale: float | None = None,
    inverse: bool = False,
) -> RelationshipMatrix:
    """Read a relationship matrix, or its inverse.

    Parameters
    ----------
    path
        A square table, a lower triangle, or lines of row, column and value, with or without IDs,
        as PLINK, GCTA, GEMMA, GAPIT, TASSEL and ASReml write them; or a binary file of PLINK's or
        GCTA's.
    ids
        For a file without IDs, the ID of each row: a list, a .fam file, or a file with one a line.
        By default the ``.id`` file beside the matrix.
    genetic_scale
        As for `RelationshipMatrix`. Give 1 for a pedigree or single-step matrix.
    inverse
        The file holds the inverse of the matrix, as a ``.giv`` file always does.

    Returns
    -------
    RelationshipMatrix
        The relationships themselves, also where the file holds their inverse.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, not {type(path).__name__}.")
    notes: list[str] = []
    path = gcta_file(path)
    kind = Path(plain_name(path).removesuffix(".bin")).suffix.lower()
    try:
        values, labels, counts = _read(path, kind, ids, notes)
        if inverse or kind == ".giv":
            values, labels = inverted(values, labels)
        try:
            matrix = RelationshipMatrix(values, labels, genetic_scale=genetic_scale)
        except IndefiniteError as error:
            counts = marker_counts(path, len(values)) if counts is None else counts
            if counts is None or not 0 <= counts.min() < counts.max():
                raise InputError(f"{error} {_PAIRWISE.get(kind, '')}".strip()) from None
            notes.append(
                f"{path} is not positive semi-definite, because each pair was averaged over the "
                "markers that both have. It was put on the largest such number, which amounts to "
                "setting a missing call to its marker's mean."
            )
            values = values * (counts / counts.max())
            matrix = RelationshipMatrix(values, labels, genetic_scale=genetic_scale)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    named = _INVERSE.search(Path(path).name) and not inverse and kind != ".giv"
    # The matrix has given its own warning if its entries show it.
    if named and not looks_inverted(matrix.values):
        notes.append(
            f"{path} is named like an inverse, but was read as the relationships themselves. If "
            "it is an inverse, give --inverse or read_relationship(inverse=True)."
        )
    warn_of(notes)
    return matrix


def _read(path: PathLike, kind: str, given: Any, notes: list[str]) -> tuple[Any, Any, Array | None]:
    """Return the square of values, its IDs unless it is labelled, and any counts of markers."""
    if kind in (".dist", ".mdist"):
        raise InputError(DISTANCES)
    if kind in (".kin0", ".genome"):
        raise InputError("This lists estimates for single pairs. Use PLINK's --make-grm-bin.")
    values: Any
    if plain_name(path).endswith(".bin"):
        ids = required_ids(path, given)
        values = read_binary(path, len(ids), kind == ".grm", kind in _DIAGONALS)
    else:
        parts = text_parts(path, notes)
        # A pipe can be read only once.
        head = _COMMENT.sub(b"", b"".join(islice(parts, 2)))
        layout = _layout(list(islice(text_rows([head], path), 12)), kind)
        texts = chain([head], parts)
        try:
            if layout == "triplets":
                return read_triplets(WideTable(path, notes, texts), given, notes)
            if layout == "triangle":
                values, ids = read_triangle(text_rows(texts, path), path, given)
            else:
                values, ids = read_square(WideTable(path, notes, texts), given)
        except InputError:
            texts = chain.from_iterable([text_parts(path, [])] * Path(path).expanduser().is_file())
            if not (wrapped := read_wrapped((_COMMENT.sub(b"", t) for t in texts), path, given)):
                raise
            values, ids = wrapped
    if values.ndim == 2:
        return _mirrored(values, path, kind, notes), ids, None
    n = len(ids)
    if kind in _DIAGONALS and len(values) == n * (n - 1) // 2:
        return unpacked(values, n, _DIAGONALS[kind]), ids, None
    if len(values) != n * (n + 1) // 2:
        raise InputError(
            f"{path} has {len(values):,} values, but the triangle of {n:,} IDs needs "
            f"{n * (n + 1) // 2:,}."
        )
    return unpacked(values, n), ids, None


def _layout(rows: list[Row], kind: str) -> str:
    """Tell a square from a triangle and from triplets, by the lengths of the first rows."""
    widths = [len(row) for row in rows]
    headed = len(rows) > 3 and widths[0] > 2 and widths[1] == 2
    if len(rows) > 1 and widths[headed] <= 2 and (np.diff(widths[headed:][:3]) == 1).all():
        return "triangle"
    if not rows or widths[-1] not in (3, 4):
        return "square"
    listed = kind in (".grm", ".giv", ".sp") and rows[0][:2] in (["0", "0"], ["1", "1"])
    worded = rows[-1][0] == rows[-1][1] and not are_numbers(rows[-1][1:2])
    return "triplets" if listed or worded or widths.count(widths[-1]) > widths[-1] + 1 else "square"


def _mirrored(values: Any, path: PathLike, kind: str, notes: list[str]) -> Any:
    """Complete a square in which one triangle was left blank or, as by PLINK's square0, zero."""
    square = np.asarray(values)
    upper = ~np.tri(len(square), dtype=bool)
    for half, other in ((square, square.T), (square.T, square)):
        blank = np.isnan(half[0, 1:]).all() and np.isnan(half[upper]).all()
        zero = not half[0, 1:].any() and not half[upper].any() and other[upper].any()
        if blank or zero:
            if zero and kind not in (".rel", *_DIAGONALS):
                notes.append(
                    f"One triangle of {path} is all zeros, so the other was used for both."
                )
            full = np.where(upper, other, half)
            if kind in _DIAGONALS and not full.diagonal().any():
                np.fill_diagonal(full, _DIAGONALS[kind])
            labelled = isinstance(values, pd.DataFrame)
            return pd.DataFrame(full, values.index, values.columns) if labelled else full
    return values


def write_relationship(matrix: RelationshipMatrix, path: PathLike) -> None:
    """Write a relationship matrix, whole or not at all.

    Parameters
    ----------
    matrix
        The matrix. For a pedigree, pass ``pedigree.matrix()``.
    path
        A name ending in ``.grm.bin`` gives GCTA's three files, in single precision. Any other
        gives a labelled CSV with every digit, compressed if the name ends in ``.gz``.
    """
    if not isinstance(matrix, RelationshipMatrix):
        raise InputError(f"Expected a RelationshipMatrix, not {type(matrix).__name__}.")
    if (prefix := gcta_prefix(path)) is not None:
        write_gcta(matrix, prefix)
        return
    labels = [as_text(label) for label in matrix.ids]
    table = pa.table([pa.array(labels), *map(pa.array, matrix.values)], names=["id", *labels])
    compression = "gzip" if str(path).endswith(".gz") else None
    with atomic_write(path) as temporary, pa.output_stream(temporary, compression) as stream:
        csv.write_csv(table, stream, csv.WriteOptions(batch_size=256))


_MATRICES = (".bin", ".grm", ".giv", ".rel", ".mibs", ".king", ".sp", ".cXX", ".sXX")


def read_related(path: PathLike) -> Pedigree | RelationshipMatrix:
    """Read a pedigree, unless the file is a relationship matrix."""
    if any(f"{ending}." in f"{Path(path).name}." for ending in _MATRICES):
        return read_relationship(path)
    try:
        return read_pedigree(path)
    except MatrixError:
        return read_relationship(path)
    except InputError as error:
        try:
            return read_relationship(path)
        except InputError:
            raise error from None


def plain_name(path: PathLike) -> str:
    """Return a file's name without the ending of its compression."""
    return re.sub(r"\.(gz|bz2|xz|zip)$", "", str(Path(path).expanduser()))


def matrix_ids(path: PathLike, given: Any) -> pd.Index | None:
    """Return the IDs that were given, or else those of an ID file beside the matrix."""
    if given is None:
        name = plain_name(path)
        stems = dict.fromkeys([name, re.sub(r"\.\w+$", "", name)])
        beside = (Path(stem + end) for stem in stems for end in (".id", ".id.gz", ".ids"))
        given = next((file for file in beside if file.is_file()), None)
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike):
        return unique_labels(given, "the relationship matrix")
    return read_ids(given)


def required_ids(path: PathLike, given: Any) -> pd.Index:
    """Return the IDs of a matrix that has none of its own."""
    if (ids := matrix_ids(path, given)) is None:
        raise InputError(
            f"{path} has no IDs. Give the .fam file or list that it was made from, with ids= or "
            "--relationship-ids."
        )
    return ids


def text_rows(texts: Iterable[bytes], path: PathLike) -> Iterator[Row]:
    """Yield the rows of a text, without a last blank cell."""
    lines = (line for text in texts for line in text.decode().split("\n") if line.strip())
    first = list(islice(lines, 8))
    separator = find_separator([line[:400] for line in first[1:] or first])
    for _, row in split(chain(first, lines), separator, str(path)):
        yield row if row[-1] else row[:-1]


def read_square(table: WideTable, given: Any) -> tuple[pd.DataFrame, Any]:
    """Return a table with IDs as its headings, first column, both or neither; and any other IDs."""
    path, corner, width = table.name, table.headings[0], len(table.headings)
    # A first row of numbers may be values or IDs. The number of rows tells which.
    numeric = are_numbers(table.headings[1:]) and corner and not names_ids(corner)
    column, columns = (0, slice(1, None)) if numeric else table.layout()
    names = table.headings[columns]
    memory.require(40.0 * width**2, f"The matrix in {path}")
    blocks, labels = [], []
    for part in read_ahead(table.parts(headed=not numeric)):
        labels += (rows := part.column(column))
        blocks.append(numbers_in(part.body(columns), rows, path))
    values = np.vstack(blocks)
    if numeric and len(values) == width - 1:
        names = labels
    elif len(values) == width + bool(numeric) and corner and are_numbers(labels[1:]):
        first = labels[-width:]
        values = np.column_stack([numbers_in(pa.array(first), first, path), values[-width:]])
        labels = names = table.headings
    elif numeric and len(values) == width and are_numbers(labels) and not _repeats(names, labels):
        values = np.column_stack([numbers_in(pa.array(labels), labels, path), values])
        return pd.DataFrame(values, copy=False), required_ids(path, given)
    elif numeric and len(values) == width:
        values, labels = values[1:], labels[1:]
    elif len(values) != len(names):
        raise InputError(
            f"{path} has {len(values):,} rows and {len(names) + are_numbers([corner]):,} columns "
            "of numbers. It must be square, a lower triangle, or a list of row, column and value."
        )
    return _labelled(values, labels, names, path, given), None


def read_triangle(rows: Iterator[Row], path: PathLike, given: Any) -> tuple[Any, Any]:
    """Return the lower triangle of rows that grow by a cell each, and any IDs from elsewhere."""
    triangle, labels = list[Array](), list[str]()
    first = next(rows)
    if len(first) > 2:  # headings
        first = next(rows)
    for k, row in enumerate(chain([first], rows)):
        if len(row) != len(first) + k:
            raise InputError(
                f"Row {k + 1:,} of the triangle in {path} has {len(row):,} values where "
                f"{len(first) + k:,} are expected."
            )
        memory.require(40.0 * k**2, f"The matrix in {path}")
        triangle.append(numbers_in(pa.array(row[-k - 1 :]), row[:1], path)[0])
        labels.append(row[0])
    if len(first) == 1:
        return np.concatenate(triangle), required_ids(path, given)
    values = unpacked(np.concatenate(triangle), len(labels))
    return _labelled(values, labels, labels, path, given), None


def read_wrapped(texts: Iterable[bytes], path: PathLike, given: Any) -> tuple[Array, Any] | None:
    """Return a square or a triangle whose rows run over several lines, as ASReml's may; and IDs.

    Each row starts a line. Return None for a text of any other form.
    """
    lines = [line.replace(",", " ").split() for t in texts for line in t.decode().split("\n")]
    values = to_numbers(pa.array([cell for line in lines for cell in line], pa.string()))
    if values is None or len(values) < 3 or np.isnan(values).any():
        return None
    ends = np.cumsum([len(line) for line in lines])
    side, rows = math.isqrt(len(values)), math.isqrt(2 * len(values))
    layouts = np.arange(1, rows + 1).cumsum(), side * np.arange(1, side + 1)
    for square, wanted in enumerate(layouts):
        wrapped = len(np.unique(ends)) > len(wanted) + (ends[0] == 0)
        if wrapped and wanted[-1] == len(values) and np.isin(wanted, ends).all():
            return values.reshape(side, side) if square else values, required_ids(path, given)
    return None


def unpacked(triangle: Array, size: int, diagonal: float | None = None) -> Array:
    """Return the square of a lower triangle by row, which lacks any ``diagonal`` given."""
    values = np.full((size, size), diagonal or 0.0)
    lower = np.tri(size, k=0 if diagonal is None else -1, dtype=bool)
    values[lower] = values.T[lower] = triangle
    return values


def are_numbers(cells: Row) -> bool:
    """Tell whether some cells hold nothing but numbers."""
    return any(cells) and to_numbers(pa.array(cells, pa.string())) is not None


def _repeats(names: Row, labels: Row) -> bool:
    """Tell whether the first row and column are the same distinct whole numbers, so are IDs."""
    return names == labels[1:] and len(set(names)) == len(names) > 2 and "".join(names).isdigit()


def numbers_in(text: pa.Array, rows: Row, path: PathLike) -> Array:
    """Convert the cells of some rows to numbers. ``rows`` names them in an error."""
    width = len(text) // len(rows)
    if (block := to_numbers(text)) is None:
        cell = first_non_number(text)
        raise InputError(
            f"{path} has {text[cell].as_py()!r}, which is no number, in the row that starts with "
            f"{rows[cell // width]!r}."
        )
    return block.reshape(len(rows), width)


def _labelled(values: Array, labels: Row, names: Row, path: PathLike, given: Any) -> pd.DataFrame:
    if given is not None:
        raise InputError(f"{path} has IDs of its own, so give no others.")
    labels, names = ([from_text(label) for label in axis] for axis in (labels, names))
    # Use the rows' IDs if the headings are R's forms of them (X12, V1), or differ only in case.
    respelt = all(
        n == _as_in_r(i) or n.lower() == i.lower() for n, i in zip(names, labels, strict=True)
    )
    unnamed = names == [f"V{k + 1}" for k in range(len(names))]
    if (respelt or unnamed) and set(names) != set(labels):
        names = labels
    return pd.DataFrame(values, labels, names, copy=False)


def _as_in_r(label: str) -> str:
    """Return the heading that R makes of a label when it reads a table."""
    return re.sub(r"[^\w.]", ".", label if re.match(r"[^\W\d_]|\.(?!\d)", label) else f"X{label}")


def read_triplets(
    table: WideTable, given: Any, notes: list[str]
) -> tuple[Array, pd.Index, Array | None]:
    """Return the matrix, its IDs and, from GCTA's four columns, each pair's number of markers.

    Pairs may be listed either way round or both. Those that are not listed are 0.
    """
    path = table.name
    codes, labels, numbers = _pairs(table)
    counted = numbers.shape[1] == 2
    places, ids = _places(table, labels, counted, given, notes)
    (i, j), n = places[codes].T, len(ids)
    if len(bare := np.setdiff1d(np.arange(n), i[i == j])):
        raise InputError(
            f"{path} was read as row, column and value, but has no diagonal entry for "
            f"{some(ids[bare])}."
        )
    if counted and len(i) < n * (n + 1) // 2:
        raise InputError(f"{path} has GCTA's four columns, but lacks some pairs.")
    memory.require(56.0 * n**2, f"The matrix in {path}")

    def square(entries: Array) -> Array:
        values = np.zeros((n, n))
        values[j, i] = entries
        values[i, j] = entries
        if (clashes := np.abs(values[i, j] - entries) > 0).any():
            k = clashes.argmax()
            raise InputError(f"{path} gives two values for {ids[i[k]]} and {ids[j[k]]}.")
        return values

    return square(numbers[:, -1]), ids, square(numbers[:, 0]) if counted else None


def _pairs(table: WideTable) -> tuple[Array, pd.Index, Array]:
    """Return two codes for each line, the labels that they stand for, and the line's numbers."""
    start = int(not table.headings[0] and len(table.headings) > 3)
    labels, codes, numbers = pd.Index([], dtype=str), [], []
    for part in table.parts(headed=not are_numbers(table.headings[-1:])):
        own, names = encode(part.body(slice(start, start + 2)).to_pandas())
        if (own < 0).any():
            raise InputError(f"{table.name} has a pair without an ID.")
        labels = labels.append(names[locate(labels, names) < 0])
        memory.require(56.0 * len(labels) ** 2, f"The matrix in {table.name}")
        codes.append(locate(labels, names).astype(np.int32)[own].reshape(-1, 2))
        text: pa.Array = part.body(slice(start + 2, None))
        numbers.append(numbers_in(text, part.column(start), table.name))
    return np.vstack(codes), labels, np.vstack(numbers)


def _places(
    table: WideTable, labels: pd.Index, counted: bool, given: Any, notes: list[str]
) -> tuple[Array, pd.Index]:
    """Return the row of the matrix that each label means, and the ID of each row."""
    path, name = table.name, plain_name(table.name).lower()
    numbered = bool(labels.str.fullmatch("[0-9]{1,9}").all())
    sparse = name.endswith(".grm.sp")
    gcta = numbered and (counted or sparse)
    by_row = gcta or name.endswith((".grm", ".giv")) or "row" in map(fold, table.headings)
    ids = required_ids(path, given) if gcta else matrix_ids(path, given)
    own = np.arange(len(labels)), labels
    if ids is None:
        if numbered and by_row:
            notes.append(
                f"{path} numbers its rows, and the numbers were taken as the IDs. If they are not, "
                "list the IDs in that order with ids= or --relationship-ids."
            )
        return own
    among = (locate(ids, labels) >= 0).all()
    if not numbered:
        if given is not None and not among:
            raise InputError(f"{path} has IDs of its own, so give no others.")
        return own
    numbers = labels.astype(int).to_numpy()
    places = numbers - (0 if sparse else min(numbers.min(), 1))
    if places.max() < len(ids) and (by_row or len(places) == len(ids)):
        if among and not by_row and (ids[places] != labels).any():
            notes.append(f"The numbers in {path} were taken as positions in the list of IDs.")
        return places, ids
    if gcta or not among:
        raise InputError(
            f"{path} has rows {numbers.min():,} to {numbers.max():,}, but there are "
            f"{len(ids):,} IDs."
        )
    return own


def gcta_prefix(path: PathLike) -> str | None:
    """Return what the three files' names share, if ``path`` names one of them."""
    found = re.fullmatch(r"(.*)\.grm(\.bin|\.id|\.N\.bin)?", str(Path(path).expanduser()))
    return found[1] if found else None


def gcta_file(path: PathLike) -> PathLike:
    """Return the file of values, if ``path`` is its prefix or names one of its companions."""
    file = Path(path).expanduser()
    if file.is_file() and not file.name.endswith((".grm.id", ".grm.N.bin")):
        return path
    stem = gcta_prefix(path) or str(file)
    names = (f"{stem}.grm{end}" for end in (".bin", ".gz", "", ".sp"))
    missing = f"{stem}.grm.bin" if file.is_file() else path
    return next((name for name in names if Path(name).is_file()), missing)


def read_binary(path: PathLike, size: int, gcta: bool, strict: bool = False) -> Array:
    """Return a square, or a triangle by row. Only PLINK's vary in shape and precision.

    With ``strict``, the triangle may lack its diagonal.
    """
    memory.require(40.0 * size**2, f"The matrix in {path}")
    data, triangle = read_bytes(path), size * (size + 1) // 2
    lengths = [triangle] if gcta else [size**2, triangle, *[triangle - size] * strict]
    for length in lengths:
        for width in (4,) if gcta else (8, 4):
            if len(data) == width * length:
                values = np.frombuffer(data, f"<f{width}").astype(float)
                return values.reshape(size, size) if length == size**2 else values
    raise InputError(
        f"{path} has {len(data):,} bytes, which fits no matrix of its {size:,} IDs. It is cut "
        "short, or they are not its IDs."
    )


def marker_counts(path: PathLike, size: int) -> Array | None:
    """Return the number of markers behind each entry, if a file beside the matrix has them."""
    name = f"{gcta_prefix(path)}.grm.N.bin"
    if not str(path).endswith(".grm.bin") or not Path(name).is_file():
        return None
    return unpacked(read_binary(name, size, True).ravel(), size)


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
