"""The dependence of a Gaussian copula field, whatever its margins are."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, take
from jaxpoisson.fields.base import MappedField
from jaxpoisson.fields.copula.covariance import count_covariance, working_covariance
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.margins import Margin, Observed
from jaxpoisson.fields.margins.normal_scores import Interval
from jaxpoisson.geometry.matrices import with_diagonal
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.special.rectangle import log_rectangle


class Copula(MappedField[Margin]):
    """The base of the fields whose count is F⁻¹(Φ(G)), for a unit Gaussian field G.

    F is the distribution function of the margin. A subclass declares the margin's parameters, and
    writes `margin` and `start_values`.
    """

    kernel: Kernel
    nugget: Scalar = 0.0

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
        return with_diagonal(matrix, diagonal, sites.present)

    def count_map(self, rate: Array) -> Ranks:
        return Ranks(self.margin(rate), self.nugget)

    def draw_cost(self, max_rate: float) -> float:
        """Return 100, the rough cost of a realisation at any rate, in Gaussian fields drawn."""
        return 100
