"""Predictive distributions of counts and of their totals, by expectation propagation.

A field's latent representation makes each count depend on one or more standard Gaussian fields at
its site. Expectation propagation (Minka 2001) replaces each observed count by a pseudo-observation:
a value of the Gaussian field plus independent normal noise. Kriging from the pseudo-observations
gives a normal posterior of the fields at a new site, and that gives the distribution of its count.
Read `conditioning.py` first, and then `distribution.py`. The same code serves a fit's NumPy arrays
and a user's traced ones, through `runtime/chunks.py`.

- `conditioning.py`: the Gaussian fields given the counts, as pure functions.
- `distribution.py`: the public `predictive`.
- `posterior.py`: that conditioning on all observations or on near ones, a chunk of sites at a time.
- `moments.py`: the record of the posterior means, variances and kriging weights.
- `forecast.py`: the counts' means, quantiles, probabilities and scores, given that posterior.
- `mixture.py`: those figures when the log rates are uncertain too, as in a new group.
- `draws.py`: joint draws of the counts.
- `total.py`: the mean and the mean squared error of a sum of counts.
- `sensitivity.py`: the gradient of each predicted count in the parameters.
- `weighted_sums.py`: the variance of a weighted sum of the Gaussian fields, for totals.
- `cells.py`: the variance of a Gaussian field's average over a grid cell, for totals.
"""
