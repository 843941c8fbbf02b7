"""The adaptive estimate."""

import json

import numpy as np
import pytest

import bayespen as bp
from bayespen.arrays import pack, unpack
from bayespen.cli import main
from tests.samples import half_sib_model, half_sibs, quietly, random_model

GENETIC, RESIDUAL = np.array([[0.4, 0.1], [0.1, 0.3]]), np.array([[0.6, 0.3], [0.3, 0.7]])


def test_it_goes_a_quarter_of_the_way_to_the_inverse_of_the_mean_inverse():
    model = half_sib_model(half_sibs(0, GENETIC, RESIDUAL, sires=1500))
    mode, fit = bp.fit(model, "auto", psi=4.0), bp.adaptive(model)
    # Points at ±√n along each principal axis have the mode's mean and covariance exactly.
    axes = np.sqrt(6) * np.linalg.cholesky(mode._covariance.matrix).T
    points = unpack(pack(mode._matrices) + np.vstack([axes, -axes]), 2)
    best = np.linalg.inv(np.linalg.inv(points[:, 0]).mean(axis=0))
    step, whole = fit._matrices - mode._matrices, best - mode._matrices[0]
    np.testing.assert_allclose(4 * step[0], whole, atol=0.1 * np.abs(whole).max())
    # Half sibs pin down the variance within families, E + ¾G.
    np.testing.assert_allclose(step[1], -0.75 * step[0], atol=0.1 * np.abs(step).max())
    assert fit.converged and "Adaptive" in str(fit) and fit.aic is None and fit.penalty is None


def test_it_works_with_gaps_and_further_terms_whatever_the_seed():
    model = random_model(1, missing=0.1, random=["pen"])
    fit, other = (quietly(bp.adaptive, model, draws=60, seed=seed) for seed in range(2))
    assert np.array_equal(fit._matrices, other._matrices)
    least = np.linalg.eigvalsh(fit._matrices)[:, 0]
    assert least[0] > 0 and least[-1] > 0 and least[1] > -1e-12
    mode = quietly(bp.fit, model, "auto", psi=4.0)
    assert np.linalg.eigvalsh(mode.genetic - fit.genetic).min() > 0


def test_it_follows_the_traits_units():
    data = half_sibs(2, GENETIC, RESIDUAL)
    plain, scaled = (bp.adaptive(half_sib_model(data.assign(t1=k * data["t1"]))) for k in (1, 1e4))
    assert scaled.genetic.iloc[0, 1] == pytest.approx(1e4 * plain.genetic.iloc[0, 1], rel=1e-4)


def test_the_command(tmp_path, capsys):
    half_sibs(1, [[0.3]], [[0.7]]).to_csv(tmp_path / "data.csv", index=False)
    words = f"fit {tmp_path}/data.csv --traits t0 --id sire --family half-sib"
    assert main([*words.split(), "--estimator", "adaptive", "--draws", "50", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["estimator"] == "adaptive"
