"""Pick the engine that suits a design, and keep it for as long as the design lives."""

from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from bayespen.arrays import Array
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES
from bayespen.likelihood.cells import CellEngine
from bayespen.likelihood.completed import CompletedEngine
from bayespen.likelihood.dense import DenseSolver
from bayespen.likelihood.engine import Centred, Engine, PointwiseEngine, centre
from bayespen.likelihood.equations import build_equations, solver_holds_matrix
from bayespen.likelihood.levels import LevelEngine
from bayespen.likelihood.mixed import MixedModelEngine, Solver
from bayespen.likelihood.propagation import Linearized, Propagation
from bayespen.likelihood.sparse.solver import SparseSolver
from bayespen.likelihood.spectral import spectral_engine
from bayespen.memory import capacity, require
from bayespen.model.design import Design

Dense = TypeVar("Dense", bound=PointwiseEngine)

# Beyond this many cells, the observed information costs more than any fit without it.
_MOST_CELLS = 6000
# From this many traits, with at most this share of cells recorded, the cells may be taken by level.
_FEWEST_BY_LEVEL, _MOST_RECORDED = 8, 0.4
# The most records that are rotated for the sake of many traits.
_MOST_ROTATED = 12_000
# What a step of the optimizer costs besides its engine, in operations.
_OVERHEAD = 1e8
_BUILT: WeakKeyDictionary[Design, Engine] = WeakKeyDictionary()


def _related(design: Design) -> tuple[Array, Array]:
    """Return the first term's dense matrix for the levels in use, and each record's row."""
    used, codes = design.terms[0].in_use()
    return design.terms[0].among(used), codes[0]


def _cheapest(engines: list[Dense], design: Design) -> Dense:
    """Choose among dense engines, which do their costly work when first asked for a value."""
    room, individuals = capacity(), len(design.terms[0].in_use()[0])
    best = min(engines, key=lambda engine: (max(engine.memory, room), engine.operations))
    require(
        best.memory,
        f"The dense equations for {individuals:,} individuals and {best.y.shape[1]} traits",
        "Complete records with no further random term need far less. Otherwise analyse "
        "fewer traits or individuals at a time.",
    )
    return best


def _by_equations(design: Design, centred: Centred, *options: Any) -> MixedModelEngine:
    equations, order = build_equations(design, centred, *options), design.components.order
    solver: Solver = (
        DenseSolver(equations, _related(design)[0], order)
        if solver_holds_matrix(design)
        else SparseSolver(equations, order)
    )
    return MixedModelEngine(design, centred, equations, solver)


def mixed_model_engine(
    design: Design, centred: Centred, everyone: bool = False, together: Array | None = None
) -> MixedModelEngine:
    """Build the mixed-model equations, sparse or dense as the relationship calls for."""
    engine = _by_equations(design, centred, everyone, together)
    return _cheapest([engine], design) if solver_holds_matrix(design) else engine


def _general_engine(design: Design, centred: Centred) -> PointwiseEngine:
    """Return the best engine for data that the spectral one cannot take."""
    dense = [term for term in design.terms if not term.relationship._sparse]
    # With many traits, a rotation of the records costs far less than blocks of their order.
    # So it may with a few, if sparse equations would have a large dense block.
    records, traits = design.y.shape
    if design.one_term and not design.differentiable and records <= _MOST_ROTATED:
        rival = traits**4.0 * records * (traits >= FEWEST_IN_FRAMES)
        rival += float(traits * design.terms[0].relationship._clique) ** 3
        if rival > 0.5 * records**3:
            rotated = CompletedEngine(design, centred, *_related(design))
            if rotated.operations < rival:
                return _cheapest([rotated], design)
    if not dense:
        return mixed_model_engine(design, centred)
    engines: list[PointwiseEngine] = [CellEngine(design, centred)]
    # Equations that invert matrices are slow to lay out, so those that cannot win are not tried.
    inverted = sum(len(term.in_use()[0]) for term in dense[solver_holds_matrix(design) :])
    if np.count_nonzero(~np.isnan(design.y)) > inverted * design.components.order:
        engines.insert(0, _by_equations(design, centred))
    if design.one_term:
        engines.append(CompletedEngine(design, centred, *_related(design)))
    return _cheapest(engines, design)


def _by_level(design: Design, centred: Centred) -> LevelEngine | None:
    """Return the engine for tables that are mostly empty, unless another is likely to be faster."""
    seen, order = ~np.isnan(design.y), design.components.order
    if seen.shape[1] < _FEWEST_BY_LEVEL or seen.mean() > _MOST_RECORDED or design.differentiable:
        return None
    engine = LevelEngine(design, centred)
    if any(not term.relationship._sparse for term in design.terms):
        rival = float(seen.sum()) ** 3
    else:
        # The equations have a few products of whole blocks for each record, in plain loops.
        rival = 100.0 * len(seen) * len(design.pieces) * order**3
    return engine if engine.operations < rival and engine.memory < capacity() else None


def _with_observed(engine: PointwiseEngine, design: Design, centred: Centred) -> PointwiseEngine:
    """Let an engine give the observed information too, if the data are few.

    A fit that has stalled tends to stay so for long. So it is worth the cost once the slow steps
    have cost a quarter of one evaluation of it.
    """
    if (cells := np.count_nonzero(engine.seen)) <= _MOST_CELLS:
        dense = CellEngine(design, centred)
        operations, memory = dense.cost_of_expected
        if memory < 0.25 * capacity():
            step = engine.operations + 2.0 * cells * len(engine.live) ** 2 + _OVERHEAD
            engine.expected = dense.expected_information
            engine.patience = max(0.25 * operations / step, 3.0)
    return engine


def pointwise_engine(design: Design, centred: Centred | None = None) -> PointwiseEngine:
    """Return the fastest engine that holds the records themselves, and not rotated rows."""
    if design.responses:
        return Propagation(design, _general_engine)
    centred = centred or centre(design)
    engine = _by_level(design, centred) or _general_engine(design, centred)
    return _with_observed(engine, design, centred)


def engine_for(design: Design) -> Engine:
    """Return the fastest engine that applies to a design."""
    if design in _BUILT:
        return _BUILT[design]
    if design.responses:
        _BUILT[design] = pointwise_engine(design)
    else:
        centred = centre(design)
        _BUILT[design] = spectral_engine(design, centred) or pointwise_engine(design, centred)
    return _BUILT[design]


def linearized(design: Design, matrices: Array) -> Linearized:
    """Return the normal model that stands for one with other responses, at some matrices."""
    engine = engine_for(design)
    assert isinstance(engine, Propagation), "normal traits need no pseudo-records"
    return engine.linearized(matrices)
