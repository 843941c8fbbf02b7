"""Data, design matrices and random terms, validated once."""

from bayespen.model.design import Design, Term
from bayespen.model.model import Model

__all__ = ["Design", "Model", "Term"]
