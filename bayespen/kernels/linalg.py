"""Compiled linear algebra for trait-sized matrices, singly inside other kernels or in stacks.

Small matrices take plain loops, and larger ones BLAS and LAPACK, so all must be contiguous. numba
compiles both far faster than NumPy's routines. A matrix that is not positive definite gives NaN,
never an exception. The kernels named ``through`` apply the chain rule.
"""

import math

import numpy as np

from bayespen.arrays import Array, transpose
from bayespen.kernels.compiler import kernel
from bayespen.kernels.lapack import (
    PLAIN,
    UPPER,
    VECTORS,
    address,
    dgemm,
    dpotrf,
    dsyev,
    dsyevd,
    dsyrk,
    dtrtri,
    flat,
    ref,
)

# BLAS repays its call from this many multiplications, and LAPACK's factors from this order.
_FEWEST_PRODUCTS, _LEAST_ORDER = 1000, 24


@kernel
def product(left: Array, right: Array) -> Array:
    """Return AB."""
    (rows, inner), columns = left.shape, right.shape[1]
    result = np.zeros((rows, columns))
    if rows * inner * columns >= _FEWEST_PRODUCTS:
        dgemm(
            ref(PLAIN), ref(PLAIN), ref(columns), ref(rows), ref(inner), ref(1.0), address(right),
            ref(columns), address(left), ref(inner), ref(1.0), address(result), ref(columns),
        )  # fmt: skip
        return result
    for i in range(rows):
        for k in range(inner):
            entry = left[i, k]
            for j in range(columns):
                result[i, j] += entry * right[k, j]
    return result


@kernel
def add_squares(target: Array, rows: Array, weights: Array) -> None:
    """Add Σ wᵣ xᵣxᵣ′ over some rows xᵣ to a symmetric matrix."""
    count, size = rows.shape
    if count * size * size < _FEWEST_PRODUCTS:
        for r in range(count):
            for i in range(size):
                entry = weights[r] * rows[r, i]
                for j in range(size):
                    target[i, j] += entry * rows[r, j]
        return
    # Rows with positive weights fill this from the top, and the others from the bottom.
    scaled, positive = np.empty((count, size)), 0
    for r in range(count):
        at = positive if weights[r] > 0.0 else count - 1 - r + positive
        positive, root = positive + (weights[r] > 0.0), math.sqrt(abs(weights[r]))
        for i in range(size):
            scaled[at, i] = root * rows[r, i]
    _add_signed(target, scaled, positive)


@kernel
def _add_signed(target: Array, rows: Array, positive: int) -> None:
    count, size = rows.shape
    for side in range(2):
        dsyrk(
            ref(UPPER), ref(PLAIN), ref(size), ref(count - positive if side else positive),
            ref(1.0 - 2.0 * side), address(rows) + 8 * size * positive * side, ref(size), ref(1.0),
            address(target), ref(size),
        )  # fmt: skip
    for i in range(size):
        for j in range(i):
            target[j, i] = target[i, j]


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
    if size >= _LEAST_ORDER:
        for i in range(size):
            for j in range(i + 1):
                factor[i, j] = matrix[i, j]
        status = np.zeros(1, np.int32)
        dpotrf(ref(UPPER), ref(size), address(factor), ref(size), address(status))
        for i in range(size if status[0] else 0):
            factor[i, i] = np.nan
        return factor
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
    if size >= _LEAST_ORDER:
        inverse = factor.copy()
        dtrtri(ref(UPPER), ref(PLAIN), ref(size), address(inverse), ref(size), ref(0))
        return inverse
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
def through_cholesky(factor: Array, gradient: Array, size: int) -> None:
    """Overwrite ∂f/∂L with the symmetric ∂f/∂A, for A = LL' in the first ``size`` rows."""
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            entry = gradient[i, j] / factor[j, j] * (1.0 if j < i else 0.5)
            for k in range(j):
                gradient[i, k] -= entry * factor[j, k]
                gradient[j, k] -= entry * factor[i, k]
            gradient[j, j] -= entry * factor[i, j]
            gradient[i, j] = gradient[j, i] = entry * (0.5 if j < i else 1.0)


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
    vectors, large = matrix.copy(), size >= _LEAST_ORDER
    # The eigenvalues share one buffer with the workspace, which must outlive the call.
    room = size * (2 * size + 200 if large else 39)
    buffer = np.empty(4 * size + room)
    work, total = address(buffer) + 8 * size, 0.0
    for i in range(size if large else 0):
        for j in range(i + 1):
            total += matrix[i, j]
    if not abs(total) < np.inf:
        # Divide and conquer would print a complaint.
        for i in range(size):
            buffer[i] = np.nan
    elif large:
        dsyevd(
            ref(VECTORS), ref(UPPER), ref(size), address(vectors), ref(size), address(buffer),
            work, ref(room), work + 8 * room, ref(6 * size), ref(0),
        )  # fmt: skip
    else:
        dsyev(
            ref(VECTORS), ref(UPPER), ref(size), address(vectors), ref(size), address(buffer),
            work, ref(room), ref(0),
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
    """Add ∂f/∂Σ to ``target``, given ∂f/∂R for the correlation matrix R of Σ."""
    for i in range(len(matrix)):
        for j in range(i):
            entry = gradient[i, j] / math.sqrt(matrix[i, i] * matrix[j, j])
            target[i, j] += entry
            target[j, i] += entry
            target[i, i] -= entry * matrix[i, j] / matrix[i, i]
            target[j, j] -= entry * matrix[i, j] / matrix[j, j]


@kernel
def correlation_spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return `eigen` of a covariance matrix's correlations."""
    related = np.empty(matrix.shape)
    correlations(matrix, related)
    return eigen(related)


@kernel
def add_through_spectrum(target: Array, matrix: Array, by_value: Array, vectors: Array) -> None:
    """Add ∂f/∂Σ to ``target``, given the gradient by the eigenvalues of Σ's correlations."""
    gradient = np.zeros(matrix.shape)
    add_squares(gradient, vectors, by_value)
    add_through_correlation(target, matrix, gradient)


def stacked(array: Array, core: int) -> Array:
    """Return a writable, contiguous array with one leading axis before the ``core`` last ones."""
    return np.array(array, dtype=float, order="C").reshape(-1, *array.shape[array.ndim - core :])


@kernel
def _invert(matrices: Array) -> tuple[Array, Array]:
    inverses = np.zeros(matrices.shape)
    determinants = np.empty(len(matrices))
    for b in range(len(matrices)):
        inverted, determinants[b] = inverse(matrices[b])
        add_to(inverses[b], inverted, 1.0)
    return inverses, determinants


def invert(matrices: Array) -> tuple[Array, Array]:
    """Return inverses and log determinants; NaN for a matrix that is not positive definite."""
    inverses, determinants = _invert(stacked(matrices, 2))
    return inverses.reshape(matrices.shape), determinants.reshape(matrices.shape[:-2])


@kernel
def add_bilinear(target: Array, start: int, left: Array, right: Array) -> None:
    """Add the matrix of the form tr(AXBY), in the elements of X and Y, to a diagonal block."""
    x, y, out, size = flat(left), flat(right), flat(target), len(left)
    row = start
    for a in range(size):
        for b in range(a + 1):
            at, half = row * target.shape[1] + start, 0.5 if a == b else 1.0
            for c in range(size):
                xa, xb = half * x[a * size + c], half * x[b * size + c]
                ya, yb = half * y[a * size + c], half * y[b * size + c]
                for d in range(c):
                    out[at + d] += (
                        xa * y[b * size + d]
                        + xb * y[a * size + d]
                        + ya * x[b * size + d]
                        + yb * x[a * size + d]
                    )
                out[at + c] += xa * y[b * size + c] + xb * y[a * size + c]
                at += c + 1
            row += 1


@kernel
def _bilinear(left: Array, right: Array) -> Array:
    count, pieces, size, _ = left.shape
    elements = size * (size + 1) // 2
    result = np.zeros((count, elements, elements))
    for n in range(count):
        for k in range(pieces):
            add_bilinear(result[n], 0, left[n, k], right[n, k])
    return result


def bilinear(left: Array, right: Array) -> Array:
    """Return the matrix of the form Σₖ tr(Aₖ X Bₖ Y) in the elements of symmetric X and Y.

    Both arguments are (..., pieces, q, q) and symmetric in their last two axes.
    """
    pair = (stacked(side, 3) for side in np.broadcast_arrays(left, right))
    result = _bilinear(*pair)
    return result.reshape(*np.broadcast_shapes(left.shape, right.shape)[:-3], *result.shape[1:])


# Jacobi's method runs on this many matrices at once, in the processor's vector registers.
_LANES = 64
# It beats LAPACK for small matrices, and repays its compilation when they are many.
_MOST_TRAITS, _FEWEST_MATRICES = 8, 50_000


@kernel
def _whiten(genetic: Array, total: Array) -> Array:
    result = np.zeros(genetic.shape)
    for b in range(len(genetic)):
        add_to(result[b], sandwich(invert_lower(cholesky(total[b])), genetic[b]), 1.0)
    return result


@kernel
def _rotate(left: Array, right: Array, cosine: Array, sine: Array) -> None:
    for n in range(len(left)):
        x, y = left[n], right[n]
        left[n] = cosine[n] * x - sine[n] * y
        right[n] = sine[n] * x + cosine[n] * y


@kernel
def _subtract(target: Array, left: Array, right: Array) -> None:
    for n in range(len(target)):
        target[n] -= left[n] * right[n]


@kernel
def _whiten_lanes(g: Array, p: Array) -> None:
    """Overwrite P's lower triangle with its factor L, and G with L⁻¹GL⁻ᵀ; both (q, q, lanes)."""
    size = len(g)
    for j in range(size):
        for i in range(j, size):
            for k in range(j):
                _subtract(p[i, j], p[i, k], p[j, k])
            for n in range(_LANES):
                p[i, j, n] = math.sqrt(p[j, j, n]) if i == j else p[i, j, n] / p[j, j, n]
    for side in range(2):
        for i in range(size):
            for j in range(size):
                entry = g[j, i] if side else g[i, j]
                for k in range(i):
                    _subtract(entry, p[i, k], g[j, k] if side else g[k, j])
                for n in range(_LANES):
                    entry[n] /= p[i, i, n]


@kernel
def _sweep(a: Array, cosine: Array, sine: Array) -> bool:
    """Rotate away each entry of the lower triangle once; say if all were already very small."""
    large = 0
    for i in range(len(a)):
        for j in range(i):
            first, second, between = a[j, j], a[i, i], a[i, j]
            for n in range(_LANES):
                x, gap = between[n], 0.5 * (second[n] - first[n])
                large += abs(x) > 1e-8 * (first[n] + second[n]) + 1e-16
                tangent = x / (gap + math.copysign(math.sqrt(gap * gap + x * x) + 1e-150, gap))
                cosine[n] = 1.0 / math.sqrt(1.0 + tangent * tangent)
                sine[n] = tangent * cosine[n]
                first[n] -= tangent * x
                second[n] += tangent * x
                between[n] = 0.0
            for k in range(len(a)):
                if k != i and k != j:
                    _rotate(a[max(j, k), min(j, k)], a[max(i, k), min(i, k)], cosine, sine)
    return large == 0


@kernel
def _jacobi(genetic: Array, total: Array) -> Array:
    count, size, _ = genetic.shape
    values = np.empty((count, size))
    g, p = np.empty((size, size, _LANES)), np.empty((size, size, _LANES))
    cosine, sine = np.empty(_LANES), np.empty(_LANES)
    for start in range(0, count, _LANES):
        for n in range(_LANES):
            b = min(start + n, count - 1)
            for i in range(size):
                for j in range(size):
                    g[i, j, n], p[i, j, n] = genetic[b, i, j], total[b, i, j]
        _whiten_lanes(g, p)
        for _ in range(40):
            if _sweep(g, cosine, sine):
                break
        for n in range(min(_LANES, count - start)):
            for i in range(size):
                values[start + n, i] = g[i, i, n]
    return values


def canonical_values(genetic: Array, total: Array) -> Array:
    """Return the eigenvalues of P⁻¹G, descending."""
    size = genetic.shape[-1]
    if size <= _MOST_TRAITS and genetic.size >= _FEWEST_MATRICES * size**2:
        pair = (np.require(m, float, ["C", "W"]).reshape(-1, size, size) for m in (genetic, total))
        return np.maximum(np.sort(_jacobi(*pair))[:, ::-1], 0.0).reshape(genetic.shape[:-1])
    whitened = _whiten(stacked(genetic, 2), stacked(total, 2)).reshape(genetic.shape)
    return np.maximum(np.linalg.eigvalsh(transpose(whitened))[..., ::-1], 0.0)
