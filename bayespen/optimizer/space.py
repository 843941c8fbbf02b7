"""The space of covariance matrices, and its coordinates: pivoted Cholesky factors.

Each matrix is Σₖ = Sₖ + εₖP, where the *excess* Sₖ = LₖLₖ' is positive semi-definite and P is the
sum of all Σₖ. The *floors* ε keep the canonical eigenvalues off 0 and 1 in any units: with one
trait, ε ≤ h² ≤ 1 − ε. A maximum on the boundary is an ordinary maximum in L, with a zero on its
diagonal.

Matrices of different sizes, or the blocks of a structure, do not add up to P. Their floors are
shares of constant *frames* F, which are rough estimates of P: Σₖ = Sₖ + εₖFₖ.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Array, diagonal, outer, pack, triangle
from bayespen.kernels.linalg import invert
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES
from bayespen.penalties.base import MARGIN


@dataclass(frozen=True, eq=False)
class Space:
    """The semi-definite matrices of at most the given ranks, one for each term.

    Attributes
    ----------
    firm
        Marks the terms whose floor is ``margin``: the genetic and the residual ones.
    trace
        The floor of the others. They may vanish, but a trace keeps their correlations defined.
    """

    traits: int
    ranks: tuple[int, ...]
    firm: Array | bool = True
    trace: float = 1e-8
    margin: float = MARGIN

    @cached_property
    def floors(self) -> Array:
        """ε for each term; zero for one of reduced rank."""
        return np.where(self.firm, self.margin, self.trace) * self.full

    @cached_property
    def coupling(self) -> Array:
        """The matrix C with Σₖ = Σₗ Cₖₗ Sₗ. It is not diagonal, as P depends on every term."""
        return np.eye(len(self.ranks)) + self.floors[:, None] / (1.0 - self.floors.sum())

    @cached_property
    def pattern(self) -> Array:
        """(terms, q, q): the entries that can vary."""
        return np.ones((len(self.ranks), self.traits, self.traits), bool)

    @cached_property
    def full(self) -> Array:
        """Marks the terms whose rank is not reduced."""
        return np.array(self.ranks) == diagonal(self.pattern).sum(axis=-1)

    @property
    def reduced(self) -> bool:
        """Whether any term is of reduced rank."""
        return not self.full.all()

    def under(self, costs: Iterable[object]) -> "Space":
        """Raise the floor of further terms if a penalty is on their correlations.

        A correlation is not differentiable where a variance is zero; the floor keeps clear of that.
        """
        sharp = any(getattr(cost, "sharp_further_terms", False) for cost in costs)
        return replace(self, trace=MARGIN) if sharp else self

    def excess(self, matrices: Array) -> Array:
        """Return S from Σ."""
        return matrices - self.floors[:, None, None] * matrices.sum(axis=-3, keepdims=True)

    def restore(self, excess: Array) -> Array:
        """Return Σ from S."""
        return self.moved(excess)

    def frame(self, matrices: Array) -> Array:
        """Return the matrix that each term's floor and eigenvalues are relative to: P for all."""
        return matrices.sum(axis=-3, keepdims=True)

    def confine(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Return derivatives from which Newton's step leaves all but `pattern` alone."""
        return gradient, hessian

    def factors(self, matrices: Array) -> "Factors":
        """Factorize S, for a stack of points."""
        excess = self.excess(matrices)
        return Factors.of(excess, self.ranks, diagonal(self.frame(excess)), self.pattern)

    def moved(self, excess: Array) -> Array:
        """Return the change in Σ for one in S."""
        total = excess.sum(axis=-3, keepdims=True) / (1.0 - self.floors.sum())
        return excess + self.floors[:, None, None] * total

    def is_inside(self, matrices: Array) -> Array:
        """Return whether each point is off the boundary."""
        return np.isfinite(invert(self.excess(matrices))[1].sum(axis=-1))

    def spectra(self, matrices: Array) -> tuple[Array, Array]:
        """Return the eigenvalues of each S relative to P, ascending, and vectors to rebuild it."""
        root = np.linalg.cholesky(self.frame(matrices))
        whiten = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(whiten @ self.excess(matrices) @ whiten.swapaxes(-1, -2))
        return values, root @ vectors

    def project(self, matrices: Array) -> Array:
        """Return a nearby point of the space, keeping the leading directions of each term."""
        values, vectors = self.spectra(matrices)
        kept = np.arange(self.traits)[::-1] < np.array(self.ranks)[:, None]
        parts = vectors * np.maximum(values, 0.0)[..., None, :]
        excess = (parts * kept[:, None]) @ vectors.swapaxes(-1, -2)
        # Among many traits, some directions have no residual variance. Were their G dropped, P
        # would be singular, so the residual takes it.
        if self.reduced and self.traits >= FEWEST_IN_FRAMES and type(self) is Space:
            excess[..., -1, :, :] += ((parts * ~kept[:, None]) @ vectors.swapaxes(-1, -2)).sum(-3)
        return self.restore(excess)

    def attained_ranks(self, matrices: Array) -> Array:
        """Count for each term the directions in which it is off its floor."""
        return (self.spectra(matrices)[0] > 1e-6).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Factors:
    """Pivoted Cholesky factors of a stack of points, and their free entries.

    Attributes
    ----------
    factors
        (points, terms, q, q), with rows in the traits' own order.
    rows
        (points, parameters): the row of each free entry.
    terms, columns, leading
        For each free entry: its term, its column, and whether it is the column's pivot.
    """

    factors: Array
    rows: Array
    terms: Array
    columns: Array
    leading: Array

    @classmethod
    def of(
        cls, excess: Array, ranks: tuple[int, ...], variances: Array, pattern: Array
    ) -> "Factors":
        """Factorize, pivoting on the largest share of ``variances``.

        Each term's ``pattern`` is a whole block of some traits, or a diagonal.
        """
        (count, terms, size, _), scale, present = (
            excess.shape,
            np.sqrt(variances),
            diagonal(pattern),
        )
        last = np.tile(~present, (count, 1))
        rest = (excess / outer(scale)).reshape(-1, size, size)
        factors, every = np.zeros(rest.shape), np.arange(len(rest))
        pivots, free = np.empty(rest.shape[:2], int), np.ones(rest.shape[:2], bool)
        for j in range(size):
            pivot = pivots[:, j] = np.where(free, diagonal(rest) - last, -np.inf).argmax(axis=1)
            height = rest[every, pivot, pivot]
            column = rest[every, pivot] * free / np.sqrt(np.maximum(height, 1e-14))[:, None]
            factors[:, :, j] = column = column * (height > 1e-14)[:, None]
            rest = rest - outer(column)
            free[every, pivot] = False
        allowed = np.arange(size) < np.array(ranks)[:, None]
        factors = factors.reshape(excess.shape) * scale[..., None] * allowed[:, None]
        i, j_ = triangle(size)
        sizes = present.sum(axis=1, keepdims=True)
        whole = pattern.sum(axis=(1, 2))[:, None] > sizes
        term, entry = (allowed[:, j_] & (i < sizes) & (whole | (i == j_))).nonzero()
        rows = pivots.reshape(count, terms, size)[:, term, i[entry]]
        return cls(factors, rows, term, j_[entry], (i == j_)[entry])

    def jacobian(self, coupling: Array) -> Array:
        """Return the derivative of the elements of Σ by the free entries."""
        i, j = triangle(self.factors.shape[-1])
        columns = self.factors.swapaxes(-1, -2)[:, self.terms, self.columns].swapaxes(-1, -2)
        rows = self.rows[:, None]
        own = (rows == i[:, None]) * columns[:, j] + (rows == j[:, None]) * columns[:, i]
        coupled = coupling[:, None, self.terms] * own[:, None]
        return coupled.reshape(len(own), -1, own.shape[-1])

    def columnwise(self, matrices: Array) -> Array:
        """Return A such that d'Ad = Σₖ tr(Δₖ'MₖΔₖ), where d has the free entries of Δ."""
        same = (self.terms == self.terms[:, None]) & (self.columns == self.columns[:, None])
        left, right = same.nonzero()
        form = np.zeros((len(self.rows), *same.shape))
        points = np.arange(len(form))[:, None]
        form[:, left, right] = matrices[
            points, self.terms[left], self.rows[:, left], self.rows[:, right]
        ]
        return form

    def scatter(self, entries: Array) -> Array:
        """Arrange values of the free entries as factors."""
        result = np.zeros(self.factors.shape)
        result[np.arange(len(result))[:, None], self.terms, self.rows, self.columns] = entries
        return result


@dataclass(frozen=True, eq=False)
class PatternedSpace(Space):
    """A `Space` in which only some entries vary, as in a diagonal block or a term on some traits.

    Attributes
    ----------
    entries
        The `pattern`. The rest keeps its values in ``frames``.
    offset
        What the floors have besides, such as the variance of a link.
    """

    entries: Array = field(kw_only=True)
    frames: Array = field(kw_only=True)
    offset: Array | float = field(default=0.0, kw_only=True)

    @cached_property
    def pattern(self) -> Array:
        """The entries that can vary."""
        return self.entries

    @cached_property
    def coupling(self) -> Array:
        """No term's floor depends on another term."""
        return np.eye(len(self.ranks))

    @cached_property
    def _least(self) -> Array:
        return self.frames * np.where(self.pattern, self.floors[:, None, None], 1.0) + self.offset

    def excess(self, matrices: Array) -> Array:
        """Return S from Σ."""
        return (matrices - self._least) * self.pattern

    def restore(self, excess: Array) -> Array:
        """Return Σ from S."""
        return self.moved(excess) + self._least

    def moved(self, excess: Array) -> Array:
        """Return the change in Σ for one in S."""
        return excess * self.pattern

    def frame(self, matrices: Array) -> Array:
        """Return the frames, for each point."""
        return np.broadcast_to(self.frames, matrices.shape)

    def confine(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Return derivatives from which Newton's step leaves all but `pattern` alone."""
        live = pack(self.pattern)
        return gradient * self.pattern, np.where(live & live[:, None], hessian, np.eye(len(live)))

    def is_inside(self, matrices: Array) -> Array:
        """Return whether each point is off the boundary."""
        padded = self.excess(matrices) + self.frames * ~self.pattern
        return np.isfinite(invert(padded)[1].sum(axis=-1))
