"""`compare_groups`: the fit with one G, its null, the differences, and what is refused."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayespen as bp
from bayespen.comparison.groups import null
from bayespen.comparison.groups.common import Common
from bayespen.comparison.groups.matching import Groups
from bayespen.optimizer.problem import Problem
from tests.samples import (
    half_sib_model,
    half_sibs,
    marker_relationship,
    mixture,
    quietly,
    random_model,
    with_responses,
)
from tests.textbook import Textbook

GENETIC = np.array([[0.6, 0.3], [0.3, 0.5]])
QUICK = {"posterior": False, "seed": 1, "workers": 1, "progress": False}


def compared(groups, replicates=0, **options):
    return quietly(bp.compare_groups, groups, replicates, **QUICK | options)


def population(seed, genetic=GENETIC, residual=1.0, sires=60, traits=None):
    data = half_sibs(seed, genetic, residual * np.eye(len(genetic)), sires)
    return half_sib_model(data.assign(sire=f"{seed}" + data["sire"]), traits)


def rebuilt(model, records=None, relationship=None, **changes):
    return quietly(
        bp.Model,
        model.records if records is None else records,
        relationship=model.relationship if relationship is None else relationship,
        **model.settings | changes,
    )


@pytest.fixture(scope="module")
def alike():
    return {"north": population(1), "south": population(2, residual=0.5, sires=40)}


@pytest.fixture(scope="module")
def result(alike):
    def gap(data):
        return data["heritability"].diff("trait").sum("trait")

    statistics = ["genetic", "heritability", "evolvability", gap]
    return compared(alike, 39, statistics=statistics, posterior=True, draws=200, tune=100)


def test_one_g_maximizes_the_sum_of_dense_likelihoods():
    """The groups differ in relationship scale, weights, families, terms, gaps and trait order."""
    lines = random_model(2, "matrix", size=40, weights=True)
    doubled = bp.RelationshipMatrix(2 * lines.relationship.values, lines.relationship.ids)
    sibs = half_sibs(3, [[1, 4], [4, 90]], [[1, 0], [0, 70]], 14, 4)
    groups = {
        "pedigree": random_model(4, size=30, missing=0.1, repeats=True, random="pen"),
        "lines": rebuilt(lines, relationship=doubled, traits=["t1", "t0"]),
        "sibs": half_sib_model(sibs),
    }
    found, fits = compared(groups), {name: quietly(bp.fit, m) for name, m in groups.items()}
    books = {name: Textbook(model.design, reported=True) for name, model in groups.items()}

    def total(entries):
        factors = np.zeros((5, 2, 2))
        factors[:, [0, 1, 1], [0, 0, 1]] = entries.reshape(5, 3) * [1, 10, 10]
        matrices = factors @ factors.swapaxes(1, 2)
        stacks = matrices[[0, 1, 2]], matrices[[0, 3], ::-1, ::-1], matrices[[0, 4]]
        values = [book.value(s) for book, s in zip(books.values(), stacks, strict=True)]
        return sum(values), matrices[0]

    joint = Common(Groups(groups), [Problem.of(model) for model in groups.values()]).problem
    start = np.linalg.cholesky(joint.unpenalized.matrices[0] / joint.units)
    start = (start[:, [0, 1, 1], [0, 0, 1]] / [1, 10, 10]).ravel()
    best = optimize.minimize(lambda x: -total(x)[0], start, options={"maxiter": 6})
    peak = sum(fit.log_likelihood for fit in fits.values())
    # The floors of the matrices, which the dense search lacks, cost a little.
    assert found.likelihood_ratio == pytest.approx(2 * (peak + best.fun), abs=0.02)
    assert np.abs(best.jac).max() < 0.2
    np.testing.assert_allclose(found.common_genetic, total(best.x)[1], rtol=0.01)
    wanted = [fit.genetic.loc[["t0", "t1"], ["t0", "t1"]] for fit in fits.values()]
    np.testing.assert_allclose(compared(groups, standardize="none").standardized["genetic"], wanted)


@pytest.mark.parametrize(
    ("features", "structure"),
    [
        (["maternal", "partial"], None),
        (["regression", "classes"], None),
        ([], {"genetic": "diagonal"}),
    ],
)
def test_a_group_and_its_copy_in_another_order_have_one_g(features, structure):
    model = mixture(2, features, size=70)
    groups = {"one": model, "copy": rebuilt(model, traits=["t1", "t0"])}
    found = compared(groups, 2, structure=structure)
    assert found.converged
    assert (found.likelihood_ratio, found.p_value) == (pytest.approx(0, abs=0.01), 1.0)
    own = found.fits["one"].genetic
    np.testing.assert_allclose(found.common_genetic, own, rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(found.differences["estimate"], 0, atol=1e-2)


def test_a_replicate_has_the_fits_that_its_records_would_get_from_scratch():
    groups = {name: random_model(seed, size=120, missing=0.1) for seed, name in enumerate("ab")}
    problems = [Problem.of(model) for model in groups.values()]
    job = null.Null.of(Common(Groups(groups), problems))
    for seed, outcome in enumerate(job([np.random.default_rng(k) for k in range(3)])):
        rng = np.random.default_rng(seed)
        pairs = zip(groups.items(), job.simulators, strict=True)
        again = compared({n: own.drawn_model(rng) for (n, _), own in pairs})
        assert outcome.ratio == pytest.approx(again.likelihood_ratio, abs=0.02)
        for stack, fit in zip(outcome.stacks, again.fits.values(), strict=True):
            assert (np.abs(stack[0] - fit.genetic) < 0.05 * fit.standard_errors["genetic"]).all(
                axis=None
            )


def test_with_much_data_the_null_is_chi_squared():
    groups = {"a": population(1, sires=1500), "b": population(2, residual=2.0, sires=900)}
    ratios = compared(groups, 400).null.iloc[:, 0]
    assert stats.kstest(ratios, stats.chi2(3).cdf).pvalue > 0.01


def test_opposite_correlations_are_found_by_every_measure():
    groups = {
        "a": population(1, residual=0.3, sires=400),
        "b": population(2, GENETIC * [[1, -1], [-1, 1]], 0.3, sires=300),
    }
    found = compared(groups, 39)
    assert found.measures["p_value"].tolist() == [1 / 40] * 5
    assert found.differences.query("statistic == 'genetic_correlation'")["p_value"].item() == 2 / 40


def test_p_counts_the_replicates_that_reach_the_data(result):
    reached = (result.null.iloc[:, 0] >= result.likelihood_ratio).sum()
    assert (result.p_value, result.failed) == ((1 + reached) / 40, 0)


def test_only_what_one_g_makes_equal_has_a_p_value(result):
    tested = result.differences.groupby("statistic")["p_value"].count()
    assert tested.to_dict() == {"genetic": 3, "evolvability": 1, "heritability": 0, "gap": 0}


def test_posterior_differences_are_those_of_the_groups_draws(result):
    north, south = (tree["posterior"]["heritability"] for tree in result.posteriors.values())
    draws, table = (north - south).to_numpy().reshape(-1, 2), result.to_frame()
    rows = table[table["statistic"] == "heritability"]
    np.testing.assert_allclose(rows[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], 0))
    np.testing.assert_allclose(rows["probability_positive"], (draws > 0).mean(axis=0))
    fits = result.fits
    np.testing.assert_allclose(
        rows["estimate"], fits["north"].heritability - fits["south"].heritability
    )
    own = table.query("statistic == 'gap'")["posterior_mean"].item()
    assert own == pytest.approx(np.diff(draws).mean())
    # Draws under one seed would move together.
    assert len({tree.attrs["seed"] for tree in result.posteriors.values()}) == 2


def test_standardized_measures_are_free_of_units_and_others_are_not(alike):
    def measures(factor, standardize):
        groups = {n: m.with_values((m.design.y + 20) * [1, factor]) for n, m in alike.items()}
        return compared(groups, 5, standardize=standardize).measures[["estimate", "null_upper"]]

    for standardize in ("phenotypic", "mean"):
        np.testing.assert_allclose(measures(1, standardize), measures(100, standardize), rtol=1e-4)
    assert measures(100, "none")["estimate"][1] < 0.1 * measures(1, "none")["estimate"][1]


def test_each_group_is_standardized_by_its_own_means(alike):
    means = {"north": 10.0, "south": 40.0}
    groups = {
        n: m.with_values(m.design.y - m.design.y.mean(0) + means[n]) for n, m in alike.items()
    }
    found = compared(groups, statistics="mean_standardized_evolvability")
    north, south = (np.diag(fit.genetic) / means[name] ** 2 for name, fit in found.fits.items())
    np.testing.assert_allclose(found.differences["estimate"], north - south)


def test_workers_do_not_change_the_result(alike):
    one, two = (compared(alike, 60, workers=workers).null for workers in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_failed_replicates_are_counted(alike, monkeypatch):
    def failing(*arguments, **options):
        found = refit(*arguments, **options)
        return found._replace(converged=np.arange(len(found.converged)) >= 3)

    refit = null.refit_for_test
    monkeypatch.setattr(null, "refit_for_test", failing)
    with pytest.warns(bp.ConvergenceWarning, match="3 of 10 replicates"):
        found = bp.compare_groups(alike, 10, **QUICK)
    assert (found.failed, len(found.null)) == (3, 7)
    assert "3 replicates failed" in str(found)


def test_results_print_serialize_and_draw(result):
    assert f"p = {result.p_value:.3g}" in str(result)
    content = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert set(content["groups"]["south"]) == {"model", "reml", "posterior"}
    assert content["tensor"]["eigenvalues"] == pytest.approx([content["measures"][-1]["estimate"]])
    panels = {kind: len(result.plot(kind).axes) for kind in ("measures", "differences", "tensor")}
    assert panels == {"measures": 6, "differences": 4, "tensor": 3}
    assert "DID NOT CONVERGE" in str(replace(result, converged=False))


def test_one_trait_has_only_the_measures_of_size():
    found = compared({k: population(k, traits=["t0"]) for k in range(3)}, 5)
    variances = found.standardized["genetic"].to_numpy().ravel()
    assert found.measures["statistic"].tolist() == ["likelihood_ratio", "tensor"]
    assert found.measures["estimate"][1] == pytest.approx(variances.var(ddof=1))


def test_shared_individuals_and_relatives_get_a_warning(alike):
    def warning(model, first, second):
        groups = {"a": model.subset(first), "b": model.subset(second)}
        return " ".join(Groups.checked(groups).dependence())

    model = random_model(1)
    assert "'a' and 'b' share 8 IDs" in warning(model, range(28), range(20, 48))
    assert "ancestors" in warning(model, range(24), range(24, 48))
    lines = random_model(2, "matrix")
    unrelated = marker_relationship(np.random.default_rng(0), 60, 5000)
    for twins, said in ((0.0, ""), (0.5, "1 pair of close relatives")):
        values, (i, j) = unrelated.values.copy(), lines.design.terms[0].codes[[0, -1]]
        values[i, j] = values[j, i] = twins
        related = quietly(bp.RelationshipMatrix, values + 0.1 * np.eye(60), unrelated.ids)
        found = warning(rebuilt(lines, relationship=related), range(24), range(24, 48))
        assert said in found if said else not found
    with pytest.warns(bp.BayespenWarning, match="take groups as independent"):
        bp.compare_groups({"a": alike["north"], "b": alike["north"]}, 0, **QUICK)


def test_what_cannot_be_compared_is_refused(alike):
    north, south = alike.values()
    other = half_sib_model(south.records.rename(columns={"t1": "tail"}))
    curve = mixture(2, ["regression"])
    longer = rebuilt(curve, regression=bp.Legendre("age", 1, range=(0, 10)))
    binary = {name: with_responses(m, ["binary", "normal"]) for name, m in alike.items()}
    for groups, options, message in [
        ({"north": north, "south": other}, {}, "'north' lacks tail; 'south' lacks t1"),
        ({"north": north}, {}, "two or more"),
        ({"north": north, "south": 3}, {}, "group 'south': Expected a bayespen Model"),
        (
            {"a": north, "b": rebuilt(south, id=None, family=None, random="sire")},
            {},
            "genetic term",
        ),
        ({"a": curve, "b": longer}, {}, "'b' has a regression of degree 1 on the range 0.0 to"),
        ({"a": north, "b": mixture(2, ["maternal"])}, {}, "'b' has maternal effects"),
        ({"a": north, "b": binary["south"]}, {}, "'b' has t0 as binary"),
        (binary, {"standardize": "mean"}, "no true zero"),
        (alike, {"statistics": ["pen"]}, "group 'north': There is no statistic 'pen'"),
        (alike, {"statistics": []}, "names or functions"),
        (alike, {"standardize": "mean"}, "'t0' has negative values"),
        (alike, {"standardize": "sd"}, "no standardization 'sd'"),
        (alike, {"dimensions": 2}, "half the order"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            compared(groups, 5, **options)
