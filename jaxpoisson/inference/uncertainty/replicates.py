"""Surveys simulated from a fitted model."""

from collections.abc import Iterator
from itertools import chain
from math import ceil

import jax
import numpy as np
from jax import Array

from jaxpoisson import dense_limits
from jaxpoisson.arrays import double_precision, pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import as_floats
from jaxpoisson.fields.parts import at_sites, without_kernel
from jaxpoisson.fields.simulation import build_samplers, require_simulable
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.gaussian.samplers.dense import DenseSampler
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.memory import require_memory
from jaxpoisson.runtime.chunks import chunk_length, size_class
from jaxpoisson.runtime.devices import Devices, replicate, share_out
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.progress import doing
from jaxpoisson.special.loops import map_rows

# A batch is drawn from a seed of its own, so its size must not depend on the device.
_SURVEYS = 4  # the fewest surveys in a batch of small ones, which wait for the slowest
_MOST_SURVEYS = 50  # the most surveys in a batch of large ones
_BATCH_VALUES = 2**21  # the most counts in such a batch
_GRADES = 8  # classes into which the sites are sorted, for each factor of e in their rates
_SITES_TOGETHER = 2**12  # about the sites of all the small surveys that a CPU draws in one call
_AFFORDABLE = 1e9  # the most work for a simulated sandwich, in draws of one normal deviate


def simulated_batches(
    seed: int,
    model: FieldAtSites,
    replicates: int,
    factors: np.ndarray | None = None,
    devices: Devices = (),
) -> Iterator[np.ndarray]:
    """Simulate `replicates` surveys, and yield them in batches of shape (surveys, sites).

    A survey is one draw of the counts at all sites of `model`. `factors` has shape
    (replicates, sites), and multiplies the rates of each survey. The `devices` share the batches,
    and the draws depend neither on their number nor on their kind.
    """
    n = len(model.sites)
    rate = np.broadcast_to(np.asarray(model.rate, float), n)
    require_simulable(rate)
    # High rates come first, since a dense sampler can skip the sites after the last unfinished one.
    # The rates are graded coarsely, so that rounding does not change the order and the draws.
    order = np.argsort(-np.floor(_GRADES * np.log1p(rate)), kind="stable")
    with doing("simulating"), double_precision():
        samplers, batch = _samplers(model.field, model.sites.select(order))
        size = samplers[0].n_sites
        field = at_sites(as_floats(without_kernel(model.field)), pad_rows(order, size))
        shared = replicate((field, samplers), devices)
    batch = batch if factors is None else 1  # the surveys of a batch have the same rates
    positions, firsts = np.argsort(order), range(0, replicates, batch)

    def inputs(first: int) -> tuple[np.ndarray, np.ndarray]:
        # Padding gets the rate 0, which costs the least.
        rates = pad_rows((rate if factors is None else rate * factors[first])[order], size, 0)
        return np.random.SeedSequence([seed % 2**64, first]).generate_state(2), rates

    together = (
        ceil(chunk_length(_SITES_TOGETHER) / size / batch) if n <= dense_limits.SIMULATION else 1
    )

    def stacked(start: int) -> list[np.ndarray]:
        columns = zip(*map(inputs, firsts[start : start + together]), strict=True)
        return [pad_rows(np.stack(column), together, 0) for column in columns]

    def simulate(item: list[Array]) -> Array:
        return _draw(*item, *shared, size=batch)

    calls = map(stacked, range(0, len(firsts), together))
    results = chain.from_iterable(share_out(simulate, calls, devices))
    for first in firsts:
        with double_precision():  # which must not stay in force while the caller has a batch
            counts = next(results)[: replicates - first, positions]
        if counts.min() < 0:
            raise ValueError(
                "the rates are too large to simulate. For a fit's errors, use se='subsampling'."
            )
        yield counts


def simulated_counts(
    seed: int,
    model: FieldAtSites,
    replicates: int,
    factors: np.ndarray | None = None,
    devices: Devices = (),
) -> np.ndarray:
    """Simulate `replicates` surveys from `model`, and return the counts as (replicates, sites).

    `factors` has that shape too, and multiplies the rates of each survey. The `devices` share the
    work.
    """
    n = len(model.sites)
    require_memory(8 * replicates * n, f"{replicates:,} surveys of {n:,} sites", "Ask for fewer.")
    with doing("simulating"):
        batches = simulated_batches(seed, model, replicates, factors, devices)
        return np.vstack([np.empty((0, n), np.int32), *batches])


def _samplers(field: CountField, sites: Sites) -> tuple[tuple[Sampler, ...], int]:
    """Return the samplers of a field's Gaussian fields, and the number of surveys in a batch.

    A survey of up to 5,000 sites is padded to a size class, so that others share its compiled code.
    """
    n = len(sites)
    if n > dense_limits.SIMULATION:
        samplers = build_samplers(field, sites)
        batch = min(_MOST_SURVEYS, samplers[0].batch // 2, _BATCH_VALUES // n)
        return samplers, max(batch, 1)
    kernel, sites = as_floats(field.kernel), sites.padded(size_class(n))
    nuggets = as_floats(field.gaussian_nuggets())
    samplers = tuple(DenseSampler(kernel, nugget, sites, quick=True) for nugget in nuggets)
    return samplers, max(_SITES_TOGETHER // len(sites), _SURVEYS)


@program
def _draw(
    seeds: Array, rates: Array, field: CountField, samplers: tuple[Sampler, ...], *, size: int
) -> Array:
    """Return batches of counts simulated from the field, with shape (batches, size, sites).

    Each batch has a row of `rates`, and a row of `seeds` as the data of its random key.
    """

    def one_batch(row: tuple[Array, Array]) -> Array:
        key = jax.random.wrap_key_data(row[0], impl="threefry2x32")
        return field.draw(key, row[1], samplers, size)

    return map_rows(one_batch, (seeds, rates), len(seeds))


def simulation_is_affordable(
    n_sites: int, pair_cost: float, fields: float, replicates: int
) -> bool:
    """Return whether simulating the score's variance should take seconds rather than minutes.

    Each of the `replicates` draws `fields` Gaussian fields at n = `n_sites` sites, and evaluates
    pairs that together cost as much as `pair_cost` pairs of a Poisson field. The rule is

        replicates · (fields · n · (1 + n / 350) + 12 · pair_cost) ≤ 10⁹.
    """
    return replicates * (fields * n_sites * (1 + n_sites / 350) + 12 * pair_cost) <= _AFFORDABLE
