"""Compiled linear algebra on plain arrays, shared by the engines, the optimizer and the sampler."""
