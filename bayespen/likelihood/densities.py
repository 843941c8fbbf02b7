"""Compile the log density of a response family, for the fit and the sampler alike."""

from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import NumbaError

from bayespen.errors import InputError
from bayespen.kernels.compiler import kernel
from bayespen.kernels.pointers import NUMBER, Bound
from bayespen.model.responses import ResponseFamily

_ARGUMENTS = (NUMBER, NUMBER, NUMBER)


@kernel
def _unused(_y: float, _latent: float, _size: float) -> tuple[float, float]:
    return np.nan, np.nan


@cache
def _compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    own = kernel(method)
    if len(signature(method).parameters) > 3:
        return own

    def without_size(family: Any, y: float, latent: float, _size: float) -> Any:
        return own(family, y, latent)

    # It is the user's function, which is not kept on disk.
    without_size.__module__ = method.__module__
    return kernel(without_size)


def compiled_density(family: ResponseFamily) -> Bound:
    """Return a family's `log_density` as a kernel of the record, its latent value and its size."""
    if family.observed != "by density":
        return Bound(_unused, None, _ARGUMENTS)
    density = Bound(_compiled(type(family).log_density), family, _ARGUMENTS)
    name = f"{type(family).__name__}.log_density"
    try:
        result = density.kind.result
    except NumbaError as error:
        raise InputError(
            f"numba cannot compile {name}. It may use its arguments, the class's numeric "
            "fields, and the functions of math."
        ) from error
    if result != types.UniTuple(NUMBER, 2):
        raise InputError(f"{name} must return two floats, a value and its derivative: {result}.")
    return density
