"""What a fit gives for traits that are not normal, against quadrature and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import norm, poisson

import bayespen as bp
from bayespen.model.responses import Binary, PositivePoisson
from bayespen.prediction.accuracy import _as_normal
from bayespen.statistics.observed import hurdle_heritability
from tests.samples import quietly


@pytest.fixture(scope="module")
def sick():
    data = bp.simulate_half_sibs([[0.5]], [[0.5]], sires=60, progeny=12, seed=1)
    data["sick"] = 1 * (data.pop("t1") > 0.4)
    return bp.fit(bp.Model(data, "sick", "sire", family="half-sib", response={"sick": "binary"}))


def test_observed_heritability_and_its_error_follow_dempster_and_lerner(sick):
    share = sick.model.design.y.mean()
    factor = norm.pdf(ndtri(share)) ** 2 / (share * (1.0 - share))
    for values, slack in ((sick.estimates, 0.01), (sick.errors, 0.02)):
        expected = factor * values["heritability"].item()
        assert values["observed_heritability"].item() == pytest.approx(expected, rel=slack)
    row = bp.interval(sick, "observed_heritability").iloc[0]
    assert row["standard_error"] == pytest.approx(sick.errors["observed_heritability"].item())


def test_a_fit_says_what_is_approximate_and_what_is_held(sick):
    text, found = str(sick), sick.to_dict()
    assert "REML with an approximate likelihood" in text and "1 (fixed)" in text
    assert "median" not in text and "liability" in text
    assert found["approximate"] and found["parameters"] == 1
    assert found["standard_errors"]["residual"] == [[0.0]]
    assert "expectation propagation" in bp.methods_paragraph(sick.model, sick)
    assert "1 (fixed)" in str(bp.compare(reml=sick))


def test_effects_of_a_liability_are_those_of_quadrature(sick):
    h2, sires = sick.heritability.item(), sick.model.design.genetic.codes
    cases, sizes = np.bincount(sires, sick.model.design.y[:, 0]), np.bincount(sires)
    mean, z = np.linspace(-0.9, 0.1, 81)[:, None, None], np.linspace(-5, 5, 101)
    effect = z * np.sqrt(h2 / 4)
    chance = ndtr((mean + effect) / np.sqrt(1 - h2 / 4))
    logs = cases[:, None] * np.log(chance) + (sizes - cases)[:, None] * np.log1p(-chance) - z**2 / 2
    each = logsumexp(logs, axis=2, keepdims=True)
    whole = each.sum(axis=1, keepdims=True)
    weights = np.exp(logs - each + whole - logsumexp(whole))
    found = bp.predict(sick)
    for values, estimates, errors in (
        (effect, found.breeding_values["sick"], found.standard_errors["sick"]),
        (mean, *found.fixed_effects.loc[0, ["estimate", "standard_error"]]),
    ):
        first, second = ((weights * values**k).sum(axis=(0, 2)) for k in (1, 2))
        assert np.abs(estimates - first).max() < 0.003
        assert np.abs(errors / np.sqrt(second - first**2) - 1).max() < 0.02
    assert ((found.fitted_values + found.residuals > 0) == sick.model.design.y).all(axis=None)

    given = bp.predict(sick.model, covariances={k: 3 * v for k, v in sick.covariances.items()})
    np.testing.assert_allclose(given.breeding_values, found.breeding_values, atol=1e-4)
    draws = bp.sample_effects(sick, draws=300, seed=1)["posterior"]["breeding_values"][0, ..., 0]
    scores = (draws - found.breeding_values["sick"].values) / found.standard_errors["sick"].values
    assert abs(scores.mean()) < 0.03 and scores.std() == pytest.approx(1, abs=0.03)
    normal = quietly(bp.Model, sick.model._records, "sick", "sire", family="half-sib")
    with pytest.raises(bp.InputError, match="response or the link of 'sick'"):
        bp.predict(sick, normal)


def test_thresholds_have_the_multinomial_errors_and_are_saved(tmp_path, monkeypatch):
    counts = np.array([120, 200, 60, 20])
    data = pd.DataFrame({"grade": np.repeat(range(4), counts)})
    fit = bp.fit(bp.Model(data, "grade", response={"grade": "ordinal"}))
    assert fit.n_parameters == 2
    below = counts.cumsum()[:-1] / 400
    cuts, heights = ndtri(below), norm.pdf(ndtri(below))
    variance = (np.minimum.outer(below, below) - np.outer(below, below)) / 400
    variance /= np.outer(heights, heights)
    errors = np.sqrt(np.diag(variance)[1:] + variance[0, 0] - 2 * variance[0, 1:])
    np.testing.assert_allclose(fit.estimates["thresholds"], cuts[1:] - cuts[0], rtol=0.01)
    np.testing.assert_allclose(fit.errors["thresholds"], errors, rtol=0.01)

    bp.save(fit, tmp_path / "fit.nc")
    monkeypatch.setattr("bayespen.reml.locations.Locations.of", None)
    assert json.dumps(bp.load(tmp_path / "fit.nc").to_dict()) == json.dumps(fit.to_dict())
    assert fit.to_dict()["threshold_names"] == ["grade: 1 | 2", "grade: 2 | 3"]


@pytest.mark.parametrize("logit", [False, True])
def test_a_hurdle_has_the_heritability_of_simulated_counts(logit):
    rng, size, family = np.random.default_rng(1), 300_000, Binary(logit=logit)
    genetic, residual = np.array([[0.8, 0.2], [0.2, 0.15]]), np.array([[1, -0.1], [-0.1, 0.1]])
    values, others = (rng.multivariate_normal([0, 0], each, size) for each in (genetic, residual))
    liability, rate = (values + others + [0.3, 1.0]).T
    chance = np.exp(-np.exp(rate))
    counts = poisson.ppf(rng.uniform(chance, 1.0), np.exp(rate))
    y = counts * (liability + logit * rng.logistic(size=size) > 0)
    slopes = np.linalg.lstsq(values, y - y.mean())[0]
    total = genetic + residual + np.diag([family.link_variance, 0.0])
    means = np.array([[[0.3], [1.0]]])
    found = hurdle_heritability([family, PositivePoisson()], means, genetic[None], total[None])
    assert found.item() == pytest.approx(slopes @ genetic @ slopes / y.var(), abs=0.005)


def test_means_with_known_errors_and_no_residual_are_shrunk_by_their_precision():
    rng = np.random.default_rng(1)
    known = rng.gamma(2.0, 0.3, 40)
    y = rng.normal(0, np.sqrt(1 + known))
    data = pd.DataFrame({"line": range(40), "y": y, "variance": known})
    options = {"family": "clonal", "error_variance": {"y": "variance"}, "residual": False}
    fit = bp.fit(model := bp.Model(data, "y", "line", **options))
    assert fit.n_parameters == 1 and fit.residual.iloc[0, 0] == 0 and "0 (fixed)" in str(fit)
    assert "leave out the known error variances of y" in str(fit)
    genetic = fit.genetic.iloc[0, 0]
    expected = genetic / (genetic + known) * (y - np.average(y, weights=1 / (genetic + known)))
    for found in (bp.predict(fit), bp.predict(model, covariances={"genetic": genetic})):
        values = found.breeding_values.loc[data["line"].astype(str), "y"]
        np.testing.assert_allclose(values, expected, atol=1e-6)
    with pytest.raises(bp.InputError, match="holds the residual variance of 'y' at 0"):
        bp.predict(model, covariances={"genetic": genetic, "residual": 1.0})


def test_cross_validation_puts_binary_records_on_the_liability_scale(sick):
    design, matrices = _as_normal(sick.model, sick._matrices)
    y, share = sick.model.design.y, sick.model.design.y.mean()
    height = norm.pdf(ndtri(share))
    np.testing.assert_allclose(design.y, ndtri(share) + (y - share) / height, atol=0.01)
    total = matrices.sum() + design.error_variances
    np.testing.assert_allclose(total, share * (1 - share) / height**2, rtol=0.01)
