"""Draw from the posterior."""

import json
import sys
import timeit
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayespen.arrays import pooled, unpack
from bayespen.bayes import nuts
from bayespen.bayes.chains import Chains, Diagnostics, run_chains
from bayespen.bayes.density import CHEAP, Density
from bayespen.bayes.latent.sampling import draw_latent
from bayespen.bayes.relationships import JointDensity
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.surrogate import VERY_COSTLY, Fitted, draw_corrected, surrogate_for
from bayespen.bayes.target import Target, target_for
from bayespen.errors import InputError, warn_of
from bayespen.kernels.linalg import canonical_values
from bayespen.likelihood import engine_for
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES, MOST_DENSE
from bayespen.model import Model
from bayespen.parallel import free_cores, one_thread, threads_for
from bayespen.penalties.base import Penalty
from bayespen.priors.prior import PENALTY
from bayespen.progress import showing_progress
from bayespen.reml.fitting import resolve_request
from bayespen.reml.prior_share import posterior_share
from bayespen.statistics.parameters import named_parameters
from bayespen.statistics.tables import jsonable
from bayespen.statistics.variables import SAMPLE
from bayespen.tuning.rules import Rule

if TYPE_CHECKING:
    import pymc as pm

# The operations of an evaluation from which it takes milliseconds.
_COSTLY = 2e7
# The evaluations that NUTS takes for a draw, in an easy posterior and in a hard one.
_STEPS = np.array([7, 31])


def sample(
    model: "Model | pm.Model",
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
) -> xr.DataTree:
    """Sample the posterior of the covariance matrices, with a penalty as the prior.

    Parameters
    ----------
    model
        A `Model`; or a PyMC model from `to_pymc`, which may have been extended.
    penalty, psi, tuning
        As for `fit`. Pass ``fit.penalty`` for the prior whose mode is that fit. With no penalty,
        the prior is the base measure. With ``tuning="hyperprior"`` the draws gain ``psi``.
    draws
        The draws kept from each chain. By default there are 1,000 (500 for a costly likelihood or
        very many effects, 160 for a very costly likelihood, and 200 or 400 with autocorrelations),
        and more while diagnostics fail.
    tune
        The warm-up draws of each chain.
    chains
        The number of chains.
    target_accept
        NUTS's target acceptance rate: by default 0.85, 0.92 with the surrogate for a costly
        likelihood, 0.8 for many traits, and 0.7 where a thousand effects or more are sampled. Raise
        it if draws diverge.
    seed
        The same seed gives the same draws. One is picked and recorded if none is given.
    progress
        Show a progress bar, and the iterations of a long fit.
    exact
        Run NUTS on the exact likelihood. By default a costly one has a quick surrogate, whose
        draws are then corrected by exact values.
    structure
        As for `fit`: diagonal or factor-analytic matrices.

    Returns
    -------
    xarray.DataTree
        The groups ``posterior``, ``sample_stats``, ``log_likelihood`` and ``log_prior``, as ArviZ
        reads them. The attributes hold the diagnostics, the seed and the notes. With traits
        that are not normal, ``latent`` takes the place of ``log_likelihood``. A field adds the
        variable ``autocorrelations``, and a relationship of your own ``correlation_parameters``.
        Each is uniform between its bounds under the prior.

    Warns
    -----
    ConvergenceWarning
        On R-hat above 1.01, an effective sample size under 400, or divergences.
    """
    settings = SamplerSettings.checked(draws, tune, chains, target_accept, seed, progress, exact)
    if isinstance(model, Model) or not hasattr(model, "bayespen"):
        settings.require_room(model)
        if model.design.responses:
            request = resolve_request(penalty, psi, tuning)
            with showing_progress(progress):
                return draw_latent(model, *request, structure, settings)
        with showing_progress(progress), threads_for(engine_for(model.design).operations):
            return draw(target_for(model, penalty, psi, tuning, structure=structure), settings)
    if not (penalty is None and psi is None and tuning is None and structure is None):
        raise InputError("A PyMC model has its prior already: give the penalty to to_pymc.")
    settings.require_room(model.bayespen.model)
    return _draw_extended(model, settings)


def sample_prior(
    model: Model,
    penalty: str | Penalty | None = None,
    *,
    psi: float | Sequence[float] | None = None,
    tuning: str | Rule | None = None,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    structure: Mapping[str, str] | None = None,
) -> xr.DataTree:
    """Draw from a penalty's prior alone, to see what it believes.

    Most priors leave the phenotypic scale improper. It is then held at the REML estimate: all of
    P for the eigenvalue penalties, and its diagonal for the correlation penalties.

    Parameters
    ----------
    model, penalty, psi, tuning, draws, seed, progress, structure
        As for `sample`. The model gives the traits, the terms and any hyperparameters.

    Returns
    -------
    xarray.DataTree
        The group ``prior`` has the variables of a posterior. `compare` tabulates and plots it.
    """
    settings = SamplerSettings.checked(draws, 400, 4, 0.9, seed, progress)
    settings.require_room(model)
    if model.design.responses:
        request = resolve_request(penalty, psi, tuning)
        return draw_latent(model, *request, structure, settings, data=False)
    return draw(target_for(model, penalty, psi, tuning, False, structure), settings)


def wants_surrogate(model: Model, settings: SamplerSettings) -> bool:
    """Say whether the exact likelihood costs more than a surrogate for it."""
    engine = engine_for(model.design)
    size = len(model.traits)
    # A surrogate has q² coefficients in each stratum, and its fit costs their cube.
    if settings.exact or size > MOST_DENSE or model.design.parameters:
        return False
    return engine.name != "spectral" or (engine.operations > CHEAP and size < FEWEST_IN_FRAMES)


def _announce(density: Density | JointDensity, settings: SamplerSettings) -> None:
    """Say how long exact chains will take, if that can be minutes."""
    centre = np.zeros(density.size)
    with one_thread():
        each = min(timeit.repeat(lambda: density(centre), number=1, repeat=3))
    draws = ((settings.draws or 0) + (settings.tune or 0)) * -(-settings.chains // free_cores())
    least, most = np.ceil(each * _STEPS * draws / 60.0)
    if most > 2:
        print(
            f"Expect {least:,.0f} to {most:,.0f} minutes: the likelihood takes {1e3 * each:,.0f} "
            "ms. For a first look, take fewer draws, or fewer traits.",
            file=sys.stderr,
        )


def _draw_exact(density: Density, settings: SamplerSettings, first: int = 1000) -> Chains:
    attempts = 3 if settings.draws is None else 1
    costly = density.operations > _COSTLY
    if density.starts is not None:
        # The worst R-hat among thousands needs all these draws, and little is left to adapt.
        settings = settings.or_else(first, 150, 0.8)
    settings = settings.or_else(*((500, 150) if costly else (first, 250)))
    if settings.progress:
        _announce(density, settings)
    # Repeating a costly run is not worth it for a few divergences; they are still reported.
    return run_chains(density, settings, attempts, tolerated=0.02 if costly else 0.005)


def _draw_joint(target: Target, settings: SamplerSettings) -> Chains:
    """Sample the matrices together with the parameters of relationships."""
    with one_thread():
        density = JointDensity.of(target.density, target.model.design)
    attempts = 3 if settings.draws is None else 1
    # So many records make the posterior nearly normal, and its draws nearly independent.
    settings = settings.or_else(*((200, 50) if density.engine.operations > _COSTLY else (400, 100)))
    if settings.progress:
        _announce(density, settings)
    return run_chains(density, settings, attempts, tolerated=0.02)


def _parameters(target: Target, chains: Chains) -> xr.Dataset:
    """Name the draws of any parameters of relationships. Under the prior they are uniform."""
    if not (own := target.model.design.parameters):
        return xr.Dataset()
    if target.has_data:
        return named_parameters(own, chains.draws.parameters, SAMPLE)
    _, low, high = np.array(list(own.values())).T
    rng, shape = np.random.default_rng([chains.settings.seed, 2]), chains.draws.matrices.shape[:2]
    return named_parameters(own, rng.uniform(low, high, (*shape, len(own))), SAMPLE)


def chains_for(
    target: Target,
    settings: SamplerSettings,
    fitted: Fitted | None = None,
    most: int = 1000,
    first: int = 1000,
) -> tuple[Target, Chains, dict[str, object] | None]:
    """Return the target with any further note, its chains, and the verdict on any surrogate.

    With a surrogate and no number of draws in the settings, each chain keeps about ``most``, or
    fewer if exact values are costly. Without a surrogate, a cheap chain starts with ``first``.
    """
    density, chains, correction = target.density, None, None
    if target.has_data and target.model.design.parameters:
        return target, _draw_joint(target, settings), None
    if target.has_data and wants_surrogate(target.model, settings):
        work = target.engine.operations
        kept = min(most, 160 if work > VERY_COSTLY else 500 if work > _COSTLY else 1000)
        if work > _COSTLY:
            # Exact values then cost more than the chains, and shorter steps save repeating those.
            settings = replace(settings, target_accept=settings.target_accept or 0.92)
        fitted = fitted or surrogate_for(target.model, target.problem)
        chains, weights, refinements = draw_corrected(target, fitted, settings, kept)
        correction = {"used": chains is not None, "refinements": refinements, **weights._asdict()}
        if chains is None:
            note = (
                f"The surrogate for the likelihood stayed poor after {refinements} refinements "
                f"({weights.efficiency:.0%} of its draws counted), so exact NUTS was used."
            )
            warn_of([note])
            target = replace(target, notes=(note, *target.notes))
    return target, chains or _draw_exact(density, settings, first), correction


def draw(
    target: Target,
    settings: SamplerSettings,
    fitted: Fitted | None = None,
    most: int = 1000,
    first: int = 1000,
) -> xr.DataTree:
    """Sample a target as `chains_for` does, and name the draws."""
    target, chains, correction = chains_for(target, settings, fitted, most, first)
    density = target.density
    matrices, coords, shape = (
        chains.draws.matrices,
        chains.statistics.coords,
        target.problem.components,
    )
    sampled, weighed = target.sampled, dict[str, str]()
    if target.has_data and shape.genetic:
        points = pooled(matrices)
        weighed, held = posterior_share(target.problem, target.labels, points, points.mean(0))
        # A share compares the draws with the information at known values of any parameters.
        weighed = {} if target.model.design.parameters else weighed
        sampled = replace(sampled, notes=(*held, *sampled.notes))
    groups = {"log_prior": sampled.log_prior(matrices)}
    if target.has_data:
        groups["log_likelihood"] = xr.Dataset(
            {"reml": (SAMPLE, chains.draws.log_likelihood)}, coords
        )
    variables = target.labels.whole(matrices, SAMPLE).assign(_parameters(target, chains))
    if target.penalty is not None and PENALTY in density.factors and shape.genetic:
        pair = shape.pair(matrices)
        values = canonical_values(pair[:, :, 0], pair.sum(axis=2))
        drawn = target.penalty.hyperparameters(values, np.random.default_rng(settings.seed))
        variables = variables.assign({name: (SAMPLE, values) for name, values in drawn.items()})
    tree = sampled.tree(variables, chains.statistics, groups, chains.diagnostics, chains.settings)
    tree.attrs["correction"] = json.dumps(jsonable(correction))
    tree.attrs |= weighed
    return tree


def _draw_extended(model: "pm.Model", settings: SamplerSettings) -> xr.DataTree:
    """Sample a PyMC model through its compiled graph."""
    target = model.bayespen
    settings = settings.or_else(1000, 400)
    # Our own variables follow from the covariances, far sooner than their graph compiles.
    centre = target.density.matrices(np.zeros(target.density.size))
    ours = {"covariances", *target.labels.whole(centre)}
    own = [each.name for each in model.unobserved_RVs if each.name not in ours]
    raw, statistics = nuts.run(nuts.compile_model(model, ["covariances", *own]), settings)
    matrices = unpack(raw["covariances"].to_numpy(), target.problem.components.order)
    matrices = matrices * target.labels.units
    variables = target.labels.whole(matrices, SAMPLE)
    variables = variables.merge(raw[own], join="override")
    found = Diagnostics.of(matrices, statistics["diverging"].to_numpy())
    return target.sampled.tree(variables, statistics, {}, found, settings)
