import json

import numpy as np
import pytest

import bayespen as bp
from tests.relationship.test_genomic import genotypes


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = genotypes(markers=25, lines=70)
    frame.to_csv("g.csv")
    matrix = bp.genomic_relationship(frame)
    rng = np.random.default_rng(0)
    data = frame.fillna(1) @ rng.normal(0, 0.4, (25, 2)) + rng.normal(size=(70, 2))
    data.set_axis(["a", "b"], axis=1).to_csv("d.csv", index_label="id")
    rows = [f"L{i},L{i % 5},0" for i in range(5, 75)]
    (tmp_path / "p.csv").write_text("\n".join(["id,sire,dam", *rows]))
    assert np.linalg.matrix_rank(matrix.values) <= 25
    return tmp_path


MODEL = ["d.csv", "--traits", "a,b", "--id", "id", "--json"]


def test_a_written_matrix_gives_the_same_fit(folder, run):
    options = ["--genotypes", "g.csv", "--shrink"]
    status, out, _ = run("kinship", *options, "--out", "k.csv", "--plot", "k.png", "--json")
    expected, content = bp.genomic_relationship("g.csv", True), json.loads(out)
    assert status == 0
    assert (content["shrinkage"], content["inbreeding"]) == (
        expected.shrinkage,
        expected.inbreeding,
    )
    assert (folder / "k.png").read_bytes().startswith(b"\x89PNG")
    fits = [json.loads(run("fit", *MODEL, *o)[1]) for o in (options, ["--relationship", "k.csv"])]
    assert fits[0]["heritability"] == pytest.approx(fits[1]["heritability"])
    assert any("1 + f" in note for note in fits[1]["notes"])


def test_pedigrees_and_single_step(folder, run):
    pedigree = bp.read_pedigree("p.csv")
    joined = bp.single_step(pedigree, bp.genomic_relationship("g.csv", 0.2))
    marked = ["--genotypes", "g.csv", "--intensity", 0.2]
    for more, expected in (([], pedigree.matrix()), (marked, joined)):
        assert (
            run("kinship", "--pedigree", "p.csv", *more, "--out", "k.csv", "--plot", "k.svg")[0]
            == 0
        )
        np.testing.assert_array_equal(bp.read_relationship("k.csv").values, expected.values)
    status, out, _ = run("fit", *MODEL, "--pedigree", "p.csv", "--genotypes", "g.csv")
    assert status == 0 and "1 + f" not in out


@pytest.mark.parametrize("command", ["sample", "compare"])
def test_a_singular_matrix_can_be_sampled(folder, run, command):
    short = ["--draws", 60, "--tune", 80, "--chains", 2, "--seed", 1]
    status, out, _ = run(command, *MODEL, "--genotypes", "g.csv", *short)
    assert status == 0
    content = json.loads(out)
    fit = bp.fit(bp.Model("d.csv", ["a", "b"], "id", bp.genomic_relationship("g.csv")))
    posterior = content.get("posterior", content)["heritability"]
    assert posterior == pytest.approx(fit.heritability.tolist(), abs=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["kinship", "--out", "k.csv"], "Give --pedigree"),
        (["kinship", "--pedigree", "p.csv", "--shrink"], "need --genotypes"),
        (["kinship", "--genotypes", "g.csv", "--out", "g.csv"], "already an input"),
        (["kinship", "--genotypes", "absent.csv"], "Cannot read absent.csv"),
        (["kinship", "--genotypes", "g.csv", "--min-maf", "5"], "from 0 to 0.5"),
        (["fit", *MODEL, "--shrink"], "needs --genotypes"),
        (["fit", *MODEL, "--relationship", "k.csv", "--pedigree", "p.csv"], "neither"),
    ],
)
def test_faults(folder, run, arguments, message):
    status, _, error = run(*arguments)
    assert status == 2 and message in error
