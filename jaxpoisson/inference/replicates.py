"""Surveys simulated from a fitted model."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxpoisson.fields.draws.host import HostDraws, gaussian_roots
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.simulation import build_samplers, draw, require_simulable
from jaxpoisson.gaussian.choice import suits_host
from jaxpoisson.memory import require_memory
from jaxpoisson.runtime.progress import doing
from jaxpoisson.runtime.threads import SMALL_MATRIX, in_parallel, serial_blas

_BATCH = 50
_BATCH_VALUES = 2**21  # counts held at once
_AFFORDABLE = 1e9  # in units of one normal deviate


def simulated_batches(
    seed: int, model: FieldAtSites, replicates: int, factors: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Batches of surveys, a row each, `replicates` in all. `factors` scale their rates."""
    field, sites, rate = model.field, model.sites, np.broadcast_to(model.rate, len(model.sites))
    require_simulable(rate)
    batch = max(1, min(_BATCH, _BATCH_VALUES // len(sites))) if factors is None else 1
    sizes = [min(batch, replicates - first) for first in range(0, replicates, batch)]

    def rate_of(k: int) -> np.ndarray:
        return rate if factors is None else rate * factors[k]

    def on_host(k: int) -> np.ndarray:
        draws = HostDraws(np.random.default_rng([seed % 2**64, k]), roots, sizes[k])
        return field.draw_on_host(draws, rate_of(k))

    def compiled(k: int) -> np.ndarray:
        key = jax.random.fold_in(jax.random.key(seed), k)
        return np.asarray(draw(key, field, rate_of(k), samplers, size=sizes[0]))[: sizes[k]]

    with doing("simulating"), serial_blas(len(sites) <= SMALL_MATRIX):
        if use_host := field.draws_on_host and suits_host(sites):
            roots = gaussian_roots(field.kernel, field.gaussian_nuggets(), sites)
        else:
            samplers = build_samplers(field, sites.relative_to(sites))
    for counts in in_parallel(on_host if use_host else compiled, range(len(sizes))):
        if counts.min() < 0:
            raise ValueError(
                "the rates are too large to simulate. For a fit's errors, use se='subsampling'."
            )
        yield counts


def simulated_counts(
    seed: int, model: FieldAtSites, replicates: int, factors: np.ndarray | None = None
) -> np.ndarray:
    """All the surveys at once."""
    n = len(model.sites)
    require_memory(8 * replicates * n, f"{replicates:,} surveys of {n:,} sites", "Ask for fewer.")
    with doing("simulating"):
        batches = simulated_batches(seed, model, replicates, factors)
        return np.vstack([np.empty((0, n), np.int32), *batches])


def simulation_is_affordable(
    n_sites: int, pair_cost: float, fields: float, replicates: int
) -> bool:
    """Whether the simulated sandwich takes seconds rather than minutes.

    A replicate draws `fields` Gaussian fields, and its pairs cost `pair_cost` Poisson ones.
    """
    return replicates * (fields * n_sites * (1 + n_sites / 350) + 12 * pair_cost) <= _AFFORDABLE
