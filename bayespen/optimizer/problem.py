"""A model's estimation problem: how it is set up, and its REML estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError
from bayespen.frames import Curvature, Frame
from bayespen.likelihood import Engine, engine_for
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES, MOST_DENSE, CanonicalEngine
from bayespen.likelihood.propagation import Propagation
from bayespen.memory import require
from bayespen.model import Design, Model, check_model
from bayespen.model.design import ABSENT
from bayespen.optimizer import searches, starts
from bayespen.optimizer.curvature import curvature_of, positive_spectrum
from bayespen.optimizer.formulation import Formulation
from bayespen.optimizer.newton import (
    Cost,
    Optimum,
)
from bayespen.optimizer.scales import Scales
from bayespen.optimizer.space import PatternedSpace, Space
from bayespen.optimizer.structure import Structure, structure_of
from bayespen.optimizer.unknown import like_genetic
from bayespen.penalties.base import Penalty, Reference

# Newton's step holds about this many matrices with a row for each covariance.
_WORKING_COPIES = 10
# A search in frames holds about this many pairs of G and E.
_WORKING_PAIRS = 60
# The rise in log L for each element at which a rough REML fit stops.
_PILOT = 1e-3
_KEPT: WeakKeyDictionary[Design, dict[object, "Problem"]] = WeakKeyDictionary()


def _space(design: Design, structure: Structure, engine: Engine) -> Space:
    shape = design.components
    places = np.arange(len(structure.ranks))
    firm = np.isin(places, shape.genetic) | (places >= len(places) - shape.residuals)
    # Floors that are shares of P would let unknown covariances lower them, by endless small steps.
    unknown = (design.uninformed & ~structure.fixed).any()
    apart = design.link_variances.any() or design.without_residual
    if shape.plain and not (structure.diagonal_floors.any() or unknown or apart):
        return Space(shape.order, structure.ranks, firm)
    frames = shape.frames(engine.starting_covariance()[0])
    frames[structure.diagonal_floors] *= np.eye(shape.order)
    ranks, entries, offset = np.array(structure.ranks), shape.pattern.copy(), np.zeros(frames.shape)
    residuals, traits = slice(len(design.terms), None), np.arange(shape.traits)
    if apart and structure.composite[residuals].any():
        raise InputError(
            "The residual matrix cannot have this structure where a trait has no residual, or a "
            "link with a variance of its own. Leave it unstructured, or make it diagonal."
        )
    offset[residuals, traits, traits] = design.link_variances * design.has_residual
    for t in design.without_residual:
        variance = design.link_variances[t] or ABSENT * frames[-1, t, t]
        for part in (entries, frames):
            part[residuals, t], part[residuals, :, t] = 0, 0
        frames[residuals, t, t] = variance
        ranks[residuals] -= 1
    given: dict[str, Any] = {"entries": entries, "frames": frames, "offset": offset}
    return PatternedSpace(shape.order, tuple(ranks.tolist()), firm, **given)


def _crowded(design: Design, traits: tuple[str, ...]) -> str | None:
    """Say if some trait follows exactly from the others that its records have."""
    if len(traits) < FEWEST_IN_FRAMES:
        return None
    seen = 1.0 - np.isnan(design.y)
    counts, fixed = seen.sum(axis=0), design.active.sum(axis=0)
    beside = (seen.T @ seen == counts[:, None]).sum(axis=1)
    if (beside <= counts - fixed).all():
        return None
    t = int(np.argmin(counts - fixed - beside))
    return (
        f"{beside[t]:,} traits are too many for the {counts[t]:,.0f} records of {traits[t]!r}, "
        f"less {count(fixed[t], 'fixed effect')}. REML then has no maximum, nor has a penalty that "
        "leaves P free or builds on REML, auto among them. Use at most "
        f"{counts[t] - fixed[t]:,.0f} traits, and better half as many, such as leading principal "
        "components. Or fit with a penalty that holds both G and E: inverse-wishart, or "
        'Correlation(terms=("genetic", "residual"), target="diagonal") with a psi.'
    )


@dataclass(frozen=True, eq=False)
class Problem(Formulation):
    """A `Formulation` that can be solved, and that keeps its REML estimate."""

    @classmethod
    def of(cls, model: Model, structure: Structure | None = None) -> "Problem":
        """Return the problem of a model, by default with unstructured matrices.

        It is kept for as long as the model, so that all its fits and posteriors share one REML
        estimate.
        """
        check_model(model)
        kept, structure = _KEPT.setdefault(model.design, {}), structure or structure_of(model)
        if structure.key not in kept:
            kept[structure.key] = cls._new(model, structure)
        return kept[structure.key]

    @classmethod
    def _new(cls, model: Model, structure: Structure) -> "Problem":
        design = model.design
        size = len(design.components.live)
        if structure.compact and not design.responses:
            count = structure.n_parameters
            require(
                8.0 * _WORKING_COPIES * count**2,
                f"Estimating {count:,} parameters for {len(model.traits):,} traits",
                "Give every matrix a structure, such as a diagonal residual, or use fewer factors.",
            )
            found = cls.on(model, structure, engine_for(design))
            if found.factored:
                return found
        if design.one_term and len(model.traits) >= FEWEST_IN_FRAMES and not design.responses:
            found = cls.on(model, structure, engine_for(design))
            if found.canonical:
                require(
                    _WORKING_PAIRS * 16.0 * len(model.traits) ** 2,
                    f"Fitting {len(model.traits):,} traits",
                )
                return found
        require(
            8.0 * _WORKING_COPIES * size**2,
            f"Estimating the {size:,} covariances of {len(model.traits):,} traits",
            "Analyse fewer traits at a time, or their leading principal components.",
        )
        return cls.on(model, structure, engine_for(design))

    @classmethod
    def on(cls, model: Model, structure: Structure, engine: Engine) -> "Problem":
        """Return the problem of a model whose likelihood comes from a given engine."""
        design = model.design
        space = _space(design, structure, engine)
        given = structure, design.uninformed, design.units, model.n_records
        named: dict[str, Any] = {"shape": design.shape, "scales": Scales.of(design)}
        named["crowded"] = None if structure.compact else _crowded(design, model.traits)
        return cls(model.traits, model.terms, engine, space, *given, **named)

    def curvature(self, matrices: Array, penalty: Penalty | None) -> tuple[Frame, Curvature]:
        """Return the frame of a point, and the blocks of the information plus the penalty's."""
        frame, acts = Frame.of(matrices), penalty is not None and np.any(penalty.strengths)
        added = penalty.smooth().curvature_in(frame) if penalty is not None and acts else None
        information = cast(CanonicalEngine, self.engine).pair_information(frame)
        return frame, positive_spectrum(frame, curvature_of(information, added))

    def information(self, matrices: Array) -> Array:
        """Return the information that standard errors rest on.

        That is the average one, except for pseudo-records, which it would treat as known.
        """
        return self.engine.evaluate(matrices, isinstance(self.engine, Propagation)).information

    def take(self, index: Array) -> "Problem":
        """Select data sets, where the engine holds many."""
        return replace(self, engine=self.engine.take(index), known=None)

    def solve(
        self, costs: Sequence[Cost], start: Array, near: bool = False, rough: bool = False
    ) -> Optimum:
        """Maximize from ``start``, of shape (problems, terms, q, q)."""
        return searches.solve(self, costs, start, near, rough)

    @cached_property
    def unpenalized(self) -> Optimum:
        """The REML estimate of each data set."""
        if self.known is not None:
            return self.known
        if self.crowded:
            raise InputError(self.crowded)
        if self.start is not None:
            return self.solve([], self._given)
        if not (self.structure.free.all() or self.compact):
            # The leading directions at full rank lead to the highest of the structured maxima.
            space = replace(self.space, ranks=self.components.sizes)
            full = replace(self, space=space, structure=self.structure.relaxed)
            first = full._from_scratch(bool(self.structure.composite.any()))
            last = self.solve([], self.space.project(first.matrices))
            return last._replace(evaluations=last.evaluations + first.evaluations)
        return self._from_scratch(False)

    def for_penalty(self, penalty: Penalty) -> "Problem":
        """Return the problem with a cheaper `unpenalized`, if the penalty takes nothing from it.

        With many traits that is a rough REML estimate, which serves as a start and for the prior's
        share. Where REML has no maximum, it only divides the variances among the terms.
        """
        if self.crowded and penalty.keeps_regular:
            start = starts.first_guess(self) * np.eye(self.components.order)
            return replace(
                self, known=Optimum(start, np.full(1, np.nan), np.ones(1, bool), np.zeros(1, int))
            )
        large = self.canonical and len(self.traits) > MOST_DENSE and not self.crowded
        if large and self.known is None and not penalty.uses_data and np.any(penalty.strengths):
            return replace(self, known=self._pilot)
        return self

    @cached_property
    def _pilot(self) -> Optimum:
        return searches.in_frames(self, None, starts.first_guess(self), _PILOT)

    @cached_property
    def _given(self) -> Array:
        """The user's start, as a stack of one point of the space."""
        assert self.start is not None
        return self.space.project(np.where(self.fixed, 0.0, self.start)[None])

    @property
    def plain_start(self) -> Array | None:
        """Where the search for `unpenalized` starts; None if it has stages or constraints."""
        if self.crowded or self.compact or self.fixed.any() or not self.structure.free.all():
            return None
        return starts.first_guess(self) if self.start is None else self._given

    def start_for(self, penalty: Penalty) -> Array:
        """Return the user's start, if there is one and the penalty has a value there."""
        with np.errstate(all="ignore"):
            if self.start is not None and np.isfinite(penalty.value_and_gradient(self._given)[0]):
                return self._given
        return self.bent(penalty)

    def _from_scratch(self, rough: bool) -> Optimum:
        if self.compact:
            return searches.by_newton(self, [], starts.first_guess(self), False, rough, fresh=True)
        return self.solve([], starts.first_guess(self), rough=rough)

    @cached_property
    def reference(self) -> Reference:
        """The REML estimate, as penalties take it."""
        matrices = like_genetic(self.unpenalized.matrices[0], self.fillable, self.genetic)
        if self.scales is not None:
            matrices = self.components.with_unit_residuals(matrices, self.scales.liabilities)
        return Reference(
            self.traits,
            self.terms,
            matrices,
            self.genetic_rank,
            self.units,
            self.unknown,
            shape=self.shape,
            diagonal=self.structure.diagonal(self.terms),
        )

    def bent(self, penalty: Penalty | None = None) -> Array:
        """Return a start inside the penalty's domain: the REML estimate, drawn towards P."""
        return starts.bent(self, self.unpenalized.matrices, penalty)
