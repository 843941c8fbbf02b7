"""Point estimates: the optimizer, the choice of ψ, and their uncertainty."""

from bayespen.reml.fitting import fit
from bayespen.reml.result import Fit
from bayespen.reml.tuning import LikelihoodRule

__all__ = ["Fit", "LikelihoodRule", "fit"]
