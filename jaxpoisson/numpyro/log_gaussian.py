"""The Poisson log-Gaussian field as a Bayesian model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from numpyro import distributions as dist

from jaxpoisson.arrays import require, require_counts
from jaxpoisson.fields.lognormal.field import LogGaussianField
from jaxpoisson.geometry.sites import Coordinates, Lag, as_sites
from jaxpoisson.kernels import Exponential, Kernel
from jaxpoisson.memory import require_dense


def log_gaussian(
    coords: Coordinates,
    counts: ArrayLike | None = None,
    *,
    covariates: ArrayLike | None = None,
    exposure: ArrayLike = 1.0,
    kernel: Callable[[Array], Kernel] = Exponential,
    zero_inflated: bool = False,
) -> None:
    """Run a NumPyro model of `LogGaussianField`, with its exact likelihood and weak priors.

    Z is a Gaussian field of mean 0 and variance 1. Two of its values have the correlation of
    `kernel(scale)`, times 1 − nugget. Given Z, the counts are independent and Poisson, with::

        rate = exposure · exp(intercept + covariates · coefficients + sd · Z)

    If `zero_inflated`, each count is replaced by 0 with probability Φ(zero_probit), independently.
    The priors are:

    - `intercept` and `coefficients`: normal, with mean 0 and standard deviations 10 and 2.5.
    - `sd`, whose square is `variance`: exponential with mean 1.
    - `scale`: log-normal, with median d / 5 and log standard deviation 1.
    - `nugget`: Beta(1, 2).
    - `zero_probit`: standard normal.

    Here d is the mean distance between the sites. `rate` is recorded for each site. Pass the model
    through `numpyro.handlers.condition` to fix a value. Each evaluation factorises a matrix of all
    the sites, which suits up to a few hundred.

    Args:
        coords: An array with one row a site, or `Sites`.
        counts: One count a site, or None to simulate them.
        covariates: A matrix with a row a site. Standardise its columns, for the prior's sake.
        exposure: A factor on the rate: a scalar, or one value a site.
        kernel: Builds the kernel from its scale.
        zero_inflated: Whether there are independent excess zeros.

    Example:
        >>> from numpyro import handlers
        >>> model = handlers.seed(jp.numpyro.log_gaussian, 0)
        >>> handlers.trace(model).get_trace([0.0, 0.5])["counts"]["value"].shape
        (2,)

    References:
        Diggle, Tawn and Moyeed (1998), Model-based geostatistics.
    """
    sites = as_sites(coords)
    if kernel(jnp.ones(())).is_stationary:
        (sites,) = sites.from_first([sites])
    n, sites = len(sites), jax.tree.map(jnp.asarray, sites)
    require_dense(n, "the log-Gaussian model", "Use Pairwise with a LogGaussianField.", 10)
    require("exposure", exposure, lambda x: np.isfinite(x) & (x > 0), "finite and above 0")
    if counts is not None:
        require_counts(counts, n)

    log_rate = numpyro.sample("intercept", dist.Normal(0, 10))
    if covariates is not None:
        if jnp.ndim(covariates) != 2 or jnp.shape(covariates)[0] != n:
            raise ValueError(f"covariates must have shape ({n}, k); got {jnp.shape(covariates)}.")
        prior = dist.Normal(0, 2.5).expand(jnp.shape(covariates)[1:]).to_event(1)
        coefficients = numpyro.sample("coefficients", prior)
        log_rate += jnp.matmul(jnp.asarray(covariates), coefficients, precision="highest")

    sd = numpyro.sample("sd", dist.Exponential(1))
    distance = Lag.between(sites, sites).distance
    typical = jnp.mean(distance, where=jnp.isfinite(distance)) / 5
    scale = numpyro.sample("scale", dist.LogNormal(jnp.log(typical), 1))
    nugget = numpyro.sample("nugget", dist.Beta(1, 2))
    field = LogGaussianField(
        kernel(scale), nugget, variance=numpyro.deterministic("variance", sd**2)
    )
    field.check_sites(sites)
    matrix = field.gaussian_matrix(sites)
    matrix += n * jnp.finfo(matrix.dtype).eps * jnp.eye(n, dtype=matrix.dtype)  # against rounding
    whitened = numpyro.sample("white", dist.Normal(0, 1).expand((n,)).to_event(1))
    log_rate += sd * jnp.matmul(jnp.linalg.cholesky(matrix), whitened, precision="highest")
    rate = numpyro.deterministic("rate", exposure * jnp.exp(log_rate))

    margin: dist.Distribution = dist.Poisson(rate)
    if zero_inflated:
        margin = dist.ZeroInflatedPoisson(
            ndtr(numpyro.sample("zero_probit", dist.Normal(0, 1))), rate
        )
    with numpyro.plate("site", n):
        numpyro.sample("counts", margin, obs=counts)
