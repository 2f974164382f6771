"""Markov chains of the Gaussian fields at the observed sites, given the counts.

Let a field g have the precision Q, and let D be a diagonal matrix of step sizes. The field gets an
auxiliary field h, normal with mean g − DQg and covariance D − DQD (Marnissi and others 2018). Given
h, the sites are independent: g is normal with mean h and covariance D, times the likelihood of the
site's count. So all sites move at once, and a sweep costs one product with Q.

A sweep reflects h in its conditional mean, and then proposes to reflect g in h. Like Hamiltonian
dynamics, that keeps going in one direction. A cycle is a run of sweeps, the first of which adds
noise to its proposal.

A block is a set of fields on which a site's count depends only through their sum of squares.
Where a proposal is refused, each block is rotated about the direction of h instead, which changes
neither its density nor the count. Arrays have shape (fields, chains, sites).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.fields.count_map import CountMap, Groups
from jaxpoisson.prediction.conditional.precision import Precision
from jaxpoisson.runtime.programs import program

CHAINS = 4  # the number of independent chains
CYCLE = 7  # the mean number of sweeps in a cycle
_LEAST_NOISE = 0.03  # the least noise in a noisy proposal, as a share of the conditional sd
_TINY = 1e-30  # keeps a denominator from zero


class _State(NamedTuple):
    """The chains' state: the latent Gaussian fields, and an auxiliary variable for each value.

    Each is a tuple with an array of shape (fields, chains, sites) for each group of fields that
    share a nugget.
    """

    groups: Groups
    auxiliaries: Groups


@program
def run_chains(
    key: Array,
    count_map: CountMap,
    counts: Array,
    precisions: tuple[Precision, ...],
    warm_up: Array,
    spacing: Array,
    *,
    n_fields: int,
    kept: int,
) -> tuple[Groups, Array]:
    """Sample the Gaussian fields at the observed sites given the counts, by `CHAINS` chains.

    The chains use auxiliary variables, given which the sites are independent
    (Marnissi and others 2018). A sweep updates all sites at once, and a cycle has on average
    `CYCLE` sweeps. A group is a set of independent Gaussian fields that share a nugget, and so a
    precision matrix.

    Args:
        key: A JAX random key.
        count_map: How the counts follow from the Gaussian fields.
        counts: The observed counts, with shape (1, sites).
        precisions: The precision matrix of each group of Gaussian fields.
        warm_up: The number of cycles of sweeps that are discarded.
        spacing: The number of cycles between the states that are kept.
        n_fields: The number of fields in the first group. Every other group has one.
        kept: The number of states to keep from each chain.

    Returns:
        The states of each group, with shape (fields, kept × CHAINS, sites), where state s comes
        from chain s mod CHAINS; and a mask of the sites whose counts have positive probability.
    """
    observed = count_map.observe(counts)
    numbers = jnp.arange(n_fields, dtype=jnp.int32)[:, None, None]
    blocks, paired = count_map.blocks(observed, numbers), count_map.paired(observed, numbers)
    start_key, noise_key, fresh_key, key = jax.random.split(key, 4)

    def move(
        key: Array, state: _State, propose: Callable[..., Array], rotate: Callable[..., Array]
    ) -> _State:
        groups, auxiliaries = list(state.groups), []
        for k, (precision, old) in enumerate(zip(precisions, state.auxiliaries, strict=True)):
            own, chance = jax.random.split(jax.random.fold_in(key, k))
            auxiliaries.append(auxiliary := 2 * precision.relaxed(groups[k]) - old)
            proposal = propose(own, groups[k], auxiliary, precision.step)
            log_ratio = count_map.log_likelihood(
                observed, (*groups[:k], proposal, *groups[k + 1 :])
            )
            accepted = log_ratio > -jnp.inf
            if not count_map.determines_count:
                log_ratio -= count_map.log_likelihood(observed, tuple(groups))
                accepted = log_ratio > -jax.random.exponential(chance, log_ratio.shape)
            refused = groups[k]
            if len(refused) > 1:
                refused = rotate(blocks, groups[k], auxiliary, proposal)
                if paired is not None:
                    in_pairs = _in_pairs(rotate, groups[k], auxiliary, proposal)
                    refused = jnp.where(paired, in_pairs, refused)
            groups[k] = jnp.where(accepted[None], proposal, refused)
        return _State(tuple(groups), tuple(auxiliaries))

    def cycle(number: Array, state: _State) -> _State:
        own = jax.random.fold_in(key, number)
        # Early on, auxiliary fields are drawn afresh, which takes out a rough start's energy.
        auxiliaries = tuple(
            lax.cond(
                3 * number < warm_up,
                _fresh_auxiliary,
                lambda *_, h=h: h,
                jax.random.fold_in(fresh_key, number),
                precision,
                g,
            )
            for precision, g, h in zip(precisions, *state, strict=True)
        )
        state = move(own, state._replace(auxiliaries=auxiliaries), _crank_nicolson, _rotated)

        def reflect(k: Array, state: _State) -> _State:
            return move(jax.random.fold_in(own, k + len(precisions)), state, _reflected, _mirrored)

        # After an even number of sweeps, an auxiliary field whose proposals were all refused is
        # back where it began, and would never mix. A length that varies also keeps clear of the
        # periods with which the fields oscillate.
        return lax.fori_loop(jnp.int32(1), CYCLE + 2 * (number % 3 - 1), reflect, state)

    def advance(state: _State, ends: Array) -> tuple[_State, Groups]:
        state = lax.fori_loop(ends[0], ends[1], cycle, state)
        return state, state.groups

    sizes = [n_fields] + [1] * (len(precisions) - 1)
    noise = jax.random.normal(noise_key, (sum(sizes), CHAINS, counts.shape[1]), jnp.float32)
    groups = count_map.start(start_key, observed, tuple(jnp.split(noise, sizes[:-1])))
    possible = (count_map.log_likelihood(observed, groups) > -jnp.inf).all(axis=0)
    ends = (warm_up + spacing * jnp.arange(kept + 1)).astype(jnp.int32).at[0].set(0)
    states = lax.scan(advance, _State(groups, groups), jnp.stack([ends[:-1], ends[1:]], axis=1))[1]
    return tuple(
        jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1, x.shape[3]) for x in states
    ), possible


def _fresh_auxiliary(key: Array, precision: Precision, fields: Array) -> Array:
    """Draw the auxiliary field given the Gaussian `fields` g, approximately, for the warm-up.

    With the precision matrix Q, the diagonal matrix D of step sizes and e ~ N(0, D), the exact draw
    is

        g − DQg + √(I − DQ) e.

    Here I − 0.65 DQ stands for the square root.
    """
    noise = (
        jax.random.normal(key, fields.shape, fields.dtype) * jnp.sqrt(precision.step)[None, None]
    )
    return precision.relaxed(fields + 0.65 * noise) + 0.35 * noise


def _reflected(key: Array, fields: Array, centre: Array, step: Array) -> Array:
    """Propose the reflection of `fields` in their conditional mean `centre`.

    `key` and `step` are unused, and are there to match `_crank_nicolson`.
    """
    return 2 * centre - fields


def _crank_nicolson(key: Array, fields: Array, centre: Array, step: Array) -> Array:
    """Propose a noisy reflection of `fields`, which leaves N(`centre`, `step`) invariant.

    The proposal is centre − √(1 − s²) (fields − centre) + s e, where e is normal with the variance
    `step`. The share s is random, from 0.03 to 1, for each chain and site: slight noise lets
    tightly constrained sites move.
    """
    key, own = jax.random.split(key)
    share = _LEAST_NOISE ** (jax.random.uniform(own, (1, *fields.shape[1:]), fields.dtype) ** 4)
    noise = jax.random.normal(key, fields.shape, fields.dtype) * jnp.sqrt(step)[None, None]
    return centre - jnp.sqrt(1 - share**2) * (fields - centre) + share * noise


def _mirrored(blocks: list[Array], fields: Array, centre: Array, proposal: Array) -> Array:
    """Reflect each block of `fields` in the line through the origin and its `centre`.

    A block is the vector of several Gaussian fields' values at one site. The reflection keeps the
    block's length and its distance from the centre. `blocks` holds masks along the first axis, and
    the fields that are in none take their values from `proposal`.
    """
    return _in_blocks(blocks, 2 * _projection(blocks, fields, centre) - fields, proposal)


def _rotated(blocks: list[Array], fields: Array, centre: Array, proposal: Array) -> Array:
    """Rotate each block of `fields` about the line through the origin and its `centre`.

    A block is the vector of several Gaussian fields' values at one site, which a mask in `blocks`
    picks along the first axis. It ends on the side of that line where `proposal` lies, and keeps
    its length and its distance from the centre. The fields that are in no block take their values
    from `proposal`.
    """
    along = _projection(blocks, fields, centre)
    side = proposal - _projection(blocks, proposal, centre)
    ratio = _block_sums(blocks, (fields - along) ** 2) / (_block_sums(blocks, side**2) + _TINY)
    return _in_blocks(blocks, along + jnp.sqrt(ratio) * side, proposal)


def _in_pairs(rotate: Callable[..., Array], *arrays: Array) -> Array:
    """Apply `_mirrored` or `_rotated` to the `arrays`, with each two successive fields a block."""
    shape = arrays[0].shape
    halves = (x.reshape(-1, 2, *shape[1:]).swapaxes(0, 1) for x in arrays)
    return rotate([jnp.ones((2, 1, 1, 1), bool)], *halves).swapaxes(0, 1).reshape(shape)


def _projection(blocks: list[Array], x: Array, axis: Array) -> Array:
    """Return the orthogonal projection of `x` on the direction `axis`, within each block.

    `blocks` holds masks along the first axis of both arrays. The result is 0 outside them.
    """
    return axis * _block_sums(blocks, x * axis) / (_block_sums(blocks, axis**2) + _TINY)


def _block_sums(blocks: list[Array], x: Array) -> Array:
    """Replace each entry of `x` by the sum over its block, or by 0 if it is in no block.

    `blocks` holds disjoint masks, and the sums run along the first axis.
    """
    total = jnp.zeros_like(x)
    for block in blocks:
        total = jnp.where(block, jnp.where(block, x, 0).sum(axis=0, keepdims=True), total)
    return total


def _in_blocks(blocks: list[Array], inside: Array, outside: Array) -> Array:
    """Return `inside` where any of the masks `blocks` is true, and `outside` elsewhere."""
    for block in blocks:
        outside = jnp.where(block, inside, outside)
    return outside
