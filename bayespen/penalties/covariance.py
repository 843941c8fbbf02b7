"""Penalties on the divergence of covariance or correlation matrices from a target.

Each penalized matrix M adds a log|M| + b tr(M⁻¹T) to ψ𝒫. For a = b that is the deviance of
b made-up records whose covariance matrix is the target T.

Where traits are never recorded together, the target P⁰ has unknown entries. The made-up records
then have gaps as the data have: there is a set of them for each largest block of traits whose
target is wholly known. The unknown entries are in no block, so the penalty ignores them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayespen.aliases import Matrix
from bayespen.arrays import Array, correlation, pack, unpack
from bayespen.display import numbers
from bayespen.errors import InputError, unknown
from bayespen.kernels import linalg
from bayespen.kernels.compiler import kernel
from bayespen.kernels.factors import Point, add_gradient, factor
from bayespen.kernels.linalg import add_bilinear, product, stacked
from bayespen.kernels.pointers import Bound
from bayespen.model.components import Components
from bayespen.penalties.base import Penalty
from bayespen.penalties.targets import resolve_target
from bayespen.statistics.variables import slots_named


class Targets(NamedTuple):
    """What `divergence` takes after the matrices."""

    places: Array
    targets: Array
    weights: Array
    correlate: bool


class Block(NamedTuple):
    """Some traits, and what `divergence` takes after their matrices."""

    traits: Array
    arguments: Targets

    @property
    def at(self) -> tuple[slice, slice, Array, Array]:
        """The index of the block in a stack of (points, terms, q, q)."""
        return slice(None), slice(None), self.traits[:, None], self.traits


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Divergence(Penalty):
    """The sum over some terms of a log|M| + b tr(M⁻¹T); on a flat measure M is the covariance."""

    def parts(self) -> list[tuple[str, Array, Array, Array]]:
        """Return for each penalized term its name, T, a and b."""
        raise NotImplementedError

    @cached_property
    def arguments(self) -> Targets:
        """What `divergence` takes after the matrices."""
        names, targets, logs, traces = zip(*self.parts(), strict=True)
        correlate = self.base_measure != "flat"
        joined = np.stack(np.broadcast_arrays(*targets), axis=-3)
        weights = np.stack(np.broadcast_arrays(*logs, *traces), axis=-1).reshape(-1, 2, len(names))
        return Targets(
            np.array([self.unpenalized.terms.index(name) for name in names]),
            stacked(correlation(joined) if correlate else joined, 3),
            stacked(weights.swapaxes(1, 2), 2),
            correlate,
        )

    @property
    def needs_plain(self) -> bool:
        """No: each matrix is taken by itself, and its padding adds a constant."""
        return False

    def for_shape(self, shape: Components) -> Self:
        """Return the penalty, which needs no genetic term unless it names that."""
        return super().for_shape(shape) if "genetic" in getattr(self, "terms", ()) else self

    def _is_open(self, term: str) -> bool:
        """Whether a term's target has entries that the data leave unknown."""
        return False

    @cached_property
    def _blocks(self) -> list[Block]:
        """The blocks whose target is known; none where all of it is."""
        opened = np.array([self._is_open(part[0]) for part in self.parts()])
        if (unknown := self.unpenalized.unknown) is None or not opened.any():
            return []
        return blocks_of(self.arguments, opened, unknown.max(axis=0))

    def settles(self, term: str) -> bool:
        """Say whether the penalty prefers some values of a term's unknown covariances to others."""
        acts = any(np.any(logs) for name, _, logs, _ in self.parts() if name == term)
        return acts and not self._is_open(term)

    def check(self) -> None:
        """Refuse a genetic matrix that has no inverse, or a target that cannot be used."""
        reference = self.unpenalized
        penalized = [part[0] for part in replace(self, psi=1.0).parts()]
        if "genetic" in penalized and reference.singular:
            raise InputError(
                f"The penalty {self.name} needs a genetic matrix of full rank. Drop the rank, or "
                "use a penalty on the eigenvalues, such as log-eigen."
            )

    @property
    def sharp_further_terms(self) -> bool:
        """Whether the penalty is on the correlations of a further random term."""
        places, _, _, correlate = self.arguments
        return correlate and any(
            0 < place < len(self.unpenalized.terms) - self.unpenalized.components.residuals
            for place in places
        )

    def tail(self, term: str) -> float:
        """Return n where, on a flat measure, the prior falls as |M|^(−n/2) for a large matrix."""
        return sum(float(part[2]) for part in self.parts() if part[0] == term)

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivative by each matrix."""
        points, blocks = stacked(matrices, 3), self._blocks
        values, gradients = (
            summed_divergence(points, blocks) if blocks else divergence(points, *self.arguments)
        )
        return values.reshape(matrices.shape[:-3]), gradients.reshape(matrices.shape)

    def hessian(self, matrices: Array, caution: Array | float = 0.0) -> Array:
        """Return the second derivatives of ψ𝒫 by element."""
        points, blocks = stacked(matrices, 3), self._blocks
        hessians = (
            summed_hessian(points, blocks)
            if blocks
            else divergence_hessian(points, *self.arguments)
        )
        return hessians.reshape(*matrices.shape[:-3], *hessians.shape[1:])

    def _compiled(self) -> Bound | None:
        return None if self.open_target else factor(_divergence_factor, self.arguments)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Towards(Divergence):
    """The sum over chosen terms of (ψ + k) log|M| + ψ tr(M⁻¹T)."""

    terms: tuple[str, ...] = ("genetic",)
    target: str | Matrix | dict[str, str | Matrix] = "phenotypic"
    k: float = 0.0

    def __post_init__(self) -> None:
        terms = (self.terms,) if isinstance(self.terms, str) else self.terms
        object.__setattr__(self, "terms", tuple(dict.fromkeys(terms)))
        if not self.terms or not self.k >= 0.0:
            raise InputError("A penalty needs at least one term, and k must be 0 or more.")
        for term in self.target if isinstance(self.target, dict) else ():
            if term not in self.terms:
                raise unknown("penalized term", term, self.terms)
        super().__post_init__()

    @property
    def has_residual_part(self) -> bool:
        return any(term.partition("[")[0] == "residual" for term in self.terms)

    @property
    def uses_data(self) -> bool:
        return any(isinstance(self._target_of(term), str) for term in self.terms)

    @property
    def keeps_regular(self) -> bool:
        free = ["diagonal"] * self.scale_invariant
        targets = [self._target_of(term) for term in self.terms]
        stated = all(not isinstance(target, str) or target in free for target in targets)
        return (
            stated and {"genetic", "residual"} <= set(self.terms) and bool(np.all(self.strengths))
        )

    @property
    def open_target(self) -> bool:
        return any(map(self._is_open, self.terms))

    def _is_open(self, term: str) -> bool:
        unknown, target = self.unpenalized.unknown, self._target_of(term)
        towards_p = isinstance(target, str) and target == "phenotypic"
        return towards_p and unknown is not None and bool(unknown.any())

    def _target_of(self, term: str) -> Any:
        if not isinstance(self.target, dict):
            return self.target
        return self.target.get(term, self.target.get(term.partition("[")[0], "phenotypic"))

    def _statement(self) -> str:
        def target(term: str) -> str:
            given = self._target_of(term)
            if not isinstance(given, str):
                names = tuple(map(str, getattr(given, "columns", ())))
                return numbers(np.atleast_2d(given)) + f" for {', '.join(names)}" * bool(names)
            if given == "phenotypic":
                return "the REML estimate of P"
            return f"a {given} matrix fitted to its REML estimate"

        targets = "; ".join(f"for the {term} matrix M, T was {target(term)}" for term in self.terms)
        scaled = ", both taken as correlation matrices" * (self.base_measure == "correlation")
        return (
            f"The penalty {self.name} is ψ𝒫 = Σ[(ψ + k) log|M| + ψ tr(M⁻¹T)], with k = {self.k:g}: "
            f"{targets}{scaled}."
        )

    def parts(self) -> list[tuple[str, Array, Array, Array]]:
        found, names = {}, self.unpenalized.terms
        for term in self.terms:
            if not (slots := slots_named(term, names)):
                raise unknown("random term", term, names, "the model")
            psi = self.strengths[slots[0] >= len(names) - self.unpenalized.components.residuals]
            for name in (names[k] for k in slots):
                target = resolve_target(self._target_of(name), name, self.unpenalized)
                found[name] = name, target, psi + self.k * (psi > 0.0), psi
        return list(found.values())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Covariance(_Towards):
    """Shrink covariance matrices towards a target: an inverse Wishart prior with scale ψT.

    Parameters
    ----------
    terms
        The matrices to penalize: ``genetic``, ``residual`` or any further random term.
    target
        ``"phenotypic"`` for P⁰; a matrix; ``"diagonal"``, ``"compound-symmetric"`` or
        ``"factor-analytic-N"`` for that structure fitted to the term's unpenalized estimate; or a
        dict of these by term.
    k
        The constant added to ψ in the multiple of log|M|.
    """

    k: float = 1.0

    base_measure: ClassVar[str] = "flat"

    @property
    def name(self) -> str:
        """The name that results show."""
        return "covariance-both" if self.has_residual_part else "covariance"

    @property
    def improper(self) -> str | None:
        """Why the prior is improper, or None."""
        penalized = [part[0] for part in self.parts()]
        if loose := [term for term in self.unpenalized.terms if term not in penalized]:
            return f"it is flat on the {' and '.join(loose)} matrix"
        least = 2 * self.unpenalized.components.order - self.k
        if min(map(np.min, self.strengths)) <= least:
            return f"an inverse Wishart needs ψ above {least:g} here"
        return None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Correlation(_Towards):
    """Shrink correlation matrices towards those of a target, leaving variances free.

    Parameters
    ----------
    terms, target, k
        As for `Covariance`. Only the target's correlations matter.
    """

    base_measure: ClassVar[str] = "correlation"
    scale_invariant: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The name that results show."""
        return "correlation-both" if self.has_residual_part else "correlation"

    @property
    def idle(self) -> bool:
        """Whether there is no correlation to penalize."""
        size, unknown = self.unpenalized.components.order, self.unpenalized.unknown
        if unknown is not None and all(map(self._is_open, self.terms)):
            return bool(unknown.any(axis=0).sum() == size * (size - 1))
        return size == 1


@kernel
def _pieces(matrix: Array, target: Array, correlate: bool) -> tuple[Array, Array, float]:
    """Return M⁻¹, the target S and log|M|. For correlations, tr(R⁻¹T) = tr(M⁻¹S)."""
    (inverted, determinant), scaled = linalg.inverse(matrix), target.copy()
    if correlate:
        for i in range(len(matrix)):
            determinant -= math.log(matrix[i, i])
            deviation = math.sqrt(matrix[i, i])
            for j in range(len(matrix)):
                scaled[i, j] *= deviation
                scaled[j, i] *= deviation
    return inverted, scaled, determinant


@kernel
def divergence(
    matrices: Array, places: Array, targets: Array, weights: Array, correlate: bool
) -> tuple[Array, Array]:
    """Return the sum over the terms at ``places``, and its gradient.

    ``targets`` is (m, places, q, q) and ``weights`` is (m, places, 2); each is recycled along the
    stack of ``matrices``.
    """
    values, gradients = np.zeros(len(matrices)), np.zeros(matrices.shape)
    for n in range(len(matrices)):
        for p in range(len(places)):
            matrix, gradient = matrices[n, places[p]], gradients[n, places[p]]
            a, b = weights[n % len(weights), p, 0], weights[n % len(weights), p, 1]
            inverse, scaled, determinant = _pieces(matrix, targets[n % len(targets), p], correlate)
            pulled = product(inverse, scaled)
            twice = product(pulled, inverse)
            values[n] += a * determinant
            for i in range(len(matrix)):
                values[n] += b * pulled[i, i]
                for j in range(len(matrix)):
                    gradient[i, j] = a * inverse[i, j] - 0.5 * b * (twice[i, j] + twice[j, i])
                if correlate:
                    gradient[i, i] += (b * pulled[i, i] - a) / matrix[i, i]
    return values, gradients


@kernel
def _divergence_factor(given: Targets, point: Point, gradient: Point) -> float:
    stack = point.matrices.reshape(1, *point.matrices.shape)
    cost, by_stack = divergence(stack, given.places, given.targets, given.weights, given.correlate)
    add_gradient(gradient, by_stack[0], -0.5)
    return -0.5 * cost[0]


@kernel
def divergence_hessian(
    matrices: Array, places: Array, targets: Array, weights: Array, correlate: bool
) -> Array:
    """Return the second derivatives of `divergence` by element."""
    count, terms, size, _ = matrices.shape
    elements = size * (size + 1) // 2
    hessians = np.zeros((count, terms * elements, terms * elements))
    for n in range(count):
        hessian = hessians[n]
        for p in range(len(places)):
            matrix, start = matrices[n, places[p]], places[p] * elements
            a, b = weights[n % len(weights), p, 0], weights[n % len(weights), p, 1]
            inverse, scaled, _ = _pieces(matrix, targets[n % len(targets), p], correlate)
            pulled = product(scaled, inverse)
            middle = product(inverse, pulled)
            for i in range(size):
                for j in range(size):
                    middle[i, j] = 2.0 * b * middle[i, j] - a * inverse[i, j]
            add_bilinear(hessian, start, inverse, middle)
            # For correlations S moves with each variance, and log|R| has a term in each.
            for i in range(size if correlate else 0):
                own, other = start + i * (i + 3) // 2, start
                hessian[own, own] += (a - 0.5 * b * pulled[i, i]) / matrix[i, i] ** 2
                for c in range(size):
                    for d in range(c + 1):
                        cross = pulled[i, c] * inverse[i, d] + pulled[i, d] * inverse[i, c]
                        cross *= b / matrix[i, i] * (0.5 if c == d else 1.0)
                        hessian[own, other] -= cross
                        hessian[other, own] -= cross
                        other += 1
                    joint = inverse[i, c] * scaled[i, c] / (matrix[i, i] * matrix[c, c])
                    hessian[own, other - 1] += 0.5 * b * joint
    return hessians


def _cliques(known: Array, chosen: list[int], open_: Array, done: Array) -> Iterator[list[int]]:
    """Yield the largest sets of traits whose pairs are all known (Bron and Kerbosch 1973)."""
    if not (open_ | done).any():
        yield sorted(chosen)
        return
    pivot = np.argmax(np.where(open_ | done, known[:, open_].sum(axis=1), -1))
    open_, done = open_.copy(), done.copy()
    for trait in np.flatnonzero(open_ & ~known[pivot]):
        yield from _cliques(known, [*chosen, int(trait)], open_ & known[trait], done & known[trait])
        open_[trait], done[trait] = False, True


def blocks_of(arguments: Targets, opened: Array, unknown: Array) -> list[Block]:
    """Split the terms ``opened`` of a divergence into blocks, given the q × q ``unknown``."""
    places, targets, weights, correlate = arguments
    every = np.ones(len(unknown), bool)
    sets = list(map(np.array, _cliques(~unknown & ~np.diag(every), [], every, ~every)))
    repeats = np.zeros(unknown.shape)
    for traits in sets:
        repeats[np.ix_(traits, traits)] += 1.0
    # Blocks that overlap share the strength.
    parts = [(traits, opened, repeats[np.ix_(traits, traits)].mean()) for traits in sets]
    blocks = []
    for traits, terms, overlap in [*parts, (np.flatnonzero(every), ~opened, 1.0)]:
        if terms.any():
            own = targets[:, terms][..., traits[:, None], traits], weights[:, terms] / overlap
            blocks.append(
                Block(traits, Targets(places[terms], own[0].copy(), own[1].copy(), correlate))
            )
    return blocks


def summed_divergence(matrices: Array, blocks: list[Block]) -> tuple[Array, Array]:
    """Do as `divergence`, summed over blocks."""
    values, gradients = np.zeros(len(matrices)), np.zeros(matrices.shape)
    for block in blocks:
        value, gradient = divergence(matrices[block.at].copy(), *block.arguments)
        values += value
        gradients[block.at] += gradient
    return values, gradients


def summed_hessian(matrices: Array, blocks: list[Block]) -> Array:
    """Do as `divergence_hessian`, summed over blocks."""
    size = pack(matrices).shape[-1]
    hessians = np.zeros((len(matrices), size, size))
    elements = unpack(np.arange(size), matrices.shape[-1])[None]
    for block in blocks:
        own = pack(elements[block.at])[0]
        part = divergence_hessian(matrices[block.at].copy(), *block.arguments)
        hessians[:, own[:, None], own] += part
    return hessians
