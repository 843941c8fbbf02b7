"""An evidence, what it can be compared with, and the Bayes factor between two."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespen.arrays import outer
from bayespen.display import Printable, Section
from bayespen.errors import InputError, some
from bayespen.likelihood import engine_for
from bayespen.model import Model
from bayespen.model.components import Components
from bayespen.statistics.tables import jsonable

# The improper parts that a prior can have. Saved results hold these words.
JEFFREYS, LOG_VARIANCES = "Jeffreys' prior on P", "uniform log phenotypic variances"
# The words for a Bayes factor, and the values at which the next one starts (Kass and Raftery 1995).
_GRADES, _STEPS = ("weak", "positive", "strong", "very strong"), np.log([3.0, 20.0, 150.0])


class Records(NamedTuple):
    """What identifies the records and the fixed effects, in any order of rows and traits.

    Attributes
    ----------
    traits, counts, means, deviations
        Each trait, by name, with its number of records, their mean and their SD.
    fixed
        The names of the columns of X.
    baseline
        log L with no random term, weights or error variances, at a set residual matrix. It changes
        with any value, and with any change in X that would change a REML likelihood.
    """

    traits: tuple[str, ...]
    counts: tuple[int, ...]
    means: tuple[float, ...]
    deviations: tuple[float, ...]
    fixed: tuple[str, ...]
    baseline: float

    @classmethod
    def of(cls, model: Model) -> "Records":
        """Describe those of a model."""
        y, size = model.design.y, len(model.traits)
        shape = replace(Components.alike(1, size), genetic=())
        bare = replace(
            model.design,
            terms=(),
            weights=np.ones(len(y)),
            typical_weight=None,
            classes=None,
            error_variances=None,
            shape=shape,
        )
        columns = model.traits, np.isfinite(y).sum(axis=0), np.nanmean(y, 0), np.nanstd(y, 0)
        baseline = engine_for(bare).value(outer(columns[-1])[None] * (1.0 + np.eye(size)) / 2.0)
        traits, counts, means, deviations = (
            tuple(np.array(column)[np.argsort(model.traits)].tolist()) for column in columns
        )
        return cls(traits, counts, means, deviations, model.fixed_columns, float(baseline))

    def differences(self, other: "Records") -> Iterator[str]:
        """Say why the likelihood of other records does not compare, the best reason first."""
        if self.traits != other.traits:
            yield (
                f"they are of different traits ({some(self.traits)}; and {some(other.traits)}). "
                "Give both models the same traits"
            )
        for t, trait in enumerate(self.traits):
            gap = abs(self.means[t] - other.means[t])
            gap += abs(self.deviations[t] - other.deviations[t])
            if self.counts[t] != other.counts[t]:
                yield (
                    f"they have different records of {trait!r} ({self.counts[t]:,} and "
                    f"{other.counts[t]:,}). A model leaves out the rows that lack one of its "
                    "columns, so build both from the records of the one that has fewer"
                )
            if gap > 1e-8 * self.deviations[t] + 1e-12 * abs(self.means[t]):
                yield (
                    f"they have different values of {trait!r}. Give both models the same records, "
                    "in the same units"
                )
        if abs(self.baseline - other.baseline) > 1e-4 + 1e-8 * abs(self.baseline):
            apart = sorted(set(self.fixed) ^ set(other.fixed))
            cause = (
                f"fixed effects (only one has {some(apart)})"
                if apart
                else "fixed effects, or code them differently, or pair them with other records"
            )
            yield (
                f"they have different {cause}. REML likelihoods compare only with the same ones. "
                "Give both models all of them, or make the one in question a random term"
            )


def _notes_of(notes: Sequence[str]) -> list[Section]:
    return [Section("Notes", list(notes))] * bool(notes)


@dataclass(frozen=True, repr=False)
class Evidence(Printable):
    """The result of `evidence`.

    Attributes
    ----------
    log_evidence, standard_error
        The natural logarithm of the evidence, and its Monte Carlo standard error.
    terms, prior
        The model's covariance matrices with any structure, and the prior, in words.
    improper
        The improper part of the prior, on the phenotypic scale; None if there is none.
    uses_data
        Whether the prior took its centre, its scale or ψ from the data.
    converged
        Whether the chains and the bridges passed their checks.
    records
        What identifies the records and the fixed effects.
    seed, notes
        The seed, and what to know before using the result.
    """

    log_evidence: float
    standard_error: float
    terms: tuple[str, ...]
    prior: str
    improper: str | None
    uses_data: bool
    converged: bool
    records: Records
    seed: int
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes, for JSON."""
        return dict(jsonable({**vars(self), "records": self.records._asdict()}))

    @classmethod
    def _from_dict(cls, values: Mapping[str, Any]) -> "Evidence":
        def restored(given: Mapping[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in given.items()}

        # JSON has no NaN, which a bridge that failed leaves.
        lost = {key: math.nan for key in ("log_evidence", "standard_error") if values[key] is None}
        given: dict[str, Any] = restored(values) | lost
        given["records"] = Records(**restored(values["records"]))
        return cls(**given)

    def to_frame(self) -> pd.DataFrame:
        """Return one row, so that several evidences can be joined by `pandas.concat`."""
        names = "prior", "log_evidence", "standard_error", "improper", "converged"
        row = {name: getattr(self, name) for name in names}
        return pd.DataFrame([{"terms": " + ".join(self.terms), **row}])

    @property
    def _label(self) -> str:
        return f"{' + '.join(self.terms)}, under {self.prior}"

    @property
    def _figure(self) -> str:
        failed = "" if self.converged else "; DID NOT CONVERGE"
        return f"{self.log_evidence:.3f} (Monte Carlo error {self.standard_error:.2g}{failed})"

    def _sections(self) -> list[Section]:
        lines = [
            f"Log evidence: {self._figure}",
            f"Model: {self._label}",
            f"Improper part of the prior: {self.improper or 'none'}",
            f"Seed: {self.seed}",
        ]
        return [
            Section(f"Evidence from {some(self.records.traits)}", lines),
            *_notes_of(self.notes),
        ]


def _times(log_value: float) -> str:
    """Write a factor of 1 or more, which may be too large for a float."""
    if log_value < math.log(1e6):
        value = math.exp(log_value)
        return f"{value:.3g}" if value < 100.0 else f"{float(f'{value:.3g}'):,.0f}"
    return f"10^{log_value / math.log(10.0):.1f}"


@dataclass(frozen=True, repr=False)
class BayesFactor(Printable):
    """The result of `bayes_factor`: the evidence for ``first`` over that for ``second``."""

    first: Evidence
    second: Evidence

    @property
    def log_bayes_factor(self) -> float:
        """The natural logarithm of the factor. Above 0, the data favour the first."""
        return self.first.log_evidence - self.second.log_evidence

    @property
    def standard_error(self) -> float:
        """The Monte Carlo standard error of that logarithm."""
        return math.hypot(self.first.standard_error, self.second.standard_error)

    @property
    def bayes_factor(self) -> float:
        """The factor itself; infinite if it is too large for a float."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor))

    @property
    def converged(self) -> bool:
        """Whether both evidences converged."""
        return self.first.converged and self.second.converged

    @property
    def reading(self) -> str:
        """What the factor says, in words."""
        size, margin = abs(self.log_bayes_factor), 2.0 * self.standard_error
        caution = "" if self.converged else "An evidence DID NOT CONVERGE, so do not rely on this. "
        if not size > margin:
            return f"{caution}Within Monte Carlo error, the data favour neither."
        better, worse = ("first", "second")[:: 1 if self.log_bayes_factor > 0.0 else -1]
        low, high = (_GRADES[k] for k in np.searchsorted(_STEPS, [size - margin, size + margin]))
        return (
            f"{caution}The data are {_times(size)} times as probable under the {better} as under "
            f"the {worse}: {low if low == high else f'{low} to {high}'} evidence for "
            f"{getattr(self, better)._label}."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before using the factor."""
        both = {"First": self.first, "Second": self.second}
        notes = [f"{place}: {note}" for place, each in both.items() for note in each.notes]
        if self.first.terms != self.second.terms:
            notes.append(
                "A factor between models depends on the prior of what only one of them has, "
                "however many the records. Report it under more than one prior."
            )
        return tuple(notes)

    def to_dict(self) -> dict[str, Any]:
        """Return the factor, its reading and both evidences, for JSON."""
        names = (
            "log_bayes_factor",
            "standard_error",
            "bayes_factor",
            "converged",
            "reading",
            "notes",
        )
        own = jsonable({name: getattr(self, name) for name in names})
        return {**own, "first": self.first.to_dict(), "second": self.second.to_dict()}

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each evidence, with its probability if both were equally likely."""
        both = pd.concat([self.first.to_frame(), self.second.to_frame()])
        logs = -np.logaddexp(0.0, np.array([-1.0, 1.0]) * self.log_bayes_factor)
        return both.set_axis(pd.Index(["first", "second"])).assign(probability=np.exp(logs))

    def _sections(self) -> list[Section]:
        lines = [
            self.reading,
            f"Log Bayes factor, first over second: {self.log_bayes_factor:.3f} (Monte Carlo error "
            f"{self.standard_error:.2g})",
            f"First: {self.first._label}; log evidence {self.first._figure}",
            f"Second: {self.second._label}; log evidence {self.second._figure}",
        ]
        return [Section("Bayes factor", lines), *_notes_of(self.notes)]


def _unlike_priors(first: Evidence, second: Evidence) -> Iterator[str]:
    """Say why two priors do not compare, and name some that would."""
    if first.improper == second.improper:
        return
    parts = (
        f"{each._label}, {f'has {each.improper}' if each.improper else 'is wholly proper'}"
        for each in (first, second)
    )
    advice = "Use auto for both, which suits any model; or lkj or inverse-wishart for each"
    if JEFFREYS in (first.improper, second.improper):
        advice += (
            ". Jeffreys' prior on P goes with the penalties on eigenvalues, or with none, and "
            "only in models that have a genetic term and unstructured matrices of all traits"
        )
    else:
        advice += ". The penalties on correlations compare with auto too"
    yield (
        "the improper parts of their priors differ, so their ratio would hold an arbitrary "
        f"constant ({'; and '.join(parts)}). {advice}"
    )


def bayes_factor(first: Evidence, second: Evidence) -> BayesFactor:
    """Compare two priors, or two models of the random terms, by the ratio of their evidences.

    Parameters
    ----------
    first, second
        Results of `evidence` for the same records and fixed effects. Their priors must both be
        proper, or have the same improper part.

    Returns
    -------
    BayesFactor
        With ``log_bayes_factor``, its Monte Carlo ``standard_error``, ``bayes_factor`` and a
        ``reading`` in words. A factor above 1 favours the first.

    Raises
    ------
    InputError
        If the two do not compare.
    """
    for each in (first, second):
        if not isinstance(each, Evidence):
            raise InputError(
                f"bayes_factor takes two results of evidence, not a {type(each).__name__}."
            )
    for reasons in (first.records.differences(second.records), _unlike_priors(first, second)):
        if reason := next(reasons, None):
            raise InputError(f"These evidences do not compare: {reason}.")
    return BayesFactor(first, second)
