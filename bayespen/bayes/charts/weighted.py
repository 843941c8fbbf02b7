"""Base measures that are a chart's own times a function of the matrices."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Array
from bayespen.bayes.charts.protocol import Chart, Place
from bayespen.kernels.compiler import kernel
from bayespen.kernels.small import add_through_spectrum, add_to, correlation_spectrum, inverse

# The measure "roots" is flat on this power of a correlation matrix, and gives this weight to the
# variance of its eigenvalues.
_ROOT, _SPREAD = 0.3, 1.25
# It draws heritabilities together with this weight, and less so beyond this gap.
_PULL, _KNEE = 2.0, 0.15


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
def _of_heritabilities(matrices: Array, weights: Array, gradient: Array) -> float:
    """Return the log density of the heritabilities under `on_roots`, and add its gradient.

    ``weights`` has what each variance adds to that of its trait, with a column for each trait.
    A trait's share counts all its genetic variances, maternal ones too.
    """
    size, value = weights.shape[1], 0.0
    width = matrices.shape[1] // size
    shares, totals, slopes = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        for m in range(len(weights)):
            at = m % width * size + i
            totals[i] += weights[m, i] * matrices[m // width, at, at]
            shares[i] = totals[i] if m < width else shares[i]
        shares[i] /= totals[i]
        for j in range(i):
            gap = shares[i] - shares[j]
            value -= _PULL / size * math.log1p((gap / _KNEE) ** 2)
            pull = 2.0 * _PULL / size * gap / (_KNEE**2 + gap**2)
            slopes[i] -= pull
            slopes[j] += pull
    for i in range(size):
        for m in range(len(weights)):
            at, change = m % width * size + i, ((m < width) - shares[i]) / totals[i]
            gradient[m // width, at, at] += slopes[i] * weights[m, i] * change
    return value


@kernel
def root_factor(matrices: Array, marks: Array, weights: Array) -> tuple[float, Array]:
    """Return `on_roots` on the measure "correlation", for the marked coordinates' correlations."""
    gradient = np.zeros(matrices.shape)
    value = _of_heritabilities(matrices, weights, gradient)
    for k in range(len(matrices)):
        own = np.flatnonzero(marks[k])
        block, slopes = np.empty((len(own), len(own))), np.zeros((len(own), len(own)))
        for i in range(len(own)):
            for j in range(len(own)):
                block[i, j] = matrices[k, own[i], own[j]]
        value += _of_correlations(block, slopes) if len(own) > 1 else 0.0
        for i in range(len(own)):
            for j in range(len(own)):
                gradient[k, own[i], own[j]] += slopes[i, j]
    return value, gradient


@kernel
def on_roots(matrices: Array) -> tuple[float, Array]:
    """Return the log density of the measure "roots" on the flat one, and its gradient.

    Uniform correlation matrices are seldom near singular, and true ones often are. So each has the
    density that a flat measure on its power 0.3 gives, times a factor that rises with the variance
    of its eigenvalues, and so lets all correlations be strong at once. Heritabilities are uniform,
    times a heavy-tailed factor for each pair that favours a small gap. The other terms divide the
    rest uniformly, and the logarithms of the phenotypic variances are uniform.
    """
    terms, size, _ = matrices.shape
    gradient = np.zeros(matrices.shape)
    value = _of_heritabilities(matrices, np.ones((terms, size)), gradient)
    for k in range(terms):
        value += _of_correlations(matrices[k], gradient[k])
    for i in range(size):
        rest = 0.0
        for k in range(1, terms):
            rest += matrices[k, i, i]
        total = rest + matrices[0, i, i]
        value -= 2.0 * math.log(total) + (terms - 2) * math.log(rest)
        for k in range(terms):
            value -= 0.5 * (size - 1) * math.log(matrices[k, i, i])
            gradient[k, i, i] -= 0.5 * (size - 1) / matrices[k, i, i]
            gradient[k, i, i] -= 2.0 / total + (k > 0) * (terms - 2) / rest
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
