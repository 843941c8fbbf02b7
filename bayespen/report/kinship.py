"""Histograms of relationships, as in Figure 1 of Endelman and Jannink (2012)."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from bayespen.errors import InputError
from bayespen.relationship import RelationshipMatrix
from bayespen.report.style import dashes, literal, new_figure, series, tidy


def plot_relationship(matrices: RelationshipMatrix | Mapping[str, RelationshipMatrix]) -> Figure:
    """Draw histograms of the elements off and on the diagonal.

    More than one peak off the diagonal shows that the population is structured.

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
