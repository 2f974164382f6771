"""A list of pairs cut into blocks of one shape, so that the same programs serve any survey."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpoisson.arrays import on_cpu, pad_rows
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.pairs.terms import PAIRS, SITES
from jaxpoisson.runtime.chunks import chunk_length

_ENOUGH_BLOCKS = 8  # blocks that keep several cores busy
_LEAST_PAIRS = 3840  # the fewest pairs that are worth a block of their own
_LEAST_COSTLY_PAIRS = 2048  # that number for a field whose pairs are costly
_FEW_SITES = 1024  # a survey whose pairs, as a rule, fit in one block of the size for a CPU


class Block(NamedTuple):
    """A block holds consecutive pairs of a list and the sites that they join, in padded arrays."""

    sites: Array  # (SITES,), their numbers in the survey
    ends: Array  # (2, PAIRS), the indices in `sites` of each pair's two sites
    weight: Array  # (PAIRS,), which is 0 for padding
    sizes: Array  # (2,), the numbers of sites and of pairs in use


def block_length(n_sites: int) -> int:
    """Return the number of pairs that a block holds, for a survey of `n_sites`.

    An accelerator gets long blocks. The exception is a small survey, whose short block it evaluates
    whole, with little padding and no loop.
    """
    return PAIRS if n_sites <= _FEW_SITES else chunk_length(PAIRS)


def blocks_of(
    pairs: PairList, costly: bool, capacity: int = PAIRS
) -> Iterator[tuple[slice, Block]]:
    """Cut a list of pairs into blocks. Yield each slice of the list with its `Block`, in NumPy.

    A block has the pairs' sites and weights in arrays that are padded to `capacity` pairs. On a CPU
    a short list is spread over up to 8 blocks, to use several cores. They may be smaller if
    `costly`, which says that a pair's probability is slow to compute.
    """
    n, length = len(pairs.i), capacity
    if on_cpu():
        least = _LEAST_COSTLY_PAIRS if costly else _LEAST_PAIRS
        length = min(length, least * ceil(n / (least * _ENOUGH_BLOCKS)))
    for first in range(0, n, length):
        yield from _blocks_within(pairs, slice(first, min(first + length, n)), capacity)


def empty_like(block: Block) -> Block:
    """Return a block of the same shapes with no pairs in use, for a device that has no work."""
    return block._replace(weight=0 * block.weight, sizes=0 * block.sizes)


def _blocks_within(pairs: PairList, span: slice, capacity: int) -> Iterator[tuple[slice, Block]]:
    """Yield the slice `span` of a list of pairs, with a `Block` of `capacity` that holds them.

    If they join more sites than a block holds (`SITES` on a CPU), the slice is halved until each
    part fits, and each part is yielded.
    """
    ends, most = np.stack([pairs.i[span], pairs.j[span]]), SITES * capacity // PAIRS
    low, high = int(ends.min()), int(ends.max())
    if high - low < min(most, ends.size):
        sites, positions = np.arange(low, high + 1), ends - low
    elif high - low < 16 * most:  # a table is quicker than a sort
        used = np.zeros(high - low + 1, bool)
        used[ends - low] = True
        sites, positions = low + np.flatnonzero(used), used.cumsum()[ends - low] - 1
    else:
        sites, positions = np.unique(ends, return_inverse=True)
    if len(sites) > most:
        middle = (span.start + span.stop) // 2
        yield from _blocks_within(pairs, slice(span.start, middle), capacity)
        yield from _blocks_within(pairs, slice(middle, span.stop), capacity)
        return
    size = ends.shape[1]
    padded, weight = np.empty((2, capacity), np.int32), np.zeros(capacity)
    padded[:, :size] = positions = positions.reshape(ends.shape)
    padded[:, size:] = positions[:, -1:]
    weight[:size] = 1 if pairs.weight is None else pairs.weight[span]
    sizes = np.array([len(sites), size], np.int32)
    yield span, Block._make((pad_rows(sites.astype(np.int32), most), padded, weight, sizes))
