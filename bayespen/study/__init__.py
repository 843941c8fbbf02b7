"""Simulated data, and the risk of estimators on them."""

from bayespen.study.examples import example
from bayespen.study.simulate import simulate, simulate_half_sibs

__all__ = ["example", "simulate", "simulate_half_sibs"]
