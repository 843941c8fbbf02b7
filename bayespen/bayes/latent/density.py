"""The joint log density of the matrices, the effects and the latent values.

It is the prior's `Density`, times the densities of the fixed effects, of the thresholds, of the
deviates and of the records. Its coordinates are, in turn: those of the matrices that are free, the
fixed effects, the thresholds, and standard normal deviates, of each term and then of the cells.

In the likelihood a liability has variance 1, which keeps the effects from growing with its
heritability. The prior is that of the same matrices rescaled to a residual variance of 1, as they
are reported. The same holds for the normal part of a logit liability that has a residual.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Array, diagonal, outer
from bayespen.bayes.density import Density, evaluate
from bayespen.bayes.latent.effects import (
    Effects,
    Fixed,
    backward_predict,
    predict,
    random_terms,
)
from bayespen.bayes.latent.records import Records, Thresholds
from bayespen.kernels.compiler import kernel
from bayespen.kernels.factors import Point
from bayespen.kernels.pointers import STACK, VECTOR, Bound, call
from bayespen.model import Design, Model
from bayespen.priors.prior import WIDE, Prior

# A coordinate of the matrices or of a threshold is taken in steps of this size.
_STEP = 0.2


def rough_matrices(model: Model, variances: Array) -> Array:
    """Return a stack with about these phenotypic variances, shared equally, and no covariances."""
    shape = model.design.components
    return shape.frames(np.diag(variances)) / len(shape.sizes)


def rescaled(design: Design) -> Array:
    """Mark the traits whose normal residual variance is reported as 1."""
    return np.array([family.categorical for family in design.families]) & design.has_residual


class _Data(NamedTuple):
    """All but the matrices. ``cells`` has the places in y of the cells that have deviates."""

    predict: Bound
    backward_predict: Bound
    weigh: Bound
    thresholds: Thresholds
    fixed_size: int
    records: int
    cells: Array


@kernel
def _half_square(x: Array) -> float:
    # A sum has a loop of its own. One that also stores is vectorized only where the arrays lie far
    # enough apart in memory, so its last digits would change from run to run.
    total = 0.0
    for i in range(len(x)):
        total += x[i] * x[i]
    return 0.5 * total


@kernel
def _of_data(given: _Data, x: Array, by_x: Array, matrices: Array) -> tuple[float, Array]:
    """Return the log density of all but the matrices, and its gradient by those."""
    cuts, places, value = given.thresholds.outer.copy(), given.thresholds.places, 0.0
    first, size, needy = given.fixed_size, given.records * len(cuts), given.cells
    start, last = first + len(places), len(x) - len(needy)
    for i in range(len(places)):
        width = math.exp(given.thresholds.widths[i] + _STEP * x[first + i])
        cuts[places[i, 0], places[i, 1]] = cuts[places[i, 0], places[i, 1] - 1] + width
        value += math.log(width) - 0.5 * (width / WIDE) ** 2
    value -= _half_square(x[start:])
    for i in range(start, len(x)):
        by_x[i] = -x[i]
    predicted = call(given.predict, (x[:first], x[start:], matrices))
    value, means, cells = value + predicted.gained, predicted.means, np.empty((3, size))
    for i in range(size):
        cells[0, i], cells[1, i] = means[i], np.nan
    for i in range(len(needy)):
        cells[1, needy[i]] = x[last + i]
    weights, by_cells, by_matrices, by_cuts = call(
        given.weigh, (matrices, cuts, cells.reshape(3, given.records, len(cuts)))
    )
    for weight in weights:
        value += weight
    by_flat = by_cells.reshape(2, size)
    for i in range(len(needy)):
        by_x[last + i] += by_flat[1, needy[i]]
    value -= _half_square(means[size:])
    for i in range(len(means)):
        means[i] = by_flat[0, i] if i < size else -means[i]
    call(
        given.backward_predict,
        (x[start:], matrices, predicted, by_x[:first], by_x[start:], by_matrices),
    )
    for i in range(len(places) - 1, -1, -1):
        t, k = places[i, 0], places[i, 1]
        width = cuts[t, k] - cuts[t, k - 1]
        by_x[first + i] = _STEP * (width * by_cuts[t, k] + 1.0 - (width / WIDE) ** 2)
        by_cuts[t, k - 1] += by_cuts[t, k]
    return value, by_matrices


class _Joint(NamedTuple):
    """The parts of the joint density.

    Attributes
    ----------
    forward, backward, prior
        The passes of the matrices' transform, and the log density of all its coordinates z.
    centre, free
        z is the centre, and moves in these places. It starts with each trait's log variance.
    liabilities
        The traits whose residual variance the prior sees as 1.
    """

    forward: Bound
    backward: Bound
    prior: Bound
    data: Bound
    centre: Array
    free: Array
    liabilities: Array


@kernel
def _log_density(given: _Joint, x: Array, by_x: Array) -> float:
    z, free = given.centre.copy(), given.free
    for i in range(len(x)):
        by_x[i] = 0.0
    for i in range(len(free)):
        z[free[i]] += _STEP * x[i]
    matrices, eigenvalues, _, saved = call(given.forward, (z,))
    value, by_matrices = 0.0, np.zeros(matrices.shape)
    # The backward pass adds the gradient of the measure, which the prior has already.
    by_measure = call(given.backward, (z, saved, Point(by_matrices, eigenvalues)))
    if len(x) > len(free):
        value, by_matrices = call(given.data, (x[len(free) :], by_x[len(free) :], matrices))
    reported, by_prior = z.copy(), np.empty(len(z))
    for t in given.liabilities:
        reported[t] -= math.log(matrices[-1, t, t])
    prior = call(given.prior, (reported, by_prior))
    for t in given.liabilities:
        by_matrices[-1, t, t] -= by_prior[t] / matrices[-1, t, t]
    by_z = call(given.backward, (z, saved, Point(by_matrices, eigenvalues)))
    for i in range(len(free)):
        by_x[i] = _STEP * (by_z[free[i]] - by_measure[free[i]] + by_prior[free[i]])
    return value + prior


class Parameters(NamedTuple):
    """Draws as they are reported: each liability has a normal residual variance of 1."""

    matrices: Array
    fixed: Array
    thresholds: Array


@dataclass(frozen=True, eq=False)
class LatentDensity:
    """The posterior, or without ``data`` the prior of the matrices.

    ``pseudo`` is as for `Records.of`. It changes the coordinates, and not the posterior.
    """

    model: Model
    prior: Prior
    fixed: Fixed
    data: bool = True
    pseudo: Design | None = None

    @cached_property
    def thresholds(self) -> Thresholds:
        """The bounds of the categories."""
        return Thresholds.of(self.model.design)

    @cached_property
    def _layout(self) -> tuple[Effects, Records]:
        design = self.model.design
        terms, shares = random_terms(design)
        return Effects.of(design, self.fixed, terms), Records.of(design, shares, self.pseudo)

    @cached_property
    def _predict(self) -> Bound:
        return Bound(predict, self._layout[0], (VECTOR, VECTOR, STACK))

    @cached_property
    def _weigh(self) -> Bound:
        return self._layout[1].bound()

    @cached_property
    def _joint(self) -> _Joint:
        (effects, records), variances = self._layout, self.fixed.variances
        start, liabilities = rough_matrices(self.model, variances), rescaled(self.model.design)
        transform = self.prior.by_variances(start)
        centre = transform.inverse(start)
        totals = (diagonal(start) * self.prior.normal.weights).reshape(-1, len(variances))
        centre[: len(variances)] = np.log(variances / totals.sum(axis=0))
        # Without data, nothing else would hold a normal trait's improper scale.
        unheld = self.prior.measure.scale_is_free and not self.data
        held = np.flatnonzero(liabilities | unheld & (self.prior.scales.widths != WIDE))
        kinds_back = (VECTOR, STACK, self._predict.kind.result, VECTOR, VECTOR, STACK)
        data = _Data(
            self._predict,
            Bound(backward_predict, effects, kinds_back),
            self._weigh,
            self.thresholds,
            len(self.fixed.centre),
            len(records.y),
            np.flatnonzero(records.needy),
        )
        return _Joint(
            transform.forward,
            transform.backward,
            Density(transform, self.prior.factors(), 0.0 * centre, np.eye(len(centre))).kernel,
            Bound(_of_data, data, (VECTOR, VECTOR, STACK)),
            centre,
            np.setdiff1d(np.arange(len(centre)), held),
            np.flatnonzero(liabilities),
        )

    @cached_property
    def kernel(self) -> Bound:
        """The function ``(x, gradient)`` that returns the log density and fills in its gradient."""
        return Bound(_log_density, self._joint, (VECTOR, VECTOR))

    @cached_property
    def ends(self) -> Array:
        """Where the five kinds of coordinate end."""
        effects, records = self._layout
        rest = len(effects.centre), len(self.thresholds.places), effects.terms[-1].end
        return np.cumsum(
            [len(self._joint.free), *np.multiply((*rest, records.needy.sum()), self.data)]
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.ends[-1])

    def _parameters(self, x: Array) -> tuple[Array, ...]:
        """Return the matrices, fixed effects, thresholds and residual SDs of the liabilities.

        All are in the likelihood's units, for (..., coordinates). Other traits get an SD of 1.
        """
        joint, lead = self._joint, x.shape[:-1]
        own, fixed, widths, _ = np.split(x.reshape(-1, x.shape[-1]), self.ends[:3], axis=1)
        z = np.tile(joint.centre, (len(own), 1))
        z[:, joint.free] += _STEP * own
        matrices = np.array([joint.forward(each).matrices for each in z])
        if self.data:
            traits = self.thresholds.places[:, 0]
            fixed = self.fixed.centre + fixed @ self.fixed.basis.T
            widths = np.exp(self.thresholds.widths + _STEP * widths)
            widths = widths @ np.triu(traits[:, None] == traits)
        residual = diagonal(matrices)[:, -1, : len(self.model.traits)]
        parts = matrices, fixed, widths, np.where(rescaled(self.model.design), residual**0.5, 1.0)
        return tuple(part.reshape(*lead, *part.shape[1:]) for part in parts)

    def parameters(self, points: Array) -> Parameters:
        """Read (..., coordinates), which may end after those of the thresholds."""
        design, own = self.model.design, self._joint.liabilities
        matrices, fixed, thresholds, scale = self._parameters(points)
        matrices /= outer(np.tile(scale, design.components.width))[..., None, :, :]
        matrices[..., -1, own, own] = 1.0
        traits = np.arange(len(self.prior.links))
        matrices[..., -1, traits, traits] += self.prior.links
        if self.data:
            fixed = fixed / scale[..., design.active.T.nonzero()[0]]
            thresholds = thresholds / scale[..., self.thresholds.places[:, 0]]
        return Parameters(matrices, fixed, thresholds)

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """Return the log prior of the matrices' coordinates, and its gradient."""
        return evaluate(self.kernel, theta)

    def matrices(self, theta: Array) -> Array:
        """Return the matrices as they are reported, given their own coordinates."""
        return self.parameters(np.pad(theta, (0, self.ends[2] - len(theta)))).matrices

    def latent(self, x: Array, rng: np.random.Generator) -> Array:
        """Return one draw's predictions and latent values as reported, in 2 × records × traits."""
        (matrices, _, thresholds, scale), records = self._parameters(x), self._layout[1]
        _, fixed, _, deviates, own = np.split(x.copy(), self.ends[:4])
        means = self._predict(fixed, deviates, matrices).means
        cells = np.full((3, *records.y.shape), np.nan)
        cells[0], cells[1] = (
            means[: records.y.size].reshape(records.y.shape),
            rng.standard_normal(records.y.shape),
        )
        cells[1][records.needy] = own
        self._weigh(matrices, self.thresholds.with_free(thresholds), cells)
        return cells[::2] / scale
