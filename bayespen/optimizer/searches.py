"""Give a problem to the search that suits it.

One term with many traits is searched in canonical frames. All else goes to Newton's method: in the
free parameters of compact structures, or in all elements.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.completion import completed
from bayespen.likelihood.canonical import MOST_DENSE, CanonicalEngine
from bayespen.likelihood.propagation import Propagation
from bayespen.optimizer.blocks import Chained
from bayespen.optimizer.canonical import maximize_in_frames
from bayespen.optimizer.formulation import Formulation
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
from bayespen.optimizer.space import PatternedSpace
from bayespen.optimizer.unknown import costs_of_unknown
from bayespen.parallel import threads_for
from bayespen.penalties.base import Penalty
from bayespen.progress import showing_progress


def solve(
    problem: Formulation, costs: Sequence[Cost], start: Array, near: bool, rough: bool
) -> Optimum:
    """Maximize from ``start``, of shape (problems, terms, q, q)."""
    if problem.canonical and len(costs) < 2 and all(isinstance(cost, Penalty) for cost in costs):
        penalty = cast(Penalty, costs[0]) if costs else None
        found = in_frames(problem, penalty, start, 0.01 * ROUGH if rough else TOLERANCE)
        # Newton's method is the surer at a penalty's kinks.
        if (
            found.converged.all()
            or len(problem.traits) > MOST_DENSE
            or problem.most < MOST_EVALUATIONS
        ):
            return found
        last = by_newton(problem, costs, found.matrices, True, rough)
        return last._replace(evaluations=last.evaluations + found.evaluations)
    return by_newton(problem, costs, start, near, rough)


def in_frames(
    problem: Formulation, penalty: Penalty | None, start: Array, tolerance: float
) -> Optimum:
    """Search in canonical frames, to a ``tolerance`` for each element."""
    each = [np.array([k]) for k in range(len(start))]
    engines = [cast(CanonicalEngine, problem.engine.take(k)) for k in each]
    penalties = [penalty.take(k) if penalty and len(each) > 1 else penalty for k in each]
    with showing_progress(), threads_for(100.0 * problem.engine.operations):
        return maximize_in_frames(
            engines, penalties, problem.space, start, tolerance, problem.limit
        )


def by_newton(
    problem: Formulation,
    costs: Sequence[Cost],
    start: Array,
    near: bool,
    rough: bool,
    fresh: bool = False,
) -> Optimum:
    """Maximize. A ``fresh`` start has no estimate of any factors."""
    fixed = problem.fixed & ~(problem.structure.uncorrelated & problem.compact)[:, None, None]
    held = [zeros(fixed, start[0].sum(axis=0))] if fixed.any() else []
    space = problem.space.under(costs)
    if problem.scales is not None:
        start, constraint = problem.scales.held(costs, start)
        held.append(constraint)
    if space is not problem.space or (problem.scales and isinstance(space, PatternedSpace)):
        start = space.project(start)
    settled = np.array([any(_settles(cost, term) for cost in costs) for term in problem.terms])
    if (free := problem.fillable).any():
        costs = [*costs, *costs_of_unknown(free, settled, start)]
    given = costs, [*held, *problem.further], start, near, rough
    optimum = (
        _in_parameters(problem, *given, fresh) if problem.compact else _in_elements(problem, *given)
    )
    optimum.matrices[:, problem.fixed] = 0.0
    if (left := free & ~settled[:, None, None]).any():
        optimum.matrices[:] = completed(np.where(left, np.nan, optimum.matrices))
    return optimum


def _settles(cost: Cost, term: str) -> bool:
    return isinstance(cost, Penalty) and cost.settles(term)


def _in_parameters(
    problem: Formulation,
    costs: Sequence[Cost],
    held: Sequence[Constraint],
    start: Array,
    *how: bool,
) -> Optimum:
    """Search in the structures' free parameters, for each data set in turn."""
    form = Form.of(cast(PatternedSpace, problem.space.under(costs)), problem.structure)
    found, work = [], problem.engine.operations + problem.structure.n_parameters**3
    for k, point in enumerate(start):
        given: list[Any] = [problem.engine, *costs]
        engine, *own = [each.take(np.array([k])) for each in given] if len(start) > 1 else given
        search = Search(engine, own, held, 4.0 * problem.records, problem.most)
        with showing_progress(), threads_for(work):
            found.append(search.run(form, point, *how))
    return Optimum(*map(np.concatenate, zip(*found, strict=True)))


def _in_elements(
    problem: Formulation,
    costs: Sequence[Cost],
    held: Sequence[Constraint],
    start: Array,
    *how: bool,
) -> Optimum:
    """Search in all elements of the matrices or of their blocks, for all data sets at once."""
    work, (near, rough) = problem.engine.operations + (start[0].size / 2) ** 3, how
    engine, space = cast(Any, problem.engine), problem.space.under(costs)
    if isinstance(engine, Propagation):
        engine = engine.for_search()
    if blocks := problem.blocks(space):
        engine, *costs = (Chained(each, blocks) for each in (engine, *costs))
        held = list(blocks.constraints(list(held)))
        space, start = blocks.space, np.array([blocks.of(point) for point in start])
    with showing_progress(), threads_for(work):
        optimum = maximize_subject_to(
            held, 4.0 * problem.records, engine, costs, space, start, near, rough, problem.most
        )
    return optimum._replace(matrices=blocks.matrices(optimum.matrices)) if blocks else optimum
