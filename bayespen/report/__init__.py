"""Tables and plots of results."""

from bayespen.report.comparison import Comparison, compare

__all__ = ["Comparison", "compare"]
