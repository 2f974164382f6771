"""The scores of many simulated surveys, in which each distinct case of a pair is evaluated once.

A case is a pair together with its two counts. A pair has the same two counts in many surveys, and
on a grid many pairs are alike, so only a small share of all (pair, survey) need their own term.
The programs here take a run of a few pairs of one block, in a batch of surveys.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.inference.pairs.blocks import Block
from jaxpoisson.inference.pairs.inputs import Design
from jaxpoisson.inference.pairs.scores import Jacobian
from jaxpoisson.inference.pairs.terms import TermInputs
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import gather, packed

RUNS = 160  # the number of runs in a full block, which on a CPU gives each 96 pairs
SURVEYS = 512  # the number of simulated surveys in a batch
_SLOTS = 32  # counts that differ by a multiple of this compete for one place in a table


class Cases(NamedTuple):
    """A batch of the distinct combinations of a pair and its two counts, among simulated surveys.

    Each combination, or case, is evaluated once. A batch is as many as `pair_terms` takes at once.
    """

    inputs: TermInputs  # a pair for each case, with two sites of its own
    # With shape (pairs of the run, SURVEYS), the column of `inputs` that stands for each pair in
    # each survey, or −1 if its case is in another batch.
    place: Array
    n_left: Array  # the number of cases in later batches, which is 0 or less after the last


@program
def distinct_cases(
    surveys: Array, block: Block, kinds: Array, inputs: TermInputs, position: Array
) -> Cases:
    """Return a batch of the distinct cases among a run of consecutive pairs in simulated surveys.

    A case is a pair's label in `kinds` together with its two counts, which fix its log-likelihood.
    Repeats are found by hashing, so a case may be listed more than once, which costs only time.

    Args:
        surveys: The simulated counts, with the shape (sites, SURVEYS).
        block, inputs: The pairs, and their linear predictors and correlations.
        kinds: A label for each pair of the block. Pairs with one label differ only in their counts.
        position: The first pair of the run, and how many batches of its cases to skip.
    """
    (start, skipped), run = position, len(kinds) // RUNS
    ends, kinds, correlation = (_in_run(x, start) for x in (block.ends, kinds, inputs.correlation))
    counts = gather(surveys, gather(block.sites, ends))
    flat = counts.reshape(2, -1)

    # Each (pair, survey) writes its number at the place of its kind and counts in a table. Those
    # that then find there one with the same counts follow it, and all others lead a case.
    row = (kinds[:, None] == kinds[None]).argmax(axis=1).astype(jnp.int32)
    slot = ((row[:, None] * _SLOTS + counts[0] % _SLOTS) * _SLOTS + counts[1] % _SLOTS).ravel()
    own = jnp.arange(slot.size, dtype=jnp.int32)
    table = jnp.zeros(run * _SLOTS**2, jnp.int32).at[slot].max(own, mode="promise_in_bounds")
    rival = gather(table, slot)
    is_same = (gather(flat[0], rival) == flat[0]) & (gather(flat[1], rival) == flat[1])
    leader = jnp.where(is_same, rival, own)
    leaders, rank = packed(leader == own)

    most = inputs.by_site.shape[1] // 2
    first, n_cases = skipped * most, rank[-1] + 1
    used = jnp.clip(n_cases - first, 0, most) * (start < block.sizes[1])
    chosen = gather(leaders, jnp.minimum(first + jnp.arange(most, dtype=jnp.int32), n_cases - 1))
    pair, spare = chosen // SURVEYS, len(inputs.correlation) - most
    places = jnp.arange(2 * most, dtype=jnp.int32).reshape(most, 2).T
    predictors = gather(inputs.by_site[:-1].T, gather(ends.T, pair).ravel()).T
    found = TermInputs(
        inputs.scalars,
        jnp.vstack([predictors, gather(flat.T, chosen).ravel().astype(predictors.dtype)]),
        jnp.pad(places, ((0, 0), (0, spare))),
        jnp.pad(gather(correlation, pair), (0, spare)),
        jnp.stack([2 * used, used]).astype(jnp.int32),
    )
    place = (gather(rank, leader) - first).reshape(run, SURVEYS)
    return Cases(found, jnp.where(place < used, place, -1), n_cases - first - most)


@program
def add_cases(
    total: Array,
    design: Design,
    block: Block,
    kernel: Array,
    place: Array,
    terms: Array,
    position: Array,
) -> Array:
    """Add the weighted scores of a batch of cases to each simulated survey's gradient.

    A case is a distinct combination of a pair and its two counts, whose log-likelihood has been
    differentiated once for all the surveys that have it.

    Args:
        total: The gradients so far, with shape (SURVEYS, parameters), as the result has.
        design, block: The design matrix and the pairs.
        kernel: The derivatives of the block's kernel values, from `block_inputs`.
        place: The column of `terms` for each pair in each survey, from `Cases.place`.
        terms: Each case's log-likelihood and its derivatives, from `pair_terms`.
        position: The argument of `distinct_cases`, whose first entry is the run's first pair.
    """
    ends, weight, kernel = (_in_run(x, position[0]) for x in (block.ends, block.weight, kernel))
    rows = gather(design.matrix, gather(block.sites, ends))
    jacobian = Jacobian(rows, design.membership, jnp.where(weight[None] > 0, kernel, 0))
    is_used = (place >= 0) & (weight[:, None] > 0)
    gradients = [jnp.where(is_used, gather(row, jnp.maximum(place, 0)), 0) for row in terms[1:]]
    k = len(design.membership)
    columns = zip(gradients, jacobian.of_predictors(), strict=False)
    coefficients = sum(x.T @ (weight[:, None] * design_rows) for x, design_rows in columns)
    of_kernel = gradients[2 * k].T @ (weight[None] * jacobian.kernel).T
    of_field = [weight @ x for x in gradients[2 * k + 1 :]]
    return total + jnp.column_stack([of_kernel, *of_field, coefficients])


def _in_run(by_pair: Array, start: Array) -> Array:
    """Return the part of a block's array `by_pair` for the run that begins at the pair `start`."""
    return lax.dynamic_slice_in_dim(by_pair, start, by_pair.shape[-1] // RUNS, by_pair.ndim - 1)
