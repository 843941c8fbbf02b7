"""Fits, draws and studies as netCDF files. docs/results.md describes the format."""

from bayespen.store.files import load, save

__all__ = ["load", "save"]
