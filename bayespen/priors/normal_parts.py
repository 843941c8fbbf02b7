"""What a prior needs where the residual matrix is not wholly a free, normal one.

A link adds its known variance to E, some residual covariances are held at zero, and records that
are noisy in themselves cannot rule out a latent variance of zero.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel
from bayespen.kernels.factors import Point, factor
from bayespen.kernels.pointers import Bound, call
from bayespen.priors.transforms import CorrelationTransform, Image, Transform


class _Shifted(NamedTuple):
    inner: Bound
    added: Array


@kernel
def _shifted(given: _Shifted, point: Point, gradient: Point) -> float:
    matrices = point.matrices.copy()
    for t in range(len(given.added)):
        matrices[-1, t, t] += given.added[t]
    return call(given.inner, (Point(matrices, point.eigenvalues), gradient))


def with_added(inner: Bound, added: Array) -> Bound:
    """Return a factor that sees each trait's residual variance with so much added."""
    return factor(_shifted, _Shifted(inner, added)) if added.any() else inner


class Scales(NamedTuple):
    """A factor that turns Jeffreys' prior on some traits' variances into a half-normal on the SD.

    ``weights`` is (terms, order), as in `Components`. ``widths`` has the scale of each trait's
    half-normal: infinite for a flat prior, and 0 to leave Jeffreys'.
    """

    weights: Array
    widths: Array

    def factor(self) -> Bound | None:
        """Return it for a density, unless it is constant."""
        return factor(_scales, self) if self.widths.any() else None


@kernel
def _scales(given: Scales, point: Point, gradient: Point) -> float:
    (terms, order), traits, value = given.weights.shape, len(given.widths), 0.0
    for t in range(traits):
        if given.widths[t]:
            total, precision = 0.0, 1.0 / given.widths[t] ** 2
            for k in range(terms):
                for i in range(t, order, traits):
                    total += given.weights[k, i] * point.matrices[k, i, i]
            value += 0.5 * (math.log(total) - precision * total)
            for k in range(terms):
                for i in range(t, order, traits):
                    gradient.matrices[k, i, i] += (
                        0.5 * given.weights[k, i] * (1.0 / total - precision)
                    )
    return value


@kernel
def _forward_zeros(given: "WithZeros", z: Array) -> Image:
    whole, zeros = np.zeros(len(given.powers)), given.zeros
    for i in range(len(z)):
        whole[given.free[i]] = z[i]
    for n in range(len(zeros)):
        place, k, i, j = zeros[n, 0], zeros[n, 1], zeros[n, 2], zeros[n, 3]
        # The covariance is linear in its partial correlation.
        at_zero = call(given.inner_forward, (whole,)).matrices[k, i, j]
        whole[place] = 1.0
        slope = (call(given.inner_forward, (whole,)).matrices[k, i, j] - at_zero) / math.tanh(1.0)
        whole[place] = math.atanh(-at_zero / slope)
    image = call(given.inner_forward, (whole,))
    measure = image.log_measure
    for i in range(len(whole)):
        if given.powers[i]:
            measure += given.powers[i] * math.log(math.cosh(whole[i]))
    for n in range(len(zeros)):
        k, i, j = zeros[n, 1], zeros[n, 2], zeros[n, 3]
        image.matrices[k, i, j] = image.matrices[k, j, i] = 0.0
    return Image(image.matrices, image.eigenvalues, measure, (whole, image.saved))


@kernel
def _backward_zeros(given: "WithZeros", z: Array, kept: Any, by: Point) -> Array:
    (whole, saved), zeros = kept, given.zeros
    unit = Point(np.zeros(by.matrices.shape), by.eigenvalues)
    by_whole = call(given.inner_backward, (whole, saved, by))
    by_measure = call(given.inner_backward, (whole, saved, unit))
    for i in range(len(whole)):
        by_whole[i] += given.powers[i] * math.tanh(whole[i])
    for n in range(len(zeros) - 1, -1, -1):
        place, k, i, j = zeros[n, 0], zeros[n, 1], zeros[n, 2], zeros[n, 3]
        unit.matrices[k, i, j] = unit.matrices[k, j, i] = 1.0
        slopes = call(given.inner_backward, (whole, saved, unit))
        unit.matrices[k, i, j] = unit.matrices[k, j, i] = 0.0
        ratio = by_whole[place] / (slopes[place] - by_measure[place])
        for m in range(len(whole)):
            by_whole[m] -= ratio * (slopes[m] - by_measure[m])
    gradient = np.empty(len(z))
    for i in range(len(z)):
        gradient[i] = by_whole[given.free[i]]
    return gradient


@dataclass(frozen=True, eq=False)
class WithZeros(Transform):
    """A `CorrelationTransform`, given that some correlations are zero.

    Each of those fixes one partial correlation p = tanh z, given the earlier ones. The measure is
    divided by dr/dz: that is 1 − p², times the length that each of the two rows has left.

    Attributes
    ----------
    zeros
        For each, its place among the inner coordinates, its matrix, its row and its column.
    free
        The places of the other coordinates.
    powers
        The power of each inner coordinate's cosh z in that division.
    """

    inner: CorrelationTransform
    inner_forward: Bound
    inner_backward: Bound
    zeros: Array
    free: Array
    powers: Array

    kernels = _forward_zeros, _backward_zeros

    @classmethod
    def of(cls, inner: CorrelationTransform, marks: Array, size: int) -> "WithZeros":
        """Hold the marked covariances of a stack, whose transform has ``size`` coordinates."""
        reach, powers, zeros = inner.reach, np.zeros(size), []
        starts = size - reach.sum() + (reach.cumsum().reshape(reach.shape) - reach)
        for k, i, j in np.argwhere(np.tril(marks)):
            place = starts[k, i] + reach[k, j]
            powers[starts[k, i] : place] += 1.0
            powers[starts[k, j] : starts[k, j] + reach[k, j]] += 1.0
            powers[place] += 2.0
            zeros.append((place, k, i, j))
        held = np.array(zeros)
        free = np.setdiff1d(np.arange(size), held[:, 0])
        return cls(inner, inner.forward, inner.backward, held, free, powers)

    @property
    def scale_size(self) -> int:
        """How many leading coordinates set the phenotypic scale."""
        return self.inner.scale_size

    def inverse(self, matrices: Array) -> Array:
        """Return the coordinates of matrices that have the zeros."""
        return self.inner.inverse(matrices)[self.free]
