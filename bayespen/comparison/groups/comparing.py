"""`compare_groups`: fit the groups apart and together, simulate the null, and sample."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from bayespen.bayes.sampling import sample
from bayespen.bayes.settings import SamplerSettings
from bayespen.checks import check_count
from bayespen.comparison.groups.differences import (
    DEFAULT_STATISTICS,
    Statistic,
    checked_statistics,
    difference_table,
    paired_differences,
)
from bayespen.comparison.groups.matching import Groups, in_group
from bayespen.comparison.groups.measures import Measures
from bayespen.comparison.groups.result import GroupComparison
from bayespen.comparison.groups.testing import Tested
from bayespen.errors import some, warn_of
from bayespen.memory import require
from bayespen.model import Model
from bayespen.parallel import Workers
from bayespen.penalties.base import Penalty
from bayespen.reml.fitting import fit, resolve_request
from bayespen.reml.result import Fit
from bayespen.statistics.variables import as_dataset
from bayespen.tuning.rules import Rule


def compare_groups(
    groups: Mapping[str, Model],
    replicates: int = 1000,
    *,
    statistics: Statistic | Iterable[Statistic] = DEFAULT_STATISTICS,
    standardize: str = "phenotypic",
    dimensions: int | None = None,
    structure: Mapping[str, str] | None = None,
    posterior: bool = True,
    penalty: str | Penalty | None = "auto",
    psi: float | Sequence[float] | None = None,
    tuning: str | Rule | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    target_accept: float | None = None,
    exact: bool = False,
    seed: int | None = None,
    workers: Workers | None = None,
    progress: bool = True,
) -> GroupComparison:
    """Test whether independent groups have the same G, and describe how they differ.

    The null has one G for all groups, and each group's own other matrices. Replicates are simulated
    from its REML estimate, on the groups' own designs, and fitted by REML as the data are. The
    overall test is by the likelihood ratio. The angle between leading eigenvectors, random skewers,
    Krzanowski's common subspace and the covariance tensor are set against the same replicates.

    Parameters
    ----------
    groups
        Two or more models by name. They need the same traits, in any order. Their relationships,
        families, weights, fixed effects and further terms may differ.
    replicates
        The number of data sets to simulate. With 0 there is no test.
    statistics
        Those whose differences are wanted: names or functions, as for `interval`.
    standardize
        The common scale of the traits for the angle, skewers, subspace and tensor, which depend on
        it. ``"phenotypic"`` divides each by the root of the groups' mean phenotypic variance,
        ``"mean"`` by the mean of their means, and ``"none"`` by nothing.
    dimensions
        How many eigenvectors span each group's subspace. The default is the most: half of them.
    structure
        As for `sample`, for every group.
    posterior
        Whether to sample each group's posterior.
    penalty, psi, tuning, draws, tune, chains, target_accept, exact
        As for `sample`. The test does not depend on them.
    seed
        The same seed gives the same result, whatever ``workers`` is.
    workers
        None for all cores, a number of processes, or a Dask ``Client`` or scheduler address.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    GroupComparison

    Warns
    -----
    BayespenWarning
        If groups share individuals or relatives, as the sexes of one pedigree do.
    ConvergenceWarning
        If a fit or a posterior did not converge, or replicates were left out.
    """
    matched, listed = Groups.checked(groups), checked_statistics(statistics)
    check_count("replicates", replicates, 0)
    settings = SamplerSettings.checked(draws, tune, chains, target_accept, seed, progress, exact)
    resolve_request(penalty, psi, tuning)
    measures = Measures.checked(matched, standardize, dimensions)
    size = sum(own.components.pattern.size for own in matched.labels)
    require(
        (2e3 + 100.0 * size) * replicates, f"Keeping {replicates:,} replicates", "Ask for fewer."
    )
    warn_of(notes := matched.dependence())

    fits: dict[str, Fit] = {}
    for name, model in matched.models.items():
        with in_group(name):
            fits[name] = fit(model, structure=structure, progress=progress)
    # A statistic that cannot be used should fail before the long work.
    paired_differences(matched, [own.estimates for own in fits.values()], listed)
    tested = Tested.of(fits, measures, int(replicates), settings.seed, workers, progress)
    trees: dict[str, xr.DataTree] = {}
    request: dict[str, Any] = {"psi": psi, "tuning": tuning, "structure": structure}
    request |= {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
    for place, (name, model) in enumerate(matched.models.items() if posterior else ()):
        with in_group(name):
            own = settings.for_task(place).seed
            trees[name] = sample(
                model, penalty, seed=own, progress=progress, exact=exact, **request
            )

    variables = [as_dataset(tree) for tree in trees.values()]
    differences = difference_table(matched, listed, tested.estimates, variables)
    stopped = [f"the fit of {name!r}" for name, own in fits.items() if not own.converged]
    stopped += ["the fit with one G"] * (not tested.converged)
    stopped += [f"the posterior of {n!r}" for n, t in trees.items() if not t.attrs["converged"]]
    notes = [f"These did not converge: {some(stopped)}."] * bool(stopped) + notes + tested.notes
    return GroupComparison(
        seed=settings.seed,
        replicates=int(replicates),
        failed=int(replicates) - len(tested.null),
        standardize=standardize,
        converged=not stopped,
        notes=tuple(notes),
        _models=matched.models,
        _fits=fits,
        _posteriors=trees,
        _differences=differences,
        _tested=tested,
    )
