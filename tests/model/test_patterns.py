import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli.model_options import ModelOptions
from bayespen.errors import BayespenWarning, InputError

BANDS = ["wl9", "wl10", "wl2", "wl30"]


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(60, 7)), columns=[*BANDS, "yield", "wlmean", "a*"])
    return frame.assign(sire=np.arange(60) // 5, pen=np.arange(60) % 7, ab=rng.normal(size=60))


@pytest.mark.parametrize(
    ("given", "found"),
    [
        (["yield", "wl[0-9]*"], ["yield", *BANDS]),
        ("WL?", ["wl9", "wl2"]),
        (["wl?", "wl*0", "wl[0-9]*"], ["wl9", "wl2", "wl10", "wl30"]),
        (["wl[0-9]*", "WL9"], [*BANDS[1:], "wl9"]),
        ("a*", ["a*"]),
    ],
)
def test_a_pattern_gives_each_column_once_in_the_order_of_the_data(data, given, found):
    assert bp.Model(data, given, "sire").traits == tuple(found)


def test_columns_with_another_use_are_left_out_and_named(data):
    model = bp.Model(data, "*", "sire", fixed={"yield": "wlmean"}, random="pen")
    assert model.traits == (*BANDS, "yield", "a*", "ab")
    assert "also matches wlmean, sire, pen" in model.notes[0]


def test_a_pattern_that_gives_no_trait_is_refused(data):
    with pytest.raises(InputError, match=r"no column 'x\*' in the data, by name or as a pattern"):
        bp.Model(data, ["yield", "x*"], "sire")
    with pytest.raises(InputError, match="only columns with another use in the model: sire"):
        bp.Model(data, ["yield", "s*"], "sire")
    with pytest.raises(InputError, match=r"no column 'x\*' in the traits"):
        bp.Model(data, "wl*", "sire", fixed={"x*": "ab"})


def test_other_options_take_patterns_and_a_name_overrides_one(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    options = {"fixed": ["wl2 ~ 1", "wlmean", "wl? ~ ab"], "term_traits": ["pen=wl*0"]}
    inputs = ModelOptions(tmp_path / "data.csv", ["yield,wl*"], "sire", random=["pen"], **options)
    settings = inputs.build().settings
    expected = dict.fromkeys(["yield", *BANDS], "wlmean") | {"wl9": "ab", "wl2": "1"}
    assert settings["fixed"] == expected
    assert settings["random"][0].traits == ("wl10", "wl30")


def test_many_traits_give_one_warning_of_a_kind_and_a_short_print():
    y = np.random.default_rng(2).normal(size=(80, 100))
    y[np.arange(40), np.arange(40)] = 1000.0
    frame = pd.DataFrame(y).add_prefix("t").assign(sire=np.arange(80) // 4)
    with pytest.warns(BayespenWarning, match="like this one on 't1', .* and 31 more") as caught:
        model = bp.Model(frame, "t*", "sire", family="half-sib")
    assert len(caught) == 1
    assert sum("gross outlier" in note for note in model.notes) == 40
    assert len(str(model).splitlines()) < 30
