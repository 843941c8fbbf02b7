"""Tables of records with known answers, and clean data that must raise no alarm."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import bayespen as bp

ANIMAL = "--id animal --pedigree p.csv"
SIRE = "--traits a --id sire --family half-sib"


@pytest.fixture
def fit(cases, run, monkeypatch):
    """Fit in a folder of the cases. Return the JSON, or None after an error; and the messages."""

    def command(folder, words):
        monkeypatch.chdir(cases / folder)
        status, out, err = run("fit", *words.split(), "--json")
        return (None if status else json.loads(out)), " ".join(err.split())

    return command


def test_zero_as_level(fit):
    result, said = fit(
        "zero-as-level", "d.csv --traits wt --id animal --pedigree d.csv --random dam"
    )
    assert result["covariances"]["dam"][0][0] == pytest.approx(3.483, abs=1e-3)
    assert "'dam' is '0' in 115 records" in said
    _, said = fit("zero-as-level", "d.csv --traits wt --id sire --family half-sib")
    assert "Left out: 40 records" in said


def test_outlier(fit):
    _, said = fit("outlier", f"d.csv --traits wt,fat --fixed sex {ANIMAL}")
    assert "461.8 in row 152 of the file (animal 151)" in said


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("d.csv --traits wt,fat", "groupby('animal'"),
        ("long.csv --traits wt,fat", "--traits-by trait"),
        ("long.csv --traits value", "--traits-by trait"),
    ],
)
def test_stacked_rows(fit, words, advice):
    assert advice in fit("stacked-rows", f"{words} --fixed sex {ANIMAL}")[1]


def test_a_long_table_gives_the_fit_of_the_wide_one(fit):
    wide, _ = fit("stacked-rows", f"wide.csv --traits fat,wt --fixed sex {ANIMAL}")
    words = f"long.csv --traits value --traits-by trait --fixed sex {ANIMAL}"
    long, apart = (fit("stacked-rows", words + more)[0] for more in ("", " --no-join"))
    assert long["log_likelihood"] == pytest.approx(wide["log_likelihood"], abs=1e-8)
    for result, expected in ((long, 0.421), (apart, 0.657)):
        (fat, both), (_, weight) = result["covariances"]["genetic"]
        assert both / np.sqrt(fat * weight) == pytest.approx(expected, abs=1e-3)


def test_the_advice_on_stacked_rows_works(cases):
    folder = cases / "stacked-rows"
    data = pd.read_csv(folder / "d.csv").groupby("animal", as_index=False).first()
    pd.testing.assert_frame_equal(data, pd.read_csv(folder / "wide.csv"))


def test_dates(fit):
    for folder, words in [
        ("dates", f"d.csv --traits wt,fat --fixed sex+born {ANIMAL}"),
        ("workbooks", f"dates.xlsx {SIRE} --fixed born"),
    ]:
        result, said = fit(folder, words)
        assert result is None and "'born' holds dates" in said
    assert "yyyymmdd" in fit("dates", f"d.csv --traits wt,fat --fixed sex+ymd {ANIMAL}")[1]
    result, said = fit("dates", f"d.csv --traits wt,fat --fixed sex+day {ANIMAL}")
    assert result["heritability"][1] == pytest.approx(0.4695, abs=1e-3) and "dates" not in said


@pytest.mark.parametrize("trait", ["sick", "yn", "tf", "pl", "pl0"])
def test_binary_trait(fit, trait):
    result, said = fit("binary-trait", f"d.csv --traits {trait} --fixed sex {ANIMAL}")
    assert "observed scale" in json.dumps(result)
    assert ("--missing -9" in said) == (trait == "pl")
    if not trait.startswith("pl"):
        assert result["heritability"][0] == pytest.approx(0.113, abs=1e-3)


@pytest.mark.parametrize(
    ("file", "fixed", "levels"), [("dotted_levels", "C(block)", 4), ("underscore_level", "farm", 3)]
)
def test_levels(cases, file, fixed, levels):
    model = bp.Model(cases / "levels" / f"{file}.csv", "a", "sire", None, fixed, family="half-sib")
    assert len(model.fixed_columns) == levels


def test_workbooks(fit, cases):
    result, _ = fit("workbooks", "base.csv --traits a --id animal --pedigree merged_pedigree.xlsx")
    assert result["heritability"][0] == pytest.approx(0.433, abs=1e-3)
    model = bp.Model(cases / "workbooks" / "typed_numbers.xlsx", "a", "sire", family="half-sib")
    assert (model.design.y[0, 0], model.n_records) == (1.095, 300)


def test_headerless_phenotypes(fit):
    result, _ = fit("headerless-phenotypes", "d.txt --traits 3,4 --id 1 --fixed 2 --pedigree p.csv")
    assert result["heritability"] == pytest.approx([0.3616, 0.4705], abs=1e-4)


def test_a_cut_bgzf_file(cases, run):
    status, _, said = run("kinship", "--genotypes", cases / "vcf" / "cut.vcf.gz")
    assert status and "BGZF end block is missing" in " ".join(said.split())


# The file, its ID, its traits as a slice of the columns, and fixed and random effects.
CLEAN = [
    ("gryphon/traits", "animal", np.s_[4:], "C(sex)", "byear mother"),
    ("gryphon/repeated", "animal", np.s_[4:], "C(age)", "year byear"),
    ("bluetit/traits", "animal", np.s_[:2], "sex + hatchdate", "fosternest"),
    ("milk/traits", "id", np.s_[5:], "C(lact) + log(dim)", "herd"),
    ("wheat/traits", "id", np.s_[1:], "1", ""),
    ("barley/traits", "gen", np.s_[2:], "env", ""),
    ("maize/traits", "Taxa", np.s_[1:], "1", ""),
    ("lambs/traits", "sire", np.s_[3:], "C(line) + C(damage)", ""),
    ("blupf90/traits", "id", np.s_[8:], "C(farm) + C(sex) + C(year)", ""),
    ("rice/traits", "line", np.s_[1:], "1", ""),
    ("merino/traits", "animal", np.r_[9, 10, 13:22], "Sex + C(Yearbi) + C(Birls)", "dam"),
    ("dfreml/traits", "animal", np.s_[4:], "C(generation)", "litter"),
    ("fullsibs/traits", "id", np.s_[4:], "Row + Col", ""),
    ("potato/traits", "Name", np.s_[3:], "Env", "Block"),
    ("sleep/traits", "Subject", np.s_[:1], "Days", ""),
    ("groups/traits", "animal", np.s_[1:2], "f + q_g1", ""),
    ("phoenix/traits", "animal", np.s_[2:7], "Birth_Temp", "Wood"),
    ("footscores/traits", "sire", np.s_[5:], "yr + b1 + b2 + b3", ""),
]


@pytest.mark.parametrize(
    ("file", "id", "traits", "fixed", "random"), CLEAN, ids=[c[0] for c in CLEAN]
)
def test_clean_data_raise_no_alarm(reference, file, id, traits, fixed, random):
    path = reference / f"{file}.csv"
    data, related = pd.read_csv(path), None
    names = list(data.columns[traits])
    options = {"missing": 0, "weights": "weight"} if "blupf90" in file else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if path.with_name("pedigree.csv").exists():
            related = bp.read_pedigree(path.with_name("pedigree.csv"))
        elif data[id].is_unique:
            markers = np.random.default_rng(0).normal(size=(len(data), 30))
            related = bp.RelationshipMatrix(markers @ markers.T / 30, data[id])
        for chosen in (names, *names):
            bp.Model(path, chosen, id, related, **options)
            bp.Model(path, chosen, id, related, fixed, random.split(), **options)
    usual = ("Left out", "There are repeated records", "Not in the pedigree")
    assert not {text for w in caught if not (text := str(w.message)).startswith(usual)}


def test_random_interaction(fit):
    words = "d.csv --traits y --id geno --fixed env/block --random geno:loc"
    found = {k: v[0][0] for k, v in fit("random-interaction", words)[0]["covariances"].items()}
    assert found == pytest.approx(
        {"genetic": 2.9336, "geno:loc": 2.7724, "residual": 2.7735}, abs=2e-4
    )
