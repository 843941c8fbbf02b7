"""Functions of covariance matrices, for estimates and for draws alike."""
