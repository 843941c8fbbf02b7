"""Expectation propagation, against numerical integration and against differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.special import expit, logsumexp

import bayespen as bp
from bayespen.arrays import pack_gradient, unpack
from bayespen.likelihood import engine_for, sites
from bayespen.likelihood.densities import compiled_density
from bayespen.likelihood.tilted import ByDensity, by_interval, within
from bayespen.model.responses import Binomial, Poisson, PositivePoisson
from tests.samples import half_sib_model, half_sibs, mixture, quietly, with_responses


def moments(probability, mean, variance):
    """log Z, α and β on a fine grid."""
    x = mean + np.sqrt(variance) * np.linspace(-12, 12, 200_001)
    f = probability(x) * stats.norm.pdf(x, mean, np.sqrt(variance))
    mass = integrate.trapezoid(f, x)
    first = integrate.trapezoid(f * x, x) / mass
    second = integrate.trapezoid(f * (x - first) ** 2, x) / mass
    return np.log(mass), (first - mean) / variance, (variance - second) / variance**2


CAVITIES = [(0.0, 1.0), (-3.0, 0.01), (2.0, 25.0)]
DENSITIES = [
    (Poisson(), 0, 2.0, lambda x: stats.poisson.pmf(0, 2 * np.exp(x))),
    (Poisson(), 7, 0.5, lambda x: stats.poisson.pmf(7, 0.5 * np.exp(x))),
    (PositivePoisson(), 1, 1.0, lambda x: np.exp(x - np.exp(x)) / -np.expm1(-np.exp(x))),
    (Binomial(), 0, 12.0, lambda x: stats.norm.sf(x) ** 12),
    (Binomial(True), 3, 5.0, lambda x: stats.binom.pmf(3, 5, expit(x))),
]


@pytest.mark.parametrize(("family", "y", "size", "probability"), DENSITIES)
def test_a_density_is_integrated_over_its_latent_value(family, y, size, probability):
    values, sizes = np.full(3, float(y)), np.full(3, size)
    constants = (
        0.0 if family.kind == "positive-poisson" else family.sized(sizes).log_constant(values)
    )
    found = ByDensity(compiled_density(family), values, sizes, constants)(
        *np.array(CAVITIES).T.copy()
    )
    expected = [moments(probability, *cavity) for cavity in CAVITIES]
    assert np.transpose(found) == pytest.approx(np.array(expected), rel=1e-5, abs=1e-6)


def test_a_huge_count_pins_its_latent_value():
    one = np.ones(1)
    _, slope, curvature = ByDensity(compiled_density(Poisson()), 1e6 * one, one, 0.0)(0 * one, one)
    assert slope == pytest.approx(np.log(1e6), rel=1e-5)
    assert 1 / curvature - 1 == pytest.approx(1e-6, rel=1e-2)


@pytest.mark.parametrize("ends", [(-np.inf, 0.0), (0.0, 1.5), (1.5, np.inf)])
def test_an_interval_of_a_logistic_liability(ends):
    means, variances = np.array(CAVITIES).T
    found = by_interval(*within(ends[0] - means, ends[1] - means, variances, True))
    expected = [moments(lambda x: expit(ends[1] - x) - expit(ends[0] - x), *c) for c in CAVITIES]
    assert np.transpose(found) == pytest.approx(np.array(expected), abs=1e-5)


def test_an_interval_far_in_the_tail():
    found = by_interval(*within(np.array([30.0]), np.array([np.inf]), np.ones(1), False))
    tail = stats.truncnorm(30, np.inf)
    assert np.ravel(found) == pytest.approx([stats.norm.logsf(30), tail.mean(), 1 - tail.var()])


def slopes(function, point, elements, step=1e-4):
    moves = unpack(step * np.eye(len(elements)), point.shape[-1])
    return np.array(
        [(function(point + m) - function(point - m)) / (2 * step) for m in moves[elements]]
    )


@pytest.mark.parametrize(
    ("kinds", "features", "kind"),
    [
        (("binary", "normal"), {"cross"}, "pedigree"),
        (("poisson", "ordinal"), {"partial"}, "matrix"),
        (("binary",), {"maternal"}, "pedigree"),
        (("ordinal",), {"regression"}, "pedigree"),
    ],
)
def test_the_gradient_is_that_of_the_value(kinds, features, kind):
    model = with_responses(mixture(2, features, kind, len(kinds), 40, 0.15), kinds)
    engine, shape = engine_for(model.design), model.design.components
    point = (
        shape.frames(engine.starting_covariance()[0])
        * np.linspace(0.3, 0.9, len(model.terms))[:, None, None]
    )
    point += 0.03 * np.sqrt(np.einsum("kaa,kbb->kab", point, point)) * shape.pattern
    found = pack_gradient(engine.value_and_gradient(point)[1])[shape.live]
    assert found == pytest.approx(slopes(engine.value, point, shape.live), rel=1e-4, abs=1e-4)
    rescaled = shape.divided(point, 1.0 + 4.0 * model.design.liabilities)
    assert engine.value(rescaled) == pytest.approx(engine.value(point), abs=1e-8)


NODES = np.linspace(-6, 6, 81)
MASSES = stats.norm.pdf(NODES)


def sire_likelihood(records, log_probability, deviation, means):
    """Integrate over each sire's effect, and then over the mean under a flat prior."""
    effects = means[:, None, None] + deviation * NODES[:, None]
    values, codes = np.unique(records.t0, return_inverse=True)
    counts = pd.crosstab(records.sire.to_numpy(), codes).to_numpy()
    each = log_probability(values, effects) @ counts.T
    total = logsumexp(each, b=(MASSES / MASSES.sum())[:, None], axis=1).sum(axis=1)
    return logsumexp(total) + np.log((means[1] - means[0]) / np.sqrt(2 * np.pi))


def test_a_binary_sire_model_matches_quadrature():
    data = half_sibs(3, 0.4, 0.6, sires=80, progeny=12)
    data["t0"] = 1.0 * (data.t0 > 0.7)
    fit = bp.fit(half_sib_model(data, response={"t0": "binary"}))

    def exact(h2):
        def log_probability(y, mean):
            return stats.norm.logcdf((2 * y - 1) * mean / np.sqrt(1 - h2 / 4))

        return sire_likelihood(data, log_probability, np.sqrt(h2 / 4), np.linspace(-1.2, -0.2, 60))

    best = optimize.minimize_scalar(lambda h2: -exact(h2), bounds=(0.01, 0.99)).x
    curvature = (2 * exact(best) - exact(best + 0.01) - exact(best - 0.01)) / 1e-4
    assert fit.heritability.item() == pytest.approx(best, abs=0.005)
    assert fit.errors.heritability.item() == pytest.approx(curvature**-0.5, rel=0.03)
    assert fit.log_likelihood == pytest.approx(exact(best), abs=0.1)
    assert fit.residual.iloc[0, 0] == 1.0


def test_a_count_matches_quadrature_with_its_errors():
    data = half_sibs(4, 0.15, 0.6, sires=60, progeny=10)
    data["t0"] = np.random.default_rng(4).poisson(np.exp(data.t0))
    fit = bp.fit(half_sib_model(data, response={"t0": "poisson"}))
    assert not fit.on_boundary

    def exact(variances):
        def log_probability(y, mean):
            rates = np.exp(mean[..., None] + np.sqrt(variances @ [0.75, 1.0]) * NODES)
            return np.log(stats.poisson.pmf(y[:, None], rates) @ MASSES / MASSES.sum() + 1e-300)

        deviation = np.sqrt(variances[0] / 4)
        return sire_likelihood(data, log_probability, deviation, np.linspace(-0.4, 0.4, 21))

    found, steps = np.array([fit.genetic.iloc[0, 0], fit.residual.iloc[0, 0]]), 0.01 * np.eye(2)
    grid = np.array(
        [
            [[exact(found + s * a + t * b) for s in (1, -1) for t in (1, -1)] for a in steps]
            for b in steps
        ]
    )
    covariance = np.linalg.inv(grid @ [-1, 1, 1, -1] / 4e-4)
    errors = np.sqrt(np.diag(covariance))
    score = (np.diagonal(grid).T @ [1, 0, 0, -1]) / 0.04
    assert np.abs(covariance @ score / errors).max() < 0.05
    assert [table.iloc[0, 0] for table in fit.standard_errors.values()] == pytest.approx(
        errors, rel=0.05
    )


def test_a_herd_with_no_case_changes_little():
    data = half_sibs(5, 0.4, 0.6, sires=60, progeny=10).assign(herd=lambda d: d.index % 6)
    data["t0"] = (data.t0 > 0.5) * (data.herd > 0) * 1.0
    options = {"response": {"t0": "binary"}, "fixed": "C(herd)"}
    fit, without = (bp.fit(half_sib_model(d, **options)) for d in (data, data[data.herd > 0]))
    assert fit.converged
    assert fit.heritability.item() == pytest.approx(without.heritability.item(), abs=0.02)


def test_a_fit_does_not_depend_on_those_before_it():
    model = with_responses(mixture(1, set(), size=60), ("binary", "normal"))
    first = quietly(bp.fit, model, "auto")
    other = model._changed(design=replace(model.design))
    quietly(bp.fit, other, "log-eigen", psi=3.0)
    assert np.array_equal(quietly(bp.fit, other, "auto").genetic, first.genetic)


def test_sweeps_that_do_not_settle_give_no_estimate(monkeypatch):
    monkeypatch.setattr(sites, "MOST_SWEEPS", 1)
    data = half_sibs(3, 0.4, 0.6).assign(t0=lambda d: d.t0 > 0)
    with pytest.raises(bp.InputError, match="does not settle"):
        bp.fit(half_sib_model(data, response={"t0": "binary"}))


def herds(**options):
    data = half_sibs(6, 0.4, 0.6, sires=50, progeny=12)
    data = data.assign(herd=np.random.default_rng(6).integers(90, size=600), n=1.0)
    data["t0"] = 1.0 * (data.t0 > 0.8)
    return half_sib_model(data, fixed="C(herd)", **options)


def test_many_fixed_effects_do_not_inflate_the_heritability_under_any_link():
    probit = bp.fit(herds(response={"t0": "binary"})).heritability.item()
    model = herds(response={"t0": "binary"}, link={"t0": "logit"})
    assert bp.fit(model).heritability.item() == pytest.approx(probit, abs=0.08)
    engine, point = engine_for(model.design), np.array([[[1.5]], [[np.pi**2 / 3]]])
    slope = slopes(engine.value, point, np.array([True, False]))
    assert engine.value_and_gradient(point)[1][0].item() == pytest.approx(slope.item(), abs=1e-4)
