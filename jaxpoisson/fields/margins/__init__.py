"""Margins: the distribution of the count at each site, taken on its own.

Read `distributions.py` first, for the base class and the common distributions. `normal_scores.py`
converts between counts and normal values of the same rank. `ranked.py` has the predictive
distribution under a Gaussian copula, and `erlang.py` the margin that varies less than the Poisson.
"""

from jaxpoisson.fields.margins.distributions import (
    Margin,
    NegativeBinomial,
    Observed,
    Poisson,
    ZeroInflated,
)

__all__ = ["Margin", "NegativeBinomial", "Observed", "Poisson", "ZeroInflated"]
