"""Tables and plots of results."""

from bayespen.report.comparison import Comparison, compare
from bayespen.report.intervals import interval

__all__ = ["Comparison", "compare", "interval"]
