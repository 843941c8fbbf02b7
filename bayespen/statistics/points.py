"""Point estimates and intervals from many draws."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayespen.arrays import Array, diagonal
from bayespen.errors import InputError, unknown
from bayespen.statistics.labels import Labels
from bayespen.statistics.parameters import PARAMETERS
from bayespen.statistics.variables import (
    BROAD,
    as_dataset,
    further_heritabilities,
    matrices_of,
    sample_dims,
    terms_of,
    those_in,
)

CENTRES = ("mean", "median", "mode")


def entropy_estimate(draws: Array) -> Array:
    """Return the inverse of the mean inverse, along the first axis."""
    return np.linalg.inv(np.linalg.inv(draws).mean(axis=0))


def central_interval(variables: xr.Dataset, level: float = 0.95) -> dict[str, xr.Dataset]:
    """Return the ``lower`` and the ``upper`` end of each variable's central interval."""
    shares = [0.5 - level / 2, 0.5 + level / 2]
    ends = variables.quantile(shares, sample_dims(variables), skipna=False)
    return {"lower": ends.isel(quantile=0, drop=True), "upper": ends.isel(quantile=1, drop=True)}


def _of_each(variables: xr.Dataset, function: Callable[[Array], float]) -> xr.Dataset:
    """Reduce the draws of each entry to a number. One that is constant or unknown stays so."""

    def reduced(draws: Array) -> float:
        draws = draws.ravel()
        varies = np.ptp(draws) > 1e-12 * np.abs(draws).max()
        return function(draws) if varies else float(draws.mean())

    dims = [sample_dims(variables)]
    return xr.apply_ufunc(reduced, variables, input_core_dims=dims, vectorize=True)


def highest_density_interval(variables: xr.Dataset, level: float = 0.95) -> dict[str, xr.Dataset]:
    """Return the ``lower`` and ``upper`` end of the shortest interval with a share of the draws."""
    from arviz_stats.base import array_stats

    return {
        end: _of_each(variables, lambda draws, k=k: array_stats.hdi(draws, level)[k])  # type: ignore[misc]
        for k, end in enumerate(("lower", "upper"))
    }


def _mode(draws: Array) -> float:
    """Return the peak of a kernel density, which is reflected at the extremes of the draws."""
    from arviz_stats.base import array_stats

    # Far tails would leave the grid too coarse near the peak.
    low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75])
    near = draws[np.abs(draws - middle) <= 10.0 * (high - low)]
    if low == high:
        return float(middle)
    grid, density, _ = array_stats.kde(near, bw="silverman")
    return float(grid[density.argmax()])


def centres(variables: xr.Dataset, kind: str) -> xr.Dataset:
    """Return the mean, the median or the mode of each entry's draws."""
    if kind not in CENTRES:
        raise unknown("kind of estimate", kind, CENTRES)
    if kind == "mode":
        return _of_each(variables, _mode)
    return getattr(variables, kind)(sample_dims(variables), skipna=False)


def point_estimate(draws: xr.DataTree | xr.Dataset, kind: str = "mean") -> xr.Dataset:
    """Summarize a posterior by one value of each variable.

    Parameters
    ----------
    draws
        A posterior, or any other draws.
    kind
        ``"mean"``, ``"median"`` or ``"mode"`` of each variable on its own; or ``"entropy"``, the
        Bayes estimate under entropy loss, (E[Σ⁻¹])⁻¹ for each term, with all else derived from
        those. Marginal modes are not the MAP, and need not form a covariance matrix.

    Returns
    -------
    xarray.Dataset
        The variables of a fit's ``estimates``. `compare` and the statistics take it.
    """
    variables = as_dataset(draws)
    dims = sample_dims(variables)
    if not dims:
        raise InputError("A point estimate needs draws, and this is one estimate already.")
    if kind in CENTRES:
        return centres(variables, kind)
    if kind != "entropy":
        raise unknown("kind of estimate", kind, [*CENTRES, "entropy"])
    if set(further_heritabilities(variables)) - {BROAD} or not all(
        diagonal(variables[t].data).all() for t in terms_of(variables)
    ):
        raise InputError(
            "The entropy estimate needs normal traits, and one matrix of them all for each term. "
            "Take the mean or the median."
        )
    labels = Labels.behind(variables)
    matrices = matrices_of(variables) * labels.units
    matrices = matrices.reshape(-1, *matrices.shape[-3:])
    means = {name: each.mean(dims) for name, each in those_in(variables, *PARAMETERS).items()}
    return labels.dataset(entropy_estimate(matrices)).assign(means)
