"""The sparse single-step relationship, against the dense H of Legarra et al. (2009)."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.comparison.methods_text import _relationships
from bayespen.likelihood import engine_for
from tests.samples import quietly, random_pedigree
from tests.textbook import tabular

SIZE, TYPED = 90, np.arange(85, 20, -4)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr("bayespen.relationship.combined.LARGEST_BLOCK", 0)


def textbook(a, g, typed):
    """H by its four blocks."""
    rest = np.setdiff1d(np.arange(len(a)), typed)
    a22 = a[np.ix_(typed, typed)]
    b = a[np.ix_(rest, typed)] @ np.linalg.pinv(a22)
    h = a.copy()
    h[np.ix_(rest, rest)] += b @ (g - a22) @ b.T
    h[np.ix_(rest, typed)] = b @ g
    h[np.ix_(typed, rest)] = g @ b.T
    h[np.ix_(typed, typed)] = g
    return h


def both(markers=200):
    """The sparse and the dense form. With fewer markers than animals, G is singular."""
    rng = np.random.default_rng(3)
    pedigree = random_pedigree(rng, SIZE)
    calls = pd.DataFrame(rng.binomial(2, 0.4, (len(TYPED), markers)), pedigree.ids[TYPED])
    genomic = bp.genomic_relationship(calls, markers_in_rows=False)
    a, g = tabular(pedigree), genomic.values
    a22 = a[np.ix_(TYPED, TYPED)]
    means = [[1, g.diagonal().mean()], [1, g.mean()]]
    shift, slope = np.linalg.solve(means, [a22.diagonal().mean(), a22.mean()])
    h = textbook(a, shift + slope * g, TYPED)
    dense = bp.RelationshipMatrix(h, pedigree.ids, genetic_scale=1)
    return bp.single_step(pedigree, genomic), dense


def records(dense):
    """Two traits with gaps, and none on the oldest or the youngest animals."""
    data = bp.simulate(dense, [[1, 0.3], [0.3, 1]], np.eye(2), seed=4)
    data.loc[::7, "t2"] = np.nan
    return data[10:80]


def test_every_operation_agrees_with_the_dense_matrix():
    joined, dense = both()
    h, some = dense.values, np.array([70, 3, 25, 3, 88])
    inverse, determinant = joined.precision()
    np.testing.assert_allclose(inverse.toarray(), np.linalg.inv(h), atol=1e-9)
    assert determinant == pytest.approx(np.linalg.slogdet(h)[1])
    assert inverse.nnz < 7 * SIZE + len(TYPED) ** 2
    root, (part, places) = joined._correlated(np.eye(SIZE)), joined._covering(some[:2])
    factor, rows = joined._factor_for(some[:3])
    assert len(part) < SIZE
    for found, expected in (
        (joined._times(h[:, :3]), h @ h[:, :3]),
        (joined._diagonal(), h.diagonal()),
        (joined.among(some), dense.among(some)),
        (root @ root.T, h),
        (
            np.linalg.inv(part.precision()[0].toarray())[np.ix_(places, places)],
            dense.among(some[:2]),
        ),
        (factor.root[rows] @ factor.root[rows].T, dense.among(some[:3])),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert "values" not in vars(joined) and "17 genotyped" in str(joined)
    assert isinstance(joined, bp.RelationshipMatrix) and joined.genetic_scale == 1
    pd.testing.assert_frame_equal(joined.to_frame(), dense.to_frame())
    assert not joined.values.flags.writeable


def test_new_dams_and_members_of_families_are_those_of_a_matrix():
    labels, old = pd.Index(["x", "y"], dtype=str), np.array([25, 60])
    for found, expected in (
        [each._with_dams(labels, old) for each in both()],
        [each._with_members(labels, old, 0.25) for each in both()],
    ):
        assert found.ids.equals(expected.ids)
        np.testing.assert_allclose(found._diagonal(), expected._diagonal())
        np.testing.assert_allclose(found.precision()[0] @ expected._dense, np.eye(92), atol=1e-9)


@pytest.mark.parametrize("markers", [200, 6], ids=["invertible", "singular"])
def test_fits_and_reliabilities_are_those_of_the_dense_matrix(markers):
    joined, dense = both(markers)
    found, expected = (
        quietly(bp.fit, bp.Model(records(dense), ["t1", "t2"], "id", each))
        for each in (joined, dense)
    )
    assert found.converged and engine_for(found.model.design).name == "sparse"
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(found.genetic, expected.genetic, atol=1e-4)
    found, expected = bp.predict(found), bp.predict(expected)
    np.testing.assert_allclose(found.breeding_values, expected.breeding_values, atol=1e-4)
    np.testing.assert_allclose(found.reliability, expected.reliability, atol=1e-4)
    assert "values" not in vars(joined)


def test_few_records_are_rotated_to_spare_the_genotyped_block():
    joined, dense = both()
    found, expected = (
        quietly(bp.fit, bp.Model(records(dense)[40:], ["t1", "t2"], "id", each))
        for each in (joined, dense)
    )
    assert engine_for(found.model.design).name != "sparse"
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)


def test_a_saved_fit_stays_sparse(tmp_path):
    joined, dense = both()
    fit = quietly(bp.fit, bp.Model(records(dense), "t1", "id", joined))
    bp.save(fit, tmp_path / "fit.nc")
    model = bp.load(tmp_path / "fit.nc").model
    assert "values" not in vars(joined) | vars(model.relationship)
    assert "genotypes of 17" in _relationships(model)
    np.testing.assert_allclose(model.relationship.values, dense.values, atol=1e-12)


def test_genotyped_twins_are_one_individual():
    table = pd.DataFrame(
        {
            "id": list("abcdefgh"),
            "sire": [None, None, "a", "a", "a", "c", "d", "f"],
            "dam": [None, None, "b", "b", "b", "e", "e", "g"],
            "mztwin": [0, 0, 1, 1, 0, 0, 0, 0],
        }
    )
    pedigree = bp.Pedigree.from_frame(table)
    g = np.array([[1.1, 1.1, 0.6], [1.1, 1.1, 0.6], [0.6, 0.6, 1.3]])
    joined = bp.single_step(
        pedigree, bp.RelationshipMatrix(g, list("cdh"), genetic_scale=1), rescale=False
    )
    h = textbook(pedigree.matrix().values, g, pedigree.ids.get_indexer(list("cdh")))
    np.testing.assert_allclose(joined.values, h, atol=1e-12)
    np.testing.assert_allclose(joined._diagonal(), h.diagonal())
    same = np.ix_(*[joined._genotypes()] * 2)
    np.testing.assert_allclose(np.linalg.inv(joined.precision()[0].toarray())[same], h, atol=1e-9)


def test_what_must_be_dense_is_refused_in_words(monkeypatch):
    monkeypatch.setattr("bayespen.memory._physical", lambda: (2e8, "this machine has"))
    ids = [f"a{i}" for i in range(12_000)]
    pedigree = bp.Pedigree(ids, [None] * 2 + ["a0"] * 11_998, [None] * 12_000)
    joined = bp.single_step(pedigree, bp.RelationshipMatrix(np.eye(3), ids[:3]))
    everyone = np.arange(len(ids))
    assert joined._blocks(everyone) is None
    assert len(np.unique(joined._families(everyone, 5))) == 2
    with pytest.raises(bp.InputError, match=r"not normal.*12,000 recorded.*Use fit"):
        joined._factor_for(everyone)
    with pytest.raises(bp.InputError, match="not in the pedigree: z"):
        bp.single_step(pedigree, bp.RelationshipMatrix(np.eye(3), ids[:3]), ids=["a1", "z"])
