"""Base measures that are a chart's own times a function of the matrices."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Array
from bayespen.bayes.charts.protocol import Chart, Place
from bayespen.kernels.compiler import kernel
from bayespen.kernels.small import add_through_spectrum, add_to, correlation_spectrum, inverse

# The measure "roots": the power on which it is flat, the weight of the variance of a correlation
# matrix's eigenvalues, and the exponents of h² and of 1 − h².
_ROOT, _SPREAD, SHARE_POWERS = 0.3, 1.25, (0.25, 1.0)


@kernel
def uniform_correlations(matrices: Array) -> tuple[float, Array]:
    """Return log|R|^((q + 1)/2) for the phenotypic correlations R, and its gradient.

    Jeffreys' measure has infinite mass near a singular P. Complete data rule such a P out, but an
    unknown covariance can reach it, and the posterior would be improper. With this factor the
    canonical measure is uniform on R, and stays Jeffreys' on the variances.
    """
    terms, size, _ = matrices.shape
    total, gradient, power = np.zeros((size, size)), np.zeros(matrices.shape), 0.5 * (size + 1)
    for k in range(terms):
        add_to(total, matrices[k], 1.0)
    slopes, value = inverse(total)
    for i in range(size):
        value -= math.log(total[i, i])
        slopes[i, i] -= 1.0 / total[i, i]
    for k in range(terms):
        add_to(gradient[k], slopes, power)
    return power * value, gradient


@kernel
def _of_correlations(matrix: Array, gradient: Array) -> float:
    """Return the log density of the matrix's correlations R under `on_roots`; add its gradient.

    The Jacobian of R ↦ R^p is the product over i ≤ j of (xᵢ^p − xⱼ^p)/(xᵢ − xⱼ), in the
    eigenvalues x of R.
    """
    size = len(matrix)
    slopes, roots, value = np.zeros(size), np.empty(size), 0.0
    x, vectors = correlation_spectrum(matrix)
    for i in range(size):
        roots[i] = x[i] ** _ROOT
        value += _SPREAD * (x[i] - 1.0) ** 2 / size
        slopes[i] += 2.0 * _SPREAD * (x[i] - 1.0) / size
        for j in range(i + 1):
            gap, rise = x[i] - x[j], roots[i] - roots[j]
            if gap < 1e-4 * x[i]:
                value += 0.5 * (_ROOT - 1.0) * math.log(x[i] * x[j])
                slopes[i] += 0.5 * (_ROOT - 1.0) / x[i]
                slopes[j] += 0.5 * (_ROOT - 1.0) / x[j]
            else:
                value += math.log(rise / (_ROOT * gap))
                slopes[i] += _ROOT * roots[i] / (x[i] * rise) - 1.0 / gap
                slopes[j] -= _ROOT * roots[j] / (x[j] * rise) - 1.0 / gap
    add_through_spectrum(gradient, matrix, slopes, vectors)
    return value


@kernel
def root_correlations(matrices: Array, marks: Array) -> tuple[float, Array]:
    """Return the part of `on_roots` that is on the correlations, among the marked coordinates."""
    value, gradient = 0.0, np.zeros(matrices.shape)
    for k in range(len(matrices)):
        own = np.flatnonzero(marks[k])
        block, slopes = np.empty((len(own), len(own))), np.zeros((len(own), len(own)))
        for i in range(len(own)):
            for j in range(len(own)):
                block[i, j] = matrices[k, own[i], own[j]]
        value += _of_correlations(block, slopes) if len(own) > 1 else 0.0
        for i in range(len(own)):
            for j in range(len(own)):
                gradient[k, own[i], own[j]] = slopes[i, j]
    return value, gradient


@kernel
def on_roots(matrices: Array) -> tuple[float, Array]:
    """Return the log density of the measure "roots" on the flat one, and its gradient.

    Uniform correlation matrices are seldom near singular, and true ones often are. So each has the
    density that a flat measure on its power 0.3 gives, times a factor that rises with the variance
    of its eigenvalues, and so lets all correlations be strong at once. Heritabilities are
    Beta(1.25, 2), the other terms divide the rest uniformly, and the logarithms of the phenotypic
    variances are uniform.
    """
    terms, size, _ = matrices.shape
    value, gradient, (low, high) = 0.0, np.zeros(matrices.shape), SHARE_POWERS
    power = high + 2.0 - terms
    for k in range(terms):
        value += _of_correlations(matrices[k], gradient[k])
    for i in range(size):
        rest = 0.0
        for k in range(1, terms):
            rest += matrices[k, i, i]
        total = rest + matrices[0, i, i]
        value += low * math.log(matrices[0, i, i]) + power * math.log(rest)
        value -= (2.0 + low + high) * math.log(total)
        gradient[0, i, i] += low / matrices[0, i, i]
        for k in range(terms):
            value -= 0.5 * (size - 1) * math.log(matrices[k, i, i])
            gradient[k, i, i] -= 0.5 * (size - 1) / matrices[k, i, i]
            gradient[k, i, i] += (k > 0) * power / rest - (2.0 + low + high) / total
    return value, gradient


@dataclass(frozen=True, eq=False)
class WeightedChart:
    """The chart ``inner``, with one of this module's log factors on its measure."""

    inner: Chart
    factor: Callable[..., tuple[float, Array]]
    arguments: tuple[Array, ...] = ()

    @property
    def scale_size(self) -> int:
        """How many leading coordinates set the phenotypic scale."""
        return self.inner.scale_size

    def place(self, z: Array) -> Place:
        """Map coordinates to matrices."""
        place = self.inner.place(z)
        value, slopes = self.factor(place.matrices, *self.arguments)
        return place._replace(log_measure=place.log_measure + value, saved=(place, slopes))

    def pull(self, z: Array, place: Place, by_matrices: Array, by_eigenvalues: Array) -> Array:
        """Return the gradient by z of the log measure plus a function with these derivatives."""
        inner, slopes = place.saved
        return self.inner.pull(z, inner, by_matrices + slopes, by_eigenvalues)

    def coordinates(self, matrices: Array) -> Array:
        """Invert `place`."""
        return self.inner.coordinates(matrices)
