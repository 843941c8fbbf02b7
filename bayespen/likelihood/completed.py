"""The engine for a dense relationship matrix, one random term and few missing cells.

A fixed effect for each missing cell takes it out of the REML likelihood. The records are then
complete, so a rotation makes them independent rows, as in the spectral engine. What remains to be
factorized has the order of those effects, and of the columns that only some traits use.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayespen.arrays import Array, outer, pack_gradient, pooled, symmetrize
from bayespen.frames import Frame, inverse_lower
from bayespen.kernels.linalg import invert
from bayespen.likelihood.canonical import MOST_DENSE, Scored, expected_pairs, on_grid, score_rows
from bayespen.likelihood.directions import Directions
from bayespen.likelihood.engine import Centred, Derivatives, PointwiseEngine
from bayespen.likelihood.spectral import project
from bayespen.model.design import Design


class _Rows(NamedTuple):
    """The rotated data. ``effects`` is effects × rows, sorted by trait."""

    y: Array
    effects: Array
    loads: Array
    offset: float


class _Solution(NamedTuple):
    """log L; each row's V⁻¹ and Py; and the Cholesky factor of the effects' equations."""

    value: float
    precisions: Array
    scores: Array
    factor: Array


class CompletedEngine(PointwiseEngine):
    """The likelihood at a cost that follows the number of missing cells."""

    name = "dense"
    share_along = 0.3

    def __init__(self, design: Design, centred: Centred, related: Array, codes: Array) -> None:
        super().__init__(design, centred)
        self.centred, self.related, self.codes = centred, related, codes
        self.shared = np.asarray(design.active.all(axis=1))
        # The effects' columns are those of the identity, and then those of X.
        needed = np.vstack([~self.seen, design.active & ~self.shared[:, None]])
        self.traits, self.columns = needed.T.nonzero()
        ends = np.searchsorted(self.traits, np.arange(needed.shape[1] + 1))
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        (rows, q), effects = self.y.shape, float(len(self.traits))
        # The rotation is counted as if a fit had 20 evaluations.
        self.operations = effects**3 + 4.0 * rows * effects**2 + 0.5 * rows**3
        self.memory = 40.0 * (rows**2 + effects * (effects + rows))
        gapped = self.gapped = len(np.unique(self.traits))
        if q > MOST_DENSE:
            self.operations += 4.0 * rows * (1 + gapped) * q**2
            self.memory += 32.0 * rows * q * (1 + gapped)
        else:
            self.operations += 4.0 * rows * q**3
            self.memory += 40.0 * (effects * q**2 + q**4)

    def holding(self, y: Array, error_variances: Array | None = None) -> Self:
        """Return the engine for other values, with the same rotation."""
        other = super().holding(y, error_variances)
        other.rows = self.rotation._replace(y=self.rotation.y @ other.y)
        return other

    @cached_property
    def rows(self) -> _Rows:
        """The rotated records."""
        return self._rotated(self.y)

    @cached_property
    def rotation(self) -> _Rows:
        """The rotated identity matrix, which rotates any other records."""
        return self._rotated(np.eye(len(self.y)))

    def _rotated(self, y: Array) -> _Rows:
        (count, q), roots = self.y.shape, np.sqrt(self.weights)
        x = self.centred.x.toarray()
        distinct, which = np.unique(self.columns, return_inverse=True)
        data = np.hstack([y, np.hstack([np.eye(count), x])[:, distinct]]) * roots[:, None]
        related = self.related[np.ix_(self.codes, self.codes)] * outer(roots)
        turned, values, determinant = project(x[:, self.shared] * roots[:, None], data, related)
        genetic = self.shares * np.maximum(values, 0.0) + 1.0 - self.shares
        return _Rows(
            turned[:, : y.shape[1]],
            turned.T[y.shape[1] + which],
            np.stack([genetic, np.ones(len(values))]),
            self.centred.offset + q * (determinant - np.log(self.weights).sum()),
        )

    def _solve(self, matrices: Array) -> _Solution | None:
        y, effects, loads, offset = self.rows
        precisions, determinants = invert(np.tensordot(loads.T, matrices, 1))
        if not np.isfinite(determinants.sum()):
            return None
        normal = np.zeros((len(effects), len(effects)))
        for a, part in enumerate(self.parts):
            weighted = effects[: part.stop] * precisions[:, a].T[self.traits[: part.stop]]
            normal[part, : part.stop] = effects[part] @ weighted.T
        factor, failed = lapack.dpotrf(normal, lower=True)
        if failed:
            return None
        right = np.sum(effects * np.einsum("rab,rb->ar", precisions, y)[self.traits], axis=1)
        fitted = lapack.dpotrs(factor, right, lower=True)[0]
        rest = y - np.column_stack([fitted[part] @ effects[part] for part in self.parts])
        scores = np.einsum("rab,rb->ra", precisions, rest)
        deviance = determinants.sum() + 2.0 * np.log(np.diag(factor)).sum() + np.sum(rest * scores)
        return _Solution(-0.5 * (deviance + offset), precisions, scores, factor)

    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""
        solution = self._solve(matrices)
        return np.nan if solution is None else solution.value

    def derivatives(self, matrices: Array, inform: bool) -> Derivatives | None:
        """Return the log likelihood, its gradient and, if asked, the average information."""
        if (solution := self._solve(matrices)) is None:
            return None
        information = self._information(solution) if inform else None
        return solution.value, self._gradient(solution), information

    def along(self, matrices: Array, directions: Directions) -> Derivatives | None:
        """Return log L, its gradient, and the average information along some directions."""
        if (solution := self._solve(matrices)) is None:
            return None
        (_, effects, loads, _), (value, precisions, scores, factor) = self.rows, solution
        squares, taken = (
            np.zeros((size, len(directions))) for size in (len(directions), len(factor))
        )
        for rows in directions.chunks(len(scores)):
            variates = directions.times(loads.T[rows, :, None] * scores[rows, None])
            weighted = precisions[rows] @ variates
            squares += pooled(variates).T @ pooled(weighted)
            for a, part in enumerate(self.parts):
                taken[part] += effects[part, rows] @ weighted[:, a]
        taken = solve_triangular(factor, taken, lower=True, check_finite=False)
        return value, self._gradient(solution), 0.5 * symmetrize(squares - taken.T @ taken)

    def _gradient(self, solution: _Solution) -> Array:
        (_, effects, loads, _), precisions = self.rows, solution.precisions
        inverse = lapack.dpotri(solution.factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        # The covariance matrix of each row's fitted values.
        errors = np.zeros(precisions.shape)
        for a, part in enumerate(self.parts):
            products = (inverse[: part.stop, part] @ effects[part]) * effects[: part.stop]
            for b, other in enumerate(self.parts[: a + 1]):
                errors[:, a, b] = errors[:, b, a] = products[other].sum(axis=0)
        each = outer(solution.scores) - precisions + precisions @ errors @ precisions
        return 0.5 * symmetrize(np.tensordot(loads, each, 1))

    def in_frame(self, frame: Frame) -> Scored:
        """Return log L and its canonical gradient, at nq² for each trait with gaps."""
        y, effects, loads, offset = self.rows
        traits = np.unique(self.traits)
        which, parts = np.searchsorted(traits, self.traits), [self.parts[t] for t in traits]
        residuals, columns = y @ frame.transform.T, frame.transform[:, traits]
        # Rows × traits with effects × canonical traits: the columns of each row's V⁻¹.
        pulls = columns.T / (loads.T @ frame.variances)[:, None]
        precisions, normal = pulls @ columns, np.zeros((len(effects),) * 2)
        for a, part in enumerate(parts):
            own, before = effects[part] * np.sqrt(precisions[:, a, a]), slice(part.start)
            weighted = effects[before] * precisions[:, a].T[which[before]]
            normal[part, part], normal[part, before] = own @ own.T, effects[part] @ weighted.T
        factor = np.linalg.cholesky(normal)
        whiten = inverse_lower(factor)
        right = np.sum(effects * np.einsum("rat,rt->ar", pulls, residuals)[which], axis=1)
        inverse, errors = whiten.T @ whiten, np.zeros(precisions.shape)
        fitted = inverse @ right
        for a, part in enumerate(parts):
            residuals -= np.outer(fitted[part] @ effects[part], columns[:, a])
            products = (inverse[: part.stop, part] @ effects[part]) * effects[: part.stop]
            for b, other in enumerate(parts[: a + 1]):
                errors[:, a, b] = errors[:, b, a] = products[other].sum(axis=0)
        counts, spread = np.ones(len(y)), pooled(errors @ pulls)
        constant = -0.5 * offset - np.log(np.diag(factor)).sum()
        found = score_rows(frame, loads, counts, residuals, counts[:, None], constant)
        for target, load in zip(found.gradient, loads, strict=True):
            target += 0.5 * symmetrize(pooled(pulls * load[:, None, None]).T @ spread)
        return found

    def separate_heritabilities(self) -> Array:
        """Return about the h² that a fit of each trait alone would give, if it has no gaps."""
        y, _, loads, _ = self.rows
        return on_grid(y, y[:, :0], loads, np.ones(len(y)))

    def pair_information(self, frame: Frame) -> Array:
        """Return the blocks of the expected information, as if no record had gaps."""
        return expected_pairs(frame, self.rows.loads, np.ones(len(self.rows.y)))

    def _information(self, solution: _Solution) -> Array:
        """Return ½(F'V⁻¹F − F'V⁻¹Z(Z'V⁻¹Z)⁻¹Z'V⁻¹F), for F = dV Py of all elements."""
        (_, effects, loads, _), (_, precisions, scores, factor) = self.rows, solution
        rows, q = scores.shape
        carried = (loads.T[:, :, None] * scores[:, None]).reshape(rows, -1)
        whole = precisions.reshape(rows, -1).T @ outer(carried).reshape(rows, -1)
        whole = whole.reshape(q, q, 2, q, 2, q).transpose(2, 0, 3, 4, 1, 5)
        half = pack_gradient(symmetrize(whole))
        whole = pack_gradient(symmetrize(np.moveaxis(half, 3, 0)))
        taken = np.empty((len(effects), 2 * q * q))
        for a, part in enumerate(self.parts):
            products = precisions[:, a, None, :, None] * carried.reshape(rows, 2, 1, q)
            taken[part] = effects[part] @ products.reshape(rows, -1)
        taken = pack_gradient(symmetrize(taken.reshape(-1, 2, q, q)))
        taken = solve_triangular(factor, taken, lower=True, check_finite=False)
        return 0.5 * symmetrize(whole - taken.T @ taken)
