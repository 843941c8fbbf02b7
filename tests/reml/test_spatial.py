"""AR1 × AR1 in a field, against dense formulas and ASReml."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import bayespen as bp
from bayespen.arrays import pack_gradient
from bayespen.likelihood import engine_for
from bayespen.likelihood.cells import CellEngine
from bayespen.likelihood.choice import mixed_model_engine
from bayespen.likelihood.engine import centre
from tests.samples import mixture, quietly, random_stack
from tests.textbook import Textbook

FIELD = bp.Spatial("row", "col", by="site")


def correlations(data, by_row, by_col):
    row, col, site = (data[name].to_numpy() for name in ("row", "col", "site"))
    apart = by_row ** np.abs(row - row[:, None]) * by_col ** np.abs(col - col[:, None])
    return apart * (site == site[:, None])


@pytest.fixture(scope="module")
def data():
    """Two sites of different shapes, with holes and a row that is not there."""
    rng = np.random.default_rng(3)
    plots = [("a", r, c) for r in (0, 1, 2, 3, 5, 6, 7, 8) for c in range(1, 9)]
    plots += [("b", r, c) for r in range(3, 9) for c in range(-2, 8)]
    table = pd.DataFrame(plots, columns=["site", "row", "col"]).sample(110, random_state=1)
    variety = rng.integers(20, size=110)
    y = np.linalg.cholesky(correlations(table, 0.7, 0.5)) @ rng.normal(size=110)
    y += rng.normal(size=20)[variety] + 0.5 * rng.normal(size=110)
    return table.assign(variety=[f"v{v}" for v in variety], y=y).reset_index(drop=True)


def test_the_field_is_the_product_of_two_autoregressions(data):
    term = bp.Model(data, "y", random=bp.Spatial("row", "col", "site", start=(0.6, -0.3)))
    term = term.design.terms[0]
    field, size = term.relationship, 9 * 8 + 6 * 10
    whole, (precision, determinant) = field.among(np.arange(size)), field.precision()
    np.testing.assert_allclose(whole[np.ix_(term.codes, term.codes)], correlations(data, 0.6, -0.3))
    root = field._correlated(np.eye(size))
    for found in (np.linalg.inv(precision.toarray()), field._times(np.eye(size)), root @ root.T):
        np.testing.assert_allclose(found, whole, atol=1e-12)
    assert determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    assert term.levels[term.codes[0]] == "{site}:{row}:{col}".format(**data.iloc[0])


@pytest.mark.parametrize(
    ("features", "kind", "options"),
    [
        ({"classes", "partial"}, "pedigree", {"weights": "w", "family": "half-sib"}),
        (set(), "matrix", {}),
    ],
)
def test_derivatives_by_the_autocorrelations_match_the_textbook(features, kind, options):
    model = mixture(1, features | {"spatial"}, kind, size=30, missing=0.2, **options)
    design, point = model.design, random_stack(model, 2)
    values, live = {"spatial.row": 0.8, "spatial.col": 0.0}, design.components.live
    book = Textbook(design.at(values))
    p, changes = book.projection(point), []
    for name, value in values.items():
        ahead, behind = (Textbook(design.at(values | {name: value + h})) for h in (1e-5, -1e-5))
        changes.append((ahead.variance(point) - behind.variance(point)) / 2e-5)
    for slot, a, b in zip(*np.tril(design.components.pattern).nonzero(), strict=True):
        unit = np.zeros(point.shape)
        unit[slot, a, b] = unit[slot, b, a] = 1.0
        changes.insert(-2, book.variance(unit))
    variates = np.array(changes) @ p @ book.y
    gradient = 0.5 * (variates @ p @ book.y - np.sum(p * np.array(changes), axis=(1, 2)))
    for engine in (mixed_model_engine(design, centre(design)), CellEngine(design, centre(design))):
        before, found = engine.value(point), engine.at(values).joint_derivatives(point, True)
        assert found.value == pytest.approx(book.value(point), abs=1e-7)
        ours = np.append(pack_gradient(found.gradient)[live], found.slopes)
        np.testing.assert_allclose(ours, gradient, rtol=1e-5, atol=1e-7)
        information = 0.5 * variates @ p @ variates.T
        np.testing.assert_allclose(found.information, information, rtol=1e-5, atol=1e-7)
        assert engine.value(point) == before


@pytest.mark.parametrize("nugget", [True, False])
def test_the_fit_is_the_dense_maximum(data, nugget):
    fit = bp.fit(bp.Model(data, "y", "variety", fixed="site", random=FIELD, residual=nugget))
    x, y = pd.get_dummies(data["site"]).to_numpy(float), data["y"].to_numpy()
    same = data["variety"].to_numpy() == data["variety"].to_numpy()[:, None]

    def variance(t):
        return t[2] * same + t[3] * correlations(data, *t[:2]) + nugget * t[-1] * np.eye(len(y))

    def projection(t):
        inverse = np.linalg.inv(variance(t))
        return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)

    def loss(t):
        v = variance(t)
        terms = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1]
        return 0.5 * (terms + y @ projection(t) @ y)

    count = 4 + nugget
    ours = [*fit.autocorrelations["estimate"], *(m.iloc[0, 0] for m in fit.covariances.values())]
    ours = np.array(ours[:count])
    bounds = [(-0.99, 0.99)] * 2 + [(0.01, 9.0)] * (count - 2)
    best = minimize(loss, 0.9 * ours, bounds=bounds, tol=1e-12)
    assert fit.converged
    assert fit.iterations < 20
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(ours, best.x, atol=1e-3)
    assert fit.heritability["y"] == pytest.approx(ours[2] / ours[2:].sum())

    p, steps = projection(ours), 1e-6 * np.eye(count)
    variates = np.array([(variance(ours + h) - variance(ours - h)) / 2e-6 @ p @ y for h in steps])
    errors = [m.iloc[0, 0] for m in fit.standard_errors.values()]
    errors = [*fit.autocorrelations["standard_error"], *errors][:count]
    expected = np.sqrt(np.diag(np.linalg.inv(0.5 * variates @ p @ variates.T)))
    np.testing.assert_allclose(errors, expected, rtol=1e-3)

    effects = bp.predict(fit).random_effects.set_index("level")["estimate"]
    plots = [f"{s}:{r}:{c}" for s, r, c in data[["site", "row", "col"]].to_numpy()]
    trend = ours[3] * correlations(data, *ours[:2]) @ p @ y
    np.testing.assert_allclose(effects[plots], trend, atol=1e-5)


def test_a_saved_fit_keeps_its_autocorrelations_and_refits(data, tmp_path):
    fit = bp.fit(bp.Model(data, "y", "variety", random=FIELD, residual=False))
    bp.save(fit, tmp_path / "fit.nc")
    again = bp.load(tmp_path / "fit.nc")
    assert str(again) == str(fit)
    assert again.model.design.parameters == fit.model.design.parameters
    assert bp.fit(again.model).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    with pytest.raises(bp.InputError, match="model with a nugget"):
        bp.null_test(fit, term="spatial", seed=1, workers=1)


def test_a_search_that_is_cut_short_says_so(data):
    with pytest.warns(bp.ConvergenceWarning, match="limit of 2"):
        fit = bp.fit(bp.Model(data, "y", "variety", random=FIELD), max_iterations=2)
    assert (fit.converged, fit.iterations) == (False, 2)


def test_sites_as_traits_have_no_spatial_covariance(data):
    wide = data.assign(**{site: data["y"].where(data["site"] == site) for site in "ab"})
    fit = bp.fit(bp.Model(wide, ["a", "b"], "variety", random=FIELD))
    assert fit.converged
    np.testing.assert_array_equal(fit.covariances["spatial"].isna(), [[0, 1], [1, 0]])


def test_a_single_row_has_one_autocorrelation(data):
    line = data.assign(row=4, col=np.arange(len(data)))
    model = bp.Model(line, "y", random=bp.Spatial("row", "col"), residual=False)
    assert list(bp.fit(model).autocorrelations.index) == ["col"]


def test_the_factor_of_a_field_stays_sparse():
    """Minimum degree would make most of these 1,600 plots one dense block."""
    rng = np.random.default_rng(0)
    row, col = np.divmod(np.arange(1600), 40)
    table = pd.DataFrame({"row": row, "col": col, "variety": rng.permutation(1600) // 8})
    table["y"] = rng.normal(size=1600)
    model = bp.Model(table, "y", "variety", random=bp.Spatial("row", "col"))
    assert engine_for(model.design).solver.size < 150 * 1600


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (np.nan, "'row' is missing in row 3"),
        (2.5, "whole numbers .* '2.5' in row 3"),
        ("R2", "whole numbers .* 'R2' in row 3"),
        (4000, "spread over .* mistyped"),
    ],
)
def test_a_bad_position_is_named(data, value, words):
    rows = [*data["row"][:2], value, *data["row"][3:]]
    with pytest.raises(bp.InputError, match=words):
        quietly(bp.Model, data.assign(row=rows), "y", random=FIELD)


def test_two_plots_at_one_position_are_named(data):
    with pytest.raises(bp.InputError, match=r"one position .*: row 5 and row 111"):
        bp.Model(pd.concat([data, data[4:5].assign(y=0.0)]), "y", random=FIELD)
    with pytest.raises(bp.InputError, match="different sites"):
        bp.Model(data, "y", random=bp.Spatial("row", "col"))


@pytest.mark.parametrize(
    ("name", "options", "value", "variances", "by_row", "by_col"),
    [
        ("nin", ["--fixed", "gen"], -399.3238, {"spatial": (48.7, 7.155)},
         (0.4375, 0.0806), (0.6555, 0.0564)),
        ("slatehall", ["--fixed", "gen + row", "--random", "row,col"], -716.1663,
         {"col": (2519, 1959), "row": (20290, 10260), "spatial": (23950, 4616)},
         (0.125, 0.117), (0.439, 0.113)),
    ],
)  # fmt: skip
def test_wheat_trials_match_asreml(run, reference, name, options, value, variances, by_row, by_col):
    words = ["--traits", "yield", "--spatial", "row,col", "--no-nugget", "--json"]
    found = json.loads(run("fit", reference / name / "traits.csv", *options, *words)[1])
    assert found["log_likelihood"] == pytest.approx(value, abs=1e-4)
    for term, pair in variances.items():
        ours = found["covariances"][term][0][0], found["standard_errors"][term][0][0]
        assert ours == pytest.approx(pair, rel=1e-3)
    for column, pair in {"row": by_row, "col": by_col}.items():
        assert tuple(found["autocorrelations"][column].values()) == pytest.approx(pair, abs=1e-3)


def test_the_command_predicts_at_the_autocorrelations_of_the_file(data, run, tmp_path):
    data.to_csv(tmp_path / "d.csv", index=False)
    words = [tmp_path / "d.csv", "--traits", "y", "--id", "variety", "--spatial", "row,col,site"]
    fit = bp.fit(bp.Model(data, "y", "variety", random=FIELD))
    bp.save(fit, tmp_path / "fit.nc")
    (tmp_path / "fit.json").write_text(json.dumps(fit.to_dict()))
    for name in ("fit.nc", "fit.json"):
        found = json.loads(run("predict", *words, "--covariances", tmp_path / name, "--json")[1])
        expected = bp.predict(fit).to_dict()["breeding_values"]
        assert np.ravel(found["breeding_values"]) == pytest.approx(np.ravel(expected), abs=1e-6)
    (tmp_path / "bare.json").write_text('{"genetic": 1, "spatial": 1, "residual": 1}')
    status, _, said = run("predict", *words, "--covariances", tmp_path / "bare.json")
    assert status == 2 and "no estimate of spatial.row" in said
