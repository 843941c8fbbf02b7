"""A quick approximation to the REML log likelihood, and its fit to exact values and gradients.

The surrogate is log L ≈ c − ½Σₖ[νₖ log|Vₖ| + tr(Vₖ⁻¹Sₖ)], over *strata* k. That is exact for a
balanced design, whose strata are the lines of its analysis of variance: νₖ degrees of freedom, sums
of squares and products Sₖ, and expected mean squares Vₖ. With n half sibs a family, V is
(¾ + n/4)G + E between families and ¾G + E within. The multipliers of G and E are the *loads*.

For any other design, `choose_loads` picks a varied set of strata, and `fit_surrogate` finds νₖ and
Sₖ by least squares, as the formula is linear in them. Far from the fitted points the result could
rise without bound. So each stratum has a *barrier*: a quadratic cost on the Stein's loss
tr(Vₖ⁻¹Cₖ) − log|Vₖ⁻¹Cₖ| − q beyond some radius, where the *centre* Cₖ is a typical Vₖ.

Strata lie on the last axis of the kernels' arrays, so that loops over them are vectorized.
"""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from bayespen.arrays import (
    Array,
    diagonal,
    outer,
    pack_gradient,
    pooled,
    symmetrize,
    transpose,
    triangle,
)
from bayespen.kernels.compiler import kernel
from bayespen.kernels.element_map import IDENTITY, add_backward, apply_map
from bayespen.kernels.lapack import flat
from bayespen.kernels.linalg import invert
from bayespen.model.components import Components
from bayespen.model.design import Design, Term
from bayespen.progress import report_stage

# The rows of `Surrogate.numbers`. The traits' rows follow, with 1 for a trait outside the stratum.
_FREEDOM, _RADIUS, _LOG_CENTRE, _PADDING = range(4)
# The fall in log L at twice a stratum's radius. A steeper barrier makes draws diverge.
_BARRIER = 5.0


@kernel
def _accumulate(count: int, x: Any, to: int, a: Any, i: int, b: Any, j: int, sign: float) -> None:
    """Add ± row i of a times row j of b to a row of x."""
    for k in range(count):
        x[to * count + k] += sign * a[i * count + k] * b[j * count + k]


@kernel
def _invert(size: int, count: int, work: Array) -> None:
    """From V's lower triangle in ``work[0]``, make V⁻¹ in ``work[2]`` and log|V| in ``work[3]``."""
    v, whiten, w, logs = flat(work[0]), flat(work[1]), flat(work[2]), flat(work[3])
    for i in range(size):
        own = i * size + i
        for j in range(i + 1):
            for m in range(j):
                _accumulate(count, v, i * size + j, v, i * size + m, v, j * size + m, -1.0)
            for k in range(count if j < i else 0):
                v[(i * size + j) * count + k] *= whiten[(j * size + j) * count + k]
        for k in range(count):
            whiten[own * count + k] = 1.0 / math.sqrt(v[own * count + k])
        for j in range(i):
            for m in range(j, i):
                _accumulate(
                    count, whiten, i * size + j, v, i * size + m, whiten, m * size + j, -1.0
                )
            for k in range(count):
                whiten[(i * size + j) * count + k] *= whiten[own * count + k]
    for k in range(count):
        pivots = 1.0
        for i in range(size):
            pivots *= whiten[(i * size + i) * count + k]
        logs[k] = -2.0 * math.log(pivots)
    for i in range(size):
        for j in range(i + 1):
            for m in range(i, size):
                _accumulate(count, w, i * size + j, whiten, m * size + i, whiten, m * size + j, 1.0)
            for k in range(count if j < i else 0):
                w[(j * size + i) * count + k] = w[(i * size + j) * count + k]


@kernel
def _evaluate(
    matrices: Array, loads: Array, squares: Array, numbers: Array, work: Array, gradient: Array
) -> float:
    """Return the formula less the barrier, and fill in its gradient by each matrix."""
    terms, size, _, count = loads.shape
    v, w, logs, s = flat(work[0]), flat(work[2]), flat(work[3]), flat(work[4])
    half, sums, load = flat(work[5]), flat(work[6]), flat(loads)
    fitted, centre, number = flat(squares[0]), flat(squares[1]), flat(numbers)
    for i in range(size):
        for k in range(count):
            v[(i * size + i) * count + k] = number[(_PADDING + i) * count + k]
        for j in range(i + 1):
            for t in range(terms):
                entry, start = matrices[t, i, j], ((t * size + i) * size + j) * count
                for k in range(count):
                    v[(i * size + j) * count + k] += entry * load[start + k]
    _invert(size, count, work)
    for e in range(size * size):
        _accumulate(count, sums, 0, w, e, centre, e, 1.0)
    deviance = 0.0
    for k in range(count):
        radius, freedom = number[_RADIUS * count + k], number[_FREEDOM * count + k]
        beyond = max(
            (sums[k] + logs[k] - number[_LOG_CENTRE * count + k] - size) / radius - 1.0, 0.0
        )
        deviance += freedom * logs[k] + 2.0 * _BARRIER * beyond**2
        # The barrier's gradient is that of extra degrees of freedom with the mean square Cₖ.
        sums[k] = 4.0 * _BARRIER * beyond / radius
        logs[k] = freedom + sums[k]
    for e in range(size * size):
        for k in range(count):
            deviance += w[e * count + k] * fitted[e * count + k]
            s[e * count + k] = fitted[e * count + k] + sums[k] * centre[e * count + k]
    for i in range(size):
        for j in range(size):
            for m in range(size):
                _accumulate(count, half, i * size + j, w, i * size + m, s, m * size + j, 1.0)
        for j in range(i + 1):
            for k in range(count):
                sums[k] = -logs[k] * w[(i * size + j) * count + k]
            for m in range(size):
                _accumulate(count, sums, 0, half, i * size + m, w, m * size + j, 1.0)
            for t in range(terms):
                total, start = 0.0, ((t * size + i) * size + j) * count
                for k in range(count):
                    total += sums[k] * load[start + k]
                gradient[t, i, j] = gradient[t, j, i] = 0.5 * total
    return -0.5 * deviance


@kernel
def strata_point(
    matrices: Array, loads: Array, squares: Array, numbers: Array, view: Array
) -> tuple[float, Array]:
    """Return the value at one point, less the offset, and its gradient."""
    work, gradient = np.zeros((7, squares[0].size)), np.empty(matrices.shape)
    value = _evaluate(apply_map(view, matrices), loads, squares, numbers, work, gradient)
    if not len(view):
        return value, gradient
    backward = np.zeros(matrices.shape)
    add_backward(view, backward, gradient, 1.0)
    return value, backward


def _with_errors(matrices: Array, errors: Array) -> Array:
    shifted, own = matrices.copy(), np.arange(len(errors))
    shifted[..., -1, own, own] += errors
    return shifted


class Surrogate(NamedTuple):
    """A fitted surrogate.

    Attributes
    ----------
    loads
        (terms, q, q, strata).
    squares
        (2, q, q, strata): Sₖ, and the centre of Vₖ.
    numbers
        νₖ, the radius, the centre's log determinant, and what is added to each diagonal entry.
    offset
        A constant of the log likelihood.
    tiling
        The entries of a map that is applied to the matrices first; see `tiled`.
    errors
        Each trait's mean known error variance. It is added to the residual's before that.
    """

    loads: Array
    squares: Array
    numbers: Array
    offset: float
    tiling: Array
    errors: Array

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the surrogate's log likelihood at one point, and its gradient."""
        value, gradient = strata_point(
            _with_errors(matrices, self.errors), self.loads, self.squares, self.numbers, self.tiling
        )
        return np.array(value + self.offset), gradient

    def without_barrier(self) -> "Surrogate":
        """Return the same formula with no barrier."""
        numbers = self.numbers.copy()
        numbers[_RADIUS] = np.inf
        return self._replace(numbers=numbers)

    def to_the(self, power: float) -> "Surrogate":
        """Return the surrogate of L to a power, with the same barrier."""
        squares, numbers = self.squares.copy(), self.numbers.copy()
        squares[0] *= power
        numbers[_FREEDOM] *= power
        return self._replace(squares=squares, numbers=numbers, offset=power * self.offset)


# The most coefficients to fit, and the fewest strata that are worth having.
_BUDGET, _FEWEST = 1200, 10
_CANDIDATES = 1500
# Strata are added until no candidate has an unexplained share above this, or above 1/records: with
# much data the points lie close together, which makes the candidates look alike.
_TOLERANCE = 3e-4
_MOST_PATTERNS = 8


def tiled(shape: Components, matrices: Array) -> Array:
    """Drop the padding, and repeat each q × q matrix to fill a matrix of the genetic one's order.

    With two regression coefficients, E becomes [[E, E], [E, E]]. Entrywise loads can then give E
    its own weight in each block of Vₖ.
    """
    own, size = matrices * shape.pattern, shape.traits
    narrow = np.tile(own[..., :size, :size], (shape.width,) * 2)
    return np.where((shape.widths == 1)[:, None, None], narrow, own)


def _largest_load(term: Term, weights: Array) -> float:
    """Return about the largest eigenvalue of the term's covariance between centred records."""
    roots = np.sqrt(weights)
    vector, length = np.random.default_rng(0).standard_normal(len(weights)), 1.0
    for _ in range(8):
        vector = (vector - roots * (roots @ vector) / weights.sum()) / np.linalg.norm(vector)
        sums = np.bincount(term.codes, roots * vector, len(term.levels))
        vector = roots * term.times(sums[:, None])[term.codes, 0]
        length = float(np.linalg.norm(vector))
    return length


def _mixed(loads: Array, shape: Components) -> Array:
    """Extend (candidates, terms) of loads to several residual matrices and coefficients.

    The residual load is divided at random among its matrices, and each load becomes a random
    positive semi-definite matrix over the coefficients.
    """
    rng, count, width = np.random.default_rng(0), _CANDIDATES, shape.width
    loads = loads[np.append(0, rng.integers(len(loads), size=count - 1))]
    single = np.eye(shape.residuals)[rng.integers(shape.residuals, size=count)]
    several = rng.dirichlet(np.ones(shape.residuals), count)
    loads = np.hstack([loads[:, :-1], np.where(rng.random((count, 1)) < 0.7, single, several)])
    if width == 1:
        return loads[..., None, None]
    axes = np.linalg.qr(rng.standard_normal((*loads.shape, width, width)))[0]
    narrow = axes * rng.lognormal(0.0, 1.0, (*loads.shape, 1, width)) @ axes.swapaxes(-1, -2)
    apart = np.maximum(rng.uniform(-1.0, 1.0, (*loads.shape, 1, 1)), 0.0)
    wide = 1.0 - apart + apart * np.eye(width)
    return loads[..., None, None] * np.where((shape.widths == 1)[:, None, None], narrow, wide)


def _candidates(design: Design) -> Array:
    """Return a grid or a sample of loads, as (candidates, terms, coefficients, coefficients)."""
    tops = [max(_largest_load(term, design.relative_weights), 1.0) for term in design.terms]
    grids = [np.append(0.0, np.geomspace(0.1, 2.0 * top, 11)) for top in tops]
    if math.prod(map(len, grids)) <= 2 * _CANDIDATES:
        loads = np.array(list(itertools.product(*grids)))
    else:
        rng = np.random.default_rng(0)
        odds = np.append(0.3, np.full(len(grids[0]) - 1, 0.7 / (len(grids[0]) - 1)))
        loads = np.column_stack([rng.choice(grid, _CANDIDATES, p=odds) for grid in grids])
    loads = design.shares * loads + 1.0 - design.shares
    loads = np.column_stack([loads, np.ones(len(loads))])
    shape = design.components
    return loads[..., None, None] if shape.residuals == shape.width == 1 else _mixed(loads, shape)


def _ranked(design: Design, points: Array, most: int) -> Array:
    """Return up to ``most`` of the candidate loads, the most useful first.

    A candidate is described by the gradients of its log|V| at the points. Pivoted Gram–Schmidt then
    picks, each time, the one that those already chosen explain least.
    """
    loads, shape = _candidates(design), design.components
    # Gradients for one trait at a time, at a sample of the points, are enough.
    blocks = points.reshape(*points.shape[:2], *(shape.width, shape.traits) * 2)
    blocks = np.einsum("nkcada->ankcd", blocks)
    deviations = np.broadcast_to(blocks.std(axis=1, keepdims=True), blocks.shape)
    step = -(-shape.traits * len(points) // max(min(100, 1000 // loads[0].size), 2 * shape.traits))
    blocks, deviations = (pooled(each)[::step] for each in (blocks, deviations))
    # A candidate has no variance in a trait that its residual matrix lacks.
    inverses = np.nan_to_num(invert(np.einsum("mkcd,nkcd->mncd", loads, blocks))[0])
    gradients = (loads[:, None] * deviations * inverses[:, :, None]).reshape(len(loads), -1)
    # With no residual, the stratum of the known errors alone is constant.
    moving = np.linalg.norm(gradients, axis=1) > 1e-10
    loads, gradients = loads[moving], gradients[moving]
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    chosen = [0]
    while len(chosen) < most:
        last = gradients[chosen[-1]] / np.linalg.norm(gradients[chosen[-1]])
        gradients -= np.outer(gradients @ last, last)
        left = np.einsum("ij,ij->i", gradients, gradients)
        if left.max() < min(_TOLERANCE, 1.0 / len(design.y)) ** 2:
            break
        chosen.append(int(left.argmax()))
    return loads[chosen]


def _masks(design: Design) -> list[tuple[Array, float]]:
    """Return multipliers of the loads for missing traits, each with its share of the records.

    Each is (terms, q, q). The first describes family means in which each trait is averaged over its
    own records. The others keep only one of the commonest sets of traits recorded together.
    """
    seen = ~np.isnan(design.y)
    size, slots = seen.shape[1], range(len(design.terms), len(design.uninformed))
    together = np.array(
        [own.T.astype(float) @ own for own in (seen[design.residual_of == k] for k in slots)]
    )
    roots, counts = outer(np.sqrt(diagonal(together))), outer(np.sqrt(seen.sum(axis=0)))
    means = np.array(
        [*[counts / counts.max()] * len(design.terms), *(together / np.maximum(roots, 1.0))]
    )
    means *= ~design.uninformed[:, :size, :size]
    if seen.all():
        return [(means, 1.0)]
    patterns, counts = np.unique(seen, axis=0, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    each = [(outer(patterns[k]) * np.ones(means.shape), counts[k] / len(seen)) for k in common]
    return [(means, 1.0), *each]


def choose_loads(design: Design, points: Array) -> Array:
    """Return (strata, terms, q, q), for a surrogate that is to hold around some `tiled` points."""
    shape, masks = design.components, _masks(design)
    masks = [(np.tile(mask, (shape.width,) * 2), share) for mask, share in masks]
    sizes = np.array([np.count_nonzero(diagonal(mask[0])) for mask, _ in masks])
    shares = np.array([share for _, share in masks]) ** (1 / 3)
    most = max(int(_BUDGET / (shares @ (1 + sizes * (sizes + 1) / 2))), _FEWEST)
    loads = _ranked(design, points, most)
    counts = np.ceil(np.minimum(shares * most, len(loads))).astype(int)
    loads = np.kron(loads, np.ones((shape.traits,) * 2)) * tiled(
        shape, np.ones(shape.pattern.shape)
    )
    loads = np.concatenate([loads[:n] * mask for (mask, _), n in zip(masks, counts, strict=True)])
    inside = diagonal(loads[:, -shape.residuals :]).sum(axis=1) > 0.0
    return (loads * outer(inside)[:, None])[inside.any(axis=1)]


# A stratum's radius is this many times the largest loss at the points. Less would cut off the
# tails of real posteriors; more lets the formula have false peaks where data are few.
_REACH = 3.0
# The ridge is (_NOISE / records)²: it accepts this error in log L to keep νₖ and Sₖ of that size.
_NOISE = 1.0
_VALUE_WEIGHT = 2.0
_BLOCK = 2_000_000


class Anchors(NamedTuple):
    """Points as (points, terms, q, q), with the exact log likelihood and its gradient at each."""

    points: Array
    values: Array
    gradients: Array

    def joined(self, other: "Anchors") -> "Anchors":
        """Return both sets of points."""
        return Anchors(*map(np.concatenate, zip(self, other, strict=True)))


def _regressors(loads: Array, inverses: Array, roots: Array) -> Array:
    """Return the gradient's regressors, as (points, strata, coefficients, elements).

    A stratum's coefficients are νₖ and the triangle of B in Sₖ = R(νₖI + B)R', with RR' its centre.
    """
    i, j = triangle(loads.shape[-1])
    turned = transpose(inverses @ roots)
    first, second = turned[..., i, :], turned[..., j, :]
    each = first[..., i] * second[..., j] + first[..., j] * second[..., i]
    each[..., i == j, :] *= 0.5
    freedom = each[..., i == j, :].sum(axis=-2) - inverses[..., i, j]
    by_entry = 0.5 * np.concatenate([freedom[..., None, :], each], axis=-2)
    weights = pack_gradient(loads).reshape(len(loads), 1, -1, len(i))
    return (by_entry[..., None, :] * weights).reshape(*by_entry.shape[:-1], -1)


def _weights(gradients: Array) -> Array:
    """Return each point's weight in the regression, from its gradient in posterior SDs.

    In a normal posterior of p coordinates, such a gradient has a length near √p. A point that is
    far steeper is weighted down, or it would spoil the fit everywhere else.
    """
    steep = 2.0 * np.sqrt(gradients.shape[1]) + 5.0
    return steep / np.maximum(np.linalg.norm(gradients, axis=1), steep)


def fit_surrogate(design: Design, anchors: Anchors, covariance_root: Array) -> Surrogate:
    """Fit νₖ and Sₖ to the anchors' values and gradients, by ridge regression.

    ``covariance_root`` is a square root of the rough posterior covariance of the elements.
    """
    known = 0.0 if design.error_variances is None else design.error_variances
    errors = np.nanmean(known + 0.0 * design.y, axis=0)
    # Each gradient is taken along one standard deviation, so that all errors are in log L.
    shape, targets, points, view = (
        design.components,
        pack_gradient(anchors.gradients) @ covariance_root,
        _with_errors(anchors.points, errors),
        IDENTITY,
    )
    weights = _weights(targets)
    targets, mean = targets * weights[:, None], partial(np.average, axis=0, weights=weights**2)
    if not shape.plain:
        tiles = shape.tabulated(partial(tiled, shape))
        points, covariance_root, view = tiles(points), tiles.matrix @ covariance_root, tiles.entries
    loads, size = choose_loads(design, points), shape.order
    i, j = triangle(size)
    inside = diagonal(loads).sum(axis=1) > 0.0
    variances = np.einsum("ktij,ntij->nkij", loads, points)
    variances += ~inside[..., None] * np.eye(size)
    inverses, logs = np.linalg.inv(variances), np.linalg.slogdet(variances)[1]
    centres = symmetrize(np.linalg.inv(mean(inverses)))
    roots, log_centres = np.linalg.cholesky(centres), np.linalg.slogdet(centres)[1]
    whitened = transpose(roots) @ inverses @ roots
    losses = diagonal(whitened).sum(axis=-1) + logs - log_centres - size
    used = np.column_stack([np.ones(len(loads), bool), inside[:, i] & inside[:, j]])

    heights = -0.5 * np.concatenate([losses[..., None], pack_gradient(whitened[:, :, None])], -1)
    rows = _VALUE_WEIGHT * weights[:, None] * (heights - mean(heights))[:, used]
    normal = np.asfortranarray(rows.T @ rows)
    right = _VALUE_WEIGHT * (weights * (anchors.values - mean(anchors.values))) @ rows
    step = _BLOCK // (used.size * len(covariance_root)) + 1
    for start in range(0, len(targets), step):
        report_stage(f"Fitting the surrogate: {start:,} of {len(targets):,} gradients")
        some = slice(start, start + step)
        block = np.moveaxis(_regressors(loads, inverses[some], roots)[:, used], 1, 0)
        block = (block.reshape(-1, len(covariance_root)) @ covariance_root).reshape(
            *block.shape[:2], -1
        )
        block = (block * weights[some, None]).reshape(len(right), -1)
        normal = blas.dsyrk(1.0, block.T, 1.0, normal, trans=1, overwrite_c=1)
        right += block @ targets[some].ravel()
    own = np.diag_indices_from(normal)
    normal[own] += (_NOISE / len(design.y)) ** 2 + 1e-12 * normal[own]
    numbers = np.zeros(used.shape)
    numbers[used] = linalg.cho_solve(linalg.cho_factor(normal, overwrite_a=True), right)

    squares = np.zeros(centres.shape)
    squares[:, i, j] = squares[:, j, i] = numbers[:, 1:]
    squares = roots @ (squares + numbers[:, :1, None] * np.eye(size)) @ transpose(roots)
    offset = mean(anchors.values - (heights * numbers).sum(axis=(1, 2)))
    radii = _REACH * losses.max(axis=0)
    return Surrogate(
        np.moveaxis(loads, 0, -1).copy(),
        np.moveaxis(np.array([symmetrize(squares), centres]), 1, -1).copy(),
        np.vstack([numbers[:, 0], radii, log_centres, ~inside.T]).copy(),
        float(offset + 0.5 * numbers[:, 0] @ (log_centres + size)),
        view,
        errors,
    )
