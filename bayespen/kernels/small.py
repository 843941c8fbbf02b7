"""Operations on one trait-sized matrix, for use inside other kernels.

They are plain loops: those compile in a fraction of the time that NumPy's routines take in numba.
A matrix that is not positive definite gives NaN, never an exception.
"""

import math

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel
from bayespen.kernels.lapack import UPPER, VECTORS, address, dsyev, ref


@kernel
def product(left: Array, right: Array) -> Array:
    """Return AB."""
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            entry = left[i, k]
            for j in range(right.shape[1]):
                result[i, j] += entry * right[k, j]
    return result


@kernel
def transposed(matrix: Array) -> Array:
    """Return a contiguous copy of A'."""
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@kernel
def sandwich(outer: Array, inner: Array) -> Array:
    """Return ABA'."""
    return product(product(outer, inner), transposed(outer))


@kernel
def add_to(target: Array, source: Array, weight: float) -> None:
    """Add ``weight * source`` to ``target``."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] += weight * source[i, j]


@kernel
def cholesky(matrix: Array) -> Array:
    """Return the lower triangular L with LL' = A."""
    size = len(matrix)
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, i] = math.sqrt(rest) if rest > 0.0 else np.nan
    return factor


@kernel
def invert_lower(factor: Array) -> Array:
    """Return the inverse of a lower triangular matrix."""
    size = len(factor)
    inverse = np.zeros((size, size))
    for i in range(size):
        inverse[i, i] = 1.0 / factor[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= factor[i, k] * inverse[k, j]
            inverse[i, j] = total * inverse[i, i]
    return inverse


@kernel
def through_cholesky(factor: Array, slopes: Array, size: int) -> None:
    """Turn derivatives by a factor's leading block into symmetric ones by its matrix, in place."""
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            slope = slopes[i, j] / factor[j, j] * (1.0 if j < i else 0.5)
            for k in range(j):
                slopes[i, k] -= slope * factor[j, k]
                slopes[j, k] -= slope * factor[i, k]
            slopes[j, j] -= slope * factor[i, j]
            slopes[i, j] = slopes[j, i] = slope * (0.5 if j < i else 1.0)


@kernel
def log_determinant(factor: Array) -> float:
    """Return log|LL'| from the triangular L."""
    total = 0.0
    for i in range(len(factor)):
        total += 2.0 * math.log(factor[i, i])
    return total


@kernel
def inverse(matrix: Array) -> tuple[Array, float]:
    """Return the inverse of a positive definite matrix, and its log determinant."""
    factor = cholesky(matrix)
    whiten = invert_lower(factor)
    return product(transposed(whiten), whiten), log_determinant(factor)


@kernel
def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues of a symmetric matrix, and its eigenvectors as rows."""
    size = len(matrix)
    vectors = matrix.copy()
    # The eigenvalues share one buffer with the workspace, which must outlive the call.
    buffer = np.empty(40 * size)
    dsyev(
        ref(VECTORS), ref(UPPER), ref(size), address(vectors), ref(size), address(buffer),
        address(buffer) + 8 * size, ref(39 * size), ref(0),
    )  # fmt: skip
    return buffer[:size], vectors


@kernel
def diagonalize(matrix: Array, total: Array) -> tuple[Array, Array, float]:
    """Return λ, ascending, T with TPT' = I and TGT' = diag(λ), and log|P|."""
    factor = cholesky(total)
    whiten = invert_lower(factor)
    values, vectors = eigen(sandwich(whiten, matrix))
    return values, product(vectors, whiten), log_determinant(factor)


@kernel
def correlations(matrix: Array, result: Array) -> None:
    """Fill ``result`` with the correlations of a covariance matrix."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            result[i, j] = result[j, i] = matrix[i, j] / math.sqrt(matrix[i, i] * matrix[j, j])


@kernel
def add_through_correlation(target: Array, matrix: Array, gradient: Array) -> None:
    """Add the gradient by a covariance matrix, given that by its correlations."""
    for i in range(len(matrix)):
        for j in range(i):
            slope = gradient[i, j] / math.sqrt(matrix[i, i] * matrix[j, j])
            target[i, j] += slope
            target[j, i] += slope
            target[i, i] -= slope * matrix[i, j] / matrix[i, i]
            target[j, j] -= slope * matrix[i, j] / matrix[j, j]


@kernel
def correlation_spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return `eigen` of a covariance matrix's correlations."""
    related = np.empty(matrix.shape)
    correlations(matrix, related)
    return eigen(related)


@kernel
def add_through_spectrum(target: Array, matrix: Array, slopes: Array, vectors: Array) -> None:
    """Add the gradient by a covariance matrix, given the slopes by its `correlation_spectrum`."""
    gradient = np.zeros(matrix.shape)
    for m in range(len(matrix)):
        for i in range(len(matrix)):
            for j in range(i):
                gradient[i, j] += slopes[m] * vectors[m, i] * vectors[m, j]
    add_through_correlation(target, matrix, gradient)
