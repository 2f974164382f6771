"""Counts at new sites, drawn from their exact distribution given the observed ones."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from jaxpoisson import dense_limits
from jaxpoisson.arrays import HostOrDevice, Scalar, choose, is_traced, pad_rows, require_whole, take
from jaxpoisson.fields.count_map import CountMap, Groups
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.simulation import build_samplers, require_simulable
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.memory import require_memory
from jaxpoisson.messages import warn
from jaxpoisson.prediction.conditional.chains import CHAINS, CYCLE, run_chains
from jaxpoisson.prediction.conditional.precision import (
    ObservedField,
    Regression,
    can_use_neighbors,
)
from jaxpoisson.runtime.chunks import size_class
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.threads import in_parallel

SWEEPS = 800  # the default length of each chain
DRAWS = 2048  # the number of draws of each site's marginal distribution
MOST_COUNT = 500  # the largest count of a renewal field on which the chains can condition
MOST_R_HAT = 1.1  # a larger split R̂ means that the chains disagree
_CHUNK = 256  # the number of new sites whose marginal distributions are drawn at once
_SMALL_CHUNK = 8  # takes the place of `_CHUNK` if there are no more new sites than this
_KEPT = (64, 32, 16, 8)  # the choices for the number of states kept from each chain
_STATE_VALUES = 2**27  # the largest choice is taken whose states have at most this many values
# The seconds that two cores take for each value of a Gaussian field: to update it in a chain, for
# each site in its product with the precision matrix, and to draw it afresh.
_UPDATE, _PRODUCT, _DRAWN = 4e-9, 1.2e-11, 6e-8


class NoExactSampler(ValueError):
    """The error raised when Markov chain Monte Carlo cannot draw new counts given observed ones.

    `cause` says why: the field has no such sampler, or a traced count may be above `MOST_COUNT`.
    The approximate predictive distribution, from expectation propagation, can still be drawn from.
    """

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} Pass exact=False to a fit's methods for the approximate distribution."


class ConditionalSampler:
    """A sampler of the counts at new sites, given the observed counts.

    Building it runs Markov chains of the Gaussian fields at the observed sites. Its methods then
    krige the chains' states to new sites, add the conditional noise, and form the counts.

    Args:
        key: A JAX random key.
        observed: The field, with its rates at the observed sites.
        counts: The observed counts, with shape (sites,).
        method: "dense" uses all observations and "local" near ones. "auto" is local beyond
            `dense_limits.EXACT_CONDITIONING` observations, unless on a graph or traced.
        neighbors: The number of observations from which the local method kriges each new site.
        sweeps: The number of updates of all sites in each chain. About a third are warm-up.
        max_count: A bound on the counts, which a renewal field such as `PoissonField` needs if they
            are traced.
    """

    def __init__(
        self,
        key: Array,
        observed: FieldAtSites,
        counts: HostOrDevice,
        method: str = "auto",
        neighbors: int = 32,
        sweeps: int = SWEEPS,
        max_count: int | None = None,
    ) -> None:
        require_whole("sweeps", sweeps, 1)
        field, n = observed.field, len(observed.sites)
        if not field.has_exact_sampler:
            raise NoExactSampler(f"{type(field).__name__} has no exact sampler.")
        padded = pad_rows(np.arange(n), size := size_class(n, 64))
        count_map = observed.select(padded).count_map()
        n_fields = _n_fields(count_map, counts, max_count)
        values = n_fields * CHAINS * size
        kept = next((k for k in _KEPT if k * values <= _STATE_VALUES), _KEPT[-1])
        request = f"conditional simulation from {n:,} sites with {n_fields:,} Gaussian fields"
        require_memory(
            8 * (kept + 8) * values, request, "Pass exact=False to a fit's methods.", on_device=True
        )

        near = _neighbors(observed, method, neighbors)
        self._fields = [
            ObservedField(field.kernel, nugget, observed.sites, size, near)
            for nugget in field.gaussian_nuggets()
        ]
        self._observed, self._counts, self.worst_r_hat = observed, counts, 1.0
        chain_key, self._key = jax.random.split(key)
        cycles = sweeps / CYCLE / 3
        self._states, possible = run_chains(
            chain_key,
            count_map,
            counts[padded][None],
            tuple(f.precision for f in self._fields),
            np.int32(ceil(cycles)),
            np.int32(max(round(2 * cycles / kept), 1)),
            n_fields=n_fields,
            kept=kept,
        )
        if not is_traced(possible) and not np.all(possible):
            site = np.argmin(possible)
            raise ValueError(f"the count {counts[site]:g} cannot occur at its site's rate.")
        xp = jnp if is_traced(possible) else np
        self._valid = xp.all(possible) & (max_count is None or xp.max(counts) <= max_count)

    def joint(self, new: FieldAtSites, size: int, factors: np.ndarray | None = None) -> Any:
        """Return `size` joint draws of the counts at the new sites, with shape (size, sites).

        They are conditional on the observed counts. `factors`, of that shape too, multiply the
        rates of each draw. The result is a NumPy array unless it is traced.
        """
        require_simulable(new.rate)
        samplers = build_samplers(new.field, self._observed.sites.joined(new.sites))
        regressions = tuple(field.regression(new.sites) for field in self._fields)
        key = jax.random.fold_in(self._key, 0)
        draws = _joint_draws(
            key, new.count_map(factors), self._states, regressions, samplers, size=size
        )
        return self._finished(draws, new, regressions)

    def each(self, new: FieldAtSites, variance: np.ndarray | float = 0.0) -> Iterator[np.ndarray]:
        """Yield draws of each new count given the observed ones, for successive chunks of sites.

        A chunk has shape (`DRAWS`, sites in it). Its rows are not joint draws. `variance` gives
        each site's log rate a further normal error of that variance. The attribute `worst_r_hat` is
        raised to the largest split R̂ of the counts drawn so far.
        """
        m, length = len(new.sites), _chunk(new)
        normal = np.random.default_rng(0).permutation(ndtri((np.arange(DRAWS) + 0.5) / DRAWS))

        def some(first: int) -> tuple[np.ndarray, float]:
            index = np.minimum(np.arange(first, first + length), m - 1)
            sd = np.sqrt(take(variance, index))
            factors = np.exp(np.outer(normal, sd)) if np.any(variance) else None
            draws = self._marginal(new.select(index), factors)
            r_hat = _r_hat(draws, states=self._states[0].shape[1])
            return np.asarray(draws)[:, : m - first], float(r_hat)

        for draws, r_hat in in_parallel(some, range(0, m, length)):
            self.worst_r_hat = max(self.worst_r_hat, r_hat)
            yield draws

    def r_hat(self, new: FieldAtSites) -> Array:
        """Return the largest split R̂ of the drawn counts, over up to 256 of the new sites."""
        index = np.linspace(0, len(new.sites) - 1, _chunk(new)).round().astype(int)
        return _r_hat(self._marginal(new.select(index)), states=self._states[0].shape[1])

    def _marginal(self, new: FieldAtSites, factors: np.ndarray | None = None) -> HostOrDevice:
        """Return draws of each new count given the observed ones, with shape (`DRAWS`, sites).

        The rows are not joint draws. `factors`, of the same shape, multiply the rates of each draw.
        """
        require_simulable(new.rate)
        regressions = tuple(field.regression(new.sites) for field in self._fields)
        draws = _marginal_draws(
            jax.random.fold_in(self._key, 1), new.count_map(factors), self._states, regressions
        )
        return self._finished(draws, new, regressions)

    def _finished(
        self, draws: Array, new: FieldAtSites, regressions: tuple[Regression, ...]
    ) -> HostOrDevice:
        """Return the draws, with the observed count at every new site that must repeat one.

        A site must if it coincides with an observation, has its rate and other attributes, and
        there is no nugget or other chance. A draw of −1, which marks a rate too large to simulate,
        raises ValueError. Under a trace, where nothing can be raised, an observed count that is
        impossible or above `max_count` makes every draw −1.
        """
        traced = is_traced(draws, self._valid)
        xp, twin, old = jnp if traced else np, regressions[0].twin, self._observed
        same = xp.all(xp.stack([x.twin >= 0 for x in regressions]), axis=0)
        for a, b in zip(old.by_site, new.by_site, strict=True):
            same &= xp.isclose(take(xp.asarray(a), twin), b, rtol=1e-9, atol=0)
        same &= new.count_map().determines_count
        draws = xp.where(same[None], xp.asarray(self._counts)[twin].astype(np.int32)[None], draws)
        if not traced and draws.min() < 0:
            raise ValueError("the rates at the new sites are too large to simulate.")
        return xp.where(self._valid, draws, -1)


def warn_unless_mixed(r_hat: Scalar) -> None:
    """Warn if the split R̂ of the Markov chains is above `MOST_R_HAT`, or is NaN.

    A traced value passes unseen.
    """
    if not is_traced(r_hat) and not r_hat <= MOST_R_HAT:
        warn(
            f"the sampler's chains disagree (R-hat is {r_hat:.2f}, above {MOST_R_HAT}), so these "
            "draws are unreliable. Raise sweeps=, or pass exact=False to a fit's methods for the "
            "approximate predictive distribution.",
            RuntimeWarning,
        )


def rough_seconds(
    observed: FieldAtSites, counts: np.ndarray, sweeps: int, new: FieldAtSites, size: int
) -> float:
    """Return roughly how long two cores take over the chains, and over `size` joint draws.

    The result is 0 if the chains cannot be run.
    """
    is_too_large = counts.max() > MOST_COUNT and follows_arrivals(observed)
    if is_too_large or not observed.field.has_exact_sampler:
        return 0.0
    n, n_fields = len(counts), _n_fields(observed.select(slice(1)).count_map(), counts, None)
    per_value = _UPDATE + _PRODUCT * min(n, dense_limits.EXACT_CONDITIONING)
    drawn = size * new.field.draw_cost(float(np.max(new.rate))) if n_fields > 1 else size
    return sweeps * CHAINS * n_fields * n * per_value + drawn * (n + len(new.sites)) * _DRAWN


def follows_arrivals(observed: FieldAtSites) -> bool:
    """Return whether the chains of this field need more Gaussian fields for a larger count.

    Those of a renewal field do, since each waiting time has its own.
    """
    if not observed.field.has_exact_sampler:
        return False
    return observed.select(slice(1)).count_map().follows_arrivals


def _chunk(new: FieldAtSites) -> int:
    """Return the number of new sites to draw at once: 256, or 8 if there are no more than 8."""
    return _CHUNK if len(new.sites) > _SMALL_CHUNK else _SMALL_CHUNK


def _n_fields(count_map: CountMap, counts: HostOrDevice, max_count: int | None) -> int:
    """Return the number of latent Gaussian fields that the observed counts constrain.

    Only the first group is counted, where a group is the fields that share a nugget. For a renewal
    field, which builds each waiting time from further Gaussian fields, the number grows with the
    largest count, or with `max_count` if that is given, and is rounded up. A count above
    `MOST_COUNT` then raises `NoExactSampler`.
    """
    if not count_map.follows_arrivals:
        return count_map.n_constrained(0)
    if max_count is None:
        if is_traced(counts):
            raise ValueError("the counts are traced, so give a bound on them as max_count=.")
        max_count = int(np.max(counts))
    if max_count > MOST_COUNT:
        raise NoExactSampler(
            f"the exact sampler follows every arrival, and cannot mix with counts above "
            f"{MOST_COUNT}; the largest is {max_count:,}. Outside jit, vmap and grad, an "
            "approximation takes its place."
        )
    return size_class(count_map.n_constrained(max_count), 8)


def _neighbors(observed: FieldAtSites, method: str, neighbors: int) -> int | None:
    """Check the options, and return the number of neighbours to krige from, or None for all.

    The method "auto" uses neighbours beyond `dense_limits.EXACT_CONDITIONING` observations, if they
    can be searched for.
    """
    choose("method", method, dict.fromkeys(("auto", "dense", "local")))
    require_whole("neighbors", neighbors, 1)
    field, sites = observed.field, observed.sites
    possible = can_use_neighbors(field.kernel, field.gaussian_nuggets(), sites)
    if method == "local" and not possible:
        raise ValueError("method='local' needs coordinates, and a field that is not traced.")
    is_local = method == "local" or (
        method == "auto" and possible and len(sites) > dense_limits.EXACT_CONDITIONING
    )
    return int(neighbors) if is_local else None


@program
def _joint_draws(
    key: Array,
    count_map: CountMap,
    states: Groups,
    regressions: tuple[Regression, ...],
    samplers: tuple[Sampler, ...],
    *,
    size: int,
) -> Array:
    """Return joint draws of the counts at the new sites, with shape (size, new sites).

    Each Gaussian field is drawn unconditionally at all sites as g, and then conditioned on a state
    x of the chains by kriging: g_new + W (x − g_observed). Fields that the chains do not follow are
    unconstrained by the counts, and stay unconditional.

    Args:
        key: A JAX random key.
        count_map: How the counts at the new sites follow from the Gaussian fields.
        states: The chains' states for each group of fields that share a nugget, with shape
            (fields, states, sites).
        regressions: The kriging weights W of each group.
        samplers: Draw each group's fields at the observed sites followed by the new ones.
        size: The number of draws.
    """
    n, (_, n_states, padded) = samplers[0].n_sites - len(regressions[0].sd), states[0].shape
    batches = ceil(size / samplers[0].batch)
    batch = ceil(size / batches)
    # A few draws take states far apart, from the ends of the chains backwards.
    draw, apart = jnp.arange(batches * batch), max(n_states // CHAINS // ceil(size / CHAINS), 1)
    chosen = n_states - 1 - (draw // CHAINS * apart * CHAINS + draw % CHAINS) % n_states

    def some(given: tuple[Array, Array]) -> Array:
        key, numbers = given
        rows = chosen[numbers]
        own = jax.tree.map(lambda x: x[numbers] if x.ndim == 2 and len(x) > 1 else x, count_map)

        def gaussians(group: int, k: int | Array) -> Array:
            fresh = jax.random.fold_in(jax.random.fold_in(key, group), k)
            unconditional = samplers[group].draw(fresh, batch).astype(jnp.float32)
            gap = states[group][k, rows] - jnp.pad(unconditional[:, :n], ((0, 0), (0, padded - n)))
            correction = regressions[group].weights(gap)
            return unconditional[:, n:] + jnp.where(k < len(states[group]), correction, 0)

        return own.counts_from(jax.random.fold_in(key, len(states)), gaussians)

    draws = lax.map(some, (jax.random.split(key, batches), draw.reshape(batches, batch)))
    return draws.reshape(batches * batch, -1)[:size]


@program
def _marginal_draws(
    key: Array, count_map: CountMap, states: Groups, regressions: tuple[Regression, ...]
) -> Array:
    """Return draws of the count at each new site on its own, with shape (`DRAWS`, new sites).

    `states` holds the Markov chains' draws of the latent Gaussian fields at the observed sites,
    `regressions` kriges those to the new sites, and `count_map` turns fields into counts. Draw r
    uses the chains' state number r mod states. Each Gaussian field is its kriged mean under that
    state, plus its conditional sd times a standard normal. All sites share those normals, which
    come in antithetic pairs, so the rows are not joint draws.
    """
    n_states = states[0].shape[1]

    def gaussians(group: int, k: int | Array) -> Array:
        own = jax.random.fold_in(jax.random.fold_in(key, group), k)
        noise = jax.random.normal(own, (DRAWS // n_states // 2, n_states, 1), jnp.float32)
        known, regression = k < len(states[group]), regressions[group]
        mean = jnp.where(known, regression.weights(states[group][k]), 0)
        sd = jnp.where(known, regression.sd, 1)
        return (mean[None] + sd[None, None] * jnp.concatenate([noise, -noise])).reshape(DRAWS, -1)

    return count_map.counts_from(jax.random.fold_in(key, len(states)), gaussians)


@program
def _r_hat(draws: Array, *, states: int) -> Array:
    """Return the largest split R̂ of Gelman and Rubin, over the columns of `draws`.

    Row r of `draws` comes from the chains' state number r mod `states`. Each chain is split in two,
    and R̂ = √(1 + B / (W + 0.01)), where B is the variance of the halves' means and W the mean of
    their variances. The 0.01 allows for a count that hardly ever varies.
    """
    halves = draws.astype(jnp.float32).reshape(-1, 2, states // CHAINS // 2, CHAINS, draws.shape[1])
    within = halves.var(axis=(0, 2)).mean(axis=(0, 1))
    between = halves.mean(axis=(0, 2)).var(axis=(0, 1), ddof=1)
    return jnp.sqrt(1 + between / (within + 0.01)).max()
