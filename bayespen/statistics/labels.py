"""Turn a stack of covariance matrices into named variables, and back.

`Labels.dataset` gives each matrix its name and the user's units, and adds P, the correlations and
the heritabilities. `stack_of` goes the other way, from a user's matrices, and checks them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array, diagonal, outer
from bayespen.errors import InputError, some
from bayespen.kernels.completion import completed
from bayespen.kernels.linalg import canonical_values
from bayespen.model import Model
from bayespen.model.components import Components
from bayespen.model.design import ABSENT
from bayespen.statistics.variables import (
    BROAD,
    COEFFICIENTS,
    COMPONENT,
    MATERNAL,
    MATRIX,
    OTHER,
    TRAIT,
    Part,
    hide,
    parts_of,
    slots_named,
    terms_of,
)


@dataclass(frozen=True, eq=False)
class Labels:
    """What turns a stack of covariance matrices, in standard units, into named variables.

    Attributes
    ----------
    traits, terms
        The names along the matrices' axes.
    units
        (terms, 1, 1): what takes the reported matrices to standard units.
    unknown
        (terms, q, q): the covariances that the data do not inform.
    shape
        The `components`, unless they are plain.
    liabilities
        Marks the traits that have no scale, and are reported at a residual variance of 1.
    absent
        The traits whose residual variance is reported as 0. A stack has a trace, `ABSENT`.
    nonadditive
        The places of the matrices that add to G in the broad sense; None if the model does not
        tell the whole genetic variance.
    """

    traits: tuple[str, ...]
    terms: tuple[str, ...]
    units: Array | float = 1.0
    unknown: Array | None = None
    shape: Components | None = None
    liabilities: Array | None = None
    absent: tuple[int, ...] = ()
    nonadditive: tuple[int, ...] | None = None

    @classmethod
    def of(cls, model: Model, fixed: Array | None = None) -> "Labels":
        """Return the labels of a model, in which the covariances ``fixed`` are known to be zero."""
        design = model.design
        unknown = design.uninformed if fixed is None else design.uninformed & ~fixed
        marks = design.liabilities if design.liabilities.any() else None
        absent = tuple(t for t in design.without_residual if not design.link_variances[t])
        further = absent, _nonadditive(model)
        return cls(model.traits, model.terms, design.units, unknown, design.shape, marks, *further)

    @classmethod
    def behind(cls, variables: xr.Dataset) -> "Labels":
        """Recover the labels that made the draws of a plain model.

        P is G plus a multiple of each other matrix, and a few draws show those multiples.
        """
        terms, traits = terms_of(variables), tuple(variables[TRAIT].to_numpy().tolist())
        matrices = np.array(
            [variables[name].transpose(..., *MATRIX) for name in (*terms, "phenotypic")]
        )
        matrices = matrices.reshape(len(matrices), -1, len(traits), len(traits))[:, :50]
        variances = diagonal(matrices).reshape(len(matrices), -1)
        genetic, *others, total = variances
        if "genetic" not in variables:
            multiples = np.linalg.lstsq((variances[:-1] / total).T, np.ones(len(total)))[0]
            shape = replace(Components.alike(len(terms), len(traits)), genetic=())
            return cls(traits, terms, multiples[:, None, None], np.isnan(matrices[:-1, 0]), shape)
        multiples = np.linalg.lstsq(np.transpose(others / total), 1.0 - genetic / total)[0]
        share = variables["heritability"].transpose(..., TRAIT).to_numpy().flat[0]
        scale = share / (1.0 - share) * (total[0] - genetic[0]) / genetic[0]
        units, nonadditive = np.append(scale, multiples), None
        if BROAD in variables:
            parts = variances[:-1] * units[:, None]
            broad = variables[BROAD].transpose(..., TRAIT).to_numpy().ravel()[: len(total)]
            counted = np.linalg.lstsq((parts / parts.sum(axis=0)).T, broad)[0] > 0.5
            nonadditive = tuple(np.flatnonzero(counted)[1:].tolist())
        unknown = np.isnan(matrices[:-1, 0])
        return cls(traits, terms, units[:, None, None], unknown, nonadditive=nonadditive)

    @cached_property
    def components(self) -> Components:
        """The shape of the stack."""
        return self.shape or Components.alike(len(self.terms), len(self.traits))

    @cached_property
    def parts(self) -> list[Part]:
        """The matrices that are reported."""
        return parts_of(self.terms, self.components)

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of each dimension."""
        names, shape = list(self.traits), self.components
        coords: dict[str, list[Any]] = {TRAIT: names, OTHER: names}
        if shape.genetic:
            coords[COMPONENT] = list(range(1, len(names) + 1))
        if shape.own > 1:
            coords |= dict.fromkeys(COEFFICIENTS, shape.names(names, 0)[self.parts[0].rows])
        if shape.maternal:
            coords[MATERNAL] = names
        return coords | {each.dimension: each.labels.tolist() for each in shape.profiles}

    @property
    def unknown_pairs(self) -> dict[str, list[list[str]]]:
        """The pairs of traits whose covariance is unknown, for the parts that have any."""
        if self.unknown is None:
            return {}
        size = len(self.traits)
        marks = {part.name: np.tril(part.of(self.unknown)[:size, :size]) for part in self.parts}
        pairs = {name: np.argwhere(own) for name, own in marks.items() if own.any()}
        return {
            name: [[self.traits[j], self.traits[i]] for i, j in at] for name, at in pairs.items()
        }

    def pairs_in(self, part: Part, marks: Array) -> list[list[str]]:
        """Name the entries of a part that are marked in a stack, each once."""
        (rows, columns), own = (self.coords[dim] for dim in part.dims), part.of(marks)
        if part.symmetric:
            return [[rows[j], rows[i]] for i, j in np.argwhere(np.tril(own))]
        return [[rows[i], columns[j]] for i, j in np.argwhere(own)]

    def phenotypic(self, matrices: Any) -> Any:
        """Return the reported P: that of a typical record, with G counted once."""
        each = matrices if self.shape is None else self.shape.each(matrices)
        total, scales = each.sum(axis=-3), np.broadcast_to(np.ravel(self.units), each.shape[-3])
        for k in self.components.genetic:
            if scales[k] != 1.0:
                total = total + (1.0 / scales[k] - 1.0) * each[..., k, :, :]
        return total

    def _heritabilities(self, matrices: Array) -> dict[str, tuple[tuple[str, ...], Array]]:
        shape, variances = self.components, diagonal(self.components.summary(matrices))
        direct, total = variances[..., 0, :], variances.sum(axis=-2)
        found: dict[str, Any] = {"heritability": ((TRAIT,), direct / total)}
        if self.nonadditive is not None:
            further = diagonal(shape.each(matrices))[..., list(self.nonadditive), :].sum(axis=-2)
            found[BROAD] = (TRAIT,), (direct + further) / total
        if shape.maternal:
            maternal = diagonal(self.parts[1].of(matrices * shape.pattern))
            covariance = diagonal(shape.each(matrices))[..., 0, :] - direct - maternal
            # Willham's (1972) regression of the sum of both breeding values on the phenotype.
            both = direct + 1.5 * covariance + 0.5 * maternal
            found["maternal_heritability"] = (TRAIT,), maternal / total
            found["total_heritability"] = (TRAIT,), both / total
        for each in shape.profiles:
            found[each.name] = (each.dimension, TRAIT), shape.heritabilities(matrices, each)
        return found

    @np.errstate(invalid="ignore")
    def whole(self, matrices: Array, lead: Sequence[str] = ()) -> xr.Dataset:
        """Name a stack of shape (*lead, terms, order, order), and add what follows from it."""
        shape = self.components
        if self.liabilities is not None:
            matrices = shape.with_unit_residuals(matrices, self.liabilities)
        reported = matrices if np.all(self.units == 1.0) else matrices / self.units
        reported = reported if shape.plain else reported * shape.pattern
        each, deviations = shape.each(reported), np.sqrt(diagonal(reported))
        genetic, total = shape.summary(reported)[..., 0, :, :], self.phenotypic(matrices)
        named: dict[str, Any] = {part.name: (part.dims, part.of(reported)) for part in self.parts}
        related: dict[str, Any] = {}
        for part in self.parts:
            left, right = (deviations[..., part.slot, side] for side in (part.rows, part.columns))
            related[part.correlation] = part.dims, _scaled(part.of(reported), left, right)
        sums = (
            {"residual": each[..., -shape.residuals :, :, :].sum(axis=-3)}
            if shape.residuals > 1
            else {}
        )
        sums["phenotypic"] = total
        for part in self.parts:
            if part.dims == COEFFICIENTS:
                sums[f"{part.name}_average"] = each[..., part.slot, :, :] if part.slot else genetic
        for name, matrix in sums.items():
            roots, stem = np.sqrt(diagonal(matrix)), name.removesuffix("_average")
            named[name] = MATRIX, matrix
            related[f"{stem}_correlation"] = MATRIX, _scaled(matrix, roots, roots)
        for name in {"residual", *self.terms[-shape.residuals :]} if self.absent else ():
            named[name] = MATRIX, named[name][1].copy()
            named[name][1][..., self.absent, self.absent] = 0.0
        named |= related
        if shape.genetic:
            named |= self._heritabilities(matrices)
            named["canonical_eigenvalues"] = (COMPONENT,), canonical_values(genetic, total)
        variables = {name: ((*lead, *dims), values) for name, (dims, values) in named.items()}
        positions = {dim: np.arange(size) for dim, size in zip(lead, matrices.shape, strict=False)}
        return xr.Dataset(variables, {**positions, **self.coords})

    def stack(self, variables: xr.Dataset) -> Array:
        """Invert `dataset`, filling in unknown covariances. Traits are matched by name."""
        lead, coords = variables["phenotypic"].transpose(..., *MATRIX).shape[:-2], self.coords
        matrices = np.zeros((*lead, *self.components.pattern.shape))
        for part in self.parts:
            values = variables[part.name].sel({dim: coords[dim] for dim in part.dims})
            part.put(matrices, values.transpose(..., *part.dims).to_numpy())
        return self._completed(matrices)

    def _completed(self, reported: Array) -> Array:
        """Go to standard units, and add padding, unknown covariances and absent residuals."""
        shape = self.components
        matrices, own = shape.padded(reported * self.units), self.absent
        if own:
            least = ABSENT * diagonal(shape.each(np.nan_to_num(matrices))).sum(-2, keepdims=True)
            at = ..., slice(-shape.residuals, None), own, own
            matrices[at] = np.maximum(matrices[at], least[..., own])
        return completed(matrices)

    def dataset(self, matrices: Array, lead: Sequence[str] = ()) -> xr.Dataset:
        """Do as `whole`, with NaN for the unknown covariances and all that depends on them."""
        return hide(self.whole(matrices, lead), self.unknown_pairs)


def _nonadditive(model: Model) -> tuple[int, ...] | None:
    """Find the terms on the column ``id`` that are genetic too.

    Whatever the copies of a clone or variety have in common is genetic. An animal's own further
    term may be its permanent environment, so there only the name tells.
    """
    settings = model._settings
    clones = settings.family is not None and settings.within_family >= 1.0
    own = [term.name for term in settings.further if term.columns == (settings.id,)]
    own += ["permanent"] * settings.permanent
    named = ("dominance", "epistasis", "nonadditive")
    places = tuple(model.terms.index(name) for name in own if clones or name.lower() in named)
    return places if places or (clones and model.relationship is None) else None


def _scaled(matrices: Array, rows: Array, columns: Array) -> Array:
    """Return correlations with no temporary array, which counts for very many draws."""
    products = np.einsum("...i,...j->...ij", rows, columns)
    return np.divide(matrices, products, out=products)


def _read(term: str, given: Any, rows: Sequence[str], columns: Sequence[str]) -> Array:
    if isinstance(given, pd.DataFrame):
        given = given.rename(index=str, columns=str)
        if (sorted(given.index), sorted(given.columns)) != (sorted(rows), sorted(columns)):
            raise InputError(f"The {term} matrix must be labelled by {some(rows)}.")
        given = given.loc[list(rows), list(columns)]
    try:
        return np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"The {term} matrix must be a square array of numbers.") from None


def _check_shape(term: str, matrix: Array, shape: tuple[int, ...], unknown: Any = False) -> None:
    if matrix.shape != shape or not (np.isfinite(matrix) | (np.isnan(matrix) & unknown)).all():
        raise InputError(f"The {term} matrix must be {shape[0]} × {shape[1]} and finite.")


def _check_definite(term: str, matrix: Array) -> None:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scaled = matrix / outer(np.where(scale > 0.0, scale, 1.0))
    if np.abs(scaled - scaled.T).max() > 1e-8 or np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise InputError(f"The {term} matrix must be symmetric and positive semi-definite.")


def checked_matrices(named: Mapping[str, Any]) -> tuple[list[str], Array]:
    """Return the traits that some matrices are of, and a stack of them in that order."""
    frames = [given for given in named.values() if isinstance(given, pd.DataFrame)]
    traits, matrices = list(map(str, frames[0].columns) if frames else ()), []
    for term, given in named.items():
        matrices.append(_read(term, given, traits, traits))
        traits = traits or [f"t{i + 1}" for i in range(len(matrices[0]))]
        _check_shape(term, matrices[-1], (len(traits),) * 2)
        _check_definite(term, matrices[-1])
    return traits, np.array(matrices)


def _by_part(named: Mapping[str, Any], labels: Labels) -> dict[str, Any]:
    """Spread ``residual`` over the levels that have their own, and check the names."""
    named, needed = dict(named), [part.name for part in labels.parts]
    if "residual" in named and "residual" not in needed:
        given, names = (
            named.pop("residual"),
            (labels.terms[k] for k in slots_named("residual", labels.terms)),
        )
        if isinstance(given, Mapping):
            named |= {f"residual[{level}]": matrix for level, matrix in given.items()}
        else:
            named = dict.fromkeys(names, given) | named
    if set(named) != set(needed):
        raise InputError(
            f"The model needs a covariance matrix for each of: {some(needed, 20)}. "
            f"They were given for: {some(named, 20) or 'none'}."
        )
    return named


def _fill(part: Part, given: Any, labels: Labels, matrices: Array) -> None:
    """Write a part, which may come without the traits that it does not act on."""
    pattern, (rows, columns) = (
        part.of(labels.components.pattern),
        (labels.coords[d] for d in part.dims),
    )
    acts, block, at = (
        (pattern.any(axis=1), pattern.any(axis=0)),
        np.zeros(pattern.shape),
        cast(Any, ...),
    )
    if not pattern.all() and np.size(np.asarray(given, object)) == pattern.sum():
        rows, columns = np.array(rows)[acts[0]].tolist(), np.array(columns)[acts[1]].tolist()
        at = np.ix_(*acts)
    matrix = _read(part.name, given, rows, columns)
    _check_shape(
        part.name,
        matrix,
        (len(rows), len(columns)),
        labels.unknown is not None and part.of(labels.unknown)[at],
    )
    block[at] = matrix
    if block[~pattern].any():
        raise InputError(
            f"The {part.name} matrix must be 0 for the traits that it does not act on."
        )
    part.put(matrices, block)


def _check_range(given: Any, model: Model) -> None:
    span, own = getattr(given, "attrs", {}).get("range"), model._settings.regression
    if span and own and own.range and tuple(span) != own.range:
        raise InputError(
            f"The covariances are of a regression from {span[0]:g} to {span[1]:g}, but the model's "
            f"runs from {own.range[0]:g} to {own.range[1]:g}. Give it their range, as in "
            f"Legendre(..., range={tuple(span)})."
        )


def stack_of(model: Model, named: Mapping[str, Any]) -> Array:
    """Return a model's stack in standard units, from its matrices by name, as results give them.

    Covariances that have no effect on the records may be NaN.
    """
    labels = Labels.of(model)
    named, matrices = _by_part(named, labels), np.zeros(labels.components.pattern.shape)
    for part in labels.parts:
        _check_range(named[part.name], model)
        _fill(part, named[part.name], labels, matrices)
    matrices = labels._completed(matrices)
    for slot, matrix in enumerate(matrices):
        _check_definite(" and ".join(p.name for p in labels.parts if p.slot == slot), matrix)
    return matrices
