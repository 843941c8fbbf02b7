"""Turn a name or an object into a penalty."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayespen.errors import InputError, some, unknown
from bayespen.model import Model
from bayespen.penalties.auto import Auto
from bayespen.penalties.base import Penalty, Reference
from bayespen.penalties.beta import Beta, BetaMild, BetaMoments, BetaOrder
from bayespen.penalties.covariance import Correlation, Covariance
from bayespen.penalties.eigenvalues import EigenvaluePenalty
from bayespen.penalties.hierarchical import Hierarchical
from bayespen.penalties.inverse_wishart import InverseWishart
from bayespen.penalties.lkj import LKJ
from bayespen.penalties.normal import Eigen, LogEigen

_BOTH = ("genetic", "residual")

# The twelve of Meyer (2011), in the order of her tables.
MEYER = (
    Eigen(),
    LogEigen(),
    LogEigen(both=True),
    Beta(),
    BetaMoments(),
    BetaMoments(scaled=True),
    BetaOrder(),
    BetaOrder(z=1.0),
    Covariance(),
    Covariance(terms=_BOTH),
    Correlation(),
    Correlation(terms=_BOTH),
)
_FURTHER = (BetaMild(), BetaOrder(ascending=True), Hierarchical(), InverseWishart(), LKJ(), Auto())

_BY_NAME = {penalty.name: penalty for penalty in (*MEYER, *_FURTHER)}
NAMES = tuple(_BY_NAME)


def resolve(penalty: str | Penalty, psi: float | Sequence[float] | None = None) -> Penalty:
    """Return the penalty of a name or object, at ψ (or a genetic and a residual ψ) if given."""
    if not isinstance(penalty, Penalty):
        if not isinstance(penalty, str) or penalty.casefold() not in _BY_NAME:
            raise unknown("penalty", penalty, NAMES)
        penalty = _BY_NAME[penalty.casefold()]
    if psi is None:
        return penalty
    if hasattr(psi, "tolist"):
        psi = psi.tolist()
    if not isinstance(psi, Sequence) or isinstance(psi, str):
        return penalty.at_each(psi)
    if len(psi) != 2:
        raise InputError("psi is one number, or two: for the genetic and the residual part.")
    return penalty.at_each(*psi)


def check_eigenvalues(penalty: Penalty, model: Model) -> None:
    """Refuse to shrink canonical eigenvalues together, if the model itself holds one at 1.

    That happens to a count with no residual and no other term: all its latent variance is genetic.
    """
    design, shape = model.design, model.design.components
    others = np.delete(shape.present[: len(design.terms), : shape.traits], shape.genetic, axis=0)
    whole = ~(design.has_residual | (design.link_variances > 0.0) | others.any(axis=0))
    if isinstance(penalty, EigenvaluePenalty) and whole.any() and not whole.all():
        raise InputError(
            f"With no residual, all the variance of {some(np.array(model.traits)[whole])} is "
            f"genetic. So a canonical eigenvalue is 1, and {penalty.name} would draw the others "
            "towards it. Use auto or correlation-both, or keep the residual."
        )


def bind(penalty: Penalty, reference: Reference) -> Penalty:
    """Give a penalty its hyperparameters, unless it has them already, and check that it applies."""
    penalty, held = penalty.for_shape(reference.components), penalty.reference
    if held is None or not penalty.uses_data:
        penalty = replace(penalty, reference=reference)
    elif (held.traits, held.terms, held.rank, held.components.sizes) != (
        reference.traits,
        reference.terms,
        reference.rank,
        reference.components.sizes,
    ):
        raise InputError(
            f"This {penalty.name} penalty took its hyperparameters from a fit of "
            f"{some(held.traits)} with the terms {some(held.terms)} at rank {held.rank}, and this "
            "model differs. Give the penalty by name, with psi."
        )
    elif held.diagonal != reference.diagonal:
        penalty = replace(penalty, reference=replace(held, diagonal=reference.diagonal))
    if reference.shape is not None and penalty.needs_plain:
        raise InputError(
            f"The penalty {penalty.name} has a meaning only where every term has one matrix of all "
            "the traits. Maternal effects, regressions, residual_by and terms on some traits go "
            "with auto, and with any other penalty that does not confine the eigenvalues."
        )
    penalty.check()
    return penalty
