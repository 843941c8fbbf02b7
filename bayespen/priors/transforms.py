"""Transforms from free coordinates z to a stack of covariance matrices.

NUTS moves in z, which has no constraints. A transform gives the matrices Σ(z), and the log density
in z of a measure that is uniform in some sense, Jacobian included. Its backward pass takes
derivatives by the matrices to derivatives by z. A transform knows only the shape of the stack: it
singles out the first matrix, and does not ask what that stands for.

| transform | coordinates | serves |
| --- | --- | --- |
| canonical | P, and each matrix's share of it | unstructured matrices that add up to P |
| correlation | variances and partial correlations | any stack, and any structure |
| repeatability | the sum of two matrices, and its division | two terms that are confounded |

In the kernels, ``by_x`` is the derivative of the log density by x.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespen.arrays import Array, correlation, diagonal, symmetrize, triangle
from bayespen.kernels.compiler import kernel
from bayespen.kernels.factors import POINT, Point, factor
from bayespen.kernels.linalg import (
    add_squares,
    add_to,
    cholesky,
    eigen,
    inverse,
    invert_lower,
    product,
    sandwich,
    transposed,
)
from bayespen.kernels.pointers import VECTOR, Bound
from bayespen.model.components import Components
from bayespen.statistics.factors import decompose


class Image(NamedTuple):
    """The result of a forward pass: a `Point`, its log measure, and what the backward one needs."""

    matrices: Array
    eigenvalues: Array
    log_measure: float
    saved: Any


@dataclass(frozen=True, eq=False)
class Transform:
    """The protocol. A subclass names its two kernels, which take it as their first argument."""

    kernels: ClassVar[tuple[Any, Any]]

    @cached_property
    def forward(self) -> Bound:
        """The function of z that returns an `Image`."""
        return Bound(self.kernels[0], self, (VECTOR,))

    @cached_property
    def backward(self) -> Bound:
        """The function ``(z, saved, gradient)`` that returns the gradient by z.

        That is of the log measure, plus a function whose derivatives are the `Point` ``gradient``.
        """
        image: Any = self.forward.kind.result
        return Bound(self.kernels[1], self, (VECTOR, image[-1], POINT))

    @property
    def scale_size(self) -> int:
        """How many leading coordinates set the phenotypic scale."""
        return 0

    def inverse(self, matrices: Array) -> Array:
        """Return the coordinates of some matrices."""
        raise NotImplementedError


@kernel
def normal_cdf(x: float) -> float:
    """Return Φ(x). As a map to (0, 1) it has lighter tails than the logistic, which suits NUTS."""
    return 0.5 * math.erfc(-x / math.sqrt(2.0))


@kernel
def normal_pdf(x: float) -> float:
    """Return Φ'(x)."""
    return math.exp(-0.5 * x * x) / math.sqrt(2.0 * math.pi)


# What is kept of each eigenvalue λ = low + (high − low)Φ(y) of a share: λ, dλ/dy, the derivatives
# of the log measure by y and by x, and x.
_VALUE, _RATE, _BY_Y, _BY_X, _X = range(5)


@kernel
def _spectrum(given: "CanonicalTransform", k: int, x: Array, table: Array) -> float:
    """Fill in the table of share k from the eigenvalues of X, and return their log measure."""
    size, y, uniform = len(x), x.copy(), given.uniform and k == 0
    low, width, power = given.low[k], given.high[k] - given.low[k], given.volumes[k]
    if uniform:
        shift = 0.0
        for i in range(1, size):
            y[i] = y[i - 1] + (x[i] - x[i - 1]) ** 2
            shift += (x[i] - y[i]) / size
        for i in range(size):
            y[i] += shift
    measure, above = 0.0, np.empty(size)
    for i in range(size):
        above[i] = width * normal_cdf(y[i])
        table[_VALUE, i], table[_X, i] = low + above[i], x[i]
        table[_RATE, i] = width * normal_pdf(y[i])
        measure += power * math.log1p(-table[_VALUE, i]) - 0.5 * y[i] * y[i]
        table[_BY_Y, i] -= y[i] + power * table[_RATE, i] / (1.0 - table[_VALUE, i])
        for j in range(i - 1 if uniform else i):
            gap = x[i] - x[j]
            table[_BY_X, i] -= 1.0 / gap
            table[_BY_X, j] += 1.0 / gap
            apart = 1.0 if uniform else above[i] - above[j]
            measure += math.log(apart / gap)
            if not uniform:
                table[_BY_Y, i] += table[_RATE, i] / apart
                table[_BY_Y, j] -= table[_RATE, j] / apart
    return measure


@kernel
def _forward_canonical(given: "CanonicalTransform", z: Array) -> Image:
    size, shares = len(given.anchor), len(given.low)
    matrices, tables = np.zeros((shares + 1, size, size)), np.zeros((shares, 5, size))
    saved = np.zeros((4, shares + 1, size, size))
    # For each share: the root R before it, X's eigenvectors, U, and the factor of I − U.
    roots, axes, fractions, rests = saved[0], saved[1], saved[2], saved[3]
    square, eigenvalues = np.zeros((size, size)), np.empty(size if shares else 0)
    measure, at = 0.0, 0
    for i in range(size):
        for j in range(i + 1):
            square[i, j] = z[at] if j < i else math.exp(z[at])
            at += 1
        measure += given.powers[i] * z[at - 1]
    root = product(given.anchor, square)
    for k in range(shares):
        for i in range(size):
            for j in range(i + 1):
                square[i, j] = square[j, i] = z[at]
                at += 1
        (x, vectors), table, share = eigen(square), tables[k], fractions[k]
        measure += _spectrum(given, k, x, table)
        add_squares(share, vectors, table[_VALUE])
        for i in range(size):
            for j in range(size):
                square[i, j] = (i == j) - share[i, j]
        add_to(roots[k], root, 1.0)
        add_to(axes[k], vectors, 1.0)
        add_to(rests[k], cholesky(square), 1.0)
        add_to(matrices[k], sandwich(root, share), 1.0)
        root = product(root, rests[k])
    add_to(roots[shares], root, 1.0)
    add_to(matrices[shares], product(root, transposed(root)), 1.0)
    for i in range(len(eigenvalues)):
        eigenvalues[i] = tables[0, _VALUE, size - 1 - i]
    return Image(matrices, eigenvalues, measure, (saved, tables))


@kernel
def _through_spectrum(inner: Array, table: Array, uniform: bool) -> None:
    """Turn derivatives by U into derivatives by X, both in the basis of their eigenvectors."""
    size, x = len(inner), table[_X]
    mean = 0.0
    for i in range(size):
        for j in range(i):
            ratio = (table[_VALUE, i] - table[_VALUE, j]) / (x[i] - x[j])
            inner[i, j] = inner[j, i] = 0.5 * (inner[i, j] + inner[j, i]) * ratio
        inner[i, i] = inner[i, i] * table[_RATE, i] + table[_BY_Y, i]
        mean += inner[i, i] / size
    above, from_above = 0.0, 0.0
    for i in range(size - 1, -1, -1):
        if uniform:
            above += inner[i, i] - mean
            by_gap = 2.0 * (x[i] - x[i - 1]) * above if i else 0.0
            inner[i, i] = mean + by_gap - from_above
            from_above = by_gap
        inner[i, i] += table[_BY_X, i]


@kernel
def _backward_canonical(given: "CanonicalTransform", z: Array, kept: Any, by: Point) -> Array:
    size, shares, (saved, tables) = len(given.anchor), len(given.low), kept
    roots, axes, fractions, rests = saved[0], saved[1], saved[2], saved[3]
    gradient, by_root = np.zeros(len(z)), np.zeros((size, size))
    add_to(by_root, product(by.matrices[shares], roots[shares]), 2.0)
    for k in range(shares - 1, -1, -1):
        root, vectors, share, rest = roots[k], axes[k], fractions[k], rests[k]
        # Back through the Cholesky factor of I − U (Murray 2016).
        lower = product(transposed(product(root, rest)), by_root)
        for i in range(size):
            lower[i, i] *= 0.5
            for j in range(i):
                lower[j, i] = 0.0
        by_share = sandwich(transposed(root), by.matrices[k])
        add_to(by_share, sandwich(transposed(invert_lower(rest)), lower), -1.0)
        by_root = product(by_root, transposed(rest))
        add_to(by_root, product(product(by.matrices[k], root), share), 2.0)
        inner = sandwich(vectors, by_share)
        if k == 0:
            for i in range(len(by.eigenvalues)):
                inner[size - 1 - i, size - 1 - i] += by.eigenvalues[i]
        _through_spectrum(inner, tables[k], given.uniform and k == 0)
        by_free = sandwich(transposed(vectors), inner)
        at = (k + 1) * (size * (size + 1) // 2)
        for i in range(size):
            for j in range(i + 1):
                gradient[at] = by_free[i, j] * (2.0 if j < i else 1.0)
                at += 1
    by_factor = product(transposed(given.anchor), by_root)
    at = 0
    for i in range(size):
        for j in range(i + 1):
            gradient[at] = by_factor[i, j]
            at += 1
        gradient[at - 1] = gradient[at - 1] * math.exp(z[at - 1]) + given.powers[i]
    return gradient


@dataclass(frozen=True, eq=False)
class CanonicalTransform(Transform):
    """The phenotypic matrix, and each term's share of it.

    P = RR' has a log-Cholesky factor. Each term in turn takes the share RUR' of what is left, where
    U has the eigenvectors of a free symmetric matrix X, and eigenvalues Φ(y) within bounds. The
    eigenvalues of the first share are the canonical ones.

    Uniform eigenvalues have the density 1/Π|xᵢ − xⱼ| on the entries of X, which is infinite
    wherever two of them meet, and NUTS diverges there. So for that measure the gaps between the y
    are the *squares* of the gaps between the eigenvalues x of X. The Jacobian of squaring cancels
    the singularity of every neighbouring pair. Otherwise y = x.

    Attributes
    ----------
    anchor
        A root of P at z = 0: its Cholesky factor, or the axes of a canonical frame.
    powers
        The measure's power of each diagonal entry of P's factor.
    uniform
        Whether the measure is uniform on the first share's eigenvalues, with Jeffreys' prior on P.
        If not, it is flat on all matrices.
    low, high, volumes
        For each share, the bounds of its eigenvalues, and the measure's power of |I − U|.
    """

    anchor: Array
    powers: Array
    uniform: bool
    low: Array
    high: Array
    volumes: Array

    kernels = _forward_canonical, _backward_canonical

    @classmethod
    def of(
        cls, total: Array, terms: int, uniform: bool, bounds: tuple[float, float], most: float
    ) -> "CanonicalTransform":
        """Centre it on P. The first share is within ``bounds``, and the others under ``most``."""
        size, low, high = len(total), np.zeros(terms - 1), np.full(terms - 1, most)
        low[:1], high[:1] = bounds
        # A flat measure on n more matrices that add up to M has the volume |M|^(n(q+1)/2).
        volumes = 0.5 * (size + 1) * np.arange(terms - 2, -1, -1)
        # Jeffreys' measure |P|^(−(q+1)/2) dP, in the logarithms of the factor's diagonal.
        powers = -np.arange(size, dtype=float)
        if uniform:
            volumes[:1] = 0.0
        else:
            powers += terms * (size + 1)
        return cls(np.linalg.cholesky(total), powers, uniform, low, high, volumes)

    @property
    def scale_size(self) -> int:
        """How many leading coordinates set the phenotypic scale."""
        return len(triangle(len(self.anchor))[0])

    def inverse(self, matrices: Array) -> Array:
        """Return the coordinates. A point beyond the bounds is brought just inside."""
        total = np.linalg.solve(self.anchor, np.linalg.solve(self.anchor, matrices.sum(axis=0)).T)
        factor = np.linalg.cholesky(total)
        root = self.anchor @ factor
        np.fill_diagonal(factor, np.log(np.diag(factor)))
        parts = [factor]
        for k, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            share = np.linalg.solve(root, np.linalg.solve(root, matrices[k]).T)
            values, vectors = np.linalg.eigh(share)
            x = ndtri(np.clip((values - low) / (high - low), 1e-9, 1 - 1e-9))
            if self.uniform and k == 0:
                spaced = np.append(0.0, np.cumsum(np.sqrt(np.diff(x))))
                x = spaced - spaced.mean() + x.mean()
            parts.append((vectors * x) @ vectors.T)
            root = root @ np.linalg.cholesky(np.eye(len(root)) - share)
        return np.concatenate([part[triangle(len(root))] for part in parts])


@kernel
def _divide(whole: float, y: float, a: float, b: float) -> tuple[float, float, float]:
    """Take the share s = Φ(y). Return both parts, and the log of sᵃ(1 − s)ᵇ ds/dy."""
    taken, rest = normal_cdf(y), normal_cdf(-y)
    return whole * taken, whole * rest, a * math.log(taken) + b * math.log(rest) - 0.5 * y * y


@kernel
def _by_share(y: float, by_log_taken: float, by_log_rest: float) -> float:
    """Go through `_divide` backwards. The derivatives that it is given include a and b."""
    return (by_log_taken / normal_cdf(y) - by_log_rest / normal_cdf(-y)) * normal_pdf(y) - y


@kernel
def _forward_correlation(given: "CorrelationTransform", z: Array) -> Image:
    (terms, size), q, own = given.weights.shape, len(given.anchor), given.own
    factors, matrices = np.zeros((terms, size, given.width)), np.zeros((terms, size, size))
    # Each trait's variance that is still to be divided, in the first term and in the others.
    left, measure, at = np.empty((2, q)), 0.0, q
    for t in range(q):
        left[0, t] = left[1, t] = given.anchor[t] * math.exp(z[t])
        measure += given.scale_powers[t] * z[t]
        if given.splits[t]:
            a, b = given.first_powers[t, 0], given.first_powers[t, 1]
            left[0, t], left[1, t], more = _divide(left[0, t], z[at], a, b)
            measure, at = measure + more, at + 1
    for k in range(terms):
        for i in range(size):
            variance = left[min(k, 1), i % q]
            if given.divides[k, i]:
                a, b = given.share_powers[k, i, 0], given.share_powers[k, i, 1]
                variance, left[min(k, 1), i % q], more = _divide(variance, z[at], a, b)
                measure, at = measure + more, at + 1
            if given.weights[k, i]:
                factors[k, i, own[k, i]] = math.sqrt(variance / given.weights[k, i])
            matrices[k, i, i] = given.padding[k, i]
    for k in range(terms):
        for i in range(size):
            for j in range(given.reach[k, i]):
                shrink = 1.0 / math.cosh(z[at])
                factors[k, i, j] = factors[k, i, own[k, i]] * math.tanh(z[at])
                factors[k, i, own[k, i]] *= shrink
                measure, at = measure + (given.orders[k] - j) * math.log(shrink), at + 1
        add_to(matrices[k], product(factors[k], transposed(factors[k])), 1.0)
    return Image(matrices, np.empty(0), measure, factors)


@kernel
def _backward_correlation(
    given: "CorrelationTransform", z: Array, factors: Array, by: Point
) -> Array:
    (terms, size), q, own, at = given.weights.shape, len(given.anchor), given.own, len(z)
    gradient, by_log_variance = np.zeros(len(z)), np.zeros((terms, size))
    for k in range(terms - 1, -1, -1):
        factor = factors[k]
        half = product(by.matrices[k], factor)
        for i in range(size - 1, -1, -1):
            length = factor[i, own[k, i]]
            later = half[i, own[k, i]] * length
            for j in range(given.reach[k, i] - 1, -1, -1):
                # Here ``length`` is that of the row beyond column j.
                at -= 1
                partial, shrink = math.tanh(z[at]), 1.0 / math.cosh(z[at])
                here = half[i, j] * length * shrink
                gradient[at] = 2.0 * (here - partial * later) - (given.orders[k] - j) * partial
                later += half[i, j] * factor[i, j]
                length /= shrink
            by_log_variance[k, i] = later
    by_left = np.zeros((2, q))
    for k in range(terms - 1, -1, -1):
        for i in range(size - 1, -1, -1):
            side = min(k, 1), i % q
            if given.divides[k, i]:
                at -= 1
                a, b = given.share_powers[k, i, 0], given.share_powers[k, i, 1]
                gradient[at] = _by_share(z[at], by_log_variance[k, i] + a, by_left[side] + b)
            by_left[side] += by_log_variance[k, i]
    for t in range(q - 1, -1, -1):
        if given.splits[t]:
            at -= 1
            a, b = given.first_powers[t, 0], given.first_powers[t, 1]
            gradient[at] = _by_share(z[at], by_left[0, t] + a, by_left[1, t] + b)
        gradient[t] = by_left[0, t] + by_left[1, t] + given.scale_powers[t]
    return gradient


def _from_here_on(values: Array, traits: int) -> Array:
    """Sum (terms, order) over each entry and the later ones of its trait, on its side."""
    sides = (part.reshape(-1, traits) for part in (values[0], values[1:]))
    return np.concatenate([side[::-1].cumsum(axis=0)[::-1] for side in sides]).reshape(values.shape)


@dataclass(frozen=True, eq=False)
class CorrelationTransform(Transform):
    """Variances and correlations.

    Each trait has a log phenotypic variance, of which the first term takes the share Φ(y). On
    either side of that division, each variance in turn takes such a share of what is left. Each
    matrix is LL', and a row of L gives the shares tanh(z) of its length to some columns and the
    rest to a column of its own. Those shares are partial correlations, on which the flat measure is
    a product of Betas (Lewandowski, Kurowicka and Joe 2009). The rows of a diagonal matrix share no
    columns, and those of a factor-analytic one share its factors.

    Attributes
    ----------
    anchor, scale_powers
        For each trait, its variance at z = 0, and the measure's power of that variance.
    splits
        For each trait, whether the first term and another both act on it.
    first_powers, share_powers
        The measure's powers of s and of 1 − s, on the last axis: for the first term's share of each
        trait, and for the share of each variance.
    weights, padding
        (terms, order): what each variance adds to its trait's, and its value if it is padding.
    divides
        Whether it takes a share, and not all that is left.
    reach, own
        How many columns its row of L shares, and which column is its own.
    columns, orders
        For each term, how many columns its rows can share; and n in the measure
        (1 − r²)^((n − j)/2) of the z of a partial correlation r in column j.
    width
        The number of columns of L.
    """

    anchor: Array
    scale_powers: Array
    splits: Array
    first_powers: Array
    share_powers: Array
    weights: Array
    padding: Array
    divides: Array
    reach: Array
    own: Array
    columns: Array
    orders: Array
    width: int

    kernels = _forward_correlation, _backward_correlation

    @classmethod
    def of(
        cls, shape: Components, matrices: Array, columns: Array, powers: Array, shares: bool
    ) -> "CorrelationTransform":
        """Centre it on some matrices.

        The measure is uniform on the given power of each term's variances. With ``shares`` it is
        uniform on the first term's share of each trait's variance instead, and on the logarithm of
        that variance.
        """
        present, sizes, q = shape.present, np.array(shape.sizes), shape.traits
        whole, rank, shared = columns == sizes, present.cumsum(axis=1) - 1, columns[:, None]
        each = present * powers[:, None]
        later = _from_here_on(each, q) - each
        first, rest = (part.reshape(-1, q).sum(axis=0) for part in (each[0], each[1:]))
        own = (rank + shared * ~whole[:, None]) * present
        return cls(
            anchor=(diagonal(matrices) * shape.weights).reshape(-1, q).sum(axis=0),
            scale_powers=(first + rest) * (not shares),
            splits=(first > 0.0) & (rest > 0.0),
            first_powers=(np.column_stack([first, rest]) - 1.0) * (not shares),
            share_powers=np.stack([each, later], axis=-1) - 1.0,
            weights=shape.weights,
            padding=diagonal(matrices) * ~present,
            divides=present & (later > 1e-9),
            reach=np.where(whole[:, None], rank, np.minimum(rank + 1, shared)) * present,
            own=own,
            columns=columns,
            orders=np.where(whole, sizes, columns + 1),
            width=max(present.shape[1], own.max() + 1),
        )

    @property
    def scale_size(self) -> int:
        """How many leading coordinates set the phenotypic scale."""
        return len(self.anchor)

    def inverse(self, matrices: Array) -> Array:
        """Return the coordinates; only roughly, for matrices that lack the structure."""
        q, variances = len(self.anchor), diagonal(matrices) * self.weights
        left, totals = _from_here_on(variances, q), variances.reshape(-1, q).sum(axis=0)
        parts = [np.log(totals / self.anchor), ndtri(left[0, :q] / totals)[self.splits]]
        parts.append(ndtri(variances[self.divides] / left[self.divides]))
        for matrix, own, reach, count in zip(
            matrices, self.weights > 0.0, self.reach, self.columns, strict=True
        ):
            related = correlation(matrix[np.ix_(own, own)])
            if 0 < count < len(related):
                loadings, specific = decompose(related, count)
                turned = np.linalg.qr(loadings.T)[1].T
                factor = np.column_stack([turned, np.sqrt(np.maximum(specific, 0.01))])
            else:
                factor = np.linalg.cholesky(related)
            lengths = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=-1))[:, ::-1]
            shared = np.arange(factor.shape[1]) < reach[own, None]
            parts.append(np.arctanh(factor[shared] / lengths[shared]))
        return np.concatenate(parts)


class OnEntries(NamedTuple):
    """A measure as a density on the entries of the matrices. See `RepeatabilityTransform`."""

    power: float
    shares: bool

    def factor(self) -> Bound:
        """Return the factor that turns the flat measure into this one."""
        return factor(_entries_factor, self)


@kernel
def _entries_factor(given: OnEntries, point: Point, gradient: Point) -> float:
    return _on_entries(given, point.matrices, gradient.matrices)


@kernel
def _on_entries(given: Any, matrices: Array, gradient: Array) -> float:
    """Return the measure's log density on the matrices' entries, and add its gradient."""
    terms, size, _ = matrices.shape
    value, shares = 0.0, 1.0 if given.shares else 0.0
    for i in range(size):
        rest = 0.0
        for k in range(1, terms):
            rest += matrices[k, i, i]
        total = rest + matrices[0, i, i]
        value -= shares * (2.0 * math.log(total) + (terms - 2) * math.log(rest))
        for k in range(terms):
            value -= given.power * math.log(matrices[k, i, i])
            gradient[k, i, i] -= given.power / matrices[k, i, i]
            gradient[k, i, i] -= shares * (2.0 / total + (k > 0) * (terms - 2) / rest)
    return value


@kernel
def _forward_repeatability(given: "RepeatabilityTransform", z: Array) -> Image:
    size, partner = len(given.each.anchor), given.partner
    count = size * (size + 1) // 2
    terms, measure = len(z) // count, 0.0
    matrices, saved = np.zeros((terms, size, size)), np.zeros((3, terms, size, size))
    # Each free matrix's factor; the measure's gradient; S⁻¹, (S + F)⁻¹ and K = (S + F)⁻¹S.
    factors, by_entries, inverses = saved[0], saved[1], saved[2]
    for k in range(terms):
        image = _forward_correlation(given.each, z[k * count :])
        add_to(matrices[k], image.matrices[0], 1.0)
        add_to(factors[k], image.saved[0], 1.0)
        measure += image.log_measure
    both = matrices[0].copy()
    add_to(both, matrices[partner], 1.0)
    for row, (matrix, sign) in enumerate(((matrices[partner], 1.0), (both, -1.0))):
        inverted, determinant = inverse(matrix)
        add_to(inverses[row], inverted, 1.0)
        measure += sign * (size + 1) * determinant
    add_to(inverses[2], product(inverses[1], matrices[partner]), 1.0)
    for k in (0, partner):
        part = product(matrices[k], inverses[2])
        for i in range(size):
            for j in range(size):
                matrices[k, i, j] = 0.5 * (part[i, j] + part[j, i])
    return Image(matrices, np.empty(0), measure + _on_entries(given, matrices, by_entries), saved)


@kernel
def _backward_repeatability(
    given: "RepeatabilityTransform", z: Array, saved: Array, by: Point
) -> Array:
    (terms, size, _), partner = by.matrices.shape, given.partner
    count, factors, by_free, inverses = len(z) // terms, saved[0], saved[1].copy(), saved[2]
    for k in range(terms):
        add_to(by_free[k], by.matrices[k], 1.0)
    # dG = K'dF K + (I − K)'dS (I − K), and the partner is S − G.
    apart, kept, lost = by_free[0].copy(), inverses[2], inverses[2].copy()
    add_to(apart, by_free[partner], -1.0)
    for i in range(size):
        lost[i, i] -= 1.0
    by_free[0] = 0.0
    add_to(by_free[0], sandwich(kept, apart), 1.0)
    add_to(by_free[0], inverses[1], -(size + 1.0))
    add_to(by_free[partner], sandwich(lost, apart), 1.0)
    add_to(by_free[partner], inverses[0], size + 1.0)
    add_to(by_free[partner], inverses[1], -(size + 1.0))
    gradient = np.empty(len(z))
    for k in range(terms):
        own, by_own = z[k * count : (k + 1) * count], Point(by_free[k : k + 1], by.eigenvalues)
        part = _backward_correlation(given.each, own, factors[k : k + 1], by_own)
        for i in range(count):
            gradient[k * count + i] = part[i]
    return gradient


@dataclass(frozen=True, eq=False)
class RepeatabilityTransform(Transform):
    """For a first matrix G that the data can hardly tell from another, its ``partner``.

    With repeated records, the sum S of the genetic and the permanent-environment matrix is well
    determined and its division is not. In each term's own variances and correlations that ridge is
    curved, and NUTS crawls. Here S has coordinates of its own, and G = (S⁻¹ + F⁻¹)⁻¹ for a free
    covariance matrix F. That fills all of 0 < G < S, and is close to F where a variance is small.

    Attributes
    ----------
    each
        The transform of each free matrix. F stands in G's place, and S in its partner's.
    power, shares
        On the entries, the measure is Πv^(−power) over all variances v. See `CorrelationTransform`
        for ``shares``.
    """

    each: CorrelationTransform
    partner: int
    power: float
    shares: bool

    kernels = _forward_repeatability, _backward_repeatability

    @classmethod
    def of(cls, total: Array, partner: int, power: float, shares: bool) -> "RepeatabilityTransform":
        """Centre it on P. The measure is uniform on the given power of each variance."""
        size = np.array([len(total)])
        flat, shape = 0.5 * (size + 1), Components.alike(1, len(total))
        each = CorrelationTransform.of(shape, total[None], size, flat, False)
        return cls(each, partner, flat[0] - power, shares)

    def inverse(self, matrices: Array) -> Array:
        """Return the coordinates of some matrices."""
        inner, (first, other) = matrices.copy(), matrices[[0, self.partner]]
        inner[0] = symmetrize(first + first @ np.linalg.solve(other, first))
        inner[self.partner] += first
        return np.concatenate([self.each.inverse(matrix[None]) for matrix in inner])
