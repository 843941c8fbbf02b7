"""The probability of a record whose latent value is normal, with its derivatives.

With the mean m and the variance v, that is Z = ∫ p(y | l) N(l; m, v) dl. The integrand is called
the *tilted* distribution. With α = ∂log Z/∂m and β = −∂²log Z/∂m², its mean is m + vα and its
variance v − v²β.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import kolmogorov, log_ndtr, logsumexp

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel
from bayespen.kernels.pointers import VECTOR, Bound, call

# The sum stops where the integrand has fallen by this much, in logarithms.
_DROP = 28.0
# Its step: a share of the peak's width, but short enough for the bend of any usual link.
_STEP, _LONGEST = 0.7, 0.35
_MOST_POINTS = 1000


class Tilted(NamedTuple):
    """log Z, α and β of each record."""

    log_mass: Array
    slope: Array
    curvature: Array


class _Density(NamedTuple):
    function: Bound


@kernel
def _peak(given: _Density, y: float, size: float, mean: float, v: float) -> tuple[float, float]:
    """Return the integrand's mode and width there, by Newton's method within a bracket."""
    at, low, high, width = mean, -np.inf, np.inf, math.sqrt(v)
    reach = 2.0 * width
    for _ in range(200):
        slope = call(given.function, (y, at, size))[1]
        bend = (slope - call(given.function, (y, at + 1e-3 * width, size))[1]) / (1e-3 * width)
        width = 1.0 / math.sqrt(max(bend, 0.0) + 1.0 / v)
        step = (slope - (at - mean) / v) * width * width
        if not abs(step) > 0.2 * width:
            break
        low, high = (at, high) if step > 0.0 else (low, at)
        at += max(min(step, reach), -reach)
        reach *= 1.5
        if not low < at < high:
            at = 0.5 * (low + high)
    return at, width


@kernel
def _integrate(given: _Density, y: Array, sizes: Array, means: Array, variances: Array) -> Array:
    """Return log Z, α and β by the trapezoidal rule, whose error falls exponentially here.

    With g = ∂log p/∂l, α = E[g] and β = −Cov(g, l)/v under the tilted distribution.
    """
    found = np.empty((3, len(y)))
    for i in range(len(y)):
        mean, v = means[i], variances[i]
        peak, width = _peak(given, y[i], sizes[i], mean, v)
        step = min(_STEP * width, max(_LONGEST, 10.0 * math.sqrt(v) / _MOST_POINTS))
        top, first = call(given.function, (y[i], peak, sizes[i]))
        top -= 0.5 * (peak - mean) ** 2 / v
        mass, moved, slope, product = 1.0, 0.0, 0.0, 0.0
        for sign in (-step, step):
            for k in range(1, 20 * _MOST_POINTS):
                value, own = call(given.function, (y[i], peak + sign * k, sizes[i]))
                value -= 0.5 * (peak + sign * k - mean) ** 2 / v + top
                if not value > -_DROP:
                    break
                weight = math.exp(value)
                mass += weight
                moved += weight * sign * k
                slope += weight * (own - first)
                product += weight * sign * k * (own - first)
        found[0, i] = top + math.log(mass * step / math.sqrt(2.0 * math.pi * v))
        found[1, i] = first + slope / mass
        found[2, i] = (moved * slope / mass - product) / (mass * v)
    return found


class ByDensity:
    """Records that have a compiled density, given their latent values."""

    def __init__(self, density: Bound, y: Array, sizes: Array, constants: Array | float) -> None:
        self.integrate = Bound(_integrate, _Density(density), (VECTOR,) * 4)
        self.y, self.sizes, self.constants = y.copy(), sizes.copy(), constants

    def __call__(self, means: Array, variances: Array) -> Tilted:
        """Integrate over the latent values."""
        log_mass, slope, curvature = self.integrate(self.y, self.sizes, means, variances)
        return Tilted(log_mass + self.constants, slope, curvature)


@cache
def _logistic_mixture() -> tuple[Array, Array]:
    """Return the variances and the log weights of normal distributions that mix to the logistic.

    A logistic deviate is a normal one times 2K, where K has Kolmogorov's distribution. This is the
    trapezoidal rule in log K, and its distribution function is right to 10⁻⁷.
    """
    roots = np.geomspace(0.25, 4.0, 18)
    masses = kolmogorov(roots * (1.0 - 1e-4)) - kolmogorov(roots * (1.0 + 1e-4))
    return (2.0 * roots[:, None]) ** 2, np.log(masses / masses.sum())[:, None]


def within(low: Array, high: Array, variances: Array, logistic: bool) -> tuple[Array, Array, Array]:
    """Return log Z for intervals, whose ends are measured from the latent mean.

    Then come 2 × records of Z's first and of its second derivatives by either end, over Z. With
    ``logistic``, the interval holds the latent value plus a logistic deviate.
    """
    added, log_weights = _logistic_mixture() if logistic else np.zeros((2, 1, 1))
    deviations = np.sqrt(variances + added)
    ends = np.clip(np.array([low, high])[:, None] / deviations, -1e30, 1e30)
    # Small probabilities keep their digits in the lower tail alone.
    near, far = log_ndtr(np.where(ends.sum(axis=0) > 0.0, -ends[::-1], ends))
    parts = log_weights + far + np.log(-np.expm1(near - far))
    log_mass = logsumexp(parts, axis=0) if logistic else parts[0]
    first = np.exp(log_weights - 0.5 * ends**2 - log_mass) / (np.sqrt(2.0 * np.pi) * deviations)
    first[0] *= -1.0
    return log_mass, first.sum(axis=1), -(first * ends / deviations).sum(axis=1)


def by_interval(log_mass: Array, first: Array, second: Array) -> Tilted:
    """Turn the result of `within` into derivatives by the mean, which moves both ends."""
    slope = -first.sum(axis=0)
    return Tilted(log_mass, slope, slope**2 - second.sum(axis=0))
