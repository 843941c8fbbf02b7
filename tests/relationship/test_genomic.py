import pickle

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.samples import quietly

IDS = [f"L{i}" for i in range(12)]


def genotypes(seed=0, markers=40, lines=12, gaps=0.1):
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0.05, 0.6, markers), (lines, markers)).astype(float)
    calls[: lines // 3, ::2] = calls[0, ::2]
    calls[rng.random(calls.shape) < gaps] = np.nan
    return pd.DataFrame(calls, [f"L{i}" for i in range(lines)]).add_prefix("m")


def textbook(calls, delta=None):
    """Eq. 17 and 20 of Endelman and Jannink, term by term."""
    p = np.nanmean(calls, axis=0) / 2
    varied = (p > 0) & (p < 1)
    w, p = np.nan_to_num(calls - 2 * p)[:, varied], p[varied]
    z = w - w.mean(axis=1, keepdims=True)
    s = np.cov(w, bias=True)
    target = s.diagonal().mean() * np.eye(len(s))
    if delta is None:
        error = sum(((np.outer(k, k) - s) ** 2).sum() for k in z.T) / len(p) ** 2
        delta = min(1, error / ((s - target) ** 2).sum())
    shrunk = delta * target + (1 - delta) * s + np.outer(w.mean(axis=1), w.mean(axis=1))
    return shrunk / (2 * np.mean(p * (1 - p))), delta, np.linalg.eigvalsh(s)


@pytest.mark.parametrize("shrink", [False, True, 0.3, 1])
@pytest.mark.parametrize(("lines", "markers"), [(12, 40), (120, 30), (9, 2500)])
def test_the_papers_formulas(shrink, lines, markers):
    frame = genotypes(1, markers, lines)
    expected, delta, spectrum = textbook(frame.to_numpy(), None if shrink is True else shrink)
    matrix = pickle.loads(pickle.dumps(bp.genomic_relationship(frame, shrink)))
    np.testing.assert_allclose(matrix.values, expected, atol=1e-11)
    assert (matrix.values == matrix.values.T).all()
    assert matrix.shrinkage == pytest.approx(float(delta))
    assert matrix.first_pc_share == pytest.approx(spectrum[-1] / spectrum.sum(), rel=1e-5)
    assert matrix.eigenvalue_cv == pytest.approx(spectrum.std() / spectrum.mean())
    plain = textbook(frame.to_numpy(), 0)[0].diagonal()
    np.testing.assert_allclose(matrix.individual_inbreeding, plain - 1, atol=1e-11)
    assert matrix.genetic_scale == pytest.approx(1 + matrix.inbreeding)


def test_shrinkage_towards_the_identity():
    plain = bp.genomic_relationship(genotypes()).values
    shrunk = bp.genomic_relationship(genotypes(), 0.2, method="identity").values
    np.testing.assert_allclose(shrunk, 0.2 * np.eye(12) + 0.8 * plain, atol=1e-12)


def test_the_coding_does_not_matter():
    frame = genotypes()
    letters = frame.replace({0.0: "A/A", 1.0: "G/A", 2.0: "G/G"})
    expected = bp.genomic_relationship(frame, True).values
    for other in (frame - 1, 2 - frame, letters, frame.rename_axis("taxa").reset_index()):
        np.testing.assert_allclose(
            bp.genomic_relationship(other, True).values, expected, atol=1e-12
        )
    coded = bp.genomic_relationship(frame.fillna(-9).to_numpy(), True, ids=IDS, missing=-9)
    np.testing.assert_allclose(coded.values, expected)
    inbred = (frame > 0).astype(int)
    declared = bp.genomic_relationship(inbred, coding="01")
    np.testing.assert_allclose(declared.values, bp.genomic_relationship(2 * inbred).values)
    dosages = frame * 0.93 + 0.01
    expected = textbook(dosages.to_numpy(), 0)[0]
    np.testing.assert_allclose(bp.genomic_relationship(dosages).values, expected, atol=1e-12)


def test_filters_are_counted():
    frame = genotypes(gaps=0).iloc[:, 1::2]
    frame = frame.loc[:, frame.iloc[1:].mean().between(0.3, 1.7)]
    extra = frame.assign(fixed=2.0, rare=[0] * 11 + [1], patchy=[np.nan] * 6 + [0, 2] * 3)
    extra.iloc[0, 1:] = np.nan
    with pytest.warns(bp.BayespenWarning, match="too few calls: L0"):
        matrix = bp.genomic_relationship(
            extra, min_maf=0.1, max_missing_marker=0.2, max_missing_line=0.5
        )
    np.testing.assert_allclose(matrix.values, textbook(frame.iloc[1:].to_numpy(), 0)[0])
    reasons = ("monomorphic", "rare", "incomplete_markers", "incomplete_lines")
    assert [matrix.counts[reason] for reason in reasons] == [1, 1, 1, 1]
    assert "monomorphic markers left out: 1" in str(matrix)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda g: g.clip(0, 1), {}, "ambiguous"),
        (lambda g: g.fillna(-1), {}, "from -1 to 2"),
        (lambda g: g.fillna(9), {}, "has 9 in row 'L"),
        (lambda g: g.assign(m3="x"), {}, "'x' in row 'L0', column 'm3'"),
        (lambda g: g * 0, {}, "No marker.*monomorphic markers: 40"),
        (lambda g: g.to_numpy(), {}, "need IDs"),
        (lambda g: g.to_numpy().T, {"ids": IDS}, "12 IDs for 40 rows"),
        (lambda g: g, {"shrink": 1.5}, "from 0 to 1"),
        (lambda g: g, {"method": "uarr"}, "Did you mean 'uar'"),
    ],
)
def test_faults_are_named(change, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.genomic_relationship(change(genotypes()), **options)


# rrBLUP 4.6.3: A.mat(X - 1) and A.mat(X - 1, shrink = TRUE).
RRBLUP = {
    "wheat": (0.03, 2.31422081, 0.23006525, 2.39226698, 2.30664304, 0.22331503, 2.32768362, 2),
    "barley": (
        *(0.14, 1.91273421, -0.42833473, 0.38593052),
        *(1.94642751, -0.35132933, 0.33545362, 1.92055202),
    ),
    "maize": (
        *(0.06, 1.76758082, 0.03129311, 0.02068839),
        *(1.77326431, 0.02936346, 0.01933607, 1.85644385),
    ),
}


@pytest.mark.parametrize("crop", RRBLUP)
def test_rrblup(reference, crop):
    file = next((reference / crop).glob("genotypes*"))
    plain, shrunk = (bp.genomic_relationship(file, shrink) for shrink in (False, True))
    cells = [0, 0, 1], [0, 1, 2]
    ours = round(shrunk.shrinkage, 2), *plain.values[cells], *shrunk.values[cells]
    np.testing.assert_allclose([*ours, shrunk.genetic_scale], RRBLUP[crop], atol=1e-7, rtol=0)


def test_wheat(reference):
    matrix = bp.genomic_relationship(reference / "wheat/genotypes.csv.gz")
    data = reference / "wheat/traits.csv"
    one = quietly(bp.fit, bp.Model(data, ["env1"], "id", matrix))
    genetic, residual = one.genetic.iloc[0, 0], one.residual.iloc[0, 0]
    assert (genetic, residual) == pytest.approx((0.301484, 0.540998), abs=1e-4)
    assert one.heritability.iloc[0] == pytest.approx(2 * genetic / (2 * genetic + residual))
    assert "1 + f" in " ".join(str(one).split())
    four = quietly(bp.fit, bp.Model(data, ["env1", "env2", "env4", "env5"], "id", matrix))
    assert four.log_likelihood >= -779.08
    assert four.converged and four.on_boundary
    assert np.linalg.eigvalsh(four.genetic)[0] > -1e-12


@pytest.fixture
def pedigree():
    rng = np.random.default_rng(2)
    parents = [[None] * 5 + [f"L{rng.integers(i)}" for i in range(5, 30)] for _ in range(2)]
    return bp.Pedigree([f"L{i}" for i in range(30)], *parents)


def test_single_step_has_the_textbook_inverse(pedigree):
    genomic = bp.genomic_relationship(genotypes(lines=30).iloc[:8:-2])
    a, g = pedigree.matrix().values, genomic.values
    block = np.ix_(*[pedigree.ids.get_indexer(genomic.ids)] * 2)
    means = [[1, g.diagonal().mean()], [1, g.mean()]]
    shift, slope = np.linalg.solve(means, [a[block].diagonal().mean(), a[block].mean()])
    inverse = np.linalg.inv(a)
    inverse[block] += np.linalg.inv(0.95 * (shift + slope * g) + 0.05 * a[block])
    inverse[block] -= np.linalg.inv(a[block])
    joined = bp.single_step(pedigree, genomic, blend=0.05)
    np.testing.assert_allclose(np.linalg.inv(joined.values), inverse, atol=1e-8)
    part = bp.single_step(pedigree, genomic, blend=0.05, ids=["L29", "L2"]).to_frame()
    np.testing.assert_allclose(part, joined.to_frame().loc[part.index, part.columns])
    np.testing.assert_allclose(bp.single_step(pedigree, genomic, rescale=False).values[block], g)
    assert joined.genetic_scale == pedigree.matrix().genetic_scale == 1


def test_single_step_names_strangers_and_refuses_what_cannot_fit(pedigree, monkeypatch):
    with pytest.warns(bp.BayespenWarning, match="founders: L30"):
        assert len(bp.single_step(pedigree, bp.genomic_relationship(genotypes(lines=31)))) == 31
    with pytest.raises(bp.InputError, match="No genotyped individual"):
        bp.single_step(pedigree, bp.RelationshipMatrix(np.eye(2), "ab"))
    monkeypatch.setattr("bayespen.memory._physical", lambda: (1e8, "this machine has"))
    large = bp.Pedigree([f"L{i}" for i in range(5000)], [None] * 5000, [None] * 5000)
    with pytest.raises(bp.InputError, match=r"single-step matrix of 5,000.*GB"):
        bp.single_step(large, bp.genomic_relationship(genotypes())).to_frame()


def test_the_genetic_scale_is_the_mean_diagonal_unless_declared():
    assert bp.RelationshipMatrix(np.diag([1, 2]), "ab").genetic_scale == 1.5
    assert bp.RelationshipMatrix(np.diag([1, 2]), "ab", genetic_scale=1).genetic_scale == 1
