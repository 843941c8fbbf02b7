"""The inverse Wishart prior of MCMCglmm. At ψ = 2, the default, it is exactly as stated."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from bayespen.aliases import Matrix
from bayespen.arrays import Array
from bayespen.display import numbers
from bayespen.errors import InputError, some
from bayespen.penalties.covariance import Divergence
from bayespen.penalties.targets import matrix_for


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InverseWishart(Divergence):
    """MCMCglmm's prior on every covariance matrix: inverse Wishart with scale nu × V.

    In a diagonal matrix, each variance has that prior by itself, as under MCMCglmm's ``idh``.

    Parameters
    ----------
    V
        A matrix, or a dict with one for each term. By default the REML phenotypic variances,
        shared equally among the terms, with no covariances.
    nu
        The degrees of freedom, or a dict with them for each term. By default the order of the
        matrix, or 1 if it is diagonal, plus 0.002.
    """

    psi: float | None = 2.0
    V: Matrix | dict[str, Matrix] | None = None
    nu: float | dict[str, float] | None = None

    base_measure: ClassVar[str] = "flat"

    def __post_init__(self) -> None:
        for nu in self.nu.values() if isinstance(self.nu, dict) else [self.nu]:
            if nu is not None and not (isinstance(nu, Real) and 0.0 < nu < np.inf):
                raise InputError(f"nu must be a number above 0, or a dict of them by term: {nu!r}.")
        super().__post_init__()

    @property
    def name(self) -> str:
        """The name that results show."""
        return "inverse-wishart"

    @property
    def uses_data(self) -> bool:
        """Whether hyperparameters come from the unpenalized estimate."""
        return self.V is None

    @property
    def needs_estimate(self) -> bool:
        """No: a rough scale will do."""
        return False

    @property
    def keeps_regular(self) -> bool:
        """Yes: it acts on every matrix."""
        return bool(np.any(self.strengths))

    @property
    def improper(self) -> str | None:
        """Why the prior is improper, or None."""
        proper = all(self.tail(term) > 2 * size for term, size in self._orders.items())
        return None if proper else "it has no more than q − 1 degrees of freedom for q traits"

    @property
    def _orders(self) -> dict[str, int]:
        """The order of the inverse Wishart matrices of each term."""
        given = self.unpenalized
        sizes = zip(given.terms, given.components.sizes, strict=True)
        return {term: 1 if term in given.diagonal else size for term, size in sizes}

    def _statement(self) -> str:
        given, each = self.unpenalized, []
        # At ψ = 2 the multiple of the trace is nu.
        for k, (term, centre, _, nu) in enumerate(replace(self, psi=2.0).parts()):
            own = given.components.present[k]
            centre = centre[np.ix_(own, own)] / given.unit(term)
            shown = f"diag {numbers(np.diag(centre))}" if self.V is None else numbers(centre)
            each.append(f"{term}, ν = {numbers(nu)} and V = {shown}")
        source = " V shares the REML phenotypic variances among the terms." * (self.V is None)
        return (
            "The penalty inverse-wishart is minus the log density of inverse Wishart matrices with "
            f"ν degrees of freedom and the scale νV: {'; '.join(each)}.{source}"
        )

    def _by_term(self, name: str) -> list[Any]:
        """Return an option's value for each term. That of ``residual`` serves all its classes."""
        given, terms = getattr(self, name), self.unpenalized.terms
        if not isinstance(given, dict):
            return [given] * len(terms)
        keys = [term if term in given else term.partition("[")[0] for term in terms]
        if set(keys) != set(given):
            kind = "matrix" if name == "V" else "number"
            raise InputError(f"{name} needs one {kind} for each of the terms {some(terms)}.")
        return [given[key] for key in keys]

    def parts(self) -> list[tuple[str, Array, Array, Array]]:
        """Return for each term its name, V, and the multiples of log|M| and of the trace."""
        reference = self.unpenalized
        shape, terms, half = reference.components, reference.terms, 0.5 * self.strengths[0]
        if self.V is None:
            frames = shape.frames(reference.phenotypic * np.eye(shape.traits))
            centres = list(np.moveaxis(frames, -3, 0) / (len(terms) - shape.residuals + 1))
        else:
            given = zip(self._by_term("V"), terms, strict=True)
            centres = [matrix_for(matrix, term, reference, "V") for matrix, term in given]
        parts = []
        for (term, size), centre, nu in zip(
            self._orders.items(), centres, self._by_term("nu"), strict=True
        ):
            nu = nu or size + 0.002
            parts.append((term, centre, half * (nu + size + 1), half * nu))
        return parts
