"""Fixed-effect formulas. formulaic sees only placeholder names and a short list of functions."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayespen.arrays import Array
from bayespen.errors import InputError, some
from bayespen.memory import require
from bayespen.model.design import Design, Term, by_cell
from bayespen.model.notes import Notes
from bayespen.relationship.labels import find_column

MEAN = "Intercept"
_MATH = "log log2 log10 log1p exp sqrt abs sin cos"
_FUNCTIONS = {name: name for name in ["C", "I", "center", "scale", "poly", "bs", "cr", "cc"]}
_FUNCTIONS |= {prefix + name: f"np.{name}" for name in _MATH.split() for prefix in ("", "np.")}
_FUNCTIONS |= {"factor": "C", "as.factor": "C", "Treatment": "contr.treatment"}
_FUNCTIONS |= {"contr.treatment": "contr.treatment"}
_CONSTANTS = ("True", "False", "np.pi")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_PLACEHOLDER = r"_column(\d+)_"
# formulaic passes over a level that starts with two underscores, so this is put before it.
_HIDDEN = "\ue000"


class FixedTerm(NamedTuple):
    """A term such as ``sex:log(age)``: its factors, the data's columns in it, and its own in X.

    The mean has no factors.
    """

    factors: tuple[str, ...]
    columns: frozenset[str]
    places: slice


class Coding(NamedTuple):
    """A design matrix. ``state`` has the levels, knots and centres that it took from its data."""

    matrix: sparse.csc_array
    names: list[str]
    terms: list[FixedTerm]
    state: Any = None


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a formula, resolved against the columns of the data.

    Attributes
    ----------
    text
        As the user wrote it.
    code
        With a placeholder for each column.
    columns
        The column behind each placeholder.
    coded, bare
        The columns that occur as the argument of C(), and those that occur otherwise.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    coded: frozenset[str]
    bare: frozenset[str]

    def factors(self, data: pd.DataFrame) -> list[str]:
        """Return the columns that have levels: text, and any that C() is applied to."""
        text = {name for name in self.columns if isinstance(data[name].dtype, pd.CategoricalDtype)}
        return [name for name in self.columns if name in text | self.coded]

    def plain(self) -> list[str]:
        """Return the columns that no function is applied to."""
        wrapped = re.findall(rf"\w\(\s*{_PLACEHOLDER}", self.code)
        return [name for i, name in enumerate(self.columns) if str(i) not in wrapped]

    def coding(self, data: pd.DataFrame, like: Coding | None = None, whole: bool = False) -> Coding:
        """Return the design matrix for complete data, or for new values of those behind ``like``.

        With ``whole``, no term leaves out a reference level, so each has a meaning by itself.
        """
        if self.code == "1":
            mean = FixedTerm((), frozenset(), slice(1))
            return Coding(sparse.csc_array(np.ones((len(data), 1))), [MEAN], [mean])
        from bayespen.model.interactions import OccurringCells

        frame = pd.DataFrame(
            {f"_column{i}_": _prepared(data[name]) for i, name in enumerate(self.columns)},
            index=pd.RangeIndex(len(data)),
        )
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                x = OccurringCells(frame, context={}).get_model_matrix(
                    self.code if like is None else like.state.update(structure=None),
                    output="sparse",
                    na_action="ignore",
                    ensure_full_rank=not whole,
                )
            names = [self._restore(name) for name in x.model_spec.column_names]
            matrix = sparse.csc_array(x.__wrapped__, dtype=float)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a formula's functions can raise anything
            reason = self._restore(str(error).partition("\n")[0])
            hint = " Join effects with +, as in sex + age." * ("','" in reason)
            raise InputError(f"The formula {self.text!r} cannot be used: {reason}{hint}") from None
        wrong = np.flatnonzero(~np.isfinite(matrix.data))
        if len(wrong):
            name = names[np.searchsorted(matrix.indptr, wrong[0], side="right") - 1]
            raise InputError(f"The fixed effect {name} is not a finite number for some records.")
        matrix.eliminate_zeros()
        matrix.sort_indices()
        terms, end = [], 0
        for term, _, own in x.model_spec.structure:
            used = frozenset(self.columns[int(i)] for i in re.findall(_PLACEHOLDER, str(term)))
            terms.append(FixedTerm(self._named(term, data), used, slice(end, end + len(own))))
            end += len(own)
        return Coding(matrix, names, terms, x.model_spec)

    def terms(self, data: pd.DataFrame) -> dict[frozenset[str], str]:
        """Return the name of each term but the mean, by its factors. `coding` checks the syntax."""
        from formulaic import Formula as Parsed

        parsed: Any = Parsed(self.code)
        each = (self._named(term, data) for term in parsed)
        return {frozenset(names): ":".join(names) for names in each if names}

    def _named(self, term: Any, data: pd.DataFrame) -> tuple[str, ...]:
        def named(factor: Any) -> str:
            # C(sex) is the same term as sex, but C(year) is not the covariate year.
            coded = re.match(rf"C\(\s*{_PLACEHOLDER}\s*[,)]", factor.expr)
            if coded and data[column := self.columns[int(coded[1])]].dtype != float:
                return column
            return self._restore(factor.expr)

        return tuple(named(factor) for factor in term.factors if factor.expr != "1")

    def text_with(self, others: dict[str, str]) -> str:
        """Return the formula as text, with other columns in place of some."""
        names = [others.get(name, name) for name in self.columns]
        quoted = tuple(name if name.isidentifier() else f"`{name}`" for name in names)
        return replace(self, columns=quoted)._restore(self.code)

    def _restore(self, text: str) -> str:
        text = re.sub(r"\bnp\.(?=\w+\()", "", text.replace(_HIDDEN, ""))
        return re.sub(_PLACEHOLDER, lambda match: self.columns[int(match[1])], text)


def parse(text: Any, columns: list[str], where: str, argument: str = "fixed") -> Formula:
    """Resolve the names in a formula."""
    if not isinstance(text, str):
        raise InputError(f'{argument} must be a formula such as "sex + C(year)", not {text!r}.')
    odd = [name for name in columns if not re.fullmatch(rf"\w*|{_NUMBER}|\W+", name)]
    spelled = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
    token = re.compile(
        rf"`(?P<quoted>[^`]+)`|(?P<odd>(?i:{spelled}))(?![\w.])|'[^'\\`]*'|\"[^\"\\`]*\""
        rf"|{_NUMBER}|(?P<word>\w[\w.]*)(?P<next>\s*(?:\(|=(?!=)))?|(?P<other>.)",
        re.DOTALL,
    )
    used: list[str] = []

    def rewrite(match: re.Match[str]) -> str:
        word, after, other = match["word"], match["next"], match["other"]
        if other:
            return _operator(other, text)
        if after and after.endswith("("):
            if word not in _FUNCTIONS:
                raise InputError(
                    f"The formula {text!r} calls {word}(), which is not available. Use C, I, poly, "
                    f"bs, cr, cc, center, scale or {_MATH.replace(' ', ', ')}."
                )
            return _FUNCTIONS[word] + "("
        name = match["quoted"] or match["odd"] or word
        if not name or word in _CONSTANTS or (after and word.isidentifier()):
            return match[0]
        if match["odd"]:
            _refuse_ambiguous(name, columns)
        column = find_column(name, columns, where)
        if column not in used:
            used.append(column)
        return f"_column{used.index(column)}_"

    code = token.sub(rewrite, unicodedata.normalize("NFC", text).strip().removeprefix("~"))
    # Levels are labels, also where the reference level is written as a number.
    code = re.sub(r"(contr\.treatment\(\s*(?:base\s*=\s*)?)(-?[\d.]+)", r"\1'\2'", code)
    code = re.sub(r"""(?<=['"])(?=__)""", _HIDDEN, code)
    inside = rf"\bC\(\s*{_PLACEHOLDER}\s*[,)]"
    coded = {used[int(i)] for i in re.findall(inside, code)}
    bare = {used[int(i)] for i in re.findall(_PLACEHOLDER, re.sub(inside, "", code))}
    return Formula(text, code.strip() or "1", tuple(used), frozenset(coded), frozenset(bare))


def _operator(sign: str, text: str) -> str:
    if sign.isspace():
        return " "
    if sign in "+-*/:^(),[]{}<>=!%":
        # Inside I(), Python would take R's power sign for "exclusive or".
        return "**" if sign == "^" else sign
    advice = {
        "~": "Give only the right-hand side.",
        "|": "Name random terms with the random option.",
    }.get(sign, "Put backticks around a column name with unusual characters.")
    raise InputError(f"The formula {text!r} cannot contain {sign!r}. {advice}")


def _refuse_ambiguous(name: str, columns: list[str]) -> None:
    parts = [part.strip() for part in re.split(r"[-+*/:]", name)]
    if len(parts) > 1 and all(part in columns for part in parts):
        raise InputError(
            f"In the formula, {name} could be one column or several. Write `{name}` for the one, "
            "or put backticks around each of the others."
        )


def _prepared(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.array.remove_unused_categories()
        return levels.rename_categories(lambda level: _HIDDEN * level.startswith("__") + level)
    return column.to_numpy()


# What may be left of a dependent column, relative to its length.
_LOST = 1e-11
# Squared lengths: below the first, X'X is too rounded to judge by, and X itself is consulted.
_DOUBTFUL = 1e-9
_SINGULAR = 1e-15
_ROWS = 8192


class Span:
    """The column space of a sparse matrix.

    The longest run of orthogonal columns, which is the largest factor, is eliminated first. Only
    the other columns are handled as a dense matrix.

    Attributes
    ----------
    independent
        For each column, whether it adds to the span of the columns before it.
    """

    def __init__(self, x: sparse.sparray) -> None:
        x = _conditioned(sparse.csc_array(x, copy=True))
        filled = np.flatnonzero(np.diff(x.indptr))
        self.independent = np.zeros(x.shape[1], dtype=bool)
        self.independent[filled] = True
        x = x[:, filled]
        gram = (x.T @ x).tocsc()
        block = _orthogonal_run(gram)
        require(
            48.0 * (~block).sum() ** 2,
            f"Checking the {x.shape[1]:,} fixed effects for aliases",
            "Only the largest factor can have very many levels. Make the others random terms.",
        )
        self._block, self._rest = x[:, block], x[:, ~block]
        self._cross = gram[:, ~block].tocsr()[block]
        self._transposed = self._block.T, self._rest.T, self._cross.T
        schur = gram[:, ~block].tocsr()[~block] - self._cross.T @ self._cross
        values, vectors = np.linalg.eigh(schur.toarray())
        doubtful = values < _DOUBTFUL
        directions = np.empty((len(filled), doubtful.sum()))
        directions[~block] = vectors[:, doubtful]
        directions[block] = -(self._cross @ vectors[:, doubtful])
        if doubtful.any():
            values[doubtful], turn = np.linalg.eigh(_gram_of_product(x.tocsr(), directions))
            vectors[:, doubtful], directions = vectors[:, doubtful] @ turn, directions @ turn
        null = values < _SINGULAR
        self._root = vectors[:, ~null] / np.sqrt(values[~null])
        self.independent[filled[_last_involved(directions[:, null[doubtful]])]] = False

    def residuals(self, values: Array) -> Array:
        """Return what is left of each column of ``values`` after least squares."""
        block, others, cross = self._transposed
        # The second pass removes the rounding error of the first.
        for _ in range(2):
            absorbed = block @ values
            rest = self._root @ (self._root.T @ (others @ values - cross @ absorbed))
            values = values - self._block @ (absorbed - self._cross @ rest)
            if len(rest):
                values -= self._rest @ rest
        return values


def _conditioned(x: sparse.csc_array) -> sparse.csc_array:
    """Scale columns to unit length, and orthogonalize in order those with the same zeros.

    The span of any leading columns stays the same, and so does the sparsity. Without this, a year
    and its square would be lost in the rounding of X'X.
    """
    x.sort_indices()
    bases: dict[bytes, list[Array]] = {}
    for start, end in zip(x.indptr[:-1], x.indptr[1:], strict=True):
        column = x.data[start:end]
        basis = bases.setdefault(x.indices[start:end].tobytes(), [])
        length = np.linalg.norm(column)
        for earlier in basis * 2:
            column -= (earlier @ column) * earlier
        left = np.linalg.norm(column)
        if left > _LOST * length:
            column /= left
            basis.append(column)
        else:
            column[:] = 0.0
    x.eliminate_zeros()
    return x


def _gram_of_product(x: sparse.csr_array, directions: Array) -> Array:
    """Return W'W for W = X times the directions, without holding all of W."""
    gram = np.zeros((directions.shape[1],) * 2)
    for start in range(0, x.shape[0], _ROWS):
        part = x[start : start + _ROWS] @ directions
        gram += part.T @ part
    return gram


def _orthogonal_run(gram: sparse.csc_array) -> Array:
    """Mark the longest run of orthogonal neighbours, such as the indicator columns of a factor."""
    size = gram.shape[0]
    pairs = sparse.triu(gram, k=1).tocoo()
    first = np.zeros(size, dtype=np.intp)
    np.maximum.at(first, pairs.col, pairs.row + 1)
    first = np.maximum.accumulate(first)
    block = np.zeros(size, dtype=bool)
    if size:
        last = np.argmax(np.arange(size) - first)
        block[first[last] : last + 1] = True
    return block


def _last_involved(dependencies: Array) -> list[int]:
    """Return one column for each linear dependency, as late in the order as possible."""
    if not dependencies.size:
        return []
    basis = linalg.qr(dependencies, mode="economic")[0]
    dropped = []
    for _ in range(basis.shape[1]):
        lengths = np.einsum("ij,ij->i", basis, basis)
        last = int(np.flatnonzero(lengths > 1e-10 * lengths.max())[-1])
        dropped.append(last)
        pivot, basis = basis[last], basis[:last]
        basis -= np.outer(basis @ pivot, pivot / lengths[last])
    return dropped


# Traits with the same records and columns, those records, and the span of those columns on them.
Group = tuple[list[int], Array, Span]


def fixed_matrix(
    records: pd.DataFrame, formulas: dict[str, Formula]
) -> tuple[sparse.csr_array, list[str], Array]:
    """Return the columns of all formulas, their names, and their order for each trait."""
    places: dict[str, int] = {}
    contents: dict[str, int] = {}
    uses: dict[Formula, list[int]] = {}
    blocks = []
    for trait, formula in formulas.items():
        if formula in uses:
            continue
        x, names, *_ = on_complete_records(records, formula)
        new, uses[formula] = [], []
        for j, (name, content) in enumerate(zip(names, _fingerprints(x), strict=True)):
            # Formulas share a column only if it agrees on every record.
            if contents.setdefault(name, content) != content:
                name = f"{name} ({trait})"
            if name not in places:
                places[name] = len(places)
                new.append(j)
            uses[formula].append(places[name])
        blocks.append(x if len(new) == len(names) else x[:, new])
    wanted = np.zeros((len(places), len(formulas)), dtype=int)
    for t, formula in enumerate(formulas.values()):
        wanted[uses[formula], t] = np.arange(1, len(uses[formula]) + 1)
    return sparse.csr_array(sparse.hstack(blocks)), list(places), wanted


def full_rank(
    x: sparse.csr_array, wanted: Array, y: Array, shared: int = 0
) -> tuple[Array, list[Group]]:
    """Drop the columns that depend on earlier ones. ``wanted`` numbers each trait's from 1.

    The last ``shared`` columns are judged on all traits together: a herd's shared effect needs
    records of only one trait. The spans are those of a trait that is fitted by itself.
    """
    alike: dict[bytes, list[int]] = {}
    seen = ~np.isnan(y.T)
    for t in range(y.shape[1]):
        alike.setdefault(seen[t].tobytes() + wanted[:, t].tobytes(), []).append(t)
    active = np.zeros(wanted.shape, dtype=bool)
    groups = []
    for traits in alike.values():
        rows, rank = np.flatnonzero(seen[traits[0]]), wanted[:, traits[0]]
        columns = np.argsort(rank)[(rank == 0).sum() :]
        span = Span(x[rows].tocsc()[:, columns])
        active[np.ix_(columns[span.independent], traits)] = True
        groups.append((traits, rows, span))
    if shared:
        active[-shared:], typical = True, [traits[0] for traits, _, _ in groups]
        cells = by_cell(x, active[:, typical], shared, seen[typical].T)
        active[-shared:] = Span(cells).independent[-shared:, None]
    return active, groups


def estimable(design: Design) -> Array:
    """Return `Design.active` without the fixed effects that its records cannot estimate."""
    wanted = design.active.cumsum(axis=0) * design.active
    return full_rank(design.x, wanted, design.y, design.shared)[0]


def dropped_names(
    names: Sequence[str], dropped: Array, traits: tuple[str, ...]
) -> dict[str, list[str]]:
    """Turn a mask of columns × traits into the names that each trait has lost."""
    return {t: list(compress(names, lost)) for t, lost in zip(traits, dropped.T, strict=True)}


def note_dropped(dropped: dict[str, list[str]], notes: Notes) -> None:
    """Name the columns that were dropped, once for all the traits that lose the same ones."""
    losers: dict[str, list[str]] = {}
    for trait, lost in dropped.items():
        if lost:
            losers.setdefault(some(lost), []).append(trait)
    for listed, group in losers.items():
        whom = "all traits" if len(group) == len(dropped) > 1 else some(group)
        notes.add(
            f"For {whom}, these fixed effects have no records or are aliased with earlier ones, "
            f"and were dropped: {listed}."
        )


def on_complete_records(records: pd.DataFrame, formula: Formula, whole: bool = False) -> Coding:
    """Do as `Formula.coding`, with a row of zeros for each record that lacks one of the columns."""
    data = records[list(formula.columns)]
    rows = np.flatnonzero(data.notna().all(axis=1))
    coding = formula.coding(data.iloc[rows], whole=whole)
    x, shape = coding.matrix, (len(records), len(coding.names))
    entries = x.data, rows[x.indices].astype(np.int32), x.indptr
    return coding._replace(matrix=sparse.csc_array(entries, shape))


def _fingerprints(x: sparse.csc_array) -> Iterator[int]:
    for start, end in zip(x.indptr[:-1], x.indptr[1:], strict=True):
        yield hash((x.indices[start:end].tobytes(), x.data[start:end].tobytes()))


def with_groups(
    x: sparse.csr_array, names: list[str], wanted: Array, terms: Sequence[Term]
) -> tuple[sparse.csr_array, list[str], Array]:
    """Add a column for each genetic group of a pedigree to the results of `fixed_matrix`.

    The first group comes last, so that it is the one dropped where their sum is the mean.
    """
    for term in terms:
        if groups := group_names(term):
            shares = term.relationship._contributions()[term.codes]
            places = wanted.max(axis=0) + 1 + np.roll(np.arange(len(groups)), 1)[:, None]
            x, names = sparse.csr_array(sparse.hstack([x, shares])), names + groups
            wanted = np.vstack([wanted, places])
    return x, names, wanted


class Coded(NamedTuple):
    """A formula as coded for the records, and the traits that it is for."""

    formula: Formula
    coding: Coding
    traits: list[int]
    shared: bool = False


def coded_formulas(
    records: pd.DataFrame, formulas: dict[str, Formula], shared: Formula | None, whole: bool = False
) -> list[Coded]:
    """Code each distinct formula again. As in `with_shared`, the shared one may lose its mean."""
    users: dict[Formula, list[int]] = {}
    for t, formula in enumerate(formulas.values()):
        users.setdefault(formula, []).append(t)
    found = [Coded(f, on_complete_records(records, f, whole), own) for f, own in users.items()]
    if shared is not None:
        coding = on_complete_records(records, shared, whole)
        if any(MEAN in each.coding.names for each in found):
            coding = coding._replace(terms=[term for term in coding.terms if term.factors])
        found.append(Coded(shared, coding, list(range(len(formulas))), True))
    return found


def with_shared(
    x: sparse.csr_array,
    names: list[str],
    wanted: Array,
    records: pd.DataFrame,
    shared: Formula | None,
    formulas: dict[str, Formula],
) -> tuple[sparse.csr_array, list[str], Array, int]:
    """Add the columns of the shared formula, as the last of every trait, and count them.

    Its mean is left out if a trait has one of its own.
    """
    if shared is None:
        return x, names, wanted, 0
    more, labels, *_ = on_complete_records(records, shared)
    terms = shared.terms(records)
    for trait, formula in formulas.items():
        if both := [name for factors, name in formula.terms(records).items() if factors in terms]:
            raise InputError(
                f"Both the shared formula and the fixed effects of {trait!r} have {some(both)}. "
                "A term has one coefficient for all traits, or one for each: name it only once."
            )
    new = np.array([label != MEAN or MEAN not in names for label in labels], bool)
    places = wanted.max(axis=0, initial=0) + 1 + np.arange(new.sum())[:, None]
    x = sparse.csr_array(sparse.hstack([x, more[:, new]]))
    return x, [*names, *compress(labels, new)], np.vstack([wanted, places]), len(places)


def group_names(term: Term) -> list[str]:
    """Name the fixed effects that stand for a term's genetic groups."""
    return [f"genetic group[{name}]" for name in term.relationship._groups()]


def group_columns(term: Term, columns: Sequence[str]) -> tuple[Array, sparse.csr_array]:
    """Return the fixed effects that are groups, and their shares in every level."""
    names = group_names(term)
    kept = [k for k, name in enumerate(names) if name in columns]
    places = np.array([columns.index(names[k]) for k in kept], int)
    return places, term.relationship._contributions()[:, kept]
