"""Penalties on the canonical eigenvalues λ, those of P⁻¹G.

A subclass gives 𝒫(λ), and the chain rule here gives its derivatives by the matrices. With
Gv = λPv and v'Pv = 1, an eigenvalue changes by dλ = v'(dG − λ dP)v.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayespen.arrays import (
    Array,
    canonical,
    diagonal,
    pack_gradient,
    symmetrize,
    transpose,
    triangle,
)
from bayespen.frames import Curvature, Frame
from bayespen.kernels.compiler import kernel
from bayespen.kernels.element_map import add_backward, apply_map
from bayespen.kernels.factors import Point, factor
from bayespen.kernels.linalg import add_squares, add_to, diagonalize, stacked
from bayespen.kernels.pointers import MATRIX, Bound, call
from bayespen.penalties.base import Comparing


@kernel
def eigenvalues_of(matrices: Array) -> tuple[Array, Array]:
    """Return a row of the canonical eigenvalues at one point, descending, and their vectors."""
    total = np.zeros(matrices.shape[1:])
    for k in range(len(matrices)):
        add_to(total, matrices[k], 1.0)
    values, vectors, _ = diagonalize(matrices[0], total)
    return values[::-1].copy().reshape(1, -1), vectors[::-1].copy()


@kernel
def through_eigenvalues(values: Array, vectors: Array, by_values: Array, terms: int) -> Array:
    """Return the gradient by the matrices, given a row of derivatives by their `eigenvalues_of`."""
    size = len(vectors)
    gradient, weights = np.zeros((terms, size, size)), np.empty(size)
    for k in range(terms):
        for m in range(size):
            weights[m] = by_values[0, m] * ((k == 0) - values[0, m])
        add_squares(gradient[k], vectors, weights)
    return gradient


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EigenvaluePenalty(Comparing):
    """A penalty that depends on the canonical eigenvalues alone.

    A subclass need only write `of_eigenvalues`; derivatives are then taken numerically.

    Examples
    --------
    >>> class Quartic(EigenvaluePenalty):
    ...     def of_eigenvalues(self, values):
    ...         return ((values - values.mean(axis=-1, keepdims=True)) ** 4).sum(axis=-1)
    """

    # The relative step for differences of the gradient, which can be finer where that is exact.
    _step: ClassVar[float] = 1e-4

    def of_eigenvalues(self, values: Array) -> Array:
        """Return 𝒫, a symmetric function of the eigenvalues on the last axis."""
        raise NotImplementedError

    def value_and_slopes(self, values: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivatives by the eigenvalues."""
        steps, sizes = _steps(values, 1e-5)
        change = self.of_eigenvalues(values + steps) - self.of_eigenvalues(values - steps)
        psi = self.strengths[0]
        by_values = np.moveaxis(change, 0, -1) / (2.0 * sizes)
        return psi * self.of_eigenvalues(values), psi[..., None] * by_values

    def curvature(self, values: Array, caution: Array | float = 0.0) -> Array:
        """Return the second derivatives of ψ𝒫 by the eigenvalues."""
        steps, sizes = _steps(values, self._step)
        by_values = self.value_and_slopes(np.stack([values + steps, values - steps]))[1]
        return symmetrize(
            np.moveaxis(by_values[0] - by_values[1], 0, -1) / (2.0 * sizes[..., None, :])
        )

    def _log_factor(self, point: Point, gradient: Point) -> float:
        if not len(point.eigenvalues) or self.unpenalized.pair is not None:
            return super()._log_factor(point, gradient)
        value, by_values = self.value_and_slopes(point.eigenvalues)
        gradient.eigenvalues[...] -= 0.5 * by_values
        return -0.5 * float(value)

    def _decompose(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Return ψ𝒫's arguments, λ with zeros beyond the rank, and the canonical vectors."""
        values, vectors = canonical(matrices[..., 0, :, :], matrices.sum(axis=-3))
        return values[..., : self.unpenalized.rank], values, vectors

    def _first_order(self, matrices: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivative by each matrix, from dλ = v'(dG − λ dP)v."""
        values, _, vectors = self._decompose(matrices)
        value, by_values = self.value_and_slopes(values)
        vectors = vectors[..., : values.shape[-1]]
        gradient = np.empty(matrices.shape)
        by_total = (vectors * (by_values * values)[..., None, :]) @ transpose(vectors)
        gradient[...] = -by_total[..., None, :, :]
        gradient[..., 0, :, :] += (vectors * by_values[..., None, :]) @ transpose(vectors)
        return value, gradient

    def _by_values(self, values: Array, rank: int, caution: Array | float) -> tuple[Array, ...]:
        """Return the first and second derivatives by λ, with zeros beyond the rank."""
        first, second = np.zeros(values.shape), np.zeros((*values.shape, values.shape[-1]))
        first[..., :rank] = self.value_and_slopes(values[..., :rank])[1]
        second[..., :rank, :rank] = self.curvature(values[..., :rank], caution)
        return first, second

    def _pairs(self, values: Array, by_values: Array, curvature: Array) -> Array:
        """Return 3 × (..., q, q): the second derivatives by entry (i, j) of G and of P.

        They are those by G twice, by both, and by P twice, in canonical coordinates. The diagonal
        lacks the curvature in λ itself.
        """
        row, column = values[..., :, None], values[..., None, :]
        tied = np.abs(row - column) <= 1e-3 * self._step * np.maximum(row, column) + 1e-14
        # At a tie, the divided difference of the gradient tends to this difference of curvatures.
        own, slopes = diagonal(curvature), (by_values[..., :, None], by_values[..., None, :])
        limit = 0.5 * (own[..., :, None] + own[..., None, :]) - curvature
        divided = np.where(tied, limit, (slopes[0] - slopes[1]) / np.where(tied, 1.0, row - column))
        mean = 0.5 * (slopes[0] + slopes[1])
        mixed = -0.5 * (row + column) * divided - mean
        return np.array(
            [divided, mixed, 0.5 * (row**2 + column**2) * divided + (row + column) * mean]
        )

    def in_frame(self, frame: Frame) -> tuple[float, Array]:
        """Return ψ𝒫 and its derivatives by canonical changes, which are diagonal."""
        value, slopes = self.value_and_slopes(frame.values[None, : self.unpenalized.rank])
        gradient, own = np.zeros((2, *frame.axes.shape)), np.arange(slopes.size)
        gradient[:, own, own] = slopes * (np.array([[1.0], [0.0]]) - frame.values[own])
        return value.item(), gradient

    def exact_curvature(self, frame: Frame, caution: float = 0.0) -> Curvature:
        """Return the whole Hessian."""
        values = frame.values[None]
        by_values, curvature = self._by_values(values, self.unpenalized.rank, caution)
        genetic, mixed, total = self._pairs(values, by_values, curvature)[:, 0]
        return Curvature(
            np.array([genetic + 2.0 * mixed + total, mixed + total, total]), curvature[0]
        )

    def probed_curvature(self, frame: Frame) -> Array:
        """Return zeros, as nothing is left."""
        return np.zeros((3, *frame.axes.shape))

    def _second_order(self, matrices: Array, caution: Array | float) -> Array:
        """Return the second derivatives by element, from second-order perturbation of λ."""
        leading, values, vectors = self._decompose(matrices)
        by_values, curvature = self._by_values(values, leading.shape[-1], caution)
        i, j = triangle(values.shape[-1])
        own, count = np.flatnonzero(i == j), len(i)
        blocks, every = np.zeros((3, *values.shape[:-1], count, count)), np.arange(count)
        pairs = self._pairs(values, by_values, curvature)
        blocks[..., every, every] = pairs[..., i, j] * (2.0 - (i == j))
        scaled = curvature * values[..., None, :]
        blocks[..., own[:, None], own] += np.array([curvature, -scaled, scaled * values[..., None]])

        # Row (i, j) of this matrix takes the elements of X to vᵢ'Xvⱼ.
        rows = transpose(vectors)
        change = pack_gradient(
            symmetrize(rows[..., i, :, None] * rows[..., j, None, :])[..., None, :, :]
        )
        by_genetic, mixed, by_total = transpose(change) @ blocks @ change
        terms = matrices.shape[-3]
        hessian = np.tile(by_total, (terms, terms))
        hessian[..., :count, :] += np.tile(mixed, terms)
        hessian[..., :count] += transpose(np.tile(mixed, terms))
        hessian[..., :count, :count] += by_genetic
        return hessian


class _Formula(NamedTuple):
    formula: Bound
    strengths: Array
    parameters: Array
    pair: Array


@kernel
def _formula_factor(given: _Formula, point: Point, gradient: Point) -> float:
    if len(point.eigenvalues) and not len(given.pair):
        values = point.eigenvalues.reshape(1, -1)
        cost, by_values = call(given.formula, (values, given.strengths, given.parameters))
        add_to(gradient.eigenvalues.reshape(1, -1), by_values, -0.5)
    else:
        pair = apply_map(given.pair, point.matrices)
        values, vectors = eigenvalues_of(pair)
        cost, by_values = call(given.formula, (values, given.strengths, given.parameters))
        by_pair = through_eigenvalues(values, vectors, by_values, len(pair))
        add_backward(given.pair, gradient.matrices, by_pair, -0.5)
    return -0.5 * cost[0]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CompiledPenalty(EigenvaluePenalty):
    """An eigenvalue penalty whose formula is a kernel, which the sampler calls without the GIL.

    The kernel takes rows of eigenvalues, of both strengths and of `parameters`, and recycles the
    last two along the first. It returns ψ𝒫 and its gradient.
    """

    formula: ClassVar[Any]
    _step: ClassVar[float] = 1e-6

    def parameters(self) -> Array:
        """Return the formula's numbers, on the last axis."""
        raise NotImplementedError

    @cached_property
    def arguments(self) -> tuple[Array, Array]:
        """What the kernel takes after the eigenvalues."""
        strengths = np.stack(np.broadcast_arrays(*self.strengths), axis=-1)
        return stacked(strengths, 1), stacked(self.parameters(), 1)

    def value_and_slopes(self, values: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivatives by the eigenvalues."""
        value, by_values = type(self).formula(stacked(values, 1), *self.arguments)
        return value.reshape(values.shape[:-1]), by_values.reshape(values.shape)

    def _compiled(self) -> Bound:
        formula = Bound(type(self).formula, None, (MATRIX,) * 3)
        return factor(_formula_factor, _Formula(formula, *self.arguments, self._pair_entries))


def _steps(values: Array, relative: float) -> tuple[Array, Array]:
    """Return a small change in each eigenvalue, on a new first axis, and the sizes."""
    sizes = relative * values * (1.0 - values)
    size = values.shape[-1]
    return np.eye(size).reshape(size, *[1] * (values.ndim - 1), size) * sizes, sizes
