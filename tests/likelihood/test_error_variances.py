"""Cells with a known error variance, against the dense likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bayespen as bp
from bayespen.arrays import pack_gradient
from bayespen.likelihood.cells import CellEngine
from bayespen.likelihood.choice import mixed_model_engine
from bayespen.likelihood.engine import centre
from tests.samples import FEATURES, mixture, random_stack
from tests.textbook import Textbook


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10_000),
    features=st.sets(st.sampled_from(FEATURES), max_size=3),
    kind=st.sampled_from(["pedigree", "matrix"]),
    traits=st.integers(1, 2),
    weights=st.sampled_from([None, "w"]),
)
def test_any_mixture_matches_the_textbook(seed, features, kind, traits, weights):
    features -= {"groups", "dominance"} if kind == "matrix" else {"groups"}
    try:
        model = mixture(seed, features, kind, traits, 30, 0.2, weights=weights)
    except bp.InputError as error:
        assume("cannot be told apart" not in str(error))
        raise
    known = np.random.default_rng(seed).exponential(size=model.design.y.shape)
    design = replace(model.design, error_variances=known * 100.0 ** np.arange(traits))
    point, textbook = random_stack(model, seed + 1), Textbook(design)
    (gradient, information), p = textbook.derivatives(point), textbook.projection(point)
    for engine in (mixed_model_engine(design, centre(design)), CellEngine(design, centre(design))):
        found, cells = engine.evaluate(point), engine.projection(point)
        assert found.value == pytest.approx(textbook.value(point), abs=1e-6)
        assert pack_gradient(found.gradient) == pytest.approx(gradient, rel=1e-5, abs=1e-8)
        assert found.information == pytest.approx(information, rel=1e-5, abs=1e-8)
        assert cells.scores.T.ravel()[textbook.seen] == pytest.approx(p @ textbook.y, abs=1e-7)
        assert cells.diagonal.T.ravel()[textbook.seen] == pytest.approx(np.diag(p), abs=1e-7)
