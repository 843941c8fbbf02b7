"""Where the plots of a spatial term lie: their rows, columns and sites, checked and laid out."""

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.model.design import Incidence, Term
from bayespen.model.notes import Notes, Rows
from bayespen.model.records import coded
from bayespen.model.specification import Further, Settings, Spatial
from bayespen.relationship.field import Field

# A grid may have this many positions for each plot, and this many in any case.
_SPARSEST, _SMALL = 20, 400
_FURTHEST = 1e9


def _numbers(column: pd.Series) -> Array:
    """Return positions that were read as labels or as a covariate; NaN for other text."""
    codes, distinct = pd.factorize(column)
    return np.append(pd.to_numeric(distinct.astype(object), errors="coerce"), np.nan)[codes]


def _plots(records: pd.DataFrame, term: Further) -> tuple[Array, pd.DataFrame, pd.Index | None]:
    """Return the mask of the records that the term acts on, their positions, and the sites."""
    acts = records[list(term.traits)].notna().to_numpy().any(axis=1)
    row, column, *by = (records[name][acts] for name in term.columns)
    sites, labels = coded(by[0]) if by else (np.zeros(len(row), int), None)
    places = {"site": sites, "row": _numbers(row), "column": _numbers(column)}
    return acts, pd.DataFrame(places), labels


def check_positions(records: pd.DataFrame, settings: Settings, rows: Rows, notes: Notes) -> None:
    """Refuse records that do not each have a position of their own in a grid."""
    if (term := settings.spatial) is None:
        return
    acts, plots, _ = _plots(records, term)
    if not acts.any():
        return
    records, rows = records[acts], rows[acts]
    for name in term.columns:
        if (gaps := records[name].isna().to_numpy()).any():
            raise InputError(
                f"The spatial term needs the position of every plot, but {name!r} is missing in "
                f"{rows.first(gaps)}."
            )
    for name, values in zip(term.columns, plots[["row", "column"]].to_numpy().T, strict=False):
        if (wrong := ~(np.abs(values) < _FURTHEST) | (values != np.round(values))).any():
            raise InputError(
                f"Positions in a field are whole numbers that count the plots, but {name!r} is "
                f"{str(records[name].iloc[wrong.argmax()])!r} in {rows.first(wrong)}."
            )
    codes = plots.groupby(list(plots), sort=False).ngroup().to_numpy()
    advice = "If they are at different sites, name that column too" + (
        ', as in Spatial(row, column, by="site") or --spatial ROW,COLUMN,SITE.'
    )
    advice = "Each plot needs a position of its own." if term.columns[2:] else advice
    for seen in records[list(term.traits)].notna().to_numpy().T:
        if (again := pd.Series(np.where(seen, codes, -1)).duplicated().to_numpy() & seen).any():
            one, other = np.flatnonzero(seen & (codes == codes[again.argmax()]))[:2]
            where = [f"{n} {records[n].iloc[one]}".removesuffix(".0") for n in term.columns]
            more = f" So are {again.sum() - 1:,} more pairs." * bool(again.sum() > 1)
            raise InputError(
                f"Two plots are at one position ({', '.join(where)}): {rows.name(one)} and "
                f"{rows.name(other)}.{more} {advice}"
            )
    if codes.max() + 1 < len(codes) and not term.columns[2:]:
        notes.add(
            "Records of different traits share a position, and are taken to be of one plot. "
            + advice,
            serious=True,
        )
    grouped = plots.groupby("site")
    shapes = (grouped.max() - grouped.min() + 1).to_numpy()
    if (size := shapes.prod(axis=1).sum()) > max(_SPARSEST * (codes.max() + 1), _SMALL):
        high, wide = shapes[shapes.prod(axis=1).argmax()]
        raise InputError(
            f"The {codes.max() + 1:,} plots are spread over {size:,.0f} positions: in one field, "
            f"{term.columns[0]!r} spans {high:,.0f} and {term.columns[1]!r} {wide:,.0f}. Number "
            "neighbouring plots 1, 2, 3 and so on, and look for a mistyped position."
        )


def spatial_term(records: pd.DataFrame, term: Further) -> Term:
    """Return the term of checked positions. Records that it does not act on are at any level."""
    assert isinstance(term.stated, Spatial)
    acts, plots, labels = _plots(records, term)
    names, codes = (term.stated.row, term.stated.column), np.zeros(len(records), np.intp)
    sites, rows, columns = plots.to_numpy(np.intp).T
    field, codes[acts] = Field.around(sites, rows, columns, names, term.stated.start, labels)
    return Term(term.name, field, Incidence.of(codes))
