"""Responses that were refused, or gave a wrong heritability in silence. The files are simulated.

Reference values are by maximum likelihood. REML also allows for the estimated mean, so its variance
between families is higher by about the mean's sampling variance, which `as_maximum` takes off.
"""

import pytest

import bayespen as bp
from tests.samples import quietly

pytestmark = pytest.mark.filterwarnings("error::bayespen.BayespenWarning")


def families(file, trait, kind=None):
    """Return the model of half sibs if the file names sires, and otherwise of full sibs."""
    sires = "sire" in file.read_text().partition("\n")[0]
    column, family = ("sire", "half-sib") if sires else ("family", "full-sib")
    return bp.Model(file, trait, column, family=family, response=kind and {trait: kind})


def as_maximum(model):
    """Return the mean and the variances between and within families, as ML would have them."""
    fit, share = bp.fit(model, progress=False), model.design.shares[0]
    assert fit.converged
    mean, error = bp.predict(fit).fixed_effects.iloc[0][["estimate", "standard_error"]]
    between = share * fit.genetic.iloc[0, 0]
    return mean, between - error**2, fit.phenotypic.iloc[0, 0] - between


def test_extra_zeros_need_a_hurdle(cases):
    file = cases / "extra-zeros/fitness.csv"
    with pytest.warns(bp.BayespenWarning, match="too many zeros.*44%.*offspring=hurdle"):
        model = families(file, "offspring", "poisson")
    check = bp.posterior_check(bp.fit(model, progress=False), model, draws=50, seed=1)
    assert "does not reproduce the share of zeros" in str(check)
    fit = bp.fit(model := families(file, "offspring", "hurdle"), progress=False)
    assert "look like the simulations" in str(bp.posterior_check(fit, model, draws=100, seed=1))
    # The reference is the estimate for the counts as they stand, which has an error of its own.
    plain = bp.fit(families(file, "offspring"), progress=False)
    assert plain.heritability.item() == pytest.approx(0.149, abs=0.0005)
    whole, error = (each["hurdle_heritability"].item() for each in (fit.estimates, fit.errors))
    assert whole == pytest.approx(0.149, abs=min(error, plain.errors["heritability"].item()))


def test_counts_with_too_little_variance_are_normal(cases):
    file = cases / "underdispersed/clutches.csv"
    with pytest.warns(bp.BayespenWarning, match="too little variance.*24%.*normal or ordinal"):
        families(file, "eggs", "poisson")
    fit = bp.fit(families(file, "eggs"), progress=False)
    assert fit.heritability["eggs"] == pytest.approx(0.430, abs=0.0005)


@pytest.mark.parametrize(
    ("file", "kind"), [("marked.csv", "censored"), ("challenge.csv", "censored:censored")]
)
def test_days_that_end_with_the_trial(cases, file, kind):
    _, between, within = as_maximum(families(cases / "censored" / file, "days", kind))
    genetic, total = 2.0 * between, between + within
    assert (genetic, total, genetic / total) == pytest.approx((22.17, 54.45, 0.407), rel=0.01)


def test_censoring_that_is_not_declared(cases):
    with pytest.warns(bp.BayespenWarning, match="58%.*greatest value, 28.*days=censored"):
        families(cases / "censored/challenge.csv", "days")
    with pytest.raises(bp.InputError, match="days=censored"):
        families(cases / "censored/marked.csv", "days")


def test_successes_out_of_trials(cases):
    model = families(cases / "successes-of-trials/clutches.csv", "hatched", "binomial:eggs")
    _, sire, within = as_maximum(model)
    found = sire, within - 1.0, 4.0 * sire / (sire + within)
    assert found == pytest.approx((0.1168, 0.5196, 0.285), rel=0.01)


def test_counts_with_an_exposure(cases):
    model = families(cases / "count-exposure/counts.csv", "visits", "poisson:hours")
    mean, sire, within = as_maximum(model)
    assert (mean, 4.0 * sire, sire + within) == pytest.approx((0.3126, 0.1089, 0.3218), rel=0.01)


def test_a_sample_of_cases_and_controls_gets_a_caveat(cases):
    model = families(cases / "case-control/study.csv", "status", "binary")
    posterior = quietly(
        bp.sample, model, "auto", draws=10, tune=10, chains=1, seed=1, progress=False
    )
    for result in (bp.fit(model, progress=False), bp.compare(posterior=posterior)):
        assert "is taken for that in the population" in " ".join(str(result).split())
