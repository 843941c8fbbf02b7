"""Best linear unbiased estimates and predictions, with their error variances."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from bayespen.arrays import Array
from bayespen.model.design import Design, Term
from bayespen.model.fixed import group_columns


class Effects(NamedTuple):
    """A number for each effect: its value, or its error variance.

    Attributes
    ----------
    fixed
        Columns × traits.
    genetic
        Levels × coordinates of the genetic term, with its genetic groups. Empty if there is none.
    terms
        Levels × coordinates of each random term, without genetic groups.
    """

    fixed: Array
    genetic: Array
    terms: tuple[Array, ...]

    @property
    def arrays(self) -> tuple[Array, ...]:
        """All the arrays in one row."""
        return self.fixed, self.genetic, *self.terms

    @classmethod
    def of(cls, arrays: list[Array]) -> "Effects":
        """Invert `arrays`."""
        return cls(arrays[0], arrays[1], tuple(arrays[2:]))


def own_variances(term: Term) -> Array:
    """Return the diagonal of K, in standard units."""
    return term.relationship._diagonal() / term.scale


class Predictor(ABC):
    """What predicts every level of a normal design's terms. ``columns`` names those of its X."""

    def __init__(self, design: Design, columns: tuple[str, ...]) -> None:
        self.design, self.traits = design, design.y.shape[1]
        self.genotypes = [term.relationship._genotypes() for term in design.terms]
        self.genetic = bool(design.components.genetic)
        if self.genetic:
            self.groups, shares = group_columns(design.genetic, columns)
            # A group shifts all records alike, as the first coefficient does with this multiple.
            self.shares = shares / design.genetic.incidence.values[0, 0]

    @abstractmethod
    def solve(self, matrices: Array) -> Any:
        """Do all the work that depends on the covariance matrices alone."""

    @abstractmethod
    def values(self, solution: Any, y: Array | None = None) -> Effects:
        """Return the solutions, for the model's records or for other values of them."""

    @abstractmethod
    def variances(self, solution: Any) -> Effects:
        """Return the error variances. That may use up the solution."""

    @abstractmethod
    def index_variances(self, solution: Any, weights: Array) -> Array:
        """Return the error variances of a weighted sum of each level's genetic effects.

        The first row is without its genetic groups, the second with. That may use up the solution.
        """

    def with_groups(self, fixed: Array, terms: tuple[Array, ...]) -> Effects:
        """Complete the effects: a breeding value is its groups' mean plus its own deviation."""
        if not self.genetic:
            return Effects(fixed, np.empty((0, 0)), terms)
        genetic = terms[0].copy()
        genetic[:, : self.traits] += self.shares @ fixed[self.groups]
        return Effects(fixed, genetic, terms)
