"""Fits of models with any terms or structure, and all that follows from a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import bayespen as bp
from bayespen.arrays import pack, pack_gradient, unpack
from bayespen.likelihood import engine_for
from bayespen.reml.sampling_covariance import Dense
from bayespen.statistics.factors import decompose
from tests.samples import half_sib_model, half_sibs, mixture, quietly

FACTOR = {"genetic": "factor-analytic-1"}
MODELS = {
    "maternal": {"features": {"maternal", "partial"}, "missing": 0.1},
    "regression": {"features": {"regression", "groups"}, "traits": 1, "permanent": True},
    "classes": {"features": {"classes", "kernel", "cross"}},
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return mixture(2, size=200, **{"permanent": True, **MODELS[request.param]})


@pytest.fixture(scope="module")
def reml(model):
    return bp.fit(model)


@pytest.fixture(scope="module")
def factored():
    loadings = np.array([[0.9, 0.8, 0.5, -0.6, 0.7]]).T
    return half_sib_model(half_sibs(1, loadings @ loadings.T + 0.3 * np.eye(5), np.eye(5), 300))


def highest(model, matrices_of, start):
    """log L at the maximum that a general optimizer finds, over any parameters."""
    engine = engine_for(model.design)

    def loss(x):
        value, gradient = engine.value_and_gradient(matrices_of(x))
        slopes = [
            pack(matrices_of(x + s) - matrices_of(x - s)) / 2e-6 for s in 1e-6 * np.eye(len(x))
        ]
        return -value, -np.array(slopes) @ pack_gradient(gradient)

    return -minimize(loss, start, jac=True, method="BFGS").fun


def test_no_other_optimizer_finds_a_higher_likelihood(model, reml):
    shape = model.design.components
    scale = np.tile(np.nanstd(model.design.y, axis=0), shape.widths[0])[:, None]

    def matrices_of(x):
        roots = scale * np.tril(unpack(x, shape.order)) * shape.pattern
        return shape.padded(roots @ roots.swapaxes(1, 2))

    assert reml.converged
    found = highest(model, matrices_of, pack(0.4 * shape.pattern * np.eye(shape.order)))
    # The floors under the variances cost a little on the boundary.
    assert found - 0.03 < reml.log_likelihood < found + 1e-3
    assert reml.n_parameters == shape.live.sum()


@pytest.mark.parametrize(
    "name",
    [
        "auto",
        "log-eigen-both",
        "correlation-both",
        "covariance",
        "lkj",
        "inverse-wishart",
        "beta-mild",
    ],
)
def test_a_penalized_fit_is_a_maximum(model, reml, name):
    fit = quietly(bp.fit, model, name, psi=4.0)
    assert fit.converged
    assert fit.log_likelihood < reml.log_likelihood + 1e-6
    engine, point, live = engine_for(model.design), fit._matrices, model.design.components.pattern

    def objective(matrices):
        return engine.value(matrices) - 0.5 * fit.penalty.value_and_gradient(matrices)[0]

    rng, roots = np.random.default_rng(0), np.linalg.cholesky(point)
    for step in 0.02 * rng.normal(size=(10, *point.shape)) * live:
        assert (
            objective(point + roots @ (step @ step.swapaxes(1, 2)) @ roots.swapaxes(1, 2))
            < objective(point) + 1e-6
        )


def test_errors_of_the_ratios_agree_with_asymptotic_draws(model):
    fit = bp.fit(model, "auto")
    delta = bp.interval(fit, "heritability")["standard_error"]
    small = bp.Fit(
        **{
            **{k: v for k, v in vars(fit).items() if k in bp.Fit.__annotations__},
            "_covariance": Dense(fit._matrices, 1e-4 * fit._covariance.matrix),
        }
    )
    draws = quietly(bp.sample_asymptotic, small, 4000, seed=1)
    np.testing.assert_allclose(
        100 * bp.interval(draws, "heritability")["standard_error"], delta, rtol=0.06
    )
    assert ((fit.prior_share["heritability"] >= 0) & (fit.prior_share["heritability"] < 1)).all()


def test_a_profile_interval_holds_the_estimate(model, reml):
    estimate, lower, upper = quietly(bp.profile, reml, "t0")
    assert lower <= estimate == pytest.approx(reml.heritability["t0"])
    assert 0.5 < (upper - estimate) / (1.96 * reml.errors["heritability"][0]) < 2


def test_a_saved_fit_opens_whole(model, tmp_path):
    fit = bp.fit(model, "correlation-both", psi=3.0)
    bp.save(fit, tmp_path / "fit.nc")
    again = bp.load(tmp_path / "fit.nc")
    assert again.to_dict() == fit.to_dict()
    assert str(again) == str(fit)
    pd.testing.assert_frame_equal(bp.predict(again).to_frame(), bp.predict(fit).to_frame())
    refitted = bp.fit(again.model, again.penalty)
    assert refitted.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_a_fit_s_covariances_predict_and_simulate_as_it_does(model, reml):
    given = bp.predict(model, covariances=reml.covariances).to_frame()
    pd.testing.assert_frame_equal(given, bp.predict(reml).to_frame(), atol=1e-7)
    further = {k: v for k, v in reml.covariances.items() if k != "genetic"}
    data = bp.simulate(model, reml.genetic, further.pop("residual", {}), further=further, seed=1)
    ratio = data[list(model.traits)].var() / np.diag(reml.phenotypic)
    assert ((ratio > 0.4) & (ratio < 2.5)).all()
    replicates = quietly(bp.bootstrap, reml, 3, seed=1, workers=1, progress=False)
    assert set(replicates["posterior"]) == set(reml.estimates)


def test_what_has_no_meaning_is_refused_in_words(model, reml):
    class Own(bp.penalties.Penalty):
        def measure(self, matrices):
            return matrices.sum(axis=(-1, -2, -3))

    for penalty in ("beta-range", Own()):
        with pytest.raises(bp.InputError, match="has a meaning only where"):
            bp.fit(model, penalty, psi=1.0)
    with pytest.raises(bp.InputError, match="has a meaning only where"):
        bp.adaptive(model)
    with pytest.raises(bp.InputError, match="Bending needs"):
        bp.bend(reml, 0.5)
    with pytest.raises(bp.InputError, match="A study needs one matrix"):
        bp.run_study(reml, ["auto"])
    with pytest.raises(bp.InputError, match="needs a covariance matrix for each of"):
        bp.predict(model, covariances={"genetic": reml.genetic})


def test_nested_models_are_tested_with_their_own_degrees_of_freedom():
    full = mixture(1, {"regression", "classes", "maternal"}, traits=1, size=200)

    def fit(zero=None, **changes):
        settings = full.settings | changes
        return quietly(
            bp.fit,
            quietly(bp.Model, full.records, relationship=full.relationship, **settings),
            zero=zero,
        )

    largest = fit()
    smaller = {
        "χ²(2)": fit(residual_by=None),
        "½χ²(3) + ½χ²(4)": fit(regression=bp.Legendre("age", 1)),
        "χ²(3)": fit({"direct_maternal": "all"}),
        "χ²(7)": fit(regression=None),
    }
    for distribution, null in smaller.items():
        test = bp.likelihood_ratio_test(null, largest)
        assert test.distribution == distribution
        assert test.statistic == pytest.approx(2 * (largest.log_likelihood - null.log_likelihood))
    with pytest.raises(bp.InputError, match="not nested"):
        bp.likelihood_ratio_test(smaller["χ²(2)"], smaller["χ²(7)"])


@pytest.mark.parametrize(("size", "count"), [(3, 1), (6, 2), (8, 3), (19, 2)])
def test_factors_are_recovered_from_their_matrix(size, count):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        loadings, specific = rng.normal(size=(size, count)), rng.uniform(0.1, 1, size)
        specific[0] *= seed % 2
        found = decompose(loadings @ loadings.T + np.diag(specific), count)
        np.testing.assert_allclose(found[1], specific, atol=1e-5)
        np.testing.assert_allclose(found[0] @ found[0].T, loadings @ loadings.T, atol=1e-5)


def test_a_factor_analytic_fit_is_the_maximum_over_loadings(factored, tmp_path):
    fit, full = bp.fit(factored, structure=FACTOR), bp.fit(factored)

    def matrices_of(x):
        root = np.tril(unpack(x[10:], 5)[0])
        return np.array([np.outer(x[:5], x[:5]) + np.diag(x[5:10] ** 2), root @ root.T])

    found = highest(factored, matrices_of, np.append(np.full(10, 0.5), pack(np.eye(5)[None])))
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(found, abs=1e-4)
    table = fit.loadings["genetic"]
    rebuilt = np.outer(*[table["factor 1"]] * 2) + np.diag(table["specific"])
    np.testing.assert_allclose(rebuilt, fit.genetic, atol=1e-7)
    assert bp.likelihood_ratio_test(fit, full).distribution == "χ²(5)"
    diagonal = bp.fit(factored, structure={"genetic": "diagonal"})
    assert bp.likelihood_ratio_test(diagonal, fit).distribution == "χ²(10)"
    assert fit.standard_errors["genetic"].sum(axis=None) < full.standard_errors["genetic"].sum(
        axis=None
    )
    drawn = quietly(bp.sample_asymptotic, fit, 2000, seed=1)["posterior"]["genetic"].to_numpy()[0]
    np.testing.assert_allclose(drawn.std(axis=0), fit.standard_errors["genetic"], rtol=0.3)
    # One factor makes every tetrad vanish.
    np.testing.assert_allclose(drawn[:, 0, 1] * drawn[:, 2, 3], drawn[:, 0, 2] * drawn[:, 1, 3])
    bp.save(bp.fit(factored, "auto", structure=FACTOR), tmp_path / "fit.nc")
    assert list(bp.load(tmp_path / "fit.nc").loadings) == ["genetic"]
    estimate, lower, upper = bp.profile(fit, "t0", "t1")
    assert lower < estimate < upper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": {"genetic": "factor-analytic-3"}}, "too small for factor-analytic-3"),
        ({"structure": {"genetic": "banded"}}, "structure"),
        ({"structure": {"herd": "diagonal"}}, "herd"),
        ({"structure": "diagonal"}, "dict by term"),
        ({"structure": FACTOR, "rank": 2}, "a reduced rank or factors, not both"),
    ],
)
def test_a_structure_that_cannot_be_is_refused(factored, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.fit(factored, **options)
