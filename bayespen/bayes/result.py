"""Put draws together with their diagnostics and notes."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.bayes import nuts
from bayespen.bayes.chains import Diagnostics
from bayespen.bayes.psi_draws import with_psi
from bayespen.bayes.settings import SamplerSettings
from bayespen.errors import ConvergenceWarning
from bayespen.model import Model
from bayespen.penalties.base import Penalty, penalty_dict
from bayespen.penalties.measures import UNIFORM
from bayespen.priors.prior import Prior
from bayespen.statistics.labels import Labels
from bayespen.statistics.tables import jsonable
from bayespen.statistics.variables import SAMPLE


@dataclass(frozen=True, eq=False)
class Sampled:
    """What was sampled: a ``"posterior"`` or a ``"prior"``."""

    method: str
    model: Model
    prior: Prior
    notes: Sequence[str]

    def log_prior(self, matrices: Array, others: Mapping[str, Array] | None = None) -> xr.Dataset:
        """Return the log of every informative factor of the prior, at each draw of each chain.

        ``others`` has the factors on anything but the matrices. ArviZ's power-scaling adds all up.
        """
        penalty, kernel = self.prior.acting, np.zeros(matrices.shape[:2])
        if penalty is not None:
            with np.errstate(all="ignore"):
                kernel -= [0.5 * penalty.value_and_gradient(chain)[0] for chain in matrices]
        measure = self.prior.measure.log_factors(self.prior.without_links(matrices))
        factors = {"penalty": kernel, **measure, **(others or {})}
        coords = dict(zip(SAMPLE, map(np.arange, matrices.shape[:2]), strict=True))
        return xr.Dataset({name: (SAMPLE, values) for name, values in factors.items()}, coords)

    def tree(
        self,
        variables: xr.Dataset,
        statistics: xr.Dataset,
        groups: dict[str, xr.Dataset],
        found: Diagnostics,
        settings: SamplerSettings,
    ) -> xr.DataTree:
        """Return what `sample` does, and warn of poor diagnostics."""
        complaints, penalty, model = found.complaints(), self.prior.penalty, self.model
        measure, structure = self.prior.measure, self.prior.structure
        for complaint in complaints:
            warnings.warn(complaint, ConvergenceWarning, stacklevel=4)
        statistics.attrs = {}
        unknown = Labels.of(model, structure.fixed).unknown_pairs
        named = structure.names(model.terms)
        # The zeros that a model holds by itself, as within a hurdle, were not asked for.
        for k in range(len(model.design.terms), len(model.terms)):
            if 0 < structure.fixed[k].sum() == model.design.held_zero.sum():
                del named[model.terms[k]]
        variables, penalty, of_psi = with_psi(variables, penalty, model, settings.seed)
        attributes = {
            **of_psi,
            "method": self.method,
            "sampler": nuts.SAMPLER,
            **{key: getattr(settings, key) for key in ("seed", "tune", "target_accept")},
            "prior": "the base measure" if penalty is None else repr(penalty),
            "penalty": json.dumps(penalty_dict(penalty)),
            "penalty_options": options_text(penalty),
            "model": json.dumps(model.to_dict()),
            "unknown": json.dumps(unknown if self.method == "posterior" else {}),
            "structure": json.dumps(named),
            "max_rhat": found.max_rhat,
            "min_ess_bulk": found.min_ess_bulk,
            "divergences": found.divergences,
            "converged": int(found.mixed and not found.diverged),
        }
        notes = [*complaints, *self.notes, *measure.notes(model.terms)]
        if measure.release:
            attributes["prior_release"] = measure.release
        if measure.eigenvalues and not self.prior.simple:
            measure = UNIFORM["correlation"]
        acts = penalty is not None and (self.prior.acting or measure.release)
        stated = penalty._statement() if penalty and acts else "", measure.statement(model.terms)
        attributes["prior_statement"] = json.dumps(stated)
        attributes["notes"] = json.dumps(notes)
        root = xr.Dataset(attrs=attributes)
        return xr.DataTree.from_dict(
            {"/": root, self.method: variables, "sample_stats": statistics, **groups}
        )


def options_text(penalty: Penalty | None) -> str:
    """Return a penalty's options as draws record them."""
    return json.dumps(jsonable(penalty.options() if penalty else {}), default=str)
