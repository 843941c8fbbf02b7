"""Single-step on 200,000 simulated animals with 3,000 genotyped, against the pedigree alone."""

import time

import numpy as np

import bayespen as bp
from tests.benchmarks.data import generations, truth
from tests.benchmarks.harness import Check, Ratio, apart
from tests.samples import quietly


def gene_drop(pedigree, positions, markers, rng):
    """Allele counts at unlinked markers, passed down from the founders to some individuals."""
    part, positions = pedigree.ancestry(positions)
    frequencies = rng.uniform(0.1, 0.9, markers)
    alleles = np.empty((len(part), 2, markers), bool)
    for i, parents in enumerate(zip(part.sire, part.dam, strict=True)):
        for side, parent in enumerate(parents):
            chance = rng.random(markers)
            alleles[i, side] = (
                chance < frequencies if parent < 0 else np.where(chance < 0.5, *alleles[parent])
            )
    return alleles[positions].sum(axis=1, dtype=np.int8)


def simulated(animals, genotyped, markers=5000):
    """Every sire is genotyped, and the rest are drawn from the last three generations."""
    rng, pedigree = np.random.default_rng(1), bp.read_pedigree(generations(animals))
    sires = np.unique(pedigree.sire[pedigree.sire >= 0])
    young = np.setdiff1d(np.arange(animals * 7 // 10, animals), sires)
    typed = np.append(sires, rng.choice(young, genotyped - len(sires), replace=False))
    calls = gene_drop(pedigree, typed, markers, rng)
    genomic = bp.genomic_relationship(calls, ids=pedigree.ids[typed], markers_in_rows=False)
    data = bp.simulate(bp.single_step(pedigree, genomic), *truth(1), seed=1)
    return data.assign(group=rng.integers(500, size=animals)), pedigree, genomic


def fitted(data, relationship):
    """The fit, and the processor's time for it, the model and the call of ``relationship``."""
    start = time.process_time()
    fit = bp.fit(quietly(bp.Model, data, "t1", "id", relationship(), "C(group)"), progress=False)
    return fit, time.process_time() - start


def both_fits():
    data, pedigree, genomic = simulated(200_000, 3000)
    fitted(data[-5000:], lambda: pedigree)
    alone = fitted(data, lambda: pedigree)[1]
    fit, seconds = fitted(data, lambda: bp.single_step(pedigree, genomic))
    return seconds, alone, fit.converged, fit.heritability.item(), fit.errors.heritability.item()


def run():
    (seconds, alone, converged, h2, error), peak = apart(both_fits)
    job = "200,000 animals with 3,000 genotyped, from A and G to the fit"
    yield Ratio(job, seconds, "the pedigree alone", alone, 10)
    text = f"h² {h2:.3f} ({error:.3f}) for a true 0.4"
    yield Check(text, converged and abs(h2 - 0.4) < 4 * error)
    yield Check(f"peak memory {peak:.2f} GB; target 4", peak < 4)
