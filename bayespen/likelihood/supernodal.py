"""Supernodal Cholesky factorization, solution and selected inversion in q × q blocks.

A panel holds [L_JJ; L_BJ] for a supernode's own columns J and the rows B below. Large panels go
to BLAS. The many small ones of a pedigree's leaves are done in loops, as a call would cost more
than their arithmetic. No library with wheels and a suitable licence offers the selected inverse.
"""

import math
from typing import Any

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.lapack import (
    LEFT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    address,
    dgemm,
    dpotri,
    dsymm,
    dsyrk,
    dtrsm,
    factor_in_place,
    flat,
    kernel,
    ref,
)
from bayespen.likelihood.symbolic import Layout

# Panels with fewer multiplications than this stay out of BLAS.
_SMALL = 1200


@kernel
def move(unit: Any, panels: Array, blocks: Array, where: Array, inward: bool) -> None:
    """Copy blocks into or out of the panels; ``where`` gives an offset and two strides each."""
    q = len(unit)
    stored, loose = flat(panels), flat(blocks)
    for p in range(len(where)):
        offset, down, across = where[p, 0], where[p, 1], where[p, 2]
        for a in range(q):
            for b in range(q):
                if inward:
                    stored[offset + a * down + b * across] = loose[(p * q + a) * q + b]
                else:
                    loose[(p * q + a) * q + b] = stored[offset + a * down + b * across]


@kernel
def factorize(unit: Any, layout: Layout, panels: Array, work: Array) -> float:
    """Overwrite the matrix with its factor and return its log determinant, or NaN."""
    q = len(unit)
    first, row_start, rows, base, owner, link, places = layout
    x, update = flat(panels), flat(work)
    determinant = 0.0
    for s in range(len(first) - 1):
        count = row_start[s + 1] - row_start[s]
        wide, tall = (first[s + 1] - first[s]) * q, count * q
        top = base[s] * q * q
        low = top + wide * wide
        if wide * (wide + tall) ** 2 > _SMALL:
            own, below = address(panels) + 8 * top, address(panels) + 8 * low
            if not factor_in_place(own, wide):
                return np.nan
            if tall:
                dtrsm(
                    ref(LEFT), ref(UPPER), ref(TRANSPOSED), ref(PLAIN), ref(wide), ref(tall),
                    ref(1.0), own, ref(wide), below, ref(wide),
                )  # fmt: skip
                dsyrk(
                    ref(UPPER), ref(TRANSPOSED), ref(tall), ref(wide), ref(1.0), below, ref(wide),
                    ref(0.0), address(work), ref(tall),
                )  # fmt: skip
        else:
            for j in range(wide):
                scale = 0.0
                for i in range(j, wide + tall):
                    rest = x[top + i * wide + j]
                    for c in range(j):
                        rest -= x[top + i * wide + c] * x[top + j * wide + c]
                    if i == j:
                        if not rest > 0.0:
                            return np.nan
                        scale = 1.0 / math.sqrt(rest)
                    x[top + i * wide + j] = rest * scale
            for i in range(tall):
                for j in range(i + 1):
                    total = 0.0
                    for c in range(0, wide, q):
                        for a in range(q):
                            total += x[low + i * wide + c + a] * x[low + j * wide + c + a]
                    update[i * tall + j] = total
        for j in range(wide):
            determinant += 2.0 * math.log(x[top + j * wide + j])
        for j in range(count):
            k = row_start[s] + j
            t = owner[rows[k]]
            stride = (first[t + 1] - first[t]) * q
            column = base[t] * q * q + (rows[k] - first[t]) * q
            for i in range(j, count):
                to, start = column + places[link[k] + i] * q * stride, (i * tall + j) * q
                for a in range(q):
                    for b in range(q if i > j else a + 1):
                        x[to + a * stride + b] -= update[start + a * tall + b]
    return determinant


@kernel
def solve(unit: Any, layout: Layout, panels: Array, right: Array) -> None:
    """Overwrite ``right``, in elimination order, with the solution."""
    q = len(unit)
    first, row_start, rows, base = layout.first, layout.row_start, layout.rows, layout.base
    x, v = flat(panels), flat(right)
    for s in range(len(first) - 1):
        wide, at, own = (first[s + 1] - first[s]) * q, base[s] * q * q, first[s] * q
        for i in range(wide):
            rest = v[own + i]
            for c in range(i):
                rest -= x[at + c] * v[own + c]
            v[own + i] = rest / x[at + i]
            at += wide
        for k in range(row_start[s], row_start[s + 1]):
            for a in range(q):
                total = 0.0
                for c in range(wide):
                    total += x[at + c] * v[own + c]
                v[rows[k] * q + a] -= total
                at += wide
    for s in range(len(first) - 2, -1, -1):
        wide, top, own = (first[s + 1] - first[s]) * q, base[s] * q * q, first[s] * q
        at = top + wide * wide
        for k in range(row_start[s], row_start[s + 1]):
            for a in range(q):
                known = v[rows[k] * q + a]
                for c in range(wide):
                    v[own + c] -= x[at + c] * known
                at += wide
        for i in range(wide - 1, -1, -1):
            at = top + i * wide
            known = v[own + i] / x[at + i]
            v[own + i] = known
            for c in range(i):
                v[own + c] -= x[at + c] * known


@kernel
def invert(unit: Any, layout: Layout, panels: Array, work: Array) -> None:
    """Overwrite the factor with the entries Z of the inverse on the same pattern.

    From the root down: Y = L_BJ L_JJ⁻¹, Z_BJ = −Z_BB Y and Z_JJ = (L_JJ L_JJ')⁻¹ − Y'Z_BJ.
    """
    q = len(unit)
    first, row_start, rows, base, owner, link, places = layout
    x, z = flat(panels), flat(work)
    for s in range(len(first) - 2, -1, -1):
        count = row_start[s + 1] - row_start[s]
        wide, tall = (first[s + 1] - first[s]) * q, count * q
        top = base[s] * q * q
        low, spare = top + wide * wide, tall * tall
        for j in range(count):
            k = row_start[s] + j
            t = owner[rows[k]]
            stride = (first[t + 1] - first[t]) * q
            column = base[t] * q * q + (rows[k] - first[t]) * q
            for i in range(j, count):
                start, to = column + places[link[k] + i] * q * stride, (i * tall + j) * q
                for a in range(q):
                    for b in range(q):
                        z[to + a * tall + b] = x[start + a * stride + b]
        if wide * (wide + tall) ** 2 > _SMALL:
            own, below = address(panels) + 8 * top, address(panels) + 8 * low
            y = address(work) + 8 * spare
            for i in range(tall * wide):
                z[spare + i] = x[low + i]
            if tall:
                dtrsm(
                    ref(LEFT), ref(UPPER), ref(PLAIN), ref(PLAIN), ref(wide), ref(tall),
                    ref(1.0), own, ref(wide), y, ref(wide),
                )  # fmt: skip
            dpotri(ref(UPPER), ref(wide), own, ref(wide), ref(0))
            if tall:
                dsymm(
                    ref(RIGHT), ref(UPPER), ref(wide), ref(tall), ref(-1.0), address(work),
                    ref(tall), y, ref(wide), ref(0.0), below, ref(wide),
                )  # fmt: skip
                dgemm(
                    ref(PLAIN), ref(TRANSPOSED), ref(wide), ref(wide), ref(tall), ref(-1.0), y,
                    ref(wide), below, ref(wide), ref(1.0), own, ref(wide),
                )  # fmt: skip
            for j in range(0, wide, q):
                for a in range(j, j + q):
                    for b in range(j, a):
                        x[top + b * wide + a] = x[top + a * wide + b]
            continue
        # The same recurrence one column at a time; the upper part of the panel is kept symmetric.
        for i in range(tall):
            for j in range(i):
                z[j * tall + i] = z[i * tall + j]
        for j in range(wide - 1, -1, -1):
            scale = 1.0 / x[top + j * wide + j]
            for i in range(j + 1, wide + tall):
                z[spare + i] = x[top + i * wide + j] * scale
            own_entry = scale * scale
            for i in range(j + 1, wide):
                total = 0.0
                for c in range(j + 1, wide + tall):
                    total -= x[top + c * wide + i] * z[spare + c]
                x[top + i * wide + j] = x[top + j * wide + i] = total
                own_entry -= total * z[spare + i]
            for i in range(tall):
                total = 0.0
                for c in range(j + 1, wide):
                    total -= x[low + i * wide + c] * z[spare + c]
                for c in range(0, tall, q):
                    for a in range(q):
                        total -= z[i * tall + c + a] * z[spare + wide + c + a]
                x[low + i * wide + j] = total
                own_entry -= total * z[spare + wide + i]
            x[top + j * wide + j] = own_entry
