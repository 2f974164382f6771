"""The public function `predictive`, and the distribution of new counts that it returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from scipy import special

from jaxpoisson.arrays import PyTree, is_traced, namespace, require, require_whole
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import LatentSites, as_floats
from jaxpoisson.fields.parts import without_kernel
from jaxpoisson.fields.simulation import sample_size
from jaxpoisson.geometry.sites import Coordinates
from jaxpoisson.prediction.neighbors import most_correlated
from jaxpoisson.prediction.predictive.draws import approximate_draws, noise_shape
from jaxpoisson.prediction.predictive.forecast import Forecast
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.posterior import MOST_MISMATCH, Posterior
from jaxpoisson.prediction.predictive.total import Totals
from jaxpoisson.prediction.request import checked_sites
from jaxpoisson.runtime.chunks import traced_or_chunked

_LARGEST = 2.0**31  # stands for an infinite count


class Predictive(eqx.Module):
    """The distribution of the counts at new sites, given those of a survey.

    It is the pytree that `predictive` returns. The argument of `log_prob`, `cdf` and `quantile` is
    a scalar, or has the sites along its last axis, and these treat each site on its own. `sample`
    and `total` allow for the dependence between the sites.

    Attributes:
        mean, variance: The moments of each site's count.
        converged: Whether the conditioning found a solution. Outside `jit`, there is a warning if
            it did not.
    """

    converged: Array
    _forecast: Forecast
    _posterior: Posterior
    _latent_sites: LatentSites
    _near: Array | None  # the observations that each site uses, or None for all

    @property
    def mean(self) -> Array:
        return self._forecast.mean

    @property
    def variance(self) -> Array:
        return self._forecast.variance

    def log_prob(self, counts: ArrayLike) -> Array:
        """Return the log-probability of a count at each site, which is −∞ if it cannot occur."""
        return _log_prob(self._forecast, self._by_site("counts", counts))

    def cdf(self, counts: ArrayLike) -> Array:
        """Return the probability that each site's count is at most `counts`."""
        return _cdf(self._forecast, self._by_site("counts", counts))

    def quantile(self, level: ArrayLike) -> Array:
        """Return the least count at each site whose `cdf` reaches `level`, between 0 and 1.

        Under `jit`, a quantile that is invalid or would not fit 32 bits is −1.
        """
        require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        found = _quantile(self._forecast, self._by_site("level", level))
        require("each quantile", found, lambda x: x >= 0, "below 2³¹, which needs smaller rates")
        return found

    def sample(self, key: Array, sample_shape: int | tuple[int, ...] = ()) -> Array:
        """Return joint draws of the counts, with the axes of `sample_shape` and then the sites.

        The observed and new sites together need a dense matrix. Outside `jit`, more than 3,000 of
        them get Vecchia's approximation to it.
        """
        shape, size = sample_size(sample_shape, len(self.mean))
        if not size:
            return jnp.zeros((*shape, len(self.mean)), jnp.int32)
        noise = jax.random.normal(key, noise_shape(self._posterior, self._latent_sites, size))
        return _sample(self._posterior, self._latent_sites, self._near, noise).reshape(*shape, -1)

    def total(self, weights: ArrayLike = 1.0) -> tuple[Array, Array]:
        """Return the mean and the variance of the sum of the counts, each times its weight.

        The covariances between sites come from taking the counts as linear in the Gaussian fields.
        That understates the variance, by about a tenth for close sites with excess zeros. `sample`
        has no such error.
        """
        if np.shape(weights) not in ((), self.mean.shape):
            raise ValueError(
                f"weights must be a scalar or hold one value for each of the {len(self.mean)} "
                f"sites; got shape {np.shape(weights)}. Use jax.vmap for several totals."
            )
        require("weights", weights, np.isfinite, "finite")
        return _total(
            self._posterior, self._latent_sites, self._near, self._by_site("weights", weights)
        )

    def _by_site(self, name: str, values: ArrayLike) -> PyTree:
        """Return the argument called `name` as floats, if it can broadcast against the sites."""
        values = (jnp if is_traced(values) else np).array(values, float)
        if self.mean.ndim > 1:
            raise ValueError("this is a batch of predictions; call its methods within jax.vmap.")
        if values.shape[-1:] not in ((), (1,), self.mean.shape):
            raise ValueError(
                f"{name} must have one value, or one for each of the {len(self.mean)} sites, along "
                f"its last axis; got shape {values.shape}."
            )
        require(name, values, lambda x: ~np.isnan(x), "numbers")
        return values


def predictive(
    field: CountField,
    rate: ArrayLike,
    counts: ArrayLike,
    coords: Coordinates,
    new_rate: ArrayLike,
    new_coords: Coordinates,
    *,
    new_field: CountField | None = None,
    neighbors: int | None = None,
) -> Predictive:
    """Return the distribution of the counts at new sites, given observed ones.

    This is the predictor of `Fit.predict`. It conditions the Gaussian fields behind the counts by
    expectation propagation. A renewal field, such as `PoissonField`, is predicted through the
    Gaussian copula that has the same margins and nearly the same dependence.

    JAX can differentiate the result in the field's parameters, the rates and both sets of
    coordinates.

    Args:
        field: The count field, whose parameters are treated as known.
        rate, counts, coords: The rates (or one for all), counts and sites of the observations.
        new_rate, new_coords: The rates (or one for all) and sites of the counts to predict.
        new_field: The field at the new sites, if it has an attribute that varies by site, such as
            `zero_probit`.
        neighbors: Condition each site on only this many observations, the most correlated with it.
            By default it is conditioned on all, which suits up to a few thousand.

    Returns:
        A pytree with the attributes `mean`, `variance` and `converged`, and the methods `log_prob`,
        `cdf`, `quantile`, `sample` for joint draws, and `total` for a weighted sum.

    Example:
        >>> field = jp.CopulaField(jp.kernels.Exponential(1.0))
        >>> found = jp.predictive(field, 2.0, np.array([5, 1]), [0.0, 0.5], 2.0, [0.1, 3.0])
        >>> print(found.mean.round(1), found.quantile(0.9))
        [4.  1.9] [5 4]

    References:
        Minka (2001), Expectation propagation for approximate Bayesian inference.
    """
    new_field = field if new_field is None else new_field
    field, (sites, new_sites) = checked_sites(
        "prediction", field, rate, counts, coords, new_field, new_rate, new_coords
    )
    if not len(new_sites):
        raise ValueError("prediction needs at least one new site.")
    rate, new_rate, counts = (namespace(x).asarray(x, float) for x in (rate, new_rate, counts))
    near = None
    if neighbors is not None:
        require_whole("neighbors", neighbors, 1)
        with jax.ensure_compile_time_eval():
            k = min(int(neighbors), len(sites))
            near = most_correlated(as_floats(field.kernel), sites, new_sites, k)
    new = FieldAtSites(without_kernel(new_field), new_rate, new_sites)
    found = _predictive(FieldAtSites(field, rate, sites), counts, new, near)
    if not is_traced(found) and not np.isfinite(found.mean).all():
        raise ValueError(
            f"the prediction at new site {np.argmin(np.isfinite(found.mean))} is not finite: the "
            "rates are too large, or an observed count cannot occur at its rate."
        )
    return found


@traced_or_chunked
def _predictive(
    observed: FieldAtSites, counts: Array, new: FieldAtSites, near: Array | None
) -> Predictive:
    """Return the distribution at the sites `new`, given all `counts` or the rows `near` of them."""
    old, latent_sites = observed.latent_sites(), new.latent_sites()
    method, k = ("dense", 1) if near is None else ("local", near.shape[1])
    posterior = Posterior(observed.field.kernel, old, counts, method, k)
    fields = LatentMoments.joined(posterior.at(latent_sites, near=near))
    converged = (fields.mismatch <= MOST_MISMATCH).all()
    return Predictive(converged, Forecast([fields]), posterior, latent_sites, near)


@traced_or_chunked
def _log_prob(forecast: Forecast, counts: Array) -> Array:
    """Return the log-probability of `counts` under the forecast."""
    return forecast.logpmf(counts)


@traced_or_chunked
def _cdf(forecast: Forecast, counts: Array) -> Array:
    """Return the forecast's distribution function at `counts`, which may be any numbers."""
    xp = namespace(counts)
    return xp.exp(forecast.log_tails(xp.floor(counts.clip(-1, _LARGEST)))[0])


@traced_or_chunked
def _quantile(forecast: Forecast, level: Array) -> Array:
    """Return the forecast's quantiles at `level`."""
    return forecast.at_score((ndtri if is_traced(level) else special.ndtri)(level))


@traced_or_chunked
def _sample(
    posterior: Posterior, latent_sites: LatentSites, near: Array | None, noise: Array
) -> Array:
    """Return joint draws of the counts at some sites, one for each column of the normal `noise`."""
    return approximate_draws(noise, posterior, latent_sites, near=near)


@traced_or_chunked
def _total(
    posterior: Posterior, latent_sites: LatentSites, near: Array | None, weights: Array
) -> tuple[Array, Array]:
    """Return the mean and the variance of the weighted sum of the counts at `latent_sites`."""
    ones = np.ones(len(latent_sites.sites))
    totals = Totals(posterior, latent_sites, (0 * ones).astype(int), ones, weights * ones, near)
    return totals.mean[0], totals.mse({0: 1})
