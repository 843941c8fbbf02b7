"""Every term's effects, and their joint draws, against the dense formulas."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayespen as bp
from bayespen.prediction.conditions import predictor_for
from bayespen.prediction.draws import draw_effects
from bayespen.statistics.labels import Labels
from tests.samples import mixture, quietly, random_model, random_stack, with_errors
from tests.study.test_simulate import Unit
from tests.textbook import Textbook, level_covariance

MODELS = {
    "pedigree": lambda: random_model(1, size=25, missing=0.2, random=["pen"], weights=True),
    "singular matrix": lambda: random_model(1, "matrix", size=25, missing=0.2),
    "sires": lambda: random_model(2, "none", size=12, repeats=True, family="half-sib"),
    "shared": lambda: random_model(2, size=25, missing=0.2, fixed="sex", shared="year + pen"),
    "shared, matrix": lambda: random_model(2, "matrix", size=25, fixed="0", shared="year"),
    "maternal": lambda: mixture(1, {"maternal", "kernel", "partial"}, "matrix", 2, 24, 0.2),
    "regression": lambda: mixture(2, {"regression", "pedigree", "classes"}, size=20, shared="w"),
    "known errors": lambda: with_errors(random_model(1, size=25, missing=0.2, weights=True)),
    "known errors, matrix": lambda: with_errors(random_model(1, "matrix", size=25)),
    "no genetic term": lambda: _without_id(["pen", "sex:pen"]),
    "no term at all": lambda: _without_id([]),
}


def _without_id(random):
    records = random_model(1, repeats=True, size=25, missing=0.2, random=["pen"]).records
    return quietly(bp.Model, records, ["t0", "t1"], fixed="sex", shared="year", random=random)


def dense(model, point):
    """The mean and covariance of (b, u) given y, for a flat prior on b; and the fitted cells."""
    design, book, q = model.design, Textbook(model.design), len(model.traits)
    priors, zs, records = [np.zeros((0, 0))], [], np.arange(len(design.y))
    for term, matrix in zip(design.terms, point * design.components.pattern, strict=False):
        size, related = term.width * q, level_covariance(term) / term.scale
        z = np.zeros((q, len(records), size, len(related)))
        for c, (codes, values) in enumerate(zip(*term.incidence, strict=True)):
            for t in range(q):
                z[t, records, c * q + t, codes] = values
        zs.append(z.reshape(q * len(records), -1)[book.seen])
        priors.append(np.kron(term.share * matrix[:size, :size], related))
    w, count = np.hstack([book.x, *zs]), book.x.shape[1]
    prior = linalg.block_diag(np.zeros((count, count)), *priors)
    inverse, cross = np.linalg.inv(book.variance(point)), w @ prior
    fixed_variance = np.linalg.inv(book.x.T @ inverse @ book.x)
    lost = np.eye(len(prior), count) - cross.T @ inverse @ book.x
    mean = (cross.T + lost @ fixed_variance @ book.x.T) @ inverse @ book.y
    return mean, prior - cross.T @ inverse @ cross + lost @ fixed_variance @ lost.T, w @ mean


def in_textbook_order(design, effects):
    own = design.own_columns
    fixed = effects.fixed[:own].T[design.active[:own].T], effects.fixed[own:, -1]
    return np.concatenate([*fixed, *(term.T.ravel() for term in effects.terms)])


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_dense_mean_and_joint_covariance(name):
    model = MODELS[name]()
    point, predictor = (
        random_stack(model, 4) if model.design.terms else np.eye(2)[None],
        predictor_for(model),
    )
    solution = predictor.solve(point)

    def draw(rng):
        effects = draw_effects(predictor, solution, point, model.design.y, rng)
        return in_textbook_order(model.design, effects)

    centre = draw(counter := Unit(-1))
    root = np.array([draw(Unit(k)) - centre for k in range(counter.used)])
    mean, covariance, _ = dense(model, point)
    np.testing.assert_allclose(centre, mean, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_predictions_of_every_term_and_record_match_the_dense_ones(name):
    model = MODELS[name]()
    point, labels = (
        random_stack(model, 4) if model.design.terms else np.eye(2)[None],
        Labels.of(model),
    )
    named = labels.dataset(point)
    found = bp.predict(model, covariances={p.name: named[p.name].to_pandas() for p in labels.parts})
    mean, covariance, fitted = dense(model, point)
    tables = [found.fixed_effects]
    if "genetic" in model.terms:
        values, errors = found.breeding_values.unstack(), found.standard_errors.unstack()
        tables.append(pd.DataFrame({"estimate": values, "standard_error": errors}))
    tables += [part for _, part in found.random_effects.groupby(["term", "trait"], sort=False)]
    table, exists = pd.concat(tables), np.diag(covariance) > 0
    np.testing.assert_allclose(table["estimate"], mean[exists], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(table["standard_error"] ** 2, np.diag(covariance)[exists], 1e-5)
    np.testing.assert_allclose(found.fitted_values.unstack().dropna(), fitted, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.fitted_values + found.residuals, model.design.y)
    assert len(json.loads(json.dumps(found.to_dict()))["fitted_values"]) == len(fitted)
    assert "Fixed effects" in str(found)


def test_fitted_values_have_the_labels_of_the_rows_that_were_used():
    table = _without_id(["pen"]).records.dropna().rename(index="plot {}".format)
    table.loc[table.index[1], "year"] = np.nan
    found = bp.predict(bp.fit(quietly(bp.Model, table, "t0", fixed="year", random="pen")))
    assert list(found.residuals.index) == list(table.index.delete(1))
    fixed, pens = found.fixed_effects["estimate"], found.to_frame().set_index("level")["estimate"]
    row = table.iloc[2]
    expected = fixed[0] + fixed[1] * row["year"] + pens[row["pen"]]
    assert found.fitted_values.loc[row.name, "t0"] == pytest.approx(expected)
    with pytest.raises(bp.InputError, match="needs a genetic term"):
        _ = found.breeding_values


def test_labelled_draws_centre_on_the_predictions_with_their_groups(tmp_path):
    model = mixture(1, {"groups", "maternal", "cross"}, size=40, missing=0.1)
    point = Labels.of(model).dataset(random_stack(model, 1))
    found, tree = bp.predict(point, model), bp.sample_effects(point, model, 400, 1)
    draws, names = tree["posterior"].to_dataset(), ["t0", "t1"]
    assert draws["breeding_values"].dims == ("chain", "draw", "id", "trait")
    assert list(draws) == ["fixed_effects", "breeding_values", "maternal", "pen:sex"]
    for name, columns in [
        ("breeding_values", names),
        ("maternal", [f"{t}[maternal]" for t in names]),
    ]:
        values = draws[name].sel(id=list(found.breeding_values.index))[0].to_numpy()
        scores = (values - found.breeding_values[columns].to_numpy()) / found.standard_errors[
            columns
        ].to_numpy()
        # Five standard errors of a mean and of an SD of 400 draws.
        assert np.abs(scores.mean(axis=0)).max() < 5 / 20
        assert np.abs(scores.std(axis=0) - 1).max() < 5 / np.sqrt(800)
    bp.save(tree, tmp_path / "effects.nc")
    assert bp.load(tmp_path / "effects.nc")["posterior"].to_dataset().identical(draws)
    with pytest.raises(bp.InputError, match="draws of effects"):
        bp.compare(effects=tree)


def test_each_draw_goes_with_one_draw_of_the_covariances():
    model = random_model(1, size=30, fixed={"t0": "sex", "t1": "year"})
    # The second chain has almost no genetic variance.
    stacks = np.tile(random_stack(model, 1), (2, 9, 1, 1, 1))
    stacks[1, :, 0] *= 1e-8
    source = Labels.of(model).dataset(stacks, ("chain", "draw"))
    draws = bp.sample_effects(source, model, 6, seed=1)["posterior"]
    assert list(draws["draw"]) == [0, 4, 8]
    sizes = draws["breeding_values"].std(("draw", "id", "trait"))
    assert sizes[1] < 1e-3 * sizes[0]
    assert draws["fixed_effects"].sel(effect="year").isnull().all(
        ("chain", "draw")
    ).values.tolist() == [True, False]
    assert draws.identical(bp.sample_effects(source, model, 6, seed=1)["posterior"])
    assert not draws.identical(bp.sample_effects(source, model, 6, seed=2)["posterior"])
    with pytest.raises(bp.InputError, match=r"sample_effects\(posterior, model\)"):
        bp.sample_effects(source)


def test_draws_with_no_fixed_effect_can_be_saved(tmp_path):
    tree = bp.sample_effects(bp.fit(random_model(1, size=30, fixed="0")), draws=2)
    bp.save(tree, tmp_path / "effects.nc")
    again = bp.load(tmp_path / "effects.nc")
    assert again.attrs["seed"] == tree.attrs["seed"]
    assert again["posterior"]["breeding_values"].equals(tree["posterior"]["breeding_values"])


def test_a_term_called_id_keeps_its_draws_and_too_many_draws_are_refused():
    fit = bp.fit(random_model(1, size=30, repeats=True, random=["id"]))
    assert bp.sample_effects(fit, draws=2)["posterior"]["id_effects"].dims[2] == "id_effects_level"
    with pytest.raises(bp.InputError, match="GB of memory"):
        bp.sample_effects(fit, draws=10**12)
