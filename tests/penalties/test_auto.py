"""The default prior, and the share of an answer that is a prior's."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import bayespen as bp
from bayespen.arrays import pack, pack_gradient, pooled, unpack
from bayespen.bayes.chains import run_once
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.target import target_for
from bayespen.cli import main
from bayespen.comparison.methods_text import methods_text
from bayespen.kernels.factors import value_and_gradient
from bayespen.penalties.auto import AutoMeasure
from bayespen.statistics.labels import Labels
from bayespen.statistics.ratios import ratio_jacobian, ratios
from tests.bayes import priors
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


def stated_factors(direct, residual, further, correlations):
    """The base measure's log factors as its statement reads, by SciPy's densities."""
    ratio, means = direct / (direct + residual), np.array([0.2, 0.3, 0.4, 0.5, 0.6])[:, None]
    shares = np.concatenate([[], *((v / (v + residual))[v > 0] for v in further)])

    def wishart(related):
        n = len(related)
        nu = n - 1 + np.array([0.5, 1, 2, 4, 8, 16])
        constant = np.exp(n * special.gammaln(nu / 2) - special.multigammaln(nu / 2, n))
        diagonals = np.diag(np.linalg.inv(related)).prod()
        return np.mean(
            constant * np.linalg.det(related) ** (-(nu + n + 1) / 2) / diagonals ** (nu / 2)
        )

    return {
        "correlations": sum(np.log(wishart(related)) for related in correlations),
        "heritabilities": np.log(
            stats.beta.pdf(ratio, 3 * means, 3 - 3 * means).prod(axis=1).mean()
        ),
        "further_shares": stats.beta.logpdf(shares, 1, 2).sum(),
    }


@pytest.mark.parametrize(
    "features", [set(), {"maternal", "partial"}, {"regression"}, {"classes", "cross"}]
)
def test_the_base_measure_is_the_stated_one_on_any_model(features):
    model, rng = mixture(0, features, permanent=True), np.random.default_rng(0)
    shape = model.design.components
    measure = AutoMeasure(shape, np.ones(len(shape.sizes), bool))
    at = np.array([covariance(rng, shape.order) for _ in shape.sizes])
    parts = (np.einsum("kii->ki", at) * shape.weights).reshape(len(at), -1, shape.traits)
    last = len(at) - shape.residuals
    blocks = [at[k][np.ix_(*[shape.present[k]] * 2)] for k in (0, *range(last, len(at)))]
    expected = stated_factors(
        parts[0, : shape.own].sum(axis=0),
        parts[last:].sum(axis=(0, 1)),
        [*parts[0, shape.own :], *parts[1:last].sum(axis=1)],
        map(correlation, blocks),
    )
    assert measure.log_factors(at) == pytest.approx(expected)
    slopes = differences(lambda x: value_and_gradient(measure.factor(), x)[0], at)
    gradient = value_and_gradient(measure.factor(), at)[1]
    np.testing.assert_allclose(pack_gradient(gradient), slopes, atol=1e-5)


@pytest.mark.parametrize("structure", [None, {"genetic": "diagonal"}])
@pytest.mark.parametrize("features", [{"maternal", "partial"}, {"regression", "classes"}])
def test_heritabilities_have_one_law_on_every_model(features, structure):
    model = mixture(0, features)
    shape, options = model.design.components, {"draws": 500, "seed": 1, "progress": False}
    tree = quietly(bp.sample_prior, model, "auto", psi=0, structure=structure, **options)
    each = pooled(Labels.of(model).stack(tree["prior"].to_dataset()))
    direct = shape.summary(each * np.eye(shape.order))[:, 0, 0, 0]
    residual = shape.each(each)[:, -shape.residuals :, 0, 0].sum(axis=1)
    means = np.array([0.2, 0.3, 0.4, 0.5, 0.6])[:, None]

    def law(x):
        return stats.beta.cdf(x, 3 * means, 3 - 3 * means).mean(axis=0)

    assert stats.kstest(direct / (direct + residual), law).statistic < 0.07
    assert ("did not apply to genetic" in tree.attrs["notes"]) == bool(structure)


def test_the_posteriors_transform_has_the_same_prior_with_a_further_term(further):
    """Prior draws have another transform than posteriors, so here the likelihood only holds P."""

    class OfScale:
        def value_and_gradient(self, matrices):
            variances = np.einsum("kii->i", matrices)
            slopes = np.diag(-25.0 * np.log(variances / held) / variances)
            return -12.5 * (np.log(variances / held) ** 2).sum(), np.array([slopes] * 3)

    density = target_for(further, "auto", None, None).density
    held = np.einsum("kii->i", density.matrices(np.zeros(density.size)))
    density = density.with_likelihood(OfScale())
    found = pooled(run_once(density, SamplerSettings(1, 1500, 200, 2, 0.8))[1].matrices)
    expected = priors.auto(4000, np.random.default_rng(0), further=1)

    def summaries(points):
        variances = np.einsum("nkii->nki", points)
        related = points[:, :, 1, 0] / np.sqrt(variances[:, :, 0] * variances[:, :, 1])
        return np.hstack([related, variances[:, :, 2] / variances[:, :, 2].sum(axis=1)[:, None]])

    for ours, theirs in zip(summaries(found).T, summaries(expected).T, strict=True):
        assert stats.kstest(ours, theirs).statistic < 0.09


def test_log_prior_has_every_informative_factor(further):
    tree = quietly(bp.sample, further, "auto", **QUICK)
    draw, found = (tree[name].isel(chain=1, draw=7) for name in ("posterior", "log_prior"))
    at = np.array([draw[term] for term in further.terms])
    genetic, pen, residual = np.einsum("kii->ki", at)
    expected = stated_factors(genetic, residual, [pen], map(correlation, at[[0, 2]]))
    expected["penalty"] = -auto(at)
    assert {name: value.item() for name, value in found.items()} == pytest.approx(expected)
    text = methods_text(further, {"posterior": tree})[0]
    for part in (
        "2.3 H(log γ)",
        "Beta(3m, 3(1 − m))",
        "Beta(1, 2)",
        "0.5, 1, 2, 4, 8, 16",
        "(pen)",
    ):
        assert part in text


def test_a_saved_posterior_says_which_releases_prior_it_had(further, tmp_path):
    old = bp.load(Path(__file__).parents[1] / "promises/saved-0.3.0/auto.nc")
    bp.save(quietly(bp.sample, further, "auto", **QUICK), tmp_path / "new.nc")
    for tree, release in ((old, "0.3.0"), (bp.load(tmp_path / "new.nc"), "0.4.0")):
        assert f"as in release {release}" in str(bp.compare(it=tree))
        assert bp.compare(it=tree).to_dict()["it"]["prior_release"] == release
    text = methods_text(further, {"posterior": old})[0]
    assert "release 0.3.0" in text and "Barnard" not in text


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
    assert draws.quantile(0.025) < plain < draws.quantile(0.975) < 0.0


def test_it_acts_on_the_eigenvalues_alone_at_reduced_rank(further):
    plain, mode = (quietly(bp.fit, further, name, rank=2) for name in (None, "auto"))
    assert mode.converged and mode.canonical_eigenvalues.iloc[-1] == pytest.approx(0, abs=1e-9)
    assert mode.canonical_eigenvalues.iloc[0] < plain.canonical_eigenvalues.iloc[0]


def test_the_slopes_and_errors_of_the_ratios(further):
    np.testing.assert_allclose(
        ratio_jacobian(point(0)).toarray(), differences(ratios, point(0)).T, atol=1e-7
    )
    fit = bp.fit(further, "auto")
    found = fit._covariance.ratio_errors(fit._labels.components)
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
