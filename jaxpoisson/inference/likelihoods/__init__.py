"""The objectives that can be maximised, each a JAX function of a field, its rates and the counts.

Read `pairwise.py` first: it has the pairwise likelihood, the default. The others are:

- `vecchia.py`: the likelihood of a whole survey, as a product of each count given earlier ones.
- `vecchia_information.py`: its information on the coefficients of linear predictors.
- `base.py`: `Estimator`, which describes an objective to a fit.
- `estimators.py`: the table of estimators that `method=` names.
- `gaussian.py`: normal likelihoods with the counts' mean and covariance, pairwise and whole.
- `multinormal.py`: the multivariate normal log-density and its gradient.
- `particles/`: the full likelihood of any built-in field, by a particle filter.
- `ghk.py`: the full likelihood of a copula field, by simulation.
- `laplace.py`: the full likelihood of a log-Gaussian field, by Laplace's approximation.
"""
