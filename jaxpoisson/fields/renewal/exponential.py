"""The exponential field, which is one waiting time of the Poisson field."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e
from jax.typing import ArrayLike

from jaxpoisson.arrays import Scalar, floats, is_traced, require
from jaxpoisson.fields.base import Field
from jaxpoisson.fields.renewal.arrivals import exponential_fields
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.geometry.sites import Coordinates, as_sites
from jaxpoisson.kernels import Exponential, Kernel


class ExponentialField(Field):
    """An exponential field holds one waiting time at each site, with mean 1 / rate.

    It is (G₁² + G₂²) / (2 rate), for independent unit Gaussian fields G₁ and G₂ with correlation ρ.
    Its own correlation is ρ².

    Args:
        kernel, nugget: As for `PoissonField`.

    Example:
        >>> field = jp.ExponentialField(jp.kernels.Exponential(1.0))
        >>> jp.simulate(jax.random.key(0), field, 2.0, [0.0, 0.5]).shape
        (2,)

    References:
        Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the American
        Statistical Association, doi:10.1080/01621459.2022.2140053.
    """

    kernel: Kernel
    nugget: Scalar = 0.0

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        """Draw `size` fields of waiting times of mean 1 / rate, with shape (size, sites)."""
        return exponential_fields(key, samplers[0], size) / jnp.atleast_1d(rate)[None]

    @staticmethod
    def bivariate_logpdf(
        w_i: ArrayLike, w_j: ArrayLike, rate_i: ArrayLike, rate_j: ArrayLike, rho: ArrayLike
    ) -> Array:
        """Return the joint log-density of the waiting times at two sites, elementwise.

        With u = rate_i · w_i, v = rate_j · w_j and q = 1 − ρ², the density is

            rate_i · rate_j / q · exp(−(u + v) / q) · I₀(2 ρ √(u v) / q).

        Args:
            w_i, w_j: The two waiting times.
            rate_i, rate_j: The inverses of their means.
            rho: The correlation of the underlying Gaussian field, strictly between −1 and 1.

        Returns:
            The log-density, in the shape of the arguments.

        Example:
            >>> print(jp.ExponentialField.bivariate_logpdf(1.0, 2.0, 1.0, 1.0, 0.0))
            -3.0

        References:
            Kibble (1941).
        """
        _require_positive("rate_i", rate_i)
        _require_positive("rate_j", rate_j)
        require("rho", rho, lambda x: np.abs(x) < 1, "strictly between -1 and 1 for a density")
        w_i, w_j, rate_i, rate_j, rho = jnp.broadcast_arrays(*floats(w_i, w_j, rate_i, rate_j, rho))
        dependence = _log_density_ratio(rate_i * w_i, rate_j * w_j, rho)
        return _exponential_logpdf(w_i, rate_i) + _exponential_logpdf(w_j, rate_j) + dependence

    def line_logpdf(self, values: ArrayLike, rate: ArrayLike, coords: Coordinates) -> Array:
        """Return the joint log-density of `values` at distinct sites on a line, in any order.

        The field must have the exponential kernel and no nugget, which make it a Markov chain.

        Args:
            values: One waiting time a site.
            rate: The inverse of its mean: a scalar, or one value a site.
            coords: One position a site.

        Returns:
            The log-density, a scalar.

        Example:
            >>> field = jp.ExponentialField(jp.kernels.Exponential(1.0))
            >>> print(field.line_logpdf(np.array([1.0, 2.0]), 1.0, [0.0, 0.5]).round(2))
            -2.93
        """
        sites = as_sites(coords)
        self.check_sites(sites)
        if not isinstance(self.kernel, Exponential) or len(sites.axes) != 1:
            raise ValueError("the joint density needs kernels.Exponential and one coordinate.")
        require("nugget", self.nugget, lambda x: x == 0, "0 for the joint density")
        _require_positive("rate", rate)
        if np.shape(values) != (len(sites),) or np.shape(rate) not in ((), (len(sites),)):
            raise ValueError(
                f"values and rate must hold one number for each of {len(sites)} sites."
            )
        if not is_traced(sites) and len(np.unique(sites.axes[0])) < len(sites):
            raise ValueError("repeated sites have equal values and no joint density; drop them.")

        values, rate = floats(values, rate)
        (position,) = sites.from_first([sites])[0].axes
        order = jnp.argsort(position)
        unit = (rate * values)[order]
        rho = self.kernel(jnp.diff(jnp.asarray(position)[order]))
        margins = _exponential_logpdf(values, rate).sum()
        return margins + _log_density_ratio(unit[:-1], unit[1:], rho).sum()


def _require_positive(name: str, rate: ArrayLike) -> None:
    """Raise unless every element of `rate` is finite and above 0. The message calls it `name`."""
    require(name, rate, lambda x: np.isfinite(x) & (x > 0), "finite and above 0")


def _exponential_logpdf(w: Array, rate: Array) -> Array:
    """Return the log-density at `w` of the exponential distribution with mean 1 / `rate`."""
    return jnp.where(w < 0, -jnp.inf, jnp.log(rate) - rate * w)


def _log_density_ratio(a: Array, b: Array, rho: Array) -> Array:
    """Return log[f(a, b) / (f(a) f(b))] for Kibble's (1941) bivariate Exp(1) distribution.

    With r = ρ² and q = 1 − r, it is log I₀(2 √(r a b) / q) − r (a + b) / q − log q.
    """
    a, b = jnp.where(a < 0, 0, a), jnp.where(b < 0, 0, b)
    r, q = rho * rho, (1 - rho) * (1 + rho)
    # log I₀(2√s) is smooth in s, though its two factors are not at s = 0.
    s = r * a * b / (q * q)
    small = s < 1e-4
    z = 2 * jnp.sqrt(jnp.where(small, 1, s))
    taylor = s * (1 - s * (1 / 4 - s * (1 / 9 - s * 11 / 192)))
    return jnp.where(small, taylor, z + jnp.log(i0e(z))) - r * (a + b) / q - jnp.log(q)
