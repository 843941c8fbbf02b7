"""The posterior as a PyMC model, and the pieces that the building blocks share with it.

The transform and each factor of a `Density` become small PyTensor operations that call the
compiled kernels, so the graph stays tiny.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayespen.arrays import (
    Array,
    canonical,
    pack,
    pack_gradient,
    symmetrize,
    unpack,
    unpack_gradient,
)
from bayespen.bayes.density import LIKELIHOOD, PENALTY, Density
from bayespen.bayes.target import refuse_parameters, target_for
from bayespen.errors import InputError
from bayespen.kernels.factors import Point, value_and_gradient
from bayespen.kernels.pointers import Bound
from bayespen.model import Model, check_model
from bayespen.penalties.base import Penalty
from bayespen.statistics.labels import Labels
from bayespen.statistics.variables import COMPONENT, MATRIX, TRAIT
from bayespen.tuning.rules import Rule

with warnings.catch_warnings():
    # ArviZ 0.23 announces its next version whenever it is imported.
    warnings.simplefilter("ignore", FutureWarning)
    import pymc as pm
    import pytensor.tensor as pt
    from pymc.logprob.transforms import Transform
    from pytensor.gradient import grad_not_implemented
    from pytensor.graph.basic import Apply
    from pytensor.graph.op import Op

# The factors that a PyMC model has as potentials. The others make up the base measure.
_POTENTIALS = LIKELIHOOD, PENALTY


def current_model() -> pm.Model:
    """Return the model whose ``with`` block this is."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("Call this inside a PyMC model: with pm.Model(): ...")
    return model


class Call(Op):
    """A function from vectors to a vector of known size, with its vector-Jacobian product."""

    def __init__(
        self,
        function: Callable[..., Array],
        size: int,
        backward: Callable[..., Array] | None = None,
    ) -> None:
        self.function, self.size, self.backward = function, size, backward

    def make_node(self, *inputs: Any) -> Apply:
        """Build the node."""
        vectors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, vectors, [pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        """Call the function. Where it cannot be computed it is NaN, which samplers reject."""
        try:
            with np.errstate(all="ignore"):
                result = self.function(*(np.array(value, dtype=float) for value in inputs))
        except np.linalg.LinAlgError:
            result = np.full(self.size, np.nan)
        output_storage[0][0] = np.array(result, dtype=float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the vector-Jacobian product."""
        if self.backward is None:
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        return [Call(self.backward, inputs[0].type.shape[0])(inputs[0], cotangents[0])]

    # PyTensor 2 knows the method by this name, and PyTensor 3 warns if it is defined.
    if not hasattr(Op, "pullback"):
        L_op: Any = pullback


class WithGradient(Call):
    """A scalar function that yields its gradient in the same call: [value, *gradient]."""

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient, which the forward call has computed."""
        return [cotangents[0][0] * outputs[0][1:]]

    if not hasattr(Op, "pullback"):
        L_op = pullback


def scalar(function: Callable[[Array], tuple[Any, Array]], vector: Any, size: int) -> Any:
    """Apply a function that returns a value and its gradient."""
    joined: Any = WithGradient(lambda x: np.append(*function(x)), size + 1)(vector)
    return pt.switch(pt.isnan(joined[0]), -np.inf, joined[0])


def elements_at(density: Density, coordinates: Any) -> Any:
    """Return the distinct elements of the matrices at a vector of a density's coordinates."""
    centre, transform = density.matrices(np.zeros(density.size)), density.transform

    def backward(u: Array, by_elements: Array) -> Array:
        z = density.centre + density.axes @ u
        by_matrices = np.ascontiguousarray(unpack_gradient(by_elements, centre.shape[-1]))
        saved = transform.forward(z).saved
        # The backward pass always adds the gradient of the measure.
        both, own = (
            transform.backward(z, saved, Point(by, np.empty(0)))
            for by in (by_matrices, 0.0 * by_matrices)
        )
        return (both - own) @ density.axes

    to_elements = Call(lambda u: pack(density.matrices(u)), len(pack(centre)), backward)
    return to_elements(pt.specify_shape(coordinates, (density.size,)))


def _eigenvalues(traits: int) -> Call:
    def decompose(elements: Array) -> tuple[Array, Array]:
        matrices = unpack(elements, traits)
        return canonical(matrices[0], matrices.sum(axis=0))

    def backward(elements: Array, weights: Array) -> Array:
        values, vectors = decompose(elements)
        gradient = (
            np.zeros(unpack(elements, traits).shape) - vectors * (weights * values) @ vectors.T
        )
        gradient[0] += vectors * weights @ vectors.T
        return pack_gradient(symmetrize(gradient))

    return Call(lambda elements: decompose(elements)[0], traits, backward)


def name_variables(labels: Labels, reported: Any, elements: Any) -> None:
    """Add the named variables, given the elements as reported and in standard units."""
    shape, size = labels.components, len(labels.traits)
    matrices = (reported * shape.live)[unpack(np.arange(len(shape.live)), shape.order)]
    for part in labels.parts:
        pm.Deterministic(part.name, part.of(matrices), dims=part.dims)

    def views(standard: Array) -> Array:
        summary, once = (
            shape.summary(standard),
            shape.summary(standard / labels.units)[..., 0, :, :],
        )
        total = labels.phenotypic(standard)
        return np.stack([once, total - once, summary[..., 0, :, :], summary.sum(axis=-3)], axis=-3)

    table = shape.tabulated(views).matrix
    viewed = pt.dot(table, elements)
    genetic, rest, own, total = (viewed[at] for at in unpack(np.arange(len(table)), size))
    pm.Deterministic("phenotypic", genetic + rest, dims=MATRIX)
    if not shape.genetic:
        return
    pm.Deterministic("heritability", pt.diagonal(own) / pt.diagonal(total), dims=TRAIT)
    deviations = pt.sqrt(pt.diagonal(genetic))
    pm.Deterministic("genetic_correlation", genetic / pt.outer(deviations, deviations), dims=MATRIX)
    pm.Deterministic(
        "canonical_eigenvalues", _eigenvalues(size)(viewed[: len(table) // 2]), dims=COMPONENT
    )


class _Coordinates(Transform):
    """A density's transform for PyMC, whose Jacobian term is the whole base measure.

    PyMC leaves that term out when it looks for the mode and puts it in when it samples. So the
    mode is the penalized estimate, and the draws follow the posterior.
    """

    name = "coordinates"

    def __init__(self, density: Density, traits: int, units: Array) -> None:
        self.measure, self.traits, self.units = density.without(*_POTENTIALS), traits, units

    def backward(self, value: Any, *inputs: Any) -> Any:
        # PyMC names the directions the other way round.
        return elements_at(self.measure, value) / self.units

    def forward(self, value: Any, *inputs: Any) -> Any:
        density = self.measure

        def to_coordinates(elements: Array) -> Array:
            z = density.transform.inverse(unpack(elements, self.traits))
            return np.linalg.solve(density.axes, z - density.centre)

        return Call(to_coordinates, density.size)(value * self.units)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return scalar(self.measure, value, self.measure.size)


def _of_elements(factor: Bound, traits: int, elements: Array) -> tuple[float, Array]:
    value, gradient = value_and_gradient(factor, unpack(elements, traits))
    return value, pack_gradient(gradient)


def to_pymc(
    model: Model,
    penalty: str | Penalty | None = None,
    *,
    psi: float | Sequence[float] | None = None,
    tuning: str | Rule | None = None,
) -> "pm.Model":
    """Return the posterior as a PyMC model, to inspect or to extend.

    Its free variable ``covariances`` holds the distinct elements of all matrices. The potentials
    ``reml`` and ``penalty`` are log L and −½ψ𝒫. Each term, ``phenotypic``, ``heritability``,
    ``genetic_correlation`` and ``canonical_eigenvalues`` is a differentiable variable on which
    further potentials can be placed.

    Parameters
    ----------
    model
        The data and the model, whose traits must be normal.
    penalty, psi, tuning
        As for `fit`.

    Returns
    -------
    pymc.Model
        `sample` takes it, and ``pymc.find_MAP`` gives the penalized estimate.
    """
    check_model(model)
    if model.design.responses:
        raise InputError(
            "to_pymc integrates the effects out, which is exact only for normal traits. Use "
            "sample, or build a PyMC model from the blocks in bayespen.distributions."
        )
    refuse_parameters(model, "A PyMC model")
    target = target_for(model, penalty, psi, tuning, dense=True)
    density, labels, traits = target.density, target.labels, model.design.components.order
    size, centre = len(labels.components.live), density.matrices(np.zeros(density.size))
    units = pack(np.broadcast_to(labels.units, centre.shape))
    with pm.Model(coords=labels.coords) as graph:
        reported = pm.Flat(
            "covariances",
            shape=size,
            default_transform=_Coordinates(density, traits, units),
            initval=pack(centre) / units,
        )
        elements = reported * units
        for name in filter(density.factors.__contains__, _POTENTIALS):
            function = partial(_of_elements, density.factors[name], traits)
            pm.Potential(name, scalar(function, elements, size))
        name_variables(labels, reported, elements)
    graph.bayespen = target
    return graph
