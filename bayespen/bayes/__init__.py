"""The posterior under each penalty's prior. PyMC itself is imported by `graph` alone."""

from bayespen.bayes.sampling import sample

__all__ = ["sample"]
