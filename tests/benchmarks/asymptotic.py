"""Asymptotic draws, with every derived variable, against their normal deviates alone."""

import numpy as np
from threadpoolctl import threadpool_limits

import bayespen as bp
from tests.benchmarks.harness import Ratio, best_times
from tests.verification.meyer_houle import simulated_model

DRAWS = 200_000


def run():
    fit = bp.fit(simulated_model("I", seed=0))
    with threadpool_limits(1):
        ours, deviates = best_times(
            lambda: bp.sample_asymptotic(fit, DRAWS, seed=1),
            lambda: np.random.default_rng(1).standard_normal((DRAWS, fit.n_parameters)),
        )
    yield Ratio(f"{DRAWS:,} draws for 6 traits", ours, "their normal deviates", deviates, 20)
