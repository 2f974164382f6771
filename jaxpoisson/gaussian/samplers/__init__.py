"""Samplers of the Gaussian field."""
