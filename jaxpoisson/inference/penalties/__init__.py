"""The penalised coefficients of smooths and group terms, whichever method estimates them.

- `priors.py` describes their normal distributions.
- `penalty.py` places them among a fit's estimates, and applies REML to a linear model of them.
"""
