"""Posterior predictive checks, as a table and a plot."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array
from bayespen.checks import settle_seed
from bayespen.comparison.provenance import check_source
from bayespen.display import Printable, Section
from bayespen.errors import some
from bayespen.likelihood.engine import centre
from bayespen.model import Model
from bayespen.model.design import Design
from bayespen.model.drawing import draw_values
from bayespen.uncertainty.subsample import subsample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURPRISING = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorCheck(Printable):
    """The data against simulations from the posterior. `posterior_check` returns it."""

    seed: int
    _observed: pd.Series
    _simulated: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return each summary, the middle 95% of its simulations, and the share above it."""
        simulated = self._simulated
        return pd.DataFrame(
            {
                "observed": self._observed,
                "lower": simulated.quantile(0.025, axis=1),
                "upper": simulated.quantile(0.975, axis=1),
                "share_above": simulated.gt(self._observed, axis=0).mean(axis=1),
            }
        )

    def _sections(self) -> list[Section]:
        table = self.to_frame()
        odd = table.index[(table["share_above"] - 0.5).abs() > 0.5 - 0.5 * _SURPRISING]
        verdict = "The data look like the simulations in all of these respects."
        if len(odd):
            verdict = (
                f"The model does not reproduce the {some(f'{k} of {t}' for k, t in odd)}. Look for "
                "outliers, a skewed scale or a missing effect."
            )
        title = f"Posterior predictive check, with {self._simulated.shape[1]} simulated data sets"
        return [Section(title, table), Section(body=verdict)]

    def plot(self) -> "Figure":
        """Plot each observed summary on the interval of its simulations."""
        from bayespen.report.plots import plot_check

        return plot_check(self.to_frame())


def posterior_check(
    posterior: xr.DataTree, model: Model, *, draws: int = 400, seed: int | None = None
) -> PosteriorCheck:
    """Compare the data with data simulated from a posterior.

    The summaries are of the records less their fixed effects: each trait's variance, skewness and
    kurtosis, its resemblance between relatives (r'Ar / r'r), and each pair's correlation.

    Parameters
    ----------
    posterior, model
        The draws, and the model that they were drawn for. Draws from a prior work too.
    draws
        The number of data sets to simulate.
    seed
        The same seed gives the same result.

    Returns
    -------
    PosteriorCheck
    """
    seed = settle_seed(seed)
    check_source(posterior, model)
    return PosteriorCheck(seed, *replicate(posterior, model, draws, seed))


def _summaries(design: Design, traits: tuple[str, ...]) -> dict[tuple[str, str], float]:
    """Summarize least-squares residuals, which do not depend on the fixed effects."""
    seen, term = ~np.isnan(design.y), design.first
    residuals = centre(design).y
    variances = (residuals**2).sum(axis=0) / seen.sum(axis=0)
    scores = residuals / np.sqrt(variances)
    sums = np.zeros((len(term.levels), len(traits)))
    np.add.at(sums, term.codes, scores)
    related = term.times(sums)
    each: dict[str, Array] = {
        "variance": variances,
        "resemblance": (sums * related).sum(axis=0) / seen.sum(axis=0),
        "skewness": (scores**3).sum(axis=0) / seen.sum(axis=0),
        "kurtosis": (scores**4).sum(axis=0) / seen.sum(axis=0),
    }
    found = {(k, t): v for k, values in each.items() for t, v in zip(traits, values, strict=True)}
    together = seen.T.astype(float) @ seen
    for i, j in np.argwhere(np.tril(together, -1) > 2):
        pair = f"{traits[j]}, {traits[i]}"
        found["correlation", pair] = scores[:, i] @ scores[:, j] / together[i, j]
    return found


def replicate(
    posterior: xr.DataTree, model: Model, draws: int, seed: int
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the observed summaries, and a column of simulated ones for each draw."""
    points, rng, design = (
        subsample(posterior, model, draws),
        np.random.default_rng(seed),
        model.design,
    )
    simulated = []
    for point in points.reshape(-1, *points.shape[2:]):
        y = np.where(np.isnan(design.y), np.nan, draw_values(design, point, rng))
        simulated.append(list(_summaries(replace(design, y=y), model.traits).values()))
    observed = pd.Series(_summaries(design, model.traits)).rename_axis(["statistic", "traits"])
    return observed, pd.DataFrame(np.transpose(simulated), observed.index)
