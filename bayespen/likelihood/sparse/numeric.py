"""Supernodal Cholesky factorization, solution and selected inversion, in q × q blocks.

A *node* is one level's q equations. A *supernode* is a run of nodes J whose columns of the factor L
have the same nonzero rows B below them. It is stored as one dense *panel*, [L_JJ; L_BJ]. The
*selected inverse* is C⁻¹ on the nonzero pattern of L, which is all that REML's gradient needs. No
library with wheels and a suitable licence offers it.

- Most supernodes of a pedigree are one node wide, and a call to BLAS would cost more than their
  arithmetic. They use unrolled loops, and keep L_JJ⁻¹ in place of L_JJ.
- Wider ones go through BLAS, in the ``*_panel`` functions.
- The *root* is the last, dense supernode. In a large pedigree it receives most updates, and is far
  too large for the processor's cache. So the updates from single nodes are deferred, and made one
  row of the root at a time. The row then stays in the cache, and threads can share the rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel
from bayespen.kernels.lapack import (
    LEFT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    add_product,
    address,
    dgemm,
    dpotri,
    dsymm,
    dsyrk,
    dtrsm,
    factor_in_place,
    flat,
    prefetch,
    ref,
    registers,
)
from bayespen.likelihood.mixed_kernels import UNROLLED
from bayespen.likelihood.sparse.symbolic import Layout


@kernel
def move(
    unit: Any, panels: Array, blocks: Array, where: Array, inward: bool, part: int, parts: int
) -> None:
    """Copy blocks into or out of the panels; ``where`` gives an offset and two strides each."""
    q = len(unit)
    stored, loose = flat(panels), flat(blocks)
    end = len(where) * (part + 1) // parts
    for p in range(len(where) * part // parts, end):
        if p + AHEAD < end:
            _prefetch_block(
                q, stored, where[p + AHEAD, 0], max(where[p + AHEAD, 1], where[p + AHEAD, 2])
            )
        offset, down, across = where[p, 0], where[p, 1], where[p, 2]
        for a in range(q):
            for b in range(q):
                if inward:
                    stored[offset + a * down + b * across] = loose[(p * q + a) * q + b]
                else:
                    loose[(p * q + a) * q + b] = stored[offset + a * down + b * across]


@kernel
def factorize(unit: Any, layout: Layout, panels: Array, work: Array, root: int) -> float:
    """Factorize the columns before ``root`` in place, and return their log determinant, or NaN.

    Supernodes of one node leave their updates of the later columns to `update`.
    """
    q = len(unit)
    first, row_start, rows, base = layout.first, layout.row_start, layout.rows, layout.base
    owner, link, places = flat(layout.owner), flat(layout.link), flat(layout.places)
    x, own, upper, lower = flat(panels), registers(), registers(), registers()
    determinant = 0.0
    for s in range(len(first) - 1 - (root < first[-1])):
        if first[s + 1] - first[s] > 1 or q > UNROLLED:
            determinant += factorize_panel(q, layout, s, panels, work)
            continue
        top, count, pivots = base[s] * q * q, row_start[s + 1] - row_start[s], 1.0
        low = top + q * q
        for a in range(q):
            for b in range(a + 1):
                rest = x[top + a * q + b]
                for c in range(b):
                    rest -= own[a * q + c] * own[b * q + c]
                if b < a:
                    own[a * q + b] = rest * x[top + b * q + b]
                elif rest > 0.0:
                    x[top + a * q + a] = 1.0 / math.sqrt(rest)
                    pivots *= x[top + a * q + a]
                else:
                    return np.nan
            for b in range(a):
                total = 0.0
                for c in range(b, a):
                    total -= own[a * q + c] * x[top + c * q + b]
                x[top + a * q + b], x[top + b * q + a] = total * x[top + a * q + a], 0.0
        determinant -= 2.0 * math.log(pivots)
        for row in range(low, low + count * q * q, q):
            for a in range(q - 1, -1, -1):
                total = 0.0
                for c in range(q):
                    total += x[row + c] * x[top + a * q + c]
                x[row + a] = total
        for j in range(count):
            k = row_start[s] + j
            if rows[k] >= root:
                break
            t = owner[rows[k]]
            stride = (first[t + 1] - first[t]) * q
            column, right = (base[t] * q + rows[k] - first[t]) * q, low + j * q * q
            for a in range(q * q):
                upper[a] = x[right + a]
            for i in range(j, count):
                to = column + places[link[k] + i] * q * stride
                for a in range(q * q):
                    lower[a] = x[low + i * q * q + a]
                for a in range(q):
                    for b in range(q):
                        total = 0.0
                        for c in range(q):
                            total += lower[a * q + c] * upper[b * q + c]
                        x[to + a * stride + b] -= total
    return determinant


@kernel
def solve(unit: Any, layout: Layout, panels: Array, right: Array) -> None:
    """Overwrite ``right``, in elimination order, with the solution."""
    q = len(unit)
    first, row_start, rows, base = layout.first, layout.row_start, layout.rows, layout.base
    x, v = flat(panels), flat(right)
    for s in range(len(first) - 1):
        if first[s + 1] - first[s] > 1 or q > UNROLLED:
            solve_panel(q, layout, s, panels, right, False)
            continue
        at, own = base[s] * q * q, first[s] * q
        for a in range(q - 1, -1, -1):
            total = 0.0
            for c in range(q):
                total += x[at + a * q + c] * v[own + c]
            v[own + a] = total
        for k in range(row_start[s], row_start[s + 1]):
            at += q * q
            for a in range(q):
                total = 0.0
                for c in range(q):
                    total += x[at + a * q + c] * v[own + c]
                v[rows[k] * q + a] -= total
    for s in range(len(first) - 2, -1, -1):
        if first[s + 1] - first[s] > 1 or q > UNROLLED:
            solve_panel(q, layout, s, panels, right, True)
            continue
        top, own = base[s] * q * q, first[s] * q
        at = top
        for k in range(row_start[s], row_start[s + 1]):
            at += q * q
            for c in range(q):
                total = 0.0
                for a in range(q):
                    total += x[at + a * q + c] * v[rows[k] * q + a]
                v[own + c] -= total
        for c in range(q):
            total = 0.0
            for a in range(q):
                total += x[top + a * q + c] * v[own + a]
            v[own + c] = total


@kernel
def whiten(q: int, layout: Layout, panels: Array, right: Array, work: Array) -> None:
    """Overwrite ``right``, equations in elimination order × sides, with L⁻¹ times it."""
    first, row_start, rows, base = layout.first, layout.row_start, layout.rows, layout.base
    x, v, sides = flat(panels), flat(right), right.shape[1]
    for s in range(len(first) - 1):
        if first[s + 1] - first[s] > 1 or q > UNROLLED:
            whiten_panel(q, layout, s, panels, right, work)
            continue
        at, own = base[s] * q * q, first[s] * q * sides
        for a in range(q - 1, -1, -1):
            for e in range(sides):
                v[own + a * sides + e] *= x[at + a * q + a]
            for c in range(a):
                for e in range(sides):
                    v[own + a * sides + e] += x[at + a * q + c] * v[own + c * sides + e]
        for k in range(row_start[s], row_start[s + 1]):
            at += q * q
            for a in range(q):
                to = (rows[k] * q + a) * sides
                for c in range(q):
                    entry = x[at + a * q + c]
                    for e in range(sides):
                        v[to + e] -= entry * v[own + c * sides + e]


@kernel
def invert(
    unit: Any, layout: Layout, panels: Array, work: Array, root: int, products: Array
) -> None:
    """Overwrite the factor with the entries Z of the inverse on the same pattern.

    From the root down: Y = L_BJ L_JJ⁻¹, Z_BJ = −Z_BB Y and Z_JJ = (L_JJ L_JJ')⁻¹ − Y'Z_BJ.
    The columns from ``root`` on are inverted already, and `multiply` has made ``products``.
    """
    q = len(unit)
    first, row_start, rows, base = layout.first, layout.row_start, layout.rows, layout.base
    owner, link, places = flat(layout.owner), flat(layout.link), flat(layout.places)
    x, y, known = flat(panels), flat(work), flat(products)
    block, fixed, sums = registers(), registers(), registers()
    for s in range(len(first) - 2 - (root < first[-1]), -1, -1):
        if first[s + 1] - first[s] > 1 or q > UNROLLED:
            invert_panel(q, layout, s, panels, work)
            continue
        top, count = base[s] * q * q, row_start[s + 1] - row_start[s]
        low, end = top + q * q, count * q * q
        for row in range(0, end, q):
            for b in range(q):
                total = 0.0
                for c in range(q):
                    total += x[low + row + c] * x[top + c * q + b]
                y[row + b] = total
            inside = rows[row_start[s] + row // (q * q)] >= root
            for b in range(q):
                total = 0.0
                for c in range(q if inside else 0):
                    total -= known[low + row + c] * x[top + c * q + b]
                x[low + row + b] = total
        for j in range(count):
            k = row_start[s] + j
            if rows[k] >= root:
                break
            t = owner[rows[k]]
            stride = (first[t + 1] - first[t]) * q
            column, right = (base[t] * q + rows[k] - first[t]) * q, j * q * q
            for a in range(q * q):
                fixed[a], sums[a] = y[right + a], 0.0
            for i in range(j, count):
                start, left = column + places[link[k] + i] * q * stride, i * q * q
                for a in range(q):
                    for b in range(q):
                        block[a * q + b] = x[start + a * stride + b]
                for a in range(q):
                    for b in range(q):
                        total = 0.0
                        for c in range(q):
                            total += block[a * q + c] * fixed[c * q + b]
                        x[low + left + a * q + b] -= total
                if i > j:
                    for a in range(q):
                        for b in range(q):
                            for c in range(q):
                                sums[a * q + b] += block[c * q + a] * y[left + c * q + b]
            for a in range(q * q):
                x[low + right + a] -= sums[a]
        for a in range(q):
            for b in range(a + 1):
                total = 0.0
                for c in range(q):
                    total += x[top + c * q + a] * x[top + c * q + b]
                for row in range(0, end, q):
                    total -= y[row + a] * x[low + row + b]
                y[end + a * q + b] = y[end + b * q + a] = total
        for a in range(q * q):
            x[top + a] = y[end + a]


# The blocks of an update lie far apart in a large panel, so each is prefetched this many early.
AHEAD = 6


@kernel
def _prefetch_block(q: int, x: Any, start: int, stride: int) -> None:
    """Start loading a block into the cache."""
    for a in range(q):
        prefetch(x, start + a * stride)
        prefetch(x, start + a * stride + q - 1)


@kernel
def _exchange(q: int, layout: Layout, s: int, panels: Array, work: Array, gather: bool) -> None:
    """Subtract the lower triangle in ``work`` from the rows B × B of later panels, or fetch it."""
    first, row_start, rows, base, owner, link, places = layout
    x, square = flat(panels), flat(work)
    count = row_start[s + 1] - row_start[s]
    tall = count * q
    # For each column: where it starts in its panel, that panel's stride, and its place in ``link``.
    columns, targets = np.empty(3 * count, np.intp), np.empty((count, 2), np.intp)
    below = flat(places)
    for j in range(count):
        k = row_start[s] + j
        t = owner[rows[k]]
        columns[3 * j] = (base[t] * q + rows[k] - first[t]) * q
        columns[3 * j + 1], columns[3 * j + 2] = (first[t + 1] - first[t]) * q, link[k]
    for i in range(count):
        # With one trait a block is one number, and the loops over it would be most of the work.
        if q == 1:
            for j in range(i + 1):
                there = columns[3 * j] + below[columns[3 * j + 2] + i] * columns[3 * j + 1]
                if gather:
                    square[i * tall + j] = x[there]
                else:
                    x[there] -= square[i * tall + j]
            continue
        for j in range(i + 1):
            stride = columns[3 * j + 1]
            there = columns[3 * j] + below[columns[3 * j + 2] + i] * stride * q
            targets[j, 0], targets[j, 1] = there, stride
        for j in range(i + 1):
            if j + AHEAD <= i:
                _prefetch_block(q, x, targets[j + AHEAD, 0], targets[j + AHEAD, 1])
            there, stride, here = targets[j, 0], targets[j, 1], (i * tall + j) * q
            for a in range(q):
                for b in range(q if gather or i > j else a + 1):
                    if gather:
                        square[here + a * tall + b] = x[there + a * stride + b]
                    else:
                        x[there + a * stride + b] -= square[here + a * tall + b]


@kernel
def factorize_panel(q: int, layout: Layout, s: int, panels: Array, work: Array) -> float:
    """Factorize one panel, update those above it, and return its log determinant or NaN."""
    wide = (layout.first[s + 1] - layout.first[s]) * q
    tall = (layout.row_start[s + 1] - layout.row_start[s]) * q
    top = layout.base[s] * q * q
    own = address(panels) + 8 * top
    below = own + 8 * wide * wide
    if not factor_in_place(own, wide):
        return np.nan
    if tall:
        dtrsm(
            ref(LEFT), ref(UPPER), ref(TRANSPOSED), ref(PLAIN), ref(wide), ref(tall), ref(1.0),
            own, ref(wide), below, ref(wide),
        )  # fmt: skip
        dsyrk(
            ref(UPPER), ref(TRANSPOSED), ref(tall), ref(wide), ref(1.0), below, ref(wide),
            ref(0.0), address(work), ref(tall),
        )  # fmt: skip
        _exchange(q, layout, s, panels, work, False)
    determinant = 0.0
    for j in range(wide):
        determinant += 2.0 * math.log(panels[top + j * wide + j])
    return determinant


@kernel
def solve_panel(q: int, layout: Layout, s: int, panels: Array, right: Array, back: bool) -> None:
    """Do one panel's step of the forward or the backward substitution."""
    x, v = flat(panels), flat(right)
    wide = (layout.first[s + 1] - layout.first[s]) * q
    top, own = layout.base[s] * q * q, layout.first[s] * q
    start = layout.row_start[s]
    height = wide + (layout.row_start[s + 1] - start) * q
    for step in range(height):
        i = height - 1 - step if back else step
        at = own + i if i < wide else layout.rows[start + (i - wide) // q] * q + (i - wide) % q
        row = top + i * wide
        if not back:
            total = 0.0
            for c in range(min(i, wide)):
                total += x[row + c] * v[own + c]
            v[at] -= total
        if i < wide:
            v[at] /= x[row + i]
        if back:
            known = v[at]
            for c in range(min(i, wide)):
                v[own + c] -= x[row + c] * known


@kernel
def whiten_panel(q: int, layout: Layout, s: int, panels: Array, right: Array, work: Array) -> None:
    """Do one panel's step of the forward substitution of many right-hand sides."""
    wide, sides = (layout.first[s + 1] - layout.first[s]) * q, right.shape[1]
    start, count = layout.row_start[s], layout.row_start[s + 1] - layout.row_start[s]
    own = address(panels) + 8 * layout.base[s] * q * q
    part = address(right) + 8 * layout.first[s] * q * sides
    dtrsm(
        ref(RIGHT), ref(UPPER), ref(PLAIN), ref(PLAIN), ref(sides), ref(wide), ref(1.0), own,
        ref(wide), part, ref(sides),
    )  # fmt: skip
    if count:
        dgemm(
            ref(PLAIN), ref(PLAIN), ref(sides), ref(count * q), ref(wide), ref(1.0), part,
            ref(sides), own + 8 * wide * wide, ref(wide), ref(0.0), address(work), ref(sides),
        )  # fmt: skip
    v, change = flat(right), flat(work)
    for i in range(count):
        to = layout.rows[start + i] * q * sides
        for e in range(q * sides):
            v[to + e] -= change[i * q * sides + e]


@kernel
def invert_panel(q: int, layout: Layout, s: int, panels: Array, work: Array) -> None:
    """Overwrite one panel with the inverse, given the inverse in the panels above it."""
    wide = (layout.first[s + 1] - layout.first[s]) * q
    tall = (layout.row_start[s + 1] - layout.row_start[s]) * q
    x, z = flat(panels), flat(work)
    top = layout.base[s] * q * q
    own = address(panels) + 8 * top
    below, y = own + 8 * wide * wide, address(work) + 8 * tall * tall
    if tall:
        _exchange(q, layout, s, panels, work, True)
        for i in range(tall * wide):
            z[tall * tall + i] = x[top + wide * wide + i]
        dtrsm(
            ref(LEFT), ref(UPPER), ref(PLAIN), ref(PLAIN), ref(wide), ref(tall), ref(1.0), own,
            ref(wide), y, ref(wide),
        )  # fmt: skip
    dpotri(ref(UPPER), ref(wide), own, ref(wide), ref(0))
    if tall:
        dsymm(
            ref(RIGHT), ref(UPPER), ref(wide), ref(tall), ref(-1.0), address(work), ref(tall), y,
            ref(wide), ref(0.0), below, ref(wide),
        )  # fmt: skip
        dgemm(
            ref(PLAIN), ref(TRANSPOSED), ref(wide), ref(wide), ref(tall), ref(-1.0), y, ref(wide),
            below, ref(wide), ref(1.0), own, ref(wide),
        )  # fmt: skip
    # Readers take whole blocks, so those on the diagonal need both their halves.
    for j in range(0, wide, q):
        for a in range(j, j + q):
            for b in range(j, a):
                x[top + b * wide + a] = x[top + a * wide + b]


_TILE = 32


class Root(NamedTuple):
    """The deferred blocks: those of single nodes, listed by the row of the root that they lie in.

    Attributes
    ----------
    starts
        Where each row's blocks start in ``entries``. There are no rows if nothing is deferred.
    entries
        Four numbers a block: its index in ``Layout.rows``; the indices at which its node's blocks
        in the root start and end; and the shift from such an index to a block of the panels.
    """

    starts: Array
    entries: Array


def root_of(layout: Layout, wanted: bool) -> Root:
    """List the deferred blocks by row; none unless ``wanted``."""
    widths, heights = np.diff(layout.first), np.diff(layout.row_start)
    rows = int(widths[-1]) if wanted and widths[-1] > 1 else 0
    row, owner = layout.rows - (layout.first[-1] - rows), np.repeat(np.arange(len(widths)), heights)
    places = np.flatnonzero((row >= 0) & (widths[owner] == 1))
    places = places[np.argsort(row[places], kind="stable")]
    own, ends = owner[places], layout.row_start[1:]
    first = ends - np.bincount(own, minlength=len(widths))
    shift = layout.base[:-1] + 1 - layout.row_start[:-1]
    starts = np.searchsorted(row[places], np.arange(rows + 1))
    return Root(starts, np.column_stack([places, first[own], ends[own], shift[own]]))


@kernel
def update(unit: Any, layout: Layout, root: Root, panels: Array, part: int, parts: int) -> None:
    """Subtract LL' of the deferred blocks from the root, in part ``part`` of its rows."""
    q, width = len(unit), len(root.starts) - 1
    x, rows, own = flat(panels), flat(layout.rows), registers()
    stride, corner = width * q, (layout.base[-2] * q - layout.first[-2]) * q
    # The row's blocks, each transposed and in one piece.
    gathered = np.zeros(width * q * q)
    sums, start = flat(gathered), layout.first[-2]
    for i in range(part, width, parts):
        for e in range(root.starts[i], root.starts[i + 1]):
            place, shift = root.entries[e, 0], root.entries[e, 3]
            for a in range(q):
                for c in range(q):
                    own[c * q + a] = x[((place + shift) * q + a) * q + c]
            for k in range(root.entries[e, 1], place + 1):
                to, source = (rows[k] - start) * q * q, (k + shift) * q * q
                add_product(unit, (sums, to, q), (x, source, q), (own, 0, q))
        for a in range(q):
            for b in range((i + 1) * q):
                x[corner + (i * q + a) * stride + start * q + b] -= sums[b * q + a]
        gathered[: (i + 1) * q * q] = 0.0


@kernel
def mirror(square: Array, part: int, parts: int) -> None:
    """Copy a share of a lower triangle to the upper one."""
    size, x = len(square), flat(square)
    for top in range(part * _TILE, size, parts * _TILE):
        for left in range(top, size, _TILE):
            for i in range(top, min(top + _TILE, size)):
                for j in range(max(left, i + 1), min(left + _TILE, size)):
                    x[i * size + j] = x[j * size + i]


@kernel
def multiply(
    unit: Any, layout: Layout, root: Root, panels: Array, products: Array, part: int, parts: int
) -> None:
    """Fill ``products`` with the root's inverse times each node's deferred blocks."""
    q, width = len(unit), len(root.starts) - 1
    x, out, rows, sums = flat(panels), flat(products), flat(layout.rows), registers()
    stride, corner = width * q, (layout.base[-2] * q - layout.first[-2]) * q
    for i in range(part, width, parts):
        for e in range(root.starts[i], root.starts[i + 1]):
            shift = root.entries[e, 3]
            for a in range(q * q):
                sums[a] = 0.0
            for k in range(root.entries[e, 1], root.entries[e, 2]):
                source, start = (k + shift) * q * q, corner + i * q * stride + rows[k] * q
                add_product(unit, (sums, 0, q), (x, start, stride), (x, source, q))
            for a in range(q * q):
                out[(root.entries[e, 0] + shift) * q * q + a] = sums[a]
