import numpy as np
import pandas as pd
import pytest

from bayespen import Pedigree


@pytest.fixture
def data():
    """Simulated records on 120 offspring of 12 sires."""
    rng, n = np.random.default_rng(0), 120
    return pd.DataFrame(
        {
            "animal": 100 + np.arange(n),
            "sire": 1 + np.arange(n) % 12,
            "sex": rng.choice(["F", "M"], n),
            "year": rng.integers(2001, 2009, n),
            "age": rng.uniform(1, 5, n),
            "pen": rng.choice(list("pqrst"), n),
            "a": rng.normal(50, 5, n),
            "b": rng.normal(20, 2, n),
        }
    )


@pytest.fixture
def pedigree(data):
    return Pedigree(data["animal"].astype(str), data["sire"], [None] * len(data))
