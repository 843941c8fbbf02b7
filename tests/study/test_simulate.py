import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.model.design import Incidence, Term
from bayespen.model.drawing import draw_values
from tests.samples import covariance, marker_relationship, random_model, random_pedigree
from tests.textbook import Textbook, level_covariance

G = np.array([[1.0, 0.5], [0.5, 2.0]])
E = np.array([[3.0, -1.0], [-1.0, 1.0]])


class Unit:
    """Stands in for a generator: one deviate is 1 and the others 0.

    Draws are linear in the deviates, so these reveal their covariance matrix exactly.
    """

    def __init__(self, position):
        self.position, self.used = position, 0

    def standard_normal(self, shape):
        start, self.used = self.used, self.used + np.prod(shape)
        return (np.arange(start, self.used) == self.position).reshape(shape).astype(float)


def exact_covariance(draw):
    draw(counter := Unit(0))
    rows = np.array([draw(Unit(i)).T.ravel() for i in range(counter.used)])
    return rows.T @ rows


@pytest.mark.parametrize("kind", ["pedigree", "singular"])
def test_effects_have_the_kronecker_covariance(kind):
    rng = np.random.default_rng(1)
    related = random_pedigree(rng, 30) if kind == "pedigree" else marker_relationship(rng, 30, 8)
    term = Term("genetic", related, Incidence.of(np.arange(30)))
    found = exact_covariance(lambda rng: term.draw(G, rng))
    np.testing.assert_allclose(found, np.kron(G, level_covariance(term) / term.scale), atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"random": ["pen"], "repeats": True, "permanent": True, "weights": True},
        {"kind": "none", "repeats": True, "family": "half-sib", "weights": True},
        {"kind": "matrix"},
    ],
)
def test_values_have_the_textbook_covariance(options):
    model, rng = random_model(3, size=20, **options), np.random.default_rng(0)
    matrices = np.array([covariance(rng, 2) for _ in model.terms])
    found = exact_covariance(lambda rng: draw_values(model.design, matrices, rng))
    np.testing.assert_allclose(found, Textbook(model.design).variance(matrices), atol=1e-9)


def test_half_sibs_have_the_expected_mean_squares():
    families = bp.simulate_half_sibs(G, E, 20_000, 5, seed=1).groupby("sire")
    within = E + 0.75 * G
    np.testing.assert_allclose(families.mean().cov(), G / 4 + within / 5, atol=0.03)
    np.testing.assert_allclose(families.var().mean(), np.diag(within), rtol=0.02)


def test_seed_labels_and_units():
    names = ["a", "b"]
    pedigree = random_pedigree(np.random.default_rng(0), 40)
    plain = bp.simulate(pedigree, G, E, seed=5)
    genetic, residual = pd.DataFrame(G, names, names), pd.DataFrame(E, names, names)
    labelled = bp.simulate(pedigree, genetic, residual.iloc[::-1, ::-1], seed=5)
    np.testing.assert_array_equal(plain[["t1", "t2"]], labelled[names])
    assert list(plain["id"]) == list(pedigree.ids)
    assert not plain.equals(bp.simulate(pedigree, G, E, seed=6))
    units = np.outer([1e6, 1e-6], [1e6, 1e-6])
    scaled = bp.simulate(pedigree, G * units, E * units, seed=5)
    np.testing.assert_allclose(scaled[["t1", "t2"]] / [1e6, 1e-6], plain[["t1", "t2"]])


def test_a_model_keeps_its_gaps_and_needs_every_term():
    model = random_model(2, missing=0.2, random=["pen"])
    table = bp.simulate(model, G, E, further={"pen": G}, seed=1)
    assert table.isna().equals(model.records.isna())
    assert not table.equals(model.records)
    with pytest.raises(bp.InputError, match="pen"):
        bp.simulate(model, G, E, seed=1)


@pytest.mark.parametrize("bad", [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], np.eye(3), "x", G * np.nan])
def test_a_bad_matrix_is_named(bad):
    with pytest.raises(bp.InputError, match="residual"):
        bp.simulate_half_sibs(G, bad, 5, seed=0)


def test_the_example_is_always_the_same():
    model = bp.example()
    assert model.traits == ("weight", "length", "fat")
    assert model.records.equals(bp.example().records)
