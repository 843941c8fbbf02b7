"""Pooling the estimates of several analyses of overlapping traits."""
