"""The sample variogram of values on a grid.

It is the mean of ½(eₐ − e_b)² over the pairs of plots that are i rows and j columns apart, in
either direction. Sums over all pairs are correlations of the grid with itself, done by the FFT.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespen.arrays import Array


class Site(NamedTuple):
    """One trait in one field. The arrays are rows × columns, with NaN for what is left blank.

    Attributes
    ----------
    site
        Its label, which is empty where the model has one field.
    names, first
        The heading and the first position of the rows, and of the columns.
    residuals, trend
        By position.
    sample, fitted, pairs
        The two variograms, and the number of pairs of plots, by distance from 0.
    """

    site: str
    trait: str
    names: tuple[str, str]
    first: tuple[int, int]
    residuals: Array
    trend: Array
    sample: Array
    fitted: Array
    pairs: Array

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each distance at which the sample variogram is shown."""
        at = np.isfinite(self.sample).nonzero()
        labels = {"site": self.site, "trait": self.trait}
        values = {name: getattr(self, name)[at] for name in ("pairs", "sample", "fitted")}
        return pd.DataFrame({**labels, "rows_apart": at[0], "columns_apart": at[1], **values})


def sample_variogram(residuals: Array) -> tuple[Array, Array]:
    """Return the semivariance and the number of pairs by distance, for a grid with NaN in holes."""
    (rows, columns), seen = residuals.shape, np.isfinite(residuals)
    values, shape = np.where(seen, residuals - residuals[seen].mean(), 0.0), (2 * rows, 2 * columns)
    marks, plain, squares = (np.fft.rfft2(each, shape) for each in (seen, values, values**2))

    def over_pairs(spectrum: Array) -> Array:
        """Sum a symmetric product over the pairs at (i, j) and at (i, −j)."""
        sums = np.fft.irfft2(spectrum, shape)[:rows]
        sums[1:, 1:columns] += sums[1:, :columns:-1]
        return sums[:, :columns]

    pairs = over_pairs(np.abs(marks) ** 2).round().astype(int)
    pairs[0, 0] = 0
    halves = over_pairs((marks.conj() * squares).real - np.abs(plain) ** 2)
    return np.maximum(halves, 0.0) / np.where(pairs, pairs, np.nan), pairs
