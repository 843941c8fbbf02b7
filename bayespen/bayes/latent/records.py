"""The density of the records, given what the effects predict for them.

A record's latent values are normal around that prediction. They are taken in turn, each given those
before it, so each is m + se with a known mean m and standard deviation s. How the standardized
residual e is found depends on how the trait's `ResponseFamily` observes its latent value:

1. *Exactly*, as for a normal trait: e = (y − m)/s, and the weight is the normal density.
2. *By a density* p(y | latent), as for a count. e comes from a standard normal deviate z, shifted
   and scaled towards the family's normal approximation. The weight is
   p(y | m + se) φ(e)/φ(z) de/dz. A category with a logit link is such a record too.
3. *By an interval*, as for a category or a censored value. e is the quantile Φ(z) within the
   interval, and the weight is the interval's probability (Geweke, Hajivassiliou and Keane). The
   last of these needs no z, and nor does a latent value that has no variance of its own.

The mean over z of the product of the weights is the record's density. So with the deviates among
the sampler's coordinates, the posterior is exact.
"""

import math
from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
import xarray as xr
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from bayespen.arrays import Array
from bayespen.bayes.latent.effects import random_terms
from bayespen.kernels.compiler import kernel
from bayespen.kernels.linalg import through_cholesky
from bayespen.kernels.pointers import MATRIX, STACK, Bound, call, item
from bayespen.likelihood.densities import compiled_density
from bayespen.model import Model
from bayespen.model.design import Design
from bayespen.priors.transforms import normal_cdf, normal_pdf
from bayespen.uncertainty.subsample import LatentDraws

# How a cell is observed, in the order in which a record's cells are taken.
_EXACTLY, _BY_DENSITY, _BY_LOGIT, _BY_INTERVAL, _MISSING = range(5)
# The points over which `record_densities` integrates a record's own deviates.
_POINTS = 32
# The most records in a set, so that their derivatives stay in the processor's cache.
_SET = 64
# It stands for infinity, and gives no NaN when multiplied by a density of zero.
FAR = 1e30

llvmlite.binding.add_symbol(
    "bayespen_ndtri", get_cython_function_address("scipy.special.cython_special", "ndtri")
)
_ndtri: Any = types.ExternalFunction("bayespen_ndtri", types.float64(types.float64, types.intc))

# A step takes one value. It gives the log weight, the residual e in standard deviations, and
# the derivatives of the weight and then of e. Those are by:
_MEAN, _SD, _DEVIATE, _LOW, _HIGH, _E = range(6)
Step = tuple[float, float, tuple[float, ...], tuple[float, ...]]


@kernel
def _exactly(y: float, mean: float, sd: float) -> Step:
    e = (y - mean) / sd
    of_weight = 0.0, -1.0 / sd, 0.0, 0.0, 0.0, -e
    return -0.5 * e * e - math.log(sd), e, of_weight, (-1.0 / sd, -e / sd, 0.0, 0.0, 0.0, 0.0)


@kernel
def _towards(
    centre: float, precision: float, mean: float, sd: float, z: float
) -> tuple[float, float, float, float]:
    """Take e from its normal posterior, as if ``centre`` were a record with that ``precision``.

    Return e, and its derivatives by the mean, by the standard deviation and by z.
    """
    gap, width = centre - mean if precision else 0.0, 1.0 / math.sqrt(1.0 + precision * sd * sd)
    gain = precision * sd * width * width
    by_sd = gap * (precision * width * width - 2.0 * gain * gain) - z * gain * width
    return gain * gap + width * z, -gain, by_sd, width


@kernel
def _by_density(
    value: float, by_latent: float, sd: float, z: float, moved: tuple[float, float, float, float]
) -> Step:
    """Take the log density and its derivative, at the e that `_towards` gave."""
    e, by_mean, by_sd, width = moved
    weight = value + 0.5 * (z * z - e * e) + math.log(width)
    of_weight = by_latent, by_latent * e + by_mean, z, 0.0, 0.0, by_latent * sd - e
    return weight, e, of_weight, (by_mean, by_sd, width, 0.0, 0.0, 0.0)


@kernel
def _by_logit(low: float, high: float, sd: float, z: float, unit: float) -> tuple[Step, float]:
    """Take the bounds less the mean. Also return the derivative by ``unit``, their multiple.

    For the logistic F, the chance F(b) − F(a) keeps its digits as F(b) F(−a) (1 − exp(a − b)).
    """
    e = z if z == z else 0.0
    a, b = (low - sd * e) * unit, (high - sd * e) * unit
    below, above, apart = 1.0 / (1.0 + math.exp(-b)), 1.0 / (1.0 + math.exp(a)), -math.expm1(a - b)
    odds = (1.0 - apart) / apart
    by_a, by_b = (above - 1.0) - odds, (1.0 - below) + odds
    by_latent = -(by_a + by_b) * unit
    of_weight = by_latent, by_latent * e, 0.0, by_a * unit, by_b * unit, by_latent * sd
    step = math.log(below * above * apart), e, of_weight, (0.0, 0.0, 1.0, 0.0, 0.0, 0.0)
    return step, ((a * by_a if a > -700.0 else 0.0) + (b * by_b if b < 700.0 else 0.0)) / unit


@kernel
def _by_bounds(a: float, b: float, low: float, high: float, z: float) -> tuple[float, ...]:
    return -low - high, -a * low - b * high, z, low, high, 0.0


@kernel
def _by_interval(a: float, b: float, sd: float, z: float) -> Step:
    """Take the bounds in standard deviations from the mean. A deviate of NaN asks for no e."""
    # Small probabilities keep their digits in the lower tail alone.
    sign = -1.0 if a + b > 0.0 else 1.0
    low, high = min(sign * a, sign * b), max(sign * a, sign * b)
    below = normal_cdf(low) if low > -40.0 else 0.0
    mass = normal_cdf(high) - below
    at_a, at_b = (normal_pdf(a) if a > -40.0 else 0.0), (normal_pdf(b) if b < 40.0 else 0.0)
    e = by_low = by_high = by_deviate = 0.0
    if z == z:
        share = normal_cdf(sign * z)
        e = sign * _ndtri(below + share * mass, 0)
        share, stretch = share if sign > 0.0 else 1.0 - share, 1.0 / (normal_pdf(e) * sd)
        by_low, by_high = (1.0 - share) * at_a * stretch, share * at_b * stretch
        by_deviate = normal_pdf(z) * mass * stretch * sd
    scale = 1.0 / (mass * sd)
    of_weight = _by_bounds(a, b, -at_a * scale, at_b * scale, 0.0)
    return math.log(mass), e, of_weight, _by_bounds(a, b, by_low, by_high, by_deviate)


@kernel
def _weigh(
    given: "Records", matrices: Array, cuts: Array, cells: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each record's log weight less a constant, and the gradient of their sum.

    ``matrices`` are the normal parts. Category k of trait t starts at ``cuts[t, k]``, and a
    logistic deviate is in residual standard deviations if the trait has a residual. ``cells`` is
    3 × records × traits: predictions, deviates, and room for the latent values. The gradient is by
    the first two of those, by the matrices and by the cuts.
    """
    y, kinds, members, loads = given.y, given.kinds, given.members, given.loads
    starts, counts, traits, near = given.starts, given.counts, given.traits, given.near
    sizes, ranked, errors, residual = given.sizes, given.ranked, given.errors, given.residual
    weights, by_cells = np.zeros(len(y)), np.zeros((2, *y.shape))
    by_matrices, by_cuts = np.zeros(matrices.shape), np.zeros(cuts.shape)
    q = y.shape[1]
    # The loops make no arrays or views, which would cost more than the arithmetic.
    residuals, derivatives = np.zeros((2, q, _SET)), np.zeros((q, _SET, 2, _E))
    factor, by_factor = np.zeros((q, q)), np.zeros((q, q))
    for p in range(len(counts)):
        size = counts[p]
        for i in range(size):
            for j in range(i + 1):
                a, b = traits[p, i], traits[p, j]
                rest = errors[p, a] if i == j else 0.0
                for k in range(len(matrices)):
                    rest += loads[p, k, a] * loads[p, k, b] * matrices[k, a, b]
                for m in range(j):
                    rest -= factor[i, m] * factor[j, m]
                factor[i, j], by_factor[i, j] = rest / factor[j, j] if j < i else rest**0.5, 0.0
        first, count = starts[p], starts[p + 1] - starts[p]
        # A record's traits wait for each other. Its neighbours do not, so they are the inner loop.
        for j in range(size):
            t, kind, sd = traits[p, j], kinds[p, j], factor[j, j]
            density, categories = item(given.densities, t), ranked[t]
            unit = matrices[-1, t, t] ** -0.5 if residual[t] else 1.0
            for r in range(count):
                n = members[first + r]
                mean, z, low, high = cells[0, n, t], cells[1, n, t], near[n, t, 0], near[n, t, 1]
                for m in range(j):
                    mean += factor[j, m] * residuals[0, m, r]
                if categories:
                    low, high = cuts[t, int(y[n, t])], cuts[t, int(y[n, t]) + 1]
                if kind == _BY_INTERVAL:
                    step = _by_interval((low - mean) / sd, (high - mean) / sd, sd, z)
                elif kind == _BY_DENSITY:
                    z, precision = (z, high) if z == z else (0.0, 0.0)
                    moved = _towards(low, precision, mean, sd, z)
                    value, by_latent = call(density, (y[n, t], mean + sd * moved[0], sizes[n, t]))
                    step = _by_density(value, by_latent, sd, z, moved)
                elif kind == _BY_LOGIT:
                    step, by_unit = _by_logit(low - mean, high - mean, sd, z, unit)
                    by_matrices[-1, t, t] -= 0.5 * by_unit * unit**3 * residual[t]
                else:
                    step = _exactly(y[n, t], mean, sd)
                weight, e, of_weight, of_e = step
                for m in range(_E):
                    derivatives[j, r, 0, m], derivatives[j, r, 1, m] = of_weight[m], of_e[m]
                weights[n] += weight
                cells[2, n, t] = mean + sd * e
                residuals[0, j, r], residuals[1, j, r] = e, of_weight[_E]
        for j in range(size - 1, -1, -1):
            t, by_sd = traits[p, j], 0.0
            for r in range(count):
                n, by_e = members[first + r], residuals[1, j, r]
                for m in range(_E):
                    derivatives[j, r, 0, m] += by_e * derivatives[j, r, 1, m]
                by_mean, by_sd = derivatives[j, r, 0, _MEAN], by_sd + derivatives[j, r, 0, _SD]
                by_cells[0, n, t], by_cells[1, n, t] = by_mean, derivatives[j, r, 0, _DEVIATE]
                for m in range(j):
                    by_factor[j, m] += by_mean * residuals[0, m, r]
                    residuals[1, m, r] += by_mean * factor[j, m]
                if ranked[t] and cuts.shape[1] > 3:
                    by_cuts[t, int(y[n, t])] += derivatives[j, r, 0, _LOW]
                    by_cuts[t, int(y[n, t]) + 1] += derivatives[j, r, 0, _HIGH]
            by_factor[j, j] += by_sd
        through_cholesky(factor, by_factor, size)
        for i in range(size):
            for j in range(size):
                a, b = traits[p, i], traits[p, j]
                for k in range(len(matrices)):
                    by_matrices[k, a, b] += loads[p, k, a] * loads[p, k, b] * by_factor[i, j]
    return weights, by_cells, by_matrices, by_cuts


def _observations(design: Design) -> tuple[Array, Array, Array]:
    """Return how each cell is observed, `Records.near`, and `Records.constants`."""
    kinds, near = np.full(design.y.shape, _MISSING), np.zeros((*design.y.shape, 2))
    constants = np.zeros(len(design.y))
    for t in range(design.y.shape[1]):
        rows, y, family = design.records_of(t)
        constants[rows] += family.log_constant(y)
        if family.categorical:
            kinds[rows, t] = _BY_INTERVAL if family.liability else _BY_LOGIT
        elif family.observed == "by interval":
            low, high = near[rows, t, 0], near[rows, t, 1] = np.clip(
                family.bounds(y, np.empty(0)), -FAR, FAR
            )
            kinds[rows, t] = np.where(low == high, _EXACTLY, _BY_INTERVAL)
        else:
            kinds[rows, t] = _EXACTLY if family.observed == "exactly" else _BY_DENSITY
            near[rows, t, 0], near[rows, t, 1] = family.approximation(y)
    return kinds, near, constants


class Records(NamedTuple):
    """The records, in sets that are observed alike and have the same covariance matrix.

    Attributes
    ----------
    sizes
        Records × traits: the trials or the exposure.
    ranked, residual, densities
        For each trait: whether it has categories, whether it has a residual, and its log density.
    near
        Records × traits × 2: the centre and the precision of a normal curve near a cell's density,
        or else the ends of its interval.
    constants
        What each record's log weight lacks.
    needy
        Records × traits: the cells whose deviates bear on the weight.
    members, starts
        The records set by set, and where each set starts among them.
    counts, traits, kinds
        For each set: the number of its traits, those in the order in which they are taken, and how
        each is observed.
    loads, errors
        Sets × terms × traits, and sets × traits. Each matrix adds to a set's covariance, times the
        loads on both sides. The known error variances add to its diagonal.
    """

    y: Array
    sizes: Array
    ranked: Array
    residual: Array
    densities: list[Bound]
    near: Array
    constants: Array
    needy: Array
    members: Array
    starts: Array
    counts: Array
    traits: Array
    kinds: Array
    loads: Array
    errors: Array

    @classmethod
    def of(cls, design: Design, shares: Array, pseudo: Design | None = None) -> "Records":
        """Sort the records, given records × terms of the multiple of each matrix that they own.

        ``pseudo`` has normal records with known errors, which are near the cells' densities.
        """
        y, (kinds, near, constants), size = design.y, _observations(design), design.y.shape[1]
        if pseudo is not None and pseudo.error_variances is not None:
            sites = np.stack([pseudo.y, 1.0 / np.maximum(pseudo.error_variances, 1e-12)], axis=-1)
            usable = (kinds == _BY_DENSITY) & np.isfinite(sites[: len(y)]).all(axis=-1)
            near[usable] = sites[: len(y)][usable]
        errors = np.zeros(y.shape) if design.error_variances is None else design.error_variances
        keys = np.column_stack([kinds, np.where(kinds == _MISSING, 0.0, errors), shares])
        alike = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        members = np.argsort(alike, kind="stable")
        places = np.arange(len(y)) - np.searchsorted(alike[members], alike[members])
        starts = np.flatnonzero(places % _SET == 0)
        loads = np.sqrt(shares[..., None]) * design.components.present[:, :size]
        loads[:, -1] *= design.has_residual
        intervals = kinds == _BY_INTERVAL
        later = intervals[:, ::-1].cumsum(axis=1)[:, ::-1] > 1
        varying, keys = loads.any(axis=1), keys[members[starts]]
        return cls(
            y,
            np.ones(y.shape) if design.sizes is None else design.sizes,
            np.array([family.categorical for family in design.families]),
            design.has_residual,
            [compiled_density(family) for family in design.families],
            near,
            constants,
            needy=np.isin(kinds, (_BY_DENSITY, _BY_LOGIT)) & varying | intervals & later,
            members=members,
            starts=np.append(starts, len(y)),
            counts=(keys[:, :size] != _MISSING).sum(axis=1),
            traits=np.argsort(keys[:, :size], axis=1, kind="stable"),
            kinds=np.sort(keys[:, :size], axis=1).astype(np.int64),
            loads=loads[members[starts]],
            # The least number keeps the Cholesky factor of a latent value that has no variance.
            errors=keys[:, size : 2 * size] + 1e-100,
        )

    def bound(self) -> Bound:
        """Return `_weigh` for these records."""
        return Bound(_weigh, self, (STACK, MATRIX, STACK))


class Thresholds(NamedTuple):
    """The bounds of the categories. The first is 0, and the others are free.

    Attributes
    ----------
    outer
        Traits × bounds, with those that are known.
    places
        The trait and the bound of each free one.
    widths
        Roughly, the logarithm of its distance from the one before.
    """

    outer: Array
    places: Array
    widths: Array

    @classmethod
    def of(cls, design: Design) -> "Thresholds":
        """Start from the share of records in each category."""
        sizes = [len(response.labels) for response in design.responses]
        outer, places, widths = np.full((len(sizes), max(*sizes, 2) + 1), FAR), [], []
        outer[:, :2] = -FAR, 0.0
        for t, size in enumerate(sizes):
            counts = (design.y[:, t, None] == np.arange(size)).sum(axis=0) + 0.5
            widths.append(np.log(np.diff(ndtri(counts.cumsum()[:-1] / counts.sum()))))
            places += [(t, k) for k in range(2, size)]
        return cls(outer, np.array(places, np.int64).reshape(-1, 2), np.concatenate(widths))

    def with_free(self, values: Array) -> Array:
        """Return (..., traits, bounds), given the free ones."""
        cuts = np.tile(self.outer, (*values.shape[:-1], 1, 1))
        cuts[..., *self.places.T] = values
        return cuts


def record_densities(model: Model, draws: LatentDraws, variables: xr.Dataset) -> Array:
    """Return (chains, draws, records) of log densities, given the effects that records share."""
    design, lead = model.design, draws.matrices.shape[:2]
    records, bounds = Records.of(design, random_terms(design)[1]), Thresholds.of(design)
    cuts = bounds.with_free(np.asarray(variables.get("thresholds", np.zeros((*lead, 0)))))
    count, weigh = _POINTS if records.needy.any() else 1, records.bound()
    nodes = ndtri(qmc.Sobol(len(model.traits), scramble=False).random(count) + 0.5 / count)
    cells = np.empty((count, 3, *design.y.shape))
    cells[:, 1] = np.where(records.needy, nodes[:, None], np.nan)
    densities = np.empty((*lead, len(design.y)))
    for at in np.ndindex(lead):
        matrices = design.normal_parts(draws.matrices[at]).copy()
        cells[:, 0], given = draws.predictions[at], (matrices, cuts[at].copy())
        densities[at] = logsumexp([weigh(*given, each)[0] for each in cells], axis=0)
    return densities + records.constants - np.log(count)
