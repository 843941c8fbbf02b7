"""The sparse `Solver`: `symbolic` orders the equations once, and `numeric` factorizes them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Array
from bayespen.likelihood.equations import Equations
from bayespen.likelihood.mixed_kernels import UNROLLED, unit_for
from bayespen.likelihood.sparse import numeric
from bayespen.likelihood.sparse.dissection import dissect
from bayespen.likelihood.sparse.numeric import factorize_panel, invert_panel
from bayespen.likelihood.sparse.symbolic import Layout, analyse, locate
from bayespen.memory import require
from bayespen.parallel import free_cores, on_threads

# From this many blocks in the root's rows, the work on them repays starting threads.
_LARGE = 200_000
# Nested dissection leaves dense the nodes that meet no plot, such as ancestors. Beyond this many,
# minimum degree is tried too.
_MOST_APART = 500


def _operations(layout: Layout) -> float:
    widths, heights = 1.0 * np.diff(layout.first), 1.0 * np.diff(layout.row_start)
    return float(((widths + heights) ** 3 - heights**3).sum() / 3.0)


def _ordered(equations: Equations, traits: int) -> tuple[Array, Layout]:
    """Return each node's position in the order of elimination, and the layout of the factor."""
    graph, found = (equations.rows, equations.columns, len(equations.groups)), []
    if equations.grids:
        position, layout, apart = dissect(*graph, equations.grids)
        if apart <= _MOST_APART:
            return position, layout
        found.append((position, layout))
    found.append(analyse(*graph, traits, 48 if traits <= UNROLLED else 0))
    return min(found, key=lambda each: _operations(each[1]))


class SparseSolver:
    """Equations ordered once, and factorized by supernodes at each point."""

    name = "sparse"

    def __init__(self, equations: Equations, traits: int) -> None:
        self.unit = unit_for(traits)
        self.position, self.layout = _ordered(equations, traits)
        self.order = np.argsort(self.position)
        widths = np.diff(self.layout.first) * traits
        heights = np.diff(self.layout.row_start) * traits
        self.root = numeric.root_of(self.layout, traits <= UNROLLED)
        self.root_start = len(self.position) - (len(self.root.starts) - 1)
        self.tallest = int(heights.max())
        self.size = int(self.layout.base[-1]) * traits**2
        self.workspace = int((heights * (heights + widths)).max()) + traits**2
        sides = len(equations.groups) * equations.sides / equations.channels * (traits + 1) / 2
        blocks = 2 * (len(equations.rows) + sides) + self.layout.base[-2]
        self.memory = 8.0 * (self.size + self.workspace + blocks * traits**2)
        require(
            self.memory,
            f"Factorizing {len(self.position) * traits:,} mixed-model equations",
        )
        rows, columns = self.position[equations.rows], self.position[equations.columns]
        flipped = rows < columns
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        owner, row = locate(self.layout, rows, columns)
        stride = widths[owner]
        offset = self.layout.base[owner] * traits + row * stride + columns
        self.where = np.column_stack(
            [
                (offset - self.layout.first[owner]) * traits,
                np.where(flipped, 1, stride),
                np.where(flipped, stride, 1),
            ]
        )

    @property
    def operations(self) -> float:
        """The floating-point operations of one factorization."""
        return _operations(self.layout) * len(self.unit) ** 3

    def by_rows(self, function: Callable[..., None], *arguments: object) -> None:
        """Call ``function(*arguments, part, parts)`` on threads if the root is large."""
        if len(self.root.entries) < _LARGE:
            function(*arguments, 0, 1)
        else:
            parts = free_cores()
            on_threads(lambda part: function(*arguments, part, parts), range(parts))

    def factorize(self, blocks: Array) -> "SparseFactor":
        """Factorize, given the block of each linked pair."""
        unit, layout = self.unit, self.layout
        panels, work = np.zeros(self.size), np.empty(self.workspace)
        self.by_rows(numeric.move, unit, panels, blocks, self.where, True)
        determinant = numeric.factorize(unit, layout, panels, work, self.root_start)
        if self.root_start < len(self.position):
            self.by_rows(numeric.update, unit, layout, self.root, panels)
            determinant += factorize_panel(len(unit), layout, len(layout.first) - 2, panels, work)
        return SparseFactor(self, panels, determinant)


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """The Cholesky factor at one point."""

    solver: SparseSolver
    panels: Array
    log_determinant: float

    def solve(self, right: Array) -> Array:
        """Solve for a right-hand side of nodes × traits."""
        solver = self.solver
        ordered = right.take(solver.order, axis=0)
        numeric.solve(solver.unit, solver.layout, self.panels, ordered)
        return ordered.take(solver.position, axis=0)

    def quadratic(self, rights: Array) -> Array:
        """Return R'C⁻¹R, for right-hand sides R of nodes × traits × sides."""
        solver, sides = self.solver, rights.shape[-1]
        ordered = rights.take(solver.order, axis=0).reshape(-1, sides)
        work = np.empty(solver.tallest * sides + 1)
        numeric.whiten(len(solver.unit), solver.layout, self.panels, ordered, work)
        return ordered.T @ ordered

    def inverse(self) -> Array:
        """Return the block of the inverse for each linked pair, overwriting the factor."""
        solver, panels, traits = self.solver, self.panels, len(self.solver.unit)
        unit, layout, work, products = (
            solver.unit,
            solver.layout,
            np.empty(solver.workspace),
            panels,
        )
        if width := (len(solver.position) - solver.root_start) * traits:
            invert_panel(traits, layout, len(layout.first) - 2, panels, work)
            solver.by_rows(numeric.mirror, panels[-(width**2) :].reshape(width, width))
            products = np.empty(len(panels) - width**2)
            solver.by_rows(numeric.multiply, unit, layout, solver.root, panels, products)
        numeric.invert(unit, layout, panels, work, solver.root_start, products)
        blocks = np.empty((len(solver.where), traits, traits))
        solver.by_rows(numeric.move, unit, panels, blocks, solver.where, False)
        return blocks
