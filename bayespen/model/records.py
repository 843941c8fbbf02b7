"""Which records a model uses, and why the others are left out."""

from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array, correlation
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.model.design import Term
from bayespen.model.individuals import with_unknown_dams
from bayespen.model.notes import Notes, Rows
from bayespen.model.specification import Settings, listed
from bayespen.relationship import Pedigree
from bayespen.relationship.base import Relationship
from bayespen.relationship.labels import encode, locate, near_miss


def select(
    frame: pd.DataFrame,
    settings: Settings,
    relationship: Relationship | None,
    rows: Rows,
    notes: Notes,
) -> tuple[pd.DataFrame, Array, list[Relationship | None], dict[str, int]]:
    """Return the usable records, their mask, relationships that cover them, and the losses.

    The relationships are that of the genetic term, and then one for each further term.
    """
    traits = list(settings.traits)
    seen = frame[traits].notna().to_numpy(copy=True)
    for trait, recorded in zip(traits, seen.any(axis=0), strict=True):
        if not recorded:
            raise InputError(f"Trait {trait!r} has no records.")
    left_out = {"no trait recorded": int((~seen.any(axis=1)).sum())}

    def leave_out(mask: Array, reason: str, which: Any) -> int:
        before = seen.any(axis=1)
        affected = int((mask & seen[:, which].any(axis=1)).sum())
        seen[:, which] &= ~mask[:, None]
        left_out[reason] = left_out.get(reason, 0) + int((before & ~seen.any(axis=1)).sum())
        return affected

    def cover(related: Relationship | None, column: str, users: Any) -> Relationship | None:
        if related is None or not seen[:, users].any():
            return related
        codes, labels = coded(frame[column].where(seen[:, users].any(axis=1)))
        absent = _absent(labels, related, column, notes)
        whose = "" if column == settings.id else f" in {column!r}"
        found = (
            f"({count(int(absent.sum()), 'ID')} of {len(labels):,}{whose}): {some(labels[absent])}."
        )
        if absent.any() and isinstance(related, Pedigree):
            notes.add(f"Not in the pedigree, so added as unrelated founders {found}", serious=True)
            return related._with_founders(labels[absent].sort_values())
        if absent.any():
            size = leave_out(
                np.append(absent, False)[codes], "not in the relationship matrix", users
            )
            notes.add(
                f"Left out: {count(size, 'record')} of individuals that are not in the "
                f"relationship matrix {found}",
                serious=True,
            )
        return related

    if (dams := settings.maternal) is not None and relationship is not None:
        affected = np.isin(traits, settings.traits_of("maternal"))
        gaps = frame[dams].isna().to_numpy() & frame[settings.id].notna().to_numpy()
        if (gaps & seen[:, affected].any(axis=1)).any():
            relationship = cover(relationship, str(settings.id), slice(None)) or relationship
            gaps &= seen[:, affected].any(axis=1)
            filled, relationship = with_unknown_dams(
                frame[settings.id], frame[dams], gaps, relationship, notes
            )
            frame = frame.assign(**{dams: filled})

    needs = [settings.needed_by(trait) for trait in traits]
    for name in frame.columns:
        users = [name in needed for needed in needs]
        gaps = frame[name].isna().to_numpy()
        if any(users) and gaps.any() and (size := leave_out(gaps, f"no {name}", users)):
            whom = "" if all(users) else f" for {some(np.array(traits)[users])}"
            notes.add(f"Left out{whom}: {count(size, 'record')} with no {name!r}.", serious=True)

    for column in settings.ids:
        relationship = cover(relationship, column, slice(None))
    for column in listed(settings.maternal):
        relationship = cover(relationship, column, np.isin(traits, settings.traits_of("maternal")))
    related = [relationship]
    related += [
        cover(t.relationship, t.columns[0], np.isin(traits, t.traits)) for t in settings.further
    ]
    if not seen.any():
        raise InputError(f"No record can be used. {' '.join(notes.serious)}")

    used = seen.any(axis=1)
    hidden = frame[traits].notna().to_numpy() & ~seen & used[:, None]
    if hidden.any():
        frame = frame.assign(**{t: frame[t].mask(hidden[:, i]) for i, t in enumerate(traits)})
    if settings.weights:
        _check_weights(frame[settings.weights].where(used), rows)
    counts = {reason: size for reason, size in left_out.items() if size}
    return frame if used.all() else frame[used], used, related, counts


def _is_other_parent(term: Term, genetic: Term) -> bool:
    """Tell whether a term is the other side of hybrids: related lines, crossed with the IDs."""
    if not term.related or term.name == "dominance":
        return False
    own, theirs = (set(each.levels[np.unique(each.codes)]) for each in (genetic, term))
    pairs = len(np.unique(genetic.codes.astype(np.int64) * len(term.levels) + term.codes))
    # A mate in the animal's own pedigree is not a parent of the record.
    mates = isinstance(term.relationship, Pedigree) and bool(own & set(term.levels))
    return pairs > max(len(own), len(theirs)) and not mates


def note_repeats(terms: tuple[Term, ...], individual: Array, y: Array, notes: Notes) -> None:
    """Warn if individuals have several records of a trait and no term for what those share."""
    size = np.count_nonzero(np.bincount(individual))
    if size == len(y):
        return
    for term in terms[1:]:
        if _is_other_parent(term, terms[0]):
            return
        if not term.related and len(term.levels) == size == len(
            np.unique(individual * size + term.codes)
        ):
            return
    most = np.max([np.bincount(individual, seen) for seen in ~np.isnan(y.T)], axis=0)
    if repeated := int((most > 1).sum()):
        notes.add(
            f"There are repeated records on {count(repeated, 'individual')} but no permanent-"
            "environment term, so heritability will be inflated. Give permanent=True "
            "(--permanent), or family if the IDs are those of sires or families.",
            serious=True,
        )


def coded(column: pd.Series) -> tuple[Array, pd.Index]:
    """Do as `encode`, without tidying the labels of a factor again."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return encode(column)
    codes, distinct = pd.factorize(column.array)
    return codes, distinct.categories[distinct.codes]


def _absent(labels: pd.Index, relationship: Relationship, column: str, notes: Notes) -> Array:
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


def _check_weights(weights: pd.Series, rows: Rows) -> None:
    wrong = np.flatnonzero(weights <= 0)
    if len(wrong):
        raise InputError(
            f"The weights in column {weights.name!r} must be positive, but {rows.name(wrong[0])} "
            f"has {weights.iloc[wrong[0]]:g} ({count(len(wrong), 'such record')}). If that stands "
            "for a missing weight, declare it with missing (--missing)."
        )


_DEPENDENT = 1e-11


def check_traits(y: Array, traits: tuple[str, ...], notes: Notes) -> None:
    """Refuse traits that carry no information of their own."""
    y = np.asfortranarray(y)
    seen = ~np.isnan(y)
    scaled = np.zeros(y.shape, order="F")
    for t, trait in enumerate(traits):
        rows = slice(None) if seen[:, t].all() else seen[:, t]
        values = y[:, t][rows]
        if not len(values):
            raise InputError(f"Trait {trait!r} has no records that can be used.")
        low, high = values.min(), values.max()
        if high - low <= 1e-13 * abs(high):
            raise InputError(f"Trait {trait!r} is constant: all its records are {low:g}.")
        scaled[:, t][rows] = (values - values.mean()) / (high - low)
    _check_pairs(scaled, seen, traits, notes)
    if not seen.all():
        scaled = scaled[seen.all(axis=1)]
        scaled -= scaled.sum(axis=0) / max(len(scaled), 1)
    _check_sums(scaled, traits)


def _check_pairs(scaled: Array, seen: Array, traits: tuple[str, ...], notes: Notes) -> None:
    # In complete data one column of weights serves for every trait.
    weights = (seen[:, :1] if seen.all() else seen).astype(float)
    together = np.broadcast_to(weights.T @ weights, (len(traits),) * 2)
    sums, size = scaled.T @ weights, np.maximum(together, 1)
    gram = scaled.T @ scaled
    raw = gram.diagonal()[:, None] if seen.all() else (scaled**2).T @ weights
    squares, products = raw - sums**2 / size, gram - sums * sums.T / size
    varied = (squares > 1e-12) & (squares.T > 1e-12)
    # A few shared records can lie on a line by chance.
    enough = together >= np.clip(np.minimum.outer(*[together.diagonal()] * 2), 3, 10)
    copies = varied & enough & (products**2 >= (1 - _DEPENDENT) * squares * squares.T)
    for i, j in np.argwhere(np.triu(copies, 1)):
        raise InputError(
            f"Traits {traits[i]!r} and {traits[j]!r} are copies or multiples of each other. "
            "Leave one out."
        )
    apart = [f"{traits[i]} and {traits[j]}" for i, j in np.argwhere(np.triu(together == 0))]
    if apart:
        notes.add(
            "These traits are never recorded together, so their residual covariance cannot be "
            f"estimated: {some(apart)}."
        )


def _check_sums(centred: Array, traits: tuple[str, ...]) -> None:
    if len(centred) < 2 * len(traits) + 10:
        return
    products = centred.T @ centred
    if products.diagonal().min() < 1e-12:
        return
    values, vectors = np.linalg.eigh(correlation(products))
    if values[0] < _DEPENDENT:
        involved = [repr(t) for t, v in zip(traits, vectors[:, 0], strict=True) if abs(v) > 1e-5]
        raise InputError(
            f"One of the traits {some(involved)} is a weighted sum of the others. Leave one out."
        )
