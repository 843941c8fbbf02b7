import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_ndtr, logsumexp, ndtr, ndtri

import bayespen as bp
from bayespen.bayes import density as densities
from bayespen.bayes.latent.density import LatentDensity
from bayespen.bayes.latent.effects import Fixed, forward_centred
from bayespen.bayes.latent.guided import Guided
from bayespen.bayes.latent.prior import latent_prior
from bayespen.bayes.latent.records import Records, Thresholds
from bayespen.likelihood.propagation import Propagation
from bayespen.model.responses import Ordered, Poisson, ResponseFamily
from bayespen.optimizer.structure import structure_of
from bayespen.penalties.names import resolve
from bayespen.priors.prior import WIDE, Prior
from tests.samples import (
    covariance,
    half_sib_model,
    half_sibs,
    mixture,
    quietly,
    random_model,
    with_responses,
)
from tests.textbook import level_covariance

LKJ = bp.penalties.LKJ


class Quartic(bp.penalties.EigenvaluePenalty):
    def of_eigenvalues(self, values):
        return (values**4).sum(axis=-1)


def density_of(model, penalty="auto", structure=None):
    fixed, held = Fixed.of(model.design), structure_of(model, structure=structure)
    penalty = latent_prior(model, held, fixed.variances, resolve(penalty), None)[0]
    return LatentDensity(model, Prior(model.design.components, held, penalty, model.design), fixed)


def evaluate(density, x):
    return densities.evaluate(density.kernel, x)


DESIGNS = {
    "animal": lambda: random_model(1, traits=4, missing=0.2, random=["pen"]),
    "matrix": lambda: random_model(1, "matrix", traits=4, missing=0.2),
    "sires": lambda: half_sib_model(half_sibs(1, np.eye(4), np.eye(4), sires=8)),
    "maternal": lambda: mixture(1, {"maternal", "partial", "groups"}, traits=4, missing=0.2),
    "regression": lambda: mixture(2, {"regression", "kernel"}, traits=4, size=30, permanent=True),
}
KINDS = ["ordinal", "poisson", "normal", "binary"]


@pytest.mark.parametrize(
    ("design", "penalty", "structure"),
    [
        ("animal", "auto", None),
        ("animal", Quartic(psi=3.0), None),
        ("matrix", "lkj", {"genetic": "factor-analytic-1", "residual": "diagonal"}),
        ("sires", "inverse-wishart", None),
        ("maternal", "auto", None),
        ("regression", "hierarchical", None),
    ],
)
def test_the_gradient_is_that_of_the_density(design, penalty, structure):
    check_gradient(density_of(with_responses(DESIGNS[design](), KINDS), penalty, structure))


def check_gradient(density):
    rng = np.random.default_rng(0)
    x = 0.5 * rng.normal(size=density.size)
    slopes = evaluate(density, x)[1]
    for i in np.unique([*range(min(len(x), 130)), *rng.integers(len(x), size=60)]):
        step = 1e-5 * (np.arange(len(x)) == i)
        change = evaluate(density, x + step)[0] - evaluate(density, x - step)[0]
        assert slopes[i] == pytest.approx(change / 2e-5, rel=1e-4, abs=1e-4), i


def every_family(residual):
    """Records of every kind on one pedigree. The hurdle is not the first trait."""
    base, rng = (
        random_model(1, traits=4, missing=0.1, size=50, random=["pen"]),
        np.random.default_rng(0),
    )
    data, size = base.records, len(base.records)
    data = data.assign(
        young=rng.poisson(2.0, size) * (rng.random(size) < 0.7),
        eggs=rng.integers(3, 9, size),
        hatched=rng.integers(0, 4, size),
        score=rng.integers(0, 3, size),
        sick=rng.integers(0, 2, size),
        side=rng.integers(0, 2, size),
        error=rng.random(size),
    )
    response = {"young": "hurdle", "hatched": "binomial:eggs", "t1": "censored:side"}
    response |= {"score": "ordinal", "sick": "binary"}
    return quietly(
        bp.Model,
        data,
        ["t0", "hatched", "young", "score", "t1", "sick"],
        "id",
        base.relationship,
        random="pen",
        response=response,
        link={"score": "logit"},
        error_variance={"t0": "error"},
        residual=residual,
    )


@pytest.mark.parametrize(
    ("penalty", "residual"), [("auto", True), ("auto", ["young", "t1", "sick"]), ("lkj", True)]
)
def test_the_gradient_holds_for_every_family(penalty, residual):
    check_gradient(density_of(every_family(residual), penalty))


def test_whitening_is_a_linear_change_of_coordinates():
    guided = Guided.of(density_of(with_responses(random_model(1), ["binary", "poisson"])))
    check_gradient(guided)
    points = np.random.default_rng(0).normal(size=(1, 3, guided.size))
    for new, old in zip(points[0], guided.draws(points, None).whole[0], strict=True):
        assert evaluate(guided, new)[0] == pytest.approx(evaluate(guided.density, old)[0])


def test_a_residual_correlation_held_at_zero_leaves_the_others_uniform():
    """Given r₂₃ = 0, the matrix is positive definite on the disc r₁₂² + r₁₃² < 1."""
    data = half_sibs(1, np.eye(2), np.eye(2), sires=8)
    data["t1"] = np.random.default_rng(0).poisson(1.5, len(data))
    model = quietly(bp.Model, data, ["t0", "t1"], "sire", response={"t1": "hurdle"})
    prior = Prior(model.design.components, structure_of(model), None, model.design)
    transform, rng = prior.by_variances(np.array([np.eye(3)] * 2)), np.random.default_rng(0)
    z, ratios = transform.inverse(np.array([np.eye(3)] * 2)), []
    for z[-2:] in rng.uniform(-0.6, 0.6, (5, 2)):
        steps = np.vstack([np.zeros(len(z)), 1e-6 * np.eye(len(z))[-2:]])
        residuals = np.array([transform.forward(z + step).matrices[-1] for step in steps])
        assert not residuals[:, 1, 2].any() and np.allclose(np.diag(residuals[0]), 1.0)
        volume = np.linalg.det((residuals[1:, 0, 1:] - residuals[0, 0, 1:]) / 1e-6)
        ratios.append(transform.forward(z).log_measure - np.log(abs(volume)))
    assert np.ptp(ratios) < 1e-4


@pytest.mark.parametrize("design", DESIGNS)
def test_the_latent_values_have_the_textbook_covariance(design):
    """With no normal trait nothing is centred, so the deviates are standard normal."""
    model = with_responses(DESIGNS[design](), ["ordinal", "poisson", "poisson", "binary"])
    density, (n, q), shape = density_of(model), model.design.y.shape, model.design.components
    records = density._layout[1]
    matrices = shape.padded(
        np.array(
            [covariance(np.random.default_rng(k), shape.order) for k in range(len(model.terms))]
        )
    )
    fixed, deviates = np.zeros(len(density.fixed.centre)), np.eye(np.diff(density.ends)[2])
    columns = [
        density._predict(fixed, z, matrices).means[: n * q] for z in (0 * deviates[0], *deviates)
    ]
    root = np.transpose(columns[1:] - columns[0])
    ours = (root @ root.T).reshape(n, q, n, q)
    for own, loads in zip(
        np.split(records.members, records.starts[1:-1]), records.loads, strict=True
    ):
        ours[own, :, own] += np.einsum("ka,kab,kb->ab", loads, matrices[:, :q, :q], loads)
    share, live = model.design.genetic.share, matrices * shape.pattern
    expected = np.einsum("ij,ab->iajb", np.eye(n), (live[-1] + (1 - share) * live[0])[:q, :q])
    for k, term in enumerate(model.design.terms):
        (codes, values), related = term.incidence, level_covariance(term) / term.scale
        for c, d in np.ndindex(len(codes), len(codes)):
            between = np.outer(values[c], values[d]) * related[np.ix_(codes[c], codes[d])]
            block = live[k, c * q : (c + 1) * q, d * q : (d + 1) * q] * (1.0 if k else share)
            expected += np.einsum("ij,ab->iajb", between, block)
    np.testing.assert_allclose(ours, expected, atol=1e-7)


def test_centred_effects_keep_their_prior():
    pedigree, rng = DESIGNS["animal"]().relationship, np.random.default_rng(0)
    size, (links, scales, _) = len(pedigree), pedigree._cholesky()
    seen = rng.normal(size=(2, size)) * (rng.random(size) < 0.7)

    def effects_at(z):
        effects = np.empty(size)
        return effects, forward_centred(links, scales, seen, 0.1, z, effects)

    z = rng.normal(size=size)
    effects, gained = effects_at(z)
    jacobian = [effects_at(z + step)[0] - effects for step in np.eye(size)]
    prior = stats.multivariate_normal(cov=pedigree.matrix().values).logpdf(effects)
    expected = prior + np.linalg.slogdet(jacobian)[1]
    assert stats.norm.logpdf(z).sum() + gained == pytest.approx(expected)


def test_the_mean_weight_of_a_record_is_its_density():
    """SciPy integrates the two categories, and Gauss and Hermite the count."""
    model = with_responses(DESIGNS["sires"](), KINDS)
    rng, records, y = np.random.default_rng(0), density_of(model)._layout[1], model.design.y
    matrices, means = (
        np.array([covariance(rng, 4), covariance(rng, 4)]),
        rng.normal(0, 0.3, y.shape),
    )
    cuts = Thresholds.of(model.design).with_free(np.array([0.5, 1.2]))
    nodes = ndtri(stats.qmc.Sobol(4, seed=0).random(2048))
    weigh = records.bound()
    weights = [weigh(matrices, cuts, np.array([means, 0 * y + node, y]))[0] for node in nodes]
    ours = logsumexp(weights, axis=0) - np.log(len(nodes)) + records.constants
    v, (z, masses) = matrices[1] + 0.75 * matrices[0], np.polynomial.hermite_e.hermegauss(150)
    known, cut = [1, 2], [0, 3]
    slopes = v[np.ix_(cut, known)] @ np.linalg.inv(v[np.ix_(known, known)])
    rest = stats.multivariate_normal(cov=v[np.ix_(cut, cut)] - slopes @ v[np.ix_(known, cut)])
    for n in range(4):
        e = y[n, 2] - means[n, 2]
        counted = v[1, 2] / v[2, 2] * e + np.sqrt(v[1, 1] - v[1, 2] ** 2 / v[2, 2]) * z
        centres = means[n, cut] + np.column_stack([counted, np.full(len(z), e)]) @ slopes.T
        low, high = (
            cuts[cut, y[n, cut].astype(int) + side].clip(-50, 50) - centres for side in (0, 1)
        )
        each = rest.cdf(high, lower_limit=low) * stats.poisson.pmf(
            y[n, 1], np.exp(means[n, 1] + counted)
        )
        expected = stats.norm.logpdf(e, scale=np.sqrt(v[2, 2])) + np.log(
            each @ masses / masses.sum()
        )
        assert ours[n] == pytest.approx(expected, abs=0.01)


@pytest.fixture(scope="module")
def sires():
    data = half_sibs(3, [[0.9]], [[0.4]], sires=30, progeny=12)
    return data.assign(t0=np.where(data["t0"] > 0.4, "yes", "no"))


@pytest.mark.parametrize(
    ("penalty", "family"), [(None, "half-sib"), (LKJ(nu=4.0, scale=0.5), None)]
)
def test_a_binary_sire_model_matches_quadrature(sires, penalty, family):
    model = bp.Model(sires, "t0", "sire", family=family, response={"t0": "binary"})
    tree = bp.sample(model, penalty, draws=1500, seed=1, progress=False)
    hits = (sires["t0"] == "yes").groupby(sires["sire"]).sum()
    # On a grid of the heritability, and of the mean in standard deviations of the liability.
    shares, means = np.linspace(0.0025, 0.9975, 200), np.linspace(-1.2, 0.6, 46)
    z, masses = np.polynomial.hermite_e.hermegauss(60)
    between = shares[:, None, None] * (0.25 if family else 1.0)
    eta = (means[:, None] + np.sqrt(between) * z) / np.sqrt(1.0 - between)
    up, down = log_ndtr(eta), log_ndtr(-eta)
    each = {k: up * k + down * (12 - k) + np.log(masses) for k in hits.unique()}
    own = {k: logsumexp(terms, axis=-1) for k, terms in each.items()}
    log, variances = sum(own[k] for k in hits) - 0.5 * (means / WIDE) ** 2, shares / (1.0 - shares)
    if penalty:
        prior = stats.t.logpdf(np.sqrt(variances), 4.0, scale=0.5) - 0.5 * np.log(variances)
        log += (prior - 2.0 * np.log1p(-shares))[:, None]
    grid = np.exp(log - logsumexp(log))
    mean, draws = grid.sum(axis=1) @ shares, tree.posterior["heritability"]
    sd = np.sqrt(grid.sum(axis=1) @ (shares - mean) ** 2)
    assert draws.mean() == pytest.approx(mean, abs=0.08 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.06)
    assert (tree.posterior["residual"] == 1.0).all() and tree.attrs["converged"]
    effect = np.sqrt(between) * z
    values = {
        k: (grid * (np.exp(each[k] - own[k][..., None]) * effect).sum(axis=-1)).sum() for k in own
    }
    found = bp.predict(tree, model, draws=100)
    gaps = (found.breeding_values["t0"] - hits.map(values)) / found.standard_errors["t0"]
    assert gaps.abs().max() < 0.3
    drawn = bp.sample_effects(tree, model, 400, 1)["posterior"]["breeding_values"][..., 0]
    means = drawn.mean(("chain", "draw")).to_pandas()
    assert ((means - hits.map(values)) / found.standard_errors["t0"]).abs().max() < 0.3


def on_nodes(size):
    z, masses = np.polynomial.hermite_e.hermegauss(size)
    return z, masses / masses.sum()


def herds(kind):
    """Return a model of 12 herds, and a record's probability given its normal latent value."""
    rng = np.random.default_rng(1)
    herd, size = np.repeat(np.arange(12), 4), rng.integers(2, 7, 48)
    latent = 0.3 + rng.normal(0, 0.8, 12)[herd] + rng.normal(0, 0.6, 48)
    n = size[:, None]
    if kind == "logit":
        y, options = 1 * (latent + rng.logistic(size=48) > 0), {"link": {"y": "logit"}}
        response = "binary"
    elif kind == "trials":
        y, response, options = rng.binomial(size, ndtr(latent)), "binomial:size", {}
    else:
        y, response, options = rng.poisson(size * np.exp(latent)), "poisson:size", {}
    chance = {
        "logit": lambda x: expit((2 * y[:, None] - 1) * x),
        "trials": lambda x: stats.binom.pmf(y[:, None], n, ndtr(x)),
        "exposure": lambda x: stats.poisson.pmf(y[:, None], n * np.exp(x)),
    }[kind]
    data = pd.DataFrame({"y": y, "herd": herd, "size": size})
    options |= {"response": {"y": response}, "residual": kind == "trials"}
    return quietly(bp.Model, data, "y", random="herd", **options), chance


@cache
def smoothing(x, deviations):
    kernel = np.exp(-0.5 * (np.subtract.outer(x, x) / np.array(deviations)[:, None, None]) ** 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


def between_herds(each, x, deviations):
    """Return deviations × means of log likelihoods, given records × x of probabilities."""
    joint = each.reshape(12, 4, -1).prod(axis=1) @ smoothing(tuple(x), tuple(deviations))
    return np.log(joint + 1e-300).sum(axis=1)


def check_against(draws, values, log):
    """Compare draws with a grid of log densities, whose first axis is that of ``values``."""
    masses = np.exp(log - logsumexp(log)).reshape(len(values), -1).sum(axis=1)
    mean = masses @ values
    sd = np.sqrt(masses @ (values - mean) ** 2)
    assert float(draws.mean()) == pytest.approx(mean, abs=0.1 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.1)


X, SDS = np.linspace(-6, 6, 241), np.arange(0.025, 4.0, 0.05)
HALF_T = LKJ(nu=4.0, scale=0.5)
LONG = {"draws": 5000, "seed": 1, "progress": False}


@pytest.mark.parametrize("kind", ["logit", "exposure"])
def test_a_trait_without_a_residual_matches_quadrature(kind):
    """Under auto's base measure, its latent standard deviation is half-normal."""
    model, chance = herds(kind)
    # Counts pin their herds' effects, and chains then need short steps to reach the tail.
    settings = LONG | {"draws": 8000, "target_accept": 0.98} if kind == "exposure" else LONG
    draws = quietly(bp.sample, model, "auto", **settings).posterior
    # A grid that cuts off a wide distribution of herds would overstate its likelihood.
    x, sds = (5.0 * X, 3.0 * SDS) if kind == "logit" else (2.5 * X, SDS)
    log = between_herds(chance(x), x, sds) - 0.5 * (sds[:, None] / WIDE) ** 2
    check_against(np.sqrt(draws["herd"]), sds, log - 0.5 * (x / WIDE) ** 2 * (kind == "logit"))
    np.testing.assert_allclose(draws["residual"], (kind == "logit") * np.pi**2 / 3, atol=1e-6)


def test_trials_with_a_residual_match_quadrature():
    """The penalty is of E = 1 + e, and the base measure is uniform on √e."""
    (model, chance), within = herds("trials"), SDS[:30]
    draws, x = quietly(bp.sample, model, HALF_T, **LONG).posterior, 2.0 * X
    each = chance(x) @ smoothing(tuple(x), tuple(within))
    log = np.array([between_herds(own, x, SDS) for own in each])
    log += stats.t.logpdf(SDS, 4.0, scale=0.5)[:, None]
    log += stats.t.logpdf(np.sqrt(1.0 + within**2), 4.0, scale=0.5)[:, None, None]
    check_against(np.sqrt(draws["residual"] - 1.0), within, log)
    check_against(np.sqrt(draws["herd"]), SDS, log.swapaxes(0, 1))


def test_logit_categories_with_a_residual_have_the_textbook_probability():
    model, rng = every_family(True), np.random.default_rng(0)
    design, t = model.design, model.traits.index("score")
    alone = replace(design, y=np.where(np.arange(design.y.shape[1]) == t, design.y, np.nan))
    records, (z, masses) = Records.of(alone, np.tile([0, 0, 1.0], (len(alone.y), 1))), on_nodes(40)
    cuts, means = Thresholds.of(design).with_free(np.array([1.1])), rng.normal(size=alone.y.shape)
    # The sampler's scale has a normal residual of 0.25, so the reported one is twice as wide.
    matrices, weigh = 0.25 * np.array([np.eye(len(cuts))] * 3), records.bound()
    ours = [weigh(matrices, cuts, np.array([means, 0 * means + at, means]))[0] for at in z]
    ends = 2.0 * (cuts[t, design.y[:, t].astype(int)[:, None] + [0, 1]] - means[:, [t]])
    expected = np.diff(expit(ends[..., None] - z), axis=1)[:, 0] @ masses
    np.testing.assert_allclose(masses @ np.exp(ours), expected)


def test_censored_records_match_quadrature():
    rng, herd = np.random.default_rng(2), np.repeat(np.arange(12), 4)
    values = rng.normal(0, 0.8, 12)[herd] + rng.normal(0, 0.8, 48)
    y, side = np.clip(values, -1.0, 0.5), 1 * (values > 0.5) - (values < -1.0)
    data = pd.DataFrame({"y": np.char.add(np.array(["", ">", "<"])[side], y.astype(str))})
    model = quietly(
        bp.Model, data.assign(herd=herd), "y", random="herd", response={"y": "censored"}
    )
    draws, within = quietly(bp.sample, model, HALF_T, seed=1, progress=False).posterior, SDS[6:36]
    log = []
    for sd in within:
        gaps = (X - y[:, None]) / sd
        each = np.where(side[:, None], ndtr(side[:, None] * gaps), stats.norm.pdf(gaps) / sd)
        log.append(between_herds(each, X, SDS[:50]) + stats.t.logpdf(sd, 4.0, scale=0.5))
    log = np.array(log) + stats.t.logpdf(SDS[:50], 4.0, scale=0.5)[:, None]
    check_against(np.sqrt(draws["residual"]), within, log)
    check_against(np.sqrt(draws["herd"]), SDS[:50], log.swapaxes(0, 1))


@pytest.mark.parametrize("beside", [False, True])
def test_known_errors_without_a_residual_match_quadrature(beside):
    """Alone, the trait goes to the sampler of normal traits. A count beside it is independent."""
    rng, herd = np.random.default_rng(3), np.repeat(np.arange(12), 2)
    errors = rng.uniform(0.2, 1.5, 24)
    y = rng.normal(0, 0.8, 12)[herd] + rng.normal(0, np.sqrt(errors))
    data = pd.DataFrame({"y": y, "herd": herd, "error": errors, "n": rng.poisson(3.0, 24)})
    options = {"random": "herd", "error_variance": {"y": "error"}, "residual": False}
    options |= {"traits": ["y", "n"], "response": {"n": "poisson"}} if beside else {"traits": "y"}
    model, apart = quietly(bp.Model, data, **options), {"herd": "diagonal"} if beside else None
    tree = quietly(bp.sample, model, "auto", structure=apart, seed=1, progress=False)
    v = np.diag(errors) + SDS[:, None, None] ** 2 * (herd[:, None] == herd)
    weights = np.linalg.inv(v)
    total, sums = weights.sum(axis=(1, 2)), weights.sum(axis=1) @ y
    log = -0.5 * (np.linalg.slogdet(v)[1] + np.log(total) + weights @ y @ y - sums**2 / total)
    check_against(np.sqrt(tree.posterior["herd"][..., 0, 0]), SDS, log)


def test_the_sampler_runs_where_the_approximation_fails(monkeypatch):
    monkeypatch.setattr(Propagation, "_settle", lambda *_: None)
    model, chance = herds("exposure")
    draws = quietly(bp.sample, model, HALF_T, seed=1, progress=False).posterior
    log = between_herds(chance(X), X, SDS) + stats.t.logpdf(SDS, 4.0, scale=0.5)[:, None]
    check_against(np.sqrt(draws["herd"]), SDS, log)


def test_a_tuned_prior_is_that_of_the_fit():
    data = half_sibs(1, [[0.6, 0.3], [0.3, 0.3]], np.eye(2), sires=25)
    data["t1"] = data["t1"] > 0.0
    model = bp.Model(data, ["t0", "t1"], "sire", family="half-sib", response={"t1": "binary"})
    fit = quietly(bp.fit, model, "correlation-both", tuning="L5%")
    short = {"draws": 10, "tune": 20, "chains": 1, "seed": 1, "progress": False}
    tuned = quietly(bp.sample, model, "correlation-both", tuning="L5%", **short)
    given = quietly(bp.sample, model, fit.penalty, **short)
    assert tuned.attrs["prior"] == repr(fit.penalty) and "data twice" in tuned.attrs["notes"]
    np.testing.assert_array_equal(tuned.posterior["genetic"], given.posterior["genetic"])


@pytest.mark.parametrize("response", [Poisson(), Ordered(("1", "2", "5"))])
def test_observed_heritability_is_that_of_simulated_records(response):
    rng, cuts = np.random.default_rng(0), np.array([[-np.inf, 0.0, 0.8, np.inf]])
    means, genetic = np.array([-0.3, 0.6]), rng.normal(0, 0.5, (400_000, 2))
    latent = means + genetic + rng.normal(0, 0.4, genetic.shape)
    y = (
        response.scores[np.digitize(latent, cuts[0, 1:3])]
        if response.categorical
        else rng.poisson(np.exp(latent))
    )
    slope = (genetic * (y - y.mean(axis=0))).mean() / 0.25
    ours = response.observed_share(means[None], np.array([0.41]), cuts) * 0.25 / 0.41
    assert ours[0] == pytest.approx(slope**2 * 0.25 / y.var(axis=0).mean(), rel=0.02)


def test_the_quadrature_for_any_family_gives_the_closed_form_for_counts():
    given = np.array([[-0.3, 0.6], [1.0, 2.0]]), np.array([0.41, 1.5]), None
    expected = Poisson().observed_share(*given)
    np.testing.assert_allclose(ResponseFamily.observed_share(Poisson(), *given), expected)


def test_the_prior_of_a_liability_holds_its_residual_variance(sires):
    model = bp.Model(sires, "t0", "sire", response={"t0": "binary"})
    prior = bp.penalties.InverseWishart(V=[[0.7]], nu=6.0)
    draws = bp.sample_prior(model, prior, seed=1, progress=False).prior["genetic"]
    assert stats.kstest(draws.data.ravel()[::4], stats.invgamma(3.0, scale=2.1).cdf).pvalue > 0.01


def test_log_prior_counts_the_priors_of_effects_thresholds_and_counts():
    model = with_responses(random_model(1, size=80, fixed=None), ["ordinal", "poisson"])
    tree = quietly(bp.sample, model, "auto", draws=10, tune=20, chains=1, seed=1, progress=False)
    draws, found = tree["posterior"].isel(chain=0), tree["log_prior"].isel(chain=0)
    variances = np.einsum("nii->in", draws["phenotypic"])
    widths = np.diff(draws["thresholds"], prepend=0.0) / np.sqrt(variances[0])[:, None]
    np.testing.assert_allclose(found["thresholds"], -0.5 * (widths**2).sum(axis=1) / WIDE**2)
    np.testing.assert_allclose(found["count_scales"], -0.5 * variances[1] / WIDE**2)
    assert (found["fixed_effects"] < 0).all() and {"correlations", "heritabilities"} < set(found)


def test_the_density_does_not_depend_on_where_its_arrays_lie():
    density = density_of(with_responses(DESIGNS["animal"](), KINDS))
    size = density.size
    for x in np.random.default_rng(0).standard_normal((20, size)):
        room, values = np.tile(x, (9, 1)), set()
        for k in (0, 3, 5, 8):
            values.add(density.kernel(room[4], room[k]))
        assert len(values) == 1


def test_the_commands_take_a_response(run, tmp_path):
    model = with_responses(
        random_model(1, traits=3, size=80, missing=0.1), ["normal", "binary", "ordinal"]
    )
    data = model.records.assign(t1=model.records["t1"].cat.rename_categories(["no", "yes"]))
    data.to_csv(tmp_path / "y.csv", index=False)
    bp.write_relationship(model.relationship.matrix(), tmp_path / "a.csv")
    words = [
        tmp_path / "y.csv",
        "--traits",
        "t0,t1,t2",
        "--id",
        "id",
        "--relationship",
        tmp_path / "a.csv",
    ]
    words += ["--response", "t1=binary", "--response", "t2=ordinal"]
    predicting = ["predict", *words, "--json", "--covariances"]
    words += ["--draws", 20, "--tune", 40, "--chains", 2, "--seed", 1, "--json"]
    status, text, _ = run("compare", *words, "--out", tmp_path)
    found = json.loads(text)["posterior"]
    assert status == 0 and not found["converged"] and json.loads(text)["map"]["approximate"]
    assert np.shape(found["prior_share"]["heritability"]) == (3,)
    assert (
        found["threshold_names"] == ["t2: 1 | 2", "t2: 2 | 3"] and np.diff(found["thresholds"]) > 0
    )
    assert (
        np.divide(found["observed_heritability"], found["heritability"]) <= [1, 2 / np.pi, 1]
    ).all()
    saved = bp.load(tmp_path / "posterior.nc")
    assert bp.compare(posterior=saved).to_dict()["posterior"] == found
    assert len(pd.read_csv(tmp_path / "breeding_values.csv")) == 3 * 80
    assert "Prior and posterior of heritability" in (tmp_path / "report.html").read_text("utf-8")
    values = json.loads(run(*predicting, tmp_path / "posterior.nc")[1])["breeding_values"]
    written = pd.read_csv(tmp_path / "breeding_values.csv")["breeding_value"]
    np.testing.assert_allclose([row["breeding_value"] for row in values], written)
    assert "expectation propagation" in run(*predicting, tmp_path / "results.json")[1]
    assert "latent scale" in run(*predicting[:-6], "--covariances", tmp_path / "map.nc")[2]
    with pytest.raises(bp.InputError, match="other records"):
        bp.predict(saved, model.subset(np.arange(50)))
    status, text, _ = run("sensitivity", *words)
    assert status == 0 and len(json.loads(text)["priors"]) == 4
    assert run("sensitivity", *words, "--workers", 1)[1] == text


def test_ordered_foot_scores_agree_with_maximum_likelihood(reference):
    """SAS's estimates for the lambs of Alwan (1983). It models the chance of a low score."""
    file, fixed = reference / "footscores" / "traits.csv", "yr + b1 + b2 + b3"
    model = quietly(bp.Model, file, "score", "sire", fixed=fixed, response={"score": "ordinal"})
    tree = quietly(bp.sample, model, LKJ(), draws=300, tune=200, chains=2, seed=1, progress=False)
    effects = -bp.predict(tree, model, draws=40).fixed_effects["estimate"].to_numpy()
    np.testing.assert_allclose(effects, [0.3781, 0.1422, 0.3781, 0.3157, -0.0989], atol=0.025)
    assert effects[0] + tree.posterior["thresholds"].mean() == pytest.approx(1.6435, abs=0.025)
    assert 0.1 < (tree.posterior["genetic"] < 0.04849).mean() < 0.5


def test_the_white_phoenixes_agree_with_mcmcglmm(reference):
    """De Villemereuil's (2018) simulated data, with a χ² prior on each variance."""
    files = reference / "phoenix" / "traits.csv", reference / "phoenix" / "pedigree.csv"
    model = bp.Model(
        files[0], "White", "animal", files[1], random="Wood", response={"White": "binary"}
    )
    tree = quietly(
        bp.sample, model, LKJ(nu=1000, scale=1), draws=1000, chains=2, seed=1, progress=False
    )
    means = tree.posterior.to_dataset().mean()
    assert means["genetic"] == pytest.approx(1.147, abs=0.1)
    assert means["Wood"] == pytest.approx(0.305, abs=0.04)
    assert means["heritability"] == pytest.approx(0.4525, abs=0.02)
    assert means["observed_heritability"] == pytest.approx(0.2618, abs=0.012)
