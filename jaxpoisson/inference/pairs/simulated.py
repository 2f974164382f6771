"""The scores of many simulated surveys, in which each distinct term is evaluated once.

A pair has the same two counts in many surveys, and on a grid many pairs are alike. So only a small
share of the terms of all those pairwise likelihoods differ. The programs here take a run of a few
pairs of one block, in a batch of surveys.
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
_MODULUS = 32  # counts that differ by a multiple of this share a bucket of the hash table


class DistinctTerms(NamedTuple):
    """A batch of the distinct terms of simulated surveys, as many as `pair_terms` takes."""

    inputs: TermInputs  # a pair for each term, with two sites of its own
    # With shape (pairs of the run, SURVEYS), the column of `inputs` that stands for each pair in
    # each survey, or −1 if its term is in another batch.
    position: Array
    n_left: Array  # the number of terms in later batches, which is 0 or less after the last


@program
def distinct_terms(
    surveys: Array, block: Block, labels: Array, inputs: TermInputs, cursor: Array
) -> DistinctTerms:
    """Return a batch of the distinct terms among a run of consecutive pairs in simulated surveys.

    Two terms are equal if their pairs have the same label and the same two counts.
    Repeats are found by hashing, so a term may be listed more than once, which costs only time.

    Args:
        surveys: The simulated counts, with the shape (sites, SURVEYS).
        block, inputs: The pairs, and their linear predictors and correlations.
        labels: One for each pair of the block. Pairs with one label differ only in their counts.
        cursor: The first pair of the run, and how many batches of its terms to skip.
    """
    (start, skipped), run = cursor, len(labels) // RUNS
    ends, labels, correlation = (
        _in_run(x, start) for x in (block.ends, labels, inputs.correlation)
    )
    counts = gather(surveys, gather(block.sites, ends))
    flat = counts.reshape(2, -1)

    # Each (pair, survey) writes its number in the bucket of its label and counts. Those
    # that then find there one with the same counts follow it, and all others get a term.
    row = (labels[:, None] == labels[None]).argmax(axis=1).astype(jnp.int32)
    bucket = (
        (row[:, None] * _MODULUS + counts[0] % _MODULUS) * _MODULUS + counts[1] % _MODULUS
    ).ravel()
    own = jnp.arange(bucket.size, dtype=jnp.int32)
    table = jnp.zeros(run * _MODULUS**2, jnp.int32).at[bucket].max(own, mode="promise_in_bounds")
    rival = gather(table, bucket)
    is_same = (gather(flat[0], rival) == flat[0]) & (gather(flat[1], rival) == flat[1])
    leader = jnp.where(is_same, rival, own)
    leaders, rank = packed(leader == own)

    most = inputs.by_site.shape[1] // 2
    first, n_terms = skipped * most, rank[-1] + 1
    used = jnp.clip(n_terms - first, 0, most) * (start < block.sizes[1])
    chosen = gather(leaders, jnp.minimum(first + jnp.arange(most, dtype=jnp.int32), n_terms - 1))
    pair, spare = chosen // SURVEYS, len(inputs.correlation) - most
    positions = jnp.arange(2 * most, dtype=jnp.int32).reshape(most, 2).T
    predictors = gather(inputs.by_site[:-1].T, gather(ends.T, pair).ravel()).T
    found = TermInputs(
        inputs.scalars,
        jnp.vstack([predictors, gather(flat.T, chosen).ravel().astype(predictors.dtype)]),
        jnp.pad(positions, ((0, 0), (0, spare))),
        jnp.pad(gather(correlation, pair), (0, spare)),
        jnp.stack([2 * used, used]).astype(jnp.int32),
    )
    position = (gather(rank, leader) - first).reshape(run, SURVEYS)
    return DistinctTerms(found, jnp.where(position < used, position, -1), n_terms - first - most)


@program
def add_scores(
    total: Array,
    design: Design,
    block: Block,
    kernel: Array,
    position: Array,
    terms: Array,
    cursor: Array,
) -> Array:
    """Add the weighted scores of a batch of terms to each simulated survey's gradient.

    Args:
        total: The gradients so far, with shape (SURVEYS, parameters), as the result has.
        design, block: The design matrix and the pairs.
        kernel: The derivatives of the block's kernel values, from `block_inputs`.
        position: The column of `terms` for each pair in each survey, from `DistinctTerms.position`.
        terms: Each term and its derivatives, from `pair_terms`.
        cursor: The argument of `distinct_terms`, whose first entry is the run's first pair.
    """
    ends, weight, kernel = (_in_run(x, cursor[0]) for x in (block.ends, block.weight, kernel))
    rows = gather(design.matrix, gather(block.sites, ends))
    jacobian = Jacobian(rows, design.membership, jnp.where(weight[None] > 0, kernel, 0))
    is_used = (position >= 0) & (weight[:, None] > 0)
    gradients = [jnp.where(is_used, gather(row, jnp.maximum(position, 0)), 0) for row in terms[1:]]
    k = len(design.membership)
    columns = zip(gradients, jacobian.of_predictors(), strict=False)
    coefficients = sum(x.T @ (weight[:, None] * design_rows) for x, design_rows in columns)
    of_kernel = gradients[2 * k].T @ (weight[None] * jacobian.kernel).T
    of_field = [weight @ x for x in gradients[2 * k + 1 :]]
    return total + jnp.column_stack([of_kernel, *of_field, coefficients])


def _in_run(by_pair: Array, start: Array) -> Array:
    """Return the part of a block's array `by_pair` for the run that begins at the pair `start`."""
    return lax.dynamic_slice_in_dim(by_pair, start, by_pair.shape[-1] // RUNS, by_pair.ndim - 1)
