"""Predicted means, Wald tests and heritabilities, against analyses of variance and dense GLS."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespen as bp
from bayespen.prediction.wald import _distribution
from bayespen.statistics.labels import Labels
from tests.samples import random_pedigree
from tests.textbook import Textbook

pytestmark = pytest.mark.filterwarnings("ignore::bayespen.BayespenWarning")
BLOCKS, DOSES, VARIETIES = 5, 3, 6


@pytest.fixture(scope="module")
def plots():
    """A simulated split plot, with doses on whole plots and varieties within them."""
    rng, shape = np.random.default_rng(3), (BLOCKS, DOSES, VARIETIES)
    cells = product(*([f"{c}{k}" for k in range(n)] for c, n in zip("bdv", shape, strict=True)))
    data = pd.DataFrame(cells, columns=["block", "dose", "variety"])
    for trait in "yz":
        sizes = (BLOCKS, 1, 1), (BLOCKS, DOSES, 1), (1, 1, VARIETIES), shape
        data[trait] = 10.0 + sum(2.0 * rng.normal(size=size) for size in sizes[:3]).ravel()
        data[trait] += rng.normal(size=len(data))
    return data.assign(x=rng.normal(size=len(data)))


def products(data, traits, *factors):
    """The sums of squares and products between the means of some cells."""
    gaps = data.groupby(list(factors))[traits].transform("mean") - data[traits].mean()
    return (gaps.T @ gaps).to_numpy()


def strata(data, traits):
    block, dose, variety = (products(data, traits, f) for f in ("block", "dose", "variety"))
    whole = products(data, traits, "block", "dose") - block - dose
    both = products(data, traits, "dose", "variety") - dose - variety
    total = products(data, traits, "block", "dose", "variety")
    return dose, whole, variety, both, total - block - dose - whole - variety - both


def test_a_balanced_split_plot_has_the_tests_and_errors_of_its_analysis_of_variance(plots):
    fit = bp.fit(bp.Model(plots, "y", fixed="block + dose * variety", random="block:dose"))
    df = np.array([2, 8, 5, 10, 60])
    squares = np.ravel(strata(plots, ["y"])) / df
    table = bp.wald(fit).to_frame().set_index("term").loc[["dose", "variety", "dose:variety"]]
    tested, errors = [0, 2, 3], [1, 4, 4]
    ratios = squares[tested] / squares[errors]
    assert list(table["df"]) == list(df[tested])
    assert_allclose(table["f"], ratios, rtol=1e-4)
    assert_allclose(table["denominator_df"], df[errors], rtol=1e-3)
    assert_allclose(table["p_value"], stats.f.sf(ratios, df[tested], df[errors]), rtol=2e-2)
    for term, square, size in ("dose", squares[1], 30), ("variety", squares[4], 15):
        found = bp.means(fit, term)
        assert_allclose(found.estimates["y"], plots.groupby(term)["y"].mean())
        assert_allclose(found.sed, np.sqrt(2.0 * square / size), rtol=1e-4)
        assert found.heritability is None
    cells = bp.means(fit, "dose:variety")
    assert_allclose(cells.estimates["y"], plots.groupby(["dose", "variety"])["y"].mean())
    across = np.sqrt(2.0 * (squares[1] + 5.0 * squares[4]) / 30.0)
    assert cells.difference_errors().loc["d0:v0", "d1:v0"] == pytest.approx(across, rel=1e-4)


def test_two_traits_together_have_hotellings_test(plots):
    data = plots[plots["dose"] != "d2"]
    fit = bp.fit(bp.Model(data, ["y", "z"], fixed="block + dose * variety", random="block:dose"))
    dose, whole, *_ = strata(data, ["y", "z"])
    table = bp.wald(fit).to_frame().set_index(["term", "trait"]).loc["dose"]
    ratios = [*(4.0 * np.diag(dose / whole)), 1.5 * np.trace(np.linalg.solve(whole, dose))]
    assert_allclose(table["f"], ratios, rtol=1e-3)
    assert_allclose(table["denominator_df"], [4, 4, 3], rtol=1e-2)


def test_the_heritability_of_a_mean_is_the_textbooks_in_a_balanced_trial(plots):
    data = plots.assign(y=plots["y"] + np.tile(np.random.default_rng(1).normal(size=18), BLOCKS))
    model = bp.Model(data, "y", "variety", None, "block * dose", "variety:dose", family="clonal")
    fit = bp.fit(model)
    genetic, interaction, residual = (each.iloc[0, 0] for each in fit.covariances.values())
    share = genetic / (genetic + interaction / DOSES + residual / (DOSES * BLOCKS))
    found, own = bp.means(fit, "variety"), data.groupby("variety")["y"].mean()
    assert found.heritability["y"] == pytest.approx(share)
    assert_allclose(found.estimates["y"], own.mean() + share * (own - own.mean()))
    assert list(found.to_frame()["level"]) == list(own.sort_values(ascending=False).index)
    assert_allclose(fit.estimates["broad_sense_heritability"], fit.heritability)


def gls(x, v, y):
    weighted = np.linalg.solve(v, x)
    covariance = np.linalg.pinv(x.T @ weighted, hermitian=True, rcond=1e-11)
    effects = covariance @ weighted.T @ y
    return effects, covariance, (y - x @ effects) @ np.linalg.solve(v, y - x @ effects)


def test_unbalanced_traits_with_related_varieties_agree_with_dense_gls(plots):
    rng, labels = np.random.default_rng(5), sorted(set(plots["variety"]))
    data = plots.sample(70, random_state=1).assign(z=lambda d: d["z"].mask(rng.random(70) < 0.2))
    root = rng.normal(size=(VARIETIES, 4))
    related = pd.DataFrame(root @ root.T, labels, labels)
    own = bp.Term("nonadditive", "variety")
    model = bp.Model(data, ["y", "z"], "variety", related, "dose + block", own, shared="poly(x, 2)")
    given = {"genetic": [[1.0, 0.3], [0.3, 2.0]], "nonadditive": [[0.5, 0.1], [0.1, 0.4]]}
    fit = bp.fit(model)
    book, given = Textbook(model.design), {name: fit.covariances[name].to_numpy() for name in given}
    v, cells = book.variance(fit._matrices), book.seen
    doses, blocks = (pd.get_dummies(data[name]).to_numpy(float) for name in ("dose", "block"))
    curve = np.tile(data[["x"]].to_numpy() ** [1, 2], (2, 1))

    def design(*parts):
        return np.hstack([np.kron(np.eye(2), np.hstack(parts)), curve])[cells]

    x = design(doses, blocks)
    effects, covariance, squares = gls(x, v, book.y)
    table = bp.wald(fit).to_frame().set_index(["term", "trait"])
    for key, rest in {
        ("dose", "(all)"): design(blocks),
        ("dose", "z"): np.delete(x, [8, 9, 10], axis=1),
        ("poly(x, 2)", "(all)"): x[:, :-2],
    }.items():
        assert table.loc[key, "wald"] == pytest.approx(gls(rest, v, book.y)[2] - squares)
        assert table.loc[key, "df"] == np.linalg.matrix_rank(x) - np.linalg.matrix_rank(rest)

    prior = np.kron(given["genetic"], related) + np.kron(given["nonadditive"], np.eye(VARIETIES))
    across = prior @ np.kron(np.eye(2), pd.get_dummies(data["variety"]).to_numpy(float))[cells].T
    slopes, found = np.linalg.solve(v, across.T).T, bp.means(fit, "variety")
    row = np.r_[np.zeros(8), [1 / 3] * 3, [1 / 5] * 5, data.dropna()["x"].mean() ** np.r_[1, 2]]
    values = row @ effects + slopes @ (book.y - x @ effects)
    errors = prior - slopes @ across.T + (row - slopes @ x) @ covariance @ (row - slopes @ x).T
    assert_allclose(found.estimates["z"], values[VARIETIES:])
    assert_allclose(found.standard_errors["z"], np.sqrt(np.diag(errors))[VARIETIES:], rtol=1e-6)
    total = given["genetic"] * np.mean(np.diag(related)) + given["nonadditive"]
    broad = np.diag(total) / np.diag(total + fit.residual)
    assert_allclose(fit.estimates["broad_sense_heritability"], broad)


@pytest.mark.parametrize(
    "fixed", ["dose + dose:block", "dose + plot", "plot + dose", "dose * block"]
)
def test_nested_factors_are_averaged_over_the_combinations_present(plots, fixed):
    data = plots.assign(plot=plots["dose"] + plots["block"])
    data = data[~data["plot"].isin(["d0b0", "d0b1", "d2b4"])]
    fit = bp.fit(bp.Model(data, "y", fixed=f"variety + {fixed}"))
    # Crossed factors weigh each cell that occurs alike, and nested ones each outer level.
    outer = "plot" if "*" in fixed else "dose"
    level = data.groupby(outer)["y"].mean().mean()
    expected = data.groupby("variety")["y"].mean() - data["y"].mean() + level
    assert_allclose(bp.means(fit, "variety").estimates["y"], expected)
    assert bp.wald(fit).to_frame().set_index("term").loc["dose", "df"] == 2
    if "*" not in fixed:
        assert_allclose(bp.means(fit, "dose").estimates["y"], data.groupby("dose")["y"].mean())


@pytest.mark.parametrize("absent", ["v0", "v3"])
def test_a_variety_that_is_absent_from_a_cell_has_no_mean(plots, absent):
    data = plots[(plots["variety"] != absent) | (plots["dose"] != "d1")]
    found = bp.means(bp.fit(bp.Model(data, "y", fixed="variety * dose")), "variety")
    expected = data.groupby("variety")["y"].mean().mask(lambda own: own.index == absent)
    assert_allclose(found.estimates["y"], expected)
    assert f"Not estimable in y: {absent}, since cells" in str(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["rows"][-1]["rank"] is None


def test_draws_add_the_variance_between_their_means(plots):
    model = bp.Model(plots[7:], "y", "variety", fixed="dose + block", family="clonal")
    draws = bp.sample_asymptotic(bp.fit(model), draws=50, seed=1)
    two = draws["posterior"].to_dataset().isel(chain=[0], draw=[0, 1])
    one, other = (bp.means(two.isel(draw=[k]), "variety", model) for k in range(2))
    within = (one.standard_errors**2 + other.standard_errors**2) / 2.0
    between = ((one.estimates - other.estimates) / 2.0) ** 2
    assert_allclose(bp.means(two, "variety", model).standard_errors ** 2, within + between)
    point = bp.point_estimate(draws, "entropy")
    assert_allclose(point["broad_sense_heritability"], point["heritability"])


def test_the_denominator_allows_for_estimated_autocorrelations():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(product(range(8), range(9)), columns=["row", "col"])
    gaps = [np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2)) for name in data]

    def variance(values):
        return values[0] * values[1] ** gaps[0] * values[2] ** gaps[1]

    data["y"] = np.linalg.cholesky(variance([1.0, 0.6, 0.4])) @ rng.normal(size=72)
    data["half"] = np.where(data["col"] < 4, "west", "east")
    field = bp.Spatial("row", "col")
    fit = bp.fit(bp.Model(data, "y", fixed="half", random=field, residual=False))
    at = np.append(fit.covariances["spatial"], fit.correlation_parameters["estimate"])
    book, y, steps = Textbook(fit.model.design), data["y"].to_numpy(), 1e-6 * np.eye(3)
    projection = book.projection(fit._matrices)
    working = [(variance(at + h) - variance(at - h)) / 2e-6 @ projection @ y for h in steps]
    covariance = np.linalg.inv(0.5 * np.array(working) @ projection @ np.transpose(working))
    own, *ahead = (gls(book.x, variance(at + h), y)[1][1, 1] for h in (0.0, *steps))
    slopes = (np.array(ahead) - own) / 1e-6
    expected = 2.0 * own**2 / (slopes @ covariance @ slopes)
    assert bp.wald(fit).to_frame()["denominator_df"][0] == pytest.approx(expected, rel=1e-3)
    assert bp.means(fit, "half").sed["mean"]["y"] == pytest.approx(np.sqrt(own), rel=1e-5)


@pytest.mark.parametrize("kind", ["maternal", "two matrices"])
def test_the_genetic_terms_means_differ_as_breeding_values_do(kind):
    rng = np.random.default_rng(6)
    pedigree = random_pedigree(rng, 80)
    data = bp.simulate(pedigree, np.eye(1), np.eye(1), seed=1).set_axis(["id", "y"], axis=1)
    data = data.assign(dam=pedigree.ids[pedigree.dam], sex=["f", "m"] * 40)[pedigree.dam >= 0]
    root = rng.normal(size=(80, 10))
    further = bp.Term(
        "markers", "id", relationship=pd.DataFrame(root @ root.T, *[pedigree.ids] * 2)
    )
    random = bp.Maternal("dam") if kind == "maternal" else further
    fit = bp.fit(bp.Model(data, "y", "id", pedigree, "sex", random))
    effects, found = bp.predict(fit), bp.means(fit, "genetic").estimates["y"]
    level = effects.fixed_effects["estimate"] @ [1.0, 0.5]
    assert_allclose(found, level + effects.breeding_values["y"][found.index])
    own = effects.random_effects.set_index("level")["estimate"].reindex(found.index, fill_value=0.0)
    assert_allclose(bp.means(fit, "id").estimates["y"], found + own.astype(float))


def test_a_permanent_term_is_genetic_only_in_clones(plots):
    rng, labels = np.random.default_rng(2), sorted(set(plots["variety"]))
    roots = rng.normal(size=(2, VARIETIES, VARIETIES))
    additive, dominance = (pd.DataFrame(root @ root.T, labels, labels) for root in roots)

    def broad(**terms):
        model = bp.Model(plots, "y", "variety", additive, permanent=True, **terms)
        variances = np.arange(1.0, len(model.terms) + 1.0)[:, None, None]
        return Labels.of(model).dataset(variances).get("broad_sense_heritability")

    assert broad() is None
    assert broad(random=bp.Dominance(dominance)).item() == pytest.approx((1 + 3) / 10)
    assert broad(family="clonal").item() == pytest.approx((1 + 2) / 6)


def test_the_command_gives_means_tests_and_the_heritability_of_a_mean(plots, run, tmp_path):
    plots.to_csv(path := tmp_path / "plots.csv", index=False)
    words = ["fit", path, "--traits", "y", "--id", "variety", "--fixed", "block * dose + x"]
    content = json.loads(run(*words, "--means", "dose", "--wald", "--json")[1])
    fit = bp.fit(bp.Model(path, "y", "variety", fixed="block * dose + x"))
    assert content["means"]["dose"] == bp.means(fit, "dose").to_dict()
    assert content["wald"] == bp.wald(fit).to_dict()
    assert_allclose(content["mean_heritability"], bp.means(fit, "variety").heritability)
    for term, message in ("x", "is a covariate"), ("varity", "Did you mean 'variety'"):
        status, _, errors = run(*words, "--means", term)
        assert status
        assert message in errors


def test_a_joint_test_with_too_few_degrees_of_freedom_has_no_p_value():
    # One effect in each of two traits, with ν = 1.4 and 20: the denominator has ν − 1.
    found = _distribution(
        np.full(2, 2.0), np.full(2, 1800.0), 4 / np.array([1.4, 20]), np.full(2, 2)
    )
    assert found["denominator_df"] == pytest.approx([0.4, 19])
    assert np.isnan(found["p_value"][0]) and found["p_value"][1] < 1e-10
