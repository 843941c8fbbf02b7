"""Tables of records."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespen.arrays import Array
from bayespen.errors import InputError, warn_of
from bayespen.io import numbers
from bayespen.io.cells import read_cells
from bayespen.io.source import PathLike
from bayespen.relationship.labels import find_column, without_missing


def read_table(
    path: PathLike,
    *,
    labels: Iterable[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table with headings from a text file, compressed or not, or an .xlsx workbook.

    The separator, decimal mark, encoding and any title are recognized. A column of numbers
    becomes numeric, unless leading zeros or very many digits show that it holds IDs.

    Parameters
    ----------
    path
        The file.
    labels
        Columns to keep as text, whatever they hold.
    decimal
        ``"."`` or ``","``, for a file in which no number shows which it is.
    encoding
        The code page, for a file that is neither Unicode nor Windows-1252.
    sheet
        The name of a worksheet. By default the first that has any cells.

    Returns
    -------
    pandas.DataFrame
        Any guess that was made is raised as a warning and listed in ``attrs["notes"]``.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    cells = read_cells(path, encoding=encoding, sheet=sheet)
    labels = [labels] if isinstance(labels, str) else labels
    text = {find_column(label, cells.names, str(path)) for label in labels}
    free = {i: c for i, c in enumerate(cells.columns) if cells.names[i] not in text}
    values = _numeric_columns(free, cells.names, decimal, cells.notes)
    frame = pd.DataFrame(
        {i: _typed(column, values.get(i)) for i, column in enumerate(cells.columns)}
    )
    frame.columns = pd.Index(cells.names)
    frame.attrs["notes"] = cells.notes
    warn_of(cells.notes)
    return frame


def _numeric_columns(
    columns: dict[int, pa.Array], names: list[str], decimal: str | None, notes: list[str]
) -> dict[int, Array | None]:
    """Convert the columns that hold only numbers, judging the decimal mark from all of them."""
    values = {i: numbers.plain_numbers(column) for i, column in columns.items()}
    others = [i for i in columns if values[i] is None]
    others = [i for i in others if numbers.might_be_numbers(columns[i])]
    if not others and decimal != ",":
        return values
    own = {i: numbers.decimal_marks(columns[i]) for i in columns}
    marks = {decimal} if decimal else set().union(*own.values())
    for i, column in columns.items():
        candidates = own[i] or marks
        mark = next(iter(candidates)) if len(candidates) == 1 else None
        if i in others or (values[i] is not None and mark == ","):
            parsed, bad = numbers.parse(column, mark)
            doubtful = column.filter(pc.match_substring_regex(column, numbers.AMBIGUOUS))
            if not (decimal or own[i] or bad.any()) and len(doubtful):
                example = doubtful[0].as_py()
                if mark and mark not in example:
                    notes.append(
                        f"In column {names[i]!r}, {example} was read as "
                        f"{numbers.parse(doubtful[:1], mark)[0][0]:g}, because other columns have "
                        f"{mark!r} as their decimal mark."
                    )
            values[i] = None if bad.any() else parsed
    return values


def _typed(text: pa.Array, values: Array | None) -> Any:
    if values is not None:
        if (np.abs(values - np.round(values)) > 0).any():
            return values
        if not pc.any(pc.match_substring_regex(text, "^(0[0-9]+|[0-9]{16,})$")).as_py():
            return values.astype(np.int64) if (np.abs(values) < 2**53).all() else values
    return without_missing(text).to_pandas()
