"""The REML likelihood: three engines behind one protocol."""

from bayespen.likelihood.base import Engine, Evaluation
from bayespen.likelihood.choice import engine_for

__all__ = ["Engine", "Evaluation", "engine_for"]
