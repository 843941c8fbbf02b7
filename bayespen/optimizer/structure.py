"""The covariance structure of every matrix of a model, as a user asks for it.

`structure_of` checks the arguments ``rank``, ``zero`` and ``structure`` of `fit`, and gives each
matrix one of the kinds in `bayespen.optimizer.covariance`.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayespen.arrays import Array, outer, pack
from bayespen.errors import InputError, unknown
from bayespen.model import Model
from bayespen.model.components import Components
from bayespen.optimizer.covariance import (
    UNSTRUCTURED,
    CovarianceStructure,
    Estimate,
    FactorAnalytic,
    ReducedRank,
    WithZeros,
)
from bayespen.statistics.labels import Labels
from bayespen.statistics.variables import Part, slots_named

# Smaller matrices are searched over all their elements, which is quicker for stacks of data sets.
FEWEST_COMPACT = 8
_KINDS = ("unstructured", "diagonal", "factor-analytic-1", "factor-analytic-2")


@dataclass(frozen=True, eq=False)
class Structure:
    """The `CovarianceStructure` of each matrix of a model.

    ``present`` is (terms, order), and marks the rows that each matrix has, as in `Components`.
    Iterating gives each structure with the size of its matrix.
    """

    each: tuple[CovarianceStructure, ...]
    present: Array

    @classmethod
    def none(cls, shape: Components) -> "Structure":
        """Return the structure that restricts nothing."""
        return cls((UNSTRUCTURED,) * len(shape.present), shape.present)

    @classmethod
    def of(
        cls,
        model: Model,
        ranks: Sequence[int],
        fixed: Array,
        others: Mapping[int, CovarianceStructure],
    ) -> "Structure":
        """Combine the ranks, zeros and other structures that were asked for: one to a matrix."""
        present, each = model.design.components.present, []
        for k, (term, own) in enumerate(zip(model.terms, present, strict=True)):
            given: dict[str, CovarianceStructure] = {}
            if ranks[k] < own.sum():
                given["a reduced rank"] = ReducedRank(int(ranks[k]))
            if (marks := fixed[k][np.ix_(own, own)]).any():
                given["zeros"] = WithZeros(marks)
            if k in others:
                given["factors" if others[k].factors else f"the structure {others[k].name}"] = (
                    others[k]
                )
            if len(named := list(given)) > 1:
                raise InputError(f"The {term} matrix can have {named[0]} or {named[1]}, not both.")
            each.append(given[named[0]] if named else UNSTRUCTURED)
        return cls(tuple(each), present)

    def __iter__(self) -> Iterator[tuple[CovarianceStructure, int]]:
        return zip(self.each, self.present.sum(axis=1).tolist(), strict=True)

    def own(self, slot: int) -> tuple[Array, ...]:
        """Return the index that takes a matrix of the stack out of its padding."""
        return np.ix_(self.present[slot], self.present[slot])

    @cached_property
    def key(self) -> tuple[object, ...]:
        """A hashable value that only an equal structure of the same model shares."""
        return tuple(one.key(size) for one, size in self)

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        """The greatest rank of each matrix."""
        return tuple(one.rank(size) for one, size in self)

    @cached_property
    def fixed(self) -> Array:
        """(terms, order, order): the covariances held at zero."""
        marks = np.zeros(outer(self.present).shape, bool)
        for k, (one, size) in enumerate(self):
            marks[k][self.own(k)] = one.zeros(size)
        return marks

    @cached_property
    def free(self) -> Array:
        """Marks the matrices in which each covariance can change by itself."""
        return np.array([one.free for one in self.each])

    @cached_property
    def composite(self) -> Array:
        """Marks the matrices that are functions of their blocks, such as ΓΓ' + Ψ or D R(θ) D."""
        return np.array([len(one.blocks(size)) > 1 or not one.linear for one, size in self])

    @cached_property
    def uncorrelated(self) -> Array:
        """Marks the matrices that have covariances, all held at zero."""
        sizes, free = self.present.sum(axis=1), (outer(self.present) & ~self.fixed).sum(axis=(1, 2))
        return np.asarray((free == sizes) & (sizes > 1))

    @cached_property
    def compact(self) -> bool:
        """Whether the search is in the free parameters alone: see `optimizer.parameters`."""
        few = self.composite.any() or self.uncorrelated.any()
        return bool(few and self.present.shape[1] >= FEWEST_COMPACT and not self.outside)

    @property
    def diagonal_floors(self) -> Array:
        """Marks the matrices whose floor is diagonal, so that it is a part of their structure."""
        return np.asarray(self.composite | (self.uncorrelated & self.compact))

    def known(self, uninformed: Array) -> Array:
        """Mark the covariances that are known even if they are ``uninformed``.

        They are those held at zero, and those that follow from factors. Two trials with no genotype
        in common have the covariance γ₁γ₂, provided that a chain of other trials links them.
        """
        marks = self.fixed.copy()
        for k, one in enumerate(self.each):
            if one.factors and uninformed[k].any():
                linked = ~uninformed[k] & outer(self.present[k])
                groups = connected_components(linked, directed=False)[1]
                marks[k] |= groups == groups[:, None]
        return marks

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return sum(one.n_parameters(size) for one, size in self)

    @property
    def relaxed(self) -> "Structure":
        """The structure that keeps only the zeros."""
        return replace(self, each=tuple(one if one.free else UNSTRUCTURED for one in self.each))

    @property
    def outside(self) -> list[str]:
        """The names of the structures that are defined outside the package."""
        return [one.name for one in self.each if one.outside]

    @property
    def factors(self) -> tuple[int, ...]:
        """The number of factors of each matrix, or 0, for the sampler. It refuses a user's own."""
        if self.outside:
            raise InputError(
                f"The structure {self.outside[0]} can be fitted, but it has no prior to sample "
                "under. For intervals, give the fit to sample_asymptotic or bootstrap."
            )
        return tuple(one.factors for one in self.each)

    def estimates(
        self, terms: Sequence[str], matrices: Array, among: Callable[[Array], Array]
    ) -> dict[str, Estimate]:
        """Return the named parameters of all matrices, as ``term.name``.

        ``among`` gives the sampling covariance matrix of the elements that are marked.
        """
        found: dict[str, Estimate] = {}
        for k in np.flatnonzero(self.composite).tolist():
            if not self.each[k].bounds(int(self.present[k].sum())):
                continue
            own = pack(outer(self.present[k]) & (np.arange(len(terms)) == k)[:, None, None])
            named = self.each[k].estimates(matrices[k][self.own(k)], among(own))
            found |= {f"{terms[k]}.{name}": value for name, value in named.items()}
        return found

    def diagonal(self, terms: Sequence[str]) -> tuple[str, ...]:
        """Name the matrices that are `uncorrelated`."""
        return tuple(terms[k] for k in np.flatnonzero(self.uncorrelated).tolist())

    def names(self, terms: Sequence[str]) -> dict[str, str]:
        """Name the structure of each matrix that is restricted in more than its rank."""
        named = self.fixed.any(axis=(1, 2)) | self.composite
        return {terms[k]: self.each[k].name for k in np.flatnonzero(named).tolist()}


def _items(given: Any, example: str) -> Iterator[tuple[str, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"Expected a dict by term, as in {example}, not {given!r}.")
    yield from (given or {}).items()


def _ranks(model: Model, rank: int | Mapping[str, int] | None) -> tuple[int, ...]:
    sizes, random = model.design.components.sizes, model.terms[: len(model.design.terms)]
    given = rank if isinstance(rank, Mapping) else {} if rank is None else {"genetic": rank}
    for term, value in given.items():
        if term not in random:
            raise unknown("term whose rank can be reduced", term, random)
        size = sizes[random.index(term)]
        if not isinstance(value, Integral) or not 1 <= value <= size:
            raise InputError(f"The {term} rank must be a whole number from 1 to {size}: {value!r}.")
    return tuple(int(given.get(term, size)) for term, size in zip(model.terms, sizes, strict=True))


def _marks(part: Part, pairs: Any, labels: Labels) -> Array:
    rows, columns = (labels.coords[dim] for dim in part.dims)
    marks = np.zeros((len(rows), len(columns)), bool)
    if isinstance(pairs, str):
        if pairs != (word := "diagonal" if part.symmetric else "all"):
            raise unknown("structure", pairs, [word])
        return ~np.eye(len(rows), dtype=bool) if part.symmetric else ~marks
    for pair in pairs:
        if isinstance(pair, str) or len(pair) != 2 or (part.symmetric and pair[0] == pair[1]):
            raise InputError(f"A covariance is named by two different traits, not by {pair!r}.")
        for name, names in zip(pair, (rows, columns), strict=True):
            if name not in names:
                raise unknown("trait", name, names, "the model")
        marks[rows.index(pair[0]), columns.index(pair[1])] = True
    return marks | marks.T if part.symmetric else marks


def _zeros(labels: Labels, zero: Mapping[str, Any] | None) -> Array:
    fixed, names = np.zeros(labels.components.pattern.shape, bool), [p.name for p in labels.parts]
    for term, pairs in _items(zero, 'zero={"residual": "diagonal"}'):
        if not (places := slots_named(term, names)):
            raise unknown("term", term, names, "the model")
        marks = _marks(labels.parts[places[0]], pairs, labels)
        for part in (labels.parts[place] for place in places):
            part.put(fixed, marks | part.of(fixed))
    return fixed


def _resolve(kind: Any, term: str, size: int) -> CovarianceStructure:
    """Return the structure that a name or an object stands for, if it suits the matrix."""
    found: CovarianceStructure
    if isinstance(kind, CovarianceStructure):
        found = deepcopy(kind)
        found.key(size)
    elif isinstance(kind, type):
        raise InputError(f"Give the {term} structure as {kind.__name__}(), not as a class.")
    elif match := re.fullmatch(r"factor-analytic(?:-([1-9][0-9]*))?", str(kind)):
        found = FactorAnalytic(int(match[1] or 1))
    else:
        raise unknown("structure", kind, _KINDS)
    if found.blocks(size)[0].rank > size or found.n_parameters(size) > size * (size + 1) // 2:
        raise InputError(
            f"The {term} matrix is {size} × {size}, too small for {found.name}, which would have "
            "more parameters than it has covariances. Use "
            f"{'fewer factors' if found.factors else 'a simpler one'}, or leave it unstructured."
        )
    return found


def structure_of(
    model: Model,
    rank: int | Mapping[str, int] | None = None,
    zero: Mapping[str, Any] | None = None,
    structure: Mapping[str, str | CovarianceStructure] | None = None,
) -> Structure:
    """Check the arguments of `fit` that have these names."""
    shape = model.design.components
    others: dict[int, CovarianceStructure] = {}
    ranks, fixed = _ranks(model, rank), _zeros(Labels.of(model), zero)
    fixed[len(model.design.terms) :, : shape.traits, : shape.traits] |= model.design.held_zero
    for term, kind in _items(structure, 'structure={"genetic": "factor-analytic-2"}'):
        if not (slots := slots_named(term, model.terms)):
            raise unknown("term", term, model.terms, "the model")
        for k in slots:
            others.pop(k, None)
            if kind == "diagonal":
                fixed[k] = ~np.eye(shape.order, dtype=bool)
            elif kind != "unstructured":
                others[k] = _resolve(kind, model.terms[k], shape.sizes[k])
    return Structure.of(model, ranks, fixed, others)
