"""Seeds: every random result records the one that repeats it."""

import secrets
from numbers import Integral

from bayespen.errors import InputError


def settle_seed(seed: int | None) -> int:
    """Check a seed, or pick one if there is none."""
    if seed is None:
        return secrets.randbelow(2**31)
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise InputError(f"The seed must be a whole number from 0 to 2^63 − 1, not {seed!r}.")
    return int(seed)
