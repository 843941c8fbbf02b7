"""What is printed in place of whole matrices, where traits are many.

Of 250 traits there are 31,125 genetic correlations. A reader wants their range, a few extremes, and
how many dimensions G really has. Only the heritabilities that are shown need their errors.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array
from bayespen.display import Section
from bayespen.statistics.variables import (
    MATRIX,
    SHARES,
    TRAIT,
    correlation_of,
    sample_dims,
    terms_of,
)

_QUANTILES = {"least": 0, "5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_QUANTILES["greatest"] = 1
# How many traits are shown of the first, the lowest and the highest; and how many eigenvalues.
_FEW, _LEADING = 3, 6
_REST = (
    "This is a summary. to_frame() and to_dict(), or --json and --out, have every estimate with "
    "its error. compare(...).plot() draws them."
)

Results = Mapping[str, xr.Dataset]


def overview(estimates: Results, heritabilities: pd.DataFrame, shares: Results) -> list[Section]:
    """Summarize the point estimates of some results, which have their traits in the same order.

    ``heritabilities`` has the text to show for each trait and result, and ``shares`` the prior's
    share in any. Extremes are those of the last result.
    """
    sections = [Section("Over all traits, or all pairs of traits", _quantiles(estimates, shares))]
    genetic = {name: data for name, data in estimates.items() if "heritability" in data}
    if genetic:
        last = list(genetic.values())[-1]
        order = np.argsort(last["heritability"].to_numpy(), kind="stable")
        shown = pd.unique(np.concatenate([np.arange(_FEW), order[:_FEW], order[-_FEW:]]))
        title = "Heritability of the first traits, the lowest and the highest"
        sections += [
            Section(title, heritabilities.loc[last[TRAIT].to_numpy()[shown]]),
            Section("Extreme genetic correlations", _extremes(genetic)),
            Section("Dimensions", pd.DataFrame({n: _dimensions(d) for n, d in genetic.items()})),
        ]
    return [*sections, Section(body=_REST)]


def point_estimates(variables: xr.Dataset) -> xr.Dataset:
    """Return the mean of any draws, and other variables as they are."""
    dims = sample_dims(variables)
    return variables.mean(dims, skipna=False) if dims else variables


def _text(value: float) -> str:
    return f"{value:z.3f}" if np.isfinite(value) else "unknown"


def _pairs(matrix: xr.DataArray) -> Array:
    values = matrix.to_numpy()
    symmetric = matrix.dims[1] == f"{matrix.dims[0]}_other"
    return values[np.tril_indices(len(values), -1)] if symmetric else values.ravel()


def _quantities(data: xr.Dataset, share: xr.Dataset | None) -> Iterator[tuple[str, Array]]:
    terms = terms_of(data)
    for name in (name for name in SHARES if name in data):
        yield name.replace("_", " "), data[name].to_numpy()
    for term in terms if terms != ("genetic", "residual") else ():
        if term not in ("genetic", "maternal") and data[term].dims == MATRIX:
            yield f"{term} variance / P", np.diag(data[term]) / np.diag(data["phenotypic"])
    for term in terms:
        yield f"{term} correlation", _pairs(correlation_of(data, term))
    if share is not None:
        yield "prior's share of h²", share["heritability"].to_numpy()
        yield "prior's share of genetic r", _pairs(share["genetic_correlation"])


def _quantiles(estimates: Results, shares: Results) -> pd.DataFrame:
    """Return a row for each quantity and result, leaving out values that are unknown."""
    rows: dict[str, dict[str, list[str]]] = {}
    for name, data in estimates.items():
        for quantity, values in _quantities(data, shares.get(name)):
            known = values[np.isfinite(values)]
            ends = np.quantile(known if len(known) else [np.nan], list(_QUANTILES.values()))
            rows.setdefault(quantity, {})[name] = list(map(_text, ends))
    cells = {(what, name): row for what, own in rows.items() for name, row in own.items()}
    table = pd.DataFrame(list(cells.values()), pd.MultiIndex.from_tuples(cells), list(_QUANTILES))
    return table if len(estimates) > 1 else table.droplevel(1)


def _extremes(estimates: Results) -> pd.DataFrame:
    """Return the lowest and the highest correlation: of the first trait, and of any."""
    each = {name: data["genetic_correlation"] for name, data in estimates.items()}
    last = list(each.values())[-1]
    traits, (i, j) = last[TRAIT].to_numpy(), np.tril_indices(len(last), -1)
    values, chosen = _pairs(last), {}
    for among in (j == 0, j >= 0):
        known = np.flatnonzero(among & np.isfinite(values))
        for k in known[[values[known].argmin(), values[known].argmax()]] if len(known) else ():
            chosen[f"{traits[j[k]]}, {traits[i[k]]}"] = i[k], j[k]
    cells = {name: [_text(own.data[at]) for at in chosen.values()] for name, own in each.items()}
    return pd.DataFrame(cells, list(chosen))


def _dimensions(data: xr.Dataset) -> dict[str, str]:
    """Return the leading canonical eigenvalues, and the effective rank of G.

    That is (Σλ)²/Σλ² for the eigenvalues λ of its correlations, so it does not depend on the units.
    It is q for uncorrelated traits, and 1 if they are all the same trait.
    """
    leading = data["canonical_eigenvalues"].to_numpy()[:_LEADING]
    found = {f"canonical eigenvalue {k}": _text(value) for k, value in enumerate(leading, 1)}
    related = data["genetic_correlation"].to_numpy()
    rank = np.trace(related) ** 2 / (related**2).sum()
    return found | {"effective rank of G": f"{rank:.1f}" if np.isfinite(rank) else "unknown"}
