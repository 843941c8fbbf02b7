"""The figures of single results: chains, checks, paths, sensitivity, studies and relationships."""

import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayespen.arrays import Array, triangle
from bayespen.errors import InputError
from bayespen.relationship import RelationshipMatrix
from bayespen.report.comparison import bounds
from bayespen.report.style import dashes, literal, new_figure, series, tidy
from bayespen.statistics.tables import KEYS

_BINS = 20
# The most panels in a row of small ones, and the most estimates that get a band.
_ACROSS, _MOST_BANDS = 5, 32


def plot_chains(draws: Mapping[str, Array]) -> Figure:
    """Draw each quantity's (chains, draws) in order, and each chain's ranks among them all."""
    figure = new_figure(9, 0.6 + 1.5 * len(draws))
    grid = figure.subplots(len(draws), 2, squeeze=False, width_ratios=[2, 1])
    for (trace, ranked), (name, values) in zip(grid, draws.items(), strict=True):
        bins = (values.argsort(axis=None).argsort() * _BINS // values.size).reshape(values.shape)
        for index, (chain, own) in enumerate(zip(values, bins, strict=True)):
            colour = series(index)["color"]
            trace.plot(chain, color=colour, linewidth=0.4, alpha=0.6)
            ranked.stairs(np.bincount(own, minlength=_BINS) * _BINS / len(own), color=colour)
        ranked.axhline(1.0, color="0.5", linewidth=0.8)
        ranked.set(xticks=[], yticks=[], ylim=(0, None))
        tidy(trace, "")
        tidy(ranked, "")
        trace.set_title(literal(name, 70), loc="left", fontsize=10)
    grid[-1, 0].set_xlabel("draw")
    grid[-1, 1].set_xlabel("rank")
    return figure


def plot_check(table: pd.DataFrame) -> Figure:
    """Draw the table of a posterior predictive check."""
    kinds = table.index.get_level_values(0)
    panels = kinds.where(~kinds.str.startswith("share"), "share")
    groups = dict(list(table.groupby(panels, sort=False)))
    pairs, left = len(groups.get("correlation", ())), [k for k in groups if k != "correlation"]
    layout = [left[k : k + 2] for k in range(0, len(left), 2)]
    heights = [0.7 + 0.22 * max(len(groups[name]) for name in row) for row in layout]
    figure = new_figure(11 if pairs else 7.5, 1.0 + max(sum(heights), 0.7 + 0.2 * pairs))
    mosaic: Any = [[row[0], row[-1], *["correlation"] * bool(pairs)] for row in layout]
    for name, axes in figure.subplot_mosaic(mosaic, height_ratios=heights).items():
        rows = groups[name]
        # Variances are in each trait's own units.
        rows = rows.div(rows["observed"], axis=0) if name == "variance" else rows
        y = np.arange(len(rows))
        line = axes.hlines(y, rows["lower"], rows["upper"], series(1)["color"], linewidth=3)
        (dot,) = axes.plot(rows["observed"], y, linestyle="", **series(0))
        # The panel of shares says of what, as in "eggs: zeros".
        details = (kind.removeprefix(name).removeprefix(" of").strip() for kind, _ in rows.index)
        labels = zip(rows.index.get_level_values(1), details, strict=True)
        axes.set_yticks(y, [literal(row, 28) + f": {of}" * bool(of) for row, of in labels])
        axes.set_ylim(len(rows) - 0.5, -0.5)
        tidy(axes, "Variance, over the observed" if name == "variance" else name.capitalize(), "x")
    names = ["observed", "middle 95% of simulations"]
    figure.legend([dot, line], names, loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_psi_evidence(table: pd.DataFrame, name: str, chosen: Mapping[str, float]) -> Figure:
    """Draw the evidence and the probabilities of each ψ, with the ψ ``chosen`` by some rules."""
    figure = new_figure(10, 3.8)
    evidence, chances = figure.subplots(1, 2, sharex=True)
    psi, logs, reach = table.index, table["log_evidence"], 2.0 * table["standard_error"]
    colour = series(1)["color"]
    evidence.plot(psi, logs, color=colour)
    evidence.fill_between(psi, logs - reach, logs + reach, color=colour, alpha=0.25, linewidth=0)
    evidence.set(xscale="log", ylim=(min(max(logs.min(), -8.0), -1.0) - 0.3, 0.7))
    chances.plot(psi, table["prior"], color="0.5", label="hyperprior")
    chances.plot(psi, table["posterior"], color=colour, label="posterior")
    for k, (rule, value) in enumerate(chosen.items()):
        look = {"color": series(2 * k)["color"], "linestyle": dashes(2 * k)}
        # A logarithmic axis has no place for ψ = 0, so that is only named.
        for axes in (evidence, chances):
            axes.axvline(value or np.nan, label=f"{literal(rule)}: ψ = {value:.3g}", **look)
    chances.set_ylim(0.0)
    chances.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    tidy(evidence, "Log evidence, ± 2 Monte Carlo errors", "y")
    tidy(chances, "Probability of each ψ", "y")
    figure.supxlabel(f"ψ of {literal(name)}", fontsize=11)
    return figure


def plot_path(data: xr.Dataset, name: str, chosen: float | None, limit: float) -> Figure:
    """Draw the path of a penalty, with its ``chosen`` ψ and the ``limit`` of L5%."""
    psi, traits = data["psi"].to_numpy(), data["trait"].to_numpy()
    figure = new_figure(11, 6.5)
    panels = figure.subplots(2, 2, sharex=True).ravel()
    rows, columns = triangle(len(traits))
    pairs = rows[rows > columns], columns[rows > columns]
    curves = {
        "Drop in log L": (data["drop"].to_numpy()[:, None], []),
        "Heritability": (data["heritability"].to_numpy(), list(traits)),
        "Canonical eigenvalues": (data["canonical_eigenvalues"].to_numpy(), []),
        "Genetic correlation": (
            data["genetic_correlation"].to_numpy()[:, *pairs],
            [f"{traits[j]}, {traits[i]}" for i, j in zip(*pairs, strict=True)],
        ),
    }
    for axes, (title, (values, names)) in zip(panels, curves.items(), strict=True):
        named = 0 < len(names) <= 12
        if values.shape[1] > 100:
            title += ", at each tenth percentile"
            values = np.nanquantile(values, np.linspace(0.0, 1.0, 11), axis=1).T
        for k, curve in enumerate(values.T):
            look = {"color": series(k)["color"], "linestyle": dashes(1 + k // 7)}
            axes.plot(psi, curve, **(look if named else {"color": "0.35", "linewidth": 1}))
        if named:
            labels = [literal(each, 28) for each in names]
            axes.legend(axes.lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        if chosen is not None:
            axes.axvline(chosen, color="black", linestyle=":")
        tidy(axes, title, "y")
    _along_psi(panels[0], data, name, chosen, limit)
    return figure


def _along_psi(axes: Axes, data: xr.Dataset, name: str, chosen: float | None, limit: float) -> None:
    """Finish the panel of the drop in log L, whose axis of ψ the other panels share."""
    psi = data["psi"].to_numpy()
    axes.axhline(limit, color="0.5", linestyle="--", label="L5% limit")
    axes.set_ylim(0, min(max(data["drop"].max().item(), limit) * 1.3, 10 * limit))
    axes.legend(frameon=False, loc="upper left")
    decade = 10.0 ** np.floor(np.log10(psi[psi > 0].min(initial=1.0)))
    axes.set_xscale("symlog", linthresh=decade, linscale=0.7)
    axes.set_xlim(psi[0], max(psi[-1], psi[0] + 1e-6))
    mark = "" if chosen is None else "; the dotted line is the fit's ψ"
    axes.figure.supxlabel(f"ψ of {literal(name)}{mark}", fontsize=11)


def _small_panels(figure: Figure, size: int, across: int, sharex: bool = False) -> list[Axes]:
    """Return so many panels, in rows of ``across``."""
    grid = figure.subplots(-(-size // across), across, squeeze=False, sharex=sharex).ravel()
    for spare in grid[size:]:
        spare.remove()
    return list(grid[:size])


def _small_title(axes: Axes, title: str, below: str = "", width: int = 27) -> None:
    lines = [literal(line) for line in textwrap.wrap(title, width, max_lines=3, placeholder="…")]
    axes.set_title("\n".join([*lines, *[below] * bool(below)]), loc="left", fontsize=9.5)
    axes.tick_params(labelsize=8.5)


def _bands(data: xr.Dataset) -> dict[str, Array]:
    """Return the mode, and the posterior's mean and ends, as (4, ψ) for each estimate by title."""
    traits, found = data["trait"].to_numpy(), []
    for end in ("", "_mean", "_lower", "_upper"):
        names = ("heritability", "canonical_eigenvalues", "genetic_correlation")
        shares, values, related = (data[name + end].to_numpy().T for name in names)
        own = {f"Heritability of {t}": curve for t, curve in zip(traits, shares, strict=True)}
        if len(traits) > 1:
            own |= {f"Canonical eigenvalue {k + 1}": curve for k, curve in enumerate(values)}
        for i, j in zip(*np.triu_indices(len(traits), 1), strict=True):
            own[f"Genetic correlation of {traits[i]} with {traits[j]}"] = related[i, j]
        found.append(own)
    curves = {title: np.array([own[title] for own in found]) for title in found[0]}
    return {title: each for title, each in curves.items() if np.isfinite(each).any()}


def plot_band(data: xr.Dataset, name: str, chosen: float | None, limit: float) -> Figure:
    """Draw the posterior's band beside the mode, a panel for each estimate, with diagnostics."""
    psi, bands = data["psi"].to_numpy(), _bands(data)
    shown = dict(list(bands.items())[:_MOST_BANDS])
    size = len(shown) + 3
    across = 4 if size <= 16 else _ACROSS
    figure = new_figure(2.9 * across, 1.0 + 2.3 * -(-size // across))
    *panels, drop, effective, shape = everything = _small_panels(figure, size, across, True)
    mode, posterior = series(0)["color"], series(1)["color"]
    sampled, poor = data["sampled"].to_numpy(), ~data["reliable"].to_numpy()
    # Where a few draws carry all the weight, a straight line says more than their noise.
    kept = sampled | ~poor
    for axes, (peak, mean, lower, upper) in zip(panels, shown.values(), strict=True):
        axes.fill_between(psi[kept], lower[kept], upper[kept], color=posterior, alpha=0.2, lw=0)
        axes.plot(psi[kept], mean[kept], color=posterior)
        axes.plot(psi, peak, color=mode, linestyle="--")
    drop.plot(psi, data["drop"], color=mode, linestyle="--")
    for axes, values in ((effective, data["effective_draws"]), (shape, data["pareto_k"])):
        axes.axhline(values.attrs["limit"], color="0.5", linestyle="--")
        axes.plot(psi, values, color=posterior)
        axes.plot(psi[sampled], values[sampled], "o", color=posterior, markersize=5, clip_on=False)
    effective.set_ylim(bottom=0)
    middles = np.concatenate([psi[:1], np.sqrt(psi[1:] * psi[:-1]), psi[-1:]])
    # The axis is linear next to ψ = 0.
    middles[1:-1] = np.where(middles[1:-1] > 0.0, middles[1:-1], 0.5 * psi[1:])
    titles = [*shown, "Drop in log L at the mode", "Effective draws", "Pareto k"]
    for axes, title in zip(everything, titles, strict=True):
        for k in np.flatnonzero(poor) if axes is not drop else ():
            axes.axvspan(*middles[k : k + 2], color="0.85", linewidth=0, zorder=0)
        if chosen is not None:
            axes.axvline(chosen, color="black", linestyle=":")
        tidy(axes, "", "y")
        _small_title(axes, title, width=32)
        axes.tick_params(labelbottom=True)
    _along_psi(drop, data, name, chosen, limit)
    drop.xaxis.set_major_formatter("{x:g}")
    keys = {
        "mode": Line2D([], [], color=mode, linestyle="--"),
        "posterior mean": Line2D([], [], color=posterior),
        "95% of the posterior": Patch(color=posterior, alpha=0.2, linewidth=0),
        "sampled here": Line2D([], [], color=posterior, marker="o", linestyle=""),
        **({"band not reliable": Patch(color="0.85")} if poor.any() else {}),
    }
    cut = f"The first {len(shown)} of {len(bands)} estimates" * (len(shown) < len(bands))
    figure.legend(
        keys.values(), keys, loc="outside upper center", ncols=len(keys), frameon=False, title=cut
    )
    return figure


def _reml_row(axes: Axes, estimate: float, error: float, statistic: str) -> None:
    """Draw REML in row 0, and as a line behind the other rows."""
    axes.axvline(estimate, color="0.4", linestyle="--", linewidth=0.9, zorder=1)
    axes.plot(estimate, 0, "s", color="0.4", markersize=5)
    ends = np.clip(estimate + 1.96 * error * np.array([-1.0, 1.0]), *bounds(statistic))
    # Near a boundary the delta method's interval can be vast, so an arrow may end it early.
    low, high = axes.get_xlim()
    drawn = ends.clip(low - 0.3 * (high - low), high + 0.3 * (high - low))
    axes.plot(drawn, [0, 0], color="0.4", linewidth=1.6, solid_capstyle="butt")
    for end, true, arrow in zip(drawn, ends, "<>", strict=True):
        if abs(end - true) > 0.0:
            axes.plot(end, 0, arrow, color="0.4", markersize=5)


def plot_sensitivity(table: pd.DataFrame, failed: Collection[str], caption: str) -> Figure:
    """Draw a panel for each estimate, with a row for REML and for each prior."""
    priors = table.drop_duplicates("prior")
    plain = bool(table["reml"].notna().any())
    names = [*["REML"] * plain, *priors["prior"]]
    labels = [literal(name) + ", not converged" * (name in failed) for name in names]
    kinds, y = priors["penalty"].factorize()[0], np.arange(plain, len(names))
    colours = [series(kind)["color"] for kind in kinds]
    groups = [rows for _, rows in table.groupby(KEYS, sort=False)]
    down = -(-len(groups) // _ACROSS)
    across = -(-len(groups) // down)
    width = max(0.6 + 0.065 * max(map(len, labels)) + 2.2 * across, 7.0)
    figure = new_figure(width, 0.7 + down * (1.05 + 0.17 * len(names)))
    mode = {"marker": "D", "facecolors": "white", "linewidths": 1.0, "s": 30}
    for place, axes in enumerate(_small_panels(figure, len(groups), across)):
        rows, first = groups[place], groups[place].iloc[0]
        axes.hlines(y, rows["lower"], rows["upper"], colours, linewidth=1.6)
        axes.scatter(rows["map"], y, edgecolors=colours, zorder=3, **mode)  # type: ignore[arg-type]
        axes.scatter(rows["mean"], y, 16, colours, linewidths=0, zorder=4)
        if plain:
            _reml_row(axes, first["reml"], first["reml_standard_error"], first["statistic"])
        for kind in range(0, kinds.max() + 1, 2):
            for row in y[kinds == kind]:
                axes.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)
        shown = labels if place % across == 0 else []
        axes.set_yticks(range(len(shown)), shown)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
        tidy(axes, "", "x")
        _small_title(axes, first["title"], f"determined by: {first['determined_by']}")
    keys = {"posterior mean, 95% interval": Line2D([], [], color="k", marker="o", markersize=4)}
    if plain:
        keys["MAP"] = Line2D([], [], color="k", marker="D", markerfacecolor="w", linestyle="")
        keys["REML ± 1.96 SE"] = Line2D([], [], color="0.4", marker="s", markersize=5)
    figure.legend(
        keys.values(), keys, loc="outside lower center", ncols=3, frameon=False, title=caption
    )
    return figure


def plot_study(prial: xr.DataArray, names: list[str]) -> Figure:
    """Draw the PRIAL of the named methods, by case, for G and for E."""
    figure = new_figure(10, 1.5 + 0.3 * len(names))
    y = np.arange(len(names))
    for axes, matrix in zip(
        figure.subplots(1, 2, sharey=True), ("genetic", "residual"), strict=True
    ):
        values = prial.sel(matrix=matrix).transpose("method", "case").to_numpy()
        dots = axes.plot(values, y, ".", color="0.6", markersize=4)
        (mean,) = axes.plot(values.mean(axis=1), y, linestyle="", **series(0))
        axes.set_yticks(y, [literal(name) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_xlabel("% less entropy loss than REML")
        tidy(axes, f"{matrix.title()} matrix", "x")
    figure.legend(
        [dots[0], mean], ["a case", "mean"], loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def plot_relationship(matrices: RelationshipMatrix | Mapping[str, RelationshipMatrix]) -> Figure:
    """Draw histograms of the elements off and on the diagonal.

    More than one peak off the diagonal shows that the population is structured. This is Figure 1
    of Endelman and Jannink (2012).

    Parameters
    ----------
    matrices
        A matrix, or several by name.

    Returns
    -------
    matplotlib.figure.Figure
    """
    named = dict(matrices) if isinstance(matrices, Mapping) else {"": matrices}
    if not named or not all(isinstance(m, RelationshipMatrix) for m in named.values()):
        raise InputError("Expected a RelationshipMatrix, or a dictionary of them.")
    between = [m.values[np.tri(len(m), k=-1, dtype=bool)] for m in named.values()]
    own = [m.values.diagonal() for m in named.values()]
    figure = new_figure(9, 3.6)
    left, right = figure.subplots(1, 2)
    for axes, groups, bins, title, label, unit in (
        (left, between, 60, "Off the diagonal", "Relationship", "pairs"),
        (right, own, 25, "On the diagonal", "1 + inbreeding", "individuals"),
    ):
        # Rounding gives a diagonal that is constant, up to its last digits, a range to draw in.
        ends = np.round([end(g) for g in groups if g.size for end in (np.min, np.max)], 9)
        edges = np.histogram_bin_edges(ends, bins)
        for index, group in enumerate(groups):
            counts = np.histogram(group.clip(edges[0], edges[-1]), edges)[0]
            shares, colour = 100 * counts / max(len(group), 1), series(index + 1)["color"]
            axes.stairs(shares, edges, color=colour, fill=True, alpha=0.25)
            axes.stairs(shares, edges, color=colour, linestyle=dashes(index + 1), linewidth=1.3)
        axes.set(xlabel=label, ylabel=f"% of {unit}")
        tidy(axes, title, "y")
    if isinstance(matrices, Mapping):
        labels = [literal(name) for name in named]
        figure.legend(
            left.patches[1::2], labels, loc="outside lower center", ncols=3, frameon=False
        )
    return figure
