"""The Gaussian copula field with Poisson or negative binomial margins."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.fields.base import Start
from jaxpoisson.fields.copula.base import Copula
from jaxpoisson.fields.margins import Margin, NegativeBinomial, Poisson, ZeroInflated
from jaxpoisson.fields.start_values import shape_start, zero_start
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.parameters import Bounds, Domain


class CopulaField(Copula):
    """A Gaussian copula field: each count has the same rank in its margin as a Gaussian field.

    The count is F⁻¹(Φ(G)), for the margin's distribution function F and a unit Gaussian field G.

    Args:
        kernel, nugget: As for `PoissonField`.
        shape: Gives negative binomial margins in place of Poisson ones: a scalar, or one value a
            site.
        zero_probit: Adds excess zeros with probability Φ(zero_probit): a scalar, or one value a
            site. `rate` is then the mean before inflation.
        log_shape: The log of the shape, in place of `shape`: a scalar, or one value a site.

    Example:
        >>> field = jp.CopulaField(jp.kernels.Exponential(1.0))
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[2.   1.14]
         [1.14 2.  ]]

    References:
        Kazianka and Pilz (2010); Masarotto and Varin (2012); Han and De Oliveira (2016).
    """

    shape: Scalar | None = eqx.field(default=None, kw_only=True)
    zero_probit: Scalar | None = eqx.field(default=None, kw_only=True)
    log_shape: Scalar | None = eqx.field(default=None, kw_only=True)

    bounds: ClassVar[Bounds] = {
        "nugget": (0.0, 1.0),
        "zero_probit": (-np.inf, np.inf),
        "log_shape": (-np.inf, np.inf),
    }

    @property
    def regressors(self) -> Mapping[str, str]:
        names = {"zero_": "zero_probit", "log_shape_": "log_shape"}
        if self.shape is not None and np.ndim(self.shape):  # that of a fit is always a scalar
            names["shape_"] = "shape"
        return {prefix: name for prefix, name in names.items() if getattr(self, name) is not None}

    @property
    def has_shape(self) -> bool:
        """Whether the counts are negative binomial, by either `shape` or `log_shape`."""
        return self.shape is not None or self.log_shape is not None

    @property
    def shape_by_site(self) -> Scalar:
        """The negative binomial shape, which is a scalar or holds one value a site."""
        if self.log_shape is not None:
            return jnp.exp(self.log_shape)
        assert self.shape is not None
        return self.shape

    def count_margin(self, rate: Array) -> Margin:
        """Return the margin before any excess zeros: Poisson, or negative binomial with a shape."""
        if not self.has_shape:
            return Poisson(rate)
        return NegativeBinomial(*floats(rate, self.shape_by_site))

    def margin(self, rate: Array) -> Margin:
        """Return the counts' margin, with any excess zeros of probability Φ(`zero_probit`)."""
        if self.zero_probit is None:
            return self.count_margin(rate)
        return ZeroInflated.of(self.count_margin(rate), floats(rate, self.zero_probit)[1])

    def check_sites(self, sites: Sites) -> None:
        """Raise unless the field is valid at these sites, and has its shape in only one form."""
        if self.shape is not None and self.log_shape is not None:
            raise ValueError("give either shape= or log_shape=, and not both.")
        super().check_sites(sites)
        if self.shape is not None:
            Domain().require("shape", self.shape)

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return start values for `shape` and `zero_probit`, if the field has them.

        The shape comes from the overdispersion `spread`, which is (variance − mean) / mean². The
        probit comes from the zeros in excess of those that the fitted Poisson `mean` predicts.
        """

        def base(spread: float) -> Start:
            return shape_start(spread) if self.has_shape else Start(0.0, {}, 0.0)

        if self.zero_probit is None:
            return base(spread)
        return zero_start(counts, mean, spread, base)
