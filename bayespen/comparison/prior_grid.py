"""A grid of priors and strengths for one model, with the MAP and the posterior under each."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import xarray as xr

from bayespen.bayes.latent.effects import Fixed
from bayespen.bayes.latent.prior import latent_prior
from bayespen.bayes.latent.sampling import draw_latent
from bayespen.bayes.sampling import draw, wants_surrogate
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.surrogate import Fitted, room_for, surrogate_for
from bayespen.bayes.target import at_reml, check_usable, problem_for, sampled_structure, target_for
from bayespen.errors import BayespenWarning, InputError
from bayespen.model import Model
from bayespen.parallel import Workers, run_tasks
from bayespen.penalties.base import Penalty
from bayespen.penalties.hyperprior import PsiMixture
from bayespen.progress import report_stage, showing_progress
from bayespen.reml.fitting import fit, penalize, resolve_request
from bayespen.reml.result import Fit
from bayespen.tuning.rules import Rule

_FACTORS = (0.25, 1.0, 4.0)
# The exact values that each chain gets at first, where there is a surrogate.
_KEPT = 166


class Cell(NamedTuple):
    """A prior of the grid, and whether it has the middle strength of its kind."""

    penalty: Penalty
    middle: bool


def as_latent_prior(
    model: Model, structure: Mapping[str, str] | None, penalty: Penalty, rule: Rule | None = None
) -> tuple[Penalty, list[str]]:
    """Return a penalty as the sampler of traits that are not normal takes it, and notes.

    Its scale is not always that of `fit`, and a MAP must have the prior of the posterior beside it.
    """
    held, variances = sampled_structure(model, structure), Fixed.of(model.design).variances
    return latent_prior(model, held, variances, penalty, rule)


def _cells(
    model: Model,
    structure: Mapping[str, str] | None,
    penalty: Penalty,
    rule: Rule | None,
    psi: Sequence[float] | None,
) -> tuple[list[Cell], list[str]]:
    """Return one penalty at each of its strengths, and notes; or say why the model refuses it."""
    said: Sequence[str] = ()
    if model.design.responses:
        penalty, said = as_latent_prior(model, structure, penalty, rule)
    else:
        penalty, _, said = penalize(*at_reml(model, structure), penalty, rule)
    if isinstance(penalty, PsiMixture):
        # All strengths are in this one prior already.
        values = [float(penalty.strengths[0])]
    elif psi is not None:
        values = sorted(set(map(float, psi)))
    elif rule and penalty.idle:
        values, said = [0.0], ["It has nothing to act on here, so only its base measure is tried."]
    else:
        # A prior that is stated in full is not a member of a family in ψ.
        values = sorted({f * float(penalty.strengths[0]) for f in (_FACTORS if rule else (1.0,))})
    central, cells = values[len(values) // 2], []
    # Neither ψ nor power-scaling moves the ends of a range, so the base measure must be seen.
    for value in sorted({*values, 0.0}) if penalty.confines else values:
        second = penalty.psi_residual
        if second and penalty.psi:
            second *= value / penalty.psi
        whole = value and isinstance(penalty, PsiMixture)
        own = penalty if whole else penalty.at_each(value, second)
        if not model.design.responses:
            check_usable(model, problem_for(model, structure), own)
        elif not whole:
            own = as_latent_prior(model, structure, own)[0]
        cells.append(Cell(own, value == central))
    return cells, [f"{penalty.name}: {note}" for note in said]


def grid_of(
    model: Model,
    structure: Mapping[str, str] | None,
    requests: Sequence[tuple[Penalty, Rule | None]],
    psi: Sequence[float] | None,
    lenient: bool,
) -> tuple[list[Cell], list[str]]:
    """Return the priors to sample, and notes. If ``lenient``, those that do not apply are noted."""
    grid, notes, refusals = [], [], []
    for penalty, rule in requests:
        report_stage(f"Preparing {penalty.name}")
        try:
            cells, said = _cells(model, structure, penalty, rule, psi)
        except InputError as error:
            if not lenient:
                raise
            refusals.append(error)
            cells, said = [], [f"{penalty.name} is left out. {error}"]
        grid += cells
        notes += said
    if not grid:
        raise refusals[0]
    return grid, notes


def requests_of(
    penalties: Sequence[str | Penalty], psi: Sequence[float] | None, tuning: str | Rule | None
) -> list[tuple[Penalty, Rule | None]]:
    """Check the arguments that name the priors and their strengths, before any work is done."""
    if psi is not None and (tuning is not None or not len(psi)):
        raise InputError("Give one or more values of psi, or a tuning rule, but not both.")
    if not penalties or None in penalties:
        raise InputError("Name at least one penalty. For the base measure, include 0 in psi.")
    requests = []
    for given in penalties:
        for value in psi or ():
            resolve_request(given, value, None)
        penalty, rule = resolve_request(given, None if psi is None else max(psi), tuning)
        assert penalty is not None
        requests.append((penalty, rule))
    return requests


@dataclass(frozen=True, eq=False)
class _Job:
    model: Model
    settings: SamplerSettings
    fitted: Fitted | None
    structure: Mapping[str, str] | None

    def __call__(self, task: tuple[int, Penalty]) -> tuple[Fit, xr.DataTree]:
        settings, penalty = self.settings.for_task(task[0]), task[1]
        with warnings.catch_warnings(), showing_progress(False):
            # The results record their own diagnostics, which the caller reports.
            warnings.simplefilter("ignore", BayespenWarning)
            mode = fit(self.model, penalty, structure=self.structure, progress=False)
            if self.model.design.responses:
                return mode, draw_latent(self.model, penalty, None, self.structure, settings)
            target = target_for(self.model, penalty, None, None, structure=self.structure)
            return mode, draw(target, settings, self.fitted, _KEPT)


def run_grid(
    model: Model,
    grid: Sequence[Cell],
    settings: SamplerSettings,
    workers: Workers | None,
    structure: Mapping[str, str] | None,
) -> tuple[dict[str, Fit], dict[str, xr.DataTree]]:
    """Return the MAP and the posterior under each prior, by its name."""
    label = "Fitting and sampling the grid" if settings.progress else None
    # The default grid ends with its slowest priors, and no core should be left waiting for those.
    tasks = [(index, cell.penalty) for index, cell in enumerate(grid)][::-1]
    fitted, threads = None, float(len(grid))
    if not model.design.responses:
        problem = problem_for(model, structure)
        fitted = surrogate_for(model, problem) if wants_surrogate(model, settings) else None
        in_python = settings.exact or model.design.parameters
        threads = 0.0 if in_python else max(room_for(problem.engine), 1.0)
    job = _Job(model, settings, fitted, structure)
    # Threads share the filters, so that each job must find them as it would leave them.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayespenWarning)
        done = dict(run_tasks(job, tasks, workers=workers, progress=label, threads=threads))
    modes: dict[str, Fit] = {}
    trees: dict[str, xr.DataTree] = {}
    for index, (penalty, _) in enumerate(grid):
        name = repr(penalty) + f" #{index + 1}" * (repr(penalty) in trees)
        mode, trees[name] = done[len(grid) - 1 - index]
        # A fit from another process comes with a copy of the model.
        modes[name] = replace(mode, model=model._like(mode.model))
    return modes, trees
