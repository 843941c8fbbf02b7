"""Patterns that stand for many traits, as ``wl*`` does for the bands wl400, wl402 and so on.

They are the shell's: ``*`` is any text, ``?`` one character, and ``[1-3]`` one of those listed. A
name is read as a pattern only if no column has that very name.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from bayespen.errors import InputError, some, unknown
from bayespen.io.tables.cells import ROW_NAMES
from bayespen.model.fixed import parse
from bayespen.model.notes import Notes
from bayespen.model.response_settings import AllBut
from bayespen.model.specification import Dominance, Spatial, listed
from bayespen.relationship.labels import fold

# The brackets of a hurdle's two traits are a part of their names.
_WILDCARD = re.compile(r"[*?]|\[(?!(?:any|count)\]$).+\]")


def _is_pattern(name: object, names: Iterable[Any]) -> bool:
    wild = isinstance(name, str) and _WILDCARD.search(name)
    return bool(wild) and fold(name) not in map(fold, names)


def _matches(pattern: str, names: Sequence[Any]) -> list[Any]:
    """Return the names that fit, in their order. Letter case counts unless none would."""
    found = [name for name in names if fnmatchcase(str(name), pattern)]
    return found or [n for n in names if fnmatchcase(str(n).casefold(), pattern.casefold())]


def expanded(given: Iterable[Any], names: Sequence[Any]) -> list[Any]:
    """Replace each pattern by those of its matches that are not listed already.

    One that matches nothing stays, for the caller to refuse like any unknown name.
    """
    own = [(name, _matches(name, names) if _is_pattern(name, names) else []) for name in given]
    taken = {fold(name) for name, matches in own if not matches}
    found: list[Any] = []
    for name, matches in own:
        before = set(map(str, found)) if matches else set()
        new = [each for each in matches if fold(each) not in taken and str(each) not in before]
        found += dict.fromkeys(new) if matches else [name]
    return found


def other_uses(given: dict[str, Any], columns: list[str], where: str) -> set[str]:
    """Return the folded names of the columns that a model uses, other than as traits."""

    def values(stated: Any) -> list[Any]:
        return list(stated.values()) if isinstance(stated, Mapping) else [stated]

    names = [ROW_NAMES, *(given[key] for key in ("id", "weights", "residual_by", "individual"))]
    names += [given["traits_by"], *(name for name in listed(given["join"]) if name is not True)]
    for item in [*given["random"], *listed(given["regression"])]:
        if isinstance(item, Spatial):
            names += [item.row, item.column, item.by]
        elif not isinstance(item, Dominance):
            text = str(getattr(item, "column", None) or getattr(item, "name", item))
            names += [text, *text.split(":")]
    for kind in values(given["response"]):
        names += [getattr(kind, "column", None), isinstance(kind, str) and kind.partition(":")[2]]
    for text in (*values(given["fixed"]), given["shared"]):
        names += parse(text, columns, where).columns if isinstance(text, str) else ()
    return {fold(name) for name in (*names, *values(given["error_variance"])) if name}


def trait_columns(given: dict[str, Any], columns: list[str], where: str, notes: Notes) -> list[Any]:
    """Return the ``traits`` of a model, with the columns that match in place of each pattern."""
    traits = given["traits"]
    if patterns := [name for name in traits if _is_pattern(name, columns)]:
        used = other_uses(given, columns, where)
        for pattern in patterns:
            if not (matches := _matches(pattern, columns)):
                raise unknown("column", pattern, columns, f"{where}, by name or as a pattern")
            others = [name for name in matches if fold(name) in used]
            if others == matches:
                raise InputError(
                    f"The pattern {pattern!r} matches only columns with another use in the model: "
                    f"{some(others)}."
                )
            if others:
                notes.add(
                    f"The pattern {pattern!r} also matches {some(others)}, which the model does "
                    "not take as traits, as they have another use."
                )
        traits = [n for n in expanded(traits, columns) if n in traits or fold(n) not in used]
    return list(traits)


def for_traits(given: dict[str, Any], groups: Mapping[str, list[str]]) -> dict[str, Any]:
    """Return the arguments of a model with traits in place of patterns, and of ``groups``.

    Those are further names, folded, that stand for several traits. In a dict by trait, a trait's
    name overrides a pattern or a group, and a later one of those an earlier one.
    """
    traits = given["traits"]

    def members(name: Any) -> list[Any]:
        return [name] if name in traits else groups.get(fold(name), [name])

    def chosen(stated: Any) -> Any:
        if not isinstance(stated, str | list | tuple):
            return stated
        names = [trait for name in listed(stated) for trait in members(name)]
        return (AllBut if isinstance(stated, AllBut) else list)(expanded(names, traits))

    def by_trait(stated: Any) -> Any:
        if not isinstance(stated, Mapping):
            return stated
        single = [key for key in stated if members(key) == [key] and not _is_pattern(key, traits)]
        named = {key: stated[key] for key in single}
        taken = set(map(fold, named))
        each = ((t, stated[key]) for key in stated if key not in named for t in chosen([key]))
        return {trait: value for trait, value in each if fold(trait) not in taken} | named

    def term(item: Any) -> Any:
        return replace(item, traits=chosen(item.traits)) if getattr(item, "traits", None) else item

    return {
        **given,
        "random": list(map(term, given["random"])),
        **{key: chosen(given[key]) for key in ("permanent", "residual")},
        **{key: by_trait(given[key]) for key in ("fixed", "response", "link", "error_variance")},
    }
