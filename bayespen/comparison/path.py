"""`path`: the penalized estimates over a range of ψ, and the posterior's band beside them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.bayes.settings import SamplerSettings
from bayespen.display import MOST_TRAITS, Printable, Section
from bayespen.errors import ConvergenceWarning, InputError, some
from bayespen.model import Model, check_model
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.structure import structure_of
from bayespen.parallel import threads_for
from bayespen.penalties.base import Penalty
from bayespen.penalties.names import bind, resolve
from bayespen.progress import showing_progress
from bayespen.statistics.tables import jsonable
from bayespen.tuning.path import strengths_of, trace
from bayespen.tuning.rules import LikelihoodRule
from bayespen.tuning.search import Penalized

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREFIXES = {"heritability": "h² ", "canonical_eigenvalues": "λ"}
_ENDS = ("mean", "lower", "upper")
_SPREAD = ("least", "median", "greatest")
_DIAGNOSTICS = ["effective_draws", "pareto_k", "sampled", "reliable"]
# The most values of ψ that are printed.
_ROWS = 32


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyPath(Printable):
    """Penalized estimates for a range of ψ, and any posterior band. `path` returns it.

    Attributes
    ----------
    penalty
        The penalty, as it was given.
    seed
        That of the posterior's draws, or None without them.
    notes
        Where the fits or the band cannot be trusted.
    """

    penalty: Penalty
    _estimates: xr.Dataset
    seed: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def estimates(self) -> xr.Dataset:
        """A fit's variables along ``psi``, with ``log_likelihood``, ``drop`` and ``converged``.

        With a band, each variable also has the posterior's NAME_mean, and NAME_lower and NAME_upper
        for its central 95%. Each ψ then has ``effective_draws`` and ``pareto_k``, and says whether
        it was ``sampled`` and whether its band is ``reliable``.
        """
        return self._estimates.copy(deep=True)

    def _columns(self, end: str = "") -> pd.DataFrame:
        """Return the heritabilities and eigenvalues of the mode, or one of `_ENDS` of the band."""
        parts = [
            self._estimates[name + f"_{end}" * bool(end)].to_pandas().add_prefix(prefix)
            for name, prefix in _PREFIXES.items()
        ]
        return pd.concat(parts, axis=1)

    def _shown(self) -> pd.DataFrame:
        """Return the mode's `_columns`; for many traits, their range and median at each ψ."""
        table, traits = self._columns(), self._estimates.sizes["trait"]
        if traits <= MOST_TRAITS:
            return table
        columns: dict[str, Any] = {}
        for name, part in (("h²", table.iloc[:, :traits]), ("λ", table.iloc[:, traits:])):
            ends = part.quantile([0.0, 0.5, 1.0], axis=1).to_numpy()
            columns |= {f"{word} {name}": row for word, row in zip(_SPREAD, ends, strict=True)}
        return pd.DataFrame(columns, table.index)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each ψ, with log L, the heritabilities and canonical eigenvalues.

        A band adds its diagnostics, and columns such as ``λ1 mean``, ``λ1 lower`` and ``λ1 upper``.
        """
        data = self._estimates
        parts = [data[["log_likelihood", "drop", "converged"]].to_dataframe(), self._columns()]
        if self.seed is not None:
            parts.append(data[_DIAGNOSTICS].to_dataframe())
            parts += [self._columns(end).add_suffix(f" {end}") for end in _ENDS]
        return pd.concat(parts, axis=1)

    def to_dict(self) -> dict[str, Any]:
        """Return the `estimates` for JSON, as nested lists with ψ outermost."""
        data = self._estimates
        head = {"penalty": self.penalty.name, "seed": self.seed, "notes": self.notes}
        labels = {"traits": data["trait"], "psi": data["psi"]}
        return jsonable({**head, **labels, "estimates": data.data_vars})

    def _sections(self) -> list[Section]:
        data, size = self._estimates, self._estimates.sizes["psi"]
        rows = np.unique(np.linspace(0, size - 1, _ROWS).round().astype(int))
        modes = data[["drop", "converged"]].to_dataframe().join(self._shown())
        tables = {f"Path of {self.penalty.name} over {size} values of ψ": modes}
        if self.seed is not None:
            mean, lower, upper = (self._columns(end).map("{:.3f}".format) for end in _ENDS)
            checks = data[_DIAGNOSTICS].to_dataframe().astype({"effective_draws": int})
            checks["pareto_k"] = checks["pareto_k"].map("{:z.2f}".format).replace("nan", "")
            title = f"Posterior means [95% intervals], from {checks['sampled'].sum()} runs"
            first = min(data.sizes["trait"], MOST_TRAITS)
            title += f" with seed {self.seed}"
            title += f", for the first {first} traits" * (first < data.sizes["trait"])
            tables[title] = checks.join((mean + " [" + lower + ", " + upper + "]").iloc[:, :first])
        shown = [Section(title, table.iloc[rows].reset_index()) for title, table in tables.items()]
        return shown + [Section("Notes", list(self.notes))] * bool(self.notes)

    def plot(self) -> "Figure":
        """Plot log L, eigenvalues, heritabilities and genetic correlations against ψ.

        With a band, each estimate has a panel of its own.
        """
        from bayespen.report.plots import plot_band, plot_path

        draw = plot_path if self.seed is None else plot_band
        return draw(self._estimates, self.penalty.name, self.penalty.psi, LikelihoodRule().limit)


def path(
    model: Model,
    penalty: str | Penalty,
    psi: Sequence[float] | str | None = None,
    *,
    rank: int | None = None,
    posterior: bool = False,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    target_accept: float | None = None,
    seed: int | None = None,
    progress: bool = True,
    exact: bool = False,
) -> PenaltyPath:
    """Fit a penalty at many values of ψ, each from the fit before it.

    Parameters
    ----------
    model
        The data and the model.
    penalty
        A name or an object. If it has a ψ, as ``fit.penalty`` does, the plot marks it.
    psi
        The values, or ``"meyer"`` for the 311 of Meyer (2011). By default 22, from 0 to 1000.
    rank
        The rank of the genetic matrix.
    posterior
        Add the posterior's mean and 95% band. At most five values of ψ are sampled, and their
        draws are reweighted to all the others.
    draws, tune, chains, target_accept, seed, progress, exact
        As for `sample`, for each of those runs. By default a chain of normal traits starts with
        700 draws.

    Returns
    -------
    PenaltyPath

    Warns
    -----
    ConvergenceWarning
        Where a fit or a run did not converge, or the runs are too far apart to reweight between.
    """
    chosen, values = resolve(penalty), strengths_of(psi)
    check_model(model)
    model.design.components.require_genetic("A path")
    settings = SamplerSettings.checked(draws, tune, chains, target_accept, seed, progress, exact)
    problem = Problem.of(model, structure_of(model, rank))
    if posterior:
        # The sampler is slow to import, and a path of modes does not need it.
        from bayespen.bayes.reweighting import MOST_RUNS, posterior_band
        from bayespen.bayes.target import at_reml
        from bayespen.comparison.prior_grid import as_latent_prior

        if rank not in (None, model.design.components.order):
            raise InputError("The posterior has full rank. Drop rank, or posterior=True.")
        model, problem = at_reml(model)
        settings.require_room(model, MOST_RUNS + len(values) // 20)
    with showing_progress(progress):
        traced = chosen
        if posterior and model.design.responses:
            # The least ψ is the first to be no proper prior.
            least = as_latent_prior(model, None, chosen.at_each(float(values[0])))[0]
            traced = replace(chosen, reference=least.reference)
        found = trace(model, problem, traced, values)
        failed = some(f"{value:g}" for value in values[~found["converged"].to_numpy()])
        notes = [f"The fit did not converge at ψ = {failed}."] * bool(failed)
        if posterior:
            family = Penalized.of(problem, bind(traced, problem.reference))
            ratio = family.ratio
            priors = [family.penalty.at_each(v, ratio and ratio * v) for v in values.tolist()]
            with threads_for(problem.engine.operations):
                band, said = posterior_band(model, priors, settings)
            found, notes = found.assign(band), notes + said
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=2)
    return PenaltyPath(chosen, found, settings.seed if posterior else None, tuple(notes))
