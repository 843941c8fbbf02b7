"""Random populations, unrelated to Meyer's, on which the adaptive estimator was developed."""

import numpy as np

from bayespen.arrays import correlation, outer
from bayespen.study.cases import Case


def correlations(rng, size):
    """Weak or strong: from common factors, a decaying chain, blocks, or no pattern."""
    kind, strength = rng.integers(4), rng.uniform(0.0, 0.9)
    if kind == 0:
        loadings = rng.normal(0.4, 0.6, (size, rng.integers(1, 4)))
        shared = correlation(loadings @ loadings.T)
    elif kind == 1:
        places = rng.uniform(0, 3, size)
        shared = np.exp(-np.abs(places - places[:, None]))
    elif kind == 2:
        blocks = rng.integers(3, size=size)
        shared = (blocks == blocks[:, None]) * 1.0
    else:
        shared = np.corrcoef(rng.normal(size=(size, size + 1)))
    return strength * shared + (1 - strength) * np.eye(size)


def populations(size, count, seed=0):
    """Heritabilities alike or far apart; residual correlations like the genetic ones or not."""
    rng, cases = np.random.default_rng([seed, size]), []
    for number in range(count):
        mean, alike = rng.uniform(0.15, 0.5), np.exp(rng.uniform(np.log(2), np.log(60)))
        shares = np.clip(rng.beta(mean * alike, (1 - mean) * alike, size), 0.04, 0.9)
        # In half of the populations the two patterns have nothing in common, not even signs.
        genetic, likeness = correlations(rng, size), max(rng.uniform(-1, 1), 0)
        signs = rng.choice([-1, 1], size, p=[0.3, 0.7])
        residual = likeness * genetic + (1 - likeness) * correlations(rng, size) * outer(signs)
        scales = outer(np.sqrt([shares, 1 - shares]) * np.exp(rng.normal(0, 1, size)))
        cases.append(Case(f"own-{size}-{number}", np.array([genetic, residual]) * scales))
    return cases
