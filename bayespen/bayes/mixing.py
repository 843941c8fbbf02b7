"""Rank-normalized R-hat and the bulk effective sample size (Vehtari et al. 2021).

The numbers are ArviZ's. It takes one variable at a time, which is slow for the thousands of
covariances of many traits. Here arrays are (variables, half chains, draws).
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.special import ndtri

from bayespen.arrays import Array, pack
from bayespen.parallel import on_threads

# So many numbers at a time stay in the processor's cache.
_BLOCK = 100_000


def _normal_scores(values: Array) -> Array:
    """Replace each variable's draws by the normal quantiles of their ranks; ties share a rank."""
    rows = values.reshape(len(values), -1)
    order, count = rows.argsort(axis=1), rows.shape[1]
    ordered, new = np.take_along_axis(rows, order, axis=1), np.ones(rows.shape, bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(new)
    lengths = np.diff(firsts, append=new.size)
    quantiles = ndtri((0.5 * np.arange(2 * count - 1) + 0.625) / (count + 0.25))
    sorted_scores = np.repeat(quantiles[2 * (firsts % count) + lengths - 1], lengths)
    scores = np.empty(rows.shape)
    np.put_along_axis(scores, order, sorted_scores.reshape(rows.shape), axis=1)
    scores[np.isnan(ordered[:, -1])] = np.nan
    return scores.reshape(values.shape)


def _variances(scores: Array) -> tuple[Array, Array]:
    """Return the variance within chains, and the estimate of the whole variance."""
    within, between = scores.var(axis=2, ddof=1).mean(axis=1), scores.mean(axis=2).var(1, ddof=1)
    return within, within * (1.0 - 1.0 / scores.shape[2]) + between


def _ess(scores: Array) -> Array:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    (within, whole), (_, chains, draws) = _variances(scores), scores.shape
    length, total = fft.next_fast_len(2 * draws, real=True), chains * draws
    spectra = fft.rfft(scores - scores.mean(axis=2, keepdims=True), length)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).sum(axis=1), length) / total
    lags = 2 * max((draws - 3) // 2, 0) + 2
    rho = 1.0 - (within[:, None] - covariances[:, :lags]) / whole[:, None]
    rho[:, 0] = 1.0
    pairs = rho[:, ::2] + rho[:, 1::2]
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0.0, axis=1)
    last = np.arange(len(rho)), counted.sum(axis=1)
    even = rho[:, ::2][last]
    time = 2.0 * (np.minimum.accumulate(pairs[:, :-1], axis=1) * counted).sum(axis=1) - 1.0
    time += np.where((even > 0.0) | (pairs[last] >= 0.0), even, 0.0)
    found = total / np.maximum(time, 1.0 / np.log10(total))
    return np.select([whole > 0.0, whole == 0.0], [found, total], np.nan)


def bulk_ess(values: Array) -> Array:
    """Return each variable's bulk effective sample size."""
    return _ess(_normal_scores(values))


def rhat_and_ess(values: Array) -> Array:
    """Return a row of R-hat, the worse of the bulk's and the tails', and a row of `bulk_ess`."""
    scores = _normal_scores(values)
    folded = _normal_scores(np.abs(values - np.median(values, axis=(1, 2), keepdims=True)))
    bulk, tails = (whole / within for within, whole in map(_variances, (scores, folded)))
    return np.array([np.sqrt(np.fmax(bulk, tails)), _ess(scores)])


def over_elements(measure: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply one of those to the covariances that move, in (chains, draws, terms, q, q)."""
    elements = pack(matrices)
    # Padding and covariances held at zero do not move. If nothing does, that is left to show.
    moving = np.flatnonzero(np.ptp(elements, axis=(0, 1)) != 0.0)
    moving = moving if len(moving) else np.arange(elements.shape[-1])
    if len(elements) == 1:
        # R-hat needs two chains, so the halves of one are compared.
        half = elements.shape[1] // 2
        elements = elements[0, : 2 * half].reshape(2, half, -1)
    half, step = elements.shape[1] // 2, _BLOCK // elements[..., 0].size + 1

    def of_some(start: int) -> Array:
        own = np.moveaxis(elements[..., moving[start : start + step]], -1, 0)
        with np.errstate(all="ignore"):
            return measure(np.concatenate([own[..., :half], own[..., -half:]], axis=1).copy())

    starts = range(0, len(moving), step)
    return np.concatenate(on_threads(of_some, starts, len(starts)), axis=-1)
