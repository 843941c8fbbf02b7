"""The tables behind each figure of a comparison."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayespen.display import MOST_TRAITS
from bayespen.errors import InputError, unknown
from bayespen.report import comparison as drawing
from bayespen.report.comparison import Shown, plot_trajectory
from bayespen.statistics import covariance_function
from bayespen.statistics.overview import point_estimates
from bayespen.statistics.tables import draws_by_label, long_table
from bayespen.statistics.variables import leading
from bayespen.uncertainty.intervals import Statistic, quantity_table, resolve_statistic
from bayespen.uncertainty.summaries import LEVEL, DrawsEntry, Entry

_OVERVIEW = ("heritability", "canonical_eigenvalues", "genetic_correlation")
_DEFAULTS = {
    "forest": None,
    "density": None,
    "spectrum": "canonical_eigenvalues",
    "correlation": "genetic_correlation",
}


def plot(entries: Sequence[Entry], kind: str, statistic: Statistic) -> Figure:
    """Make one of the figures that `Comparison.plot` lists."""
    shown = [Shown(e.name, e.traits, isinstance(e, DrawsEntry), e.failed) for e in entries]
    if kind == "overview":
        if statistic is not None:
            raise InputError('The overview has fixed statistics. Use plot("forest", statistic).')
        if len(entries[0].traits) == 1 and all("position" in e.variables.dims for e in entries):
            return plot(entries, "trajectory", None)
        genetic = any("genetic" in e.variables for e in entries)
        if not genetic and len(entries[0].traits) > MOST_TRAITS:
            return plot(entries, "correlation", f"{leading(entries[0].variables)[0]}_correlation")
        if len(entries[0].traits) == 1 or not genetic:
            return plot(entries, "forest", None)
        if len(entries[0].traits) > MOST_TRAITS:
            points = (_points(entries, name) for name in (*_OVERVIEW[1:], "residual_correlation"))
            return drawing.overview_of_many(shown, _rows(entries, "heritability"), *points)
        return drawing.overview(shown, *(_rows(entries, name) for name in _OVERVIEW))
    if kind == "trajectory":
        if statistic is not None or not all("position" in e.variables.dims for e in entries):
            raise InputError(
                "A trajectory takes no statistic, and every result needs a regression."
            )
        functions = (
            resolve_statistic(entries, s) for s in (covariance_function, "heritability_trajectory")
        )
        covariances, shares = ([e.summary(f, LEVEL) for e in entries] for f in functions)
        return plot_trajectory(shown, shares, covariances)
    if kind not in _DEFAULTS:
        raise unknown("plot", kind, ["overview", "trajectory", *_DEFAULTS])
    if statistic is None:
        first = max((e.variables for e in entries), key=lambda data: "genetic" in data)
        statistic = _DEFAULTS[kind] or leading(first)[0]
    table = (_points if kind in ("correlation", "density") else _rows)(entries, statistic)
    if kind != "density":
        return getattr(drawing, kind)(shown, table)
    name, function = table["statistic"].iloc[0], resolve_statistic(entries, statistic)
    samples = {e.name: function(e.variables) for e in entries if isinstance(e, DrawsEntry)}
    draws = {key: draws_by_label(data[name]) for key, data in samples.items() if name in data}
    if not draws:
        raise InputError("A density needs draws. Add a posterior, or plot a forest.")
    return drawing.density(shown, table, draws)


def _rows(entries: Sequence[Entry], statistic: Statistic) -> pd.DataFrame:
    return _filled(quantity_table(entries, statistic))


def _points(entries: Sequence[Entry], statistic: Statistic) -> pd.DataFrame:
    """Return the estimates alone, for a figure that has no use for their errors."""
    function = resolve_statistic(entries, statistic)
    each = {entry.name: point_estimates(function(entry.variables)) for entry in entries}
    parts = [long_table(estimate=data).assign(result=name) for name, data in each.items() if data]
    return _filled(pd.concat(parts, ignore_index=True).assign(lower=np.nan, upper=np.nan))


def _filled(table: pd.DataFrame) -> pd.DataFrame:
    if table.empty:
        raise InputError("There is nothing to plot: a correlation needs at least two traits.")
    return table
