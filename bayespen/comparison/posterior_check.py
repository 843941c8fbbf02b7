"""Posterior predictive checks, as a table and a plot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array
from bayespen.checks import check_count, settle_seed
from bayespen.comparison.provenance import check_source
from bayespen.display import Printable, Section
from bayespen.errors import some
from bayespen.likelihood.engine import centre
from bayespen.likelihood.simulation import Simulator
from bayespen.model import Model
from bayespen.model.design import Design
from bayespen.model.responses import Binomial, Censored, Poisson, PositivePoisson
from bayespen.reml.result import Fit
from bayespen.uncertainty.subsample import models_at, subsample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURPRISING = 0.01
# Where traits are not normal, each draw of the matrices needs its fixed effects estimated.
_MOST_POINTS = 40


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorCheck(Printable):
    """The data against simulations from the posterior. `posterior_check` returns it."""

    seed: int
    _observed: pd.Series
    _simulated: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return each summary, the middle 95% of its simulations, and the share above it.

        A tie counts as half.
        """
        simulated = self._simulated
        signs = np.sign(simulated.sub(self._observed, axis=0))
        return pd.DataFrame(
            {
                "observed": self._observed,
                "lower": simulated.quantile(0.025, axis=1),
                "upper": simulated.quantile(0.975, axis=1),
                "share_above": 0.5 + 0.5 * signs.mean(axis=1),
            }
        )

    def _sections(self) -> list[Section]:
        table = self.to_frame()
        odd = table.index[(table["share_above"] - 0.5).abs() > 0.5 - 0.5 * _SURPRISING]
        verdict = "The data look like the simulations in all of these respects."
        if len(odd):
            verdict = (
                f"The model does not reproduce the {some(f'{k} of {t}' for k, t in odd)}. Look for "
                "outliers, a skewed scale, a missing effect or another kind of response."
            )
        title = f"Posterior predictive check, with {self._simulated.shape[1]} simulated data sets"
        return [Section(title, table), Section(body=verdict)]

    def plot(self) -> "Figure":
        """Plot each observed summary on the interval of its simulations."""
        from bayespen.report.plots import plot_check

        return plot_check(self.to_frame())


def posterior_check(
    posterior: xr.DataTree | Fit, model: Model, *, draws: int = 400, seed: int | None = None
) -> PosteriorCheck:
    """Compare the data with data simulated from a posterior.

    The summaries are of the records less their fixed effects: each trait's variance, skewness and
    kurtosis, its resemblance between relatives (r'Ar / r'r), and each pair's correlation.
    Traits that are not normal add the shares of zeros, of categories or of censored records, and
    a count's variance over its mean.

    Parameters
    ----------
    posterior, model
        The draws, and the model that they were drawn for. Draws from a prior work too, and
        so does a fit, whose estimates are then taken as known.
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
    if isinstance(posterior, Fit):
        model = model._like(posterior.model)
    return PosteriorCheck(seed, *replicate(posterior, model, draws, seed))


def _shares(design: Design, traits: tuple[str, ...]) -> Iterator[tuple[str, str, float]]:
    """Yield the summaries that belong to each trait's family, with the names of their rows."""
    for t, trait in enumerate(traits):
        _, y, family = design.records_of(t)
        if isinstance(family, PositivePoisson):
            yield "share of ones", trait, np.mean(y == 1.0)
        elif isinstance(family, Poisson | Binomial):
            yield "share of zeros", trait, np.mean(y == 0.0)
        if isinstance(family, Poisson):
            yield "variance over mean", trait, y.var() / y.mean()
        elif isinstance(family, Binomial):
            yield "share without failures", trait, np.mean(y == family.size)
        elif isinstance(family, Censored):
            yield "share at a limit", trait, np.mean(family.size != 0.0)
        # Of two categories, one tells all.
        for rank in range(len(family.labels) == 2, len(family.labels)):
            yield "share", f"{trait} = {family.labels[rank]}", np.mean(y == rank)


def _summaries(design: Design, traits: tuple[str, ...]) -> dict[tuple[str, str], float]:
    """Summarize least-squares residuals: of rates for counts, and of ranks for categories."""
    seen, term, values = ~np.isnan(design.y), design.first, design.y.copy()
    for t in range(len(design.responses)):
        rows, _, family = design.records_of(t)
        if isinstance(family, Poisson | Binomial):
            values[rows, t] /= family.size
    residuals = centre(replace(design, y=values, responses=())).y
    variances = (residuals**2).sum(axis=0) / seen.sum(axis=0)
    scores = residuals / np.sqrt(np.where(variances > 0.0, variances, 1.0))
    sums = np.zeros((len(term.levels), len(traits)))
    np.add.at(sums, term.codes, scores)
    related = term.times(sums)
    each: dict[str, Array] = {
        "variance": variances,
        "resemblance": (sums * related).sum(axis=0) / seen.sum(axis=0),
        "skewness": (scores**3).sum(axis=0) / seen.sum(axis=0),
        "kurtosis": (scores**4).sum(axis=0) / seen.sum(axis=0),
    }
    found = {(name, row): value for name, row, value in _shares(design, traits)}
    for name, own in each.items():
        for trait, family, value in zip(traits, design.families, own, strict=True):
            # The shares of categories say all that their moments would.
            if name == "resemblance" or not family.categorical:
                found[name, trait] = value
    together = seen.T.astype(float) @ seen
    for i, j in np.argwhere(np.tril(together, -1) > 2):
        # A hurdle has a count only where its first part is 1.
        if (j, i) not in design.hurdles:
            pair = f"{traits[j]}, {traits[i]}"
            found["correlation", pair] = scores[:, i] @ scores[:, j] / together[i, j]
    return found


def replicate(
    posterior: xr.DataTree | Fit, model: Model, draws: int, seed: int
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the observed summaries, and a column of simulated ones for each data set."""
    check_count("draws", draws, 1)
    design, rng = model.design, np.random.default_rng(seed)
    points = subsample(posterior, model, min(draws, _MOST_POINTS) if design.responses else draws)
    points = points.reshape(-1, *points.shape[2:])
    observed, simulated = _summaries(design, model.traits), []
    for k, (point, own) in enumerate(zip(points, models_at(posterior, model, draws), strict=False)):
        simulator = Simulator(own.design, point)
        for _ in range(k, draws, len(points)):
            # The summaries are those of the records, with the relationships at one θ throughout.
            drawn = simulator.varied(rng)
            drawn = drawn if own is model else replace(drawn, terms=design.terms)
            found = _summaries(drawn, model.traits)
            simulated.append([found.get(key, np.nan) for key in observed])
    summaries = pd.Series(observed).rename_axis(["statistic", "traits"])
    return summaries, pd.DataFrame(np.transpose(simulated), summaries.index)
