"""Z(ψ), the integral of exp(−½ψ𝒫) over the base measure, which a hyperprior needs at each ψ.

Betas and inverse Wisharts have closed forms. For any other prior,

    d log Z / d log ψ = −½ψ E[𝒫],

with the mean taken under the prior at ψ (thermodynamic integration). That needs no data. A cloud
of Hamiltonian chains goes from the least ψ to the greatest, and a spline joins its means. The seed
is fixed, so a model always gets the same prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy  # Its larger parts load on first use, which keeps them out of most commands.
from scipy.special import betainc, betaln, expit, log_expit, multigammaln, softmax

from bayespen.arrays import Array, pooled
from bayespen.errors import InputError
from bayespen.kernels.compiler import kernel
from bayespen.kernels.factors import Point, add_gradient, value_and_gradient
from bayespen.kernels.pointers import Bound, call
from bayespen.likelihood.canonical import MOST_DENSE
from bayespen.optimizer.structure import Structure
from bayespen.parallel import one_thread
from bayespen.penalties.base import Comparing, Penalty
from bayespen.penalties.beta import Beta, BetaMild, BetaMoments
from bayespen.penalties.covariance import Covariance, Divergence
from bayespen.penalties.eigenvalues import EigenvaluePenalty
from bayespen.penalties.hyperprior import GRID, PsiMixture, weights_on, with_fixed_padding
from bayespen.penalties.inverse_wishart import InverseWishart
from bayespen.priors.prior import Prior
from bayespen.priors.transforms import Transform

# The log density and its gradient at each row of coordinates.
LogDensity = Callable[[Array], tuple[Array, Array]]

# The mean is taken at every fifth value of the grid.
_NODES = GRID[::5]
# The transitions of each chain at a node: to settle, and to keep.
_SETTLE, _KEEP = 4, 12
# No coordinate of a proper prior gets this far. Some are logarithms of variances.
_FAR = 60.0
_CACHE: dict[object, tuple[Array, float]] = {}


def summed_out(penalty: Penalty, structure: Structure, canonical: bool = True) -> PsiMixture:
    """Return a penalty, which has its reference, with a hyperprior on its ψ.

    Without ``canonical``, the base measure is that of `Prior.by_variances` for any model.
    """
    reference, first, second = penalty.unpenalized, penalty.psi, penalty.psi_residual
    ratio = second / first if first and second is not None else None

    def at(psi: float) -> Penalty:
        return penalty.at_each(float(psi), None if ratio is None else float(psi * ratio))

    space = _space(at(1.0), structure, canonical)
    proper = np.array([at(psi).improper is None for psi in GRID])
    logs, error = np.full(len(GRID), np.nan), 0.0
    if exact := _closed_form(penalty, space):
        logs[proper] = [exact(at(psi)) for psi in GRID[proper]]
    elif isinstance(space, _Matrices) and reference.components.order > MOST_DENSE:
        raise InputError(
            f"A hyperprior for {penalty.name} needs its normalizing constants, which take MCMC "
            f"over all {reference.components.live.sum():,} covariances. That is out of reach "
            f"beyond {MOST_DENSE} traits. Use auto, give a psi, or tune it by CV3."
        )
    else:
        # E[𝒫] grows without bound towards an improper ψ, and a spline could not follow it there.
        clear = proper[::5] & [at(psi / 1.5).improper is None for psi in _NODES]
        logs, error = _integral(space, at, _NODES[clear])
    if (kept := proper & np.isfinite(logs)).sum() < 2:
        reason = at(GRID[-1]).improper or "its draws do not settle on any finite matrices"
        advice = "Give it a psi, or tune it by a rule such as L5%."
        if isinstance(penalty, Covariance):
            advice = f"Penalize every matrix, as with Covariance(terms={reference.terms})."
            advice = "Use covariance-both." if len(reference.terms) == 2 else advice
        raise InputError(
            f"A hyperprior needs a prior that is proper, and {penalty.name} is not at any ψ from "
            f"{GRID[0]:g} to {GRID[-1]:g}, as {reason}. {advice}"
        )
    mean = at(weights_on(GRID[kept]) @ GRID[kept])
    return PsiMixture(
        psi=mean.psi,
        psi_residual=mean.psi_residual,
        reference=reference,
        penalty=replace(penalty, psi=None, psi_residual=None, reference=None),
        grid=GRID[kept],
        log_normalizers=logs[kept],
        error=error,
        orders=(reference.rank, *reference.components.sizes),
        given_scale=isinstance(space, _Matrices) and space.given_scale,
    )


@dataclass(frozen=True, eq=False)
class _Eigenvalues:
    """The canonical measure, for a penalty on λ alone: each is uniform, and has a logit."""

    size: int

    def log_density(self, penalty: EigenvaluePenalty, z: Array) -> tuple[Array, Array]:
        (low, high), order = penalty.support, np.argsort(-z, axis=1)
        shares, by_values = expit(z), np.empty(z.shape)
        values = low + (high - low) * np.take_along_axis(shares, order, 1)
        cost, slopes = penalty.value_and_slopes(values)
        np.put_along_axis(by_values, order, -0.5 * (high - low) * slopes, 1)
        measure = (2.0 * log_expit(z) - z).sum(axis=1)
        return measure - 0.5 * cost, 1.0 - 2.0 * shares + by_values * shares * (1.0 - shares)


class _Passes(NamedTuple):
    forward: Bound
    backward: Bound


@kernel
def _images(given: _Passes, points: Array, matrices: Array) -> Array:
    """Return the log measure at each point, and add its matrices to an array of zeros."""
    measures = np.empty(len(points))
    for n in range(len(points)):
        image = call(given.forward, (points[n],))
        add_gradient(Point(matrices[n], image.eigenvalues), image.matrices, 1.0)
        measures[n] = image.log_measure
    return measures


@kernel
def _gradients(given: _Passes, points: Array, by_matrices: Array) -> Array:
    """Return the gradient at each point of the log measure plus a function of the matrices."""
    gradients = np.empty(points.shape)
    for n in range(len(points)):
        saved = call(given.forward, (points[n],)).saved
        own = call(given.backward, (points[n], saved, Point(by_matrices[n], np.empty(0))))
        for i in range(len(own)):
            gradients[n, i] = own[i]
    return gradients


@dataclass(frozen=True, eq=False)
class _Matrices:
    """Any base measure, in the sampler's coordinates less those of an improper scale."""

    prior: Prior
    penalty: Penalty
    canonical: bool

    @property
    def given_scale(self) -> bool:
        """Whether 𝒫 depends on what is held: all of P, or else its diagonal."""
        return self.prior.measure.scale_is_free and (
            self.canonical or not self.penalty.scale_invariant
        )

    @cached_property
    def _start(self) -> Array:
        shape, total = self.prior.shape, self.penalty.unpenalized.phenotypic
        if self.prior.measure.scale_is_free and not self.given_scale:
            total = np.eye(shape.traits)
        return shape.frames(total) / len(shape.sizes)

    @cached_property
    def _transform(self) -> Transform:
        if self.canonical:
            return self.prior.transform(self._start, data=False)
        return self.prior.by_variances(self._start)

    @cached_property
    def _held(self) -> int:
        """The number of leading coordinates that stay at 0."""
        return self._transform.scale_size * self.prior.measure.scale_is_free

    @cached_property
    def size(self) -> int:
        start = self._start * np.eye(self.prior.shape.order)
        return len(self._transform.inverse(self._start if self.canonical else start)) - self._held

    @cached_property
    def _passes(self) -> tuple[Bound, Bound]:
        passes = _Passes(self._transform.forward, self._transform.backward)
        return Bound(_images, passes, ()), Bound(_gradients, passes, ())

    @cached_property
    def _measure(self) -> Bound | None:
        return self.prior.measure.factor()

    def log_density(self, penalty: Penalty, z: Array) -> tuple[Array, Array]:
        points = np.hstack([np.zeros((len(z), self._held)), z])
        matrices = np.zeros((len(z), *self._start.shape))
        values = self._passes[0](points, matrices)
        matrices[~np.isfinite(values)] = self._start
        cost, by_cost = penalty.value_and_gradient(
            with_fixed_padding(matrices, penalty.unpenalized)
        )
        values, by_matrices = values - 0.5 * cost, np.ascontiguousarray(-0.5 * by_cost)
        if self._measure is not None:
            more, by_more = zip(*map(partial(value_and_gradient, self._measure), matrices))  # noqa: B905
            values, by_matrices = values + more, by_matrices + by_more
        return values, self._passes[1](points, by_matrices)[:, self._held :]


def _space(penalty: Penalty, structure: Structure, canonical: bool) -> _Eigenvalues | _Matrices:
    """Return the base measure in coordinates, or refuse matrices that have none."""
    reference, shape = penalty.unpenalized, penalty.unpenalized.components

    def refuse(what: str) -> InputError:
        return InputError(
            f"A hyperprior needs a prior for every matrix, and {penalty.name} has none for {what}. "
            "Give it a psi, or tune it by a rule such as L5%."
        )

    if isinstance(penalty, Comparing):
        shape.require_genetic(f"A hyperprior for {penalty.name}")
    for term, (one, size) in zip(reference.terms, structure, strict=True):
        if one.outside:
            raise refuse(f"the structure {one.name}")
        if one.zeros(size).any() and term not in reference.diagonal:
            raise refuse(f"a {term} matrix with only some covariances at zero")
    prior = Prior(shape, structure, penalty)
    canonical = canonical and prior.simple and prior.measure.eigenvalues
    if canonical and isinstance(penalty, EigenvaluePenalty) and prior.measure.factor() is None:
        return _Eigenvalues(reference.rank)
    if penalty.confines:
        raise refuse("a diagonal or factor-analytic one, as it confines the eigenvalues")
    if structure.ranks != shape.sizes:
        raise refuse("one of reduced rank")
    return _Matrices(prior, penalty, canonical)


def _closed_form(penalty: Penalty, space: _Eigenvalues | _Matrices) -> Callable[..., float] | None:
    """Return the function that gives log Z for a penalty at its ψ, if there is one."""
    if isinstance(space, _Eigenvalues):
        return _log_beta if type(penalty) in (Beta, BetaMoments, BetaMild) else None
    whole = not (any(space.prior.structure.factors) or penalty.open_target)
    return log_wishart if whole and type(penalty) in (Covariance, InverseWishart) else None


def _log_beta(penalty: Beta) -> float:
    """Return Σ log ∫ x^(α − 1) (1 − x)^(β − 1) dx, over the interval in which λ is kept."""
    numbers = penalty.parameters()
    low, high = np.clip((np.array(penalty.support) - numbers[0]) / numbers[1], 0.0, 1.0)
    a, b = 1.0 + 0.5 * penalty.strengths[0] * numbers[3:].reshape(2, -1)
    return float((betaln(a, b) + np.log(betainc(a, b, high) - betainc(a, b, low))).sum())


def log_wishart(penalty: Divergence) -> float:
    """Return Σ log ∫ |M|^(−a/2) exp(−½b tr(M⁻¹T)) dM = Σ log[Γₙ(ν/2) |½bT|^(−ν/2)].

    Here ν = a − n − 1 for a matrix of order n. A diagonal matrix is n matrices of order 1.
    """
    reference, total = penalty.unpenalized, 0.0
    for term, target, a, b in penalty.parts():
        place = reference.terms.index(term)
        own = reference.components.present[place]
        rows = np.flatnonzero(own)
        for block in rows[:, None] if term in reference.diagonal else [rows]:
            half = 0.5 * (a - len(block) - 1.0)
            scale = np.linalg.slogdet(0.5 * b * target[np.ix_(block, block)])[1]
            total += multigammaln(half, len(block)) - half * scale
        padding = np.diag(reference.matrices[place])[~own]
        total -= 0.5 * (a * np.log(padding) + b * np.diag(target)[~own] / padding).sum()
    return float(total)


def _guarded(density: LogDensity, z: Array) -> tuple[Array, Array]:
    """Evaluate a density. It is −∞, with no gradient, wherever it cannot be computed."""
    inside = np.abs(z).max(axis=1) < _FAR
    try:
        with np.errstate(all="ignore"):
            values, gradients = density(np.where(inside[:, None], z, 0.1))
    except np.linalg.LinAlgError:
        return np.full(len(z), -np.inf), np.zeros(z.shape)
    valid = inside & np.isfinite(values) & (np.abs(gradients).max(axis=1) < 1e100)
    return np.where(valid, values, -np.inf), np.where(valid[:, None], gradients, 0.0)


class _Cloud:
    """Chains of Hamiltonian Monte Carlo that move together, and share a step and a metric."""

    def __init__(self, points: Array, rng: np.random.Generator) -> None:
        self.points, self.rng = points, rng
        self.axes, self.step = np.eye(points.shape[1]), 0.3

    def _transition(self, density: LogDensity, values: Array, gradients: Array) -> float:
        """Move every chain, along with its value and gradient. Return the acceptance rate."""
        rng, z, by_z = self.rng, self.points, gradients
        momenta = rng.standard_normal(z.shape)
        before = values - 0.5 * (momenta**2).sum(axis=1)
        # Steps of several sizes free a chain that is in a narrow place.
        steps = self.step * rng.uniform(0.2, 1.4, (len(z), 1))
        for _ in range(min(int(1.5 / self.step) + 1, 12)):
            momenta = momenta + 0.5 * steps * (by_z @ self.axes)
            z = z + steps * (momenta @ self.axes.T)
            found, by_z = density(z)
            momenta = momenta + 0.5 * steps * (by_z @ self.axes)
        with np.errstate(all="ignore"):
            taken = np.log(rng.random(len(z))) < found - 0.5 * (momenta**2).sum(axis=1) - before
        self.points[taken], values[taken], gradients[taken] = z[taken], found[taken], by_z[taken]
        return float(taken.mean())

    def run(self, density: LogDensity, settle: int, keep: int) -> tuple[Array, Array, Array]:
        """Return (keep, chains) of points, values and gradients, and fit the metric to those."""
        (values, gradients), kept = density(self.points), []
        for _ in range(settle):
            self.step *= np.exp(1.5 * (self._transition(density, values, gradients) - 0.85))
        for _ in range(keep):
            self._transition(density, values, gradients)
            kept.append((self.points.copy(), values.copy(), gradients.copy()))
        points, values, gradients = map(np.array, zip(*kept, strict=True))
        # The mean square of the gradient is the mean curvature. Its diagonal steadies the estimate.
        rows = pooled(gradients)
        squares = rows.T @ rows
        squares += np.diag(np.diag(squares) * len(squares) / len(rows) + 1e-3 * len(rows))
        self.axes = np.linalg.inv(np.linalg.cholesky(squares / (len(rows) + len(squares)))).T
        return points, values, gradients

    def resample(self, log_weights: Array) -> None:
        """Copy the chains in proportion to their weights."""
        count = len(self.points)
        places = (np.arange(count) + self.rng.random()) / count
        chosen = np.searchsorted(np.cumsum(softmax(log_weights))[:-1], places)
        self.points = self.points[chosen]


def _started(density: LogDensity, points: Array, search: bool) -> _Cloud | None:
    """Return a cloud that has warmed up. ``search`` first looks for a mode, and needs one."""

    def lowered(z: Array) -> tuple[float, Array]:
        value, gradient = density(z[None])
        return min(-value[0], 1e300), -gradient[0]

    if search:
        bounds = [(-0.5 * _FAR, 0.5 * _FAR)] * points.shape[1]
        mode = scipy.optimize.minimize(
            lowered, points[0], jac=True, method="L-BFGS-B", bounds=bounds
        ).x
        if np.abs(mode).max() >= 0.5 * _FAR:
            return None
        points = mode + 0.1 * points
    cloud = _Cloud(points.copy(), np.random.default_rng(0))
    for _ in range(3):
        cloud.run(density, _SETTLE, 4)
    return cloud


def _has_settled(points: Array, values: Array, gradients: Array) -> bool:
    """Say whether the gradient has a mean near 0. An improper prior draws the chains away."""
    drift = np.abs(gradients.mean(axis=(0, 1))) > 0.5 * np.sqrt((gradients**2).mean(axis=(0, 1)))
    far = np.median(np.abs(points).max(axis=-1)) > 0.8 * _FAR
    return bool(np.isfinite(values).all() and not drift.any() and not far)


def _mean(values: Array, points: Array, gradients: Array) -> tuple[float, float]:
    """Return the mean of (draws, chains) of values, and its Monte Carlo error.

    With g the gradient of the log density, gᵢ and (zᵢ − z̄ᵢ)gᵢ + 1 have the mean 0. Regression on
    these control variates takes out most of the error, since 𝒫 is close to a quadratic in z.
    """
    z, g, y = pooled(points), pooled(gradients), values.ravel()
    # Neighbouring coordinates are summed if there are too few draws for a coefficient each.
    groups = np.unique(np.linspace(0, z.shape[1] - 1, len(y) // 16).astype(int))
    controls = (g / g.std(axis=0), (z - z.mean(axis=0)) * g + 1.0)
    x = np.hstack([np.ones((len(y), 1)), *(np.add.reduceat(c, groups, axis=1) for c in controls)])
    fitted = np.linalg.lstsq(x, y)[0]
    by_chain = (y - x @ fitted).reshape(values.shape).mean(axis=0)
    return float(fitted[0]), float(by_chain.std(ddof=1) / np.sqrt(len(by_chain)))


def _integral(
    space: _Eigenvalues | _Matrices, at: Callable[[float], Penalty], nodes: Array
) -> tuple[Array, float]:
    """Return log Z on the grid, NaN where the prior is improper, and the error over that range."""

    def density(psi: float) -> LogDensity:
        return partial(_guarded, partial(space.log_density, at(psi)))  # type: ignore[arg-type]

    count = max(64, 2048 // space.size)
    points = 0.5 * np.random.default_rng(0).standard_normal((count, space.size))
    # Two priors are the same if they have the same options, and the same values at these points.
    probes = (density(psi)(points)[0].tobytes() for psi in (1.0, 2.0))
    key = type(at(1.0)), repr(at(1.0).options()), nodes.tobytes(), *probes
    if key not in _CACHE:
        search = isinstance(space, _Matrices) and not space.prior.measure.scale_is_free
        with one_thread():
            found = _along(density, nodes, points, search)
        if len(_CACHE) >= 64:
            _CACHE.clear()
        _CACHE[key] = found
    return _CACHE[key]


def _along(
    density: Callable[[float], LogDensity], nodes: Array, start: Array, search: bool
) -> tuple[Array, float]:
    """Do the work of `_integral`, over the first run of nodes at which the chains settle."""
    found, cloud, ratio = [], None, _NODES[1] / _NODES[0]
    for psi in nodes:
        if not (cloud := cloud or _started(density(psi), start, search)):
            continue
        points, values, gradients = cloud.run(density(psi), _SETTLE, _KEEP)
        # Doubling ψ adds −½ψ𝒫 to the log density, whatever constant the penalty has beside it.
        with np.errstate(invalid="ignore"):
            slopes = density(2.0 * psi)(pooled(points))[0].reshape(values.shape) - values
        if _has_settled(points, slopes, gradients):
            found.append((psi, *_mean(slopes, points, gradients)))
            cloud.resample((ratio - 1.0) * slopes[-1])
        elif found:
            break
        else:
            cloud = None
    if len(found) < 2:
        return np.full(len(GRID), np.nan), 0.0
    psis, means, errors = np.transpose(found)
    # A constant in 𝒫 grows with ψ and would swamp the spline, so that part is integrated exactly.
    constant = means[-1] / psis[-1]
    spline = scipy.interpolate.CubicSpline(
        np.log(psis), means - constant * psis, extrapolate=False
    ).antiderivative()
    inside = (psis[0] <= GRID) & (psis[-1] >= GRID)
    logs = spline(np.clip(np.log(GRID), *spline.x[[0, -1]])) + constant * GRID
    error = max(float(np.log(ratio) * np.linalg.norm(errors)), 1e-12)
    return np.where(inside, logs, np.nan), error
