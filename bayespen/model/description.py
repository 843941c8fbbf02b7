"""A model in words and tables."""

from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.display import MOST_TRAITS, Section, count, number
from bayespen.errors import joined, some
from bayespen.model.columns import looks_like_code
from bayespen.model.design import Design
from bayespen.model.notes import Notes
from bayespen.model.responses import Censored, Sized, written
from bayespen.model.specification import Settings, listed
from bayespen.relationship.base import Relationship


def note_readings(records: pd.DataFrame, settings: Settings, related: bool, notes: Notes) -> None:
    """Point out where the model may mean something other than the user intends."""
    for formula in settings.all_formulas:
        for name in formula.plain():
            values = records[name].dropna()
            plain = _kind(records, settings, name) == "covariate" and name not in settings.along
            if plain and looks_like_code(values.to_numpy()):
                spelled = name if name.isidentifier() else f"`{name}`"
                notes.add(
                    f"{name!r} is fitted as a covariate. If its {values.nunique():,} values stand "
                    f"for groups, write C({spelled})."
                )
    if settings.family is not None:
        notes.add(
            f"The levels of {settings.id!r} are families: the covariance between them is "
            f"{settings.within_family:g} times the genetic one, which is what the results report."
        )
    elif settings.id is not None and not related:
        notes.add(
            f"There is no relationship, so 'genetic' is the covariance between the levels of "
            f"{settings.id!r}. If they are sires or families, give family='half-sib' "
            "(--family half-sib) or 'full-sib' to get the additive genetic covariance."
        )


# Traits whose standard deviations differ by more than this factor are hardly in the same units.
_UNLIKE = 5.0


def note_shared_units(y: Array, traits: tuple[str, ...], notes: Notes) -> None:
    """Warn if traits that share coefficients seem to be on different scales."""
    spread = np.nanstd(y, axis=0)
    if (ratio := spread.max() / spread.min()) > _UNLIKE:
        notes.add(
            "A shared coefficient adds the same amount to every trait, in that trait's own units, "
            f"but the SD of {traits[spread.argmax()]!r} is {ratio:,.0f} times that of "
            f"{traits[spread.argmin()]!r}. Put the traits on one scale, or use fixed (--fixed).",
            serious=True,
        )


def describe(
    settings: Settings,
    records: pd.DataFrame,
    design: Design,
    related: Relationship | None,
    terms: tuple[str, ...],
    dropped: dict[str, list[str]],
    left_out: dict[str, int],
    notes: tuple[str, ...],
) -> dict[str, Any]:
    """Return how each column was understood, and which records were used."""
    traits = {}
    for t, (name, formula) in enumerate(settings.formulas.items()):
        values = design.y[:, t][~np.isnan(design.y[:, t])]
        traits[name] = {
            "records": len(values),
            "mean": float(values.mean()),
            "sd": float(values.std(ddof=min(1, len(values) - 1))),
            "fixed": formula.text,
            "fixed_columns": int(design.active[: design.own_columns, t].sum()),
            "dropped": list(dropped[name]),
        }
        if design.responses:
            kind, labels = design.responses[t].kind, design.responses[t].labels
            traits[name] |= {"response": kind, "categories": list(labels)}
            if labels:
                scores = design.responses[t].scores[values.astype(int)]
                traits[name] |= {"mean": float(scores.mean()), "sd": float(scores.std(ddof=1))}
        traits[name] |= _observation(settings, design, t)
    columns = []
    for name in dict.fromkeys(n for f in settings.all_formulas for n in f.columns):
        kind = _kind(records, settings, name)
        columns.append({"column": name, "role": f"fixed {kind}", **_extent(records[name], kind)})

    def role_of(effect: str, words: str) -> str:
        own = settings.restricted.get(effect)
        return f"{words} term" + (f", on {some(own)}" if own else "")

    first = len(design.terms) - len(settings.further)
    roles: list[Any] = [(settings.id, role_of(t.name, t.name)) for t in design.terms[:first]]
    roles += [(name, "individuals in families") for name in listed(settings.individual)]
    roles += [(name, role_of("maternal", "maternal genetic")) for name in listed(settings.maternal)]
    roles += [(name, "residual classes") for name in listed(settings.residual_by)]
    columns += [{"column": n, "role": role, **_extent(records[n], "factor")} for n, role in roles]
    for further, term in zip(settings.further, design.terms[first:], strict=True):
        name = ":".join(further.columns)
        role = "random term" if term.name == name else f"{term.name} term"
        role += ", related" * term.related
        role += f", on {some(further.traits)}" * (term.acts is not None)
        columns.append({"column": name, "role": role, "levels": len(np.unique(term.codes))})
    if settings.regression is not None:
        name, role = settings.along[0], f"random regression of degree {settings.regression.degree}"
        columns.append({"column": name, "role": role, **_extent(records[name], "covariate")})
    if settings.weights:
        extent = _extent(records[settings.weights], "covariate")
        columns.append({"column": settings.weights, "role": "residual weight", **extent})
    sized = [(t, own) for t, own in settings.responses.items() if isinstance(own, Sized)]
    roles = [(t, c, own.size_name) for t, own in sized if (c := own.column)]
    roles += [(trait, name, "error variances") for trait, name in settings.error_variances.items()]
    for trait, name, role in roles:
        seen = ~np.isnan(design.y[:, settings.traits.index(trait)])
        extent = _extent(records[name][seen], "covariate")
        columns.append({"column": name, "role": f"{role} of {trait}", **extent})
    along = settings.regression
    relationship: dict[str, Any] | None = None
    if related is not None:
        relationship = {"kind": related._kind, "individuals": len(related)}
        if groups := related._groups():
            relationship["groups"] = groups
    shared = settings.shared and {"formula": settings.shared.text, "columns": design.shared}
    return {
        "traits": traits,
        **({"shared": shared} if shared else {}),
        "columns": columns,
        "terms": list(terms),
        "relationship": relationship,
        "relatedness": settings.within_family,
        "regression": along and {**vars(along), "range": list(along.range or ())},
        "records": {"used": len(design.y), "left_out": dict(left_out)},
        "notes": list(notes),
    }


def _observation(settings: Settings, design: Design, t: int) -> dict[str, Any]:
    """Return whatever a trait has of a logit link, no residual, a hurdle and censored records."""
    family = design.families[t]
    found: dict[str, Any] = {"link": "logit"} if getattr(family, "logit", False) else {}
    found |= {} if design.has_residual[t] else {"residual": False}
    for name, pair in settings.hurdles.items():
        found |= {"hurdle": name} if settings.traits[t] in pair else {}
    if isinstance(family, Censored) and design.sizes is not None:
        sides = design.sizes[~np.isnan(design.y[:, t]), t]
        found["censored"] = {"above": int((sides > 0).sum()), "below": int((sides < 0).sum())}
    return found


def sections(description: dict[str, Any]) -> list[Section]:
    """Lay out the result of `describe`."""
    used, left_out = description["records"].values()
    lines = [f"{used:,} of {count(used + sum(left_out.values()), 'record')} used"]
    lines += [f"{size:,} left out: {reason}" for reason, size in left_out.items()]
    lines.append(f"covariance matrices: {', '.join(description['terms'])}")
    if shared := description.get("shared"):
        size = count(shared["columns"], "coefficient")
        lines.append(f"shared by all traits: {shared['formula']} ({size})")
    if relationship := description["relationship"]:
        size = count(relationship["individuals"], "individual")
        lines.append(f"relationship: {relationship['kind']} of {size}")
        if groups := relationship.get("groups"):
            lines.append(f"genetic groups, as fixed effects: {some(groups, 20)}")
    each = description["traits"]
    if bare := [name for name, own in each.items() if not own.get("residual", True)]:
        lines.append(f"no normal residual: {some(bare, 20)}")
    for name, own in each.items():
        if sides := [f"{n:,} {side} a limit" for side, n in own.get("censored", {}).items() if n]:
            lines.append(f"records of {name} that are censored: {', '.join(sides)}")
    traits = pd.DataFrame.from_dict(each, orient="index")
    traits = traits[["records", "mean", "sd", "fixed", "fixed_columns"]]
    kinds = [
        written(own["response"], own["categories"], "link" in own)
        for own in each.values()
        if "response" in own
    ]
    traits = traits.assign(response=kinds) if kinds else traits.copy()
    # The mean of a standardized trait is zero but for rounding.
    traits["mean"] = traits["mean"].where(traits["mean"].abs() > 1e-9 * traits["sd"], 0.0)
    traits = traits.rename(columns={"sd": "SD", "fixed_columns": "coefficients"})
    columns = [
        (
            column["column"],
            column["role"],
            count(column["levels"], "level")
            if "levels" in column
            else "{:g} to {:g}".format(*column["range"]),
        )
        for column in description["columns"]
    ]
    parts = [
        Section(f"Model of {count(len(traits), 'trait')}", lines),
        *([Section("Traits", traits)] if len(traits) <= MOST_TRAITS else _many_traits(traits)),
        Section("Columns", pd.DataFrame(columns, columns=["column", "used as", "values"])),
    ]
    return parts + [Section("Notes", joined(description["notes"]))] * bool(description["notes"])


def _many_traits(traits: pd.DataFrame) -> list[Section]:
    """Show the first traits and the last, and the extremes of all."""
    lines = []
    for name in ("records", "SD"):
        own = traits[name]
        ends = [f"{number(own[trait])} ({trait})" for trait in (own.idxmin(), own.idxmax())]
        lines += [f"{name} from {ends[0]} to {ends[1]}"] * bool(own.nunique() > 1)
    lines.append("to_dict(), --json and --out have every trait and every note.")
    shown = traits.iloc[[*range(5), -1]]
    return [Section("The first traits, and the last", shown), Section("All traits", lines)]


def _kind(records: pd.DataFrame, settings: Settings, name: str) -> str:
    formulas = settings.all_formulas
    if records[name].dtype != float or not any(name in formula.bare for formula in formulas):
        return "factor"
    coded = any(name in formula.coded for formula in formulas)
    return "covariate and factor" if coded else "covariate"


def _extent(column: pd.Series, kind: str) -> dict[str, Any]:
    if kind == "factor":
        return {"levels": int(column.nunique())}
    return {"range": [float(column.min()), float(column.max())]}
