"""Operations on stacks of trait-sized matrices, where NumPy is slow or stops at one bad matrix."""

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.lapack import kernel
from bayespen.kernels.small import (
    add_to,
    cholesky,
    invert_lower,
    log_determinant,
    product,
    transposed,
)


def stacked(array: Array, core: int) -> Array:
    """Return a writable, contiguous array with one leading axis before the ``core`` last ones."""
    return np.array(array, dtype=float, order="C").reshape(-1, *array.shape[array.ndim - core :])


@kernel
def _invert(matrices: Array) -> tuple[Array, Array]:
    inverses = np.zeros(matrices.shape)
    determinants = np.empty(len(matrices))
    for b in range(len(matrices)):
        factor = cholesky(matrices[b])
        whiten = invert_lower(factor)
        add_to(inverses[b], product(transposed(whiten), whiten), 1.0)
        determinants[b] = log_determinant(factor)
    return inverses, determinants


def invert(matrices: Array) -> tuple[Array, Array]:
    """Return inverses and log determinants; NaN for a matrix that is not positive definite."""
    inverses, determinants = _invert(stacked(matrices, 2))
    return inverses.reshape(matrices.shape), determinants.reshape(matrices.shape[:-2])


@kernel
def _bilinear(left: Array, right: Array) -> Array:
    count, size, _, pieces = left.shape
    elements = size * (size + 1) // 2
    result = np.empty((count, elements, elements))
    for n in range(count):
        x, y = left[n], right[n]
        row = 0
        for a in range(size):
            for b in range(a + 1):
                column = 0
                for c in range(a + 1):
                    for d in range(c + 1):
                        total = 0.0
                        for k in range(pieces):
                            total += x[a, c, k] * y[b, d, k] + x[a, d, k] * y[b, c, k]
                            total += x[b, c, k] * y[a, d, k] + x[b, d, k] * y[a, c, k]
                        total *= (0.5 if a == b else 1.0) * (0.5 if c == d else 1.0)
                        result[n, row, column] = result[n, column, row] = total
                        column += 1
                row += 1
    return result


def bilinear(left: Array, right: Array) -> Array:
    """Return the matrix of the form Σₖ tr(Aₖ X Bₖ Y) in the elements of symmetric X and Y.

    Both arguments are (..., pieces, q, q) and symmetric in their last two axes.
    """
    pair = (stacked(np.moveaxis(side, -3, -1), 3) for side in np.broadcast_arrays(left, right))
    result = _bilinear(*pair)
    return result.reshape(*np.broadcast_shapes(left.shape, right.shape)[:-3], *result.shape[1:])
