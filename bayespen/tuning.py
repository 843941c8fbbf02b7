"""Rules that choose the tuning factor ψ. Give one to `bayespen.fit` as ``tuning``."""

from bayespen.reml.path import MEYER_GRID
from bayespen.reml.tuning import LikelihoodRule
from bayespen.reml.validation import CrossValidation, LeastLoss, Population, ValidationSet

__all__ = [
    "MEYER_GRID",
    "CrossValidation",
    "LeastLoss",
    "LikelihoodRule",
    "Population",
    "ValidationSet",
]
