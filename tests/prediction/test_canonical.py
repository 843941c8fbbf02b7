"""Predictions in canonical coordinates, against the mixed-model equations and dense formulas."""

import numpy as np
import pytest

import bayespen as bp
from bayespen.prediction.canonical import CanonicalPredictor
from bayespen.prediction.conditions import predictor_for
from bayespen.prediction.equations import EquationPredictor
from tests.prediction.test_prediction import textbook_effects
from tests.samples import (
    covariance,
    half_sib_model,
    marker_relationship,
    mixture,
    quietly,
    random_model,
    random_stack,
)


def held_out(kind, fixed):
    """A model whose first trait is never recorded in three pens, the first of them among those."""
    model = random_model(2, kind, 3, fixed="pen + year + sex")
    records = model.records
    records.loc[records["pen"].isin(list("acd")), "t0"] = np.nan
    return quietly(bp.Model, records, model.traits, "id", model.relationship, fixed)


MODELS = {
    "pedigree": lambda: random_model(1, traits=3),
    "no fixed effect": lambda: random_model(1, fixed="0", missing=0.1),
    "singular matrix": lambda: random_model(1, "matrix", 3, missing=0.2, weights=True),
    "repeats": lambda: random_model(2, "matrix", repeats=True, weights=True, missing=0.1),
    "sires": lambda: random_model(2, "none", size=12, repeats=True, family="half-sib"),
    "own formulas": lambda: random_model(1, fixed={"t0": "sex", "t1": "year + pen"}, missing=0.1),
    "groups": lambda: mixture(1, {"groups"}, size=40, missing=0.1),
    "held out": lambda: held_out("matrix", "pen + year"),
    "held out, own": lambda: held_out("pedigree", {"t0": "pen + sex", "t1": "pen", "t2": "pen"}),
    "held out, less": lambda: held_out("pedigree", {"t0": "sex", "t1": "pen", "t2": "pen"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_mixed_model_equations(name):
    model = MODELS[name]()
    point, found = random_stack(model, 4), []
    other = np.random.default_rng(0).normal(size=model.design.y.shape)
    for kind in (CanonicalPredictor, EquationPredictor):
        predictor = kind(model.design, model.fixed_columns)
        at = predictor.solve(point)
        found.append([predictor.values(at), predictor.values(at, other), predictor.variances(at)])
    for ours, theirs in zip(*found, strict=True):
        active = model.design.active
        np.testing.assert_allclose(ours.fixed[active], theirs.fixed[active], 1e-6, 1e-7)
        np.testing.assert_allclose(ours.arrays[1:], theirs.arrays[1:], 1e-6, 1e-7)


@pytest.mark.parametrize("gaps", [0, 1, 40])
def test_many_traits_match_the_textbook(gaps):
    rng, q = np.random.default_rng(gaps), 40
    related = marker_relationship(rng, 18, 10)
    # G is singular, and the canonical eigenvalues reach from 0 to near 1.
    root = rng.normal(size=(q, q - 3))
    matrices = np.array([root @ root.T / q, covariance(rng, q)])
    data = quietly(bp.simulate, related, *matrices, seed=1)[:14]
    traits = list(data.columns[1:])
    for trait in traits[:gaps]:
        data.loc[rng.permutation(14)[: 1 if gaps > 1 else 8], trait] = np.nan
    model = quietly(bp.Model, data, traits, "id", related)
    predictor = CanonicalPredictor(model.design, model.fixed_columns)
    at = predictor.solve(matrices * model.design.units)
    values, errors, _, fixed, variances = textbook_effects(model, matrices)
    for found, *expected in [
        (predictor.values(at), values, fixed),
        (predictor.variances(at), errors, variances),
    ]:
        np.testing.assert_allclose(found.genetic, expected[0], 1e-6, 1e-8)
        np.testing.assert_allclose(found.fixed[0], expected[1], 1e-6, 1e-8)


def test_a_singular_residual_is_refused():
    model = random_model(1)
    predictor = CanonicalPredictor(model.design, model.fixed_columns)
    with pytest.raises(bp.InputError, match="residual one that has an inverse"):
        predictor.solve(np.array([np.eye(2), np.ones((2, 2))]))


@pytest.mark.parametrize(
    ("traits", "missing", "kind"),
    [(2, 0.0, EquationPredictor), (80, 0.0, CanonicalPredictor), (12, 0.5, EquationPredictor)],
)
def test_the_cheaper_way_is_taken(traits, missing, kind):
    rng = np.random.default_rng(0)
    data = bp.simulate_half_sibs(np.eye(traits), np.eye(traits), sires=40, seed=1)
    names = list(data.columns[-traits:])
    data[names] = data[names].mask(rng.random((len(data), traits)) < missing)
    assert isinstance(predictor_for(half_sib_model(data, names)), kind)
