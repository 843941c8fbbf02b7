import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayespen import InputError, Pedigree


def tabular(sire, dam):
    """The textbook recursion for A; the last row and column stand for an unknown parent."""
    n = len(sire)
    a = np.zeros((n + 1, n + 1))
    for i in range(n):
        a[i, :i] = a[:i, i] = 0.5 * (a[sire[i], :i] + a[dam[i], :i])
        a[i, i] = 1 + 0.5 * a[sire[i], dam[i]]
    return a[:n, :n]


@given(st.integers(0, 10**6), st.integers(1, 80))
def test_random_pedigrees_match_the_tabular_method(seed, n):
    rng = np.random.default_rng(seed)
    sire, dam = (rng.integers(-1, np.arange(n)) for _ in range(2))
    rows = rng.permutation(n)
    pedigree = Pedigree(rows + 1, sire[rows] + 1, dam[rows] + 1)
    order = pedigree.ids.astype(int) - 1
    a = tabular(sire, dam)[np.ix_(order, order)]

    assert (np.maximum(pedigree.sire, pedigree.dam) < np.arange(n)).all()
    np.testing.assert_allclose(pedigree.inbreeding, a.diagonal() - 1, atol=1e-12)
    np.testing.assert_allclose(pedigree.matrix().values, a, atol=1e-12)
    np.testing.assert_allclose(pedigree.inverse() @ a, np.eye(n), atol=1e-9)
    assert np.log(pedigree.mendelian_variances).sum() == pytest.approx(np.linalg.slogdet(a)[1])

    few = rng.permutation(n)[:5]
    np.testing.assert_allclose(pedigree.matrix(order[few] + 1).values, a[np.ix_(few, few)])
    part, moved = pedigree.ancestry(few)
    assert list(part.ids[moved]) == list(pedigree.ids[few])
    among = np.linalg.inv(part.inverse().toarray())[np.ix_(moved, moved)]
    np.testing.assert_allclose(among, a[np.ix_(few, few)], atol=1e-9)


def test_selfing_halves_heterozygosity():
    pedigree = Pedigree(list("bcd"), list("abc"), list("abc"))
    assert pedigree.inbreeding.to_dict() == {"a": 0, "b": 0.5, "c": 0.75, "d": 0.875}


@pytest.mark.parametrize("code", [0, "0", "000", "NA", ".", "*", "", " ", None, np.nan, -9])
def test_spellings_of_an_unknown_parent(code):
    pedigree = Pedigree(["a", "b"], [code, "a"], [code, code])
    assert pedigree.matrix().values.tolist() == [[1, 0.5], [0.5, 1]]


def test_ids_are_labels():
    pedigree = Pedigree(
        ["02003", 2003, "x", 100000], [None, 2793.0, "2793.0", 0], [0, 0, "1e+05", 0]
    )
    assert sorted(pedigree.ids) == ["02003", "100000", "2003", "2793", "x"]
    assert pedigree.matrix([2003, "x", "02003"]).values[0].tolist() == [1, 0.25, 0]


def test_zero_is_an_individual_when_it_has_a_row():
    assert Pedigree([0, 1], [-1, 0], [-1, -1]).sire.tolist() == [-1, 0]
    assert list(Pedigree([0, 1], [0, 0], [0, 0]).ids) == ["1"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (("xabc", "abca", "0000"), "loop: a is its own ancestor.*a, b, c, a"),
        (("a", "0", "a"), "a is its own ancestor"),
        (("aa", "bc", "dd"), "two sets of parents for a.*b × d.*c × d"),
        (("a.", "0a", "00"), "no ID: 2"),
        (("ab", "0", "00"), "differ in length"),
        (("", "", ""), "no individuals"),
    ],
)
def test_faults_name_the_individuals(columns, message):
    with pytest.raises(InputError, match=message):
        Pedigree(*map(list, columns))


def test_columns_are_found_by_heading():
    frame = pd.DataFrame(
        {"year": [1, 1], "Mother ID": "m", "ring": ["m2", "s"], "FATHER": ["s", 0]}
    )
    pedigree = Pedigree.from_frame(frame)
    child = pedigree.ids.get_loc("m2")
    assert list(pedigree.ids[[pedigree.sire[child], pedigree.dam[child]]]) == ["s", "m"]


def test_it_is_immutable_after_pickling_and_prints():
    pedigree = pickle.loads(pickle.dumps(Pedigree(["c", "c"], ["a", "a"], ["b", "b"])))
    assert "3 individuals\n  2 founders, 1 sire, 1 dam" in str(pedigree)
    with pytest.raises(AttributeError):
        pedigree.ids = None
    with pytest.raises(ValueError, match="read-only"):
        pedigree.sire[0] = 1
    with pytest.raises(InputError, match="not in the pedigree: z"):
        pedigree.matrix(["z"])


@pytest.mark.parametrize("spacing", [1, 10**9])
def test_close_and_scattered_integer_ids_give_what_text_gives(spacing):
    rng = np.random.default_rng(0)
    rows = np.array([np.arange(60), *(rng.integers(-1, np.arange(60)) for _ in range(2))]) + 1
    columns = [
        pd.Series(c * spacing, dtype="Int64").mask(c == 0) for c in rows[:, rng.permutation(60)]
    ]
    numbers, text = Pedigree(*columns), Pedigree(*(column.astype("string") for column in columns))
    assert numbers.ids.equals(text.ids)
    assert (numbers.inverse() != text.inverse()).nnz == 0
    assert numbers.inverse().has_canonical_format


def test_the_inverse_with_large_families():
    rng, n = np.random.default_rng(0), 600
    sire = np.minimum(rng.choice([0, 5, 300], n), np.arange(n) - 1)
    dam = rng.integers(-1, np.arange(n))
    inverse = Pedigree(np.arange(n) + 1, sire + 1, dam + 1).inverse()
    assert inverse.has_canonical_format
    np.testing.assert_allclose(inverse @ tabular(sire, dam), np.eye(n), atol=1e-9)
