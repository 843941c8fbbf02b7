"""Fits and draws side by side."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.checks import check_count
from bayespen.display import MOST_TRAITS, Printable, Section, number
from bayespen.errors import QUOTED, InputError, joined, some
from bayespen.reml.notes import CURE
from bayespen.reml.prior_share import share_section
from bayespen.reml.result import Fit
from bayespen.statistics.overview import overview, point_estimates
from bayespen.statistics.parameters import PARAMETERS
from bayespen.statistics.tables import paper_table, row_labels
from bayespen.statistics.trajectory import reported_function
from bayespen.statistics.variables import (
    HERITABILITIES,
    Source,
    further_heritabilities,
    is_share,
    terms_of,
    those_in,
)
from bayespen.uncertainty.intervals import Statistic, quantity_table
from bayespen.uncertainty.summaries import LEVEL, DrawsEntry, Entry, FitEntry, entries_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(**results: Source) -> "Comparison":
    """Put fits and draws of the same traits side by side.

    Parameters
    ----------
    **results
        Each under the name to show: a `Fit`, the draws from `sample`, or a dataset of known
        values laid out like `Fit.estimates`. Traits are matched by name.

    Returns
    -------
    Comparison
    """
    if not results:
        raise InputError("Name the results to compare, as in compare(reml=reml, map=mode).")
    return Comparison(entries_of(results))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """Results side by side, as tables and plots. `compare` returns it."""

    _entries: tuple[Entry, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the results."""
        return tuple(entry.name for entry in self._entries)

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the traits, in the order of the first result."""
        return self._entries[0].traits

    def to_frame(
        self,
        statistic: Statistic = None,
        *,
        level: float = LEVEL,
        hdi: bool = False,
        point: str | None = None,
    ) -> pd.DataFrame:
        """Return a row for each quantity and result.

        Parameters
        ----------
        statistic
            A variable such as ``"heritability"``, or a function from the dataset of variables to
            a DataArray that leaves the dimensions of the draws alone. None gives every variable.
        level
            The coverage of the intervals.
        hdi, point
            For draws: highest-density intervals; and ``"mean"``, ``"median"`` or ``"mode"``.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``first`` and ``second`` name the quantity and ``result`` its source.
            For a fit, ``estimate``, ``standard_error``, ``lower`` and ``upper`` come from the
            delta method; for draws they are the mean, the standard deviation and the central
            interval. ``quantile_in_NAME`` is the share of the draws NAME below a fit's estimate.
        """
        return quantity_table(self._entries, statistic, level, hdi, point)

    def to_table(
        self,
        statistic: Statistic = "genetic",
        *,
        above: Statistic = None,
        digits: int | None = None,
        level: float = LEVEL,
        hdi: bool = False,
        point: str | None = None,
    ) -> pd.DataFrame:
        """Return a table for a paper, whose cells are text: ``estimate [lower, upper]``.

        Parameters
        ----------
        statistic
            As for `to_frame`. A covariance or correlation matrix fills a lower triangle, with a
            block of rows for each result. Any other statistic has a column for each result.
        above
            Another such matrix for the upper triangle, such as ``"genetic_correlation"``.
        digits
            The decimals. By default there are enough for two digits of the interval's width.
        level, hdi, point
            As for `to_frame`. A fit's interval for a heritability, or for a genetic or residual
            correlation, is cut to its range. That of a variance can reach below zero.

        Returns
        -------
        pandas.DataFrame
        """
        if statistic is None:
            raise InputError('Name a statistic, as in to_table("genetic").')
        if digits is not None:
            check_count("digits", digits, 0)
        rows, *upper = (
            self.to_frame(each, level=level, hdi=hdi, point=point)
            for each in (statistic, above)
            if each is not None
        )
        return paper_table(rows, upper[0] if upper else None, digits, self.traits)

    def to_dict(self) -> dict[str, Any]:
        """Return each result by name, as the commands print it with ``--json``."""
        return {entry.name: entry.to_dict() for entry in self._entries}

    def plot(self, kind: str = "overview", statistic: Statistic = None) -> "Figure":
        """Draw the results.

        Parameters
        ----------
        kind
            ``"overview"``: heritabilities, canonical eigenvalues and genetic correlations; with
            more than 12 traits, residual correlations too.
            ``"forest"``: estimates with 95% intervals. ``"density"``: the draws, with each fit's
            estimate marked. ``"spectrum"``: eigenvalues. ``"correlation"``: heat maps.
            ``"trajectory"``: heritability and the covariance function of a regression.
        statistic
            As for `to_frame`. The default is the heritability for a forest or density, the
            canonical eigenvalues for a spectrum and the genetic correlation for heat maps.

        Returns
        -------
        matplotlib.figure.Figure
            It shows itself in a notebook; elsewhere call its ``savefig``.
        """
        from bayespen.comparison.figures import plot

        return plot(self._entries, kind, statistic)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.to_frame()

    def _sections(self) -> list[Section]:
        sections = [Section(entry.name, entry.status()) for entry in self._entries]
        legends: dict[str, list[str]] = {}
        for entry in self._entries:
            legends.setdefault(entry.legend, []).append(entry.name)
        key = "; ".join(f"{', '.join(names)}: {text}" for text, names in legends.items() if text)
        sections.append(Section(body=key and f"Columns show {key}."))
        shares = {e.name: share for e in self._entries if (share := e.prior_share)}
        if len(self.traits) > MOST_TRAITS:
            sections += self._overview(shares)
        else:
            sections += self._tables() + ([share_section(shares)] if shares else [])
        own = {entry.name: entry.notes() for entry in self._entries}
        notes = once(without_cure(own, (entry.source for entry in self._entries)))
        return sections + [Section("Notes", notes)] * bool(notes)

    def _overview(self, shares: Mapping[str, xr.Dataset]) -> list[Section]:
        points, cells = (
            {e.name: point_estimates(e.variables) for e in self._entries},
            pd.DataFrame(),
        )
        if any("heritability" in data for data in points.values()):
            cells = self._side_by_side(self.to_frame("heritability"), "heritability")
        sections = overview(points, cells, shares)
        for name, title in {**PARAMETERS, "psi": "The strength ψ"}.items():
            if any(name in data.data_vars for data in points.values()):
                sections.insert(-1, Section(title, self._side_by_side(self.to_frame(name), name)))
        return sections

    def _tables(self) -> list[Section]:
        each = [entry.variables for entry in self._entries]
        terms = [term for variables in each for term in terms_of(variables)]
        terms.sort(key=lambda term: term.partition("[")[0] == "residual")
        titles = {term: f"Covariance: {term}" for term in terms}
        if "genetic" in terms:
            titles["heritability"] = "Heritability"
        titles |= {n: HERITABILITIES[n] for data in each for n in further_heritabilities(data)}
        if "maternal_heritability" in titles and "direct_maternal" in titles:
            titles["direct_maternal_correlation"] = "Correlation of direct with maternal"
        if any("thresholds" in data for data in each):
            titles["thresholds"] = "Thresholds"
        if len(self.traits) > 1 and "genetic" in terms:
            titles["genetic_correlation"] = "Genetic correlation"
            titles["canonical_eigenvalues"] = "Canonical eigenvalues"
        titles |= {n: PARAMETERS[n] for data in each for n in those_in(data, *PARAMETERS)}
        if any("psi" in data.data_vars for data in each):
            titles["psi"] = "The strength ψ"
        sections = [
            Section(title, self._side_by_side(self._table, name)) for name, title in titles.items()
        ]
        if all("position" in variables.dims for variables in each):
            table = self.to_frame(lambda data: reported_function(data, True)["covariance_function"])
            sections.append(
                Section("Genetic covariance function", self._side_by_side(table, "statistic"))
            )
        return sections

    def _side_by_side(self, table: pd.DataFrame, statistic: str) -> pd.DataFrame:
        rows = table[table["statistic"] == statistic]
        columns = {}
        for entry in self._entries:
            own = rows[rows["result"] == entry.name]
            cells = [_cell(entry, row, is_share(statistic)) for row in own.itertuples()]
            columns[entry.name] = pd.Series(cells, row_labels(own).to_numpy(), dtype=object)
        return pd.DataFrame(columns, row_labels(rows).unique()).fillna("")


def _cell(entry: Entry, row: Any, bounded: bool) -> str:
    def text(value: float) -> str:
        if not math.isfinite(value):
            return "unknown"
        return f"{value:z.{decimals}f}" if bounded else number(value)

    # Three decimals, or as many more as show two digits of a small share and its error.
    largest = np.nanmax([abs(row.estimate), row.standard_error, 1e-7])
    decimals = 3 if largest <= 1e-7 else max(3, 1 - math.floor(math.log10(largest)))

    if math.isnan(row.estimate):
        return "unknown"
    of_residual = row.statistic.partition("[")[0] == "residual"
    if of_residual and row.standard_error <= 1e-12 * abs(row.estimate):
        return f"{row.estimate:z.4g} (fixed)"
    if isinstance(entry, DrawsEntry):
        interval = f"[{text(row.lower)}, {text(row.upper)}]"
        return f"{text(row.estimate)} ({text(row.standard_error)}) {interval}"
    if not isinstance(entry, FitEntry):
        return text(row.estimate)
    if row.estimate == row.standard_error == 0:
        return "0 (fixed)"
    return f"{text(row.estimate)} ({text(row.standard_error)})"


def once(notes: Mapping[str, Iterable[str]]) -> list[str]:
    """Give each note the names of the results that have it.

    Notes that differ only in the first column or trait that they quote become one.
    """
    sources: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in joined(own):
            sources.setdefault(note, []).append(name)
    alike: dict[tuple[str, str], list[str]] = {}
    for note, names in sources.items():
        alike.setdefault((", ".join(names), QUOTED.sub("''", note, 1)), []).append(note)
    lines = []
    for (whose, _), (first, *others) in alike.items():
        quoted = some((QUOTED.findall(note)[0] for note in others), 100)
        lines.append(f"{whose}: {first}" + f" The same holds for {quoted}." * bool(others))
    return lines


def without_cure(
    notes: Mapping[str, Iterable[str]], results: Iterable[Any]
) -> dict[str, list[str]]:
    """Drop the advice to use a penalty, if one of the results has a penalty or a prior."""
    penalized = any(
        result._penalized if isinstance(result, Fit) else "prior" in result.attrs
        for result in results
    )
    return {name: [n.removesuffix(CURE * penalized) for n in own] for name, own in notes.items()}
