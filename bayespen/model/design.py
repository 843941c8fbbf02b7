"""A validated model as plain arrays, which is all that the likelihood engines see.

The records y have the mean Xb and the covariance V = Σₜ Zₜ(Σₜ ⊗ Kₜ)Zₜ'. Each `Term` t has an
incidence Zₜ and a relationship Kₜ. The residual is the term with a level for each record.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Array, diagonal, square_root
from bayespen.model.components import Components
from bayespen.model.responses import Normal, ResponseFamily
from bayespen.relationship.base import Independent, Relationship

# The variance that stands for a residual which was left out, as a share of the trait's.
ABSENT = 1e-8


class Incidence(NamedTuple):
    """Z: how records meet a term. Both arrays are coefficients × records.

    A record gets the sum, over coefficients, of ``values`` times the effect of the level ``codes``.
    A regression on age has one level and the values (1, age). A maternal model has the values
    (1, 1) and two levels: the animal and its dam.
    """

    codes: Array
    values: Array

    @classmethod
    def of(cls, codes: Array) -> "Incidence":
        """Return the incidence of a term that adds one level's effect to each record."""
        return cls(codes[None], np.ones((1, len(codes))))


@dataclass(frozen=True, eq=False)
class Term:
    """A random term, whose effects have the covariance Σ ⊗ K.

    Attributes
    ----------
    name
        What results call Σ: ``genetic``, ``permanent`` or the name of a column.
    relationship, incidence
        K and Z.
    genetic
        Whether Σ is a part of G, from which heritability follows.
    acts
        Coefficients × traits: which effects exist. None for all.
    share
        The share c of Σ that the levels carry. A sire carries ¼ of G. The rest, (1 − c)Σ, is each
        record's own, and is divided by its weight as the residual is.
    """

    name: str
    relationship: Relationship
    incidence: Incidence
    genetic: bool = False
    acts: Array | None = None
    share: float = 1.0

    @property
    def levels(self) -> pd.Index:
        """The label of each level."""
        return self.relationship.ids

    @property
    def codes(self) -> Array:
        """The position in ``levels`` of each record's own level."""
        return self.incidence.codes[0]

    @property
    def width(self) -> int:
        """The number of coefficients for each trait."""
        return len(self.incidence.codes)

    @property
    def related(self) -> bool:
        """Whether the levels can be correlated."""
        return not self.relationship._independent

    @property
    def scale(self) -> float:
        """The variance of a typical level's effect, over the term's variance component."""
        return self.relationship.genetic_scale

    def in_use(self) -> tuple[Array, Array]:
        """Return the levels that records meet, and the incidence's codes as places among those."""
        used, places = np.unique(self.incidence.codes, return_inverse=True)
        return used, places.reshape(self.width, -1)

    def pruned(self) -> "Term":
        """Return the term without the levels that the likelihood does not need."""
        used, codes = self.in_use()
        part, places = self.relationship._covering(used)
        return replace(
            self, relationship=part, incidence=self.incidence._replace(codes=places[codes])
        )

    def on(self, rows: Array) -> "Term":
        """Return the term for some records. Relatives of theirs stay, as they can be predicted."""
        part = replace(self, incidence=Incidence(*(each[:, rows] for each in self.incidence)))
        return part if self.related else part.pruned()

    def among(self, positions: Array) -> Array:
        """Return K among some levels, in standard units."""
        return self.relationship.among(positions) / self.scale

    def times(self, values: Array) -> Array:
        """Return K times levels × columns, in standard units."""
        return self.relationship._times(values) / self.scale

    def gathered(self, coefficient: int, values: Array, rows: Array | slice = slice(None)) -> Array:
        """Return KZ' times records × columns, for the incidence Z of one coefficient."""
        codes, multiples = (part[coefficient, rows] for part in self.incidence)
        sums = [np.bincount(codes, multiples * column, len(self.levels)) for column in values.T]
        return self.times(np.column_stack(sums))

    def add_to(self, y: Array, effects: Array) -> None:
        """Add Zu to records × traits, for effects u of levels × coordinates."""
        parts = np.hsplit(effects, self.width)
        for codes, values, part in zip(*self.incidence, parts, strict=True):
            y += values[:, None] * part[codes]

    def unlinked(self, seen: Array) -> Array:
        """Mark the pairs of traits that are never on the same or on related levels.

        ``seen`` is records × traits.
        """
        size = len(self.levels)
        held = 1.0 * np.column_stack([np.bincount(self.codes, trait, size) > 0 for trait in seen.T])
        links = held.T @ held
        return (links if links.all() else self.relationship._links(held)) == 0.0

    def draw(self, covariance: Array, rng: np.random.Generator) -> Array:
        """Return levels × coordinates of normal effects, given Σ in standard units."""
        deviates = rng.standard_normal((len(self.levels), len(covariance)))
        effects = self.relationship._correlated(deviates @ square_root(covariance).T)
        return effects / np.sqrt(self.scale)


@dataclass(frozen=True, eq=False)
class Design:
    """The records and design matrices of a model.

    Engines, bounds and penalties work in *standard units*: the covariance that each term gives to
    a typical record. Nothing there depends on the scale of the weights or of a relationship
    matrix. Results are converted where they get their names.

    Attributes
    ----------
    y
        Records × traits, NaN where missing. Every record has at least one trait.
    x
        Records × fixed-effect columns: all the columns that any trait uses.
    active
        Columns × traits: whether the trait uses the column. On a trait's own records, the columns
        it uses have full rank.
    weights
        The residual covariance matrix of a record is E divided by its weight.
    terms
        The random terms other than the residual. A genetic one comes first.
    typical_weight
        The weight of a typical record, where it is not to be taken from ``weights``.
    classes
        Which residual matrix each record has, where there are several.
    shape
        The `components`, unless they are plain. A subset of the records keeps those of the whole.
    responses
        That of each trait, unless all are normal. ``y`` has the ranks of categories, from 0.
    shared
        How many of the last columns of ``x`` have one coefficient for all traits. Every trait uses
        them, and they need full rank only on the records of all traits together.
    sizes
        Records × traits: the trials, exposure or side of censoring that goes with each cell, if any
        family has such.
    error_variances
        Records × traits: the known variance of each cell's error, on top of its residual, if any.
    without_residual
        The traits whose latent value has no normal residual.
    hurdles
        The pairs of traits that are one count: whether there are any, and how many if so.
    """

    y: Array
    x: sparse.csr_array
    active: Array
    weights: Array
    terms: tuple[Term, ...]
    typical_weight: float | None = None
    classes: Array | None = None
    shape: Components | None = None
    responses: tuple[ResponseFamily, ...] = ()
    shared: int = 0
    sizes: Array | None = None
    error_variances: Array | None = None
    without_residual: tuple[int, ...] = ()
    hurdles: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        # It is settled here, so that a subset of the records keeps the units of the whole.
        if self.typical_weight is None:
            # Family means weighted by their counts are the one case in which the scale of the
            # weights has a meaning: only an individual's deviation must exceed (1 − c)G.
            counts = (self.shares < 1.0).any() and not (self.weights % 1.0).any()
            typical = 1.0 if counts else float(self.weights.mean())
            object.__setattr__(self, "typical_weight", typical)

    @property
    def families(self) -> tuple[ResponseFamily, ...]:
        """The response family of each trait, normal ones included."""
        return self.responses or (Normal(),) * self.y.shape[1]

    def records_of(self, trait: int) -> tuple[Array, Array, ResponseFamily]:
        """Return the rows that have a trait, its values there, and its family at their sizes."""
        rows, family = np.flatnonzero(~np.isnan(self.y[:, trait])), self.families[trait]
        y = self.y[rows, trait]
        return rows, y, family if self.sizes is None else family.sized(self.sizes[rows, trait], y)

    @cached_property
    def liabilities(self) -> Array:
        """Marks the traits whose latent value has no scale. Results give it E = 1."""
        return np.array([family.liability for family in self.families])

    @cached_property
    def link_variances(self) -> Array:
        """The part of each trait's residual variance that its link stands for."""
        return np.array([family.link_variance for family in self.families])

    @cached_property
    def has_residual(self) -> Array:
        """Marks the traits that have a normal residual."""
        return ~np.isin(np.arange(self.y.shape[1]), self.without_residual)

    @cached_property
    def held_residuals(self) -> Array:
        """Each trait's residual variance, where that is no parameter; otherwise NaN.

        Categories cannot tell the variance of a normal residual, which is therefore 1.
        """
        normal = np.where([family.categorical for family in self.families], 1.0, np.nan)
        return self.link_variances + np.where(self.has_residual, normal, 0.0)

    @cached_property
    def held_zero(self) -> Array:
        """Traits × traits: marks the residual covariances, off the diagonal, that are held at 0.

        They are those of a trait without a residual, and that within a hurdle, whose count is
        seen only on one side of it.
        """
        marks = ~(self.has_residual & self.has_residual[:, None])
        for first, second in self.hurdles:
            marks[first, second] = marks[second, first] = True
        np.fill_diagonal(marks, False)
        return marks

    @property
    def has_error_variances(self) -> Array:
        """Marks the traits of which some records have a known error variance."""
        known = 0.0 if self.error_variances is None else self.error_variances
        return np.asarray(((known > 0.0) & ~np.isnan(self.y)).any(axis=0))

    @property
    def latent_scales(self) -> list[str]:
        """What the meaning of each trait's covariances depends on, as ``binomial (logit)``."""
        return [
            family.kind
            + " (logit)" * getattr(family, "logit", False)
            + " without a residual" * (not residual and family.kind != "normal")
            for family, residual in zip(self.families, self.has_residual, strict=True)
        ]

    def at_unit_variance(self, matrices: Array) -> Array:
        """Rescale each liability to a phenotypic variance of 1."""
        if not self.liabilities.any():
            return matrices
        variances = diagonal(self.components.each(matrices)).sum(axis=-2)
        return self.components.divided(matrices, np.where(self.liabilities, variances, 1.0))

    def normal_parts(self, matrices: Array) -> Array:
        """Return the covariances of the latent values: E less the links', and none if left out."""
        if not self.link_variances.any() and not self.without_residual:
            return matrices
        parts, own = matrices.copy(), np.arange(self.y.shape[1])
        residuals = parts[..., len(self.terms) :, : len(own), : len(own)]
        residuals[..., own, own] -= self.link_variances
        residuals *= self.has_residual * self.has_residual[:, None]
        return parts

    def on(self, rows: Array) -> "Design":
        """Return the design of some records, with the same columns of ``x``."""
        names = "y", "x", "weights", "classes", "sizes", "error_variances"
        own = {name: part[rows] for name in names if (part := getattr(self, name)) is not None}
        return replace(self, terms=tuple(term.on(rows) for term in self.terms), **own)

    def holding(self, drawn: "Design") -> "Design":
        """Return the design with the records of one that was drawn on the same rows and columns."""
        names = "y", "sizes", "active", "responses"
        return replace(self, **{name: getattr(drawn, name) for name in names})

    @cached_property
    def components(self) -> Components:
        """The shape of the stack of covariance matrices."""
        return self.shape or Components.alike(len(self.terms) + 1, self.y.shape[1])

    @cached_property
    def shares(self) -> Array:
        """The `Term.share` of each term."""
        return np.array([term.share for term in self.terms], float)

    @property
    def one_term(self) -> bool:
        """Whether V = Σ ⊗ ZKZ' + E ⊗ W⁻¹, which a rotation makes block diagonal.

        No rotation parts the traits if they share a coefficient, so that counts as another term.
        """
        present, alone = self.components.present, len(self.terms) == 1 and not self.shared
        alone = alone and self.error_variances is None
        return alone and present.shape == (2, self.y.shape[1]) and bool(present.all())

    @property
    def own_columns(self) -> int:
        """How many of the first columns of ``x`` are not `shared`."""
        return len(self.active) - self.shared

    @property
    def coefficients(self) -> Array:
        """Columns × traits: marks each fixed coefficient once, a shared one at the first trait."""
        return _once(self.active, self.shared)

    @property
    def genetic(self) -> Term:
        """The genetic term, for the methods that cannot do without."""
        self.components.require_genetic()
        return self.terms[self.components.genetic[0]]

    @property
    def first(self) -> Term:
        """The term whose levels group the records: the first, or else the residual."""
        return self.terms[0] if self.terms else self.pieces[0][1]

    @cached_property
    def pieces(self) -> list[tuple[int, Term]]:
        """The terms of the sum V, residuals included, each with the place of its Σ in the stack.

        Shares and weights are in their incidences, so a sire's term appears twice: ¼G between
        families, and ¾G within them.
        """
        records, count = np.arange(len(self.y)), len(self.terms)

        def own(name: str, multiples: Array | float) -> Term:
            values = np.sqrt(multiples / self.relative_weights)[None]
            return Term(name, Independent(pd.Index(records)), Incidence(records[None], values))

        def between(term: Term) -> Term:
            values = term.incidence.values * np.sqrt(term.share)
            return replace(term, incidence=term.incidence._replace(values=values), share=1.0)

        terms = list(enumerate(self.terms))
        return [
            *((k, between(term)) for k, term in terms),
            *((k, own("residual", self.residual_of == k)) for k in range(count, len(self.units))),
            *((k, own(term.name, 1.0 - term.share)) for k, term in terms if term.share < 1.0),
        ]

    @property
    def parameters(self) -> dict[str, tuple[float, float, float]]:
        """The value and the two bounds of each parameter of a relationship, as ``term.name``."""
        return {
            f"{term.name}.{name}": (value, *term.relationship.bounds[name])
            for term in self.terms
            for name, value in term.relationship.parameters.items()
        }

    @property
    def differentiable(self) -> bool:
        """Whether there are `parameters`, and the engine can give derivatives by all of them."""
        own = [t.relationship._differentiable for t in self.terms if t.relationship.parameters]
        return bool(own) and all(own) and not self.responses

    def at(self, values: Mapping[str, float]) -> "Design":
        """Return the design with other values of all its `parameters`."""
        terms = (replace(t, relationship=moved(t.relationship, t.name, values)) for t in self.terms)
        return replace(self, terms=tuple(terms))

    @cached_property
    def residual_of(self) -> Array:
        """The place of each record's residual matrix in the stack."""
        return len(self.terms) + (
            np.zeros(len(self.y), int) if self.classes is None else self.classes
        )

    @cached_property
    def units(self) -> Array:
        """(terms, 1, 1), the residual last: what takes reported matrices to standard units."""
        own = [1.0 / (self.typical_weight or 1.0)] * self.components.residuals
        return np.array([*(term.scale for term in self.terms), *own])[:, None, None]

    @cached_property
    def relative_weights(self) -> Array:
        """The weights over the typical one."""
        return self.weights * self.units[-1].item()

    @cached_property
    def uninformed(self) -> Array:
        """The covariances of the stack that do not enter the likelihood, padding aside."""
        seen, pattern = ~np.isnan(self.y), self.components.pattern
        if seen.all():
            return np.zeros(pattern.shape, bool)
        sets = (seen[self.residual_of == k] for k in range(len(self.terms), len(pattern)))
        apart = [own.T.astype(float) @ own == 0.0 for own in sets]
        if not np.any(apart):
            return np.zeros(pattern.shape, bool)
        marks = np.array([*(term.unlinked(seen) for term in self.terms), *apart])
        return np.tile(marks, (self.components.width,) * 2) & pattern


def _once(active: Array, shared: int) -> Array:
    marks = active.copy()
    marks[len(marks) - shared :, 1:] = False
    return marks


def by_cell(x: sparse.csr_array, active: Array, shared: int, seen: Array) -> sparse.csc_array:
    """Return X as in y = Xb + ..., with a row for each recorded cell, in the order of the records.

    It has a column for each of `Design.coefficients`. With two traits, a column c of ``x`` becomes
    (c, 0) and (0, c), or the one column (c, c) if it is shared.
    """
    (records, traits), marks = seen.nonzero(), _once(active, shared)
    entries = sparse.coo_array(x[records])
    at = entries.col, traits[entries.row]
    used, places = active[at], marks.cumsum().reshape(marks.shape)[at] - 1
    return sparse.csc_array(
        (entries.data[used], (entries.row[used], places[used])), (len(records), marks.sum())
    )


def moved(related: Relationship, term: str, values: Mapping[str, float]) -> Relationship:
    """Return a term's relationship at the values of `Design.parameters`."""
    own = {name: float(values[f"{term}.{name}"]) for name in related.parameters}
    return related.at(**own) if own else related
