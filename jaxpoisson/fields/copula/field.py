"""The Gaussian copula field."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, floats, take
from jaxpoisson.fields.base import MappedField, Start
from jaxpoisson.fields.copula.covariance import count_covariance, working_covariance
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.margins import Margin, NegativeBinomial, Observed, Poisson, ZeroInflated
from jaxpoisson.fields.margins.normal_scores import Interval
from jaxpoisson.fields.start_values import shape_start, zero_start
from jaxpoisson.geometry.matrices import with_diagonal
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.parameters import Bounds
from jaxpoisson.special.rectangle import log_rectangle


class CopulaField(MappedField[Margin]):
    """A Gaussian copula field: each count has the same rank in its margin as a Gaussian field.

    The count is F⁻¹(Φ(G)), for the margin's distribution function F and a unit Gaussian field G.

    Args:
        kernel, nugget: As for `PoissonField`.
        shape: Gives negative binomial margins in place of Poisson ones.
        zero_probit: Adds excess zeros with probability Φ(zero_probit): a scalar, or one value a
            site. `rate` is then the mean before inflation.

    Example:
        >>> field = jp.CopulaField(jp.kernels.Exponential(1.0))
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[2.   1.14]
         [1.14 2.  ]]

    References:
        Kazianka and Pilz (2010); Masarotto and Varin (2012); Han and De Oliveira (2016).
    """

    kernel: Kernel
    nugget: Scalar = 0.0
    shape: Scalar | None = eqx.field(default=None, kw_only=True)
    zero_probit: Scalar | None = eqx.field(default=None, kw_only=True)

    bounds: ClassVar[Bounds] = {"nugget": (0.0, 1.0), "zero_probit": (-np.inf, np.inf)}

    @property
    def regressors(self) -> Mapping[str, str]:
        return {} if self.zero_probit is None else {"zero_": "zero_probit"}

    def margin(self, rate: Array) -> Margin:
        """Return the Poisson margin of mean `rate`, or the negative binomial if there is a `shape`.

        If there is a `zero_probit`, excess zeros are added with probability Φ(zero_probit).
        """
        base = Poisson(rate) if self.shape is None else NegativeBinomial(*floats(rate, self.shape))
        if self.zero_probit is None:
            return base
        return ZeroInflated.of(base, floats(rate, self.zero_probit)[1])

    def observe(self, margin: Margin, counts: Array) -> Observed[Margin]:
        """Return the counts with their margins, log-probabilities and intervals of normal values.

        The interval of a count n, from Φ⁻¹(F(n − 1)) to Φ⁻¹(F(n)), is stored as `extra`.
        """
        logpmf = margin.logpmf(counts)
        return Observed(margin, counts, logpmf, Interval.of(margin, counts, logpmf))

    def pair_logpmf(self, a: Observed[Margin], b: Observed[Margin], lag: Lag) -> Array:
        """Return the joint log-probability of two different counts that are `lag` apart.

        It is the probability that a standard bivariate normal, with the Gaussian field's
        correlation, falls in a rectangle. The side for a count n with distribution function F runs
        from Φ⁻¹(F(n − 1)) to Φ⁻¹(F(n)).
        """
        rectangle = log_rectangle(
            a.extra[:2], b.extra[:2], self.gaussian_correlation(lag).astype(a.logpmf.dtype)
        )
        return rectangle + a.extra.correction + b.extra.correction

    def pair_covariance(self, a: Margin, b: Margin, lag: Lag) -> Array:
        """Return the covariance of two different counts with margins `a` and `b`, `lag` apart.

        With F and G their distribution functions, and ρ the Gaussian field's correlation, it is

            Σₛ Σₜ [Φ₂(Φ⁻¹(F(s)), Φ⁻¹(G(t)); ρ) − F(s) G(t)].
        """
        return count_covariance(a, b, self.gaussian_correlation(lag))

    def working_covariance(self, a: Margin, b: Margin, lag: Lag) -> Array:
        return working_covariance(a, b, self.gaussian_correlation(lag))

    def covariance_matrix(self, margin: Margin, sites: Sites, diagonal: Array) -> Array:
        # Broadcasting rows against columns finds each site's Hermite coefficients only once.
        apart = ~jnp.eye(len(sites), dtype=bool)
        rho = jnp.where(apart, self.gaussian_correlation(Lag.between(sites, sites)), 0)
        matrix = count_covariance(take(margin, np.s_[:, None]), take(margin, np.s_[None]), rho)
        return with_diagonal(matrix, diagonal, sites)

    def count_map(self, rate: Array) -> Ranks:
        return Ranks(self.margin(rate), self.nugget)

    def draw_cost(self, max_rate: float) -> float:
        """Return 100, the rough cost of a realisation at any rate, in Gaussian fields drawn."""
        return 100

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return start values for `shape` and `zero_probit`, if the field has them.

        The shape comes from the overdispersion `spread`, which is (variance − mean) / mean². The
        probit comes from the zeros in excess of those that the fitted Poisson `mean` predicts.
        """

        def base(spread: float) -> Start:
            return Start(0.0, {}, 0.0) if self.shape is None else shape_start(spread)

        if self.zero_probit is None:
            return base(spread)
        return zero_start(counts, mean, spread, base)
