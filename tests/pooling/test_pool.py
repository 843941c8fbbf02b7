"""Pooling, against closed forms, a fit to the records, and differences of the likelihood."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.arrays import pack_gradient, unpack
from bayespen.pooling.pseudo_pedigree import MeanSquares, PseudoPedigree
from tests.samples import covariance, half_sib_model, half_sibs, quietly, random_model


def labelled(traits, **matrices):
    return {term: pd.DataFrame(own, [*traits], [*traits]) for term, own in matrices.items()}


def consistent(seed, traits="abcd", terms=("genetic", "residual")):
    rng, units = np.random.default_rng(seed), 10.0 ** np.arange(len(traits))
    return labelled(
        traits, **{term: covariance(rng, len(traits)) * np.outer(units, units) for term in terms}
    )


def part_of(whole, traits):
    return {term: matrix.loc[[*traits], [*traits]] for term, matrix in whole.items()}


def assert_same(found, expected, rtol=1e-4):
    assert set(found) == set(expected)
    for term, matrix in expected.items():
        np.testing.assert_allclose(found[term].loc[matrix.index, matrix.columns], matrix, rtol)


def contradictory():
    """Genetic correlations of 0.9, 0.9 and −0.5, which no three traits can have."""
    return [
        labelled(pair, genetic=[[0.4, 0.4 * r], [0.4 * r, 0.4]], residual=0.6 * np.eye(2))
        for pair, r in [("ab", 0.9), ("ac", 0.9), ("bc", -0.5)]
    ]


@pytest.mark.parametrize("terms", [("genetic", "residual"), ("residual", "pen", "genetic", "dam")])
@pytest.mark.parametrize("subsets", [["dacb"], ["ba", "cab", "da", "bd", "cd", "c"]])
def test_the_parts_of_one_set_return_it(terms, subsets):
    whole = consistent(1, terms=terms)
    weights = 100.0 * np.arange(1, len(subsets) + 1)
    pooled = bp.pool([part_of(whole, own) for own in subsets], weights=weights)
    assert pooled.converged
    assert_same(pooled.covariances, whole)
    assert pooled.parts["deviance"].max() < 1e-6


def test_repeated_estimates_give_their_weighted_mean():
    first, second = consistent(1, "ab"), consistent(2, "ab")
    pooled = quietly(bp.pool, {"x": first, "y": second}, weights={"x": 300, "y": 100})
    assert_same(pooled.covariances, {t: 0.75 * first[t] + 0.25 * second[t] for t in first})


def test_derivatives_match_differences():
    rng = np.random.default_rng(0)
    stacks = [np.array([covariance(rng, size) for _ in range(3)]) for size in (2, 3, 3)]
    stacks[1][2, [0, 1], [1, 0]] = np.nan
    places = [np.array([2, 0]), np.array([1, 2, 0])]
    engine = PseudoPedigree(list(map(MeanSquares.of, places, stacks, (30, 50))), 3)
    steps, found = 1e-6 * unpack(np.eye(18), 3), engine.evaluate(stacks[2], 1.0)
    ahead, behind = (engine.value_and_gradient(stacks[2] + s * steps) for s in (1, -1))
    slopes, curvature = ((a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True))
    np.testing.assert_allclose(pack_gradient(found.gradient), slopes, 1e-5, 1e-5)
    np.testing.assert_allclose(found.information, -pack_gradient(curvature), 1e-5, 1e-4)


def test_an_indefinite_part_is_pooled_as_reml_would_fit_its_records():
    """In 40 families of 10, the analysis of variance gives the part, and REML its mended form."""
    data = half_sibs(1, [[0.2, 0.2], [0.2, 0.2]], np.eye(2), 40, 10)
    y = data[["t0", "t1"]].to_numpy().reshape(40, 10, 2)
    within = np.cov((y - y.mean(1, keepdims=True)).reshape(-1, 2).T, ddof=40)
    genetic = 4 * (np.cov(y.mean(1).T) - within / 10)
    assert np.linalg.eigvalsh(genetic)[0] < 0
    part = labelled(["t0", "t1"], genetic=genetic, residual=within - 0.75 * genetic)
    # REML has 39 degrees of freedom between families, where the pool has 40.
    assert_same(bp.pool([part]).covariances, bp.fit(half_sib_model(data)).covariances, 0.01)


@pytest.mark.parametrize("penalty", [None, "auto", "log-eigen", "correlation-both"])
def test_contradictory_parts_become_positive_definite(penalty):
    pooled = bp.pool(contradictory(), penalty)
    assert pooled.converged
    assert pooled.canonical_eigenvalues.min() > 0.99e-4
    assert pooled.ranks["genetic"] == (3 if penalty else 2)
    np.testing.assert_allclose(np.diag(pooled.phenotypic), 1.0, atol=0.02)
    assert pooled.parts.loc["3", "genetic_correlation_change"] > 0.1
    if pooled.tuning:
        drop = pooled.parts["deviance"].sum() - bp.pool(contradictory()).parts["deviance"].sum()
        assert drop == pytest.approx(3.84, abs=0.01)


def test_fifteen_fits_of_two_traits_lie_near_the_joint_fit():
    genetic = 0.3 * (0.3 * np.eye(6) + 0.7)
    data = half_sibs(2, genetic, np.eye(6), 80, 10)
    names = list(data.columns[:6])
    fits = [bp.fit(half_sib_model(data, list(pair))) for pair in combinations(names, 2)]
    assembled = pd.concat([fit.genetic.stack() for fit in fits]).groupby(level=[0, 1]).mean()
    assert np.linalg.eigvalsh(assembled.unstack())[0] < 0
    pooled, joint = bp.pool(fits), bp.fit(half_sib_model(data))
    assert np.linalg.eigvalsh(pooled.genetic)[0] > 0
    assert (pooled.parts["weight"] == 800).all()
    gaps = (pooled.genetic - joint.genetic) / joint.standard_errors["genetic"]
    assert gaps.abs().max(axis=None) < 1.0


def test_pairs_in_no_part_are_unknown_or_completed():
    whole = consistent(3, "abc")
    parts = [part_of(whole, "ab"), part_of(whole, "bc")]
    pooled = bp.pool(parts)
    assert np.isnan(pooled.genetic.loc["a", "c"])
    assert "a with c. They are unknown" in str(pooled)
    related = bp.pool(parts, complete=True).genetic_correlation
    assert related.loc["a", "c"] == pytest.approx(related.loc["a", "b"] * related.loc["b", "c"])
    # A gap in one part says nothing about a covariance that another has.
    gapped = {**whole, "residual": whole["residual"].copy()}
    gapped["residual"].loc["a", "b"] = gapped["residual"].loc["b", "a"] = np.nan
    assert_same(bp.pool([gapped, part_of(whole, "ab")]).covariances, whole)


def test_a_fit_returns_itself_in_any_form(tmp_path):
    model = random_model(2, "matrix", size=80)
    doubled = bp.RelationshipMatrix(2 * model.relationship.values, model.relationship.ids)
    fit = bp.fit(model := bp.Model(model.records, model.traits, "id", doubled), "auto")
    bp.save(fit, tmp_path / "fit.nc")
    for form in (fit.to_dict(), tmp_path / "fit.nc"):
        pooled = bp.pool([form])
        assert_same(pooled.covariances, fit.covariances)
        np.testing.assert_allclose(pooled.heritability, fit.heritability, 1e-4)
    expected = bp.predict(fit).breeding_values
    for found in (bp.predict(model, covariances=pooled.covariances), bp.predict(pooled, model)):
        np.testing.assert_allclose(found.breeding_values, expected, atol=1e-3)
    assert set(bp.compare(fit=fit, pooled=pooled).to_frame()["result"]) == {"fit", "pooled"}
    assert len(bp.simulate(model, **pooled.covariances, seed=1)) == model.n_records


def test_the_command_reads_tables_and_json(run, tmp_path):
    whole, table = consistent(4, "abc"), tmp_path / "parts.csv"
    whole["phenotypic"] = whole["genetic"] + whole["residual"]
    rows = [
        (pair, term, a, b, whole[term].loc[a, b], 500)
        for pair in ("ab", "ac")
        for term in ("genetic", "phenotypic")
        for a, b in (pair, 2 * pair[0], 2 * pair[1])
    ]
    columns = ["part", "term", "first", "second", "estimate", "weight"]
    pd.DataFrame(rows, columns=columns).to_csv(table, index=False)
    del whole["phenotypic"]
    last = {term: own.to_numpy().tolist() for term, own in part_of(whole, "cb").items()}
    (tmp_path / "x.json").write_text(json.dumps({"traits": ["c", "b"], "covariances": last}))
    status, out, _ = run("pool", table, tmp_path / "x.json", "--json", "--out", tmp_path / "out")
    found = json.loads(out)
    assert status == 0
    assert_same(labelled(found["traits"], **found["covariances"]), whole)
    assert [part["weight"] for part in found["parts"]] == [500] * 3
    assert json.loads((tmp_path / "out" / "pooled.json").read_text()) == found


ONE = labelled("ab", genetic=np.eye(2), residual=np.eye(2))


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ([], {}, "no parts"),
        ([ONE, {**ONE, "pen": ONE["genetic"]}], {}, "Part 2 has the terms genetic, pen"),
        ([{"genetic": ONE["genetic"]}], {}, "either a residual or a phenotypic"),
        ([{"genetic": np.eye(2), "residual": np.eye(2)}], {}, "labelled by trait"),
        ([ONE | labelled("ac", residual=np.eye(2))], {}, "residual matrix must be a, b"),
        ([ONE | labelled("ab", genetic=[[1, 0.2], [0.3, 1]])], {}, "two genetic covariances"),
        ([ONE | labelled("ab", genetic=[[1, 1.5], [1.5, 1]])], {}, "genetic matrix of part 1 is"),
        ([ONE], {"weights": [1, 2]}, "one weight for each"),
        ([ONE], {"weights": [0]}, "weight of part 1"),
        ([ONE], {"penalty": "eigen", "tuning": "CV3"}, "CV3 needs records"),
    ],
)
def test_bad_input_is_named(parts, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.pool(parts, **options)


def test_parts_in_other_units_get_a_warning():
    with pytest.warns(bp.BayespenWarning, match="of '.' is 2 in part 1 and 200 in part 2"):
        bp.pool([ONE, {term: 100 * matrix for term, matrix in ONE.items()}])


def test_parts_must_give_a_trait_one_link():
    data = bp.simulate_half_sibs([[0.4]], [[0.6]], 60, seed=1).assign(t1=lambda d: d.t1 > 0)
    options = {"family": "half-sib", "response": {"t1": "binary"}}
    probit, logit = (
        bp.fit(bp.Model(data, "t1", "sire", link={"t1": link}, **options))
        for link in ("probit", "logit")
    )
    with pytest.raises(bp.InputError, match="same response and link"):
        bp.pool([probit, logit])
    assert any("pooled as normal" in note for note in bp.pool([probit, probit]).notes)
