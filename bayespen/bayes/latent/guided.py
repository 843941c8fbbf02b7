"""Start and precondition the chains by the approximate likelihood.

Expectation propagation integrates the effects out. With the prior, it gives the mode and the
curvature of the matrices, and a normal pseudo-record for each count or proportion. Those only set
the coordinates in which NUTS moves (`bayespen.bayes.latent.whitening`), so the draws stay exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayespen.arrays import Array, pack, pack_gradient, pooled, symmetrize
from bayespen.bayes.latent.density import LatentDensity
from bayespen.bayes.latent.whitening import Whitening
from bayespen.bayes.settings import SamplerSettings
from bayespen.errors import InputError
from bayespen.kernels.pointers import Bound
from bayespen.likelihood import Engine, engine_for
from bayespen.parallel import one_thread

# The most steps towards the mode, the longest in any coordinate, and the gain at which they end.
_STEPS, _LONGEST, _NEAR = 15, 5.0, 0.1
# No direction of the matrices' coordinates is taken to have less precision than this.
_LEAST = 0.04


def _approximate_posterior(density: LatentDensity, engine: Engine) -> tuple[Array, Array]:
    """Return the mode of the matrices' coordinates by scoring, and a root of its variance."""
    size = int(density.ends[0])
    theta, steps = np.zeros(size), 1e-4 * np.eye(size)
    best, step, root = -np.inf, np.zeros(size), np.eye(size)
    for _ in range(_STEPS):
        at = theta + step
        matrices, (prior, slopes) = density.matrices(at), density.log_prior(at)
        found = engine.evaluate(matrices) if prior > -np.inf else None
        if found is None or not found.value + prior > best:
            step = 0.4 * step
            continue
        theta, best = at, float(found.value) + prior
        jacobian = np.array([pack(density.matrices(at + each) - matrices) for each in steps]) / 1e-4
        bends = np.array([slopes - density.log_prior(at + each)[1] for each in steps]) / 1e-4
        values, vectors = np.linalg.eigh(symmetrize(bends))
        precision = jacobian @ found.information @ jacobian.T
        values, vectors = np.linalg.eigh(precision + vectors * np.maximum(values, 0.0) @ vectors.T)
        # The symmetric root keeps each coordinate near its own meaning.
        root = vectors * np.maximum(values, _LEAST) ** -0.5 @ vectors.T
        pull = root @ (slopes + jacobian @ pack_gradient(found.gradient))
        if pull @ pull < 2.0 * _NEAR:
            break
        step = root @ pull
        step *= min(1.0, _LONGEST / np.abs(step).max())
    return theta, root


class JointDraws(NamedTuple):
    """The `Parameters`, and all the density's coordinates for every `Guided.step`-th draw."""

    matrices: Array
    fixed: Array
    thresholds: Array
    whole: Array


@dataclass(frozen=True, eq=False)
class Guided:
    """A `LatentDensity` as the chains see it, around the mode ``theta`` with the root ``root``."""

    density: LatentDensity
    theta: Array
    root: Array
    step: int = 1

    serial: ClassVar[bool] = False
    highest_acceptance: ClassVar[float] = 0.98

    @classmethod
    def of(cls, density: LatentDensity) -> "Guided":
        """Take what the approximation gives, or a rough start if it fails."""
        size = int(density.ends[0])
        rough = cls(density, np.zeros(size), np.eye(size))
        if not density.data:
            return rough
        try:
            with np.errstate(all="ignore"):
                engine: Any = engine_for(density.model.design)
                engine = engine.for_search()
                theta, root = _approximate_posterior(density, engine)
                pseudo = engine.linearized(density.matrices(theta)).design
        except (InputError, ArithmeticError, MemoryError, np.linalg.LinAlgError):
            return rough
        return (
            cls(replace(density, pseudo=pseudo), theta, root) if np.isfinite(root).all() else rough
        )

    @cached_property
    def _whitening(self) -> Whitening:
        with one_thread():
            return Whitening.of(self.density.kernel, self.size, self.theta, self.root)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.density.size

    @cached_property
    def kernel(self) -> Bound:
        """The function ``(w, gradient)`` that returns the log density and fills in its gradient."""
        return self._whitening.bound()

    def draws(self, points: Array, log_density: Array) -> JointDraws:
        """Read (chains, draws, size) of coordinates."""
        with one_thread():
            first = self._whitening.original(points, self.density.ends[2])
            whole = self._whitening.original(points[:, :: self.step])
        return JointDraws(*self.density.parameters(first), whole)

    def watched(self, draws: JointDraws) -> Array:
        """Return what the diagnostics look at: the matrices' elements, and the thresholds."""
        live = pack(draws.matrices)[..., self.density.model.design.components.live]
        return np.concatenate([live, draws.thresholds], axis=-1)[..., None, None]

    def retried(
        self, points: Array, settings: SamplerSettings, drawn: int
    ) -> tuple["Guided", SamplerSettings]:
        """Prepare a run around the last one's draws. It is no longer, as memory limits that."""
        moves = pooled(points[..., : len(self.theta)]) @ self.root.T
        count, size = moves.shape
        spread = (count * np.cov(moves.T) + size * self.root @ self.root.T) / (count + size)
        values, vectors = np.linalg.eigh(spread)
        root = vectors * np.sqrt(values) @ vectors.T
        return replace(self, theta=self.theta + moves.mean(axis=0), root=root), settings
