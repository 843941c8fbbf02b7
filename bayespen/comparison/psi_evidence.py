"""The evidence for each ψ, beside the ψ that tuning rules choose.

The evidence p(y | ψ) is the mean of the likelihood under the prior at ψ. By Bayes' rule it is in
proportion to the posterior probability of ψ over its prior one, so one posterior under a hyperprior
gives the whole curve, and the curve does not depend on that hyperprior.
"""

import json
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.bayes.psi_draws import PSI_GRID
from bayespen.bayes.result import options_text
from bayespen.bayes.target import at_reml
from bayespen.comparison.provenance import check_source
from bayespen.display import Printable, Section
from bayespen.errors import BayespenWarning, InputError
from bayespen.model import Model
from bayespen.model.specification import listed
from bayespen.penalties.base import Penalty
from bayespen.penalties.names import NAMES, resolve
from bayespen.reml.fitting import penalize
from bayespen.statistics.tables import jsonable
from bayespen.tuning.rules import Rule, resolve_rule
from bayespen.uncertainty.summaries import draws_notes, recorded_structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond this Monte Carlo error, the draws came too seldom near a ψ to give its evidence.
_TOO_ROUGH = 0.5
_BEST = "greatest evidence"


@dataclass(frozen=True, eq=False, repr=False)
class PsiEvidence(Printable):
    """The evidence for each ψ of a penalty. `psi_evidence` returns it.

    Attributes
    ----------
    penalty
        The penalty's name.
    seed
        That of the posterior.
    notes
        What to know before using it.
    """

    penalty: str
    seed: int
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _chosen: dict[str, float]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each ψ of the grid.

        ``prior`` and ``posterior`` are its probabilities. ``log_evidence`` is measured from the
        greatest, and ``standard_error`` is the Monte Carlo error from the draws. Both are NaN where
        the draws came too seldom to tell, which means that the posterior has little mass there.
        """
        return self._table.copy()

    @property
    def choices(self) -> pd.DataFrame:
        """The ``psi`` of the greatest evidence and of each rule, and its ``log_evidence``.

        ``posterior_below`` is the posterior probability of a smaller ψ.
        """
        table, chosen = self._table, pd.Series(self._chosen, dtype=float)
        grid, evidence = table.index.to_numpy(), table["log_evidence"].to_numpy()
        below = (table["posterior"].cumsum() - 0.5 * table["posterior"]).to_numpy()
        columns = {
            "psi": chosen,
            "log_evidence": np.interp(chosen, grid, evidence, np.nan, np.nan),
            "posterior_below": np.interp(chosen, grid, below, 0.0),
        }
        return pd.DataFrame(columns)

    def to_dict(self) -> dict[str, Any]:
        """Return the table by column, and the choices by name, for JSON."""
        return jsonable(
            {
                "penalty": self.penalty,
                "seed": self.seed,
                "grid": self._table.reset_index().to_dict("list"),
                "choices": self.choices.to_dict("index"),
                "notes": self.notes,
            }
        )

    def _sections(self) -> list[Section]:
        def text(table: pd.DataFrame, forms: dict[str, tuple[str, str]]) -> pd.DataFrame:
            cells = {
                title: ["" if np.isnan(x) else format(x, form) for x in table[name]]
                for name, (title, form) in forms.items()
            }
            return pd.DataFrame(cells, table.index)

        shared = {"psi": ("ψ", ".4g"), "log_evidence": ("log evidence", "z.2f")}
        below = {"posterior_below": ("posterior below it", ".0%")}
        table = self._table.assign(posterior_below=self._table["posterior"].cumsum()).reset_index()
        rows = table.iloc[::-5].iloc[::-1].dropna().reset_index(drop=True)
        more = {
            "standard_error": ("error", ".2f"),
            "posterior_below": ("posterior up to it", ".0%"),
        }
        legend = (
            "The log evidence is measured from its greatest value, and errors are Monte Carlo "
            "errors. It is left out where the draws came too seldom to tell."
        )
        return [
            Section(f"Evidence for each ψ of {self.penalty}", text(rows, shared | more)),
            Section("Choices of ψ", text(self.choices, shared | below)),
            Section(body=[legend, *self.notes]),
        ]

    def plot(self) -> "Figure":
        """Plot the log evidence, and the prior and posterior of ψ, with each rule's choice."""
        from bayespen.report.plots import plot_psi_evidence

        rules = {name: psi for name, psi in self._chosen.items() if name != _BEST}
        return plot_psi_evidence(self._table, self.penalty, rules)


def has_hyperprior(result: object) -> bool:
    """Say whether a result is a posterior in which ψ was summed out."""
    attrs = getattr(result, "attrs", {})
    return PSI_GRID in attrs and attrs.get("method") == "posterior"


def recorded_penalty(posterior: xr.DataTree, known: Iterable[Penalty]) -> Penalty | None:
    """Return the penalty under a posterior's hyperprior: a ``known`` one, or that of its name."""
    stated = json.loads(posterior.attrs["penalty"])
    wanted = stated["name"], posterior.attrs["penalty_options"]
    for penalty in [*known, *([resolve(stated["name"])] if stated["name"] in NAMES else [])]:
        if (penalty.name, options_text(penalty)) == wanted:
            return penalty.at_each(stated["psi"], stated.get("psi_residual"))
    return None


def psi_evidence(
    posterior: xr.DataTree,
    model: Model,
    penalty: Penalty | None = None,
    *,
    rules: str | Rule | Sequence[str | Rule] = ("L5%", "CV3"),
) -> PsiEvidence:
    """Give the evidence for each ψ, beside the ψ that tuning rules choose.

    Parameters
    ----------
    posterior
        Draws from ``sample(model, penalty, tuning="hyperprior")``.
    model
        The model that they are of.
    penalty
        The penalty, unless it was given by name. The rules need it.
    rules
        The rules to tune it by. One that the model does not allow gets a note.

    Returns
    -------
    PsiEvidence
        It has ``to_frame``, ``choices``, ``plot`` and ``to_dict``.
    """
    if not has_hyperprior(posterior):
        raise InputError('This needs the draws of sample(model, penalty, tuning="hyperprior").')
    check_source(posterior, model)
    attrs, wanted = posterior.attrs, [resolve_rule(rule) for rule in listed(rules)]
    name, tuned = json.loads(attrs["penalty"])["name"], None
    if wanted:
        tuned = recorded_penalty(posterior, [] if penalty is None else [resolve(penalty)])
        if tuned is None or (penalty is not None and resolve(penalty).name != name):
            raise InputError(f"To tune {name} by a rule, give the penalty that was sampled under.")
    table = _evidence(pd.DataFrame(json.loads(attrs[PSI_GRID])).set_index("psi"))
    chosen, notes = {_BEST: float(table["log_evidence"].fillna(-np.inf).idxmax())}, []
    if not attrs["converged"]:
        notes.append("The chains DID NOT CONVERGE, so the evidence cannot be trusted yet.")
    if any("uses the data twice" in note for note in draws_notes(posterior)):
        notes.append(
            "The prior's centre came from these data, so a large ψ looks better than it is."
        )
    structure = recorded_structure(posterior)
    for rule in wanted:
        try:
            chosen[rule.name], converged = _choice(model, structure, tuned, rule)
        except InputError as error:
            notes.append(f"The rule {rule.name} chose no ψ. {error}")
            continue
        notes += [f"The fit tuned by {rule.name} DID NOT CONVERGE."] * (not converged)
    return PsiEvidence(name, int(attrs["seed"]), tuple(notes), table, chosen)


def _evidence(grid: pd.DataFrame) -> pd.DataFrame:
    errors = grid["standard_error"] / grid["posterior"]
    errors = errors.where(errors < _TOO_ROUGH)
    logs = np.log((grid["posterior"] / grid["prior"]).where(errors.notna()))
    return grid[["prior", "posterior"]].assign(
        log_evidence=logs - logs.max(), standard_error=errors
    )


def _choice(
    model: Model, structure: dict[str, str], penalty: Any, rule: Rule
) -> tuple[float, bool]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayespenWarning)
        found, optimum, _ = penalize(*at_reml(model, structure), penalty, rule)
    return float(found.strengths[0]), bool(optimum.converged[0])
