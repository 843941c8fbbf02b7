"""Test whether a term has any variance, by simulating from the fit without it.

The statistic is T = 2(log L₁ − log L₀), the gain of the full model over the null one. A variance of
zero lies on the boundary, so T has no χ² distribution, and is exactly 0 in many samples. Its
distribution is found by the parametric bootstrap. If k of B simulated data sets have a T at least
as large as the observed one, p = (1 + k)/(1 + B).
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.checks import check_count, settle_seed
from bayespen.display import Printable, Section
from bayespen.errors import ConvergenceWarning, InputError
from bayespen.likelihood.canonical import MOST_DENSE
from bayespen.memory import require
from bayespen.model import Model, check_model
from bayespen.optimizer.newton import Optimum
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.relationships import joint_reml
from bayespen.parallel import Workers
from bayespen.progress import showing_progress
from bayespen.reml.fitting import fit
from bayespen.reml.result import Fit
from bayespen.statistics.tables import jsonable
from bayespen.uncertainty.null_model import Hypothesis, NullModel
from bayespen.uncertainty.refitting import (
    Generators,
    Simulator,
    problem_of,
    refit_for_test,
    run_replicates,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Replicates are fitted to about this precision in T. Values that are closer are ties.
_TIE = 1e-3
_LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class NullTest(Printable):
    """The result of `null_test`.

    Attributes
    ----------
    term, traits, rank
        The null hypothesis: the term has no variance in these traits, or its matrix has this rank.
    statistic
        Twice the gain in log L of the full model over the null one.
    null_statistics
        The same for each simulated data set; NaN where a fit failed.
    log_likelihood, null_log_likelihood
        The REML log likelihoods of the two models.
    seed
        It gives the same replicates again.
    """

    term: str
    traits: tuple[str, ...]
    rank: int | None
    statistic: float
    null_statistics: Array
    log_likelihood: float
    null_log_likelihood: float
    seed: int
    _denied: str

    @property
    def replicates(self) -> int:
        """The number of simulated data sets."""
        return len(self.null_statistics)

    @property
    def failed(self) -> int:
        """The replicates whose fit did not converge."""
        return int(np.isnan(self.null_statistics).sum())

    @property
    def exceedances(self) -> int:
        """The replicates whose statistic reaches the observed one, ties included."""
        return int((self.null_statistics >= self.statistic - _TIE).sum())

    @property
    def p_value(self) -> float:
        """(1 + exceedances + failed)/(1 + replicates), so that failures never favour the term."""
        return (1 + self.exceedances + self.failed) / (1 + self.replicates)

    @property
    def standard_error(self) -> float:
        """The Monte Carlo error of the p-value."""
        return float(np.sqrt(self.p_value * (1.0 - self.p_value) / self.replicates))

    @property
    def conclusion(self) -> str:
        """The finding at the 5% level, in words."""
        level = f"at the {_LEVEL:.0%} level (p = {self.p_value:.3g})"
        if self.p_value <= _LEVEL:
            return f"There is {self._denied.replace('in any of', 'in one or more of', 1)}, {level}."
        return f"The data do not show {self._denied} {level}. That is no proof that there is none."

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before using the p-value."""
        notes, total = [], self.replicates
        if self.failed:
            without = (1 + self.exceedances) / (1 + total - self.failed)
            notes.append(
                f"{self.failed:,} of {total:,} replicates failed to converge. They count as "
                f"reaching the observed statistic; without them p would be {without:.3g}."
            )
        if (1 + total) * _LEVEL < 1.0:
            notes.append(f"So few replicates cannot give a p-value below {_LEVEL:g}. Use more.")
        elif abs(self.p_value - _LEVEL) < 2.0 * self.standard_error:
            notes.append(f"p is within two Monte Carlo errors of {_LEVEL:g}. Use more replicates.")
        if not self.exceedances + self.failed:
            notes.append(f"This is the least p that {total:,} replicates can give.")
        if self.null_log_likelihood > self.log_likelihood + 0.1:
            notes.append("The full model's log L is the lower, so its fit may be a local maximum.")
        elif not self.statistic:
            notes.append("The full model fits no better than the null one, so p is 1.")
        return tuple(notes)

    def _summary(self) -> dict[str, Any]:
        names = ["term", "traits", "rank", "statistic", "p_value", "standard_error", "replicates"]
        names += ["exceedances", "failed", "log_likelihood", "null_log_likelihood", "seed"]
        return {name: getattr(self, name) for name in names}

    def to_frame(self) -> pd.DataFrame:
        """Return the test as one row, so that several can be joined into a table."""
        return pd.DataFrame([self._summary() | {"traits": ", ".join(self.traits)}])

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayespen null-test --json`` prints."""
        more = {name: getattr(self, name) for name in ("conclusion", "notes", "null_statistics")}
        return jsonable(self._summary() | more)

    def plot(self) -> "Figure":
        """Draw the null distribution of the statistic, with its observed value."""
        from bayespen.report.null_distribution import plot_null_distribution

        title = f"If there is no {self._denied}"
        return plot_null_distribution(self.null_statistics, self.statistic, self.p_value, title)

    def _sections(self) -> list[Section]:
        lines = [
            f"Null hypothesis: there is no {self._denied}.",
            f"2 Δlog L = {self.statistic:.3f}, reached by {self.exceedances:,} of "
            f"{self.replicates:,} data sets simulated under it (seed {self.seed}).",
            f"p = {self.p_value:.3g}, with a Monte Carlo error of {self.standard_error:.2g}.",
        ]
        notes = [Section("Notes", list(self.notes))] if self.notes else []
        return [Section("Null test", lines), Section("Conclusion", self.conclusion), *notes]


def null_test(
    model: Model | Fit,
    term: str = "genetic",
    traits: str | Iterable[str] | None = None,
    replicates: int = 1000,
    seed: int | None = 1,
    *,
    rank: int | None = None,
    workers: Workers | None = None,
    progress: bool = True,
) -> NullTest:
    """Test whether a random term has any variance: at all, in some traits, or beyond a rank.

    Data sets are simulated from the REML fit of the null model, on the model's own design. Both
    models are fitted to each, and the likelihood ratios are compared with the observed one. Traits
    that are not normal are simulated with the null fit's fixed effects and thresholds.

    Parameters
    ----------
    model
        The model with the term. Or its unpenalized fit, whose ranks, zeros and structures are kept.
    term
        Any random term: ``"genetic"``, ``"permanent"``, ``"maternal"``, ``"dominance"`` or the name
        of a further one.
    traits
        The traits in which it has no variance under the null, while the others keep theirs. By
        default all.
    replicates
        The number of simulated data sets.
    seed
        The same seed gives the same result, whatever ``workers`` is. None picks one.
    rank
        In place of ``traits``: the null is that the term's matrix has this rank.
    workers
        None for all cores, a number of processes, or a Dask ``Client`` or scheduler address.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    NullTest
        It has ``p_value``, its Monte Carlo ``standard_error``, a ``conclusion`` and a ``plot``.

    Warns
    -----
    ConvergenceWarning
        If the fits of some replicates failed. Those count against the term.
    """
    given = model.model if isinstance(model, Fit) else model
    check_model(given)
    hypothesis = Hypothesis.of(given, term, traits, rank)
    if len(given.traits) > MOST_DENSE and not (hypothesis.rank and _in_frames(model)):
        raise InputError(
            f"With more than {MOST_DENSE} traits, null_test can test only the rank of G, with one "
            f"random term and no structure. This model has {len(given.traits):,} traits. "
            "To ask whether some of them have any variance, test a model of those alone."
        )
    check_count("replicates", replicates, 1)
    require(100.0 * replicates, f"Keeping {replicates:,} replicates", "Ask for fewer.")
    seed = settle_seed(seed)
    with showing_progress(progress):
        full = model if isinstance(model, Fit) else fit(model, progress=progress)
        job, null = _Job.of(full, hypothesis)
    batch = 1 if given.design.parameters else job.simulator.batch
    label = "Null test" if progress else None
    statistics = np.array(run_replicates(job, replicates, batch, seed, workers, label))
    statistics.flags.writeable = False
    heights = full.log_likelihood, float(null.log_likelihood[0])
    observed = float(_statistic(*heights))
    result = NullTest(*hypothesis[:3], observed, statistics, *heights, seed, hypothesis.denied)
    if result.failed == replicates:
        raise InputError(f"None of the {replicates:,} replicates converged, so there is no test.")
    if result.failed:
        warnings.warn(result.notes[0], ConvergenceWarning, stacklevel=2)
    return result


def _in_frames(model: Model | Fit) -> bool:
    return (problem_of(model) if isinstance(model, Fit) else Problem.of(model)).canonical


def _statistic(full: Array | float, null: Array | float) -> Array:
    """Return T. The floor under the full model's variances can make a T of 0 slightly negative."""
    gain = 2.0 * (np.asarray(full) - null)
    return np.where(gain < _TIE, 0.0, gain)


def _joint_fit(model: Model, like: Problem) -> Optimum:
    return joint_reml(model, Problem.of(model, like.structure)).optimum


@dataclass(frozen=True, eq=False)
class _Job:
    """Simulates some data sets from the null fit, and returns their T; NaN where a fit fails.

    Attributes
    ----------
    model
        The full model, with any parameters of its relationships as the null fit has them.
    start, null_start
        Where the searches begin: at the null fit. With None they are made as for the data. That is
        for a reduced rank or factors, which have local maxima, and for rotated rows, where it costs
        no more.
    """

    model: Model
    null: NullModel
    simulator: Simulator
    start: Array | None
    null_start: Array | None

    @classmethod
    def of(cls, full: Fit, hypothesis: Hypothesis) -> tuple["_Job", Optimum]:
        """Fit the null model. Return the job, and that fit."""
        if full._penalized:
            raise InputError("A penalized fit does not maximize log L. Test the model itself.")
        if not full.converged:
            raise InputError("The fit of the full model did not converge, so there is no test.")
        model, problem = full.model, problem_of(full)
        null = NullModel.of(model, problem, hypothesis)
        found = joint_reml(null.model, null.problem)
        if not found.optimum.converged[0]:
            raise InputError("The fit of the null model did not converge, so there is no test.")
        if parameters := model.design.parameters:
            parameters |= found.model.design.parameters
            model = model._at({name: each[0] for name, each in parameters.items()})
        estimate = found.optimum.matrices[0]
        truth = null.embedding.widened(estimate)
        simulator = Simulator.of(model, problem, truth)
        near = problem.structure.free.all() and not simulator.rotated
        start = problem.space.project(truth) if near else None
        null_start = estimate if null.problem.structure.free.all() else None
        return cls(model, null, simulator, start, null_start), found.optimum

    def _fits(self, rngs: Generators) -> tuple[Optimum, Optimum]:
        if self.model.design.parameters:
            (drawn,) = map(self.simulator.drawn_model, rngs)
            null = self.null.model._changed(design=self.null.model.design.holding(drawn.design))
            return _joint_fit(drawn, self.simulator.problem), _joint_fit(null, self.null.problem)
        problem = self.simulator.draw(rngs)
        search = partial(refit_for_test, quadratic=self.simulator.quadratic)
        full, start = search(problem, self.start), self.null_start
        if start is None and problem.structure.free.all():
            # The leading directions at full rank lead to the highest maximum at a lower one.
            start = self.null.nearest(full.matrices)
        return full, search(self.null.beside(problem), start)

    def __call__(self, rngs: Generators) -> Array:
        full, null = self._fits(rngs)
        statistics = _statistic(full.log_likelihood, null.log_likelihood)
        return np.where(full.converged & null.converged, statistics, np.nan)
