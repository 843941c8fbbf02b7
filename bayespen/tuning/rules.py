"""The rules that choose the strength ψ of a penalty, and their names.

`LikelihoodRule` takes the largest ψ that costs no more than a set drop in log L. The others
maximize a score: the likelihood of held-out data or, in simulations, closeness to the truth.
`Hyperprior` chooses none: it gives ψ a prior, and sums it out.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bayespen.aliases import Matrix
from bayespen.arrays import Array
from bayespen.errors import InputError, some, unknown
from bayespen.likelihood import Engine, engine_for
from bayespen.model import Model
from bayespen.optimizer.newton import Optimum
from bayespen.optimizer.problem import Problem
from bayespen.penalties.hyperprior import PsiMixture
from bayespen.penalties.names import bind
from bayespen.penalties.targets import given_matrix
from bayespen.statistics.labels import Labels
from bayespen.statistics.loss import entropy_loss
from bayespen.tuning.folds import assign_folds
from bayespen.tuning.normalizers import summed_out
from bayespen.tuning.search import (
    LARGEST,
    Peak,
    Penalized,
    Score,
    Sweep,
    Walk,
    best_psi,
    fit_at,
    within_limit,
)

# A peak on the walk over ψ may be the highest mode if it is within this of the highest step.
_CONTENDING = 3.0
# From this many traits, a drop in log L that suits one parameter is spread over hundreds.
_MANY = 16


class Choice(NamedTuple):
    """A chosen ψ, the fit at it, and anything the user should know; or a mixture over ψ."""

    psi: float
    psi_residual: float | None
    optimum: Optimum
    notes: tuple[str, ...] = ()
    mixture: PsiMixture | None = None


class Rule:
    """A way to choose ψ."""

    @property
    def name(self) -> str:
        """The name that results show."""
        raise NotImplementedError

    def choose(self, model: Model | None, family: Penalized) -> Choice:
        """Choose ψ for a model's family of penalized estimates. Pooled ones have no model."""
        raise NotImplementedError


@dataclass(frozen=True)
class LikelihoodRule(Rule):
    """The largest ψ whose cost in log L would not be significant in a test of one parameter.

    Parameters
    ----------
    level
        The level of that test: 0.05 is L5%, which allows a drop of 1.92.
    largest
        The most that ψ may be.
    """

    level: float = 0.05
    largest: float = LARGEST

    def __post_init__(self) -> None:
        if not (0.0 < self.level < 1.0 and self.largest > 0.0):
            raise InputError("The likelihood rule needs a level between 0 and 100%.")

    @property
    def name(self) -> str:
        """The name that results show."""
        return f"L{100.0 * self.level:g}%"

    @property
    def limit(self) -> float:
        """The drop in log L that is allowed: half of χ² with one degree of freedom."""
        return 0.5 * NormalDist().inv_cdf(self.level / 2.0) ** 2

    def choose(self, model: Model | None, family: Penalized) -> Choice:
        """Choose ψ for a model's family of penalized estimates."""
        psis, optimum = within_limit(family, self.limit, self.largest)
        psi = float(psis[0])
        drop = float(np.maximum(family.unpenalized.log_likelihood - optimum.log_likelihood, 0)[0])
        notes: tuple[str, ...] = ()
        if psi == 0.0:
            notes = (f"Every ψ above 0 lowers log L by more than {self.limit:.2f}: this is REML.",)
        elif drop < self.limit - 0.01:
            cause = "is the largest tried" if psi == self.largest else "stands before a jump"
            notes = (
                f"ψ = {psi:.4g} {cause}; log L fell by {drop:.2f} of {self.limit:.2f} allowed."
                + " The data barely resist the penalty, so what it acts on is set by its target."
                * (psi == self.largest),
            )
        if (traits := len(family.problem.traits)) >= _MANY and psi < 1.0:
            notes += (
                f"{self.name} allows log L the same drop for {traits} traits as for two, which "
                "leaves the estimate close to REML's. With so many traits, use auto.",
            )
        return Choice(psi, None if family.ratio is None else psi * family.ratio, optimum, notes)


@dataclass(frozen=True)
class Hyperprior(Rule):
    """Give ψ a prior and sum it out, so that intervals allow for not knowing it.

    The prior of the matrices is then Σₖ wₖ exp(−½ψₖ𝒫)/Z(ψₖ), where Z normalizes each term. The
    weights w make 1/√ψ half-Cauchy with scale 1, on 81 values of ψ from 0.1 to 1000, less any at
    which the penalty is no proper prior.
    """

    @property
    def name(self) -> str:
        """The name that results show."""
        return "hyperprior"

    def choose(self, model: Model | None, family: Penalized) -> Choice:
        """Find the highest mode under the mixture, and the mean of ψ there.

        There can be several modes. Each is the penalized estimate at some ψ, so a walk over ψ
        passes them all.
        """
        # The sampler of traits that are not normal has another base measure, and so another Z.
        canonical = family.penalty.confines or model is None or not model.design.responses
        mixture = summed_out(family.penalty, family.problem.structure, canonical)
        walk = Walk(family, True)
        psis = np.geomspace(mixture.grid[0], mixture.grid[-1], 2 + len(mixture.grid) // 7)

        def height(found: Optimum) -> float:
            value = found.log_likelihood - 0.5 * mixture.value_and_gradient(found.matrices)[0]
            return float(np.nan_to_num(value[0], nan=-np.inf))

        fits = [walk.to(np.arange(1), psi[None]) for psi in psis]
        heights = np.array([-np.inf, *map(height, fits), -np.inf])
        peaks = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])
        peaks &= heights[1:-1] >= heights.max() - _CONTENDING
        modes = [
            family.problem.solve([mixture], fits[k].matrices, near=True)
            for k in np.flatnonzero(peaks)
        ]
        optimum = max(modes, key=height)
        spent = walk.evaluations + sum(mode.evaluations for mode in modes)
        mixture = mixture.reporting(mixture.chances(optimum.matrices[0]) @ mixture.grid)
        psi = float(mixture.strengths[0])
        note = f"This mode is the penalized estimate at ψ = {psi:.4g}, the mean of ψ given it."
        if psi > 0.25 * LARGEST:
            note += (
                " That is near the largest ψ, where the prior has a tall, narrow peak that may "
                "hold little of the posterior. What the penalty acts on is then set by its target, "
                "with standard errors that are too small. Take estimates from sample."
            )
        optimum = optimum._replace(evaluations=spent)
        return Choice(psi, mixture.psi_residual, optimum, (note,), mixture)


def likelihood_score(engines: Sequence[Engine]) -> Score:
    """Score each family's estimate by the log likelihood of its own validation data."""

    def score(index: Array, estimates: Sequence[Array]) -> Array:
        pairs = zip(engines, estimates, strict=True)
        return np.sum([e.take(index).value_and_gradient(found)[0] for e, found in pairs], axis=0)

    return score


def expected_score(empty: Engine, truth: Array) -> Score:
    """Score by the expected log likelihood of new data from the true covariances.

    ``empty`` is the likelihood of y = 0 on the design, which lacks only −½y'Py. That has the mean
    −½tr(PV) for the true V. The gradient at y = 0 is −½tr(P dV). It is taken along dV = V − V̂, in
    which any known error variances cancel, and tr(PV̂) is the same for every estimate V̂.
    """

    def score(index: Array, estimates: Sequence[Array]) -> Array:
        value, gradient = empty.value_and_gradient(estimates[0])
        return value + (gradient * (truth - estimates[0])).sum(axis=(-1, -2, -3))

    return score


def loss_score(genetic: Array) -> Score:
    """Score by minus the entropy loss of the genetic matrix."""
    return lambda index, estimates: -entropy_loss(genetic, estimates[0][:, 0])


def best_ratio(search: Callable[[float], Peak]) -> tuple[float, Peak]:
    """Search over the residual ψ too, as a multiple of the genetic one from 1/128 to 128."""
    found = {ratio: search(ratio) for ratio in 4.0 ** np.arange(-3, 4)}
    for step in (2.0, np.sqrt(2.0)):
        best = max(found, key=lambda ratio: found[ratio].score[0])
        found |= {ratio: search(ratio) for ratio in (best / step, best * step) if ratio < 129.0}
    best = max(found, key=lambda ratio: found[ratio].score[0])
    return float(best), found[best]


@dataclass(frozen=True, eq=False)
class _Scored(Rule):
    """A rule that maximizes a score over ψ. ``separate`` searches over the residual ψ too."""

    separate: bool = field(default=False, kw_only=True)

    @property
    def _label(self) -> str:
        raise NotImplementedError

    @property
    def name(self) -> str:
        return self._label + "-separate" * self.separate

    def _families_and_score(self, model: Model, family: Penalized) -> tuple[list[Penalized], Score]:
        """Return the families to fit, and the score of their estimates."""
        raise NotImplementedError

    def choose(self, model: Model | None, family: Penalized) -> Choice:
        if model is None:
            raise InputError(f"The rule {self.name} needs records. Use L5%, or give psi.")
        if self.separate and not family.penalty.has_residual_part:
            raise InputError(f"The penalty {family.penalty.name} has no residual part to tune.")
        families, score = self._families_and_score(model, family)

        sweeps: dict[float | None, list[Sweep]] = {}

        def search(ratio: float | None) -> Peak:
            sweeps[ratio] = [Sweep(replace(each, ratio=ratio)) for each in families]
            return best_psi(sweeps[ratio], score)

        ratio, peak = best_ratio(search) if self.separate else (family.ratio, search(family.ratio))
        spent = sum(sweep.walk.evaluations for tried in sweeps.values() for sweep in tried)
        own = sweeps[ratio][0] if families[0] is family else None
        psi, optimum = float(peak.psi[0]), fit_at(replace(family, ratio=ratio), peak.psi, own)
        optimum.evaluations[:] += spent
        notes: tuple[str, ...] = (f"ψ = {psi:g} is the largest tried.",) if psi == LARGEST else ()
        stopped = sum(not each.unpenalized.converged[0] for each in families if each is not family)
        said = f"REML did not converge in {stopped} of the folds of {self.name}, so ψ is rough."
        notes = (*notes, *[said] * bool(stopped))
        return Choice(psi, None if ratio is None else psi * ratio, optimum, notes)


@dataclass(frozen=True, eq=False)
class CrossValidation(_Scored):
    """The ψ that best predicts each fold of whole families from the others.

    Parameters
    ----------
    folds
        The number of folds.
    separate
        Search over a second ψ, for the residual part.
    """

    folds: int = 3

    def __post_init__(self) -> None:
        if not isinstance(self.folds, Integral) or self.folds < 2:
            raise InputError("Cross-validation needs at least 2 folds.")

    @property
    def _label(self) -> str:
        return f"CV{self.folds}"

    def _families_and_score(self, model: Model, family: Penalized) -> tuple[list[Penalized], Score]:
        fold = assign_folds(model.design.genetic, self.folds, model._on_families)
        families, engines = [], []
        for k in range(self.folds):
            try:
                problem = Problem.of(model.subset(fold != k), family.problem.structure)
                # Hyperparameters must not have seen the fold that judges them.
                penalty = bind(replace(family.penalty, reference=None), problem.reference)
                engines.append(engine_for(model.subset(fold == k).design))
            except InputError as error:
                raise InputError(f"In fold {k + 1} of {self.name}: {error}") from None
            families.append(Penalized(problem, penalty))
        return families, likelihood_score(engines)


@dataclass(frozen=True, eq=False)
class ValidationSet(_Scored):
    """V1: the ψ whose estimate gives other data the highest likelihood.

    Parameters
    ----------
    model
        The validation data, with the same traits and random terms.
    separate
        Search over a second ψ, for the residual part.
    """

    model: Model

    @property
    def _label(self) -> str:
        return "V1"

    def _families_and_score(self, model: Model, family: Penalized) -> tuple[list[Penalized], Score]:
        other = self.model
        if (
            not isinstance(other, Model)
            or Labels.of(other).coords != Labels.of(model).coords
            or other.terms != model.terms
            or other.design.components.sizes != model.design.components.sizes
        ):
            raise InputError(
                f"The validation set must be a Model of the traits {some(model.traits)}, in that "
                f"order, with the terms {some(model.terms)} and the range of any regression."
            )
        if other.design.latent_scales != model.design.latent_scales:
            raise InputError(
                f"The validation set's traits are {some(other.design.latent_scales)}, but the "
                f"model's are {some(model.design.latent_scales)}. They must be the same."
            )
        score = likelihood_score([engine_for(other.design)])
        change = other.design.units / model.design.units
        return [family], lambda index, estimates: score(index, [estimates[0] * change])


@dataclass(frozen=True, eq=False)
class _WithTruth(_Scored):
    """A rule for simulations, which knows the true covariance matrices by term."""

    truth: Mapping[str, Matrix]

    def _matrices(self, model: Model, terms: Sequence[str]) -> Array:
        if not model.design.components.plain:
            raise InputError(f"The rule {self.name} needs one matrix of all traits for each term.")
        if absent := [term for term in terms if term not in self.truth]:
            raise InputError(f"The rule {self.name} needs the true matrix of: {some(absent)}.")
        given = [given_matrix(self.truth[t], model.traits, f"true {t}") for t in terms]
        return np.array(given) * model.design.units[: len(terms)]


@dataclass(frozen=True, eq=False)
class Population(_WithTruth):
    """V∞, for simulations: the ψ that is best for endless validation data of the same design.

    Parameters
    ----------
    truth
        The true covariance matrix of each term, by name.
    separate
        Search over a second ψ, for the residual part.
    """

    @property
    def _label(self) -> str:
        return "Vinf"

    def _families_and_score(self, model: Model, family: Penalized) -> tuple[list[Penalized], Score]:
        if model.design.responses:
            raise InputError(
                f"The rule {self.name} has a closed form only for normal traits. Simulate a large "
                "data set, and give it to ValidationSet."
            )
        empty = engine_for(model.with_values(np.zeros(model.design.y.shape)).design)
        return [family], expected_score(empty, self._matrices(model, model.terms))


@dataclass(frozen=True, eq=False)
class LeastLoss(_WithTruth):
    """For simulations: the ψ with the least entropy loss in the genetic matrix.

    Parameters
    ----------
    truth
        The true covariance matrices by name; only ``genetic`` is used. As in results, a liability
        has the residual variance 1.
    separate
        Search over a second ψ, for the residual part.
    """

    @property
    def _label(self) -> str:
        return "loss"

    def _families_and_score(self, model: Model, family: Penalized) -> tuple[list[Penalized], Score]:
        score, design = loss_score(self._matrices(model, ["genetic"])[0]), model.design
        reported = partial(design.components.with_unit_residuals, marks=design.liabilities)
        return [family], lambda index, estimates: score(index, [reported(estimates[0])])


_NEED_MORE = {
    "v1": "a validation set: bayespen.tuning.ValidationSet(model), or --validation FILE",
    "vinf": "the true covariances: bayespen.tuning.Population(truth), or `bayespen study`",
    "loss": "the true covariances: bayespen.tuning.LeastLoss(truth), or `bayespen study`",
}


def plain_name(rule: object) -> str:
    """Return one spelling of a rule's name."""
    return str(rule).strip().casefold().replace("∞", "inf")


def resolve_rule(rule: str | Rule) -> Rule:
    """Return the rule of a name or object."""
    if isinstance(rule, Rule):
        return rule
    name = plain_name(rule)
    if name == "hyperprior":
        return Hyperprior()
    if match := re.fullmatch(r"l(\d+\.?\d*)%?", name):
        return LikelihoodRule(float(match[1]) / 100.0)
    if match := re.fullmatch(r"cv(\d+)(-separate)?", name):
        return CrossValidation(int(match[1]), separate=bool(match[2]))
    if name.replace(".", "", 1).isdecimal():
        raise InputError(f"{rule} is a strength, not a tuning rule: give it as psi.")
    if name in _NEED_MORE:
        raise InputError(f"The rule {rule} needs {_NEED_MORE[name]}.")
    known = ["L20%", "L10%", "L5%", "L2.5%", "CV3", "CV5", "CV3-separate", "hyperprior"]
    raise unknown("tuning rule", rule, known)
