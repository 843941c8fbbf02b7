"""Run the manual's Python examples and the notebooks, and hold the reference to the code."""

import ast
import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import bayespen as bp
from bayespen.bayes.settings import SamplerSettings
from bayespen.cli import main
from tests.samples import quietly, random_pedigree

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def trials():
    """Twenty varieties in two replicates at each of three sites."""
    rng, plots = np.random.default_rng(1), np.arange(120)
    variety = np.concatenate([rng.permutation(20) for _ in range(6)])
    table = pd.DataFrame({"row": plots % 40 // 5, "col": plots % 5, "variety": variety})
    table["yield"] = rng.normal(size=20)[variety] + np.sin(plots / 7) + rng.normal(0, 0.5, 120)
    return table.assign(
        variety="v" + table.variety.astype(str),
        site=np.repeat(["a", "b", "c"], 40),
        rep=np.tile(np.repeat(["I", "II"], 20), 3),
    )


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Simulated files under the names that the examples use; and short chains."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    pedigree = random_pedigree(rng, 150)
    names = np.append(pedigree.ids.to_numpy(), "0")
    parents = {"id": pedigree.ids, "sire": names[pedigree.sire], "dam": names[pedigree.dam]}
    pd.DataFrame(parents).to_csv("pedigree.csv", index=False)
    pd.DataFrame(rng.binomial(2, 0.4, (150, 80)), pedigree.ids).add_prefix("m").to_csv(
        "genotypes.csv"
    )
    data = bp.simulate(pedigree, np.eye(4) + 0.3, np.eye(4), seed=1)
    data.columns = ["animal", "tarsus", "back", "yield", "protein"]
    data = data.assign(
        line=data["animal"], sex=["f", "m"] * 75, fosternest=rng.integers(15, size=150)
    )
    data["wl400"] = data["back"] + rng.normal(size=150)
    data.to_csv("traits.csv", index=False)
    data.melt("animal", ["tarsus", "back"], "trait").to_csv("long.csv", index=False)
    data.assign(weight=data["back"], site=["x", "y", "z"] * 50).to_csv("herds.csv", index=False)
    trials().to_csv("trials.csv", index=False)
    trials().query("site == 'a'").to_csv("trial.csv", index=False)
    np.savetxt("mice.cXX.txt", np.eye(3))
    Path("mice.fam").write_text("".join(f"f m{i} 0 0 1 -9\n" for i in range(3)))
    checked = SamplerSettings.checked
    monkeypatch.setattr(
        SamplerSettings, "checked", lambda *a, **k: replace(checked(*a, **k), draws=25, tune=30)
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, files):
    names = {}
    for block in blocks(page, "python"):
        quietly(exec, block, names)
    assert "bp" in names


def test_command_examples_run(files):
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    commands = [shlex.split(line)[1:] for line in text.splitlines() if line.startswith("bayespen ")]
    assert len(commands) >= 3
    for words in commands:
        assert main(words) == 0, words


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for module in (bp, bp.distributions, bp.extending, bp.penalties, bp.statistics, bp.tuning):
        assert not [name for name in module.__all__ if not re.search(rf"`(bp\.)?{name}\b", text)]


def at_most(function, **limits):
    """The function with these arguments reduced."""
    return lambda *arguments, **options: function(*arguments, **options | limits)


@pytest.mark.parametrize("file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_at_reduced_size(file, files, monkeypatch):
    cells = [c for c in json.loads(file.read_bytes())["cells"] if c["cell_type"] == "code"]
    assert any(cell["outputs"] for cell in cells), "notebooks are saved with outputs"
    monkeypatch.setattr(bp, "run_study", at_most(bp.run_study, replicates=3))
    for name in ("posterior_check", "rank_priors"):
        monkeypatch.setattr(bp, name, at_most(getattr(bp, name), draws=100))
    monkeypatch.setattr(bp, "predict", at_most(bp.predict, draws=10))
    monkeypatch.setattr(bp, "sample_effects", at_most(bp.sample_effects, draws=10))
    for name in ("null_test", "compare_groups"):
        monkeypatch.setattr(bp, name, at_most(getattr(bp, name), replicates=19))
    short = {"draws": 5, "tune": 5, "chains": 1, "nuts_sampler": "pymc", "max_treedepth": 2}
    monkeypatch.setattr(pm, "sample", at_most(pm.sample, **short))
    monkeypatch.setattr(pytensor.config, "mode", "FAST_COMPILE")
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for cell in cells:
        *statements, last = ast.parse("".join(cell["source"])).body
        quietly(exec, ast.unparse(statements), names)
        shown = quietly(eval if isinstance(last, ast.Expr) else exec, ast.unparse(last), names)
        # A notebook shows the value of a cell's last line.
        forms = [f for f in ("_repr_png_", "_repr_html_", "__repr__") if hasattr(shown, f)]
        assert any(getattr(shown, form)() for form in forms)
