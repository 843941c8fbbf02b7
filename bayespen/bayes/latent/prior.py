"""The prior of the matrices, where traits are not all normal."""

import numpy as np

from bayespen.arrays import Array
from bayespen.bayes.latent.density import rescaled, rough_matrices
from bayespen.errors import InputError
from bayespen.model import Model
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.structure import Structure
from bayespen.penalties.base import Penalty, Reference
from bayespen.penalties.names import bind, check_eigenvalues
from bayespen.reml.fitting import penalize, unmixed
from bayespen.tuning.normalizers import summed_out
from bayespen.tuning.rules import Hyperprior, Rule

_OTHERS = "Use auto, lkj, inverse-wishart or hierarchical"


def _rough_reference(model: Model, structure: Structure, variances: Array) -> Reference:
    """Return what gives a penalty its scale, where it needs no estimate."""
    design = model.design
    # Each term of a liability then has the residual's variance of 1.
    variances = np.where(rescaled(design), len(model.terms), variances)
    matrices, order = rough_matrices(model, variances), design.components.order
    known = matrices, order, design.units, design.uninformed
    held = structure.diagonal(model.terms)
    return Reference(model.traits, model.terms, *known, shape=design.shape, diagonal=held)


def latent_prior(
    model: Model, structure: Structure, variances: Array, penalty: Penalty, rule: Rule | None
) -> tuple[Penalty, list[str]]:
    """Return a penalty with its hyperparameters and ψ, and notes; or refuse it as a prior.

    A centre and a tuned ψ come from the approximate likelihood, as in `fit`. Otherwise the traits'
    rough latent ``variances`` are its scale, unless it comes from a fit and has that one's.
    """
    (penalty, rule), notes = unmixed(penalty, rule), list[str]()
    check_eigenvalues(penalty, model)
    if penalty.confines:
        raise InputError(
            f"The prior {penalty.name} confines eigenvalues to a range, which the sampler for "
            f"traits that are not normal cannot do. {_OTHERS}."
        )
    if (tuned := not isinstance(rule, Hyperprior | None)) or penalty.needs_estimate:
        problem = Problem.of(model, structure)
        if tuned:
            penalty, _, said = penalize(model, problem, penalty, rule)
            notes += said
        else:
            penalty = bind(penalty.for_shape(problem.components), problem.reference)
        notes.append(
            f"The prior's {'strength' if tuned else 'centre'} was estimated and is treated as "
            "known. That uses the data twice, and intervals are too narrow: much so where ψ is "
            "large."
        )
    else:
        penalty = bind(penalty, _rough_reference(model, structure, variances))
    if isinstance(rule, Hyperprior):
        return summed_out(penalty, structure, canonical=False), notes
    if penalty.improper:
        raise InputError(
            f"Traits that are not normal need a proper prior, and {penalty!r} is not, as "
            f"{penalty.improper}. {_OTHERS}."
        )
    return penalty, notes
