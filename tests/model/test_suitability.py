"""The warnings that a trait does not suit its distribution. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import bayespen as bp
from tests.samples import quietly

pytestmark = pytest.mark.filterwarnings("error::bayespen.BayespenWarning")

RNG, SIZE = np.random.default_rng(1), 600
HERD, TRIALS = np.arange(SIZE) % 3, RNG.integers(4, 20, SIZE)
LATENT = RNG.normal(0.0, 0.3, 60)[np.arange(SIZE) // 10] + RNG.normal(0.0, 0.4, SIZE)
KEPT, NORMAL = RNG.random(SIZE) > 0.3, RNG.normal(20.0, 4.0, SIZE)


def model_of(y, kind=None, **options):
    data = pd.DataFrame({"y": y, "sire": np.arange(SIZE) // 10 + 1, "n": TRIALS, "x": NORMAL})
    data["herd"] = np.array(list("abc"))[HERD]
    return bp.Model(data, "y", "sire", family="half-sib", response=kind and {"y": kind}, **options)


def suits(y, kind, **options):
    return not any(note.startswith("Trait") for note in model_of(y, kind, **options).notes)


@pytest.mark.parametrize(
    ("y", "kind", "message"),
    [
        (KEPT * RNG.poisson(np.exp(1.5 + LATENT)), "poisson", "too many zeros.*y=hurdle"),
        (KEPT * RNG.binomial(TRIALS, ndtr(LATENT)), "binomial:n", "too many zeros.*hurdle"),
        (RNG.binomial(10, 0.7, SIZE), "poisson", "too little variance.*normal or ordinal"),
        (KEPT * RNG.binomial(10, 0.7, SIZE), "hurdle", r"'y\[count\]' has too little variance"),
        (TRIALS // 2, "binomial:n", "too little variance"),
        (np.minimum(NORMAL, 24.0), None, "greatest value, 24.*>24"),
        (np.maximum(NORMAL.round(), 20.0), None, "least value, 20.*<20"),
    ],
)
def test_a_misfit_is_named(y, kind, message):
    with pytest.warns(bp.BayespenWarning, match=message):
        model_of(y, kind)


def test_fixed_effects_and_exposures_are_allowed_for():
    rng = np.random.default_rng(2)
    scarce = rng.poisson(np.exp(np.where(HERD, 2.5, -3.0) + LATENT))
    assert suits(scarce, "poisson", fixed="herd")
    with pytest.warns(bp.BayespenWarning, match="too many zeros"):
        model_of(scarce, "poisson")
    steady = rng.binomial(TRIALS, 0.8)
    assert suits(steady, "poisson")
    with pytest.warns(bp.BayespenWarning, match="too little variance"):
        model_of(steady, "poisson:n")


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (RNG.poisson(np.exp(3.0 * LATENT - 1.0)), "poisson"),
        (RNG.binomial(TRIALS, ndtr(2.0 * LATENT - 1.0)), "binomial:n"),
        (np.clip(NORMAL.round() - 12.0, 1.0, 9.0), None),
        (NORMAL.round(), None),
        (KEPT * RNG.poisson(5.0, SIZE), None),
    ],
)
def test_what_suits_draws_no_warning(y, kind):
    assert suits(y, kind)


@pytest.mark.parametrize(
    ("y", "kind", "fixed", "message"),
    [
        (np.where(HERD, RNG.binomial(TRIALS, 0.5), TRIALS), "binomial:n", "herd", "'herd' is a"),
        (TRIALS * (NORMAL > 20.0), "binomial:n", "x", "'x' tells"),
        (np.where(HERD, NORMAL.astype(str), ">40"), "censored", "herd", "'herd' is a"),
    ],
)
def test_separation_of_proportions_and_censored_values(y, kind, fixed, message):
    notes = quietly(model_of, y, kind, fixed=fixed).notes
    assert any("separation" in note and message in note for note in notes)
