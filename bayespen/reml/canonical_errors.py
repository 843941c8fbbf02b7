"""The sampling covariance of G and E for hundreds of traits, at q³ operations for a table.

In the estimate's `Frame`, the error of a matrix is AΔA'. The entries of Δ are independent, with the
variances ½cₜᵤ, or cₜₜ on the diagonal, where c comes from the inverse blocks of the expected
information. With B the squares of the entries of A,

    Var(Xᵢⱼ) = ½(BcB')ᵢⱼ + ½Qᵢⱼ,   Cov(Xᵢⱼ, Xᵢᵢ) = Σᵤ (Bc)ᵢᵤAᵢᵤAⱼᵤ,   Cov(Xᵢᵢ, Xⱼⱼ) = Qᵢⱼ,

and Qᵢⱼ = Σₜᵤ cₜᵤAᵢₜAⱼₜAᵢᵤAⱼᵤ. That sum would cost q⁴. But c is smooth in λ, so it is a few terms
sφφ', and each gives s(A diag(φ) A')ᵢⱼ². A penalty on eigenvalues also ties the diagonal of Δ
together, and adds terms of the same kind.

The blocks are those of complete records. Gaps in a trait take away information on its regression on
the others, that is, on its own row of G and E. Those 2q covariances have an information matrix I if
records are complete, and I₀ as they are. So I₀⁻¹ − I⁻¹ is added to their sampling covariance. With
one matrix and no penalty, the likelihood factorizes so, and that is exact. Several such traits are
first made uncorrelated, and each adds its own part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from bayespen.arrays import Array, correlation, diagonal, outer, square_root, transpose, unpack
from bayespen.frames import Curvature, Frame, inverse_blocks, inverse_lower
from bayespen.likelihood.canonical import expected_pairs, load_classes
from bayespen.likelihood.completed import CompletedEngine
from bayespen.model.components import Components
from bayespen.optimizer.problem import Problem
from bayespen.penalties.base import Penalty
from bayespen.reml.sampling_covariance import SamplingCovariance, Statistic, batches

# An expansion has at least this many terms, and more while they take fewer multiplications.
_TERMS, _AFFORDABLE = 24, 1e9
# Gaps in a smaller share of the records change an error by less than that share.
_FEW_GAPS = 0.01
# A penalty may take away all but this share of the information on a trait with gaps.
_LEAST = 0.3
# A statistic is differenced along this many random errors, by this share of each.
_DIRECTIONS, _STEP = 400, 1e-5


class Gap(NamedTuple):
    """What the gaps in one trait take from the rotated rows, summed within classes of like loads.

    With H the hat matrix of a fixed effect for each missing cell, ``own`` has the sums of Hᵣᵣ, and
    ``shared`` those of Hᵣₛ².

    Attributes
    ----------
    direction
        In the frame, a unit change in what the traits with fewer gaps leave unexplained of it.
    loads, counts
        Each class's multiples of G and E, and its number of rows.
    """

    direction: Array
    loads: Array
    counts: Array
    own: Array
    shared: Array

    def lost(self, frame: Frame) -> Array:
        """Return the information that the gaps take from the trait's row; see `_on_row`."""
        precisions = 1.0 / (self.loads.T @ frame.variances)
        weights = self.own * (precisions @ self.direction**2)
        alone = [[np.diag((a * b * weights) @ precisions) for b in self.loads] for a in self.loads]
        pulls = np.hstack([load[:, None] * precisions * self.direction for load in self.loads])
        return np.block(alone) + pulls.T @ (3.0 * np.diag(self.own) - 2.0 * self.shared) @ pulls


def _gaps(engine: Any, frame: Frame) -> tuple[Gap, ...]:
    """List the traits with gaps, from the most complete to the least."""
    if not isinstance(engine, CompletedEngine):
        return ()
    _, effects, loads, _ = engine.rows
    missing = np.array([part.stop - part.start for part in engine.parts])
    order = np.argsort(missing, kind="stable")
    # Gram-Schmidt on the traits in that order, as the Cholesky factor of P does it.
    directions, found = np.linalg.qr(frame.axes[order].T)[0].T, []
    classes, counts, means = load_classes(loads, np.ones(loads.shape[1]))
    members = sparse.csr_array((np.ones(len(classes)), (classes, np.arange(len(classes)))))
    for trait, direction in zip(order, directions, strict=True):
        if missing[trait] > _FEW_GAPS * len(classes):
            weights = (1.0 / (loads.T @ frame.variances)) @ direction**2
            columns = effects[engine.parts[trait]] * np.sqrt(weights)
            basis = inverse_lower(np.linalg.cholesky(columns @ columns.T)) @ columns
            hat = basis.T @ basis
            own, shared = members @ np.diag(hat), members @ (members @ np.square(hat, out=hat)).T
            found.append(
                Gap(direction, np.array([means, np.ones(len(means))]), counts, own, shared)
            )
    return tuple(found)


def _slopes(frame: Frame) -> Array:
    """Return 2 × q: the derivatives of each λ by the diagonals of ΔG and ΔE."""
    return frame.variances[::-1] * [[1.0], [-1.0]]


def _on_row(frame: Frame, curvature: Curvature, direction: Array) -> Array:
    """Return the curvature in a, of 2q entries, for the changes Δ = ca' + ac' in a direction c."""
    a, b, c = (
        2.0 * (np.diag(each @ direction**2) + each * outer(direction)) for each in curvature.pairs
    )
    result = np.block([[a, b], [b, c]])
    if curvature.spectrum is not None:
        slopes = 2.0 * _slopes(frame) * direction
        result += np.tile(curvature.spectrum, (2, 2)) * outer(slopes.ravel())
    return result


def _inverse(matrix: Array) -> Array:
    whiten = inverse_lower(np.linalg.cholesky(matrix))
    return whiten.T @ whiten


def _inverse_with(information: Array, penalty: Array) -> Array:
    """Invert the sum, but leave at least a share of the information in every direction."""
    try:
        np.linalg.cholesky((1.0 - _LEAST) * information + penalty)
        return _inverse(information + penalty)
    except np.linalg.LinAlgError:
        whiten = inverse_lower(np.linalg.cholesky(information))
        values, vectors = np.linalg.eigh(whiten @ penalty @ whiten.T)
        root = whiten.T @ vectors / np.sqrt(np.maximum(1.0 + values, _LEAST))
        return root @ root.T


def _expanded(kernel: Array, axes: Array) -> tuple[Array, Array]:
    """Return the leading terms of a kernel, with its diagonal exact, and their Q.

    Near ±1, the variance of a correlation is a small difference of large terms. So all of those
    must come from the same kernel.
    """
    size, smooth = len(kernel), kernel.copy()
    # The diagonal of Δ moves eigenvalues and not axes, and so differs from its neighbours.
    beside = np.pad(np.diag(kernel, 1), 1, "edge")
    smooth[np.diag_indices(size)] = 0.5 * (beside[1:] + beside[:-1])
    scale = np.sqrt(np.abs(smooth).mean(axis=1)) + 1e-150
    values, vectors = np.linalg.eigh(smooth / outer(scale))
    kept = np.argsort(-np.abs(values))[: max(_TERMS, int(_AFFORDABLE / size**3))]
    kept = kept[np.abs(values[kept]) > 1e-9 * np.abs(values).max()]
    values, vectors = values[kept], vectors[:, kept] * scale[:, None]
    leading = (vectors * values) @ vectors.T
    rest = np.diag(kernel) - np.diag(leading)
    sums = (axes**2 * rest) @ (axes**2).T
    for value, vector in zip(values, vectors.T, strict=True):
        sums += value * ((axes * vector) @ axes.T) ** 2
    return leading + np.diag(rest), sums


@dataclass(frozen=True, eq=False)
class Canonical(SamplingCovariance):
    """The inverse of a `Curvature`, with what gaps add.

    Attributes
    ----------
    rank
        The greatest rank of G. Beyond it, ΔG is zero.
    added
        Further independent errors of the stack, along a first axis.
    """

    frame: Frame
    curvature: Curvature
    rank: int
    gaps: tuple[Gap, ...]
    added: Array

    @classmethod
    def of(cls, problem: Problem, matrices: Array, penalty: Penalty | None) -> Self:
        """Return that of an estimate, for a problem that is `Problem.canonical`."""
        frame, curvature = problem.curvature(matrices, penalty)
        gaps, none = _gaps(problem.engine, frame), np.zeros((0, *matrices.shape))
        return cls(matrices, frame, curvature, int(problem.space.ranks[0]), gaps, none)

    def plus(self, root: Array) -> Self:
        """Take each column of R as a further error."""
        return replace(self, added=np.append(self.added, unpack(root.T, len(self.frame.axes)), 0))

    @cached_property
    def _inverses(self) -> Array:
        """2 × 2 × q × q: c for each pair of G and E."""
        pairs, held = self.curvature.pairs, outer(np.arange(len(self.frame.axes)) >= self.rank)
        a, b, c = inverse_blocks(pairs) * ~held
        return np.array([[a, b], [b, c + held / pairs[2]]])

    @cached_property
    def _tied(self) -> tuple[Array, Array]:
        """By Woodbury's identity, what a curvature in λ takes from the diagonal of Δ.

        Entries t of matrix k and u of matrix l lose the covariance rₖₜSₜᵤrₗᵤ. These are r and S.
        """
        slopes, spectrum = _slopes(self.frame), self.curvature.spectrum
        response = (diagonal(self._inverses) * slopes).sum(axis=1)
        if spectrum is None:
            return response, np.zeros(self.frame.axes.shape)
        variances = (response * slopes).sum(axis=0)
        return response, np.linalg.solve(np.eye(len(spectrum)) + spectrum * variances, spectrum)

    @cached_property
    def _rows(self) -> list[tuple[Array, Array]]:
        """For each trait with gaps, c and the added covariance of a, as 2 × q × 2 × q."""
        frame, size, found = self.frame, len(self.frame.axes), []
        free = np.ix_(*[np.append(np.arange(self.rank), size + np.arange(size))] * 2)
        for gap in self.gaps:
            alone = Curvature(expected_pairs(frame, gap.loads, gap.counts))
            complete, total = (
                _on_row(frame, c, gap.direction)[free] for c in (alone, self.curvature)
            )
            added = np.zeros((2 * size, 2 * size))
            added[free] = _inverse_with(complete - gap.lost(frame)[free], total - complete)
            added[free] -= _inverse(total)
            found.append((gap.direction, added.reshape(2, size, 2, size)))
        return found

    def canonical_variances(self) -> tuple[Array, Array]:
        """Return, for complete records, the variances in ΔG, and the covariances on the diagonals.

        The first is q × q, and the second is 2 × q × 2 × q.
        """
        (response, tied), each = self._tied, np.eye(len(self.frame.axes))
        own = np.einsum("klt,tu->ktlu", diagonal(self._inverses), each)
        own -= np.einsum("kt,tu,lu->ktlu", response, tied, response)
        return np.where(each, own[0, :, 0], 0.5 * self._inverses[0, 0]), own

    def _kernels(self, weights: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """Return c, what ties the diagonal, and `_rows`, all for one matrix."""
        (response, tied), both = self._tied, outer(weights)
        rows = [(c, np.einsum("kl,ktlu->tu", both, added)) for c, added in self._rows]
        return np.tensordot(both, self._inverses, 2), tied * outer(weights @ response), rows

    def _of_variances(self, weights: Array) -> Array:
        """Return the sampling variance of each variance in a matrix."""
        (kernel, tied, rows), axes = self._kernels(weights), self.frame.axes
        result = ((axes**2 @ (kernel - tied)) * axes**2).sum(axis=1)
        for direction, added in rows:
            result += 4.0 * (axes @ direction) ** 2 * ((axes @ added) * axes).sum(axis=1)
        return result + ((weights @ diagonal(self.added)) ** 2).sum(axis=0)

    def _moments(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return the tables of Var(Xᵢⱼ), Cov(Xᵢⱼ, Xᵢᵢ) and Cov(Xᵢᵢ, Xⱼⱼ)."""
        (kernel, tied, rows), axes = self._kernels(weights), self.frame.axes
        (kernel, between), squares = _expanded(kernel, axes), axes**2
        own = 0.5 * (squares @ kernel @ squares.T + between)
        if tied.any():
            tied, sums = _expanded(tied, axes)
            own, between = own - sums, between - squares @ tied @ squares.T
        across = ((squares @ (kernel - tied)) * axes) @ axes.T
        for direction, added in rows:
            loads, added = axes @ direction, axes @ added @ axes.T
            both, apart = outer(loads) * added, np.outer(loads**2, np.diag(added))
            own += apart + apart.T + 2.0 * both
            across += 2.0 * (loads[:, None] ** 2 * added + outer(loads) * np.diag(added)[:, None])
            between += 4.0 * both
        for change in np.tensordot(self.added, weights, (1, 0)):
            own += change**2
            across += change * np.diag(change)[:, None]
            between += outer(np.diag(change))
        return own, across, between

    @cached_property
    def _tables(self) -> dict[tuple[float, ...], tuple[Array, Array]]:
        """The results of `matrix_errors`, by the ratios of their weights."""
        return {}

    def matrix_errors(self, weights: Array) -> tuple[Array, Array]:
        """Use dr = dXᵢⱼ/√(XᵢᵢXⱼⱼ) − ½r(dXᵢᵢ/Xᵢᵢ + dXⱼⱼ/Xⱼⱼ) for the correlations."""
        total = weights.sum()
        if (key := tuple(weights := weights / total)) not in self._tables:
            matrix = np.tensordot(weights, self.matrices, 1)
            (own, across, between), variances = self._moments(weights), np.diag(matrix)
            related, products = correlation(matrix), outer(variances)
            across, between = across / (np.sqrt(products) * variances[:, None]), between / products
            apart = np.add.outer(np.diag(between), np.diag(between)) + 2.0 * between
            pairs = own / products - related * (across + across.T) + 0.25 * related**2 * apart
            # At rank 1, every genetic correlation is 1 or −1.
            pairs *= ~np.eye(len(pairs), dtype=bool) & bool(weights[1] or self.rank > 1)
            errors, of_pairs = np.sqrt(np.maximum([own + own.T, pairs + pairs.T], 0.0) / 2.0)
            self._tables[key] = errors, of_pairs
        return total * self._tables[key][0], self._tables[key][1].copy()

    def heritability_errors(self) -> Array:
        """Use dh² = ((1 − h²)dG − h²dE)/P."""
        genetic, residual, total = map(self._of_variances, np.array([[1, 0], [0, 1], [1, 1]]))
        variances = diagonal(self.matrices).sum(axis=0)
        own, rest = diagonal(self.matrices) / variances
        return (
            np.sqrt(np.maximum(rest * genetic + own * residual - own * rest * total, 0.0))
            / variances
        )

    def ratio_errors(self, shape: Components) -> Array:
        """Join the errors of the heritabilities and of the genetic correlations."""
        pairs = self.matrix_errors(np.array([1.0, 0.0]))[1]
        return np.append(self.heritability_errors(), pairs[np.tril_indices(len(pairs), -1)])

    def eigenvalue_errors(self, genetic: Array, total: Array) -> Array:
        """To first order, only the diagonal of Δ moves an eigenvalue."""
        frame, own = self.frame, self.canonical_variances()[1]
        for direction, added in self._rows:
            own += 4.0 * added * outer(direction)[:, None]
        sums = total @ frame.variances
        slopes = (genetic[:, None] - total[:, None] * (genetic @ frame.variances) / sums) / sums
        further = (slopes * diagonal(frame.canonical_change(self.added))).sum(axis=1)
        variances = np.einsum("kt,ktlt,lt->t", slopes, own, slopes) + (further**2).sum(axis=0)
        return np.sqrt(np.maximum(variances, 0.0)) * (np.arange(len(sums)) < self.rank)

    @cached_property
    def _roots(self) -> tuple[Array, Array, list[Array]]:
        """Roots of the covariances of each pair of entries, of the diagonals, and of `_rows`."""
        (a, b), (_, c) = 0.5 * self._inverses
        below, count = b / np.sqrt(np.where(a > 0.0, a, 1.0)), 2 * len(a)
        pairs = np.array([np.sqrt(a), below, np.sqrt(np.maximum(c - below**2, 0.0))])
        squares = [self.canonical_variances()[1], *(added for _, added in self._rows)]
        own, *rows = (square_root(each.reshape(count, count)) for each in squares)
        return pairs, own, rows

    def deviations(self, rng: np.random.Generator, count: int) -> Array:
        """Draw Δ, and take it to the traits."""
        (pairs, own, rows), size = self._roots, len(self.frame.axes)

        def drawn(root: Array) -> Array:
            return (rng.standard_normal((count, len(root))) @ root.T).reshape(count, 2, size)

        # The two triangles of one matrix are the deviates of ΔG and of ΔE.
        deviates = rng.standard_normal((count, size, size))
        first, second = np.tril(deviates, -1), np.tril(transpose(deviates), -1)
        half = np.stack([pairs[0] * first, pairs[1] * first + pairs[2] * second], axis=1)
        half[..., np.arange(size), np.arange(size)] = 0.5 * drawn(own)
        for gap, root in zip(self.gaps, rows, strict=True):
            half += drawn(root)[..., None] * gap.direction
        further = np.tensordot(rng.standard_normal((count, len(self.added))), self.added, 1)
        return 2.0 * self.frame.change(half) + further

    def errors(self, function: Statistic) -> Any:
        """Take the root mean square of the derivative along random errors, always the same ones.

        With 400 of them, the result has a relative error of 1/√800, or 3.5%.
        """
        rng, squares = np.random.default_rng(0), 0.0
        centre = function(self.matrices[None]).isel(draw=0, drop=True)
        for batch in batches(_DIRECTIONS, self.matrices):
            steps = _STEP * self.deviations(rng, batch.stop - batch.start)
            changes = function(self.matrices + steps) - centre
            squares = (changes**2).sum("draw", skipna=False) + squares
        return np.sqrt(squares / _DIRECTIONS) / _STEP
