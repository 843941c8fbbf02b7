"""The protocol that every likelihood engine follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayespen.arrays import Array, correlation
from bayespen.model.design import ABSENT, Design, by_cell, moved


class Evaluation(NamedTuple):
    """The REML log likelihood at one point, or at a stack of points.

    Attributes
    ----------
    value
        −½(log|V| + log|X'V⁻¹X| + y'Py). NaN where V is not positive definite.
    gradient
        A symmetric matrix Dₖ for each term, with d log L = Σ tr(Dₖ dΣₖ).
    information
        The average information of the elements, ordered as by `bayespen.arrays.pack`.
    """

    value: Array
    gradient: Array
    information: Array


class Engine(Protocol):
    """A map from covariance matrices to the REML log likelihood and its derivatives.

    Matrices are a stack of `Components`, (..., terms, q, q) if they are plain, in the standard
    units of a `Design`. Threads can share an engine.
    """

    @property
    def name(self) -> str:
        """The engine's name, as results report it."""

    @property
    def patience(self) -> float:
        """How many slow steps to take before the observed information is worth its cost.

        It is 0 where that comes free, and infinite where `evaluate` cannot give it.
        """

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations of the main step of an evaluation."""

    @property
    def memory(self) -> float:
        """Roughly the bytes that an evaluation takes."""

    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""

    def starting_covariance(self) -> Array:
        """Return a rough, positive definite P for each data set, to start from."""

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the first two fields of an `Evaluation`."""

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return everything; with ``observed`` 1, the observed information if it is known."""

    def take(self, index: Array) -> "Engine":
        """Select data sets, for an engine that holds a stack of them; otherwise return itself."""


@dataclass(frozen=True, eq=False)
class Centred:
    """A design whose columns have unit scale and whose traits are least-squares residuals.

    REML depends on y only through its residuals, and on the basis of X only through a constant.

    Attributes
    ----------
    y
        Residuals, zero where a trait is missing.
    x
        The design's X times ``basis``.
    basis
        The upper triangular change of basis.
    coefficients
        The least-squares coefficients of ``x``, columns × traits.
    offset
        What to add to log|X'V⁻¹X| to return to the design's own X.
    """

    y: Array
    x: sparse.csr_array
    basis: sparse.csr_array
    coefficients: Array
    offset: float


def _basis(design: Design) -> sparse.csr_array:
    """Orthogonalize full columns (intercept, covariates) and scale all to a mean square of 1."""
    x = sparse.csc_array(design.x)
    records, columns = x.shape
    scale = np.sqrt(records / np.maximum(x.multiply(x).sum(axis=0), 1e-300))
    basis = sparse.lil_array((columns, columns))
    basis.setdiag(scale)
    full = np.flatnonzero((np.diff(x.indptr) > records // 2) & design.active.any(axis=1))
    for place, column in enumerate(full):
        # A column may absorb only those that every trait which uses it uses too.
        earlier = [k for k in full[:place] if (design.active[k] >= design.active[column]).all()]
        if earlier:
            block = x[:, [*earlier, column]].toarray()
            block *= scale[[*earlier, column]]
            weights = np.append(-np.linalg.lstsq(block[:, :-1], block[:, -1])[0], 1.0)
            weights *= np.sqrt(records) / np.linalg.norm(block @ weights)
            basis[[*earlier, column], column] = (weights * scale[[*earlier, column]])[:, None]
    return sparse.csr_array(basis)


def _least_squares(x: sparse.sparray, y: Array) -> Array:
    return splu(sparse.csc_array(x.T @ x), permc_spec="MMD_AT_PLUS_A").solve(x.T @ y)


def _fit_each(design: Design, x: sparse.csr_array, y: Array, seen: Array) -> Array:
    """Return the least-squares coefficients of each trait by itself, as columns × traits."""
    coefficients = np.zeros(design.active.shape)
    alike = seen.all() and design.active.all()
    for traits in [slice(None)] if alike else [slice(t, t + 1) for t in range(y.shape[1])]:
        rows, used = seen[:, traits][:, 0], design.active[:, traits][:, 0]
        if used.any():
            own = (x, y) if alike else (x[rows][:, used], y[rows][:, traits])
            coefficients[used, traits] = _least_squares(*own)
    return coefficients


def _fit_together(design: Design, x: sparse.csr_array, y: Array, seen: Array) -> Array:
    """Return the same for traits that share coefficients, from one regression of all cells."""
    coefficients, cells = (
        np.zeros(design.active.shape),
        by_cell(x, design.active, design.shared, seen),
    )
    coefficients[design.coefficients] = _least_squares(cells, y[seen])
    coefficients[design.own_columns :] = coefficients[design.own_columns :, :1]
    return coefficients


def centre(design: Design) -> Centred:
    """Rescale the fixed effects and remove their least-squares fit from each trait."""
    assert not design.responses, "only normal records, or pseudo-records, can be centred"
    basis = _basis(design) if design.x.shape[1] else sparse.csr_array((0, 0))
    x = sparse.csr_array(design.x @ basis)
    seen = ~np.isnan(design.y)
    y = np.where(seen, design.y, 0.0)
    coefficients = (_fit_together if design.shared else _fit_each)(design, x, y, seen)
    y -= x @ coefficients
    y *= seen
    offset = -2.0 * float(np.log(basis.diagonal()) @ design.coefficients.sum(axis=1))
    return Centred(y, x, basis, coefficients, offset)


class Projection(NamedTuple):
    """log L, and records × traits of Py and of P's diagonal, with P = V⁻¹ − V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹.

    Given all other cells, a cell has the variance 1/Pᵢᵢ and the mean yᵢ − (Py)ᵢ/Pᵢᵢ.
    """

    value: float
    scores: Array
    diagonal: Array


Derivatives = tuple[float, Array, Array | None]


class JointDerivatives(NamedTuple):
    """log L, its gradients by the matrices and by `Design.parameters`, and the information.

    The last is the average one, of the elements that are not padding and then of the parameters.
    """

    value: float
    gradient: Array
    slopes: Array
    information: Array | None


class PointwiseEngine(ABC):
    """An `Engine`, given `value` and `derivatives`."""

    name: str
    operations: float
    memory: float
    patience = np.inf
    # Gives the expected information at one point, where the data are few enough.
    expected: Callable[[Array], Array] | None = None
    latest: tuple[bytes, list[Array]] | None = None

    def __init__(self, design: Design, centred: Centred) -> None:
        self.y, self.seen, self.weights = centred.y, ~np.isnan(design.y), design.relative_weights
        self.shares, known = design.shares, design.error_variances
        self.error_variances = None if known is None else np.where(self.seen, known, 0.0)
        self.pattern, self.live = design.components.pattern, design.components.live
        self.terms = design.terms
        # The rounding in log L. A residual that is left out costs half the digits of each cell.
        bare = ~(design.has_residual | design.has_error_variances)
        self.noise = 1e-15 / ABSENT * float(self.seen[:, bare].sum())

    @abstractmethod
    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""

    @abstractmethod
    def derivatives(self, matrices: Array, inform: bool) -> Derivatives | None:
        """Return the fields of an `Evaluation`, the last if asked; None outside the space.

        The information has no rows for padding.
        """

    def projection(self, matrices: Array) -> Projection | None:
        """Return how each cell follows from the others, if the engine takes error variances."""
        raise NotImplementedError

    def holding(self, y: Array, error_variances: Array | None = None) -> Self:
        """Return the engine for other records × traits, and any other error variances.

        It shares all of the set-up. The values are not centred again, so their fixed effects should
        be near zero.
        """
        other = copy(self)
        other.y, other.latest = np.where(self.seen, y, 0.0), None
        if error_variances is not None:
            other.error_variances = error_variances
        return other

    def at(self, values: Mapping[str, float]) -> Self:
        """Return the engine at other values of the parameters of a `Design.differentiable`.

        It shares the ordering and all other set-up.
        """
        other = copy(self)
        related = ((term, moved(term.relationship, term.name, values)) for term in self.terms)
        other.terms = tuple(replace(term, relationship=own) for term, own in related)
        other.latest, other.expected, other.patience = None, None, np.inf
        other._relate()
        return other

    def _relate(self) -> None:
        """Replace all that depends on the parameters of the relationships in ``terms``."""
        raise NotImplementedError

    def joint_derivatives(self, matrices: Array, inform: bool) -> JointDerivatives | None:
        """Do as `derivatives`, with those by the relationships' parameters too."""
        raise NotImplementedError

    def parameter_gradient(self, matrices: Array) -> tuple[float, Array, Array]:
        """Return log L at one point, and its gradients by the matrices and `Design.parameters`."""
        if (found := self.joint_derivatives(matrices, False)) is None:
            count = sum(len(term.relationship.parameters) for term in self.terms)
            return np.nan, np.zeros(matrices.shape), np.zeros(count)
        return found[:3]

    def take(self, index: Array) -> "PointwiseEngine":
        """Return the engine itself: it holds one data set."""
        return self

    def starting_covariance(self) -> Array:
        """Return a rough phenotypic covariance matrix, from the residuals of least squares."""
        counts = self.seen.T.astype(float) @ self.seen
        squares = self.y.T @ (self.y * self.weights[:, None]) / np.maximum(counts, 1.0)
        # Covariances taken pair by pair need not make a positive definite matrix.
        lift = 0.02 + max(-2.0 * np.linalg.eigvalsh(correlation(squares))[0], 0.0)
        return (squares + lift * np.diag(np.diag(squares)))[None] / (1.0 + lift)

    def _each(self, matrices: Array, inform: bool) -> list[Array]:
        if matrices.ndim > 3:
            results = [self._each(point, inform) for point in matrices]
            return [np.stack(parts) for parts in zip(*results, strict=True)]
        found = self.derivatives(matrices, inform) or (np.nan, np.zeros(matrices.shape), None)
        information = found[2]
        if information is None or len(information) < len(self.live):
            information = np.zeros((len(self.live) * inform,) * 2)
            if found[2] is not None:
                information[np.ix_(self.live, self.live)] = found[2]
        return [np.asarray(found[0]), found[1], information]

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the log likelihood and its gradient."""
        value, gradient, _ = self._each(matrices, inform=False)
        return value, gradient

    def remember(self, matrices: Array, found: Evaluation) -> None:
        """Keep what is known of one point, which spares the next `evaluate` there."""
        self.latest = matrices.tobytes(), [part[None] for part in found]

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return the log likelihood, its gradient and the average or observed information."""
        # Standard errors and warm starts ask again for the point where a fit ended.
        key, latest = matrices.tobytes(), self.latest
        if latest is None or latest[0] != key:
            latest = self.latest = key, self._each(matrices.reshape(-1, *matrices.shape[-3:]), True)
        lead, (values, gradients, information) = matrices.shape[:-3], map(np.copy, latest[1])
        if self.expected is not None:
            points = matrices.reshape(gradients.shape)
            for k in np.flatnonzero(np.ravel(observed) * np.isfinite(values)):
                # The average information is the mean of the observed and the expected one.
                information[k] = 2.0 * information[k] - self.expected(points[k])
        parts = values, gradients, information
        return Evaluation(*(part.reshape(lead + part.shape[1:]) for part in parts))
