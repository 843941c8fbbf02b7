"""One task of a study: simulate a block of replicates of a case, estimate, and keep the losses."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespen.arrays import Array, square_root
from bayespen.kernels.linalg import canonical_values
from bayespen.model import Model
from bayespen.model.drawing import draw_values
from bayespen.parallel import task_seed
from bayespen.statistics.labels import Labels
from bayespen.statistics.loss import entropy_loss, index_response, quadratic_loss
from bayespen.statistics.ratios import ratios
from bayespen.study.cases import Case
from bayespen.study.estimates import (
    KINDS,
    RANGES,
    SUMS,
    BalancedBlock,
    Estimate,
    Method,
    Replicate,
    has_shortcut,
    judged,
)

MATRICES = ("genetic", "residual", "phenotypic")
STATISTICS = ("heritability", "genetic_correlation", "canonical_eigenvalues")


class Task(NamedTuple):
    """A run of replicates of a case. Each replicate has a seed of its own."""

    case: Case
    first: int
    size: int


def _reported(matrices: Array, units: Array | float) -> Array:
    """Return G, E and P as results report them, from matrices in standard units."""
    reported, total = matrices / units, Labels((), (), units).phenotypic(matrices)
    return np.stack([reported[..., 0, :, :], reported[..., -1, :, :], total], -3)


def statistics_of(matrices: Array, units: Array | float) -> dict[str, Array]:
    """Return heritabilities, genetic correlations and λ, from matrices in standard units."""
    genetic, _, total = np.moveaxis(_reported(matrices, units), -3, 0)
    shares, pairs = np.split(ratios(matrices), [total.shape[-1]], axis=-1)
    return dict(zip(STATISTICS, (shares, pairs, canonical_values(genetic, total)), strict=True))


@dataclass(frozen=True, eq=False)
class Plan:
    """What a study does with every task. ``design`` is a model, or sires and progeny."""

    design: Model | tuple[int, int]
    methods: list[Method]
    intervals: bool
    seed: int

    @property
    def quick(self) -> list[bool]:
        """Whether each method is applied to a whole block at once."""
        possible = isinstance(self.design, tuple) and not self.intervals
        return [possible and has_shortcut(method) for method in self.methods]

    @property
    def units(self) -> Array | float:
        """The multipliers that put the cases' matrices in the standard units of the estimates."""
        return 1.0 if isinstance(self.design, tuple) else self.design.design.units

    def _seed(self, case: Case, replicate: int, purpose: int) -> np.random.SeedSequence:
        return task_seed(self.seed, zlib.crc32(case.name.encode()), replicate, purpose)

    def records(self, task: Task, purpose: int = 0) -> Array:
        """Simulate the task's data sets; another ``purpose`` gives independent ones."""
        truth, numbers = task.case.matrices * self.units, range(task.first, task.first + task.size)
        rngs = [np.random.default_rng(self._seed(task.case, k, purpose)) for k in numbers]
        if not isinstance(self.design, tuple):
            return np.array([draw_values(self.design.design, truth, rng) for rng in rngs])
        (sires, progeny), size = self.design, truth.shape[-1]
        normal = np.array([rng.standard_normal((sires, progeny + 1, size)) for rng in rngs])
        own = normal[:, :, 1:].reshape(-1, size) @ square_root(truth[1] + 0.75 * truth[0]).T
        shared = normal[:, :, :1] @ square_root(0.25 * truth[0]).T
        return own.reshape(-1, sires, progeny, size) + shared

    def model(self, y: Array) -> Model:
        """Return the model of one simulated data set."""
        if not isinstance(self.design, tuple):
            return self.design.with_values(y)
        (sires, progeny), traits = self.design, [f"t{i + 1}" for i in range(y.shape[-1])]
        data = pd.DataFrame(y.reshape(-1, len(traits)), columns=traits)
        data["sire"] = np.repeat([f"s{i:07}" for i in range(sires)], progeny)
        return Model(data, traits, "sire", family="half-sib")

    def estimate(self, task: Task) -> tuple[list[Estimate], Array]:
        """Return each method's estimates, and the `Intervals.tally` of each kind."""
        truth, y = task.case.matrices, self.records(task)
        other = self.records(task, 1) if any("V1" in str(m.tuning) for m in self.methods) else None
        seeds = [
            int(self._seed(task.case, task.first + k, 2).generate_state(1)[0])
            for k in range(len(y))
        ]
        quick, found = self.quick, {}
        if any(quick):
            together = BalancedBlock(y, other, truth)
            found = {m: together.apply(self.methods[m]) for m in range(len(quick)) if quick[m]}
        covered = np.zeros((len(quick), len(KINDS), len(RANGES), len(SUMS)))
        slow, each = [m for m in range(len(quick)) if not quick[m]], []
        for k in range(len(y) if len(slow) else 0):
            model, second = self.model(y[k]), None if other is None else self.model(other[k])
            each.append(
                Replicate(model, second, truth, seeds[k], self.intervals).apply(
                    [self.methods[m] for m in slow]
                )
            )
            if self.intervals:
                true = judged(Labels.of(model).dataset(truth * self.units))
                for m, estimate in zip(slow, each[-1], strict=True):
                    for kind, intervals in estimate.intervals.items():
                        covered[m, KINDS.index(kind)] += intervals.tally(true)
        for m, column in zip(slow, zip(*each, strict=True), strict=True):
            matrices, psi, converged, _ = zip(*column, strict=True)
            found[m] = Estimate(np.array(matrices), np.array(psi), np.array(converged))
        return [found[m] for m in range(len(quick))], covered

    def __call__(self, task: Task) -> dict[str, Array]:
        """Return each replicate's losses, and sums over replicates, by method."""
        estimates, covered = self.estimate(task)
        matrices = np.array([e.matrices for e in estimates])
        truth = task.case.matrices * self.units
        sums: dict[str, Array] = {}
        for (name, found), true in zip(
            statistics_of(matrices, self.units).items(),
            statistics_of(truth, self.units).values(),
            strict=True,
        ):
            sums |= {name: found.sum(axis=1), f"squared_{name}": ((found - true) ** 2).sum(axis=1)}
        pair = _reported(truth, self.units), _reported(matrices, self.units)
        # A matrix with an unknown covariance has no estimate to be judged.
        known = np.ones(len(MATRICES))
        if not isinstance(self.design, tuple):
            unknown = self.design.design.uninformed.max(axis=(1, 2))
            known[[unknown[0], unknown[-1], unknown.any()]] = np.nan
        return {
            "entropy_loss": entropy_loss(*pair) * known,
            "quadratic_loss": quadratic_loss(*pair) * known,
            "index_response": index_response(truth, matrices) * known[-1],
            "psi": np.array([e.psi for e in estimates]),
            "converged": np.array([e.converged for e in estimates]),
            "covered": covered,
            **sums,
        }
