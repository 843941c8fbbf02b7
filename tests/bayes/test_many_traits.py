"""What lets the sampler take many traits: pairwise axes, condensed rows and quick diagnostics."""

from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats

import bayespen as bp
from bayespen.arrays import pack
from bayespen.bayes import pairs
from bayespen.bayes.condensed import condensed
from bayespen.bayes.mixing import over_elements, rhat_and_ess
from bayespen.bayes.target import target_for
from bayespen.likelihood.spectral import SpectralEngine
from tests.samples import half_sib_model, half_sibs, quietly


@pytest.fixture(scope="module")
def model():
    lags = np.abs(np.subtract.outer(range(16), range(16)))
    return half_sib_model(half_sibs(1, 0.4 * 0.5**lags, 0.6 * np.eye(16), sires=300))


@pytest.mark.parametrize("draws", [8, 51, 200])
def test_diagnostics_are_those_of_arviz(draws):
    values = np.random.default_rng(draws).normal(size=(3, draws, 1, 6, 6))
    for n in range(1, draws):
        values[:, n] += np.linspace(-0.9, 1.0, 6) * values[:, n - 1]
    values[:, 3::4] = values[:, 2:-1:4]
    rhat, ess = over_elements(rhat_and_ess, values)
    axes = {"chain_axis": 0, "draw_axis": 1}
    np.testing.assert_allclose(rhat, array_stats.rhat(pack(values), **axes))
    np.testing.assert_allclose(ess, array_stats.ess(pack(values), method="bulk", **axes))


@pytest.mark.parametrize("shares", [(0.2, 0.5, 0.7), (1e-7, 0.5, 1 - 1e-5)])
def test_condensed_rows_give_the_same_likelihood(shares):
    rng = np.random.default_rng(0)
    loads = np.array([np.append([0.0, 1e-7], rng.lognormal(0.0, 1.5, 598)), np.ones(600)])
    rows = rng.normal(size=(600, 5)) * np.sqrt(loads.sum(axis=0))[:, None]
    engine = SpectralEngine(rows[None, :, :3].copy(), rows[:, 3:].copy(), loads, np.ones(600))
    few, axes = condensed(engine), rng.normal(size=(3, 3))
    point = np.array([axes * shares @ axes.T, axes * np.subtract(1, shares) @ axes.T])
    assert len(few.counts) < 200
    (value, gradient), exact = few.value_and_gradient(point), engine.value_and_gradient(point)
    assert value == pytest.approx(exact[0], rel=1e-11)
    np.testing.assert_allclose(gradient, exact[1], rtol=1e-6)


@pytest.mark.parametrize("penalty", ["auto", "correlation"])
def test_pairwise_axes_have_the_posterior_of_dense_ones(model, penalty, monkeypatch):
    """Both are taken to densities on the elements, whose ratio must be constant."""
    monkeypatch.setattr(pairs, "MOST_DENSE", 10)
    psi = None if penalty == "auto" else 2.0
    ours, dense = (
        quietly(target_for, model, penalty, psi, None, dense=each).density for each in (False, True)
    )
    assert ours.axes.shape == (272, 2)

    def on_elements(density, matrices):
        z = density.transform.inverse(matrices)
        ahead, behind = (
            pack(np.array([density.transform.forward(z + h).matrices for h in step * np.eye(272)]))
            for step in (1e-5, -1e-5)
        )
        value = replace(density, centre=z)(np.zeros(272))[0]
        return value - np.linalg.slogdet(ahead - behind)[1]

    points = np.random.default_rng(0).normal(size=(2, 272))
    ratios = [on_elements(ours, m) - on_elements(dense, m) for m in map(ours.matrices, points)]
    assert ratios[0] == pytest.approx(ratios[1], abs=1e-4)
    slope = (ours(points[0] + 1e-5 * points[1])[0] - ours(points[0] - 1e-5 * points[1])[0]) / 2e-5
    assert ours(points[0])[1] @ points[1] == pytest.approx(slope, rel=1e-5)


def test_many_traits_mix_in_short_trajectories(model):
    tree = quietly(bp.sample, model, "auto", draws=60, tune=60, chains=2, seed=1, progress=False)
    assert tree.sample_stats["n_steps"].mean() < 32
    assert tree.attrs["divergences"] == 0
    assert abs(tree.posterior["heritability"].mean() - 0.4) < 0.05
