"""Which records a model uses, and why the others are left out."""

from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.model.columns import as_factor, as_numbers, is_covariate, look_alikes
from bayespen.model.design import Term
from bayespen.model.notes import Notes
from bayespen.model.settings import Settings
from bayespen.relationship import Pedigree, RelationshipMatrix
from bayespen.relationship.labels import encode, locate, near_miss

Relationship = Pedigree | RelationshipMatrix | None


def typed_columns(data: pd.DataFrame, settings: Settings, notes: Notes) -> pd.DataFrame:
    """Return the columns that the model names, each as floats or as a Categorical of labels."""
    columns: dict[str, Any] = {t: as_numbers(data[t], settings.missing) for t in settings.traits}
    if settings.weights:
        columns[settings.weights] = as_numbers(data[settings.weights])
    groups = (settings.id, *settings.random)
    formulas = settings.formulas.values()
    for name in dict.fromkeys(name for formula in formulas for name in formula.columns):
        if name in columns:
            continue
        if any(name in formula.bare for formula in formulas) and is_covariate(data[name]):
            columns[name] = as_numbers(data[name])
        elif name not in groups:
            columns[name] = as_factor(data[name])
            if alike := look_alikes(columns[name].categories):
                notes.add(
                    f"These levels of {name!r} differ only in letter case, and were kept apart: "
                    f"{some(alike)}.",
                    serious=True,
                )
    for name in groups:
        if name not in columns:
            columns[name] = as_factor(data[name])
    return pd.DataFrame(columns, index=data.index)


def select(
    frame: pd.DataFrame, settings: Settings, relationship: Relationship, notes: Notes
) -> tuple[pd.DataFrame, Relationship, dict[str, int]]:
    """Return the usable records, the relationship that covers them, and counts of the others."""
    traits = list(settings.traits)
    seen = frame[traits].notna().to_numpy(copy=True)
    for trait, recorded in zip(traits, seen.any(axis=0), strict=True):
        if not recorded:
            raise InputError(f"Trait {trait!r} has no records.")
    left_out = {"no trait recorded": int((~seen.any(axis=1)).sum())}

    def leave_out(rows: Array, reason: str, which: Any = slice(None)) -> int:
        before = seen.any(axis=1)
        affected = int((rows & seen[:, which].any(axis=1)).sum())
        seen[:, which] &= ~rows[:, None]
        left_out[reason] = int((before & ~seen.any(axis=1)).sum())
        return affected

    for name in frame.columns:
        needed = name in (settings.id, settings.weights, *settings.random)
        users = [needed or name in settings.formulas[t].columns for t in traits]
        gaps = frame[name].isna().to_numpy()
        if any(users) and gaps.any() and (size := leave_out(gaps, f"no {name}", users)):
            whom = "" if all(users) else f" for {some(np.array(traits)[users])}"
            notes.add(f"Left out{whom}: {count(size, 'record')} with no {name!r}.", serious=True)
    if not seen.any():
        raise InputError(f"No record can be used. {' '.join(notes.serious)}")

    if relationship is not None:
        codes, labels = encode(frame[settings.id].where(seen.any(axis=1)))
        absent = _absent(labels, relationship, settings.id, notes)
        listed = f"({count(int(absent.sum()), 'ID')} of {len(labels):,}): {some(labels[absent])}."
        if absent.any() and isinstance(relationship, Pedigree):
            relationship = relationship._with_founders(labels[absent].sort_values())
            notes.add(f"Not in the pedigree, so added as unrelated founders {listed}", serious=True)
        elif absent.any():
            size = leave_out(np.append(absent, False)[codes], "not in the relationship matrix")
            notes.add(
                f"Left out: {count(size, 'record')} of individuals that are not in the "
                f"relationship matrix {listed}",
                serious=True,
            )

    hidden = frame[traits].notna().to_numpy() & ~seen & seen.any(axis=1)[:, None]
    if hidden.any():
        frame = frame.assign(**{t: frame[t].mask(hidden[:, i]) for i, t in enumerate(traits)})
    if settings.weights:
        _check_weights(frame[settings.weights].where(seen.any(axis=1)))
    records = frame if seen.any(axis=1).all() else frame[seen.any(axis=1)]
    return records, relationship, {reason: size for reason, size in left_out.items() if size}


def random_terms(
    records: pd.DataFrame, settings: Settings, relationship: Relationship
) -> tuple[Term, ...]:
    """Return the genetic term and the further ones."""
    codes, levels = encode(records[settings.id])
    terms = [Term("genetic", levels, codes)]
    if relationship is not None:
        ids = relationship.ids
        terms = [Term("genetic", ids, locate(ids, levels)[codes], relationship)]
    if settings.permanent:
        terms.append(Term("permanent", levels, codes))
    for name in settings.random:
        codes, levels = encode(records[name])
        terms.append(Term(name, levels, codes))
    return tuple(terms)


def note_repeats(terms: tuple[Term, ...], y: Array, notes: Notes) -> None:
    """Warn if individuals have several records of a trait and no term for what those share."""
    individual = terms[0].codes
    size = len(np.unique(individual))
    if size == len(y):
        return
    for term in terms[1:]:
        if len(term.levels) == size == len(np.unique(individual * size + term.codes)):
            return
    most = np.max([np.bincount(individual, seen) for seen in ~np.isnan(y.T)], axis=0)
    if repeated := int((most > 1).sum()):
        notes.add(
            f"There are repeated records on {count(repeated, 'individual')} but no permanent-"
            "environment term, so heritability will be inflated. Give permanent=True "
            "(--permanent), or family if the IDs are those of sires or families.",
            serious=True,
        )


def _absent(
    labels: pd.Index, relationship: Pedigree | RelationshipMatrix, column: str, notes: Notes
) -> Array:
    absent = locate(relationship.ids, labels) < 0
    if not absent.any():
        return absent
    kind = "pedigree" if isinstance(relationship, Pedigree) else "relationship matrix"
    hint = ""
    if pair := near_miss(relationship.ids, labels[absent]):
        hint = (
            "IDs must match exactly, with letter case and leading zeros: the data have "
            f"{pair[0]!r} where the {kind} has {pair[1]!r}."
        )
        notes.add(hint)
    if absent.all():
        raise InputError(
            f"No ID in column {column!r} ({some(labels, 4)}) is in the {kind} "
            f"({some(relationship.ids[:4])}, …). {hint}".strip()
        )
    return absent


def _check_weights(weights: pd.Series) -> None:
    wrong = np.flatnonzero(weights <= 0)
    if len(wrong):
        raise InputError(
            f"The weights in column {weights.name!r} must be positive, but row {wrong[0] + 1} has "
            f"{weights.iloc[wrong[0]]:g} ({count(len(wrong), 'such record')})."
        )
