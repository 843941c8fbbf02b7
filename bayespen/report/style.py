"""The look that all plots share."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# Okabe and Ito's colours for colour-blind readers. Markers and dashes differ too, for print.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^vPX*"
_DASHES = ("--", "-", "-.", ":")
DIVERGING = "RdBu_r"


class Plot(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of a size in inches."""
    figure = Plot(figsize=(width, height), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def series(index: int) -> dict[str, Any]:
    """Return the colour and marker of a figure's nth series."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def dashes(index: int) -> str:
    """Return the line style of a figure's nth series."""
    return _DASHES[index % len(_DASHES)]


def literal(name: object, longest: int = 44) -> str:
    """Make a user's name a label: never read as mathematics, and cut in the middle if long."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return text.replace("$", r"\$")


def tidy(axes: Axes, title: str, grid: Any = None) -> None:
    """Give a panel its title, light frame and, along ``"x"`` or ``"y"``, a grid."""
    axes.set_title(literal(title), loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    if grid:
        axes.grid(axis=grid, color="0.9")
