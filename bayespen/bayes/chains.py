"""Run chains until they have mixed, and say whether they can be trusted.

One loop serves every density. It adds runs while R-hat or the effective sample size fails, and
starts again with shorter steps after many divergences.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.bayes import nuts
from bayespen.bayes.mixing import bulk_ess, over_elements, rhat_and_ess
from bayespen.bayes.settings import SamplerSettings

# The thresholds of Vehtari et al. (2021).
MOST_RHAT = 1.01
LEAST_ESS = 400


def effective_draws(matrices: Array) -> float:
    """Return the least bulk effective sample size in (chains, draws, terms, q, q)."""
    return float(over_elements(bulk_ess, matrices).min())


class Diagnostics(NamedTuple):
    """The worst R-hat and bulk effective sample size over all covariances, and divergences."""

    max_rhat: float
    min_ess_bulk: float
    divergences: int
    draws: int

    @classmethod
    def of(cls, matrices: Array, diverging: Array) -> "Diagnostics":
        """Diagnose draws of shape (chains, draws, terms, q, q)."""
        rhat, ess = over_elements(rhat_and_ess, matrices)
        return cls(float(rhat.max()), float(ess.min()), int(diverging.sum()), diverging.size)

    @property
    def mixed(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return self.max_rhat <= MOST_RHAT and self.min_ess_bulk >= LEAST_ESS

    @property
    def diverged(self) -> bool:
        """Whether divergences are frequent enough to bias the result: 0.5% of draws."""
        return self.divergences >= 0.005 * self.draws

    def complaints(self) -> list[str]:
        """Say what is wrong, and what to do about it."""
        said = []
        if not self.max_rhat <= MOST_RHAT:
            said.append(
                f"The chains have not converged: R-hat is {self.max_rhat:.3f}, above {MOST_RHAT}. "
                "Take more draws."
            )
        if not self.min_ess_bulk >= LEAST_ESS:
            said.append(
                f"The effective sample size is only {self.min_ess_bulk:.0f} for one covariance, "
                f"under {LEAST_ESS}. Take more draws."
            )
        if self.divergences:
            advice = (
                "The posterior may be biased: raise target_accept, or use a stronger prior."
                if self.diverged
                else "So few are unlikely to matter."
            )
            said.append(f"{self.divergences:,} of {self.draws:,} draws diverged. {advice}")
        return said


class Sampleable(nuts.LogDensity, Protocol):
    """A log density, and how its chains are read and continued.

    From the target acceptance rate ``highest_acceptance``, divergences no longer start a run again.
    """

    highest_acceptance: ClassVar[float]

    def draws(self, points: Array, log_density: Array) -> Any:
        """Read the coordinates of a run, as a NamedTuple of arrays along chains and draws."""

    def watched(self, draws: Any) -> Array:
        """Return what the diagnostics look at, as (chains, draws, count, q, q)."""

    def retried(
        self, points: Array, settings: SamplerSettings, drawn: int
    ) -> tuple["Sampleable", SamplerSettings]:
        """Prepare the next run, given the last one's coordinates and each chain's draws so far."""


class Chains(NamedTuple):
    """All the runs that count, joined. ``settings`` are those of the last."""

    draws: Any
    statistics: xr.Dataset
    diagnostics: Diagnostics
    settings: SamplerSettings

    def at(self, places: Array) -> "Chains":
        """Keep the draws at (chains, draws) of places. The diagnostics stay those of all."""
        each = np.arange(len(places))[:, None], places
        statistics = self.statistics.isel(draw=xr.DataArray(places, dims=("chain", "kept")))
        statistics = statistics.drop_vars("draw").rename_dims(kept="draw")
        statistics = statistics.assign_coords(draw=np.arange(places.shape[1]))
        draws = self.draws._make(part[each] for part in self.draws)
        return self._replace(draws=draws, statistics=statistics)


def run_once(density: Sampleable, settings: SamplerSettings) -> tuple[Array, Any, xr.Dataset]:
    """Return the coordinates of one run, the density's reading of them, and their statistics."""
    points, statistics = nuts.run_density(density, settings)
    return points, density.draws(points, statistics["logp"].to_numpy()), statistics


def _joined(
    density: Sampleable, runs: list[tuple[Any, xr.Dataset]], settings: SamplerSettings
) -> Chains:
    each, tables = zip(*runs, strict=True)
    draws = each[0]._make(np.concatenate(parts, axis=1) for parts in zip(*each, strict=True))
    statistics = xr.concat(tables, "draw") if tables[1:] else tables[0]
    statistics = statistics.assign_coords(draw=np.arange(statistics.sizes["draw"]))
    found = Diagnostics.of(density.watched(draws), statistics["diverging"].to_numpy())
    return Chains(draws, statistics, found, settings)


def run_chains(
    density: Sampleable,
    settings: SamplerSettings,
    attempts: int = 1,
    least: float = LEAST_ESS,
    tolerated: float = 0.005,
    promising: Callable[[Chains], bool] = lambda _: True,
) -> Chains:
    """Sample, and add runs while the diagnostics fail or the effective draws are under ``least``.

    If a share ``tolerated`` of the draws diverged, all are replaced by a run with shorter steps.
    Chains that are not ``promising`` get no further attempt.
    """
    runs = []
    for attempt in range(attempts):
        own = replace(settings, seed=settings.seed + attempt * 2**32)
        points, draws, statistics = run_once(density, own)
        runs.append((draws, statistics))
        chains = _joined(density, runs, settings)
        found = chains.diagnostics
        diverged = found.divergences >= tolerated * found.draws
        good = found.mixed and found.min_ess_bulk >= least and not diverged
        if good or attempt + 1 == attempts or not promising(chains):
            break
        if settings.progress:
            print(
                f"Run {attempt + 2} of at most {attempts}: so far R-hat is {found.max_rhat:.3f}, "
                f"with {found.min_ess_bulk:,.0f} effective draws; {found.divergences} diverged.",
                file=sys.stderr,
            )
        density, settings = density.retried(points, settings, chains.statistics.sizes["draw"])
        # With effects among the coordinates, one run's can fill much of the memory.
        del points
        if diverged and (accept := settings.target_accept or 0.0) < density.highest_acceptance:
            settings, runs = replace(settings, target_accept=1.0 - 0.25 * (1.0 - accept)), []
    return chains
