"""The fields inside NumPyro models."""

from jaxpoisson.numpyro.adjustment import adjust
from jaxpoisson.numpyro.distribution import Pairwise
from jaxpoisson.numpyro.log_gaussian import log_gaussian

__all__ = ["Pairwise", "adjust", "log_gaussian"]
