"""Two latent representations that several fields share: the Gaussian copula, and excess zeros.

A copula field is exactly such a function of one Gaussian field, and excess zeros add a second. A
renewal field has no bound on its number of Gaussian fields, so it is predicted through a copula
with the same margins and similar dependence (`renewal/latent.py`).
"""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import HostOrDevice, PyTree, Scalar
from jaxpoisson.fields.count_map import CountMap, Gaussians, Groups, LatentRepresentation
from jaxpoisson.fields.margins import Margin, ZeroInflated
from jaxpoisson.fields.margins.normal_scores import Interval, count_at, normal_score
from jaxpoisson.fields.margins.ranked import Ranked, ranked_means
from jaxpoisson.special.normal_tails import log_between, log_cdf

_START_MARGIN = 0.1  # how far inside a limit on a Gaussian field a Markov chain starts


class Ranks(LatentRepresentation):
    """A Gaussian copula: each count has the same rank in its margin as a Gaussian field G has.

    The count is F⁻¹(Φ(G)), where F is the distribution function of `margin` and Φ that of the
    standard normal. Between two different observations, G has the kernel's correlation times
    1 − `nugget`. A subclass can change that by overriding `correlations(other, kernel)`.
    """

    margin: Margin
    nugget: Scalar

    def counts(self, fields: Array, chance: Array) -> Array:
        """Return the quantile F⁻¹(Φ(fields[0])) of each margin F, or −1 if it is invalid."""
        return count_at(self.margin, fields[0])

    def marginal(self) -> Margin:
        return self.margin

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        """Return a list of one array, the Gaussian field's correlation (1 − nugget) · `kernel`."""
        return [(1 - self.nugget) * kernel]

    def observe(self, counts: Array) -> Interval:
        """Return the interval of values of the Gaussian field that give each count."""
        return Interval.of(self.margin, counts, self.margin.logpmf(counts))

    def evidence(self, observed: Interval, mean: Array, variance: Array) -> Array:
        """Return the log-probability of each count when the Gaussian field is N(mean, variance).

        It is the probability of `observed`, the interval of Gaussian values that give the count.
        """
        ends = ((end - mean[0]) * lax.rsqrt(variance[0]) for end in observed[:2])
        return log_between(*ends) + observed.correction

    def given(self, mean: Array, variance: Array) -> Margin:
        """Return the distribution of F⁻¹(Φ(G)), for the margin F and G ~ N(mean, variance)."""
        return Ranked.of(self.margin, mean[0], jnp.sqrt(variance[0]))

    def mean_factors(self, means: Array, variance: Array) -> Array:
        return ranked_means(self.margin, means[0], jnp.sqrt(variance[0]))[None]

    def presence_factors(self, means: Array, variance: Array) -> Array:
        """Return the chance that G is above the zeros, of which any excess ones are the lowest."""
        if isinstance(self.margin, ZeroInflated):
            threshold = jnp.broadcast_to(self.margin.probit, variance[0].shape)
        else:
            threshold = normal_score(self.margin, jnp.zeros_like(variance[0]))
        return jnp.exp(log_cdf((means - threshold[None, None]) * lax.rsqrt(variance[:, None])))

    def log_likelihood(self, observed: Interval, groups: Groups) -> Array:
        """Return 0 where the Gaussian field's value gives the observed count, and −∞ elsewhere."""
        value = groups[0][0].astype(observed.lower.dtype)
        inside = (observed.lower < value) & (value <= observed.upper)
        return jnp.where(inside & jnp.isfinite(observed.correction), 0.0, -jnp.inf)

    def start(self, key: Array, observed: Interval, groups: Groups) -> Groups:
        """Return the Gaussian field, clipped to just inside the interval that gives each count."""
        edge = jnp.minimum((observed.upper - observed.lower) / 4, _START_MARGIN)
        ends = (observed.lower + edge, observed.upper - edge)
        return (jnp.clip(groups[0], *(end.astype(groups[0].dtype)[None] for end in ends)),)


class ExcessZeros(LatentRepresentation):
    """Zero inflation: the count of `base`, set to 0 where a further Gaussian field Z ≥ −`probit`.

    The probability of an excess zero is therefore Φ(probit). Z comes last among the latent fields,
    and last in any argument `groups`. The argument `observed` is a pair: whether each count is 0,
    and the result of `base.observe`.
    """

    base: CountMap
    probit: Scalar
    nugget: Scalar | None  # of Z; None for independent zeros, which need no latent field

    @property
    def n_fields(self) -> int:
        return self.base.for_prediction().n_fields + (self.nugget is not None)

    @property
    def determines_count(self) -> bool:
        return self.base.determines_count and self.nugget is not None

    def counts(self, fields: Array, chance: Array) -> Array:
        counts = self.base.for_prediction().counts(fields, chance)
        return with_excess_zeros(
            counts, (chance if self.nugget is None else fields)[-1], self.probit
        )

    def counts_from(self, key: Array, gaussians: Gaussians) -> Array:
        """Return the counts of `base`, set to 0 where the field `gaussians(1, 0)` ≥ −`probit`."""
        return with_excess_zeros(
            self.base.counts_from(key, gaussians), gaussians(1, 0), self.probit
        )

    def marginal(self) -> Margin:
        return ZeroInflated.of(self.base.marginal(), self.probit)

    def for_prediction(self) -> LatentRepresentation:
        return replace(self, base=self.base.for_prediction())

    def for_sampler(self) -> Self:
        """Return the map ready for MCMC, which treats independent zeros as a field of nugget 1."""
        one = jnp.result_type(self.probit).type(1)  # typed like a nugget, to share compiled code
        nugget = one if self.nugget is None else self.nugget
        return replace(self, base=self.base.for_sampler(), nugget=nugget)

    def correlations(self, other: Self, kernel: HostOrDevice) -> list[HostOrDevice]:
        """Return the correlations of the base's latent fields, and then that of the zeros' field.

        The last is (1 − nugget) · `kernel`, and is left out if the zeros are independent.
        """
        own = [] if self.nugget is None else [(1 - self.nugget) * kernel]
        return self.base.for_prediction().correlations(other.base.for_prediction(), kernel) + own

    def observe(self, counts: Array) -> tuple[Array, PyTree]:
        """Return whether each count is 0, and the counts in the form that `base` takes them."""
        return counts == 0, self.base.observe(counts)

    def evidence(self, observed: tuple[Array, PyTree], mean: Array, variance: Array) -> Array:
        """Return log[(1 − p) P(base = count) + p 1{count = 0}], where p = P(excess zero).

        Both probabilities are averaged over normal latent fields of this `mean` and `variance`.
        """
        excess = jnp.where(observed[0], log_cdf(self._probit_given(mean, variance)), -jnp.inf)
        return jnp.logaddexp(self.concave_evidence(observed, mean, variance), excess)

    def concave_evidence(
        self, observed: tuple[Array, PyTree], mean: Array, variance: Array
    ) -> Array:
        """Return log[(1 − p) P(base = count)], the part of `evidence` with no excess zero."""
        of_base = self.base.for_prediction().evidence(observed[1], mean, variance)
        return log_cdf(-self._probit_given(mean, variance)) + of_base

    def given(self, mean: Array, variance: Array) -> Margin:
        """Return each count's zero-inflated distribution when the latent fields are normal.

        An excess zero has the probability Φ((probit + m) / √v), where m and v are the last rows of
        `mean` and `variance`. If the zeros are independent, it stays Φ(probit).
        """
        base = self.base.for_prediction().given(mean, variance)
        return ZeroInflated.of(base, self._probit_given(mean, variance))

    def mean_factors(self, means: Array, variance: Array) -> Array:
        base = self.base.for_prediction()
        of_base = base.mean_factors(means[: base.n_fields], variance[: base.n_fields])
        others = self.presence_factors(means, variance)
        return others.at[: base.n_fields].multiply(of_base)

    def presence_factors(self, means: Array, variance: Array) -> Array:
        """Return the chance of no excess zero as the last factor, and 1 as any other."""
        probit = jax.vmap(self._probit_given, (1, None))(means, variance)
        return jnp.ones_like(means).at[-1].set(jnp.exp(log_cdf(-probit)))

    def n_constrained(self, max_count: int) -> int:
        return self.base.n_constrained(max_count)

    def blocks(self, observed: tuple[Array, PyTree], k: Array) -> list[Array]:
        return self.base.blocks(observed[1], k)

    def paired(self, observed: tuple[Array, PyTree], k: Array) -> Array | None:
        return self.base.paired(observed[1], k)

    def log_likelihood(self, observed: tuple[Array, PyTree], groups: Groups) -> Array:
        """Return log P(count | Gaussian fields) up to a constant, with shape (chains, sites).

        Where the last field makes an excess zero, it is 0 for a count of 0 and −∞ for any other.
        Elsewhere it is the log-likelihood under `base`.
        """
        is_zero, of_base = observed
        kept = self.base.log_likelihood(of_base, groups[:-1])
        dropped = _is_excess_zero(groups[-1][0], self.probit)
        return jnp.where(dropped, jnp.where(is_zero, 0, -jnp.inf), kept)

    def start(self, key: Array, observed: tuple[Array, PyTree], groups: Groups) -> Groups:
        """Return Gaussian values that can give the observed counts, to start Markov chains from.

        Each observed zero is made an excess zero at random. With p = Φ(probit), the odds of that
        are p / ((1 − p) P(base = 0)), which ignores the other sites.
        """
        (is_zero, of_base), probit = observed, jnp.asarray(self.probit)
        key, zero_key = jax.random.split(key)
        log_base_zero = self.base.marginal().logpmf(jnp.zeros_like(probit))
        log_odds = log_cdf(probit) - log_cdf(-probit) - log_base_zero
        dropped = is_zero & (jax.random.logistic(zero_key, groups[-1].shape[1:]) < log_odds)
        limit = -probit.astype(groups[0].dtype)
        zero_field = jnp.where(
            dropped,
            jnp.maximum(groups[-1][0], limit + _START_MARGIN),
            jnp.minimum(groups[-1][0], limit - _START_MARGIN),
        )
        (moved,) = self.base.start(key, of_base, groups[:-1])
        return jnp.where(dropped[None], groups[0], moved), zero_field[None]

    def _probit_given(self, mean: Array, variance: Array) -> Array:
        """Return Φ⁻¹(P(excess zero)) when the latent fields have this mean and variance."""
        if self.nugget is None:
            return jnp.asarray(self.probit)
        return (self.probit + mean[-1]) * lax.rsqrt(variance[-1])


def with_excess_zeros(counts: Array, gaussian: Array, probit: Scalar) -> Array:
    """Return the counts, set to 0 where `gaussian` ≥ −`probit`. The invalid count −1 stays."""
    return jnp.where(_is_excess_zero(gaussian, probit) & (counts > 0), 0, counts)


def _is_excess_zero(gaussian: Array, probit: Scalar) -> Array:
    """Return where `gaussian` ≥ −`probit`, compared in the Gaussian field's precision."""
    return gaussian >= -jnp.broadcast_to(probit, gaussian.shape).astype(gaussian.dtype)
