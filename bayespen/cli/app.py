"""The commands. Each is a function whose parameters are dataclasses of options.

A command checks its options, calls the Python function of the same purpose, and hands the result to
`output`. Its docstring is its ``--help``.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import bayespen
import bayespen as bp
from bayespen.cli.compare_groups import compare_groups
from bayespen.cli.index import IndexOptions
from bayespen.cli.means import MeansOptions, TrialOptions
from bayespen.cli.messages import say, working
from bayespen.cli.model_options import (
    Genotypes,
    MarkersInRows,
    ModelOptions,
    PedigreeColumns,
    PedigreeFile,
    Ploidy,
    SexChromosomes,
    Shrink,
    pedigree_in,
)
from bayespen.cli.null_test import null_test
from bayespen.cli.options import (
    DEFAULT_PENALTY,
    PenaltyOptions,
    RunOptions,
    SamplerOptions,
    SearchOptions,
    StructureOptions,
    WorkerOptions,
)
from bayespen.cli.output import check_folder, deliver, deliver_so_far, write_prediction
from bayespen.cli.pool import pool
from bayespen.cli.values import expand_groups, numbers, option, split_names
from bayespen.errors import InputError, unknown

if TYPE_CHECKING:
    from bayespen.relationship import GenomicRelationship, Pedigree, RelationshipMatrix


@dataclass(frozen=True)
class EstimatorOptions:
    """Another estimator than REML."""

    estimator: Annotated[
        str | None, option("NAME", "adaptive: shrinks by itself, with no penalty or tuning.")
    ] = None
    draws: Annotated[int | None, option("N", "Accepted with adaptive; it has no effect.")] = None


def fit(
    inputs: ModelOptions,
    penalty: PenaltyOptions,
    shape: StructureOptions,
    search: SearchOptions,
    other: EstimatorOptions,
    trial: TrialOptions,
    run: RunOptions,
) -> None:
    """Estimate by REML, penalized if --penalty is given."""
    check_folder(run)
    if other.estimator not in (None, "adaptive"):
        raise unknown("estimator", other.estimator, ["adaptive"])
    if other.estimator and (penalty != PenaltyOptions() or shape.structure):
        raise InputError("--estimator adaptive takes no penalty, psi, tuning, rank or structure.")
    if other.estimator and search != SearchOptions():
        raise InputError("--estimator adaptive takes neither --start nor --max-iterations.")
    if other.draws is not None and not other.estimator:
        raise InputError("--draws goes with --estimator adaptive, or with `bayespen sample`.")
    with working():
        request = penalty.request(inputs)
        model = inputs.build()
        trial.check(model)
        if other.estimator:
            result = bp.adaptive(model)
        else:
            request |= search.chosen()
            result = bp.fit(model, **request, rank=penalty.rank, structure=shape.chosen)
        results = {other.estimator or ("map" if request["penalty"] else "reml"): result}
        comparison = bp.compare(**results)
        further = trial.of(result, model)
    deliver(run, model, results, comparison, [model, result], further=further)


def sample(
    inputs: ModelOptions,
    penalty: PenaltyOptions,
    shape: StructureOptions,
    sampler: SamplerOptions,
    trial: MeansOptions,
    run: RunOptions,
) -> None:
    """Sample the posterior, with --penalty as the prior."""
    check_folder(run)
    with working():
        request = penalty.request(inputs)
        model = inputs.build()
        penalty.require_full_rank(model)
        trial.check(model)
        results = {"posterior": draw(model, sampler, run.seed, **request, structure=shape.chosen)}
        comparison = bp.compare(**results)
        further = trial.of(results["posterior"], model)
    deliver(run, model, results, comparison, [model, comparison], further=further)


def draw(model: Any, sampler: SamplerOptions, seed: int | None, **request: Any) -> Any:
    """Return the posterior, saying first what the wait is for."""
    say("Sampling the posterior.")
    return bp.sample(model, **request, **asdict(sampler), seed=seed)


def compare(
    inputs: ModelOptions,
    penalty: PenaltyOptions,
    shape: StructureOptions,
    search: SearchOptions,
    sampler: SamplerOptions,
    run: RunOptions,
) -> None:
    """Show REML, MAP and posterior side by side.

    The MAP is the penalized estimate, and the posterior has the same penalty as its prior. The
    default is auto; --psi or --tuning alone means correlation-both. Each fit is printed and saved
    as soon as it ends. With more than 60 traits there is a posterior only if --draws is given.
    """
    check_folder(run)
    results: dict[str, Any] = {}
    output = sys.stderr if run.json else sys.stdout
    with working():
        request = penalty.request(inputs, needed=True)
        model = inputs.build()
        penalty.require_full_rank(model)
        for name, result in three_ways(model, sampler, run.seed, shape.chosen, search, **request):
            results[name] = result
            if name != ("posterior" if _is_sampled(model, sampler) else "map"):
                deliver_so_far(run, model, results, output)
        comparison = bp.compare(**results)
    deliver(run, model, results, comparison, [comparison], by_name=True)


# Beyond this many traits, `compare` does not start a posterior unasked.
_MOST_SAMPLED = 60


def _is_sampled(model: Any, sampler: SamplerOptions) -> bool:
    return len(model.traits) <= _MOST_SAMPLED or sampler.draws is not None


def three_ways(
    model: Any,
    sampler: SamplerOptions,
    seed: int | None,
    structure: dict[str, str] | None = None,
    searching: SearchOptions | None = None,
    **request: Any,
) -> Iterator[tuple[str, Any]]:
    """Yield the REML estimate, the penalized one, and the posterior under that penalty."""
    from bayespen.bayes.settings import SamplerSettings
    from bayespen.reml.notes import CURE

    settings = SamplerSettings.checked(**asdict(sampler), seed=seed, progress=True)
    if sampled := _is_sampled(model, sampler):
        settings.require_room(model)
    else:
        say(
            f"The posterior of {len(model.traits):,} traits would take too long, so only REML and "
            f"the MAP are compared. For a posterior, choose up to {_MOST_SAMPLED} traits, or give "
            "--draws to have it sampled all the same."
        )
    search = (searching or SearchOptions()).chosen()
    say("Fitting by REML.")
    reml = bp.fit(model, structure=structure, **search)
    yield "reml", replace(reml, notes=tuple(note.removesuffix(CURE) for note in reml.notes))
    say("Fitting with the penalty.")
    mode = bp.fit(model, **request, structure=structure, **search)
    yield "map", mode
    if sampled:
        yield "posterior", draw(model, sampler, seed, penalty=mode.penalty, structure=structure)


_BEFORE = """\
These data are simulated, so the true values are known: they are in the column 'truth'.
There are too few families for plain REML to estimate the genetic matrix well."""
_AFTER = """\
For your own data:
  bayespen compare DATA --traits a,b --id COLUMN --pedigree FILE --out results"""


def demo(sampler: SamplerOptions, run: RunOptions) -> None:
    """Run the comparison on a simulated example."""
    check_folder(run)
    with working():
        from bayespen.study.simulate import example_truth

        model = bp.example()
        seed = 1 if run.seed is None else run.seed
        results = dict(three_ways(model, sampler, seed, penalty=DEFAULT_PENALTY))
    comparison = bp.compare(**results, truth=example_truth())
    deliver(run, model, results, comparison, [_BEFORE, model, comparison, _AFTER])


@dataclass(frozen=True)
class GridOptions:
    """The priors to try, and the statistics to follow."""

    penalty: Annotated[
        list[str] | None,
        option(
            "A,B",
            "The priors. Default: those that apply of correlation-both, log-eigen-both, "
            "hierarchical, auto, covariance-both, beta-moments and beta-order.",
        ),
    ] = None
    statistics: Annotated[
        list[str] | None,
        option("A,B", "Further statistics, such as evolvability, autonomy, eigenvalues, genetic."),
    ] = None
    psi: Annotated[
        str | None, option("X,Y,...", "Their strengths. Default: 1/4, 1 and 4 times the tuned one.")
    ] = None
    tuning: Annotated[
        str | None, option("RULE", "The rule that tunes them, or hyperprior. Default: L5%.")
    ] = None


def sensitivity(
    inputs: ModelOptions,
    grid: GridOptions,
    shape: StructureOptions,
    sampler: SamplerOptions,
    pool: WorkerOptions,
    run: RunOptions,
) -> None:
    """Compare REML, MAP and posterior under many priors.

    It ends by saying which estimates the data determine, and which the prior does.
    """
    check_folder(run)
    with working():
        from bayespen.comparison.sensitivity import DEFAULT_PRIORS

        model = inputs.build()
        result = bp.sensitivity(
            model,
            split_names(grid.penalty) or DEFAULT_PRIORS,
            statistics=split_names(grid.statistics),
            psi=numbers("--psi", grid.psi) or None,
            tuning=grid.tuning,
            seed=run.seed,
            structure=shape.chosen,
            workers=pool.chosen,
            **asdict(sampler),
        )
    deliver(run, model, {}, result, [model, result])


@dataclass(frozen=True)
class CovarianceOptions:
    """Where the covariance matrices come from."""

    covariances: Annotated[Path, option("FILE", "A saved fit, such as reml.nc, or its JSON.")]


def predict(
    inputs: ModelOptions, source: CovarianceOptions, merit: IndexOptions, run: RunOptions
) -> None:
    """Predict breeding values at given covariances, with no fitting."""
    check_folder(run)
    with working():
        from bayespen.io.export import json_text
        from bayespen.store.files import read_covariances

        given, request = read_covariances(source.covariances), merit.request(inputs.id)
        if given.span and inputs.regression:
            if inputs.range and tuple(numbers("--range", inputs.range)) != given.span:
                raise InputError(
                    "The covariances are of a regression from {:g} to {:g}. Drop --range.".format(
                        *given.span
                    )
                )
            inputs = replace(inputs, range="{!r},{!r}".format(*given.span))
        model = inputs.build()
        if given.latent not in (None, bool(model.design.responses)):
            raise InputError(
                f"The covariances in {source.covariances} are on the "
                f"{'latent' if given.latent else 'observed'} scale, and the model is not. Give "
                "--response as it was for them."
            )
        if own := model.design.parameters:
            if absent := [name for name in own if name not in given.parameters]:
                raise InputError(
                    f"{source.covariances} has no estimate of {', '.join(absent)}. Give a saved "
                    "fit or posterior of the same spatial model, or the fit's JSON."
                )
            model = model._at({name: given.parameters[name] for name in own})
        if given.posterior is None:
            result = bp.predict(model, covariances=given.matrices)
        else:
            result = bp.predict(given.posterior, model)
        result = replace(result, notes=(*given.notes, *result.notes))
        ranked = [result.index(**request)] if request else []
    try:
        if run.json:
            index = {"index": ranked[0].to_dict()} if ranked else {}
            print(json_text({**result.to_dict(), **index, "model": model.to_dict()}), flush=True)
        else:
            print(model, result, *ranked, sep="\n\n", flush=True)
    finally:
        if run.out is not None:
            for each in (result, *ranked):
                write_prediction(run.out, each, "given")
            say(f"Wrote the effects and fitted values to {run.out}.")
        elif not run.json:
            say("Give --out FOLDER or --json for all the breeding values.")


@dataclass(frozen=True)
class Sources:
    """What the matrix is built from."""

    pedigree: PedigreeFile = None
    pedigree_columns: PedigreeColumns = None
    genotypes: Genotypes = None
    blend: Annotated[
        float | None, option("W", "With both, the pedigree's weight among the genotyped.")
    ] = None


@dataclass(frozen=True)
class MarkerOptions:
    """How genotypes are read, filtered and shrunk."""

    shrink: Shrink = False
    ploidy: Ploidy = None
    sex_chromosomes: SexChromosomes = False
    markers_in_rows: MarkersInRows = False
    intensity: Annotated[float | None, option("X", "Shrink by this much, from 0 to 1.")] = None
    method: Annotated[str | None, option("NAME", "realized (the default), uar or identity.")] = None
    min_maf: Annotated[float | None, option("X", "The least minor allele frequency.")] = None
    max_missing_marker: Annotated[
        float | None, option("X", "The largest share of missing calls in a marker.")
    ] = None
    max_missing_line: Annotated[
        float | None, option("X", "The largest share of missing calls in an individual.")
    ] = None
    coding: Annotated[str | None, option("NAME", "012, -101 or 01, if it is in doubt.")] = None
    missing: Annotated[
        list[str] | None, option("CODES", "Codes for a missing call, such as -9.")
    ] = None

    def given(self) -> dict[str, Any]:
        """Return the arguments for `genomic_relationship` that the user has set."""
        given = {k: v for k, v in vars(self).items() if v is not None and v is not False}
        if "intensity" in given:
            given["shrink"] = given.pop("intensity")
        if given.pop("missing", None):
            given["missing"] = split_names(self.missing)
        return given


@dataclass(frozen=True)
class Outputs:
    """Where the results go."""

    out: Annotated[
        Path | None, option("FILE", "Write the matrix: CSV, or GCTA's format for NAME.grm.bin.")
    ] = None
    plot: Annotated[Path | None, option("FILE", "Draw histograms: .png, .pdf or .svg.")] = None
    json: Annotated[bool, Option("--json", help="Print one JSON object, not text.")] = False
    seed: Annotated[int | None, option("N", "Has no effect: nothing here is random.")] = None

    def check(self, sources: Sources) -> None:
        """Fail before the work, and never write over an input."""
        if self.plot and self.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--plot needs a name ending in .png, .pdf or .svg, not {self.plot}.")
        taken = [
            path.expanduser().resolve() for path in (sources.pedigree, sources.genotypes) if path
        ]
        for path in (path.expanduser().resolve() for path in (self.out, self.plot) if path):
            if path.is_dir():
                raise InputError(f"{path} is a folder. Give the name of a file.")
            if path in taken:
                raise InputError(f"{path} is already an input or output. Choose another name.")
            taken.append(path)


def kinship(sources: Sources, markers: MarkerOptions, outputs: Outputs) -> None:
    """Build a relationship matrix from a pedigree, genotypes or both."""
    from bayespen.io import atomic_write
    from bayespen.io.export import json_text

    if not sources.genotypes and (markers.given() or not sources.pedigree):
        raise InputError("Give --pedigree, --genotypes or both. Marker options need --genotypes.")
    if sources.blend is not None and not (sources.pedigree and sources.genotypes):
        raise InputError("--blend needs both --pedigree and --genotypes.")
    outputs.check(sources)
    genomic = None
    with working():
        pedigree = pedigree_in(sources.pedigree, sources.pedigree_columns)
        if sources.genotypes:
            genomic = bp.genomic_relationship(sources.genotypes, **markers.given())
        matrix = _joined(pedigree, genomic, sources.blend or 0.0)
    if outputs.out:
        bp.write_relationship(matrix, outputs.out)
        say(f"Wrote the matrix to {outputs.out}.")
        if pedigree is not None:
            say("Its base is the pedigree's: use it with --relationship and --genetic-scale 1.")
    if outputs.plot:
        with atomic_write(outputs.plot) as temporary:
            bp.plot_relationship(matrix).savefig(temporary, dpi=150)
        say(f"Wrote the histograms to {outputs.plot}.")
    shown = [part for part in (pedigree, genomic) if part is not None and part is not matrix]
    text = "\n\n".join(map(str, [*shown, matrix]))
    print(json_text(_content(matrix, genomic)) if outputs.json else text, flush=True)


def _joined(pedigree: "Pedigree | None", genomic: Any, blend: float) -> "RelationshipMatrix":
    if pedigree is None:
        return genomic
    return pedigree.matrix() if genomic is None else bp.single_step(pedigree, genomic, blend=blend)


def _content(matrix: "RelationshipMatrix", genomic: "GenomicRelationship | None") -> dict[str, Any]:
    own = matrix._diagonal() - 1
    if genomic is not None and matrix is genomic:
        own = genomic.individual_inbreeding.to_numpy()
    content: dict[str, Any] = {
        "individuals": len(matrix),
        "shrinkage": 0.0 if genomic is None else genomic.shrinkage,
        "inbreeding": float(own.mean()),
        "genetic_scale": matrix.genetic_scale,
    }
    if genomic is not None:
        for name in ("first_pc_share", "eigenvalue_cv", "method", "counts"):
            value = getattr(genomic, name)
            content[name] = None if isinstance(value, float) and math.isnan(value) else value
        content["dropped_ids"] = genomic.dropped_ids.tolist()
    return {**content, "individual_inbreeding": dict(zip(matrix.ids, own.tolist(), strict=True))}


@dataclass(frozen=True)
class StudyOptions:
    """The populations, the design and the estimators."""

    cases: Annotated[
        str, option("NAME|FILE", "meyer-5, meyer-9, a JSON list of cases, or a saved fit (.nc).")
    ]
    sires: Annotated[int | None, option("N", "Half-sib families. Default: 100.")] = None
    progeny: Annotated[int | None, option("N", "Records in each family. Default: 10.")] = None
    pedigree: Annotated[Path | None, option("FILE", "Simulate on this pedigree instead.")] = None
    pedigree_columns: PedigreeColumns = None
    relationship: Annotated[Path | None, option("FILE", "Simulate on this matrix instead.")] = None
    replicates: Annotated[int, option("N", "Data sets for each case. Default: 200.")] = 200
    penalty: Annotated[list[str] | None, option("A,B", "Penalties, or all for Meyer's twelve.")] = (
        None
    )
    tuning: Annotated[
        list[str] | None,
        option("A,B", "Rules such as L5%, CV3, Vinf, loss, hyperprior; or strengths."),
    ] = None
    estimator: Annotated[
        list[str] | None, option("A,B", "map, posterior-mean, -median, -entropy, or adaptive.")
    ] = None
    intervals: Annotated[bool, Option("--intervals", help="Measure coverage and width too.")] = (
        False
    )

    def setting(self) -> dict[str, Any]:
        """Return the cases and the design, as `run_study` takes them."""
        saved = self.cases.endswith(".nc")
        sizes = {
            k: v for k, v in (("sires", self.sires), ("progeny", self.progeny)) if v is not None
        }
        if bool(sizes) + bool(self.pedigree) + bool(self.relationship) > 1 or (sizes and saved):
            raise InputError("Give one design: --sires, --pedigree, --relationship or a saved fit.")
        design: Any = pedigree_in(self.pedigree, self.pedigree_columns)
        design = bp.read_relationship(self.relationship) if self.relationship else design
        return {"cases": bp.load(self.cases) if saved else self.cases, "design": design, **sizes}


def study(options: StudyOptions, pool: WorkerOptions, run: RunOptions) -> None:
    """Measure the estimators' loss on simulated data.

    With --out, finished work is kept there, and the same command resumes a run that was stopped.
    """
    check_folder(run)
    with working():
        result = bp.run_study(
            **options.setting(),
            penalties=split_names(options.penalty),
            tuning=split_names(options.tuning),
            estimators=split_names(options.estimator),
            replicates=options.replicates,
            intervals=options.intervals,
            seed=run.seed or 0,
            workers=pool.chosen,
            checkpoint=run.out and run.out / "blocks",
        )
    deliver(run, None, {}, result, [result])


app = typer.Typer(
    help=bayespen.__doc__,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayespen {bayespen.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


for _command in (
    demo,
    compare,
    fit,
    sample,
    sensitivity,
    null_test,
    compare_groups,
    predict,
    pool,
    kinship,
    study,
):
    app.command()(expand_groups(_command))
