"""Samplers of the underlying Gaussian field."""
