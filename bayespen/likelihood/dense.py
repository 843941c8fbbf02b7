"""The solver for a dense relationship matrix K = FF', which may be singular.

Genetic effects are written Fa, so their equations are I + F'ΩF with Ω block diagonal over
individuals. If most individuals have the same records, that matrix is block diagonal but for a
low-rank correction; otherwise it is factorized whole. All other nodes form a border.
"""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayespen.arrays import Array, pooled, transpose
from bayespen.kernels.linalg import invert
from bayespen.likelihood.equations import Equations

# With a greater share of unusual individuals, the correction costs more than factorizing.
_MOST_UNUSUAL = 0.3


def _mix(loadings: Array, stack: Array) -> Array:
    """Apply a matrix to the first axis of a stack."""
    flat = stack.reshape(len(stack), int(np.prod(stack.shape[1:])))
    return (loadings @ flat).reshape(len(loadings), *stack.shape[1:])


class DenseSolver:
    """The eigenvectors of K and the sorting of the equations into genetic part and border."""

    name = "dense"

    def __init__(self, equations: Equations, related: Array, traits: int) -> None:
        count = self.count = len(related)
        self.border = len(equations.groups) - count
        rows, columns = equations.rows - count, equations.columns - count
        self.own = np.flatnonzero((rows < 0) & (rows == columns))
        self.between = np.flatnonzero((rows < 0) & (rows != columns))
        self.between_at = equations.rows[self.between], equations.columns[self.between]
        self.across = np.flatnonzero((rows >= 0) & (columns < 0))
        self.within = np.flatnonzero(columns >= 0)
        self.across_at = rows[self.across], equations.columns[self.across]
        self.within_at = rows[self.within], columns[self.within]

        genetic = rows[equations.pair] < 0
        places = (
            equations.rows[equations.pair[genetic]],
            equations.kind[genetic] // equations.sides**2,
        )
        records = sparse.lil_array(
            sparse.csr_array(
                (equations.coefficient[genetic], places), (count, len(equations.patterns))
            )
        )
        kinds = [
            (*where, *weights) for where, weights in zip(records.rows, records.data, strict=True)
        ]
        usual = Counter(kinds).most_common(1)[0][0]
        self.usual, self.unusual = kinds.index(usual), np.flatnonzero([k != usual for k in kinds])
        self.corrected = len(self.unusual) <= _MOST_UNUSUAL * count

        extra = self.border + (len(self.unusual) if self.corrected else count)
        self.memory = 32.0 * (count**2 + (count + self.border) * extra * traits**2)
        self.operations = 2.0 * count * extra * traits**2 * (count + extra * traits)
        self.operations += (self.border * traits) ** 2 * traits * (self.border + 2.0 * count)
        self.related = related

    @cached_property
    def loadings(self) -> Array:
        """F, whose columns are orthogonal."""
        values, vectors = np.linalg.eigh(self.related)
        keep = values > 1e-12 * values[-1]
        return vectors[:, keep] * np.sqrt(values[keep])

    @cached_property
    def values(self) -> Array:
        """The eigenvalues of K that are not zero."""
        return np.sum(self.loadings**2, axis=0)

    def factorize(self, blocks: Array) -> "DenseFactor":
        """Factorize, given the block of each linked pair."""
        return DenseFactor(self, blocks)


class DenseFactor:
    """The equations at one point, with (I + F'ΩF)⁻¹ held as blocks + Y M Y'."""

    def __init__(self, solver: DenseSolver, blocks: Array) -> None:
        self.solver, self.shape = solver, blocks.shape
        traits, border = blocks.shape[-1], solver.border
        coupling = np.zeros((solver.count, traits, border, traits))
        coupling[solver.across_at[1], :, solver.across_at[0]] = transpose(blocks[solver.across])
        corner = np.zeros((border, traits, border, traits))
        corner[solver.within_at[1], :, solver.within_at[0]] = transpose(blocks[solver.within])
        corner[solver.within_at[0], :, solver.within_at[1]] = blocks[solver.within]
        self.coupling = _mix(solver.loadings.T, coupling.reshape(solver.count, traits, -1))
        try:
            inner = (self._correct if solver.corrected else self._whole)(blocks[solver.own])
            self.response = self._apply(self.coupling)
            schur = corner.reshape(border * traits, border * traits)
            factor = np.linalg.cholesky(schur - pooled(self.coupling).T @ pooled(self.response))
        except np.linalg.LinAlgError:
            self.log_determinant = np.nan
            return
        whiten = linalg.lapack.dtrtri(factor.T)[0] if border else factor
        self.corner = whiten @ whiten.T
        self.log_determinant = inner + 2.0 * np.log(np.diag(factor)).sum()

    def _correct(self, own: Array) -> float:
        """Invert as if every individual were usual, then mend that by Woodbury's identity."""
        solver, traits = self.solver, own.shape[-1]
        usual = own[solver.usual]
        self.blocks, determinants = invert(np.eye(traits) + solver.values[:, None, None] * usual)
        odd = solver.loadings[solver.unusual]
        count, size = len(odd), len(odd) * traits
        self.columns = (odd.T[:, None, :, None] * self.blocks[:, :, None]).reshape(
            len(self.blocks), traits, size
        )
        change = np.zeros((count, traits, count, traits))
        change[np.arange(count), :, np.arange(count)] = own[solver.unusual] - usual
        capacity = np.eye(size) + pooled((own[solver.unusual] - usual) @ _mix(odd, self.columns))
        self.middle: Array | None = -np.linalg.solve(capacity, change.reshape(size, size))
        return float(determinants.sum() + np.linalg.slogdet(capacity)[1])

    def _whole(self, own: Array) -> float:
        """Factorize I + F'ΩF."""
        loadings, traits = self.solver.loadings, own.shape[-1]
        rank = loadings.shape[1]
        system = np.empty((rank, traits, rank, traits))
        for a in range(traits):
            for b in range(a + 1):
                system[:, a, :, b] = system[:, b, :, a] = (loadings.T * own[:, a, b]) @ loadings
        square = system.reshape(rank * traits, rank * traits)
        square[np.diag_indices_from(square)] += 1.0
        factor = np.linalg.cholesky(square)
        determinant = 2.0 * np.log(np.diag(factor)).sum()
        inverse = linalg.lapack.dtrtri(factor.T, overwrite_c=True)[0]
        self.blocks, self.middle = np.zeros((rank, traits, traits)), None
        self.columns = inverse.reshape(rank, traits, -1)
        return float(determinant)

    def _apply(self, stack: Array) -> Array:
        """Multiply by (I + F'ΩF)⁻¹."""
        reduced = pooled(self.columns).T @ pooled(stack)
        if self.middle is not None:
            reduced = self.middle @ reduced
        return self.blocks @ stack + (pooled(self.columns) @ reduced).reshape(stack.shape)

    def solve(self, right: Array) -> Array:
        """Solve for a right-hand side of nodes × traits."""
        loadings, count = self.solver.loadings, self.solver.count
        alone = self._apply((loadings.T @ right[:count])[..., None])[..., 0]
        border = self.corner @ (right[count:].ravel() - alone.ravel() @ pooled(self.coupling))
        genetic = loadings @ (alone - self.response @ border)
        return np.concatenate([genetic, border.reshape(-1, right.shape[1])])

    def quadratic(self, rights: Array) -> Array:
        """Return R'C⁻¹R, for right-hand sides R of nodes × traits × sides."""
        own = _mix(self.solver.loadings.T, rights[: self.solver.count])
        alone = pooled(self._apply(own))
        border = pooled(rights[self.solver.count :]) - pooled(self.coupling).T @ alone
        return pooled(own).T @ alone + border.T @ self.corner @ border

    def _spread(self, loadings: Array) -> tuple[Callable[[Any, Any], Array], Array]:
        """Return the inverse for effects of given loadings: by pair, and with the border."""
        columns, response = _mix(loadings, self.columns), _mix(loadings, self.response)
        across = -(pooled(response) @ self.corner).reshape(response.shape)
        weighted = columns
        if self.middle is not None:
            weighted = (pooled(columns) @ self.middle).reshape(columns.shape)

        def pairs(i: Any, j: Any) -> Array:
            shared = _mix(loadings[i] * loadings[j], self.blocks)
            return shared + weighted[i] @ transpose(columns[j]) - across[i] @ transpose(response[j])

        return pairs, across

    def variances(self, loadings: Array) -> Array:
        """Return the diagonal blocks of the inverse for effects of given loadings."""
        return self._spread(loadings)[0](slice(None), slice(None))

    def inverse(self) -> Array:
        """Return the block of the inverse for each linked pair."""
        solver, traits = self.solver, self.shape[-1]
        blocks = np.empty(self.shape)
        pairs, across = self._spread(solver.loadings)
        blocks[solver.own] = pairs(slice(None), slice(None))
        for start in range(0, len(solver.between), solver.count):
            part = slice(start, start + solver.count)
            blocks[solver.between[part]] = pairs(*(ends[part] for ends in solver.between_at))
        across = across.reshape(solver.count, traits, solver.border, traits)
        blocks[solver.across] = transpose(across[solver.across_at[1], :, solver.across_at[0]])
        corner = self.corner.reshape(solver.border, traits, solver.border, traits)
        blocks[solver.within] = corner[solver.within_at[0], :, solver.within_at[1]]
        return blocks
