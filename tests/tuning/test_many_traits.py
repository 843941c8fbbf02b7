"""Rules, paths and studies at 46 traits, where no matrix over all elements may be formed."""

import tracemalloc

import numpy as np
import pytest

import bayespen as bp
from bayespen.optimizer.problem import Problem
from bayespen.penalties.names import resolve
from bayespen.reml.fitting import penalize
from bayespen.study.balanced import Samples, family_of
from bayespen.study.blocks import Plan, Task
from bayespen.study.cases import Case
from bayespen.tuning.rules import resolve_rule
from bayespen.tuning.search import fit_at
from tests.benchmarks.data import truth

TRAITS = 46
PLAN, CASE = Plan((80, 6), [], False, 0), Case("many", np.array(truth(TRAITS)))


@pytest.fixture(scope="module")
def y():
    return PLAN.records(Task(CASE, 0, 1))


@pytest.fixture(scope="module")
def model(y):
    return PLAN.model(y[0])


def tuned(model, penalty, rule):
    return penalize(model, Problem.of(model), resolve(penalty), resolve_rule(rule))


def test_the_likelihood_rule_keeps_its_limit_and_says_how_little_that_is(model):
    _, optimum, notes = tuned(model, "log-eigen-both", "L5%")
    drop = Problem.of(model).unpenalized.log_likelihood - optimum.log_likelihood
    assert drop == pytest.approx(1.92, abs=0.005)
    assert "use auto" in notes[-1]


def test_a_hyperprior_needs_constants_that_can_be_found(model):
    with pytest.raises(bp.InputError, match="MCMC over all 2,162 covariances"):
        tuned(model, "correlation-both", "hyperprior")
    mixture, optimum, _ = tuned(model, "covariance-both", "hyperprior")
    at_mean = bp.path(model, "covariance-both", [mixture.psi]).estimates["genetic"][0]
    np.testing.assert_allclose(optimum.matrices[0, 0], at_mean, atol=1e-4)


def test_a_path_agrees_with_the_balanced_solver_and_prints_a_summary(model, y):
    found, samples = bp.path(model, "log-eigen-both", [0, 5, 50]), Samples.of(y)
    expected = fit_at(family_of(samples, resolve("log-eigen-both")), np.array([50.0]))
    np.testing.assert_allclose(found.estimates["genetic"][2], expected.matrices[0, 0], atol=1e-4)
    assert "median h²" in str(found) and "t40" not in str(found)
    assert found.to_frame().shape == (3, 3 + 2 * TRAITS)
    with pytest.raises(bp.InputError, match="fewer values of psi"):
        bp.path(model, "log-eigen", np.arange(2e6))


def test_a_study_takes_less_memory_than_one_matrix_over_all_elements():
    case = [{"name": "many", "genetic": CASE.matrices[0], "residual": CASE.matrices[1]}]
    options = {"sires": 80, "progeny": 6, "replicates": 2, "workers": 1, "progress": False}
    tracemalloc.start()
    table = bp.run_study(case, "correlation-both", 50.0, **options).to_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (TRAITS * (TRAITS + 1)) ** 2
    assert not table["failed"].any()
    assert table.query("estimator == 'map' and matrix == 'genetic'")["prial"].item() > 0
