"""The order of elimination for equations that hold a grid: nested dissection (George 1973).

Minimum degree would take the varieties first, as each meets few plots. That links plots all over
the field, and the factor becomes dense. Here one line of plots cuts each rectangle in two, and is
eliminated after both halves. The lines, and the small rectangles that are left, are the supernodes.
Any other effect joins the least rectangle that holds all its plots.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayespen.arrays import Array
from bayespen.likelihood.sparse.symbolic import Layout, _link

# A rectangle of this many plots is not cut again. The lines of this many rounds of halving make one
# supernode, since passing on an update costs far more than the arithmetic of a narrow one.
_LEAF, _ROUNDS = 32, 2


def _cut(grids: Sequence[Array], count: int) -> tuple[Array, Array, Array]:
    """List the supernodes, each after those within its rectangle, and then one for all sites.

    Returns that of each node, or −1; and for each supernode its parent and its first descendant.
    """
    owner = np.full(count, -1)
    parents: list[int] = []
    earliest: list[int] = []

    def close(nodes: Array, first: int, children: list[int]) -> int:
        owner[nodes] = own = len(parents)
        parents.append(own)
        earliest.append(first)
        for child in children:
            parents[child] = own
        return own

    def cut(grid: Array) -> int:
        first, lines, pieces = len(parents), [], [grid]
        if grid.size <= _LEAF:
            return close(grid, first, [])
        for _ in range(_ROUNDS):
            tall = [own if len(own) >= own.shape[1] else own.T for own in pieces]
            lines += [own[len(own) // 2] for own in tall]
            pieces = [
                half for own in tall for half in (own[: len(own) // 2], own[len(own) // 2 + 1 :])
            ]
        return close(np.concatenate(lines), first, [cut(own) for own in pieces])

    close(np.zeros(0, int), 0, [cut(grid) for grid in grids])
    return owner, np.array(parents), np.array(earliest)


def dissect(
    rows: Array, columns: Array, count: int, grids: Sequence[Array]
) -> tuple[Array, Layout, int]:
    """Do as `analyse`, given rectangles of nodes; and count the nodes that meet none of those."""
    owner, parents, earliest = _cut(grids, count)
    ends, others = np.append(rows, columns), np.append(columns, rows)
    meets = (owner[ends] < 0) & (owner[others] >= 0)
    low, high = np.full(count, len(parents)), owner.copy()
    np.minimum.at(low, ends[meets], owner[others[meets]])
    np.maximum.at(high, ends[meets], owner[others[meets]])
    high[apart := high < 0] = len(parents) - 1
    while (short := earliest[high] > low).any():
        high[short] = parents[high[short]]

    order = np.argsort(high, kind="stable")
    position, first = (
        np.argsort(order),
        np.append(0, np.unique(high, return_counts=True)[1].cumsum()),
    )
    widths = np.diff(first)
    owner = np.repeat(np.arange(len(widths)), widths)
    links = np.ones(len(ends), bool), (owner[position[ends]], position[others])
    linked = sparse.csr_array(links, (len(widths), count))
    # A supernode has the rows that its own links give it, and those of its children.
    met = [[own] for own in np.split(linked.indices, linked.indptr[1:-1])]
    below = []
    for parts, end in zip(met, first[1:], strict=True):
        own = np.concatenate(parts)
        below.append(own := np.unique(own[own >= end]))
        if len(own):
            met[owner[own[0]]].append(own)
    heights = np.array([len(own) for own in below])
    row_start, flat = np.append(0, heights.cumsum()), np.concatenate(below).astype(np.intp)
    base = np.append(0, np.cumsum(widths * (widths + heights)))
    layout = Layout(first, row_start, flat, base, owner, *_link(first, row_start, flat, owner))
    return position, layout, int(apart.sum())
