"""Relationship matrices as files."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from bayespen import memory
from bayespen.errors import InputError, warn_of
from bayespen.io.atomic import atomic_write
from bayespen.io.export import as_text, from_text
from bayespen.io.gcta import gcta_prefix, read_gcta, write_gcta
from bayespen.io.plink import read_ids
from bayespen.io.source import PathLike
from bayespen.io.wide import WideTable, first_non_number, to_numbers
from bayespen.relationship import RelationshipMatrix


def read_relationship(
    path: PathLike, *, ids: Any = None, genetic_scale: float | None = None
) -> RelationshipMatrix:
    """Read a relationship matrix.

    Parameters
    ----------
    path
        A square table with IDs as its headings and first column; GCTA's ``.grm.bin``, beside its
        ``.grm.id``; or a square table of bare numbers, such as GEMMA's ``.cXX.txt``.
    ids
        For bare numbers only, the ID of each row: a list, a .fam file, or a file with one a line.
    genetic_scale
        As for `RelationshipMatrix`. Give 1 for a pedigree or single-step matrix.

    Returns
    -------
    RelationshipMatrix
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, not {type(path).__name__}.")
    notes: list[str] = []
    prefix, file = gcta_prefix(path), Path(path).expanduser()
    if not file.exists() and Path(f"{file}.grm.bin").exists():
        prefix = str(file)
    try:
        if prefix is None:
            values = _table(WideTable(path, notes), ids is not None)
            ids = read_ids(ids) if isinstance(ids, str | os.PathLike) else ids
            matrix = RelationshipMatrix(values, ids, genetic_scale=genetic_scale)
        elif ids is None:
            matrix = read_gcta(prefix, genetic_scale, notes)
        else:
            raise InputError(f"{path} has IDs of its own, so give no others.")
    except InputError as error:
        named = (prefix or str(path)) in str(error)
        raise InputError(str(error) if named else f"{path}: {error}") from None
    warn_of(notes)
    return matrix


def _table(table: WideTable, have_ids: bool) -> pd.DataFrame:
    """Return the numbers, labelled if the file has labels."""
    corner = to_numbers(pa.array(table.headings[:1]))
    bare = corner is not None and not np.isnan(corner[0])
    column, columns = (0, slice(0, None)) if bare else table.layout()
    names = table.headings[columns]
    memory.require(40.0 * len(names) ** 2, f"The matrix in {table.name}")
    blocks, labels = [], []
    for part in table.parts(headed=not bare):
        text, rows = part.body(columns), part.column(column)
        if (block := to_numbers(text)) is None:
            cell = first_non_number(text)
            raise InputError(
                f"{table.name} has {text[cell].as_py()!r}, which is no number, in the row that "
                f"starts with {rows[cell // len(names)]!r}."
            )
        blocks.append(block.reshape(len(rows), len(names)))
        labels += rows
    values = np.vstack(blocks)
    if not bare and have_ids:
        raise InputError(f"{table.name} has IDs of its own, so give no others.")
    if len(values) != len(names):
        raise InputError(
            f"{table.name} has {len(values):,} rows and {len(names):,} columns of numbers. It must "
            "be square, with IDs as its headings and in its first column."
        )
    if bare and not have_ids:
        raise InputError(
            f"{table.name} has no IDs. Give the .fam file or list that it was made from, with ids= "
            "or --relationship-ids. If it has IDs, its first cell must be blank or a word."
        )
    labels, names = ([from_text(label) for label in axis] for axis in (labels, names))
    # Headings that were only respelt, by R or in another case, are still the rows' labels.
    respelt = all(
        n == _as_in_r(i) or n.lower() == i.lower() for n, i in zip(names, labels, strict=True)
    )
    if respelt and set(names) != set(labels):
        names = labels
    return pd.DataFrame(values, labels, names, copy=False)


def _as_in_r(label: str) -> str:
    """Return the heading that R makes of a label when it reads a table."""
    return re.sub(r"[^\w.]", ".", label if re.match(r"[^\W\d_]|\.(?!\d)", label) else f"X{label}")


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
