"""Hayes and Hill's (1981) bending."""

from numbers import Real

import numpy as np
import xarray as xr

from bayespen.errors import InputError
from bayespen.reml.result import Fit


def bend(fit: Fit, factor: float) -> xr.Dataset:
    """Move the canonical eigenvalues towards their mean, keeping P and the canonical vectors.

    Parameters
    ----------
    fit
        Usually a plain REML fit.
    factor
        From 0, which changes nothing, to 1, which makes G a multiple of P.

    Returns
    -------
    xarray.Dataset
        The variables of ``fit.estimates``, with G = (1 − factor) G + factor λ̄ P. Every other
        term moves likewise. `compare` and the statistics take it.
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"bend takes the result of bayespen.fit, not a {type(fit).__name__}: it moves G "
            "towards P, so it needs both."
        )
    if not isinstance(factor, Real) or not 0.0 <= factor <= 1.0:
        raise InputError(f"The bending factor must be from 0 to 1, not {factor!r}.")
    fit._labels.components.require_genetic("Bending")
    if fit._labels.unknown_pairs:
        raise InputError("Bending needs all of P, and some covariances are unknown. Use a penalty.")
    if not fit._labels.components.plain or fit._structure.composite.any():
        raise InputError("Bending needs unstructured matrices that add up to P. Use a penalty.")
    if fit.model.design.link_variances.any() or fit.model.design.without_residual:
        raise InputError(
            "Bending moves variance into and out of E, which cannot take it where a link sets a "
            "part of E or a trait has no residual. Use a penalty."
        )
    matrices = fit._matrices
    total = matrices.sum(axis=0)
    shares = np.trace(np.linalg.solve(total, matrices), axis1=1, axis2=2) / len(total)
    bent = (1.0 - factor) * matrices + factor * shares[:, None, None] * total
    return fit._labels.dataset(bent)
