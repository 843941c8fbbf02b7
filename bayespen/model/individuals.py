"""Who the records are of: members of families, young of unknown dams, and traits measured once.

In a family model, members share cG, and the rest of the genetic variance, (1 − c)G, belongs to each
member. With one record each, that is part of the record's residual. With repeated records it is
common to all of an individual's records, so the model must know the individuals.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.model.columns import as_factor
from bayespen.model.design import Incidence, Term
from bayespen.model.fixed import fixed_matrix, full_rank, with_shared
from bayespen.model.notes import Notes
from bayespen.model.specification import Settings
from bayespen.relationship import Pedigree
from bayespen.relationship.base import Relationship
from bayespen.relationship.headings import role_of
from bayespen.relationship.labels import fold, locate

_MEMBERS = ("subject", "specimen", "daughter", "son", "fly", "larva", "beetle", "mouse", "person")
_GROUPS = ("litter", "brood", "clutch", "nest", "pen", "cage", "tank", "vial", "plot", "family")
# A trait was copied if its repeats all agree, and the log of the chance of that is below this.
_NO_CHANCE = -20.0


def _codes(records: pd.DataFrame, columns: list[str]) -> Array:
    """Return a code for each combination of some columns, with −1 where one is missing."""
    keys = records[columns].reset_index(drop=True)
    groups = keys.groupby(columns, observed=True, sort=False).ngroup()
    return groups.fillna(-1).to_numpy(int)


def individual_codes(records: pd.DataFrame, settings: Settings) -> Array:
    """Return each record's individual. Those of a family model may be numbered within families."""
    return _codes(records, [*settings.ids, *filter(None, [settings.individual])])


def names_individuals(name: object) -> bool:
    """Tell whether a heading is a usual one for a column of individuals."""
    return role_of(name) == "id" or fold(name).removesuffix("id") in _MEMBERS


def _divides_families(column: pd.Series, families: pd.Series, seen: Array) -> bool:
    """Tell whether each level lies in one family, some with two records of a trait."""
    codes, levels = pd.factorize(column)
    if (codes < 0).any() or not families.nunique() < len(levels) < len(codes):
        return False
    nested = len(set(zip(codes, families, strict=True))) == len(levels)
    return nested and any(np.bincount(codes[own]).max(initial=0) > 1 for own in seen.T)


def _too_alike(records: pd.DataFrame, settings: Settings, levels: Array) -> bool:
    """Tell whether a level's records vary by less than (1 − c)G, as no two relatives' can."""
    formulas = {
        t: formula for t, formula in settings.formulas.items() if t not in settings.responses
    }
    if not formulas:
        return False
    y, share = records[list(formulas)].to_numpy(float), settings.relatedness
    own = fixed_matrix(records, formulas)
    x, _, wanted, _ = with_shared(*own, records, settings.shared, formulas)
    families = _codes(records, settings.ids)
    for traits, rows, span in full_rank(x, wanted, y)[1]:
        keys = [families[rows], levels[rows]]
        table = pd.DataFrame(span.residuals(y[rows][:, traits])).groupby(keys)
        means = table.mean().groupby(level=0)
        between = means.mean().var() - (means.var() / means.count()).mean()
        if (table.var().mean() < (1.0 - share) / share * between).any():
            return True
    return False


def with_individual(
    data: pd.DataFrame, typed: pd.DataFrame, settings: Settings, notes: Notes
) -> Settings:
    """Find the random term of a family model that names individuals with repeated records.

    ``typed`` has the columns of ``data`` that the model names.
    """
    if settings.relatedness == 1.0 or settings.individual:
        return settings
    traits = list(settings.traits)
    usable = typed.drop(columns=traits).notna().all(axis=1) & typed[traits].notna().any(axis=1)
    records, data = typed[usable.to_numpy()], data[usable.to_numpy()]
    seen, families = records[traits].notna().to_numpy(), records[settings.id]
    for term in settings.further:
        names = [name for name in term.columns if name != settings.id]
        if len(names) != 1 or role_of(names[0]) == "sire":
            continue
        name, levels = names[0], _codes(records, list(term.columns))
        if not _divides_families(pd.Series(levels), families, seen):
            continue
        group = fold(name) in _GROUPS or fold(name).startswith(("dam", "mother"))
        named = names_individuals(name)
        if named or (not group and _too_alike(records, settings, levels)):
            why = "" if named else ", as their records are more alike than those of sibs can be"
            notes.add(
                f"The levels of {name!r} were taken as individuals with repeated records{why}. "
                "Their variance is what is not additive genetic.",
                serious=not named,
            )
            return replace(settings, individual=name)
        if not group and role_of(name) != "dam":
            notes.add(
                f"Records with the same {name!r} were taken to be of different individuals. If "
                f"they are of one, give individual={name!r} (--individual {name})."
            )
    for name, column in data.items():
        spare = name not in records and names_individuals(name)
        if spare and _divides_families(column, families, seen):
            notes.add(
                f"{name!r} seems to name individuals with repeated records, but each record was "
                f"taken as another member of its family. Add {name!r} to the random terms.",
                serious=True,
            )
    return settings


def within_families(families: Term, records: pd.DataFrame, settings: Settings) -> Term:
    """Return the genetic term on individuals, given that on families.

    Its levels are the families, with the covariance cG ⊗ A, and then the individuals. Each of those
    has its family's value, plus one of its own with the covariance (1 − c)G.
    """
    codes = individual_codes(records, settings)
    rows = np.unique(codes, return_index=True)[1]
    own, levels = families.codes[rows], families.levels
    names = levels[own] + ":" + records[settings.individual].iloc[rows].astype(str).array
    above = families.relationship if families.related else Pedigree._of_founders(levels)
    related = above._with_members(pd.Index(names, dtype=str), own, settings.relatedness)
    return replace(families, relationship=related, incidence=Incidence.of(len(levels) + codes))


def with_unknown_dams(
    ids: pd.Series, dams: pd.Series, gaps: Array, related: Relationship, notes: Notes
) -> tuple[pd.Series, Relationship]:
    """Fill some gaps in the column of dams, and return a relationship that has them all.

    An individual with no dam there has that of the pedigree. Failing that, it gets a dam of its
    own who has no other relatives, so that its record has a maternal effect like any other.
    """
    young = related._genotypes(locate(related.ids, pd.Index(ids[gaps].astype(str))))
    given, made = related._dams()[young], "unknown dam of " + related.ids[young]
    if known := int((given >= 0).sum()):
        notes.add(f"{count(known, 'record')} with no {dams.name!r} got the pedigree's dam.")
    names = np.where(given >= 0, related.ids[given], made)
    orphans, first = np.unique(young[given < 0], return_index=True)
    if len(new := made[given < 0][first]):
        notes.add(
            f"{count(len(new), 'individual')} with no {dams.name!r} got a dam each, who has no "
            f"other relatives, such as {new[0]!r}."
        )
        related = related._with_dams(new, orphans)
    filled = dams.astype(object).to_numpy(copy=True)
    filled[gaps] = names
    return pd.Series(as_factor(pd.Series(filled)), dams.index, name=dams.name), related


def without_copies(
    frame: pd.DataFrame, settings: Settings, related: bool, notes: Notes
) -> pd.DataFrame:
    """Keep one value of each trait that is the same on all the rows of every individual."""
    if settings.id is None or (settings.relatedness < 1.0 and not settings.individual):
        return frame
    ids = frame[settings.id]
    if isinstance(ids.dtype, pd.CategoricalDtype) and len(ids.cat.categories) == len(ids):
        return frame
    # The value that is kept is on a row that the model can use, if there is one.
    gaps = frame.drop(columns=list(settings.traits)).isna().any(axis=1).to_numpy()
    order, who = np.argsort(gaps, kind="stable"), individual_codes(frame, settings)
    for trait in settings.traits:
        values = pd.factorize(frame[trait])[0]
        rows = order[(values[order] >= 0) & (who[order] >= 0)]
        _, first, each = np.unique(who[rows], return_index=True, return_inverse=True)
        if len(first) == len(rows) or (values[rows] != values[rows[first]][each]).any():
            continue
        chance = ((np.bincount(values[rows[first]]) / len(first)) ** 2).sum()
        if (len(rows) - len(first)) * np.log(chance) > _NO_CHANCE:
            continue
        unit = settings.individual or settings.id
        found = f"Trait {trait!r} is the same on all the rows of each {unit}"
        if not (related or settings.individual):
            notes.add(
                f"{found}, so it seems to have been measured once. With no relationship, its "
                "genetic variance then cannot be told from its residual one.",
                serious=True,
            )
            continue
        copies = np.isin(np.arange(len(frame)), np.delete(rows, first))
        frame = frame.assign(**{trait: frame[trait].mask(copies)})
        notes.add(
            f"{found}, so it was taken as measured once, and {count(int(copies.sum()), 'value')} "
            "that repeat the first were left out.",
            serious=True,
        )
    return frame
