"""The default prior: heavy-tailed penalties on the gaps between eigenvalues.

The constants were chosen on the development sets of tests/verification/families.py.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayespen.arrays import Array, correlation, diagonal, outer, pack, pack_gradient, unpack
from bayespen.kernels.compiler import kernel
from bayespen.kernels.small import add_through_spectrum, correlation_spectrum
from bayespen.kernels.stacks import stacked
from bayespen.penalties.base import BaseMeasure, Comparing, Penalty
from bayespen.penalties.eigenvalues import CompiledPenalty, eigenvalues_of, through_eigenvalues

# For the canonical eigenvalues λ, the genetic correlations and the other correlations: the weight
# of a gap, the gap beyond which the pull slackens, and the weights of −log λ and −log(1 − λ).
_CONSTANTS = np.array([[1.2, 0.4, 0.02, 0.2], [2.3, 0.4, 0.0, 0.0], [4.0, 0.4, 0.0, 0.0]])
# A gap's weight is divided by this plus the number of eigenvalues, which bounds the pull on each.
_DAMPING = 10.0


@kernel
def gaps(values: Array, strengths: Array, parameters: Array) -> tuple[Array, Array]:
    """Return ψ𝒫 and its slopes, for a row of `_CONSTANTS`. Gaps are on the logit scale."""
    count, size = values.shape
    weight, knee = parameters[0, 0] / (size + _DAMPING), parameters[0, 1]
    low, high = parameters[0, 2], parameters[0, 3]
    total, slopes, x = np.zeros(count), np.zeros((count, size)), np.empty(size)
    for n in range(count):
        for i in range(size):
            own, rest = math.log(values[n, i]), math.log1p(-values[n, i])
            x[i], product = own - rest, 1.0
            slopes[n, i] = (low + high) * values[n, i] - low
            for j in range(i):
                gap = x[i] - x[j]
                product *= 1.0 + (gap / knee) ** 2
                pull = 2.0 * weight * gap / (knee * knee + gap * gap)
                slopes[n, i] += pull
                slopes[n, j] -= pull
            total[n] += weight * math.log(product) - low * own - high * rest
        psi = strengths[n % len(strengths), 0]
        total[n] *= psi
        for i in range(size):
            slopes[n, i] *= psi / (values[n, i] * (1.0 - values[n, i]))
    return total, slopes


@kernel
def _of_correlations(matrix: Array, strength: Array, constants: Array, gradient: Array) -> float:
    """Return `gaps` for the log eigenvalues of a matrix's correlations, and add its gradient."""
    x, vectors = correlation_spectrum(matrix)
    shares = np.empty((1, len(x)))
    for m in range(len(x)):
        shares[0, m] = x[m] / (1.0 + x[m])
    cost, slopes = gaps(shares, strength, constants)
    for m in range(len(x)):
        slopes[0, m] /= (1.0 + x[m]) ** 2
    add_through_spectrum(gradient, matrix, slopes[0], vectors)
    return cost[0]


@kernel
def auto_cost(matrices: Array, strengths: Array, constants: Array) -> tuple[Array, Array]:
    """Return ψ𝒫 and its gradient for a stack of points, along which ``strengths`` is recycled."""
    count, terms, size, _ = matrices.shape
    values, gradients = np.empty(count), np.empty(matrices.shape)
    for n in range(count):
        pair = np.zeros((2, size, size))
        for k in range(terms):
            for i in range(size):
                for j in range(size):
                    pair[min(k, 1), i, j] += matrices[n, k, i, j]
        strength = strengths[n % len(strengths) :]
        shares, vectors = eigenvalues_of(pair)
        cost, slopes = gaps(shares, strength, constants)
        values[n], gradient = cost[0], through_eigenvalues(shares, vectors, slopes, 2)
        for k in range(len(constants) - 1):
            values[n] += _of_correlations(pair[k], strength, constants[k + 1 :], gradient[k])
        for k in range(terms):
            for i in range(size):
                for j in range(size):
                    gradients[n, k, i, j] = gradient[min(k, 1), i, j]
    return values, gradients


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Gaps(CompiledPenalty):
    """One of the three parts, as a penalty on the eigenvalues of the matrices that it is given."""

    numbers: Array

    formula = staticmethod(gaps)

    def parameters(self) -> Array:
        return self.numbers


def _through_correlations(stack: Array, gradient: Array, hessian: Array) -> Array:
    """Take the second derivatives by the elements of a stack's correlations to its own."""
    size, variances, related = stack.shape[-1], diagonal(stack), correlation(stack)
    steps = unpack(np.eye(hessian.shape[-1]), size)
    # Along each element, r changes by ``direct`` less r times the mean relative change of its two
    # variances.
    direct = steps / outer(np.sqrt(variances))[..., None, :, :, :]
    relative = diagonal(direct)
    mean = 0.5 * (relative[..., :, None] + relative[..., None, :])
    jacobian = pack(direct - related[..., None, :, :, :] * mean)
    slopes, pulls = pack_gradient(gradient)[..., None, :], gradient * related
    mean, own = pack(mean), relative.reshape(*jacobian.shape[:-1], -1)
    mixed = (pack(direct) * slopes) @ mean.swapaxes(-1, -2)
    bends = (mean * pack_gradient(pulls)[..., None, :]) @ mean.swapaxes(-1, -2)
    bends += (own * pulls.sum(axis=-1).reshape(*stack.shape[:-3], 1, -1)) @ own.swapaxes(-1, -2)
    return jacobian @ hessian @ jacobian.swapaxes(-1, -2) + bends - mixed - mixed.swapaxes(-1, -2)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Auto(Comparing):
    """The default prior. It needs no tuning, and takes nothing from the data.

    It draws the canonical eigenvalues together, pair by pair. It does the same to the eigenvalues
    of the genetic correlation matrix, and to those of the correlations of all other terms together.
    The strength for each pair has a Gamma prior and is integrated out, so a gap that could be noise
    is closed, and one that the data show is kept.

    Only the first part acts at reduced rank, where the genetic correlation matrix is singular. So
    too where a covariance is unknown: traits that are never recorded together are mostly one trait
    in several sexes or sites, and zero is no centre for their correlations.
    """

    psi: float | None = 2.0

    base_measure: ClassVar[BaseMeasure] = "roots"

    @property
    def name(self) -> str:
        """The name that results show."""
        return "auto"

    @cached_property
    def _parts(self) -> list[Penalty]:
        reference = self.unpenalized.paired
        return [_Gaps(numbers=row, reference=reference, psi=self.psi) for row in _CONSTANTS]

    @property
    def _one_part(self) -> bool:
        """Whether only the part on the canonical eigenvalues acts."""
        given = self.unpenalized
        return given.rank < given.components.order or given.has_unknown

    @cached_property
    def arguments(self) -> tuple[Array, Array]:
        """What `auto_cost` takes after the matrices."""
        return stacked(self.strengths[0][..., None], 1), _CONSTANTS[: 1 if self._one_part else 3]

    def _first_order(self, matrices: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivative by each matrix."""
        if self._one_part:
            return self._parts[0].value_and_gradient(matrices)
        values, gradients = auto_cost(stacked(matrices, 3), *self.arguments)
        return values.reshape(matrices.shape[:-3]), gradients.reshape(matrices.shape)

    def _second_order(self, matrices: Array, caution: Array | float) -> Array:
        """Return the second derivatives of ψ𝒫 by element."""
        first, *others = self._parts
        if self._one_part:
            return first.hessian(matrices)
        pair = np.stack([matrices[..., 0, :, :], matrices[..., 1:, :, :].sum(axis=-3)], axis=-3)
        both = first.hessian(pair)
        count, identity = both.shape[-1] // 2, np.eye(pair.shape[-1])
        for k, part in enumerate(others):
            own, block = pair[..., k : k + 1, :, :], slice(k * count, (k + 1) * count)
            # The logits of the canonical eigenvalues of R and I are the log eigenvalues of R.
            beside = np.concatenate(np.broadcast_arrays(correlation(own), identity), axis=-3)
            slopes = part.value_and_gradient(beside)[1][..., :1, :, :]
            bends = part.hessian(beside)[..., :count, :count]
            both[..., block, block] += _through_correlations(own, slopes, bends)
        genetic, rest = np.split(np.arange(both.shape[-1]), 2)
        places = np.append(genetic, np.tile(rest, matrices.shape[-3] - 1))
        return both[..., places[:, None], places]
