"""Save and load results."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import xarray as xr

import bayespen
from bayespen.bayes.bayes_factor import BayesFactor, Evidence
from bayespen.comparison.sensitivity_result import Sensitivity
from bayespen.errors import InputError
from bayespen.io import atomic_write
from bayespen.io.source import PathLike
from bayespen.model.specification import Dominance
from bayespen.relationship.combined import SingleStep
from bayespen.reml.result import Fit
from bayespen.reml.sampling_covariance import Dense
from bayespen.statistics.variables import (
    EFFECTS,
    as_dataset,
    further_heritabilities,
    sample_dims,
    terms_of,
)
from bayespen.store.fits import fit_from, fit_values, pack_values, unpack_values
from bayespen.study.result import Study

FORMAT = 3
_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "nutpie", "pymc")

Saved: TypeAlias = Fit | xr.DataTree | Study | Sensitivity | Evidence | BayesFactor


def _sensitivity_tree(study: Sensitivity) -> xr.DataTree:
    """Lay out a sensitivity study. Only its REML fit holds the model, which the MAPs share."""
    state = {
        "seed": study.seed,
        "notes": study.notes,
        "asked": study._asked,
        "priors": list(study.posteriors),
        "columns": list(study._table),
        "reml": study.reml and fit_values(study.reml),
    }
    table = {name: ("row", column.to_numpy()) for name, column in study._table.items()}
    groups: dict[str, Any] = {"table": xr.Dataset(table), "state": pack_values(state)}
    for k, mode in enumerate(study.maps.values()):
        groups[f"maps/{k}"] = pack_values({**fit_values(mode), "model": None})
    for k, draws in enumerate(study.posteriors.values()):
        groups[f"posteriors/{k}"] = draws.copy()
    return xr.DataTree.from_dict(groups)


def _sensitivity_from(tree: xr.DataTree) -> Sensitivity:
    state = unpack_values(tree["state"].to_dataset())
    reml, posteriors, maps = state["reml"] and fit_from(state["reml"]), {}, {}
    for k, name in enumerate(state["priors"]):
        own: Any = tree[f"posteriors/{k}"]
        posteriors[name] = xr.DataTree.from_dict(own.to_dict(relative=True))
        if reml:
            maps[name] = fit_from(unpack_values(tree[f"maps/{k}"].to_dataset()), reml.model)
    table = pd.DataFrame({name: tree["table"][name].to_numpy() for name in state["columns"]})
    notes, asked = tuple(state["notes"]), tuple(state["asked"])
    return Sensitivity(state["seed"], posteriors, table, reml, maps, notes, asked)


def _tree(result: Saved) -> tuple[str, xr.DataTree]:
    if isinstance(result, Evidence | BayesFactor):
        each = [result] if isinstance(result, Evidence) else [result.first, result.second]
        text = json.dumps([one.to_dict() for one in each])
        return "evidence", xr.DataTree(xr.Dataset(attrs={"evidences": text}))
    if isinstance(result, Sensitivity):
        return "sensitivity", _sensitivity_tree(result)
    if isinstance(result, Fit):
        groups = {"estimates": result.estimates, "standard_errors": result.errors}
        return "fit", xr.DataTree.from_dict({**groups, "state": pack_values(fit_values(result))})
    if isinstance(result, Study):
        return "study", xr.DataTree.from_dict({"study": result.data})
    if not isinstance(result, xr.DataTree):
        raise InputError(f"Fits, draws and studies can be saved, not a {type(result).__name__}.")
    if result.attrs.get("method") != EFFECTS:
        as_dataset(result)
    return "draws", result.copy()


def _format_for(result: Saved) -> int:
    """Return the earliest format whose readers would not misread the result."""
    if isinstance(result, Sensitivity | Evidence | BayesFactor):
        return 3
    if isinstance(result, Study):
        return 1
    if not isinstance(result, Fit):
        if result.attrs.get("method") == EFFECTS:
            return 3
        return 2 if further_heritabilities(as_dataset(result)) else 1
    model, settings = result.model, result.model._settings
    related = [model.relationship, *(term.relationship for term in settings.further)]
    twins = any(len(getattr(each, "_copies", ())) for each in related)
    plain = isinstance(result._covariance, Dense) and result._covariance.determined
    if (
        twins
        or any(isinstance(each, SingleStep) for each in related)
        or not plain
        or result._parameters
        or result._structure.outside
        or settings.id is None
        or settings.restricted
        or any(isinstance(t.stated, Dominance) and t.stated.traits for t in settings.further)
        or settings.individual
        or settings.shared
        or model.design.responses
        or model.design.error_variances is not None
        or model.design.without_residual
        or settings.within_family > 1.0
    ):
        return 3
    stated = any(t.stated != ":".join(t.columns) or t.columns[1:] for t in settings.further)
    grouped = len(getattr(model.relationship, "groups", ()))
    return 2 if stated or grouped or model.design.shape or any(result._structure.factors) else 1


def save(result: Saved, path: PathLike) -> None:
    """Save a result as a netCDF file, which xarray and ArviZ open too.

    The file is written whole or not at all. That of a fit holds its records and relationships.

    Parameters
    ----------
    result
        A fit, any draws, or the result of `run_study`, `sensitivity`, `evidence` or `bayes_factor`.
    path
        The file, by convention ending in ``.nc``.
    """
    kind, tree = _tree(result)
    versions = {"bayespen": bayespen.__version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    stamp = {
        "bayespen_kind": kind,
        "bayespen_versions": json.dumps(versions),
    }
    # Draws that were loaded keep the versions that made them.
    tree.attrs = {**stamp, **tree.attrs, "bayespen_format": _format_for(result)}
    with atomic_write(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def load(path: PathLike) -> Saved:
    """Load what `save` wrote, with this or any earlier release. Nothing in the file is run.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Fit, xarray.DataTree, Study, Sensitivity, Evidence or BayesFactor
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a netCDF file, or is damaged: {error}") from None
    if "bayespen_format" not in tree.attrs:
        raise InputError(f"{path} was not saved by bayespen.")
    if tree.attrs["bayespen_format"] > FORMAT:
        raise InputError(
            f"{path} has format {tree.attrs['bayespen_format']}, and this release reads up to "
            f"{FORMAT}. Upgrade bayespen."
        )
    try:
        if tree.attrs["bayespen_kind"] == "fit":
            return fit_from(unpack_values(tree["state"].to_dataset()))
        if tree.attrs["bayespen_kind"] == "sensitivity":
            return _sensitivity_from(tree)
        if tree.attrs["bayespen_kind"] == "evidence":
            each = list(map(Evidence._from_dict, json.loads(tree.attrs["evidences"])))
            return BayesFactor(*each) if each[1:] else each[0]
        return Study(tree["study"].to_dataset()) if tree.attrs["bayespen_kind"] == "study" else tree
    except (KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is incomplete or damaged: {error}") from None


class Given(NamedTuple):
    """Matrices by name, the range of any regression behind them, and what to know of them.

    A ``posterior`` of traits that are not normal is kept whole, for the sake of its latent values.
    ``latent`` tells whether the model had such traits, if that is known. ``parameters`` are those
    of its relationships, such as autocorrelations.
    """

    matrices: dict[str, Any]
    span: tuple[float, float] | None
    notes: list[str]
    posterior: xr.DataTree | None = None
    latent: bool | None = None
    parameters: Mapping[str, float] = {}


def _ends(positions: Any) -> tuple[float, float] | None:
    return None if positions is None else (float(positions[0]), float(positions[-1]))


def _labelled(matrix: Any, *choices: Any) -> Any:
    """Label a matrix by the lists of names that fit it, so that the order of traits can differ."""
    frame = pd.DataFrame(matrix if isinstance(matrix, list) else [[matrix]], dtype=float)
    sides = [next((c for c in choices if c and len(c) == size), None) for size in frame.shape]
    return frame.set_axis(sides[0]).set_axis(sides[1], axis=1) if all(sides) else frame.to_numpy()


def _from_json(path: Path) -> tuple[Given, bool]:
    try:
        content, notes = json.loads(path.read_text("utf-8-sig")), []
        if "covariances" not in content and (
            name := next((n for n in ("map", "reml") if n in content), None)
        ):
            content, notes = content[name], [f"The covariances are those under {name!r} in {path}."]
        if content.get("posterior", content).get("centre") == "median":
            raise InputError(
                f"{path} has medians, which need not form covariance matrices. Give posterior.nc."
            )
        # A file written by hand may hold the matrices alone.
        names = content.get("traits"), content.get("coefficients")
        matrices = {k: _labelled(v, *names) for k, v in content.get("covariances", content).items()}
        latent = content.get("approximate") or "observed_heritability" in content
        # Pooled estimates do not know the scale of their parts.
        known = latent if "converged" in content and "parts" not in content else None
        given = Given(matrices, _ends(content.get("positions")), notes, latent=known)
        found = content.get("correlation_parameters", {}) if "ranks" in content else {}
        given = given._replace(parameters={k: float(v["estimate"]) for k, v in found.items()})
        return given, content.get("converged") is not False
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, LookupError):
        raise InputError(
            f"{path} is neither a saved fit nor JSON with the matrices by name under "
            "'covariances', as `bayespen fit --json` prints it."
        ) from None


def read_covariances(path: Path) -> Given:
    """Read a fit's estimates, or the mean of some draws."""
    path = path.expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        saved = file.read(4) == b"\x89HDF"
    if not saved:
        given, converged = _from_json(path)
    elif isinstance(result := load(path), Study | Sensitivity):
        raise InputError(f"{path} holds a study, not a fit.")
    elif isinstance(result, Evidence | BayesFactor):
        raise InputError(f"{path} holds an evidence, not a fit.")
    elif isinstance(result, xr.DataTree) and "latent" in result.children:
        return Given({}, _ends(as_dataset(result).get("position")), [], result, True)
    else:
        variables, notes = as_dataset(result), []
        if dims := sample_dims(variables):
            variables = variables.mean(dims, skipna=False)
            notes.append(f"The covariances are the mean of the draws in {path}.")
        matrices = {term: variables[term].to_pandas() for term in terms_of(variables)}
        span = _ends(variables["position"] if "position" in variables.dims else None)
        fitted = isinstance(result, Fit) and bool(result.model.design.responses)
        given = Given(matrices, span, notes, latent=fitted or "observed_heritability" in variables)
        if isinstance(result, Fit):
            given = given._replace(parameters=result.correlation_parameters["estimate"].to_dict())
        elif "autocorrelations" in variables:
            means = variables["autocorrelations"].to_series().add_prefix("spatial.")
            given = given._replace(parameters=means.to_dict())
        converged = (
            result.converged if isinstance(result, Fit) else result.attrs.get("converged", True)
        )
    failure = [f"The estimates in {path} DID NOT CONVERGE."] * (not converged)
    return given._replace(notes=given.notes + failure)
