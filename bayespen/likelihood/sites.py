"""Expectation propagation: normal pseudo-records in place of records that are not normal.

A *site* is such a cell, with a pseudo-record ỹ and an error variance D. All other cells give its
latent value a normal distribution, the *cavity*. In a *sweep*, each site gets the ỹ and D with
which the cavity would have the mean and variance that the true record gives it. Once no sweep
changes them, the approximate log likelihood is

    log L = log L(ỹ, D) + Σ [log Z − log N(ỹ; cavity mean, cavity variance + D)],

where Z is the record's probability under its cavity. That is stationary in ỹ and D, so its gradient
is the normal model's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.likelihood.densities import compiled_density
from bayespen.likelihood.engine import PointwiseEngine, centre
from bayespen.likelihood.tilted import ByDensity, Tilted, by_interval, within
from bayespen.model.design import Design, Incidence

# The prior standard deviation of a fixed effect on a trait that is not normal, in latent units.
VAGUE = 10.0
# Sweeps stop when the sites' moments are off by this much, in all. A standard error is about 1.
TOLERANCE = 1e-5
MOST_SWEEPS = 200
# The earlier sweeps from which the next is extrapolated.
_DEPTH = 5
# A weight that leaves a record no residual.
_EXACT = 1e12


def effect_widths(x: sparse.csr_array) -> Array:
    """Return 1 for an indicator, 0 for a constant, and else two standard deviations of a column."""
    columns, count = sparse.csc_array(x), x.shape[0]
    columns.eliminate_zeros()
    which, size = np.repeat(np.arange(x.shape[1]), filled := np.diff(columns.indptr)), x.shape[1]
    means = np.bincount(which, columns.data, size) / count
    squares = np.bincount(which, (columns.data - means[which]) ** 2, size)
    widths = 2.0 * np.sqrt((squares + (count - filled) * means**2) / count)
    indicator = (np.bincount(which, columns.data != 1.0, size) == 0) & (filled < count)
    return np.where(indicator, 1.0, widths * (widths > 1e-12 * np.abs(means)))


class Trait:
    """The sites of one trait.

    Attributes
    ----------
    rows
        Their records. A censored trait's exact values are no sites.
    mean, variance
        Rough ones, of the latent values.
    single
        Whether each record is one trial, if it is of trials.
    log_widths
        The logarithms of the widths of the inner categories, for a latent variance of 1.
    """

    def __init__(self, design: Design, place: int) -> None:
        self.rows, self.y, family = design.records_of(place)
        self.place, self.family = place, family
        self.mean, self.variance = family.start(self.y)
        self.log_widths, self.density = np.empty(0), None
        self.single = bool(np.all(getattr(family, "size", 1.0) == 1.0))
        if family.categorical:
            # A subset of the records may lack some categories.
            self.present, ranks, counts = np.unique(self.y, False, True, True)
            if len(counts) < 2:
                raise InputError(f"A trait that is {family} has all its records in one category.")
            self.y = ranks.astype(float)
            self.log_widths = np.log(np.diff(ndtri(counts.cumsum()[:-1] / counts.sum())))
        elif family.observed == "by density":
            sizes = np.ones(len(self.y)) if design.sizes is None else design.sizes[self.rows, place]
            self.given = self.y, sizes, family.log_constant(self.y)
            self.density = ByDensity(compiled_density(family), *self.given)
        else:
            ends = np.array(family.bounds(self.y, np.empty(0)))
            self.rows, self.ends = self.rows[ends[0] < ends[1]], ends[:, ends[0] < ends[1]]

    def __getstate__(self) -> dict[str, Any]:
        # Another process cannot find a family's compiled method by name, and so compiles its own.
        return vars(self) | {"density": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.family.observed == "by density":
            self.density = ByDensity(compiled_density(self.family), *self.given)

    def cuts(self, log_widths: Array) -> Array:
        """Return the thresholds, from −∞ through 0 to ∞."""
        return np.concatenate([[-np.inf, 0.0], np.exp(log_widths).cumsum(), [np.inf]])

    def _within(self, means: Array, variances: Array, log_widths: Array) -> tuple[Array, ...]:
        family = self.family
        low, high = (
            family.bounds(self.y, self.cuts(log_widths)) if family.categorical else self.ends
        )
        return within(low - means, high - means, variances, family.link_variance > 0.0)

    def tilted(self, means: Array, variances: Array, log_widths: Array) -> Tilted:
        """Return the `Tilted` distributions, given the cavities."""
        if self.density is not None:
            return self.density(means, variances)
        return by_interval(*self._within(means, variances, log_widths))

    def improved(self, means: Array, variances: Array, log_widths: Array) -> tuple[Array, float]:
        """Take Newton's step in the thresholds. Also return its squared length in their errors."""
        _, first, second = self._within(means, variances, log_widths)
        ranks, size = self.y.astype(int), len(log_widths) + 3
        ends, free = np.append(ranks, ranks + 1), slice(2, -1)
        score = np.bincount(ends, first.ravel(), size)[free]
        across = np.diag(np.bincount(ranks, first[0] * first[1], size - 1), 1)
        information = np.diag(np.bincount(ends, (first**2 - second).ravel(), size))
        step = np.linalg.solve((information + across + across.T)[free, free], score)
        ratios = 1.0 + np.diff(step, prepend=0.0) / np.exp(log_widths)
        return log_widths + np.log(np.clip(ratios, 0.5, 2.0)), abs(float(step @ score))


def with_vague_prior(design: Design, traits: list[Trait]) -> Design:
    """Return the normal design of the pseudo-records, which start at each trait's rough mean.

    If all records of a level are alike, as when no cow of a herd is sick, a flat prior would give
    its effect no finite mean. So each effect gets a further record that states its `VAGUE` prior.
    """
    y, size = design.y.copy(), design.y.shape[1]
    known = np.zeros(y.shape) if design.error_variances is None else design.error_variances.copy()
    level, priors = np.where(np.isnan(y), np.nan, 0.0), np.zeros((len(design.active), size))
    widths = effect_widths(design.x)
    for trait in traits:
        t = trait.place
        y[trait.rows, t], known[trait.rows, t] = trait.mean, 1.0
        level[:, t] += trait.mean
        # Only a censored trait has units of its own.
        unit = 1.0 if trait.density or trait.family.categorical else trait.variance
        priors[:, t] = (
            VAGUE**2 * unit * design.active[:, t] * (widths > 0.0) * bool(len(trait.rows))
        )
    normal = replace(design, y=y, error_variances=known, responses=(), sizes=None)
    flat = centre(replace(normal, y=level))
    columns = np.flatnonzero(priors.any(axis=1))
    x = sparse.diags_array(widths, format="csr")[columns]
    values = np.where(priors[columns] > 0.0, x @ (flat.basis @ flat.coefficients), np.nan)
    rows = np.append(np.arange(len(y)), np.zeros(len(columns), int))
    real = np.arange(len(rows)) < len(y)
    terms = tuple(
        replace(
            term, incidence=Incidence(term.incidence[0][:, rows], term.incidence[1][:, rows] * real)
        )
        for term in design.terms
    )
    return replace(
        normal,
        y=np.vstack([y, values]),
        x=sparse.csr_array(sparse.vstack([design.x, x])),
        weights=np.where(real, design.weights[rows], _EXACT * (design.typical_weight or 1.0)),
        terms=terms,
        classes=None if design.classes is None else design.classes[rows],
        error_variances=np.vstack([known, priors[columns]]),
    )


class FixedPoint(NamedTuple):
    """Where the sweeps ended: log L, the `Sites` state, and ∂log L/∂log `Sites.units`."""

    value: float
    state: Array
    by_units: Array


class Sites:
    """The sweeps of one design.

    Their *state* is one vector. For each site it has ỹ/(D + s) and then 1/(D + s), with s the
    trait's rough variance: unlike ỹ and D, those stay moderate whether a record says much or
    nothing. The logarithms of the widths of categories come last.

    ``engine`` is that of `with_vague_prior`'s design, and ``removed`` what it took from each cell.
    ``priors`` are its rows that state the prior, and ``units`` gives the multiple of their
    variances for each trait, from the matrices.
    """

    def __init__(
        self,
        traits: list[Trait],
        engine: PointwiseEngine,
        removed: Array,
        priors: slice,
        units: Callable[[Array], Array],
    ) -> None:
        self.priors, self.units = priors, units
        self.traits, self.engine, counts = traits, engine, [len(trait.rows) for trait in traits]
        self.cells = (
            np.concatenate([trait.rows for trait in traits]),
            np.repeat([trait.place for trait in traits], counts),
        )
        self.removed = removed[self.cells]
        self.rough = np.repeat([trait.variance for trait in traits], counts)
        self.parts, self.count = np.cumsum(counts)[:-1], sum(counts)
        widths = [len(trait.log_widths) for trait in traits]
        self.width_parts, roots = np.cumsum(widths)[:-1], np.sqrt(counts) / np.maximum(widths, 1)
        self.scales = np.concatenate([np.sqrt(self.rough), self.rough, np.repeat(roots, widths)])

    def log_widths(self, state: Array) -> list[Array]:
        """Return those of each trait."""
        return np.split(state[2 * self.count :], self.width_parts)

    def _records(self, state: Array) -> tuple[Array, Array]:
        weighted, precisions = state[: 2 * self.count].reshape(2, -1)
        return weighted / precisions, np.maximum(1.0 / precisions - self.rough, 0.0)

    def engine_at(self, matrices: Array, state: Array) -> PointwiseEngine:
        """Return the normal engine of a state's pseudo-records."""
        y, known = self.engine.y.copy(), np.array(self.engine.error_variances)
        known[self.priors] *= self.units(matrices)
        y[self.cells], known[self.cells] = self._records(state)
        return self.engine.holding(y, known)

    def _matched(
        self, means: Array, variances: Array, widths: list[Array]
    ) -> tuple[Tilted, Array, float]:
        """Return the tilted distributions, the state that matches them, and the cuts' step."""
        cavities = (np.split(part, self.parts) for part in (means + self.removed, variances))
        found, new, moved = [], [], 0.0
        for trait, mean, variance, own in zip(self.traits, *cavities, widths, strict=True):
            better, step = trait.improved(mean, variance, own) if len(own) else (own, 0.0)
            found.append(trait.tilted(mean, variance, better))
            new.append(better)
            moved += step
        log_mass, slope, curvature = map(np.concatenate, zip(*found, strict=True))
        # A record that says nothing, or whose density is not log-concave, gets a vast D.
        least = np.maximum(1e-9 / np.maximum(variances, self.rough), 1e-5 * slope**2)
        curvature = np.minimum(np.maximum(curvature, least), (1.0 - 1e-12) / variances)
        precisions = 1.0 / (1.0 / curvature - variances + self.rough)
        state = np.concatenate([(means + slope / curvature) * precisions, precisions, *new])
        return Tilted(log_mass, slope, curvature), state, moved

    def first_state(self, variances: Array) -> Array:
        """Return the state of unrelated records, given each trait's latent variance."""
        widths = [
            trait.log_widths + 0.5 * np.log(variances[trait.place] + trait.family.link_variance)
            for trait in self.traits
        ]
        means = np.repeat([t.mean for t in self.traits], [len(t.rows) for t in self.traits])
        return self._matched(
            means - self.removed, np.maximum(variances[self.cells[1]], 0.3 * self.rough), widths
        )[1]

    def _sweep(self, matrices: Array, state: Array) -> tuple[FixedPoint, float]:
        """Return log L with the next state, and how far this one is from the fixed point."""
        engine = self.engine_at(matrices, state)
        if (found := engine.projection(matrices)) is None:
            return FixedPoint(np.nan, state, state), np.nan
        slopes = (found.scores[self.priors] ** 2 - found.diagonal[self.priors]) / 2.0
        by_units = (slopes * np.asarray(engine.error_variances)[self.priors]).sum(axis=0)
        (y, known), scores = self._records(state), found.scores[self.cells]
        # A record with a fixed effect of its own has a cavity without bounds.
        precisions = np.maximum(found.diagonal[self.cells], 1e-12 / (known + self.rough))
        variances = np.maximum(1.0 / precisions - known, 1e-12 * self.rough)
        tilted, following, moved = self._matched(
            y - scores / precisions, variances, self.log_widths(state)
        )
        correction = tilted.log_mass + 0.5 * (scores**2 / precisions - np.log(precisions))
        typical = np.bincount(self.cells[1], precisions) / np.maximum(np.bincount(self.cells[1]), 1)
        unit = typical[self.cells[1]]
        gaps = (tilted.slope - scores) ** 2 / unit + ((tilted.curvature - precisions) / unit) ** 2
        value = found.value + correction.sum()
        return FixedPoint(value, following, by_units), np.sqrt(gaps.sum() + moved)

    @np.errstate(all="ignore")
    def settle(self, matrices: Array, state: Array) -> FixedPoint | None:
        """Sweep until nothing changes, with Anderson's extrapolation; None if that fails.

        An extrapolation that does not help is taken back. After that, or after any sweep that ends
        further from the fixed point, come a few plain ones of half the length.
        """
        history: list[tuple[Array, Array]] = []
        damping, before, plain, first = 1.0, np.inf, 0, 0.0
        for _ in range(MOST_SWEEPS):
            found, gap = self._sweep(matrices, state)
            first = first or gap
            # A search ends in steps that are shorter than the tolerance, and needs their gradients.
            if gap < TOLERANCE and not max(0.01 * first, 1e-9) < gap < before:
                return found
            extrapolated = len(history) > 1
            if not (extrapolated or np.isfinite(gap)):
                break
            if not gap < before * (1.2 if extrapolated else 1.0):
                damping, plain = 0.5, _DEPTH
            if plain < _DEPTH or not extrapolated:
                history, before = [*history[-_DEPTH:], (state, found.state - state)], gap
            history, plain = history[-1:] if plain else history, max(plain - 1, 0)
            state = self._extrapolated(history, damping)
        return None

    def _extrapolated(self, history: list[tuple[Array, Array]], damping: float) -> Array:
        """Mix the states so that the mix of their changes is least, and add that."""
        last, change = history[-1]
        plain = last + damping * change
        if len(history) == 1:
            return plain
        states, changes = (np.diff(part, axis=0) for part in zip(*history, strict=True))
        scaled = changes * self.scales
        products, lengths = scaled @ scaled.T, np.linalg.norm(scaled, axis=1) + 1e-300
        system = products / np.outer(lengths, lengths) + 1e-10 * np.eye(len(lengths))
        weights = np.linalg.solve(system, scaled @ (change * self.scales) / lengths) / lengths
        mixed = plain - weights @ (states + damping * changes)
        new, old = (part[: 2 * self.count].reshape(2, -1) for part in (mixed, plain))
        wild = ~(
            (new[1] > 0.5 * old[1]) & (new[1] * self.rough < 0.5 * (1.0 + old[1] * self.rough))
        )
        new[:, wild] = old[:, wild]
        return mixed
