"""Maps of a field trial's residuals and trend, and their variogram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayespen.arrays import Array
from bayespen.report.style import DIVERGING, literal, new_figure, series, tidy
from bayespen.statistics.variogram import Site

# The most that one figure or one report shows.
MOST_FIELDS = 12


def _whole_ticks(axes: Axes, *which: str) -> None:
    for name in which:
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def _map(axes: Axes, field: Site, values: Array, title: str) -> Any:
    (row, column), (rows, columns) = np.subtract(field.first, 0.5), values.shape
    reach = np.nanmax(np.abs(field.residuals)) or 1.0
    extent = column, column + columns, row, row + rows
    image = axes.imshow(
        values, DIVERGING, vmin=-reach, vmax=reach, origin="lower", extent=extent, aspect="auto"
    )
    # White is a residual of zero, so a place without a record is hatched.
    axes.patch.set(hatch="////", edgecolor="0.75")
    axes.set(ylabel=literal(field.names[0]), xlabel=literal(field.names[1]))
    _whole_ticks(axes, "x", "y")
    tidy(axes, title)
    return image


def _surface(axes: Any, field: Site, top: float) -> None:
    rows, columns = np.indices(field.sample.shape)
    # The origin is 0 by definition.
    sample = np.where(rows + columns == 0, 0.0, field.sample)
    axes.plot_wireframe(rows, columns, sample, color=series(1)["color"], linewidth=0.7)
    axes.view_init(22, -135)
    axes.set(xlabel=literal(field.names[0], 20), ylabel=literal(field.names[1], 20), zlim=(0, top))
    axes.set_title("Sample variogram, by distance", loc="left", fontsize=11)
    axes.tick_params(labelsize=8, pad=0)
    _whole_ticks(axes, "x", "y")


def _face(axes: Axes, field: Site, axis: int, top: float) -> None:
    sample, fitted = (np.take(each, 0, 1 - axis)[1:] for each in (field.sample, field.fitted))
    lags, (along, within) = (
        np.arange(1, len(sample) + 1),
        (field.names[axis], field.names[1 - axis]),
    )
    axes.plot(lags, sample, linestyle="", label="sample", **series(1))
    axes.plot(lags, fitted, ".--", color=series(0)["color"], markersize=3, label="model")
    axes.set(xlim=(0, len(lags) + 0.5), ylim=(0, top), ylabel="semivariance")
    axes.set_xlabel(f"distance in {literal(along, 20)}")
    axes.legend(frameon=False)
    _whole_ticks(axes, "x")
    tidy(axes, f"Plots in the same {within}", "y")


def plot_fields(fields: Sequence[Site]) -> Figure:
    """Draw each field's two maps, above its variogram and the two faces of that."""
    figure = new_figure(10.5, 6.6 * len(fields))
    parts = figure.subfigures(len(fields), squeeze=False)[:, 0]
    for part, field in zip(parts, fields, strict=True):
        part.suptitle(
            literal(f"{field.trait} at {field.site}" if field.site else field.trait, 80),
            fontweight="bold",
        )
        above, below = part.subfigures(2)
        maps = above.subplots(1, 2)
        _map(maps[0], field, field.residuals, "Residuals: trend plus nugget")
        above.colorbar(_map(maps[1], field, field.trend, "Fitted trend"), ax=maps)
        top = 1.08 * np.nanmax([field.sample, field.fitted], initial=0.0) or 1.0
        _surface(below.add_subplot(1, 3, 1, projection="3d"), field, top)
        faces = (np.append(each[0], each[:, 0]) for each in (field.sample, field.fitted))
        top = 1.25 * np.nanmax([*faces], initial=0.0) or 1.0
        for axis in range(2):
            _face(below.add_subplot(1, 3, 2 + axis), field, axis, top)
    return figure
