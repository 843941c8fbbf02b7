"""The model of a null hypothesis: a term left out, kept to fewer traits, or of lower rank.

It is cut from the full model's design, and not built from the data again. So it has the very same
records, weights and fixed effects, genetic groups included, and the two REML likelihoods compare.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, cast

import numpy as np

from bayespen.arrays import Array, pack
from bayespen.display import count
from bayespen.errors import InputError, some, unknown
from bayespen.likelihood import Engine, Evaluation
from bayespen.likelihood.canonical import MOST_DENSE
from bayespen.likelihood.choice import pointwise_engine
from bayespen.likelihood.engine import PointwiseEngine
from bayespen.likelihood.propagation import Propagation
from bayespen.likelihood.spectral import SpectralEngine
from bayespen.likelihood.stacked import with_records, with_values
from bayespen.model import Model
from bayespen.model.components import Components
from bayespen.model.patterns import expanded
from bayespen.model.specification import listed
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.structure import Structure
from bayespen.relationship.field import Field
from bayespen.relationship.labels import find_column
from bayespen.statistics.variables import parts_of


class Hypothesis(NamedTuple):
    """That a term has no variance in some traits, or that its matrix has a given rank.

    ``slot`` is the place of the term's matrix in the stack, and ``rows`` marks the rows tested.
    """

    term: str
    traits: tuple[str, ...]
    rank: int | None
    slot: int
    rows: Array

    @classmethod
    def of(
        cls, model: Model, term: str, traits: str | Iterable[str] | None, rank: int | None
    ) -> "Hypothesis":
        """Check the arguments of `null_test` that have these names."""
        shape, random = model.design.components, len(model.design.terms)
        parts = {p.name: p for p in parts_of(model.terms, shape) if p.symmetric and p.slot < random}
        if not parts:
            raise InputError("The model has no random term, so there is no variance to test.")
        if not isinstance(term, str) or term not in parts:
            raise unknown("random term to test", term, parts, "the model")
        slot, names = parts[term].slot, np.tile(model.traits, shape.width)
        rows = np.zeros(shape.order, bool)
        rows[parts[term].rows] = shape.present[slot, parts[term].rows]
        if traits is not None:
            if rank is not None:
                raise InputError("Test some traits or a rank, not both.")
            named = expanded(listed(traits), model.traits)
            chosen = [find_column(name, model.traits, "the traits") for name in named]
            if not chosen:
                raise InputError("Name at least one trait to test, or leave traits out for all.")
            if idle := [name for name in chosen if name not in names[rows]]:
                raise InputError(f"The term {term!r} does not act on {some(map(repr, idle))}.")
            rows &= np.isin(names, chosen)
        if rank is not None:
            if not isinstance(rank, Integral) or not 0 <= rank < rows.sum():
                raise InputError(
                    f"The {term} matrix is {rows.sum()} × {rows.sum()}, so the rank to test is a "
                    f"whole number from 0 to {rows.sum() - 1}, not {rank!r}."
                )
            if rank and rows.sum() < shape.sizes[slot]:
                raise InputError(
                    "Direct and maternal effects share one matrix, so neither has a rank of its "
                    "own to test. Test their traits instead."
                )
        tested = tuple(trait for trait in model.traits if trait in names[rows])
        return cls(term, tested, int(rank) if rank else None, slot, rows)

    @property
    def denied(self) -> str:
        """What the hypothesis says that there is none of."""
        if self.rank:
            return f"{self.term} variance in more than {count(self.rank, 'dimension')}"
        return f"{self.term} variance in {'any of ' * (len(self.traits) > 1)}{some(self.traits)}"


@dataclass(frozen=True, eq=False)
class Embedding:
    """Where the null model's stack of matrices, the ``part``, lies in that of the ``whole``.

    ``slots`` has the place there of each of its matrices.
    """

    whole: Components
    part: Components
    slots: Array

    def widened(self, matrices: Array) -> Array:
        """Return the full model's matrices, with zeros for what the null model lacks."""
        result, size = np.zeros(matrices.shape[:-3] + self.whole.pattern.shape), self.part.order
        result[..., self.slots, :size, :size] = matrices * self.part.pattern
        return self.whole.padded(result)

    def narrowed(self, matrices: Array) -> Array:
        """Return the entries that the null model has a place for."""
        return matrices[..., self.slots, : self.part.order, : self.part.order]

    @cached_property
    def elements(self) -> Array:
        """The place of each of the null model's elements among those of the full one."""
        marks = np.zeros(self.whole.pattern.shape, bool)
        marks[self.slots, : self.part.order, : self.part.order] = True
        return np.flatnonzero(pack(marks))


@dataclass(frozen=True, eq=False)
class Restricted:
    """The null model's likelihood, from the full model's engine with some variances at zero."""

    inner: Engine
    embedding: Embedding

    @property
    def patience(self) -> float:
        """The slow steps to allow before the observed information is computed."""
        return self.inner.patience

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations of an evaluation."""
        return self.inner.operations

    def starting_covariance(self) -> Array:
        """Return a rough phenotypic covariance matrix for each data set."""
        return self.inner.starting_covariance()

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return log L, and its derivatives by the null model's elements."""
        within, own = self.embedding, self.embedding.elements
        value, gradient, information = self.inner.evaluate(within.widened(matrices), observed)
        gradient = within.narrowed(gradient) * within.part.pattern
        return Evaluation(value, gradient, information[..., own[:, None], own])

    def take(self, index: Array) -> "Restricted":
        """Select data sets."""
        return replace(self, inner=self.inner.take(index))


def _without(model: Model, slot: int, rows: Array) -> tuple[Model, Embedding]:
    """Return the model without some rows of a matrix, or without the term, if those are all."""
    design, shape = model.design, model.design.components
    present, terms = shape.present.copy(), list(design.terms)
    present[slot] &= ~rows
    acts = present[slot].reshape(shape.width, -1)[: terms[slot].width]
    terms[slot] = replace(terms[slot], acts=acts)
    if not acts.any():
        del terms[slot]
    slots = np.flatnonzero(present.any(axis=1))
    width = max((term.width for term in terms), default=1)
    part = Components(
        present[slots, : width * shape.traits],
        shape.moments[slots, :width, :width],
        shape.shares[slots],
        min(shape.own, width),
        shape.residuals,
        genetic=tuple(k for k, term in enumerate(terms) if term.genetic),
    )
    names = {term.name for term in terms}
    further = tuple(term for term in model._settings.further if term.name in names)
    smaller = model._changed(
        design=replace(design, terms=tuple(terms), shape=None if part.plain else part),
        _settings=replace(model._settings, further=further),
        _related=model._related if "genetic" in names else None,
    )
    return smaller, Embedding(shape, part, slots)


def _check_variance_left(null: Model) -> None:
    """Refuse a null model in which a normal trait has neither a residual nor its spatial term."""
    design = null.design
    covered = design.has_residual | design.has_error_variances
    covered |= [family.kind != "normal" for family in design.families]
    for term, present in zip(design.terms, design.components.present, strict=False):
        covered |= present[: len(covered)] & isinstance(term.relationship, Field)
    if not covered.all():
        raise InputError(
            "Without a nugget, the spatial term is the residual, and no model is left if its "
            "variance is zero. Test it in the model with a nugget."
        )


def _structure(
    model: Model, embedding: Embedding, full: Structure, hypothesis: Hypothesis
) -> Structure:
    """Return the full model's structures for the matrices that the null model keeps."""
    slots, (term, _, rank, slot, _) = embedding.slots.tolist(), hypothesis
    if slot in slots and (full.composite[slot] or (rank and full.fixed[slot].any())):
        raise InputError(
            f"The {term} matrix has a structure ({full.each[slot].name}), which does not go with "
            f"a test of {'its rank' if rank else 'some traits'}. Leave it unstructured."
        )
    if rank and rank >= full.ranks[slot]:
        raise InputError(f"The fit's {term} matrix has rank {full.ranks[slot]}. Test a lower one.")
    ranks = [rank if rank and k == slot else full.ranks[k] for k in slots]
    others = {place: full.each[k] for place, k in enumerate(slots) if full.composite[k]}
    return Structure.of(model, ranks, embedding.narrowed(full.fixed), others)


@dataclass(frozen=True, eq=False)
class NullModel:
    """The null model and its problem.

    Its likelihood comes from the full model's engine, which saves a second rotation or ordering.
    But equations without a whole term are much smaller, and so get an engine of their own. So do
    traits that are not normal, whose pseudo-records belong to one search.
    """

    model: Model
    problem: Problem
    embedding: Embedding

    @classmethod
    def of(cls, model: Model, full: Problem, hypothesis: Hypothesis) -> "NullModel":
        """Return the null model, given the full one and its problem."""
        rows = hypothesis.rows & (hypothesis.rank is None)
        model, embedding = _without(model, hypothesis.slot, rows)
        design, structure = model.design, _structure(model, embedding, full.structure, hypothesis)
        _check_variance_left(model)
        engine = cast(Engine, Restricted(full.engine, embedding))
        if hypothesis.rank and full.canonical and len(model.traits) > MOST_DENSE:
            engine = full.engine
        smaller = len(model.terms) < len(full.terms) and not isinstance(full.engine, SpectralEngine)
        if smaller or design.responses or design.differentiable:
            engine = pointwise_engine(design)
        return cls(model, Problem.on(model, structure, engine), embedding)

    def beside(self, full: Problem) -> Problem:
        """Return the null problem for the data sets that a full problem holds."""
        own: Any = self.problem.engine
        if isinstance(own, Propagation):
            return replace(self.problem, engine=with_records(own, cast(Any, full.engine).design))
        if self.problem.canonical:
            return replace(self.problem, engine=full.engine)
        if not isinstance(own, PointwiseEngine):
            return replace(self.problem, engine=replace(own, inner=full.engine))
        values = cast(Any, full.engine).y.reshape(-1, *own.y.shape)
        return replace(self.problem, engine=with_values(own, values))

    def nearest(self, matrices: Array) -> Array:
        """Return points of the null model near those of the full one."""
        part = self.embedding.part.padded(self.embedding.narrowed(matrices))
        return self.problem.space.project(part)
