"""REML for a binary trait on 50,000 simulated animals, against the same model for a normal one."""

import numpy as np

import bayespen as bp
from tests.benchmarks.data import afresh, generations
from tests.benchmarks.harness import Check, Ratio, apart, best_times
from tests.samples import quietly

ANIMALS, GROUPS, HERITABILITY = 50_000, 100, 0.3


def both_fits():
    rng, pedigree = np.random.default_rng(1), bp.read_pedigree(generations(ANIMALS))
    data = bp.simulate(pedigree, [[HERITABILITY]], [[1 - HERITABILITY]], seed=1)
    data["group"] = rng.integers(GROUPS, size=ANIMALS)
    data["t1"] += rng.normal(0, 0.3, GROUPS)[data.group]
    data["sick"] = 1 * (data.t1 > data.t1.quantile(0.8))
    models = [
        quietly(bp.Model, data, trait, "id", pedigree, "C(group)", response=response)
        for trait, response in (("sick", {"sick": "binary"}), ("t1", None))
    ]
    fit = bp.fit(models[0], progress=False)
    jobs = (lambda model=model: bp.fit(afresh(model), progress=False) for model in models)
    found = fit.converged, fit.heritability.item(), fit.errors.heritability.item()
    return best_times(*jobs, repeats=3), *found


def run():
    ((binary, normal), converged, h2, error), peak = apart(both_fits)
    yield Ratio("a binary trait, 50,000 animals", binary, "a normal one", normal, 15)
    text = f"h² {h2:.3f} ({error:.3f}) for a true {HERITABILITY}"
    yield Check(text, converged and abs(h2 - HERITABILITY) < 4 * error)
    yield Check(f"peak memory {peak:.2f} GB; target 4", peak < 4)
