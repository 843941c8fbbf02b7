"""The result of `compare_groups`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.comparison.groups.differences import COLUMNS, POSTERIOR
from bayespen.comparison.groups.measures import GROUP, ROW, STANDARDS
from bayespen.comparison.groups.testing import Tested
from bayespen.display import Printable, Section, count, number
from bayespen.errors import InputError, unknown
from bayespen.model import Model
from bayespen.reml.result import Fit
from bayespen.statistics.tables import jsonable, row_labels
from bayespen.statistics.variables import COMPONENT
from bayespen.uncertainty.summaries import draws_to_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORDS = {
    "likelihood_ratio": "likelihood ratio",
    "angle": "angle of the leading eigenvectors",
    "skewers": "random skewers",
    "subspace": "common subspace, eigenvalue",
    "tensor": "covariance tensor, eigenvalue",
}


def _ranges(lower: pd.Series, upper: pd.Series) -> list[str]:
    ends = zip(lower, upper, strict=True)
    return ["" if np.isnan(a) else f"[{number(a)}, {number(b)}]" for a, b in ends]


def _shown(table: pd.DataFrame, names: pd.Series, joint: str) -> pd.DataFrame:
    """Lay out rows for reading, without the columns that were not computed."""
    shown = {
        "": (names + " " + row_labels(table)).str.strip(),
        "groups": (table[GROUP] + joint + table["other"]).where(table[GROUP] != "", ""),
        "REML": table["estimate"],
        "95% of the null": _ranges(table["null_lower"], table["null_upper"]),
        "p": table["p_value"],
    }
    if "lower" in table:
        shown |= {
            "posterior median": table["posterior_median"],
            "95% interval": _ranges(table["lower"], table["upper"]),
            "P(> 0)": table["probability_positive"],
        }
    frame = pd.DataFrame(shown).reset_index(drop=True)
    return frame.loc[:, (frame.notna() & (frame != "")).any()]


@dataclass(frozen=True, eq=False, repr=False)
class GroupComparison(Printable):
    """How the genetic matrices of some groups differ. `compare_groups` returns it.

    Attributes
    ----------
    seed
        The seed of the replicates and of the posteriors.
    replicates, failed
        The data sets that were simulated, and those of them that were left out as a fit failed.
    standardize
        How the traits were put on a common scale.
    converged
        Whether every fit to the data converged, and every posterior.
    notes
        What to know before using the results.
    """

    seed: int
    replicates: int
    failed: int
    standardize: str
    converged: bool
    notes: tuple[str, ...]
    _models: dict[str, Model]
    _fits: dict[str, Fit]
    _posteriors: dict[str, xr.DataTree]
    _differences: pd.DataFrame
    _tested: Tested

    @property
    def fits(self) -> dict[str, Fit]:
        """Each group's own REML fit."""
        return dict(self._fits)

    @property
    def posteriors(self) -> dict[str, xr.DataTree]:
        """Each group's posterior, if they were sampled."""
        return dict(self._posteriors)

    def _overall(self, column: str) -> float:
        return float(self._tested.measures[column].iloc[0])

    @property
    def likelihood_ratio(self) -> float:
        """Twice the rise in the REML log likelihood from one G to a G for each group."""
        return self._overall("estimate")

    @property
    def p_value(self) -> float:
        """The overall test of one G for all groups, by the likelihood ratio. NaN with no null."""
        return self._overall("p_value")

    @property
    def common_genetic(self) -> pd.DataFrame:
        """The REML estimate of one G for all groups, in the traits' own units."""
        return self._tested.common.copy()

    @property
    def measures(self) -> pd.DataFrame:
        """A row for each measure: its estimate, the central 95% of its null, and its p-value."""
        return self._tested.measures.copy()

    @property
    def null(self) -> pd.DataFrame:
        """A row for each replicate, with a column for each row of `measures`."""
        return pd.DataFrame(
            self._tested.null.copy(), columns=pd.MultiIndex.from_frame(self._tested.measures[ROW])
        )

    @property
    def differences(self) -> pd.DataFrame:
        """A row for each quantity in ``group`` less the same in ``other``, in the traits' units."""
        return self._differences.copy()

    def _detail(self, name: str) -> xr.Dataset | None:
        return self._tested.details[name].copy(deep=True) if name in self._tested.details else None

    @property
    def standardized(self) -> xr.Dataset | None:
        """Each group's ``genetic`` matrix as the measures take it, and each trait's ``scale``."""
        return self._detail("standardized")

    @property
    def tensor(self) -> xr.Dataset | None:
        """The ``eigenvalues``, ``eigentensors``, their ``leading_vectors`` and ``coordinates``."""
        return self._detail("tensor")

    @property
    def subspace(self) -> xr.Dataset | None:
        """The ``eigenvalues`` and ``vectors`` of Krzanowski's H, and each group's ``angles``."""
        return self._detail("subspace")

    def to_frame(self) -> pd.DataFrame:
        """Return the rows of `measures`, and then those of `differences`."""
        tables = [table for table in (self._tested.measures, self._differences) if len(table)]
        return pd.concat(tables, ignore_index=True).reindex(columns=[*ROW, *COLUMNS, *POSTERIOR])

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayespen compare-groups --json`` prints."""
        groups = {name: {"model": model.to_dict()} for name, model in self._models.items()}
        for name, fit in self._fits.items():
            groups[name]["reml"] = fit.to_dict()
        for name, tree in self._posteriors.items():
            groups[name]["posterior"] = draws_to_dict(tree)
        names = ("p_value", "likelihood_ratio", "replicates", "failed", "seed", "converged")
        return jsonable(
            {
                **{name: getattr(self, name) for name in (*names, "standardize")},
                "traits": next(iter(self._models.values())).traits,
                "common_genetic": self._tested.common,
                "measures": self._tested.measures.to_dict("records"),
                "differences": self._differences.to_dict("records"),
                **{name: dict(data.data_vars) for name, data in self._tested.details.items()},
                "groups": groups,
                "notes": self.notes,
            }
        )

    @property
    def _verdict(self) -> list[str]:
        said = ["A fit or a posterior DID NOT CONVERGE: see the notes."] * (not self.converged)
        if not self.replicates:
            return [*said, "With no replicates, there is no test."]
        used = self.replicates - self.failed
        return [
            *said,
            f"p = {self.p_value:.3g}: the likelihood ratio is {number(self.likelihood_ratio)}, and "
            f"{int((self._tested.null[:, 0] >= self.likelihood_ratio).sum()):,} of "
            f"{count(used, 'replicate')} with one G reached that.",
            f"{count(self.failed, 'replicate')} failed. The seed is {self.seed}.",
        ]

    def _sections(self) -> list[Section]:
        groups = pd.DataFrame({"records": {n: m.n_records for n, m in self._models.items()}})
        groups["log L"] = [f"{fit.log_likelihood:.4f}" for fit in self._fits.values()]
        groups["rank of G"] = [fit.ranks["genetic"] for fit in self._fits.values()]
        if self._posteriors:
            groups["prior"] = [tree.attrs["prior"] for tree in self._posteriors.values()]
        sections = [Section("Do the groups share one G?", self._verdict), Section("Groups", groups)]
        if len(rest := self._tested.measures.iloc[1:]):
            guide = [
                f"These depend on the traits' units. {STANDARDS[self.standardize]}",
                "Groups differ where the angle (in degrees) or the tensor is above its null, or "
                "the skewers or the subspace below it. Each p takes no account of the others.",
            ]
            table = _shown(rest, rest["statistic"].map(_WORDS), ", ")
            sections += [Section("How they differ", table), Section(body=guide)]
        if len(rows := self._differences):
            sections.append(Section("Differences", _shown(rows, rows["statistic"], " − ")))
            guide = [
                "A quantity has no p if it can differ between groups with one G, as heritability "
                "does with their residuals. Its posterior says whether it differs."
            ]
            sections += [Section(body=guide)] * bool(self.replicates and rows["p_value"].hasnans)
        return sections + [Section("Notes", list(self.notes))] * bool(self.notes)

    @property
    def _kinds(self) -> list[str]:
        """The figures that there is something to draw for."""
        has = {
            "measures": self.replicates,
            "differences": self._differences[["estimate", "lower"]].notna().any(axis=None),
            "tensor": self._tested.details,
        }
        return [kind for kind, drawn in has.items() if drawn]

    def plot(self, kind: str | None = None) -> "Figure":
        """Return a figure.

        Parameters
        ----------
        kind
            ``"measures"``, each against its null; ``"differences"``, with their posterior
            intervals; or ``"tensor"``, the groups' matrices and the leading eigentensor. By default
            it is the first of these that there is.
        """
        from bayespen.report import groups as figures

        if kind not in (None, "measures", "differences", "tensor"):
            raise unknown("kind of plot", kind, ["measures", "differences", "tensor"])
        kind = kind or next(iter(self._kinds), "differences")
        if kind not in self._kinds:
            raise InputError(f"This comparison has no {kind} to plot.")
        if kind == "differences":
            return figures.plot_differences(self._differences)
        if kind == "measures":
            shapes = self._tested.details.get("standardized", xr.Dataset()).get("genetic")
            return figures.plot_measures(self._tested.measures, self._tested.null, shapes)
        tensor, genetic = (
            self._tested.details["tensor"],
            self._tested.details["standardized"]["genetic"],
        )
        share = float(tensor["eigenvalues"][0] / tensor["eigenvalues"].sum())
        return figures.plot_tensor(genetic, tensor["eigentensors"].isel({COMPONENT: 0}), share)
