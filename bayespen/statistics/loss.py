"""The losses of James and Stein (1961), for stacks of plain matrices."""

import numpy as np

from bayespen.arrays import Array, diagonal, transpose


def entropy_loss(truth: Array, estimate: Array) -> Array:
    """Return tr(Σ⁻¹Σ̂) − log|Σ⁻¹Σ̂| − q; infinite for a singular estimate."""
    ratio = np.linalg.inv(truth) @ estimate
    return diagonal(ratio).sum(axis=-1) - np.linalg.slogdet(ratio)[1] - truth.shape[-1]


def quadratic_loss(truth: Array, estimate: Array) -> Array:
    """Return tr(Σ⁻¹Σ̂ − I)²."""
    error = np.linalg.inv(truth) @ estimate - np.eye(truth.shape[-1])
    return (error * transpose(error)).sum(axis=(-1, -2))
