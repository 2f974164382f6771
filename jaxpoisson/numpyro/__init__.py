"""Count fields in Bayesian models that are written in NumPyro.

Read `distribution.py` first.

- `distribution.py`: `Vecchia` and `Pairwise`, the distributions of a survey's counts.
- `adjustment.py`: `adjust`, which corrects the spread of a posterior that is built on `Pairwise`.
- `surveys.py`: how `adjust` reads and alters the `Pairwise` sites of a model's trace.
- `log_gaussian.py`: a ready-made model of the log-Gaussian field, with its exact likelihood.
"""

from jaxpoisson.numpyro.adjustment import adjust
from jaxpoisson.numpyro.distribution import Pairwise, Vecchia
from jaxpoisson.numpyro.log_gaussian import log_gaussian

__all__ = ["Pairwise", "Vecchia", "adjust", "log_gaussian"]
