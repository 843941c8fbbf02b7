"""A pedigree, its inbreeding and its additive relationship matrix A."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve_triangular

from bayespen import memory
from bayespen.aliases import Column, Ids
from bayespen.arrays import Array, by_size
from bayespen.display import Frozen, Section, count, number
from bayespen.errors import InputError, some, warn_of
from bayespen.relationship import kernels
from bayespen.relationship.base import LARGEST_BLOCK, Blocks, Relationship
from bayespen.relationship.cholesky import CholeskyFactor
from bayespen.relationship.headings import choose_columns
from bayespen.relationship.kernels import sparse_inverse
from bayespen.relationship.labels import (
    ALMOST_ALIKE,
    encode,
    find_column,
    fold,
    locate,
    look_alikes,
    unique_labels,
)
from bayespen.relationship.matrix import RelationshipMatrix
from bayespen.relationship.origins import (
    Origins,
    haplodiploid_signs,
    origins_of,
    selfing_generations,
    sex_column,
    sex_conflicts,
)
from bayespen.relationship.parentage import parentage

_GROUP_HEADINGS = ("group", "geneticgroup", "upg")
# After some 50 generations of selfing F rounds to 1, and A would have no inverse.
_LEAST_VARIANCE = 1e-12


class Pedigree(Frozen, Relationship):
    """Individuals and their parents.

    Parameters
    ----------
    ids, sires, dams
        Labels, in any order. An unknown parent is ``0``, ``NA``, ``.``, ``*``, blank or None. A
        parent without a row is added as a founder. Sire and dam may be the same individual.
        Other placeholders, and codes of genetic groups, draw a warning.
    groups
        The codes that stand for genetic groups of unknown parents, or True to recognize them. A
        model fits an effect for each group.

    Attributes
    ----------
    ids : pandas.Index
        Every individual, parents before their offspring.
    sire, dam : numpy.ndarray
        The position of each individual's parents in ``ids``, −1 where unknown.
    groups : pandas.Index
        The genetic groups.
    """

    ids: pd.Index
    sire: Array
    dam: Array
    groups: pd.Index = pd.Index([], dtype=str)
    _kind = "pedigree"
    _inbreeding: Array
    # Entries × 2: an individual, and the group of one of its unknown parents.
    _members: Array = np.empty((0, 2), int)
    # Entries × 2: a twin or clone, and the individual whose genotype it has. The second stands for
    # both, as a parent and in the equations.
    _copies: Array = np.empty((0, 2), int)

    def __init__(self, ids: Ids, sires: Ids, dams: Ids, *, groups: bool | Ids = False) -> None:
        notes: list[str] = []
        labels, sire, dam, names = parentage(ids, sires, dams, notes, groups)
        members = self._members
        if len(names):
            members = np.vstack(
                [np.column_stack([np.flatnonzero(p < -1), -2 - p[p < -1]]) for p in (sire, dam)]
            )
            sire, dam = np.maximum(sire, -1), np.maximum(dam, -1)
        order, sound = kernels.parents_first(sire, dam, np.arange(len(labels)))
        if not sound:
            raise InputError(
                f"The pedigree has a loop: {labels[order[0]]} is its own ancestor "
                f"(from offspring to parent: {some(labels[order], 30)})."
            )
        if (np.diff(order) < 0).any():
            labels, (sire, dam, moved) = labels[order], _renumber(sire, dam, order)
            members = np.column_stack([moved[members[:, 0]], members[:, 1]])
        self.__setstate__({**_state(labels, sire, dam), "groups": names, "_members": members})
        warn_of([*notes, *_question_groups(names)])

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        id: Column | None = None,
        sire: Column | None = None,
        dam: Column | None = None,
        groups: bool | str | Iterable[str | int] = False,
    ) -> "Pedigree":
        """Build a pedigree from a table.

        Columns are given by heading or by number from 1. The others are found by their usual
        headings (animal, father, ewe and the like), or else taken in the order individual, sire,
        dam. Columns such as ``selfing_generations``, ``mztwin``, ``clone`` and ``cross_type`` are
        used, and one of sexes is checked. ``groups`` is as for `read_pedigree`.
        """
        columns = choose_columns(frame, {"id": id, "sire": sire, "dam": dam})
        used = [column.name for column in columns]
        others, notes = frame.drop(columns=used), list[str]()
        if groups is True:
            groups = next((name for name in others if fold(name) in _GROUP_HEADINGS), True)
        origins = origins_of(columns, others, notes)
        try:
            pedigree = cls(*origins.columns, groups=not isinstance(groups, str) and groups)
        except InputError as error:
            raise InputError(
                "{} The columns used were '{}' (individual), '{}' (sire) and '{}' (dam). Choose "
                "others with --pedigree-columns, or id=, sire= and dam=.".format(error, *used)
            ) from None
        if isinstance(groups, str):
            pedigree = pedigree._grouped(
                columns[0], others[find_column(groups, others, "the pedigree")]
            )
            notes += _question_groups(pedigree.groups)
        others = others.drop(columns=origins.used)
        selfing = selfing_generations(pedigree, columns[0], others, notes)
        if selfing is not None or origins.doubled or origins.originals:
            pedigree = pedigree._derived(selfing, origins)
        if selfing is None and (sex := sex_column(others.columns)) is not None:
            notes += sex_conflicts(pedigree, columns[0], others[sex])
            notes += haplodiploid_signs(pedigree, columns[0], others[sex])
        warn_of(notes)
        return pedigree

    def _derived(self, selfing: Array | None, origins: Origins) -> "Pedigree":
        """Return the pedigree with its selfed lines, doubled haploids, twins and clones."""
        doubled, *pairs = (
            locate(self.ids, pd.Index(list(labels), dtype=str))
            for labels in (origins.doubled, origins.originals, origins.originals.values())
        )
        copies = np.column_stack(pairs)[np.min(pairs, axis=0, initial=0) >= 0]
        generations = np.zeros(len(self)) if selfing is None else selfing
        # Doubling a gamete does at once what endless selfing does.
        generations[doubled[doubled >= 0]] = np.inf
        generations[copies[:, 0]] = generations[copies[:, 1]]
        return self._changed(**_state(self.ids, self.sire, self.dam, generations), _copies=copies)

    def _genotypes(self, positions: Array | slice = slice(None)) -> Array:
        """Return, for each individual, the one that stands for its genotype: mostly itself."""
        places = np.arange(len(self))
        places[self._copies[:, 0]] = self._copies[:, 1]
        return places[positions]

    @property
    def inbreeding(self) -> pd.Series:
        """The inbreeding coefficient of each individual."""
        return pd.Series(self._inbreeding, index=self.ids, name="inbreeding", copy=True)

    @property
    def mendelian_variances(self) -> Array:
        """The diagonal of D in A = TDT'. Its logarithms sum to log|A|."""
        return np.maximum(self._variances, _LEAST_VARIANCE)

    @cached_property
    def _variances(self) -> Array:
        """Recover D for a saved pedigree, whose inbreeding alone tells of any selfing."""
        return kernels.inbreeding(_narrow(self.sire), _narrow(self.dam), known=self._inbreeding)[1]

    def inverse(self) -> sparse.csr_array:
        """Return the inverse of A, in the order of ``ids``, without forming A."""
        if len(self._copies):
            raise InputError(
                "A has no inverse, as these individuals repeat another's genotype: "
                f"{some(self.ids[self._copies[:, 0]])}. A model takes the pedigree as it is."
            )
        return self.precision()[0]

    def precision(self) -> tuple[sparse.csr_array, float]:
        """Return the inverse of A and log|A|, with each twin or clone as a sib of its original."""
        variances = self.mendelian_variances
        inverse = sparse_inverse(_narrow(self.sire), _narrow(self.dam), variances)
        return inverse, np.log(variances).sum()

    def ancestry(self, positions: Array | Sequence[int]) -> tuple["Pedigree", Array]:
        """Return the pedigree of some individuals and their ancestors, and their new positions."""
        positions = self._genotypes(np.asarray(positions))
        kept = np.sort(kernels.parents_first(_narrow(self.sire), _narrow(self.dam), positions)[0])
        sire, dam, moved = _renumber(self.sire, self.dam, kept)
        part = self._trusted(
            ids=self.ids[kept],
            sire=sire,
            dam=dam,
            _inbreeding=self._inbreeding[kept],
            _variances=self._variances[kept],
        )
        return part, moved[positions].astype(np.intp)

    def matrix(self, ids: Ids | None = None) -> RelationshipMatrix:
        """Return the dense relationships among ``ids``, or among all individuals."""
        labels = self.ids if ids is None else unique_labels(ids, "the list of individuals")
        positions = locate(self.ids, labels)
        if (positions < 0).any():
            raise InputError(f"These IDs are not in the pedigree: {some(labels[positions < 0])}.")
        return RelationshipMatrix._trusted(ids=labels, values=self.among(positions))

    def among(self, positions: Array) -> Array:
        """Return A among some individuals.

        Parameters
        ----------
        positions
            Their places in ``ids``.
        """
        size = len(positions)
        memory.require(
            8.0 * size**2,
            f"The dense matrix of {count(size, 'individual')}",
            "A model takes the pedigree itself, and needs no such matrix.",
        )
        return self._by_products(positions)

    def _covering(self, used: Array) -> tuple["Pedigree", Array]:
        return self.ancestry(used)

    def _diagonal(self) -> Array:
        return 1.0 + self._inbreeding

    def _cholesky(self) -> CholeskyFactor:
        return CholeskyFactor.of_parents(self.sire, self.dam, self.mendelian_variances)

    def _correlated(self, deviates: Array) -> Array:
        return self._inherited(np.sqrt(self.mendelian_variances)[:, None] * deviates)

    def _content(self) -> list[Array]:
        return [self.sire, self.dam, self.mendelian_variances]

    def _blocks(self, used: Array) -> Blocks | None:
        part, used = self.ancestry(used)
        halves = part._halves()
        labels = connected_components(halves, directed=False)[1][used]
        if np.bincount(labels).max() > LARGEST_BLOCK:
            return None
        # A = TDT', where T = I + H + H² + ... has each ancestor's share of an individual's genes.
        root = step = sparse.eye_array(len(part), format="csr")[used]
        while step.nnz:
            step = step @ halves
            root = root + step
        root = sparse.csr_array(root * np.sqrt(part.mendelian_variances))

        def block(members: Array) -> tuple[Array, Array]:
            size, rows = members.shape[1], root[members.ravel()]
            related = sparse.coo_array(rows @ rows.T)
            values = np.zeros((members.size, size))
            values[related.row, related.col % size] = related.data
            return members, values.reshape(-1, size, size)

        return map(block, by_size(labels))

    def _families(self, codes: Array, folds: int) -> Array:
        """Return unrelated families, or if one of those would overfill a fold, half-sib groups."""
        components = connected_components(self._halves(), directed=False)[1][codes]
        if np.bincount(components).max() <= len(codes) / folds:
            return components
        dam_or_self = np.where(self.dam >= 0, self.dam, np.arange(len(self)))
        return np.where(self.sire >= 0, self.sire, dam_or_self)[codes]

    def _halves(self) -> sparse.csr_array:
        """Return the matrix that gives each individual half of each known parent."""
        parents = np.stack([self.sire, self.dam])
        known = parents >= 0
        # SciPy's triangular solver takes only C integers as indices.
        places = known.nonzero()[1].astype(np.intc), parents[known].astype(np.intc)
        return sparse.csr_array((np.full(known.sum(), 0.5), places), shape=(len(self), len(self)))

    def _times(self, values: Array) -> Array:
        """Return A times a matrix, without forming A."""
        work = np.zeros((len(self) + 1, values.shape[1]))
        work[:-1], (copies, originals) = values, self._copies.T
        np.add.at(work, originals, values[copies])
        work[copies] = 0.0
        kernels.multiply(self.sire, self.dam, self.mendelian_variances, work)
        work[copies] = work[originals]
        return work[:-1]

    def _grouped(self, ids: pd.Series, column: pd.Series) -> "Pedigree":
        """Return the pedigree with each individual's unknown parents in its group in a column."""
        (who, labels), (codes, names) = encode(ids), encode(column)
        own = np.full(len(self) + 1, -1)
        own[np.append(locate(self.ids, labels), -1)[who]] = codes
        rows = np.concatenate(
            [np.flatnonzero((p < 0) & (own[:-1] >= 0)) for p in (self.sire, self.dam)]
        )
        if not len(rows):
            raise InputError(
                f"No individual with an unknown parent has a group in {column.name!r}."
            )
        used, groups = np.unique(own[rows], return_inverse=True)
        return self._changed(groups=names[used], _members=np.column_stack([rows, groups]))

    def _groups(self) -> list[str]:
        return list(self.groups)

    def _contributions(self) -> sparse.csr_array:
        if not len(self.groups):
            return super()._contributions()
        shape = len(self), len(self.groups)
        memory.require(32.0 * shape[0] * shape[1], f"Tracing {count(shape[1], 'genetic group')}")
        direct = np.zeros(shape)
        np.add.at(direct, tuple(self._members.T), 0.5)
        return sparse.csr_array(self._inherited(direct))

    def _inherited(self, own: Array) -> Array:
        """Give each individual the mean of its parents, plus its own part."""
        values = spsolve_triangular(sparse.eye_array(len(self), format="csr") - self._halves(), own)
        return values[self._genotypes()]

    def _with_founders(self, labels: pd.Index) -> "Pedigree":
        """Return the pedigree with new, unrelated individuals at its end."""
        unknown = np.full(len(labels), -1, dtype=np.int32)
        return self._changed(
            ids=self.ids.append(labels),
            sire=np.append(self.sire, unknown),
            dam=np.append(self.dam, unknown),
            _inbreeding=np.append(self._inbreeding, np.zeros(len(labels))),
            _variances=np.append(self._variances, np.ones(len(labels))),
        )

    def _dams(self) -> Array:
        return self.dam

    def _with_dams(self, labels: pd.Index, young: Array) -> "Pedigree":
        # The dams go first, as founders. Each takes ¼ from the Mendelian variance of her young.
        new, variances = len(labels), self._variances.copy()
        sire, dam = (np.where(p < 0, -1, p + new) for p in (self.sire, self.dam))
        dam[young] = np.arange(new)
        variances[young] -= 0.25
        return self._changed(
            ids=labels.append(self.ids),
            sire=_narrow(np.append(np.full(new, -1), sire)),
            dam=_narrow(np.append(np.full(new, -1), dam)),
            _inbreeding=np.append(np.zeros(new), self._inbreeding),
            _variances=np.append(np.ones(new), variances),
            _members=self._members + np.array([new, 0]),
            _copies=self._copies + new,
        )

    def _with_members(self, labels: pd.Index, family: Array, share: float) -> "Pedigree":
        # Each member has its family as both parents. Any level's variance is 1 + F.
        variances = share * self._diagonal()
        return self._changed(
            ids=self.ids.append(labels),
            sire=np.append(self.sire, family).astype(np.int32),
            dam=np.append(self.dam, family).astype(np.int32),
            _inbreeding=np.append(variances - 1.0, variances[family] - share),
            _variances=np.append(share * self._variances, np.full(len(labels), 1.0 - share)),
        )

    @classmethod
    def _of_founders(cls, ids: pd.Index) -> "Pedigree":
        unknown = np.full(len(ids), -1, np.int32)
        return cls._trusted(ids=ids, sire=unknown, dam=unknown, _inbreeding=np.zeros(len(ids)))

    def _sections(self) -> list[Section]:
        founders = int(((self.sire < 0) & (self.dam < 0)).sum())
        sires, dams = (len(np.unique(parent[parent >= 0])) for parent in (self.sire, self.dam))
        f = self._inbreeding
        lines = [
            f"{count(founders, 'founder')}, {count(sires, 'sire')}, {count(dams, 'dam')}",
            f"{int((f > 0).sum()):,} inbred; mean inbreeding {number(f.mean())}, "
            f"highest {number(f.max())}",
        ]
        if len(self._copies):
            lines.append(f"{len(self._copies):,} with the genotype of a twin or a clone")
        if len(self.groups):
            lines.append(f"{count(len(self.groups), 'genetic group')}: {some(self.groups)}")
        return [Section(f"Pedigree of {count(len(self), 'individual')}", lines)]


def _question_groups(names: pd.Index) -> list[str]:
    alike = look_alikes(names)
    return [f"These genetic groups {ALMOST_ALIKE}: {some(alike)}."] * bool(alike)


def _state(ids: pd.Index, sire: Array, dam: Array, selfing: Array | None = None) -> dict[str, Any]:
    f, variances = kernels.inbreeding(_narrow(sire), _narrow(dam), selfing)
    return {"ids": ids, "sire": sire, "dam": dam, "_inbreeding": f, "_variances": variances}


def _narrow(positions: Array) -> Array:
    """Return a writable 32-bit copy, so that each kernel is compiled for one type only."""
    return positions.astype(np.int32)


def _renumber(sire: Array, dam: Array, order: Array) -> tuple[Array, Array, Array]:
    """Return the parents of the individuals in ``order``, and everyone's position in it."""
    moved = np.full(len(sire) + 1, -1, dtype=np.int32)
    moved[order] = np.arange(len(order))
    return moved[sire[order]], moved[dam[order]], moved
