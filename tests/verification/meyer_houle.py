"""Meyer and Houle's (2013) comparison of three measures of sampling error, on simulated data.

Six traits are recorded on 500 unrelated families of eight. Each family has two generations: two
pairs of full sibs from unrelated, unrecorded parents, and two more pairs, whose sire comes from the
first pair and whose dam from the second, each with an unrecorded mate.

Case I uses seed 0. Case II uses the first seed from 0 whose last genetic eigenvalue is not
significant at 5%. The exit status is 1 if case I's standard deviations differ by more than 10%.
"""

import argparse
import itertools
import sys

import numpy as np
import pandas as pd

import bayespen as bp
from tests.samples import quietly

TRAITS = [f"t{i}" for i in range(1, 7)]
FAMILY = {
    **dict.fromkeys(["a1", "a2"], ("sire_a", "dam_a")),
    **dict.fromkeys(["b1", "b2"], ("sire_b", "dam_b")),
    **dict.fromkeys(["c1", "c2"], ("a1", "dam_c")),
    **dict.fromkeys(["d1", "d2"], ("sire_d", "b1")),
}
STATISTICS = [
    "genetic",
    "residual",
    "heritability",
    "genetic_correlation",
    "eigenvalues",
    "canonical_eigenvalues",
    "effective_dimensions",
]
# Ordered eigenvalues are shown but not judged: where the population's are tied, as in case I, they
# are not smooth functions of the covariances, and the delta method does not apply.
JUDGED = STATISTICS[:4]


def population(case):
    heritability = np.repeat([0.2, 0.3, 0.4], 2)
    apart = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    correlations = np.where(apart, 0.5, 1.0) if case == "I" else 0.7**apart
    genetic, residual = np.sqrt(100 * heritability), np.sqrt(100 * (1 - heritability))
    return (
        correlations * np.outer(genetic, genetic),
        np.where(apart, 0.3, 1.0) * np.outer(residual, residual),
    )


def simulated_model(case, seed, families=500):
    rows = [
        [f"{family}-{name}" for name in (member, *parents)]
        for family in range(families)
        for member, parents in FAMILY.items()
    ]
    recorded, sires, dams = zip(*rows, strict=True)
    pedigree = quietly(bp.Pedigree, recorded, sires, dams)
    data = bp.simulate(pedigree, *population(case), seed=seed)
    return bp.Model(data[data["id"].isin(recorded)], TRAITS, "id", pedigree)


def deviations(title, fit, options):
    """Print and return each quantity's standard deviation by the three methods."""
    refits = bp.bootstrap(fit, options.refits, seed=1, workers=options.workers)
    draws = quietly(bp.sample_asymptotic, fit, options.draws, seed=2)
    sources = {"delta": fit, "sampling": draws, "refitting": refits}
    table = pd.DataFrame(
        {
            method: pd.concat({s: bp.interval(source, s)["standard_error"] for s in STATISTICS})
            for method, source in sources.items()
        }
    )
    # The eigenvalue that a reduced rank removes is zero by every method.
    table = table[table["refitting"] > 1e-9]
    ratios = table[["delta", "sampling"]].div(table["refitting"], axis=0)
    print(f"\n{title}; {refits.attrs['failed']} of {options.refits} refits failed")
    print("Standard deviation over that from refitting:")
    print(ratios.groupby(level=0, sort=False).agg(["min", "max"]).round(3).to_string())
    worst = ratios.loc["genetic", "sampling"].idxmax()
    print(f"Most inflated element of G ({worst}):", table.loc["genetic", worst].round(2).to_dict())
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refits", type=int, default=4000)
    parser.add_argument("--draws", type=int, default=200_000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()

    judged = deviations("Case I", bp.fit(simulated_model("I", 0)), options).loc[JUDGED]
    gaps = judged.max(axis=1) / judged.min(axis=1) - 1
    print(f"Largest gap among the three, over {len(gaps)} quantities: {gaps.max():.1%}")

    for seed in itertools.count():
        model = simulated_model("II", seed)
        full, reduced = bp.fit(model), bp.fit(model, rank=5)
        test = bp.likelihood_ratio_test(reduced, full)
        if test.p_value > 0.05:
            break
    last = bp.statistics.eigenvalues(full)[-1].item()
    print(f"\nCase II, seed {seed}: last genetic eigenvalue {last:.3f}, p = {test.p_value:.3f}")
    deviations("Case II at full rank", full, options)
    deviations("Case II at rank 5", reduced, options)
    return int(not gaps.max() <= 0.10)


if __name__ == "__main__":
    sys.exit(main())
