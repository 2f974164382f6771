"""The Gaussian copula fields, whose counts have the same ranks as one Gaussian field.

Read `base.py` first, which has all that does not depend on the margin. `covariance.py` computes the
covariance of two counts. Each other file gives the copula a margin, and has an entry in
`fields/families.py`.

- `field.py`: the public field, with Poisson or negative binomial margins and any excess zeros.
- `nbinom1.py`: a variance in proportion to the mean.
- `truncated.py`: no zeros.
- `hurdle.py`: zeros that have a model of their own.
- `binomial.py`: successes out of a number of trials.
- `erlang.py`: less variation than the Poisson distribution has.
"""
