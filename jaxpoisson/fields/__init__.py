"""The random fields: each one's margin, pair probability, covariance and map to counts.

Read `base.py` first, for what every field provides, and then `renewal/poisson.py`.

- `renewal/`, `copula/`, `lognormal/`: the three kinds of dependence, each with its fields.
- `zero_inflated.py`: excess zeros over any count field.
- `margins/`: the distribution of the count at one site.
- `count_map.py`: the one description of how a field's counts follow from Gaussian fields.
- `latent.py`: the count maps of the Gaussian copula and of excess zeros.
- `latent_sites.py`: sites with those maps, and the Gaussian fields' correlations between them.
- `observations.py`: the counts at such sites, and the Gaussian data that stand in for them.
- `simulation.py`, `covariance.py`: the public `simulate` and `covariance`.
- `correlation_blocks.py`: the counts' covariances in blocks of a fixed size, for fits.
- `families.py`: the fields that `fit` offers by name.
- `start_values.py`: start values for a shape, an order and excess zeros.
- `frame.py`: the coordinates in which a kernel gets the sites.
- `parts.py`: functions that select part of a field, or compute its moments.
- `expectations.py`: the expected count and its parts, with their derivatives.
- `field_at_sites.py`: a field together with its rates and sites.
"""
