"""A pedigree within each site, as in the interaction ``animal:site``.

Its effects have the covariance A within a site, and none between sites. That is again a pedigree,
with a copy of each animal at each site, whose parents are the copies at the same site. So it has a
sparse inverse. A site needs only the animals recorded there, and their ancestors.
"""

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.memory import require
from bayespen.relationship.pedigree import Pedigree

# The bytes that one level takes, with its label and its part of the equations.
_LEVEL = 400.0


def pedigree_within(
    pedigree: Pedigree, places: Array, cells: Array, names: pd.Index
) -> tuple[Pedigree, Array]:
    """Return the pedigree of copies, and the position in it of each record.

    ``places`` are the records' animals in the pedigree, and ``cells`` their sites in ``names``.
    """
    size = len(pedigree)

    def parents(keys: Array) -> Array:
        """Return 2 × keys: those of the sire and dam at the same site, or −1."""
        animals = keys % size
        both = np.stack([pedigree.sire[animals], pedigree.dam[animals]])
        return np.where(both < 0, -1, keys - animals + both)

    # In the order of these keys, parents come before their offspring, as in the pedigree.
    recorded = cells.astype(np.int64) * size + pedigree._genotypes(places)
    keys = new = np.unique(recorded)
    while len(new):
        above = parents(new)
        new = np.setdiff1d(above[above >= 0], keys)
        keys = np.append(keys, new)
        require(_LEVEL * len(keys), f"A pedigree within each of {len(names):,} levels")
    keys.sort()
    above, (cell, animal) = parents(keys), np.divmod(keys, size)
    sire, dam = np.where(above < 0, -1, np.searchsorted(keys, above)).astype(np.int32)
    copies = Pedigree._trusted(
        ids=pedigree.ids[animal] + ":" + names[cell],
        sire=sire,
        dam=dam,
        _inbreeding=pedigree._inbreeding[animal],
        _variances=pedigree._variances[animal],
    )
    return copies, np.searchsorted(keys, recorded)
