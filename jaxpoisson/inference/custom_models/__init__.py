"""Estimates and standard errors for a model that the user writes as a JAX function.

Read `estimation.py` first: its `estimate` maximises a likelihood over any pytree of parameters.
Then `sandwich.py` gives the covariance H⁻¹ J H⁻¹ of those estimates. `likelihood.py` evaluates the
pairwise likelihood, or Vecchia's, for both.
"""
