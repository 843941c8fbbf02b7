"""The figures of a comparison."""

import math
from collections.abc import Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayespen.errors import InputError, unknown
from bayespen.report import panels
from bayespen.report.entries import DrawsEntry, Entry
from bayespen.report.quantities import (
    Statistic,
    quantity_table,
    resolve_statistic,
    row_labels,
    title_of,
)
from bayespen.report.style import dashes, literal, new_figure, series, tidy
from bayespen.statistics.tables import long_table
from bayespen.statistics.variables import sample_dims

_INTERVALS = "Bars are 95% intervals"


def plot(entries: Sequence[Entry], kind: str, statistic: Statistic) -> Figure:
    """Draw one of the figures that `Comparison.plot` lists."""
    kinds = {
        "overview": _overview,
        "forest": _forest,
        "density": _density,
        "spectrum": _spectrum,
        "correlation": _correlation,
    }
    if kind not in kinds:
        raise unknown("plot", kind, kinds)
    return kinds[kind](entries, statistic)


def _rows(entries: Sequence[Entry], statistic: Statistic) -> pd.DataFrame:
    table = quantity_table(entries, statistic)
    if table.empty:
        raise InputError("There is nothing to plot: a correlation needs at least two traits.")
    return table


def _legend(figure: Figure, entries: Sequence[Entry], title: str, lines: bool = False) -> None:
    handles = [Line2D([], [], **series(index)) for index in range(len(entries))]
    for index, (handle, entry) in enumerate(zip(handles, entries, strict=True) if lines else ()):
        handle.set(marker="", linestyle="-" if isinstance(entry, DrawsEntry) else dashes(index))
    labels = [literal(e.name, 24) + " (not converged)" * e.failed for e in entries]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.08 * max(map(len, labels)))))
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, title=title
    )


def _forest_height(table: pd.DataFrame, entries: Sequence[Entry]) -> float:
    return 0.9 + row_labels(table).nunique() * (0.14 + 0.08 * len(entries))


def _map_layout(entries: Sequence[Entry]) -> tuple[int, float, float]:
    """Return the columns, width and height of a grid of heat maps."""
    columns = 2 if len(entries) == 4 else min(len(entries), 3)
    side = min(max(0.44 * (len(entries[0].traits) - 1), 1.6), 5.5)
    return columns, 2.4 + columns * side, math.ceil(len(entries) / columns) * (side + 1.2)


def _forest(entries: Sequence[Entry], statistic: Statistic) -> Figure:
    table = _rows(entries, statistic or "heritability")
    figure = new_figure(7.5, _forest_height(table, entries) + 0.9)
    panels.forest(figure.add_subplot(), table, entries)
    _legend(figure, entries, _INTERVALS)
    return figure


def _spectrum(entries: Sequence[Entry], statistic: Statistic) -> Figure:
    table = _rows(entries, statistic or "canonical_eigenvalues")
    if (table["second"] != "").any():
        raise InputError("A spectrum needs a statistic with one dimension, such as eigenvalues.")
    figure = new_figure(7, 4.5)
    panels.spectrum(figure.add_subplot(), table, entries)
    _legend(figure, entries, _INTERVALS)
    return figure


def _correlation(entries: Sequence[Entry], statistic: Statistic) -> Figure:
    table = _rows(entries, statistic or "genetic_correlation")
    if not table["second"].isin(entries[0].traits).all() or table["estimate"].abs().max() > 1.001:
        raise InputError("Heat maps need a matrix of correlations, such as residual_correlation.")
    columns, width, height = _map_layout(entries)
    figure = new_figure(width, height)
    panels.heat_maps(figure, table, entries, columns)
    return figure


def _density(entries: Sequence[Entry], statistic: Statistic) -> Figure:
    statistic = statistic or "heritability"
    table, function = _rows(entries, statistic), resolve_statistic(entries, statistic)
    name, labels = table["statistic"].iloc[0], row_labels(table)
    samples = {e.name: function(e.variables) for e in entries if isinstance(e, DrawsEntry)}
    draws = {key: _by_label(data[name]) for key, data in samples.items() if name in data}
    if not draws:
        raise InputError("A density needs draws. Add a posterior, or plot a forest.")
    size = labels.nunique()
    columns = min(size, 3 if size <= 9 else 4)
    rows = math.ceil(size / columns)
    figure = new_figure(max(3.1 * columns, 6), 2 * rows + 1.3)
    grid = figure.add_gridspec(rows, columns, wspace=0.08)
    for place, (label, part) in enumerate(table.groupby(labels, sort=False)):
        axes = figure.add_subplot(grid[place])
        estimates = dict(zip(part["result"], part["estimate"], strict=True))
        for index, entry in enumerate(entries):
            colour = series(index)["color"]
            if entry.name in draws:
                panels.density(
                    axes, draws[entry.name][label].to_numpy(), panels.bounds(name), colour
                )
            elif entry.name in estimates:
                axes.axvline(estimates[entry.name], color=colour, linestyle=dashes(index))
        tidy(axes, "")
        axes.set_title(literal(label, 32), loc="left", fontsize=10)
        axes.set(yticks=[], ylim=(0, None))
        axes.locator_params(axis="x", nbins=4)
        axes.spines["left"].set_visible(False)
    figure.suptitle(literal(title_of(name)))
    _legend(figure, entries, "Curves are draws; vertical lines are estimates", lines=True)
    return figure


def _by_label(array: xr.DataArray) -> pd.DataFrame:
    """Return a column of draws for each row that the tables have."""
    dims = sample_dims(array)
    one = array.isel(dict.fromkeys(dims, 0), drop=True)
    positions = one.copy(data=pd.RangeIndex(one.size).to_numpy().reshape(one.shape))
    rows = long_table(position=positions.to_dataset())
    values = array.transpose(*dims, ...).to_numpy().reshape(-1, one.size)
    return pd.DataFrame(values[:, rows["position"]], columns=row_labels(rows))


def _overview(entries: Sequence[Entry], statistic: Statistic) -> Figure:
    if statistic is not None:
        raise InputError('The overview has fixed statistics. Use plot("forest", statistic).')
    size = len(entries[0].traits)
    if size == 1:
        return _forest(entries, None)
    shares, pairs = _rows(entries, "heritability"), _rows(entries, "genetic_correlation")
    columns, width, lower = _map_layout(entries)
    # Beyond five traits, a row for each pair no longer fits on a page.
    as_maps = size > 5
    if not as_maps:
        width, lower = 0.0, _forest_height(pairs, entries)
    upper = max(_forest_height(shares, entries), 3.2)
    figure = new_figure(max(width, 10), upper + lower + 0.8)
    grid = figure.add_gridspec(2, 1, height_ratios=[upper, lower])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    panels.forest(top.add_subplot(1, 2, 1), shares, entries)
    panels.spectrum(top.add_subplot(1, 2, 2), _rows(entries, "canonical_eigenvalues"), entries)
    if as_maps:
        panels.heat_maps(bottom, pairs, entries, columns)
    else:
        panels.forest(bottom.add_subplot(), pairs, entries)
    _legend(figure, entries, _INTERVALS)
    return figure
