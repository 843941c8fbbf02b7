"""What a fit maximizes and over what, and which searches that allows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from bayespen.arrays import Array
from bayespen.likelihood import Engine
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES, MOST_DENSE, CanonicalEngine
from bayespen.likelihood.directions import takes_directions
from bayespen.likelihood.propagation import Propagation
from bayespen.model.components import Components
from bayespen.optimizer.blocks import Blocks
from bayespen.optimizer.newton import (
    MOST_EVALUATIONS,
    Constraint,
    Optimum,
)
from bayespen.optimizer.scales import Scales
from bayespen.optimizer.space import PatternedSpace, Space
from bayespen.optimizer.structure import Structure


@dataclass(frozen=True, eq=False)
class Formulation:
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

    @cached_property
    def components(self) -> Components:
        """The shape of the stack."""
        return self.shape or Components.alike(len(self.terms), len(self.traits))

    @cached_property
    def genetic(self) -> Array:
        """Marks the matrices that have the genetic role. There may be none."""
        return np.isin(np.arange(len(self.terms)), self.components.genetic)

    @property
    def genetic_rank(self) -> int:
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

    @property
    def limit(self) -> int:
        """The evaluations after which a search stops. Cheap steps get five times the default."""
        many = self.canonical and len(self.traits) > MOST_DENSE
        return self.most * (5 if many and self.most == MOST_EVALUATIONS else 1)
