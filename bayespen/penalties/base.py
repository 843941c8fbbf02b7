"""The protocol of a penalty, and the unpenalized estimate that it takes hyperparameters from.

One class gives the optimizer its term, log L − ½ψ𝒫, and the sampler its prior, which is exp(−½ψ𝒫)
times a base measure.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayespen.arrays import (
    Array,
    canonical,
    diagonal,
    outer,
    pack,
    pack_gradient,
    unpack,
    unpack_gradient,
)
from bayespen.errors import InputError, unknown
from bayespen.frames import Curvature, Frame, probed
from bayespen.kernels.element_map import IDENTITY, ElementMap
from bayespen.kernels.factors import Point, python_factor
from bayespen.kernels.pointers import Bound
from bayespen.model.components import Components
from bayespen.parallel import one_thread
from bayespen.penalties.measures import UNIFORM, BaseMeasure


@dataclass(frozen=True, eq=False)
class Reference:
    """The unpenalized estimate, from which penalties take their hyperparameters.

    Attributes
    ----------
    traits, terms
        The names of the traits and of the covariance matrices.
    matrices
        (..., terms, q, q), in standard units. A study has a leading axis for its replicates.
    rank
        The rank allowed to the genetic matrix.
    units
        (terms, 1, 1): what takes a user's matrices to standard units.
    unknown
        (terms, q, q): the covariances that the data do not inform.
    shape
        The `components`, unless they are plain.
    diagonal
        The terms whose covariances are all held at zero.
    """

    traits: tuple[str, ...]
    terms: tuple[str, ...]
    matrices: Array
    rank: int
    units: Array | None = None
    unknown: Array | None = None
    _whole: tuple["Reference", Array] | None = None
    shape: Components | None = None
    diagonal: tuple[str, ...] = ()

    @cached_property
    def components(self) -> Components:
        """The shape of the stack."""
        return self.shape or Components.alike(len(self.terms), len(self.traits))

    @cached_property
    def pair(self) -> ElementMap | None:
        """`Components.pair`, unless the matrices are plain."""
        return None if self.shape is None else self.shape.tabulated(self.shape.pair)

    @cached_property
    def paired(self) -> "Reference":
        """The reference as a plain one, of the genetic matrix and all else."""
        if self.shape is None:
            return self
        names = tuple(np.array(self.shape.names(self.traits, 0))[self.shape.paired].tolist())
        return Reference(names, ("genetic", "residual"), self.shape.pair(self.matrices), self.rank)

    @property
    def singular(self) -> bool:
        """Whether the genetic matrix is held below its full rank."""
        return self.rank < int(self.components.paired.sum())

    @property
    def has_unknown(self) -> bool:
        """Whether any covariance is `unknown`."""
        return self.unknown is not None and bool(self.unknown.any())

    def unit(self, term: str) -> float:
        """Return what takes a user's matrix for a term to standard units."""
        return 1.0 if self.units is None else self.units[self.terms.index(term)].item()

    @cached_property
    def phenotypic(self) -> Array:
        """P⁰."""
        return self.components.each(self.matrices).sum(axis=-3)

    @cached_property
    def eigenvalues(self) -> Array:
        """λ⁰, descending, as far as the rank goes."""
        if self.shape is not None:
            return self.paired.eigenvalues
        if self._whole is not None:
            return self._whole[0].eigenvalues[self._whole[1]]
        return canonical(self.matrices[..., 0, :, :], self.phenotypic)[0][..., : self.rank]

    def take(self, index: Array) -> "Reference":
        """Select replicates, which share the eigenvalues computed for all."""
        if self.matrices.ndim == 3:
            return self
        return replace(self, matrices=self.matrices[index], _whole=(self, index))


# Canonical eigenvalues are kept this far from 0 and from 1.
MARGIN = 1e-4


class NoSpreadError(InputError):
    """A penalty needs unpenalized eigenvalues that differ, and these do not."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Penalty:
    """A penalty ψ𝒫 on the covariance matrices, and so the prior exp(−½ψ𝒫) on a base measure.

    The estimate maximizes log L − ½ψ𝒫. To define a penalty, subclass `EigenvaluePenalty`, or
    subclass this and write `measure`. A penalty sees the covariance that each term gives to a
    typical record, so it does not depend on the scale of weights or of a relationship matrix.

    Parameters
    ----------
    psi
        The tuning factor ψ. None leaves it to a tuning rule.
    psi_residual
        A separate ψ for the residual part, in penalties that have one.
    reference
        The unpenalized estimate. Fitting fills it in; a penalty that has one keeps it, so its
        hyperparameters stay fixed when it is used on other data.
    """

    psi: float | None = None
    psi_residual: float | None = None
    reference: Reference | None = field(default=None)

    # A key of `measures.UNIFORM`, unless the penalty overrides `base`.
    base_measure: ClassVar[str] = "canonical"
    # Whether 𝒫 stays the same when a trait is multiplied by a constant.
    scale_invariant: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for label, value in (("psi", self.psi), ("psi_residual", self.psi_residual)):
            if value is None or isinstance(value, np.ndarray):
                continue
            if isinstance(value, str) or not np.isscalar(value) or not 0.0 <= value < np.inf:  # type: ignore[operator]
                raise InputError(f"{label} must be a number that is 0 or more, not {value!r}.")
        if self.psi_residual is not None and not self.has_residual_part:
            raise InputError(f"The penalty {self.name} has no residual part to take a second ψ.")

    @property
    def name(self) -> str:
        """The name that results show."""
        return type(self).__name__

    @property
    def has_residual_part(self) -> bool:
        """Whether ``psi_residual`` means anything."""
        return False

    @property
    def uses_data(self) -> bool:
        """Whether hyperparameters come from the unpenalized estimate."""
        return False

    @property
    def needs_estimate(self) -> bool:
        """Whether it takes more from the unpenalized estimate than a rough scale for each trait."""
        return self.uses_data

    @property
    def keeps_regular(self) -> bool:
        """Whether it keeps G and E from being singular, whatever the data and with no REML fit."""
        return False

    @property
    def improper(self) -> str | None:
        """Why the prior is improper even for a fixed phenotypic scale, or None if it is proper."""
        return None

    @property
    def support(self) -> tuple[float, float]:
        """The interval of the canonical eigenvalues on which the prior has mass."""
        return MARGIN, 1.0 - MARGIN

    @property
    def confines(self) -> bool:
        """Whether the prior rules out some canonical eigenvalues that the model allows."""
        return self.support != (MARGIN, 1.0 - MARGIN)

    @property
    def idle(self) -> bool:
        """Whether 𝒫 is a constant for this model, as any on correlations is for one trait."""
        return False

    @property
    def open_target(self) -> bool:
        """Whether unknown covariances leave the penalty without a part of its target."""
        return False

    def settles(self, term: str) -> bool:
        """Say whether the penalty prefers some values of a term's unknown covariances to others."""
        return bool(np.any(self.strengths))

    @property
    def unpenalized(self) -> Reference:
        """The reference, which must have been set."""
        if self.reference is None:
            raise InputError(f"The penalty {self.name} has no hyperparameters until it is fitted.")
        return self.reference

    @cached_property
    def strengths(self) -> tuple[Array, Array]:
        """ψ for the genetic and for the residual part."""
        if self.psi is None:
            raise InputError(
                f"The penalty {self.name} has no ψ yet: give psi, or tune it in a fit."
            )
        second = self.psi if self.psi_residual is None else self.psi_residual
        return np.asarray(self.psi, dtype=float), np.asarray(second, dtype=float)

    def tail(self, term: str) -> float:
        """Return n where, on a flat measure, the prior falls as |M|^(−n/2) for a large matrix."""
        return 0.0

    @property
    def needs_plain(self) -> bool:
        """Whether the penalty has a meaning only where q × q matrices add up to P."""
        return True

    def for_shape(self, shape: Components) -> Self:
        """Return the penalty as it applies to a model's matrices. Most need a genetic one."""
        shape.require_genetic(f"The penalty {self.name}")
        return self

    def check(self) -> None:
        """Raise an `InputError` if the penalty cannot be applied to its reference."""

    def _statement(self) -> str:
        """Write out 𝒫 for a paper's methods, with the value of every hyperparameter but ψ."""
        given = ", ".join(f"{name} = {value}" for name, value in self.options().items())
        return f"The penalty {self.name} had {given}." if given else ""

    def _notes(self) -> Iterator[str]:
        """Name any parts of the penalty that the model leaves no room for."""
        yield from ()

    def measure(self, matrices: Array) -> Array:
        """Return 𝒫 for matrices of shape (..., terms, q, q): genetic first, residual last."""
        raise NotImplementedError

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivative by each matrix; NaN outside the penalty's domain."""
        steps, sizes = _steps(matrices, 1e-5)
        change = self.measure(matrices + steps) - self.measure(matrices - steps)
        gradient = unpack_gradient(np.moveaxis(change / (2.0 * sizes), 0, -1), matrices.shape[-1])
        psi = self.strengths[0]
        return psi * self.measure(matrices), gradient * psi[..., None, None, None]

    def hessian(self, matrices: Array, caution: Array | float = 0.0) -> Array:
        """Return the second derivatives of ψ𝒫 by element.

        A penalty with kinks overstates them as ``caution`` goes to 1, so that Newton's steps do
        not jump across.
        """
        steps, sizes = _steps(matrices, 1e-4)
        ahead, behind = (self.value_and_gradient(matrices + s * steps)[1] for s in (1.0, -1.0))
        rows = np.moveaxis(pack_gradient(ahead - behind) / (2.0 * sizes[..., None]), 0, -1)
        return 0.5 * (rows + rows.swapaxes(-1, -2))

    def in_frame(self, frame: Frame) -> tuple[float, Array]:
        """Return ψ𝒫 and its derivatives by the canonical changes in G and E."""
        matrices = frame.matrices[None]
        # Kernels use SciPy's BLAS, whose threads would take turns with NumPy's.
        with one_thread():
            value, gradient = self.value_and_gradient(matrices)
        return value.item(), frame.canonical_gradient(gradient[0])

    def exact_curvature(self, frame: Frame, caution: float = 0.0) -> Curvature:
        """Return the part of the Hessian of ψ𝒫 that canonical blocks hold exactly."""
        return Curvature(np.zeros((3, *frame.axes.shape)))

    def probed_curvature(self, frame: Frame) -> Array:
        """Return an estimate of the blocks of the rest."""
        return probed(lambda matrices: self.value_and_gradient(matrices[None])[1][0], frame)

    def curvature_in(self, frame: Frame) -> Curvature:
        """Return the Hessian of ψ𝒫, as far as canonical blocks can hold it."""
        exact = self.exact_curvature(frame)
        return exact._replace(pairs=exact.pairs + self.probed_curvature(frame))

    def base(self, shape: Components, unstructured: Array) -> BaseMeasure:
        """Return the base measure for a model's matrices, of which some are ``unstructured``."""
        if self.base_measure not in UNIFORM:
            raise unknown("base measure", self.base_measure, tuple(UNIFORM))
        return UNIFORM[self.base_measure]

    def factor(self) -> Bound:
        """Return −½ψ𝒫 as a factor of the sampler's density."""
        # A user's subclass may have changed the formula of its parent's kernel.
        compiled = self._compiled() if type(self).__module__.startswith("bayespen.") else None
        return compiled or python_factor(self._log_factor)

    def _compiled(self) -> Bound | None:
        """Return the `factor` as a kernel, which needs no GIL, if there is one."""
        return None

    def _log_factor(self, point: Point, gradient: Point) -> float:
        value, by_matrices = self.value_and_gradient(point.matrices)
        gradient.matrices[...] -= 0.5 * by_matrices
        return -0.5 * float(value)

    def hyperparameters(self, eigenvalues: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draw any hyperparameters that the prior integrates out, given draws of λ."""
        return {}

    @property
    def simplest(self) -> "Penalty":
        """The penalty itself; or, where only one of its parts acts, that part."""
        return self

    def smooth(self) -> Self:
        """Return the penalty with any kinks rounded off widely, for measures of curvature."""
        return self

    def take(self, index: Array) -> Self:
        """Select replicates, in a penalty that holds one ψ and one reference for each."""
        own = replace(self, reference=self.unpenalized.take(index))
        psi, second = (
            value[index] if isinstance(value, np.ndarray) else value
            for value in (self.psi, self.psi_residual)
        )
        return own.at_each(psi, second)

    def at_each(self, psi: Array | float | None, residual: Array | float | None = None) -> Self:
        """Return the penalty with a ψ for each of a stack of problems."""
        return replace(self, psi=psi, psi_residual=residual)  # type: ignore[arg-type]

    def options(self) -> dict[str, Any]:
        """Return the arguments that make this penalty, apart from ψ and the reference."""
        shared = {entry.name for entry in fields(Penalty)}
        return {e.name: getattr(self, e.name) for e in fields(self) if e.name not in shared}

    def to_dict(self) -> dict[str, Any]:
        """Return the name and strength, for JSON."""
        described = {"name": self.name, "psi": None if self.psi is None else float(self.psi)}
        if self.psi_residual is not None:
            described["psi_residual"] = float(self.psi_residual)
        return described

    def __repr__(self) -> str:
        if self.psi is None or np.ndim(self.psi):
            return self.name
        second = "" if self.psi_residual is None else f", residual ψ = {self.psi_residual:.4g}"
        return f"{self.name} (ψ = {self.psi:.4g}{second})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparing(Penalty):
    """A penalty that compares the genetic matrix with the sum of the others.

    It is written for plain matrices, and sees any others as their `Components.pair`.
    """

    scale_invariant: ClassVar[bool] = True

    @property
    def _pair_entries(self) -> Array:
        """The map to that pair, as kernels take it."""
        pair = self.unpenalized.pair
        return IDENTITY if pair is None else pair.entries

    @property
    def needs_plain(self) -> bool:
        """A range of eigenvalues does, as the floors and the start must lie within it."""
        return self.confines

    def _first_order(self, matrices: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _second_order(self, matrices: Array, caution: Array | float) -> Array:
        raise NotImplementedError

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivative by each matrix."""
        if (pair := self.unpenalized.pair) is None:
            return self._first_order(matrices)
        value, gradient = self._first_order(pair(matrices))
        return value, pair.backward(gradient)

    def hessian(self, matrices: Array, caution: Array | float = 0.0) -> Array:
        """Return the second derivatives of ψ𝒫 by element."""
        if (pair := self.unpenalized.pair) is None:
            return self._second_order(matrices, caution)
        return pair.backward_hessian(self._second_order(pair(matrices), caution))


# How a `Penalty._statement` explains λ.
EIGENVALUES = "λ are the canonical eigenvalues, those of P⁻¹G"


def penalty_dict(penalty: Penalty | None) -> dict[str, Any]:
    """Return the name and strength of a penalty, or of none, for JSON."""
    return {"name": None, "psi": 0.0} if penalty is None else penalty.to_dict()


def _steps(matrices: Array, relative: float) -> tuple[Array, Array]:
    """Return a small change in each element, on a new first axis, and its size."""
    sizes = np.moveaxis(pack(relative * outer(np.sqrt(diagonal(matrices)))), -1, 0)
    units = unpack(np.eye(len(sizes)), matrices.shape[-1])
    units = units.reshape(len(sizes), *[1] * (matrices.ndim - 3), *units.shape[1:])
    return units * sizes[..., None, None, None], sizes
