"""Genetic covariance matrices by REML, penalized REML and the posterior under the same prior."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `bayespen --help` pays for neither pandas nor numba, and `fit`
# does not pay for PyMC.
_HOMES = {
    "BayespenWarning": "errors",
    "Comparison": "report",
    "ConvergenceWarning": "errors",
    "Fit": "reml",
    "GenomicRelationship": "relationship",
    "InputError": "errors",
    "Model": "model",
    "Pedigree": "relationship",
    "RelationshipMatrix": "relationship",
    "bootstrap": "reml",
    "compare": "report",
    "example": "study",
    "adaptive": "bayes.adaptive",
    "run_study": "report.study",
    "bend": "reml.bending",
    "fit": "reml",
    "path": "report.path",
    "interval": "report",
    "likelihood_ratio_test": "reml",
    "profile": "reml",
    "genomic_relationship": "io.genomic",
    "plot_relationship": "report.kinship",
    "read_pedigree": "io",
    "read_relationship": "io.matrices",
    "single_step": "relationship",
    "write_relationship": "io.matrices",
    "sample": "bayes.sampling",
    "sample_asymptotic": "reml",
    "cross_validate": "reml.accuracy",
    "loo": "bayes.predictive",
    "point_estimate": "statistics.points",
    "posterior_check": "report.checks",
    "predict": "reml.prediction",
    "rank_priors": "bayes.predictive",
    "sample_prior": "bayes.sampling",
    "sensitivity": "report.sensitivity",
    "to_pymc": "bayes.graph",
    "simulate": "study",
    "simulate_half_sibs": "study",
}

_PACKAGES = ("penalties", "statistics", "tuning")

__all__ = sorted([*_HOMES, *_PACKAGES])


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"bayespen.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayespen' has no attribute {name!r}")
    return getattr(import_module(f"bayespen.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
