"""Compiled steps of the REML likelihood and its derivatives by the mixed-model equations.

The model is y = WLz + e: W is the incidence matrix, LL' a term's covariance matrix, z the
standardized effects, and R the covariance of e. The equations are Cz = L'W'R⁻¹y, where C is
L'W'R⁻¹WL plus each term's inverse relationship matrix, and Py = R⁻¹(y − WLz). `equations` defines
node, port, group, side and kind.

Kernels take the number of traits as ``len(unit)``, and the order of a block as ``len(block)``; see
`unit_for`. Even the small steps are compiled, as chains would otherwise wait for the GIL.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel
from bayespen.kernels.lapack import flat, prefetch
from bayespen.kernels.linalg import add_to, eigen, transposed

# Blocks of up to this many traits fit in `bayespen.kernels.lapack.registers`.
UNROLLED = 5

Csr = tuple[Array, Array, Array]


class Records(NamedTuple):
    """The incidence matrix W and W' times the weights as CSR arrays, and the records' classes."""

    forward: Csr
    backward: Csr
    weights: Array
    pattern: Array
    groups: Array
    residual: Array


def unit_for(traits: int) -> Any:
    """Return something of length ``traits``.

    The length of a tuple is known when compiling, which unrolls the loops over traits. That pays
    for a few traits, where loop overhead is most of the work; more share one compilation.
    """
    return (0,) * traits if traits <= UNROLLED else np.zeros(traits)


@kernel
def assemble(
    unit: Any, prior: Array, pair: Array, kind: Array, coefficient: Array, kinds: Array
) -> Array:
    """Return the nonzero blocks of C: prior × I + Σ coefficient × the block of its kind."""
    q = len(unit)
    blocks = np.zeros((len(prior), q, q))
    target, source = flat(blocks), flat(kinds)
    for p in range(len(prior)):
        for a in range(q):
            target[(p * q + a) * q + a] = prior[p]
    for e in range(len(pair)):
        to, start, weight = pair[e] * q * q, kind[e] * q * q, coefficient[e]
        for a in range(q * q):
            target[to + a] += weight * source[start + a]
    return blocks


@kernel
def collect(
    unit: Any, inverse: Array, pair: Array, kind: Array, coefficient: Array, count: int
) -> Array:
    """Sum coefficient × block of the inverse for each kind: the adjoint of `assemble`."""
    q = len(unit)
    sums = np.zeros((count, q, q))
    target, source = flat(sums), flat(inverse)
    for e in range(len(pair)):
        to, start, weight = kind[e] * q * q, pair[e] * q * q, coefficient[e]
        for a in range(q * q):
            target[to + a] += weight * source[start + a]
    return sums


@kernel
def _multiply_rows(unit: Any, matrices: Array, which: Array, vectors: Array) -> Array:
    """Multiply each row of ``vectors`` by the matrix that ``which`` picks for it."""
    q = len(unit)
    result = np.empty(vectors.shape)
    target, matrix, source = flat(result), flat(matrices), flat(vectors)
    for r in range(len(which)):
        for a in range(q):
            start, total = (which[r] * q + a) * q, 0.0
            for b in range(q):
                total += matrix[start + b] * source[r * q + b]
            target[r * q + a] = total
    return result


@kernel
def _sparse_product(unit: Any, matrix: Csr, dense: Array) -> Array:
    """Multiply a CSR matrix by an array of q columns."""
    q = len(unit)
    starts, columns, values = matrix
    result = np.zeros((len(starts) - 1, q))
    target, source = flat(result), flat(dense)
    for r in range(len(starts) - 1):
        for e in range(starts[r], starts[r + 1]):
            start, weight = columns[e] * q, values[e]
            for a in range(q):
                target[r * q + a] += weight * source[start + a]
    return result


@kernel
def right_side(
    unit: Any, block: Any, records: Records, precisions: Array, transposes: Array, data: Array
) -> Array:
    """Return L'W'R⁻¹ × data."""
    weighted = _multiply_rows(unit, precisions, records.pattern, data)
    summed = _sparse_product(unit, records.backward, weighted).reshape(-1, len(block))
    return _multiply_rows(block, transposes, records.groups, summed)


@kernel
def scores_of(
    unit: Any,
    block: Any,
    records: Records,
    precisions: Array,
    factors: Array,
    data: Array,
    effects: Array,
) -> tuple[Array, float]:
    """Return R⁻¹(data − WLz), which is P × data, and its inner product with the data."""
    q, count = len(unit), len(data)
    residuals = _sparse_product(
        unit, records.forward, _multiply_rows(block, factors, records.groups, effects)
    )
    for r in range(count):
        for a in range(q):
            residuals[r, a] = (data[r, a] - residuals[r, a]) * records.weights[r]
    scores = _multiply_rows(unit, precisions, records.pattern, residuals)
    total = 0.0
    for r in range(count):
        for a in range(q):
            total += scores[r, a] * data[r, a]
    return scores, total


@kernel
def carried_by(
    unit: Any,
    block: Any,
    records: Records,
    inverses: Array,
    effects: Array,
    scores: Array,
    slots: int,
) -> tuple[Array, Array]:
    """Return ZAZ'Py for each term, and the quadratic forms y'PZAZ'Py between traits.

    A change dΣ in a term's matrix changes V by Z(dΣ ⊗ A)Z', so these give dV Py and y'P dV Py. The
    first result is records × sides × order, with the residual in place of the fixed effects' side.
    """
    q, size, terms = len(unit), len(block), len(inverses) - 1
    channels, (starts, ports, values) = size // q, records.forward
    carried = np.zeros((len(scores), terms * channels + 1, size))
    squares, solved = (
        np.zeros((slots, size, size)),
        _multiply_rows(block, inverses, records.groups, effects),
    )
    for r in range(len(scores)):
        for entry in range(starts[r], starts[r + 1]):
            node, channel = ports[entry] // channels, ports[entry] % channels
            group = records.groups[node]
            if group < terms:
                for b in range(size):
                    carried[r, group * channels + channel, b] += values[entry] * solved[node, b]
        for b in range(q):
            carried[r, terms * channels, b] = scores[r, b] / records.weights[r]
        for side in range(terms * channels + 1):
            k = side // channels if side < terms * channels else records.residual[r]
            for a in range(q):
                for b in range(size):
                    squares[k, side % channels * q + a, b] += scores[r, a] * carried[r, side, b]
    return carried, squares


@kernel
def working_variates(
    records: Records, precisions: Array, carried: Array, elements: Array, work: Array
) -> tuple[Array, Array]:
    """Return W'R⁻¹F as ports × traits × elements, and F'R⁻¹F, for the average information.

    F has a column dV Py for each element (i, j) of a covariance matrix. That element's row of
    ``elements`` holds the number of its matrix if it is a residual one, or else −1; then the side,
    trait and index of i; then those of j. ``work`` has room for (traits + 2) × elements.
    """
    (count, _, order), q, size = carried.shape, precisions.shape[1], len(elements)
    rights, squares = np.zeros((len(records.groups) * order // q, q, size)), np.zeros((size, size))
    (starts, columns, values), table, precision = records.forward, flat(elements), flat(precisions)
    first, second, row = flat(work[0]), flat(work[1]), flat(work[2:])
    source, square, right = flat(carried), flat(squares), flat(rights)
    for r in range(count):
        for at in range(starts[r + 1], starts[min(r + 2, count)]):
            for f in range(0, q * size, 8):
                prefetch(right, columns[at] * q * size + f)
        here, block = r * carried.shape[1], records.pattern[r] * q
        residual, weight = records.residual[r], records.weights[r]
        for e in range(size):
            at = 7 * e
            one, other = table[at + 3], table[at + 6]
            own = table[at] < 0 or table[at] == residual
            first[e] = own * source[(here + table[at + 1]) * order + other]
            second[e] = (own and one != other) * source[(here + table[at + 4]) * order + one]
            i, j = (block + table[at + 2]) * q, (block + table[at + 5]) * q
            for a in range(q):
                entry = precision[i + a] * first[e] + precision[j + a] * second[e]
                row[a * size + e] = weight * entry
        for e in range(size):
            i, j, x, y = table[7 * e + 2] * size, table[7 * e + 5] * size, first[e], second[e]
            for f in range(e + 1 if x or y else 0):
                square[e * size + f] += x * row[i + f] + y * row[j + f]
        for at in range(starts[r], starts[r + 1]):
            start, value = columns[at] * q * size, values[at]
            for f in range(q * size):
                right[start + f] += value * row[f]
    for e in range(size):
        for f in range(e):
            squares[f, e] = squares[e, f]
    return rights, squares


# The least eigenvalue of a scaled covariance matrix; rounding in the gradient grows as it falls.
_FLOOR = 1e-12


@kernel
def _roots(matrices: Array, present: Array, shares: Array, used: Array) -> tuple[float, Array]:
    """Return the fixed effects' part of −2 log L, and L, L' and L⁻¹ by group.

    The rows of L that only pad a smaller matrix are zero, so they do not affect the records.
    """
    terms, size, traits = len(present), matrices.shape[1], len(used)
    roots, square = np.zeros((3, terms + 1, size, size)), np.zeros((size, size))
    scale, deviance = np.zeros(size), 0.0
    for a in range(size):
        for k in range(len(matrices)):
            scale[a] += matrices[k, a, a]
        scale[a] = math.sqrt(scale[a])
        roots[0, terms, a, a] = roots[1, terms, a, a] = scale[a % traits]
    for a in range(traits):
        deviance -= 2.0 * used[a] * math.log(scale[a])
    for k in range(terms):
        for a in range(size):
            for b in range(size):
                square[a, b] = matrices[k, a, b] * shares[k] / scale[a] / scale[b]
        values, vectors = eigen(square)
        if not values[0] > -1e-9:
            deviance = np.nan
        for b in range(size):
            length = math.sqrt(max(values[b], _FLOOR))
            for a in range(size):
                entry = scale[a] * vectors[b, a] * length * present[k, a]
                roots[0, k, a, b] = roots[1, k, b, a] = entry
                roots[2, k, b, a] = vectors[b, a] / (scale[a] * length)
    return deviance, roots


@kernel
def _invert_in_place(square: Array) -> float:
    """Invert a positive definite matrix by Gauss–Jordan steps; return its log determinant."""
    total = 0.0
    for k in range(len(square)):
        total += math.log(square[k, k]) if square[k, k] > 0.0 else np.nan
        pivot, square[k, k] = 1.0 / square[k, k], 1.0
        for b in range(len(square)):
            square[k, b] *= pivot
        for a in range(len(square)):
            if a != k:
                multiple, square[a, k] = square[a, k], 0.0
                for b in range(len(square)):
                    square[a, b] -= multiple * square[k, b]
    return total


# There can be a pattern for each record, so the loops over them make no arrays or views.


@kernel
def prepare(
    matrices: Array,
    present: Array,
    shares: Array,
    patterns: Array,
    residual: Array,
    known: Array,
    counts: Array,
    used: Array,
) -> tuple[float, Array, Array, Array]:
    """Return a part of −2 log L; L, L' and L⁻¹ by group; E⁻¹ by pattern; and each Lₐ'E⁻¹L_b.

    A term's levels have its entry of ``shares`` times its matrix, and the residual has the rest as
    well as E and the pattern's ``known`` variances. The first result is NaN outside the space.
    """
    deviance, roots = _roots(matrices, present, shares, used)
    size, q = matrices.shape[1], len(used)
    channels, square, weighted = size // q, np.zeros((q, q)), np.zeros((q, size))
    sides = roots[0].reshape(-1, q, size)
    precisions = np.zeros((len(patterns), q, q))
    kinds = np.zeros((len(patterns), len(sides), len(sides), size, size))
    for p in range(len(patterns)):
        for a in range(q):
            for b in range(q):
                own = matrices[residual[p], a, b] + known[p, a] * (a == b)
                for k in range(len(shares)):
                    own += (1.0 - shares[k]) * matrices[k, a, b]
                square[a, b] = own if patterns[p, a] and patterns[p, b] else 1.0 * (a == b)
        deviance += counts[p] * _invert_in_place(square)
        for a in range(q):
            for b in range(q):
                precisions[p, a, b] = 0.5 * (square[a, b] + square[b, a]) * patterns[p, a]
        for b in range(len(sides)):
            for i in range(q):
                for j in range(size):
                    total = 0.0
                    for t in range(q):
                        total += precisions[p, i, t] * sides[b, t, j]
                    weighted[i, j] = total
            for a in range(b - b % channels, len(sides)):
                for t in range(q):
                    for i in range(size):
                        for j in range(size):
                            kinds[p, a, b, i, j] += sides[a, t, i] * weighted[t, j]
    return deviance, roots, precisions, kinds


@kernel
def traces_from(
    sums: Array, roots: Array, precisions: Array, residual: Array, counts: Array, slots: int
) -> tuple[Array, Array]:
    """Return the derivative of −log|V| − log|X'V⁻¹X| by each matrix, and P's diagonal by pattern.

    ``sums`` holds the selected inverse, summed by kind. P's entries are divided by their records'
    weights, and summed over the pattern.
    """
    size, q = sums.shape[1], precisions.shape[1]
    sides, diagonals = roots[0].reshape(-1, q, size), np.empty((len(precisions), q))
    count, traces = len(sides), np.zeros((slots, size, size))
    totals, joint, weighted = np.zeros((count, q, size)), np.zeros((q, size)), np.zeros(size)
    fitted = np.zeros(q)
    for p in range(len(precisions)):
        for a in range(q):
            diagonals[p, a] = counts[p] * precisions[p, a, a]
            for b in range(q):
                traces[residual[p], a, b] -= counts[p] * precisions[p, a, b]
        for k in range(count):
            for a in range(q):
                for j in range(size):
                    total = 0.0
                    for b in range(count):
                        one, other = (p * count + k) * count + b, (p * count + b) * count + k
                        for i in range(size):
                            total += sides[b, a, i] * (sums[one, j, i] + sums[other, i, j])
                    joint[a, j] = total
            for a in range(q):
                for j in range(size):
                    total = 0.0
                    for t in range(q):
                        total += precisions[p, a, t] * joint[t, j]
                    weighted[j] = total
                    totals[k, a, j] += total
                for t in range(q):
                    total = 0.0
                    for j in range(size):
                        total += weighted[j] * sides[k, t, j]
                    fitted[t] = total
                for b in range(q):
                    total = 0.0
                    for t in range(q):
                        total += fitted[t] * precisions[p, t, b]
                    traces[residual[p], a, b] += total
                    diagonals[p, a] -= total * (a == b)
    for k in range(count):
        group, first = k * q // size, k * q % size
        for a in range(q):
            for i in range(size):
                for j in range(size):
                    traces[group, first + a, j] -= totals[k, a, i] * roots[2, group, i, j]
    return traces, diagonals


@kernel
def gradient_from(traces: Array, squares: Array, shares: Array) -> Array:
    """Return ½(y'P dV Py − tr(P dV)), given the two parts by each term's own matrix."""
    terms, gradient = len(shares), np.zeros(squares.shape)
    for k in range(len(squares)):
        twice = squares[k].copy()
        add_to(twice, traces[k], 1.0)
        add_to(twice, transposed(twice), 1.0)
        add_to(gradient[k], twice, 0.25 * (shares[k] if k < terms else 1.0))
        for m in range(terms if k >= terms else 0):
            add_to(gradient[m], twice, 0.25 * (1.0 - shares[m]))
    return gradient
