"""The figures of a comparison."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter1d

from bayespen.arrays import Array
from bayespen.display import MOST_TRAITS
from bayespen.errors import InputError
from bayespen.report.style import DIVERGING, dashes, literal, new_figure, series, tidy
from bayespen.statistics.tables import row_labels
from bayespen.statistics.variables import SHARES

_INTERVALS = "Bars are 95% intervals"
_BANDS = "Bands are 95% intervals"
# The most quantities that get a row or a panel each: the covariances of a dozen traits. Of more,
# densities are drawn for the first few.
_MOST_ROWS, _FIRST = MOST_TRAITS * (MOST_TRAITS + 1) // 2, 12
# The most labels along an axis, and the most points that get a marker and a bar each.
_TICKS, _MARKED = 16, 40
_SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


class Shown(NamedTuple):
    """A result, as far as a figure needs to know it."""

    name: str
    traits: tuple[str, ...]
    is_draws: bool
    failed: bool


def add_legend(figure: Figure, results: Sequence[Shown], title: str, lines: bool = False) -> None:
    """Name the results under a figure."""
    handles = [Line2D([], [], **series(index)) for index in range(len(results))]
    for index, (handle, result) in enumerate(zip(handles, results, strict=True) if lines else ()):
        handle.set(marker="", linestyle="-" if result.is_draws else dashes(index))
    labels = [literal(e.name, 24) + " (not converged)" * e.failed for e in results]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.08 * max(map(len, labels)))))
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, title=title
    )


def _forest_height(table: pd.DataFrame, results: Sequence[Shown]) -> float:
    return 0.9 + row_labels(table).nunique() * (0.14 + 0.08 * len(results))


def _map_layout(results: Sequence[Shown]) -> tuple[int, float, float]:
    """Return the columns, width and height of a grid of heat maps."""
    columns = 2 if len(results) == 4 else min(len(results), 3)
    side = min(max(0.44 * (len(results[0].traits) - 1), 1.6), 5.5)
    return columns, 2.4 + columns * side, math.ceil(len(results) / columns) * (side + 1.2)


def forest(results: Sequence[Shown], table: pd.DataFrame) -> Figure:
    """Draw estimates with their intervals: a row for each, or a curve along very many."""
    if row_labels(table).nunique() > _MOST_ROWS:
        figure = new_figure(10, 4.5)
        _band_panel(figure.add_subplot(), table, results)
        add_legend(figure, results, _BANDS, lines=True)
        return figure
    figure = new_figure(7.5, _forest_height(table, results) + 0.9)
    _forest_panel(figure.add_subplot(), table, results)
    add_legend(figure, results, _INTERVALS)
    return figure


def spectrum(results: Sequence[Shown], table: pd.DataFrame) -> Figure:
    """Draw eigenvalues in order."""
    if (table["second"] != "").any():
        raise InputError("A spectrum needs a statistic with one dimension, such as eigenvalues.")
    figure = new_figure(7, 4.5)
    many = row_labels(table).nunique() > _MARKED
    (_band_panel if many else _spectrum_panel)(figure.add_subplot(), table, results)
    add_legend(figure, results, _BANDS if many else _INTERVALS, lines=many)
    return figure


def correlation(results: Sequence[Shown], table: pd.DataFrame) -> Figure:
    """Draw a heat map for each result."""
    if not table["second"].isin(results[0].traits).all() or table["estimate"].abs().max() > 1.001:
        raise InputError("Heat maps need a matrix of correlations, such as residual_correlation.")
    columns, width, height = _map_layout(results)
    figure = new_figure(width, height)
    heat_maps(figure, table, results, columns)
    return figure


def density(
    results: Sequence[Shown], table: pd.DataFrame, draws: dict[str, pd.DataFrame]
) -> Figure:
    """Draw each result's ``draws``, a column for each quantity, and mark the estimates."""
    name, labels = table["statistic"].iloc[0], row_labels(table)
    size, title = labels.nunique(), title_of(name)
    if size > _MOST_ROWS:
        size, title = _FIRST, f"{title}: the first {_FIRST} of {size:,}"
        table = table[labels.isin(labels.unique()[:size])]
    columns = min(size, 3 if size <= 9 else 4)
    rows = math.ceil(size / columns)
    figure = new_figure(max(3.1 * columns, 6), 2 * rows + 1.3)
    grid = figure.add_gridspec(rows, columns, wspace=0.08)
    for place, (label, part) in enumerate(table.groupby(labels, sort=False)):
        axes = figure.add_subplot(grid[place])
        estimates = dict(zip(part["result"], part["estimate"], strict=True))
        for index, result in enumerate(results):
            colour = series(index)["color"]
            if result.name in draws:
                _density_panel(axes, draws[result.name][label].to_numpy(), bounds(name), colour)
            elif result.name in estimates:
                axes.axvline(estimates[result.name], color=colour, linestyle=dashes(index))
        tidy(axes, "")
        axes.set_title(literal(label, 32), loc="left", fontsize=10)
        axes.set(yticks=[], ylim=(0, None))
        axes.locator_params(axis="x", nbins=4)
        axes.spines["left"].set_visible(False)
    figure.suptitle(literal(title, 60))
    add_legend(figure, results, "Curves are draws; vertical lines are estimates", lines=True)
    return figure


def overview(
    results: Sequence[Shown], shares: pd.DataFrame, values: pd.DataFrame, pairs: pd.DataFrame
) -> Figure:
    """Draw the heritabilities, canonical eigenvalues and genetic correlations."""
    size = len(results[0].traits)
    columns, width, lower = _map_layout(results)
    # Beyond five traits, a row for each pair no longer fits on a page.
    as_maps = size > 5
    if not as_maps:
        width, lower = 0.0, _forest_height(pairs, results)
    upper = max(_forest_height(shares, results), 3.2)
    figure = new_figure(max(width, 10), upper + lower + 0.8)
    grid = figure.add_gridspec(2, 1, height_ratios=[upper, lower])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _forest_panel(top.add_subplot(1, 2, 1), shares, results)
    _spectrum_panel(top.add_subplot(1, 2, 2), values, results)
    if as_maps:
        heat_maps(bottom, pairs, results, columns)
    else:
        _forest_panel(bottom.add_subplot(), pairs, results)
    add_legend(figure, results, _INTERVALS)
    return figure


def overview_of_many(
    results: Sequence[Shown], shares: pd.DataFrame, values: pd.DataFrame, *pairs: pd.DataFrame
) -> Figure:
    """Draw heritability along the traits, the eigenvalues, and heat maps of some correlations."""
    size, columns = len(results), min(len(results), 3)
    # One result has its matrices side by side. Several have a row for each matrix.
    lower = 4.6 if size == 1 else len(pairs) * math.ceil(size / columns) * (1.0 + 7.0 / columns)
    figure = new_figure(11, 4.2 + lower)
    grid = figure.add_gridspec(2, 1, height_ratios=[3.6, lower])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    along, spectrum = top.subplots(1, 2, width_ratios=[2, 1])
    _band_panel(along, shares, results)
    _band_panel(spectrum, values, results)
    places: Any = bottom.subfigures(*((1, len(pairs)) if size == 1 else (len(pairs), 1)))
    for place, table in zip(places, pairs, strict=True):
        heat_maps(place, table, results, columns)
    add_legend(figure, results, _BANDS, lines=True)
    return figure


def title_of(statistic: str) -> str:
    """Return the heading for a variable."""
    if statistic in ("genetic", "residual", "phenotypic", "permanent"):
        return f"{statistic.capitalize()} covariance"
    known = ("heritability", "canonical_eigenvalues", "genetic_correlation", "residual_correlation")
    return statistic.replace("_", " ").capitalize() if statistic in known else statistic


def bounds(statistic: str) -> tuple[float, float]:
    """Return the range that a variable can take."""
    if statistic in (*SHARES, "canonical_eigenvalues"):
        return 0.0, 1.0
    return (-1.0, 1.0) if statistic.endswith("_correlation") else (-np.inf, np.inf)


def _dodged(
    table: pd.DataFrame, results: Sequence[Shown], width: float
) -> Iterator[tuple[dict[str, Any], Array, Array, Array]]:
    """Yield each result's style, positions, estimates and intervals, cut to the possible range."""
    places = row_labels(table).factorize()[0]
    ends = table[["lower", "upper"]].to_numpy().clip(*bounds(table["statistic"].iloc[0]))
    for index, result in enumerate(results):
        own = (table["result"] == result.name).to_numpy()
        shift = width * (index - (len(results) - 1) / 2) / len(results)
        yield series(index), places[own] + shift, table["estimate"].to_numpy()[own], ends[own].T


def _forest_panel(axes: Axes, table: pd.DataFrame, results: Sequence[Shown]) -> None:
    """Draw estimates with their intervals, a quantity to a row."""
    for style, places, values, ends in _dodged(table, results, 0.75):
        axes.hlines(places, *ends, color=style["color"], linewidth=1.5)
        axes.plot(values, places, linestyle="", markersize=5, **style)
    labels = row_labels(table).unique()
    axes.set_yticks(range(len(labels)), [literal(label) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    for row in range(1, len(labels), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.96", zorder=0)
    if table["lower"].min() < 0 < table["upper"].max():
        axes.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    tidy(axes, title_of(table["statistic"].iloc[0]), "x")


def _spectrum_panel(axes: Axes, table: pd.DataFrame, results: Sequence[Shown]) -> None:
    """Draw eigenvalues in order, with their intervals."""
    for style, places, values, ends in _dodged(table, results, 0.4):
        axes.vlines(places, *ends, color=style["color"], linewidth=1, alpha=0.6)
        axes.plot(places, values, markersize=5, linewidth=1.5, **style)
    labels = row_labels(table).unique()
    shown = range(0, len(labels), 1 + len(labels) // 16)
    axes.set_xticks(shown, [literal(labels[i], 12) for i in shown])
    axes.set_xlabel("component")
    tidy(axes, title_of(table["statistic"].iloc[0]), "y")


def _ticks(size: int, most: int = _TICKS) -> range:
    """Return evenly spaced positions, from the first, for which an axis has room."""
    return range(0, size, math.ceil(size / most))


def _band_panel(axes: Axes, table: pd.DataFrame, results: Sequence[Shown]) -> None:
    """Draw many estimates in their order as a curve, with any intervals as a band."""
    for index, (style, places, values, ends) in enumerate(_dodged(table, results, 0.0)):
        line = "-" if results[index].is_draws else dashes(index)
        axes.fill_between(places, *ends, color=style["color"], alpha=0.18, linewidth=0)
        axes.plot(places, values, color=style["color"], linestyle=line, linewidth=1.3)
    labels, name = row_labels(table).unique(), table["statistic"].iloc[0]
    counted = name.endswith("eigenvalues")
    shown = _ticks(len(labels), 6 if counted else _TICKS)
    axes.set_xticks(shown, [literal(labels[i], 20) for i in shown], **({} if counted else _SLANTED))
    axes.set_xlabel("component" * counted)
    axes.margins(x=0.01)
    tidy(axes, title_of(name), "y")


def _density_panel(axes: Axes, draws: Array, limits: tuple[float, float], colour: str) -> None:
    """Draw a smoothed histogram. It is reflected at its ends, so no mass leaves the range."""
    draws = draws[np.isfinite(draws)]
    if not len(draws) or np.ptp(draws) <= 1e-9 * np.abs(draws).max():
        axes.vlines(draws[:1], 0, 1, color=colour, transform=axes.get_xaxis_transform())
        return
    width = draws.std() * len(draws) ** -0.2
    # A variance has no negative draws, and its curve must not suggest any.
    floor = max(limits[0], 0.0) if draws.min() >= 0 else limits[0]
    span = max(draws.min() - 2 * width, floor), min(draws.max() + 2 * width, limits[1])
    heights, edges = np.histogram(draws, 400, span, density=True)
    heights = gaussian_filter1d(heights, width / (edges[1] - edges[0]), mode="reflect")
    centres = 0.5 * (edges[1:] + edges[:-1])
    axes.fill_between(centres, heights, color=colour, alpha=0.2, linewidth=0)
    axes.plot(centres, heights, color=colour)


def heat_maps(
    figure: FigureBase, table: pd.DataFrame, results: Sequence[Shown], columns: int
) -> None:
    """Draw the lower triangle of each result's correlation matrix."""
    traits = pd.Index(results[0].traits)
    size, labels = len(traits) - 1, [literal(trait, 20) for trait in traits]
    table = table[table["first"] != table["second"]]
    panels, ticks = [], _ticks(size, _TICKS if size <= _TICKS else 10)
    for index, result in enumerate(results):
        own = table[table["result"] == result.name]
        values = np.full((size + 1, size + 1), np.nan)
        values[traits.get_indexer(own["second"]), traits.get_indexer(own["first"])] = own[
            "estimate"
        ]
        values = values[1:, :-1]
        axes = figure.add_subplot(-(-len(results) // columns), columns, index + 1)
        image = axes.imshow(values, cmap=DIVERGING, vmin=-1, vmax=1, interpolation="nearest")
        for i, j in np.argwhere(np.isfinite(values)) if size < 12 else ():
            ink = "white" if abs(values[i, j]) > 0.6 else "black"
            axes.text(j, i, f"{values[i, j]:z.2f}", ha="center", va="center", size=8, color=ink)
        axes.set_xticks(ticks, [labels[k] for k in ticks], **_SLANTED)
        axes.set_yticks(ticks, [labels[k + 1] * (index % columns == 0) for k in ticks])
        axes.tick_params(length=0, labelsize=9)
        tidy(axes, result.name)
        axes.spines[:].set_visible(False)
        panels.append(axes)
    title = literal(title_of(table["statistic"].iloc[0]))
    figure.colorbar(image, ax=panels, shrink=0.8, label=title, ticks=[-1, -0.5, 0, 0.5, 1])


# For each result: its estimate, and the lower and upper ends, each a dataset of one variable.
Summaries = Sequence[dict[str, xr.Dataset]]


def _of(summary: dict[str, xr.Dataset], key: str, trait: str) -> xr.DataArray:
    (values,) = summary[key].data_vars.values()
    return values.sel(trait=trait)


def _curves(axes: Axes, summaries: Summaries, trait: str, title: str, highest: float) -> None:
    for index, summary in enumerate(summaries):
        places = _of(summary, "estimate", trait)["position"].to_numpy()
        curves = (_of(summary, key, trait).to_numpy() for key in ("estimate", "lower", "upper"))
        middle, *ends = (np.diag(c) if c.ndim == 2 else c for c in curves)
        axes.fill_between(
            places,
            *np.clip(ends, 0, highest),
            color=series(index)["color"],
            alpha=0.13,
            linewidth=0,
        )
        axes.plot(places, middle, markersize=4, **series(index))
    axes.set_ylim(bottom=0)
    tidy(axes, f"{title}: {trait}", "y")


def plot_trajectory(results: Sequence[Shown], shares: Summaries, covariances: Summaries) -> Figure:
    """Draw each trait's heritability and genetic variance, and the last covariance function."""
    traits = results[0].traits
    figure = new_figure(12, 3.2 * len(traits) + 0.9)
    for trait, row in zip(traits, figure.subplots(len(traits), 3, squeeze=False), strict=True):
        _curves(row[0], shares, trait, "Heritability", 1.0)
        _curves(row[1], covariances, trait, "Genetic variance", np.inf)
        surface = _of(covariances[-1], "estimate", trait)
        places, top = surface["position"].to_numpy(), float(abs(surface).max())
        mesh = row[2].pcolormesh(places, places, surface, cmap=DIVERGING, vmin=-top, vmax=top)
        figure.colorbar(mesh, ax=row[2], shrink=0.9)
        tidy(row[2], f"Genetic covariance function: {results[-1].name}")
    add_legend(figure, results, _BANDS)
    return figure
