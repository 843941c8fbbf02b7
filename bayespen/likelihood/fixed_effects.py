"""The best linear unbiased estimates of the fixed effects, and their error covariances."""

import numpy as np
from scipy import sparse

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.likelihood.choice import mixed_model_engine
from bayespen.likelihood.engine import centre
from bayespen.likelihood.mixed import Solution
from bayespen.model.design import Design


class FixedEffects:
    """The mixed-model equations of a normal design. With ``everyone`` they have every level."""

    def __init__(self, design: Design, everyone: bool = False) -> None:
        self.design, self.centred, self.traits = design, centre(design), design.y.shape[1]
        self.engine = mixed_model_engine(design, self.centred, everyone)

    def solve(self, matrices: Array) -> Solution:
        """Factorize the equations, given the covariance matrices."""
        if (solution := self.engine.solve(matrices)) is None:
            raise InputError(
                "Predictions need covariance matrices that are semi-definite, and a residual "
                "one that has an inverse."
            )
        return solution

    def _of_columns(self, values: Array) -> Array:
        """Return the fixed effects' part of nodes × order, as columns × traits."""
        ports = values.reshape(-1, self.traits)
        return ports[len(ports) - len(self.engine.equations.unused) :][: len(self.design.active)]

    def _scale(self, solution: Solution) -> Array:
        return np.diag(solution.roots[0, -1])[: self.traits]

    def estimates(self, solution: Solution, effects: Array) -> Array:
        """Return columns × traits of b, given the solutions z of all nodes."""
        change = self._of_columns(effects) * self._scale(solution)
        return self.centred.basis @ (self.centred.coefficients + change)

    def covariances(self, solution: Solution, weights: Array, trait: int) -> tuple[Array, Array]:
        """Return the error covariances of a weighted sum of a trait's b: with each b, and z."""
        rows = np.outer(weights, np.arange(self.traits) == trait)
        fixed, solved = self.error_covariances(solution, rows)
        return fixed[:, trait], solved

    def error_covariances(self, solution: Solution, weights: Array) -> tuple[Array, Array]:
        """Do as `covariances` for a sum over all traits: b and its weights are columns × traits."""
        basis, scale = self.centred.basis, self._scale(solution)
        contrast = np.zeros(solution.effects.shape)
        self._of_columns(contrast)[:] = basis.T @ weights * scale
        solved = solution.factorization.solve(contrast)
        return basis @ self._of_columns(solved) * scale, solved

    def add_functions(
        self, solution: Solution, weights: sparse.csr_array, trait: int, rights: Array
    ) -> None:
        """Add weighted sums of a trait's b, sums × columns, to nodes × order × sums."""
        ports = rights.reshape(-1, self.traits, rights.shape[-1])
        own = ports[len(ports) - len(self.engine.equations.unused) :][: len(self.design.active)]
        own[:, trait] += (weights @ self.centred.basis).T.toarray() * self._scale(solution)[trait]
