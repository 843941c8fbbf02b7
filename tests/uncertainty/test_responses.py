"""Intervals and tests, where a trait is not normal or has known error variances."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtr

import bayespen as bp
from bayespen.likelihood import engine_for
from bayespen.parallel import task_seed
from bayespen.uncertainty.null_model import Hypothesis
from bayespen.uncertainty.null_test import _Job
from bayespen.uncertainty.refitting import Simulator, problem_of
from tests.samples import half_sib_model, half_sibs, quietly

G, E = np.array([[0.5, 0.2], [0.2, 0.5]]), np.array([[0.5, 0.1], [0.1, 0.5]])
QUIET = {"seed": 1, "workers": 1, "progress": False}
KINDS = {
    "binary": {"response": {"t1": "binary"}},
    "logit": {"response": {"t1": "binary"}, "link": {"t1": "logit"}},
    "ordinal": {"response": {"t1": "ordinal"}},
    "binomial": {"response": {"t1": "binomial:n"}},
    "no residual": {"response": {"t1": "poisson:n"}, "residual": ["t0"]},
    "hurdle": {"response": {"t1": "hurdle"}},
    "censored": {"response": {"t1": "censored:cut"}},
    "known errors": {"error_variance": {"t1": "known"}},
}


def model_of(kind, traits=("t0", "t1"), seed=1, sires=30, **changes):
    data, rng = half_sibs(seed, G, E, sires), np.random.default_rng(seed)
    latent, n, known = data["t1"], rng.integers(3, 9, len(data)), rng.uniform(0.1, 1, len(data))
    values = {
        "ordinal": np.digitize(latent, [-0.5, 0.7]),
        "binomial": rng.binomial(n, ndtr(latent)),
        "no residual": rng.poisson(n * np.exp(0.3 * latent - 1.0)),
        "hurdle": (data["t0"] > -0.5) * (1 + rng.poisson(np.exp(0.7 * latent + 0.5))),
        "censored": np.minimum(latent, 0.6),
        "known errors": latent + np.sqrt(known) * rng.normal(size=len(data)),
    }
    data = data.assign(t1=values.get(kind, 1 * (latent > 0.2)), n=n, known=known)
    data = data.assign(cut=1 * (latent > 0.6))
    return half_sib_model(data, ["t1"] if kind == "hurdle" else traits, **KINDS[kind] | changes)


def fit(*arguments, **options):
    return quietly(bp.fit, *arguments, progress=False, **options)


def generator(replicate):
    return np.random.default_rng(task_seed(1, replicate))


@pytest.mark.parametrize("kind", ["ordinal", "no residual", "censored", "known errors"])
def test_a_replicate_is_the_fit_of_a_model_built_from_its_records(kind):
    found = fit(model := model_of(kind))
    draws = quietly(bp.bootstrap, found, 2, **QUIET)["posterior"]
    drawn = Simulator.of(model, problem_of(found), found._matrices).drawn_model(generator(1))
    assert not np.array_equal(drawn.design.y, model.design.y, equal_nan=True)
    again = fit(quietly(bp.Model, drawn.records, **drawn.settings))
    np.testing.assert_allclose(draws["heritability"][0, 1], again.heritability, atol=1e-3)


@pytest.mark.parametrize("kind", ["logit", "binomial", "no residual"])
def test_asymptotic_draws_keep_what_is_held(kind):
    found = fit(model := model_of(kind, sires=150))
    draws = quietly(bp.sample_asymptotic, found, 4000, seed=1)["posterior"]
    normal = draws["residual"].to_numpy() - np.diag(model.design.link_variances)
    assert np.linalg.eigvalsh(normal).min() > -1e-12
    if kind != "binomial":
        np.testing.assert_allclose(normal[..., 1, 1], kind == "logit", atol=1e-12)
    ratios = draws["genetic"].std(["chain", "draw"]) / found.errors["genetic"]
    assert (np.abs(np.log(ratios)) < 0.3).all()


def test_a_profile_ends_where_the_likelihood_has_fallen_by_its_limit():
    found = fit(model := model_of("binary", ["t1"], sires=200))
    engine, ends = engine_for(model.design), bp.profile(found, "t1")[["lower", "upper"]]
    heights = [engine.value(np.array([[[h]], [[1.0 - h]]])) for h in ends]
    np.testing.assert_allclose(found.log_likelihood - np.array(heights), 1.9207, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "hypothesis"),
    [("hurdle", {}), ("binomial", {"traits": "t1"}), ("binary", {"rank": 1})],
)
def test_a_null_replicate_is_tested_as_the_data_are(kind, hypothesis):
    model = model_of(kind)
    test = quietly(bp.null_test, model, replicates=2, **hypothesis, **QUIET)
    given = Hypothesis.of(model, "genetic", hypothesis.get("traits"), hypothesis.get("rank"))
    place = int(test.null_statistics.argmax())
    drawn = _Job.of(fit(model), given)[0].simulator.drawn_model(generator(place))
    again = quietly(bp.null_test, drawn, replicates=1, **hypothesis, **QUIET)
    assert again.statistic == pytest.approx(test.null_statistics[place], abs=0.01)


def test_a_null_model_with_no_variance_at_all_is_a_binomial_regression():
    model = model_of("binomial", ["t1"], residual=False)
    test = quietly(bp.null_test, model, replicates=4, **QUIET)
    records, means = model.records, np.linspace(-0.5, 0.5, 401)
    logs = stats.binom.logpmf(records["t1"], records["n"], ndtr(means)[:, None]).sum(axis=1)
    # REML integrates over the mean, and leaves out the 2π term.
    exact = logsumexp(logs) + np.log(np.diff(means)[0] / np.sqrt(2.0 * np.pi))
    assert test.null_log_likelihood == pytest.approx(exact, abs=0.01) and test.p_value == 0.2
    residuals = quietly(bp.sample_asymptotic, fit(model), 10)["posterior"]["residual"]
    assert (residuals == 1.0).all()


def test_likelihood_ratios_need_the_same_observation():
    plain = fit(model_of("binomial"))
    test = bp.likelihood_ratio_test(fit(model_of("binomial", residual=["t0"])), plain)
    assert test.df == 2 and test.on_boundary
    tails = stats.chi2.sf(test.statistic, [1, 2])
    assert test.p_value == pytest.approx(tails.mean())
    refused = [
        (plain, model_of("binomial", link={"t1": "logit"}), "responses or links for 't1'"),
        (plain, model_of("binomial", response={}), "responses or links for 't1'"),
        (
            plain,
            half_sib_model(plain.model.records.eval("n = n + 1"), **KINDS["binomial"]),
            "trials",
        ),
        (fit(model_of("known errors")), model_of("known errors", error_variance={}), "error var"),
        (fit(model_of("logit")), model_of("logit", residual=["t0"]), "residual of 't1'"),
    ]
    for one, other, message in refused:
        with pytest.raises(bp.InputError, match=message):
            bp.likelihood_ratio_test(one, fit(other, rank=1))


def test_groups_share_a_liability_at_a_residual_variance_of_one():
    groups = {"a": model_of("binary", ["t1"]), "b": model_of("binary", ["t1"], seed=2)}
    found = quietly(bp.compare_groups, groups, 3, posterior=False, **QUIET)
    engines = [engine_for(model.design) for model in groups.values()]

    def depth(logs):
        return -sum(engine.value(np.array([[np.exp(logs)], [[1.0]]])) for engine in engines)

    best = minimize(depth, [0.0], method="Nelder-Mead", options={"fatol": 1e-8})
    apart = sum(own.log_likelihood for own in found.fits.values())
    assert found.converged and not found.failed
    assert found.likelihood_ratio == pytest.approx(2.0 * (apart + best.fun), abs=1e-5)
    assert found.common_genetic.iloc[0, 0] == pytest.approx(np.exp(best.x[0]), rel=1e-3)


@pytest.mark.parametrize("kind", ["logit", "no residual"])
def test_groups_may_have_their_traits_in_any_order(kind):
    groups = {"a": model_of(kind), "b": model_of(kind, ["t1", "t0"])}
    found = quietly(bp.compare_groups, groups, 1, posterior=False, **QUIET)
    assert found.likelihood_ratio < 1e-4 and not found.failed
    np.testing.assert_allclose(found.common_genetic, found.fits["a"].genetic, atol=1e-3)


def test_a_test_of_counts_can_go_to_another_process():
    model = model_of("no residual")
    job = _Job.of(fit(model), Hypothesis.of(model, "genetic", "t0", None))[0]
    assert pickle.loads(pickle.dumps(job))([generator(0)]) == job([generator(0)])
