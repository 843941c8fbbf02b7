"""The chain rule, from the covariance matrices to the blocks that hold their parameters.

If G = ΓΓ' + Ψ, the stack (G, E) is estimated as (ΓΓ', E, Ψ). With J the derivative of the first
stack's elements σ by the second's, a gradient g becomes J'g, and a Hessian H becomes
J'HJ + Σₑ gₑ∇²σₑ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayespen.arrays import (
    Array,
    diagonal,
    outer,
    pack,
    pack_gradient,
    transpose,
    unpack_gradient,
)
from bayespen.likelihood import Evaluation
from bayespen.optimizer.covariance import Block, CovarianceStructure
from bayespen.optimizer.newton import Constraint
from bayespen.optimizer.space import PatternedSpace
from bayespen.optimizer.structure import Structure


@dataclass(frozen=True, eq=False)
class Blocks:
    """The map from the blocks of all terms to their covariance matrices.

    The stack of blocks has each term's first block in that term's place, and the further blocks at
    the end. ``whole`` is the space of the covariance matrices themselves.
    """

    whole: PatternedSpace
    structure: Structure

    @cached_property
    def layout(self) -> list[tuple[int, Block]]:
        """For each block, the place of its matrix and its description."""
        each = [one.blocks(size) for one, size in self.structure]
        further = [(k, block) for k, own in enumerate(each) for block in own[1:]]
        return [*enumerate(own[0] for own in each), *further]

    @cached_property
    def owners(self) -> Array:
        """For each block, the place of its matrix."""
        return np.array([k for k, _ in self.layout])

    @cached_property
    def space(self) -> PatternedSpace:
        """The space of the blocks."""
        whole, entries = self.whole, self.whole.entries[self.owners]
        for marks, (k, block) in zip(entries, self.layout, strict=True):
            marks[self.structure.own(k)] = block.entries
        return replace(
            whole,
            ranks=tuple(block.rank for _, block in self.layout),
            entries=entries,
            frames=whole.frames[self.owners],
            offset=np.broadcast_to(whole.offset, whole.frames.shape)[self.owners]
            * ~self.structure.composite[self.owners, None, None],
            firm=np.asarray(whole.firm)[self.owners],
        )

    @cached_property
    def complements(self) -> Array:
        """Marks the entries b that are no parameters, since a + b is held constant."""
        marks = np.array([block.complement for _, block in self.layout])
        return self.space.pattern & marks[:, None, None]

    @cached_property
    def _composite(self) -> list[tuple[int, CovarianceStructure, tuple[Array, ...], Array, Array]]:
        """For each matrix that is a function of its blocks, what the chain rule needs.

        That is its place, its structure, the index of its blocks, and its rows and columns of J.
        """
        found, present = [], self.structure.present
        for k in np.flatnonzero(self.structure.composite).tolist():
            mine = self.owners == k
            columns = np.flatnonzero(pack(mine[:, None, None] & outer(present[k])))
            index, rows = (
                np.ix_(mine, present[k], present[k]),
                columns[: len(columns) // mine.sum()],
            )
            found.append((k, self.structure.each[k], index, rows, columns))
        return found

    def of(self, matrices: Array) -> Array:
        """Return the blocks that are nearest to one stack of matrices."""
        blocks = matrices[self.owners]
        for k, one, index, _, _ in self._composite:
            own = self.structure.own(k)
            variances = diagonal(self.whole.frames[k][own])
            blocks[index] = one.nearest(matrices[k][own], variances, self.whole.floors[k])
        return self.space.restore(self.space.excess(blocks))

    def matrices(self, blocks: Array) -> Array:
        """Return the covariance matrices that blocks stand for."""
        result, own = blocks[..., : len(self.whole.ranks), :, :].copy(), blocks * self.space.pattern
        for k, one, index, _, _ in self._composite:
            rows, columns = self.structure.own(k)
            result[..., k, rows, columns] = one.matrix(own[..., index[0], index[1], index[2]])
        return result

    def jacobian(self, blocks: Array) -> Array:
        """Return J for each point; or just one, if it is constant."""
        if blocks.ndim > 3 and not all(one.linear for one in self.structure.each):
            return np.array([self.jacobian(point) for point in blocks])
        point = blocks.reshape(-1, *blocks.shape[-3:])[0]
        result = np.eye(len(pack(self.whole.pattern)), len(pack(point)))
        for _, one, index, rows, columns in self._composite:
            result[np.ix_(rows, columns)] = one.jacobian(point[index])
        return result

    def curvature(self, blocks: Array, gradient: Array) -> Array:
        """Return Σₑ gₑ∇²σₑ for each of a stack of points."""
        result = np.zeros((len(blocks), *[len(pack(blocks[0]))] * 2))
        for _, one, index, rows, columns in self._composite:
            for target, point, packed in zip(result, blocks, pack_gradient(gradient), strict=True):
                target[np.ix_(columns, columns)] = one.curvature(point[index], packed[rows])
        return result

    def constraints(self, others: list[Constraint]) -> Iterator[Constraint]:
        """Restate constraints in terms of the blocks, and add a + b = constant for each pair."""
        for other in others:

            def restated(blocks: Array, other: Constraint = other) -> tuple[Array, Array]:
                values, rows = other(self.matrices(blocks))
                return values, rows @ self.jacobian(blocks)

            yield restated
        if (marks := pack(self.complements)).any():
            own = np.eye(len(marks))[marks] / pack(self.space.frames)[marks, None]
            rows = own + np.roll(own, -len(marks) // len(self.layout), axis=1)
            yield lambda b: (pack(b) @ rows.T - 1.0, np.broadcast_to(rows, (len(b), *rows.shape)))


@dataclass(frozen=True, eq=False)
class Chained:
    """An engine or a cost as a function of the blocks, by the chain rule."""

    inner: Any
    blocks: Blocks

    @property
    def patience(self) -> float:
        """The slow steps to allow before the observed information is computed."""
        return float(self.inner.patience)

    @property
    def _curved(self) -> bool:
        return not all(one.linear for one in self.blocks.structure.each)

    def _gradient(self, gradient: Array, jacobian: Array) -> Array:
        packed = (pack_gradient(gradient)[..., None, :] @ jacobian)[..., 0, :]
        return np.ascontiguousarray(unpack_gradient(packed, gradient.shape[-1]))

    def evaluate(self, point: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return log L, its gradient J'g, and the information J'HJ − Σₑ gₑ∇²σₑ."""
        value, gradient, information = self.inner.evaluate(self.blocks.matrices(point), observed)
        jacobian = self.blocks.jacobian(point)
        information = transpose(jacobian) @ information @ jacobian
        if self._curved:
            information -= self.blocks.curvature(point, gradient)
        return Evaluation(value, self._gradient(gradient, jacobian), information)

    def value_and_gradient(self, point: Array) -> tuple[Array, Array]:
        """Return log L or the cost, and its gradient J'g."""
        value, gradient = self.inner.value_and_gradient(self.blocks.matrices(point))
        return value, self._gradient(gradient, self.blocks.jacobian(point))

    def hessian(self, point: Array, caution: Array | float = 0.0) -> Array:
        """Return the cost's Hessian, J'HJ + Σₑ gₑ∇²σₑ."""
        matrices, jacobian = self.blocks.matrices(point), self.blocks.jacobian(point)
        hessian = transpose(jacobian) @ self.inner.hessian(matrices, caution) @ jacobian
        if self._curved:
            hessian += self.blocks.curvature(point, self.inner.value_and_gradient(matrices)[1])
        return hessian

    def take(self, index: Array) -> "Chained":
        """Select problems."""
        return replace(self, inner=self.inner.take(index))
