"""Draw from the posterior of a model whose traits are not all normal."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import xarray as xr

from bayespen.arrays import Array, diagonal, pooled, transpose
from bayespen.bayes.chains import run_chains
from bayespen.bayes.latent.density import LatentDensity, rescaled
from bayespen.bayes.latent.effects import Fixed
from bayespen.bayes.latent.guided import Guided, JointDraws
from bayespen.bayes.latent.prior import latent_prior
from bayespen.bayes.result import Sampled
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.target import sampled_structure
from bayespen.memory import require
from bayespen.model import Model
from bayespen.penalties.base import Penalty
from bayespen.priors.prior import WIDE, Prior
from bayespen.reml.notes import unit_notes, unknown_notes
from bayespen.reml.prior_share import latent_share
from bayespen.statistics.labels import Labels
from bayespen.statistics.observed import ObservedScale
from bayespen.statistics.variables import SAMPLE, TRAIT
from bayespen.tuning.rules import Rule

# Runs are added, up to this many, while the diagnostics fail.
_RUNS = 6
# With many coordinates, steps are far from unstable, and the best acceptance rate is near 0.65
# (Beskos et al. 2013). With very many, a run has half the draws.
_MANY, _VERY_MANY = 1_000, 10_000
# The latent values are kept for 200 to 1,000 draws: as many as make this many numbers.
_CELLS = 1e7
_MEDIANS = (
    "A liability's variances grow without bound as its heritability nears 1, so their means are "
    "unsteady. All but heritabilities, correlations and canonical eigenvalues are therefore given "
    "as the median, with half the width of the central 68% as their SD."
)


def _further(model: Model, point: JointDraws) -> xr.Dataset:
    """Return the heritabilities on the observed scale, and any thresholds that are free."""
    active = model.design.active.T
    fixed = np.zeros((*point.fixed.shape[:2], *active.shape))
    fixed[..., active] = point.fixed
    scale = ObservedScale.of(model, fixed.mean(axis=(0, 1)).T)
    return scale.variables(point.matrices, scale.means(transpose(fixed)), point.thresholds, SAMPLE)


def _wide_priors(density: LatentDensity, point: JointDraws) -> dict[str, Array]:
    """Return the log priors of the fixed effects, the thresholds and the counts' latent scales."""
    design, half_normal = density.model.design, density.prior.scales.widths == WIDE
    parts = diagonal(design.normal_parts(point.matrices)) * design.components.weights
    variances = parts.reshape(*parts.shape[:2], -1, len(half_normal)).sum(axis=2)
    deviates, scale = {}, np.where(rescaled(design), np.sqrt(variances), 1.0)
    if half_normal.any():
        deviates["count_scales"] = np.sqrt(variances[..., half_normal]) / WIDE
    if density.data:
        fixed = point.fixed / scale[..., design.active.T.nonzero()[0]]
        deviates["fixed_effects"] = pooled(fixed) @ density.fixed.x[design.y.size :].T
        if len(places := density.thresholds.places):
            widths = np.diff(density.thresholds.with_free(point.thresholds)) / scale[..., None]
            deviates["thresholds"] = widths[..., places[:, 0], places[:, 1] - 1] / WIDE
    return {
        name: -0.5 * (values**2).sum(axis=-1).reshape(parts.shape[:2])
        for name, values in deviates.items()
    }


def _latent_group(density: LatentDensity, whole: Array, draws: Array, seed: int) -> xr.Dataset:
    """Return each record's latent values, and what the sampled effects predict, at some draws."""
    model, rng = density.model, np.random.default_rng(seed)
    cells = np.empty((2, *whole.shape[:2], *model.design.y.shape), np.float32)
    for at in np.ndindex(whole.shape[:2]):
        cells[:, *at] = density.latent(whole[at], rng)
    dims = (*SAMPLE, "record", TRAIT)
    return xr.Dataset(
        {
            "prediction": (dims, cells[0]),
            "value": (dims, cells[1]),
            "observed": (dims[2:], model.design.y),
        },
        {"chain": np.arange(len(whole)), "draw": draws, TRAIT: list(model.traits)},
    )


def draw_latent(
    model: Model,
    penalty: Penalty | None,
    rule: Rule | None,
    structure: Mapping[str, str] | None,
    settings: SamplerSettings,
    data: bool = True,
) -> xr.DataTree:
    """Do as `sample`, or without ``data`` as `sample_prior`."""
    fixed, held = Fixed.of(model.design), sampled_structure(model, structure)
    tuned: list[str] = []
    if penalty is not None:
        penalty, tuned = latent_prior(model, held, fixed.variances, penalty, rule)
    prior = Prior(model.design.components, held, penalty, model.design)
    density, attempts = LatentDensity(model, prior, fixed, data), 1 if settings.draws else _RUNS
    accept = 0.85 if density.size < _MANY else 0.7
    settings = settings.or_else(1000 if density.size < _VERY_MANY else 500, 150, accept)
    wanted = -(-int(np.clip(_CELLS / model.design.y.size, 200, 1000)) // settings.chains)
    each = settings.draws or 0
    require(
        24.0 * settings.chains * (each + (settings.tune or 0)) * density.size,
        f"Sampling {density.size:,} effects and latent values",
        "Ask for fewer draws or chains, or analyse fewer records.",
    )
    guided = replace(Guided.of(density), step=max(each // wanted, 1))
    (draws, statistics, found, settings), density = (
        run_chains(guided, settings, attempts),
        guided.density,
    )
    labels, families = Labels.of(model, held.fixed), model.design.responses
    variables = labels.whole(draws.matrices, SAMPLE)
    said = (family.notes(trait) for trait, family in zip(model.traits, families, strict=True))
    medians = [_MEDIANS] * any(family.categorical for family in families)
    notes = [*chain(*said), *medians, *tuned, *unknown_notes(labels, penalty), *unit_notes(model)]
    shares, alone = latent_share(model, held, draws.matrices) if data else ({}, [])
    sampled = Sampled("posterior" if data else "prior", model, prior, [*alone, *notes])
    groups = {"log_prior": sampled.log_prior(draws.matrices, _wide_priors(density, draws))}
    if data:
        variables = variables.merge(_further(model, draws))
        kept = np.arange(variables.sizes["draw"]).reshape(-1, each)[:, :: guided.step]
        whole, kept = draws.whole[:, :: len(kept)], kept.ravel()[:: len(kept)]
        groups["latent"] = _latent_group(density, whole, kept, settings.seed)
    tree = sampled.tree(variables, statistics, groups, found, settings)
    tree.attrs |= shares
    if any(response.categorical for response in model.design.responses):
        tree.attrs["centre"] = "median"
    return tree
