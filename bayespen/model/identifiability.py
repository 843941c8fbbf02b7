"""Whether the data can tell the variances apart.

With one record for each unrelated individual, V = (σ²g + σ²e)I, and only the sum can be estimated.
In general REML separates the variances if the matrices MZKZ'M of the terms and of the residual are
linearly independent, where M removes the fixed effects. They are too large to compare, so each is
multiplied by the same random vector: the products have the same dependencies.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement, compress

import numpy as np

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.model.design import Design
from bayespen.model.fixed import Group
from bayespen.model.notes import Notes

_ZERO = 1e-9
_PROBES = 2


def check_identifiable(
    design: Design,
    groups: list[Group],
    traits: tuple[str, ...],
    terms: tuple[str, ...],
    notes: Notes,
) -> None:
    """Refuse a model whose variances the data cannot separate."""
    rng = np.random.default_rng(0)
    faults, checked = [], 0
    for members, rows, span in groups:
        whom = some(repr(traits[t]) for t in members)
        if len(rows) <= span.independent.sum() + 1:
            raise InputError(
                f"There are too few records of {whom}: {len(rows):,}, for "
                f"{count(int(span.independent.sum()), 'fixed effect')}."
            )
        y = design.y[rows[:, None], members]
        explained = (span.residuals(y) ** 2).mean(axis=0) < _ZERO**2 * y.var(axis=0)
        for t in compress(members, explained):
            raise InputError(f"The fixed effects explain trait {traits[t]!r} completely.")

        # Traits with the same records can still differ in their terms.
        shape = design.components
        acts = shape.present.reshape(-1, shape.traits).copy()
        # Categories cannot show a variance between single records, with a residual or without.
        categorical = [family.categorical for family in design.families]
        acts[len(design.terms) * shape.width :] &= design.has_residual | categorical
        acts = acts[:, members]
        for chosen in np.unique(acts, axis=1).T:
            whom = some(
                repr(traits[t])
                for t, own in zip(members, acts.T, strict=True)
                if (own == chosen).all()
            )
            probe = span.residuals(rng.standard_normal((len(rows), _PROBES)))
            names, images = zip(*_images(design, terms, chosen, rows, probe), strict=True)
            left = np.array([span.residuals(image).ravel() for image in images])
            lengths = np.linalg.norm(left, axis=1)
            for name, image, length in zip(names, images, lengths, strict=True):
                if length < _ZERO * max(np.linalg.norm(image), np.linalg.norm(probe)):
                    single = any(
                        t.name == name and np.ptp(t.codes[rows]) == 0 for t in design.terms
                    )
                    cause = (
                        "has only one level" if single else "is confounded with the fixed effects"
                    )
                    raise InputError(
                        f"The term {name!r} {cause} in the records of {whom}, so its variance "
                        "cannot be estimated."
                    )
            left /= lengths[:, None]
            values, vectors = np.linalg.eigh(left @ left.T)
            involved = np.linalg.norm(vectors[:, values < 1e-12], axis=1) > 1e-6
            if confounded := list(dict.fromkeys(np.array(names)[involved].tolist())):
                faults.append((confounded, _explain(confounded, design, whom)))
            checked += 1

    for confounded, message in faults:
        # With one trait recorded once and another repeatedly, G can still be estimated.
        if "genetic" in confounded or len(faults) == checked:
            raise InputError(message)
        notes.add(f"{message} Only their sum has a meaning there.", serious=True)


def _images(
    design: Design, names: tuple[str, ...], chosen: Array, rows: Array, probe: Array
) -> Iterator[tuple[str, Array]]:
    """Yield dV times the probe for each covariance of one trait, with the name of its matrix."""
    own, acts = design.components.own, chosen.reshape(len(names), -1)
    for k, term in design.pieces[: len(names)]:
        codes, values = (part[:, rows] for part in term.incidence)
        sums = {c: term.gathered(c, probe, rows) for c in np.flatnonzero(acts[k]).tolist()}
        for d, c in sorted(combinations_with_replacement(sums, 2), key=lambda pair: pair[::-1]):
            image = values[c, :, None] * sums[d][codes[c]] + values[d, :, None] * sums[c][codes[d]]
            yield (names[k], "direct_maternal", "maternal")[(c >= own) + (d >= own)], 0.5 * image


def _explain(confounded: list[str], design: Design, whom: str) -> str:
    listed = ", ".join(map(repr, confounded[:-1])) + f" and {confounded[-1]!r}"
    if design.components.own > 1 and {"genetic", "permanent"} & set(confounded):
        subject = f"terms {listed}" if confounded[1:] else f"{confounded[0]} coefficients"
        return (
            f"The {subject} cannot be told apart in the records of {whom}: there are too few "
            "relatives, or too few records of each individual, for a regression of this degree."
        )
    if confounded == ["genetic", "residual"] and not design.genetic.related:
        cause = (
            "each ID has one record and there is no relationship. Give a pedigree or a "
            "relationship matrix, or let id name the sire or family"
        )
    elif confounded == ["genetic", "residual"]:
        cause = "no individual with a record is related to another, or all are equally related"
    elif "maternal" in confounded:
        cause = "the pedigree has too few links between dams, and from dams to their own records"
    elif len(confounded) == 2 and "residual" in confounded:
        cause = f"each level of {confounded[0]!r} has one record"
    elif len(confounded) == 2:
        cause = "they group the records in the same way"
    else:
        cause = "the data have too few kinds of relatives and groups for so many terms"
    optional = any(family.observed == "by density" for family in design.families)
    if "residual" in confounded and (optional or design.error_variances is not None):
        cause += ". With counts or known error variances, --no-residual leaves the residual out"
    return f"The terms {listed} cannot be told apart in the records of {whom}: {cause}."
