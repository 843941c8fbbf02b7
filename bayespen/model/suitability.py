"""Warnings that a trait does not suit its distribution, from quick tests of each trait alone.

- Too many zeros, for counts or successes: a likelihood ratio test of a share π of extra zeros,
  beside the fixed effects and a normal latent deviate that stands for all the random ones.
- Too little variance, for the same: Pearson's χ² about the fixed effects. Random effects can only
  add to the variance, so no model of the family has less.
- A pile at the least or greatest value of a normal trait: far more records there than at any other.

Each warns only if the misfit is both significant and large.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import bdtrc, chdtr, expit, log_expit, log_ndtr, ndtr

from bayespen.arrays import Array
from bayespen.model.design import Design
from bayespen.model.fixed import Span
from bayespen.model.notes import Notes
from bayespen.model.responses import Binomial, Poisson, PositivePoisson

_LEVEL = 0.001
# The least misfits that deserve a warning: the share of extra zeros, the variance over the
# family's, and the records at a limit over those at any other value.
_EXTRA, _NARROW, _PILE = 0.05, 0.8, 3.0
# With no more values than this, a trait is a score, whose ends are often crowded.
_SCORES = 11
# Zeros are tested on this many records at most, spread evenly.
_MOST = 4000
_DEVIATES = np.linspace(-10.0, 10.0, 161)

Counts = Poisson | Binomial


def note_misfits(design: Design, traits: tuple[str, ...], notes: Notes) -> None:
    """Warn of each trait that does not suit its distribution."""
    for t, trait in enumerate(traits):
        rows, y, family = design.records_of(t)
        if family.kind == "normal":
            _note_piles(trait, y, notes)
        elif isinstance(family, Counts):
            x = design.x[rows][:, design.active[:, t]]
            latent, groups = _regression(x, y, family), [term.codes[rows] for term in design.terms]
            for sentence in _misfits(trait, y, family, latent, x.shape[1], groups):
                notes.add(sentence, serious=True)


def _misfits(
    trait: str, y: Array, family: Counts, latent: Array, effects: int, groups: list[Array]
) -> Iterator[str]:
    binomial = isinstance(family, Binomial)
    name = "binomial" if binomial else "Poisson"
    ratio, chance = dispersion(y, family, latent, effects)
    if ratio < _NARROW and chance < _LEVEL:
        advice = "its proportions as a normal trait" if binomial else "it as normal or ordinal"
        yield (
            f"Trait {trait!r} has too little variance for a {name} trait: {ratio:.0%} of what "
            f"chance alone would give. Its heritability will be too low. Analyse {advice}."
        )
    if isinstance(family, PositivePoisson) or y.all():
        return
    extra, chance = extra_zeros(y, family, latent, groups)
    if extra > _EXTRA and chance < _LEVEL:
        zeros = np.mean(y == 0.0)
        usual = max(zeros - extra, 0.0) / (1.0 - extra)
        advice = (
            "Make a hurdle of two traits: a binary one for any success, and the successes where "
            "there are some."
            if binomial
            else f"Make it a hurdle, with --response {trait}=hurdle."
        )
        yield (
            f"Trait {trait!r} has too many zeros for a {name} trait: {zeros:.0%} of "
            f"its records are 0, where the others suggest {usual:.0%}. The excess will "
            f"pass for latent variance, and distort the heritability. {advice}"
        )


def _regression(x: sparse.csr_array, y: Array, family: Counts) -> Array:
    """Return the latent values of a generalized linear model, by Fisher's scoring."""
    latent, nudge = np.full(len(y), family.start(y)[0]), 1e-4
    for _ in range(30 if x.shape[1] else 0):
        mean, variance = family.moments(latent)
        slope = (family.moments(latent + nudge)[0] - mean) / nudge
        deviation = np.sqrt(np.maximum(variance, 1e-12))
        roots, pearson = np.maximum(slope / deviation, 1e-9), ((y - mean) / deviation)[:, None]
        explained = (pearson - Span(x * roots[:, None]).residuals(pearson))[:, 0]
        step = explained / roots
        latent += step / max(np.abs(step).max() / 2.0, 1.0)
        # What is left to gain, in χ², is nothing beside the noise of the effects themselves.
        if explained @ explained < 0.01 * x.shape[1]:
            break
    return latent


def dispersion(y: Array, family: Counts, latent: Array, effects: int) -> tuple[float, float]:
    """Return Pearson's χ² over its degrees of freedom, and the chance of so little.

    Records that can hardly vary are left out. A squared Pearson residual has a variance of at most
    2 + 1/v, where v is the record's variance, and the χ² distribution is widened to match.
    """
    mean, variance = family.moments(latent)
    used = variance > 0.2
    if isinstance(family, Binomial):
        used &= family.size > 1.0
    if (freedom := used.sum() - effects) < 1:
        return 1.0, 1.0
    ratio = np.sum((y - mean)[used] ** 2 / variance[used]) / freedom
    freedom /= 1.0 + 0.5 * np.mean(1.0 / variance[used])
    return ratio, chdtr(freedom, ratio * freedom)


def _likelihoods(y: Array, family: Counts, size: Array, latent: Array) -> Array:
    """Return p(y | latent) for records × latent values. Rows other than zeros' have any scale."""
    y, size = y[:, None], size[:, None]
    if isinstance(family, Binomial):
        link = log_expit if family.logit else log_ndtr
        logs = y * link(latent) + (size - y) * link(-latent)
    else:
        logs = y * latent - size * np.exp(latent)
    return np.exp(logs - (y > 0.0) * logs.max(axis=1, keepdims=True))


def extra_zeros(
    y: Array, family: Counts, latent: Array, groups: list[Array]
) -> tuple[float, float]:
    """Return the estimate of π, and the chance of so high a likelihood ratio if it is 0.

    A record is 0 with the probability π, and otherwise has the latent value ``latent`` + N(a, σ²).
    Members of the ``groups`` are not independent, so the statistic is divided by the design effect:
    the variance of its sums by group, over that of its terms.
    """
    from scipy.optimize import minimize

    size = np.broadcast_to(family.size, y.shape)
    # One trial is a failure for either reason alike.
    rows = np.flatnonzero(size > isinstance(family, Binomial))
    rows = rows[:: len(rows) // _MOST + 1]
    if not (zero := y[rows] == 0.0).any():
        return 0.0, 1.0
    table = _likelihoods(y[rows], family, size[rows], latent[rows, None] + _DEVIATES)

    def logs(point: Array) -> Array:
        squares = ((_DEVIATES - point[0]) / np.hypot(point[1], 0.05)) ** 2
        masses = np.exp(0.5 * (squares.min() - squares))
        extra = expit(point[2]) if len(point) > 2 else 0.0
        return np.log((1.0 - extra) * (table @ masses) / masses.sum() + extra * zero + 1e-300)

    def best(*start: float) -> Array:
        simplex = start + 0.3 * np.eye(len(start) + 1, len(start), -1)
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.02}
        return minimize(lambda at: -logs(at).sum(), start, method="Nelder-Mead", options=options).x

    plain, inflated = best(0.0, 1.0), best(0.0, 0.5, -1.0)
    gains = logs(inflated) - logs(plain)
    centred = gains - gains.mean()
    sums = [centred, *(np.bincount(codes[rows], centred) for codes in groups)]
    effect = max(each @ each for each in sums) / max(centred @ centred, 1e-300)
    return expit(inflated[2]), ndtr(-np.sqrt(max(2.0 * gains.sum(), 0.0) / max(effect, 1.0)))


def _note_piles(trait: str, y: Array, notes: Notes) -> None:
    for end, word, sign in ((y.min(), "least", "<"), (y.max(), "greatest", ">")):
        size = np.count_nonzero(y == end)
        if size < max(0.02 * len(y), 3):
            continue
        others, counts = np.unique(y[y != end], return_counts=True)
        if len(others) < _SCORES:
            return
        # Counts are crowded at their start by nature. A value far from the rest is a code.
        counted = word == "least" and end in (0.0, 1.0) and not (others % 1.0).any()
        if counted or np.abs(others - end).min() > others.std():
            continue
        if bdtrc(size - 1, size + counts.max(), _PILE / (1.0 + _PILE)) < _LEVEL:
            notes.add(
                f"Trait {trait!r} has {size / len(y):.0%} of its records at its {word} value, "
                f"{end:.10g}. If that is a limit, such as the end of a trial or of detection, its "
                f"variances will be too low. Write those values as {sign}{end:.10g}, and give "
                f"--response {trait}=censored.",
                # An amount that is often 0 may well be so in truth.
                serious=bool(end),
            )
