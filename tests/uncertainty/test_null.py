"""Tests by simulation, and likelihood ratios against a model without the term."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayespen as bp
from bayespen.arrays import pack, pack_gradient, unpack
from bayespen.likelihood.cells import CellEngine
from bayespen.likelihood.completed import CompletedEngine
from bayespen.likelihood.engine import centre
from bayespen.likelihood.stacked import with_values
from bayespen.optimizer.problem import Problem
from bayespen.parallel import task_seed
from bayespen.uncertainty.likelihood_ratio import MIXTURES
from bayespen.uncertainty.null_model import Hypothesis, NullModel
from bayespen.uncertainty.null_test import _Job
from tests.samples import (
    half_sib_model,
    half_sibs,
    mixture,
    quietly,
    random_model,
    random_stack,
)
from tests.textbook import Textbook, level_covariance

QUIET = {"workers": 1, "progress": False}


def rebuilt(model, **changes):
    related = model.relationship if changes.get("id", True) else None
    given = {"relationship": related} | model.settings | changes
    return quietly(bp.Model, model.records, **given)


def test_one_trait_in_balanced_families_is_the_f_test():
    data = half_sibs(2, 0.25, 0.75, sires=15, progeny=6)
    exact = stats.f_oneway(*data["t0"].to_numpy().reshape(15, 6))
    test = bp.null_test(half_sib_model(data), replicates=2000, **QUIET)
    ratio = exact.statistic
    assert ratio > 1
    assert test.statistic == pytest.approx(89 * np.log((14 * ratio + 75) / 89) - 14 * np.log(ratio))
    assert test.p_value == pytest.approx(exact.pvalue, abs=3 * test.standard_error)
    # The estimate is zero whenever F < 1.
    assert np.mean(test.null_statistics == 0) == pytest.approx(stats.f.cdf(1, 14, 75), abs=0.04)
    assert test.failed == 0


def test_a_statistic_of_zero_has_p_one():
    data = half_sibs(0, 1e-9, 1.0, sires=20)
    data["t0"] -= 0.5 * data.groupby("sire")["t0"].transform("mean")
    test = bp.null_test(half_sib_model(data), replicates=50, **QUIET)
    assert (test.statistic, test.p_value) == (0.0, 1.0)
    assert "do not show genetic variance in t0" in str(test)


def gapped_families():
    data = half_sibs(3, [[0.8, 0], [0, 1e-9]], np.eye(2), sires=12, progeny=5)
    data.loc[::7, "t1"] = np.nan
    return half_sib_model(data)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_trait_with_no_genetic_variance_has_none_within_families_either(gaps):
    model = gapped_families()
    model = model if gaps else half_sib_model(model.records.dropna())
    textbook = Textbook(model.design)

    def deviance(x):
        root = np.tril(unpack(x[1:], 2)[0])
        return -textbook.value(np.array([np.diag([x[0] ** 2, 0]), root @ root.T]))

    best = optimize.minimize(deviance, np.append(0.7, pack(np.eye(2)[None])))
    test = bp.null_test(model, traits="t1", replicates=2, **QUIET)
    assert test.null_log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    # The null model stands by itself too, as it must where a relationship has parameters.
    null = NullModel.of(model, Problem.of(model), Hypothesis.of(model, "genetic", "t1", None))
    alone = Problem.of(null.model).unpenalized.log_likelihood[0]
    assert alone == pytest.approx(-best.fun, abs=1e-3)


def with_pens(**options):
    return random_model(4, size=120, random=["pen"], **options)


# Each null that a user could also state as a model: the full one, the test, and the changes.
NULLS = {
    "genetic": (lambda: with_pens(missing=0.1, weights=True), {}, {"id": None}),
    "further": (with_pens, {"term": "pen"}, {"random": []}),
    "dense": (lambda: with_pens(kind="matrix"), {"term": "pen"}, {"random": []}),
    "traits": (with_pens, {"term": "pen", "traits": "t0"}, {"random": bp.Term("pen", traits="t1")}),
    "shared": (lambda: with_pens(fixed="sex", shared="year"), {}, {"id": None}),
    "maternal": (lambda: mixture(0, ["maternal"], traits=1), {"term": "maternal"}, {"random": []}),
    "permanent": (
        lambda: random_model(4, repeats=True, permanent=True),
        {},
        {"id": None, "permanent": False, "random": "id"},
    ),
    "regression": (
        lambda: mixture(0, ["regression", "cross", "classes"], traits=1),
        {},
        {"id": None, "regression": None},
    ),
}


@pytest.mark.parametrize("name", NULLS)
def test_data_and_replicates_have_the_statistics_of_separate_fits(name):
    build, options, changes = NULLS[name]
    full = build()
    smaller = rebuilt(full, **changes)

    def statistic(y):
        fits = (quietly(bp.fit, model.with_values(y)) for model in (full, smaller))
        return bp.likelihood_ratio_test(*fits).statistic

    test = bp.null_test(full, **options, replicates=3, **QUIET)
    assert test.statistic == pytest.approx(statistic(full.design.y), abs=5e-3)
    asked = Hypothesis.of(full, options.get("term", "genetic"), options.get("traits"), None)
    simulator = _Job.of(quietly(bp.fit, full), asked)[0].simulator
    rngs = (np.random.default_rng(task_seed(1, k)) for k in range(3))
    values = [simulator.drawn_model(rng).design.y for rng in rngs]
    np.testing.assert_allclose(test.null_statistics, [statistic(y) for y in values], atol=5e-3)


def test_the_rank_test_agrees_with_the_mixture_in_a_large_sample():
    model = half_sib_model(half_sibs(5, np.full((3, 3), 0.5), np.eye(3), sires=2000))
    test = bp.null_test(model, rank=1, replicates=400, **QUIET)
    ratio = bp.likelihood_ratio_test(bp.fit(model, rank=1), bp.fit(model))
    assert test.statistic == pytest.approx(ratio.statistic, abs=1e-3)
    assert ratio.distribution == "0.146χ²(0) + 0.354χ²(1) + 0.354χ²(2) + 0.146χ²(3)"
    assert test.p_value == pytest.approx(ratio.p_value, abs=0.08)
    assert test.null_statistics.mean() == pytest.approx(1.5, abs=0.3)
    assert "more than 1 dimension" in test.conclusion


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_mixtures_are_those_of_the_positive_eigenvalues_of_noise(size):
    noise = np.random.default_rng(0).normal(size=(40_000, size, size))
    sums = (np.linalg.eigvalsh((noise + noise.swapaxes(1, 2)) / 2).clip(0) ** 2).sum(axis=1)
    for x in (1e-9, 1.0, 3.0, 7.0):
        tail = sum(w * stats.chi2.sf(x, k) for k, w in enumerate(MIXTURES[size]) if k)
        assert np.mean(sums > x) == pytest.approx(tail, abs=4 * np.sqrt(tail * (1 - tail) / 4e4))


def test_likelihood_ratios_against_no_term():
    data = half_sibs(0, np.eye(2), np.eye(2))
    for traits, start in (["t0"], "½χ²(0) + ½χ²(1)"), (["t0", "t1"], "0.146χ²(0) + "):
        null = bp.fit(bp.Model(data, traits))
        test = bp.likelihood_ratio_test(null, bp.fit(half_sib_model(data, traits)))
        assert test.distribution.startswith(start) and test.p_value < 1e-3
    full = bp.fit(with_pens())
    fewer = bp.fit(rebuilt(full.model, random=bp.Term("pen", traits="t1")))
    assert bp.likelihood_ratio_test(fewer, full).distribution == "½χ²(1) + ½χ²(2)"
    bound = bp.likelihood_ratio_test(bp.fit(rebuilt(full.model, id=None)), full)
    assert bound.distribution == "χ²(3)" and "null_test" in str(bound)
    data.loc[0, "sire"] = None
    with pytest.raises(bp.InputError, match=r"different data.*null_test"):
        bp.likelihood_ratio_test(null, bp.fit(half_sib_model(data)))


@pytest.mark.parametrize("kind", ["equations", "cells", "completed"])
def test_an_engine_takes_other_records(kind):
    model = random_model(2, "pedigree" if kind == "equations" else "matrix", missing=0.1)
    design, term = model.design, model.design.terms[0]
    engine = {
        "equations": lambda: Problem.of(model).engine,
        "cells": lambda: CellEngine(design, centre(design)),
        "completed": lambda: CompletedEngine(
            design, centre(design), level_covariance(term) / term.scale, term.codes
        ),
    }[kind]()
    values = np.random.default_rng(0).normal(size=(2, *design.y.shape))
    stack = random_stack(model, 0)
    found = with_values(engine, values).evaluate(np.array([stack, stack]))
    for y, value, gradient, information in zip(values, *found, strict=True):
        textbook = Textbook(model.with_values(y).design)
        assert value == pytest.approx(textbook.value(stack), rel=1e-9)
        expected = textbook.derivatives(stack)
        np.testing.assert_allclose(pack_gradient(gradient), expected[0], rtol=1e-6)
        np.testing.assert_allclose(information, expected[1], rtol=1e-6)


def test_the_structure_of_a_fit_is_kept():
    model = half_sib_model(half_sibs(0, 0.1 * np.eye(2), np.eye(2) + 1))
    diagonal = {"genetic": "diagonal", "residual": "diagonal"}
    test = bp.null_test(bp.fit(model, structure=diagonal), replicates=5, **QUIET)
    each = (half_sib_model(model.records, [trait]) for trait in model.traits)
    separate = sum(bp.null_test(one, replicates=1, **QUIET).statistic for one in each)
    assert test.statistic == pytest.approx(separate, abs=0.02) and test.failed == 0


def test_failed_replicates_count_against_the_term(monkeypatch):
    fit = bp.fit(half_sib_model(half_sibs(0, np.eye(2), np.eye(2))))
    whole = Problem.of
    monkeypatch.setattr(Problem, "of", lambda *given: replace(whole(*given), most=8))
    with pytest.warns(bp.ConvergenceWarning, match="of 40 replicates failed"):
        test = bp.null_test(fit, replicates=40, **QUIET)
    assert test.exceedances == 0 < test.failed and test.p_value == (1 + test.failed) / 41
    assert json.dumps(test.to_dict(), allow_nan=False).count("null,") >= test.failed


def test_the_result_does_not_depend_on_the_workers():
    model = random_model(2, missing=0.1)
    one, two = (bp.null_test(model, replicates=52, workers=n, progress=False) for n in (1, 2))
    assert one.to_dict() == two.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "residual"}, "no random term to test 'residual'"),
        ({"traits": "t9"}, "t9"),
        ({"traits": []}, "at least one"),
        ({"term": "pen", "traits": "t0"}, "does not act on 't0'"),
        ({"traits": "t0", "rank": 1}, "not both"),
        ({"rank": 2}, "from 0 to 1"),
        ({"replicates": 0}, "replicates"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.null_test(random_model(2, random=bp.Term("pen", traits="t1")), **options)


def test_models_with_no_test_are_refused():
    model = random_model(2)
    refused = {
        "no random term": rebuilt(model, id=None),
        "penalized": bp.fit(model, "covariance", psi=1.0),
    }
    for message, given in refused.items():
        with pytest.raises(bp.InputError, match=message):
            bp.null_test(given)


def test_the_command(run, tmp_path):
    data = half_sibs(0, 4 * np.eye(2), np.eye(2), sires=200)
    data.to_csv(tmp_path / "data.csv", index=False)
    words = f"null-test {tmp_path}/data.csv --traits t0,t1 --id sire --family half-sib --workers 1"
    status, out, _ = run(
        *words.split(), "--test-traits", "t1", "--replicates", 39, "--json", "--out", tmp_path
    )
    found = json.loads(out)
    expected = bp.null_test(half_sib_model(data), traits="t1", replicates=39, **QUIET)
    assert status == 0 and found["p_value"] == 1 / 40 and found["traits"] == ["t1"]
    np.testing.assert_allclose(found["null_statistics"], expected.null_statistics, atol=1e-6)
    assert pd.read_csv(tmp_path / "estimates.csv")["p_value"].item() == 0.025
    assert "There is genetic variance in t1" in (tmp_path / "report.html").read_text("utf-8")
    status, _, error = run(*words.split(), "--test-term", "nest")
    assert status == 2 and "'nest'" in error
