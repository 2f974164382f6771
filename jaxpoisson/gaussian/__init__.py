"""Samplers of the underlying Gaussian field, and linear algebra on its matrices."""
