"""How a model is declared: what a user writes for its terms, and the `Settings` that result."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespen.errors import InputError, some, unknown
from bayespen.io.matrices import read_related
from bayespen.io.source import PathLike
from bayespen.model.fixed import Formula, parse
from bayespen.model.response_settings import (
    stated_error_variances,
    stated_responses,
    stated_traits,
    traits_named,
    without_residual,
)
from bayespen.model.responses import ResponseFamily
from bayespen.relationship import Pedigree, RelationshipMatrix
from bayespen.relationship.base import Relationship
from bayespen.relationship.labels import find_column, fold

Related: TypeAlias = Relationship | pd.DataFrame | PathLike | None


@dataclass(frozen=True)
class Term:
    """A random term with its own name, relationship or traits, for ``Model(random=[...])``.

    Parameters
    ----------
    name
        What the results call its covariance matrix.
    column
        The column with its levels, or several joined by colons for an interaction. By default it
        is the name.
    relationship
        A pedigree or matrix of the levels, or the path of either. In an interaction it relates
        the levels of the first column, within each level of the others.
    traits
        The traits that it acts on; by default all.
    """

    name: str
    column: str | None = None
    relationship: Related = field(default=None, kw_only=True, repr=False)
    traits: str | Iterable[str] | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Maternal:
    """Maternal genetic effects, which covary with the direct ones, for ``Model(random=[...])``.

    Parameters
    ----------
    column
        The column with each record's dam, who is in the model's pedigree or matrix. Where it is
        empty, the individual has the pedigree's dam, or else one with no other relatives.
    traits
        The traits that dams affect; by default all.
    """

    column: str
    traits: str | Iterable[str] | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Dominance:
    """Dominance effects of the individuals, for ``Model(random=[...])``.

    Parameters
    ----------
    relationship
        Their dominance relationships. By default these come from the model's pedigree, or from the
        genotypes behind its genomic matrix.
    traits
        The traits that have dominance; by default all.
    """

    relationship: Related = field(default=None, repr=False)
    traits: str | Iterable[str] | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Legendre:
    """A random regression for the genetic and permanent terms, for ``Model(regression=...)``.

    Parameters
    ----------
    column
        The covariate, such as age.
    degree
        The highest k of the terms √(k + ½)Pₖ, which start at k = 0.
    range
        The values that stand for −1 and 1. By default, the least and the greatest in the records.
    """

    column: str
    degree: int = 2
    range: tuple[float, float] | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Spatial:
    """A trend over the plots of a field, as AR1 × AR1, for ``Model(random=[...])``.

    Plots that are i rows and j columns apart have the correlation ρ_rowⁱ ρ_columnʲ. The term's
    matrix is called ``spatial``. The residual is the nugget, and ``residual=False`` drops it.

    Parameters
    ----------
    row, column
        The columns with each plot's position, in whole numbers. A gap in the numbers is distance.
    by
        The column with the sites, which are independent and share the two autocorrelations.
    traits
        The traits that have the trend; by default all.
    start
        The two autocorrelations that a fit starts from, and that `simulate` uses. A fit's model
        has the estimates here.
    """

    row: str
    column: str
    by: str | None = None
    traits: str | Iterable[str] | None = field(default=None, kw_only=True)
    start: tuple[float, float] = field(default=(0.5, 0.5), kw_only=True)


Random: TypeAlias = str | Term | Maternal | Dominance | Spatial


MOST_DEGREE = 10

_RESERVED = {"genetic", "residual", "phenotypic", "heritability", "canonical_eigenvalues"}
_RESERVED |= {"trait", "trait_other", "chain", "draw", "component", "psi", "drop"}
_RESERVED |= {"converged", "log_likelihood", "covariances", "reml", "penalty"}
# Models that do not use these names for their results may give them to terms.
_TAKEN = {
    "permanent": {"permanent"},
    "maternal": {"maternal", "direct_maternal", "maternal_trait"}
    | {"maternal_heritability", "total_heritability"},
    "regression": {"coefficient", "coefficient_other", "position", "heritability_trajectory"}
    | {"genetic_coefficient", "permanent_coefficient", "genetic_average", "permanent_average"},
    "residual_by": {"level", "heritability_by_level"},
}


class Further(NamedTuple):
    """A further random term: how it was stated, and the columns and traits that that means."""

    stated: Random
    name: str
    columns: tuple[str, ...]
    traits: tuple[str, ...]
    relationship: Relationship | None


def listed(value: Any) -> list[Any]:
    """Return nothing, one item or several as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def as_relationship(given: Any) -> Relationship | None:
    """Return the pedigree or matrix that an argument stands for."""
    if given is None or isinstance(given, Pedigree | RelationshipMatrix):
        return given
    if isinstance(given, Relationship):
        given._check()
        return given
    if isinstance(given, str | os.PathLike):
        return read_related(given)
    if isinstance(given, pd.DataFrame) and given.shape[0] == given.shape[1]:
        return RelationshipMatrix(given)
    raise InputError(
        "relationship must be a Pedigree, a RelationshipMatrix, the path of either, or a square "
        "DataFrame. Use read_pedigree(table) for a table of parents, and "
        "RelationshipMatrix(values, ids) for an array."
    )


def with_columns(item: Any, change: Callable[[Any], Any]) -> Any:
    """Return a term or a regression with a function applied to the name of each of its columns."""
    if getattr(item, "traits", None):
        item = replace(item, traits=[change(trait) for trait in listed(item.traits)])
    if item is None or isinstance(item, Dominance):
        return item
    if isinstance(item, Term):
        return replace(item, column=with_columns(item.column or item.name, change))
    if isinstance(item, Spatial):
        by = None if item.by is None else change(item.by)
        return replace(item, row=change(item.row), column=change(item.column), by=by)
    if isinstance(item, Maternal | Legendre):
        return replace(item, column=change(item.column))
    return ":".join(str(change(part)) for part in str(item).split(":"))


def _columns_of(text: Any, columns: list[str], where: str) -> tuple[str, ...]:
    """Read ``a:b`` as an interaction, unless a column has that very name."""
    whole = fold(text) in map(fold, columns)
    parts = [text] if whole else [part.strip() for part in str(text).split(":")]
    found = tuple(find_column(part, columns, where) for part in parts)
    if len(set(found)) < len(found):
        raise InputError(f"The interaction {text!r} names a column twice.")
    return found


def _chosen(name: str, given: Any, traits: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return the traits that a term was restricted to, in the model's order; None if it was not."""
    if given is None:
        return None
    if not (chosen := {trait for own in listed(given) for trait in traits_named(own, traits)}):
        raise InputError(f"The term {name!r} must act on at least one trait.")
    return tuple(trait for trait in traits if trait in chosen)


def _spatial(item: Spatial, traits: tuple[str, ...], columns: list[str], where: str) -> Further:
    own = tuple(find_column(n, columns, where) for n in (item.row, item.column, *listed(item.by)))
    if len(set(own)) < len(own) or len(own) > 3:
        raise InputError(
            f"A spatial term takes a row, a column and perhaps a site, all different: {some(own)}."
        )
    try:
        by_row, by_column = map(float, item.start)
    except (TypeError, ValueError):
        by_row = by_column = np.nan
    if not (abs(by_row) < 1.0 and abs(by_column) < 1.0):
        raise InputError(f"start must be two numbers between −1 and 1, not {item.start!r}.")
    acts = _chosen("spatial", item.traits, traits)
    stated = Spatial(*own, traits=acts, start=(by_row, by_column))
    return Further(stated, "spatial", own, acts or traits, None)


def further_term(
    item: Any, identity: Any, traits: tuple[str, ...], columns: list[str], where: str
) -> Further:
    """Resolve an item of ``random`` other than `Maternal`."""
    if isinstance(item, Dominance):
        related = as_relationship(item.relationship)
        if isinstance(related, Pedigree):
            raise InputError("Dominance takes a matrix. With none, it uses the model's pedigree.")
        acts = _chosen("dominance", item.traits, traits)
        return Further(
            Dominance(related, traits=acts), "dominance", (identity,), acts or traits, related
        )
    if isinstance(item, Spatial):
        return _spatial(item, traits, columns, where)
    if isinstance(item, Legendre):
        raise InputError("Give a Legendre as regression=, not among the random terms.")
    if not isinstance(item, Term):
        own = _columns_of(item, columns, where)
        return Further(":".join(own), ":".join(own), own, traits, None)
    if not isinstance(item.name, str) or not item.name.strip():
        raise InputError(f"A term needs a name, not {item.name!r}.")
    own = _columns_of(item.column or item.name, columns, where)
    acts = _chosen(item.name, item.traits, traits)
    related = as_relationship(item.relationship)
    if isinstance(related, Pedigree) and len(related.groups):
        raise InputError(f"The pedigree of the term {item.name!r} cannot have genetic groups.")
    stated = Term(item.name, ":".join(own), relationship=related, traits=acts)
    return Further(stated, item.name, own, acts or traits, related)


def check_names(names: list[str], **features: object) -> None:
    """Refuse names of terms that the results could not hold."""
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Each random term can be named once: {some(repeated)}.")
    taken = _RESERVED.union(*(_TAKEN[feature] for feature, used in features.items() if used))
    for name in names:
        if "/" in name:
            raise InputError(
                f"The random term {name!r} has a slash in its name, which draws and saved results "
                "cannot hold. Rename the column."
            )
        if (
            name in taken
            or name.endswith("_correlation")
            or (features["residual_by"] and name.startswith("residual["))
        ):
            raise InputError(
                f"The random term {name!r} has a name that the results use for something else. "
                "Rename the column."
            )


def checked_regression(given: Any, columns: list[str], where: str) -> Legendre | None:
    """Resolve the argument ``regression``."""
    if given is None:
        return None
    if not isinstance(given, Legendre):
        raise InputError(f'regression must be like Legendre("age", degree=2), not {given!r}.')
    if not isinstance(given.degree, Integral) or not 1 <= given.degree <= MOST_DEGREE:
        raise InputError(f"The degree must be from 1 to {MOST_DEGREE}, not {given.degree!r}.")
    span = None
    if given.range is not None:
        try:
            low, high = map(float, given.range)
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise InputError(f"The range must be two numbers in rising order, not {given.range!r}.")
        span = low, high
    return Legendre(find_column(given.column, columns, where), int(given.degree), range=span)


_FAMILIES = {"half-sib": 0.25, "full-sib": 0.5, "clonal": 1.0}


@dataclass(frozen=True)
class Settings:
    """The arguments of `Model`, with each column under its name in the data."""

    traits: tuple[str, ...]
    id: str | None
    formulas: dict[str, Formula]
    further: tuple[Further, ...]
    permanent: bool
    weights: str | None
    family: str | float | None
    missing: tuple[float | str, ...]
    maternal: str | None = None
    regression: Legendre | None = None
    residual_by: str | None = None
    responses: dict[str, ResponseFamily] = field(default_factory=dict)
    individual: str | None = None
    # The traits of the maternal and of the permanent effects, where not all have them.
    restricted: dict[str, tuple[str, ...]] = field(default_factory=dict)
    shared: Formula | None = None
    # The two traits that stand for each column with a hurdle: any or none, and the count.
    hurdles: dict[str, tuple[str, str]] = field(default_factory=dict)
    error_variances: dict[str, str] = field(default_factory=dict)
    without_residual: tuple[str, ...] = ()

    @property
    def size_columns(self) -> dict[str, str]:
        """The column of trials, exposures or marks of censoring, for each trait that has one."""
        named = {trait: getattr(own, "column", None) for trait, own in self.responses.items()}
        return {trait: column for trait, column in named.items() if column}

    @property
    def beside(self) -> list[str]:
        """The columns that go with a trait's records: sizes and error variances."""
        return list(dict.fromkeys([*self.size_columns.values(), *self.error_variances.values()]))

    def needed_by(self, trait: str) -> set[str]:
        """Return the columns without which a record of a trait is left out."""
        needed = {self.id, self.individual, self.weights, self.residual_by, *self.along}
        needed |= {name for term in self.further if trait in term.traits for name in term.columns}
        needed |= {self.maternal} if trait in self.traits_of("maternal") else set()
        return {name for name in (*needed, *self.fixed_of(trait)) if name is not None}

    @property
    def all_formulas(self) -> list[Formula]:
        """The distinct formulas of the traits, and then any shared one."""
        return list(dict.fromkeys([*self.formulas.values(), *listed(self.shared)]))

    def fixed_of(self, trait: str) -> tuple[str, ...]:
        """Return the columns that a trait's fixed effects are made of, shared ones included."""
        return self.formulas[trait].columns + (self.shared.columns if self.shared else ())

    @property
    def ids(self) -> list[str]:
        """The column of the genetic term, if there is one."""
        return listed(self.id)

    def traits_of(self, effect: str) -> tuple[str, ...]:
        """Return the traits that have the ``maternal`` or the ``permanent`` effect."""
        return self.restricted.get(effect, self.traits)

    @property
    def random(self) -> tuple[str, ...]:
        """The columns with the levels of further terms, of the dams and of individuals."""
        columns = [name for term in self.further for name in term.columns]
        return tuple(dict.fromkeys([*columns, *listed(self.maternal), *listed(self.individual)]))

    @property
    def spatial(self) -> Further | None:
        """The spatial term, if there is one."""
        return next((term for term in self.further if isinstance(term.stated, Spatial)), None)

    @property
    def along(self) -> list[str]:
        """The column of the regression, if there is one."""
        return [] if self.regression is None else [self.regression.column]

    @property
    def within_family(self) -> float:
        """The relationship between two members of a family; above 1 for inbred lines."""
        return _FAMILIES[self.family] if isinstance(self.family, str) else self.family or 1.0

    @property
    def relatedness(self) -> float:
        """The share of a member's genetic variance that its family has in common."""
        return min(self.within_family, 1.0)

    def to_dict(self) -> dict[str, Any]:
        """Return keyword arguments for `Model`."""
        texts = {trait: formula.text for trait, formula in self.formulas.items()}
        random = [term.stated for term in self.further]
        random += [
            Maternal(c, traits=self.restricted.get("maternal")) for c in listed(self.maternal)
        ]
        response = {trait: own.stated for trait, own in self.responses.items()}
        link = {t: "logit" for t, own in self.responses.items() if getattr(own, "logit", False)}
        link = {t: name for t, name in link.items() if isinstance(response[t], str | list)}
        for name, (first, second) in self.hurdles.items():
            del response[first], response[second]
            response[name] = ":".join(["hurdle", *listed(self.size_columns.get(second))])
        optional: dict[str, Any] = {"regression": self.regression, "residual_by": self.residual_by}
        optional |= {"link": link or None, "error_variance": dict(self.error_variances) or None}
        if self.without_residual:
            optional["residual"] = [t for t in self.traits if t not in self.without_residual]
        optional["individual"] = self.individual
        optional["shared"] = self.shared.text if self.shared else None
        return {
            "traits": list(self.traits),
            "id": self.id,
            "fixed": texts[self.traits[0]] if len(set(texts.values())) == 1 else texts,
            "random": random,
            "permanent": list(self.restricted.get("permanent", ())) or self.permanent,
            "weights": self.weights,
            "family": self.family,
            "missing": list(self.missing),
            **{name: value for name, value in optional.items() if value is not None},
            **({"response": response} if response else {}),
        }


def resolve(columns: list[str], where: str, **given: Any) -> Settings:
    """Check the arguments of `Model` against the columns of the data."""
    traits, hurdles = stated_traits(listed(given["traits"]), given["response"], columns, where)
    identity = None if given["id"] is None else find_column(given["id"], columns, where)
    weights, by, individual = (
        _optional(kind, given[kind], columns, where)
        for kind in ("weights", "residual_by", "individual")
    )
    if not traits:
        raise InputError("Name at least one trait.")
    random, regression = (
        listed(given["random"]),
        checked_regression(given["regression"], columns, where),
    )
    maternal = [item for item in random if isinstance(item, Maternal)]
    dams = [find_column(item.column, columns, where) for item in maternal]
    chosen = {"maternal": maternal[0].traits} if maternal else {}
    if not isinstance(permanent := given["permanent"], Integral | np.bool_ | None):
        chosen["permanent"], permanent = permanent, True
    restricted = {name: _chosen(name, own, traits) for name, own in chosen.items()}
    if identity is None:
        stated = {"permanent": permanent, "family": given["family"], "regression": regression}
        stated |= {type(i).__name__: True for i in random if isinstance(i, Maternal | Dominance)}
        if needy := [name for name, value in stated.items() if value]:
            raise InputError(f"Without id (--id) a model cannot have {some(needy)}.")
    further = tuple(
        further_term(item, identity, traits, columns, where)
        for item in random
        if not isinstance(item, Maternal)
    )
    if len(dams) > 1 or identity in dams:
        raise InputError("A model can have one Maternal term, on another column than id.")
    if given["family"] is not None and (dams or regression):
        raise InputError(
            "Maternal effects and regressions do not go with family. Let id name the individual, "
            "and give a pedigree."
        )
    others = {
        *listed(identity),
        *dams,
        *listed(by),
        *(name for term in further for name in term.columns),
    }
    others |= set(listed(individual))
    named = [
        *traits,
        *hurdles,
        *listed(weights),
        *others | ({regression.column} if regression else set()),
    ]
    if repeated := sorted({name for name in named if named.count(name) > 1}):
        raise InputError(
            f"A column can be named once among traits, id, random and weights: {some(repeated)}."
        )
    features = {"permanent": permanent, "regression": regression, "residual_by": by}
    check_names([term.name for term in further], maternal=dams, **features)
    texts = _formula_texts(given["fixed"], traits)
    formulas = _parsed({trait: texts.get(trait, "1") for trait in traits}, columns, where)
    shared = None if given["shared"] is None else parse(given["shared"], columns, where, "shared")
    for trait, formula in formulas.items():
        own = {trait, *(name for name, pair in hurdles.items() if trait in pair)}
        if own & {*formula.columns, *(shared.columns if shared else ())}:
            raise InputError(f"Trait {trait!r} cannot be among its own fixed effects.")
    responses = stated_responses(given["response"], given["link"], traits, hurdles, columns, where)
    known = stated_error_variances(given["error_variance"], traits, responses, columns, where)
    kept = given["residual"]
    if not isinstance(kept, list):
        kept = bool(kept) if isinstance(kept, Integral | np.bool_) else kept is None or listed(kept)
    in_field = [t for term in further if isinstance(term.stated, Spatial) for t in term.traits]
    bare = without_residual(kept, traits, hurdles, responses, {*known, *in_field})
    if bare and (by or (weights and bare == traits)):
        raise InputError(
            f"{'residual_by' if by else 'weights'} acts on the residual, which is left out for "
            f"{some(map(repr, bare))}."
        )
    normal_only = {"weights": weights, "residual_by": by, "shared": shared}
    if responses and any(normal_only.values()):
        raise InputError(
            f"{next(filter(normal_only.get, normal_only))} needs every trait to be normal, and "
            f"response says otherwise of {some(map(repr, responses))}."
        )
    settings = Settings(
        traits,
        identity,
        formulas,
        further,
        bool(permanent),
        weights,
        _family(given["family"]),
        tuple(map(_code, listed(given["missing"]))),
        dams[0] if dams else None,
        regression,
        by,
        responses,
        individual,
        {name: own for name, own in restricted.items() if own and own != traits},
        shared,
        hurdles,
        known,
        bare,
    )
    if both := [name for name in settings.beside if name in named and name not in settings.along]:
        raise InputError(
            "A column of trials, exposures, marks of censoring or error variances cannot also be "
            f"a trait, an ID, a random term or a weight: {some(both)}. If that is meant, give a "
            "copy of the column another name."
        )
    if individual and (individual == identity or settings.relatedness == 1.0):
        raise InputError(
            "individual names the members of the families in id, so it needs another column, and "
            "a family of half or full sibs. Otherwise id names the individual."
        )
    return settings


def _optional(kind: str, name: Any, columns: list[str], where: str) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str | int):
        raise InputError(f"{kind} must be the name of a column.")
    return find_column(name, columns, where)


def _parsed(texts: dict[str, Any], columns: list[str], where: str) -> dict[str, Formula]:
    """Parse each distinct formula once, as hundreds of traits may have the same."""
    distinct = {repr(text): text for text in texts.values()}
    found = {key: parse(text, columns, where) for key, text in distinct.items()}
    return {trait: found[repr(text)] for trait, text in texts.items()}


def _formula_texts(fixed: Any, traits: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(fixed, Mapping):
        return {} if fixed is None else dict.fromkeys(traits, fixed)
    # The formula of one part of a hurdle overrides that of both.
    stated = [(traits_named(name, traits), text) for name, text in fixed.items()]
    stated.sort(key=lambda pair: -len(pair[0]))
    return {trait: "1" if text is None else text for own, text in stated for trait in own}


def _family(family: Any) -> str | float | None:
    if family is None:
        return None
    share = _code(family)
    if isinstance(share, str):
        for name in _FAMILIES:
            if fold(name.replace("-", "")) == fold(share.replace("-", "")):
                return name
        raise unknown("family", family, _FAMILIES)
    if isinstance(family, bool) or not 0 < share <= 2:
        raise InputError(f"family must be {some(_FAMILIES)} or a number in (0, 2], not {family}.")
    return share


def _code(code: Any) -> float | str:
    """Return a number if the value spells one, as it does when it comes from a command line."""
    try:
        value = float(code if isinstance(code, Real) else str(code).replace("−", "-"))
    except ValueError:
        return str(code).strip()
    return value if math.isfinite(value) else str(code)
