"""The selection index, against dense formulas and the Smith–Hazel index."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayespen as bp
from bayespen.prediction.canonical import CanonicalPredictor
from bayespen.prediction.equations import EquationPredictor
from bayespen.statistics.labels import Labels
from tests.prediction.test_canonical import MODELS
from tests.samples import mixture, quietly, random_model, random_stack
from tests.textbook import Textbook, level_covariance

WEIGHTS = {"t0": 2.0, "t1": -0.3}


def dense_errors(model, matrices):
    """Return Var(u), and Var(u − û) without groups and with, as coordinates × levels, twice.

    û is linear in the records: Ly, with the GLS estimate of any groups added.
    """
    design, textbook = model.design, Textbook(model.design, reported=True)
    term, q = design.genetic, len(model.traits)
    size, levels = term.width * q, len(term.levels)
    prior = np.kron(term.share * matrices[0][:size, :size], level_covariance(term))
    z = np.hstack(
        [
            np.kron(np.eye(q), np.eye(levels)[codes] * values[:, None])
            for codes, values in zip(*term.incidence, strict=True)
        ]
    )
    across, variance = prior @ z[textbook.seen].T, textbook.variance(matrices)
    own = across @ textbook.projection(matrices)
    weighted, groups = np.linalg.solve(variance, textbook.x), np.zeros(own.shape)
    if len(names := getattr(model.relationship, "groups", ())):
        assert len(names) > 1
        found = EquationPredictor(design, model.fixed_columns)
        shares = np.zeros((levels, len(design.active)))
        shares[:, found.groups] = found.shares.toarray()
        estimator = np.linalg.solve(textbook.x.T @ weighted, weighted.T)
        groups[: q * levels] = np.kron(np.eye(q), shares)[:, design.active.T.ravel()] @ estimator
    errors = [
        prior - rows @ across.T - across @ rows.T + rows @ variance @ rows.T
        for rows in (own, own + groups)
    ]
    return [part.reshape(size, levels, size, levels) for part in (prior, *errors)]


def predicted(model, stack):
    variables = Labels.of(model).dataset(stack)
    return bp.predict(variables, model)


CASES = {
    "pedigree": lambda: random_model(1, missing=0.2, random=["pen"], weights=True),
    "matrix": lambda: random_model(1, "matrix", missing=0.2),
    "sires": MODELS["sires"],
    "groups": MODELS["groups"],
    "maternal": lambda: mixture(1, {"maternal"}, size=30),
}


@pytest.mark.parametrize("name", CASES)
def test_the_index_and_its_response_match_dense_formulas(name):
    model = CASES[name]()
    stack = random_stack(model, 4)
    prediction = predicted(model, stack)
    values = prediction.breeding_values
    weights = pd.Series([2.0, -0.3, 1.0, 0.1][: values.shape[1]], values.columns)
    found = prediction.index(weights, selected=3, candidates=values.index[2:])
    prior, own, whole = dense_errors(model, stack / model.design.units)
    prior, own, each = (np.einsum("a,aibi,b->i", weights, m, weights) for m in (prior, own, whole))
    merit, ranking = values @ weights, found.ranking
    best = merit[2:].sort_values(ascending=False)
    np.testing.assert_allclose(ranking["index"], best)
    at = values.index.get_indexer(ranking.index)
    np.testing.assert_allclose(ranking["standard_error"] ** 2, each[at], 1e-5)
    np.testing.assert_allclose(ranking["accuracy"] ** 2, (1 - own / prior)[at], atol=1e-5)
    contrast = np.zeros(len(values))
    contrast[at] = ranking["selected"] / 3 - 1 / len(at)
    rows, response = np.vstack([np.eye(len(weights)), weights]), found.response
    variances = np.einsum("ra,i,aibj,j,rb->r", rows, contrast, whole, contrast, rows, optimize=True)
    np.testing.assert_allclose(response["standard_error"] ** 2, variances, 1e-5)
    gain = values.loc[ranking.index[:3]].mean() - values[2:].mean()
    np.testing.assert_allclose(response["response"], rows @ gain)


@pytest.mark.parametrize("name", ["no fixed effect", "repeats", "own formulas", "groups"])
def test_both_predictors_agree(name):
    model = MODELS[name]()
    both = [
        kind(model.design, model.fixed_columns) for kind in (CanonicalPredictor, EquationPredictor)
    ]
    point, weights = random_stack(model, 4), np.array([2.0, -0.3])
    found = [own.index_variances(own.solve(point), weights) for own in both]
    np.testing.assert_allclose(*found, 1e-6, 1e-7)


def test_unrelated_individuals_get_the_smith_hazel_index():
    genetic, residual = np.array([[1, -0.3], [-0.3, 0.5]]), np.array([[2, 0.4], [0.4, 1]])
    unrelated = bp.Pedigree([f"a{i}" for i in range(2000)], [None] * 2000, [None] * 2000)
    data, a = bp.simulate(unrelated, genetic, residual, seed=1), np.array([1.0, 3.0])
    # One pair of sibs, with which the model is identified, is left out of the candidates.
    related = bp.Pedigree(unrelated.ids, [None] * 1999 + ["a1998"], [None] * 2000)
    model = quietly(bp.Model, data, ["t1", "t2"], "id", related, "0")
    prediction = bp.predict(model, covariances={"genetic": genetic, "residual": residual})
    data = data.set_index("id")[:-2]
    found = prediction.index({"t1": 1, "t2": 3}, selected=0.1, candidates=data.index)
    b = np.linalg.solve(genetic + residual, genetic @ a)
    spread = np.sqrt(b @ genetic @ a)
    np.testing.assert_allclose(found.ranking["index"][data.index], data @ b, atol=1e-8)
    np.testing.assert_allclose(found.ranking["accuracy"], spread / np.sqrt(a @ genetic @ a))
    # The intensity of selecting a tenth is 1.755.
    np.testing.assert_allclose(found.response["response"][:2], 1.755 * genetic @ b / spread, 0.15)


def test_draws_add_the_variance_between_them():
    model = random_model(1)
    stacks = np.array([[random_stack(model, seed) for seed in (1, 2)]])
    draws = xr.DataTree.from_dict(
        {"posterior": Labels.of(model).dataset(stacks, ["chain", "draw"])}
    )
    found = bp.predict(draws, model).index(WEIGHTS).ranking.sort_index()
    first, second = (predicted(model, own).index(WEIGHTS).ranking.sort_index() for own in stacks[0])
    within = (first["standard_error"] ** 2 + second["standard_error"] ** 2) / 2
    between = (first["index"] - second["index"]) ** 2 / 4
    np.testing.assert_allclose(found["standard_error"] ** 2, within + between)


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ({"t3": 1}, {}, "no trait 't3'"),
        ({"t0": 0}, {}, "other than 0"),
        (WEIGHTS, {"selected": 2.5}, "whole number from 1 to 60"),
        (WEIGHTS, {"candidates": ["a1", "b7"]}, "no breeding value: b7"),
    ],
)
def test_bad_input_is_named(weights, options, message):
    model = random_model(1)
    with pytest.raises(bp.InputError, match=message):
        predicted(model, random_stack(model, 1)).index(weights, **options)


def test_the_command_ranks_the_listed_candidates(run, tmp_path):
    data = random_model(2, "none", size=12, repeats=True, family="half-sib").records
    data.to_csv(tmp_path / "d.csv", index=False)
    names = data["id"].unique()[:5]
    (tmp_path / "c.csv").write_text("\n".join(["id", *names]))
    matrices = {"genetic": [[1, 0], [0, 100]], "residual": [[1, 0], [0, 100]]}
    (tmp_path / "g.json").write_text(json.dumps(matrices))
    status, out, _ = run(
        *("predict", tmp_path / "d.csv", "--traits", "t0,t1", "--id", "id", "--family", "half-sib"),
        *("--covariances", tmp_path / "g.json", "--index", "t0=2,t1=-0.3", "--select", 2),
        *("--candidates", tmp_path / "c.csv", "--out", tmp_path),
    )
    assert status == 0
    assert "Index = 2 t0 -0.3 t1" in out
    values = pd.read_csv(tmp_path / "breeding_values.csv")
    values = values.pivot(index="id", columns="trait", values="breeding_value").loc[names]
    best, ranking = (values @ pd.Series(WEIGHTS)).nlargest(2), pd.read_csv(tmp_path / "ranking.csv")
    assert list(ranking["id"][ranking["selected"]]) == list(best.index)
