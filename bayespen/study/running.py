"""`run_study`: run blocks of replicates in parallel, keep them on disk, and gather the results."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import joblib
import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.checks import check_count, settle_seed
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.io import atomic_write
from bayespen.io.source import PathLike
from bayespen.memory import require
from bayespen.model import Design, Model
from bayespen.parallel import Workers, run_tasks
from bayespen.penalties.base import Penalty
from bayespen.relationship import Pedigree, RelationshipMatrix
from bayespen.reml.result import Fit
from bayespen.statistics.tables import jsonable
from bayespen.study.blocks import MATRICES, STATISTICS, Plan, Task, statistics_of
from bayespen.study.cases import Case, resolve_cases
from bayespen.study.estimates import KINDS, RANGES, SUMS, methods_of
from bayespen.study.result import Study
from bayespen.study.simulate import simulate
from bayespen.tuning.rules import Rule

Block = dict[str, Array]


def run_study(
    cases: PathLike | Fit | Iterable[Mapping[str, object]],
    penalties: str | Penalty | Iterable[str | Penalty] = (),
    tuning: str | float | Rule | Iterable[str | float | Rule] = (),
    estimators: Sequence[str] | str = (),
    *,
    sires: int = 100,
    progeny: int = 10,
    design: Model | Pedigree | RelationshipMatrix | None = None,
    replicates: int = 200,
    intervals: bool = False,
    seed: int = 0,
    workers: Workers | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Simulate data from known covariances, and measure how close each estimator comes.

    Parameters
    ----------
    cases
        ``"meyer-5"`` or ``"meyer-9"``; a list of dicts with ``name``, ``genetic`` and
        ``residual``, or a JSON file of one; or a fit, whose estimates are taken as the truth and
        whose model is the design.
    penalties
        Names or objects, or ``"all"`` for Meyer's twelve. By default ``correlation-both``.
    tuning
        Rules such as ``"L5%"``, ``"CV3"``, ``"V1"``, ``"Vinf"``, ``"loss"`` and
        ``"hyperprior"``, or values of ψ.
    estimators
        ``"map"`` (the default), ``"posterior-mean"``, ``"posterior-median"`` and
        ``"posterior-entropy"``, each under every penalty and rule; and ``"adaptive"``.
    sires, progeny
        The size of a balanced design of half sibs.
    design
        In its place: a pedigree or relationship matrix with one record on each individual, or a
        model with its own records, gaps and fixed effects.
    replicates
        Data sets for each case. All methods see the same ones.
    intervals
        Also measure the coverage and width of 95% intervals, and for a posterior estimator how
        often they hold the MAP. This is much slower.
    seed
        The same seed gives the same result, whatever ``workers`` is.
    workers
        None for all cores, a number of processes, or a Dask ``Client`` or scheduler address.
    checkpoint
        A folder that keeps finished blocks of replicates. The same call then resumes from them.
    progress
        Show a progress bar.

    Returns
    -------
    Study
    """
    for name, size in (("sires", sires), ("progeny", progeny), ("replicates", replicates)):
        check_count(name, size, 2)
    methods, seed = methods_of(penalties, tuning, estimators), settle_seed(seed)
    populations, layout, described = setting_of(cases, design, int(sires), int(progeny))
    fits = replicates * len(methods) * len(populations)
    require(250.0 * fits, f"Keeping the losses of {fits:,} fits", "Ask for fewer replicates.")
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    data = _run(
        Plan(layout, methods, intervals, seed), populations, replicates, workers, folder, progress
    )
    truths = json.dumps({case.name: case.matrices.tolist() for case in populations})
    options: list[Any] = [jsonable(m.penalty.options()) if m.penalty else {} for m in methods]
    data = data.assign_attrs(truths=truths, penalty_options=json.dumps(options, default=str))
    return Study(data.assign_attrs(design=described, replicates=int(replicates), seed=seed))


def _tasks(plan: Plan, cases: list[Case], replicates: int) -> list[Task]:
    """Cut the replicates into blocks, by a rule that does not depend on the workers."""
    tasks = []
    for case in cases:
        size = 5
        if all(plan.quick) and isinstance(plan.design, tuple):
            values = plan.design[0] * plan.design[1] * case.matrices.shape[-1]
            size = int(np.clip(min(1e7 / values, 3e7 / case.matrices.size**2), 5, 500))
        tasks += [Task(case, k, min(size, replicates - k)) for k in range(0, replicates, size)]
    return tasks


def _content(design: Design) -> list[Any]:
    """Return all of a design but the values of its traits."""
    x = design.x
    parts = [np.isnan(design.y), x.data, x.indices, x.indptr, design.active, design.weights]
    parts += [np.array(design.shared)] * bool(design.shared)
    for term in design.terms:
        parts += [term.codes, np.array(term.scale), *term.relationship._content()]
    return [*parts, float(design.shares.min(initial=1.0)), design.typical_weight]


def _fingerprint(plan: Plan) -> str:
    """Return a hash of all that a block's result depends on, besides its task."""
    design: Any = plan.design
    if isinstance(design, Model):
        design = _content(design.design)
    methods = [
        (m.estimator, m.tuning, m.rule, m.penalty and (m.penalty.to_dict(), m.penalty.options()))
        for m in plan.methods
    ]
    with np.printoptions(threshold=10**9, precision=17):
        described = repr((version("bayespen"), methods, plan.intervals, plan.seed))
    held = [m.penalty.reference.matrices for m in plan.methods if m.penalty and m.penalty.reference]
    return joblib.hash([described, design, *held])


def _stored(file: Path) -> Block | None:
    try:
        with np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, BadZipFile):
        return None


def _run(
    plan: Plan,
    cases: list[Case],
    replicates: int,
    workers: Workers | None,
    checkpoint: Path | None,
    progress: bool,
) -> xr.Dataset:
    """Return the losses of every replicate, and the means and coverage of every case."""
    tasks, stamp = _tasks(plan, cases, replicates), _fingerprint(plan)
    names = [joblib.hash((stamp, t.case.name, t.case.matrices.tobytes(), t[1:])) for t in tasks]
    files = [checkpoint / f"{name}.npz" for name in names] if checkpoint else []
    done = {k: block for k, file in enumerate(files) if (block := _stored(file)) is not None}
    left = [k for k in range(len(tasks)) if k not in done]
    label = f"Study ({len(done)} of {len(tasks)} blocks resumed)" if done else "Study"
    finished = run_tasks(
        plan, [tasks[k] for k in left], workers=workers, progress=label if progress else None
    )
    for place, block in finished:
        done[left[place]] = block
        if files:
            with atomic_write(files[left[place]]) as temporary:
                np.savez(temporary, allow_pickle=False, **block)
    parts = [_gather(plan, c, [done[k] for k, t in enumerate(tasks) if t.case is c]) for c in cases]
    joined = xr.concat(parts, "case", join="outer")
    described = {
        "estimator": [m.estimator for m in plan.methods],
        "penalty": [m.penalty.name if m.penalty else "" for m in plan.methods],
        "tuning": [m.tuning or "" for m in plan.methods],
    }
    coords = {name: ("method", values) for name, values in described.items()}
    return joined.assign_coords({"case": [case.name for case in cases], **coords})


def _gather(plan: Plan, case: Case, blocks: list[Block]) -> xr.Dataset:
    variables: dict[str, Any] = {}
    for name in ("entropy_loss", "quadratic_loss", "index_response", "psi", "converged"):
        values = np.concatenate([block[name] for block in blocks], axis=1)
        variables[name] = (("method", "replicate", "matrix")[: values.ndim], values)
    coords: dict[str, Any] = {"matrix": list(MATRICES), "interval": list(KINDS)}
    truth = statistics_of(case.matrices * plan.units, plan.units)
    for name, dim in zip(STATISTICS, ("trait", "pair", "component"), strict=True):
        for key in (name, f"squared_{name}"):
            total = sum(block[key] for block in blocks)
            variables[f"mean_{key}"] = (("method", dim), total / values.shape[1])
        variables[f"true_{name}"] = (dim, truth[name])
        coords[dim] = np.arange(1, len(truth[name]) + 1)
    tries, *totals = np.moveaxis(np.sum([b["covered"] for b in blocks], axis=0), -1, 0)
    for name, total in zip(SUMS[1:], totals, strict=True):
        mean = total / np.where(tries, tries, np.nan)
        variables[name] = (("method", "interval", "statistic"), mean)
    return xr.Dataset(variables, {**coords, "statistic": list(RANGES)})


def setting_of(
    cases: Any, design: Any, sires: int, progeny: int
) -> tuple[list[Case], Model | tuple[int, int], str]:
    """Return the cases, the design, and the design in words."""
    for model in (getattr(cases, "model", None), design):
        if isinstance(model, Model) and model.design.responses:
            raise InputError(
                "A study simulates normal traits only. For the spread of one estimator with other "
                "responses, bootstrap its fit."
            )
        if isinstance(model, Model) and model.design.shape is not None:
            model.design.components.require_genetic("A study")
            raise InputError(
                "A study needs one matrix of all traits for each term. With maternal effects, a "
                "regression, residual_by or terms on some traits, use bootstrap or simulate."
            )
    if isinstance(cases, Fit):
        if not isinstance(design, Model | None) and (further := cases.model.terms[1:-1]):
            raise InputError(
                f"The fit has the random terms {some(further)}, which a pedigree or matrix alone "
                "cannot simulate. Leave out the design, or give a fit without those terms."
            )
        design = cases.model if design is None else design
        cases = [Case("fitted", cases._matrices / cases.model.design.units)]
    elif isinstance(cases, xr.DataTree):
        raise InputError("The cases are draws. Give a fit, such as reml.nc or map.nc.")
    populations = resolve_cases(cases)
    if design is not None and not isinstance(design, Model):
        data = simulate(design, *populations[0].matrices[[0, -1]], seed=0)
        design = Model(data, list(data.columns[1:]), "id", design)
    for case in populations:
        terms, size = case.matrices.shape[:2]
        if design is None and sires * (progeny - 1) <= size:
            raise InputError(f"{sires} families of {progeny} are too few for {size} traits.")
        if design is not None and (terms, size) != (len(design.terms), len(design.traits)):
            raise InputError(
                f"Case {case.name} has {size} traits and {terms} covariance matrices, but the "
                f"design has {len(design.traits)} and {len(design.terms)}."
            )
    if design is None:
        return populations, (sires, progeny), f"{sires} sires with {progeny} progeny each"
    return populations, design, f"a design of {count(design.n_records, 'record')}"
