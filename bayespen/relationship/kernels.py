"""Loops over a pedigree. An unknown parent is −1, so work arrays end in a spare cell for it."""

import numba
import numpy as np

from bayespen.arrays import Array


@numba.njit(cache=True, nogil=True)
def parents_first(sire: Array, dam: Array, roots: Array) -> tuple[Array, bool]:
    """Return ``roots`` and their ancestors, parents first, and True; or a loop and False."""
    new, open_, done = 0, 1, 2
    state = np.zeros(len(sire) + 1, np.int8)
    state[-1] = done
    order = np.empty(len(sire), np.int64)
    stack = np.empty(len(sire) + 1, np.int64)
    size = 0
    for root in roots:
        top = 0 if state[root] == new else -1
        stack[0] = root
        while top >= 0:
            node = stack[top]
            state[node] = open_
            parent = sire[node] if state[sire[node]] != done else dam[node]
            if state[parent] == done:
                state[node] = done
                order[size] = node
                size += 1
                top -= 1
                continue
            top += 1
            stack[top] = parent
            if state[parent] == open_:
                start = 0
                while stack[start] != parent:
                    start += 1
                return stack[start : top + 1], False
    return order[:size], True


@numba.njit(cache=True, nogil=True)
def generations(sire: Array, dam: Array) -> Array:
    """Return the length of each individual's longest line of ancestors, counting itself."""
    depth = np.zeros(len(sire) + 1, np.int32)
    for i in range(len(sire)):
        depth[i] = 1 + max(depth[sire[i]], depth[dam[i]])
    return depth[:-1]


@numba.njit(cache=True, nogil=True)
def inbreeding(sire: Array, dam: Array, depth: Array, offspring: Array, starts: Array) -> Array:
    """Return F. ``offspring[starts[k]:starts[k + 1]]`` share a sire, and sires come in order.

    An offspring's F is half the relationship of its parents. That is read from the sire's column
    of A = TDT' (Colleau 2002), computed only for the ancestors of the sire and of its mates
    (Sargolzaei, Iwaisaki and Colleau 2005). They are visited a generation at a time, so that no
    read from memory has to wait for the one before.
    """
    n = len(sire)
    f = np.zeros(n + 1)
    f[-1] = -1.0
    column = np.zeros(n + 1)
    seen = np.zeros(n + 1, np.bool_)
    seen[-1] = True
    found = np.empty(n + 1, np.int32)
    line = np.empty((n, 3), np.int32)
    slots = np.zeros(n + 2, np.int32)
    for family in range(len(starts) - 1):
        children = offspring[starts[family] : starts[family + 1]]
        father = sire[children[0]]
        found[0], size, seen[father] = father, 1, True
        for child in children:
            found[size] = dam[child]
            size += not seen[dam[child]]
            seen[dam[child]] = True
        k = deepest = 0
        while k < size:
            node = found[k]
            for parent in (sire[node], dam[node]):
                found[size] = parent
                size += not seen[parent]
                seen[parent] = True
            slots[depth[node] + 1] += 1
            deepest = max(deepest, depth[node])
            k += 1

        for level in range(1, deepest + 1):
            slots[level] += slots[level - 1]
        for node in found[:size]:
            k = slots[depth[node]]
            slots[depth[node]] += 1
            line[k, 0], line[k, 1], line[k, 2] = node, sire[node], dam[node]
            column[node], seen[node] = 0.0, False
        slots[: deepest + 2] = 0

        column[father] = 1.0
        for k in range(size - 1, -1, -1):
            node, s, d = line[k, 0], line[k, 1], line[k, 2]
            if column[node] != 0.0:
                column[s] += 0.5 * column[node]
                column[d] += 0.5 * column[node]
                column[node] *= 0.5 - 0.25 * (f[s] + f[d])
        column[-1] = 0.0
        for k in range(size):
            column[line[k, 0]] += 0.5 * (column[line[k, 1]] + column[line[k, 2]])
        for child in children:
            f[child] = 0.5 * column[dam[child]]
    return f[:n]


@numba.njit(cache=True, nogil=True)
def multiply(sire: Array, dam: Array, variances: Array, work: Array) -> None:
    """Overwrite ``work``, of n + 1 rows, with TDT' times it (Colleau 2002)."""
    n, width = len(sire), work.shape[1]
    for i in range(n - 1, -1, -1):
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                for k in range(width):
                    work[parent, k] += 0.5 * work[i, k]
    for i in range(n):
        s, d = sire[i], dam[i]
        for k in range(width):
            work[i, k] = variances[i] * work[i, k] + 0.5 * (work[s, k] + work[d, k])
