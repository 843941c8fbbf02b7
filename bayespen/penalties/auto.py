"""The default prior, `auto`, in full: its penalty and its base measure.

The prior is exp(−½ψ𝒫) times the base measure. The penalty 𝒫 draws eigenvalues together, and alone
sets the mode. The base measure is a hierarchical prior on correlations and on shares of variance,
and shapes only the posterior. `Auto._statement` and `AutoMeasure.statement` give the formulas.

All constants were chosen on other sets of tests/verification/families.py than those that judge it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import betaln, gammaln, multigammaln

from bayespen.arrays import (
    Array,
    correlation,
    diagonal,
    outer,
    pack,
    pack_gradient,
    symmetrize,
    unpack,
    weighted_squares,
)
from bayespen.errors import some
from bayespen.frames import Curvature, Frame
from bayespen.kernels.compiler import kernel
from bayespen.kernels.element_map import add_backward, apply_map
from bayespen.kernels.factors import Point, add_gradient, factor
from bayespen.kernels.linalg import (
    add_squares,
    add_through_spectrum,
    add_to,
    correlation_spectrum,
    inverse,
    stacked,
)
from bayespen.kernels.pointers import Bound
from bayespen.model.components import Components
from bayespen.penalties.base import EIGENVALUES, Comparing
from bayespen.penalties.eigenvalues import CompiledPenalty, eigenvalues_of, through_eigenvalues
from bayespen.penalties.measures import BaseMeasure

# For the canonical eigenvalues λ, the genetic correlations and the other correlations: the weight
# of a gap, the gap beyond which the pull slackens, and the weights of −log λ and −log(1 − λ).
_CONSTANTS = np.array([[1.2, 0.4, 0.02, 0.2], [2.3, 0.4, 0.0, 0.0], [4.0, 0.4, 0.0, 0.0]])
# A gap's weight is divided by this plus the number of eigenvalues, which bounds the pull on each.
_DAMPING = 10.0

# The release since which `auto` has been the prior in this file. Posteriors record it.
RELEASE = "0.4.0"
# The equally likely values of ν − q + 1, for the inverse Wishart behind a correlation matrix.
_FREEDOM = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 16.0])
# Heritabilities are Beta(_SIZE m, _SIZE (1 − m)), with one of these equally likely means m. Lower
# ones would make a funnel near zero, in which chains do not mix.
_MEANS, _SIZE = np.array([0.2, 0.3, 0.4, 0.5, 0.6]), 3.0
_LOG_BETAS = betaln(_SIZE * _MEANS, _SIZE * (1.0 - _MEANS))
# The variances that the measure compares. Each further term has a number after these.
_GENETIC, _RESIDUAL = 0, 1
# The law of a matrix's correlations.
_STRUCTURED, _UNIFORM, _WISHART = 0, 1, 2


@kernel
def gaps(values: Array, strengths: Array, parameters: Array) -> tuple[Array, Array]:
    """Return ψ𝒫 and its gradient, for a row (w, k, a, b) of `_CONSTANTS` and n values λ.

    𝒫 = w/(n + 10) Σ_{i<j} log[1 + (logit λᵢ − logit λⱼ)²/k²] − Σ[a log λᵢ + b log(1 − λᵢ)].
    """
    count, size = values.shape
    weight, knee = parameters[0, 0] / (size + _DAMPING), parameters[0, 1]
    low, high = parameters[0, 2], parameters[0, 3]
    total, by_values, x = np.zeros(count), np.zeros((count, size)), np.empty(size)
    for n in range(count):
        for i in range(size):
            own, rest = math.log(values[n, i]), math.log1p(-values[n, i])
            x[i], product = own - rest, 1.0
            by_values[n, i] = (low + high) * values[n, i] - low
            for j in range(i):
                gap = x[i] - x[j]
                product *= 1.0 + (gap / knee) ** 2
                if product > 1e200:
                    total[n], product = total[n] + weight * math.log(product), 1.0
                pull = 2.0 * weight * gap / (knee * knee + gap * gap)
                by_values[n, i] += pull
                by_values[n, j] -= pull
            total[n] += weight * math.log(product) - low * own - high * rest
        psi = strengths[n % len(strengths), 0]
        total[n] *= psi
        for i in range(size):
            by_values[n, i] *= psi / (values[n, i] * (1.0 - values[n, i]))
    return total, by_values


@kernel
def _of_correlations(matrix: Array, strength: Array, constants: Array, gradient: Array) -> float:
    """Return `gaps` for the log eigenvalues of a matrix's correlations, and add its gradient."""
    x, vectors = correlation_spectrum(matrix)
    shares = np.empty((1, len(x)))
    for m in range(len(x)):
        shares[0, m] = x[m] / (1.0 + x[m])
    cost, by_values = gaps(shares, strength, constants)
    for m in range(len(x)):
        by_values[0, m] /= (1.0 + x[m]) ** 2
    add_through_spectrum(gradient, matrix, by_values[0], vectors)
    return cost[0]


@kernel
def auto_cost(matrices: Array, strengths: Array, constants: Array) -> tuple[Array, Array]:
    """Return ψ𝒫 and its gradient for a stack of points, along which ``strengths`` is recycled."""
    count, terms, size, _ = matrices.shape
    values, gradients = np.empty(count), np.empty(matrices.shape)
    for n in range(count):
        pair = np.zeros((2, size, size))
        for k in range(terms):
            for i in range(size):
                for j in range(size):
                    pair[min(k, 1), i, j] += matrices[n, k, i, j]
        strength = strengths[n % len(strengths) :]
        shares, vectors = eigenvalues_of(pair)
        cost, by_values = gaps(shares, strength, constants)
        values[n], gradient = cost[0], through_eigenvalues(shares, vectors, by_values, 2)
        for k in range(len(constants) - 1):
            values[n] += _of_correlations(pair[k], strength, constants[k + 1 :], gradient[k])
        for k in range(terms):
            for i in range(size):
                for j in range(size):
                    gradients[n, k, i, j] = gradient[min(k, 1), i, j]
    return values, gradients


class _Cost(NamedTuple):
    strengths: Array
    constants: Array
    pair: Array


@kernel
def _cost_factor(given: _Cost, point: Point, gradient: Point) -> float:
    if len(point.eigenvalues) and len(point.matrices) == 2 and not len(given.pair):
        cost, by_values = gaps(point.eigenvalues.reshape(1, -1), given.strengths, given.constants)
        add_to(gradient.eigenvalues.reshape(1, -1), by_values, -0.5)
        by_pair = np.zeros(point.matrices.shape)
        for k in range(len(given.constants) - 1):
            own, constants = point.matrices[k], given.constants[k + 1 :]
            cost[0] += _of_correlations(own, given.strengths, constants, by_pair[k])
        add_gradient(gradient, by_pair, -0.5)
        return -0.5 * cost[0]
    pair = apply_map(given.pair, point.matrices)
    cost, by_pair = auto_cost(pair.reshape(1, *pair.shape), given.strengths, given.constants)
    add_backward(given.pair, gradient.matrices, by_pair[0], -0.5)
    return -0.5 * cost[0]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Gaps(CompiledPenalty):
    """One of the three parts, as a penalty on the eigenvalues of the matrices that it is given."""

    numbers: Array

    formula = staticmethod(gaps)

    def parameters(self) -> Array:
        return self.numbers

    def curvature(self, values: Array, caution: Array | float = 0.0) -> Array:
        """Return the second derivatives of ψ𝒫 by λ, by way of those by its logits."""
        (weight, knee, low, high), size = self.numbers, values.shape[-1]
        logits, rates = np.log(values / (1.0 - values)), values * (1.0 - values)
        squares = (logits[..., :, None] - logits[..., None, :]) ** 2
        links = 2.0 * weight / (size + _DAMPING) * (knee**2 - squares) / (knee**2 + squares) ** 2
        own = self.strengths[0][..., None] * (links.sum(axis=-1) + (low + high) * rates)
        own -= self.value_and_slopes(values)[1] * rates * (1.0 - 2.0 * values)
        by_logits = own[..., None] * np.eye(size) - self.strengths[0][..., None, None] * links
        return by_logits / outer(rates)

    def _on_spectrum(self, values: Array) -> tuple[float, Array]:
        """Return ψ𝒫 for the logarithms of some positive numbers, and its derivatives by them."""
        cost, slopes = self.value_and_slopes((values / (1.0 + values))[None])
        return cost.item(), slopes[0] / (1.0 + values) ** 2

    def of_correlations(self, frame: Frame, k: int) -> tuple[float, Array]:
        """Return ψ𝒫 for the eigenvalues of G's or E's correlations, and its canonical gradient."""
        values, vectors, axes, turned = frame.correlations[k]
        cost, slopes = self._on_spectrum(values)
        # A variance enters the correlations by its row, and so takes back this much.
        taken = vectors**2 @ (slopes * values)
        return cost, weighted_squares(turned, slopes) - weighted_squares(axes, taken)

    def pairs_of_correlations(self, frame: Frame, k: int) -> Array:
        """Return about its second derivative by each canonical entry.

        By entry (i, j) in the eigenvectors of the correlations, that is the divided difference of
        the slopes. What rescaling by the variances adds is of the order 1/q, and is left out.
        """
        values, _, _, turned = frame.correlations[k]
        slopes, gaps = self._on_spectrum(values)[1], values[:, None] - values
        own = np.diag(self.curvature((values / (1.0 + values))[None])[0]) / (1.0 + values) ** 4
        tied, own = np.abs(gaps) < 1e-9 * values, own - 2.0 * slopes / (1.0 + values)
        divided = np.where(tied, own, (slopes[:, None] - slopes) / np.where(tied, 1.0, gaps))
        return symmetrize((turned**2).T @ divided @ turned**2)


def _through_correlations(stack: Array, gradient: Array, hessian: Array) -> Array:
    """Take the second derivatives by the elements of a stack's correlations to its own."""
    size, variances, related = stack.shape[-1], diagonal(stack), correlation(stack)
    steps = unpack(np.eye(hessian.shape[-1]), size)
    # Along each element, r changes by ``direct`` less r times the mean relative change of its two
    # variances.
    direct = steps / outer(np.sqrt(variances))[..., None, :, :, :]
    relative = diagonal(direct)
    mean = 0.5 * (relative[..., :, None] + relative[..., None, :])
    jacobian = pack(direct - related[..., None, :, :, :] * mean)
    by_elements, pulls = pack_gradient(gradient)[..., None, :], gradient * related
    mean, own = pack(mean), relative.reshape(*jacobian.shape[:-1], -1)
    mixed = (pack(direct) * by_elements) @ mean.swapaxes(-1, -2)
    second = (mean * pack_gradient(pulls)[..., None, :]) @ mean.swapaxes(-1, -2)
    second += (own * pulls.sum(axis=-1).reshape(*stack.shape[:-3], 1, -1)) @ own.swapaxes(-1, -2)
    return jacobian @ hessian @ jacobian.swapaxes(-1, -2) + second - mixed - mixed.swapaxes(-1, -2)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Auto(Comparing):
    """The default prior. It needs no tuning, and takes nothing from the data.

    It draws the canonical eigenvalues together, pair by pair. It does the same to the eigenvalues
    of the genetic correlation matrix, and to those of the correlations of all other terms together.
    The strength for each pair has a Gamma prior and is integrated out, so a gap that could be noise
    is closed, and one that the data show is kept.

    Only the first part acts at reduced rank, where the genetic correlation matrix is singular. So
    too where a covariance is unknown: traits that are never recorded together are mostly one trait
    in several sexes or sites, and zero is no centre for their correlations.

    Its base measure, which has no effect on the mode, lets the data say how near singular the
    genetic and the residual correlation matrix are, and gives the heritabilities a common mean.
    """

    psi: float | None = 2.0

    base_measure: ClassVar[str] = "auto"

    @property
    def name(self) -> str:
        """The name that results show."""
        return "auto"

    def base(self, shape: Components, unstructured: Array) -> BaseMeasure:
        """Return the hierarchical base measure."""
        return AutoMeasure(shape, unstructured)

    def for_shape(self, shape: Components) -> Self:
        """With no genetic term there is no G to compare, and only the base measure is left."""
        return self if shape.genetic else replace(self, psi=0.0)

    def _compiled(self) -> Bound:
        return factor(_cost_factor, _Cost(*self.arguments, self._pair_entries))

    @cached_property
    def _parts(self) -> list[_Gaps]:
        reference = self.unpenalized.paired
        return [_Gaps(numbers=row, reference=reference, psi=self.psi) for row in _CONSTANTS]

    @property
    def _one_part(self) -> bool:
        """Whether only the part on the canonical eigenvalues acts."""
        given = self.unpenalized
        return given.singular or given.has_unknown

    @property
    def simplest(self) -> Comparing:
        """The part on the canonical eigenvalues, if that is all."""
        return self._parts[0] if self._one_part else self

    def _statement(self) -> str:
        """Write out 𝒫, with the parts that act on this model."""
        if not self.unpenalized.components.genetic:
            return "With no genetic term, the penalty auto is 𝒫 = 0."
        (first, knee, low, high), (genetic, *_), (other, *_) = _CONSTANTS
        formula = f"{first:g} H(logit λ) − Σ[{low:g} log λᵢ + {high:g} log(1 − λᵢ)]"
        symbols = EIGENVALUES
        if not self._one_part:
            formula += f" + {genetic:g} H(log γ) + {other:g} H(log δ)"
            symbols += (
                "; γ and δ are the eigenvalues of the genetic correlations and of the other "
                "correlations, those of P − G"
            )
        if self.unpenalized.components.widths[0] > 1:
            symbols += (
                "; G spans all maternal effects or regression coefficients, and in P a term that "
                "lacks them is repeated for each"
            )
        return (
            f"The penalty auto is 𝒫 = {formula}. Here {symbols}; and H(x) is the sum of "
            f"log[1 + (xᵢ − xⱼ)²/{knee:g}²]/(n + {_DAMPING:g}) over all pairs of the n values."
        )

    def _notes(self) -> Iterator[str]:
        if self._one_part and self.unpenalized.components.order > 1:
            cause = "a covariance is unknown" if self.unpenalized.has_unknown else "G is singular"
            yield (
                f"As {cause}, the penalty auto acts on the canonical eigenvalues alone. Its two "
                "parts on correlation matrices did not apply."
            )

    @cached_property
    def arguments(self) -> tuple[Array, Array]:
        """What `auto_cost` takes after the matrices."""
        return stacked(self.strengths[0][..., None], 1), _CONSTANTS[: 1 if self._one_part else 3]

    def _first_order(self, matrices: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivative by each matrix."""
        if self._one_part:
            return self._parts[0].value_and_gradient(matrices)
        values, gradients = auto_cost(stacked(matrices, 3), *self.arguments)
        return values.reshape(matrices.shape[:-3]), gradients.reshape(matrices.shape)

    def in_frame(self, frame: Frame) -> tuple[float, Array]:
        """Return ψ𝒫 and its derivatives by the canonical changes in G and E."""
        value, gradient = self._parts[0].in_frame(frame)
        for k, part in enumerate(self._parts[1:] * (not self._one_part)):
            cost, by_matrix = part.of_correlations(frame, k)
            value, gradient[k] = value + cost, gradient[k] + by_matrix
        return value, gradient

    def exact_curvature(self, frame: Frame, caution: float = 0.0) -> Curvature:
        """Return the diagonal blocks of the Hessian of the part on λ."""
        pairs, spectrum = self._parts[0].exact_curvature(frame)
        own, shares = np.arange(len(frame.values)), frame.variances
        by_values = np.array([shares[1] ** 2, -shares[0] * shares[1], shares[0] ** 2])
        pairs[:, own, own] += by_values * np.diag(np.asarray(spectrum))
        return Curvature(pairs)

    def probed_curvature(self, frame: Frame) -> Array:
        """Return about the blocks of the parts on correlations."""
        pairs = np.zeros((3, *frame.axes.shape))
        for k, part in enumerate(self._parts[1:] * (not self._one_part)):
            pairs[2 * k] = part.pairs_of_correlations(frame, k)
        return pairs

    def _second_order(self, matrices: Array, caution: Array | float) -> Array:
        """Return the second derivatives of ψ𝒫 by element."""
        first, *others = self._parts
        if self._one_part:
            return first.hessian(matrices)
        pair = np.stack([matrices[..., 0, :, :], matrices[..., 1:, :, :].sum(axis=-3)], axis=-3)
        both = first.hessian(pair)
        count, identity = both.shape[-1] // 2, np.eye(pair.shape[-1])
        for k, part in enumerate(others):
            own, block = pair[..., k : k + 1, :, :], slice(k * count, (k + 1) * count)
            # The logits of the canonical eigenvalues of R and I are the log eigenvalues of R.
            beside = np.concatenate(np.broadcast_arrays(correlation(own), identity), axis=-3)
            gradient = part.value_and_gradient(beside)[1][..., :1, :, :]
            second = part.hessian(beside)[..., :count, :count]
            both[..., block, block] += _through_correlations(own, gradient, second)
        genetic, rest = np.split(np.arange(both.shape[-1]), 2)
        places = np.append(genetic, np.tile(rest, matrices.shape[-3] - 1))
        return both[..., places[:, None], places]


@kernel
def _log_mean(logs: Array) -> float:
    """Return the logarithm of the mean of some densities, and replace each by its share of it."""
    top, total = -np.inf, 0.0
    for value in logs:
        top = max(top, value)
    for j in range(len(logs)):
        logs[j] = math.exp(logs[j] - top)
        total += logs[j]
    for j in range(len(logs)):
        logs[j] /= total
    return top + math.log(total / len(logs))


@kernel
def _wishart_correlations(matrix: Array, own: Array, constants: Array, gradient: Array) -> float:
    """Return the log density of the correlations R among ``own``, and add its gradient.

    It is the mean over ν of c |R|^(−(ν + q + 1)/2) Π[(R⁻¹)ᵢᵢ]^(−ν/2). ``constants`` has each log c.
    """
    size = len(own)
    block = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            block[i, j] = matrix[own[i], own[j]]
    precision, log_determinant = inverse(block)
    log_product, chances, nu = 0.0, np.empty(len(_FREEDOM)), size - 1.0
    for i in range(size):
        log_determinant -= math.log(block[i, i])
        log_product += math.log(block[i, i] * precision[i, i])
    for j in range(len(chances)):
        each = nu + _FREEDOM[j]
        chances[j] = constants[j] - 0.5 * ((each + size + 1) * log_determinant + each * log_product)
    value = _log_mean(chances)
    # Each log density is linear in ν, so the mixture's gradient is that at the mean of ν given R.
    for j in range(len(chances)):
        nu += chances[j] * _FREEDOM[j]
    weights, squares = np.empty(size), np.zeros((size, size))
    for i in range(size):
        weights[i] = nu / precision[i, i]
    add_squares(squares, precision, weights)
    for i in range(size):
        gradient[own[i], own[i]] += 0.5 * (size + 1) / block[i, i]
        for j in range(size):
            derivative = squares[i, j] - (nu + size + 1) * precision[i, j]
            gradient[own[i], own[j]] += 0.5 * derivative
    return value


@kernel
def _of_variances(variances: Array, counts: Array, logs: Array, by_log: Array) -> None:
    """Add the log factors on the shares of variance, and fill in their gradient by log variance.

    ``variances`` has a row for G, for E and for each further term, and a column for each trait.
    Each is the sum of ``counts`` variances, which divide it uniformly. A share s = v/(v + E) has
    ds = s(1 − s) d log v, and that Jacobian goes into the last of ``logs``.
    """
    traits, heritable, own, rest = variances.shape[1], 0, 0.0, 0.0
    for t in range(traits):
        if counts[_GENETIC, t]:
            total, heritable = variances[_GENETIC, t] + variances[_RESIDUAL, t], heritable + 1
            own += math.log(variances[_GENETIC, t] / total)
            rest += math.log(variances[_RESIDUAL, t] / total)
    chances, mean = np.empty(len(_MEANS)), 0.0
    for j in range(len(chances)):
        alpha = _SIZE * _MEANS[j]
        chances[j] = (alpha - 1.0) * own + (_SIZE - alpha - 1.0) * rest - heritable * _LOG_BETAS[j]
    logs[1] += _log_mean(chances)
    logs[3] += own + rest
    for j in range(len(chances)):
        mean += chances[j] * _MEANS[j]
    for k in range(len(variances)):
        for t in range(traits):
            if not counts[k, t]:
                continue
            logs[3] -= counts[k, t] * math.log(variances[k, t])
            by_log[k, t] -= counts[k, t]
            if k == _RESIDUAL:
                continue
            total = variances[k, t] + variances[_RESIDUAL, t]
            share, left = variances[k, t] / total, variances[_RESIDUAL, t] / total
            # With its Jacobian, Beta(α, β) has the derivative α − (α + β)s by log v.
            derivative = _SIZE * (mean - share) if k == _GENETIC else 1.0 - 3.0 * share
            by_log[k, t] += derivative
            by_log[_RESIDUAL, t] -= derivative
            if k != _GENETIC:
                logs[2] += math.log(2.0 * left)
                logs[3] += math.log(share * left)


class _Layout(NamedTuple):
    """A model's matrices, as the measure sees them.

    Attributes
    ----------
    groups, weights
        (terms, order): the variance (G, E or a V) that each diagonal entry is part of, and its
        weight there.
    laws, constants
        For each matrix, the law of its correlations, and log c for each ν.
    counts
        (variances, traits): the number of parts of each.
    """

    groups: Array
    weights: Array
    laws: Array
    constants: Array
    counts: Array


@kernel
def _log_factors(given: _Layout, matrices: Array) -> tuple[Array, Array]:
    """Return four logarithms, and the gradient of their sum.

    The first three are the densities of the correlations, of the heritabilities and of the further
    terms' shares. The last is the Jacobian from those and the log phenotypic variances to the flat
    measure on the matrices.
    """
    groups, weights, laws, counts = given.groups, given.weights, given.laws, given.counts
    (terms, order, _), traits = matrices.shape, counts.shape[1]
    logs, gradient, work = np.zeros(4), np.zeros(matrices.shape), np.zeros((2, *counts.shape))
    variances, by_log, own = work[0], work[1], np.empty(order, np.int64)
    for k in range(terms):
        for i in range(order):
            variances[groups[k, i], i % traits] += weights[k, i] * matrices[k, i, i]
    _of_variances(variances, counts, logs, by_log)
    for k in range(terms):
        size = 0
        for i in range(order):
            if weights[k, i]:
                at, own[size], size = (groups[k, i], i % traits), i, size + 1
                gradient[k, i, i] += weights[k, i] * by_log[at] / variances[at]
        if laws[k] != _STRUCTURED:
            for i in own[:size]:
                logs[3] -= 0.5 * (size - 1) * math.log(matrices[k, i, i])
                gradient[k, i, i] -= 0.5 * (size - 1) / matrices[k, i, i]
        if laws[k] == _WISHART and size > 1:
            logs[0] += _wishart_correlations(
                matrices[k], own[:size], given.constants[k], gradient[k]
            )
    return logs, gradient


@kernel
def _measure_factor(given: _Layout, point: Point, gradient: Point) -> float:
    logs, by_matrices = _log_factors(given, point.matrices)
    add_gradient(gradient, by_matrices, 1.0)
    return logs[0] + logs[1] + logs[2] + logs[3]


def _listed(values: Array) -> str:
    return ", ".join(f"{value:g}" for value in values)


@dataclass(frozen=True, eq=False)
class AutoMeasure(BaseMeasure):
    """The base measure of `auto` for a model's matrices, of which some are ``unstructured``.

    Each trait has a genetic variance G, a residual variance E and a variance V in each further
    term. Maternal genetic effects count as a further term, so that the direct heritability has the
    same prior with and without them. Where G, E or V is a sum, over the coefficients of a
    regression or the classes of the residual, its parts divide it uniformly.
    """

    shape: Components
    unstructured: Array

    release: ClassVar[str | None] = RELEASE

    @property
    def scale_is_free(self) -> bool:
        """Yes: the log phenotypic variances are uniform."""
        return True

    def factor(self) -> Bound:
        """Return the log density relative to the flat measure."""
        return factor(_measure_factor, self._layout)

    @cached_property
    def _groups(self) -> Array:
        """(terms, order): the variance that each diagonal entry is part of."""
        shape = self.shape
        terms, order = shape.present.shape
        groups = np.repeat(np.arange(2, terms + 2)[:, None], order, axis=1)
        groups[list(shape.genetic), : shape.own * shape.traits] = _GENETIC
        groups[-shape.residuals :] = _RESIDUAL
        return groups

    @cached_property
    def _laws(self) -> Array:
        further = self._groups[:, 0] > _RESIDUAL
        return np.select([~self.unstructured, further], [_STRUCTURED, _UNIFORM], _WISHART)

    @cached_property
    def _layout(self) -> _Layout:
        shape, groups = self.shape, self._groups
        terms, order = groups.shape
        # With no residual to compare them with, a trait's terms divide its variance uniformly.
        residual = shape.present[-shape.residuals :, : shape.traits].any(axis=0)
        groups = np.where(np.tile(residual, shape.width), groups, _RESIDUAL)
        counts = np.zeros((terms + 1, shape.traits))
        np.add.at(counts, (groups, np.arange(order) % shape.traits), shape.present)
        halves = 0.5 * (np.maximum(shape.sizes, 1)[:, None] - 1 + _FREEDOM)
        constants = [
            size * gammaln(half) - multigammaln(half, size)
            for size, half in zip(shape.sizes, halves, strict=True)
        ]
        return _Layout(groups, shape.weights, self._laws, np.array(constants), counts)

    @property
    def _acting(self) -> dict[str, bool]:
        """Which of the three informative factors this model has."""
        return {
            "correlations": bool(
                ((self._laws == _WISHART) & np.greater(self.shape.sizes, 1)).any()
            ),
            "heritabilities": bool(self._layout.counts[_GENETIC].any()),
            "further_shares": bool(self._layout.counts[_RESIDUAL + 1 :].any()),
        }

    def log_factors(self, matrices: Array) -> dict[str, Array]:
        """Return the log of each informative factor, for (..., terms, order, order) of draws.

        Each is a density on uniform correlations and shares.
        """
        given = Bound(_log_factors, self._layout, ())
        logs = np.array([given(each)[0] for each in stacked(matrices, 3)])
        return {
            name: logs[:, k].reshape(matrices.shape[:-3])
            for k, (name, acts) in enumerate(self._acting.items())
            if acts
        }

    def notes(self, terms: Sequence[str]) -> Iterator[str]:
        """Name the matrices whose structure leaves no room for the law of their correlations."""
        held = (self._laws == _STRUCTURED) & np.greater(self.shape.sizes, 1)
        if held.any():
            yield (
                f"The prior auto's law for correlations did not apply to "
                f"{some(np.array(terms)[held])}, where there is a structure. Any loadings on "
                "factors are uniform, given the variances."
            )

    def statement(self, terms: Sequence[str]) -> str:
        """Write out the measure, with the factors that this model has."""
        shape, acting, counts = self.shape, self._acting, self._layout.counts

        def having(law: int) -> str:
            marks = (self._laws == law) & np.greater(shape.sizes, 1)
            return ", ".join(np.array(terms)[marks])

        parts = ["the log phenotypic variances are uniform"]
        if acting["heritabilities"]:
            parts.append(
                f"the traits' ratios of variances G/(G + E) are "
                f"Beta({_SIZE:g}m, {_SIZE:g}(1 − m)), "
                f"with a common m that is equally likely to be {_listed(_MEANS)}"
            )
        if acting["further_shares"]:
            maternal = ", the maternal genetic one included," * shape.maternal
            parts.append(f"each further variance V{maternal} has V/(V + E) ~ Beta(1, 2)")
        if counts.max() > 1:
            parts.append(
                "regression coefficients and residual classes divide their term's part of a "
                "phenotypic variance uniformly"
            )
        if named := having(_WISHART):
            parts.append(
                f"each n × n correlation matrix R ({named}) has the density Γ(ν/2)ⁿ/Γₙ(ν/2) "
                "|R|^(−(ν + n + 1)/2) Πᵢ[(R⁻¹)ᵢᵢ]^(−ν/2) (Barnard et al. 2000), averaged over "
                f"ν − n + 1 = {_listed(_FREEDOM)}"
            )
        if named := having(_UNIFORM):
            parts.append(f"the correlation matrices of further terms ({named}) are uniform")
        if named := having(_STRUCTURED):
            parts.append(
                f"in structured matrices ({named}), each trait's standardized loadings on any "
                "factors are uniform in the unit ball"
            )
        return f"Under the base measure, independently: {'; '.join(parts)}."
