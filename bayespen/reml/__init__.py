"""Point estimates: the optimizer, the choice of ψ, and their uncertainty."""

from bayespen.reml.asymptotic import sample_asymptotic
from bayespen.reml.fitting import fit
from bayespen.reml.nesting import LikelihoodRatio, likelihood_ratio_test
from bayespen.reml.profiles import profile
from bayespen.reml.replicates import bootstrap
from bayespen.reml.result import Fit

__all__ = [
    "Fit",
    "LikelihoodRatio",
    "bootstrap",
    "fit",
    "likelihood_ratio_test",
    "profile",
    "sample_asymptotic",
]
