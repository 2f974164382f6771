"""The zero-inflated field, which adds excess zeros to any count field."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, floats
from jaxpoisson.fields.base import CountField, Start
from jaxpoisson.fields.latent import ExcessZeros, with_excess_zeros
from jaxpoisson.fields.margins import Margin, Observed, ZeroInflated
from jaxpoisson.fields.margins.distributions import log_mixture
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.fields.start_values import zero_start
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.parameters import Bounds
from jaxpoisson.special.normal import orthant_excess


class ZeroInflatedField(CountField[ZeroInflated]):
    """A zero-inflated field sets counts to 0 where a second, independent Gaussian field is high.

    Args:
        base: The field of the counts before inflation, to which any `rate` refers.
        zero_probit: The probability of an excess zero is Φ(zero_probit): a scalar, or one value
            a site.
        zero_nugget: Nugget of the second Gaussian field, which shares the kernel of `base`.
            None makes the excess zeros independent.

    Example:
        >>> field = jp.ZeroInflatedField(jp.PoissonField(jp.kernels.Exponential(1.0)), -1.0)
        >>> print(jp.covariance(field, 2.0, [0.0, 0.5]).round(2))
        [[2.22 0.58]
         [0.58 2.22]]

    References:
        Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the American
        Statistical Association, doi:10.1080/01621459.2022.2140053.
    """

    base: CountField
    zero_probit: Scalar = 0.0
    zero_nugget: Scalar | None = 0.0

    bounds: ClassVar[Bounds] = {"zero_probit": (-np.inf, np.inf), "zero_nugget": (0.0, 1.0)}

    @property
    def kernel(self) -> Kernel:
        """The kernel of both Gaussian fields."""
        return self.base.kernel

    @property
    def nugget(self) -> Scalar:
        """The nugget of the base field."""
        return self.base.nugget

    @property
    def regressors(self) -> Mapping[str, str]:
        return {"zero_": "zero_probit"}

    @property
    def pair_cost(self) -> float:
        return self.base.pair_cost + 1

    def margin(self, rate: Array) -> Margin:
        """Return the base field's margin, with excess zeros of probability Φ(`zero_probit`)."""
        rate, probit = floats(rate, self.zero_probit)
        return ZeroInflated.of(self.base.margin(rate), probit)

    def observe(self, margin: ZeroInflated, counts: Array) -> Observed[ZeroInflated]:
        """Return the base field's observations, with the zero-inflated margin in place of its own.

        Their `logpmf` stays the log-probability before inflation, which is what a pair needs.
        """
        return replace(self.base.observe(margin.base, counts), margin=margin)

    def _zero_covariance(self, a: ZeroInflated, b: ZeroInflated, lag: Lag) -> Scalar:
        """Return the covariance of the indicators of an excess zero at two sites `lag` apart."""
        if self.zero_nugget is None:
            return 0.0
        return orthant_excess(
            *floats(a.probit, b.probit, self.gaussian_correlation(lag, self.zero_nugget))
        )

    def pair_logpmf(self, a: Observed[ZeroInflated], b: Observed[ZeroInflated], lag: Lag) -> Array:
        """Return the joint log-probability of counts n and m, a mixture over the excess zeros.

        With b₁₀ the probability that the first site keeps its base count and the second does not,
        and so on, and with P the base field's probabilities, it is the logarithm of

            b₁₁ P(n, m) + 1{m = 0} b₁₀ P(n) + 1{n = 0} b₀₁ P(m) + 1{n = m = 0} b₀₀.
        """
        i, j = a.margin, b.margin
        base_a, base_b = (Observed(x.margin.base, x.count, x.logpmf, x.extra) for x in (a, b))
        both = self.base.pair_logpmf(base_a, base_b, lag)
        excess = self._zero_covariance(i, j, lag)
        zero_i, zero_j = a.count == 0, b.count == 0
        return log_mixture(
            (i.kept * j.kept + excess, both),
            (zero_j * (i.kept * j.dropped - excess), a.logpmf),
            (zero_i * (i.dropped * j.kept - excess), b.logpmf),
            ((zero_i & zero_j) * (i.dropped * j.dropped + excess), 0),
        )

    def pair_covariance(self, a: ZeroInflated, b: ZeroInflated, lag: Lag) -> Array:
        """Return the covariance of two zero-inflated counts, b₁₁ Cov(Nᵢ, Nⱼ) + c E(Nᵢ) E(Nⱼ).

        Here N is the base count, b₁₁ is the probability that neither site has an excess zero, and c
        is the covariance of the two indicators of an excess zero.
        """
        excess = self._zero_covariance(a, b, lag)
        within = (a.kept * b.kept + excess) * self.base.pair_covariance(a.base, b.base, lag)
        return within + excess * a.base.mean() * b.base.mean()

    def gaussian_nuggets(self) -> tuple[Scalar, ...]:
        """Return the base field's nuggets and then that of the zeros, which is 1 if independent."""
        return *self.base.gaussian_nuggets(), 1.0 if self.zero_nugget is None else self.zero_nugget

    def count_map(self, rate: Array) -> ExcessZeros:
        return ExcessZeros(self.base.count_map(rate), self.zero_probit, self.zero_nugget)

    @property
    def has_exact_sampler(self) -> bool:
        return super().has_exact_sampler and self.base.has_exact_sampler

    def latent_representation(self, rate: Array) -> ExcessZeros:
        """Return the base field's own latent representation, with excess zeros over it.

        This does not go through `count_map`, since the base may be a user's field that has none.
        """
        return ExcessZeros(
            self.base.latent_representation(rate), self.zero_probit, self.zero_nugget
        )

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        """Draw `size` realisations with the base field's own `draw`, and add the excess zeros.

        This does not go through `count_map`, since the base may be a user's field that has none.
        """
        count_key, zero_key = jax.random.split(key)
        counts = self.base.draw(count_key, rate, samplers[:-1], size)
        return with_excess_zeros(counts, samplers[-1].draw(zero_key, size), self.zero_probit)

    def check_sites(self, sites: Sites) -> None:
        """Raise unless the kernel and the parameters are valid at these sites.

        The base must also be a count field that has no excess zeros or other parameters by site.
        """
        require_count_field(self.base, "zero inflation")
        if "zero_" in self.base.regressors:
            raise ValueError("the base of a zero-inflated field must not be zero-inflated itself.")
        if self.base.regressors:
            raise ValueError(
                f"the {min(self.base.regressors.values())} of a zero-inflated field's base cannot "
                "vary by site. Give CopulaField its own zero_probit= instead."
            )
        super().check_sites(sites)

    def draw_cost(self, max_rate: float) -> float:
        return self.base.draw_cost(max_rate)

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return start values for `zero_probit`, from the share of zeros, and for the base field.

        `mean` holds the fitted means of a Poisson regression, and `spread` is the counts'
        overdispersion, (variance − mean) / mean².
        """
        return zero_start(counts, mean, spread, partial(self.base.start_values, counts, mean))
