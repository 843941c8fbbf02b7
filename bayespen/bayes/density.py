"""The log density of the covariance matrices: a transform, and a list of named factors.

    log p(u) = log m(z) + Σ log f(Σ(z)),    z = centre + axes @ u.

The transform gives the matrices Σ(z) and its own uniform measure m. The factors f are the
likelihood or its surrogate, the penalty's exp(−½ψ𝒫), and whatever turns m into the prior's base
measure. Each is a kernel of its own, or a Python function (`bayespen.kernels.factors`), and one
kernel here adds them up. NUTS, the PyMC model and the building blocks all call that.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayespen.arrays import Array, correlation, pack, pooled
from bayespen.bayes.condensed import condensed
from bayespen.bayes.settings import SamplerSettings
from bayespen.kernels.compiler import kernel
from bayespen.kernels.factors import Point, add_gradient, factor, python_factor
from bayespen.kernels.pointers import VECTOR, Bound, call, item, length
from bayespen.likelihood import Engine
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES
from bayespen.likelihood.spectral import SpectralEngine, spectral_point
from bayespen.likelihood.surrogate import Surrogate, strata_point
from bayespen.memory import require
from bayespen.model import Design
from bayespen.optimizer.problem import Problem
from bayespen.parallel import on_threads, one_thread
from bayespen.penalties.base import Penalty
from bayespen.priors.normal_parts import with_added
from bayespen.priors.prior import PENALTY as PENALTY
from bayespen.priors.prior import SCALES, Prior
from bayespen.priors.transforms import Image, Transform
from bayespen.reml.sampling_covariance import generalized_inverse

# The name of the likelihood's factor. A PyMC model has it and `PENALTY` as potentials.
LIKELIHOOD = "reml"
# Below this many operations an evaluation takes a fraction of a millisecond.
CHEAP = 1e5
# Dense axes are found by way of about this many matrices with a row for each covariance.
_DENSE_COPIES = 12


@kernel
def _spectral_factor(given: SpectralEngine, point: Point, gradient: Point) -> float:
    value, by_matrices = spectral_point(point.matrices, given.y, given.x, given.loads, given.counts)
    add_gradient(gradient, by_matrices, 1.0)
    return value + given.offset


@kernel
def _surrogate_factor(given: Surrogate, point: Point, gradient: Point) -> float:
    value, by = strata_point(
        point.matrices, given.loads, given.squares, given.numbers, given.tiling
    )
    add_gradient(gradient, by, 1.0)
    return value + given.offset


def _engine_factor(engine: Engine | Surrogate, point: Point, gradient: Point) -> float:
    value, by_matrices = engine.value_and_gradient(point.matrices)
    gradient.matrices[...] += by_matrices
    return float(value)


_COMPILED: dict[type, Callable[..., float]] = {
    SpectralEngine: _spectral_factor,
    Surrogate: _surrogate_factor,
}


@kernel
def _constant(_point: Point, _gradient: Point) -> float:
    return 0.0


class _Parts(NamedTuple):
    forward: Bound
    backward: Bound
    factors: list[Bound]
    centre: Array
    axes: Array
    starts: Array


@kernel
def _forward(given: _Parts, u: Array) -> tuple[float, Array, Image, Point]:
    """Return the log density, z, its image, and the factors' derivatives by that."""
    z, axes = given.centre.copy(), given.axes
    for i in range(len(z)):
        total, own = 0.0, u[given.starts[i] :]
        for j in range(axes.shape[1]):
            total += axes[i, j] * own[j]
        z[i] += total
    image = call(given.forward, (z,))
    point, value = Point(image.matrices, image.eigenvalues), image.log_measure
    gradient = Point(np.zeros(image.matrices.shape), np.zeros(len(image.eigenvalues)))
    for k in range(length(given.factors)):
        # A factor in Python need not cope with a point that is already ruled out.
        if abs(value) < np.inf:
            value += call(item(given.factors, k), (point, gradient))
    return value, z, image, gradient


@kernel
def _log_density(given: _Parts, u: Array, by_u: Array) -> float:
    value, z, image, gradient = _forward(given, u)
    by_z, axes = call(given.backward, (z, image.saved, gradient)), given.axes
    for j in range(len(u)):
        by_u[j] = 0.0
    for i in range(len(z)):
        own = by_u[given.starts[i] :]
        for j in range(axes.shape[1]):
            own[j] += by_z[i] * axes[i, j]
    return value


@kernel
def _at_each(given: _Parts, points: Array, matrices: Array) -> Array:
    """Return the log density at many points, and add their matrices to an array of zeros."""
    values = np.empty(len(points))
    for n in range(len(points)):
        values[n], _, image, _ = _forward(given, points[n])
        add_gradient(Point(matrices[n], image.eigenvalues), image.matrices, 1.0)
    return values


def evaluate(function: Bound, u: Array) -> tuple[float, Array]:
    """Call a density's kernel. Return the log density and its gradient, or else −∞ and zeros."""
    gradient = np.empty(len(u))
    value = function(np.array(u, float), gradient)
    return (value, gradient) if abs(value) < np.inf else (-np.inf, np.zeros(len(u)))


class Draws(NamedTuple):
    """The draws of a `Density`, with their first two axes for chains and draws."""

    matrices: Array
    log_likelihood: Array


@dataclass(frozen=True, eq=False)
class Density:
    """See the module. Call it with u, for the log density and its gradient.

    Attributes
    ----------
    axes
        Makes the density roughly a standard normal. It may have fewer columns than rows.
    starts
        If given, ``axes`` has only a band of each row, and these are the columns where they start.
    operations
        Roughly the floating-point operations of the likelihood.
    slowest
        A function of the matrices that may mix more slowly than they do, for the diagnostics.
    """

    transform: Transform
    factors: Mapping[str, Bound]
    centre: Array
    axes: Array
    starts: Array | None = field(default=None, kw_only=True)
    operations: float = field(default=0.0, kw_only=True)
    slowest: Callable[[Array], Array] | None = field(default=None, kw_only=True)

    highest_acceptance: ClassVar[float] = 1.0

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.axes.shape[1] + int(self._starts.max(initial=0))

    @property
    def _starts(self) -> Array:
        return np.zeros(len(self.axes), int) if self.starts is None else self.starts

    def _moved(self, u: Array) -> Array:
        """Return z."""
        if self.starts is None:
            return self.centre + self.axes @ u
        return self.centre + (self.axes * self._by_row(u)).sum(axis=1)

    def _by_row(self, values: Array) -> Array:
        """Lay out a value for each coordinate as ``axes`` is laid out."""
        return values[self._starts[:, None] + np.arange(self.axes.shape[1])]

    @cached_property
    def kernel(self) -> Bound:
        """The function ``(u, gradient)`` that returns the log density and fills in its gradient."""
        passes = self.transform.forward, self.transform.backward
        factors = list(self.factors.values()) or [factor(_constant)]
        parts = _Parts(*passes, factors, self.centre, self.axes, self._starts)
        return Bound(_log_density, parts, (VECTOR,) * 2)

    @property
    def serial(self) -> bool:
        """Whether an evaluation is mostly Python, so that threads would queue for the GIL."""
        return self.operations < CHEAP and any(self.kernel.stored.callbacks())

    def __call__(self, u: Array) -> tuple[float, Array]:
        """Return the log density and its gradient; −∞ where it cannot be computed."""
        return evaluate(self.kernel, u)

    def matrices(self, u: Array) -> Array:
        """Map coordinates to matrices."""
        return self.transform.forward(self._moved(u)).matrices

    def with_likelihood(self, likelihood: Engine | Surrogate) -> "Density":
        """Return the density with this likelihood, in the place of any other."""
        if isinstance(likelihood, SpectralEngine) and likelihood.y.shape[-1] >= FEWEST_IN_FRAMES:
            with one_thread():
                likelihood = condensed(likelihood)
        compiled = _COMPILED.get(type(likelihood))
        own = (
            factor(compiled, likelihood)
            if compiled
            else python_factor(partial(_engine_factor, likelihood))
        )
        if isinstance(likelihood, Surrogate):
            own = with_added(own, likelihood.errors)
        operations = getattr(likelihood, "operations", 0.0)
        return replace(self, factors={**self.factors, LIKELIHOOD: own}, operations=operations)

    def without(self, *names: str) -> "Density":
        """Return the density with some factors left out."""
        return replace(self, factors={k: v for k, v in self.factors.items() if k not in names})

    @property
    def covariance_root(self) -> Array:
        """A root of the covariance matrix of the elements, in the normal approximation."""
        return _jacobian(self.transform, self.centre, self.axes)

    def centred(self) -> "Density":
        """Return the same density, its centre within about a standard deviation of its mode."""

        def lowered(u: Array) -> tuple[float, Array]:
            value, gradient = self(u)
            return -value, -gradient

        options = {"gtol": 1.0, "maxfun": 10}
        u = minimize(lowered, np.zeros(self.size), method="L-BFGS-B", jac=True, options=options).x
        return replace(self, centre=self._moved(u))

    def draws(self, points: Array, log_density: Array) -> Draws:
        """Read (chains, draws, size) of coordinates, given the log density at each."""
        shape = self.matrices(points[0, 0]).shape
        matrices = np.zeros((*log_density.shape, *shape))
        prior = Bound(_at_each, self.without(LIKELIHOOD).kernel.record, ())
        each = zip(np.array(points, order="C"), matrices, strict=True)
        values = on_threads(lambda chain: prior(*chain), each, 1 if self.serial else len(points))
        return Draws(matrices, log_density - values)

    def watched(self, draws: Draws) -> Array:
        """Return what the diagnostics look at."""
        if self.slowest is None:
            return draws.matrices
        more = np.zeros(draws.matrices[:, :, :1].shape)
        more[:, :, 0, 0, 0] = [self.slowest(chain) for chain in draws.matrices]
        return np.concatenate([draws.matrices, more], axis=2)

    def retried(
        self, points: Array, settings: SamplerSettings, drawn: int
    ) -> tuple["Density", SamplerSettings]:
        """Prepare a run that doubles the draws, in coordinates that standardize the last run's."""
        points = pooled(points)
        count, size = points.shape
        if self.starts is None:
            covariance = (count * np.cov(points.T) + size * np.eye(size)) / (count + size)
            axes = self.axes @ np.linalg.cholesky(covariance)
        else:
            axes = self.axes * self._by_row(np.sqrt((count * points.var(axis=0) + 1) / (count + 1)))
        density = replace(self, centre=self._moved(points.mean(axis=0)), axes=axes)
        return density, replace(settings, draws=drawn, depth=SamplerSettings.depth)


def off_ties(z: Array, free: Array) -> Array:
    """Move the ``free`` coordinates a little, as no density is smooth where eigenvalues tie."""
    return z + 1e-3 * np.sin(1.0 + np.arange(len(z)) ** 2) * free


def _confounded(information: Array, terms: int, traits: int) -> int | None:
    """Return the further term, if any, whose variances trade off closely with the first term's."""
    own = np.flatnonzero(pack(np.broadcast_to(np.eye(traits), (terms, traits, traits))))
    covariance = generalized_inverse(information)[0][np.ix_(own, own)]
    with np.errstate(all="ignore"):
        blocks = correlation(covariance)[:traits].reshape(traits, terms, traits)
    closeness = np.nan_to_num(-np.trace(blocks, axis1=0, axis2=2)[:-1] / traits)
    return int(closeness.argmax()) if closeness.max(initial=0.0) > 0.6 else None


def _jacobian(transform: Transform, z: Array, directions: Array) -> Array:
    """Return the derivatives of the elements along each column of ``directions``."""
    moved = np.array([transform.forward(z + 1e-6 * step).matrices for step in directions.T])
    return pack(moved - transform.forward(z).matrices).T / 1e-6


def density_around(
    problem: Problem,
    penalty: Penalty | None,
    matrices: Array,
    data: bool = True,
    design: Design | None = None,
) -> Density:
    """Return the posterior, or without ``data`` the prior.

    Its coordinates are whitened by the curvature at ``matrices``, which must be well inside the
    parameter space. ``design`` is as for `Prior`.
    """
    count = len(problem.components.live)
    require(_DENSE_COPIES * 8.0 * count**2, f"Sampling {count:,} covariances in this way")
    prior = Prior(problem.components, problem.structure, penalty, design)
    information = problem.engine.evaluate(matrices).information if data else None
    partner = None
    if information is not None and prior.simple:
        partner = _confounded(information, *matrices.shape[:2])
    transform = prior.transform(matrices, partner, data)
    centre = transform.inverse(matrices)
    scale = np.arange(len(centre)) < transform.scale_size
    centre = off_ties(centre, ~scale)
    jacobian = _jacobian(transform, centre, np.eye(len(centre)))
    precision = 2.0 * np.eye(len(centre))
    if information is not None:
        precision += jacobian.T @ information @ jacobian
    if prior.acting:
        with np.errstate(all="ignore"):
            hessian = prior.acting.smooth().hessian(transform.forward(centre).matrices)
        values, vectors = np.linalg.eigh(jacobian.T @ np.nan_to_num(0.5 * hessian) @ jacobian)
        precision += (vectors * np.maximum(values, 0.0)) @ vectors.T
    if not data and prior.measure.scale_is_free:
        # The prior on the phenotypic scale is improper, and independent of all the rest.
        precision[scale], precision[:, scale] = 0.0, 0.0
    values, vectors = np.linalg.eigh(precision)
    axes = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
    density = Density(transform, prior.factors(bool(problem.unknown.any())), centre, axes)
    return density.with_likelihood(problem.engine) if data else density.without(*SCALES)
