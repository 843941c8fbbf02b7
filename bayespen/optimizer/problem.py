"""A model's estimation problem: its engine, its space and its constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError
from bayespen.frames import Curvature, Frame
from bayespen.kernels.completion import completed
from bayespen.likelihood import Engine, engine_for
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES, MOST_DENSE, CanonicalEngine
from bayespen.likelihood.directions import takes_directions
from bayespen.likelihood.propagation import Propagation
from bayespen.memory import require
from bayespen.model import Design, Model, check_model
from bayespen.model.components import Components
from bayespen.model.design import ABSENT
from bayespen.optimizer.blocks import Blocks, Chained
from bayespen.optimizer.canonical import maximize_in_frames
from bayespen.optimizer.curvature import curvature_of, positive_spectrum
from bayespen.optimizer.newton import (
    MOST_EVALUATIONS,
    ROUGH,
    TOLERANCE,
    Constraint,
    Cost,
    Optimum,
    maximize_subject_to,
    zeros,
)
from bayespen.optimizer.parameters import Form, Search
from bayespen.optimizer.scales import Scales
from bayespen.optimizer.space import PatternedSpace, Space
from bayespen.optimizer.structure import Structure, structure_of
from bayespen.optimizer.unknown import costs_of_unknown, like_genetic
from bayespen.parallel import threads_for
from bayespen.penalties.base import Penalty, Reference
from bayespen.progress import showing_progress

# Newton's step holds about this many matrices with a row for each covariance.
_WORKING_COPIES = 10
# A search in frames holds about this many pairs of G and E.
_WORKING_PAIRS = 60
# The rise in log L for each element at which a rough REML fit stops.
_PILOT = 1e-3
_KEPT: WeakKeyDictionary[Design, dict[object, "Problem"]] = WeakKeyDictionary()


def _settles(cost: Cost, term: str) -> bool:
    return isinstance(cost, Penalty) and cost.settles(term)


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
class Problem:
    """What to maximize, and over what.

    Attributes
    ----------
    structure
        That of each matrix.
    uninformed, units
        As in the `Design`.
    records
        The number of records, which sets the weight of constraints.
    further
        Other constraints, as a profile likelihood needs.
    known
        The REML estimates, where they are known without a search.
    shape
        The `components`, unless they are plain.
    start, most
        A user's starting values; and the evaluations after which each search stops.
    scales
        What holds the scale of traits that are recorded as categories, if there are any.
    crowded
        Why REML has no maximum, if the traits are too many for the records.
    """

    traits: tuple[str, ...]
    terms: tuple[str, ...]
    engine: Engine
    space: Space
    structure: Structure
    uninformed: Array
    units: Array
    records: int
    further: Sequence[Constraint] = field(default=())
    known: Optimum | None = None
    shape: Components | None = None
    start: Array | None = None
    most: int = MOST_EVALUATIONS
    scales: Scales | None = None
    crowded: str | None = None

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

    @cached_property
    def components(self) -> Components:
        """The shape of the stack."""
        return self.shape or Components.alike(len(self.terms), len(self.traits))

    @cached_property
    def genetic(self) -> Array:
        """Marks the matrices that have the genetic role. There may be none."""
        return np.isin(np.arange(len(self.terms)), self.components.genetic)

    @property
    def _genetic_rank(self) -> int:
        """The greatest rank of G."""
        order = int(self.components.paired.sum())
        return min(int(self.genetic @ self.space.ranks), order) or order

    @property
    def fixed(self) -> Array:
        """(terms, q, q): the covariances held at zero."""
        return self.structure.fixed

    def blocks(self, space: Space | None = None) -> Blocks | None:
        """Return the blocks of the structures, unless they are the matrices themselves."""
        if not self.structure.composite.any():
            return None
        return Blocks(cast(PatternedSpace, space or self.space), self.structure)

    @property
    def unknown(self) -> Array:
        """(terms, q, q): the covariances that neither the data nor the user determine."""
        return self.uninformed & ~self.fixed

    @property
    def fillable(self) -> Array:
        """Those of `unknown` that no structure ties to other covariances."""
        return self.unknown & self.structure.free[:, None, None]

    @property
    def compact(self) -> bool:
        """Whether the search is in the free parameters of the structures."""
        normal = self.scales is None and not isinstance(self.engine, Propagation)
        return normal and self.structure.compact and isinstance(self.space, PatternedSpace)

    @property
    def factored(self) -> bool:
        """Whether, besides, neither it nor the standard errors need a matrix over all elements."""
        counts = self.structure.n_parameters, len(self.components.live)
        return self.compact and takes_directions(self.engine, *counts) and not self.fillable.any()

    @cached_property
    def canonical(self) -> bool:
        """Whether the search is in canonical frames, and forms no matrix over all elements."""
        size, engine = len(self.traits), self.engine
        simple = self.components.plain and not (self.fixed.any() or self.further or self.scales)
        if not (simple and isinstance(engine, CanonicalEngine) and size >= FEWEST_IN_FRAMES):
            return False
        if self.structure.composite.any() or self.uninformed.any():
            return False
        # The blocks are those of complete records.
        return size > MOST_DENSE or 2 * getattr(engine, "gapped", 0) <= size

    def curvature(self, matrices: Array, penalty: Penalty | None) -> tuple[Frame, Curvature]:
        """Return the frame of a point, and the blocks of the information plus the penalty's."""
        frame, acts = Frame.of(matrices), penalty is not None and np.any(penalty.strengths)
        added = penalty.smooth().curvature_in(frame) if penalty is not None and acts else None
        information = cast(CanonicalEngine, self.engine).pair_information(frame)
        return frame, positive_spectrum(frame, curvature_of(information, added))

    @property
    def limit(self) -> int:
        """The evaluations after which a search stops. Cheap steps get five times the default."""
        many = self.canonical and len(self.traits) > MOST_DENSE
        return self.most * (5 if many and self.most == MOST_EVALUATIONS else 1)

    def _in_frames(self, penalty: Penalty | None, start: Array, tolerance: float) -> Optimum:
        each = [np.array([k]) for k in range(len(start))]
        engines = [cast(CanonicalEngine, self.engine.take(k)) for k in each]
        penalties = [penalty.take(k) if penalty and len(each) > 1 else penalty for k in each]
        with showing_progress(), threads_for(100.0 * self.engine.operations):
            return maximize_in_frames(engines, penalties, self.space, start, tolerance, self.limit)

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
        if self.canonical and len(costs) < 2 and all(isinstance(cost, Penalty) for cost in costs):
            penalty = cast(Penalty, costs[0]) if costs else None
            found = self._in_frames(penalty, start, 0.01 * ROUGH if rough else TOLERANCE)
            # Newton's method is the surer at a penalty's kinks.
            if (
                found.converged.all()
                or len(self.traits) > MOST_DENSE
                or self.most < MOST_EVALUATIONS
            ):
                return found
            last = self._by_newton(costs, found.matrices, True, rough)
            return last._replace(evaluations=last.evaluations + found.evaluations)
        return self._by_newton(costs, start, near, rough)

    def _in_parameters(
        self, costs: Sequence[Cost], held: Sequence[Constraint], start: Array, *how: bool
    ) -> Optimum:
        """Search in the structures' free parameters, for each data set in turn."""
        form = Form.of(cast(PatternedSpace, self.space.under(costs)), self.structure)
        found, work = [], self.engine.operations + self.structure.n_parameters**3
        for k, point in enumerate(start):
            given: list[Any] = [self.engine, *costs]
            engine, *own = [each.take(np.array([k])) for each in given] if len(start) > 1 else given
            search = Search(engine, own, held, 4.0 * self.records, self.most)
            with showing_progress(), threads_for(work):
                found.append(search.run(form, point, *how))
        return Optimum(*map(np.concatenate, zip(*found, strict=True)))

    def _in_elements(
        self, costs: Sequence[Cost], held: Sequence[Constraint], start: Array, *how: bool
    ) -> Optimum:
        """Search in all elements of the matrices or of their blocks, for all data sets at once."""
        work, (near, rough) = self.engine.operations + (start[0].size / 2) ** 3, how
        engine, space = cast(Any, self.engine), self.space.under(costs)
        if isinstance(engine, Propagation):
            engine = engine.for_search()
        if blocks := self.blocks(space):
            engine, *costs = (Chained(each, blocks) for each in (engine, *costs))
            held = list(blocks.constraints(list(held)))
            space, start = blocks.space, np.array([blocks.of(point) for point in start])
        with showing_progress(), threads_for(work):
            optimum = maximize_subject_to(
                held, 4.0 * self.records, engine, costs, space, start, near, rough, self.most
            )
        return optimum._replace(matrices=blocks.matrices(optimum.matrices)) if blocks else optimum

    def _by_newton(
        self, costs: Sequence[Cost], start: Array, near: bool, rough: bool, fresh: bool = False
    ) -> Optimum:
        """Maximize. A ``fresh`` start has no estimate of any factors."""
        fixed = self.fixed & ~(self.structure.uncorrelated & self.compact)[:, None, None]
        held = [zeros(fixed, start[0].sum(axis=0))] if fixed.any() else []
        space = self.space.under(costs)
        if self.scales is not None:
            start, constraint = self.scales.held(costs, start)
            held.append(constraint)
        if space is not self.space or (self.scales and isinstance(space, PatternedSpace)):
            start = space.project(start)
        settled = np.array([any(_settles(cost, term) for cost in costs) for term in self.terms])
        if (free := self.fillable).any():
            costs = [*costs, *costs_of_unknown(free, settled, start)]
        given = costs, [*held, *self.further], start, near, rough
        optimum = self._in_parameters(*given, fresh) if self.compact else self._in_elements(*given)
        optimum.matrices[:, self.fixed] = 0.0
        if (left := free & ~settled[:, None, None]).any():
            optimum.matrices[:] = completed(np.where(left, np.nan, optimum.matrices))
        return optimum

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
            start = self._first_guess * np.eye(self.components.order)
            return replace(
                self, known=Optimum(start, np.full(1, np.nan), np.ones(1, bool), np.zeros(1, int))
            )
        large = self.canonical and len(self.traits) > MOST_DENSE and not self.crowded
        if large and self.known is None and not penalty.uses_data and np.any(penalty.strengths):
            return replace(self, known=self._pilot)
        return self

    @cached_property
    def _pilot(self) -> Optimum:
        return self._in_frames(None, self._first_guess, _PILOT)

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
        return self._first_guess if self.start is None else self._given

    def start_for(self, penalty: Penalty) -> Array:
        """Return the user's start, if there is one and the penalty has a value there."""
        with np.errstate(all="ignore"):
            if self.start is not None and np.isfinite(penalty.value_and_gradient(self._given)[0]):
                return self._given
        return self.bent(penalty)

    def _from_scratch(self, rough: bool) -> Optimum:
        if self.compact:
            return self._by_newton([], self._first_guess, False, rough, fresh=True)
        return self.solve([], self._first_guess, rough=rough)

    @property
    def _first_guess(self) -> Array:
        shape, random = self.components, len(self.terms) - self.components.residuals
        shares = np.append(np.full(random, 0.4) / random, np.full(shape.residuals, 0.6))
        frames = shape.frames(self.engine.starting_covariance())
        start = np.where(shape.pattern, shares[:, None, None] * frames, frames)
        if isinstance(space := self.space, PatternedSpace):
            start = np.where(space.pattern | ~shape.pattern, start + space.offset, space.frames)
        gaps = (self.fixed | self.fillable).any(axis=(1, 2), keepdims=True)
        return np.where(gaps, start * np.eye(shape.order), start)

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
            self._genetic_rank,
            self.units,
            self.unknown,
            shape=self.shape,
            diagonal=self.structure.diagonal(self.terms),
        )

    def bent(self, penalty: Penalty | None = None) -> Array:
        """Return a start inside the penalty's domain: the REML estimate, drawn towards P."""
        matrices = self.unpenalized.matrices
        if isinstance(self.space, PatternedSpace) and (
            self.shape or self.structure.composite.any() or not self.space.pattern.all()
        ):
            values = self.space.spectra(matrices)[0].sum(axis=-1) / self.components.sizes
            even = np.maximum(values, 0.01)[..., None, None] * self.space.frames + self.space.offset
            return self.space.project(0.7 * matrices + 0.3 * even)
        count, rank, genetic = len(matrices), self._genetic_rank, self.genetic
        values, vectors = Space(self.space.traits, self.space.ranks, self.space.firm).spectra(
            matrices
        )
        shares = np.maximum(values.mean(axis=-1, keepdims=True), 0.01)
        bent = 0.7 * values + 0.3 * shares
        # A penalty on a range has no value outside it, and the range may be that of other data.
        if penalty and penalty.uses_data and penalty.base_measure == "canonical":
            held = np.broadcast_to(penalty.unpenalized.eigenvalues, (count, rank))[:, None, ::-1]
            bent[:, genetic, -rank:] = 0.7 * held + 0.3 * held.mean(axis=-1, keepdims=True)
        bent *= np.arange(self.space.traits)[::-1] < np.array(self.space.ranks)[:, None]
        parts = (vectors * bent[..., None, :]) @ vectors.swapaxes(-1, -2)
        # Rescale the other terms to what G leaves of P, so that λ is as chosen.
        left = np.linalg.cholesky(matrices.sum(axis=1) - parts[:, genetic].sum(axis=1))
        change = (left @ np.linalg.inv(np.linalg.cholesky(parts[:, ~genetic].sum(axis=1))))[:, None]
        parts[:, ~genetic] = change @ parts[:, ~genetic] @ change.swapaxes(-1, -2)
        return parts if self.space.is_inside(parts).all() else self.space.project(parts)
