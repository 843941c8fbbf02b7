"""A pedigree within each site, against the dense matrix of the same interaction."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.likelihood.choice import engine_for
from bayespen.relationship.within import pedigree_within
from tests.samples import quietly, random_pedigree, random_stack
from tests.textbook import Textbook, tabular


def test_a_site_has_only_its_own_animals_and_their_ancestors():
    pedigree = bp.Pedigree(["c", "d", "e"], ["a", "a", "c"], ["b", None, "d"])
    animals = pedigree.ids.get_indexer(["e", "d", "d"])
    copies, codes = pedigree_within(pedigree, animals, np.array([0, 1, 0]), pd.Index(["N", "S"]))
    assert list(copies.ids[codes]) == ["e:N", "d:S", "d:N"]
    assert sorted(copies.ids) == ["a:N", "a:S", "b:N", "c:N", "d:N", "d:S", "e:N"]
    np.testing.assert_allclose(copies.among(codes), [[1.125, 0, 0.625], [0, 1, 0], [0.625, 0, 1]])


@pytest.fixture(scope="module")
def models():
    """The same model with the pedigree, and with its matrix by the tabular method."""
    rng = np.random.default_rng(3)
    pedigree = random_pedigree(rng, 60)
    data = pd.DataFrame({"animal": rng.choice(pedigree.ids[20:], 90)})
    data = data.assign(site=rng.choice(list("NSW"), 90), a=rng.normal(size=90))
    data = data.assign(b=data["a"] + rng.normal(size=90))
    matrix = bp.RelationshipMatrix(tabular(pedigree), pedigree.ids, genetic_scale=1.0)
    terms = (bp.Term("gxe", "animal:site", relationship=each) for each in (pedigree, matrix))
    return [quietly(bp.Model, data, ["a", "b"], "animal", pedigree, "site", t) for t in terms]


def test_the_likelihood_is_the_dense_one(models):
    sparse, dense = models
    matrices, engine = random_stack(sparse, 1), engine_for(sparse.design)
    assert engine.name == "sparse"
    assert engine.value(matrices) == pytest.approx(Textbook(dense.design).value(matrices))


def test_a_saved_fit_predicts_as_the_dense_matrix_does(models, tmp_path):
    fits = [quietly(bp.fit, model) for model in models]
    bp.save(fits[0], tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    sparse, dense = (
        quietly(bp.predict, fit).random_effects.set_index(["term", "level", "trait"])
        for fit in (loaded, fits[1])
    )
    pd.testing.assert_frame_equal(sparse.loc[dense.index], dense, atol=1e-3)
    pd.testing.assert_frame_equal(bp.simulate(loaded, seed=1), bp.simulate(fits[0], seed=1))
