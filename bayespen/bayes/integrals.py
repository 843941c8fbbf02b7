"""The two integrals whose ratio is the evidence: ∫ L dπ and ∫ dπ, for a prior π as it is sampled.

A transform gives its measure only up to a constant. So both integrals are taken in the measure of
the posterior's transform, and that constant cancels.

Most priors are π = ν × (a proper prior on all else), where ν is improper on the phenotypic scale.
The second integral is then over all else, and ν is exactly one of two measures:

    JEFFREYS         |P|^(−(q + 1)/2) dP, over the q(q + 1)/2 distinct entries of P
    LOG_VARIANCES    Π d log Pᵢᵢ

Neither changes when P is multiplied by a constant, so standard units do not enter. For one trait
they are the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln

from bayespen.arrays import Array, outer, pack, triangle
from bayespen.bayes.bayes_factor import JEFFREYS, LOG_VARIANCES
from bayespen.bayes.bridge import Integral, bridge
from bayespen.bayes.chains import Chains, Diagnostics, run_chains
from bayespen.bayes.density import LIKELIHOOD, Density, density_around
from bayespen.bayes.sampling import chains_for
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.surrogate import room_for
from bayespen.bayes.target import Target
from bayespen.errors import InputError
from bayespen.kernels.factors import value_and_gradient
from bayespen.likelihood import Engine
from bayespen.parallel import on_threads
from bayespen.penalties.covariance import Covariance
from bayespen.penalties.hyperprior import PsiMixture, with_fixed_padding
from bayespen.penalties.inverse_wishart import InverseWishart
from bayespen.priors.prior import SCALES
from bayespen.priors.transforms import CanonicalTransform, CorrelationTransform, Transform
from bayespen.progress import counted
from bayespen.tuning.normalizers import log_wishart


class _Draws(NamedTuple):
    matrices: Array
    log_likelihood: Array
    coordinates: Array


@dataclass(frozen=True, eq=False)
class _Located(Density):
    """A density whose draws keep their coordinates z."""

    def draws(self, points: Array, log_density: Array) -> _Draws:  # type: ignore[override]
        return _Draws(*super().draws(points, log_density), self.centre + points @ self.axes.T)


def _located(density: Density, transform: Transform) -> _Located:
    given = {entry.name: getattr(density, entry.name) for entry in fields(Density)}
    return replace(_Located(**given), transform=transform)


def _whole_range(transform: Transform, target: Target) -> Transform:
    """Lift the margin on the canonical eigenvalues from a prior on the entries of the matrices.

    A vague inverse Wishart has much of its mass beyond the margin, and its constant counts that.
    """
    acting = target.sampled.prior.acting
    if not isinstance(transform, CanonicalTransform) or transform.uniform:
        return transform
    if acting and acting.confines:
        return transform
    return replace(transform, low=np.zeros(len(transform.low)), high=np.ones(len(transform.low)))


def _log_prior(density: Density, z: Array) -> tuple[Array, Array]:
    """Return the log density without its likelihood at rows of z, and their matrices."""
    size = len(density.centre)
    plain = Density(density.transform, density.factors, np.zeros(size), np.eye(size))
    # What `draws` leaves of a log density of zero is minus the prior's part.
    found = plain.draws(z[None], np.zeros((1, len(z))))
    return -found.log_likelihood[0], found.matrices[0]


def _on_entries(density: Density, z: Array, entries: Array) -> float:
    """Return the prior's log density at z, as one on the elements that are marked in a stack."""
    steps = 1e-5 * np.eye(len(z))
    values, matrices = _log_prior(density, np.vstack([z + steps, z - steps, z]))
    ahead, behind = np.split(pack(matrices[:-1])[:, pack(entries)], 2)
    return float(values[-1] - np.linalg.slogdet((ahead - behind) / 2e-5)[1])


def _loadings(transform: Transform) -> list[Array]:
    """Return for each factor the places of its loadings among the coordinates, from the end."""
    if not isinstance(transform, CorrelationTransform):
        return []
    terms, _, columns = np.nonzero(np.arange(transform.width) < transform.reach[..., None])
    places, sizes = np.arange(-len(terms), 0), (transform.weights > 0.0).sum(axis=1)
    return [
        places[(terms == k) & (columns == j)]
        for k in np.flatnonzero(transform.columns < sizes)
        for j in range(transform.columns[k])
    ]


def _bridged(density: Density, chains: Chains, held: int, engine: Engine | None) -> Integral:
    """Integrate over all but the first ``held`` coordinates, with any engine's exact likelihood."""

    def log_density(rows: Array) -> Array:
        z = np.column_stack([np.tile(density.centre[:held], (len(rows), 1)), rows])
        values, matrices = _log_prior(density, z)
        if engine is not None:
            inside = np.isfinite(values)
            each = counted("Exact values for the bridge", int(inside.sum()), engine.value)
            values[inside] += on_threads(each, matrices[inside], room_for(engine))
        return values

    points, values = chains.draws.coordinates[..., held:], chains.statistics["logp"].to_numpy()
    rng = np.random.default_rng([chains.settings.seed, 2])
    return bridge(log_density, points, values, rng, _loadings(density.transform))


def _log_volume(size: int) -> float:
    """Return the log volume of the correlation matrices (Lewandowski, Kurowicka and Joe 2009)."""
    k = np.arange(1.0, size)
    return float(k @ (k * np.log(2.0) + betaln(0.5 * (k + 1.0), 0.5 * (k + 1.0))))


def _loose_variances(target: Target) -> Iterator[str]:
    """Name the terms in which the prior of a log variance does not fall, far out on either side.

    That is how a user's own prior shows itself improper, if it does not say so.
    """
    prior, density = target.sampled.prior, target.density
    if prior.measure.scale_is_free:
        return
    centre, factors = density.matrices(np.zeros(density.size)), prior.factors().values()
    for (k, i), side in product(np.argwhere(prior.normal.present), (1.0, -1.0)):
        far = centre.copy()
        far[k] *= outer(np.exp(30.0 * side * (np.arange(prior.shape.order) == i)))
        with np.errstate(all="ignore"):
            slope = sum(value_and_gradient(each, far)[1][k, i] @ far[k, i] for each in factors)
        if side * (slope + prior._powers[k]) > -1e-8:
            yield f"it has infinite mass on the variances of the {target.problem.terms[k]} matrix"


def _require_proper(target: Target) -> None:
    if target.penalty is None:
        return
    if reason := target.penalty.improper or next(_loose_variances(target), None):
        raise InputError(
            f"The prior {target.penalty!r} has no evidence: it cannot be normalized, as {reason}. "
            "Make it proper, or use auto, lkj or inverse-wishart."
        )


@dataclass(frozen=True, eq=False)
class Integrals:
    """A posterior and its prior, in the form in which they are integrated."""

    target: Target
    prior: Density

    @classmethod
    def of(cls, target: Target) -> "Integrals":
        """Prepare both, and refuse a prior that is not ν times a proper prior on all else."""
        _require_proper(target)
        given = target.density.without(*SCALES)
        transform = _whole_range(given.transform, target)
        typical, matrices = target.penalty, given.matrices(np.zeros(given.size))
        if isinstance(typical, PsiMixture):
            typical = typical.at(float(np.clip(1.0, *typical.grid[[0, -1]])))
        prior = density_around(target.problem, typical, matrices, False, target.model.design)
        same = type(prior.transform) is type(transform)
        prior = _located(prior, transform if same else _whole_range(prior.transform, target))
        # That leaves out the uniform phenotypic correlations, whose integral is known.
        prior = replace(prior, factors=target.sampled.prior.factors(), slowest=given.slowest)
        prior = prior.without(*SCALES)
        found = cls(replace(target, density=_located(given, transform)), prior)
        found._require_free_scale()
        return found

    @property
    def _held(self) -> int:
        """The number of coordinates that ν is on."""
        return len(self.prior.centre) - self.prior.size

    @property
    def _holds_p(self) -> bool:
        """Whether those are all of P, and not its diagonal."""
        return bool(self._held) and isinstance(self.prior.transform, CanonicalTransform)

    @property
    def improper(self) -> str | None:
        """The name of ν, or None for a prior that is wholly proper."""
        problem = self.target.problem
        jeffreys = self._holds_p and len(problem.traits) > 1 and not problem.unknown.any()
        return JEFFREYS if jeffreys else LOG_VARIANCES if self._held else None

    def _log_scale_measure(self, z: Array) -> float:
        """Return the log density of ν in the prior's coordinates."""
        if not self._holds_p:
            return 0.0
        # For P = ALL'A' with a fixed A, |P|^(−(q + 1)/2) dP = 2^q Π Lᵢᵢ^(−i) in L's off-diagonal
        # entries and log Lᵢᵢ, with i from 0. Unknown covariances add the factor |R|^((q + 1)/2),
        # which makes that Π d log Pᵢᵢ dR, and R then has a proper prior.
        size = len(self.target.problem.traits)
        rows, columns = triangle(size)
        value = size * np.log(2.0) - np.arange(size) @ z[: self._held][rows == columns]
        return float(value - _log_volume(size) * self.target.problem.unknown.any())

    def _require_free_scale(self) -> None:
        points = np.tile(self.prior.centre, (2, 1))
        points[1, : self._held] += np.sin(1.0 + np.arange(self._held))
        values = _log_prior(self.prior, points)[0] - list(map(self._log_scale_measure, points))
        if np.ptp(values) > 1e-6:
            raise InputError(
                f"The prior {self.target.penalty!r} has no evidence: its base measure has an "
                f"improper part ({self.improper}), and its penalty depends on that part. Give a "
                'penalty on correlations the base_measure "correlation", and one that is proper '
                'on the variances "deviations" or "flat".'
            )

    def of_posterior(self, settings: SamplerSettings) -> tuple[Integral, Diagnostics]:
        """Return ∫ L dπ, and the diagnostics of its chains."""
        target, chains, _ = chains_for(self.target, settings)
        return _bridged(target.density, chains, 0, target.engine), chains.diagnostics

    def of_prior(self, settings: SamplerSettings) -> tuple[Integral, Diagnostics | None]:
        """Return ∫ dπ over all but the scale, and the diagnostics of any chains that it took."""
        problem, prior = self.target.problem, self.prior
        posterior = self.target.density.without(LIKELIHOOD)
        entries = problem.components.pattern & ~problem.fixed
        matrices = posterior.matrices(np.zeros(posterior.size))
        if (exact := self._log_wisharts(matrices)) is not None:
            return Integral(_on_entries(posterior, posterior.centre, entries) - exact), None
        constant = -self._log_scale_measure(prior.centre)
        if prior.transform is not posterior.transform:
            constant += _on_entries(posterior, posterior.centre, entries)
            constant -= _on_entries(prior, prior.transform.inverse(matrices), entries)
        if not prior.size:
            return Integral(constant + _log_prior(prior, prior.centre[None])[0].item()), None
        own = settings.for_task(0).or_else(2000, 400, 0.9)
        # These chains need no likelihood, so more runs cost little whatever draws were asked for.
        chains = run_chains(prior, own, attempts=3)
        found = _bridged(prior, chains, self._held, None)
        return found._replace(log_value=found.log_value + constant), chains.diagnostics

    def _log_wisharts(self, matrices: Array) -> float | None:
        """Return the normalized log density of a prior that is a product of inverse Wisharts.

        Chains could not integrate a vague one: with ν = 0.002, half its mass is above 10^300.
        """
        penalty: Any = self.target.penalty
        mixed = isinstance(penalty, PsiMixture)
        if type(penalty.penalty if mixed else penalty) not in (InverseWishart, Covariance):
            return None
        if penalty.open_target or self.target.problem.structure.composite.any():
            return None
        cost = penalty.value_and_gradient(with_fixed_padding(matrices, penalty.unpenalized))[0]
        # A mixture over ψ has these constants in it already.
        return float(-0.5 * cost - (0.0 if mixed else log_wishart(penalty)))
