"""The likelihood of rotated rows in canonical coordinates, at a cost of nq².

Row r has the covariance matrix dᵣG + eᵣE, with its two *loads* dᵣ and eᵣ. In a `Frame`, canonical
trait t of that row has the variance vᵣₜ = dᵣλₜ + eᵣ(1 − λₜ), and no covariance with any other.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from bayespen.arrays import Array
from bayespen.frames import Frame

# From the first of these numbers of traits, a search in frames is the quicker. Beyond the second,
# nothing forms a matrix over all elements.
FEWEST_IN_FRAMES, MOST_DENSE = 16, 45
# Rows whose loads differ by less than this share have the same information.
_ALIKE = 0.03


class Scored(NamedTuple):
    """log L and its derivatives by the canonical changes in G and E; and the rows behind them.

    ``scores`` is rows × canonical traits: the residuals over their variances.
    """

    value: float
    gradient: Array
    loads: Array
    counts: Array
    scores: Array


@runtime_checkable
class CanonicalEngine(Protocol):
    """An engine for one random term that works in a `Frame`."""

    def in_frame(self, frame: Frame) -> Scored:
        """Return log L and its gradient."""

    def pair_information(self, frame: Frame) -> Array:
        """Return the blocks of the expected information, as if no record had gaps."""

    def separate_heritabilities(self) -> Array:
        """Return about the h² that a fit of each trait alone would give, if it has no gaps."""


def score_rows(
    frame: Frame, loads: Array, counts: Array, residuals: Array, freedom: Array, offset: float
) -> Scored:
    """Return log L = ``offset`` − ½(log|V| + y'Py), and its gradient.

    ``residuals`` is rows × canonical traits, after any fixed effects. ``freedom`` is the number of
    records that each of those stands for, less its leverage.
    """
    variances = loads.T @ frame.variances
    scores, gradient = residuals / variances, np.empty((2, *frame.axes.shape))
    deviance = counts @ np.log(variances).sum(axis=1) + counts.sum() * frame.log_determinant
    for target, load, traces in zip(gradient, loads, loads @ (freedom / variances), strict=True):
        rows = scores * np.sqrt(0.5 * load)[:, None]
        target[:] = rows.T @ rows
        target[np.diag_indices_from(target)] -= 0.5 * traces
    value = offset - 0.5 * float(deviance + np.vdot(residuals, scores))
    return Scored(value, gradient, loads, counts, scores)


def load_classes(loads: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Group rows by dᵣ/eᵣ. Return each row's class, and each class's count and mean ratio."""
    ratios = loads[0] / loads[1]
    classes = np.unique(np.round(np.log(ratios + 1e-6) / _ALIKE), return_inverse=True)[1]
    means = np.bincount(classes, np.abs(counts) * ratios) / np.bincount(classes, np.abs(counts))
    return classes, np.bincount(classes, counts), means


def expected_pairs(frame: Frame, loads: Array, counts: Array) -> Array:
    """Return ½ Σᵣ (dᵣ², dᵣeᵣ, eᵣ²)/(vᵣₜvᵣᵤ) for each pair of canonical traits."""
    _, sizes, means = load_classes(loads[:, counts != 0.0], counts[counts != 0.0])
    sizes, means = np.maximum(sizes, 0.0), means[:, None]
    residual = np.sqrt(0.5 * sizes)[:, None] / (means * frame.values + 1.0 - frame.values)
    genetic, mixed = residual * means, residual * np.sqrt(means)
    return np.array([part.T @ part for part in (genetic, mixed, residual)])


def on_grid(y: Array, x: Array, loads: Array, counts: Array) -> Array:
    """Return the REML estimate of h² for each column of rotated rows, to 0.01."""
    shares, deviances = np.arange(0.005, 1.0, 0.01), []
    for variances in np.array([shares, 1.0 - shares]).T @ loads:
        basis, upper = np.linalg.qr(x / np.sqrt(variances)[:, None])
        fitted = (basis.T / np.sqrt(variances)) @ y
        squares = np.einsum("r,rt,rt->t", 1.0 / variances, y, y) - (fitted**2).sum(axis=0)
        determinants = counts @ np.log(variances) + np.log(np.diag(upper) ** 2).sum()
        deviances.append((counts.sum() - x.shape[1]) * np.log(squares) + determinants)
    return shares[np.argmin(deviances, axis=0)]
