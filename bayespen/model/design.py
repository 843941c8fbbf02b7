"""A validated model as plain arrays: all that the likelihood engines see."""

from dataclasses import dataclass

import pandas as pd
from scipy import sparse

from bayespen.arrays import Array
from bayespen.relationship import Pedigree, RelationshipMatrix


@dataclass(frozen=True, eq=False)
class Term:
    """A random term with its own covariance matrix between traits.

    Attributes
    ----------
    name
        ``genetic``, ``permanent`` or the name of a column.
    levels
        The label of each level. With a relationship, all of its IDs, in its order.
    codes
        For each record, its position in ``levels``.
    relationship
        The covariance between levels, or None where they are independent.
    """

    name: str
    levels: pd.Index
    codes: Array
    relationship: Pedigree | RelationshipMatrix | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """The records and design matrices of a model.

    Attributes
    ----------
    y
        Records × traits, NaN where missing. Every record has at least one trait.
    x
        Records × fixed-effect columns: all the columns that any trait uses.
    active
        Columns × traits: whether the trait uses the column. On a trait's own records, the columns
        it uses have full rank.
    weights
        The residual covariance matrix of a record is E divided by its weight.
    terms
        The genetic term, then any further ones. The residual is not among them.
    relatedness
        The share c of G that the genetic term carries: 1 in an animal model, ¼ in a sire model.
        The term has covariance cG and a record's own deviation has E + (1 − c)G.
    """

    y: Array
    x: sparse.csr_array
    active: Array
    weights: Array
    terms: tuple[Term, ...]
    relatedness: float = 1.0
