"""Long tables, against the wide ones that a user would build by hand."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen import BayespenWarning, InputError, Model
from tests.samples import quietly

FAMILY = {"id": "sire", "family": "half-sib"}


@pytest.fixture
def long(data):
    """A row for each animal and trait: a in the first 120, and b in the others."""
    return data.melt(["animal", "sire", "sex", "age", "pen"], ["a", "b"], var_name="trait")


@pytest.fixture(params=["frame", "file"])
def given(request, tmp_path):
    def table(frame):
        frame.to_csv(tmp_path / "long.csv", index=False)
        return frame if request.param == "frame" else tmp_path / "long.csv"

    return table


def assert_same(model, wide):
    assert model.traits == wide.traits and model.terms == wide.terms
    one, two = model.design, wide.design
    for name in ("y", "weights", "active", "sizes", "error_variances", "classes"):
        if getattr(two, name) is not None:
            np.testing.assert_allclose(getattr(one, name), getattr(two, name), rtol=1e-12)
    np.testing.assert_allclose(one.x.toarray(), two.x.toarray(), rtol=1e-12)
    np.testing.assert_array_equal(one.components.present, two.components.present)
    for own, other in zip(one.terms, two.terms, strict=True):
        assert list(own.levels[own.codes]) == list(other.levels[other.codes])


def test_the_rows_of_an_animal_are_one_record(data, long, pedigree, given):
    options = {"id": "animal", "relationship": pedigree, "fixed": {"*": "sex", "b": "age"}}
    options["random"] = bp.Term("pen", traits="a")
    # One value is absent and one is empty. An empty row with no level does no harm.
    long.loc[125, "value"] = data.loc[5, "b"] = data.loc[119, "b"] = np.nan
    long.loc[239, ["trait", "value"]] = np.nan
    model = Model(given(long), "value", traits_by="trait", **options)
    assert_same(model, Model(data, ["a", "b"], **options))
    assert "238 into 120 records" in model.notes[0]
    assert_same(Model(model.records, relationship=pedigree, **model.settings), model)


def test_plots_at_sites_stay_apart(data, given):
    wide = data.assign(
        **{f"{t}_{s}": data[t].where(data["sex"] == s) for t in "ab" for s in "FM"},
        site=data["sex"],
    )
    options = {"random": "site:pen", "weights": "age", "residual_by": "site", **FAMILY}
    table = given(data.rename(columns={"sex": "site"}))
    model = Model(table, "[ab]", traits_by="site", fixed={"b": "year", "a_M": "age"}, **options)
    fixed = {"b_*": "year", "a_M": "age"}
    assert_same(model, quietly(Model, wide, ["a_F", "a_M", "b_F", "b_M"], fixed=fixed, **options))
    assert "'site' seem to be sites" in model.notes[0]


@pytest.mark.parametrize(
    ("names", "options", "records", "warning"),
    [
        ({"trait": "week"}, {}, 120, None),
        ({"animal": "line"}, {}, 120, None),
        ({"trait": "env"}, {}, 240, None),
        ({"trait": "env"}, {"join": "animal"}, 120, None),
        ({"trait": "year", "animal": "line"}, {}, 240, "may name varieties"),
        ({"trait": "year", "animal": "line"}, {"join": False}, 240, None),
        ({"trait": "week"}, {"fixed": "rep"}, 240, r"row 1 .* row 121 .* differ in 'rep'"),
        ({}, {"weights": "rep"}, 240, "differ in 'rep'"),
    ],
)
def test_which_rows_are_joined(long, pedigree, names, options, records, warning):
    table = long.assign(rep=1.0 + np.arange(240) % 7).rename(columns=names)
    arguments = table, "value", names.get("animal", "animal"), pedigree
    options = {"traits_by": names.get("trait", "trait"), **options}
    if warning:
        with pytest.warns(BayespenWarning, match=warning):
            model = Model(*arguments, **options)
    else:
        model = Model(*arguments, **options)
    assert model.n_records == records and "makes a trait" in model.notes[0]


def test_members_of_families_are_joined_on_request(data, long):
    with pytest.warns(BayespenWarning, match="have the same 'trait'.*--join"):
        assert Model(long, "value", traits_by="trait", **FAMILY).n_records == 240
    model = Model(long, "value", traits_by="trait", join="animal", **FAMILY)
    assert_same(model, Model(data, ["a", "b"], **FAMILY))


def test_columns_that_differ_within_a_record(data, long, given):
    rng = np.random.default_rng(1)
    long["age"], long["se 2"], long["n"] = *rng.uniform(1, 2, (2, 240)), np.nan
    long.loc[120:, "n"], long.loc[120:, "value"] = rng.integers([[5], [0]], [[9], [5]], (2, 120))
    a, b = long[:120], long[120:].reset_index()
    wide = data.assign(b=b["value"], n=b["n"], v=a["se 2"], x=a["age"], z=b["age"])
    stated = {"fixed": "log(age)", "response": {"b": "binomial:n"}, "error_variance": {"a": "se 2"}}
    model = Model(given(long), "value", traits_by="trait", join="animal", **stated, **FAMILY)
    stated |= {"fixed": {"a": "log(x)", "b": "log(z)"}, "error_variance": {"a": "v"}}
    assert_same(model, Model(wide, ["a", "b"], **stated, **FAMILY))
    assert_same(Model(model.records, **model.settings), model)


def test_each_level_has_a_type_of_its_own(long, given):
    long["value"] = [*long["value"][:120], *["yes", "no", "no"] * 40]
    stated = {"traits_by": "trait", "join": "animal", "response": {"b": "binary"}}
    model = Model(given(long), "value", **stated, **FAMILY)
    np.testing.assert_allclose(model.design.y[:3].T, [list(long["value"][:3]), [1, 0, 0]])


def test_a_response_goes_to_every_level(data):
    data["eggs"] = np.random.default_rng(2).poisson(1.5, 120)
    model = Model(data, "eggs", traits_by="sex", response={"eggs": "hurdle"}, **FAMILY)
    assert model.traits == ("F[any]", "F[count]", "M[any]", "M[count]")


def test_numbered_columns_and_levels_named_as_columns(data, long, tmp_path):
    long["trait"] = long["trait"].map({"a": 1, "b": 2})
    long.to_csv(tmp_path / "long.txt", sep=" ", header=False, index=False)
    model = Model(tmp_path / "long.txt", [7], 2, traits_by=6, join=1, family="half-sib")
    assert model.traits == ("7_1", "7_2")
    np.testing.assert_allclose(model.design.y, data[["a", "b"]])


def test_a_level_with_no_values_makes_no_trait(data):
    data.loc[data["sex"] == "M", "b"] = -999
    model = Model(data, ["a", "b"], traits_by="sex", missing=-999, **FAMILY)
    assert model.traits == ("a_F", "a_M", "b_F") and "left out: b_M" in model.notes[0]


def test_messages_name_the_rows_of_the_long_table(long, pedigree, tmp_path):
    def build(column, value, **options):
        table = long.astype({column: object})
        table.loc[130, column] = value
        table.to_csv(tmp_path / "long.csv", index=False)
        Model(tmp_path / "long.csv", "value", "animal", pedigree, traits_by="trait", **options)

    row = r"row 132 of the file \(animal 110\)"
    with pytest.warns(BayespenWarning, match=f"2000 in {row}"):
        build("value", 2000)
    with pytest.warns(BayespenWarning, match=f"'age' is missing in {row}"):
        build("age", None, join="age")
    with pytest.raises(InputError, match=f"'b' must hold numbers, but {row}"):
        build("value", "2x")
    with pytest.raises(InputError, match=f"'trait' is missing in {row}"):
        build("trait", None)
    with pytest.raises(InputError, match=f"row 12 .* and {row} have the same 'trait'"):
        build("trait", "a", join="animal")
    with pytest.raises(InputError, match=f"row 12 .* and {row} differ in 'pen'"):
        build("pen", "z", join="animal", random="pen")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"traits_by": "value"}, "no other use"),
        ({"traits_by": "age"}, "120 levels in 240 rows"),
        ({"traits_by": "trial"}, "trial"),
        ({"traits_by": ["trait"]}, "name of a column"),
        ({"traits_by": "trait", "join": True}, "columns that name a record"),
        ({"traits_by": "trait", "join": "trait"}, "is for its traits"),
        ({"join": "animal"}, "--traits-by"),
    ],
)
def test_refusals(long, options, message):
    with pytest.raises(InputError, match=message):
        Model(long, "value", **options, **FAMILY)


def test_empty_columns_are_refused(long, given):
    for name, message in (("value", "has no records"), ("trait", "'trait' is missing in row")):
        table = long.assign(**{name: long[name].where(long["age"] < 0)})
        with pytest.raises(InputError, match=message):
            Model(given(table), "value", traits_by="trait", **FAMILY)


def test_a_saved_fit_predicts_and_simulates(long, tmp_path):
    fit = quietly(bp.fit, Model(long, "value", traits_by="trait", join="animal", **FAMILY))
    bp.save(fit, tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert loaded.model.notes == fit.model.notes
    pd.testing.assert_frame_equal(bp.simulate(loaded, seed=1), bp.simulate(fit, seed=1))
    pd.testing.assert_frame_equal(*(quietly(bp.predict, f).residuals for f in (fit, loaded)))
