"""The penalized estimates over a range of ψ, from REML to heavy shrinkage."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.memory import require
from bayespen.model import Model
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.relationships import joint_reml
from bayespen.penalties.base import Penalty
from bayespen.penalties.names import bind, check_eigenvalues
from bayespen.statistics.labels import Labels
from bayespen.tuning.search import LARGEST, Penalized, Walk

_RUNS = (
    (0, 2, 0.1),
    (2, 5, 0.2),
    (5, 10, 0.5),
    (10, 100, 1),
    (100, 250, 2),
    (250, 500, 5),
    (500, 1000, 10),
)

# The 311 values of Meyer (2011).
MEYER_GRID = (
    0.0,
    *(
        round(low + k * step, 1)
        for low, high, step in _RUNS
        for k in range(1, round((high - low) / step) + 1)
    ),
)
DEFAULT_GRID = (0.0, *np.geomspace(0.01, LARGEST, 21))


def strengths_of(psi: Sequence[float] | str | None) -> Array:
    """Check the argument ``psi`` of `path`, and return its distinct values in order."""
    psis = DEFAULT_GRID if psi is None else MEYER_GRID if str(psi).casefold() == "meyer" else psi
    try:
        values = np.unique(np.array(psis, dtype=float))
    except (TypeError, ValueError):
        raise InputError('psi must be a list of numbers, or "meyer".') from None
    if not (len(values) and values[0] >= 0.0 and np.isfinite(values).all()):
        raise InputError("A path needs at least one value of psi, and none below 0.")
    return values


def trace(model: Model, problem: Problem, penalty: Penalty, values: Array) -> xr.Dataset:
    """Return the usual variables along ``psi``, with ``log_likelihood`` and ``converged``."""
    check_eigenvalues(penalty, model)
    require(
        # Each matrix is kept with its correlations, and copied on the way.
        64.0 * len(values) * model.design.components.pattern.size,
        f"Keeping the estimates of {len(model.traits):,} traits at {len(values):,} values of ψ",
        "Give fewer values of psi.",
    )
    problem = joint_reml(model, problem).problem
    walk = Walk(Penalized.of(problem, bind(penalty, problem.reference)))
    fits = [walk.to(np.arange(1), psi[None]) if psi else problem.unpenalized for psi in values]
    matrices, log_likelihood, converged, _ = map(np.concatenate, zip(*fits, strict=True))
    variables = Labels.of(model).dataset(matrices, ["psi"]).assign_coords(psi=values)
    drop = problem.unpenalized.log_likelihood - log_likelihood
    return variables.assign(
        log_likelihood=("psi", log_likelihood), drop=("psi", drop), converged=("psi", converged)
    )
