"""The renewal fields, which count arrivals whose waiting times are random fields.

Read `poisson.py` first, and then `arrivals.py`, which counts the arrivals.

- `negbin.py`: the Poisson field with its rate multiplied by a gamma field.
- `erlang.py`: every k-th arrival of the Poisson field, for counts that vary less. Its pair
  probabilities are in `erlang_pair.py`, and its map from Gaussian fields in `erlang_map.py`.
- `general.py`: gamma and Weibull waiting times, for simulation only.
- `exponential.py`: the field of one waiting time.
- `count_map.py`: the map from Gaussian fields to Poisson or negative binomial counts.
- `latent.py`: the Gaussian copula that approximates that map in prediction.
- `poisson_pair.py`, `poisson_covariance.py`, `negbin_pair.py`: pair probabilities and covariances.
- `bivariate.py`: the public `bivariate_logpmf`.
- `gamma_quantiles.py`, `gamma_table.py`: gamma fields of any shape.
"""
