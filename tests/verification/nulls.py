"""How often `null_test` rejects a true null at the 5% level. The target is 3 to 7%.

The data are simulated: two traits in 40 half-sib families of 2 to 14, with a sex effect. Each of
1,000 data sets is tested with 99 replicates. The residual correlation is 0.5, and the nulls are
no genetic variance; none in the second trait; and a genetic matrix of rank 1.

The null `binary` is of one trait in the same families, which 16% of females and 31% of males have,
with no genetic variance. Its fits are slower, so it has fewer data sets and 19 replicates.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from scipy import stats

import bayespen as bp
from bayespen.uncertainty.likelihood_ratio import MIXTURES
from tests.samples import half_sib_model, quietly

RESIDUAL = np.array([[1.0, 0.5], [0.5, 1.0]])
# The loadings of the one genetic factor, and the test.
NULLS = {
    "term": ([0.0, 0.0], {}),
    "traits": ([0.8, 0.0], {"traits": "t1"}),
    "rank": ([0.8, -0.6], {"rank": 1}),
}
# The dimensions and the parameters that each null loses, for the large-sample mixture.
LOST = {"term": (2, 3), "traits": (1, 2), "rank": (1, 1)}
DATA_SETS, REPLICATES = 1000, 99
BINARY_DATA_SETS = 400
QUIET = {"workers": 1, "progress": False}


def family_model():
    rng = np.random.default_rng(0)
    sires = np.repeat(np.arange(40), rng.integers(2, 15, 40))
    data = pd.DataFrame(rng.normal(size=(len(sires), 2)), columns=["t0", "t1"])
    data = data.assign(sire=sires, sex=rng.choice(["f", "m"], len(sires)))
    return half_sib_model(data, fixed="sex"), sires


def simulated(sires, male, loadings, rng):
    """Half sibs share a quarter of the genetic variance."""
    factor = 0.5 * rng.normal(size=40)[sires] + 0.75**0.5 * rng.normal(size=len(sires))
    noise = rng.multivariate_normal(np.zeros(2), RESIDUAL, len(sires))
    return 10.0 + male[:, None] + np.outer(factor, loadings) + noise


def by_mixture(statistics, dimensions, parameters):
    weights = enumerate(MIXTURES[dimensions][::-1])
    return sum(w * stats.chi2.sf(statistics, parameters - k) for k, w in weights if k < parameters)


def rejects_binary(fit, seed):
    """Say whether none of 19 replicates reaches the statistic, so that p is 0.05.

    A shorter test has the same first replicates, and one of those usually settles the matter.
    """
    for replicates in (2, 19):
        test = quietly(bp.null_test, fit, replicates=replicates, seed=seed, **QUIET)
        if test.exceedances:
            break
    return test.p_value <= 0.05, test.statistic, test.failed


def check_binary(records, male):
    rng, found = np.random.default_rng(4), []
    for seed in range(BINARY_DATA_SETS):
        data = records.assign(t0=1 * (0.5 * male + rng.normal(size=len(male)) > 1.0))
        model = half_sib_model(data, ["t0"], fixed="sex", response={"t0": "binary"})
        found.append(rejects_binary(quietly(bp.fit, model, progress=False), seed))
    rejected, statistics, failed = np.transpose(found)
    rate, large = rejected.mean(), np.mean(by_mixture(statistics, 1, 1) <= 0.05)
    print(f"binary: rejects {rate:.1%} at 5%; {failed.sum():.0f} replicates failed")
    print(f"  the large-sample mixture rejects {large:.1%} at 5%", flush=True)
    return 0.03 <= rate <= 0.07


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NULL", help=", ".join([*NULLS, "binary"]))
    (model, sires), met = family_model(), True
    male = (model.records["sex"] == "m").to_numpy(float)
    for name in parser.parse_args().names or [*NULLS, "binary"]:
        if name == "binary":
            met &= check_binary(model.records, male)
            continue
        (loadings, options), rng = NULLS[name], np.random.default_rng(list(NULLS).index(name) + 1)
        tests = []
        for seed in range(DATA_SETS):
            own = model.with_values(simulated(sires, male, loadings, rng))
            given = {"replicates": REPLICATES, "seed": seed, **QUIET}
            tests.append(quietly(bp.null_test, own, **options, **given))
        p = np.array([test.p_value for test in tests])
        rates = ", ".join(
            f"{np.mean(p <= level):.1%} at {level:.0%}" for level in (0.01, 0.05, 0.1)
        )
        failed = sum(test.failed for test in tests)
        print(f"{name}: rejects {rates}; {failed} replicates failed", flush=True)
        large = by_mixture(np.array([test.statistic for test in tests]), *LOST[name])
        print(f"  the large-sample mixture rejects {np.mean(large <= 0.05):.1%} at 5%", flush=True)
        met &= 0.03 <= np.mean(p <= 0.05) <= 0.07
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
