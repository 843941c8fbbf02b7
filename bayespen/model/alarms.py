"""Warnings about data that can be analysed, but may not mean what they seem to.

- Codes: a weight of −999 or a herd called "unknown" probably stands for a missing value.
- Outliers: a height of 1750 among heights near 175 is probably a slip. Distance alone would condemn
  the tail of any skewed trait, so an outlier must also be several times as far from the median as
  the next value, and the more so the more skewed the values are.
- Layout: a sire whose sex is female, or one column that holds several traits.
- Separation: a factor that predicts a binary trait perfectly has no finite effect.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_numeric_dtype
from scipy.special import ndtri

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.model.columns import note_date_numbers
from bayespen.model.design import Design
from bayespen.model.fixed import Group, Span
from bayespen.model.notes import Notes, Rows
from bayespen.model.responses import Binomial, Censored, PositivePoisson, ResponseFamily
from bayespen.model.specification import Settings
from bayespen.relationship import Pedigree
from bayespen.relationship.headings import role_of
from bayespen.relationship.labels import fold, locate
from bayespen.relationship.origins import haplodiploid_signs, sex_column, sex_conflicts

_NINES = (9999999, 999999, 99999, 9999.99, 9999.9, 9999, 999.99, 999.9, 999, 99.99, 99.9, 99)
# The largest come first, so that they cannot hide the others.
CODES = (*(sign * code for code in _NINES for sign in (-1, 1)), -9.99, -9.9, -9, 9, -1, 0)


def find_codes(values: Array, trait: bool, declared: tuple[float, ...] = ()) -> list[float]:
    """Return the usual or ``declared`` codes that are unlike the other values."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    present = [c for c in {*CODES, *declared} if low <= c <= high and c in values]
    found: list[float] = []
    for code in sorted(present, key=abs, reverse=True):
        twins = [code, -code] if abs(code) > 9 else [code]
        rest = values[~np.isnan(values) & ~np.isin(values, [*found, *twins])]
        if len(rest) and _unlike(code, int((values == code).sum()), rest, trait):
            found.append(code)
    return found


def note_codes(name: str, role: str, values: Array, rows: Rows, notes: Notes) -> Array:
    """Warn of the codes in a trait, count, covariate or weight; return the values without them."""
    codes = find_codes(values, role in ("Trait", "Count"))
    codes = [code for code in codes if code or role != "Count"]
    for code in codes + _own_codes(values[~np.isin(values, codes)] if codes else values):
        hits = values == code
        rest = values[~hits & ~np.isnan(values)]
        notes.add(
            f"{role} {name!r} is exactly {code} in {count(int(hits.sum()), 'record')}, unlike the "
            f"rest: {rows.first(hits)}. If that stands for a missing value, give "
            f"missing={code} (--missing {code}).",
            # A trait that runs down to zero is more likely zero-inflated.
            serious=not (code == 0 < rest.min() < rest.std() / 2),
        )
        values = np.where(hits, np.nan, values)
    return values


def note_declared(
    name: str, values: Array, declared: Sequence[float], counts: bool, notes: Notes
) -> None:
    """Warn where a declared code for missing values could well be a real value of a trait."""
    for code in declared:
        size, rest = int((values == code).sum()), values[~np.isin(values, declared)]
        rest = rest[~np.isnan(rest)]
        if not size or not len(rest):
            continue
        # Among whole numbers, a code is suspect if it would continue their run.
        next_to = np.abs(rest - code).min() == 1.0 and not (rest % 1.0).any()
        if (counts and code == 0) or (next_to and code >= 0 and len(np.unique(rest)) > 2):
            notes.add(
                f"Trait {name!r} is {code:g} in {count(size, 'record')}, which were left out as "
                f"missing, as declared. But {code:g} is a natural value of it, and dropping real "
                "ones biases the estimates. If they are real, leave the missing cells empty and "
                "do not declare that code.",
                serious=True,
            )


def _own_codes(values: Array) -> list[float]:
    """Return any lowest or highest value, such as 888, that recurs far from many varied others."""
    found: list[float] = []
    for code in (np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)):
        hits = values == code
        if code and np.count_nonzero(hits) > 2 and code == round(code):
            rest = values[~hits & ~np.isnan(values)]
            # Censored values are as a rule more than this.
            few = len(rest) > 2 * hits.sum()
            if few and np.abs(rest - code).min() > np.ptp(rest) / 2 + 3 * rest.std():
                found += [int(code)] * (len(np.unique(rest)) >= 8)
    return found


def _unlike(code: float, size: int, rest: Array, trait: bool) -> bool:
    """Tell whether ``size`` values equal to ``code`` stand apart, or are far too many."""
    gap, low = np.abs(rest - code).min(), rest.min()
    # Zero is a natural value of a covariate, and nine of a count.
    natural = code == 9 or (code == 0 and not trait)
    apart = gap > (6 if natural else 1 if size > 2 and trait else 3) * rest.std()
    negative = code < 0 <= low and len(rest) >= 10
    if not (apart or negative) and (size <= 10 or natural):
        return False
    distinct, counts = np.unique(rest, return_counts=True)
    if len(distinct) < 8:
        # Scores and counts have gaps and ties by nature, and −1, 0, 1 is a scale.
        far = abs(code) > 1 and gap > 2 * np.ptp(rest) > 0
        return bool(far or (negative and len(distinct) > 1 and (code < -1 or low >= 1)))
    only_negative = (
        negative and gap > np.quantile(rest, 0.5 if code == -1 and size < 3 else 0.25) - low
    )
    crowded = not natural and size > 10 * counts.max() and (trait or abs(code) > 1)
    return bool(apart or only_negative or crowded)


_WORDS = r"unk|unkn|unknown|not ?known|not ?recorded|missing|none|n\.d\.|\?+|-{2,}|#\w+!"
_NUMBERS = "|".join(["0+", *(re.escape(str(code)) for code in CODES if code != 9)])
_GROUPS = r"(?:upg|gg|grp|group|phantom|meta-?founder|unk|unknown)[\W_]*\w+|-\d+"


def without_placeholders(
    name: str,
    factor: pd.Categorical,
    settings: Settings,
    known: pd.Index | None,
    act: bool,
    notes: Notes,
) -> pd.Categorical:
    """Return a factor without the levels that stand for a missing one, and warn of doubtful ones.

    Declared codes are removed, and so are evident placeholders in a random term. ``known`` are the
    IDs of the relationship. Unless told to ``act``, nothing is removed.
    """
    levels = factor.categories
    random = name in (settings.id, *settings.random)
    parent = role_of(name) in ("sire", "dam") or name == settings.maternal
    parent |= name == settings.id and bool(settings.family)
    declared = [code if isinstance(code, str) else f"{code:.15g}" for code in settings.missing]
    words = _WORDS + r"|o\.?p\.?|open.?pollinated" * parent
    suspects = levels.str.fullmatch(f"(?:{words}|{_NUMBERS})", case=False)
    if declared:
        suspects = suspects | levels.isin(declared)
    sizes = np.bincount(factor.codes.astype(np.intp) + 1, minlength=len(levels) + 1)[1:]
    named = known is not None and (parent or name == settings.id)
    own = [t.relationship.ids for t in settings.further if t.relationship and t.columns[0] == name]
    removed = []
    for i in np.flatnonzero(suspects & (sizes > 0)):
        level, given = levels[i], levels[i] in declared
        if any((ids == level).any() for ids in own + [known] * named):
            continue
        word = pd.isna(pd.to_numeric(level, errors="coerce"))
        # Zero belongs to a series such as −1, 0, 1.
        usual = ~suspects | ((levels == "0") & (level == "-1"))
        largest = sizes[usual].max(initial=0)
        among_many, low = random and usual.sum() >= 5, level[0] in "0-"
        crowded = among_many and sizes[i] > (2 if parent else 4) * largest + 2
        numbers = _numbers(levels[usual])
        evident = (
            word
            or (crowded and low)
            or _stands_apart(float(level), numbers, int(usual.sum()), random, parent)
        )
        doubtful = among_many and low and parent and sizes[i] > largest
        if not (evident or given or doubtful):
            continue
        found = f"{name!r} is {level!r} in {count(int(sizes[i]), 'record')}"
        sure = word or crowded or doubtful or not _could_be_real(float(level), numbers)
        if evident and act and (given or (random and sure and sizes[i] > 1)):
            removed.append(level)
            advice = "" if given else " If it is a real level, rename it."
            notes.add(f"{found}, which was taken as missing.{advice}", serious=not given)
        else:
            advice = f"give --missing {level}" if evident and act else "leave those cells empty"
            notes.add(
                f"{found}, which is fitted as a level. If it stands for a missing value, {advice}.",
                # A fixed effect for "unknown" is a common choice.
                serious=bool(random or not word)
                if evident
                else sizes[i] > 1.3 * largest + 2 and doubtful,
            )
    # Clones and inbred lines are nobody's parents.
    if parent and (name != settings.id or settings.relatedness < 1.0 or not settings.family):
        _note_groups(name, levels[~suspects], sizes[~suspects], notes)
    return factor.remove_categories(removed) if removed else factor


def _numbers(levels: pd.Index) -> Array:
    """Return the numbers that levels spell, in order."""
    spelt = levels[levels.str.fullmatch(r"-?[0-9]+(\.[0-9]+)?")]
    return np.sort(pa.array(spelt.array).cast(pa.float64()).to_numpy())


def _could_be_real(code: float, numbers: Array) -> bool:
    """Tell whether a level may be named so: 99 is any number, and 0 may start a gapped series."""
    if code == 0 and len(numbers) > 1:
        return bool(numbers[0] <= 2 * np.median(np.diff(numbers)))
    return code > 0


def _stands_apart(code: float, numbers: Array, usual: int, random: bool, parent: bool) -> bool:
    """Tell whether a number is no part of the ``numbers`` among so many ``usual`` levels."""
    if 2 * len(numbers) <= usual:
        # Beside names, a number is a code; but 0 may be the control among treatments.
        return usual > 0 and (code != 0 or parent or (random and usual > 5))
    low, high, step = numbers[0], numbers[-1], np.diff(numbers).max(initial=0)
    if code < 0 <= low:
        return bool(code < -1 or (low >= 1 and step > 0))
    if code == 0 and parent:
        # Parents counted from 0 leave few numbers out.
        return bool(high > 1.25 * len(numbers) + 1)
    if code <= 0:
        return bool(low - code > (10 if random else 50) * step > 0)
    return bool(code - high > max(high - low, 5 * step) > 0)


def _note_groups(name: str, levels: pd.Index, sizes: Array, notes: Notes) -> None:
    """Warn of a few parents that are spelt unlike the others, as codes of groups are."""
    if not len(levels):
        return
    groups = levels.str.fullmatch(_GROUPS, case=False)
    short = levels.str.fullmatch(r"(?:g|mf|pg)[\W_]*\d{1,3}", case=False)
    groups = groups | short & (short.mean() < 0.25)
    if 0 < groups.mean() < 0.5:
        notes.add(
            f"These levels of {name!r} look like codes for groups of unknown parents, but each is "
            f"fitted as one parent: {some(levels[groups])} "
            f"({count(int(sizes[groups].sum()), 'record')}). If so, leave those cells empty.",
            serious=True,
        )


# Multiples of the golden ratio spread evenly, and follow no period in the order of the records.
_SAMPLE = np.arange(2000) * (5**0.5 - 1) / 2 % 1
_FEWEST = 15
# In robust standard deviations: where the search starts, and what is far in any distribution.
_SUSPECT, _FAR = 5, 9
# The share of the values that can be outliers, and of the variance that makes them harmful.
_SHARE, _HARM = 0.03, 0.2
# In a trait, a whole batch may be in other units. More than this would move the deciles.
_BATCH = 0.09


def find_outliers(values: Array, share: float = _SHARE) -> Array:
    """Return the positions of the gross outliers among complete values, the farthest first."""
    low, centre, high = _deciles(values)
    scale = (high - low) / 2.563
    if len(values) < _FEWEST or not scale > 1e-9 * abs(centre):
        return np.empty(0, int)
    found = []
    for sign, own, opposite in (
        (1, high - centre, centre - low),
        (-1, centre - low, high - centre),
    ):
        extreme = values.max() if sign > 0 else values.min()
        if sign * (extreme - centre) < _SUSPECT * scale:
            continue
        distance = sign * (values - centre) / scale
        most = max(3, int(share * len(values)))
        order = np.argpartition(-distance, most)[: most + 1]
        order = order[np.argsort(-distance[order])]
        far, following = distance[order[:-1]], np.maximum(distance[order[1:]], 1)
        skew = own / max(opposite, 1e-9 * scale)
        normal = (skew < 1.5) & (following < 1.1 * ndtri(1 - 0.5 / len(values)))
        gross = (far > _FAR) & (far > following * np.where(normal, 2.5, np.clip(4 * skew, 4, 12)))
        if sign < 0 < centre:
            # A decimal point that slips to the left leaves a positive value near zero.
            small, larger = values[order[:-1]], values[order[1:]]
            slipped = (small > 0) & (small < centre / 6) & (larger > 4 * small)
            gross |= slipped & (far > _SUSPECT) & (far > 1.7 * following)
        if gross.any():
            found.append(order[: np.flatnonzero(gross)[-1] + 1])
    return np.concatenate(found) if found else np.empty(0, int)


def trait_outliers(values: Array, root: Array | None, span: Span) -> tuple[Array, bool]:
    """Find the outliers that the fixed effects do not explain, or that they alone reveal.

    Also tell whether they deserve a warning and not just a note. Those that the fixed effects alone
    reveal are possible values of the trait, and deserve one only if they inflate the variance.
    ``root`` holds the square roots of any weights, relative to their mean.
    """
    low, centre, high = _deciles(values)
    found = find_outliers(values if root is None else (values - centre) * root + centre, _BATCH)
    if span.independent.sum() < 2:
        return found, True
    residuals = span.residuals(values[:, None])[:, 0]
    if len(found):
        return found[np.abs(residuals[found]) > np.abs(values[found] - centre) / 4], True
    if centre in (low, high):
        # Where most values are the same, residuals say more about the fixed effects than the trait.
        return found, True
    if root is not None:
        residuals *= root
    found = find_outliers(residuals)
    # An outlier drags the mean of its group, and so the residuals of the other members.
    size = np.abs(residuals[found])
    return found[size > 0.6 * size.max(initial=0)], size @ size > _HARM * (residuals @ residuals)


def note_outliers(
    name: str,
    role: str,
    values: Array,
    found: Array,
    rows: Rows,
    notes: Notes,
    serious: bool = True,
) -> None:
    """Name the outliers at positions ``found``."""
    if len(found):
        low, high = np.nanquantile(np.delete(values, found), [0.01, 0.99])
        context = f"Most values lie between {low:.4g} and {high:.4g}."
        if low < values[found[0]] < high or not serious:
            context = "That is far from what the fixed effects predict."
        notes.add(
            f"{role} {name!r} has {count(len(found), 'gross outlier')}: "
            f"{rows.values(values, found)}. {context} Check the data: one wrong value can ruin "
            "the estimates.",
            serious=serious,
        )


def _deciles(values: Array) -> Array:
    """Return the 10%, 50% and 90% points, from a sample if there are many values."""
    if len(values) > len(_SAMPLE):
        values = values[(_SAMPLE * len(values)).astype(int)]
    if not len(values):
        return np.zeros(3)
    return np.sort(values)[np.round((len(values) - 1) * np.array([0.1, 0.5, 0.9])).astype(int)]


def note_values(
    records: pd.DataFrame,
    settings: Settings,
    design: Design,
    groups: list[Group],
    origins: Rows,
    notes: Notes,
) -> None:
    """Point out codes, outliers, dates and scores among the traits, covariates and weights."""
    for members, seen, span in groups:
        weights = design.weights[seen]
        root = np.sqrt(weights / weights.mean()) if settings.weights else None
        names = (settings.traits[t] for t in members)
        for name in names:
            response, given = settings.responses.get(name), records[name].to_numpy()
            if response and response.categorical:
                continue
            rows = origins.of(name)
            values = note_codes(name, "Count" if response else "Trait", given, rows, notes)
            if not response and _note_scores(name, values, notes):
                continue
            part = values if len(seen) == len(values) else values[seen]
            if values is not given:
                part = np.where(np.isnan(part), np.nanmedian(part), part)
            found, serious = trait_outliers(part, root, span)
            note_outliers(name, "Trait", values, seen[found], rows, notes, serious)
    for name, column in records.items():
        if name not in settings.traits and column.dtype == float:
            role, rows = "Weight" if name == settings.weights else "Covariate", origins.of(name)
            values = note_codes(str(name), role, column.to_numpy(), rows, notes)
            seen = np.flatnonzero(~np.isnan(values))
            note_outliers(str(name), role, values, seen[find_outliers(values[seen])], rows, notes)
            if role == "Covariate":
                note_date_numbers(str(name), values, notes)


def note_sexes(
    data: pd.DataFrame, ids: Any, settings: Settings, related: object, notes: Notes
) -> None:
    """Warn of parents whose sex in the data contradicts their role in the pedigree."""
    name = sex_column(data.columns[~data.columns.duplicated(keep=False)])
    # Where the ID is a parent's, the sex is that of the offspring.
    own = settings.family is None and role_of(settings.id or "") not in ("sire", "dam")
    if name is None or not own or not isinstance(related, Pedigree) or ids.dtype == float:
        return
    # Most pedigrees show at once that all who have a dam have a sire.
    if ((related.sire < 0) & (related.dam >= 0)).any():
        for sentence in haplodiploid_signs(related, data[settings.id], data[name]):
            notes.add(sentence, serious=True)
    # The parents are enough, with an example of each code for sex.
    parents = pd.unique(np.concatenate([related.sire, related.dam]))
    wanted = locate(related.ids[parents[parents >= 0]], ids.cat.categories) >= 0
    rows = np.append(wanted, False)[ids.cat.codes] | ~data[name].duplicated().to_numpy()
    for sentence in sex_conflicts(related, data[settings.id][rows], data[name][rows]):
        notes.add(sentence, serious=True)


def _note_scores(name: str, values: Array, notes: Notes) -> bool:
    """Note a trait of two classes, and tell whether it is one."""
    if np.isfinite(pd.unique(values[:64])).sum() > 3:
        return False
    classes, sizes = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(classes) == 2:
        notes.add(
            f"Trait {name!r} is binary: {classes[1]:g} in {sizes[1] / sizes.sum():.1%} of records, "
            f"else {classes[0]:g}. Its heritability is on the observed scale, and is lower than "
            "that of the liability, which response (--response) gives."
        )
    elif classes.tolist() == [0, 1, 2] and sizes[0] < sizes[1]:
        notes.add(
            f"Trait {name!r} is 0, 1 or 2, so its heritability is on the observed scale. If it is "
            "coded as in PLINK, where 0 is missing, give missing=0 (--missing 0)."
        )
    return len(classes) == 2


TRAIT_HEADINGS = ("trait", "traitname", "traitid", "variable", "character", "measure", "parameter")
_VALUES = ("value", "values", "val", "measurement", "observation", "result")
_BY = "traits_by={0!r} (--traits-by {0})"


def refuse_levels_as_traits(
    traits: list[Any], names: list[str], column: Callable[[int], pd.Series]
) -> None:
    """Explain traits that are no columns, but the values in one."""
    wanted = set(map(fold, traits))
    if not wanted or wanted & set(map(fold, names)) or any(map(str.isdecimal, wanted)):
        return
    for i, name in enumerate(names):
        levels = column(i).astype(str).unique()
        if len(levels) <= 1000 and wanted <= set(map(fold, levels)):
            raise InputError(
                f"There is no column {traits[0]!r}, but that is a value in column {name!r}: the "
                f"data have a row for each trait. Name the column of values as the trait, and "
                f"give {_BY.format(name)}."
            )


def note_stacking(
    data: pd.DataFrame, records: pd.DataFrame, settings: Settings, animal: bool, notes: Notes
) -> None:
    """Warn of traits spread over several rows. ``data`` has all the columns of ``records``' rows.

    In an ``animal`` model the ID names the individual. Otherwise another column may.
    """
    if settings.id is None:
        return
    ids = pd.factorize(records[settings.id])[0]
    if ids.max() + 1 == len(ids):
        return
    spare = [(name, column) for name, column in data.items() if name not in settings.traits]
    if len(settings.traits) == 1:
        _note_long(spare, records, ids, settings, notes)
        return
    seen = records[list(settings.traits)].notna().to_numpy()
    if seen.all(axis=1).mean() > 0.99 or settings.permanent or settings.id in settings.random:
        return
    together = seen.T.astype(float) @ seen > 0
    for name, column in [(settings.id, records[settings.id])] if animal else spare:
        if not animal and together.all():
            return
        codes = pd.factorize(column)[0]
        if (codes < 0).any() or not _determines(codes, ids) or name in settings.random:
            continue
        sizes = np.column_stack([np.bincount(codes, recorded) for recorded in seen.T])
        once = sizes.max(axis=1) == 1
        split = once & (np.bincount(codes) > 1)
        if animal:
            split |= (((sizes > 0).astype(float) @ ~together) * sizes).any(axis=1)
        if split.any() and (animal or (once.all() and split.mean() > 0.5)):
            notes.add(
                f"The traits of {count(int(split.sum()), 'individual')} are on separate rows "
                f"({name} {some(pd.unique(column)[split], 3)}), so their residual covariance is "
                "taken for genetic. If they were measured on the same individual or plot, put "
                f"them on one row: in pandas, data.groupby({name!r}, as_index=False).first().",
                serious=True,
            )
            return


def _note_long(
    spare: list[tuple[Any, pd.Series]],
    records: pd.DataFrame,
    ids: Array,
    settings: Settings,
    notes: Notes,
) -> None:
    """Warn if one column of values holds several traits, which another column names."""
    (trait,) = settings.traits
    for name, column in spare:
        named = fold(name) in TRAIT_HEADINGS
        likely = fold(trait) in _VALUES and not is_numeric_dtype(column) and name not in records
        if not (named or likely):
            continue
        codes, levels = pd.factorize(column)
        if len(levels) < 2 or _determines(ids, codes):
            continue
        # Under another heading, traits show by means that lie far apart.
        groups = records[trait].groupby(codes)
        if named or groups.mean().std() > 2 * groups.std().median():
            notes.add(
                f"{trait!r} seems to hold several traits, named in column {name!r} "
                f"({some(levels, 4)}), and they were analysed as one. Give {_BY.format(name)}.",
                serious=True,
            )
            return


def _determines(codes: Array, others: Array) -> bool:
    """Tell whether records with the same code always agree in ``others``."""
    last = np.empty(codes.max() + 1, dtype=others.dtype)
    last[codes] = others
    return bool((last[codes] == others).all())


def _extreme_levels(values: Array, levels: pd.Series, response: ResponseFamily) -> list[str]:
    """Return the levels whose records are all as low as they can be, or all as high."""
    if isinstance(response, Censored):
        ends = response.size < 0.0, response.size > 0.0
    elif isinstance(response, Binomial):
        ends = values == 0.0, values == response.size
    else:
        least = isinstance(response, PositivePoisson)
        ends = values == least, response.categorical & (values == len(response.labels) - 1)
    groups = levels.reset_index(drop=True)
    always = pd.DataFrame(np.transpose(ends)).groupby(groups, observed=True).all()
    return [str(level) for level in always.index[always.any(axis=1)]]


def _divides(values: Array, covariate: Array, response: ResponseFamily) -> bool:
    """Tell whether a covariate puts the categories, or failures and successes, in order."""
    if isinstance(response, Binomial):
        parts = [covariate[values < response.size], covariate[values > 0.0]]
    else:
        parts = [covariate[values == rank] for rank in range(len(response.labels))]
    ends = np.array([(part.min(), part.max()) for part in parts if len(part)])
    if len(ends) < 2 or not np.ptp(covariate):
        return False
    return bool((ends[1:, 0] >= ends[:-1, 1]).all() or (ends[1:, 1] <= ends[:-1, 0]).all())


def note_separation(
    records: pd.DataFrame, settings: Settings, design: Design, notes: Notes
) -> None:
    """Warn of factors and covariates that predict a trait's records perfectly."""
    for t, trait in enumerate(settings.traits):
        if design.families[t].kind == "normal":
            continue
        rows, values, response = design.records_of(t)
        formula, found = settings.formulas[trait], []
        for name in formula.columns:
            column = records[name].iloc[rows]
            if column.dtype != float or name in formula.coded or column.nunique() == 2:
                if levels := _extreme_levels(values, column, response):
                    end = "zero" if response.kind == "poisson" else "at one end"
                    found.append(f"all records are {end} where {name!r} is {some(levels)}")
            elif _divides(values, column.to_numpy(), response):
                found.append(f"{name!r} tells its categories apart without error")
        if found:
            notes.add(
                f"There is separation in trait {trait!r}: {'; '.join(found)}. Only the prior keeps "
                "those effects finite, and their records say little about variances. Merge "
                "levels, or make the effect random.",
                serious=True,
            )
