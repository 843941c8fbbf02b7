"""Compiled passes over the records and the q × q blocks of the mixed-model equations.

Each kernel takes the number of traits as ``len(unit)``; see `unit_for`.
"""

from typing import Any

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.lapack import flat, kernel


def unit_for(traits: int) -> Any:
    """Return something of length ``traits``.

    The length of a tuple is known when compiling, which unrolls the loops over traits. That pays
    for two traits, where loop overhead is most of the work; other sizes share one compilation.
    """
    return (0, 0) if traits == 2 else np.zeros(traits)


@kernel
def assemble(
    unit: Any, prior: Array, pair: Array, kind: Array, coefficient: Array, kinds: Array
) -> Array:
    """Return the block of each linked pair of nodes."""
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
def multiply_rows(unit: Any, matrices: Array, which: Array, vectors: Array) -> Array:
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
def sparse_product(unit: Any, starts: Array, columns: Array, values: Array, dense: Array) -> Array:
    """Multiply a CSR matrix by an array of q columns, without holding the GIL as SciPy does."""
    q = len(unit)
    result = np.zeros((len(starts) - 1, q))
    target, source = flat(result), flat(dense)
    for r in range(len(starts) - 1):
        for e in range(starts[r], starts[r + 1]):
            start, weight = columns[e] * q, values[e]
            for a in range(q):
                target[r * q + a] += weight * source[start + a]
    return result
