"""The posterior of a model whose relationships have parameters θ, such as autocorrelations.

Each θ is uniform between its bounds, and independent of the covariance matrices. Its logit
t = log((θ − low)/(high − θ)) joins the coordinates z of the matrices, so that

    log p(z, t) = log L(Σ(z), θ(t)) + log prior(z) + Σ log(s(1 − s)),    s = 1/(1 + exp(−t)).

NUTS runs on the exact likelihood, which is evaluated from Python.
"""

import ctypes
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit

from bayespen.arrays import Array, pooled
from bayespen.bayes.density import LIKELIHOOD, Density
from bayespen.bayes.settings import SamplerSettings
from bayespen.errors import some
from bayespen.kernels.compiler import kernel
from bayespen.kernels.factors import Point
from bayespen.kernels.lapack import address
from bayespen.kernels.pointers import VECTOR, Bound, Callback, call_python
from bayespen.likelihood import engine_for
from bayespen.likelihood.cells import CellEngine
from bayespen.likelihood.engine import PointwiseEngine
from bayespen.likelihood.engine import centre as centre_records
from bayespen.memory import require
from bayespen.model import Design

# From this many operations, an evaluation is mostly compiled code, and chains gain from threads.
_THREADED = 1e6
# Directions in which the mode seems flatter than this, or curved upwards, are given this curvature.
_LEAST_CURVATURE = 0.1


class _InPython(NamedTuple):
    callback: Any


@kernel
def _from_python(given: _InPython, u: Array, gradient: Array) -> float:
    value = np.empty(1)
    if call_python(given.callback, (address(u), address(gradient), address(value))):
        raise RuntimeError("A density that is written in Python has failed.")
    return value[0]


class JointDraws(NamedTuple):
    """The draws of a `JointDensity`, with their first two axes for chains and draws."""

    matrices: Array
    log_likelihood: Array
    parameters: Array


@dataclass(frozen=True, eq=False)
class JointDensity:
    """See the module. Call it with u, for the log density at (z, t) = centre + axes @ u.

    Attributes
    ----------
    prior
        That of the matrices. Its transform and its factors are used, and not its axes.
    engine
        The likelihood, at any θ.
    names, low, high
        Those of `Design.parameters`, and their bounds.
    """

    prior: Density
    engine: PointwiseEngine
    names: tuple[str, ...]
    low: Array
    high: Array
    centre: Array
    axes: Array

    highest_acceptance: ClassVar[float] = 1.0

    @classmethod
    def of(cls, given: Density, design: Design) -> "JointDensity":
        """Free the θ of a posterior that holds them at the design's values."""
        engine = engine_for(design)
        if not (design.differentiable and isinstance(engine, PointwiseEngine)):
            # This engine needs only K, and takes its derivatives by differences.
            engine = CellEngine(design, centre_records(design))
            require(engine.memory, f"Sampling {some(design.parameters)} with so many records")
        values, low, high = np.array(list(design.parameters.values())).T
        centre = np.append(given.centre, logit(np.clip((values - low) / (high - low), 0.05, 0.95)))
        axes, size = 0.3 * np.eye(len(centre)), given.size
        axes[:size, :size] = given.axes
        names = tuple(design.parameters)
        return cls(given.without(LIKELIHOOD), engine, names, low, high, centre, axes).whitened()

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.centre)

    @property
    def serial(self) -> bool:
        """Whether an evaluation is mostly Python, so that threads would queue for the GIL."""
        return bool(self.engine.operations < _THREADED)

    def _before_data(self, u: Array) -> tuple[float, Array, Any, Point, Array]:
        """Return the log prior, z, its image, the factors' derivatives by that, and s."""
        z, logits = np.split(self.centre + self.axes @ u, [self.size - len(self.names)])
        image = self.prior.transform.forward(z)
        point = Point(image.matrices, image.eigenvalues)
        by = Point(np.zeros(image.matrices.shape), np.zeros(len(image.eigenvalues)))
        value = image.log_measure + np.sum(log_expit(logits) + log_expit(-logits))
        for each in self.prior.factors.values():
            if np.isfinite(value):
                value += each(point, by)
        return value, z, image, by, expit(logits)

    @np.errstate(all="ignore")
    def __call__(self, u: Array) -> tuple[float, Array]:
        """Return the log density and its gradient; −∞ where it cannot be computed."""
        value, z, image, by, shares = self._before_data(u)
        values, outside = self.low + (self.high - self.low) * shares, (-np.inf, np.zeros(len(u)))
        if not (np.isfinite(value) and np.all((self.low < values) & (values < self.high))):
            return outside
        engine = self.engine.at(dict(zip(self.names, values.tolist(), strict=True)))
        likelihood, by_matrices, by_values = engine.parameter_gradient(image.matrices)
        by.matrices[...] += by_matrices
        by_logits = by_values * (self.high - self.low) * shares * (1 - shares) + 1 - 2 * shares
        by_z = self.prior.transform.backward(z, image.saved, by)
        value, gradient = value + likelihood, np.append(by_z, by_logits) @ self.axes
        return (float(value), gradient) if np.isfinite(value + gradient.sum()) else outside

    def _fill(self, *places: int) -> None:
        u, gradient, value = (
            np.frombuffer(memoryview((ctypes.c_double * size).from_address(place)))
            for place, size in zip(places, (self.size, self.size, 1), strict=True)
        )
        value[0], gradient[:] = self(u)

    @cached_property
    def kernel(self) -> Bound:
        """The function ``(u, gradient)`` that returns the log density and fills in its gradient."""
        return Bound(_from_python, _InPython(Callback(self._fill, 3)), (VECTOR,) * 2)

    def whitened(self) -> "JointDensity":
        """Return the same density, centred on its mode and with about a unit curvature there."""

        def lowered(u: Array) -> tuple[float, Array]:
            value, gradient = self(u)
            return min(-value, 1e10), -gradient

        options = {"gtol": 0.05, "maxfun": 100}
        u = minimize(lowered, np.zeros(self.size), method="L-BFGS-B", jac=True, options=options).x
        # Long steps pass over the kinks that a prior may have where eigenvalues tie.
        changes = np.array([self(u - h)[1] - self(u + h)[1] for h in 0.5 * np.eye(self.size)])
        values, vectors = np.linalg.eigh(0.5 * (changes + changes.T))
        axes = self.axes @ vectors / np.sqrt(np.maximum(np.abs(values), 0.01))
        # The axes were in standard deviations, and the floor is in the units of z and t.
        left, lengths, _ = np.linalg.svd(axes)
        lengths = np.minimum(lengths, _LEAST_CURVATURE**-0.5)
        return replace(self, centre=self.centre + self.axes @ u, axes=left * lengths)

    def draws(self, points: Array, log_density: Array) -> JointDraws:
        """Read (chains, draws, size) of coordinates, given the log density at each."""
        each = (self._before_data(u) for u in pooled(points))
        parts = zip(*((value, image.matrices, s) for value, _, image, _, s in each), strict=True)
        prior, matrices, shares = (
            np.reshape(part, log_density.shape + np.shape(part[0])) for part in parts
        )
        return JointDraws(matrices, log_density - prior, self.low + (self.high - self.low) * shares)

    def watched(self, draws: JointDraws) -> Array:
        """Return what the diagnostics look at: each θ as one more matrix, beside the others."""
        more = np.zeros(draws.parameters.shape + draws.matrices.shape[-2:])
        more[..., 0, 0] = draws.parameters
        own: Any = draws
        return np.concatenate([self.prior.watched(own), more], axis=2)

    def retried(
        self, points: Array, settings: SamplerSettings, drawn: int
    ) -> tuple["JointDensity", SamplerSettings]:
        """Prepare a run that doubles the draws, in coordinates that standardize the last run's."""
        points = pooled(points)
        count, size = points.shape
        covariance = (count * np.cov(points.T) + size * np.eye(size)) / (count + size)
        centre = self.centre + self.axes @ points.mean(axis=0)
        moved = replace(self, centre=centre, axes=self.axes @ np.linalg.cholesky(covariance))
        return moved, replace(settings, draws=drawn)
