"""A paragraph on the methods behind some results, fit to adapt for a paper."""

import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

import bayespen
from bayespen.bayes.bayes_factor import Evidence
from bayespen.comparison.groups.measures import STANDARDS
from bayespen.comparison.groups.result import GroupComparison
from bayespen.comparison.provenance import check_source
from bayespen.comparison.sensitivity_result import Sensitivity
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.model import Model, check_model
from bayespen.priors.prior import WIDE
from bayespen.relationship import GenomicRelationship, Pedigree
from bayespen.relationship.combined import SingleStep
from bayespen.reml.result import Fit
from bayespen.statistics.parameters import PARAMETERS
from bayespen.statistics.variables import Source, as_dataset, those_in
from bayespen.tuning.rules import Hyperprior, LikelihoodRule
from bayespen.uncertainty.null_test import NullTest
from bayespen.uncertainty.summaries import correction_status, draws_notes, prior_release

_SOURCES = {
    "(Barnard et al. 2000)": "Barnard J, McCulloch R, Meng X-L (2000). Modeling covariance "
    "matrices in terms of standard deviations and correlations, with application to shrinkage. "
    "Statistica Sinica 10:1281.",
    "(de Villemereuil et al. 2016)": "de Villemereuil P, Schielzeth H, Nakagawa S, Morrissey M "
    "(2016). General methods for evolutionary quantitative genetic inference from generalized "
    "mixed models. Genetics 204:1281.",
    "(Endelman and Jannink 2012)": "Endelman JB, Jannink J-L (2012). Shrinkage estimation of the "
    "realized relationship matrix. G3 2:1405. doi:10.1534/g3.112.004259",
    "(Meyer 2011)": "Meyer K (2011). Performance of penalized maximum likelihood in estimation of "
    "genetic covariances matrices. Genetics Selection Evolution 43:39.",
    "(Meyer and Houle 2013)": "Meyer K, Houle D (2013). Sampling based approximation of "
    "confidence intervals for functions of genetic covariance matrices. Proceedings of the "
    "Association for the Advancement of Animal Breeding and Genetics 20:523.",
}
_CORRECTED = (
    " The chains ran on an approximate likelihood, and their draws were resampled with importance "
    "weights from the exact one."
)
_APPROXIMATE = (
    "In the fits, the likelihood of traits that are not normal was approximated by expectation "
    "propagation. Fixed effects were integrated out, as in REML, and any thresholds were estimated."
)
_WIDE_PRIORS = (
    "For traits that are not normal, each effect of a level or of two standard deviations of a "
    f"covariate had a normal prior with mean 0 and SD {WIDE:g}, as had a liability's mean; the "
    "widths of inner categories were half-normal with that scale. The unit is a liability's whole "
    "standard deviation, or the log of a count. Where the prior is otherwise uniform on log "
    "phenotypic variances, a count's latent standard deviation was half-normal too."
)


def _relationships(model: Model) -> str:
    related = model.relationship
    if isinstance(related, Pedigree):
        return f"Relationships came from a pedigree of {len(related):,}, with inbreeding."
    if isinstance(related, SingleStep):
        return (
            f"Relationships joined a pedigree of {len(related):,} and the genotypes of "
            f"{len(related._typed):,}, by the single-step method (Legarra et al. 2009)."
        )
    if isinstance(related, GenomicRelationship):
        shrunk = f", shrunk with intensity {related.shrinkage:.2g}" * (related.shrinkage > 0)
        markers = count(related.counts["markers"], "marker")
        return f"Relationships were computed from {markers}{shrunk} (Endelman and Jannink 2012)."
    if related is None:
        families = model._settings.family is not None
        within = f" families, with a relationship of {model._settings.within_family:g} within"
        return f"The levels of {model.settings['id']} were taken as unrelated{within * families}."
    return f"Relationships came from a matrix of {count(len(related), 'individual')}."


def _fixed_effects(model: Model) -> Iterator[str]:
    """Name each trait's fixed effects, and say which are factors."""
    described = model.to_dict()
    traits: dict[str, list[str]] = {}
    for trait, own in described["traits"].items():
        traits.setdefault(own["fixed"], []).append(trait)
    if shared := described.get("shared"):
        yield f"All traits shared the coefficients of the fixed effects {shared['formula']}."
    for formula, names in traits.items():
        each = " of each trait alone" * bool(shared)
        whose = f" of {', '.join(names)}" if len(traits) > 1 else each
        if formula.strip() in ("", "1"):
            yield f"The only fixed effect{whose} was a mean."
        else:
            yield f"The fixed effects{whose} were {formula}."
    columns = [
        f"{each['column']} ({each['role']}"
        + (f", {count(each['levels'], 'level')})" if "levels" in each else ")")
        for each in described["columns"]
    ]
    if columns:
        yield f"The model's columns were {'; '.join(columns)}."


def _fit(fit: Fit) -> str:
    if fit.estimator is not None:
        # This holds for a saved result of any release.
        return (
            "The adaptive estimate combined penalized REML (Meyer 2011) with shrinkage towards the "
            "Bayes estimate under entropy loss."
        )
    if fit.penalty is None:
        kind = "observed" if fit.model.design.responses else "average"
        return f"Plain REML estimates have standard errors from the {kind} information."
    rule = f", with ψ chosen by the rule {fit.tuning}" if fit.tuning else ""
    if isinstance(fit._rule, Hyperprior):
        rule = ""
    if isinstance(fit._rule, LikelihoodRule):
        rule = f", with ψ as large as lowered log L by at most {fit._rule.limit:.2f}"
    return f"Penalized REML (Meyer 2011) maximized log L − ½ψ𝒫 for {fit.penalty!r}{rule}."


def _prior(draws: Any) -> Iterator[str]:
    """State the whole prior, as it was recorded with the draws."""
    if "prior_statement" in draws.attrs:
        penalty, measure = json.loads(draws.attrs["prior_statement"])
        yield from (
            "The prior was exp(−½ψ𝒫) times a base measure." * bool(penalty),
            penalty,
            measure,
        )
    elif release := prior_release(draws):
        yield (
            f"That prior was auto as release {release} defined it, on the base measure that its "
            'manual calls "roots".'
        )
    if names := those_in(as_dataset(draws), *PARAMETERS):
        kinds = " and ".join(PARAMETERS[name].lower() for name in names)
        yield f"The {kinds} had independent uniform priors between their bounds."
    yield _WIDE_PRIORS * ("latent" in getattr(draws, "children", ()))


def _draws(draws: Any) -> str:
    attrs, sizes = draws.attrs, as_dataset(draws).sizes
    total = count(sizes.get("chain", 1) * sizes.get("draw", 1), "draw")
    method = attrs.get("method")
    if method == "asymptotic":
        return f"Intervals came from {total} of the asymptotic distribution (Meyer and Houle 2013)."
    if method == "bootstrap":
        return f"Intervals came from a parametric bootstrap with {total}."
    if method not in ("posterior", "prior"):
        return ""
    effects = "sampled too" if "latent" in getattr(draws, "children", ()) else "integrated out"
    return (
        f"The {method} under {attrs['prior']} was sampled by NUTS ({attrs['sampler']}; "
        f"{count(sizes['chain'], 'chain')}, {total}, seed {attrs['seed']}), with the fixed and "
        f"random effects {effects}."
    ) + _CORRECTED * bool(correction_status(draws))


def _responses(model: Model) -> Iterator[str]:
    design, traits = model.design, np.array(model.traits)
    for trait, response in zip(traits, design.responses, strict=False):
        if response.observed != "exactly":
            kind = response.kind.replace("poisson", "Poisson")
            yield f"The trait {trait} was {kind}, with {response.link}."
    if design.without_residual:
        yield f"There was no residual for {', '.join(traits[~design.has_residual])}."
    if known := list(traits[design.has_error_variances]):
        yield (
            f"Each record of {', '.join(known)} had a known error variance, which heritabilities "
            "leave out."
        )
    if design.responses and design.components.genetic:
        yield "Heritabilities were also taken to the observed scale (de Villemereuil et al. 2016)."


def _model(model: Model) -> Iterator[str]:
    yield (
        f"Covariance matrices ({', '.join(model.terms)}) of {count(len(model.traits), 'trait')} "
        f"were estimated from {count(model.n_records, 'record')} with a "
        f"{'generalized ' * bool(model.design.responses)}linear mixed model in bayespen "
        f"{bayespen.__version__}."
    )
    yield from _fixed_effects(model)
    yield from _responses(model)
    if model.design.components.genetic:
        yield _relationships(model)
    if (regression := model._settings.regression) is not None:
        yield f"Regressions on {regression.column} were Legendre, of degree {regression.degree}."
    if (spatial := model._settings.spatial) is not None:
        row, column, *by = spatial.columns
        within = "".join(f", within each {name}" for name in by)
        yield f"The spatial term was AR1 × AR1 over {row} and {column}{within}."
    if (dams := model._settings.maternal) is not None:
        yield f"The genetic matrix held the direct effects and the maternal effects of {dams}."
    if len(getattr(model.relationship, "_copies", ())):
        yield "Identical twins and clones shared one genotype."
    if groups := len(getattr(model.relationship, "groups", ())):
        yield f"Unknown parents came from {count(groups, 'genetic group')}, as fixed effects."


def _null_test(test: NullTest) -> str:
    return (
        f"The hypothesis of no {test._denied} was tested by the REML likelihood ratio, against "
        f"{count(test.replicates, 'data set')} simulated under it (seed {test.seed})."
    )


def _study(study: Sensitivity) -> Iterator[str]:
    yield (
        f"The analysis was repeated under {count(len(study.posteriors), 'prior')}: "
        f"{'; '.join(study.posteriors)}. Each was sampled by NUTS (seed {study.seed})"
        f"{', and its mode found by penalized REML (Meyer 2011)' * bool(study.maps)}."
    )
    for draws in study.posteriors.values():
        yield from _prior(draws)


def _results(results: Iterable[Any]) -> Iterator[str]:
    for result in results:
        if isinstance(result, Fit):
            yield _APPROXIMATE * bool(result.model.design.responses)
            yield _fit(result)
            yield result.penalty._statement() if result.penalty and not result.estimator else ""
        elif isinstance(result, NullTest):
            yield _null_test(result)
        elif isinstance(result, Evidence):
            yield (
                f"The evidence for the terms {', '.join(result.terms)} under {result.prior} was "
                f"estimated by bridge sampling of the REML likelihood (seed {result.seed})."
            )
        elif isinstance(result, Sensitivity):
            yield from _study(result)
        elif "method" in result.attrs:
            yield _draws(result)
            yield from _prior(result)


def _groups(groups: GroupComparison) -> Iterator[str]:
    """Describe each group's analysis, saying once what all of them share."""
    each = {
        name: [
            *_model(model),
            *_results(found[name] for found in (groups.fits, groups.posteriors) if name in found),
        ]
        for name, model in groups._models.items()
    }
    yield f"Each group ({', '.join(each)}) was analysed alone."
    for place in zip_longest(*each.values(), fillvalue=""):
        for name, sentence in zip(each, place, strict=True):
            shared = not sentence or all(sentence in own for own in each.values())
            yield sentence if shared else f"For {name}: {sentence[0].lower()}{sentence[1:]}"
    if groups.replicates:
        yield (
            "The hypothesis of one genetic matrix for all groups, each with its own other "
            "matrices, was tested by the REML likelihood ratio. Its null distribution came from "
            f"{count(groups.replicates, 'data set')} simulated under that hypothesis on the "
            f"groups' designs and fitted again (seed {groups.seed}; {groups.failed:,} failed)."
        )
    if groups.replicates and groups.subspace is not None:
        yield (
            "The angle between leading eigenvectors, random skewers, Krzanowski's common subspaces "
            "and the genetic covariance tensor were set against the same data sets. "
            + STANDARDS[groups.standardize]
        )


def methods_text(
    model: Model | GroupComparison, results: Mapping[str, Any]
) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it cites."""
    first = _model(model) if isinstance(model, Model) else _groups(model)
    text = " ".join(dict.fromkeys(filter(None, [*first, *_results(results.values())])))
    return text, [source for cited, source in _SOURCES.items() if cited in text]


def methods_paragraph(
    model: Model | GroupComparison, /, *results: Source | NullTest | Sensitivity | Evidence
) -> str:
    """Write the methods behind some results, to adapt for a paper.

    Parameters
    ----------
    model
        The model; or the result of `compare_groups`, which holds its models, fits and posteriors.
    *results
        Fits and draws of the model, and results of `null_test`, `sensitivity` and `evidence`.

    Returns
    -------
    str
        A paragraph that names the fixed and random effects and every hyperparameter, and then the
        works that it cites, one to a line.
    """
    if not isinstance(model, GroupComparison):
        check_model(model)
    first = model if isinstance(model, Model) else next(iter(model._models.values()))
    for place, result in enumerate(results, 1):
        if isinstance(result, NullTest | Evidence):
            traits = result.traits if isinstance(result, NullTest) else result.records.traits
            if others := [trait for trait in traits if trait not in first.traits]:
                raise InputError(
                    f"Result {place} is not of this model, which lacks {some(others)}."
                )
            continue
        source = (
            next(iter(result.posteriors.values())) if isinstance(result, Sensitivity) else result
        )
        as_dataset(source)
        if isinstance(model, Model):
            check_source(source, model, f"Result {place}")
    text, sources = methods_text(model, {str(k): result for k, result in enumerate(results)})
    return "\n\n".join(filter(None, [text, "\n".join(sources)]))


def diagnosis(result: Any) -> list[str]:
    """Say in plain words whether a result can be trusted, then give its notes."""
    if isinstance(result, Fit):
        found = "The maximum was found." if result.converged else "The maximum was NOT found."
        if result.estimator is not None:
            found = "The estimate converged." if result.converged else "It did NOT converge."
        return [found, *result.notes]
    attrs, said = result.attrs, []
    if "max_rhat" in attrs:
        verdict = (
            "The chains agree, and are long enough"
            if attrs["converged"]
            else "The chains CANNOT be trusted yet"
        )
        said.append(
            f"{verdict}. R-hat is at most {attrs['max_rhat']:.3f} (1.01 or less is good), the "
            f"draws are worth at least {attrs['min_ess_bulk']:,.0f} independent ones (400 is "
            f"enough), and {int(attrs['divergences']):,} diverged."
        )
    said += [f"They were {line}." for line in correction_status(result)]
    return [*said, *draws_notes(result)]
