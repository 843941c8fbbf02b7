"""One G for all groups, each with its own other matrices.

The groups are independent, so log L = Σ log Lₖ(G, Σₖ), where Σₖ stands for group k's residual and
further matrices. That is a likelihood of the *joint stack* (G, Σ₁, Σ₂, ...), which the usual
optimizer maximizes. G is shared in the units in which it is reported, so relationship matrices on
different scales, families and weights make no difference.

A liability's G is reported at a residual variance of 1. So the groups share its residual variance
too, and only the first group's phenotypic variance is held at 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from bayespen.arrays import Array, diagonal, outer, pack, unpack
from bayespen.comparison.groups.matching import Groups
from bayespen.likelihood import Engine, Evaluation
from bayespen.likelihood.propagation import Propagation
from bayespen.optimizer.covariance import WithZeros
from bayespen.optimizer.newton import Constraint, Optimum
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.space import PatternedSpace
from bayespen.optimizer.structure import Structure


@dataclass(frozen=True, eq=False)
class Place:
    """Where a group's own stack lies in the joint one.

    Attributes
    ----------
    entries
        For each entry of its stack, the position in the flattened joint stack.
    factors
        What takes each of those to the group's standard units.
    """

    entries: Array
    factors: Array

    def own(self, joint: Array) -> Array:
        """Return the group's stack for each of some joint stacks."""
        return joint.reshape(len(joint), -1).take(self.entries, axis=1) * self.factors

    def elements(self, joint: Array) -> Array:
        """Return the position of each of the group's elements among those of a joint stack."""
        return pack(unpack(np.arange(len(pack(joint))), joint.shape[-1]).take(self.entries))


def searching(engine: Engine) -> Engine:
    """Return an engine for one search, whose pseudo-records, if any, go on from point to point."""
    return engine.for_search() if isinstance(engine, Propagation) else engine


@dataclass(frozen=True, eq=False)
class JointEngine:
    """The sum of the groups' log likelihoods, as far as Newton's method needs an `Engine`."""

    engines: Sequence[Engine]
    places: Sequence[Place]

    @property
    def patience(self) -> float:
        """The slow steps to allow before the observed information is computed."""
        return max(engine.patience for engine in self.engines)

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations of the costliest group."""
        return max(engine.operations for engine in self.engines)

    def starting_covariance(self) -> Array:
        """Return a rough P of the first group, for each data set."""
        return self.engines[0].starting_covariance()

    def take(self, index: Array) -> "JointEngine":
        """Select data sets."""
        return replace(self, engines=[engine.take(index) for engine in self.engines])

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Add up the values; and by the chain rule, the gradients and the information."""
        count, size = pack(matrices).shape
        value, gradient = np.zeros(count), np.zeros((count, matrices[0].size))
        information = np.zeros((count, size, size))
        for engine, place in zip(self.engines, self.places, strict=True):
            part, at = engine.evaluate(place.own(matrices), observed), place.elements(matrices[0])
            value += part.value
            gradient[:, place.entries] += part.gradient * place.factors
            information[:, at[:, None], at] += part.information * outer(pack(place.factors))
        return Evaluation(value, gradient.reshape(matrices.shape), information)


@dataclass(frozen=True, eq=False)
class JointProblem(Problem):
    """The problem of the joint stack, whose searches start from the groups' own estimates."""

    common: "Common" = field(kw_only=True)

    @cached_property
    def unpenalized(self) -> Optimum:
        """The REML estimate, for an engine with one data set.

        Where the groups disagree, there can be a maximum near the G of each. So the search starts
        from the mean G and from each group's, and the highest end is kept.
        """
        engines = cast(JointEngine, self.engine).engines
        each = zip(self.common.problems, engines, strict=True)
        own = (p if p.engine is engine else replace(p, engine=engine) for p, engine in each)
        genetic, others = self.common.in_joint_units([p.unpenalized.matrices[0] for p in own])
        starts = [np.concatenate([g[None], others]) for g in (genetic.mean(axis=0), *genetic)]
        engine = JointEngine([*map(searching, engines)], self.common.places)
        search = replace(self, engine=cast(Engine, engine))
        ends = [search.solve([], self.space.project(start[None])) for start in starts]
        return max(ends, key=lambda end: end.log_likelihood[0] + 1e-4 * end.converged[0])


def _linear(rows: Array, values: Array, matrices: Array) -> tuple[Array, Array]:
    """Hold some sums of the elements at these values, as a `Constraint`."""
    return pack(matrices) @ rows.T - values, np.broadcast_to(rows, (len(matrices), *rows.shape))


@dataclass(frozen=True, eq=False)
class Common:
    """The model with one G, made from the groups' own problems.

    The joint stack has the traits in the common order, and G in the first group's standard units.
    """

    groups: Groups
    problems: Sequence[Problem]

    @cached_property
    def places(self) -> list[Place]:
        """The place of each group."""
        found, start, order = [], 1, self.problems[0].components.order
        for problem, rows in zip(self.problems, self.groups.orders, strict=True):
            slots = np.append(0, start + np.arange(len(problem.terms) - 1))[:, None, None]
            back, start = np.argsort(rows), start + len(slots) - 1
            entries = (slots * order + back[:, None]) * order + back
            factors = np.where(slots == 0, problem.units / self.problems[0].units[0], 1.0)
            found.append(Place(entries, factors * np.ones(entries.shape)))
        return found

    def _joined(self, stacks: Sequence[Array]) -> tuple[Array, Array]:
        """Return the groups' first matrices, and all their others, in the common order."""
        each = [self.groups.ordered(k, stack) for k, stack in enumerate(stacks)]
        return np.array([own[0] for own in each]), np.concatenate([own[1:] for own in each])

    def _stacked(self, stacks: Sequence[Array]) -> Array:
        """Return the joint stack that has the first group's first matrix."""
        genetic, others = self._joined(stacks)
        return np.concatenate([genetic[:1], others])

    def in_joint_units(self, stacks: Sequence[Array]) -> tuple[Array, Array]:
        """Return each group's G, and all their other matrices, as the joint stack has them."""
        return self._joined([s / at.factors for s, at in zip(stacks, self.places, strict=True)])

    def _listed(self, each: Sequence[Any]) -> tuple[Any, ...]:
        """Join what the groups have for each matrix, with the first group's for G."""
        return each[0][0], *(item for own in each for item in own[1:])

    def _space(self, structure: Structure) -> PatternedSpace:
        """Return the space of the joint stack, in which each matrix has its own group's floor."""
        each = []
        for problem in self.problems:
            space = problem.space
            if isinstance(space, PatternedSpace):
                each.append((space.frames, np.broadcast_to(space.offset, space.frames.shape)))
            else:
                frames = problem.components.frames(problem.engine.starting_covariance()[0])
                each.append((frames, np.zeros(frames.shape)))
        genetic, others = self.in_joint_units([frames for frames, _ in each])
        # The harmonic mean keeps the floor of G low for the group that varies least.
        frames = np.concatenate([np.linalg.inv(np.linalg.inv(genetic).mean(axis=0))[None], others])
        frames[structure.diagonal_floors] *= np.eye(frames.shape[-1])
        spaces = [problem.space for problem in self.problems]
        return PatternedSpace(
            frames.shape[-1],
            self._listed([space.ranks for space in spaces]),
            np.array(self._listed([space.firm for space in spaces])),
            entries=self._stacked([space.pattern for space in spaces]),
            frames=frames,
            offset=self._stacked([offset for _, offset in each]),
        )

    def _scales(self, shape: tuple[int, ...]) -> list[Constraint]:
        """Return what holds the scale of categories, in a joint stack of this shape."""
        if (scales := self.problems[0].scales) is None:
            return []
        residuals = np.cumsum([len(problem.terms) - 1 for problem in self.problems])
        rows, values = [], []
        for t, variance in zip(scales.traits, scales.variances, strict=True):
            marks = np.zeros((len(residuals), *shape))
            marks[np.arange(len(residuals)), residuals, t, t] = 1.0
            own, held = pack(marks), np.full(len(residuals), variance)
            if scales.liabilities[t]:
                own, held[1:] = own - own[0], 0.0
                own[0, self.places[0].elements(marks[0])] = scales.shape.variance_rows[t]
            rows.append(own)
            values.append(held)
        return [partial(_linear, np.concatenate(rows), np.concatenate(values))]

    @cached_property
    def problem(self) -> Problem:
        """The problem of the joint stack."""
        own = self.problems
        pattern = self._stacked([p.components.pattern for p in own])
        genetic, others = self._joined([p.uninformed for p in own])
        uninformed = np.concatenate([genetic.all(axis=0, keepdims=True), others])
        # Zeros, such as those of a trait without a residual, go with the order of the traits.
        kinds, zeros = self._listed([p.structure.each for p in own]), [p.fixed for p in own]
        each = (
            WithZeros(marks[np.ix_(rows, rows)]) if isinstance(one, WithZeros) else one
            for one, marks, rows in zip(kinds, self._stacked(zeros), diagonal(pattern), strict=True)
        )
        structure = Structure(tuple(each), diagonal(pattern))
        return JointProblem(
            self.groups.traits,
            self._listed([p.terms for p in own]),
            cast(Engine, JointEngine([p.engine for p in own], self.places)),
            self._space(structure),
            structure,
            uninformed,
            np.array(self._listed([p.units for p in own])),
            sum(p.records for p in own),
            further=self._scales(pattern.shape),
            common=self,
        )

    def on(self, engines: Sequence[Engine]) -> Problem:
        """Return the joint problem for other data of the same designs."""
        return replace(self.problem, engine=cast(Engine, JointEngine(engines, self.places)))

    @property
    def genetic(self) -> pd.DataFrame:
        """The estimate of the common G as it is reported, with NaN for what no group informs."""
        joint, rows = self.problem, self.groups.rows
        stacks = [place.own(joint.unpenalized.matrices)[0] for place in self.places]
        unknown = joint.unknown[0, : len(rows), : len(rows)]
        return pd.DataFrame(np.where(unknown, np.nan, self.groups.genetic(stacks)[0]), rows, rows)
