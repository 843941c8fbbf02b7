"""Models that gave wrong numbers in silence. The files are simulated.

Unless a test names another source, its values are from a dense REML fit.
"""

import json

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.samples import marker_relationship, quietly, random_model, random_pedigree
from tests.textbook import tabular

QUICK = {"draws": 300, "tune": 200, "chains": 2, "progress": False}


def variances(fit):
    return [matrix.iloc[0, 0] for matrix in fit.covariances.values()]


@pytest.mark.parametrize("name", ["offspring", "wing_pair"])
def test_repeated_records_in_a_sire_model(cases, name, tmp_path):
    data = pd.read_csv(cases / "sire-repeats/wings.csv").rename(columns={"offspring": name})
    model = quietly(bp.Model, data, "wing", "sire", family="half-sib", random=name)
    bp.save(bp.fit(model), tmp_path / "fit.nc")
    for fit in (bp.fit(model), bp.fit(bp.load(tmp_path / "fit.nc").model)):
        assert variances(fit) == pytest.approx([0.2987, 0.6976, 0.04998], abs=1e-4)
        assert fit.log_likelihood == pytest.approx(68.8642, abs=1e-4)
    assert "taken as individuals" in " ".join(model.notes) and model.relationship is None
    assert bp.fit(model, "log-eigen", tuning="CV3").converged


def test_a_sire_model_without_a_term_for_its_individuals_is_told_so(cases):
    with pytest.warns(bp.BayespenWarning, match="Add 'offspring' to the random terms"):
        bp.Model(cases / "sire-repeats/wings.csv", "wing", "sire", family="half-sib")


def families(repeats):
    rng, who = np.random.default_rng(0), np.arange(150).repeat(repeats)
    effects = rng.normal(size=(30, 2))[who // 5] + 2 * rng.normal(size=(150, 2))[who]
    data = pd.DataFrame(effects + 0.5 * rng.normal(size=effects.shape), columns=["a", "b"])
    data.loc[::7, "b"] = np.nan
    return data.assign(
        sire=[f"a{i // 5}" for i in who],
        animal=[f"o{i}" for i in who],
        number=who % 5 + 1,
        pen=rng.choice(list("pqrstuvw"), len(who)),
        site=rng.choice(list("xy"), len(who)),
        w=rng.uniform(0.5, 2, len(who)),
    )


@pytest.mark.parametrize("family", ["half-sib", "full-sib"])
@pytest.mark.parametrize(
    ("repeats", "shared", "own", "as_pedigree"),
    [
        (1, {}, {}, {}),
        (1, {"random": "pen", "fixed": "site"}, {}, {}),
        (1, {"residual_by": "site"}, {}, {}),
        (1, {"weights": "w"}, {"individual": "animal"}, {}),
        (2, {}, {"random": "animal"}, {"permanent": True}),
        (2, {"permanent": True, "random": "pen"}, {"individual": "number"}, {}),
        (2, {"weights": "w"}, {"random": "sire:number", "individual": "number"}, {"permanent": 1}),
        (2, {}, {"individual": "animal"}, {}),
    ],
)
def test_a_family_model_equals_its_pedigree_model(family, repeats, shared, own, as_pedigree):
    data = families(repeats)
    rows = data.drop_duplicates("animal")
    dams = "dam of " + rows["sire"] if family == "full-sib" else [None] * len(rows)
    pedigree = bp.Pedigree(rows["animal"], rows["sire"], dams)
    short = quietly(bp.Model, data, ["a", "b"], "sire", family=family, **shared, **own)
    long = quietly(bp.Model, data, ["a", "b"], "animal", pedigree, **shared, **as_pedigree)
    for penalty in (None, "auto"):
        ours, theirs = (bp.fit(model, penalty) for model in (short, long))
        assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-4)
        for one, other in zip(ours.covariances.values(), theirs.covariances.values(), strict=True):
            np.testing.assert_allclose(one, other, atol=2e-3)
    if family == "half-sib":
        sires = [bp.predict(fit).breeding_values.loc[rows["sire"]] for fit in (ours, theirs)]
        np.testing.assert_allclose(2 * sires[0], sires[1], atol=1e-3)


@pytest.mark.parametrize("dense", [False, True])
def test_related_sires_with_repeated_records_on_their_offspring(dense):
    data, sires = families(2), random_pedigree(np.random.default_rng(1), 30)
    rows, names = data.drop_duplicates("animal"), np.append(sires.ids.to_numpy(), None)
    whole = bp.Pedigree(
        [*sires.ids, *rows["animal"]],
        [*names[sires.sire], *rows["sire"]],
        [*names[sires.dam], *[None] * len(rows)],
    )
    # A sire model gives every offspring ¾G of its own, even that of an inbred sire.
    places = sires.ids.get_indexer(rows["sire"])
    values = 0.25 * tabular(sires)[np.ix_(places, places)] + 0.75 * np.eye(len(rows))
    np.testing.assert_allclose(
        np.tril(whole.matrix(rows["animal"]).values - values, -1), 0, atol=1e-12
    )
    matrix = bp.RelationshipMatrix(values, rows["animal"], genetic_scale=1.0)
    related = sires.matrix() if dense else sires
    short = bp.Model(data, "a", "sire", related, random="animal", family="half-sib")
    ours, theirs = map(bp.fit, (short, bp.Model(data, "a", "animal", matrix, permanent=True)))
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-5)
    assert variances(ours) == pytest.approx(variances(theirs), abs=1e-3)


def test_inbred_lines_have_twice_the_genetic_variance():
    data = families(2)
    lines = data["animal"].unique()
    matrix = bp.RelationshipMatrix(2 * np.eye(len(lines)), lines, genetic_scale=2.0)
    for penalty in (None, "auto"):
        ours = bp.fit(bp.Model(data, ["a", "b"], "animal", family=2), penalty)
        theirs = bp.fit(quietly(bp.Model, data, ["a", "b"], "animal", matrix), penalty)
        np.testing.assert_allclose(ours.genetic, theirs.genetic, rtol=1e-4)
        np.testing.assert_allclose(ours.heritability, theirs.heritability, rtol=1e-4)
    errors = [bp.predict(fit).standard_errors.loc[lines] for fit in (ours, theirs)]
    np.testing.assert_allclose(*errors, rtol=1e-4)
    with pytest.raises(bp.InputError, match="leave family out"):
        bp.Model(data, "a", "animal", matrix, family=2)


@pytest.mark.parametrize("name", ["copied", "once"])
def test_a_trait_that_was_measured_once(cases, name, tmp_path):
    folder = cases / "once-measured"
    given = folder / f"{name}.csv", ["boldness", "fitness"], "animal", folder / "pedigree.csv"
    with pytest.warns(bp.BayespenWarning) as caught:
        fit = bp.fit(bp.Model(*given, permanent=True))
    assert any("measured once" in str(each.message) for each in caught) == (name == "copied")
    # The dense fit had no residual covariance between fitness and any one trial.
    apart = bp.fit(fit.model, zero={"residual": "diagonal"})
    assert apart.heritability["fitness"] == pytest.approx(0.387, abs=1e-3)
    assert apart.genetic_correlation.iloc[0, 1] == pytest.approx(0.485, abs=1e-3)
    # The permanent and the residual variance are confounded, but h² needs only their sum.
    alone = bp.fit(bp.Model(fit.model.records, "fitness", *given[2:]))
    bp.save(fit, tmp_path / "fit.nc")
    for errors in (fit.errors, bp.load(tmp_path / "fit.nc").errors):
        expected = alone.errors["heritability"].item()
        assert errors["heritability"][1] == pytest.approx(expected, rel=0.05)
        assert np.isnan(errors["residual"][1, 1]) and np.isfinite(errors["phenotypic"]).all()


def test_a_liability_has_steady_summaries_and_breeding_values(cases):
    """The right values are from quadrature under the base measure of `auto`."""
    from scipy import special, stats

    data = pd.read_csv(cases / "liability-scale/trial.csv")
    model = bp.Model(data, "surv", "family", family="half-sib", response={"surv": "binary"})
    alive, size = (
        (data["surv"] == "alive").groupby(data["family"], sort=False).agg(["sum", "size"]).T.values
    )
    shares, means = (np.arange(100) + 0.5) / 100, np.linspace(-1.5, 1.5, 61)
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    values = np.sqrt(shares / 4)[:, None, None] * nodes
    z = ((means[:, None] + values) / np.sqrt(1 - shares / 4)[:, None, None])[..., None]
    joint = np.exp(alive * special.log_ndtr(z) + (size - alive) * special.log_ndtr(-z))
    joint *= weights[:, None]
    m = np.array([0.2, 0.3, 0.4, 0.5, 0.6])[:, None]
    logs = np.log(joint.sum(axis=2)).sum(axis=-1) - 0.5 * (means / 2.5) ** 2
    prior = (
        stats.beta.pdf(shares, 3 * m, 3 - 3 * m).mean(axis=0) * shares**0.02 * (1 - shares) ** 0.2
    )
    posterior = special.softmax(logs + np.log(prior)[:, None])
    first = posterior[..., None] * joint[..., 0] / joint[..., 0].sum(axis=2, keepdims=True)
    value, square = ((first * values**k).sum() for k in (1, 2))
    median = np.interp(0.5, posterior.sum(axis=1).cumsum(), shares + 0.005)
    for seed in (1, 2):
        tree = quietly(bp.sample, model, "auto", seed=seed, **QUICK | {"draws": 1000})
        found = bp.compare(it=tree).to_dict()["it"]
        assert found["covariances"]["genetic"][0][0] == pytest.approx(
            median / (1 - median), rel=0.15
        )
        row = bp.predict(tree, model, draws=400).to_frame().set_index("id").loc["s0"]
        assert row["breeding_value"] == pytest.approx(value, abs=0.05)
        assert row["standard_error"] == pytest.approx(np.sqrt(square - value**2), rel=0.1)
        explained = 1 - (square - value**2) / (posterior.sum(axis=1) @ shares / 4)
        assert row["reliability"] == pytest.approx(explained, abs=0.05)


def test_each_variance_of_a_diagonal_matrix_has_its_own_inverse_wishart_prior(cases):
    """The right values are MCMCglmm's, under ``idh``."""
    model = bp.Model(cases / "diagonal-prior/d.csv", ["a", "b", "c"], "fam")
    prior = bp.penalties.InverseWishart(V=0.5 * np.eye(3), nu=3.002)
    both = {"genetic": "diagonal", "residual": "diagonal"}
    tree = bp.sample(model, prior, structure=both, seed=1, progress=False)
    medians = np.diag(tree["posterior"]["genetic"].median(("chain", "draw")))
    assert medians == pytest.approx([0.363, 0.555, 0.774], rel=0.05)
    single = bp.penalties.InverseWishart(V=[[0.5]], nu=3.002)
    alone = [bp.fit(bp.Model(model.records, t, "fam"), single).genetic.iloc[0, 0] for t in "abc"]
    assert np.diag(bp.fit(model, prior, structure=both).genetic) == pytest.approx(alone, rel=1e-4)


def test_each_term_can_have_its_own_inverse_wishart_prior(tmp_path):
    model, given = random_model(1), {"genetic": 4.0, "residual": 9.0}
    scales = {"genetic": np.eye(2), "residual": np.diag([2.0, 50.0])}
    bp.save(bp.fit(model, bp.penalties.InverseWishart(V=scales, nu=given)), tmp_path / "fit.nc")
    fit = bp.load(tmp_path / "fit.nc")
    expected = sum(
        (nu + 3) * np.linalg.slogdet(matrix)[1]
        + nu * np.trace(np.linalg.solve(matrix, scales[term]))
        for (term, nu), matrix in zip(given.items(), fit._matrices, strict=True)
    )
    assert fit.penalty.value_and_gradient(fit._matrices)[0] == pytest.approx(expected)
    with pytest.raises(bp.InputError, match="one number for each of the terms"):
        bp.fit(model, bp.penalties.InverseWishart(nu={"genetic": 4.0}))
    with pytest.raises(bp.InputError, match="nu must be a number"):
        bp.penalties.InverseWishart(nu={"genetic": "four"})


def test_covariances_of_a_regression_keep_their_range(cases):
    data, pedigree = pd.read_csv(cases / "given-range/traits.csv"), cases / "given-range/ped.csv"

    def model(rows, span=None):
        along = bp.Legendre("age", 1, range=span)
        return quietly(bp.Model, rows, "y", "animal", pedigree, "age", regression=along)

    fit, young = bp.fit(model(data)), data[data["age"] < 6]
    for use in (
        lambda other: bp.predict(other, covariances=fit.covariances),
        lambda other: bp.simulate(other, fit.genetic, fit.residual, seed=1),
        lambda other: bp.fit(other, start=fit),
    ):
        with pytest.raises(bp.InputError, match="Give it their range"):
            use(model(young))
        use(model(young, fit.model.settings["regression"].range))
    bare = {term: matrix.to_numpy() for term, matrix in fit.covariances.items()}
    assert "another range" in str(bp.predict(model(young), covariances=bare))


def grouped(cases, order):
    table = pd.read_csv(cases / "groups-accuracy/ped.csv")
    table = table.sort_values("group", ascending=order, kind="stable")
    pedigree = bp.read_pedigree(table, groups="group")
    return bp.fit(bp.Model(cases / "groups-accuracy/traits.csv", "y", "animal", pedigree))


def test_genetic_groups_count_on_both_sides_of_an_accuracy(cases):
    table = bp.cross_validate(grouped(cases, True), refit=False, seed=1)
    assert table["predictive_ability"].item() < table["accuracy"].item() < 0.95


def test_reliabilities_do_not_depend_on_which_group_comes_first(cases):
    one, other = (bp.predict(grouped(cases, order)) for order in (True, False))
    assert set(one.fixed_effects["effect"]) != set(other.fixed_effects["effect"])
    np.testing.assert_allclose(
        one.reliability, other.reliability.loc[one.reliability.index], atol=1e-6
    )
    assert one.reliability["y"].max() > 0.3


def test_a_residual_for_each_value_of_a_covariate_is_refused(cases):
    data = pd.read_csv(cases / "residual-by-covariate/traits.csv")
    given = "t1", "animal", cases / "residual-by-covariate/ped.csv"
    assert bp.fit(bp.Model(data, *given)).heritability.item() == pytest.approx(0.306, abs=1e-3)
    for decimals in (4, 1):
        with pytest.raises(bp.InputError, match="too few records for a residual matrix"):
            bp.Model(data.round({"age": decimals}), *given, residual_by="age")
    with pytest.warns(bp.BayespenWarning, match=r"rare \(2\)"):
        bp.Model(data.assign(age=["rare"] * 2 + ["usual"] * 118), *given, residual_by="age")


def test_maternal_effects_on_one_trait_with_unknown_dams(cases, run):
    folder = cases / "maternal-one-trait"
    words = "--traits wean,gain --id animal --maternal dam --term-traits maternal=wean --json"
    status, text, _ = run(
        "fit", folder / "calves.csv", *words.split(), "--pedigree", folder / "pedigree.csv"
    )
    found = json.loads(text)
    matrices = found["covariances"]
    assert status == 0 and not found["model"]["records"]["left_out"]
    assert found["log_likelihood"] == pytest.approx(-720.0416, abs=1e-4)
    assert np.allclose(matrices["genetic"], [[1.7810, 0.5366], [0.5366, 1.1874]], atol=2e-4)
    assert np.allclose(matrices["maternal"], [[0.8626, 0], [0, 0]], atol=2e-4)
    assert np.allclose(matrices["direct_maternal"], [[-0.7657, 0], [-0.1035, 0]], atol=2e-4)


def test_a_singular_residual_matrix_does_not_slow_the_search(cases):
    model = bp.Model(cases / "slow-mode/d.csv", list("abcdefg"), "line", random="day")
    mode = bp.fit(model, "auto")
    assert mode.converged and mode.iterations < 60 and mode.ranks["residual"] < 7
    assert bp.fit(model).log_likelihood == pytest.approx(-195.7043, abs=1e-4)


@pytest.mark.parametrize(
    ("structure", "expected"), [(None, -3679.519), ({"genetic": "factor-analytic-1"}, -3683.377)]
)
def test_unknown_covariances_do_not_slow_the_search(reference, structure, expected):
    terms = ["county:rep", "county:row", "county:col"]
    options = {"random": terms, "family": "clonal", "traits_by": "county"}
    model = bp.Model(reference / "counties/traits.csv", "yield", "gen", **options)
    fit = bp.fit(model, structure=structure)
    assert fit.converged and fit.iterations < 60
    assert fit.log_likelihood == pytest.approx(expected, abs=2e-3)


def test_a_fit_can_be_stopped_and_resumed_on_the_command_line(cases, run, tmp_path):
    words = "fit", cases / "diagonal-prior/d.csv", "--traits", "a,b,c", "--id", "fam", "--json"
    status, out, error = run(*words, "--max-iterations", 2)
    assert status == 0 and not json.loads(out)["converged"] and "limit of 2" in error
    (tmp_path / "start.json").write_text(out)
    resumed, whole = (
        json.loads(run(*words, *more)[1]) for more in (["--start", tmp_path / "start.json"], [])
    )
    assert resumed["log_likelihood"] == pytest.approx(whole["log_likelihood"])
    assert resumed["iterations"] < whole["iterations"]


def test_the_recipe_for_hybrids_raises_no_alarm():
    rng = np.random.default_rng(0)
    dent, flint = (marker_relationship(rng, 15, 60) for _ in range(2))
    pairs = pd.DataFrame({"dent": dent.ids.repeat(5), "flint": rng.choice(flint.ids, 75)})
    data = pairs.assign(y=rng.normal(size=75))
    model = bp.Model(data, "y", "dent", dent, random=bp.Term("flint", relationship=flint))
    assert "permanent" not in " ".join(model.notes)
    data["hybrid"] = ["MF8798", "G12", *(f"DK{k}" for k in range(23))] * 3
    assert "codes for groups" not in " ".join(bp.Model(data, "y", "hybrid", family="clonal").notes)


def test_marker_dominance_counts_in_p_with_its_scale():
    rng, ids = np.random.default_rng(0), [f"i{k}" for k in range(120)]
    related = bp.genomic_relationship(
        rng.binomial(2, rng.uniform(0.05, 0.3, 80), (120, 80)), ids=ids
    )
    data = pd.DataFrame(
        {"id": ids * 2, "y": np.tile(rng.normal(size=120), 2) + rng.normal(size=240)}
    )
    model = quietly(bp.Model, data, "y", "id", related, random=bp.Dominance())
    scale = model.design.terms[1].relationship.values.diagonal().mean()
    fit, draws = bp.fit(model), quietly(bp.sample, model, "auto", seed=1, **QUICK)
    assert scale > 1.4 and f"adds {scale:.4g} times" in str(fit)
    for found in (fit.estimates, bp.point_estimate(draws, "entropy")):
        genetic, dominance, residual = (found[term].item() for term in model.terms)
        rest, own = scale * dominance + residual, related.genetic_scale * genetic
        assert found["phenotypic"].item() == pytest.approx(genetic + rest)
        assert found["heritability"].item() == pytest.approx(own / (own + rest))
