"""Fast REML and penalized estimates for many balanced half-sib samples at once.

With n progeny a sire, the data reduce to the sums of squares between and within families, whose
mean squares have the expectations (¾ + n/4)G + E and ¾G + E. One transformation of the traits, the
canonical one, makes both sums diagonal. `family_of` picks the quickest way to the estimates:

- REML has a closed form for each canonical trait.
- Penalties on eigenvalues, and on covariances towards P, leave the transformation as it is. Only
  the q eigenvalues λ are then unknown (`_Canonical`).
- Correlation penalties change it, so every covariance is unknown, and they take most of a study's
  time. Their maxima nearly always lie inside the parameter space, where a compiled Newton's method
  finds them (`_Interior`). Any other sample goes to the general optimizer, as do many traits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Array, canonical, diagonal, transpose
from bayespen.kernels.compiler import kernel
from bayespen.kernels.lapack import UPPER, address, dpotrs, factor_in_place, ref, solve_positive
from bayespen.kernels.linalg import (
    add_bilinear,
    add_to,
    cholesky,
    invert_lower,
    log_determinant,
    product,
    sandwich,
    transposed,
)
from bayespen.likelihood.spectral import SpectralEngine
from bayespen.model.components import Components
from bayespen.optimizer.newton import ROUGH, TOLERANCE, Optimum, adjust
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.space import Space
from bayespen.optimizer.structure import Structure
from bayespen.penalties import Correlation, Covariance, EigenvaluePenalty, Penalty
from bayespen.penalties.base import MARGIN, Reference
from bayespen.penalties.covariance import divergence, divergence_hessian
from bayespen.tuning.search import Family, Penalized, keep

_TERMS = ("genetic", "residual")


@dataclass(frozen=True, eq=False)
class Samples:
    """Sums of squares, as (samples, 2, q, q): between families, then within."""

    squares: Array
    sires: int
    progeny: int

    @classmethod
    def of(cls, y: Array) -> "Samples":
        """Summarize records of shape (samples, sires, progeny, q)."""
        means = y.mean(axis=2)
        between = (means - means.mean(axis=1, keepdims=True)) * np.sqrt(y.shape[2])
        within = (y - means[:, :, None]).reshape(len(y), -1, y.shape[-1])
        squares = np.stack([transpose(part) @ part for part in (between, within)], axis=1)
        return cls(squares, *y.shape[1:3])

    @property
    def freedom(self) -> Array:
        """The degrees of freedom between and within families."""
        return np.array([self.sires - 1.0, self.sires * (self.progeny - 1.0)])

    @property
    def loads(self) -> Array:
        """The multiple of G in each expected mean square, beside one E."""
        return np.array([0.75 + 0.25 * self.progeny, 0.75])

    @cached_property
    def frame(self) -> tuple[Array, Array, Array]:
        """The canonical vectors V, their inverse, and V'SV's diagonals as (2, samples, q)."""
        shares, vectors = canonical(self.squares[:, 0], self.squares.sum(axis=1))
        shares = np.maximum(shares, 0.0)
        return vectors, np.linalg.inv(vectors), np.array([shares, 1.0 - shares])

    @cached_property
    def engine(self) -> SpectralEngine:
        """The likelihood of every sample, up to a constant."""
        _, inverse, sums = self.frame
        size = inverse.shape[-1]
        rows = np.concatenate(np.sqrt(sums)[..., None] * inverse, axis=1)
        loads = np.array([np.repeat(self.loads, size), np.ones(2 * size)])
        counts = np.outer(self.freedom, np.eye(size)[0]).ravel()
        return SpectralEngine(rows, np.empty((2 * size, 0)), loads, counts)

    def variances(self, values: Array) -> Array:
        """Return the two expected mean squares of a canonical trait of unit variance."""
        return 1.0 + (self.loads - 1.0)[:, None, None] * values

    def matrices(self, index: Array, values: Array, scales: Array) -> Array:
        """Return G and E from canonical eigenvalues and the variances along their vectors."""
        inverse = self.frame[1][index, None]
        parts = np.stack([values * scales, (1.0 - values) * scales], axis=1)
        return transpose(inverse) * parts[:, :, None] @ inverse

    def optimum(self, index: Array, matrices: Array, converged: Array, rounds: Array) -> Optimum:
        """Add the log likelihood to the estimates for some samples."""
        value = self.engine.take(index).value_and_gradient(matrices)[0]
        return Optimum(matrices, value, converged, rounds)

    @cached_property
    def problem(self) -> Problem:
        """The problem of all samples, with its REML estimates in place."""
        between, within = self.frame[2] / self.freedom[:, None, None]
        values = 4.0 * (between - within) / (between + (self.progeny - 1) * within)
        values, size = np.clip(values, MARGIN, 1.0 - MARGIN), values.shape[-1]
        scales = (self.frame[2] / self.variances(values)).sum(axis=0) / self.freedom.sum()
        everyone = np.arange(len(values))
        matrices = self.matrices(everyone, values, scales)
        nothing = np.zeros((2, size, size), bool)
        return Problem(
            tuple(f"t{i + 1}" for i in range(size)), _TERMS, self.engine, Space(size, (size, size)),
            Structure.none(Components.alike(2, size)),
            nothing, np.ones((2, 1, 1)), self.sires * self.progeny,
            known=self.optimum(everyone, matrices, everyone >= 0, 0 * everyone),
        )  # fmt: skip

    @cached_property
    def reference(self) -> Reference:
        """The REML estimates, as penalties take them."""
        problem = self.problem
        return Reference(problem.traits, _TERMS, problem.unpenalized.matrices, len(problem.traits))


@kernel
def _deviance(point: Array, squares: Array, design: Array) -> tuple[float, Array, Array]:
    """Return −2 log L, its gradient, and V⁻¹ and V⁻¹SV⁻¹ for both mean squares.

    The rows of ``design`` are the degrees of freedom and the loads of G. The value is NaN unless
    both matrices are above their floors.
    """
    size = point.shape[-1]
    value, gradient, parts = 0.0, np.zeros((2, size, size)), np.zeros((2, 2, size, size))
    for c in range(2):
        excess = point[c].copy()
        add_to(excess, point[1 - c], -MARGIN / (1.0 - MARGIN))
        value += 0.0 * cholesky(excess)[size - 1, size - 1]
        variance = point[1].copy()
        add_to(variance, point[0], design[1, c])
        factor = cholesky(variance)
        whiten = invert_lower(factor)
        inverse = product(transposed(whiten), whiten)
        middle = sandwich(inverse, squares[c])
        value += design[0, c] * log_determinant(factor)
        for i in range(size):
            for j in range(size):
                parts[c, 0, i, j], parts[c, 1, i, j] = inverse[i, j], middle[i, j]
                value += inverse[i, j] * squares[c, i, j]
                entry = design[0, c] * inverse[i, j] - middle[i, j]
                gradient[0, i, j] += design[1, c] * entry
                gradient[1, i, j] += entry
    return value, gradient, parts


@kernel
def _add_hessian(hessian: Array, parts: Array, design: Array) -> None:
    """Add the Hessian of `_deviance` by the elements of G and E, to the lower blocks."""
    elements = len(hessian) // 2
    for c in range(2):
        form, middle, load = np.zeros((elements, elements)), parts[c, 1].copy(), design[1, c]
        add_to(middle, parts[c, 1], 1.0)
        add_to(middle, parts[c, 0], -design[0, c])
        add_bilinear(form, 0, parts[c, 0], middle)
        for i in range(elements):
            for j in range(elements):
                hessian[i, j] += load * load * form[i, j]
                hessian[elements + i, j] += load * form[i, j]
                hessian[elements + i, elements + j] += form[i, j]


@kernel
def _newton(factor: Array, gradient: Array, extra: Array) -> tuple[Array, float]:
    """Return Newton's step for the sum of two gradients, and the rise in log L it predicts."""
    size, count = gradient.shape[-1], len(factor)
    right, step, at = np.empty(count), np.empty((2, size, size)), 0
    for k in range(2):
        for i in range(size):
            for j in range(i + 1):
                right[at] = -(gradient[k, i, j] + extra[k, i, j]) * (2.0 if j < i else 1.0)
                at += 1
    change = right.copy()
    dpotrs(
        ref(UPPER), ref(count), ref(1), address(factor), ref(count), address(change), ref(count),
        ref(0),
    )  # fmt: skip
    at, gain = 0, 0.0
    for k in range(2):
        for i in range(size):
            for j in range(i + 1):
                step[k, i, j] = step[k, j, i] = change[at]
                gain += 0.25 * change[at] * right[at]
                at += 1
    return step, gain


@kernel
def descend(
    points: Array,
    squares: Array,
    design: Array,
    places: Array,
    targets: Array,
    weights: Array,
    rough: bool,
) -> Array:
    """Move each point to its maximum, in place; return the iterations, or 0 where that failed."""
    rounds = np.zeros(len(points), np.intp)
    for n in range(len(points)):
        point, penalty = points[n : n + 1], (places, targets[n : n + 1], weights[n : n + 1], True)
        value, gradient, parts = _deviance(point[0], squares[n], design)
        cost, cost_gradient = divergence(point, *penalty)
        factor, before = np.zeros((1, 1)), 0.0
        for count in range(1, 40):
            # An old factorization serves for as long as it makes the gain fall quickly.
            step, gain = (
                _newton(factor, gradient, cost_gradient[0]) if before else (gradient, np.inf)
            )
            if not gain < 0.02 * before:
                factor = divergence_hessian(point, *penalty)[0]
                _add_hessian(factor, parts, design)
                if not factor_in_place(address(factor), len(factor)):
                    break
                step, gain = _newton(factor, gradient, cost_gradient[0])
            if gain < TOLERANCE and value == value:
                rounds[n] = count
                break
            if rough and gain < ROUGH:
                rounds[n] = count
            before, current, fell = gain, value + cost[0], False
            for halvings in range(6):
                for k in range(2):
                    add_to(point[0, k], step[k], -(0.5**halvings) if halvings else 1.0)
                value, gradient, parts = _deviance(point[0], squares[n], design)
                cost, cost_gradient = divergence(point, *penalty)
                fell = value + cost[0] <= current + 1e-9
                if fell:
                    break
            if not fell:
                rounds[n] = 0
            if rounds[n] or not fell:
                break
    return rounds


def family_of(samples: Samples, penalty: Penalty) -> Family:
    """Return the samples' penalized estimates as a function of ψ."""
    penalty = replace(penalty, reference=penalty.reference or samples.reference)
    towards_p = str(getattr(penalty, "target", None)) == "phenotypic"
    if isinstance(penalty, EigenvaluePenalty) or (type(penalty) is Covariance and towards_p):
        return _Canonical(samples, penalty)
    general = Penalized(samples.problem, penalty)
    few = not samples.problem.canonical
    compiled = type(penalty) is Correlation and towards_p and few
    return _Interior(samples, general) if compiled else general


@dataclass(frozen=True, eq=False)
class _Interior:
    """The `Family` of a correlation penalty: `descend`, then the general optimizer if need be."""

    samples: Samples
    general: Penalized

    @property
    def unpenalized(self) -> Optimum:
        return self.general.unpenalized

    def at(
        self,
        index: Array,
        psi: Array,
        start: Array | None,
        guess: Array | None,
        rough: bool = False,
    ) -> Optimum:
        samples, problem = self.samples, self.general.problem
        if start is None:
            start = problem.bent(self.general.penalty)[index]
        points = start.copy()
        if guess is not None:
            inside = problem.space.is_inside(guess)
            points[inside] = guess[inside]
        penalty = self.general.penalty.take(index).at_each(psi)
        places, targets, weights, _ = penalty.arguments  # type: ignore[attr-defined]
        design = np.array([samples.freedom, samples.loads])
        rounds = descend(points, samples.squares[index], design, places, targets, weights, rough)
        found = samples.optimum(index, points, rounds > 0, rounds)
        if len(rest := np.flatnonzero(rounds == 0)):
            keep(
                found,
                rest,
                self.general.at(
                    index[rest],
                    psi[rest],
                    start[rest],
                    guess if guess is None else guess[rest],
                    rough,
                ),
                rest >= 0,
            )
        return found


@dataclass(frozen=True, eq=False)
class _Profile:
    """−2 × the penalized log likelihood as a function of λ, with the scales profiled out.

    Each canonical trait adds Σₖ nₖ log vₖ + N log Σₖ sₖ/vₖ, with N = Σnₖ and vₖ = aₖ + bₖλ; any
    eigenvalue penalty is added to the total. Two k are the mean squares, with degrees of freedom nₖ
    and sums of squares sₖ. A covariance penalty acts as further data, with v = λ or 1 − λ.
    """

    counts: Array
    sums: Array
    intercepts: Array
    loads: Array
    penalty: EigenvaluePenalty | None

    def take(self, index: Array) -> "_Profile":
        penalty = self.penalty and self.penalty.take(index)
        return replace(
            self, counts=self.counts[:, index], sums=self.sums[:, index], penalty=penalty
        )

    def scales(self, values: Array) -> Array:
        variances = self.intercepts + self.loads * values
        return (self.sums / variances).sum(axis=0) / self.counts.sum(axis=0)

    def at(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the value, the gradient, and a positive diagonal Hessian that omits 𝒫(λ)."""
        variances = self.intercepts + self.loads * values
        rates, parts, total = (
            self.loads / variances,
            self.sums / variances,
            self.counts.sum(axis=0),
        )
        whole = parts.sum(axis=0)
        parts /= whole
        mean = (parts * rates).sum(axis=0)
        value = ((self.counts * np.log(variances)).sum(axis=0) + total * np.log(whole)).sum(axis=1)
        gradient = (self.counts * rates).sum(axis=0) - total * mean
        average = total * ((parts * rates**2).sum(axis=0) - mean**2)
        curvature = 2.0 * average + total * mean**2 - (self.counts * rates**2).sum(axis=0)
        if self.penalty is not None:
            cost, cost_gradient = self.penalty.value_and_slopes(values)
            value, gradient = value + cost, gradient + cost_gradient
        return value, gradient, np.maximum(curvature, 0.05 * average)


@np.errstate(all="ignore")
def _minimize(
    profile: _Profile, values: Array, fallback: Array, rough: bool
) -> tuple[Array, Array, Array]:
    """Run Newton's method within the limits of λ; return λ, convergence and the rounds taken.

    It starts from ``fallback`` where ``values`` lie outside the penalty's domain.
    """
    count, size = values.shape
    best, converged, rounds = values.copy(), np.zeros(count, bool), np.zeros(count, int)
    index, length, caution = np.arange(count), np.ones(count), np.full(count, 0.1)
    smooth = profile.penalty is None or profile.penalty.smooth() is profile.penalty
    state: tuple[Array, ...] = (values.copy(), *profile.at(values))
    identity = np.eye(size)
    if not (valid := np.isfinite(state[1])).all():
        values = np.where(valid[:, None], values, fallback)
        state = (values, *profile.at(values))
    for done_rounds in range(300):
        values, _, gradient, curvature = state
        hessian, right = curvature[..., None] * identity, -gradient
        if profile.penalty is not None:
            hessian = hessian + profile.penalty.curvature(values, caution)
        # An eigenvalue whose own step would cross a limit close by goes there, and drops out of
        # the others' equations (Bertsekas 1982).
        room = np.where(gradient > 0.0, values - MARGIN, 1.0 - MARGIN - values)
        held = room <= np.minimum(np.abs(gradient / diagonal(hessian)), 1e-3)
        if held.any():
            hessian = np.where(held[..., None] | held[:, None], identity, hessian)
            right = np.where(held, -np.sign(gradient) * room, right)
        step = solve_positive(hessian, right)
        if (failed := np.isnan(step[:, 0]) & np.isfinite(hessian.sum(axis=(1, 2)))).any():
            spectrum, vectors = np.linalg.eigh(hessian[failed])
            along = (right[failed, None] @ vectors)[:, 0] / (np.abs(spectrum) + 1e-9)
            step[failed] = (vectors @ along[..., None])[..., 0]
        gain = -0.25 * (step * gradient).sum(axis=1)
        # So close to the minimum, one more step needs no evaluation to be trusted.
        close = gain < (ROUGH if rough else 1e-6) * (1.0 if smooth else 0.01)
        close &= (gain < TOLERANCE) | rough | ~held.any(axis=1)
        good = close | ((length < 1e-6) & (gain < 1e-5))
        done = good | (length < 1e-6) | np.isnan(gain)
        best[index] = np.clip(values + np.where(close[:, None], step, 0.0), MARGIN, 1.0 - MARGIN)
        converged[index], rounds[index] = good, done_rounds + 1
        if done.all():
            break
        if done.any():
            keep = np.flatnonzero(~done)
            profile, state = profile.take(keep), tuple(part[keep] for part in state)
            index, length, caution, step = index[keep], length[keep], caution[keep], step[keep]
        # λ may fall only tenfold: near 0, a penalty on log λ allows only tiny steps back.
        least = np.maximum(0.1 * state[0], MARGIN)
        trial = np.clip(state[0] + length[:, None] * step, least, 1.0 - MARGIN)
        found = (trial, *profile.at(trial))
        fell = found[1] <= state[1] + 0.02 * ((trial - state[0]) * state[2]).sum(axis=1) + 1e-9
        for old, new in zip(state, found, strict=True):
            old[fell] = new[fell]
        length, caution = adjust(length, caution, fell)
    return best, converged, rounds


@dataclass(frozen=True, eq=False)
class _Canonical:
    """The `Family` of a penalty that keeps the canonical vectors."""

    samples: Samples
    penalty: Penalty

    @property
    def unpenalized(self) -> Optimum:
        return self.samples.problem.unpenalized

    def _along(self, index: Array, matrices: Array) -> Array:
        """Return the variances along the canonical vectors, for (samples, terms, q, q)."""
        vectors = self.samples.frame[0][index, None]
        return (matrices @ vectors * vectors).sum(axis=-2)

    def _profile(self, index: Array, psi: Array) -> _Profile:
        samples, penalty = self.samples, self.penalty.take(index).at_each(psi)
        counts, sums = [n + 0.0 * psi for n in samples.freedom], list(samples.frame[2][:, index])
        lines = [(1.0, load - 1.0) for load in samples.loads]
        for term, target, logs, traces in (
            penalty.parts() if isinstance(penalty, Covariance) else ()
        ):
            counts.append(logs)
            sums.append(traces[:, None] * self._along(index, target[:, None])[:, 0])
            lines.append((0.0, 1.0) if term == "genetic" else (1.0, -1.0))
        eigenvalue = penalty if isinstance(penalty, EigenvaluePenalty) else None
        intercepts, loads = np.transpose(lines)[..., None, None]
        return _Profile(np.array(counts)[..., None], np.array(sums), intercepts, loads, eigenvalue)

    def at(
        self,
        index: Array,
        psi: Array,
        start: Array | None,
        guess: Array | None,
        rough: bool = False,
    ) -> Optimum:
        profile, plain = self._profile(index, psi), self.penalty.unpenalized.eigenvalues[index]
        safe = values = 0.7 * plain + 0.3 * plain.mean(axis=1, keepdims=True)
        if start is not None:
            parts = self._along(index, start)
            safe = values = np.clip(parts[:, 0] / parts.sum(axis=1), MARGIN, 1.0 - MARGIN)
        if guess is not None:
            parts = self._along(index, guess)
            values = np.clip(parts[:, 0] / parts.sum(axis=1), 0.5 * safe, 0.5 + 0.5 * safe)
            values = np.clip(values, MARGIN, 1.0 - MARGIN)
        values, converged, rounds = _minimize(profile, values, safe, rough)
        matrices = self.samples.matrices(index, values, profile.scales(values))
        # Some penalties are undefined where all REML eigenvalues are equal. REML then stands.
        undefined = (np.ptp(plain, axis=1) < 1e-6) & ~converged
        matrices[undefined] = self.unpenalized.matrices[index[undefined]]
        converged |= undefined
        return self.samples.optimum(index, matrices, converged, rounds)
