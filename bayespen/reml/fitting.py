"""Plain and penalized REML."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayespen.aliases import Matrix
from bayespen.arrays import Array
from bayespen.checks import check_count
from bayespen.errors import ConvergenceWarning, InputError, warn_of
from bayespen.kernels.linalg import invert
from bayespen.model import Model, check_model
from bayespen.optimizer.covariance import CovarianceStructure
from bayespen.optimizer.newton import MOST_EVALUATIONS, Optimum
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.relationships import Joint, joint_reml, maximize_jointly
from bayespen.optimizer.structure import structure_of
from bayespen.penalties.base import Penalty
from bayespen.penalties.hyperprior import PsiMixture
from bayespen.penalties.names import bind, check_eigenvalues, resolve
from bayespen.progress import showing_progress
from bayespen.reml.notes import (
    CURE,
    approximation_notes,
    boundary_notes,
    margin_notes,
    overruled_notes,
    several_maxima_notes,
    stopped_note,
    unit_notes,
    unknown_notes,
    vanished_notes,
)
from bayespen.reml.prior_share import prior_share
from bayespen.reml.result import Fit
from bayespen.reml.sampling_covariance import ByElement
from bayespen.reml.standard_errors import sampling_covariance
from bayespen.statistics.labels import Labels, stack_of
from bayespen.statistics.ratios import ratios
from bayespen.tuning.rules import Hyperprior, Rule, resolve_rule
from bayespen.tuning.search import Penalized


def fit(
    model: Model,
    penalty: str | Penalty | None = None,
    *,
    psi: float | Sequence[float] | None = None,
    tuning: str | Rule | None = None,
    rank: int | Mapping[str, int] | None = None,
    zero: Mapping[str, str | Iterable[Sequence[str]]] | None = None,
    structure: Mapping[str, str | CovarianceStructure] | None = None,
    progress: bool = True,
    start: Fit | Mapping[str, Matrix] | None = None,
    max_iterations: int = MOST_EVALUATIONS,
) -> Fit:
    """Estimate the covariance matrices by REML, with or without a penalty.

    Parameters
    ----------
    model
        The data and the model.
    penalty
        A name from `bayespen.penalties.NAMES`, or a penalty object. ``"auto"`` needs no tuning.
        None is plain REML.
    psi
        The penalty's strength; or a pair, for its genetic and its residual part.
    tuning
        A rule that chooses ψ: a name such as ``"L10%"`` or ``"CV3"``, or an object from
        `bayespen.tuning`. If ψ is given nowhere, the rule is ``"L5%"``. ``"hyperprior"`` gives ψ a
        prior and sums it out, and the estimate is then the mode under that mixture.
    rank
        The rank of the genetic matrix, or a dict of ranks by random term.
    zero
        Covariances to hold at zero, by term: ``"diagonal"``, or a list of pairs of traits.
        ``direct_maternal`` takes ``"all"``, or pairs with the direct effect first.
    structure
        By term: ``"diagonal"``; ``"factor-analytic-K"`` for K factors and specific variances; or
        your own `bayespen.extending.CorrelationStructure`.
    progress
        Show the iterations and log L on standard error, once the fit has lasted a few seconds.
    start
        Starting values: an earlier fit, or every matrix by name, as in its ``covariances``. A
        tuning rule uses them for the REML estimate alone.
    max_iterations
        The most evaluations of the likelihood in each search: that for the REML estimate, and that
        at each ψ. A fit that stops there has the values it reached, and ``converged`` False.
        Beyond 45 traits, where steps are cheap, the default allows 2,000.

    Returns
    -------
    Fit
        The maximum of log L − ½ψ𝒫. If a relationship has parameters of its own, they are estimated
        too, and the fit's ``model`` has their estimates.

    Warns
    -----
    ConvergenceWarning
        If the maximum was not found.
    """
    chosen, rule = resolve_request(penalty, psi, tuning)
    with showing_progress(progress):
        check_model(model)
        check_count("max_iterations", max_iterations, 1)
        if isinstance(start, Fit):
            model = model._like(start.model)
        problem = Problem.of(model, structure_of(model, rank, zero, structure))
        if start is not None or max_iterations != problem.most:
            problem = replace(problem, start=_starting_values(model, start), most=max_iterations)
        found, chosen, notes = estimate(model, problem, chosen, rule)
    return conclude(found, chosen, rule, notes)


def _starting_values(model: Model, start: Fit | Mapping[str, Matrix] | None) -> Array | None:
    if start is None:
        return None
    if not isinstance(start, Fit | Mapping):
        raise InputError('start is a fit, or a dict such as {"genetic": g, "residual": e}.')
    matrices = stack_of(model, start.covariances if isinstance(start, Fit) else start)
    if np.isnan(invert(matrices[-model.design.components.residuals :])[1]).any():
        raise InputError("The residual matrix to start from must be positive definite.")
    return matrices


def resolve_request(
    penalty: str | Penalty | None, psi: float | Sequence[float] | None, tuning: str | Rule | None
) -> tuple[Penalty | None, Rule | None]:
    """Check the arguments that name a penalty and its strength, before any work is done."""
    if penalty is None:
        if tuning is not None or np.any(psi):
            raise InputError("psi and tuning need a penalty, such as correlation-both.")
        return None, None
    if psi is not None and tuning is not None:
        raise InputError("Give psi or a tuning rule, not both.")
    chosen = resolve(penalty, psi)
    if tuning is None and chosen.psi is not None:
        return chosen, None
    return chosen, resolve_rule(tuning or "L5%")


def unmixed(penalty: Penalty, rule: Rule | None) -> tuple[Penalty, Rule | None]:
    """Take a mixture over ψ apart, as its normalizing constants are those of one model."""
    if not isinstance(penalty, PsiMixture):
        return penalty, rule
    return penalty.at(1.0), rule or Hyperprior()


def penalize(
    model: Model | None, problem: Problem, penalty: Penalty, rule: Rule | None
) -> tuple[Penalty, Optimum, tuple[str, ...]]:
    """Return the penalty with its hyperparameters and ψ, the estimate under it, and notes."""
    penalty, rule = unmixed(penalty, rule)
    if rule is not None and not isinstance(rule, Hyperprior):
        problem.components.require_genetic("Tuning")
    if model is not None:
        check_eigenvalues(penalty, model)
    penalty, peak = penalty.for_shape(problem.components), problem.unpenalized
    notes: tuple[str, ...] = ()
    if rule is None and not np.any(penalty.strengths):
        return replace(penalty, reference=problem.reference), peak, notes
    penalty = bind(penalty, problem.reference)
    if rule is None:
        optimum = problem.solve([penalty], problem.start_for(penalty))
    else:
        choice = rule.choose(model, Penalized.of(problem, penalty))
        penalty = choice.mixture or penalty.at_each(choice.psi, choice.psi_residual)
        optimum, notes = choice.optimum, choice.notes
    if penalty.idle and penalty.open_target:
        notes = (
            f"With no target for any correlation, {penalty.name} has no effect: this is REML.",
        )
    elif penalty.idle:
        notes = (f"With one trait or one eigenvalue, {penalty.name} has no effect: this is REML.",)
    return penalty, optimum._replace(evaluations=optimum.evaluations + peak.evaluations), notes


def prepared(model: Model, problem: Problem, penalty: Penalty | None, rule: Rule | None) -> Problem:
    """Return the problem with no better a REML estimate than the fit needs."""
    if penalty is not None and rule is None and not model.design.parameters:
        return problem.for_penalty(penalty)
    return problem


def estimate(
    model: Model, problem: Problem, penalty: Penalty | None, rule: Rule | None
) -> tuple[Joint, Penalty | None, tuple[str, ...]]:
    """Do as `penalize`, and estimate the parameters of any relationships too.

    Hyperparameters and any single ψ are chosen with those parameters held at their REML estimates.
    """
    found = joint_reml(model, prepared(model, problem, penalty, rule))
    if penalty is None:
        return found, None, ()
    penalty, optimum, notes = penalize(found.model, found.problem, penalty, rule)
    if not np.any(penalty.strengths):
        return found._replace(optimum=optimum), penalty, notes
    return maximize_jointly(found.model, found.problem, optimum, [penalty]), penalty, notes


def conclude(
    found: Joint,
    penalty: Penalty | None = None,
    rule: Rule | None = None,
    notes: Iterable[str] = (),
) -> Fit:
    """Add standard errors and notes to an estimate; warn if it did not converge."""
    model, problem, optimum = found.model, found.problem, found.optimum
    if model.design.responses and np.isnan(optimum.log_likelihood[0]):
        raise InputError(
            "The approximate likelihood does not settle for these data. That happens where fixed "
            "effects all but determine a trait that is not normal. Leave those out, or use sample."
        )
    matrices, space = optimum.matrices[0].copy(), problem.space
    penalized = penalty is not None and bool(np.any(penalty.strengths))
    ranks = space.under([penalty] * penalized).attained_ranks(matrices)
    conditional = sampling_covariance(problem, matrices, penalty)
    covariance = conditional if found.added is None else conditional.plus(found.added)
    parameters = found.parameters
    if isinstance(covariance, ByElement):
        parameters = (
            problem.structure.estimates(model.terms, matrices, covariance.among) | parameters
        )
    needs_reml = rule is not None or (penalty is not None and penalty.uses_data)
    converged = bool(optimum.converged[0] and (problem.unpenalized.converged[0] or not needs_reml))
    said = [
        *(boundary_notes(problem, ranks, parameters, penalized) if converged else ()),
        *unknown_notes(Labels.of(model, problem.structure.known(problem.uninformed)), penalty),
        *notes,
    ]
    if not covariance.determined:
        said.append(
            "The data do not determine every covariance separately; those have no standard error."
        )
    if penalized and penalty is not None and penalty.uses_data and not penalty.idle:
        said.append(
            "The penalty's centre was estimated and is treated as known. That uses the data "
            "twice, and standard errors are too small: much so where ψ is large."
        )
    shares = None
    if penalized and penalty is not None and problem.genetic.any() and not problem.crowded:
        errors = conditional.ratio_errors(problem.components)
        estimates = ratios(problem.components.summary(matrices))
        shares, held = prior_share(problem, matrices, estimates, errors)
        vanished = list(vanished_notes(problem, matrices, penalty))
        warn_of(vanished)
        said = [*vanished, *held, *said, *overruled_notes(problem, matrices, errors)]
        said += several_maxima_notes(problem, penalty)
    warn_of(shifted := list(margin_notes(problem, matrices)))
    said += [*shifted, *approximation_notes(model), *unit_notes(model)]
    if not converged:
        failure = stopped_note(problem, optimum)
        said.insert(0, failure + CURE * (not penalized and len(model.traits) > 1))
        warnings.warn(failure, ConvergenceWarning, stacklevel=3)
    matrices.flags.writeable = False
    return Fit(
        model=model,
        log_likelihood=float(optimum.log_likelihood[0]),
        converged=converged,
        iterations=int(optimum.evaluations[0]),
        penalty=penalty,
        tuning=rule.name if rule else None,
        ranks=dict(zip(model.terms, map(int, ranks), strict=True)),
        on_boundary=bool((ranks < space.ranks).any())
        or any(p.on_boundary for p in parameters.values()),
        notes=tuple(said),
        _matrices=matrices,
        _covariance=covariance,
        _structure=problem.structure,
        _rule=rule,
        _prior_share=shares,
        _parameters=parameters,
    )
