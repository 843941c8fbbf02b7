"""Read and check the parts to pool: fits, labelled matrices, and files of either."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespen.arrays import Array, diagonal, outer, symmetrize
from bayespen.errors import InputError, some, unknown
from bayespen.io.source import read_bytes
from bayespen.io.tables.reader import read_table
from bayespen.relationship.labels import find_column
from bayespen.reml.result import Fit
from bayespen.store import load

# The weight of each part, if none has a number of records.
NOMINAL = 1000.0
_COLUMNS = ("part", "term", "first", "second", "estimate")
_FORMS = (
    'A part is a fit, a file, or labelled matrices by term: {"genetic": g, "residual": e}, each a '
    "DataFrame with the traits as rows and columns."
)


class Part(NamedTuple):
    """The estimates of one analysis.

    Attributes
    ----------
    terms, matrices
        G comes first and E last. A covariance that was not estimated is NaN.
    units
        For each term, what takes its matrix to the covariance that it gives a typical record.
    links
        The scale of each trait, where the part is a fit.
    """

    name: str
    traits: tuple[str, ...]
    terms: tuple[str, ...]
    matrices: Array
    units: Array
    weight: Any = None
    converged: bool = True
    links: Mapping[str, str] = {}


def _matrix(name: str, term: str, given: Any, traits: Sequence[str]) -> Array:
    """Return a symmetric matrix. One of its triangles may be empty."""
    frame = given.rename(index=str, columns=str)
    if not sorted(frame.index) == sorted(frame.columns) == sorted(traits):
        raise InputError(
            f"In part {name}, the rows and the columns of the {term} matrix must be "
            f"{some(traits)}. Regressions cannot be pooled."
        )
    try:
        matrix = frame.loc[list(traits), list(traits)].to_numpy(float)
    except (TypeError, ValueError):
        raise InputError(f"In part {name}, the {term} matrix must hold numbers.") from None
    for t in np.flatnonzero(np.isnan(np.diag(matrix)) | np.isinf(matrix).any(axis=0)).tolist():
        raise InputError(f"Part {name} needs a finite {term} variance of {traits[t]!r}.")
    for i, j in np.argwhere(
        np.abs(matrix - matrix.T) > 1e-6 * outer(np.abs(np.diag(matrix))) ** 0.5
    ):
        raise InputError(
            f"Part {name} has two {term} covariances of {traits[i]!r} with {traits[j]!r}: "
            f"{matrix[i, j]:g} and {matrix[j, i]:g}."
        )
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return symmetrize(matrix)


def _of_matrices(name: str, named: Mapping[str, Any]) -> Part:
    if not named or not all(isinstance(given, pd.DataFrame) for given in named.values()):
        raise InputError(f"Part {name} has no matrices that are labelled by trait. {_FORMS}")
    if "direct_maternal" in named or any(str(term).startswith("residual[") for term in named):
        raise InputError(
            f"Part {name} has direct-maternal covariances or several residual matrices. Only terms "
            "whose matrices add up to the phenotypic one can be pooled."
        )
    if "genetic" not in named or len({"residual", "phenotypic"} & set(named)) != 1:
        raise InputError(
            f"Part {name} needs a genetic matrix, and either a residual or a phenotypic one. It "
            f"has: {some(named)}."
        )
    traits = tuple(map(str, named["genetic"].columns))
    if not 0 < len(traits) == len(set(traits)):
        raise InputError(
            f"Part {name} must name each trait once. It has: {some(traits) or 'none'}."
        )
    found = {str(term): _matrix(name, term, given, traits) for term, given in named.items()}
    if (total := found.pop("phenotypic", None)) is not None:
        found["residual"] = total - sum(found.values())
    terms = ("genetic", *(t for t in found if t not in ("genetic", "residual")), "residual")
    matrices = np.array([found[term] for term in terms])
    for t in np.flatnonzero(diagonal(matrices).sum(axis=0) <= 0.0):
        raise InputError(f"In part {name}, the variances of {traits[t]!r} must add up to above 0.")
    return Part(name, traits, terms, matrices, np.ones(len(terms)))


def _of_fit(name: str, fit: Fit) -> Part:
    part = _of_matrices(name, fit.covariances)
    units = dict(zip(fit.model.terms, fit.model.design.units.ravel(), strict=True))
    own = np.array([units[term] for term in part.terms])
    scales = {
        trait: "its own scale" if family.observed == "exactly" else family.link
        for trait, family in zip(fit.traits, fit.model.design.families, strict=True)
        if family.kind != "censored"
    }
    return part._replace(
        units=own, weight=fit.model.n_records, converged=fit.converged, links=scales
    )


def _of_json(name: str, content: Any) -> Part:
    """Read what `Fit.to_dict` gives, or as much of it as names the traits and the matrices."""
    try:
        name, traits = str(content.get("name", name)), content["traits"]
        if "coefficients" in content:
            raise InputError(f"Part {name} is of a regression, which cannot be pooled.")
        named = {
            term: pd.DataFrame(rows, traits, traits, float)
            for term, rows in content["covariances"].items()
        }
        share = float(content["heritability"][0]) if "ranks" in content else None
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, LookupError):
        raise InputError(
            f"Part {name} needs 'traits', and under 'covariances' a matrix of those for each term, "
            "as `bayespen fit --json` prints them for a model with a genetic term."
        ) from None
    part = _of_matrices(name, named)
    if share is not None and 0.0 < share < 1.0 and part.matrices[0, 0, 0] > 0.0:
        # A relationship matrix may have a scale of its own, which the heritability shows.
        variances = part.matrices[:, 0, 0]
        part.units[0] = round(share / (1.0 - share) * variances[1:].sum() / variances[0], 10)
    weight = content.get("weight", content.get("records"))
    return part._replace(weight=weight, converged=content.get("converged") is not False)


def _of_rows(name: str, rows: pd.DataFrame) -> Part:
    traits, named = pd.unique(rows[["first", "second"]].to_numpy().ravel()), {}
    for term, own in rows.groupby("term", sort=False):
        for first, second in own[own.duplicated(["first", "second"])][["first", "second"]].values:
            raise InputError(f"Part {name} has the {term} covariance of {first}, {second} twice.")
        table = own.pivot(index="first", columns="second", values="estimate")
        named[str(term)] = table.reindex(index=traits, columns=traits)
    if len(weights := rows["weight"].dropna().unique().tolist()) > 1:
        raise InputError(f"Part {name} has several weights: {some(weights)}.")
    return _of_matrices(name, named)._replace(weight=weights[0] if weights else None)


def _of_table(path: Path) -> Iterator[Part]:
    table = read_table(path, labels=_COLUMNS[:-1])
    table = table.rename(columns={find_column(c, table.columns, str(path)): c for c in _COLUMNS})
    table = table.rename(columns=str.lower)
    for column in table.columns.difference([*_COLUMNS, "weight"]):
        raise unknown("column", column, [*_COLUMNS, "weight"], "a table of parts")
    for row, column in np.argwhere(table[list(_COLUMNS)].isna().to_numpy()):
        raise InputError(f"Row {row + 1} of {path} has no {_COLUMNS[column]}.")
    for name, rows in table.reindex(columns=[*_COLUMNS, "weight"]).groupby("part", sort=False):
        yield _of_rows(str(name), rows)


def _of_file(name: str, path: Path) -> Iterator[Part]:
    content = read_bytes(path)
    if content.startswith(b"\x89HDF"):
        if not isinstance(saved := load(path), Fit):
            raise InputError(f"{path} holds no fit. Give a file such as reml.nc.")
        yield _of_fit(name, saved)
    elif content.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"["):
        try:
            found = json.loads(content)
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON: {error}.") from None
        if isinstance(found, list):
            yield from (_of_json(f"{name}:{k}", each) for k, each in enumerate(found, 1))
        else:
            # `bayespen compare` holds several results. A penalty should act once, on the pool.
            yield _of_json(name, found.get("reml", found))
    else:
        yield from _of_table(path)


def _each(given: Any) -> Iterator[Part]:
    one = isinstance(given, Mapping) and {"genetic", "covariances"} & set(given)
    if one or isinstance(given, Fit | str | os.PathLike):
        given = [given]
    if isinstance(given, pd.DataFrame) or not isinstance(given, Iterable):
        raise InputError(f"parts must be a list, or a dict by name. {_FORMS}")
    named = isinstance(given, Mapping)
    for name, part in given.items() if isinstance(given, Mapping) else enumerate(given, 1):
        if isinstance(part, Fit):
            yield _of_fit(str(name), part)
        elif isinstance(part, str | os.PathLike):
            yield from _of_file(str(name if named else part), Path(part).expanduser())
        elif isinstance(part, Mapping):
            yield (_of_json if "covariances" in part else _of_matrices)(str(name), part)
        else:
            raise InputError(f"Part {name} is a {type(part).__name__}. {_FORMS}")


def _weighted(parts: list[Part], weights: Any) -> tuple[list[Part], list[str]]:
    names = [part.name for part in parts]
    if weights is not None and not isinstance(weights, Mapping):
        if np.ndim(weights) != 1 or len(weights) != len(parts):
            raise InputError(f"Give one weight for each of the {len(parts)} parts: {some(names)}.")
        weights = dict(zip(names, weights, strict=True))
    weights = {str(name): weight for name, weight in (weights or {}).items()}
    for name in weights.keys() - names:
        raise unknown("part", name, names)
    found = {part.name: weights.get(part.name, part.weight) for part in parts}
    lacking = [name for name in names if found[name] is None]
    found = {name: weight for name, weight in found.items() if weight is not None}
    for name, weight in found.items():
        if not (isinstance(weight, Real) and 0.0 < float(weight) < np.inf):
            raise InputError(f"The weight of part {name} must be a number above 0, not {weight!r}.")
    usual = float(np.median(list(found.values()))) if found else NOMINAL
    note = (
        f"With no weight given, each of these parts counts as {usual:,.0f} records"
        f"{', the median of the others' * bool(found)}: {some(lacking)}."
    )
    weighted = [part._replace(weight=float(found.get(part.name, usual))) for part in parts]
    return weighted, [note] * bool(lacking)


def _on_links(parts: list[Part]) -> list[str]:
    """Refuse a trait that fits have on different scales, and name those that are latent."""
    links: dict[str, tuple[str, str]] = {}
    for part in parts:
        for trait, link in part.links.items():
            if (first := links.setdefault(trait, (link, part.name)))[0] != link:
                raise InputError(
                    f"Trait {trait!r} has {link} in part {part.name}, but {first[0]} in part "
                    f"{first[1]}. Fit all parts with the same response and link."
                )
    latent = [trait for trait, (link, _) in links.items() if link != "its own scale"]
    return [
        f"The latent values of {some(latent)} are pooled as normal traits, so a residual variance "
        "that the parts hold can move. Read their heritabilities and correlations."
    ] * bool(latent)


def read_parts(given: Any, weights: Any) -> tuple[list[Part], list[str]]:
    """Return the parts, each with a weight and with the terms in one order; and notes."""
    if not (parts := list(_each(given))):
        raise InputError(f"There are no parts to pool. {_FORMS}")
    terms, seen = parts[0].terms, set()
    for k, part in enumerate(parts):
        if part.name in seen:
            raise InputError(f"Two parts have the name {part.name}.")
        if set(part.terms) != set(terms):
            raise InputError(
                f"Part {part.name} has the terms {some(part.terms)}, but part {parts[0].name} has "
                f"{some(terms)}. A term that is left out inflates the others, so all parts need "
                "the same. Fit them with one model, or add the term's matrix to the residual one."
            )
        seen.add(part.name)
        order = [part.terms.index(term) for term in terms]
        parts[k] = part._replace(
            terms=terms, matrices=part.matrices[order], units=part.units[order]
        )
    parts, notes = _weighted(parts, weights)
    notes += _on_links(parts)
    if stopped := [part.name for part in parts if not part.converged]:
        notes.append(f"The estimates of these parts DID NOT CONVERGE: {some(stopped)}.")
    return parts, notes
