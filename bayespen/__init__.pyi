# The public names. Editors read this file, and so does the lazy loader in __init__.py.

from . import distributions, extending, penalties, statistics, tuning
from .bayes.bayes_factor import bayes_factor
from .bayes.evidence import evidence
from .bayes.pymc_model import to_pymc
from .bayes.sampling import sample, sample_prior
from .comparison.arviz_data import to_arviz
from .comparison.groups.comparing import compare_groups
from .comparison.leave_one_out import loo, rank_priors
from .comparison.methods_text import methods_paragraph
from .comparison.path import path
from .comparison.posterior_check import posterior_check
from .comparison.psi_evidence import psi_evidence
from .comparison.report import write_report
from .comparison.sensitivity import sensitivity
from .comparison.side_by_side import Comparison, compare
from .errors import BayespenWarning, ConvergenceWarning, InputError
from .io.export import write_csv
from .io.genotypes.reader import genomic_relationship
from .io.matrices import read_relationship, write_relationship
from .io.tables.pedigree import read_pedigree
from .model import Model
from .model.specification import Dominance, Legendre, Maternal, Spatial, Term
from .pooling.pooled import pool
from .prediction.accuracy import cross_validate
from .prediction.breeding_values import predict
from .prediction.draws import sample_effects
from .prediction.means import means
from .prediction.wald import wald
from .relationship import GenomicRelationship, Pedigree, RelationshipMatrix, single_step
from .reml.adaptive import adaptive
from .reml.bending import bend
from .reml.fitting import fit
from .reml.result import Fit
from .report.plots import plot_relationship
from .statistics.points import point_estimate
from .store import load, save
from .study.running import run_study
from .study.simulate import example, simulate, simulate_half_sibs
from .uncertainty.asymptotic import sample_asymptotic
from .uncertainty.bootstrap import bootstrap
from .uncertainty.intervals import interval
from .uncertainty.likelihood_ratio import likelihood_ratio_test
from .uncertainty.null_test import null_test
from .uncertainty.profiles import profile

__version__: str

__all__ = [
    "BayespenWarning",
    "Comparison",
    "ConvergenceWarning",
    "Dominance",
    "Fit",
    "GenomicRelationship",
    "InputError",
    "Legendre",
    "Maternal",
    "Model",
    "Pedigree",
    "RelationshipMatrix",
    "Spatial",
    "Term",
    "adaptive",
    "bayes_factor",
    "bend",
    "bootstrap",
    "compare",
    "compare_groups",
    "cross_validate",
    "distributions",
    "evidence",
    "example",
    "extending",
    "fit",
    "genomic_relationship",
    "interval",
    "likelihood_ratio_test",
    "load",
    "loo",
    "means",
    "methods_paragraph",
    "null_test",
    "path",
    "penalties",
    "plot_relationship",
    "point_estimate",
    "pool",
    "posterior_check",
    "predict",
    "profile",
    "psi_evidence",
    "rank_priors",
    "read_pedigree",
    "read_relationship",
    "run_study",
    "sample",
    "sample_asymptotic",
    "sample_effects",
    "sample_prior",
    "save",
    "sensitivity",
    "simulate",
    "simulate_half_sibs",
    "single_step",
    "statistics",
    "to_arviz",
    "to_pymc",
    "tuning",
    "wald",
    "write_csv",
    "write_relationship",
    "write_report",
]
