"""A fit as plain values, and plain values as JSON with their arrays in netCDF variables.

The keys here are part of the file format. A file holds no code: a user's own penalty, structure
or response family is saved as the name of its class and its options, and a user's own relationship
as its matrix K at the estimates of any parameters.

Matrices are saved as they are reported. Where standard units differ, a copy in those makes loading
exact; a file without one is converted.
"""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayespen import penalties, tuning
from bayespen.arrays import Array, outer, pack
from bayespen.errors import BayespenWarning, InputError
from bayespen.frames import Curvature, Frame
from bayespen.model import Model
from bayespen.model.components import Components
from bayespen.model.model import SAVED
from bayespen.model.responses import ResponseFamily
from bayespen.model.specification import Dominance, Legendre, Maternal, Spatial, Term
from bayespen.optimizer.covariance import (
    CorrelationStructure,
    CovarianceStructure,
    Estimate,
    FactorAnalytic,
)
from bayespen.optimizer.structure import Structure
from bayespen.penalties.base import Penalty, Reference
from bayespen.penalties.hyperprior import PsiMixture
from bayespen.relationship import GenomicRelationship, Pedigree, RelationshipMatrix
from bayespen.relationship.combined import SingleStep
from bayespen.reml.canonical_errors import Canonical, Gap
from bayespen.reml.locations import Locations
from bayespen.reml.result import Fit
from bayespen.reml.sampling_covariance import Dense, Factored, SamplingCovariance


def pack_values(value: Any) -> xr.Dataset:
    """Return a dataset whose attribute ``json`` holds the value, and whose variables its arrays."""
    arrays: dict[str, Any] = {}

    def encode(item: Any, path: str) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, pd.DataFrame):
            parts = {
                "rows": list(item.index),
                "columns": list(item.columns),
                "values": item.to_numpy(),
            }
            return {"$table": encode(parts, path)}
        if isinstance(item, np.ndarray | pd.Index | pd.Series):
            array, name = np.asarray(item), f"{path}_{len(arrays)}"
            array = array.astype(object) if array.dtype.kind in "UT" else array
            if not array.size:
                return {"$empty": list(array.shape), "dtype": array.dtype.name}
            arrays[name] = ([f"{name}_{axis}" for axis in range(array.ndim)], array)
            return {"$array": name}
        if isinstance(item, Mapping):
            # Keys can be users' names, so they go into neither variable names nor markers.
            plain = all(isinstance(key, str) and not key.startswith("$") for key in item)
            if not plain:
                return {"$pairs": [[key, encode(part, path)] for key, part in item.items()]}
            return {
                k: encode(v, k if k.isascii() and k.isalpha() else path) for k, v in item.items()
            }
        if isinstance(item, list | tuple):
            return [encode(part, path) for part in item]
        if item is None or isinstance(item, str | bool | int | float):
            return item
        raise InputError(f"The {path} is a {type(item).__name__}, which cannot be saved.")

    text = json.dumps(encode(value, "value"))
    return xr.Dataset(arrays, attrs={"json": text})


def unpack_values(data: xr.Dataset) -> Any:
    """Invert `pack_values`. Tuples come back as lists."""

    def decode(item: dict[str, Any]) -> Any:
        if "$array" in item:
            return np.array(data[item["$array"]])
        if "$empty" in item:
            return np.empty(item["$empty"], item["dtype"])
        if "$table" in item:
            parts = item["$table"]
            return pd.DataFrame(parts["values"], parts["rows"], parts["columns"])
        return dict(item["$pairs"]) if "$pairs" in item else item

    return json.loads(data.attrs["json"], object_hook=decode)


_STATEMENTS = {kind.__name__: kind for kind in (Term, Maternal, Dominance, Legendre, Spatial)}
_GENOMIC = ("method", "shrinkage", "inbreeding", "first_pc_share", "eigenvalue_cv")


class _SavedRelationship(RelationshipMatrix):
    """A user's relationship, of which a file keeps only K at the estimates of its parameters."""

    _saved: dict[str, Any]

    @property
    def parameters(self) -> Mapping[str, float]:
        return dict(self._saved["parameters"])

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        return dict(self._saved["bounds"])

    def at(self, **parameters: float) -> "_SavedRelationship":
        if parameters != self.parameters:
            values = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
            raise InputError(
                f"A saved fit holds your relationship only as its matrix at {values}. To estimate "
                "that again, build the Model with your own class. To hold it there, give "
                "relationship.to_frame() in its place."
            )
        return self


def _relationship_values(related: Any) -> dict[str, Any] | None:
    if related is None:
        return None
    if isinstance(related, Pedigree):
        parents = {"sire": related.sire, "dam": related.dam, "inbreeding": related.inbreeding}
        groups = (
            {"groups": related.groups, "members": related._members} if len(related.groups) else {}
        )
        copies = {"copies": related._copies} if len(related._copies) else {}
        return {"kind": "pedigree", "ids": related.ids, **parents, **groups, **copies}
    if isinstance(related, SingleStep):
        parts = {"genotyped": related._typed, "genomic": related._genotyped.realized}
        return {"kind": "single-step", "pedigree": _relationship_values(related._pedigree), **parts}
    values = {"ids": related.ids, "values": related._dense, "genetic_scale": related.genetic_scale}
    if related.parameters:
        values["estimated"] = {"parameters": related.parameters, "bounds": related.bounds}
    if not isinstance(related, GenomicRelationship):
        return {"kind": "matrix", **values}
    values |= {name: getattr(related, name) for name in (*_GENOMIC, "dropped_ids", "counts")}
    return {"kind": "genomic", **values, "individual_inbreeding": related.individual_inbreeding}


def _relationship_from(values: dict[str, Any] | None) -> Any:
    if values is None:
        return None
    if values["kind"] == "single-step":
        pedigree = _relationship_from(values["pedigree"])
        return SingleStep._of(pedigree, values["genotyped"], values["genomic"])
    ids = pd.Index(values["ids"], dtype=str)
    if values["kind"] == "pedigree":
        parents = {"sire": values["sire"], "dam": values["dam"]}
        if "groups" in values:
            parents |= {
                "groups": pd.Index(values["groups"], dtype=str),
                "_members": values["members"],
            }
        if "copies" in values:
            parents["_copies"] = values["copies"]
        return Pedigree._trusted(ids=ids, **parents, _inbreeding=values["inbreeding"])
    state = {"ids": ids, "values": values["values"], "genetic_scale": values["genetic_scale"]}
    if "estimated" in values:
        return _SavedRelationship._trusted(**state, _saved=values["estimated"])
    if values["kind"] == "matrix":
        return RelationshipMatrix._trusted(**state)
    return GenomicRelationship._trusted(
        **state,
        **{name: values[name] for name in _GENOMIC},
        dropped_ids=pd.Index(values["dropped_ids"], dtype=str),
        _counts=values["counts"],
        _inbreeding=values["individual_inbreeding"],
    )


def _statement_values(item: Any) -> Any:
    if isinstance(item, ResponseFamily):
        options = {each.name: getattr(item, each.name) for each in fields(item)}
        return {"family": type(item).__name__, "options": options}
    if not isinstance(item, tuple(_STATEMENTS.values())):
        return item
    values = {"kind": type(item).__name__, **vars(item)}
    if values.get("traits") is None:
        # Readers of format 2 know no traits for Maternal and Dominance.
        values.pop("traits", None)
    if "relationship" in values:
        values["relationship"] = _relationship_values(values["relationship"])
    return values


def _statement_from(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    if "family" in item:
        kinds = [kind for kind in _subclasses(ResponseFamily) if kind.__name__ == item["family"]]
        if not kinds:
            raise InputError(f"Define the response family {item['family']} before loading the fit.")
        return kinds[-1](**item["options"])
    values = dict(item)
    if "relationship" in values:
        values["relationship"] = _relationship_from(values["relationship"])
    return _STATEMENTS[values.pop("kind")](**values)


def _with_statements(settings: dict[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    regression = {name: change(settings[name]) for name in {"regression"} & set(settings)}
    if "response" in settings:
        settings = {**settings, "response": {t: change(k) for t, k in settings["response"].items()}}
    return {**settings, "random": list(map(change, settings["random"])), **regression}


def _column_values(name: Any, column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        ordered = {"ordered": True} if column.cat.ordered else {}
        return {"name": name, "levels": column.cat.categories, "codes": column.cat.codes, **ordered}
    if column.dtype == object:
        # Numbers among censored values, such as >28. Their text is exact.
        column = column.map(str)
    return {"name": name, "values": column}


def model_values(model: Model) -> dict[str, Any]:
    """Return the records, relationship and settings of a model, and what it said of its data."""
    records = model.records
    numbered = pd.api.types.is_integer_dtype(records.index)
    return {
        "settings": _with_statements(model.settings, _statement_values),
        "rows": records.index if numbered else np.array(list(map(str, records.index))),
        "columns": [_column_values(name, column) for name, column in records.items()],
        "relationship": _relationship_values(model.relationship),
        "typical_weight": model.design.typical_weight,
        "notes": model.notes,
        "left_out": model._left_out,
        "dropped": model._dropped,
    }


def model_from(values: dict[str, Any]) -> Model:
    """Rebuild a model."""
    columns = {
        column["name"]: pd.Categorical.from_codes(
            column["codes"], column["levels"], "ordered" in column
        )
        if "codes" in column
        else column["values"]
        for column in values["columns"]
    }
    records, related = (
        pd.DataFrame(columns, values["rows"]),
        _relationship_from(values["relationship"]),
    )
    records.attrs[SAVED] = True
    with warnings.catch_warnings():
        # What there was to say is in the notes, from when the data were first read.
        warnings.simplefilter("ignore", BayespenWarning)
        model = Model(
            records, relationship=related, **_with_statements(values["settings"], _statement_from)
        )
    said = {
        # Fits saved without it refer their heritabilities to a record of weight 1.
        "design": replace(model.design, typical_weight=values.get("typical_weight", 1.0)),
        "notes": tuple(values["notes"]),
        "_left_out": values["left_out"],
        "_dropped": values["dropped"],
    }
    return model._changed(**said)


_PLAIN = (
    "log_likelihood",
    "converged",
    "iterations",
    "tuning",
    "ranks",
    "on_boundary",
    "estimator",
)
_MIXTURE = ("grid", "log_normalizers", "error", "orders", "given_scale")
_SHAPE = ("present", "moments", "shares", "own", "residuals")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Undefined(Penalty):
    """Stands for a user's penalty whose class is not defined here. A file holds no code."""

    saved: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return str(self.saved["name"])

    def options(self) -> dict[str, Any]:
        return dict(self.saved["options"])

    def check(self) -> None:
        raise InputError(
            f"To use the penalty {self.name} again, define its class before loading the fit."
        )

    def measure(self, matrices: Any) -> Any:
        self.check()


@dataclass(frozen=True, eq=False)
class _UndefinedStructure(CorrelationStructure):
    """Stands for a user's structure whose class is not defined here."""

    saved: dict[str, Any]

    @property
    def name(self) -> str:
        return str(self.saved["name"])

    def bounds(self, size: int) -> Any:
        return self.saved["bounds"]

    def rank(self, size: int) -> int:
        return int(self.saved["rank"])

    def zeros(self, size: int) -> Array:
        return np.asarray(self.saved["zeros"])

    def n_parameters(self, size: int) -> int:
        return int(self.saved["n_parameters"])

    def correlations(self, parameters: Array, size: int) -> Array:
        raise InputError(
            f"To use the structure {self.name} again, define its class before loading the fit."
        )


def _subclasses(parent: Any) -> Iterator[Any]:
    for child in parent.__subclasses__():
        yield child
        yield from _subclasses(child)


def _saved(name: str, values: Array, units: Array | float) -> dict[str, Array]:
    if np.all(units == 1.0):
        return {name: values}
    return {name: values / units, f"standard_{name}": values}


def _loaded(saved: dict[str, Any], name: str, units: Array) -> Array:
    return saved.get(f"standard_{name}", saved[name] * units)


def _shape_values(shape: Components) -> dict[str, Any]:
    values = {name: getattr(shape, name) for name in _SHAPE}
    # Readers of format 2 take the first matrix for G, and refuse the key.
    return values if shape.genetic == (0,) else {**values, "genetic": shape.genetic}


def _shape_from(values: dict[str, Any]) -> Components:
    return Components(**{**values, "genetic": tuple(values.get("genetic", (0,)))})


def _reference_values(reference: Reference) -> dict[str, Any]:
    names = ("traits", "terms", "rank", "units", "unknown", "diagonal")
    values = {name: getattr(reference, name) for name in names}
    units = 1.0 if reference.units is None else reference.units
    values["shape"] = reference.shape and _shape_values(reference.shape)
    return {**values, **_saved("matrices", reference.matrices, units)}


def _reference_from(values: dict[str, Any], model: Model) -> Reference:
    """Rebuild a reference. One that was saved without units is in those of its model."""
    units = model.design.units if values.get("units") is None else values["units"]
    names = tuple(values["traits"]), tuple(values["terms"])
    return Reference(
        *names,
        _loaded(values, "matrices", units),
        values["rank"],
        units,
        values.get("unknown"),
        shape=_shape_from(values["shape"]) if values.get("shape") else None,
        diagonal=tuple(values.get("diagonal", ())),
    )


def _element_units(model: Model) -> Array:
    """Return what takes the covariance matrix of the elements to standard units."""
    return outer(pack(model.design.units * np.ones((model.design.components.order,) * 2)))


def _covariance_values(covariance: SamplingCovariance, model: Model) -> dict[str, Any]:
    """Return a dense covariance as it is reported, and the other forms in standard units."""
    if isinstance(covariance, Dense):
        return _saved("covariance", covariance.matrix, _element_units(model))
    if isinstance(covariance, Canonical):
        parts = {name: getattr(covariance, name) for name in ("curvature", "rank", "gaps", "added")}
        # Where eigenvalues are tied, another LAPACK would choose other axes.
        frame = {"values": covariance.frame.values, "axes": covariance.frame.axes}
        return {"canonical": parts | frame}
    assert isinstance(covariance, Factored)
    jacobian = [getattr(covariance.jacobian, name) for name in ("data", "indices", "indptr")]
    parts = {"jacobian": jacobian, "inverse": covariance.inverse, "loose": covariance.loose}
    return {"factored": parts}


def _covariance_from(values: dict[str, Any], model: Model, matrices: Array) -> SamplingCovariance:
    if parts := values.get("canonical"):
        axes, curvature = parts["axes"], Curvature(*parts["curvature"])
        determinant = 2.0 * np.linalg.slogdet(axes)[1]
        frame = Frame(parts["values"], axes, np.linalg.inv(axes), determinant, matrices)
        gaps = tuple(Gap(*each) for each in parts["gaps"])
        return Canonical(matrices, frame, curvature, parts["rank"], gaps, parts["added"])
    if parts := values.get("factored"):
        shape = len(pack(matrices)), len(parts["inverse"])
        jacobian = sparse.csr_array(tuple(parts["jacobian"]), shape)
        return Factored(matrices, jacobian, parts["inverse"], parts["loose"])
    covariance = _loaded(values, "covariance", _element_units(model))
    # Up to 0.3.0, NaN marked each element that the data do not determine.
    loose = np.isnan(np.diag(covariance))
    covariance = np.where(loose | loose[:, None], 0.0, covariance)
    return Dense.of(matrices, covariance, np.eye(len(loose))[:, loose])


def _penalty_values(penalty: Penalty) -> dict[str, Any]:
    if isinstance(penalty, _Undefined):
        return penalty.saved
    if isinstance(penalty, PsiMixture):
        # A reader that knows no mixtures gets the penalty at the ψ whose estimate is this mode.
        own = _penalty_values(penalty.at_each(penalty.psi, penalty.psi_residual))
        return {**own, "hyperprior": {name: getattr(penalty, name) for name in _MIXTURE}}
    kind, reference = type(penalty), penalty.reference
    return {
        "name": penalty.name,
        "class": kind.__name__,
        "built_in": getattr(penalties, kind.__name__, None) is kind,
        "psi": penalty.psi,
        "psi_residual": penalty.psi_residual,
        "options": penalty.options(),
        "reference": reference and _reference_values(reference),
    }


def _penalty_from(values: dict[str, Any], model: Model) -> Penalty:
    reference = values["reference"] and _reference_from(values["reference"], model)
    shared = {"psi": values["psi"], "psi_residual": values["psi_residual"], "reference": reference}
    kinds = [
        kind
        for kind in _subclasses(Penalty)
        if kind.__name__ == values["class"]
        and (getattr(penalties, kind.__name__, None) is kind) == values["built_in"]
    ]
    if not kinds:
        return _Undefined(psi=values["psi"], reference=reference, saved=values)
    found: Penalty = kinds[-1](**shared, **values["options"])
    if not (saved := values.get("hyperprior")):
        return found
    bare = replace(found, psi=None, psi_residual=None, reference=None)
    return PsiMixture(**shared, penalty=bare, **{**saved, "orders": tuple(saved["orders"])})


def _own_structure_values(one: CovarianceStructure, size: int) -> dict[str, Any]:
    if isinstance(one, _UndefinedStructure):
        return one.saved
    shown = {name: getattr(one, name)(size) for name in ("bounds", "rank", "zeros", "n_parameters")}
    return {"name": one.name, "class": type(one).__name__, "options": vars(one), **shown}


def _own_structure_from(values: dict[str, Any]) -> CovarianceStructure:
    kinds = [kind for kind in _subclasses(CovarianceStructure) if kind.__name__ == values["class"]]
    if not kinds:
        return _UndefinedStructure(values)
    found: CovarianceStructure = object.__new__(kinds[-1])
    vars(found).update(values["options"])
    return found


def _structure_values(structure: Structure) -> dict[str, Any]:
    each = list(enumerate(structure))
    return {
        "allowed_ranks": structure.ranks,
        "fixed": structure.fixed,
        "factors": [one.factors for one in structure.each],
        "structures": {k: _own_structure_values(*pair) for k, pair in each if pair[0].outside},
    }


def _structure_from(values: dict[str, Any], model: Model) -> Structure:
    own = {k: _own_structure_from(saved) for k, saved in values.get("structures", {}).items()}
    own |= {k: FactorAnalytic(n) for k, n in enumerate(values.get("factors", ())) if n}
    # The zeros and the rank that a user's structure has of itself are not restrictions beside it.
    ranks, fixed = list(values["allowed_ranks"]), values["fixed"].copy()
    for k in own:
        ranks[k], fixed[k] = model.design.components.sizes[k], False
    return Structure.of(model, ranks, fixed, own)


def _rule_values(rule: Any) -> dict[str, Any]:
    if getattr(tuning, type(rule).__name__, None) is not type(rule):
        raise InputError(
            f"A fit tuned by your own rule {type(rule).__name__} cannot be saved. Save "
            "fit(model, tuned.penalty), which has the same ψ."
        )
    options = {f.name: getattr(rule, f.name) for f in fields(rule)}
    models = {name: model_values(v) for name, v in options.items() if isinstance(v, Model)}
    return {"class": type(rule).__name__, "options": {**options, **models}}


def _rule_from(values: dict[str, Any]) -> Any:
    options = {k: model_from(v) if k == "model" else v for k, v in values["options"].items()}
    if values["class"] not in tuning.__all__:
        raise KeyError(values["class"])
    return getattr(tuning, values["class"])(**options)


def fit_values(fit: Fit) -> dict[str, Any]:
    """Return everything in a fit, its model included."""
    return {
        **{name: getattr(fit, name) for name in _PLAIN},
        "notes": fit.notes,
        **_saved("matrices", fit._matrices, fit.model.design.units),
        **_covariance_values(fit._covariance, fit.model),
        **_structure_values(fit._structure),
        "correlation_parameters": fit._parameters,
        "prior_share": fit._prior_share,
        "locations": fit._locations and fit._locations._asdict(),
        "penalty": fit.penalty and _penalty_values(fit.penalty),
        "rule": fit._rule and _rule_values(fit._rule),
        "model": model_values(fit.model),
    }


def fit_from(values: dict[str, Any], model: Model | None = None) -> Fit:
    """Rebuild a fit, with its own model unless that is given."""
    model = model or model_from(values["model"])
    matrices = _loaded(values, "matrices", model.design.units)
    matrices.flags.writeable = False
    parameters = values.get("correlation_parameters", {})
    return Fit(
        **{name: values[name] for name in _PLAIN},
        notes=tuple(values["notes"]),
        model=model,
        penalty=values["penalty"] and _penalty_from(values["penalty"], model),
        _matrices=matrices,
        _covariance=_covariance_from(values, model, matrices),
        _prior_share=values.get("prior_share"),
        _located=Locations(**values["locations"]) if values.get("locations") else None,
        _structure=_structure_from(values, model),
        _parameters={name: Estimate(*saved) for name, saved in parameters.items()},
        _rule=values["rule"] and _rule_from(values["rule"]),
    )
