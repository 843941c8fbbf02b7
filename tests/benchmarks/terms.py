"""Maternal effects and regressions: 50,000 simulated animals, and the merino sheep."""

import json
import sys

import numpy as np

import bayespen as bp
from bayespen.likelihood import engine_for
from bayespen.model.drawing import draw_values
from tests.benchmarks.data import generations, truth
from tests.benchmarks.harness import (
    Check,
    Ratio,
    apart,
    best_times,
    command,
    reference_folder,
    timed,
)
from tests.benchmarks.posterior import enough
from tests.samples import quietly


def simulated(kind, animals):
    """The pedigree and fixed groups of `pedigree_model`, with records on all but the founders."""
    rng, table = np.random.default_rng(1), generations(animals)
    data, pedigree = table[table["dam"] > 0], bp.read_pedigree(table)
    data = data.assign(group=rng.integers(animals // 200, size=len(data)))
    if kind == "maternal":
        traits, fixed, options = ["a", "b"], "C(group)", {"random": [bp.Maternal("dam"), "dam"]}
    else:
        data = data.loc[data.index.repeat(5)].reset_index(drop=True)
        data["age"] = rng.uniform(5, 305, len(data))
        traits, fixed = ["a"], "C(group) + poly(age, 2)"
        options = {"regression": bp.Legendre("age", 2), "permanent": True}
    data = data.assign(**{trait: rng.normal(size=len(data)) for trait in traits})
    model = quietly(bp.Model, data, traits, "id", pedigree, fixed, **options)
    shape = model.design.components
    genetic, residual = truth(shape.order)
    matrices = shape.padded(np.array([genetic, 0.3 * residual, residual]))
    return model.with_values(draw_values(model.design, matrices, rng)), genetic


def large(kind):
    bp.fit(simulated(kind, 2000)[0])
    model, genetic = simulated(kind, 50_000)
    engine, setup = timed(engine_for, model.design)
    fit, seconds = timed(bp.fit, model)
    side = round((engine.operations / 2) ** (1 / 3))
    square = np.random.default_rng(0).random((side, side))
    product = best_times(lambda: square @ square, repeats=3)[0]
    true = genetic[: len(fit.genetic), : len(fit.genetic)]
    error = np.abs((fit.genetic - true) / fit.standard_errors["genetic"]).max(axis=None)
    return fit.converged, fit.iterations, setup, seconds, product, engine.operations, error


def run():
    for kind in ("maternal", "regression"):
        (converged, rounds, setup, seconds, product, operations, error), peak = apart(large, kind)
        yardstick = f"a dense product of {operations:.2g} operations"
        yield Ratio(
            f"50,000 animals, {kind}, an iteration", seconds / rounds, yardstick, product, 10
        )
        yield Check(f"it converged in {rounds} iterations, after {setup:.1f} s of setup", converged)
        yield Check(f"G is within {error:.1f} standard errors of the truth", error < 4)
        yield Check(f"peak memory {peak:.2f} GB; target 4", peak < 4)
    if (folder := reference_folder()) is None:
        yield Check("merino skipped: it needs BAYESPEN_REFERENCE_DATA")
        return
    words = [folder / "merino/traits.csv", "--pedigree", folder / "merino/pedigree.csv", "--json"]
    words += ["--traits", "Birwt,Weanwt", "--id", "animal", "--fixed", "Sex + C(Yearbi) + C(Birls)"]
    words += ["--maternal", "dam", "--random", "dam"]
    program = [sys.executable, "-m", "bayespen"]
    command(*program, "compare", *words, "--draws", 10, "--tune", 20)
    fit = min(command(*program, "fit", *words)[1] for _ in range(3))
    # Each run picks its own seed, on which the number of refits depends.
    for _ in range(4):
        done, seconds = command(*program, "compare", *words)
        results = json.loads(done.stdout)
        converged = all(results[k]["converged"] for k in ("reml", "map", "posterior"))
        yield Ratio("bayespen compare on merino, whole process", seconds, "bayespen fit", fit, 15)
        yield Check("all three converged", converged)
        yield enough(results["posterior"]["diagnostics"]["min_ess_bulk"])
