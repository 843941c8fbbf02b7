"""Searches over the strength ψ of a penalty, for one data set or for many side by side.

`within_limit` finds the largest ψ whose drop in log L is within a limit. `best_psi` maximizes a
score, such as the likelihood of held-out data. A score can have several peaks, so it is computed on
a coarse grid before the best value is refined. Throughout, ``index`` selects the data sets, and a
``rough`` fit stops at a looser tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bayespen.arrays import Array
from bayespen.optimizer.newton import Optimum
from bayespen.optimizer.problem import Problem
from bayespen.penalties.base import Penalty

# The greatest ψ that any rule tries.
LARGEST = 1000.0
# The likelihood rule ends within this distance below its limit.
_PRECISION = 1e-3
_SMALLEST = 1e-4


class Family(Protocol):
    """The penalized estimates of some data sets, as functions of ψ."""

    @property
    def unpenalized(self) -> Optimum:
        """The estimates at ψ = 0."""

    def at(
        self,
        index: Array,
        psi: Array,
        start: Array | None,
        guess: Array | None,
        rough: bool = False,
    ) -> Optimum:
        """Fit the chosen data sets: from ``guess`` where that is valid, or else from ``start``."""


@dataclass(frozen=True, eq=False)
class Penalized:
    """The `Family` of a problem under a penalty. ``ratio`` is the residual ψ over the genetic."""

    problem: Problem
    penalty: Penalty
    ratio: float | None = None

    @classmethod
    def of(cls, problem: Problem, penalty: Penalty) -> "Penalized":
        """Return the family in which a penalty's two strengths, if it has two, keep their ratio."""
        first, second = penalty.psi, penalty.psi_residual
        return cls(problem, penalty, second / first if first and second is not None else None)

    @property
    def unpenalized(self) -> Optimum:
        """The estimates at ψ = 0."""
        return self.problem.unpenalized

    def at(
        self,
        index: Array,
        psi: Array,
        start: Array | None,
        guess: Array | None,
        rough: bool = False,
    ) -> Optimum:
        """Fit the chosen data sets: from ``guess`` where that is valid, or else from ``start``."""
        second = None if self.ratio is None else psi * self.ratio
        penalty = self.penalty.take(index).at_each(psi, second)
        if start is None:
            return self.problem.take(index).solve(
                [penalty], self.problem.bent(self.penalty)[index], rough=rough
            )
        if guess is not None:
            guess = np.where(self.problem.space.is_inside(guess)[:, None, None, None], guess, start)
            with np.errstate(all="ignore"):
                valid = np.isfinite(penalty.value_and_gradient(guess)[0])
            start = np.where(valid[:, None, None, None], guess, start)
        return self.problem.take(index).solve([penalty], start, near=True, rough=rough)


class Walk:
    """A sequence of fits, each started by linear extrapolation in log ψ from the last two."""

    def __init__(self, family: Family, rough: bool = False) -> None:
        self.family, self.rough = family, rough
        peak = family.unpenalized
        self.logs = np.full((2, len(peak.matrices)), np.nan)
        self.points = np.stack([peak.matrices] * 2)
        self.evaluations = np.zeros(len(peak.matrices), int)

    def to(self, index: Array, psi: Array) -> Optimum:
        """Fit the chosen data sets, each at its own positive ψ."""
        (before, last), (old, start) = self.logs[:, index], self.points[:, index]
        if np.isnan(last).any():
            optimum = self.family.at(index, psi, None, None, self.rough)
        else:
            with np.errstate(all="ignore"):
                reach = np.clip(np.nan_to_num((np.log(psi) - last) / (last - before)), -1.0, 1.0)
            guess = start + reach[:, None, None, None] * (start - old)
            optimum = self.family.at(index, psi, start, guess if reach.any() else None, self.rough)
        self.logs[:, index], self.points[:, index] = (last, np.log(psi)), (start, optimum.matrices)
        self.evaluations[index] += optimum.evaluations
        return optimum


def keep(best: Optimum, index: Array, found: Optimum, chosen: Array) -> None:
    """Copy the chosen rows of ``found`` into their places in ``best``."""
    for target, source in zip(best, found, strict=True):
        target[index[chosen]] = source[chosen]


def within_limit(family: Family, limit: float, largest: float) -> tuple[Array, Optimum]:
    """Find the largest ψ, up to ``largest``, that lowers log L by no more than ``limit``.

    It takes secant steps on log(drop) against log ψ, kept inside a bracket. A matrix penalty with
    k > 0 does not vanish as ψ nears 0, so a smaller ψ need not give a smaller drop. The search
    then scans down from ``largest`` instead. ψ is 0 where no value is within the limit.
    """
    peak, walk = family.unpenalized, Walk(family)
    count, top = len(peak.matrices), np.log(largest)
    best = Optimum(*(array.copy() for array in peak))
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    trial, last = np.full(count, min(np.log(2.0), top)), np.full((2, count), np.nan)
    scanning, index = np.zeros(count, bool), np.arange(count)
    target = np.log(limit - 0.5 * min(_PRECISION, limit))
    for _ in range(80):
        here = trial[index]
        found = walk.to(index, np.exp(here))
        drop = peak.log_likelihood[index] - found.log_likelihood
        within = drop <= limit
        keep(best, index, found, within)
        low[index[within]], high[index[~within]] = here[within], here[~within]
        below, above = low[index], high[index]

        height = np.log(np.maximum(drop, 1e-12))
        with np.errstate(all="ignore"):
            slope = (height - last[1, index]) / (here - last[0, index])
        last[:, index] = here, height
        slope = np.where(np.isnan(slope), 1.2, slope)
        step = np.clip((target - height) / np.maximum(slope, 0.05), -2.5, 2.5)
        following = np.minimum(here + step, top)
        bracketed = np.isfinite(below) & np.isfinite(above)
        stray = bracketed & ~((following > below) & (following < above) & (slope > 0.05))
        following[stray] = 0.5 * (below[stray] + above[stray])

        lost = np.isinf(below) & ((slope <= 0.05) | (here < np.log(_SMALLEST)))
        # Once the drop is far too large and grows as ψ falls, the scan has passed its least.
        passed = scanning[index] & (here < top) & (slope < -0.05) & (drop > 10.0 * limit)
        begin = lost & ~scanning[index]
        scanning[index[begin]], high[index[begin]] = True, np.inf
        descend = np.isinf(below) & scanning[index]
        # Where the drop is still far too large, a longer stride cannot step over the limit.
        stride = np.fmax(0.25 * (height - target), 0.5)
        following[descend] = np.where(begin, top, here - stride)[descend]
        trial[index] = following
        done = within & ((drop > limit - _PRECISION) | (here >= top))
        done |= (above - below < 1e-5) | (descend & (passed | (following < np.log(_SMALLEST))))
        index = index[~done]
        if not len(index):
            break
    psi = np.where(low >= top, largest, np.exp(low))
    return psi, best._replace(evaluations=walk.evaluations)


# Meyer's range, in steps of about 2.2.
_LOGS = np.linspace(np.log(0.1), np.log(LARGEST), 13)
# The sweep ends early once the score is this far below its best, and still falling.
_FALL = 1.0

# Given the chosen data sets and the estimates of each family for them: higher is better.
Score = Callable[[Array, Sequence[Array]], Array]


class Sweep:
    """A family's rough estimates at ψ = 0 and on a coarse grid. Several scores can share one."""

    def __init__(self, family: Family) -> None:
        self.family, self.walk = family, Walk(family, rough=True)
        plain = family.unpenalized.matrices
        self.matrices = np.repeat(plain[None], len(_LOGS) + 1, axis=0)
        self.reached = np.zeros(len(plain), int)

    def on_grid(self, place: int, index: Array) -> Array:
        """Return the estimates at a place of the grid. Places must first be visited in order."""
        if len(new := index[self.reached[index] < place]):
            fit = self.walk.to(new, np.full(len(new), np.exp(_LOGS[place - 1])))
            self.matrices[place, new], self.reached[new] = fit.matrices, place
        return self.matrices[place, index]

    def between(self, index: Array, logs: Array, rough: bool = True) -> Optimum:
        """Fit at any log ψ, starting from a parabola through the nearest three of the grid."""
        place = 1.0 + (logs - _LOGS[0]) / (_LOGS[1] - _LOGS[0])
        middle = np.clip(np.round(place).astype(int), 2, self.reached[index] - 1)
        before, start, after = (self.matrices[middle + k, index] for k in (-1, 0, 1))
        t = (place - middle)[:, None, None, None]
        guess = start + 0.5 * t * (after - before + t * (after - 2.0 * start + before))
        fit = self.family.at(index, np.exp(logs), start, guess, rough)
        self.walk.evaluations[index] += fit.evaluations
        return fit


class Peak(NamedTuple):
    """The best ψ of each data set, and its score."""

    psi: Array
    score: Array


def best_psi(sweeps: Sequence[Sweep], score: Score) -> Peak:
    """Maximize a score over ψ: on the grid, then by two steps of parabolic interpolation."""
    index = everyone = np.arange(len(sweeps[0].reached))
    scores = np.full((len(_LOGS) + 1, len(index)), -np.inf)
    for place in range(len(scores)):
        found = score(index, [sweep.on_grid(place, index) for sweep in sweeps])
        scores[place, index] = np.where(np.isnan(found), -np.inf, found)
        if place >= 3:
            hopeless = found < np.minimum(
                scores[1:, index].max(axis=0) - _FALL, scores[place - 1, index]
            )
            if not len(index := index[~hopeless]):
                break
    top = scores.argmax(axis=0)
    peak = Peak(np.array([0.0, *np.exp(_LOGS[:-1]), LARGEST])[top], scores[top, everyone])
    index = np.flatnonzero((top > 1) & (top < len(_LOGS)))
    around = top[index] + np.array([[-1], [0], [1]])
    x, y = _LOGS[around - 1], scores[around, index]
    for _ in range(2 if len(index) else 0):
        left, right = (x[1] - x[0]) * (y[1] - y[2]), (x[1] - x[2]) * (y[1] - y[0])
        with np.errstate(all="ignore"):
            shift = 0.5 * ((x[1] - x[0]) * left - (x[1] - x[2]) * right) / (left - right)
        trial = x[1] - np.where(np.abs(shift) > 1e-3, shift, 1e-3)
        found = score(index, [sweep.between(index, trial).matrices for sweep in sweeps])
        better = found > y[1]
        # The worse of the trial and the middle replaces the end on its own side.
        end = np.where((trial < x[1]) == better, 2, 0), np.arange(len(index))
        x[end], y[end] = np.where(better, x[1], trial), np.where(better, y[1], found)
        x[1], y[1] = np.where(better, trial, x[1]), np.where(better, found, y[1])
        peak.psi[index], peak.score[index] = np.exp(x[1]), y[1]
    return peak


def fit_at(family: Family, psi: Array, sweep: Sweep | None = None) -> Optimum:
    """Return the converged estimates at ψ, started from those of a sweep if one is given."""
    best = Optimum(*(array.copy() for array in family.unpenalized))
    best.evaluations[:] = 0
    if len(index := np.flatnonzero(psi > 0.0)):
        if sweep is None:
            found = family.at(index, psi[index], None, None)
        else:
            found = sweep.between(index, np.log(psi[index]), rough=False)
        keep(best, index, found, index >= 0)
    return best
