"""Named variables as tables and as JSON."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array, triangle
from bayespen.display import number
from bayespen.errors import InputError
from bayespen.statistics.variables import COEFFICIENTS, MATRIX, SHARES, sample_dims

# The columns that name a quantity in a long table.
KEYS = ["statistic", "first", "second"]
_RANGES = {
    **dict.fromkeys((*SHARES, "canonical_eigenvalues"), (0.0, 1.0)),
    **dict.fromkeys(("genetic_correlation", "residual_correlation"), (-1.0, 1.0)),
}


def jsonable(value: Any) -> Any:
    """Convert arrays and containers to what JSON holds; a number that is not finite is None."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, xr.DataArray | pd.Series | pd.DataFrame | np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype.kind == "f":
            return np.where(np.isfinite(array), array, np.array(None)).tolist()
        value = array.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _distinct(array: xr.DataArray) -> tuple[Array, Array, Array]:
    """Return two labels and the flat position of each entry, a symmetric matrix's only once."""
    axes = [[str(label) for label in array[dim].to_numpy()] for dim in array.dims]
    firsts = np.array(axes[0] if axes else [""], object)
    if set(array.dims) in (set(MATRIX), set(COEFFICIENTS)):
        rows, columns = triangle(len(firsts))
        if str(array.name).endswith("correlation"):
            rows, columns = rows[rows > columns], columns[rows > columns]
        return firsts[columns], firsts[rows], rows * len(firsts) + columns
    seconds = np.array([", ".join(at) for at in product(*axes[1:])], object)
    places = np.arange(array.size)
    if array.dims[-2:] == ("position", "position_other"):
        places = places[np.broadcast_to(np.tri(array.shape[-1]).T > 0, array.shape).ravel()]
    return firsts[places // len(seconds)], seconds[places % len(seconds)], places


def long_table(**columns: xr.Dataset) -> pd.DataFrame:
    """Put datasets of the same variables side by side, with a row for each distinct quantity.

    The first columns are ``statistic``, ``first`` and ``second``: the variable and its labels.
    """
    parts = []
    for name, array in next(iter(columns.values())).items():
        first, second, places = _distinct(array)
        part = pd.DataFrame({"first": first, "second": second}, dtype=str)
        part.insert(0, "statistic", str(name))
        values = {column: data[name].to_numpy().ravel()[places] for column, data in columns.items()}
        parts.append(part.assign(**values))
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)


def row_labels(table: pd.DataFrame) -> pd.Series:
    """Name each row's quantity within its statistic: a trait, a pair of traits or a component."""
    first, second = table["first"].astype(str), table["second"].astype(str)
    return (
        (first + ", " + second).where((first != "") & (second != ""), first + second).rename(None)
    )


def draws_by_label(array: xr.DataArray) -> pd.DataFrame:
    """Return a column of draws for each row that the tables have."""
    dims = sample_dims(array)
    one = array.isel(dict.fromkeys(dims, 0), drop=True)
    positions = one.copy(data=pd.RangeIndex(one.size).to_numpy().reshape(one.shape))
    rows = long_table(position=positions.to_dataset())
    values = array.transpose(*dims, ...).to_numpy().reshape(-1, one.size)
    return pd.DataFrame(values[:, rows["position"]], columns=row_labels(rows))


def triangle_table(
    values: xr.DataArray, errors: xr.DataArray, fixed: Array | None = None, diagonal: bool = True
) -> pd.DataFrame:
    """Write a vector, a table, or a symmetric matrix's lower triangle, as ``value (error)``."""
    names = list(values[values.dims[0]].to_numpy())

    def cell(at: tuple[int, ...]) -> str:
        if fixed is not None and fixed[at]:
            return f"{values.data[at]:z.4g} (fixed)"
        if np.isnan(values.data[at]):
            return "unknown"
        return f"{number(values.data[at])} ({number(errors.data[at]) or 'unknown'})"

    if values.ndim == 1:
        return pd.DataFrame({"": [cell((i,)) for i in range(len(names))]}, names)
    whole = values.dims[1] != f"{values.dims[0]}_other"
    cells = [cell((i, j)) if whole or j < i + diagonal else "" for i, j in np.ndindex(values.shape)]
    columns = list(values[values.dims[1]].to_numpy())
    table = pd.DataFrame(
        np.array(cells, object).reshape(values.shape), list(map(str, names)), columns
    )
    return table if diagonal or whole else table.iloc[1:, :-1]


def _with_interval(row: Any, digits: int | None) -> str:
    """Write a row of a long table as ``estimate [lower, upper]``."""
    if math.isnan(row.estimate):
        return "unknown"
    # A user's function can have any name, so only our own variables have a known range.
    least, most = _RANGES.get(row.statistic, (-np.inf, np.inf))
    ends = np.clip([row.lower, row.upper], least, most)
    width = ends[1] - ends[0]
    if digits is None:
        size = width if width > 0.0 else abs(row.estimate)
        digits = max(1 - math.floor(math.log10(size)), 0) if size else 0
        digits = max(digits, 2) if row.statistic in _RANGES else digits
    value, low, high = (f"{x:z.{digits}f}" for x in (row.estimate, *ends))
    return f"{value} [{low}, {high}]" if width > 0.0 else value


def paper_table(
    rows: pd.DataFrame, above: pd.DataFrame | None, digits: int | None, traits: Sequence[str]
) -> pd.DataFrame:
    """Lay out the long table of one statistic, and perhaps another for the upper triangle."""

    def symmetric(table: pd.DataFrame) -> bool:
        pairs = set(zip(table["first"], table["second"], strict=True))
        mirrored = any(a != b and (b, a) in pairs for a, b in pairs)
        return not mirrored and {name for pair in pairs for name in pair} <= set(traits)

    if rows.empty:
        raise InputError("There is nothing to tabulate: a correlation needs at least two traits.")
    results = rows["result"].unique()
    if above is not None and not (symmetric(rows) and symmetric(above)):
        raise InputError("With above, both statistics must be symmetric matrices of the traits.")
    if not symmetric(rows):
        labels = row_labels(rows).where(rows["first"] != "", rows["statistic"])
        table = pd.DataFrame("", labels.unique(), results)
        for label, row in zip(labels, rows.itertuples(), strict=True):
            table.loc[label, row.result] = _with_interval(row, digits)
        return table
    index, place = (
        pd.MultiIndex.from_product([results, traits]),
        {t: k for k, t in enumerate(traits)},
    )
    cells = {result: np.full((len(traits),) * 2, "", object) for result in results}
    for row in () if above is None else above[above["result"].isin(results)].itertuples():
        cells[row.result][place[str(row.first)], place[str(row.second)]] = _with_interval(
            row, digits
        )
    for row in rows.itertuples():
        cells[row.result][place[str(row.second)], place[str(row.first)]] = _with_interval(
            row, digits
        )
    table = pd.DataFrame(np.vstack(list(cells.values())), index, list(traits), dtype=str)
    return table if len(results) > 1 else table.droplevel(0)
