"""The density of the records, given what the effects predict for them.

A record's latent values are normal around that prediction. They are taken in turn, each given those
before it, so each is m + se with a known mean m and standard deviation s. How the standardized
residual e is found depends on how the trait's `ResponseFamily` observes its latent value:

1. *Exactly*, as for a normal trait: e = (y − m)/s, and the weight is the normal density.
2. *By a density* p(y | latent), as for a count. e comes from a standard normal deviate z, shifted
   and scaled towards the family's normal approximation. The weight is
   p(y | m + se) φ(e)/φ(z) de/dz.
3. *By an interval*, as for a category. e is the quantile Φ(z) within the interval, and the weight
   is the interval's probability (Geweke, Hajivassiliou and Keane). The last of these needs no z.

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
from bayespen.model.responses import OBSERVED
from bayespen.priors.transforms import normal_cdf, normal_pdf
from bayespen.uncertainty.subsample import LatentDraws

# The places in `OBSERVED`.
EXACTLY, BY_DENSITY, BY_INTERVAL = range(3)
# The points over which `record_densities` integrates a record's own deviates.
_POINTS = 32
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
def _by_density(
    density: Bound, y: float, centre: float, precision: float, mean: float, sd: float, z: float
) -> Step:
    """Take e from its normal posterior, as if ``centre`` were a record with that ``precision``."""
    gap, width = centre - mean if precision else 0.0, 1.0 / math.sqrt(1.0 + precision * sd * sd)
    gain = precision * sd * width * width
    e = gain * gap + width * z
    value, by_latent = call(density, (y, mean + sd * e, 1.0))
    weight = value + 0.5 * (z * z - e * e) + (math.log(width) if precision else 0.0)
    of_weight = by_latent, by_latent * e - gain, z, 0.0, 0.0, by_latent * sd - e
    by_sd = gap * (precision * width * width - 2.0 * gain * gain) - z * gain * width
    return weight, e, of_weight, (-gain, by_sd, width, 0.0, 0.0, 0.0)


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

    Category k of trait t starts at ``cuts[t, k]``. ``cells`` is 3 × records × traits: predictions,
    deviates, and room for the latent values. The gradient is by the first two of those, by the
    matrices and by the cuts.
    """
    y, kinds, members, loads = given.y, given.kinds, given.members, given.loads
    starts, sizes, traits, near = given.starts, given.sizes, given.traits, given.approximations
    weights, by_cells = np.zeros(len(y)), np.zeros((2, *y.shape))
    by_matrices, by_cuts = np.zeros(matrices.shape), np.zeros(cuts.shape)
    q = y.shape[1]
    # The loops make no arrays or views, which would cost more than the arithmetic.
    residuals, derivatives = np.zeros((2, q)), np.zeros((2, q, 6))
    factor, by_factor = np.zeros((q, q)), np.zeros((q, q))
    for p in range(len(sizes)):
        size = sizes[p]
        for i in range(size):
            for j in range(i + 1):
                a, b, rest = traits[p, i], traits[p, j], 0.0
                for k in range(len(matrices)):
                    rest += loads[p, k, a] * loads[p, k, b] * matrices[k, a, b]
                for m in range(j):
                    rest -= factor[i, m] * factor[j, m]
                factor[i, j], by_factor[i, j] = rest / factor[j, j] if j < i else rest**0.5, 0.0
        for place in range(starts[p], starts[p + 1]):
            n = members[place]
            for j in range(size):
                t, sd = traits[p, j], factor[j, j]
                mean, z = cells[0, n, t], cells[1, n, t]
                for m in range(j):
                    mean += factor[j, m] * residuals[0, m]
                if kinds[t] == BY_INTERVAL:
                    low, high = cuts[t, int(y[n, t])] - mean, cuts[t, int(y[n, t]) + 1] - mean
                    weight, e, of_weight, of_e = _by_interval(low / sd, high / sd, sd, z)
                elif kinds[t] == BY_DENSITY:
                    weight, e, of_weight, of_e = _by_density(
                        item(given.densities, t), y[n, t], near[n, t, 0], near[n, t, 1], mean, sd, z
                    )
                else:
                    weight, e, of_weight, of_e = _exactly(y[n, t], mean, sd)
                for m in range(_E):
                    derivatives[0, j, m], derivatives[1, j, m] = of_weight[m], of_e[m]
                weights[n] += weight
                cells[2, n, t], residuals[0, j], residuals[1, j] = mean + sd * e, e, of_weight[_E]
            for j in range(size - 1, -1, -1):
                for m in range(_E):
                    derivatives[0, j, m] += residuals[1, j] * derivatives[1, j, m]
                t, by_mean = traits[p, j], derivatives[0, j, _MEAN]
                by_cells[0, n, t], by_cells[1, n, t] = by_mean, derivatives[0, j, _DEVIATE]
                by_factor[j, j] += derivatives[0, j, _SD]
                for m in range(j):
                    by_factor[j, m] += by_mean * residuals[0, m]
                    residuals[1, m] += by_mean * factor[j, m]
                if kinds[t] == BY_INTERVAL:
                    by_cuts[t, int(y[n, t])] += derivatives[0, j, _LOW]
                    by_cuts[t, int(y[n, t]) + 1] += derivatives[0, j, _HIGH]
        through_cholesky(factor, by_factor, size)
        for i in range(size):
            for j in range(size):
                a, b = traits[p, i], traits[p, j]
                for k in range(len(matrices)):
                    by_matrices[k, a, b] += loads[p, k, a] * loads[p, k, b] * by_factor[i, j]
    return weights, by_cells, by_matrices, by_cuts


def kinds_of(design: Design) -> Array:
    """Return `EXACTLY`, `BY_DENSITY` or `BY_INTERVAL` for each trait."""
    return np.array([OBSERVED.index(family.observed) for family in design.responses])


class Records(NamedTuple):
    """The records, in sets that have the same traits and the same covariance matrix.

    Attributes
    ----------
    kinds, densities
        For each trait, how it is observed, and its family's log density.
    approximations
        Records × traits × 2: the centre and the precision of a normal curve near that density.
    constants
        What each record's log weight lacks.
    members, starts
        The records set by set, and where each set starts among them.
    sizes, traits
        For each set, the number of its traits, and those in the order in which they are taken.
    loads
        Sets × terms × traits. Each matrix adds to a set's covariance, times these on both sides.
    """

    y: Array
    kinds: Array
    densities: list[Bound]
    approximations: Array
    constants: Array
    members: Array
    starts: Array
    sizes: Array
    traits: Array
    loads: Array

    @classmethod
    def of(cls, design: Design, shares: Array) -> "Records":
        """Sort the records, given records × terms of the multiple of each matrix that they own."""
        y, kinds, size = design.y, kinds_of(design), design.y.shape[1]
        near, constants = np.zeros((*y.shape, 2)), np.zeros(len(y))
        for t, family in enumerate(design.responses):
            own = ~np.isnan(y[:, t])
            near[own, t, 0], near[own, t, 1] = family.approximation(y[own, t])
            constants[own] += family.log_constant(y[own, t])
        turn = np.argsort(kinds, kind="stable")
        keys = np.column_stack([~np.isnan(y[:, turn]), shares])
        keys, which, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        seen = keys[:, :size] > 0.0
        return cls(
            y,
            kinds,
            [compiled_density(family) for family in design.responses],
            near,
            constants,
            members=np.argsort(which.ravel(), kind="stable"),
            starts=np.append(0, np.cumsum(counts)),
            sizes=seen.sum(axis=1),
            traits=turn[np.argsort(~seen, axis=1, kind="stable")],
            loads=np.sqrt(keys[:, size:, None]) * design.components.present[:, :size],
        )

    @property
    def needy(self) -> Array:
        """Records × traits: the cells whose deviates bear on the weight."""
        seen = ~np.isnan(self.y)
        intervals = seen & (self.kinds == BY_INTERVAL)
        later = intervals[:, ::-1].cumsum(axis=1)[:, ::-1] > 1
        return seen & (self.kinds == BY_DENSITY) | intervals & later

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
        cells[:, 0], given = draws.predictions[at], (draws.matrices[at].copy(), cuts[at].copy())
        densities[at] = logsumexp([weigh(*given, each)[0] for each in cells], axis=0)
    return densities + records.constants - np.log(count)
