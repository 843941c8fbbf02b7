"""From a model and a penalty to the density that is sampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from bayespen.bayes.density import LIKELIHOOD, Density, density_around
from bayespen.bayes.pairs import density_in_pairs
from bayespen.bayes.result import Sampled
from bayespen.errors import InputError, some
from bayespen.likelihood import Engine
from bayespen.model import Design, Model, check_model
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.relationships import joint_reml
from bayespen.optimizer.structure import Structure, structure_of
from bayespen.penalties.base import Penalty
from bayespen.penalties.covariance import Correlation
from bayespen.penalties.hyperprior import PsiMixture
from bayespen.penalties.names import bind
from bayespen.priors.prior import PENALTY, Prior
from bayespen.reml.fitting import penalize, resolve_request, unmixed
from bayespen.reml.notes import unit_notes, unknown_notes
from bayespen.statistics.labels import Labels
from bayespen.tuning.normalizers import summed_out
from bayespen.tuning.rules import Hyperprior, LikelihoodRule, Rule
from bayespen.tuning.search import LARGEST, Penalized, within_limit

HOLD_PARAMETERS = (
    "To sample at fixed values, give the relationship as a matrix: "
    "RelationshipMatrix(K.among(np.arange(len(K))), K.ids), for a relationship K at those values."
)


@dataclass(frozen=True, eq=False)
class Target:
    """A posterior to be sampled: its density, its prior, and what to tell the user about it.

    Any parameters of relationships are held in the density, at the model's values.
    """

    model: Model
    problem: Problem
    penalty: Penalty | None
    density: Density
    notes: tuple[str, ...]

    @property
    def labels(self) -> Labels:
        """The names of the variables."""
        return Labels.of(self.model, self.problem.fixed)

    @property
    def sampled(self) -> Sampled:
        """What its draws record of it."""
        prior = Prior(
            self.problem.components, self.problem.structure, self.penalty, self.model.design
        )
        return Sampled("posterior" if self.has_data else "prior", self.model, prior, self.notes)

    @property
    def has_data(self) -> bool:
        """Whether it is a posterior, and not the prior alone."""
        return LIKELIHOOD in self.density.factors

    @property
    def engine(self) -> Engine:
        """The exact likelihood."""
        return self.problem.engine


def refuse_parameters(model: Model, what: str) -> None:
    """Refuse a model whose relationships have parameters, for a method that cannot vary them."""
    if own := model.design.parameters:
        raise InputError(f"{what} cannot estimate {some(own)}, as fit can. {HOLD_PARAMETERS}")


def sampled_structure(model: Model, structure: Mapping[str, str] | None) -> Structure:
    """Resolve the argument ``structure`` of `sample`, and refuse what cannot be sampled."""
    check_model(model)
    if model.design.responses:
        refuse_parameters(model, "The posterior of traits that are not normal")
    found = structure_of(model, structure=structure)
    # Asking for the factors refuses a user's own structure, before any time is spent on a fit.
    _ = found.factors
    return found


def problem_for(model: Model, structure: Mapping[str, str] | None = None) -> Problem:
    """Return the model's problem, given the argument ``structure`` of `sample`."""
    return Problem.of(model, sampled_structure(model, structure))


_AT_REML: WeakKeyDictionary[Problem, tuple[Model, Problem]] = WeakKeyDictionary()


def at_reml(model: Model, structure: Mapping[str, str] | None = None) -> tuple[Model, Problem]:
    """Return the model and its problem, with any parameters of relationships as REML has them.

    That is where `fit` takes a prior's hyperparameters, and tunes its ψ.
    """
    problem = problem_for(model, structure)
    if model.design.parameters and problem not in _AT_REML:
        _AT_REML[problem] = joint_reml(model, problem)[:2]
    return _AT_REML.get(problem, (model, problem))


def pilot_density(problem: Problem, design: Design | None = None) -> Density:
    """Return the posterior under a vague prior: uniform correlations and heritabilities."""
    vague = bind(Correlation(psi=0.0, terms=problem.terms[:1]), problem.reference)
    # With much data, a point well inside can be many standard deviations from the estimate.
    return density_around(problem, vague, problem.bent()[0], design=design).centred()


def check_usable(model: Model, problem: Problem, penalty: Penalty) -> None:
    """Refuse a range that no transform has, and a flat measure where log L falls too slowly."""
    prior = Prior(problem.components, problem.structure, penalty, model.design)
    if penalty.confines and not prior.simple:
        raise InputError(
            f"The prior {penalty.name} confines eigenvalues, which needs unstructured matrices."
        )
    flat = model.design.terms if penalty.base_measure == "flat" else ()
    for term, size in zip(flat, np.maximum(prior.columns, 1), strict=False):
        levels = len(np.unique(term.codes))
        if levels - 1 + penalty.tail(term.name) <= 2 * size:
            raise InputError(
                f"The posterior under {penalty!r} would be improper: the term {term.name} has "
                f"only {levels} levels for {size} traits. Use a correlation or eigenvalue penalty, "
                "or make the term a fixed effect."
            )


def _typical(problem: Problem, mixture: PsiMixture, likelihood: bool) -> Penalty:
    """Return a component of a mixture that has about the width of its posterior, or its prior.

    The mode is no guide to that: it is often in the narrow peak of the largest ψ.
    """
    psi = 1.0
    if likelihood:
        family = Penalized.of(problem, mixture.at(1.0))
        psi = within_limit(family, LikelihoodRule().limit, 0.05 * LARGEST)[0][0]
    return mixture.at(float(np.clip(psi, *mixture.grid[[0, -1]])))


def target_for(
    model: Model,
    penalty: str | Penalty | None,
    psi: float | Sequence[float] | None,
    tuning: str | Rule | None,
    likelihood: bool = True,
    structure: Mapping[str, str] | None = None,
    dense: bool = False,
) -> Target:
    """Fix the prior, tuning ψ if need be, and centre the coordinates near the mode.

    With ``dense``, the density's axes are a whole matrix however many the traits are.
    """
    prior, rule = resolve_request(penalty, psi, tuning)
    model, problem = at_reml(model, structure)
    notes: list[str] = []
    mixture = None
    if prior is None:
        start = problem.bent()
    else:
        prior, rule = unmixed(prior, rule)
        if isinstance(rule, Hyperprior):
            mixture = summed_out(bind(prior, problem.reference), problem.structure)
            prior, rule = _typical(problem, mixture, likelihood), None
        if likelihood or rule is not None or not np.any(prior.strengths):
            prior, optimum, said = penalize(model, problem, prior, rule)
            notes += said
        else:
            prior = bind(prior, problem.reference)
        active = bool(np.any(prior.strengths))
        start = problem.bent(prior) if active else problem.bent()
        if likelihood:
            start = 0.3 * start + 0.7 * optimum.matrices
        if prior.improper and not likelihood:
            raise InputError(f"The prior {prior!r} cannot be drawn from, as {prior.improper}.")
        check_usable(model, problem, mixture or prior)
        if prior.improper:
            notes.append(f"The prior is improper, as {prior.improper}. The posterior is proper.")
        if active and prior.confines:
            notes.append(
                f"This prior confines the canonical eigenvalues to their REML range, "
                f"{prior.support[0]:.3g} to {prior.support[1]:.3g}, and so cuts off the intervals."
            )
        estimated = (mixture or prior).uses_data or rule is not None
        if likelihood and active and not prior.idle and estimated:
            notes.append(
                f"The prior's centre{'' if mixture else ' or strength'} was estimated and is "
                "treated as known. That uses the data twice, and intervals are too narrow: much so "
                "where ψ is large."
            )
    density = None
    if likelihood and not (dense or model.design.parameters):
        given = Prior(problem.components, problem.structure, prior, model.design)
        density = density_in_pairs(problem, given, start[0])
    density = density or density_around(problem, prior, start[0], likelihood, model.design)
    if mixture is not None:
        prior, factors = mixture, {**density.factors, PENALTY: mixture.factor()}
        density = replace(density, factors=factors, slowest=mixture.measure)
    notes += [*unknown_notes(Labels.of(model, problem.fixed), prior), *unit_notes(model)]
    return Target(model, problem, prior, density, tuple(notes))
