"""Canonical coordinates, in which G and E are both diagonal, and curvatures in them.

With G = A diag(λ) A' and E = A diag(1 − λ) A', a change in either is written A Δ A'. The expected
information then couples no two entries of Δ but those at the same place in ΔG and ΔE. So it is a
2 × 2 block for each pair of canonical traits, and q² numbers hold what a matrix of q⁴ would.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Array, correlation, outer, symmetrize

# A variance that is held at zero counts as this, and `probed` averages within this many groups.
_LEAST, _GROUPS = 1e-4, 8


def inverse_lower(factor: Array) -> Array:
    """Invert a lower triangular matrix by halves, with NumPy's BLAS alone.

    SciPy has a BLAS of its own, and the idle threads of either hinder the other's.
    """
    if (half := len(factor) // 2) < 32:
        return np.tril(np.linalg.inv(factor))
    result = np.zeros(factor.shape)
    top = result[:half, :half] = inverse_lower(factor[:half, :half])
    bottom = result[half:, half:] = inverse_lower(factor[half:, half:])
    result[half:, :half] = -(bottom @ factor[half:, :half]) @ top
    return result


@dataclass(frozen=True, eq=False)
class Frame:
    """The canonical form of one pair (G, E).

    Attributes
    ----------
    values
        λ, descending.
    axes, transform
        A, and its inverse T, which takes a record to the canonical traits.
    log_determinant
        log|P|.
    matrices
        The stack of G and E.
    """

    values: Array
    axes: Array
    transform: Array
    log_determinant: float
    matrices: Array

    @classmethod
    def of(cls, matrices: Array) -> "Frame":
        """Decompose a stack of G and E. Raises `LinAlgError` unless their sum has an inverse."""
        root = np.linalg.cholesky(matrices[0] + matrices[1])
        whiten = inverse_lower(root)
        values, vectors = np.linalg.eigh(whiten @ matrices[0] @ whiten.T)
        vectors = np.ascontiguousarray(vectors[:, ::-1])
        determinant = 2.0 * np.log(np.diag(root)).sum()
        return cls(values[::-1].copy(), root @ vectors, vectors.T @ whiten, determinant, matrices)

    def turned(self, places: Array, rotation: Array) -> "Frame":
        """Return the frame with some axes rotated among themselves. They must have one λ."""
        axes, transform = self.axes.copy(), self.transform.copy()
        axes[:, places], transform[places] = (
            axes[:, places] @ rotation,
            rotation.T @ transform[places],
        )
        return replace(self, axes=axes, transform=transform)

    @cached_property
    def variances(self) -> Array:
        """2 × q: the diagonals of G and E here."""
        return np.array([self.values, 1.0 - self.values])

    @cached_property
    def correlations(self) -> list[tuple[Array, Array, Array, Array]]:
        """For G and for E: the eigenvalues and vectors U of its correlations, then B and U'B.

        B is A with each trait's row divided by its standard deviation in that matrix.
        """
        found = []
        for matrix in self.matrices:
            values, vectors = np.linalg.eigh(correlation(matrix))
            axes = self.axes / np.sqrt(np.diag(matrix))[:, None]
            found.append((values, vectors, axes, vectors.T @ axes))
        return found

    def change(self, canonical: Array) -> Array:
        """Take changes in the matrices from these coordinates to the traits': A Δ A'."""
        return symmetrize(self.axes @ canonical @ self.axes.T)

    def canonical_change(self, change: Array) -> Array:
        """Invert `change`."""
        return symmetrize(self.transform @ change @ self.transform.T)

    def gradient(self, canonical: Array) -> Array:
        """Take derivatives by the matrices from these coordinates to the traits': T' D T."""
        return symmetrize(self.transform.T @ canonical @ self.transform)

    def canonical_gradient(self, gradient: Array) -> Array:
        """Invert `gradient`."""
        return symmetrize(self.axes.T @ gradient @ self.axes)


class Curvature(NamedTuple):
    """A quadratic form in the canonical changes ΔG and ΔE.

    It is Σₜᵤ (a ΔG² + 2b ΔG ΔE + c ΔE²)ₜᵤ + dλ' C dλ, where dλₜ = (1 − λₜ) ΔGₜₜ − λₜ ΔEₜₜ.

    Attributes
    ----------
    pairs
        3 × q × q: a, b and c, each symmetric.
    spectrum
        C, which only a penalty on eigenvalues has.
    """

    pairs: Array
    spectrum: Array | None = None


def blocks_times(pairs: Array, changes: Array) -> Array:
    """Multiply each pair's two entries, of (..., 2, q, q), by its 2 × 2 block."""
    genetic, residual = changes[..., 0, :, :], changes[..., 1, :, :]
    return np.stack(
        [pairs[0] * genetic + pairs[1] * residual, pairs[1] * genetic + pairs[2] * residual],
        axis=-3,
    )


def inverse_blocks(pairs: Array) -> Array:
    """Invert each 2 × 2 block."""
    return np.array([pairs[2], -pairs[1], pairs[0]]) / (pairs[0] * pairs[2] - pairs[1] ** 2)


def kept_positive(information: Array, added: Array, least: float = 0.3) -> Array:
    """Add a penalty's blocks to the likelihood's, but leave at least that share of these."""
    a, b, c = inverse_blocks(information)
    half_trace = 0.5 * (a * added[0] + c * added[2]) + b * added[1]
    determinant = (a * c - b * b) * (added[0] * added[2] - added[1] ** 2)
    lowest = half_trace - np.sqrt(np.maximum(half_trace**2 - determinant, 0.0))
    return added + information * np.maximum(1.0, least - lowest)


def relative(frame: Frame) -> Array:
    """Return 3 × q × q of the factors that take blocks to changes relative to G and to E."""
    genetic, residual = outer(np.sqrt(np.maximum(frame.variances, _LEAST)))
    return np.array([genetic**2, genetic * residual, residual**2])


def probed(gradient: Callable[[Array], Array], frame: Frame) -> Array:
    """Estimate the blocks of a Hessian, given its gradient as a function of the matrices.

    For a change z of random signs, z ∘ Hz has the diagonal of H as its mean (Hutchinson's method).
    That varies smoothly with λ, so it is averaged over neighbouring pairs. The signs are always the
    same, and so is the result.
    """
    size, rng = len(frame.values), np.random.default_rng(0)
    scales, step = outer(np.sqrt(np.maximum(frame.variances, _LEAST))), 1e-5 / np.sqrt(size)
    base, count = gradient(frame.matrices), int(np.clip(20_000 // size**2, 1, 8))
    found = np.zeros((2, 2, size, size))
    for _ in range(count):
        signs = np.triu(rng.choice([-1.0, 1.0], (size, size)))
        signs += np.triu(signs, 1).T
        for k in range(2):
            moved = frame.matrices.copy()
            moved[k] += step * frame.change(signs * scales[k])
            found[k] += frame.canonical_gradient(gradient(moved) - base) * scales * signs
    # A group ends after some share of the eigenvalues, and at any wide gap between them.
    logits = np.subtract(*np.log(np.maximum(frame.variances, _LEAST)))
    places = np.arange(size) * min(size // 3, _GROUPS) / size + 0.7 * (logits[0] - logits)
    groups = np.unique(places.astype(int), return_inverse=True)[1]
    means = (groups == np.arange(groups[-1] + 1)[:, None]) / np.bincount(groups)[:, None]
    pairs = np.array([found[0, 0], 0.5 * (found[0, 1] + found[1, 0]), found[1, 1]]) / (step * count)
    return symmetrize(means @ pairs @ means.T)[:, groups[:, None], groups] / relative(frame)
