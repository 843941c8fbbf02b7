"""The estimators that a study compares, and the coverage of their intervals.

`Replicate` applies them to one data set of any design. `BalancedBlock` gives the same point
estimates for many balanced half-sib samples at once, which is much faster.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.errors import BayespenWarning, InputError, unknown
from bayespen.model import Model
from bayespen.model.specification import listed
from bayespen.optimizer.newton import Optimum
from bayespen.penalties.base import NoSpreadError, Penalty
from bayespen.penalties.hyperprior import PsiMixture
from bayespen.penalties.names import MEYER, bind, resolve
from bayespen.reml.adaptive import PENALTY, adaptive, lowered
from bayespen.reml.fitting import fit
from bayespen.reml.result import Fit
from bayespen.statistics.evolution import conditional_evolvability, evolvability
from bayespen.statistics.lifting import matrix
from bayespen.statistics.points import central_interval, point_estimate
from bayespen.statistics.structure import effective_dimensions
from bayespen.statistics.variables import Source, as_dataset, matrices_of
from bayespen.study.balanced import Samples, family_of
from bayespen.tuning.rules import (
    CrossValidation,
    Hyperprior,
    LeastLoss,
    LikelihoodRule,
    Population,
    Rule,
    ValidationSet,
    expected_score,
    likelihood_score,
    loss_score,
    plain_name,
    resolve_rule,
)
from bayespen.tuning.search import Sweep, best_psi, fit_at, within_limit
from bayespen.uncertainty.asymptotic import sample_asymptotic

ESTIMATORS = ("map", "posterior-mean", "posterior-median", "posterior-entropy", "adaptive")
# Rules that need other data or the truth, which the study supplies in each replicate.
_SUPPLIED = {"v1": "V1", "vinf": "Vinf", "loss": "loss"}


@dataclass(frozen=True, eq=False)
class Method:
    """An estimator; with a penalty, either its ψ is set or ``rule`` chooses it."""

    estimator: str
    penalty: Penalty | None = None
    rule: Rule | str | None = None

    @property
    def tuning(self) -> str | None:
        """The rule's name, or the fixed ψ."""
        if self.rule is None:
            return None if self.penalty is None else f"psi={self.penalty.psi:g}"
        return self.rule if isinstance(self.rule, str) else self.rule.name


def _rule(given: Any) -> Rule | str | float:
    if isinstance(given, Real):
        return float(given)
    name, _, separate = plain_name(given).partition("-")
    if name in _SUPPLIED and separate in ("", "separate"):
        return _SUPPLIED[name] + "-separate" * bool(separate)
    return float(name) if name.replace(".", "", 1).isdecimal() else resolve_rule(given)


def methods_of(penalties: Any, tuning: Any, estimators: Any) -> list[Method]:
    """Return plain REML, then every estimator under every penalty and rule."""
    kinds = [plain_name(kind) for kind in listed(estimators)]
    for kind in kinds:
        if kind not in ESTIMATORS:
            raise unknown("estimator", kind, ESTIMATORS)
    chosen = [
        p for given in listed(penalties) for p in (MEYER if given == "all" else [resolve(given)])
    ]
    rules = [_rule(rule) for rule in listed(tuning)]
    if not chosen and (rules or kinds != ["adaptive"]):
        chosen = [resolve("correlation-both")]
    each = [kind for kind in kinds if kind != "adaptive"] or ["map"]
    methods = [Method("reml")]
    for penalty in chosen:
        own: Any = None if penalty.psi is not None else LikelihoodRule()
        if isinstance(penalty, PsiMixture):
            penalty, own = penalty.at(1.0), Hyperprior()
        for rule in rules or [own]:
            if isinstance(rule, float):
                shared: tuple[Any, ...] = (penalty.at_each(rule), None)
            else:
                shared = (penalty, rule)
            methods += [Method(kind, *shared) for kind in each]
    for method in methods:
        if (
            method.penalty
            and "separate" in str(method.tuning)
            and not method.penalty.has_residual_part
        ):
            raise InputError(f"The penalty {method.penalty.name} has no residual part to tune.")
    return methods + [Method("adaptive")] * ("adaptive" in kinds)


KINDS = ("delta", "asymptotic", "posterior")
# The statistics whose intervals are judged, with their ranges. The last three describe G's shape.
RANGES = {
    "heritability": (0.0, 1.0),
    "genetic_correlation": (-1.0, 1.0),
    "canonical_eigenvalues": (0.0, 1.0),
    "evolvability": (0.0, np.inf),
    "conditional_evolvability": (0.0, np.inf),
    "first_eigenvalue_share": (0.0, 1.0),
}
# What `Intervals.tally` adds up.
SUMS = ("tries", "coverage", "width", "map_inside")


def judged(source: Source) -> xr.Dataset:
    """Return the statistics of `RANGES`. Evolvabilities are means over all directions.

    Where a genetic covariance is unknown, so is the shape of G, and it is left out.
    """
    data = as_dataset(source)
    found = data[[name for name in RANGES if name in data]]
    if np.isnan(matrix(data, "genetic")).any():
        return found
    return found.assign(
        evolvability=evolvability(data),
        conditional_evolvability=conditional_evolvability(data),
        first_eigenvalue_share=1.0 / effective_dimensions(data, canonical=False),
    )


class Intervals(NamedTuple):
    """The ends of 95% intervals for the `judged` statistics; and the MAP, for a posterior's."""

    lower: xr.Dataset
    upper: xr.Dataset
    mode: xr.Dataset | None = None

    @classmethod
    def by_delta(cls, fit: Fit) -> "Intervals":
        """Return the estimate ± 1.96 standard errors."""
        reach = 1.96 * fit._delta_errors(judged)
        return cls(judged(fit) - reach, judged(fit) + reach)

    @classmethod
    def of_draws(cls, draws: xr.DataTree, mode: Fit | None = None) -> "Intervals":
        """Return the central intervals."""
        lower, upper = central_interval(judged(draws)).values()
        return cls(lower, upper, None if mode is None else judged(mode))

    def _holds(self, values: xr.Dataset, name: str) -> Array:
        return (self.lower[name].data <= values[name].data) & (
            values[name].data <= self.upper[name].data
        )

    def tally(self, truth: xr.Dataset) -> Array:
        """Count the intervals, sum their widths, and count those that hold the truth and the MAP.

        The result is statistics × `SUMS`. Unknown covariances are left out.
        """
        sums = np.zeros((len(RANGES), len(SUMS)))
        for row, (name, (least, most)) in zip(sums, RANGES.items(), strict=True):
            if name not in truth:
                continue
            counted = ~np.isnan(truth[name].data)
            counted = np.tril(counted, -1) if counted.ndim > 1 else counted
            # An interval without a standard error rules nothing out.
            width = np.fmin(self.upper[name].data, most) - np.fmax(self.lower[name].data, least)
            inside = np.nan if self.mode is None else self._holds(self.mode, name)[counted].sum()
            row[:] = (
                counted.sum(),
                self._holds(truth, name)[counted].sum(),
                width[counted].sum(),
                inside,
            )
        return sums


# Draws in each of a replicate's chains: enough for a mean and for the ends of an interval.
_DRAWS = 300


class Estimate(NamedTuple):
    """One method's estimates, with its 95% intervals by kind, if asked for."""

    matrices: Array
    psi: Any
    converged: Any
    intervals: dict[str, Intervals] = {}  # noqa: RUF012


def has_shortcut(method: Method) -> bool:
    """Whether `BalancedBlock` can apply a method."""
    single = method.penalty is None or method.penalty.psi_residual is None
    plain = method.rule is None or type(method.rule) in (str, LikelihoodRule, CrossValidation)
    separate = "separate" in str(method.tuning)
    held = method.penalty is not None and method.penalty.reference is not None
    return single and plain and not (separate or held or method.estimator.startswith("posterior"))


class BalancedBlock:
    """All replicates of a balanced design at once; ``y`` is (samples, sires, progeny, q)."""

    def __init__(self, y: Array, other: Array | None, truth: Array) -> None:
        self.y, self.other, self.truth = y, other, truth
        self.samples = Samples.of(y)
        self.folds = cache(self._folds)
        self.latest: tuple[Penalty, Sweep] | None = None

    def _folds(self, count: int) -> list[tuple[Samples, Samples]]:
        fold = np.arange(self.y.shape[1]) % count
        if len(fold) < 2 * count:
            raise InputError(f"CV{count} needs at least {2 * count} sires.")
        parts = [(self.y[:, fold != k], self.y[:, fold == k]) for k in range(count)]
        return [(Samples.of(training), Samples.of(held_out)) for training, held_out in parts]

    def _tuned(self, penalty: Penalty, rule: Rule | str | None) -> tuple[Array, Optimum]:
        if self.latest is None or self.latest[0] is not penalty:
            self.latest = penalty, Sweep(family_of(self.samples, penalty))
        sweep = self.latest[1]
        if isinstance(rule, LikelihoodRule):
            return within_limit(sweep.family, rule.limit, rule.largest)
        if rule is None:
            psi = np.full(len(self.y), penalty.strengths[0])
            return psi, fit_at(sweep.family, psi)
        if isinstance(rule, CrossValidation):
            training, held_out = zip(*self.folds(rule.folds), strict=True)
            sweeps = [Sweep(family_of(part, penalty)) for part in training]
            psi = best_psi(sweeps, likelihood_score([part.engine for part in held_out])).psi
            return psi, fit_at(sweep.family, psi)
        if rule == "V1" and self.other is not None:
            score = likelihood_score([Samples.of(self.other).engine])
        elif rule == "Vinf":
            engine = self.samples.engine
            score = expected_score(replace(engine, y=0.0 * engine.y[:1]), self.truth)
        else:
            score = loss_score(self.truth[0])
        psi = best_psi([sweep], score).psi
        return psi, fit_at(sweep.family, psi, sweep)

    def apply(self, method: Method) -> Estimate:
        """Return a method's estimates for all replicates."""
        psi, optimum = np.full(len(self.y), np.nan), self.samples.problem.unpenalized
        if method.estimator == "adaptive":
            optimum, penalty = self._tuned(PENALTY, None)[1], bind(PENALTY, self.samples.reference)
            each = zip(np.arange(len(self.y))[:, None], optimum.matrices, strict=True)
            found = [lowered(self.samples.problem.take(k), mode, penalty) for k, mode in each]
            optimum = optimum._replace(matrices=np.array(found))
        elif method.penalty is not None:
            psi, optimum = self._tuned(method.penalty, method.rule)
        return Estimate(optimum.matrices, psi, optimum.converged)


@dataclass(frozen=True, eq=False)
class Replicate:
    """One replicate of any design, through the functions that users call."""

    model: Model
    other: Model | None
    truth: Array
    seed: int
    intervals: bool

    def _fit(self, method: Method) -> Fit:
        rule = method.rule
        if isinstance(rule, str):
            name, _, separate = rule.partition("-")
            truth = dict(zip(self.model.terms, self.truth, strict=True))
            kind: Any = {"V1": ValidationSet, "Vinf": Population, "loss": LeastLoss}[name]
            rule = kind(self.other if name == "V1" else truth, separate=bool(separate))
        if method.estimator == "adaptive":
            return adaptive(self.model, progress=False)
        try:
            return fit(self.model, method.penalty, tuning=rule)
        except NoSpreadError:
            return fit(self.model)

    def _ends(self, found: Fit) -> dict[str, Intervals]:
        if not (self.intervals and found.converged):
            return {}
        ends = {"delta": Intervals.by_delta(found)}
        if found.estimator is None:
            ends["asymptotic"] = Intervals.of_draws(sample_asymptotic(found, 1000, seed=self.seed))
        return ends

    def apply(self, methods: Sequence[Method]) -> list[Estimate]:
        """Return each method's estimate. Those with one prior share its fit and its draws."""
        results, latest = [], None
        for method in methods:
            key = (method.penalty, method.rule, method.estimator == "adaptive")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BayespenWarning)
                if latest is None or key != latest:
                    latest, found, draws = key, self._fit(method), None
                psi = np.nan if found.penalty is None else found.penalty.psi
                if not method.estimator.startswith("posterior"):
                    ends = self._ends(found)
                    results.append(Estimate(found._matrices, psi, found.converged, ends))
                    continue
                if draws is None:
                    from bayespen.bayes.sampling import sample

                    options: Any = {"draws": _DRAWS, "tune": 120, "chains": 2, "progress": False}
                    draws = sample(self.model, found.penalty, seed=self.seed, **options)
            point = matrices_of(point_estimate(draws, method.estimator.partition("-")[2]))
            if "psi" in draws["posterior"]:
                psi = draws["posterior"]["psi"].mean().item()
            point = point * self.model.design.units
            ends = {"posterior": Intervals.of_draws(draws, found)} if self.intervals else {}
            results.append(Estimate(point, psi, draws.attrs["max_rhat"] < 1.1, ends))
        return results
