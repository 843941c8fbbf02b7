"""Find the ψ with the best score, for one data set or for many side by side.

A score can have several peaks, so the whole range is swept before the best one is refined.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Array
from bayespen.reml.optimizer import Optimum
from bayespen.reml.search import Family, Walk, keep
from bayespen.reml.tuning import LARGEST

# Meyer's range, in steps of about 2.2.
_LOGS = np.linspace(np.log(0.1), np.log(LARGEST), 13)

# Given the chosen data sets and the estimates of each family for them: higher is better.
Score = Callable[[Array, Sequence[Array]], Array]


class Sweep:
    """A family's estimates at ψ = 0 and on a coarse grid. Several scores can share one."""

    def __init__(self, family: Family) -> None:
        self.family = family
        walk, everyone = Walk(family), np.arange(len(family.unpenalized.matrices))
        fits = [walk.to(everyone, np.full(len(everyone), np.exp(log))) for log in _LOGS]
        self.fits = Optimum(*map(np.stack, zip(family.unpenalized, *fits, strict=True)))
        self.evaluations = walk.evaluations

    def between(self, index: Array, logs: Array) -> Optimum:
        """Fit at any log ψ, starting from a parabola through the nearest three of the grid."""
        place = (logs - _LOGS[0]) / (_LOGS[1] - _LOGS[0])
        middle = np.clip(np.round(place).astype(int), 1, len(_LOGS) - 2)
        before, start, after = (self.fits.matrices[middle + k, index] for k in range(3))
        t = (place - middle)[:, None, None, None]
        guess = start + 0.5 * t * (after - before + t * (after - 2.0 * start + before))
        return self.family.at(index, np.exp(logs), start, guess)


class Peak(NamedTuple):
    """The best ψ of each data set, its score, and the first family's estimate there."""

    psi: Array
    score: Array
    optimum: Optimum


def best_psi(sweeps: Sequence[Sweep], score: Score) -> Peak:
    """Maximize a score of the families' estimates over ψ."""
    everyone = np.arange(len(sweeps[0].evaluations))
    scores = np.array(
        [score(everyone, [s.fits.matrices[k] for s in sweeps]) for k in range(len(_LOGS) + 1)]
    )
    scores = np.where(np.isnan(scores), -np.inf, scores)
    top = scores.argmax(axis=0)
    peak = Peak(
        np.array([0.0, *np.exp(_LOGS[:-1]), LARGEST])[top],
        scores[top, everyone],
        Optimum(*(array[top, everyone] for array in sweeps[0].fits)),
    )
    peak.optimum.evaluations[:] = sum(sweep.evaluations for sweep in sweeps)
    index = np.flatnonzero((top > 1) & (top < len(_LOGS)))
    around = top[index] + np.array([[-1], [0], [1]])
    x, y = _LOGS[around - 1], scores[around, index]
    for _ in range(2 if len(index) else 0):
        left, right = (x[1] - x[0]) * (y[1] - y[2]), (x[1] - x[2]) * (y[1] - y[0])
        with np.errstate(all="ignore"):
            shift = 0.5 * ((x[1] - x[0]) * left - (x[1] - x[2]) * right) / (left - right)
        trial = x[1] - np.where(np.abs(shift) > 1e-3, shift, 1e-3)
        fits = [sweep.between(index, trial) for sweep in sweeps]
        found = score(index, [fit.matrices for fit in fits])
        better = found > y[1]
        spent = peak.optimum.evaluations[index] + sum(fit.evaluations for fit in fits)
        keep(peak.optimum, index, fits[0], better)
        peak.optimum.evaluations[index] = spent
        peak.psi[index[better]], peak.score[index[better]] = np.exp(trial[better]), found[better]
        # The worse of the trial and the middle replaces the end on its own side.
        end = np.where((trial < x[1]) == better, 2, 0), np.arange(len(index))
        x[end], y[end] = np.where(better, x[1], trial), np.where(better, y[1], found)
        x[1], y[1] = np.where(better, trial, x[1]), np.where(better, found, y[1])
    return peak
