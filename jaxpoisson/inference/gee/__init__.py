"""The generalised estimating equation (GEE) for the coefficients of the log rate.

It also fits smooths and group effects, as penalised coefficients. Read `equation.py` first, which
solves the equation and gives the covariance of its solution. docs/methods.md has the derivations.

- `working_model.py` holds the linear model that approximates the equation at each step.
- `linearisation.py` joins the covariance of the solution to that of the other parameters.
- `decorrelation.py` multiplies by the inverse of the counts' correlation matrix.
- `priors.py` describes the normal distributions of the coefficients of smooths and groups.
- `penalty.py` estimates the variances of smooths and group effects, by REML.
- `group_effects.py` draws the errors of the predicted group effects, over which a fit averages.
- `small_sample.py` corrects the coefficients' intervals for a dependence that was estimated.
"""
