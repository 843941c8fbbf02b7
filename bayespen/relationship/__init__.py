"""How individuals are related: pedigrees, genomic and combined relationship matrices."""

from bayespen.relationship.combined import single_step
from bayespen.relationship.genomic import GenomicRelationship
from bayespen.relationship.matrix import RelationshipMatrix
from bayespen.relationship.pedigree import Pedigree

__all__ = ["GenomicRelationship", "Pedigree", "RelationshipMatrix", "single_step"]
