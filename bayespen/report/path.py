"""The path of the estimates over ψ, as a table and a plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import triangle
from bayespen.display import Printable, Section
from bayespen.model import Model
from bayespen.penalties.base import Penalty
from bayespen.penalties.names import resolve
from bayespen.reml.path import DEFAULT_GRID, MEYER_GRID, trace
from bayespen.reml.problem import Problem
from bayespen.reml.tuning import LikelihoodRule

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyPath(Printable):
    """Penalized estimates for a range of ψ. `path` returns it."""

    penalty: Penalty
    _estimates: xr.Dataset

    @property
    def estimates(self) -> xr.Dataset:
        """A fit's variables along ``psi``, with ``log_likelihood``, ``drop`` and ``converged``."""
        return self._estimates.copy(deep=True)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each ψ, with log L, the heritabilities and canonical eigenvalues."""
        data = self._estimates
        parts = [
            data[["log_likelihood", "drop", "converged"]].to_dataframe(),
            data["heritability"].to_pandas().add_prefix("h² "),
            data["canonical_eigenvalues"].to_pandas().add_prefix("λ"),
        ]
        return pd.concat(parts, axis=1)

    def _sections(self) -> list[Section]:
        table = self.to_frame().reset_index()
        shown = table.iloc[np.unique(np.linspace(0, len(table) - 1, 22).round().astype(int))]
        title = f"Path of {self.penalty.name} over {len(table)} values of ψ"
        return [Section(title, shown.drop(columns="log_likelihood").reset_index(drop=True))]

    def plot(self) -> "Figure":
        """Plot log L, eigenvalues, heritabilities and genetic correlations against ψ."""
        from bayespen.report import style

        data = self._estimates
        psi, traits = data["psi"].to_numpy(), data["trait"].to_numpy()
        figure = style.new_figure(11, 6.5)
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
            for k, curve in enumerate(values.T):
                look = {"color": style.series(k)["color"], "linestyle": style.dashes(1 + k // 7)}
                axes.plot(psi, curve, **(look if named else {"color": "0.35", "linewidth": 1}))
            if named:
                labels = [style.literal(name, 28) for name in names]
                axes.legend(
                    axes.lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
                )
            if self.penalty.psi is not None:
                axes.axvline(self.penalty.psi, color="black", linestyle=":")
            style.tidy(axes, title, "y")
        limit = LikelihoodRule().limit
        panels[0].axhline(limit, color="0.5", linestyle="--", label="L5% limit")
        panels[0].set_ylim(0, min(max(data["drop"].max().item(), limit) * 1.1, 10 * limit))
        panels[0].legend(frameon=False, loc="upper left")
        decade = 10.0 ** np.floor(np.log10(psi[psi > 0].min(initial=1.0)))
        panels[0].set_xscale("symlog", linthresh=decade, linscale=0.7)
        panels[0].set_xlim(psi[0], max(psi[-1], psi[0] + 1e-6))
        chosen = "" if self.penalty.psi is None else "; the dotted line is the fit's ψ"
        figure.supxlabel(f"ψ of {style.literal(self.penalty.name)}{chosen}", fontsize=11)
        return figure


def path(
    model: Model,
    penalty: str | Penalty,
    psi: Sequence[float] | str | None = None,
    *,
    rank: int | None = None,
) -> PenaltyPath:
    """Fit a penalty at many values of ψ, each from the fit before it.

    Parameters
    ----------
    model
        The data and the model.
    penalty
        A name or an object. If it has a ψ, as ``fit.penalty`` does, the plot marks it.
    psi
        The values, or ``"meyer"`` for the 311 of Meyer (2011). By default 22, from 0 to 1000.
    rank
        The rank of the genetic matrix.

    Returns
    -------
    PenaltyPath
    """
    chosen = resolve(penalty)
    grid = DEFAULT_GRID if psi is None else MEYER_GRID if str(psi).casefold() == "meyer" else psi
    return PenaltyPath(chosen, trace(model, Problem.of(model, rank), chosen, grid))  # type: ignore[arg-type]
