"""The evidence for a model with its prior.

    evidence = ∫ L(Σ) dπ(Σ),

where L is the REML likelihood as fits report it, and π the normalized prior.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence

from bayespen.bayes.bayes_factor import Evidence, Records
from bayespen.bayes.bridge import LEAST_OVERLAP, Integral
from bayespen.bayes.chains import Diagnostics
from bayespen.bayes.integrals import Integrals
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.target import Target, refuse_parameters, target_for
from bayespen.errors import ConvergenceWarning, InputError
from bayespen.likelihood import engine_for
from bayespen.model import Model
from bayespen.parallel import threads_for
from bayespen.penalties.base import Penalty
from bayespen.progress import showing_progress
from bayespen.reml.fitting import resolve_request
from bayespen.tuning.rules import Hyperprior, Rule


def _complaints(name: str, integral: Integral, found: Diagnostics | None) -> Iterator[str]:
    if found is not None and (found.diverged or not found.mixed):
        yield from (f"In the {name}: {said[0].lower()}{said[1:]}" for said in found.complaints())
    if not integral.overlap >= LEAST_OVERLAP:
        yield (
            f"The bridge to the {name} has not converged: its draws and the proposal's overlap by "
            f"{integral.overlap:.0f}, under {LEAST_OVERLAP:.0f}. The error may be much larger than "
            "stated. Take more draws."
        )


def _borrowed(target: Target, rule: Rule | None) -> str:
    """Name what the prior took from the data, if anything."""
    penalty = target.sampled.prior.acting
    if target.penalty is None or target.penalty.idle:
        return ""
    parts = ["its centre or scale"] * bool(penalty and penalty.uses_data)
    return " and ".join(parts + ["ψ"] * (rule is not None and not isinstance(rule, Hyperprior)))


def evidence(
    model: Model,
    penalty: str | Penalty | None = None,
    *,
    psi: float | Sequence[float] | None = None,
    tuning: str | Rule | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    target_accept: float | None = None,
    seed: int | None = None,
    progress: bool = True,
    exact: bool = False,
    structure: Mapping[str, str] | None = None,
) -> Evidence:
    """Estimate the evidence (marginal likelihood) for a model and a prior, by bridge sampling.

    The evidence is the mean of the REML likelihood under the normalized prior. That likelihood is
    the one in `Fit.log_likelihood`, without the 2π term. An improper phenotypic scale has the
    measure |P|^(−(q + 1)/2) dP or Π d log Pᵢᵢ, as the prior's base measure says. So an evidence has
    a meaning only beside another: see `bayes_factor`.

    Parameters
    ----------
    model
        A `Model` of normal traits. It need not have a genetic term, or any random term.
    penalty, psi, tuning, structure
        As for `sample`. The prior must be proper, apart from the phenotypic scale.
    draws, tune, chains, target_accept, seed, progress, exact
        As for `sample`, for chains on the posterior and on the prior. More draws lower the error.
        The bridge itself always uses the exact likelihood.

    Returns
    -------
    Evidence
        With ``log_evidence`` and its Monte Carlo ``standard_error``.

    Warns
    -----
    ConvergenceWarning
        If chains fail the checks of `sample`, or a bridge rests on too few draws.
    """
    settings = SamplerSettings.checked(draws, tune, chains, target_accept, seed, progress, exact)
    settings.require_room(model)
    if model.design.responses:
        raise InputError(
            "The evidence needs the exact REML likelihood, which only normal traits have. Compare "
            "these models by null_test, likelihood_ratio_test or loo."
        )
    refuse_parameters(model, "The evidence")
    rule = resolve_request(penalty, psi, tuning)[1]
    with showing_progress(progress), threads_for(engine_for(model.design).operations):
        target = target_for(model, penalty, psi, tuning, structure=structure, dense=True)
        integrals = Integrals.of(target)
        prior, posterior = integrals.of_prior(settings), integrals.of_posterior(settings)
        records = Records.of(model)
    complaints = [*_complaints("posterior", *posterior), *_complaints("prior", *prior)]
    for complaint in complaints:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    name = "the base measure" if target.penalty is None else repr(target.penalty)
    notes = list(complaints)
    if borrowed := _borrowed(target, rule):
        notes.append(
            f"The prior {name} took {borrowed} from the data. That uses the data twice, and tends "
            "to make the evidence too high: much so where the prior is narrow."
        )
    structures = target.problem.structure.names(model.terms)
    return Evidence(
        log_evidence=float(posterior[0].log_value - prior[0].log_value),
        standard_error=math.hypot(posterior[0].standard_error, prior[0].standard_error),
        terms=tuple(f"{t} ({structures[t]})" if t in structures else t for t in model.terms),
        prior=name,
        improper=integrals.improper,
        uses_data=bool(borrowed),
        converged=not complaints,
        records=records,
        seed=settings.seed,
        notes=tuple(notes),
    )
