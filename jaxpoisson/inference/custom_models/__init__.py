"""Estimates and standard errors for a model that the user writes as a JAX function."""
