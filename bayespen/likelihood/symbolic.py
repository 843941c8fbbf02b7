"""Order the sparse equations and lay out their Cholesky factor, once for all evaluations."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayespen.arrays import Array
from bayespen.kernels.lapack import kernel
from bayespen.likelihood.ordering import minimum_degree
from bayespen.memory import capacity, require


class Layout(NamedTuple):
    """Supernodes: runs of columns that share their rows and are stored as one dense panel.

    All counts are in nodes. A panel is row-major; its own columns are its first rows.

    Attributes
    ----------
    first
        The first column of each supernode, then the number of nodes.
    row_start, rows
        The rows below each supernode's own columns.
    base
        Where each panel starts, in blocks.
    owner
        The supernode of each column.
    link, places
        For entry k of ``rows``, ``places[link[k] + i]`` is the position of the supernode's i-th
        row in the panel that owns column ``rows[k]``.
    """

    first: Array
    row_start: Array
    rows: Array
    base: Array
    owner: Array
    link: Array
    places: Array


def _eliminate(
    rows: Array, columns: Array, count: int, most: float
) -> tuple[Array, sparse.csc_array]:
    """Return the elimination order, and the factor's columns up to the final dense block."""
    apart = rows != columns
    links = np.append(rows[apart], columns[apart]), np.append(columns[apart], rows[apart])
    graph = sparse.csr_array((np.ones(len(links[0]), bool), links), shape=(count, count))
    early, starts, entries = minimum_degree(
        graph.indptr.astype(np.intp), graph.indices.astype(np.int32), most
    )
    order = np.append(early, np.setdiff1d(np.arange(count), early))
    pattern = np.ones(len(entries), bool), np.argsort(order).astype(np.int32)[entries], starts
    return order, sparse.csc_array(pattern, shape=(count, len(early)))


def _postorder(parents: list[int], heights: list[int]) -> Array:
    """Renumber a tree so that each node directly follows its child with the most rows."""
    count = len(parents)
    sizes, heavy = [1] * (count + 1), [-1] * (count + 1)
    for node, parent in enumerate(parents):
        sizes[parent] += sizes[node]
        if heavy[parent] < 0 or heights[node] >= heights[heavy[parent]]:
            heavy[parent] = node
    place, free = [count] * (count + 1), [0] * (count + 1)
    for node in range(count, -1, -1):
        if node < count:
            parent = parents[node]
            if heavy[parent] == node:
                place[node] = place[parent] - 1
            else:
                place[node] = free[parent]
                free[parent] -= sizes[node]
        free[node] = place[node] - 1 - sizes[heavy[node]]
    return np.array(place[:-1], dtype=np.intp)


def _supernodes(parents: list[int], heights: list[int], least: int) -> Array:
    """Join each column to its parent while few stored entries are zeros; return the starts.

    A run begins only at a column of ``least`` rows or more: shorter ones are quicker alone.
    """
    first, true = [0], 0
    for column in range(len(parents) - 1):
        true += heights[column] + 1
        width, below = column + 2 - first[-1], heights[column + 1]
        stored = width * (width + 1) // 2 + width * below
        short = width == 2 and heights[column] < least
        if short or parents[column] != column + 1 or true + below + 1 < 0.85 * stored:
            first.append(column + 1)
            true = 0
    return np.array([*first, len(parents)])


@kernel
def _link(first: Array, row_start: Array, rows: Array, owner: Array) -> tuple[Array, Array]:
    link = np.empty(len(rows), np.intp)
    total = 0
    for s in range(len(first) - 1):
        for k in range(row_start[s], row_start[s + 1]):
            if k == row_start[s] or owner[rows[k]] != owner[rows[k - 1]]:
                link[k] = total - (k - row_start[s])
                total += row_start[s + 1] - k
            else:
                link[k] = link[k - 1]
    places = np.empty(total, np.int32)
    for s in range(len(first) - 1):
        for k in range(row_start[s], row_start[s + 1]):
            t = owner[rows[k]]
            if k > row_start[s] and t == owner[rows[k - 1]]:
                continue
            at = row_start[t]
            for i in range(k, row_start[s + 1]):
                place = rows[i] - first[t]
                if rows[i] >= first[t + 1]:
                    while rows[at] != rows[i]:
                        at += 1
                    place = first[t + 1] - first[t] + at - row_start[t]
                places[link[k] + i - row_start[s]] = place
    return link, places


def analyse(
    rows: Array, columns: Array, count: int, traits: int, least: int
) -> tuple[Array, Layout]:
    """Return each node's position in the elimination order, and the layout of the factor."""
    order, factor = _eliminate(rows, columns, count, capacity() / (8.0 * traits**2 + 32.0))
    early = factor.shape[1]
    require(
        8.0 * traits**2 * (factor.nnz + (count - early) ** 2),
        f"Factorizing {count * traits:,} mixed-model equations",
    )
    heights, parents = np.diff(factor.indptr), np.full(early, early)
    if factor.nnz:
        parents[heights > 0] = np.minimum.reduceat(factor.indices, factor.indptr[:-1][heights > 0])
    # The dense block stays last, as one supernode, and stands for the root of the tree.
    parents = np.minimum(parents, early)
    place = np.append(_postorder(parents.tolist(), heights.tolist()), np.arange(early, count))
    source = np.argsort(place[:early])
    parents = np.append(place[:early], early)[parents[source]]
    first = np.unique([*_supernodes(parents.tolist(), heights[source].tolist(), least), count])
    last = factor[:, source[first[1:][first[1:] <= early] - 1]]
    starts = np.pad(last.indptr, (0, len(first) - len(last.indptr)), "edge")
    below = sparse.csc_array(
        (last.data, place[last.indices], starts), shape=(count, len(first) - 1)
    )
    below.sort_indices()
    row_start, below_rows = below.indptr.astype(np.intp), below.indices.astype(np.intp)
    widths = np.diff(first)
    base = np.append(0, np.cumsum(widths * (widths + np.diff(row_start))))
    owner = np.repeat(np.arange(len(widths)), widths)
    position = np.empty(count, np.intp)
    position[order] = place
    links = _link(first, row_start, below_rows, owner)
    return position, Layout(first, row_start, below_rows, base, owner, *links)


def locate(layout: Layout, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Return the supernode of each entry of the lower triangle, and its row in that panel."""
    count = len(layout.owner)
    owner = layout.owner[columns]
    heights = np.diff(layout.row_start)
    keys = np.repeat(np.arange(len(heights)), heights) * count + layout.rows
    below = np.searchsorted(keys, owner * count + rows) - layout.row_start[owner]
    own = rows < layout.first[owner + 1]
    return owner, np.where(own, rows - layout.first[owner], np.diff(layout.first)[owner] + below)
