"""Draws from the large-sample distribution of the estimates, after Meyer and Houle (2013).

Normal draws of the covariances themselves need not be positive definite. So each matrix is written
as LL', with L its pivoted Cholesky factor, and the entries of L are drawn. If the elements have the
sampling covariance C, and J is their Jacobian by those entries, the entries have J⁻¹CJ⁻¹'. The
diagonal entries, or *pivots*, are drawn as logarithms. All traits are first scaled to a phenotypic
variance of 1.

With many traits, J is too large. The covariances themselves are then drawn, and cut back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayespen.arrays import Array, diagonal, outer, pack, square_root, transpose, triangle, unpack
from bayespen.checks import check_count, settle_seed
from bayespen.errors import InputError, warn_of
from bayespen.likelihood.canonical import MOST_DENSE
from bayespen.memory import require
from bayespen.model.design import Design
from bayespen.optimizer.space import Factors
from bayespen.penalties.base import MARGIN
from bayespen.reml.result import Fit
from bayespen.reml.sampling_covariance import ByElement, batches
from bayespen.reml.standard_errors import directions
from bayespen.statistics.ratios import ratios
from bayespen.uncertainty.refitting import as_draws, check_fit, problem_of

# Draws are made this many at a time, so that the work stays in the processor's cache.
_BLOCK = 1024
# If log Lᵢᵢ has this standard error, the variance Lᵢᵢ² is within two standard errors of zero.
_WEAK = 0.25
# Cutting back is worth a caution if it moves correlations by this many standard errors.
_SHIFT = 0.25
# The logarithm of a pivot near zero has a huge variance. The pivot is held between this share of
# its estimate and this many phenotypic standard deviations, so that every draw is finite.
_SMALLEST, _LARGEST = 1e-3, 10.0


class _Default(int):
    """A number of draws that the user did not choose, and that may be lowered."""


_DRAWS = _Default(10_000)
# With many traits, the default is lowered to fill this many bytes, but not below this number.
_DEFAULT_BYTES, _FEWEST = 5e8, 100


def sample_asymptotic(fit: Fit, draws: int = _DRAWS, *, seed: int | None = None) -> xr.DataTree:
    """Draw covariance matrices from the asymptotic distribution of a fit's estimates.

    The entries of the pivoted Cholesky factors, with logarithms on the diagonal, are normal
    around their estimates. Every draw has the fit's structure, and keeps any residual variance
    that the model holds. The variance of a link is added to the residual matrix that is drawn.

    With more than 45 traits, the covariances themselves are normal. Each draw is then made
    semi-definite with its variances kept, and has a structure only to first order.

    Parameters
    ----------
    fit
        A plain or penalized fit. A penalty's curvature counts as information.
    draws
        How many to make. With more than 45 traits, the default is lowered to fill 0.5 GB.
    seed
        The same seed gives the same draws. If None, one is picked and recorded.

    Returns
    -------
    xarray.DataTree
        The group ``posterior`` has the variables and dimensions that `sample` gives.

    Warns
    -----
    BayespenWarning
        If the estimate is on the boundary or near it, where the approximation is poor.
    """
    check_fit(fit)
    check_count("draws", draws, 2)
    seed = settle_seed(seed)
    if not fit._covariance.determined:
        raise InputError(
            "The data do not determine every covariance separately, so the estimates have no "
            "asymptotic distribution. Drop a random term, or hold covariances at zero."
        )
    count, size, _ = fit._matrices.shape
    each = 16.0 * (count + 2) * size**2
    if size > MOST_DENSE and isinstance(draws, _Default):
        draws = max(int(_DEFAULT_BYTES / each), _FEWEST)
    require(each * draws, f"Making {draws:,} draws", "Ask for fewer.")
    make = _by_factors if size <= MOST_DENSE else _cut_back
    drawn, cautions = make(fit, draws, np.random.default_rng(seed))
    _hold_residuals(fit.model.design, drawn)
    warn_of(cautions)
    return as_draws(fit, drawn, "asymptotic", seed, [*cautions, *fit.notes])


def _cut_back(fit: Fit, draws: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
    """Draw normal matrices, and drop their negative eigenvalues and those beyond their rank.

    That alone would raise every variance, by more standard errors the more traits there are. So
    each matrix is scaled back to the variances that were drawn.
    """
    estimates, structure, shape = fit._matrices, fit._structure, fit._labels.components
    zeros, size = structure.fixed | ~shape.pattern, shape.order
    frames = shape.frames(shape.each(estimates).sum(axis=0)) * np.ones(estimates.shape)
    frames[zeros.any(axis=(1, 2))] *= np.eye(size)
    roots, least = np.linalg.cholesky(frames), np.minimum(MARGIN * frames, estimates)
    whiten, drawn = np.linalg.inv(roots), np.empty((draws, *estimates.shape))
    ranks = np.where(np.less(structure.ranks, shape.sizes), structure.ranks, size)
    kept = np.arange(size)[::-1] < ranks[:, None]
    for batch in batches(draws, estimates):
        normal = estimates + fit._covariance.deviations(rng, batch.stop - batch.start)
        values, vectors = np.linalg.eigh(whiten @ (normal * shape.pattern) @ transpose(whiten))
        factors = roots @ (vectors * np.sqrt(np.maximum(values, MARGIN) * kept)[..., None, :])
        scales = np.maximum(diagonal(normal), diagonal(least)) / (
            (factors**2).sum(axis=-1) + 1e-300
        )
        factors *= np.sqrt(scales)[..., None]
        drawn[batch] = factors @ transpose(factors)
    drawn[:, zeros] = estimates[zeros]
    if not shape.genetic:
        return drawn, []
    pairs = slice(shape.traits, None)
    mean = np.mean([ratios(shape.summary(each)) for each in drawn[:_FEWEST]], axis=0)
    shifts = np.abs(mean - ratios(shape.summary(estimates)))[pairs]
    errors = fit._covariance.ratio_errors(shape)[pairs]
    shift = np.median(shifts[errors > 0.0] / errors[errors > 0.0]) if errors.any() else 0.0
    caution = (
        "With so many traits, most draws had to be cut back to be semi-definite. That keeps "
        f"variances and heritabilities, but moves a typical genetic correlation by {shift:.1f} "
        "standard errors, and eigenvalues by more. Use interval on the fit, or the bootstrap."
    )
    return drawn, [caution] * bool(shift > _SHIFT)


def _by_factors(fit: Fit, draws: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
    """Draw the entries of the Cholesky factors. Return the matrices, and any cautions."""
    assert isinstance(fit._covariance, ByElement)
    problem, size = problem_of(fit), fit._matrices.shape[-1]
    space, estimates, fixed, names = problem.space, fit._matrices, problem.fixed, fit.model.terms
    scale = outer(np.sqrt(diagonal(estimates.sum(axis=0))))
    units = pack(np.broadcast_to(scale, estimates.shape))
    root = square_root(fit._covariance.among(np.ones(len(units), bool)) / outer(units))
    if split := problem.blocks():
        # A structure's blocks are drawn, such as ΓΓ' and Ψ, so that each draw has the structure.
        space, estimates, fixed = split.space, split.of(estimates), fixed[split.owners]
        basis = directions(space, estimates, fixed)
        every = pack(np.broadcast_to(scale, estimates.shape))
        basis /= every[:, None]
        basis /= np.linalg.norm(basis, axis=0)
        jacobian = split.jacobian(estimates) * every / units[:, None]
        root = basis @ np.linalg.lstsq(jacobian @ basis, root)[0]
        names = tuple(block.label.format(names[k]) for k, block in split.layout)
    excess = space.excess(estimates) / scale
    ranks = np.minimum(
        space.attained_ranks(estimates) if split else [*fit.ranks.values()], space.ranks
    )
    roots, terms = np.split(root, len(estimates)), {}
    # Without a residual for any trait, that matrix has nothing to draw.
    for k in np.flatnonzero(space.pattern.any(axis=(1, 2))).tolist():
        pattern = space.pattern[k]
        own = np.ix_(*[diagonal(pattern)] * 2)
        rows = roots[k][pack(outer(diagonal(pattern))[None])]
        matrices = (estimates[k] / scale)[own], excess[k][own], (fixed[k] | ~pattern)[own]
        terms[k] = _Term.of(*matrices, rows, ranks[k], space.full[k])

    drawn = np.repeat(estimates[:, None], draws, axis=1)
    for start in range(0, draws, _BLOCK):
        deviates = rng.standard_normal((min(_BLOCK, draws - start), len(units)))
        for k, term in terms.items():
            own = np.ix_(*[diagonal(space.pattern[k])] * 2)
            place: Any = (slice(None), *own) if len(term.factor) < size else ...
            drawn[k, start : start + _BLOCK][place] = term.draw(deviates) * scale[own]
    drawn = split.matrices(drawn.swapaxes(0, 1)) if split else drawn.swapaxes(0, 1)
    return drawn, list(dict.fromkeys(_cautions(names, space.ranks, terms)))


def _hold_residuals(design: Design, matrices: Array) -> None:
    """Give the normal residual of logit categories its variance of 1 again, and keep correlations.

    The draws hold it only to first order. A probit liability gets its scale with its name.
    """
    held = np.isfinite(design.held_residuals) & design.has_residual & ~design.liabilities
    if held.any():
        own = (slice(None), -1, slice(len(held)), slice(len(held)))
        links = np.diag(design.link_variances)
        normal = matrices[own] - links
        matrices[own] = links + normal / outer(np.sqrt(np.where(held, diagonal(normal), 1.0)))


@dataclass(frozen=True, eq=False)
class _Term:
    """One covariance matrix as LL' + W + floor.

    On the boundary a pivot is zero and has no logarithm. The traits that have no pivot then share
    a block W, which is drawn on its own scale and cut back to be semi-definite.

    Attributes
    ----------
    factor
        L, with rows in the traits' own order.
    pivots, rest
        The trait that leads each column of L, and the traits of W.
    loadings, rest_loadings
        The linear maps from standard normal deviates to changes in L, and to the triangle of W.
    """

    factor: Array
    floor: Array
    fixed: Array
    pivots: Array
    rest: Array
    loadings: Array
    rest_loadings: Array

    @classmethod
    def of(
        cls, estimate: Array, excess: Array, fixed: Array, root: Array, rank: int, full: bool
    ) -> "_Term":
        size = len(estimate)
        found = Factors.of(
            excess[None, None], (rank,), np.ones((1, 1, size)), np.ones((1, size, size), bool)
        )
        factor, rows = found.factors[0, 0], found.rows[0]
        pivots = rows[found.leading]
        rest = np.setdiff1d(np.arange(size), pivots) if full else pivots[:0]
        i, j = triangle(size)
        jacobian = found.jacobian(np.eye(1))[0] if rank else np.empty((len(i), 0))
        block = np.eye(len(i))[:, np.isin(i, rest) & np.isin(j, rest)]
        changes = np.linalg.lstsq(np.hstack([jacobian, block]), root)[0]
        loadings = np.zeros((size, size, root.shape[1]))
        loadings[rows, found.columns] = changes[: len(rows)]
        floor = estimate - factor @ factor.T
        return cls(factor, floor, fixed, pivots, rest, loadings, changes[len(rows) :])

    @property
    def log_errors(self) -> Array:
        """The standard error of the logarithm of each pivot."""
        at = self.pivots, np.arange(len(self.pivots))
        return np.linalg.norm(self.loadings[at], axis=-1) / self.factor[at]

    def draw(self, deviates: Array) -> Array:
        size, at = len(self.factor), (self.pivots, np.arange(len(self.pivots)))
        factors = (deviates @ self.loadings.reshape(size * size, -1).T).reshape(-1, size, size)
        heights = self.factor[at]
        logs = np.clip(factors[:, *at] / heights, np.log(_SMALLEST), np.log(_LARGEST / heights))
        factors += self.factor
        factors[:, *at] = heights * np.exp(logs)
        # A covariance held at zero determines its entry of L from the columns before it.
        for column, pivot in enumerate(self.pivots):
            for row in set(np.flatnonzero(self.fixed[pivot])) - set(self.pivots[:column]):
                earlier = (factors[:, row, :column] * factors[:, pivot, :column]).sum(axis=1)
                wanted = -self.floor[row, pivot] - earlier
                factors[:, row, column] = wanted / factors[:, pivot, column]
        matrices = factors @ np.ascontiguousarray(transpose(factors))
        matrices += self.floor
        if len(self.rest):
            block = (slice(None), *np.ix_(self.rest, self.rest))
            matrices[block] += self._remainder(deviates, matrices[block])
        matrices[:, self.fixed] = 0.0
        return matrices

    def _remainder(self, deviates: Array, so_far: Array) -> Array:
        size, fixed = len(self.rest), self.fixed[np.ix_(self.rest, self.rest)]
        values, vectors = np.linalg.eigh(unpack(deviates @ self.rest_loadings.T, size)[:, 0])
        block = (vectors * np.maximum(values, 0.0)[:, None]) @ transpose(vectors)
        if fixed.any():
            block[:, fixed] = -so_far[:, fixed]
            block -= np.minimum(np.linalg.eigvalsh(block)[:, :1, None], 0.0) * np.eye(size)
        return block


def _cautions(names: Sequence[str], ranks: Sequence[int], terms: dict[int, _Term]) -> Iterator[str]:
    for k, term in terms.items():
        name, allowed = names[k], ranks[k]
        reducible = not name.startswith("residual") and allowed > 1 and not term.fixed.any()
        advice = f"Use {'a lower rank, ' * reducible}the bootstrap or a profile interval."
        if len(term.pivots) < allowed:
            yield (
                f"The {name} estimate is on the boundary, where large-sample theory does not "
                f"hold, so these draws are only a rough guide. {advice}"
            )
        elif (term.log_errors > _WEAK).any():
            yield (
                f"The {name} estimate is near the boundary: in one direction its variance is "
                f"within two standard errors of zero, which inflates these draws. {advice}"
            )
