"""Predictive distributions of counts and of their totals, by expectation propagation.

A field's latent representation makes each count depend on one or more standard Gaussian fields at
its site. Expectation propagation (Minka 2001) replaces each observed count by a pseudo-observation:
a value of the Gaussian field plus independent normal noise. Kriging from the pseudo-observations
gives a normal posterior of the fields at a new site, and that gives the distribution of its count.
Read `posterior.py` first, and then `forecast.py`.

- `posterior.py`: the posterior of the Gaussian fields, and the choice of the dense or local method.
- `forecast.py`: the counts' means, quantiles, probabilities and scores, given that posterior.
- `mixture.py`: those figures when the log rates are uncertain too, as in a new group.
- `total.py`: the mean and the mean squared error of a sum of counts.
- `sensitivity.py`: the change of such a sum with the parameters.
- `weighted_sums.py`: the variance of a weighted sum of the Gaussian fields, for totals.
- `cells.py`: the variance of a Gaussian field's average over a grid cell, for totals.
- `sequential.py`: the log score of predicting each count from earlier ones, for calibration.
- `places.py`: sites with their latent representation, called places, and their correlations.
- `observations.py`: observed counts, and their pseudo-observations.
- `moments.py`: the record of the posterior means and variances.
- `dense.py`: conditioning on all observations.
- `tiled.py`: large correlation matrices, in tiles of a fixed shape.
- `local.py`: conditioning each site on its nearest observations.
- `local_programs.py`: the compiled programs of that local method.
"""
