"""Types and small operations for plain arrays. Matrices may be stacked on leading axes.

The *elements* of symmetric matrices are their lower triangles by row: g₁₁, g₂₁, g₂₂, e₁₁, e₂₁, e₂₂
for G and E of two traits. One off the diagonal stands for two entries, so its derivative doubles.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def transpose(matrices: Array) -> Array:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


def symmetrize(matrices: Array) -> Array:
    """Average each matrix with its transpose."""
    return 0.5 * (matrices + transpose(matrices))


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each matrix."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def outer(vectors: Array) -> Array:
    """Return vv' for each vector."""
    return vectors[..., :, None] * vectors[..., None, :]


def weighted_squares(rows: Array, weights: Array) -> Array:
    """Return Σ wxx' over the rows x of a matrix. Products of the form X'X take half the work."""
    scaled = rows * np.sqrt(np.abs(weights))[:, None]
    added, taken = scaled[~(weights < 0.0)], scaled[weights < 0.0]
    return added.T @ added - taken.T @ taken


def correlation(matrices: Array) -> Array:
    """Scale each covariance matrix to a unit diagonal."""
    return matrices / outer(np.sqrt(diagonal(matrices)))


@cache
def triangle(size: int) -> tuple[Array, Array]:
    """Return the rows and columns of a lower triangle, by row: the order of all elements."""
    rows, columns = np.tril_indices(size)
    return rows, columns


def pack(matrices: Array) -> Array:
    """Join the lower triangles of (..., terms, q, q) into one vector of elements."""
    rows, columns = triangle(matrices.shape[-1])
    return matrices[..., rows, columns].reshape(*matrices.shape[:-3], -1)


def pack_gradient(gradient: Array) -> Array:
    """Turn symmetric matrix derivatives into derivatives by element, as ordered by `pack`."""
    return pack(gradient * (2.0 - np.eye(gradient.shape[-1])))


def unpack(elements: Array, size: int) -> Array:
    """Invert `pack` for matrices of the given size."""
    rows, columns = triangle(size)
    place = np.empty((size, size), dtype=np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    count = elements.shape[-1] // len(rows)
    return elements.reshape(*elements.shape[:-1], count, len(rows))[..., place]


def unpack_gradient(gradient: Array, size: int) -> Array:
    """Invert `pack_gradient`."""
    return unpack(gradient, size) / (2.0 - np.eye(size))


def canonical(genetic: Array, phenotypic: Array) -> tuple[Array, Array]:
    """Return λ, descending, and V with V'PV = I and V'GV = diag(λ)."""
    whiten = np.linalg.inv(np.linalg.cholesky(phenotypic))
    values, vectors = np.linalg.eigh(whiten @ genetic @ transpose(whiten))
    return values[..., ::-1], transpose(whiten) @ vectors[..., ::-1]


def pooled(stack: Array) -> Array:
    """Join the first two axes, as those of chains and draws."""
    return stack.reshape(stack.shape[0] * stack.shape[1], *stack.shape[2:])


def square_root(covariance: Array) -> Array:
    """Return R with RR' equal to a covariance matrix, which may be singular.

    R is the symmetric root of the correlations, rescaled. It is unique, so a seed gives the same
    values whatever the units, and whichever eigenvectors LAPACK picks.
    """
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    values, vectors = np.linalg.eigh(covariance / outer(np.where(scale > 0.0, scale, 1.0)))
    values[values < 1e-12 * values[-1]] = 0.0
    return scale[:, None] * (vectors * np.sqrt(values)) @ vectors.T


def by_size(labels: Array) -> Iterator[Array]:
    """Yield, for each size of group, the members of such groups as groups × size."""
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    for members in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        yield members.reshape(-1, sizes[members[0]])
