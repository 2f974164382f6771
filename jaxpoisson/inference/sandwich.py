"""The filling of the sandwich H⁻¹ J H⁻¹: the variance of the gradient, by simulation."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxpoisson.arrays import capacity
from jaxpoisson.fields.simulation import build_samplers, draw
from jaxpoisson.gaussian.choice import ALWAYS_DENSE
from jaxpoisson.inference.pair_sum import PairList
from jaxpoisson.inference.problem import Problem

_BATCH = 50
_BATCH_VALUES = 2**21  # counts held at once
_LEAST_SITES = 256
_MANY_FIELDS = 400  # Gaussian ones, for one realisation
_AFFORDABLE = 1e9  # in units of one normal deviate


def simulated_variance(
    key: Array, problem: Problem, estimates: np.ndarray, pairs: PairList, replicates: int
) -> np.ndarray:
    """J, from the gradient at the estimates on fields simulated from them."""
    batches = simulated_counts(key, problem, estimates, replicates)
    gradients = np.concatenate([_gradients(problem, estimates, c, pairs) for c in batches])
    return np.atleast_2d(np.cov(gradients[:replicates], rowvar=False))


def simulated_counts(
    key: Array, problem: Problem, estimates: np.ndarray, replicates: int, batch: int = _BATCH
) -> Iterator[np.ndarray]:
    """Batches of one size from the fitted field, until there are at least `replicates` rows."""
    field, log_rate = problem.model(estimates)
    sites, size = problem.sites, len(problem.sites)
    rate = np.where(sites.present, np.exp(log_rate), 0)
    # Padding spares quick simulations a compilation; long ones are better without.
    n = int(sites.present.sum())
    long = size > ALWAYS_DENSE or field._draw_cost(rate.max()) > _MANY_FIELDS
    used = slice(n if long else capacity(n, _LEAST_SITES))
    sites, rate, field = sites.select(used), rate[used], field._at(used)
    samplers = build_samplers(field, sites)
    batch = max(1, min(batch, _BATCH_VALUES // size))
    for batch_key in jax.random.split(key, -(-replicates // batch)):
        counts = np.asarray(draw(batch_key, field, rate, samplers, batch), float)
        if counts.min() < 0:
            raise ValueError("the fitted rates are too large to simulate; use se='subsampling'.")
        yield np.pad(counts, ((0, 0), (0, size - len(rate))))


def simulation_is_affordable(
    n_sites: int, pair_cost: float, fields: float, replicates: int
) -> bool:
    """Whether the simulated sandwich takes seconds rather than minutes.

    A replicate draws `fields` Gaussian fields, and its pairs cost `pair_cost` Poisson ones.
    """
    return replicates * (fields * n_sites * (1 + n_sites / 350) + 12 * pair_cost) <= _AFFORDABLE


@jax.jit
def _gradients(problem: Problem, estimates: Array, counts: Array, pairs: PairList) -> Array:
    # In forward mode, work that does not depend on the counts is done once for the whole batch.
    return jax.jacfwd(jax.vmap(problem.loglik, (None, 0, None)))(estimates, counts, pairs)
