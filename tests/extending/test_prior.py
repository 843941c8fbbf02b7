"""The recipe for a prior, followed from outside the package; and what has no prior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import bayespen as bp
from bayespen.extending import CorrelationStructure, Penalty, Relationship
from tests.samples import half_sib_model, half_sibs, quietly

SIRES, PROGENY, SHAPE, RATE = 15, 4, 3.0, 8.0
DATA = half_sibs(2, [[0.4]], [[0.6]], sires=SIRES, progeny=PROGENY)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GammaGenetic(Penalty):
    """At ψ = 2, a gamma prior on each genetic variance, and a flat one on all else."""

    shape: float
    rate: float

    base_measure = "flat"

    def measure(self, matrices):
        variances = np.diagonal(matrices[..., 0, :, :], axis1=-2, axis2=-1)
        return (self.rate * variances - (self.shape - 1.0) * np.log(variances)).sum(axis=-1)


def log_posterior(genetic, residual):
    """From the sums of squares between and within sires, and SciPy's gamma density."""
    y = DATA["t0"].to_numpy().reshape(SIRES, PROGENY)
    within = residual + 0.75 * genetic
    between = within + PROGENY * genetic / 4
    misfit = (SIRES - 1) * np.log(between) + y.size * y.mean(axis=1).var() / between
    misfit += (y.size - SIRES) * np.log(within) + y.size * y.var(axis=1).mean() / within
    return stats.gamma.logpdf(genetic, SHAPE, scale=1 / RATE) - 0.5 * misfit


def test_a_new_prior_gives_fit_its_mode_and_sample_its_posterior():
    model = half_sib_model(DATA)
    fit = bp.fit(model, GammaGenetic(shape=SHAPE, rate=RATE), psi=2.0)
    mode = np.exp(minimize(lambda x: -log_posterior(*np.exp(x)), [-1.0, -1.0]).x)
    np.testing.assert_allclose([fit.genetic.iloc[0, 0], fit.residual.iloc[0, 0]], mode, rtol=1e-3)

    grids = np.meshgrid(*[(np.arange(300) + 0.5) / 100] * 2)
    weights = np.exp(log_posterior(*grids))
    weights /= weights.sum()
    tree = quietly(bp.sample, model, fit.penalty, draws=1000, chains=2, seed=1, progress=False)
    for name, grid in zip(("genetic", "residual"), grids, strict=True):
        mean = (weights * grid).sum()
        deviation = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert tree.posterior[name].mean() == pytest.approx(mean, abs=0.12 * deviation)
        assert tree.posterior[name].std() == pytest.approx(deviation, rel=0.12)


class Exchangeable(CorrelationStructure):
    def bounds(self, size):
        return {"rho": (0.0, 1.0)}

    def correlations(self, parameters, size):
        return parameters[0] + (1.0 - parameters[0]) * np.eye(size)


@dataclass(frozen=True, eq=False)
class Neighbours(Relationship):
    ids: pd.Index
    rho: float

    bounds = property(lambda _: {"rho": (-1.0, 1.0)})
    parameters = property(lambda self: {"rho": self.rho})

    def among(self, positions):
        return self.rho ** np.abs(np.subtract.outer(positions, positions))


@pytest.mark.parametrize("response", [None, {"t1": "poisson"}])
def test_parameters_that_have_no_prior_are_refused_and_not_ignored(response):
    data = half_sibs(1, np.eye(3), np.eye(3), sires=10).assign(t1=np.arange(80) % 7)
    model = half_sib_model(data, response=response)
    with pytest.raises(bp.InputError, match="Exchangeable can be fitted, but it has no prior"):
        bp.sample(model, "auto", structure={"genetic": Exchangeable()})
    if response:
        related = Neighbours(pd.Index(data["sire"].unique()), 0.5)
        model = quietly(bp.Model, data, ["t0", "t1"], "sire", related, response=response)
        with pytest.raises(bp.InputError, match=r"genetic\.rho"):
            bp.sample(model, "auto")
