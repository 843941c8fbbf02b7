"""REML with a dense relationship matrix, against GEMMA."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import bayespen as bp
from bayespen.likelihood import engine_for
from tests.benchmarks.data import afresh, genomic_model, public_model
from tests.benchmarks.harness import Check, best_times, command, faster, reference_folder


def gemma(model, folder, repeats):
    """Return GEMMA's G and E, and its time. It needs a marker to test, and gets a random one."""
    size, term = len(model.traits), model.design.terms[0]
    np.savetxt(folder / "k.txt", term.relationship.values[np.ix_(term.codes, term.codes)], "%.10g")
    np.savetxt(folder / "y.txt", model.design.y)
    calls = np.random.default_rng(0).binomial(2, 0.5, model.n_records)
    (folder / "g.txt").write_text(f"m1, A, T, {', '.join(map(str, calls))}\n")
    words = [
        "gemma",
        "-g",
        "g.txt",
        "-p",
        "y.txt",
        "-k",
        "k.txt",
        "-lmm",
        1,
        "-n",
        *range(1, size + 1),
    ]
    seconds = min(command(*words, "-o", "run", cwd=folder)[1] for _ in range(repeats))
    log, matrices = (folder / "output" / "run.log.txt").read_text(), np.zeros((2, size, size))
    for matrix, name in zip(matrices, ("Vg", "Ve"), strict=True):
        lines = log.split(f"REMLE estimate for {name} in the null model:")[1].strip().splitlines()
        for i, line in enumerate(lines[:size]):
            matrix[i, : i + 1] = matrix[: i + 1, i] = np.array(line.split(), float)[: i + 1]
    return matrices, seconds


def agreement(model, ours, theirs, peer):
    """A peer may stop short of the maximum, but it must be close, and never above."""
    both = np.array([ours, theirs]) * model.design.units
    values = engine_for(model.design).value_and_gradient(both)[0]
    gap = np.abs(ours - theirs).max()
    text = f"largest difference from {peer}'s covariances {gap:.2g}; "
    text += f"our log L is higher by {values[0] - values[1]:.3g}"
    return Check(text, gap < 0.05 and values[0] > values[1] - 0.01)


def run():
    if not shutil.which("gemma"):
        yield Check("skipped: gemma is not installed")
        return
    with tempfile.TemporaryDirectory() as name:
        folder, model = Path(name), genomic_model(2000, 10)
        theirs, slow = gemma(model, folder, 1)
        model.records.to_csv(folder / "y.csv", index=False)
        model.relationship.to_frame().to_csv(folder / "k.csv", float_format="%.10g")
        words = [sys.executable, "-m", "bayespen", "fit", folder / "y.csv", "--id", "id", "--json"]
        words += ["--traits", ",".join(model.traits), "--relationship", folder / "k.csv"]
        runs = [command(*words) for _ in range(3)]
        ours = np.array(list(json.loads(runs[0][0].stdout)["covariances"].values()))
        yield faster(
            "10 traits, 2,000 individuals, whole process",
            min(r[1] for r in runs),
            "GEMMA",
            slow,
            10,
        )
        yield agreement(model, ours, theirs, "GEMMA")
        if reference_folder() is None:
            yield Check("wheat skipped: BAYESPEN_REFERENCE_DATA is not set")
            return
        model = public_model(reference_folder(), "wheat")
        theirs, slow = gemma(model, folder, 3)
        (quick,) = best_times(lambda: bp.fit(afresh(model)))
        yield faster("wheat, the call", quick, "GEMMA's whole run", slow, 5)
        yield agreement(model, bp.fit(model)._matrices / model.design.units, theirs, "GEMMA")
