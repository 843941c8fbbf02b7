import numpy as np
import pandas as pd
import pytest

import bayespen as bp


def table(values, **columns):
    y = pd.Series(values).iloc[np.arange(60) % len(values)].reset_index(drop=True)
    return pd.DataFrame({"y": y, "sire": np.arange(60) // 7 + 1, **columns})


def model_of(data, kind, **options):
    return bp.Model(data, "y", "sire", family="half-sib", response={"y": kind}, **options)


@pytest.mark.parametrize(
    ("values", "kind", "labels", "ranks"),
    [
        (["yes", "No", "YES", None], "binary", ["No", "YES"], [1, 0, 1, np.nan]),
        ([True, False], "binary", ["False", "True"], [1, 0]),
        (["alive", "dead"], "binary", ["dead", "alive"], [1, 0]),
        (["white", "red"], "binary", ["red", "white"], [1, 0]),
        ([2, 1, -9], "binary", ["1", "2"], [1, 0, np.nan]),
        ([10.0, 9.0, 11.0], "ordinal", ["9", "10", "11"], [1, 0, 2]),
        (["high", "low", "medium"], "ordinal", ["low", "medium", "high"], [2, 0, 1]),
        (["s10", "s9", "s8"], "ordinal", ["s8", "s9", "s10"], [2, 1, 0]),
        (["bold", "shy", "calm"], "ordinal:shy,calm,bold", ["shy", "calm", "bold"], [2, 0, 1]),
        ([1, 2, 3], [3, 2, 1], ["3", "2", "1"], [2, 1, 0]),
        (pd.Categorical(list("abc"), list("cab"), True), "ordinal", list("cab"), [1, 2, 0]),
    ],
)
def test_labels_are_read_as_they_are(values, kind, labels, ranks):
    model = model_of(table(values), kind, missing=-9)
    assert model.to_dict()["traits"]["y"]["categories"] == labels
    np.testing.assert_array_equal(model.design.y[:2, 0], ranks[:2])
    assert model.n_records == 60 * np.isfinite(ranks).mean() and " < ".join(labels) in str(model)
    again = bp.Model(model.records, **model.settings)
    np.testing.assert_array_equal(again.design.y, model.design.y)


def test_a_file_gives_the_same_categories(tmp_path):
    data = table(["mild", "none", None, "severe"]).assign(z=lambda d: d.index % 3 + 1.0)
    data.to_csv(tmp_path / "scores.csv", index=False)
    options = {"family": "half-sib", "response": {"Y": "ordinal", "z": "ordinal"}}
    first, second = (
        bp.Model(d, ["y", "z"], "sire", **options) for d in (data, tmp_path / "scores.csv")
    )
    np.testing.assert_array_equal(first.design.y, second.design.y)
    assert first.design.responses == second.design.responses
    numbered = bp.Model(tmp_path / "scores.csv", [1], 2, response={1: "ordinal"})
    assert numbered.design.responses == first.design.responses[:1]


@pytest.mark.parametrize(
    ("values", "kind", "message"),
    [
        ([0, 1, 2], "binary", r"cannot be binary, as it has 3 categories: 0 \(20\)"),
        (["yes"], "binary", "all its records in one category"),
        (["bold", "shy", "calm"], "ordinal", "no plain order"),
        (["a", "b", "c"], ["a", "b"], "'c' in row 3"),
        (np.arange(60), "ordinal", "make it normal"),
        ([0, 1, 2.5], "poisson", "2.5 in row 3"),
        ([0, 1, -999], "poisson", "-999 in row 3"),
        ([0, 1], "binomal", "Did you mean 'binomial'"),
        ([0, 1], "normal:0,1", "Only a binary or ordinal"),
    ],
)
def test_bad_values_are_named(values, kind, message):
    with pytest.raises(bp.InputError, match=message):
        model_of(table(values), kind)


@pytest.mark.parametrize(
    ("values", "kind", "fixed", "message"),
    [
        ([1, 2, 4], "ordinal", None, "empty categories between 2 and 4"),
        (["a", "c"], ["a", "b", "c"], None, "empty categories: b"),
        ([0, 1, 1, 0, 1, 0], "binary", "herd", "at one end where 'herd' is a"),
        ([0, 1, 3, 0, 0, 2], "poisson", "herd", "zero where 'herd' is a"),
        ([0, 0, 0, 1, 1, 1], "binary", "age", "'age' tells its categories apart"),
    ],
)
def test_separation_and_empty_categories_draw_a_warning(values, kind, fixed, message):
    data = table(values, herd=list("abc") * 20, age=np.arange(60) % 6 + np.linspace(0, 0.5, 60))
    if kind == "binary" and fixed == "herd":
        data.loc[[1, 2], "y"] = 0, 1
    with pytest.warns(bp.BayespenWarning, match=message):
        model_of(data, kind, fixed=fixed)


def test_weights_and_values_that_are_no_ranks_are_refused():
    model = model_of(table([0, 1, 1]), "binary")
    with pytest.raises(bp.InputError, match="weights needs every trait to be normal"):
        model_of(table([0, 1], w=1.0), "binary", weights="w")
    with pytest.raises(bp.InputError, match="whole numbers"):
        model.with_values(model.design.y + 1.0)
