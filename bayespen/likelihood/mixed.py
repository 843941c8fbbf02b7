"""The likelihood through the mixed-model equations, with a sparse or a dense solver.

Random effects are written u = Lz with LL' the term's covariance matrix. The equations for z stay
well conditioned as that matrix becomes singular, and never hold its inverse.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from bayespen.arrays import (
    Array,
    correlation,
    diagonal,
    outer,
    pack_gradient,
    symmetrize,
    transpose,
    triangle,
)
from bayespen.kernels.stacks import invert
from bayespen.likelihood import blocks
from bayespen.likelihood.base import Evaluation
from bayespen.likelihood.equations import Equations
from bayespen.likelihood.fixed import Centred
from bayespen.model.design import Design

# A precision this large pins the effect of a column that a trait does not use at zero.
_PINNED = 1e40
# The least eigenvalue of a scaled covariance matrix; rounding in the gradient grows as it falls.
_FLOOR = 1e-12


class Factorization(Protocol):
    """The factorized equations at one point."""

    @property
    def log_determinant(self) -> float:
        """log|C|, or NaN if C is not positive definite."""

    def solve(self, right: Array) -> Array:
        """Solve for a right-hand side of nodes × traits."""

    def inverse(self) -> Array:
        """Return the block of C⁻¹ for each linked pair. `solve` may not be called afterwards."""


class Solver(Protocol):
    """A way to factorize equations of one structure."""

    @property
    def name(self) -> str:
        """The name of the engine that uses it."""

    def factorize(self, blocks: Array) -> Factorization:
        """Factorize, given the block of each linked pair."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The equations solved at one point.

    Attributes
    ----------
    value
        The log likelihood.
    factors
        L for each group; for the fixed effects, the traits' standard deviations.
    precisions
        E⁻¹ among the recorded traits of each pattern, padded with zeros.
    effects
        z, nodes × traits.
    scores
        Py, records × traits.
    """

    value: float
    factors: Array
    precisions: Array
    factorization: Factorization
    effects: Array
    scores: Array


def _csr(matrix: sparse.sparray) -> tuple[Array, Array, Array]:
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.intp), rows.indices.astype(np.intp), rows.data


class MixedModelEngine:
    """The engine for missing traits, further random terms and large pedigrees."""

    knows_hessian = False

    def __init__(
        self, design: Design, centred: Centred, equations: Equations, solver: Solver
    ) -> None:
        self.name = solver.name
        self.equations, self.solver, self.y = equations, solver, centred.y
        self.weights = np.array(design.weights, dtype=float)[:, None]
        self.unit = blocks.unit_for(design.y.shape[1])
        self.forward = _csr(equations.incidence)
        self.backward = _csr(equations.incidence.T * design.weights)
        self.seen = outer(equations.patterns.astype(float))
        self.padding = np.eye(len(self.unit)) * ~equations.patterns[:, None]
        self.counts = np.bincount(equations.pattern).astype(float)
        own = equations.rows == equations.columns
        self.own = np.flatnonzero(own)
        # A pair stands for both of its orientations, which for a node with itself are one.
        self.halved = equations.coefficient * np.where(own[equations.pair], 0.5, 1.0)
        column, trait = equations.unused.nonzero()
        self.pinned = (self.own[len(self.own) - len(equations.unused) + column], trait, trait)
        self.used = design.active.sum(axis=0).astype(float)
        cells = equations.patterns.sum(axis=1)[equations.pattern]
        self.offset = (
            centred.offset
            + len(self.unit) * equations.log_determinant
            - cells @ np.log(design.weights)
            - len(trait) * np.log(_PINNED)
        )
        # In a sire model the term carries cG and the residual E + (1 − c)G.
        self.mixing = np.eye(len(design.terms) + 1)
        self.mixing[[0, -1], 0] = design.relatedness, 1.0 - design.relatedness

    def take(self, index: Array) -> "MixedModelEngine":
        """Return the engine itself: it holds one data set."""
        return self

    def spread(self) -> Array:
        """Return a rough phenotypic covariance matrix, from the residuals of least squares."""
        counts = np.tensordot(self.counts, self.seen, 1)
        squares = self.y.T @ (self.y * self.weights) / np.maximum(counts, 1.0)
        # Covariances taken pair by pair need not make a positive definite matrix.
        lift = 0.02 + max(-2.0 * np.linalg.eigvalsh(correlation(squares))[0], 0.0)
        return (squares + lift * np.diag(np.diag(squares))) / (1.0 + lift)

    def _project(
        self, data: Array, factors: Array, precisions: Array, factorization: Factorization
    ) -> tuple[Array, Array]:
        """Return the solution z and P × data, for data of records × traits."""
        unit, groups, pattern = self.unit, self.equations.groups, self.equations.pattern
        right = blocks.multiply_rows(unit, precisions, pattern, data)
        right = blocks.sparse_product(unit, *self.backward, right)
        effects = factorization.solve(
            blocks.multiply_rows(unit, transpose(factors).copy(), groups, right)
        )
        fitted = blocks.multiply_rows(unit, factors, groups, effects)
        residuals = data - blocks.sparse_product(unit, *self.forward, fitted)
        return effects, blocks.multiply_rows(unit, precisions, pattern, residuals) * self.weights

    def solve(self, matrices: Array) -> Solution | None:
        """Factorize and solve at one point; None outside the parameter space."""
        mixed = (self.mixing @ matrices.reshape(len(matrices), -1)).reshape(matrices.shape)
        precisions, determinants = invert(mixed[-1] * self.seen + self.padding)
        precisions *= self.seen
        variances = diagonal(matrices).sum(axis=0)
        if not (np.isfinite(determinants.sum() + mixed.sum()) and variances.min() > 0.0):
            return None
        scale = np.sqrt(variances)
        values, vectors = np.linalg.eigh(mixed[:-1] / outer(scale))
        if values.min() < -1e-9:
            return None
        factors = np.empty(matrices.shape)
        factors[:-1] = scale[:, None] * vectors * np.sqrt(np.maximum(values, _FLOOR))[:, None]
        factors[-1] = np.diag(scale)
        kinds = transpose(factors)[:, None] @ (precisions[:, None] @ factors)[:, None]
        system = self.equations
        assembled = blocks.assemble(
            self.unit, system.prior, system.pair, system.kind, system.coefficient, kinds
        )
        assembled[self.pinned] = _PINNED
        factorization = self.solver.factorize(assembled)
        if not np.isfinite(factorization.log_determinant):
            return None
        effects, scores = self._project(self.y, factors, precisions, factorization)
        deviance = self.counts @ determinants + factorization.log_determinant + self.offset
        deviance += np.vdot(self.y, scores) - self.used @ np.log(variances)
        return Solution(-0.5 * deviance, factors, precisions, factorization, effects, scores)

    def _gradient(self, solution: Solution, carried: Array, unscale: Array) -> Array:
        """Return ½(y'P dV Py − tr(P dV)), taking the traces from the selected inverse."""
        system, factors, precisions = self.equations, solution.factors, solution.precisions
        shape = (len(precisions), len(factors), *factors.shape)
        sums = blocks.collect(
            self.unit, solution.factorization.inverse(), system.pair, system.kind, self.halved,
            shape[0] * shape[1] ** 2,
        ).reshape(shape)  # fmt: skip
        sums = sums + transpose(sums).swapaxes(1, 2)
        weighted = precisions[:, None] @ (factors[:, None] @ sums).sum(axis=1)
        traces = np.empty(factors.shape)
        traces[:-1] = weighted[:, :-1].sum(axis=0) @ unscale
        explained = (weighted @ transpose(factors)).sum(axis=1) @ precisions
        traces[-1] = (self.counts[:, None, None] * precisions - explained).sum(axis=0)
        gradient = 0.5 * symmetrize(solution.scores.T @ carried - traces)
        return (self.mixing.T @ gradient.reshape(len(gradient), -1)).reshape(gradient.shape)

    def _information(self, solution: Solution, carried: Array) -> Array:
        """Return ½ f'Pf for the working variates f = dV Py of all elements."""
        carried = np.tensordot(self.mixing.T, carried, 1)
        result = []
        for term in carried:
            for a, b in zip(*triangle(len(self.unit)), strict=True):
                variate = np.zeros(term.shape)
                variate[:, a], variate[:, b] = term[:, b], term[:, a]
                _, projected = self._project(
                    variate, solution.factors, solution.precisions, solution.factorization
                )
                result.append(projected.T @ carried)
        return 0.5 * symmetrize(pack_gradient(symmetrize(np.array(result))))

    def _one(self, matrices: Array, inform: bool) -> tuple[float, Array, Array]:
        size = len(matrices) * len(triangle(len(self.unit))[0]) if inform else 0
        information = np.zeros((size, size))
        solution = self.solve(matrices)
        if solution is None:
            return np.nan, np.zeros(matrices.shape), information
        unscale = np.linalg.inv(solution.factors[:-1])
        # For each term, ZAZ'Py: what multiplies a change in its covariance matrix.
        carried = np.empty((len(matrices), *self.y.shape))
        np.matmul(solution.effects.take(self.equations.nodes, axis=0), unscale, out=carried[:-1])
        np.divide(solution.scores, self.weights, out=carried[-1])
        if inform:
            information = self._information(solution, carried)
        return solution.value, self._gradient(solution, carried, unscale), information

    def _each(self, matrices: Array, inform: bool) -> list[Array]:
        if matrices.ndim == 3:
            return [np.asarray(part) for part in self._one(matrices, inform)]
        results = [self._each(point, inform) for point in matrices]
        return [np.stack(parts) for parts in zip(*results, strict=True)]

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the log likelihood and its gradient."""
        value, gradient, _ = self._each(matrices, inform=False)
        return value, gradient

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return the log likelihood, its gradient and the average information."""
        return Evaluation(*self._each(matrices, inform=True))
