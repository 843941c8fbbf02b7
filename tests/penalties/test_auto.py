"""The default prior, and the share of an answer that is a prior's."""

import json

import numpy as np
import pytest

import bayespen as bp
from bayespen.arrays import pack, pack_gradient, unpack
from bayespen.bayes.charts.roots import on_roots, root_factor
from bayespen.bayes.target import target_for
from bayespen.cli import main
from bayespen.statistics.ratios import ratio_errors, ratio_slopes, ratios
from tests.penalties.formulas import auto, correlation
from tests.samples import covariance, half_sib_model, half_sibs, mixture, quietly, random_model

GENETIC, RESIDUAL = np.array([[0.4, -0.25], [-0.25, 0.3]]), np.array([[0.6, 0.3], [0.3, 0.7]])
QUICK = {"draws": 300, "tune": 100, "chains": 2, "seed": 1, "progress": False}


def point(seed):
    rng = np.random.default_rng(seed)
    return np.array([covariance(rng, 3) for _ in range(3)])


def differences(function, at):
    steps = unpack(1e-6 * np.eye(len(pack(at))), at.shape[-1])
    return np.array([function(at + step) - function(at - step) for step in steps]) / 2e-6


@pytest.fixture(scope="module")
def further():
    return random_model(2, traits=3, size=150, missing=0.1, random=["pen"])


@pytest.mark.parametrize("seed", range(3))
def test_derivatives_with_a_further_term_and_unlike_correlations(further, seed):
    penalty, at = bp.fit(further, "auto").penalty, point(seed)
    value, gradient = penalty.value_and_gradient(at)
    assert value == pytest.approx(2 * auto(at))
    np.testing.assert_allclose(pack_gradient(gradient), 2 * differences(auto, at), atol=1e-5)
    bends = differences(lambda x: pack_gradient(penalty.value_and_gradient(x)[1]), at)
    np.testing.assert_allclose(penalty.hessian(at), bends, atol=1e-5 * np.abs(bends).max())


@pytest.mark.parametrize(
    "features", [{"maternal", "partial"}, {"regression"}, {"classes", "cross"}]
)
def test_the_base_measure_draws_together_the_shares_of_each_term_but_the_residual(features):
    model, rng = mixture(0, features, permanent=True), np.random.default_rng(0)
    shape = model.design.components
    at = np.array([covariance(rng, shape.order) for _ in shape.sizes])

    def expected(matrices):
        variances = np.einsum("kii->ki", shape.each(matrices * np.eye(shape.order)))
        further = variances[1 : -shape.residuals] / variances[1:].sum(axis=0)
        genetic = variances[0] / variances.sum(axis=0)
        gaps = np.ptp([genetic, *further[further.all(axis=1)]], axis=1)
        pulls = -1.4 * np.log1p((gaps / 0.1) ** 2)
        pulls[0] /= 1 + len(further)
        return pulls.sum() + (further > 0).sum(axis=0) @ np.log1p(-genetic)

    marks, *others = quietly(target_for, model, "auto", None, None).density.chart.arguments
    value, gradient = root_factor(at, 0.0 * marks, *others)
    assert value == pytest.approx(expected(at))
    np.testing.assert_allclose(pack_gradient(gradient), differences(expected, at), atol=1e-6)


@pytest.mark.parametrize("terms", [2, 3, 4])
def test_the_base_measure_draws_the_correlations_of_the_terms_together(terms):
    def expected(matrices):
        pairs = [(matrices[0], matrices[1:].sum(axis=0))]
        pairs += [(further, matrices[k]) for further in matrices[1:-1] for k in (0, -1)]
        gaps = np.array([correlation(one) - correlation(other) for one, other in pairs])
        return -0.4 / 3 * np.log1p((np.tril(gaps, -1) / 0.2) ** 2).sum()

    at = np.concatenate([point(0), point(1)])[:terms]
    alike, apart = (on_roots(at, terms - 1, on) for on in (True, False))
    assert alike[0] - apart[0] == pytest.approx(expected(at))
    slopes = pack_gradient(alike[1] - apart[1])
    np.testing.assert_allclose(slopes, differences(expected, at), atol=1e-6)


@pytest.mark.parametrize("terms", [2, 3, 4])
def test_the_base_measure_of_one_trait_is_uniform_on_the_shares_and_the_log_of_the_total(terms):
    # The variances have the Jacobian total^terms in those coordinates.
    at = np.random.default_rng(terms).gamma(2.0, size=(terms, 1, 1))
    value, gradient = on_roots(at, terms - 1, True)
    assert value == pytest.approx(-terms * np.log(at.sum()))
    np.testing.assert_allclose(gradient, -terms / at.sum())


def test_it_tunes_nothing_and_takes_nothing_from_the_data(further):
    fits = [bp.fit(model, "auto") for model in (further, random_model(5, traits=3, random=["pen"]))]
    assert all(fit.tuning is None and "twice" not in str(fit) for fit in fits)
    assert len({fit.penalty.value_and_gradient(point(0))[0].item() for fit in fits}) == 1


def test_a_trade_off_that_the_data_show_is_kept():
    model = half_sib_model(half_sibs(0, GENETIC, RESIDUAL, sires=200, progeny=10))
    plain, mode = (bp.fit(model, name).genetic_correlation.iloc[0, 1] for name in (None, "auto"))
    draws = quietly(bp.sample, model, "auto", **QUICK)["posterior"]["genetic_correlation"][
        ..., 0, 1
    ]
    assert plain < mode < plain + 0.05
    assert draws.quantile(0.025) < plain < draws.quantile(0.975) < -0.3


def test_it_acts_on_the_eigenvalues_alone_at_reduced_rank(further):
    plain, mode = (quietly(bp.fit, further, name, rank=2) for name in (None, "auto"))
    assert mode.converged and mode.canonical_eigenvalues.iloc[-1] == pytest.approx(0, abs=1e-9)
    assert mode.canonical_eigenvalues.iloc[0] < plain.canonical_eigenvalues.iloc[0]


def test_the_slopes_and_errors_of_the_ratios(further):
    np.testing.assert_allclose(
        ratio_slopes(point(0)).toarray(), differences(ratios, point(0)).T, atol=1e-7
    )
    fit = bp.fit(further, "auto")
    found = ratio_errors(fit._matrices, fit._covariance, fit._labels.components)
    np.testing.assert_allclose(found[:3], fit.errors["heritability"], rtol=1e-4)
    assert found[4] == pytest.approx(fit.errors["genetic_correlation"].data[2, 0], rel=1e-4)


def test_a_normal_prior_has_its_share_of_the_precision():
    model = half_sib_model(half_sibs(0, [[0.4]], [[0.6]], sires=1000))
    plain = bp.fit(model)
    centre, error = plain.heritability.iloc[0], plain.errors["heritability"].item()

    class Normal(bp.penalties.EigenvaluePenalty):
        def of_eigenvalues(self, values):
            return ((values[..., 0] - centre) / error) ** 2

    mode = bp.fit(model, Normal(), psi=3.0)
    assert mode.prior_share["heritability"].item() == pytest.approx(0.75, abs=1e-3)
    draws = quietly(bp.sample, model, mode.penalty, **QUICK)
    assert json.loads(draws.attrs["prior_share"])["heritability"][0] == pytest.approx(
        0.75, abs=0.06
    )


def test_a_prior_that_moves_an_estimate_without_narrowing_it_has_a_share_too():
    model = half_sib_model(half_sibs(0, [[0.4]], [[0.6]], sires=4000))
    error = bp.fit(model).errors["heritability"].item()

    class Tilt(bp.penalties.EigenvaluePenalty):
        """It moves a normal likelihood by ψ/2 standard errors."""

        def of_eigenvalues(self, values):
            return values[..., 0] / error

    mode = bp.fit(model, Tilt(), psi=2.0)
    assert mode.prior_share["heritability"].item() == pytest.approx(0.5, abs=0.02)
    draws = quietly(bp.sample, model, mode.penalty, **QUICK)
    assert json.loads(draws.attrs["prior_share"])["heritability"][0] == pytest.approx(0.5, abs=0.1)


def test_results_say_how_much_is_the_priors_and_keep_it(tmp_path):
    few, many = (half_sib_model(half_sibs(0, GENETIC, RESIDUAL, sires)) for sires in (15, 8000))
    assert bp.fit(few).prior_share is None
    for model, low, high in ((few, 0.3, 1.0), (many, 0.0, 0.25)):
        mode = bp.fit(model, "correlation-both", psi=3.0)
        both = bp.compare(map=mode, posterior=quietly(bp.sample, model, mode.penalty, **QUICK))
        for result in both.to_dict().values():
            assert low <= result["prior_share"]["genetic_correlation"][0][1] <= high
    assert "r of t0, t1" in str(both) and "is the prior's" in str(mode)
    bp.save(mode, tmp_path / "map.nc")
    assert bp.load(tmp_path / "map.nc").prior_share.identical(mode.prior_share)


@pytest.mark.parametrize(
    ("words", "name"),
    [("", "auto"), ("--psi 2", "correlation-both"), ("--tuning L10%", "correlation-both")],
)
def test_compare_uses_it_unless_there_is_something_to_tune(tmp_path, capsys, words, name):
    half_sibs(0, GENETIC, RESIDUAL).to_csv(tmp_path / "data.csv", index=False)
    words += " --traits t0,t1 --id sire --family half-sib --draws 20 --tune 30 --chains 1 --json"
    assert main(["compare", str(tmp_path / "data.csv"), *words.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["map"]["penalty"]["name"] == found["posterior"]["penalty"]["name"] == name
