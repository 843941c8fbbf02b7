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
# Heritabilities have it divided by the number of random terms, as a further term that the data
# hardly tell from G makes them easier to move.
_PULL = 1.4
# The weight with which a correlation is drawn to that of another term. Much more gives narrower
# intervals on average, but ones that miss too often where the two truly differ.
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
def _of_shares(parts: Array, term: int, pull: float, slopes: Array) -> float:
    """Return the log factor on the gaps between the traits' shares of a term; add its slopes.

    A share is of P for the genetic term, and of P − G for a further one, which then says nothing
    about the heritabilities.
    """
    size, value, whole = parts.shape[1], 0.0, range(min(term, 1), len(parts))
    shares, totals, by_share = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        for k in whole:
            totals[i] += parts[k, i]
        shares[i] = parts[term, i] / totals[i]
        for j in range(i):
            # A trait that lacks the term has no share to compare.
            if shares[i] > 0.0 and shares[j] > 0.0:
                more, slope = _of_gap(shares[i] - shares[j], pull / (size - 1))
                value += more
                by_share[i] += slope
                by_share[j] -= slope
    for i in range(size):
        for k in whole:
            slopes[k, i] += by_share[i] * (((k == term) - shares[i]) / totals[i])
    return value


@kernel
def _of_variances(matrices: Array, weights: Array, random: int, gradient: Array) -> float:
    """Return the log factor on how the terms divide the traits' variances, and add its gradient.

    ``weights`` has what each variance adds to that of its trait, with a column for each trait.
    A term's part counts all its variances, such as maternal ones.
    """
    size, value = weights.shape[1], 0.0
    width = matrices.shape[1] // size
    parts, slopes = np.zeros((len(matrices), size)), np.zeros((len(matrices), size))
    for m in range(len(weights)):
        for i in range(size):
            at = m % width * size + i
            parts[m // width, i] += weights[m, i] * matrices[m // width, at, at]
    for k in range(random):
        value += _of_shares(parts, k, _PULL if k else _PULL / random, slopes)
        for i in range(size):
            # With 1 − h² for each of its further terms, all a trait's shares are jointly uniform.
            if k and parts[k, i] > 0.0:
                rest = parts[1:, i].sum()
                total = rest + parts[0, i]
                value += math.log(rest / total)
                for other in range(len(parts)):
                    slopes[other, i] += (other > 0) / rest - 1.0 / total
    for m in range(len(weights)):
        for i in range(size):
            at = m % width * size + i
            gradient[m // width, at, at] += weights[m, i] * slopes[m // width, i]
    return value


@kernel
def _of_likeness(matrices: Array, term: int, first: int, end: int, gradient: Array) -> float:
    """Return the log factor on the gaps between R of a term and of a sum; add its gradient."""
    size = matrices.shape[1]
    work, value = np.zeros((5, size, size)), 0.0
    rest, own, other, slopes, by_rest = work[0], work[1], work[2], work[3], work[4]
    for k in range(first, end):
        add_to(rest, matrices[k], 1.0)
    correlations(matrices[term], own)
    correlations(rest, other)
    for i in range(size):
        for j in range(i):
            gap = 0.5 * (own[i, j] - other[i, j])
            more, slope = _of_gap(gap, _LIKENESS / size)
            value += more
            # Half for the range of 2, and half again for each of the two triangles.
            slopes[i, j] = 0.25 * slope
    add_through_correlation(gradient[term], matrices[term], slopes)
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
    gradient = np.zeros(matrices.shape)
    value = _of_variances(matrices, weights, random, gradient)
    if alike:
        value += _of_likeness(matrices, 0, 1, len(matrices), gradient)
        for k in range(1, random):
            value += _of_likeness(matrices, k, 0, 1, gradient)
            value += _of_likeness(matrices, k, random, len(matrices), gradient)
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
    of its eigenvalues, and so lets all correlations be strong at once. The terms' shares of a
    variance are jointly uniform, and so are the logarithms of the phenotypic variances. A
    heavy-tailed factor favours a small gap between two traits' shares of a term. With ``alike``,
    one does so between a genetic correlation and that of P − G, and between a further term's and
    both the genetic and the residual one.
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
