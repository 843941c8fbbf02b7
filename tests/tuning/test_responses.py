"""Every penalty and tuning rule, where a trait is not normal or has known error variances."""

from dataclasses import replace

import numpy as np
import pytest

import bayespen as bp
from bayespen.arrays import unpack
from bayespen.likelihood import engine_for
from bayespen.penalties import NAMES
from bayespen.statistics.loss import entropy_loss
from bayespen.tuning import LeastLoss, Population, ValidationSet
from bayespen.tuning.rules import expected_score
from tests.samples import half_sib_model, half_sibs, quietly

G, E = np.array([[0.5, 0.2], [0.2, 0.4]]), np.array([[0.5, 0.1], [0.1, 1.0]])


def sick(seed, **options):
    data = half_sibs(seed, G, E, sires=36)
    return half_sib_model(
        data.assign(t1=1 * (data["t1"] > 0.2)), response={"t1": "binary"}, **options
    )


def fit(*arguments, **options):
    return quietly(bp.fit, *arguments, progress=False, **options)


def reported(found):
    return np.array([found.genetic, found.residual])


@pytest.fixture(scope="module")
def model():
    return sick(1)


@pytest.mark.parametrize("name", NAMES)
def test_each_penalty_has_its_mode_at_a_residual_variance_of_one(model, name):
    found, plain, engine = fit(model, name), fit(model), engine_for(model.design)
    assert found.converged and found.residual.loc["t1", "t1"] == 1.0
    drop = plain.log_likelihood - found.log_likelihood
    assert drop > -1e-6
    if found.tuning and found.penalty.psi < 1000.0:
        assert drop == pytest.approx(1.9207, abs=2e-3)

    def height(matrices):
        return engine.value(matrices) - 0.5 * found.penalty.value_and_gradient(matrices[None])[0][0]

    # A step in any element but the last, the liability's residual variance, leads downhill.
    peak, steps = reported(found), 3e-3 * unpack(np.eye(6)[:5], 2)
    assert not any(height(peak + step) > height(peak) + 1e-6 for step in (*steps, *-steps))


def test_scored_rules_choose_the_best_point_of_the_path(model):
    other, psi = sick(2), [0.0, *np.geomspace(0.1, 1000.0, 9)]
    path = bp.path(model, "log-eigen", psi, progress=False).estimates
    stacks = np.stack([path["genetic"], path["residual"]], axis=1)
    assert path["converged"].all() and (np.diff(path["drop"]) > 0.0).all()
    scores = [
        (ValidationSet(other), engine_for(other.design).value),
        (LeastLoss({"genetic": G}), lambda matrices: -entropy_loss(G, matrices[0])),
    ]
    for rule, score in scores:
        assert (
            score(reported(fit(model, "log-eigen", tuning=rule))) > max(map(score, stacks)) - 1e-3
        )


@pytest.mark.parametrize("rule", ["CV3", "hyperprior"])
def test_other_rules_give_the_estimate_at_their_psi(model, rule):
    found = fit(model, "eigen", tuning=rule)
    again = fit(model, "eigen", psi=float(found.penalty.strengths[0]))
    assert found.converged
    np.testing.assert_allclose(reported(found), reported(again), atol=1e-4)


def test_adaptive_and_bent_estimates_keep_the_scale(model):
    lowered, mode = bp.adaptive(model, progress=False), fit(model, "auto", psi=4.0)
    assert (lowered.heritability < mode.heritability).all() and lowered.residual.iloc[1, 1] == 1.0
    bent = bp.bend(fit(model), 1.0)
    np.testing.assert_allclose(bent["heritability"], fit(model).canonical_eigenvalues.mean())
    assert bent["residual"][1, 1] == 1.0


def test_endless_validation_data_allow_for_known_errors():
    data = half_sibs(0, 0.5, 0.5, sires=6, progeny=4).assign(known=np.linspace(0.1, 3.0, 24))
    design = half_sib_model(data, error_variance={"t0": "known"}).design
    sibs = 0.25 * (data["sire"].to_numpy() == data["sire"].to_numpy()[:, None]) + 0.75 * np.eye(24)

    def covariance(g, e):
        return g * sibs + np.diag(e + data["known"])

    def expected(g, e):
        inverse = np.linalg.inv(covariance(g, e))
        projection = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        trace = (projection * covariance(0.5, 0.5)).sum()
        return -0.5 * (np.log(inverse.sum() / np.linalg.det(inverse)) + trace)

    points = np.array([[0.5, 0.5], [0.1, 2.0], [1.5, 0.2]])
    score = expected_score(engine_for(replace(design, y=0.0 * design.y)), np.full((2, 1, 1), 0.5))
    found = score(np.arange(3), [points[..., None, None]])
    np.testing.assert_allclose(np.diff(found), np.diff([expected(*point) for point in points]))


def test_what_has_no_meaning_is_refused(model):
    data = half_sibs(1, G, E, sires=36)
    data["t1"] = np.random.default_rng(0).poisson(np.exp(0.5 * data["t1"]))
    counts = half_sib_model(data, response={"t1": "poisson"}, residual=["t0"])
    refused = {
        "closed form": lambda: fit(
            model, "eigen", tuning=Population({"genetic": G, "residual": E})
        ),
        "are normal, poisson": lambda: fit(model, "eigen", tuning=ValidationSet(counts)),
        "all the variance of t1": lambda: fit(counts, "hierarchical"),
        "eigenvalue is 1": lambda: bp.path(counts, "log-eigen"),
        "no residual": lambda: bp.bend(fit(counts), 0.5),
        "only for normal traits": lambda: bp.to_pymc(model),
    }
    for message, call in refused.items():
        with pytest.raises(bp.InputError, match=message):
            call()
