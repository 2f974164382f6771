"""Surveys simulated from a fitted model."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from math import ceil

import jax
import numpy as np
from jax import Array

from jaxpoisson import dense_limits
from jaxpoisson.arrays import double_precision, on_cpu, pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import without_kernel
from jaxpoisson.fields.simulation import build_samplers, require_simulable
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.gaussian.samplers.packed import PackedSampler, WidePackedSampler, packed_places
from jaxpoisson.memory import require_memory
from jaxpoisson.runtime.devices import Devices, replicate, share_out
from jaxpoisson.runtime.programs import program
from jaxpoisson.runtime.progress import doing
from jaxpoisson.special.loops import map_rows

# A batch is drawn from a seed of its own, so its size must not depend on the device. It has several
# rows, and a row holds one survey or several side by side.
_PACKED_ROWS = 4  # rows in a batch of surveys that lie side by side, which wait for the slowest
_MOST_ROWS = 50  # the most rows in any batch
_BATCHES_TOGETHER = 16  # the batches of such surveys that an accelerator draws in one call
_GRADES = 8  # classes into which the sites are sorted, for each factor of e in their rates
_BATCH_VALUES = 2**21  # counts held at once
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
    rate = np.broadcast_to(np.asarray(model.rate, float), len(model.sites))
    require_simulable(rate)
    with doing("simulating"), double_precision():
        samplers, places, rows = _layout(model, rate)
        shared = replicate(
            (_at_places(model.field, places, samplers[0].n_sites), samplers), devices
        )
    rows = rows if factors is None else 1  # the rows of a call have the same rates
    batch = rows * len(places)
    firsts = range(0, replicates, batch)

    def inputs(first: int) -> tuple[np.ndarray, np.ndarray]:
        # A place that holds no survey gets the rate 0, which costs the least.
        rates, used = np.zeros(samplers[0].n_sites), places[: ceil((replicates - first) / rows)]
        rates[used] = (
            rate
            if factors is None
            else rate * factors[first : first + batch].reshape(len(used), -1)
        )
        return np.random.SeedSequence([seed % 2**64, first]).generate_state(2), rates

    together = 1 if on_cpu() or len(rate) > dense_limits.SIMULATION else _BATCHES_TOGETHER

    def stacked(start: int) -> list[np.ndarray]:
        columns = zip(*map(inputs, firsts[start : start + together]), strict=True)
        return [pad_rows(np.stack(column), together, 0) for column in columns]

    def simulate(item: list[Array]) -> Array:
        return _draw(*item, *shared, size=rows)

    calls = map(stacked, range(0, len(firsts), together))
    results = chain.from_iterable(share_out(simulate, calls, devices))
    for first in firsts:
        with double_precision():  # which must not stay in force while the caller has a batch
            packed = next(results)
        counts = packed[:, places].swapaxes(0, 1).reshape(batch, -1)[: replicates - first]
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


def _layout(model: FieldAtSites, rate: np.ndarray) -> tuple[tuple[Sampler, ...], np.ndarray, int]:
    """Choose how the surveys are laid out in a batch of the simulator.

    Surveys of up to 5,000 sites are packed side by side into rows of one fixed length, so that the
    same compiled code serves them all. A larger survey has a row to itself.

    Returns:
        The samplers of the Gaussian fields; the position of each site in a row of their draws, with
        shape (surveys in a row, sites); and the number of rows in a batch.
    """
    field, sites, n = model.field, model.sites, len(model.sites)
    if n > dense_limits.SIMULATION:
        samplers = build_samplers(field, sites)
        rows = max(1, min(_MOST_ROWS, samplers[0].batch // 2, _BATCH_VALUES // n))
        return samplers, np.arange(n)[None], rows
    # High rates come first, since the sampler can skip the sites after the last unfinished one.
    # The rates are graded coarsely, so that rounding does not change the order and the draws.
    order = np.argsort(-np.floor(_GRADES * np.log1p(rate)), kind="stable")
    sampler_of = PackedSampler.of if on_cpu() else WidePackedSampler.of
    samplers = tuple(
        sampler_of(field.kernel, float(nugget), sites.select(order))
        for nugget in field.gaussian_nuggets()
    )
    return samplers, packed_places(n)[:, np.argsort(order)], _PACKED_ROWS


def _at_places(field: CountField, places: np.ndarray, size: int) -> CountField:
    """Return the field without its kernel, with per-site parameters laid out in a row of `size`.

    `places` gives each site's position in that row, with shape (surveys in a row, sites).
    """
    site = np.zeros(size, int)
    site[places] = np.arange(places.shape[1])
    field = jax.tree.map(lambda leaf: np.asarray(leaf, float), without_kernel(field))
    names = field.regressors.values()
    values = {name: np.broadcast_to(getattr(field, name), places.shape[1])[site] for name in names}
    return replace(field, **values) if values else field


@program
def _draw(
    seeds: Array, rates: Array, field: CountField, samplers: tuple[Sampler, ...], *, size: int
) -> Array:
    """Return batches of counts simulated from the field, with shape (batches, size, places).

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
