"""How individuals are related: pedigrees and relationship matrices."""

from bayespen.relationship.matrix import RelationshipMatrix
from bayespen.relationship.pedigree import Pedigree

__all__ = ["Pedigree", "RelationshipMatrix"]
