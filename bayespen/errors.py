"""The errors and warnings that bayespen raises."""

import difflib
import re
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, argument or model that cannot be used. The message names the culprit."""


class BayespenWarning(UserWarning):
    """Something about the data or the result that the user should know."""


class ConvergenceWarning(BayespenWarning):
    """A fit or a chain that cannot be trusted as it stands."""


def warn_of(notes: Iterable[str]) -> None:
    """Raise each note as a warning, attributed to the user's call of the calling function."""
    for note in joined(notes):
        warnings.warn(note, BayespenWarning, stacklevel=3)


QUOTED = re.compile(r"(?<!\w)'[^']+'(?!\w)")
# The most notes of one kind that are all shown.
_ALIKE = 6


def joined(notes: Iterable[str]) -> list[str]:
    """Where many traits have a note of the same kind, keep the first, and name the other traits.

    Such notes agree up to the first name that they quote, and in the three words after it.
    """
    kinds: dict[tuple[str, ...], list[str]] = {}
    shown = {note: note for note in notes}
    for note in filter(QUOTED.search, shown):
        before, after = QUOTED.split(note, maxsplit=1)
        kinds.setdefault((before, *re.findall("[a-z]+", after)[:3]), []).append(note)
    for first, *others in kinds.values():
        if len(others) >= _ALIKE:
            names = dict.fromkeys(QUOTED.findall(shown.pop(note))[0] for note in others)
            shown[first] += f" There are notes like this one on {some(names)}."
    return list(shown.values())


def some(names: Iterable[object], most: int = 8) -> str:
    """List the first few of ``names`` and count the others."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def unknown(kind: str, name: object, valid: Iterable[object], where: str = "") -> InputError:
    """Build the error for a name that is not among ``valid``, with the nearest one."""
    choices = {str(choice).casefold(): str(choice) for choice in valid}
    close = difflib.get_close_matches(str(name).casefold(), choices, n=1)
    hint = f" Did you mean {choices[close[0]]!r}?" if close else ""
    place = f" in {where}" if where else ""
    return InputError(
        f"There is no {kind} {name!r}{place}.{hint} Choose from: {some(choices.values(), 24)}."
    )
