"""Response families: how a trait's records arise from its latent value, and how they are read.

The latent value of a cell is normal: fixed effects + random effects + residual. A normal trait
shows that value itself, an ordered one shows the interval that it lies in, and a count has the
density Poisson(y | exp(latent)). `ResponseFamily` is the protocol.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit, exprel, gammaln, lambertw, logit, ndtr, ndtri

from bayespen.arrays import Array
from bayespen.errors import InputError, some
from bayespen.model.categories import as_categories, spelt_numbers
from bayespen.model.columns import as_numbers, as_trait
from bayespen.model.notes import Notes, Rows

OBSERVED = ("exactly", "by density", "by interval")
LOGISTIC_VARIANCE = math.pi**2 / 3.0
# Beyond this a count's own noise is lost in the rounding of its log likelihood.
_LARGEST_COUNT = 1e9


@dataclass(frozen=True)
class ResponseFamily:
    """The distribution of a record y, given its latent value.

    To define one, subclass this as a frozen dataclass, and write `log_density` and `moments`. Write
    `invalid` too if some numbers cannot be records, and `draw` if you want to simulate. Then pass
    an instance in ``response`` to `Model`.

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
    # What the records must be, as messages put it.
    takes: ClassVar[str] = "only the values that its family allows"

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

    def draw(self, latent: Array, rng: np.random.Generator, cuts: Array) -> Array:
        """Return a random record for each latent value, which includes its normal residual.

        The last axis runs over the records. ``cuts`` is as in `bounds`.
        """
        raise InputError(f"To simulate records, the response family {self} needs a method draw.")

    def sized(self, size: Array | float, y: Array | None = None) -> Self:
        """Return the family for records ``y`` with these trials or other `Sized.size`."""
        return self

    @property
    def link(self) -> str:
        """The link, as a paper's methods put it."""
        return "a normal latent value"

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
        own = np.maximum(variance - self.link_variance, 1e-12 * variance)
        # By Stein's lemma, σE[dμ/d latent] = E[zμ].
        slope, first, second = np.zeros((3, *means.shape))
        for z, mass in normal_nodes():
            mean, within = self.moments(means + z * np.sqrt(own[:, None]))
            slope += mass * z * mean
            first += mass * mean
            second += mass * (mean**2 + within)
        return variance / own * slope.mean(axis=1) ** 2 / (second - first**2).mean(axis=1)

    def read(
        self, column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes
    ) -> Any:
        """Return a column's records, checked."""
        values = as_numbers(column, missing, rows)
        if (wrong := np.flatnonzero(self.invalid(values) & ~np.isnan(values))).size:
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
        numbers = spelt_numbers(self.labels)
        return np.arange(len(self.labels), dtype=float) if numbers is None else numbers

    @property
    def stated(self) -> Any:
        """The value in ``response`` that makes this family."""
        if type(self) not in FAMILIES.values():
            return self
        return list(self.labels) or ":".join(filter(None, [self.kind, getattr(self, "column", "")]))

    def __str__(self) -> str:
        return written(self.kind, self.labels, getattr(self, "logit", False))


def written(kind: str, labels: Sequence[str], logit: bool = False) -> str:
    """Return a family's name, with any categories and link: ``binary (no < yes, logit)``."""
    details = ", ".join(filter(None, [" < ".join(labels), "logit" * logit]))
    return kind + f" ({details})" * bool(details)


def normal_nodes(size: int = 40) -> Iterator[tuple[float, float]]:
    """Return the points and masses of Gauss–Hermite quadrature over a standard normal."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(size)
    return zip(nodes, masses / masses.sum(), strict=True)


@dataclass(frozen=True)
class Normal(ResponseFamily):
    """The record is the latent value."""

    kind, observed = "normal", "exactly"

    def moments(self, latent: Array) -> tuple[Array, Array]:
        """Return the latent value, and no further variance."""
        return latent, np.zeros_like(latent)

    def draw(self, latent: Array, rng: np.random.Generator, cuts: Array) -> Array:
        """Return the latent values."""
        return latent

    def log_constant(self, y: Array) -> Array | float:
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
    In `Design.responses` that is the `typical` one; `Design.records_of` gives each record's.
    """

    column: str | None = field(default=None, kw_only=True)
    size: Any = field(default=1.0, kw_only=True, compare=False, repr=False)

    # What the sizes are called, and what they must be.
    size_name: ClassVar[str] = "sizes"
    size_takes: ClassVar[str] = "positive"

    def sized(self, size: Array | float, y: Array | None = None) -> Self:
        """Return the family for records of these sizes."""
        return replace(self, size=size)

    def invalid_size(self, size: Array) -> Array:
        """Mark the numbers that cannot be sizes."""
        return size <= 0.0

    @property
    def typical(self) -> float:
        """The size to which the observed scale refers: the mean."""
        return float(np.mean(self.size))

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return it for records of the `typical` size."""
        return ResponseFamily.observed_share(self.sized(self.typical), means, variance, cuts)


@dataclass(frozen=True)
class Poisson(Sized):
    """A count, with the mean size × exp(latent). The size is its exposure."""

    kind, takes, size_name = "poisson", "whole numbers from 0", "exposures"

    def log_density(self, y: float, latent: float, size: float = 1.0) -> tuple[float, float]:
        """Return y latent − size × exp(latent), and its derivative."""
        rate = size * math.exp(latent)
        return y * latent - rate, y - rate

    def moments(self, latent: Array) -> tuple[Array, Array]:
        """Return the mean twice."""
        return (self.size * np.exp(latent),) * 2

    def draw(self, latent: Array, rng: np.random.Generator, cuts: Array) -> Array:
        """Return Poisson counts."""
        return 1.0 * rng.poisson(self._rate(latent))

    def _rate(self, latent: Array) -> Array:
        return np.exp(np.minimum(latent + np.log(self.size), math.log(_LARGEST_COUNT / 2.0)))

    @property
    def link(self) -> str:
        """The link, as a paper's methods put it."""
        return "a log link" + f" and the exposure {self.column}" * bool(self.column)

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
        rates = self.typical * np.exp(means + 0.5 * variance[:, None])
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
        mean = "its Poisson mean" + f" for one unit of {self.column!r}" * bool(self.column)
        return [f"Trait {trait!r} is a count. Its results are of the log of {mean}."]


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
        mean = 1.0 / exprel(-rate)
        return mean, mean * (1.0 + (rate - mean))

    def draw(self, latent: Array, rng: np.random.Generator, cuts: Array) -> Array:
        """Draw the time of a first event, given that there is one, and count those after it."""
        rate = self._rate(latent)
        first = -np.log1p(rng.random(rate.shape) * np.expm1(-rate))
        return 1.0 + rng.poisson(np.maximum(rate - first, 0.0))

    def approximation(self, y: Array) -> tuple[Array, Array]:
        """Return the mode and the curvature there. A count of 1 has neither."""
        rate = _untruncated(np.maximum(y, 2.0))
        return np.log(rate / self.size), (y > 1.0) * y * (1.0 + (rate - y))

    def start(self, y: Array) -> tuple[float, float]:
        """Match the mean of the counts, and roughly their variance."""
        mean, variance = super().start(y)
        typical = max(y.mean(), 1.01)
        return mean + np.log(_untruncated(typical) / typical), variance

    def invalid(self, y: Array) -> Array:
        """Mark zeros too."""
        return super().invalid(y - 1.0)

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return it by quadrature."""
        return Sized.observed_share(self, means, variance, cuts)

    def notes(self, trait: str) -> list[str]:
        """Say what the scale of a trait's results is."""
        return [f"{note[:-1]}, before zeros are left out." for note in super().notes(trait)]


def _untruncated(mean: Any) -> Any:
    """Solve rate/(1 − exp(−rate)) = mean."""
    return mean + lambertw(-mean * np.exp(-mean)).real


@dataclass(frozen=True)
class Binomial(Sized):
    """Successes out of ``size`` trials, each with the probability Φ(latent), or the logistic."""

    logit: bool = False

    kind, takes = "binomial", "whole numbers from 0 to its trials"
    size_name, size_takes = "trials", "whole numbers from 1"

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

    def draw(self, latent: Array, rng: np.random.Generator, cuts: Array) -> Array:
        """Return binomial counts."""
        return 1.0 * rng.binomial(
            np.asarray(self.size, int), (expit if self.logit else ndtr)(latent)
        )

    def invalid_size(self, size: Array) -> Array:
        """Mark fractions too."""
        return (size <= 0.0) | (size % 1.0 > 0.0)

    @property
    def typical(self) -> float:
        """The harmonic mean of the trials, at which a proportion has its average variance."""
        return float(1.0 / np.mean(1.0 / self.size))

    def approximation(self, y: Array) -> tuple[Array, Array]:
        """Return the mode and the curvature there. All or none of the trials have neither."""
        share = np.clip(y, 0.5, self.size - 0.5) / self.size
        mode, spread = (logit if self.logit else ndtri)(share), share * (1.0 - share)
        slope = spread if self.logit else np.exp(-0.5 * mode**2) / np.sqrt(2.0 * np.pi)
        return mode, ((y > 0.0) & (y < self.size)) * self.size * slope**2 / spread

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

    @property
    def link(self) -> str:
        """The link, as a paper's methods put it."""
        return f"a {'logit' if self.logit else 'probit'} link and the trials in {self.column}"

    def read(
        self, column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes
    ) -> Array:
        """Return a column of successes as floats."""
        values = as_numbers(column, missing, rows)
        if (over := np.flatnonzero(values > self.size)).size:
            each = (f"{values[i]:g} of {self.size[i]:g} in {rows.name(i)}" for i in over)
            raise InputError(
                f"Trait {column.name!r} has more successes than the trials in {self.column!r}: "
                f"{some(each, 5)}. The trials are the successes and the failures together."
            )
        return super().read(column, missing, rows, notes)

    def notes(self, trait: str) -> list[str]:
        """Say what the scale of a trait's results is."""
        scale, own = ("log odds", "π²/3") if self.logit else ("probit", "1")
        return [
            f"Trait {trait!r} counts successes out of {self.column!r}. Its results are of the "
            f"{scale} of one trial, and its residual variance includes the {own} between trials."
        ]


@dataclass(frozen=True)
class Censored(Normal, Sized):
    """A normal trait. Its value is above the record where the size is 1, and below it where −1.

    ``limits`` are the lowest and the highest value that each record could have shown.
    """

    limits: Any = field(default=(-np.inf, np.inf), kw_only=True, compare=False, repr=False)

    kind, observed = "censored", "by interval"
    size_name = "marks of censoring"

    def sized(self, size: Array | float, y: Array | None = None) -> Self:
        """Return the family for these sides of censoring, with the limits that ``y`` shows."""
        if y is None:
            return replace(self, size=size)
        return replace(self, size=size, limits=(-_ceilings(-y, -size), _ceilings(y, size)))

    def bounds(self, y: Array, cuts: Array) -> tuple[Array, Array]:
        """Return the record as one end, or as both."""
        return np.where(self.size < 0.0, -np.inf, y), np.where(self.size > 0.0, np.inf, y)

    def draw(self, latent: Array, rng: np.random.Generator, cuts: Array) -> Array:
        """Return the latent values, cut at their ``limits``."""
        return np.clip(latent, *self.limits)

    @property
    def link(self) -> str:
        """The distribution, as a paper's methods put it."""
        return "a normal distribution before censoring"

    def sides(self, y: Array) -> Array:
        """Return 1 for values that reach their upper limit, −1 for the lower, and otherwise 0."""
        return 1.0 * (y >= self.limits[1]) - (y <= self.limits[0])

    def log_constant(self, y: Array) -> Array:
        """Return that of the normal density for exact values, and 0 for the others."""
        return super().log_constant(y) * (self.size == 0.0)

    def start(self, y: Array) -> tuple[float, float]:
        """Take the records as they stand."""
        return y.mean(), y.var()

    def notes(self, trait: str) -> list[str]:
        """Say what the scale of a trait's results is."""
        return [f"Trait {trait!r} is censored. Its results are of the values before censoring."]


def _ceilings(y: Array, side: Array | float) -> Array:
    """Return the value at which each record was, or would have been, cut from above.

    An uncut record has the limit of the cut ones, if they share one that no record exceeds.
    """
    cut = np.broadcast_to(side > 0.0, y.shape)
    common = y.max() if cut.any() and (y[cut] == y.max()).all() else np.inf
    # A death on the last day of a trial is an exact value, so its limit lies just beyond.
    return np.where(cut, y, np.maximum(common, np.nextafter(y, np.inf)))


@dataclass(frozen=True)
class Ordered(ResponseFamily):
    """Category k, where a liability is between thresholds k and k + 1. The records are ranks.

    With ``logit``, the liability is the latent value plus a standard logistic deviate.
    """

    labels: tuple[str, ...] = ()
    logit: bool = False

    kind, observed = "ordinal", "by interval"
    takes = Poisson.takes

    def invalid(self, y: Array) -> Array:
        """Mark values that are not ranks."""
        return ~np.isin(y, np.arange(len(self.labels)))

    def bounds(self, y: Array, cuts: Array) -> tuple[Array, Array]:
        """Return the thresholds on either side of each category."""
        return cuts[y.astype(int)], cuts[y.astype(int) + 1]

    def draw(self, latent: Array, rng: np.random.Generator, cuts: Array) -> Array:
        """Return the rank of each liability's category."""
        liability = latent + rng.logistic(size=latent.shape) if self.logit else latent
        return 1.0 * np.searchsorted(cuts[1 : len(self.labels)], liability)

    @property
    def link(self) -> str:
        """The link, as a paper's methods put it."""
        return "a logit link" if self.logit else "a probit link and a residual variance of 1"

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
        share = (np.sum(y == 0.0) + 0.5) / (len(y) + 1.0)
        return -(logit if self.logit else ndtri)(share), 1.0

    def observed_share(self, means: Array, variance: Array, cuts: Array) -> Array:
        """Return it for the `scores`."""
        scores = self.scores - self.scores[0]
        slope, first, second = np.zeros((3, *means.shape))
        for k in range(1, len(scores)):
            share, density = self._above(means - cuts[:, k, None], variance[:, None])
            slope += (scores[k] - scores[k - 1]) * density
            first += (scores[k] - scores[k - 1]) * share
            second += (scores[k] ** 2 - scores[k - 1] ** 2) * share
        return variance * slope.mean(axis=1) ** 2 / (second - first**2).mean(axis=1)

    def _above(self, means: Array, variance: Array) -> tuple[Array, Array]:
        """Return the chance that a liability is above 0, and its derivative by the mean."""
        if not self.logit:
            density = np.exp(-0.5 * means**2 / variance) / np.sqrt(2.0 * np.pi * variance)
            return ndtr(means / np.sqrt(variance)), density
        spread = np.sqrt(np.maximum(variance - LOGISTIC_VARIANCE, 0.0))
        share, density = np.zeros((2, *means.shape))
        for z, mass in normal_nodes():
            own = expit(means + z * spread)
            share += mass * own
            density += mass * own * (1.0 - own)
        return share, density

    def read(
        self, column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes
    ) -> pd.Categorical:
        """Return the categories, from low to high."""
        return as_categories(column, self.kind, self.labels, missing, rows, notes)

    def notes(self, trait: str) -> list[str]:
        """Say what the scale of a trait's results is."""
        scale = "a normal liability, whose residual variance is 1 and"
        if self.logit:
            scale = "the log odds, as a liability whose residual variance includes π²/3 and"
        scale += " whose first threshold is 0"
        return [f"Trait {trait!r} is {self}. Its results are of {scale}."]


@dataclass(frozen=True)
class Binary(Ordered):
    """One of two categories: the probit model."""

    kind = "binary"

    def notes(self, trait: str) -> list[str]:
        """Say too that the records are taken as a random sample."""
        return [
            *super().notes(trait),
            f"The prevalence of {trait!r} in these records is taken for that in the population. If "
            "they were chosen by it, as cases and controls are, its heritability can be far off.",
        ]


FAMILIES = {
    family.kind: family
    for family in (Normal, Binary, Ordered, Binomial, Poisson, PositivePoisson, Censored)
}
