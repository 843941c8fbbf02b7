"""An estimator aimed at the entropy loss in G: a mode under `auto`, lowered where it is unsure.

The constants were chosen on development populations; docs/choosing.md has the evidence.
"""

from dataclasses import replace

import numpy as np

from bayespen.arrays import Array, pack, unpack
from bayespen.errors import InputError
from bayespen.memory import require
from bayespen.model import Model
from bayespen.optimizer.problem import Problem
from bayespen.penalties import Auto, Penalty
from bayespen.progress import showing_progress
from bayespen.reml.canonical_errors import Canonical
from bayespen.reml.fitting import conclude, estimate
from bayespen.reml.result import Fit
from bayespen.reml.sampling_covariance import ByElement, generalized_inverse
from bayespen.reml.standard_errors import sampling_covariance

PENALTY = Auto(psi=4.0)
# The mode already errs low, so it takes only this share of the step.
_SHARE = 0.25


def lowered(problem: Problem, mode: Array, penalty: Penalty) -> Array:
    """Move the mode's G towards E[G⁻¹]⁻¹, which is the best estimate under entropy loss.

    For an error D with the mode's sampling covariance, E[G⁻¹] is about G⁻¹ + G⁻¹E[DG⁻¹D]G⁻¹. The
    other terms follow by their regression on G, which keeps whatever the data have pinned down.
    """
    found = sampling_covariance(problem, mode, penalty)
    if isinstance(found, Canonical):
        return problem.space.project(mode + _step_in_frame(found))
    assert isinstance(found, ByElement)
    genetic, size = mode[0], mode.shape[-1]
    count = size * (size + 1) // 2
    require(
        80.0 * (len(mode) * count) ** 2,
        f"The adaptive estimate of {size} traits",
        "Use the penalty auto, or fewer traits.",
    )
    covariance = found.among(np.ones(len(mode) * count, bool))[:, :count]
    places = unpack(np.arange(count), size)[0].astype(np.intp)
    products = covariance[places[:, :, None, None], places]
    doubt = np.einsum("ijkl,jk->il", products, np.linalg.inv(genetic))
    step = genetic @ np.linalg.solve(genetic + _SHARE * doubt, genetic) - genetic
    regression = covariance @ generalized_inverse(covariance[:count])[0]
    return problem.space.project(mode + unpack(regression @ pack(step[None]), size))


def _step_in_frame(covariance: Canonical) -> Array:
    """Return the step of `lowered` where G is diagonal, and E[DG⁻¹D] with it. Gaps are ignored."""
    frame, (variances, diagonals) = covariance.frame, covariance.canonical_variances()
    values = frame.values
    step = values**2 / (values + _SHARE * variances @ (1.0 / values)) - values
    both = diagonals[:, :, 0] @ generalized_inverse(diagonals[0, :, 0])[0] @ step
    return frame.change(both[:, None] * np.eye(len(values)))


def adaptive(
    model: Model, *, draws: int | None = None, seed: int = 0, progress: bool = True
) -> Fit:
    """Estimate G with the least expected entropy loss that we know how to reach.

    The estimate is the mode under ``auto`` at ψ = 4, with some genetic variance moved to the
    other terms in the directions where G is least certain.

    Parameters
    ----------
    model
        The data and the model.
    draws, seed
        They have no effect, since nothing is drawn.
    progress
        As in `fit`.

    Returns
    -------
    Fit
        Its standard errors come from the curvature under that prior.
    """
    with showing_progress(progress):
        problem = Problem.of(model)
        problem.components.require_genetic("The adaptive estimate")
        if not problem.components.plain:
            raise InputError(
                "The adaptive estimate has a meaning only where every term has one matrix of all "
                "the traits. Use the penalty auto."
            )
        found, penalty, _ = estimate(model, problem, PENALTY, None)
    assert penalty is not None
    problem, mode = found.problem, found.optimum
    matrices = lowered(problem, mode.matrices[0], penalty)[None]
    value = problem.engine.value_and_gradient(matrices)[0]
    note = "The adaptive estimate trades bias for a smaller error in G. Its heritabilities err low."
    mode = mode._replace(matrices=matrices, log_likelihood=value)
    fit = conclude(found._replace(optimum=mode), penalty, notes=[note])
    return replace(fit, penalty=None, estimator="adaptive")
