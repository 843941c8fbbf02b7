"""Each family against the distributions of SciPy, and against its own random records."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr

import bayespen as bp
from bayespen.model.responses import (
    Binary,
    Binomial,
    Censored,
    Ordered,
    Poisson,
    PositivePoisson,
    ResponseFamily,
)

CUTS = np.array([-np.inf, 0.0, 1.2, np.inf])
COUNTS = np.arange(80.0)


def truncated(y, latent):
    rate = 2.5 * np.exp(latent)
    return (y > 0) * stats.poisson.pmf(y, rate) / stats.poisson.sf(0, rate)


DENSITIES = [
    (Poisson(size=2.5), lambda y, latent: stats.poisson.pmf(y, 2.5 * np.exp(latent))),
    (PositivePoisson(size=2.5), truncated),
    (Binomial(size=7.0), lambda y, latent: stats.binom.pmf(y, 7, ndtr(latent))),
    (Binomial(True, size=7.0), lambda y, latent: stats.binom.pmf(y, 7, expit(latent))),
]


@pytest.mark.parametrize(("family", "mass"), DENSITIES)
@pytest.mark.parametrize("latent", [-2.0, 0.7])
def test_density_moments_and_draws_are_of_one_distribution(family, mass, latent):
    masses = mass(COUNTS, latent)
    np.testing.assert_array_equal(family.invalid(COUNTS)[:12], masses[:12] == 0.0)
    value, slope = family.log_density(3.0, latent, family.size)
    assert value + family.log_constant(3.0) == pytest.approx(np.log(masses[3]))
    assert slope == pytest.approx(np.log(mass(3, latent + 1e-5) / mass(3, latent - 1e-5)) / 2e-5)
    mean = masses @ COUNTS
    np.testing.assert_allclose(family.moments(latent), [mean, masses @ (COUNTS - mean) ** 2])
    drawn = family.draw(np.full(20_000, latent), np.random.default_rng(1), CUTS)
    shares = np.bincount(drawn.astype(int), minlength=len(COUNTS)) / len(drawn)
    np.testing.assert_allclose(shares, masses, atol=0.012)


@pytest.mark.parametrize(("family", "mass"), DENSITIES)
def test_the_normal_approximation_is_at_the_mode(family, mass):
    mode, precision = family.approximation(np.array(3.0))
    low, middle, high = np.log(mass(3, mode + np.array([-1e-3, 0.0, 1e-3])))
    assert (high - low) / 2e-3 == pytest.approx(0.0, abs=1e-5)
    assert (2.0 * middle - low - high) / 1e-6 == pytest.approx(precision, rel=1e-4)


@pytest.mark.parametrize(
    "family",
    [
        Binary(("a", "b"), logit=True),
        Ordered(("a", "b", "c")),
        Ordered(("a", "b", "c"), logit=True),
        *(family for family, _ in DENSITIES),
    ],
)
def test_observed_heritability_is_the_share_that_breeding_values_explain(family):
    genetic, residual, rng = 0.4, 0.3, np.random.default_rng(2)
    values, deviations = rng.normal(0.0, np.sqrt([[genetic], [residual]]), (2, 200_000))
    y = family.draw(0.2 + values + deviations, rng, CUTS)
    total = genetic + residual + family.link_variance
    ratio = family.observed_share(np.array([[0.2]]), np.array([total]), CUTS[None])
    assert ratio * genetic / total == pytest.approx(np.corrcoef(values, y)[0, 1] ** 2, abs=0.008)


def test_proportions_of_unequal_trials_have_their_own_observed_heritability():
    rng = np.random.default_rng(3)
    family, values = Binomial(size=rng.choice([1.0, 20.0], 200_000)), rng.normal(size=200_000)
    explained = np.corrcoef(values, family.draw(values, rng, CUTS) / family.size)[0, 1] ** 2
    ratio = family.observed_share(np.zeros((1, 1)), np.array([2.0]), CUTS[None])
    assert ratio / 2.0 == pytest.approx(explained, abs=0.008)


@pytest.mark.parametrize(
    ("y", "sides", "high", "low"),
    [
        ([28, 20, 28, 2], [1, 0, 1, -1], [28, 28, 28, 28], [2, 2, 2, 2]),
        ([28, 20, 25, 9], [1, 0, 1, 0], [28, 99, 25, 99], [-99] * 4),
        ([28, 30, 28, 9], [1, 0, 1, 0], [28, 99, 28, 99], [-99] * 4),
    ],
)
def test_censored_records_are_drawn_with_their_own_or_the_common_limit(y, sides, high, low):
    family = Censored().sized(np.array(sides, float), np.array(y, float))
    drawn = family.draw(np.array([[99.0] * 4, [-99.0] * 4]), np.random.default_rng(0), CUTS)
    np.testing.assert_array_equal(drawn, [high, low])


def test_a_family_that_cannot_draw_says_so():
    with pytest.raises(bp.InputError, match="needs a method draw"):
        ResponseFamily().draw(np.zeros(3), np.random.default_rng(0), CUTS)
