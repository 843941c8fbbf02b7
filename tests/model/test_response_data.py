"""Trials, exposures, hurdles, censoring, links, error variances, and leaving out the residual."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli.model_options import ModelOptions
from bayespen.model.responses import Poisson
from bayespen.store.fits import model_from, model_values, pack_values, unpack_values
from tests.samples import quietly

SIZE = 60
RESPONSE = {
    "hatched": "binomial:eggs",
    "visits": "poisson:hours",
    "young": "hurdle",
    "days": "censored",
    "age": "censored:alive",
    "sick": "binary",
}
OPTIONS = {"link": {"hatched": "logit"}, "error_variance": {"mass": "error"}}
TRAITS = [*RESPONSE, "mass"]


def table():
    rng = np.random.default_rng(0)
    eggs, hours, age = rng.integers(2, 9, SIZE), rng.uniform(1, 3, SIZE), rng.normal(5, 1, SIZE)
    days = rng.normal(26, 2, SIZE).round(2)
    columns = {
        "sire": np.arange(SIZE) // 6 + 1,
        "hatched": rng.binomial(eggs, 0.5),
        "eggs": eggs,
        "visits": rng.poisson(hours),
        "hours": hours.round(2),
        "young": rng.poisson(1.5, SIZE),
        "days": np.where(days > 28, ">28", np.where(days < 23.5, "<23.5", days.astype(str))),
        "age": np.minimum(age, 6.0).round(2),
        "alive": np.where(age > 6.0, "yes", "no"),
        "sick": rng.choice(["well", "ill"], SIZE),
        "mass": rng.normal(size=SIZE).round(2),
        "error": rng.uniform(0.1, 0.3, SIZE).round(2),
    }
    return pd.DataFrame(columns)


def model_of(data, traits=TRAITS, **options):
    traits = [traits] if isinstance(traits, str) else traits
    stated = {"response": RESPONSE, **OPTIONS}
    own = {key: {t: v for t, v in each.items() if t in traits} for key, each in stated.items()}
    return quietly(bp.Model, data, traits, "sire", family="half-sib", **own | options)


def assert_same(found, model):
    for name in ("y", "sizes", "error_variances", "active", "without_residual", "hurdles"):
        np.testing.assert_array_equal(getattr(found.design, name), getattr(model.design, name))
    assert found.design.responses == model.design.responses


@pytest.fixture(scope="module")
def model():
    kept = ["young", "days", "age", "sick", "mass"]
    return model_of(table(), fixed={"young[count]": "hours", "young": "eggs"}, residual=kept)


def test_the_design_has_what_the_table_says(model):
    data, design = table(), model.design
    assert model.traits[2:4] == ("young[any]", "young[count]") and design.hurdles == ((2, 3),)
    np.testing.assert_array_equal(design.y[:, 2], data.young > 0)
    np.testing.assert_array_equal(design.y[:, 3], data.young.where(data.young > 0))
    np.testing.assert_array_equal(design.y[:, 4], data.days.str.lstrip("<>").astype(float))
    sides = data.days.str[0].map({">": 1, "<": -1}).fillna(0)
    expected = np.column_stack([data.eggs, data.hours, sides, data.alive == "yes"])
    np.testing.assert_array_equal(design.sizes[:, [0, 1, 4, 5]], expected)
    np.testing.assert_array_equal(design.error_variances, np.outer(data.error, np.arange(8) == 7))
    assert design.link_variances[0] == pytest.approx(np.pi**2 / 3)
    assert design.without_residual == (0, 1)
    held = {(i, j) for i in (0, 1) for j in range(i + 1, 8)} | {(2, 3)}
    assert set(map(tuple, np.argwhere(np.triu(design.held_zero)))) == held
    assert [model.settings["fixed"][t] for t in model.traits[2:4]] == ["eggs", "hours"]


def test_it_is_printed_and_described(model):
    text, above = str(model), int((table().days == ">28").sum())
    for words in ("binomial (logit)", "trials of hatched", "no normal residual: hatched, visits"):
        assert words in text
    assert f"records of days that are censored: {above} above a limit" in text
    traits = json.loads(json.dumps(model.to_dict()))["traits"]
    assert (
        traits["days"]["censored"]["above"] == above and traits["young[any]"]["hurdle"] == "young"
    )


def test_records_settings_and_saving_give_the_same_model(model):
    for own in (model, model.subset(np.arange(SIZE) % 3 > 0)):
        assert_same(quietly(bp.Model, own.records, **own.settings), own)
        loaded = model_from(unpack_values(pack_values(model_values(own))))
        assert_same(loaded, own)
        assert loaded.to_dict() == own.to_dict()
    assert_same(quietly(bp.Model, table(), **model.settings), model)
    assert_same(model.with_values(model.design.y), model)


def test_the_order_of_a_categorical_and_a_users_family_are_saved():
    @dataclass(frozen=True)
    class Thinned(Poisson):
        share: float = 1.0

    data = table().assign(sick=lambda d: pd.Categorical(d.sick, ["well", "ill"], ordered=True))
    own = model_of(data, ["sick", "visits"], response={"sick": "binary", "visits": Thinned(0.5)})
    values = unpack_values(pack_values(model_values(own)))
    assert_same(model_from(values), own)
    values["settings"]["response"]["visits"]["family"] = "Unknown"
    with pytest.raises(bp.InputError, match="Define the response family Unknown"):
        model_from(values)


def test_new_values_move_the_censoring_and_the_hurdle(model):
    y = model.design.y.copy()
    y[:, 2], y[:, 3], y[:, 4] = np.arange(SIZE) % 2, np.arange(SIZE) % 5 + 1, np.arange(SIZE)
    y[:, 5] = np.linspace(4.0, 7.0, SIZE)
    new = model.with_values(y)
    np.testing.assert_array_equal(np.isnan(new.design.y[:, 3]), y[:, 2] == 0)
    assert new.records["days"].iloc[[0, 25, 40]].tolist() == ["<23.5", 25.0, ">28"]
    np.testing.assert_array_equal(new.records["alive"], y[:, 5] >= 6.0)
    assert_same(quietly(bp.Model, new.records, **new.settings), new)
    with pytest.raises(bp.InputError, match="from 0 to its trials"):
        model.with_values(y + 9.0 * (np.arange(8) == 0))


def test_files_and_numbered_columns_give_the_same_model(model, tmp_path):
    data, plain = table(), model_of(table())
    commas = data.assign(days=data.days.str.replace(".", ",").str.replace(">", "≥ "))
    commas.to_csv(tmp_path / "d.csv", sep=";", decimal=",", index=False)
    typed = [cell.replace(".", ",") if cell[0] in "<>" else float(cell) for cell in data.days]
    data.assign(days=typed, alive=data.alive == "yes").to_excel(tmp_path / "d.xlsx", index=False)
    for name in ("d.csv", "d.xlsx"):
        assert_same(model_of(tmp_path / name), plain)
    data.to_csv(tmp_path / "bare.csv", index=False, header=False)
    options = ModelOptions(
        tmp_path / "bare.csv",
        ["2,4,6,7,8,10,11"],
        "1",
        family="half-sib",
        fixed=["6 ~ 3", "6[count] ~ 5"],
        response=[
            *("2=binomial:3", "4=poisson:5", "6=hurdle"),
            *("7=censored", "8=censored:9", "10=binary"),
        ],
        link=["2=logit"],
        error_variance=["11=12"],
        no_residual=["2,4"],
    )
    found = quietly(options.build).design
    for name in ("y", "sizes", "error_variances", "active", "without_residual"):
        np.testing.assert_array_equal(getattr(found, name), getattr(model.design, name))


@pytest.mark.parametrize(
    ("trait", "cells", "message"),
    [
        ("hatched", {"hatched": 9, "eggs": 5}, "more successes .* 9 of 5 in row 3"),
        ("hatched", {"hatched": 0.5}, "whole numbers .* 0.5 in row 3"),
        ("hatched", {"eggs": 8.5}, "trials of 'hatched'.* 8.5 in row 3"),
        ("hatched", {"hatched": 1, "eggs": 0}, "whole numbers from 1: 0 in row 3"),
        ("hatched", {"eggs": None}, "are missing in row 3"),
        ("visits", {"hours": 0}, "exposures of 'visits'.* positive: 0 in row 3"),
        ("young", {"young": -1}, "'young' .* -1 in row 3"),
        ("days", {"days": "<LOD"}, "'<LOD' in row 3"),
        ("days", {"days": "dead"}, "row 3 .* has 'dead'"),
        ("age", {"alive": "lost"}, "'lost' in row 3"),
        ("age", {"alive": None}, "are missing in row 3"),
        ("age", {"age": ">4", "alive": "no"}, "1 beside a > .* row 3"),
        ("mass", {"error": -0.1}, "0 or more: -0.1 in row 3"),
        ("mass", {"error": None}, "are missing in row 3"),
        ("mass", {"mass": "> 28"}, "row 3 .* '> 28'.*--response mass=censored"),
    ],
)
def test_a_bad_value_is_named_with_its_row(trait, cells, message):
    data = table().astype(object)
    data.loc[2, list(cells)] = list(cells.values())
    with pytest.raises(bp.InputError, match=message):
        model_of(data, trait)


@pytest.mark.parametrize(
    ("traits", "columns", "options", "message"),
    [
        ("days", {"days": [">1", ">2"] * 30}, {}, "All the records of 'days' are censored"),
        ("young", {"young": [1, 2] * 30}, {}, "no zeros"),
        ("young", {"young": [0, 1] * 30}, {}, "always 0 or 1"),
        ("young", {}, {"fixed": "young"}, "own fixed effects"),
        ("young", {}, {"response": {"young": "zip"}}, "nearest is 'hurdle'"),
        ("hatched", {}, {"response": {"hatched": "binomial"}}, "needs its column of trials"),
        (["hatched", "eggs"], {}, {}, "cannot also be a trait"),
        ("visits", {}, {"link": {"visits": "logit"}}, "Only a binary, ordinal or binomial"),
        ("sick", {}, {"link": {"sick": "cloglog"}}, "Choose from: probit, logit"),
        ("visits", {}, {"error_variance": {"visits": "error"}}, "is for a normal trait"),
        ("sick", {}, {"residual": False}, "that is the link"),
        ("hours", {}, {"residual": False}, "a normal trait needs one"),
        ("days", {}, {"residual": False}, "a normal trait needs one"),
        ("mass", {"error": 0.0}, {"residual": False}, "positive, as it has no residual"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(traits, columns, options, message):
    with pytest.raises(bp.InputError, match=message):
        model_of(table().assign(**columns), traits, **options)


def test_no_trials_are_no_record_and_single_trials_are_binary():
    data = table()
    data.loc[2, ["hatched", "eggs"]] = 0
    own = model_of(data, "hatched")
    assert own.n_records == SIZE - 1 and "0 out of 0 in 1 record" in " ".join(own.notes)
    data = data.assign(eggs=1, hatched=data.hatched % 2)
    binary = model_of(data, "hatched", response={"hatched": ["0", "1"]})
    assert_same(model_of(data, "hatched"), binary)
    assert binary.design.without_residual == (0,)
    assert model_of(data, ["hatched", "mass"]).design.without_residual == ()


@pytest.mark.parametrize(
    ("marks", "message"),
    [(lambda d: d.alive == "no", "seems to mark events"), (lambda d: 0, "No record of 'age'")],
)
def test_doubtful_marks_of_censoring_draw_a_warning(marks, message):
    with pytest.warns(bp.BayespenWarning, match=message):
        bp.Model(table().assign(alive=marks), "age", "sire", response={"age": "censored:alive"})


def test_known_errors_take_the_place_of_a_residual_that_cannot_be_told_from_a_term():
    data, given = table().assign(site=np.arange(SIZE) % 6), {"error_variance": {"mass": "error"}}
    with pytest.raises(bp.InputError, match=r"cannot be told apart.*--no-residual"):
        bp.Model(data, "mass", "sire", random="sire:site", **given)
    own = bp.Model(data, "mass", "sire", random="sire:site", residual=False, **given)
    assert own.design.without_residual == (0,)
    with pytest.raises(bp.InputError, match="no variance to estimate"):
        bp.Model(data, "mass", residual=False, **given)
