"""Excess zeros over any count field."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy import special

from jaxpoisson.arrays import Scalar, floats, require
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.margins import Margin, Observed
from jaxpoisson.gaussian.sampler import Sampler
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.parameters import Bounds
from jaxpoisson.special.normal import orthant_excess

_NO_EXCESS = 1e-4  # a share below this is reported as zero
_SMALL_SHARE = 0.2  # a larger one with a wide error is unknown, not zero


class ZeroInflated(Margin):
    """A count from `base`, replaced by zero with probability `dropped` = Φ(probit)."""

    base: Margin
    probit: Array
    dropped: Array
    kept: Array

    def logpmf(self, count: Array) -> Array:
        return _log_mixture((self.kept, self.base.logpmf(count)), ((count == 0) * self.dropped, 0))

    def mean(self) -> Array:
        return self.kept * self.base.mean()

    def variance(self) -> Array:
        return self.kept * (self.base.variance() + self.dropped * self.base.mean() ** 2)

    def observe(self, count: Array) -> Observed[Any]:
        """A pair needs the log-probability before inflation, so that is the one attached."""
        return Observed(self, count, self.base.logpmf(count))


class ZeroInflatedField(CountField):
    """A count field set to zero wherever a second, independent Gaussian field is high.

    Args:
        base: The counts before inflation. `rate` is their mean.
        zero_probit: The probability of an excess zero is Φ(zero_probit): a scalar, or one value
            a site.
        zero_nugget: Nugget of the second Gaussian field, which shares the kernel of `base`.
    """

    base: CountField
    zero_probit: Scalar = 0.0
    zero_nugget: Scalar = 0.0

    bounds: ClassVar[Bounds] = {"zero_probit": (-np.inf, np.inf), "zero_nugget": (0.0, 1.0)}
    _regressors: ClassVar[Mapping[str, str]] = {"zero_": "zero_probit"}

    @property
    def kernel(self) -> Kernel:
        """The kernel of both Gaussian fields."""
        return self.base.kernel

    @property
    def nugget(self) -> Scalar:
        """The nugget of the counts."""
        return self.base.nugget

    @property
    def _title(self) -> str:
        return f"Zero-inflated {self.base._title}"

    def _margin(self, rate: Array) -> Margin:
        rate, probit = floats(rate, self.zero_probit)
        return ZeroInflated(self.base._margin(rate), probit, ndtr(probit), ndtr(-probit))

    def _excess(self, a: ZeroInflated, b: ZeroInflated, lag: Lag) -> Array:
        """The covariance of the two indicators of an excess zero."""
        return orthant_excess(*floats(a.probit, b.probit, self._rho(lag, self.zero_nugget)))

    def _pair_logpmf(self, a: Observed[Any], b: Observed[Any], lag: Lag) -> Array:
        i, j = a.margin, b.margin
        both = self.base._pair_logpmf(
            Observed(i.base, a.count, a.logpmf), Observed(j.base, b.count, b.logpmf), lag
        )
        excess = self._excess(i, j, lag)
        zero_i, zero_j = a.count == 0, b.count == 0
        return _log_mixture(
            (i.kept * j.kept + excess, both),
            (zero_j * (i.kept * j.dropped - excess), a.logpmf),
            (zero_i * (i.dropped * j.kept - excess), b.logpmf),
            ((zero_i & zero_j) * (i.dropped * j.dropped + excess), 0),
        )

    def _covariance(self, a: Any, b: Any, lag: Lag) -> Array:
        excess = self._excess(a, b, lag)
        within = (a.kept * b.kept + excess) * self.base._covariance(a.base, b.base, lag)
        return within + excess * a.base.mean() * b.base.mean()

    def _nuggets(self) -> tuple[Scalar, ...]:
        return *self.base._nuggets(), self.zero_nugget

    def _draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        count_key, zero_key = jax.random.split(key)
        counts = self.base._draw(count_key, rate, samplers[:-1], size)
        gaussian = samplers[-1].draw(zero_key, size)
        dropped = gaussian + jnp.broadcast_to(self.zero_probit, gaussian.shape) >= 0
        return jnp.where(dropped & (counts > 0), 0, counts)

    def _check(self, sites: Sites) -> None:
        CountField._require(self.base, "zero inflation")
        if self.base._regressors:
            raise ValueError("the base of a zero-inflated field must not be zero-inflated itself.")
        super()._check(sites)
        require("zero_probit", self.zero_probit, np.isfinite, "finite")
        if np.shape(self.zero_probit) not in ((), (len(sites),)):
            raise ValueError(
                f"zero_probit must be a scalar or hold one value for each of the {len(sites)} "
                f"sites; got shape {np.shape(self.zero_probit)}. In krige, give the field at the "
                "new sites as new_field=."
            )

    def _start(self, counts: np.ndarray, mean: np.ndarray) -> tuple[float, dict[str, float]]:
        # The share of excess zeros at which the expected number of zeros is the observed one.
        zeros = np.mean(counts == 0)
        for share in np.linspace(0.05, 0.95, 19):
            if share + (1 - share) * np.exp(-mean / (1 - share)).mean() >= zeros:
                break
        return -float(np.log1p(-share)), {"zero_probit": float(special.ndtri(share))}

    def _remarks(self, errors: Mapping[str, np.ndarray]) -> list[str]:
        probit = np.asarray(self.zero_probit)
        share = special.ndtr(probit)
        advice = "these counts have no more zeros than the field without inflation explains"
        if share.max() < _NO_EXCESS:
            return [f"The share of excess zeros is at zero: {advice}. Fit that family instead."]
        spread = f" (from {share.min():.1%} to {share.max():.1%} by site)" if share.ndim else ""
        remarks = [f"The implied share of excess zeros is {share.mean():.1%}{spread}."]
        if "zero_probit" in errors:
            density = np.exp(-np.minimum(probit**2, 1000) / 2) / np.sqrt(2 * np.pi)
            if share.mean() < _SMALL_SHARE and (share < 2 * density * errors["zero_probit"]).all():
                remarks.append(f"The share of excess zeros is at zero within its error: {advice}.")
        return remarks


def _log_mixture(*parts: tuple[Array, Array | float]) -> Array:
    """log Σ weight · exp(value). A weight that is zero, or below it by rounding, drops out."""
    values = [jnp.where(weight <= 0, -jnp.inf, value) for weight, value in parts]
    top = values[0]
    for value in values[1:]:
        top = jnp.maximum(top, value)
    empty = top == -jnp.inf
    shift = jax.lax.stop_gradient(jnp.where(empty, 0, top))
    total = sum(w * jnp.exp(value - shift) for (w, _), value in zip(parts, values, strict=True))
    return jnp.where(empty, -jnp.inf, shift + jnp.log(jnp.where(empty, 1, total)))
