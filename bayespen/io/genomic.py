"""From genotypes to their relationship matrix."""

from typing import Any

from bayespen.errors import warn_of
from bayespen.io.genotypes import open_markers
from bayespen.relationship.genomic import GenomicRelationship, check_method, from_markers
from bayespen.relationship.markers import Filters


def genomic_relationship(
    genotypes: Any,
    shrink: bool | float = False,
    *,
    method: str = "realized",
    min_maf: float = 0.0,
    max_missing_marker: float = 1.0,
    max_missing_line: float = 1.0,
    ids: Any = None,
    coding: str | None = None,
    missing: Any = (),
) -> GenomicRelationship:
    """Estimate relationships from markers, after Endelman and Jannink (2012).

    Monomorphic markers are left out, and a missing call is set to its marker's mean.

    Parameters
    ----------
    genotypes
        A DataFrame or array of individuals by markers, or a file: such a table with IDs in its
        first column, PLINK .bed or .raw, VCF or HapMap. Text files may be compressed.
    shrink
        ``True`` for the intensity with the least expected squared error, or one from 0 to 1.
    method
        ``"realized"``; or a comparator: ``"uar"``, which gives all markers the same variance, or
        ``"identity"``, which shrinks towards the identity matrix.
    min_maf
        Leave out markers whose minor allele is rarer than this.
    max_missing_marker, max_missing_line
        Leave out markers, and individuals, with a larger share of missing calls than this.
        Individuals are judged first, on all markers.
    ids
        The ID of each row of an array, or the column of a DataFrame that holds them. By default
        a DataFrame's first column if that holds IDs, or else its index.
    coding
        For a table whose numbers leave it in doubt: ``"012"``, ``"-101"``, or ``"01"`` where 0
        and 1 are the two homozygotes.
    missing
        A table's own codes for a missing call, such as ``-9``.

    Returns
    -------
    GenomicRelationship
    """
    check_method(method, shrink)
    filters = Filters(min_maf, max_missing_marker, max_missing_line)
    notes: list[str] = []
    markers = open_markers(genotypes, notes, ids, coding, missing)
    warn_of(notes)
    return from_markers(markers, shrink, method, filters)
