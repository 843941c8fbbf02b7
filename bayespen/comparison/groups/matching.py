"""The groups' models: whether they can be compared, and how their traits line up."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import BayespenWarning, InputError, some
from bayespen.model import Model, check_model
from bayespen.relationship import Pedigree
from bayespen.relationship.labels import locate
from bayespen.statistics.labels import Labels
from bayespen.statistics.variables import COEFFICIENTS, MATERNAL, MATRIX

# Markers relate everyone a little. From here on, two individuals are about half sibs or closer.
_CLOSE = 0.2


@contextmanager
def in_group(name: str, remark: str = "") -> Iterator[None]:
    """Put a group's name before the errors and warnings of a block."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayespenWarning)
            yield
    except InputError as error:
        raise InputError(f"In the group {name!r}{remark}: {error}") from None
    finally:
        for each in caught:
            ours = issubclass(each.category, BayespenWarning)
            named = f"In the group {name!r}{remark}: {each.message}"
            warnings.warn(named if ours else each.message, each.category, stacklevel=4)


@dataclass(frozen=True, eq=False)
class Groups:
    """Named models with the same traits and the same kind of genetic term.

    The *common order* of the traits is that of the first group.
    """

    models: dict[str, Model]

    @classmethod
    def checked(cls, given: Mapping[Any, Model]) -> "Groups":
        """Refuse models whose genetic matrices do not mean the same."""
        if not isinstance(given, Mapping) or len(given) < 2:
            raise InputError('Give two or more models by name, as in {"north": a, "south": b}.')
        models = {str(name): model for name, model in given.items()}
        if len(models) < len(given):
            raise InputError(f"The groups need different names: {some(map(repr, given))}.")
        for name, model in models.items():
            with in_group(name):
                check_model(model)
                model.design.components.require_genetic("Comparing G")
        every = list(dict.fromkeys(trait for model in models.values() for trait in model.traits))
        lacking = {n: [t for t in every if t not in m.traits] for n, m in models.items()}
        if any(lacking.values()):
            gaps = (f"{name!r} lacks {some(own, 30)}" for name, own in lacking.items() if own)
            each = (f"{name!r} has {some(model.traits, 30)}" for name, model in models.items())
            raise InputError(
                f"The groups must have the same traits, but {'; '.join(gaps)} ({'; '.join(each)})."
            )
        forms = {name: _genetic_form(model) for name, model in models.items()}
        if len(set(forms.values())) > 1:
            each = (f"{name!r} has {form}" for name, form in forms.items())
            raise InputError(f"G must mean the same in every group, but {'; '.join(each)}.")
        return cls(models)

    @property
    def names(self) -> list[str]:
        """The names of the groups."""
        return list(self.models)

    @cached_property
    def labels(self) -> list[Labels]:
        """What names each group's stack of matrices."""
        return [Labels.of(model) for model in self.models.values()]

    @property
    def traits(self) -> tuple[str, ...]:
        """The traits, in the common order."""
        return self.labels[0].traits

    @property
    def rows(self) -> list[str]:
        """The names of the rows of G: the traits, or the coefficients of their regressions."""
        first = self.labels[0]
        return first.coords[first.parts[0].dims[0]]

    @cached_property
    def orders(self) -> list[Array]:
        """For each group, the rows of its own matrices in the common order."""
        size, found = len(self.traits), []
        for own in self.labels:
            places = [own.traits.index(trait) for trait in self.traits]
            found.append(np.add.outer(size * np.arange(own.components.width), places).ravel())
        return found

    def ordered(self, group: int, matrices: Array) -> Array:
        """Put a group's matrices, or leading blocks of them, in the common order."""
        order = self.orders[group][: matrices.shape[-1]]
        return matrices[..., order[:, None], order]

    def aligned(self, variables: xr.Dataset) -> xr.Dataset:
        """Put a group's named variables in the common order."""
        coords = self.labels[0].coords
        dims = (dim for dim in (*MATRIX, *COEFFICIENTS, MATERNAL) if dim in variables.dims)
        return variables.sel({dim: coords[dim] for dim in dims})

    def _scaled(self, stacks: Sequence[Array]) -> Iterator[tuple[Labels, Array]]:
        """Yield each group's labels, and its stack with any liability's residual variance at 1."""
        for own, model, stack in zip(self.labels, self.models.values(), stacks, strict=True):
            yield own, own.components.with_unit_residuals(stack, model.design.liabilities)

    def genetic(self, stacks: Sequence[Array]) -> Array:
        """Return (..., groups, rows, rows): G as it is reported, from each group's stack."""
        each = (own.parts[0].of(s / own.units) for own, s in self._scaled(stacks))
        return np.stack([self.ordered(k, matrix) for k, matrix in enumerate(each)], axis=-3)

    def phenotypic(self, stacks: Sequence[Array]) -> Array:
        """Return (..., groups, q, q): P as it is reported."""
        each = (own.phenotypic(s) for own, s in self._scaled(stacks))
        return np.stack([self.ordered(k, matrix) for k, matrix in enumerate(each)], axis=-3)

    def dependence(self) -> list[str]:
        """Return a warning if some groups share individuals or relatives."""
        found = [
            f"{first!r} and {second!r} {shared}"
            for first, second in combinations(self.models, 2)
            if (shared := _shared(self.models[first], self.models[second]))
        ]
        advice = (
            f"The groups {some(found, 3)}. The test and the posterior differences take groups as "
            "independent. Shared genes make their estimates of G alike, so p-values tend to be too "
            "large and intervals too wide. If those IDs only happen to be the same, ignore this."
        )
        return [advice] if found else []


def _genetic_form(model: Model) -> str:
    """Describe all that the meaning of a model's genetic matrix depends on."""
    settings, parts = model._settings, []
    if (regression := settings.regression) and regression.range:
        low, high = regression.range
        parts.append(f"a regression of degree {regression.degree} on the range {low!r} to {high!r}")
    if settings.maternal:
        parts.append(f"maternal effects on {', '.join(sorted(settings.traits_of('maternal')))}")
    scales = zip(model.traits, model.design.latent_scales, strict=True)
    parts += sorted(f"{trait} as {scale}" for trait, scale in scales if scale != "normal")
    return " and ".join(parts) or "direct effects on normal traits alone"


def _recorded(model: Model) -> pd.Index:
    """Return the individuals or families that have records."""
    return pd.Index(model._records[model._settings.id].unique().astype(str))


def _with_ancestors(model: Model) -> pd.Index:
    own, related = _recorded(model), model.relationship
    if not isinstance(related, Pedigree):
        return own
    return related.ancestry(locate(related.ids, own))[0].ids


def _shared(first: Model, second: Model) -> str:
    """Say how two groups are tied together, if they are."""
    for kind, members in (("ID", _recorded), ("ancestor", _with_ancestors)):
        if len(both := members(first).intersection(members(second))):
            return f"share {count(len(both), kind)} ({some(both, 3)})"
    related = first.relationship
    if related is None or isinstance(related, Pedigree):
        return ""
    ours, theirs = (locate(related.ids, _recorded(model)) for model in (first, second))
    if not (theirs >= 0).any():
        return ""
    between = related.among(np.append(ours, theirs[theirs >= 0]))[: len(ours), len(ours) :]
    close = int((between >= _CLOSE * related.genetic_scale).sum())
    return f"have {count(close, 'pair')} of close relatives" if close else ""
