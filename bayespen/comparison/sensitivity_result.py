"""The result of `sensitivity`: which estimates the data determine, and which the prior does."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.comparison.provenance import check_source
from bayespen.comparison.side_by_side import once
from bayespen.display import Printable, Section, count, number
from bayespen.errors import some, unknown
from bayespen.model import Model
from bayespen.reml.result import Fit
from bayespen.statistics.tables import KEYS, jsonable
from bayespen.statistics.variables import HERITABILITIES
from bayespen.uncertainty.summaries import correction_of, draws_notes, entries_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Kallioinen et al.'s threshold for sensitivity to power-scaling, as ArviZ uses it.
_SENSITIVE = 0.05
# A heritability or an eigenvalue is low, moderate or high.
_BANDS = (0.2, 0.4)
_SHARES = ("heritability", "canonical_eigenvalues", *HERITABILITIES)
# The most quantities that are printed or drawn under every prior, and those in one printed table.
_SHOWN, _ACROSS = 30, 3
_WORDS = {
    "heritability": "heritability of {}",
    "genetic_correlation": "genetic correlation of {} with {}",
    "canonical_eigenvalues": "canonical eigenvalue {}",
    "broad_sense_heritability": "broad-sense heritability of {}",
    "maternal_heritability": "maternal heritability of {}",
    "observed_heritability": "observed heritability of {}",
    "total_heritability": "total heritability of {}",
    "direct_maternal_correlation": "correlation of direct {} with maternal {}",
}
_VERDICTS = {
    "data": "The data determine",
    "both": "The data and the prior both shape",
    "prior": "The prior determines",
}
_GUIDE = (
    "lowest, highest: posterior means over the priors; shift: their range over the sd.",
    f"prior, likelihood: sensitivity to power-scaling, which counts from {_SENSITIVE}.",
    "The prior determines an estimate only if the conclusion changes with it: whether a "
    "correlation's interval is above zero, below it or across it, or whether a share is "
    "under 0.2, over 0.4 or between.",
)
_UNBOUNDED = (
    "For any other statistic, it changes with the side of zero too, or if one prior's mean is "
    "outside another's interval."
)


def is_ratio(statistic: str) -> bool:
    """Tell whether a statistic is a heritability, a canonical eigenvalue or a correlation."""
    return statistic in _SHARES or statistic.endswith("correlation")


def _in_words(key: Any) -> str:
    name, labels = key[0], list(filter(None, key[1:]))
    if labels and _WORDS.get(name, "").count("{}") == len(labels):
        return _WORDS[name].format(*labels)
    return name + f" ({', '.join(labels)})" * bool(labels)


def _written(statistic: str, value: float) -> str:
    if not np.isfinite(value):
        return "unknown"
    return f"{value:z.3f}" if is_ratio(statistic) else number(value)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Printable):
    """REML, and the MAP and posterior under several priors. `sensitivity` returns it.

    Attributes
    ----------
    seed
        The seed of the whole study.
    reml
        The plain REML fit. It is None only in a study of traits that are not normal that was saved
        by release 0.3.0.
    notes
        What was left out and why, and what to know of the tuned strengths.
    """

    seed: int
    _posteriors: dict[str, xr.DataTree]
    _table: pd.DataFrame
    reml: Fit | None = None
    _maps: dict[str, Fit] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # The names of the statistics that the user asked for.
    _asked: tuple[str, ...] = ()

    @property
    def posteriors(self) -> dict[str, xr.DataTree]:
        """The posterior under each prior, by name."""
        return dict(self._posteriors)

    @property
    def maps(self) -> dict[str, Fit]:
        """The penalized fit under each prior, by name."""
        return dict(self._maps)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each estimate under each prior.

        ``mean``, ``sd``, ``lower`` and ``upper`` are the posterior's. Beside them are ``map`` and
        ``reml``, each with its ``_standard_error`` by the delta method.
        """
        return self._table.drop(columns="middle")

    @property
    def verdicts(self) -> pd.DataFrame:
        """A row for each estimate, with who determines it: ``data``, ``prior`` or ``both``.

        ``shift`` is the range of its posterior means in posterior standard deviations. The
        sensitivities are ArviZ's ``psense``, averaged over the priors at their middle strengths.
        ``conclusion_changes`` says that the priors disagree on whether a heritability or canonical
        eigenvalue has a mean under 0.2, over 0.4 or between; or on whether anything else is clearly
        positive, clearly negative or neither. For a statistic with no fixed range, it is also true
        if one prior's mean is outside another's interval. Without it, the verdict is never
        ``prior``.
        """
        rows = self._table
        signs = np.sign(rows["lower"]) + np.sign(rows["upper"])
        drawn = signs.mask(rows["statistic"].isin(_SHARES), np.digitize(rows["mean"], _BANDS))
        groups = rows.assign(drawn=drawn).groupby(KEYS, sort=False)
        table = groups["mean"].agg(lowest="min", highest="max").assign(sd=groups["sd"].median())
        lowest, highest = table["lowest"], table["highest"]
        table["shift"] = (highest - lowest) / table["sd"]
        middle = rows[rows["middle"]].groupby(KEYS, sort=False)
        table = table.join(middle[["prior_sensitivity", "likelihood_sensitivity"]].mean())
        bounded = np.array([is_ratio(key[0]) for key in table.index], bool)
        felt = table["prior_sensitivity"] >= _SENSITIVE
        # With much data a shift of a standard deviation can still be too small to care about.
        size = np.where(bounded, 1.0, np.maximum(lowest.abs(), highest.abs()))
        far = (table["shift"] >= 1.0) & (highest - lowest >= 0.1 * size)
        led = far | (felt & (table["likelihood_sensitivity"] < _SENSITIVE))
        shared = felt | (table["shift"] >= 0.5)
        outside = (lowest < groups["lower"].max()) | (highest > groups["upper"].min())
        changes = (groups["drawn"].nunique() > 1) | (outside & ~bounded)
        verdicts = np.select([led & changes, shared], ["prior", "both"], "data")
        return table.assign(conclusion_changes=changes, determined_by=verdicts)

    @property
    def _failures(self) -> list[str]:
        """Say what did not converge."""
        chains = [name for name, tree in self._posteriors.items() if not tree.attrs["converged"]]
        modes = [name for name, mode in self._maps.items() if not mode.converged]
        said = {
            f"Chains DID NOT CONVERGE under {some(chains)}, so this is tentative.": chains,
            f"The MAP DID NOT CONVERGE under {some(modes)}.": modes,
            "The REML fit DID NOT CONVERGE.": self.reml is not None and not self.reml.converged,
        }
        return [sentence for sentence, failed in said.items() if failed]

    @property
    def conclusion(self) -> list[str]:
        """The verdicts in plain sentences."""
        verdicts = self.verdicts["determined_by"]
        said = [
            f"{opening}: {'; '.join(map(_in_words, verdicts.index[verdicts == verdict]))}."
            for verdict, opening in _VERDICTS.items()
            if (verdicts == verdict).any()
        ]
        if not (verdicts == "data").any():
            said.insert(0, "The data alone determine none of these estimates.")
        if (verdicts == "data").all():
            said.append("The choice among these priors does not matter.")
        return [*self._failures, *said]

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayespen sensitivity --json`` prints."""
        keys = ("converged", "max_rhat", "min_ess_bulk", "divergences")
        priors = [
            {
                "prior": name,
                **{key: tree.attrs[key] for key in keys},
                "correction": correction_of(tree),
                "map": self._maps[name].to_dict() if self._maps else None,
            }
            for name, tree in self._posteriors.items()
        ]
        return jsonable(
            {
                "seed": self.seed,
                "reml": self.reml and self.reml.to_dict(),
                "priors": priors,
                "rows": self.to_frame().to_dict("records"),
                "verdicts": self.verdicts.reset_index().to_dict("records"),
                "conclusion": self.conclusion,
                "notes": self.notes,
            }
        )

    def _shown(self, statistic: str | None = None) -> tuple[pd.DataFrame, str]:
        """Return the rows to print or draw, with their verdicts, and what to say of any others."""
        verdicts = self.verdicts.reset_index()
        if statistic is not None:
            if statistic not in (names := list(verdicts["statistic"].unique())):
                raise unknown("statistic", statistic, names, "this study")
            verdicts = verdicts[verdicts["statistic"] == statistic]
        ranked = verdicts.assign(asked=verdicts["statistic"].isin(self._asked))
        chosen = ranked.sort_values(["asked", "shift"], ascending=False).head(_SHOWN).sort_index()
        said = (
            f"These are {len(chosen)} of the {len(verdicts):,} estimates: those asked for, and "
            "those that the priors move most."
        )
        rows = self._table.merge(chosen[[*KEYS, "determined_by"]], on=KEYS)
        return rows, said * (len(chosen) < len(verdicts))

    def _priors(self) -> pd.DataFrame:
        rows = []
        for name, tree in self._posteriors.items():
            row: dict[str, Any] = {
                "R-hat": tree.attrs["max_rhat"],
                "effective draws": tree.attrs["min_ess_bulk"],
                "divergences": tree.attrs["divergences"],
            }
            if found := correction_of(tree):
                row["surrogate"] = (
                    f"{found['efficiency']:.0%} efficient" if found["used"] else "poor"
                )
            if self.reml is not None:
                drop = self.reml.log_likelihood - self._maps[name].log_likelihood
                row["MAP's drop in log L"] = f"{drop:z.2f}"
            rows.append(row)
        return pd.DataFrame(rows, list(self._posteriors))

    def _side_by_side(self) -> Iterator[Section]:
        """Yield tables with a row for each prior, and a column for each of a few quantities."""
        rows, said = self._shown()
        legend = "Cells show the posterior mean [95% interval]."
        if self.reml is not None:
            legend = "Cells show the MAP | the posterior mean [95% interval]; REML has its (SE)."
        yield Section(body=f"{legend} {said}".strip())
        for name, own in rows.groupby("statistic", sort=False):
            columns = {}
            for key, part in own.groupby(KEYS[1:], sort=False):
                numbers = ["reml", "reml_standard_error", "map", "mean", "lower", "upper"]
                text = part.set_index("prior")[numbers].map(lambda x, s=name: _written(s, x))
                cells = text["mean"] + " [" + text["lower"] + ", " + text["upper"] + "]"
                if self.reml is not None:
                    plain = "{} ({})".format(*text.iloc[0, :2])
                    cells = pd.concat([pd.Series({"REML": plain}), text["map"] + " | " + cells])
                columns[", ".join(filter(None, key))] = cells
            table = pd.DataFrame(columns).rename_axis(None)
            title = name.replace("_", " ").capitalize() if name in _WORDS else name
            for start in range(0, len(columns), _ACROSS):
                yield Section(title, table.iloc[:, start : start + _ACROSS])

    def _sections(self) -> list[Section]:
        table = self.verdicts.drop(columns="conclusion_changes").rename(
            columns=lambda c: c.replace("_sensitivity", "").replace("_", " ")
        )
        unbounded = not all(is_ratio(key[0]) for key in table.index)
        table.index = pd.Index(map(_in_words, table.index))
        plain = entries_of({"REML": self.reml}) if self.reml else ()
        return [
            *(Section(entry.name, [*entry.status(), *entry.notes()]) for entry in plain),
            Section("Priors", self._priors()),
            *[Section("Notes", list(self.notes))] * bool(self.notes),
            *self._side_by_side(),
            Section("Estimates", table),
            Section(body=[*_GUIDE, *[_UNBOUNDED] * unbounded]),
            Section("Conclusion", self.conclusion),
        ]

    def plot(self, statistic: str | None = None) -> "Figure":
        """Draw a panel for each estimate: REML, and a row for each prior's MAP and posterior.

        Parameters
        ----------
        statistic
            One of the study's statistics, by name. By default all of them. Of more than 30
            estimates, those that were asked for come first, and then those that move most.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayespen.report.plots import plot_sensitivity

        rows, said = self._shown(statistic)
        titles = [_in_words(key) for key in rows[KEYS].itertuples(index=False)]
        failed = [name for name, tree in self._posteriors.items() if not tree.attrs["converged"]]
        failed += [name for name, mode in self._maps.items() if not mode.converged]
        failed += ["REML"] * (self.reml is not None and not self.reml.converged)
        return plot_sensitivity(rows.assign(title=titles), failed, said)


def study_chapter(study: Sensitivity, name: str, model: Model) -> tuple[str, str]:
    """Return the report's chapter on a study, which must be of the model."""
    from bayespen.display import to_html
    from bayespen.report import page

    first = next(iter(study._posteriors.values()))
    check_source(study.reml or first, model, f"The result {name!r}")
    tried = count(len(study._posteriors), "prior")
    method = (
        f"In {name!r}, the posterior was sampled by NUTS under {tried} (seed {study.seed})"
        + ", and the penalized REML estimate (MAP) was found under each" * bool(study._maps)
        + ". The verdicts speak only of these priors."
    )
    *tables, conclusion = study._sections()
    notes = once({prior: draws_notes(tree) for prior, tree in study._posteriors.items()})
    return "Sensitivity to the prior", (
        page.paragraph(method)
        + to_html([conclusion])
        + page.image(study.plot(), "REML, and each prior's MAP and posterior")
        + to_html([*tables, *[Section("Notes on the posteriors", notes)] * bool(notes)])
    )
