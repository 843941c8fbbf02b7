"""Structures of many traits, searched in their free parameters, against the textbook."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.arrays import outer, pack, pack_gradient, symmetrize, unpack
from bayespen.likelihood import engine_for
from bayespen.likelihood.cells import CellEngine
from bayespen.likelihood.choice import mixed_model_engine
from bayespen.likelihood.completed import CompletedEngine
from bayespen.likelihood.directions import Directions
from bayespen.likelihood.engine import centre
from bayespen.likelihood.levels import LevelEngine
from bayespen.likelihood.spectral import SpectralEngine
from bayespen.optimizer.parameters import hessian_along
from bayespen.optimizer.problem import Problem
from tests.samples import mixture, quietly, random_model, random_stack
from tests.textbook import Textbook

FACTORS = {"genetic": "factor-analytic-2", "residual": "diagonal"}


def random_directions(pattern):
    """One for each row of each matrix; and the same as rows of elements."""
    (slots, rows), rng = pattern.any(axis=2).nonzero(), np.random.default_rng(0)
    vectors = rng.normal(size=(len(rows), pattern.shape[-1])) * pattern[slots, rows]
    stacks = np.zeros((len(rows), *pattern.shape))
    stacks[np.arange(len(rows)), slots, rows] = 2 * vectors
    return Directions(slots, rows, vectors, pattern.shape), pack(symmetrize(stacks))


def trials(seed, sites=8, lines=32):
    """Simulated plots, a record each. A line is grown twice in each of four neighbouring sites."""
    rng = np.random.default_rng(seed)
    loadings = np.array([rng.uniform(0.6, 1.2, sites), rng.normal(0, 0.6, sites)])
    genetic = rng.normal(size=(lines, 2)) @ loadings + 0.4 * rng.normal(size=(lines, sites))
    line = np.repeat(np.arange(lines), 8)
    site = (line + np.arange(len(line)) % 4) % sites
    y = np.full((len(line), sites), np.nan)
    y[np.arange(len(line)), site] = genetic[line, site] + 0.6 * rng.normal(size=len(line))
    data = pd.DataFrame(y * (1.0 + np.arange(sites)), columns=[f"s{k}" for k in range(sites)])
    return quietly(bp.Model, data.assign(line=line), list(data), "line", family="clonal")


def engines_of(model):
    design, centred = model.design, centre(model.design)
    return [kind(design, centred) for kind in (mixed_model_engine, CellEngine, LevelEngine)]


def assert_textbook(model, engines):
    point, textbook = random_stack(model, 1), Textbook(model.design)
    (directions, rows), (gradient, information) = (
        random_directions(model.design.components.pattern),
        textbook.derivatives(point),
    )
    for engine in engines:
        found = engine.along(point, directions)
        assert found[0] == pytest.approx(textbook.value(point), abs=1e-6)
        np.testing.assert_allclose(pack_gradient(found[1]), gradient, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(found[2], rows @ information @ rows.T, rtol=1e-5)
        assert engine.along(-point, directions) is None


@pytest.mark.parametrize(
    ("features", "options"),
    [
        ({"classes", "partial"}, {"family": "half-sib"}),
        ({"maternal", "classes"}, {"weights": "w"}),
        ({"regression"}, {}),
    ],
)
def test_the_information_along_directions_is_the_textbook_one(features, options):
    model = mixture(1, features, size=30, missing=0.2, **options)
    assert_textbook(model, engines_of(model))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SpectralEngine, {"repeats": True}),
        (CompletedEngine, {"kind": "matrix", "missing": 0.05}),
    ],
)
def test_so_is_that_of_rotated_records(kind, options):
    model = random_model(2, **options)
    assert isinstance(engine_for(model.design), kind)
    assert_textbook(model, [engine_for(model.design)])


def test_the_observed_information_of_levels_follows_its_formula():
    model = trials(1)
    point, engine = random_stack(model, 1), engine_for(model.design)
    directions, rows = random_directions(model.design.components.pattern & [[[True]], [[False]]])
    textbook = Textbook(model.design)
    changes = [textbook.expand(change[0], textbook.kernels[0]) for change in unpack(rows, 8)]
    first = np.linalg.inv(textbook.variance(point)) @ changes
    expected = 0.5 * np.einsum("kij,lji->kl", first, textbook.projection(point) @ changes)
    found = 2 * engine.along(point, directions)[2] - engine.along(point, directions, True)[2]
    assert np.abs((found - expected) / outer(np.sqrt(np.diag(expected)))).max() < 1e-6


@pytest.fixture(scope="module")
def fit():
    return bp.fit(trials(1), structure=FACTORS)


def test_two_factors_are_at_the_textbook_maximum_with_its_errors(fit):
    textbook, table = Textbook(fit.model.design), fit.loadings["genetic"].to_numpy()
    gradient, information = textbook.derivatives(fit._matrices)
    each, zero = np.eye(8), np.zeros((8, 8))
    changes = [[np.outer(e, g) + np.outer(g, e), zero] for g in table.T[:2] for e in each]
    changes += [[np.diag(e), zero] for e in each] + [[zero, np.diag(e)] for e in each]
    jacobian = pack(np.array(changes)).T
    slopes, inverse = (
        gradient @ jacobian,
        np.linalg.pinv(jacobian.T @ information @ jacobian, 1e-10),
    )
    floor = np.r_[np.zeros(16, bool), table[:, 2] < 1e-3 * np.diag(fit.genetic), np.zeros(8, bool)]
    assert fit.converged and engine_for(fit.model.design).name == "blocks"
    assert fit.log_likelihood == pytest.approx(textbook.value(fit._matrices))
    assert np.abs(slopes[~floor]).max() < 1e-3 and (slopes[floor] < 0).all()
    errors = pack(np.array([*fit.standard_errors.values()]))
    np.testing.assert_allclose(errors**2, np.diag(jacobian @ inverse @ jacobian.T), 1e-4, 1e-12)


def test_factors_give_the_covariances_of_sites_that_share_no_line(fit, tmp_path):
    assert fit.model.design.uninformed[0, 0, 4] and not fit.genetic.isna().any(axis=None)
    bp.save(fit, tmp_path / "fit.nc")
    again = bp.fit(fit.model, structure=FACTORS, start=bp.load(tmp_path / "fit.nc"))
    assert again.iterations < 4 and again.log_likelihood == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize("name", ["auto", "log-eigen-both"])
def test_a_penalty_has_its_own_hessian_along_directions(name):
    found = bp.fit(random_model(2, traits=3, repeats=True), name, psi=2.0)
    scale = np.sqrt(np.diag(found.phenotypic))
    directions, rows = random_directions(np.array([np.outer(scale, scale)] * 2))
    expected = rows @ found.penalty.hessian(found._matrices) @ rows.T
    np.testing.assert_allclose(
        hessian_along(found.penalty, found._matrices, directions),
        expected,
        atol=1e-3 * np.abs(expected).max(),
    )


def test_a_penalized_maximum_is_that_of_the_search_over_all_elements(fit):
    mode = quietly(bp.fit, fit.model, "auto", structure=FACTORS)
    problem = replace(Problem.of(fit.model, fit._structure), most=20)
    structure = replace(problem.structure)
    vars(structure)["compact"] = False
    other = replace(problem, structure=structure).solve([mode.penalty], mode._matrices[None], True)
    assert mode.converged and mode.log_likelihood < fit.log_likelihood
    assert other.log_likelihood[0] == pytest.approx(mode.log_likelihood, abs=1e-3)
