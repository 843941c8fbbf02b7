from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg, sparse

import bayespen as bp
from bayespen.arrays import correlation, pack, unpack
from bayespen.likelihood.completed import CompletedEngine
from bayespen.optimizer.problem import Problem
from bayespen.reml import adaptive
from bayespen.reml.canonical_errors import Canonical
from bayespen.reml.sampling_covariance import Dense, Factored
from bayespen.reml.standard_errors import directions
from bayespen.uncertainty import asymptotic
from tests.samples import quietly
from tests.textbook import Textbook


def truth(traits):
    lags = np.abs(np.subtract.outer(range(traits), range(traits)))
    return np.array([0.4 * 0.5**lags, 0.6 * (0.2 + 0.8 * (lags == 0))])


def lines(count, traits, gaps=0):
    """Simulated lines with few markers. Every other one lacks the first ``gaps`` traits."""
    markers = np.random.default_rng(0).binomial(2, 0.5, (count, count // 2))
    related = bp.genomic_relationship(markers, ids=[f"i{k}" for k in range(count)])
    data = bp.simulate(related, *truth(traits), seed=1)
    data.iloc[::2, 1 : 1 + gaps] = np.nan
    return quietly(bp.Model, data, list(data.columns[1:]), "id", related)


@cache
def half_sibs(traits, rank=None, penalty=None):
    data = bp.simulate_half_sibs(*truth(traits), 200, 10, seed=1)
    model = bp.Model(data, list(data.columns[1:]), "sire", family="half-sib")
    return quietly(bp.fit, model, penalty, rank=rank)


def in_blocks(fit):
    """The fit with the covariance of one with many traits."""
    problem = Problem.of(fit.model, fit._structure)
    return replace(fit, _covariance=Canonical.of(problem, fit._matrices, fit.penalty))


def by_element(tensor, size):
    """Sum a table over (term, i, j) twice to one over the elements."""
    places = unpack(np.arange(size * (size + 1)), size).ravel()
    adding = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
    return adding @ (adding @ tensor.reshape(len(places), -1)).T


def textbook(fit):
    """The gradient, and the average and the expected information, from independent contrasts."""
    book, size = Textbook(fit.model.design), len(fit.traits)
    contrasts = linalg.null_space(fit.model.design.x.toarray().T)
    values, vectors = np.linalg.eigh(contrasts.T @ book.kernels[0][0, 0] @ contrasts)
    loads = np.array([values, np.ones(len(values))])
    inverses = np.linalg.inv(np.tensordot(loads.T, fit._matrices, 1))
    scores = np.einsum("rij,rj->ri", inverses, (contrasts @ vectors).T @ fit.model.design.y)
    squares = scores[:, :, None] * scores[:, None]

    def information(second):
        weighted = np.einsum("kr,lr,rij->klijr", loads, loads, inverses)
        return 0.5 * by_element(np.tensordot(weighted, second, 1).transpose(0, 2, 4, 1, 3, 5), size)

    gradient = 0.5 * np.tensordot(loads, squares - inverses, 1)
    return gradient, information(squares), information(inverses)


def assert_errors(fit, covariance, rtol):
    """Compare with the delta method for G, its correlations and h², written out."""
    size, (genetic, residual) = len(fit.traits), fit._matrices
    at, total = unpack(np.arange(len(covariance)), size), np.diag(genetic + residual)

    def errors(places, slopes):
        return np.sqrt(slopes @ covariance[np.ix_(places, places)] @ slopes)

    expected = np.sqrt(np.diag(covariance))[at] / fit.model.design.units
    found = [fit.errors["genetic"], fit.errors["residual"]]
    np.testing.assert_allclose(found, expected, rtol=rtol)
    for i in range(size):
        j, variances = (i + 1) % size, np.diag(genetic)
        slopes = np.array([residual[i, i], -genetic[i, i]]) / total[i] ** 2
        assert fit.errors["heritability"][i] == pytest.approx(errors(at[:, i, i], slopes), rel=rtol)
        slopes = correlation(genetic)[i, j] / np.array([genetic[i, j], *(-2 * variances[[i, j]])])
        expected = errors(at[0, [i, i, j], [j, i, j]], slopes)
        assert fit.errors["genetic_correlation"][i, j] == pytest.approx(expected, rel=rtol)


def test_a_dense_textbook_confirms_the_maximum_and_the_errors_of_30_traits():
    fit = quietly(bp.fit, lines(300, 30))
    gradient, average, expected = textbook(fit)
    # At a maximum on the boundary, log L falls in every direction that stays in the space, and is
    # level along the estimate's own axes.
    space = Problem.of(fit.model).space
    by_excess = np.tensordot(space.coupling.T, gradient, 1)
    assert fit.converged and fit.on_boundary
    assert np.linalg.eigvalsh(by_excess).max() < 0.02 < 10 < np.abs(by_excess).max()
    assert np.abs(by_excess @ space.excess(fit._matrices)).max() < 0.02
    assert_errors(fit, np.linalg.inv(average), 1e-5)
    assert_errors(in_blocks(fit), np.linalg.inv(expected), 1e-3)


def test_blocks_at_a_reduced_rank():
    fit = quietly(bp.fit, lines(100, 5), rank=2)
    problem = Problem.of(fit.model, fit._structure)
    basis = directions(problem.space, fit._matrices, problem.fixed)
    covariance = basis @ np.linalg.solve(basis.T @ textbook(fit)[2] @ basis, basis.T)
    assert_errors(in_blocks(fit), covariance, 1e-3)


@pytest.mark.parametrize("gaps", [1, 2])
def test_blocks_allow_for_traits_with_gaps(gaps):
    model, matrices = lines(60, 4, gaps), truth(4)
    fit = replace(quietly(bp.fit, model), _matrices=matrices)
    assert isinstance(Problem.of(model).engine, CompletedEngine)
    book = Textbook(model.design)
    projection, units = book.projection(matrices), unpack(np.eye(10), 4)[:, 0]
    changes = [projection @ book.expand(unit, k) for k in book.kernels for unit in units]
    information = 0.5 * np.einsum("aij,bji->ab", changes, changes)
    assert_errors(in_blocks(fit), np.linalg.inv(information), 0.1)


def test_blocks_of_a_penalty_on_eigenvalues_and_further_errors():
    # With balanced families, the expected information is that of two Wishart matrices.
    data = bp.simulate_half_sibs(*truth(4), 30, 5, seed=1)
    model = bp.Model(data, list(data.columns[1:]), "sire", family="half-sib")
    fit = bp.fit(model, "log-eigen-both", psi=3)
    further = np.random.default_rng(0).normal(0, 0.02, (20, 2))
    blocks = in_blocks(fit)._covariance.plus(further)
    curvature = textbook(fit)[2] + 0.5 * fit.penalty.hessian(fit._matrices)
    dense = Dense(fit._matrices, np.linalg.inv(curvature)).plus(further)
    expected, found = (replace(fit, _covariance=each).errors for each in (dense, blocks))
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-3, atol=1e-7)
    drawn = np.cov(pack(blocks.deviations(np.random.default_rng(0), 20_000)).T)
    np.testing.assert_allclose(np.diag(drawn), np.diag(dense.matrix), rtol=0.05)
    np.testing.assert_allclose(correlation(drawn), correlation(dense.matrix), atol=0.04)


def test_a_factored_covariance_tells_redundant_parameters_from_undetermined_ones(tmp_path):
    fit = half_sibs(3)
    information = np.linalg.inv(fit._covariance.matrix)
    jacobian = np.eye(12)[:, [*range(12), 0, 4]]
    redundant = Factored.of(fit._matrices, jacobian, jacobian.T @ information @ jacobian)
    bp.save(replace(fit, _covariance=redundant), tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert loaded._covariance.determined
    for name, expected in fit.errors.items():
        for found in loaded.errors[name], loaded._delta_errors(lambda data: data)[name]:
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    information[1] = information[:, 1] = 0.0
    loose = Factored.of(fit._matrices, np.eye(12), information)
    assert not loose.determined
    assert np.argwhere(np.isnan(loose.matrix_errors(np.eye(2)[0])[0])).tolist() == [[0, 1], [1, 0]]


def test_the_adaptive_step_in_a_frame_is_the_dense_one():
    fit = half_sibs(3, penalty="auto")
    problem, mode = Problem.of(fit.model), fit._matrices
    expected = adaptive.lowered(problem, mode, fit.penalty) - mode
    found = adaptive._step_in_frame(Canonical.of(problem, mode, fit.penalty))
    np.testing.assert_allclose(found, expected, atol=0.1 * np.abs(expected).max())


def test_50_traits_are_saved_and_differenced_without_a_matrix(tmp_path):
    fit = half_sibs(50)
    bp.save(fit, tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 3e6
    assert bp.load(tmp_path / "fit.nc").errors.equals(fit.errors)
    exact = bp.interval(fit, "heritability")["standard_error"]
    np.testing.assert_array_equal(exact, fit.errors["heritability"])
    doubled = bp.interval(fit, lambda data: 2 * data["heritability"])["standard_error"]
    np.testing.assert_allclose(doubled, 2 * exact, rtol=0.15)


@pytest.mark.parametrize("rank", [None, 3])
def test_draws_of_50_traits_are_valid_and_keep_the_heritabilities(rank):
    fit = half_sibs(50, rank)
    draws = quietly(bp.sample_asymptotic, fit, 200, seed=1)["posterior"]
    values = np.linalg.eigvalsh(draws["genetic"])
    assert values.min() > -1e-10 and ((values > 1e-10).sum(axis=-1) == (rank or 50)).all()
    clear = (fit.estimates > 3 * fit.errors)["heritability"]
    scores = ((draws.dataset - fit.estimates) / fit.errors)["heritability"].where(clear)
    assert abs(scores.mean()) < 0.1 and scores.std() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("structure", ["diagonal", "factor-analytic-1"])
def test_draws_that_are_cut_back_have_the_errors_of_a_structure(structure):
    fit = quietly(bp.fit, half_sibs(3).model, structure={"genetic": structure})
    drawn = asymptotic._cut_back(fit, 2000, np.random.default_rng(0))[0]
    np.testing.assert_allclose(
        drawn[:, 0].std(axis=0) / fit.model.design.units[0], fit.errors["genetic"], rtol=0.08
    )


def test_what_needs_a_matrix_over_all_elements_is_refused_at_50_traits():
    fit = half_sibs(50)
    with pytest.raises(bp.InputError, match="Profile a fit of that trait alone"):
        bp.profile(fit, fit.traits[0])
    with pytest.raises(bp.InputError, match="only the rank of G"):
        bp.null_test(fit)
    with pytest.raises(bp.InputError, match="Ask for fewer"):
        bp.sample_asymptotic(fit, 10**9)


def test_the_rank_of_50_traits_can_be_tested():
    test = quietly(bp.null_test, half_sibs(50), replicates=1, rank=3, workers=1, progress=False)
    gain = half_sibs(50).log_likelihood - half_sibs(50, 3).log_likelihood
    assert test.statistic == pytest.approx(2 * gain, abs=0.01)
    assert test.null_statistics[0] < test.statistic
