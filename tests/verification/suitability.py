"""How often the warnings of an unsuitable distribution are raised, with and without cause.

Each simulated data set has 500 records in 20 or 100 families. At random it has a mean, a latent
variance from 0 to 2 of which up to half is between families, and either no fixed effects or 50
herds and a covariate. Exposures, trials and the rounding of a normal trait vary too.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import poisson

import bayespen as bp
from bayespen.model.notes import Notes
from bayespen.model.responses import Binomial, Normal, Poisson, PositivePoisson
from bayespen.model.suitability import note_misfits

RECORDS, SETS = 500, 500


def layouts(rng):
    """Return the designs, each with a sum of its fixed effects."""
    found = []
    for families in (20, 100):
        herd, age = rng.integers(50, size=RECORDS), rng.normal(size=RECORDS)
        data = pd.DataFrame({"y": rng.normal(size=RECORDS), "herd": herd + 1, "age": age})
        data["family"] = np.arange(RECORDS) % families + 1
        effects = rng.normal(0.0, 0.5, 50)[herd] + 0.3 * age
        for fixed, means in ((None, 0.0), ("C(herd) + age", effects)):
            model = bp.Model(data, "y", "family", family="full-sib", fixed=fixed)
            found.append((model.design, means))
    return found


def records(family, latent, rng):
    """Return records of a family, and their sizes."""
    if isinstance(family, Binomial):
        size = rng.integers(2, rng.choice([6, 20, 100]), RECORDS)
        return rng.binomial(size, ndtr(latent + rng.uniform(-1.5, 1.5))), size
    if isinstance(family, Poisson):
        size = rng.uniform(1.0, rng.choice([1.0, 8.0]), RECORDS)
        rate = size * np.exp(latent + rng.uniform(-2.0, 3.0))
        least = np.exp(-rate) * isinstance(family, PositivePoisson)
        return poisson.ppf(rng.uniform(least, 1.0, RECORDS), rate), size
    step = rng.choice([0.01, 0.1, 0.3, 1.0])
    return np.round((latent + rng.normal(size=RECORDS)) / step) + 1000.0, np.ones(RECORDS)


def warned(family, design, means, extra, rng):
    variance, between = rng.uniform(0.0, 2.0) * (rng.random() > 0.2), rng.uniform(0.0, 0.5)
    codes = design.terms[0].codes
    deviates = np.sqrt(between) * rng.normal(size=codes.max() + 1)[codes]
    deviates += np.sqrt(1.0 - between) * rng.normal(size=RECORDS)
    y, size = records(family, means + np.sqrt(variance) * deviates, rng)
    y = y * (rng.random(RECORDS) >= extra)
    design = replace(design, y=1.0 * y[:, None], sizes=1.0 * size[:, None], responses=(family,))
    note_misfits(design, ("y",), notes := Notes())
    return bool(notes.serious)


def main():
    rng = np.random.default_rng(1)
    designs = layouts(rng)
    right = [(family, 0.0) for family in (Poisson(), PositivePoisson(), Binomial(), Normal())]
    for family, extra in [*right, (Poisson(), 0.25), (Binomial(), 0.25)]:
        alarms = sum(warned(family, *designs[k % 4], extra, rng) for k in range(SETS))
        print(f"{family.kind}, with {extra:.0%} extra zeros: {alarms} warnings in {SETS}")


if __name__ == "__main__":
    main()
