"""Summarize fits, draws and known values alike, so that each table and plot is written once.

For a function f of the variables, a fit gives f(estimate) ± z × SE, by the delta method. Draws give
the mean, the standard deviation and central quantiles of f over the draws.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.reml.result import Fit
from bayespen.statistics.parameters import PARAMETERS
from bayespen.statistics.points import central_interval
from bayespen.statistics.ratios import ratio_dataset
from bayespen.statistics.tables import jsonable
from bayespen.statistics.trajectory import reported_function
from bayespen.statistics.variables import (
    MATRIX,
    TRAIT,
    as_dataset,
    correlation_of,
    further_heritabilities,
    further_labels,
    is_share,
    sample_dims,
    terms_of,
    those_in,
)

Function = Callable[[xr.Dataset], xr.Dataset]


@dataclass(frozen=True, eq=False)
class Entry:
    """A named result, with its traits in the order given. This base class is for known values."""

    name: str
    source: Any = field(repr=False)
    traits: tuple[str, ...]

    @property
    def legend(self) -> str:
        """What a cell of its column shows."""
        return ""

    def _aligned(self, variables: xr.Dataset) -> xr.Dataset:
        if all(tuple(variables[dim].to_numpy()) == self.traits for dim in MATRIX):
            return variables
        return variables.sel({dim: list(self.traits) for dim in MATRIX})

    @property
    def variables(self) -> xr.Dataset:
        """The estimates or the draws."""
        return self._aligned(as_dataset(self.source))

    @property
    def prior_share(self) -> xr.Dataset | None:
        """The prior's weight in each heritability and genetic correlation, if there is a prior."""
        source = self.source
        found = source.prior_share if isinstance(source, Fit) else prior_share_of(source)
        return None if found is None else self._aligned(found)

    def summary(self, function: Function, level: float) -> dict[str, xr.Dataset]:
        """Return the estimate, standard error and interval of a function of the variables."""
        value = function(self.variables)
        error = self._errors(function)
        reach = NormalDist().inv_cdf(0.5 + level / 2) * error
        ends = {"lower": value - reach, "upper": value + reach}
        return {"estimate": value, "standard_error": error, **ends}

    def _errors(self, function: Function) -> xr.Dataset:
        return function(self.variables) * np.nan

    def status(self) -> list[str]:
        """Say how the result was made, and whether it can be trusted."""
        return ["given values"]

    def notes(self) -> list[str]:
        """Return what to know before using the result."""
        return []

    @property
    def failed(self) -> bool:
        """Whether the fit or the chains did not converge."""
        return False

    def to_dict(self) -> dict[str, Any]:
        """Return the result for JSON, in its own order of traits."""
        variables = as_dataset(self.source)
        return jsonable({"traits": variables[TRAIT], **variables.data_vars})


class FitEntry(Entry):
    """A point estimate, with errors by the delta method."""

    @property
    def legend(self) -> str:
        """What a cell of its column shows."""
        return "estimate (SE)"

    def _errors(self, function: Function) -> xr.Dataset:
        variables = self.variables
        values = function(variables)
        if all(name in variables and values[name].equals(variables[name]) for name in values):
            errors = self.source._errors_of(*values).reindex_like(values)
        else:
            errors = self.source._delta_errors(lambda data: function(self._aligned(data)))
        # Differencing leaves rounding noise where a quantity cannot vary.
        return errors.where(~(errors < 1e-9 * abs(values)), 0.0)

    def status(self) -> list[str]:
        """Give the penalty, log L and convergence."""
        fit = self.source
        state = "DID NOT CONVERGE" if self.failed else "converged"
        boundary = " on the boundary" * fit.on_boundary
        return [f"{fit._method}; log L {fit.log_likelihood:.4f}; {state}{boundary}"]

    def notes(self) -> list[str]:
        """Return the fit's notes."""
        return list(self.source.notes)

    @property
    def failed(self) -> bool:
        """Whether the maximum was not found."""
        return not self.source.converged

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayespen fit --json`` prints."""
        return self.source.to_dict()


class DrawsEntry(Entry):
    """Draws from a posterior, or of any other kind."""

    @property
    def legend(self) -> str:
        """What a cell of its column shows."""
        median = ", or median for covariances" * (centre_of(self.source) == "median")
        return f"mean{median} (SD) [95% interval]"

    def summary(self, function: Function, level: float) -> dict[str, xr.Dataset]:
        """Return the mean, standard deviation and central interval of a function of the draws."""
        return describe_draws(function(self.variables), level, centre_of(self.source))

    def quantile(self, function: Function, values: xr.Dataset) -> xr.Dataset:
        """Return the share of draws below each value; a tie counts half."""
        draws = function(self.variables)
        signs = (values - draws).map(np.sign)
        return 0.5 + 0.5 * signs.mean(sample_dims(draws), skipna=False)

    def status(self) -> list[str]:
        """Give the sampler, the prior and the diagnostics."""
        return draws_status(self.source)

    def notes(self) -> list[str]:
        """Return the sampler's notes."""
        return draws_notes(self.source)

    @property
    def failed(self) -> bool:
        """Whether the diagnostics speak against the chains."""
        return not self.source.attrs.get("converged", True)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayespen sample --json`` prints."""
        return draws_to_dict(self.source)


def entries_of(results: dict[str, Any], copy: bool = True) -> tuple[Entry, ...]:
    """Wrap results, with the traits in the order of the first. Copy them if they are kept."""
    entries: list[Entry] = []
    for name, source in results.items():
        try:
            variables = as_dataset(source)
        except InputError as error:
            raise InputError(f"Cannot compare {name!r}. {error}") from None
        traits = tuple(map(str, variables[TRAIT].to_numpy()))
        order = entries[0].traits if entries else traits
        if set(traits) != set(order):
            raise InputError(
                f"Results must have the same traits, but {entries[0].name!r} has "
                f"{some(order, 30)} and {name!r} has {some(traits, 30)}."
            )
        if isinstance(source, Fit):
            entries.append(FitEntry(name, source, order))
        else:
            kind = DrawsEntry if sample_dims(variables) else Entry
            held = source if isinstance(source, xr.DataTree) else variables
            entries.append(kind(name, held.copy(deep=copy), order))
    return tuple(entries)


LEVEL = 0.95
_DIAGNOSTICS = ("max_rhat", "min_ess_bulk", "divergences")


def centre_of(draws: xr.DataTree | xr.Dataset) -> str:
    """Return what stands for the draws of an unbounded variable: the mean or the median."""
    return draws.attrs.get("centre", "mean")


def describe_draws(
    variables: xr.Dataset, level: float = LEVEL, centre: str = "mean"
) -> dict[str, xr.Dataset]:
    """Return the mean, the standard deviation and the ends of the central interval.

    With the ``centre`` "median", unbounded variables have that in place of the mean, and half the
    width of their central 68% in place of the standard deviation.
    """
    dims = sample_dims(variables)
    estimates, errors = (
        variables.mean(dims, skipna=False),
        variables.std(dims, ddof=1, skipna=False),
    )
    if centre == "median" and (names := [name for name in variables if not is_share(name)]):
        ends = central_interval(variables[names], 0.6827)
        estimates.update(variables[names].median(dims, skipna=False))
        errors.update(0.5 * (ends["upper"] - ends["lower"]))
    return {"estimate": estimates, "standard_error": errors, **central_interval(variables, level)}


def draws_to_dict(draws: xr.DataTree | xr.Dataset) -> dict[str, Any]:
    """Return what ``bayespen sample --json`` prints. Matrices are in the order of the traits."""
    variables, attrs = as_dataset(draws), draws.attrs
    terms, function = terms_of(variables), reported_function(variables)
    centre = centre_of(draws)
    mean, sd, lower, upper = describe_draws(variables.merge(function), centre=centre).values()

    def named(data: xr.Dataset) -> dict[str, Any]:
        return {
            "covariances": {term: data[term] for term in terms},
            **those_in(data, "heritability"),
            "correlations": {term: correlation_of(data, term) for term in terms},
            **those_in(data, "canonical_eigenvalues"),
            **{name: data[name] for name in (*further_heritabilities(data), *function)},
            **those_in(data, "thresholds", "psi"),
            **{n: each.to_series().to_dict() for n, each in those_in(data, *PARAMETERS).items()},
        }

    return jsonable(
        {
            "traits": variables[TRAIT],
            **{key: attrs.get(key) for key in ("method", "sampler", "seed", "prior")},
            "penalty": json.loads(attrs.get("penalty", "null")),
            "prior_release": prior_release(draws),
            "chains": variables.sizes.get("chain", 1),
            "draws": variables.sizes["draw"],
            "converged": bool(attrs["converged"]) if "converged" in attrs else None,
            "diagnostics": {key: attrs[key] for key in _DIAGNOSTICS if key in attrs},
            "correction": correction_of(draws),
            "prior_share": prior_share_of(draws),
            **further_labels(variables),
            "centre": centre,
            **named(mean),
            "standard_deviations": named(sd),
            "intervals": {"level": LEVEL, "lower": named(lower), "upper": named(upper)},
            "notes": draws_notes(draws),
        }
    )


def draws_notes(draws: xr.DataTree | xr.Dataset) -> list[str]:
    """Return what to know before using the draws."""
    return json.loads(draws.attrs.get("notes", "[]"))


def recorded_structure(draws: xr.DataTree) -> dict[str, str]:
    """Return the argument ``structure`` that draws were made with. Its only zeros are diagonals."""
    held = json.loads(draws.attrs.get("structure", "{}"))
    return {term: kind.replace("with zeros", "diagonal") for term, kind in held.items()}


def prior_release(draws: xr.DataTree | xr.Dataset) -> str | None:
    """Return the release that defined the draws' prior, if that is `auto`, which has changed.

    Release 0.3.0 brought in `auto`, and alone did not record this.
    """
    name = (json.loads(draws.attrs.get("penalty", "null")) or {}).get("name")
    return draws.attrs.get("prior_release", "0.3.0" if name == "auto" else None)


def prior_share_of(draws: xr.DataTree | xr.Dataset) -> xr.Dataset | None:
    """Return the prior's weight in each heritability and genetic correlation, if it is known."""
    lists = json.loads(draws.attrs.get("prior_share", "null"))
    traits = as_dataset(draws)[TRAIT].to_numpy().tolist()
    return (
        ratio_dataset(traits, lists)
        if lists and len(lists["heritability"]) == len(traits)
        else None
    )


def correction_of(draws: xr.DataTree | xr.Dataset) -> dict[str, Any] | None:
    """Return how a surrogate for the likelihood fared, if there was one."""
    return json.loads(draws.attrs.get("correction", "null"))


def correction_status(draws: xr.DataTree | xr.Dataset) -> list[str]:
    """Say that the draws were made with a surrogate and corrected, if they were."""
    found = correction_of(draws)
    if not (found and found["used"]):
        return []
    refined = f" refined {count(found['refinements'], 'time')}," * bool(found["refinements"])
    tail = "" if found["pareto_k"] is None else f", Pareto k {found['pareto_k']:.2f}"
    return [
        f"drawn with a surrogate,{refined} then corrected by the exact likelihood: "
        f"efficiency {found['efficiency']:.0%}, largest weight {found['largest_weight']:.1f}{tail}"
    ]


def draws_status(draws: xr.DataTree | xr.Dataset) -> list[str]:
    """Say how the draws were made, and whether they can be trusted."""
    sizes, attrs = as_dataset(draws).sizes, draws.attrs
    amount = count(sizes["draw"], "draw")
    if sizes.get("chain", 1) > 1:
        amount = f"{count(sizes['chain'], 'chain')} of {amount}"
    parts = [f"{attrs['method']}, {amount}" if "method" in attrs else amount]
    parts += [f"{key} {attrs[key]}" for key in ("sampler", "seed") if key in attrs]
    if attrs.get("failed"):
        parts.append(f"{count(int(attrs['failed']), 'replicate')} FAILED")
    lines = ["; ".join(parts)]
    if "prior" in attrs:
        release = prior_release(draws)
        lines.append(f"prior: {attrs['prior']}" + f", as in release {release}" * bool(release))
    if held := json.loads(attrs.get("structure", "{}")):
        lines.append(f"structure: {'; '.join(f'{term} {kind}' for term, kind in held.items())}")
    if "max_rhat" in attrs:
        lines.append(
            f"{'converged' if attrs['converged'] else 'DID NOT CONVERGE'}: "
            f"largest R-hat {attrs['max_rhat']:.3f}, "
            f"fewest effective draws {attrs['min_ess_bulk']:,.0f}, "
            f"{count(int(attrs['divergences']), 'divergence')}"
        )
    return [*lines, *correction_status(draws)]
