"""The test of one G: the data's measures beside those of the replicates."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array
from bayespen.comparison.groups.common import Common
from bayespen.comparison.groups.matching import Groups
from bayespen.comparison.groups.measures import Measures
from bayespen.comparison.groups.null import Null, Outcome, likelihood_ratio
from bayespen.errors import ConvergenceWarning, InputError, some
from bayespen.parallel import Workers
from bayespen.progress import showing_progress
from bayespen.reml.result import Fit
from bayespen.statistics.variables import SAMPLE
from bayespen.uncertainty.refitting import problem_of, run_replicates


@dataclass(frozen=True, eq=False)
class Tested:
    """All that rests on REML.

    Attributes
    ----------
    measures, null, details
        The table of the measures, their values in each replicate, and the vectors behind them.
    estimates
        Each group's variables, with a draw for the fit with one G, one for the data, and one for
        each replicate.
    common, converged
        The estimate of one G, and whether its search converged.
    """

    measures: pd.DataFrame
    null: Array
    details: dict[str, xr.Dataset]
    estimates: list[xr.Dataset]
    common: pd.DataFrame
    converged: bool
    notes: list[str]

    @classmethod
    def of(
        cls,
        fits: dict[str, Fit],
        measures: Measures,
        replicates: int,
        seed: int,
        workers: Workers | None,
        progress: bool,
    ) -> "Tested":
        """Fit one G beside the groups' own fits, and simulate and measure the replicates."""
        # A fit's model has the estimates of any parameters of its relationships.
        groups = Groups({name: own.model for name, own in fits.items()})
        common = Common(groups, [problem_of(own) for own in fits.values()])
        with showing_progress(progress):
            together = common.problem.unpenalized
        peaks, separate = zip(
            *((f.log_likelihood, f._matrices) for f in fits.values()), strict=True
        )
        outcomes = [Outcome(float(likelihood_ratio(peaks, together.log_likelihood[0])), separate)]
        notes = ["The fit with one G stopped early, so p is too small."] * (
            not together.converged[0]
        )
        if replicates:
            null, label = Null.of(common), "Simulating one G" if progress else None
            drawn = run_replicates(null, replicates, null.batch, seed, workers, label)
            outcomes += [outcome for outcome in drawn if outcome is not None]
        if failed := replicates + 1 - len(outcomes):
            summary = f"{failed:,} of {replicates:,} replicates did not converge"
            if failed == replicates:
                raise InputError(f"{summary}, so there is no test.")
            notes.append(f"{summary} and are left out, which may bias the p-values.")
        for note in notes:
            warnings.warn(note, ConvergenceWarning, stacklevel=3)

        stacks = [np.array(own) for own in zip(*(each.stacks for each in outcomes), strict=True)]
        known = not any(own.genetic.isna().any(axis=None) for own in fits.values())
        table, values = measures.of(
            np.array([o.ratio for o in outcomes]), stacks if known else None
        )
        estimates = [
            own._labels.dataset(np.concatenate([place.own(together.matrices), stack])[None], SAMPLE)
            for own, place, stack in zip(fits.values(), common.places, stacks, strict=True)
        ]
        return cls(
            table,
            values[1:],
            measures.details(separate) if known else {},
            estimates,
            common.genetic,
            bool(together.converged[0]),
            [*notes, *_limits(fits, known, measures.dimensions)],
        )


def _limits(fits: dict[str, Fit], known: bool, dimensions: int) -> Iterator[str]:
    """Say where the measures mean less, or other, than they seem to."""
    if not known:
        yield (
            "Some genetic covariances are unknown, so there is no angle, skewers, subspace or "
            "tensor. The likelihood ratio does not need them."
        )
    elif low := [name for name, own in fits.items() if own.ranks["genetic"] < dimensions]:
        yield (
            f"G has a rank under {dimensions} in {some(map(repr, low))}, so not all the "
            "eigenvectors that are compared have any genetic variance."
        )
    models = [own.model for own in fits.values()]
    if models[0].design.components.maternal:
        yield (
            "The null shares the direct, maternal and direct-maternal matrices. The angle, "
            "skewers, subspace and tensor are of the direct one."
        )
    if models[0].design.liabilities.any():
        yield (
            "A liability's G is compared at a residual variance of 1. So a group whose residual is "
            "truly larger seems to have less genetic variance."
        )
    if models[0].design.responses:
        yield "The likelihoods are approximate, as some traits are not normal."
    if any(model.design.parameters for model in models):
        yield "The parameters of relationships are held at each group's own estimates."
