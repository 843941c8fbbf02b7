"""Genotype files with a marker in each row: VCF and HapMap."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow.compute as pc

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.io.calls import ALLELES, count_letters, letter_code
from bayespen.io.spool import Spool
from bayespen.io.wide import Part, WideTable
from bayespen.relationship.labels import unique_labels
from bayespen.relationship.markers import BLOCK, Markers

_VCF_FIELDS, _HAPMAP_FIELDS = 9, 11
_INDELS = str.maketrans("+-0", "IDH")


def vcf_markers(table: WideTable) -> Markers:
    """Count the ALT allele in the GT field. A haploid call counts as a homozygote."""

    def decode(part: Part) -> Array:
        if not all(keys.partition(":")[0] == "GT" for keys in part.column(_VCF_FIELDS - 1)):
            raise InputError(f"Some markers of {table.name} have no genotypes (the field GT).")
        kept = np.array(["," not in alleles for alleles in part.column(4)])
        return _decoded(table, Part(part.rows.filter(kept)), _VCF_FIELDS, _alt_count)

    return _gathered(table, _VCF_FIELDS, decode)


def hapmap_markers(table: WideTable) -> Markers:
    """Count the second of each marker's listed alleles."""

    def decode(part: Part) -> Array:
        listed = part.column(1)
        # At an insertion or deletion a minus is an allele; elsewhere it is a missing call.
        indel = np.array([set(alleles) == set("+/-") for alleles in listed])
        codes = np.empty((len(listed), len(table.headings) - _HAPMAP_FIELDS), dtype=np.float32)
        for rows, code in ((~indel, letter_code), (indel, _indel_code)):
            codes[rows] = _decoded(table, Part(part.rows.filter(rows)), _HAPMAP_FIELDS, code)
        counts, counted, kept = count_letters(codes)
        first = np.array([ALLELES.find(text[:1].translate(_INDELS)) for text in listed])
        return np.where((first == counted)[:, None], 2 - counts, counts)[kept]

    return _gathered(table, _HAPMAP_FIELDS, decode)


def _indel_code(call: str) -> float | None:
    return letter_code(call.translate(_INDELS))


def _alt_count(call: str) -> float | None:
    alleles = re.split("[/|]", call.lstrip("/|"))
    if len(alleles) > 2 or not set(alleles) <= {"0", "1", "."}:
        return None
    return np.nan if "." in alleles else 2 * alleles.count("1") / len(alleles)


def _decoded(
    table: WideTable, part: Part, fields: int, code: Callable[[str], float | None]
) -> Array:
    """Apply ``code`` once to each distinct call."""
    ids, text = table.headings[fields:], part.body(slice(fields, None))
    if fields == _VCF_FIELDS and pc.any(pc.match_substring(text, ":")).as_py():
        text = pc.list_element(pc.split_pattern(text, ":", max_splits=1), 0)
    encoded = text.dictionary_encode()
    places = np.asarray(encoded.indices).reshape(-1, len(ids))
    codes = [code(call) for call in encoded.dictionary.to_pylist()]
    if None in codes:
        row, column = np.argwhere(places == codes.index(None))[0]
        marker = " ".join(part.rows[row].as_py()[:3])
        raise InputError(
            f"{table.name} has {text[row * len(ids) + column].as_py()!r} for {ids[column]} at the "
            f"marker {marker}. That is not a diploid genotype of this marker."
        )
    return np.array(codes, dtype=np.float32)[places]


def _gathered(table: WideTable, fields: int, decode: Callable[[Part], Array]) -> Markers:
    if len(table.headings) <= fields:
        raise InputError(f"{table.name} lists markers but no individuals.")
    ids = unique_labels(table.headings[fields:], table.name)
    spool, skipped = Spool(), 0
    for part in table.parts():
        counts = decode(part)
        skipped += len(part.rows) - len(counts)
        spool.append(counts)

    def blocks() -> Iterator[Array]:
        waiting: list[Array] = []
        for piece in range(len(spool)):
            waiting.append(spool.read(piece))
            if sum(map(len, waiting)) >= BLOCK or piece == len(spool) - 1:
                yield np.vstack(waiting)
                waiting = []

    return Markers(table.name, ids, blocks, skipped)
