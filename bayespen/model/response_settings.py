"""The arguments of a model that say how its traits were observed.

They are ``response``, ``link``, ``error_variance`` and ``residual``. A hurdle, as in
``offspring=hurdle``, makes two traits of one column: ``offspring[any]`` is binary, and
``offspring[count]`` is a count from 1, recorded where there are any.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayespen.errors import InputError, some, unknown
from bayespen.model.categories import as_label
from bayespen.model.responses import (
    FAMILIES,
    Binary,
    Binomial,
    Normal,
    Ordered,
    PositivePoisson,
    ResponseFamily,
    Sized,
)
from bayespen.relationship.labels import find_column, fold

KINDS = (*FAMILIES, "hurdle")
LINKS = ("probit", "logit")
# What other programs call these kinds, or their nearest relatives.
_ELSEWHERE = {
    "normal": "gaussian continuous",
    "binary": "bernoulli threshold probit logit logistic",
    "ordinal": "ordered categorical cumulative score",
    "binomial": "proportion multinomial2 betabinomial",
    "poisson": "count counts negativebinomial negbin nbinom nbinom2 quasipoisson",
    "positive-poisson": "ztpoisson truncatedpoisson",
    "censored": "cengaussian tobit survival",
    "hurdle": "hupoisson zapoisson zipoisson zip zeroinflated zeroinflatedpoisson",
}


class AllBut(list[Any]):
    """The traits without a residual, as ``--no-residual`` lists them, in place of the others."""


def hurdle_parts(name: object) -> tuple[str, str]:
    """Return the names of the two traits of a hurdle."""
    return f"{name}[any]", f"{name}[count]"


def traits_named(name: object, traits: Sequence[str]) -> tuple[str, ...]:
    """Return the trait that a name means, or both traits of a hurdle."""
    if isinstance(name, str) and name in traits:
        return (name,)
    known, parts = set(map(fold, traits)), hurdle_parts(name)
    whole = fold(name) not in known and set(map(fold, parts)) <= known
    return tuple(find_column(own, traits, "the traits") for own in (parts if whole else [name]))


def _by_trait(argument: str, given: Any, example: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{argument} is a dict by trait, such as {{{example}}}.")
    return given or {}


def _kind(text: str) -> tuple[str, str]:
    """Split ``binomial:eggs`` into the kind and the rest."""
    name, _, rest = text.partition(":")
    plain = fold(name).replace("-", "")
    for kind in KINDS:
        if plain == kind.replace("-", ""):
            return kind, rest.strip()
    for kind, others in _ELSEWHERE.items():
        if plain in others.split():
            raise InputError(
                f"There is no kind of response {name!r}. The nearest is {kind!r}. Choose from: "
                f"{some(KINDS)}."
            )
    raise unknown("kind of response", name, KINDS)


def stated_traits(
    names: Iterable[Any], response: Any, columns: list[str], where: str
) -> tuple[tuple[str, ...], dict[str, tuple[str, str]]]:
    """Return the traits, and the two that stand for each column with a hurdle.

    In a model's own records, a hurdle's column has been replaced by those two.
    """
    wholes = [name.removesuffix("[any]") for name in columns if name.endswith("[any]")]
    known = [*columns, *(name for name in wholes if name not in columns)]
    stated = _by_trait("response", response, '"sick": "binary"').items()
    found = [
        find_column(name, known, where)
        for name, kind in stated
        if isinstance(kind, str) and _kind(kind)[0] == "hurdle"
    ]
    hurdles = {name: hurdle_parts(name) for name in found}
    parts = [part for pair in hurdles.values() for part in pair]
    known = [*columns, *(name for name in (*hurdles, *parts) if name not in columns)]
    listed = [find_column(name, known, where) for name in names]
    traits = tuple(trait for name in listed for trait in hurdles.get(name, [name]))
    for name, pair in hurdles.items():
        if not set(pair) <= set(traits):
            raise InputError(f"{name!r} has a hurdle in response, so it must be among the traits.")
        if name not in columns:
            find_column(pair[1], columns, where)
    return traits, hurdles


def _family(trait: str, given: Any) -> ResponseFamily:
    if isinstance(given, ResponseFamily):
        for name in ("log_density", "moments") * (given.observed == "by density"):
            if getattr(type(given), name) is getattr(ResponseFamily, name):
                raise InputError(f"The response family of {trait!r}, {given}, needs a {name}.")
        return given
    if isinstance(given, str):
        kind, rest = _kind(given)
        family = FAMILIES.get(kind, PositivePoisson)()
        if isinstance(family, Sized):
            return replace(family, column=rest or None)
        given = rest.split(",") if rest else []
    elif isinstance(given, Sequence) and len(given):
        family = Binary() if len(given) == 2 else Ordered()
    else:
        raise InputError(
            f"The response of {trait!r} is one of {some(KINDS)}, or its categories, or an "
            "instance of a ResponseFamily."
        )
    if isinstance(family, Ordered):
        family = replace(family, labels=tuple(map(as_label, given)))
    size = len({label.casefold() for label in family.labels})
    if given and not (family.categorical and size == len(given) > 1 and all(family.labels)):
        raise InputError(
            f"Only a binary or ordinal response has categories, and they must be two or more that "
            f"differ. {trait!r} was given {some(map(repr, given))}."
        )
    return family


def stated_responses(
    response: Any,
    link: Any,
    traits: tuple[str, ...],
    hurdles: dict[str, tuple[str, str]],
    columns: list[str],
    where: str,
) -> dict[str, ResponseFamily]:
    """Return the families of the traits that are not normal."""
    found: dict[str, ResponseFamily] = {}
    parts = [part for pair in hurdles.values() for part in pair]
    for name, given in (response or {}).items():
        trait = find_column(name, [*traits, *hurdles], "the traits")
        if trait in parts:
            raise InputError(f"{trait!r} is part of a hurdle, and has no response of its own.")
        family = _family(trait, given)
        if isinstance(family, Sized) and family.column is not None:
            family = replace(family, column=find_column(family.column, columns, where))
        elif isinstance(family, Binomial):
            raise InputError(
                f"A binomial trait needs its column of trials, as in {trait}=binomial:COLUMN. "
                "With one trial in each record, make it binary."
            )
        if trait in hurdles:
            found[hurdles[trait][0]], trait = Binary(("no", "yes")), hurdles[trait][1]
        found[trait] = family
    for name, given in _by_trait("link", link, '"sick": "logit"').items():
        trait = traits_named(name, traits)[0]
        if fold(given) not in LINKS:
            raise unknown("link", given, LINKS)
        if not isinstance(family := found.get(trait, Normal()), Ordered | Binomial):
            raise InputError(
                f"Only a binary, ordinal or binomial trait has a choice of link, and {trait!r} is "
                f"{family}. Declare it with response (--response)."
            )
        found[trait] = replace(family, logit=fold(given) == "logit")
    return {t: found[t] for t in traits if t in found and found[t].kind != "normal"}


def stated_error_variances(
    given: Any,
    traits: tuple[str, ...],
    responses: dict[str, ResponseFamily],
    columns: list[str],
    where: str,
) -> dict[str, str]:
    """Return the column of known error variances, for each trait that has one."""
    found = {}
    for name, column in _by_trait("error_variance", given, '"yield": "variance"').items():
        trait = traits_named(name, traits)[0]
        if trait in responses:
            raise InputError(
                f"A known error variance is for a normal trait, and {trait!r} is "
                f"{responses[trait]}."
            )
        if not isinstance(column, str | int):
            raise InputError(f"The error variance of {trait!r} must be the name of a column.")
        found[trait] = find_column(column, columns, where)
    return found


def without_residual(
    kept: bool | list[Any],
    traits: tuple[str, ...],
    hurdles: dict[str, tuple[str, str]],
    responses: dict[str, ResponseFamily],
    covered: set[str],
) -> tuple[str, ...]:
    """Return the traits that lose their residual, given those that keep it: all, none or some.

    The records of ``covered`` traits each have another variance: a known error's, or their plot's.
    """
    named = (traits if kept else ()) if isinstance(kept, bool) else kept
    keep = {trait for name in named for trait in traits_named(name, traits)}
    keep = set(traits) - keep if isinstance(kept, AllBut) else keep
    # Under a probit link, only the count of a hurdle has a residual to lose.
    keep |= {a for a, b in hurdles.values() if responses[a].liability and b not in keep}
    lost = tuple(trait for trait in traits if trait not in keep)
    for trait in lost:
        family = responses.get(trait, Normal())
        if family.liability:
            why = "with a probit link, that is the link. The logit link (--link) needs none"
        elif isinstance(family, Normal) and trait not in covered:
            why = "a normal trait needs one, unless it has a spatial term or"
            why += " its error variances are known"
            why += " (--error-variance)" if family.kind == "normal" else " and it is not censored"
        else:
            continue
        raise InputError(f"Trait {trait!r} cannot be without a residual: {why}.")
    return lost
