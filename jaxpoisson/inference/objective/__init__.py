"""The objective of a fit as a function of its vector of estimates, and its maximum.

Read `problem.py` first: it maps the estimates to a field and its rates. The others are:

- `pair_likelihood.py`: the value and derivatives of a sum over pairs, by compiled blocks.
- `whole_likelihood.py`: the value and derivatives of an objective that takes all sites at once.
- `vecchia_likelihood.py`: Vecchia's likelihood, and its information on the coefficients.
- `marginal.py`: its integral over the coefficients of smooths and groups.
- `differences.py`: the Hessian of either, from differences of the exact gradient.
- `averaged.py`: a pairwise objective averaged over draws of an error in each log rate.
- `maximum.py`: the search for the maximum, from further starts where one may not be enough.
"""
