"""Repeat a fit on other data: on simulated data sets of the same design, above all.

A parametric bootstrap or test has three steps, and none repeats the work that the design needs::

    simulator = Simulator.of(model, problem, matrices)

    def estimates(rngs):
        return refit(simulator.draw(rngs), start=matrices).matrices

    found = run_replicates(estimates, 1000, simulator.batch, seed, workers, "Refitting")
"""

import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from bayespen.arrays import Array, square_root
from bayespen.errors import BayespenWarning, InputError
from bayespen.likelihood import simulation
from bayespen.likelihood.canonical import MOST_DENSE
from bayespen.likelihood.engine import PointwiseEngine
from bayespen.likelihood.propagation import Propagation
from bayespen.likelihood.spectral import SpectralEngine
from bayespen.likelihood.stacked import with_records, with_values
from bayespen.model import Model
from bayespen.model.drawing import draw_values
from bayespen.optimizer.newton import Optimum
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.relationships import joint_reml
from bayespen.optimizer.sequential import PRECISION, climb
from bayespen.parallel import Workers, run_tasks, task_seed
from bayespen.penalties.base import Penalty, penalty_dict
from bayespen.progress import showing_progress
from bayespen.reml.fitting import estimate, prepared
from bayespen.reml.result import Fit

Outcome = TypeVar("Outcome")
Generators = Sequence[np.random.Generator]

UNCONVERGED = "The fit did not converge."
# Each task carries the data, so there are no more of them than a progress bar can show.
_MOST_TASKS = 100
# The data sets of a batch: the more, the cheaper a step is, and the fewer, the better cores share.
_BATCH, _BATCH_OPERATIONS, _BATCH_BYTES = (10, 50), 1e8, 2e8
# A data set that takes more evaluations than this leaves its batch.
_MOST_IN_BATCH = 60


def check_fit(fit: Any) -> None:
    """Refuse anything but a fit that converged."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the result of bayespen.fit, not {type(fit).__name__}.")
    if fit.estimator is not None:
        raise InputError("This needs a fit by REML. For intervals beside an adaptive one, sample.")
    if not fit.converged:
        raise InputError("The fit did not converge, so its uncertainty cannot be measured.")


def problem_of(fit: Fit, model: Any = None) -> Problem:
    """Return the problem that a fit solved, or the same one for a model with other values."""
    return Problem.of(model or fit.model, fit._structure)


@dataclass(frozen=True, eq=False)
class Estimator:
    """The way a fit was made, to be repeated on other data."""

    fit: Fit
    penalty: Penalty | None

    @classmethod
    def of(cls, fit: Fit) -> "Estimator":
        """Return the estimator of a fit.

        If a penalty's centre came from the fit's own data, it is estimated again for each data set.
        A centre from other data is kept.
        """
        penalty = fit.penalty
        if penalty is not None and penalty.reference is not None:
            reml = joint_reml(fit.model, prepared(fit.model, problem_of(fit), penalty, fit._rule))
            held, own = penalty.reference.matrices, reml.problem.reference.matrices
            # A search over a relationship's parameters ends less precisely.
            slack = 1e-3 * np.abs(own).max(axis=0) * bool(reml.parameters)
            if held.shape == own.shape and np.allclose(held, own, rtol=1e-6, atol=slack):
                penalty = replace(penalty, reference=None)
        return cls(fit, penalty)

    def on(self, model: Model, problem: Problem | None = None) -> Array | str:
        """Return the estimate for other data, or the reason why there is none."""
        problem = problem or problem_of(self.fit, model)
        problem = prepared(model, problem, self.penalty, self.fit._rule)
        if not problem.unpenalized.converged[0]:
            return UNCONVERGED
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BayespenWarning)
                optimum = estimate(model, problem, self.penalty, self.fit._rule)[0].optimum
        except InputError as error:
            return str(error)
        return optimum.matrices[0] if optimum.converged[0] else UNCONVERGED


@dataclass(frozen=True, eq=False)
class _Rotated:
    """Simulates data that are already rotated, so that the relationships are diagonalized once.

    With ZKZ' = UDU', the rows of U'Y are independent, and row i has the covariance dᵢG + E. Rows
    with the same dᵢ form a class, as all contrasts within half-sib families do. A large class
    enters log L only through its sums of squares and products, which are drawn as a Wishart matrix.

    Attributes
    ----------
    engine
        Each class of pooled rows is turned so that its fixed effects lie in its first rows.
    roots
        The roots of G and of E.
    plain
        Marks the rows that are drawn one by one.
    pooled
        For the other rows of each large class: where they start, how many they stand for, and the
        root of their covariance matrix.
    """

    engine: SpectralEngine
    roots: Array
    plain: Array
    pooled: list[tuple[int, int, Array]]

    @classmethod
    def of(cls, engine: SpectralEngine, matrices: Array) -> "_Rotated":
        x, plain, pooled = np.zeros(engine.x.shape), np.zeros(len(engine.x), bool), []
        starts, columns = np.flatnonzero(engine.counts), engine.x.shape[1]
        for start, end in zip(starts, [*starts[1:], len(x)], strict=True):
            count = round(engine.counts[start])
            _, values, vectors = np.linalg.svd(engine.x[start:end], full_matrices=False)
            rows = (values[:, None] * vectors)[:count]
            x[start : start + len(rows)] = rows
            plain[start : start + (count if count <= end - start else columns)] = True
            if count > end - start:
                root = square_root(np.tensordot(engine.loads[:, start], matrices, 1))
                pooled.append((start + columns, count - columns, root))
        roots = np.array([square_root(matrix) for matrix in matrices])
        return cls(replace(engine, x=x), roots, plain, pooled)

    def draw(self, rng: np.random.Generator) -> SpectralEngine:
        loads, size = self.engine.loads, self.roots.shape[-1]
        y = np.zeros(self.engine.y.shape)
        deviates = rng.standard_normal((2, self.plain.sum(), size))
        deviates *= np.sqrt(loads[:, self.plain, None])
        y[0, self.plain] = (deviates @ self.roots.swapaxes(1, 2)).sum(axis=0)
        for start, count, root in self.pooled:
            # Bartlett's decomposition gives the sums of squares of many rows without the rows.
            factor = np.triu(rng.standard_normal((size, size)), 1)
            factor += np.diag(np.sqrt(rng.chisquare(count - np.arange(size))))
            y[0, start : start + size] = factor @ root.T
        return replace(self.engine, y=y)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Draws data sets on a model's design, as problems that share the model's engine.

    They have the model's records, missing cells, weights and fixed effects. Any parameters of its
    relationships are held at the model's values.

    Attributes
    ----------
    matrices
        The true stack of covariance matrices, in standard units.
    responses
        What draws the records, if some traits are not normal. Those go one data set at a time.
    """

    model: Model
    problem: Problem
    matrices: Array
    rotated: _Rotated | None
    responses: simulation.Simulator | None

    @classmethod
    def of(cls, model: Model, problem: Problem, matrices: Array) -> "Simulator":
        """Return the simulator of a model, given its problem with the structure to be fitted."""
        engine = problem.engine
        rotated = _Rotated.of(engine, matrices) if isinstance(engine, SpectralEngine) else None
        responses = simulation.Simulator(model.design, matrices) if model.design.responses else None
        problem = replace(problem, known=None, start=None)
        simulator = cls(model, problem, matrices, rotated, responses)
        # What a first draw leaves in caches, such as the root of K, then travels to the workers.
        simulator.draw([np.random.default_rng(0)])
        return simulator

    @property
    def _many(self) -> bool:
        """Whether traits are too many for a matrix over all elements."""
        return len(self.problem.traits) > MOST_DENSE

    @property
    def batch(self) -> int:
        """How many data sets to fit side by side. It does not depend on the machine."""
        if self.responses or self._many:
            return 1
        engine, elements = self.problem.engine, self.matrices.size / 2
        records = engine.memory if self.rotated else 32.0 * self.model.design.y.size
        held = 80.0 * elements**2 + records
        size = np.clip(_BATCH_OPERATIONS / (engine.operations + elements**3), *_BATCH)
        return int(max(min(size, _BATCH_BYTES / held), 1))

    @property
    def quadratic(self) -> bool:
        """Whether `refit_heights` pays: evaluations are costly, and their information is sound."""
        return not (self.rotated or self.responses or self._many)

    def drawn_model(self, rng: np.random.Generator) -> Model:
        """Return the model with new records, for methods that need the records themselves."""
        if self.responses:
            return self.model._changed(design=self.responses.draw(rng))
        return self.model.with_values(draw_values(self.model.design, self.matrices, rng))

    def draw(self, rngs: Generators) -> Problem:
        """Return the problem with a data set for each generator. `Problem.take` selects some."""
        engine = self.problem.engine
        if self.responses:
            (drawn,) = map(self.responses.draw, rngs)
            return replace(self.problem, engine=with_records(cast(Propagation, engine), drawn))
        if self.rotated is None:
            values = np.array([draw_values(self.model.design, self.matrices, rng) for rng in rngs])
            return replace(self.problem, engine=with_values(cast(PointwiseEngine, engine), values))
        rows = np.concatenate([self.rotated.draw(rng).y for rng in rngs])
        return replace(self.problem, engine=replace(self.rotated.engine, y=rows))


def _for_each(problem: Problem, start: Array) -> Array:
    count = len(problem.engine.starting_covariance())
    return np.broadcast_to(start, (count, *start.shape[-3:])).copy()


def refit(problem: Problem, start: Array | None = None, rough: bool = False) -> Optimum:
    """Return the REML estimate of each data set of a problem.

    The searches go side by side, from a ``start`` in the space or else from scratch. The start is
    one stack of matrices, or one for each data set. A search that fails is repeated alone and from
    scratch, as `fit` would make it. With ``rough``, log L is found to about 1e-4.
    """
    if start is None and len(problem.engine.starting_covariance()) == 1:
        return problem.unpenalized
    brief = replace(problem, most=min(problem.most, _MOST_IN_BATCH))
    if start is None:
        optimum = brief.unpenalized
    else:
        optimum = brief.solve([], _for_each(problem, start), near=True, rough=rough)
    for k in np.flatnonzero(~optimum.converged):
        for target, found in zip(optimum, problem.take(np.array([k])).unpenalized, strict=True):
            target[k] = found[0]
    return optimum


def refit_heights(problem: Problem, start: Array | None, precision: float = PRECISION) -> Optimum:
    """Do as a rough `refit`, for a caller that needs log L only to about ``precision``.

    It takes half the evaluations and more steps, so it is quicker for all but rotated rows.
    """
    if start is None:
        return refit(problem, start, rough=True)
    optimum = climb(problem, _for_each(problem, start), precision)
    if len(rest := np.flatnonzero(~optimum.converged)):
        further = refit(problem.take(rest), optimum.matrices[rest], rough=True)
        for target, found in zip(optimum, further, strict=True):
            target[rest] = found
    return optimum


def refit_for_test(
    problem: Problem, start: Array | None, quadratic: bool, precision: float = PRECISION
) -> Optimum:
    """Find log L in the quicker way, as `Simulator.quadratic` says."""
    if quadratic:
        return refit_heights(problem, start, precision)
    return refit(problem, start, rough=True)


def _run_batches(
    function: Callable[[Generators], Iterable[Outcome]], seed: int, batches: Sequence[range]
) -> list[Outcome]:
    rngs = ([np.random.default_rng(task_seed(seed, k)) for k in batch] for batch in batches)
    with showing_progress(False):
        return [outcome for each in rngs for outcome in function(each)]


def run_replicates(
    function: Callable[[Generators], Iterable[Outcome]],
    replicates: int,
    batch: int,
    seed: int,
    workers: Workers | None,
    progress: str | None,
) -> list[Outcome]:
    """Return the outcome of each replicate, in order. They do not depend on ``workers``.

    The function takes the generators of up to ``batch`` replicates, and gives an outcome for each.
    ``progress`` is the label of a bar, or None.
    """
    batches = [range(replicates)[k : k + batch] for k in range(0, replicates, batch)]
    size = -(-len(batches) // _MOST_TASKS)
    tasks = [batches[k : k + size] for k in range(0, len(batches), size)]
    job = partial(_run_batches, function, seed)
    done = dict(run_tasks(job, tasks, workers=workers, progress=progress))
    return [outcome for index in range(len(tasks)) for outcome in done[index]]


def as_draws(
    fit: Fit, matrices: Array, method: str, seed: int, notes: Iterable[str], **more: Any
) -> xr.DataTree:
    """Lay out (draws, terms, q, q) as `bayespen.sample` does, in one chain."""
    attributes = {
        "method": method,
        "seed": seed,
        "penalty": json.dumps(penalty_dict(fit.penalty)),
        "model": json.dumps(fit.model.to_dict()),
        "notes": json.dumps(list(notes)),
        "unknown": json.dumps(fit._labels.unknown_pairs),
        **({"centre": "median"} if fit.model.design.liabilities.any() else {}),
        **more,
    }
    # A liability's variances grow without bound as its heritability nears 1.
    if any(family.categorical for family in fit.model.design.responses):
        attributes["centre"] = "median"
    variables = fit._named_draws(matrices[None], seed)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), "posterior": variables})
