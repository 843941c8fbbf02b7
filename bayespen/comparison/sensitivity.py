"""`sensitivity`: REML, and the MAP and the posterior under each of many priors, in one table."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.target import sampled_structure
from bayespen.comparison.prior_grid import Cell, grid_of, requests_of, run_grid
from bayespen.comparison.sensitivity_result import Sensitivity, is_ratio
from bayespen.errors import ConvergenceWarning, InputError, some
from bayespen.likelihood import engine_for
from bayespen.model import Model
from bayespen.parallel import Workers, threads_for
from bayespen.penalties.base import Penalty
from bayespen.progress import showing_progress
from bayespen.reml.fitting import fit
from bayespen.reml.notes import CURE
from bayespen.reml.result import Fit
from bayespen.statistics.parameters import PARAMETERS
from bayespen.statistics.tables import KEYS, long_table
from bayespen.statistics.variables import (
    MATERNAL,
    SAMPLE,
    as_dataset,
    sample_dims,
    terms_of,
    those_in,
)
from bayespen.tuning.rules import Rule
from bayespen.uncertainty.intervals import named_statistic, resolve_statistic
from bayespen.uncertainty.summaries import (
    LEVEL,
    Entry,
    Function,
    centre_of,
    describe_draws,
    entries_of,
)

DEFAULT_PRIORS = (
    "correlation-both",
    "log-eigen-both",
    "hierarchical",
    "auto",
    "covariance-both",
    "beta-moments",
    "beta-order",
)
# For models in which nothing can be tuned, or whose posteriors are slow.
_UNTUNED = ("inverse-wishart", "lkj", "hierarchical", "auto")

_Statistic: TypeAlias = str | Callable[..., xr.DataArray]
Statistics: TypeAlias = _Statistic | Sequence[_Statistic] | Mapping[str, _Statistic]


def sensitivity(
    model: Model,
    penalties: Sequence[str | Penalty] = DEFAULT_PRIORS,
    *,
    statistics: Statistics = (),
    psi: Sequence[float] | None = None,
    tuning: str | Rule | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    target_accept: float | None = None,
    seed: int | None = None,
    workers: Workers | None = None,
    progress: bool = True,
    exact: bool = False,
    structure: Mapping[str, str] | None = None,
) -> Sensitivity:
    """Set REML beside the MAP and the posterior under many priors, and say what leans on them.

    Parameters
    ----------
    model
        The data and the model.
    penalties
        The priors, by name or as objects. Of the default ones, any that the model does not admit
        is left out with a note. Without a genetic term nothing can be tuned, and with traits that
        are not normal each posterior is slow. ``inverse-wishart`` and ``lkj`` then replace the
        default ones that need tuning.
    statistics
        What to follow besides the heritabilities, genetic correlations and canonical eigenvalues.
        Each is a name or a function, as for `interval`; `functools.partial` gives it options. A
        dict gives each a name of your own.
    psi
        The strengths to try with each prior. By default ¼, 1 and 4 times the tuned ψ; a prior that
        comes with its ψ is used as it is.
    tuning
        The rule for that tuned ψ; L5% by default. With ``"hyperprior"``, each penalty is one prior
        whose ψ is summed out.
    draws, tune, chains, target_accept, seed, progress, exact, structure
        As for `sample`. One surrogate for the likelihood serves all the priors.
    workers
        None for all cores, a number of processes, or a Dask ``Client`` or scheduler address.
        Statistics are computed in this process, so any function will do.

    Returns
    -------
    Sensitivity

    Warns
    -----
    ConvergenceWarning
        If a fit or the chains under some prior did not converge.
    """
    settings = SamplerSettings.checked(draws, tune, chains, target_accept, seed, progress, exact)
    listed = (
        [penalties] if isinstance(penalties, str) or not np.iterable(penalties) else list(penalties)
    )
    settings.require_room(model, 3 * len(listed))
    sampled_structure(model, structure)
    default, notes = tuple(listed) == DEFAULT_PRIORS, []
    if default and (model.design.responses or not model.design.components.genetic):
        left = some(name for name in listed if name not in _UNTUNED)
        listed, reason = list(_UNTUNED), "they need a genetic term or options of your own"
        if model.design.components.genetic:
            reason = "each takes three slow posteriors here. Name any that you want"
        notes.append(f"{left} are left out, as {reason}.")
    strengths = None if psi is None else np.ravel(psi).tolist()
    requests = requests_of(listed, strengths, tuning)
    with showing_progress(progress), threads_for(engine_for(model.design).operations):
        reml = _reml(model, structure)
        # A statistic that cannot be computed is refused before the long work starts.
        quantities = _Quantities.of(reml, statistics)
        grid, said = grid_of(model, structure, requests, strengths, default)
        modes, trees = run_grid(model, grid, settings, workers, structure)
        table, more = _table(quantities, grid, reml, modes, trees)
    result = Sensitivity(
        settings.seed, trees, table, reml, modes, (*notes, *said, *more), quantities.asked
    )
    for failure in result._failures:
        warnings.warn(failure, ConvergenceWarning, stacklevel=2)
    return result


def _reml(model: Model, structure: Mapping[str, str] | None) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = fit(model, structure=structure)
    return replace(found, notes=tuple(note.removesuffix(CURE) for note in found.notes))


def _watched(variables: xr.Dataset) -> list[str]:
    """Name the variables that every study follows."""
    if "genetic" not in variables:
        terms = terms_of(variables)
        return [*terms, *(f"{term}_correlation" for term in terms)]
    maternal = ["maternal_heritability", "total_heritability", "direct_maternal_correlation"]
    return [
        "heritability",
        "genetic_correlation",
        "canonical_eigenvalues",
        *maternal * (MATERNAL in variables.dims),
        *those_in(variables, "broad_sense_heritability", "observed_heritability"),
    ]


def _named(statistics: Statistics) -> list[tuple[str | None, _Statistic]]:
    """Return each statistic with the name that the user gave it, if any."""
    pairs: list[tuple[str | None, _Statistic]]
    if isinstance(statistics, Mapping):
        pairs = [(str(name), each) for name, each in statistics.items()]
    elif isinstance(statistics, str) or not np.iterable(statistics):
        pairs = [] if statistics is None else [(None, statistics)]
    else:
        pairs = [(None, each) for each in statistics]
    for _, each in pairs:
        if not (isinstance(each, str) or callable(each)):
            raise InputError(
                f'A statistic is a name such as "evolvability", or a function; not {each!r}.'
            )
    return pairs


@dataclass(frozen=True, eq=False)
class _Quantities:
    """The distinct entries of some statistics, as one function of a dataset of variables.

    Attributes
    ----------
    parts
        Each statistic's function, and the places of its distinct entries among all.
    keys
        The `KEYS` of each entry.
    asked
        The names of the statistics that the user asked for.
    """

    parts: list[tuple[Function, Array]]
    keys: pd.DataFrame
    asked: tuple[str, ...]

    @classmethod
    def of(cls, example: Fit, statistics: Statistics) -> "_Quantities":
        entries, variables = _entries(example), as_dataset(example)
        watched = [
            (None, name) for name in (*_watched(variables), *those_in(variables, *PARAMETERS))
        ]
        parts, tables, names, seen = [], [], [], dict[object, str]()
        for name, statistic in (*watched, *_named(statistics)):
            own = getattr(statistic, "__name__", None)
            statistic = str(own) if statistic is named_statistic(own) else statistic
            if isinstance(statistic, str) and (name, statistic) in seen:
                names.append(seen[name, statistic])
                continue
            function = resolve_statistic(entries, statistic)
            (values,) = function(variables).data_vars.values()
            rows = long_table(place=values.copy(data=_places(values.shape)).to_dataset())
            names.append(_unused(name or str(values.name), names))
            seen[name, str(statistic)] = names[-1]
            parts.append((function, rows["place"].to_numpy()))
            tables.append(rows[KEYS].assign(statistic=names[-1]))
        asked = tuple(dict.fromkeys(names[len(watched) :]))
        return cls(parts, pd.concat(tables, ignore_index=True), asked)

    def __call__(self, variables: xr.Dataset) -> xr.Dataset:
        dims, columns = sample_dims(variables), []
        for function, places in self.parts:
            (values,) = function(variables).data_vars.values()
            array = values.transpose(*dims, ...).to_numpy()
            columns.append(array.reshape(*array.shape[: len(dims)], -1)[..., places])
        return xr.Dataset({"value": ((*dims, "quantity"), np.concatenate(columns, axis=-1))})


def _entries(result: Fit) -> tuple[Entry, ...]:
    return entries_of({"result": result}, copy=False)


def _places(shape: tuple[int, ...]) -> Array:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _unused(name: str, taken: Sequence[str]) -> str:
    """Tell a statistic from earlier ones of its name: ``evolvability``, ``evolvability #2``."""
    options = (name + f" #{k}" * (k > 1) for k in range(1, len(taken) + 2))
    return next(option for option in options if option not in taken)


def _power_scaling(tree: xr.DataTree, values: xr.Dataset, group: str) -> Array | float:
    """Return ArviZ's sensitivity of each quantity; none to a prior that is flat."""
    if f"log_{group}" not in tree.children:
        return np.nan
    logs = tree[f"log_{group}"].to_dataset()
    if logs.to_dataarray().sum("variable").std() < 1e-9:
        return 0.0
    draws = values.where(np.isfinite(values), 0.0).assign_coords({d: logs[d] for d in SAMPLE})
    with np.errstate(all="ignore"):
        both = xr.DataTree.from_dict({"posterior": draws, f"log_{group}": logs})
        return arviz_stats.psense(both, group=group)["value"].to_numpy()


def _of_draws(quantities: _Quantities, tree: xr.DataTree) -> dict[str, Array | float]:
    values = quantities(as_dataset(tree))
    means, own = (describe_draws(values, LEVEL, centre) for centre in ("mean", centre_of(tree)))
    bounded = quantities.keys["statistic"].map(is_ratio).to_numpy(bool)
    names = {"mean": "estimate", "sd": "standard_error", "lower": "lower", "upper": "upper"}
    return {
        **{c: np.where(bounded, means[k]["value"], own[k]["value"]) for c, k in names.items()},
        **{f"{g}_sensitivity": _power_scaling(tree, values, g) for g in ("prior", "likelihood")},
    }


def _of_fit(quantities: _Quantities, name: str, found: Fit) -> dict[str, Array]:
    summary = _entries(found)[0].summary(quantities, LEVEL)
    return {
        name: summary["estimate"]["value"].to_numpy(),
        f"{name}_standard_error": summary["standard_error"]["value"].to_numpy(),
    }


def _table(
    quantities: _Quantities,
    grid: Sequence[Cell],
    reml: Fit,
    modes: Mapping[str, Fit],
    trees: Mapping[str, xr.DataTree],
) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each quantity under each prior, and notes on them."""
    plain = _of_fit(quantities, "reml", reml)
    table = pd.concat(
        quantities.keys.assign(
            **_of_draws(quantities, tree),
            prior=name,
            penalty=penalty.name,
            psi=penalty.psi,
            **_of_fit(quantities, "map", modes[name]),
            **plain,
            middle=middle,
        )
        for (penalty, middle), (name, tree) in zip(grid, trees.items(), strict=True)
    )
    # There can be no verdict on what the data leave unknown, or the model fixes.
    varies = (table["sd"] > 1e-12 * table["mean"].abs()).groupby(level=0).any()
    kept = table[varies[table.index].to_numpy()].reset_index(drop=True)
    lost = set(quantities.keys["statistic"][~varies]) | (
        set(quantities.asked) - set(kept["statistic"])
    )
    notes = [
        f"{name}: entries that are constant, not finite, or unknown from these data are left out."
        for name in quantities.asked
        if name in lost
    ]
    if any(centre_of(tree) == "median" for tree in trees.values()):
        heavy = [name for name in kept["statistic"].unique() if not is_ratio(name)]
        notes += [
            f"A liability's variances have long tails, so for {some(heavy)} the column mean is the "
            "median, and sd is half the central 68%."
        ] * bool(heavy)
    return kept, notes
