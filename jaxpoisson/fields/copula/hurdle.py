"""The Gaussian copula with hurdle margins, which model the zeros apart from the other counts."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from jaxpoisson.fields.base import Start
from jaxpoisson.fields.copula.truncated import TruncatedCopula


class HurdleCopula(TruncatedCopula):
    """A Gaussian copula field whose count is 0 with probability Φ(`zero_probit`).

    Otherwise it is a truncated Poisson or negative binomial count of the given `rate`. So a hurdle
    is the zero inflation of a margin that has no zeros of its own, and can have fewer zeros than
    the plain family as well as more.
    """

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return the probit of the share of zeros, and start values for the positive counts."""
        share = (np.sum(counts == 0) + 0.5) / (len(counts) + 1)
        base = super().start_values(counts, mean, spread * (1 - share) - share)
        return replace(base, values={**base.values, "zero_probit": float(ndtri(share))})
