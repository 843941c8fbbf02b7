"""Pedigree files."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespen.errors import InputError, some, warn_of
from bayespen.io.cells import ROW_NAMES, Cells, read_cells
from bayespen.io.source import PathLike
from bayespen.relationship import Pedigree
from bayespen.relationship.labels import fold


def read_pedigree(
    source: PathLike | pd.DataFrame, *, id: Any = None, sire: Any = None, dam: Any = None
) -> Pedigree:
    """Read a pedigree from a table, with or without headings, or from a PLINK .fam file.

    Parameters
    ----------
    source
        A DataFrame, or a file in any form that `read_table` reads.
    id, sire, dam
        The columns, by heading or, in a file without headings, by number from 1. By default they
        are found by their usual headings, or else taken in the order individual, sire, dam.

    Returns
    -------
    Pedigree
    """
    if isinstance(source, pd.DataFrame):
        return Pedigree.from_frame(source, id=id, sire=sire, dam=dam)
    cells = read_cells(source, headed=False, integers=True)
    frame = pd.concat([_compact(column) for column in cells.columns], axis=1)
    frame.columns = pd.Index(cells.names)
    warn_of(cells.notes)
    try:
        if id is None and _is_plink(str(source), cells):
            frame = _plink_columns(frame)
        elif id is None and _has_row_numbers(frame):
            frame = frame.iloc[:, 1:]
        return Pedigree.from_frame(frame, id=id, sire=sire, dam=dam)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _compact(column: pa.Array) -> pd.Series:
    """Return IDs as integers where no spelling is lost, because those are matched faster."""
    if column.type != pa.int64():
        gaps = pc.is_in(column, value_set=pa.array(["", "NA", "."], column.type))
        filled = pc.if_else(gaps, None, column)
        if not pc.all(pc.match_substring_regex(filled, "^(0|[1-9][0-9]{0,17})$")).as_py():
            return column.to_pandas()
        column = filled.cast(pa.int64())
    return column.to_pandas(types_mapper=lambda _: pd.Int64Dtype())


def _has_row_numbers(frame: pd.DataFrame) -> bool:
    if frame.columns[0] != ROW_NAMES or frame.shape[1] < 4:
        return False
    first = pd.to_numeric(frame.iloc[:, 0], errors="coerce").to_numpy(float, na_value=np.nan)
    return bool(first[0] in (0, 1) and (np.diff(first) == 1).all())


def _is_plink(name: str, cells: Cells) -> bool:
    if cells.headed:
        return [fold(name) for name in cells.names[:4]] == ["fid", "iid", "pat", "mat"]
    if re.search(r"\.t?fam(\.\w+)?$", name, re.IGNORECASE):
        return len(cells.names) >= 5
    # Under another name it shows by its codes for sex, and by parents who are in column 2.
    if len(cells.names) != 6:
        return False
    family, individual, _, mother, sex, _ = (c.cast(pa.large_string()) for c in cells.columns)
    if set(sex.unique().to_pylist()) - {"0", "1", "2"}:
        return False
    listed = pc.and_(pc.is_in(mother, value_set=individual), pc.not_equal(mother, "0"))
    single = len(individual.unique()) == len(individual)
    return single and len(family.unique()) < len(family) and pc.any(listed).as_py()


def _plink_columns(frame: pd.DataFrame) -> pd.DataFrame:
    members = frame.iloc[:, :2].drop_duplicates().iloc[:, 1]
    shared = members[members.duplicated()].unique()
    if len(shared):
        raise InputError(
            f"These IDs occur in more than one family: {some(shared)}. Records are matched by "
            "individual ID alone, so make them unique."
        )
    return frame.iloc[:, 1:4].set_axis(["id", "sire", "dam"], axis=1)
