"""The compiled linear algebra against NumPy, on both sides of the size at which BLAS takes over."""

import numpy as np
import pytest

from bayespen.kernels import linalg
from bayespen.likelihood.spectral import SpectralEngine
from bayespen.penalties.auto import gaps


@pytest.mark.parametrize("size", [3, 12, 40])
def test_kernels_agree_with_numpy(size):
    rng = np.random.default_rng(size)
    rows, weights = rng.normal(size=(2 * size, size)), rng.normal(size=2 * size)
    matrix = rows.T @ rows
    np.testing.assert_allclose(linalg.product(rows, matrix), rows @ matrix, atol=1e-10)
    summed = matrix.copy()
    linalg.add_squares(summed, rows, weights)
    np.testing.assert_allclose(summed, matrix + (rows.T * weights) @ rows, atol=1e-10)
    inverse, determinant = linalg.inverse(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-10)
    assert determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    values, vectors = linalg.eigen(summed)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(summed), atol=1e-10)
    np.testing.assert_allclose((vectors.T * values) @ vectors, summed, atol=1e-10)


@pytest.mark.parametrize("size", [3, 40])
def test_a_matrix_that_is_not_positive_definite_gives_nan_in_silence(size, capfd):
    matrix = np.eye(size)
    matrix[1, 1] = -1.0
    inverse, determinant = linalg.inverse(matrix)
    assert np.isnan([inverse[1, 1], determinant]).all()
    assert np.isnan(linalg.diagonalize(np.eye(size), matrix)[0]).any()
    assert capfd.readouterr() == ("", "")


def test_the_gaps_of_many_eigenvalues_do_not_overflow():
    logits = np.linspace(-8.0, 8.0, 600)
    values = 1.0 / (1.0 + np.exp(-logits))
    found = gaps(values[None], np.ones((1, 1)), np.array([[1.0, 0.4, 0.0, 0.0]]))[0]
    expected = 0.5 * np.log1p(((logits[:, None] - logits) / 0.4) ** 2).sum() / 610
    assert found[0] == pytest.approx(expected)


def test_the_determinant_of_many_traits_does_not_overflow():
    size, loads = 120, np.array([[1e4], [1.0]])
    engine = SpectralEngine(np.zeros((1, 1, size)), np.zeros((1, 0)), loads, np.ones(1))
    assert engine.value(np.array([np.eye(size)] * 2)) == pytest.approx(-0.5 * size * np.log(10_001))
