"""The base measure of `auto`. docs/penalties.md defines it.

The constants were chosen on the development sets of tests/verification/families.py.
"""

import math

import numpy as np

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel
from bayespen.kernels.small import (
    add_through_correlation,
    add_through_spectrum,
    add_to,
    correlation_spectrum,
    correlations,
)

# It is flat on these powers of the genetic and of any other correlation matrix, and gives this
# weight to the variance of their eigenvalues.
_GENETIC_ROOT, _OTHER_ROOT, _SPREAD = 0.3, 0.5, 1.5
# A trait's heritability, or its share of a further term, is drawn to the others' with this weight.
_PULL = 1.4
# The weight with which a genetic correlation is drawn to that of the other terms. Much more
# gives narrower intervals on average, but ones that miss too often where the two truly differ.
_LIKENESS = 0.4
# Either pull slackens beyond this share of the range.
_KNEE = 0.1


@kernel
def _of_gap(gap: float, weight: float) -> tuple[float, float]:
    """Return the log of a heavy-tailed factor on a share of the range, and its slope."""
    return -weight * math.log1p((gap / _KNEE) ** 2), -2.0 * weight * gap / (_KNEE**2 + gap**2)


@kernel
def _of_correlations(matrix: Array, power: float, gradient: Array) -> float:
    """Return the log density of the matrix's correlations R under `on_roots`; add its gradient.

    The Jacobian of R ↦ R^p is the product over i ≤ j of (xᵢ^p − xⱼ^p)/(xᵢ − xⱼ), in the
    eigenvalues x of R.
    """
    size = len(matrix)
    slopes, roots, value = np.zeros(size), np.empty(size), 0.0
    x, vectors = correlation_spectrum(matrix)
    for i in range(size):
        roots[i] = x[i] ** power
        value += _SPREAD * (x[i] - 1.0) ** 2 / size
        slopes[i] += 2.0 * _SPREAD * (x[i] - 1.0) / size
        for j in range(i + 1):
            gap, rise = x[i] - x[j], roots[i] - roots[j]
            if gap < 1e-4 * x[i]:
                value += 0.5 * (power - 1.0) * math.log(x[i] * x[j])
                slopes[i] += 0.5 * (power - 1.0) / x[i]
                slopes[j] += 0.5 * (power - 1.0) / x[j]
            else:
                value += math.log(rise / (power * gap))
                slopes[i] += power * roots[i] / (x[i] * rise) - 1.0 / gap
                slopes[j] -= power * roots[j] / (x[j] * rise) - 1.0 / gap
    add_through_spectrum(gradient, matrix, slopes, vectors)
    return value


@kernel
def _of_shares(matrices: Array, weights: Array, term: int, gradient: Array) -> float:
    """Return the log factor on the gaps between the traits' shares of a term; add its gradient.

    ``weights`` has what each variance adds to that of its trait, with a column for each trait.
    A share counts all the term's variances, such as maternal ones. It is of P for the genetic term,
    and of P − G for a further one, which then says nothing about the heritabilities.
    """
    size, value = weights.shape[1], 0.0
    width = matrices.shape[1] // size
    shares, totals, slopes = np.zeros(size), np.zeros(size), np.zeros(size)
    whole = range(width if term else 0, len(weights))
    for i in range(size):
        for m in whole:
            at = m % width * size + i
            part = weights[m, i] * matrices[m // width, at, at]
            totals[i] += part
            shares[i] += part if m // width == term else 0.0
        shares[i] /= totals[i]
        for j in range(i):
            # A trait that lacks the term has no share to compare.
            if shares[i] > 0.0 and shares[j] > 0.0:
                more, slope = _of_gap(shares[i] - shares[j], _PULL / (size - 1))
                value += more
                slopes[i] += slope
                slopes[j] -= slope
    for i in range(size):
        for m in whole:
            at, change = m % width * size + i, ((m // width == term) - shares[i]) / totals[i]
            gradient[m // width, at, at] += slopes[i] * weights[m, i] * change
    return value


@kernel
def _of_likeness(matrices: Array, first: int, end: int, gradient: Array) -> float:
    """Return the log factor on the gaps between R(G) and R of a sum of terms; add its gradient."""
    size = matrices.shape[1]
    work, value = np.zeros((5, size, size)), 0.0
    rest, genetic, other, slopes, by_rest = work[0], work[1], work[2], work[3], work[4]
    for k in range(first, end):
        add_to(rest, matrices[k], 1.0)
    correlations(matrices[0], genetic)
    correlations(rest, other)
    for i in range(size):
        for j in range(i):
            gap = 0.5 * (genetic[i, j] - other[i, j])
            more, slope = _of_gap(gap, _LIKENESS / size)
            value += more
            # Half for the range of 2, and half again for each of the two triangles.
            slopes[i, j] = 0.25 * slope
    add_through_correlation(gradient[0], matrices[0], slopes)
    add_through_correlation(by_rest, rest, slopes)
    for k in range(first, end):
        add_to(gradient[k], by_rest, -1.0)
    return value


@kernel
def root_factor(
    matrices: Array, marks: Array, weights: Array, random: int, alike: bool
) -> tuple[float, Array]:
    """Return `on_roots` on the measure "correlation", for the marked coordinates' correlations.

    The first ``random`` matrices are G and the further terms; the others are residual.
    """
    value, gradient = 0.0, np.zeros(matrices.shape)
    for k in range(random):
        value += _of_shares(matrices, weights, k, gradient)
        if alike:
            value += _of_likeness(matrices, max(k, 1), k + 1 if k else len(matrices), gradient)
    for k in range(len(matrices)):
        own = np.flatnonzero(marks[k])
        block, slopes = np.empty((len(own), len(own))), np.zeros((len(own), len(own)))
        for i in range(len(own)):
            for j in range(len(own)):
                block[i, j] = matrices[k, own[i], own[j]]
        power = _OTHER_ROOT if k else _GENETIC_ROOT
        value += _of_correlations(block, power, slopes) if len(own) > 1 else 0.0
        for i in range(len(own)):
            for j in range(len(own)):
                gradient[k, own[i], own[j]] += slopes[i, j]
    return value, gradient


@kernel
def on_roots(matrices: Array, random: int, alike: bool) -> tuple[float, Array]:
    """Return the log density of the measure "roots" on the flat one, and its gradient.

    Uniform correlation matrices are seldom near singular, and true ones often are. So each has the
    density that a flat measure on a root of it gives, times a factor that rises with the variance
    of its eigenvalues, and so lets all correlations be strong at once. Heritabilities are uniform,
    the other terms divide the rest of a variance uniformly, and the logarithms of the phenotypic
    variances are uniform. A heavy-tailed factor favours a small gap between two traits' shares of
    a term. With ``alike``, one does so between a genetic correlation and that of P − G, and that of
    each further term.
    """
    terms, size, _ = matrices.shape
    everything = np.ones((terms, size))
    value, gradient = root_factor(matrices, everything, everything, random, alike)
    for i in range(size):
        rest = 0.0
        for k in range(1, terms):
            rest += matrices[k, i, i]
        total = rest + matrices[0, i, i]
        value -= 2.0 * math.log(total) + (terms - 2) * math.log(rest)
        for k in range(terms):
            value -= 0.5 * (size - 1) * math.log(matrices[k, i, i])
            gradient[k, i, i] -= 0.5 * (size - 1) / matrices[k, i, i]
            gradient[k, i, i] -= 2.0 / total + (k > 0) * (terms - 2) / rest
    return value, gradient
