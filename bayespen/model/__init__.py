"""Data, design matrices and random terms, validated once."""

from bayespen.model.design import Design, Term
from bayespen.model.model import Model, check_model

__all__ = ["Design", "Model", "Term", "check_model"]
