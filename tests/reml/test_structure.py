"""Reduced ranks, zeros, profiles and tests, against the textbook likelihood."""

import numpy as np
import pytest
from scipy import optimize, stats

import bayespen as bp
from bayespen.likelihood import engine_for
from tests.samples import half_sib_model, half_sibs, random_model
from tests.textbook import Textbook

ENGINES = {
    "spectral": {"repeats": True},
    "sparse": {"repeats": True, "missing": 0.15},
    "dense": {"repeats": True, "missing": 0.15, "kind": "matrix"},
}


def climb(objective, start):
    return -optimize.minimize(lambda x: -objective(x), start, method="BFGS", tol=1e-3).fun


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("penalty", [None, "covariance-both", "log-eigen-both"])
@pytest.mark.parametrize("structure", [{"rank": 1}, {"zero": {"genetic": "diagonal"}}])
def test_a_structured_fit_is_the_textbook_maximum(engine, penalty, structure):
    model = random_model(2, size=20, **ENGINES[engine])
    if penalty == "covariance-both" and "rank" in structure:
        with pytest.raises(bp.InputError, match="rank"):
            bp.fit(model, penalty, psi=2.0, **structure)
        return
    fit = bp.fit(model, penalty, psi=penalty and 2.0, **structure)
    textbook, scale = Textbook(model.design), np.sqrt(np.diag(fit.phenotypic))

    def objective(matrices):
        cost = fit.penalty.value_and_gradient(matrices[None])[0][0] if penalty else 0.0
        return np.nan_to_num(textbook.value(matrices) - 0.5 * cost, nan=-1e9)

    def build(x):
        genetic = np.outer(x[:2], x[:2]) if "rank" in structure else np.diag(x[:2] ** 2)
        root = np.array([[x[2], 0], [x[3], x[4]]])
        return np.array([genetic, root @ root.T]) * np.outer(scale, scale)

    rival = max(climb(lambda x: objective(build(x)), [0.5, s, 0.7, 0, 0.7]) for s in (0.5, -0.5))
    assert fit.converged and engine_for(fit.model.design).name == engine and fit.n_parameters == 5
    assert objective(fit._matrices) == pytest.approx(rival, abs=5e-3)
    if "rank" in structure:
        assert abs(fit.genetic_correlation.iloc[0, 1]) == pytest.approx(1)
    else:
        assert fit.genetic.iloc[0, 1] == fit.standard_errors["genetic"].iloc[0, 1] == 0


def test_diagonal_matrices_give_the_univariate_fits():
    data = half_sibs(1, np.eye(3) + 0.5, np.eye(3) + 0.3)
    fit = bp.fit(half_sib_model(data), zero={"genetic": "diagonal", "residual": "diagonal"})
    singles = [bp.fit(half_sib_model(data, [trait])) for trait in fit.traits]
    assert fit.aic == pytest.approx(sum(single.aic for single in singles), abs=1e-4)
    errors = [single.errors["heritability"].item() for single in singles]
    np.testing.assert_allclose(fit.errors["heritability"], errors, rtol=1e-3)


def sibs(seed, sires=14):
    return half_sib_model(half_sibs(seed, [[2, 1], [1, 2]], np.eye(2), sires=sires, progeny=5))


def assert_ends(found, bounds, drop):
    """At an inner end the textbook deviance is χ²'s 95% point; at a bound it is less."""
    for end, bound in zip(found[["lower", "upper"]], bounds, strict=True):
        if end == bound:
            assert 2 * drop(end) < 3.8415
        else:
            assert 2 * drop(end) == pytest.approx(3.8415, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_profiles_match_the_textbook(seed):
    model = sibs(seed)
    fit, textbook = bp.fit(model), Textbook(model.design)

    def matrix(a, b, r):
        return np.array([[a * a, r * abs(a * b)], [r * abs(a * b), b * b]])

    def by_heritability(h):
        def value(x):
            genetic = matrix(x[0] * np.sqrt(h), x[1], np.sin(x[2]))
            return textbook.value([genetic, matrix(x[0] * np.sqrt(1 - h), x[3], np.sin(x[4]))])

        return fit.log_likelihood - climb(value, [1.7, 1.3, 0.3, 1, 0])

    def by_correlation(r):
        def value(x):
            return textbook.value([matrix(x[0], x[1], r), matrix(x[2], x[3], np.sin(x[4]))])

        return fit.log_likelihood - climb(value, [1, 1, 1.3, 1.3, 0])

    assert_ends(bp.profile(fit, "t0"), (0, 1), by_heritability)
    assert_ends(bp.profile(fit, "t0", "t1"), (-1, 1), by_correlation)


def test_a_profile_from_the_boundary_starts_there():
    data = half_sibs(0, [[1e-9]], [[1.0]], sires=20)
    data["t0"] -= 0.5 * data.groupby("sire")["t0"].transform("mean")
    fit = bp.fit(half_sib_model(data))
    found = bp.profile(fit, "t0")
    assert fit.on_boundary and found["lower"] == 0 and 0.01 < found["upper"] < 0.5


def test_a_profile_approaches_the_delta_interval_in_a_large_sample():
    fit = bp.fit(sibs(0, sires=4000))
    for term in ("genetic", "residual", "phenotypic"):
        delta = bp.interval(fit, f"{term}_correlation").iloc[0]
        found = bp.profile(fit, "t0", "t1", term=term)
        assert found["upper"] - found["lower"] == pytest.approx(delta.upper - delta.lower, rel=0.1)


def test_likelihood_ratios_use_the_right_distribution():
    model = half_sib_model(half_sibs(0, np.eye(3) + 0.5, 2 * np.eye(3)))
    full, two, one = (bp.fit(model, rank=rank) for rank in (3, 2, 1))
    diagonal = bp.fit(model, zero={"genetic": "diagonal"})
    inner = bp.likelihood_ratio_test(full, diagonal)
    assert inner.statistic == pytest.approx(2 * (full.log_likelihood - diagonal.log_likelihood))
    assert inner.p_value == pytest.approx(stats.chi2.sf(inner.statistic, 3))
    edge = bp.likelihood_ratio_test(two, full)
    assert edge.p_value == pytest.approx(stats.chi2.sf(edge.statistic, 1) / 2)
    assert edge.on_boundary and not inner.on_boundary
    assert "conservative" in str(bp.likelihood_ratio_test(one, two))
    assert two.to_dict()["aic"] == pytest.approx(22 - 2 * two.log_likelihood)
    with pytest.raises(bp.InputError, match="not nested"):
        bp.likelihood_ratio_test(two, diagonal)


def test_only_comparisons_that_reml_allows_are_made():
    fit = bp.fit(random_model(2, traits=1))
    larger = bp.fit(random_model(2, traits=1, random=["pen"], fixed="year + sex"))
    assert bp.likelihood_ratio_test(fit, larger).distribution == "½χ²(0) + ½χ²(1)"
    refused = {
        "fixed effects": bp.fit(random_model(2, traits=1, fixed="sex")),
        "different data": bp.fit(random_model(3, traits=1)),
        "penalized": bp.fit(fit.model, "covariance", psi=1.0),
        "same model": fit,
    }
    for message, other in refused.items():
        with pytest.raises(bp.InputError, match=message):
            bp.likelihood_ratio_test(fit, other)
    assert refused["penalized"].aic is None
