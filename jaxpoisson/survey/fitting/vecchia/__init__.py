"""All of `method="vecchia"`: a fit that maximises Vecchia's likelihood in every parameter.

Read `estimation.py` first, which runs a fit.

- `search.py` finds the maximum, and with smooths or groups that of the marginal likelihood too.
- `priors.py` has the weak prior that keeps the fit off the likelihood's ridge.
- `errors.py` works out the standard errors from the Hessian and the terms' gradients.
"""
