"""Response families: how a trait's records arise from its latent value, and how they are read.

The latent value of a cell is normal: fixed effects + random effects + residual. A normal trait
shows that value itself, an ordered one shows the interval that it lies in, and a count has the
density Poisson(y | exp(latent)). `ResponseFamily` is the protocol.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, logit, ndtr, ndtri

from bayespen.arrays import Array
from bayespen.errors import InputError, some, unknown
from bayespen.model.columns import ANSWERS, as_factor, as_numbers, as_trait
from bayespen.model.notes import Notes, Rows
from bayespen.relationship.labels import encode, find_column, fold

OBSERVED = ("exactly", "by density", "by interval")
LOGISTIC_VARIANCE = math.pi**2 / 3.0
_MOST_CATEGORIES = 30
# Beyond this a count's own noise is lost in the rounding of its log likelihood.
_LARGEST_COUNT = 1e9
# Words whose order is plain, from low to high.
_ORDERS = (
    *ANSWERS,
    ("negative", "positive"),
    ("neg", "pos"),
    ("dead", "alive"),
    ("died", "survived"),
    ("healthy", "sick"),
    ("healthy", "diseased"),
    ("control", "case"),
    ("controls", "cases"),
    ("unaffected", "affected"),
    ("uninfected", "infected"),
    ("normal", "abnormal"),
    ("fail", "pass"),
    ("failure", "success"),
    ("-", "+/-", "+", "++", "+++", "++++"),
    ("vl", "l", "m", "h", "vh"),
    ("xs", "s", "m", "l", "xl"),
    ("lo", "med", "hi"),
    ("none", "low", "med", "high"),
    ("low", "intermediate", "high"),
    ("none", "verylow", "low", "medium", "high", "veryhigh"),
    ("low", "mid", "high"),
    ("low", "moderate", "high"),
    ("small", "medium", "large"),
    ("none", "mild", "moderate", "severe"),
    ("poor", "fair", "good", "verygood", "excellent"),
)


@dataclass(frozen=True)
class ResponseFamily:
    """The distribution of a record y, given its latent value.

    To define one, subclass this as a frozen dataclass, and write `log_density` and `moments`. Write
    `invalid` too if some numbers cannot be records. Then pass an instance in ``response`` to
    `Model`.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Exponential(ResponseFamily):
    ...     def log_density(self, y, latent):
    ...         return -latent - y * math.exp(-latent), y * math.exp(-latent) - 1.0
    ...
    ...     def moments(self, latent):
    ...         return np.exp(latent), np.exp(2.0 * latent)
    """

    # One of `OBSERVED`: what a record tells of its latent value.
    observed: ClassVar[str] = "by density"
    # What the records must be, and the link, as messages and a paper's methods put them.
    takes: ClassVar[str] = "only the values that its family allows"
    link: ClassVar[str] = "a normal residual on its latent scale"

    def log_density(self, y: float, latent: float) -> tuple[float, float]:
        """Return log p(y | latent), less any `log_constant`, and its derivative by ``latent``.

        numba compiles this. It may use the class's numeric fields, and the functions of `math`.
        """
        raise NotImplementedError

    def moments(self, latent: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of a record, given its latent value."""
        raise NotImplementedError

    def bounds(self, y: Array, cuts: Array) -> tuple[Array, Array]:
        """Return the ends of each record's interval, for a family that is observed by one.

        ``cuts`` has the thresholds between categories, from −∞ to ∞. Equal ends are an exact value.
        """
        raise NotImplementedError

    def sized(self, size: Array) -> Self:
        """Return the family for records with these trials, exposures or other `Sized.size`."""
        return self

    @property
    def link_variance(self) -> float:
        """The part of the residual variance that the link stands for: 1 for probit trials.

        The residual matrix includes it. The latent value's own, normal residual has the rest.
        """
        return 0.0

    @property
    def liability(self) -> bool:
        """Whether the latent value has no scale, as the records stay the same if it is doubled."""
        return False

    def invalid(self, y: Array) -> Array:
        """Mark the values that cannot be records."""
        return np.zeros(y.shape, bool)

    def log_constant(self, y: Array) -> Array | float:
        """Return the part of the log density that does not depend on the latent value."""
        return 0.0

    def approximation(self, y: Array) -> tuple[Array | float, Array | float]:
        """Return the centre and the precision of a normal curve near p(y | latent).

        It does not change the posterior. Chains mix faster with it, if records are precise.
        """
        return 0.0, 0.0

    def start(self, y: Array) -> tuple[float, float]:
        """Return a rough mean and variance of the latent values."""
        return 0.0, 1.0

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return the heritability on the scale of the records over the latent one, for each draw.

        That is σ²E[dμ/d latent]²/Var(y), where μ is a record's mean and Var(y) is among records
        with the same fixed effects. Both parts are averaged over the fixed effects in the data (de
        Villemereuil et al. 2016). ``means`` is draws × records of the fixed effects' sums,
        ``variance`` is the latent phenotypic σ², and ``cuts`` is draws × thresholds.
        """
        nodes, masses = np.polynomial.hermite_e.hermegauss(40)
        # By Stein's lemma, σE[dμ/d latent] = E[zμ].
        slope, first, second = np.zeros((3, *means.shape))
        for z, mass in zip(nodes, masses / masses.sum(), strict=True):
            mean, within = self.moments(means + z * np.sqrt(variance[:, None]))
            slope += mass * z * mean
            first += mass * mean
            second += mass * (mean**2 + within)
        return slope.mean(axis=1) ** 2 / (second - first**2).mean(axis=1)

    def read(
        self, column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes
    ) -> Any:
        """Return a column's records, checked."""
        values = as_numbers(column, missing, rows)
        if (wrong := _marked(self, values)).size:
            raise InputError(
                f"Trait {column.name!r} is {self}, so it takes {self.takes}: "
                f"{rows.values(values, wrong)}. Declare a code for missing values with missing "
                "(--missing)."
            )
        return values

    def notes(self, trait: str) -> list[str]:
        """Say what the scale of a trait's results is."""
        return [f"Trait {trait!r} is {self}. Its results are on the scale of its latent value."]

    @property
    def kind(self) -> str:
        """The name that results show."""
        return type(self).__name__

    @property
    def labels(self) -> tuple[str, ...]:
        """Any categories, from low to high."""
        return ()

    @property
    def categorical(self) -> bool:
        """Whether the values are categories of a liability."""
        return isinstance(self, Ordered)

    @property
    def scores(self) -> Array:
        """The categories as numbers: their own, or else their ranks."""
        numbers = _numbers(self.labels)
        return np.arange(len(self.labels), dtype=float) if numbers is None else numbers

    @property
    def stated(self) -> Any:
        """The value in ``response`` that makes this family."""
        return list(self.labels) or (self.kind if type(self) in _FAMILIES.values() else self)

    def __str__(self) -> str:
        return written(self.kind, self.labels)


def written(kind: str, labels: Sequence[str]) -> str:
    """Return a family's name, with any categories: ``binary (no < yes)``."""
    return kind + f" ({' < '.join(labels)})" * bool(labels)


def _marked(family: ResponseFamily, values: Array) -> Array:
    """Return the places of the invalid values."""
    seen = np.flatnonzero(~np.isnan(values))
    return seen[family.invalid(values[seen])]


@dataclass(frozen=True)
class Normal(ResponseFamily):
    """The record is the latent value."""

    kind, observed = "normal", "exactly"

    def log_constant(self, y: Array) -> float:
        """Return −½ log 2π."""
        return -0.5 * math.log(2.0 * math.pi)

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return 1."""
        return np.ones(len(variance))

    def read(
        self, column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes
    ) -> Array:
        """Return a column's records, checked."""
        return as_trait(column, missing, rows, notes)

    def notes(self, trait: str) -> list[str]:
        """Say nothing."""
        return []


@dataclass(frozen=True)
class Sized(ResponseFamily):
    """A family whose every record comes with a second number, its *size*, from ``column``.

    `log_density` takes the size as a third argument. The methods on arrays find it in ``size``.
    """

    column: str | None = field(default=None, kw_only=True)
    size: Any = field(default=1.0, kw_only=True, compare=False, repr=False)

    def sized(self, size: Array) -> Self:
        """Return the family for records of these sizes."""
        return replace(self, size=size)


@dataclass(frozen=True)
class Poisson(Sized):
    """A count, with the mean size × exp(latent). The size is its exposure."""

    kind, link = "poisson", "a log link and a normal residual"
    takes = "whole numbers from 0"

    def log_density(self, y: float, latent: float, size: float = 1.0) -> tuple[float, float]:
        """Return y latent − size × exp(latent), and its derivative."""
        rate = size * math.exp(latent)
        return y * latent - rate, y - rate

    def moments(self, latent: Array) -> tuple[Array, Array]:
        """Return the mean twice."""
        return (self.size * np.exp(latent),) * 2

    def invalid(self, y: Array) -> Array:
        """Mark negative and fractional values."""
        return (y < 0.0) | (y % 1.0 > 0.0)

    def log_constant(self, y: Array) -> Array:
        """Return y log size − log y!."""
        return y * np.log(self.size) - gammaln(y + 1.0)

    def approximation(self, y: Array) -> tuple[Array, Array]:
        """Return the logarithm of the rate, and the curvature y there."""
        return np.log(np.maximum(y, 1.0) / self.size), y

    def start(self, y: Array) -> tuple[float, float]:
        """Match the mean and the variance of the counts."""
        rate = y.mean() / np.mean(self.size)
        excess = np.mean((y - rate * self.size) ** 2 - y) / np.mean((rate * self.size) ** 2)
        variance = np.log1p(max(excess, 0.1))
        return np.log(rate) - 0.5 * variance, variance

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return it in closed form."""
        rates = np.exp(means + 0.5 * variance[:, None])
        total = rates.mean(axis=1) + (rates**2).mean(axis=1) * np.expm1(variance)
        return rates.mean(axis=1) ** 2 * variance / total

    def read(
        self, column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes
    ) -> Array:
        """Return a column of counts as floats."""
        values = super().read(column, missing, rows, notes)
        if (huge := values > _LARGEST_COUNT).any():
            raise InputError(
                f"Trait {column.name!r} is too large for a count: "
                f"{rows.values(values, np.flatnonzero(huge))}. Check those values, or analyse "
                "their logarithms as a normal trait."
            )
        return values

    def notes(self, trait: str) -> list[str]:
        """Say what the scale of a trait's results is."""
        return [f"Trait {trait!r} is a count. Its results are of the log of its Poisson mean."]


@dataclass(frozen=True)
class PositivePoisson(Poisson):
    """A Poisson count, given that it is at least 1: the second part of a hurdle."""

    kind, takes = "positive-poisson", "whole numbers from 1"

    def log_density(self, y: float, latent: float, size: float = 1.0) -> tuple[float, float]:
        """Return y latent − log(exp(rate) − 1), and its derivative."""
        rate = max(size * math.exp(latent), 1e-300)
        positive = -math.expm1(-rate)
        logarithm = latent + math.log(size * positive / rate)
        return y * latent - rate - logarithm, y - rate / positive

    def moments(self, latent: Array) -> tuple[Array, Array]:
        """Return those of the truncated distribution."""
        rate = self.size * np.exp(latent)
        mean = rate / -np.expm1(-rate)
        return mean, mean * (1.0 + rate - mean)

    def invalid(self, y: Array) -> Array:
        """Mark zeros too."""
        return super().invalid(y - 1.0)

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return it by quadrature."""
        return ResponseFamily.observed_share(self, means, variance, cuts)


@dataclass(frozen=True)
class Binomial(Sized):
    """Successes out of ``size`` trials, each with the probability Φ(latent), or the logistic."""

    logit: bool = False

    kind, takes = "binomial", "whole numbers from 0 to its trials"

    def log_density(self, y: float, latent: float, size: float = 1.0) -> tuple[float, float]:
        """Return y log p + (size − y) log(1 − p), and its derivative."""
        far = abs(latent)
        # The trials that ended in the less probable way, whose probability is ``tail``.
        rare = size - y if latent > 0.0 else y
        if self.logit:
            tail = 1.0 / (1.0 + math.exp(far))
            logarithm, hazard = math.log1p(-tail) - far, 1.0 - tail
        elif far < 30.0:
            tail = 0.5 * math.erfc(far / math.sqrt(2.0))
            logarithm = math.log(tail)
            hazard = math.exp(-0.5 * far * far) / math.sqrt(2.0 * math.pi) / tail
        else:
            tail, hazard = 0.0, far + 1.0 / (far + 2.0 / (far + 3.0 / far))
            logarithm = -0.5 * far * far - math.log(math.sqrt(2.0 * math.pi) * hazard)
        slope = hazard * ((size - rare) * tail / (1.0 - tail) - rare)
        value = rare * logarithm + (size - rare) * math.log1p(-tail)
        return value, slope if latent > 0.0 else -slope

    def moments(self, latent: Array) -> tuple[Array, Array]:
        """Return np and np(1 − p)."""
        share = (expit if self.logit else ndtr)(latent)
        return self.size * share, self.size * share * (1.0 - share)

    def invalid(self, y: Array) -> Array:
        """Mark values that are negative, fractional or more than the trials."""
        return (y < 0.0) | (y % 1.0 > 0.0) | (y > self.size)

    def log_constant(self, y: Array) -> Array:
        """Return the logarithm of the binomial coefficient."""
        return gammaln(self.size + 1.0) - gammaln(y + 1.0) - gammaln(self.size - y + 1.0)

    def start(self, y: Array) -> tuple[float, float]:
        """Match the share of successes."""
        share = (y.mean() + 0.5 / len(y)) / (np.mean(self.size) + 1.0 / len(y))
        return (logit if self.logit else ndtri)(share), 0.3 * self.link_variance

    @property
    def link_variance(self) -> float:
        """The variance between the liabilities of one record's trials."""
        return LOGISTIC_VARIANCE if self.logit else 1.0


@dataclass(frozen=True)
class Censored(Sized):
    """A normal trait. Its value is above the record where the size is 1, and below it where −1."""

    kind, observed = "censored", "by interval"

    def bounds(self, y: Array, cuts: Array) -> tuple[Array, Array]:
        """Return the record as one end, or as both."""
        return np.where(self.size < 0.0, -np.inf, y), np.where(self.size > 0.0, np.inf, y)

    def start(self, y: Array) -> tuple[float, float]:
        """Take the records as they stand."""
        return y.mean(), y.var()


@dataclass(frozen=True)
class Ordered(ResponseFamily):
    """Category k, where a liability is between thresholds k and k + 1. The records are ranks.

    With ``logit``, the liability is the latent value plus a standard logistic deviate.
    """

    labels: tuple[str, ...] = ()
    logit: bool = False

    kind, observed = "ordinal", "by interval"
    takes, link = Poisson.takes, "a probit link and a residual variance of 1"

    def invalid(self, y: Array) -> Array:
        """Mark values that are not ranks."""
        return ~np.isin(y, np.arange(len(self.labels)))

    def bounds(self, y: Array, cuts: Array) -> tuple[Array, Array]:
        """Return the thresholds on either side of each category."""
        return cuts[y.astype(int)], cuts[y.astype(int) + 1]

    @property
    def link_variance(self) -> float:
        """That of the logistic deviate. The probit link is the normal residual itself."""
        return LOGISTIC_VARIANCE * self.logit

    @property
    def liability(self) -> bool:
        """Whether the link is the probit."""
        return not self.logit

    def start(self, y: Array) -> tuple[float, float]:
        """Match the share of the lowest category."""
        return -ndtri((np.sum(y == 0.0) + 0.5) / (len(y) + 1.0)), 1.0

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return it in closed form, for the `scores`."""
        scores = self.scores - self.scores[0]
        slope, first, second = np.zeros((3, *means.shape))
        for k in range(1, len(scores)):
            beyond = (means - cuts[:, k, None]) / np.sqrt(variance[:, None])
            slope += (scores[k] - scores[k - 1]) * np.exp(-0.5 * beyond**2) / np.sqrt(2.0 * np.pi)
            first += (scores[k] - scores[k - 1]) * (share := ndtr(beyond))
            second += (scores[k] ** 2 - scores[k - 1] ** 2) * share
        return slope.mean(axis=1) ** 2 / (second - first**2).mean(axis=1)

    def read(
        self, column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes
    ) -> pd.Categorical:
        """Return the categories, from low to high."""
        return _as_categories(column, self, missing, rows, notes)

    def notes(self, trait: str) -> list[str]:
        """Say what the scale of a trait's results is."""
        return [
            f"Trait {trait!r} is {self}. Its results are of a normal liability, whose residual "
            "variance is 1 and whose first threshold is 0.",
            "A liability's variances grow without bound as its heritability nears 1, so their "
            "means are unsteady. All but heritabilities, correlations and canonical eigenvalues "
            "are therefore given as the median, with half the width of the central 68% as their "
            "SD.",
        ]


@dataclass(frozen=True)
class Binary(Ordered):
    """One of two categories: the probit model."""

    kind = "binary"


_FAMILIES = {family.kind: family for family in (Normal, Binary, Ordered, Poisson)}
KINDS = tuple(_FAMILIES)


def _numbers(labels: Sequence[str]) -> Array | None:
    values = pd.to_numeric(pd.Series([text.replace(",", ".") for text in labels]), errors="coerce")
    return values.to_numpy(float) if values.notna().all() else None


def _label(given: Any) -> str:
    """Tidy a declared category as a column's labels are, except that it cannot be missing."""
    return next(iter(encode([given])[1]), str(given).strip())


def _stated(trait: str, given: Any) -> ResponseFamily:
    if isinstance(given, ResponseFamily):
        for name in ("log_density", "moments") * (given.observed == "by density"):
            if getattr(type(given), name) is getattr(ResponseFamily, name):
                raise InputError(f"The response family of {trait!r}, {given}, needs a {name}.")
        return given
    if isinstance(given, str):
        name, _, rest = given.partition(":")
        if fold(name) not in KINDS:
            raise unknown("kind of response", name, KINDS)
        kind, given = fold(name), rest.split(",") if rest else []
    elif isinstance(given, Sequence) and len(given):
        kind = "binary" if len(given) == 2 else "ordinal"
    else:
        raise InputError(
            f"The response of {trait!r} is one of {some(KINDS)}, or its categories, or an "
            "instance of a ResponseFamily."
        )
    response = _FAMILIES[kind]()
    if isinstance(response, Ordered):
        response = replace(response, labels=tuple(map(_label, given)))
    size = len({label.casefold() for label in response.labels})
    if given and not (response.categorical and size == len(given) > 1 and all(response.labels)):
        raise InputError(
            f"Only a binary or ordinal response has categories, and they must be two or more that "
            f"differ. {trait!r} was given {some(map(repr, given))}."
        )
    return response


def stated_responses(given: Any, traits: tuple[str, ...]) -> dict[str, ResponseFamily]:
    """Check the argument ``response`` of a model, and return the traits that are not normal."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'response is a dict by trait, such as {{"{traits[0]}": "binary"}}.')
    named = {find_column(name, traits, "the traits"): kind for name, kind in given.items()}
    found = {trait: _stated(trait, named[trait]) for trait in traits if trait in named}
    return {trait: own for trait, own in found.items() if own.kind != "normal"}


def _in_order(labels: list[str], kind: str, name: object, notes: Notes) -> list[str]:
    """Order labels that come sorted as numbers or as text."""
    words = [fold(label).translate({0x2212: "-", 0x2013: "-", 0xB1: "+/-"}) for label in labels]
    words = [word.replace("-", "") if re.search(r"\w", word) else word for word in words]
    parts = [re.fullmatch(r"(\D*)(\d+)", word) for word in words]
    orders = [order for order in _ORDERS if set(words) <= set(order)]
    sorts = {tuple(np.argsort([order.index(word) for word in words])) for order in orders}
    # L and M alone could be low and medium, or large and medium.
    ranks = [orders[0].index(word) for word in words] if len(sorts) == 1 else None
    if ranks is None and all(parts) and len({part[1] for part in parts if part}) == 1:
        ranks = [int(part[2]) for part in parts if part]
    if _numbers(labels) is None and ranks is not None:
        return [labels[i] for i in np.argsort(ranks, kind="stable")]
    letters = all(len(word) == 1 and word.isalpha() for word in words)
    if len(labels) < 2 or _numbers(labels) is not None or (kind == "binary" and len(labels) > 2):
        return labels
    advice = (
        f'List them from low to high, as in response={{"{name}": [...]}} or --response '
        f"{name}={kind}:A,B{',C' * (len(labels) > 2)}."
    )
    if len(labels) > 2 and not letters:
        raise InputError(
            f"The categories of {name!r} have no plain order: {some(labels)}. {advice}"
        )
    notes.add(
        f"The categories of {name!r} have no plain order, and were taken as in the alphabet: "
        f"{' < '.join(labels)}. The wrong order can reverse its correlations. {advice}",
        serious=True,
    )
    return labels


def _as_categories(
    column: pd.Series,
    response: ResponseFamily,
    missing: Sequence[float | str],
    rows: Rows,
    notes: Notes,
) -> pd.Categorical:
    """Return a binary or ordinal trait's categories, from low to high. Case does not count.

    A declared category is never a missing value, however it is spelt.
    """
    factor, declared = as_factor(column), [label.casefold() for label in response.labels]
    codes = [code if isinstance(code, str) else f"{code:.15g}" for code in missing]
    codes = [code for code in codes if code.casefold() not in declared]
    factor = factor.remove_categories(factor.categories.intersection(codes))
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if not ordered:
        factor = as_factor(pd.Series(factor.astype(object)))
    keys = factor.categories.str.casefold()
    labels = list(response.labels or factor.categories[~keys.duplicated()])
    if not (ordered or response.labels):
        labels = _in_order(labels, response.kind, column.name, notes)
    known = pd.Index([label.casefold() for label in labels])
    placed = np.append(known.get_indexer(keys), -1)[factor.codes]
    if (strange := (placed < 0) & (factor.codes >= 0)).any():
        raise InputError(
            f"Trait {column.name!r} has {factor[strange.argmax()]!r} in {rows.first(strange)}, "
            f"which is not among its categories: {some(labels)}."
        )
    gaps = (placed < 0) & column.notna().to_numpy()
    placed[gaps] = known.get_indexer([str(value).strip().casefold() for value in column[gaps]])
    return pd.Categorical.from_codes(placed, labels, ordered=True)


def _check_size(trait: str, kind: str, sizes: pd.Series) -> None:
    held = some(f"{label} ({size:,})" for label, size in sizes.items())
    if len(sizes) < 2:
        raise InputError(f"Trait {trait!r} has all its records in one category: {held}.")
    if len(sizes) > (2 if kind == "binary" else _MOST_CATEGORIES):
        other = "ordinal" if len(sizes) <= _MOST_CATEGORIES else "normal"
        raise InputError(
            f"Trait {trait!r} cannot be {kind}, as it has {len(sizes):,} categories: {held}. "
            f"Declare any code for missing values with missing (--missing), or make it {other}."
        )


def _note_empty(trait: str, sizes: pd.Series, notes: Notes) -> None:
    if empty := list(sizes.index[sizes == 0]):
        notes.add(
            f"Trait {trait!r} has empty categories: {some(empty)}. It is analysed with the others.",
            serious=True,
        )
    numbers = _numbers(list(sizes.index))
    if numbers is not None and len(numbers) > 2 and not (numbers % 1.0).any():
        steps = np.abs(np.diff(numbers))
        if (gaps := np.flatnonzero(steps > steps.min())).size:
            ends = (f"{numbers[i]:g} and {numbers[i + 1]:g}" for i in gaps)
            notes.add(
                f"Trait {trait!r} has empty categories between {some(ends)}. It is analysed with "
                "the others. If one of those is a code, declare it with missing (--missing).",
                serious=True,
            )


def with_ranks(
    records: pd.DataFrame, traits: tuple[str, ...], stated: dict[str, ResponseFamily], notes: Notes
) -> tuple[pd.DataFrame, tuple[ResponseFamily, ...]]:
    """Rank the categories that occur from 0; return each trait's response, if any is stated."""
    found = dict(stated)
    for trait, family in stated.items():
        if not isinstance(family, Ordered):
            continue
        sizes = records[trait].value_counts(sort=False)
        _check_size(trait, family.kind, sizes[sizes > 0])
        _note_empty(trait, sizes, notes)
        used = records[trait].cat.remove_unused_categories()
        records = records.assign(**{trait: used.cat.codes.where(used.notna()).astype(float)})
        found[trait] = replace(family, labels=tuple(used.cat.categories))
    return records, tuple(found.get(trait, Normal()) for trait in traits if stated)


def check_values(y: Array, traits: tuple[str, ...], responses: tuple[ResponseFamily, ...]) -> None:
    """Refuse values that a trait's family does not allow."""
    for trait, values, response in zip(traits, y.T, responses, strict=False):
        if _marked(response, values).size:
            raise InputError(f"Trait {trait!r} is {response}, so it takes {response.takes}.")
