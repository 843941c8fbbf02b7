"""The density of each set of records, given all the others.

With the fixed effects integrated out, a set's records have the precision P_gg given the rest, and
lie P_gg⁻¹(Py)_g from their prediction. P = R⁻¹ − R⁻¹WC⁻¹W'R⁻¹ comes from the selected inverse.
"""

import inspect
from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.utils import ELPDData
from scipy import sparse

from bayespen.arrays import Array, by_size, diagonal, pooled, transpose
from bayespen.comparison.provenance import check_source
from bayespen.errors import InputError, some, unknown, warn_of
from bayespen.likelihood.choice import mixed_model_engine
from bayespen.likelihood.engine import centre
from bayespen.likelihood.equations import Equations
from bayespen.likelihood.mixed import Solution
from bayespen.memory import require
from bayespen.model import Model
from bayespen.model.design import Design
from bayespen.statistics.variables import SAMPLE, as_dataset, terms_of
from bayespen.tuning.folds import families_of
from bayespen.uncertainty.subsample import latent_draws, models_at, spaced, subsample

# The residual variance that stands for none, as a share of the trait's. P is a difference of terms
# that grow with its inverse square, so that a much smaller one would leave only rounding.
_TRACE = 1e-5


class _Batch(NamedTuple):
    """Sets of one size. ``summing`` takes blocks by pair of ports to blocks by pair of records."""

    records: Array
    summing: sparse.csr_array


def _batch(equations: Equations, records: Array) -> _Batch:
    incidence, size = equations.incidence, records.shape[1]
    left, right = np.repeat(records, size, axis=1).ravel(), np.tile(records, size).ravel()
    lengths = np.diff(incidence.indptr)
    counts = lengths[left] * lengths[right]
    which = np.repeat(np.arange(len(left)), counts)
    a, b = np.divmod(
        np.arange(len(which)) - (np.cumsum(counts) - counts)[which], lengths[right][which]
    )
    a, b = a + incidence.indptr[left][which], b + incidence.indptr[right][which]
    channels = equations.channels
    (i, c), (j, d) = (np.divmod(incidence.indices[at].astype(np.int64), channels) for at in (a, b))
    nodes, pairs = len(equations.groups), len(equations.rows)
    keys = np.maximum(i, j) * nodes + np.minimum(i, j)
    place = np.searchsorted(equations.rows * nodes + equations.columns, keys) + pairs * (i < j)
    entries = incidence.data[a] * incidence.data[b], (which, (place * channels + c) * channels + d)
    return _Batch(records, sparse.csr_array(entries, shape=(len(left), 2 * pairs * channels**2)))


class Conditionals:
    """Log densities of the sets of records that ``labels`` numbers from 0."""

    def __init__(self, design: Design, labels: Array, typical: Array) -> None:
        sizes = np.bincount(labels) * design.y.shape[1]
        require(80.0 * (sizes**2.0).sum(), f"Leaving out sets of up to {sizes.max():,} values",
                "Leave out smaller sets.")  # fmt: skip
        self.engine = mixed_model_engine(design, centre(design), together=labels)
        self.design, self.labels, self.typical = design, labels, typical
        self.batches = [_batch(self.engine.equations, members) for members in by_size(labels)]
        self.scale = np.sqrt(diagonal(self.engine.starting_covariance()[0]))
        # Missing cells, and what a set alone says of a fixed effect, cannot be predicted. Those
        # directions are the same at every point, and are filled with the identity.
        self.fillers, self.constants = [], np.zeros(len(sizes))
        self.predictable = np.zeros(len(sizes), bool)
        usual = self._standardized(self._with_residuals(typical, 1.0))
        for batch, (precision, _) in zip(self.batches, usual, strict=True):
            values, vectors = np.linalg.eigh(precision)
            null, sets = vectors * (values < 1e-7)[:, None], labels[batch.records[:, 0]]
            self.fillers.append(null @ transpose(null))
            scales = np.tile(np.sqrt(2.0 * np.pi) * self.scale, batch.records.shape[1])
            self.constants[sets] = (diagonal(self.fillers[-1]) - 1.0) @ np.log(scales)
            self.predictable[sets] = values[:, -1] >= 1e-7

    def of(self, design: Design) -> "Conditionals":
        """Return those of the same design at other parameters of its relationships."""
        if design is self.design:
            return self
        if not design.differentiable:
            return Conditionals(design, self.labels, self.typical)
        other = copy(self)
        other.engine = self.engine.at({name: own[0] for name, own in design.parameters.items()})
        return other

    def _with_residuals(self, matrices: Array, share: float) -> Array:
        """Give a share of its variance to each trait whose records have no error at all."""
        bare = np.flatnonzero(~(self.design.has_residual | self.design.has_error_variances))
        matrices = matrices.copy()
        matrices[len(self.design.terms) :, bare, bare] = share * self.scale[bare] ** 2
        return matrices

    def _standardized(self, matrices: Array) -> list[tuple[Array, Array]]:
        """Return P_gg and (Py)_g for each batch, with traits in units of ``scale``."""
        solution = self.engine.solve(matrices)
        assert isinstance(solution, Solution), "draws lie inside the parameter space"
        system, traits = self.engine.equations, len(self.scale)
        roots, groups = solution.roots, system.groups
        blocks = roots[0][groups[system.rows]] @ solution.factorization.inverse()
        blocks = blocks @ roots[1][groups[system.columns]]
        both = np.concatenate([blocks, transpose(blocks)])
        both = (
            both.reshape(-1, *(system.channels, traits) * 2).swapaxes(2, 3).reshape(-1, traits**2)
        )
        own = solution.precisions[system.pattern] * self.engine.records.weights[:, None, None]
        own *= self.scale[:, None]
        result = []
        for records, summing in self.batches:
            count, size = records.shape
            shared = (summing @ both).reshape(count, size, size, traits, traits)
            precision = -own[records][:, :, None] @ shared @ transpose(own[records])[:, None]
            precision[:, np.arange(size), np.arange(size)] += own[records] * self.scale
            square = precision.swapaxes(2, 3).reshape(count, size * traits, -1)
            result.append((square, (solution.scores[records] * self.scale).reshape(count, -1)))
        return result

    def at(self, matrices: Array) -> Array:
        """Return each set's log density, in the data's units."""
        densities, matrices = self.constants.copy(), self._with_residuals(matrices, _TRACE)
        parts = zip(self.batches, self._standardized(matrices), self.fillers, strict=True)
        for batch, (precision, scores), filler in parts:
            precision = precision + filler
            squares = (scores * np.linalg.solve(precision, scores[..., None])[..., 0]).sum(axis=1)
            deviance = squares - np.linalg.slogdet(precision)[1]
            densities[self.labels[batch.records[:, 0]]] -= 0.5 * deviance
        return densities


def _units(model: Model, by: str) -> tuple[Array, list[str]]:
    """Return the set of each record, and each set's name: the ID of its first record."""
    term = model.design.first
    if by == "id":
        keys = term.codes
    elif by == "family":
        keys = families_of(term, 20, model._on_families)
    else:
        raise unknown("unit to leave out", by, ["id", "family"])
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    return labels, list(term.levels[term.codes[first]])


def pointwise(posterior: xr.DataTree, model: Model, by: str, draws: int) -> xr.Dataset:
    """Return each set's log density at about ``draws`` of the draws.

    With normal traits it is given all the other records. With others it is given the effects.
    """
    if getattr(posterior, "attrs", {}).get("method") != "posterior":
        raise InputError("Leaving out needs a posterior from bayespen.sample.")
    check_source(posterior, model)
    variables, (labels, names) = as_dataset(posterior), _units(model, by)
    if model.design.responses:
        from bayespen.bayes.latent.records import record_densities

        latent = latent_draws(posterior, model, draws)
        numbers, records = latent.numbers, np.arange(len(labels))
        each = pooled(record_densities(model, latent, variables.sel(draw=numbers)))
        densities = each @ sparse.csr_array((np.ones(len(labels)), (records, labels)))
    else:
        points, numbers = (
            pooled(subsample(posterior, model, draws)),
            spaced(variables, draws)["draw"].data,
        )
        require(
            24.0 * len(points) * len(names),
            f"The log likelihoods of {len(names):,} sets at {len(points):,} draws",
            "Use fewer draws.",
        )
        conditionals = Conditionals(model.design, labels, points.mean(axis=0))
        each_model = zip(points, models_at(posterior, model, draws), strict=False)
        densities = np.array([conditionals.of(own.design).at(point) for point, own in each_model])
        if (idle := ~conditionals.predictable).any():
            note = (
                "These were not scored, as a fixed effect rests on their records alone, so that "
                f"the others cannot predict them: {some(np.array(names)[idle])}."
            )
            warn_of([note])
            densities, names = densities[:, ~idle], list(np.array(names)[~idle])
    values = densities.reshape(variables.sizes["chain"], len(numbers), -1)
    coords = {"chain": variables["chain"].data, "draw": numbers, "unit": names}
    return xr.Dataset({"conditional": ((*SAMPLE, "unit"), values)}, coords)


def loo(posterior: xr.DataTree, model: Model, *, by: str = "id", draws: int = 1000) -> ELPDData:
    """Estimate the predictive fit of a posterior by ArviZ's leave-one-out importance sampling.

    Relatives are not independent, so each unit is scored by its density given all the others.

    Parameters
    ----------
    posterior, model
        The draws, and the model that they were drawn for.
    by
        What is left out: all records of one ``"id"``, or of one ``"family"``.
    draws
        How many of the draws to use.

    Returns
    -------
    arviz_stats.utils.ELPDData
        The expected log predictive density, with its pointwise values and Pareto k.
    """
    likelihood = pointwise(posterior, model, by, draws)
    variables = posterior["posterior"].to_dataset()
    groups = {
        "posterior": variables[list(terms_of(variables))].sel(draw=likelihood["draw"]),
        "log_likelihood": likelihood,
    }
    return arviz_stats.loo(xr.DataTree.from_dict(groups), pointwise=True)


def rank_priors(
    posteriors: Mapping[str, xr.DataTree], model: Model, *, by: str = "id", draws: int = 1000
) -> pd.DataFrame:
    """Rank posteriors of one model by `loo`, through ArviZ's ``compare``.

    Parameters
    ----------
    posteriors
        Two or more, by name.
    model, by, draws
        As for `loo`.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, best first and unrounded. ``elpd_diff`` is how far each lies below the
        best; a difference under twice its ``dse`` decides nothing.
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise InputError("Give two or more posteriors, as a dict by name.")
    scores = {name: loo(tree, model, by=by, draws=draws) for name, tree in posteriors.items()}
    # From 1.0, ArviZ rounds its table unless told not to, and gives the differences below zero.
    rounds = "round_to" in inspect.signature(arviz_stats.compare).parameters
    table = arviz_stats.compare(scores, **{"round_to": "none"} if rounds else {})
    return table.assign(elpd_diff=table["elpd"].max() - table["elpd"])
