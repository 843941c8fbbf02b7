"""The parametric bootstrap: simulate from a fit, and estimate again in the same way."""

import warnings
from functools import partial

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.checks import check_count, settle_seed
from bayespen.errors import ConvergenceWarning, InputError
from bayespen.memory import require
from bayespen.parallel import Workers
from bayespen.reml.notes import approximation_notes
from bayespen.reml.result import Fit
from bayespen.tuning.rules import LikelihoodRule
from bayespen.uncertainty.refitting import (
    UNCONVERGED,
    Estimator,
    Generators,
    Simulator,
    as_draws,
    check_fit,
    problem_of,
    refit,
    run_replicates,
)


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    seed: int | None = None,
    workers: Workers | None = None,
    progress: bool = True,
) -> xr.DataTree:
    """Simulate data sets from a fit's estimates, and fit each one as the data were fitted.

    Replicates keep the records, missing cells, structures and penalty. What the fit took from
    the data, a tuned ψ or a penalty's centre, is taken again from each replicate. Traits that are
    not normal keep their estimated fixed effects and thresholds, and their trials or exposures.

    Parameters
    ----------
    fit
        A plain or penalized fit.
    replicates
        The number of data sets.
    seed
        The same seed gives the same result, whatever ``workers`` is.
    workers
        None for all cores, a number of processes, or a Dask ``Client`` or scheduler address.
    progress
        Whether to show a progress bar on standard error.

    Returns
    -------
    xarray.DataTree
        The group ``posterior`` has the variables and dimensions that `sample` gives. The
        attributes ``replicates`` and ``failed`` count the data sets and those left out.

    Warns
    -----
    ConvergenceWarning
        If replicates were left out because their fits failed.
    """
    check_fit(fit)
    check_count("replicates", replicates, 2)
    size = 500.0 + 60.0 * fit._matrices.size
    require(size * replicates, f"Keeping {replicates:,} replicates", "Ask for fewer.")
    seed = settle_seed(seed)
    simulator = Simulator.of(fit.model, problem_of(fit), fit._matrices)
    job = partial(_estimates, Estimator.of(fit), simulator)
    # Only plain fits go side by side. The others are handed out one by one.
    batch = simulator.batch if fit.penalty is None and not fit.model.design.parameters else 1
    label = "Bootstrap" if progress else None
    outcomes = run_replicates(job, replicates, batch, seed, workers, label)
    kept = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    notes = []
    if failures:
        summary = f"{len(failures):,} of {replicates:,} bootstrap replicates failed"
        if len(kept) < 2:
            raise InputError(f"{summary}. The first: {failures[0]}")
        notes.append(f"{summary} and are left out, which may bias the rest. First: {failures[0]}")
        warnings.warn(notes[0], ConvergenceWarning, stacklevel=2)
    if fit.on_boundary:
        notes.append("The estimate is on the boundary, where bootstrap intervals are rough.")
    if fit._penalized:
        notes.append(
            "Replicates shrink an estimate that is already shrunk. They show the estimator's "
            "spread; their quantiles carry its bias twice."
        )
    notes += approximation_notes(fit.model)
    counts = {"replicates": int(replicates), "failed": len(failures)}
    return as_draws(fit, np.array(kept), "bootstrap", seed, notes, **counts)


def _estimates(estimator: Estimator, simulator: Simulator, rngs: Generators) -> list[Array | str]:
    """Simulate and fit some replicates. For one that fails, return the reason as text."""
    fit = estimator.fit
    # Other rules look at the records themselves, and another relationship needs another engine.
    if fit.model.design.parameters or type(fit._rule) not in (type(None), LikelihoodRule):
        return [estimator.on(simulator.drawn_model(rng)) for rng in rngs]
    if fit.penalty is not None:
        return [estimator.on(fit.model, simulator.draw([rng])) for rng in rngs]
    optimum = refit(simulator.draw(rngs))
    pairs = zip(optimum.matrices, optimum.converged, strict=True)
    return [matrices if converged else UNCONVERGED for matrices, converged in pairs]
