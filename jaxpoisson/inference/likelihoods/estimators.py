"""The estimators that a fit can be given by name."""

import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import choose
from jaxpoisson.fields.base import CountField
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.likelihoods import gaussian, ghk, laplace
from jaxpoisson.inference.likelihoods.base import Estimator
from jaxpoisson.inference.likelihoods.gaussian import NORMAL_PAIRS
from jaxpoisson.inference.likelihoods.pairwise import EXACT_PAIRS
from jaxpoisson.messages import brief

ESTIMATORS = {
    "pairwise": Estimator(title="pairwise likelihood", loglik=EXACT_PAIRS.total, term=EXACT_PAIRS),
    "gee": Estimator(
        title="pairwise likelihood and GEE",
        loglik=EXACT_PAIRS.total,
        procedure="gee",
        term=EXACT_PAIRS,
        refines_coefficients=True,
    ),
    "vecchia": Estimator(title="Vecchia's likelihood", procedure="vecchia", full=True),
    "gaussian_pairwise": Estimator(
        title="Gaussian pairwise likelihood", loglik=NORMAL_PAIRS.total, term=NORMAL_PAIRS
    ),
    "gaussian_ml": Estimator(
        title="Gaussian likelihood", loglik=gaussian.loglik, by_site=gaussian.by_site, dense=True
    ),
}


def _independent(field: CountField, rate: Array, counts: Array, sites: Sites, _: object) -> Array:
    """Return the sum of the counts' marginal log-probabilities, which ignores dependence."""
    return jnp.where(sites.present, field.margin(rate).logpmf(counts), 0).sum()


# The regression that ignores dependence, with which fits are compared. The estimating equation fits
# any smooths and groups in it.
INDEPENDENCE = Estimator(
    title="the independence likelihood", loglik=_independent, procedure="gee", full=True
)


# What method="ml" means for each kind of dependence.
_FULL = {
    "renewal": Estimator(title="its exact likelihood", procedure="exact", dense=True, full=True),
    "copula": Estimator(
        title="simulated likelihood (GHK)",
        loglik=ghk.loglik,
        dense=True,
        full=True,
        draws=ghk.uniforms,
        noise=ghk.noise,
    ),
    "lognormal": Estimator(
        title="Laplace's approximation", loglik=laplace.loglik, dense=True, full=True
    ),
}


def method_for(name: str | None, is_penalised: bool) -> str:
    """Return the name of a fit's method: `name`, or the default if that is None.

    The default is "gee" if the formula has smooths or group effects (`is_penalised`), and otherwise
    "pairwise". Raise `ValueError` if such a formula is given a method that cannot fit it.
    """
    if is_penalised and name not in (None, "gee", "vecchia"):
        raise ValueError(
            f"method={brief(name)} cannot fit smooths or group effects, as REML chooses their "
            "variances. Pass method='vecchia' or 'gee', or leave it out; or write them as "
            "ns(x, df=4) and C(group)."
        )
    return name if name is not None else "gee" if is_penalised else "pairwise"


def named_estimator(name: str | None, dependence: str) -> Estimator:
    """Return the estimator that `method=name` stands for, given the field's kind of `dependence`.

    Raise `ValueError` for an unknown name.
    """
    return choose("method", name, ESTIMATORS | {"ml": _FULL[dependence]})
