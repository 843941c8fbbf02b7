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
def inbreeding(sire: Array, dam: Array, offspring: Array) -> Array:
    """Return F, given the individuals with both parents known in the order of their sires.

    An offspring's F is half the relationship of its parents. That is read from the sire's column
    of A = TDT' (Colleau 2002), computed only for the ancestors of the sire and of its mates
    (Sargolzaei, Iwaisaki and Colleau 2005).
    """
    n = len(sire)
    f = np.zeros(n + 1)
    f[-1] = -1.0
    column = np.zeros(n + 1)
    seen = np.full(n + 1, -1, np.int32)
    stack = np.empty(n, np.int32)
    line = np.empty(n, np.int32)
    for child in offspring:
        father = sire[child]
        first = seen[father] != father
        seen[-1] = father
        for root in (father, dam[child]):
            top = 0 if seen[root] != father else -1
            stack[0] = root
            size = 0
            while top >= 0:
                node = stack[top]
                parent = sire[node] if seen[sire[node]] != father else dam[node]
                if seen[parent] != father:
                    top += 1
                    stack[top] = parent
                    continue
                top -= 1
                seen[node] = father
                column[node] = 0.0 if first else 0.5 * (column[sire[node]] + column[dam[node]])
                line[size] = node
                size += 1
            if first:
                first = False
                column[father] = 1.0
                for k in range(size - 1, -1, -1):
                    node = line[k]
                    column[sire[node]] += 0.5 * column[node]
                    column[dam[node]] += 0.5 * column[node]
                column[-1] = 0.0
                for k in range(size):
                    node = line[k]
                    column[node] *= 0.5 - 0.25 * (f[sire[node]] + f[dam[node]])
                    column[node] += 0.5 * (column[sire[node]] + column[dam[node]])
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
