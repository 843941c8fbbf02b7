"""A simulated field of 100 × 100 plots: AR1 × AR1, against independent rows and columns."""

import numpy as np
import pandas as pd

import bayespen as bp
from tests.benchmarks.harness import Check, Ratio, best_times

SIDE, TRUTH = 100, (0.7, 0.5)


def trial(varieties):
    """Each replicate is a band of rows, in which the varieties are in random order."""
    rng = np.random.default_rng(1)
    row, col = np.divmod(np.arange(SIDE**2), SIDE)
    variety = np.concatenate([rng.permutation(varieties) for _ in range(SIDE**2 // varieties)])
    data = pd.DataFrame({"row": row, "col": col, "variety": variety, "y": rng.normal(size=SIDE**2)})
    model = bp.Model(data, "y", "variety", random=bp.Spatial("row", "col", start=TRUTH))
    return bp.simulate(model, [[1.0]], [[1.0]], further={"spatial": [[1.0]]}, seed=1)


def run():
    for varieties in (500, 2500):
        data, fits = trial(varieties), {}

        def fit(name, random, data=data, fits=fits):
            fits[name] = bp.fit(bp.Model(data, "y", "variety", random=random))

        ours, plain = best_times(
            lambda: fit("spatial", bp.Spatial("row", "col")),
            lambda: fit("plain", ["row", "col"]),
            repeats=3 if varieties < 1000 else 1,
        )
        job = f"10,000 plots of {varieties:,} varieties, model and fit"
        yield Ratio(job, ours, "independent rows and columns", plain, 10)
        found, table = fits["spatial"], fits["spatial"].autocorrelations
        error = np.abs((table["estimate"] - TRUTH) / table["standard_error"]).max()
        yield Check(f"it converged in {found.iterations} iterations", found.converged)
        yield Check(f"autocorrelations within {error:.1f} standard errors of the truth", error < 4)
