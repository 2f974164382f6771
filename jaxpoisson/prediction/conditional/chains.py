"""Markov chains of the Gaussian fields at the observed sites, given the counts.

Each field g gets a companion h, normal with mean g − DQg and covariance D − DQD. Given h, the
sites are independent: g is normal with mean h and the diagonal covariance D, times the likelihood
of the site's count. So all sites move at once, and a sweep costs one product with Q.

A sweep reflects h in its conditional mean, and then g in h. Like Hamiltonian dynamics, that keeps
going in one direction. Where the count forbids the move, each block of fields turns about h
instead, which changes neither its density nor the count. Every few sweeps, noise is mixed in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.fields.construction import Construction, Groups
from jaxpoisson.prediction.conditional.precision import Precision
from jaxpoisson.runtime.programs import program

CHAINS = 4
CYCLE = 7  # sweeps on average, of which one is noisy
_LEAST_NOISE = 0.03  # as a share of a whole step
_TINY = 1e-30


class _State(NamedTuple):
    groups: Groups
    companions: Groups


@program
def run_chains(
    key: Array, construction: Construction, counts: Array, precisions: tuple[Precision, ...],
    warm_up: Array, spacing: Array, *, n_fields: int, kept: int,
) -> tuple[Groups, Array]:  # fmt: skip
    """States with the axes (field, state, site), and which counts were possible.

    After `warm_up` cycles, `kept` states of each chain are taken, `spacing` cycles apart. The
    states of the chains alternate.
    """
    observed = construction.observe(counts)
    blocks = construction.blocks(observed, jnp.arange(n_fields, dtype=jnp.int32)[:, None, None])
    start_key, noise_key, fresh_key, key = jax.random.split(key, 4)

    def move(key: Array, state: _State, propose: Callable[..., Array], turn: Any) -> _State:
        groups, companions = list(state.groups), []
        for k, (precision, old) in enumerate(zip(precisions, state.companions, strict=True)):
            own, chance = jax.random.split(jax.random.fold_in(key, k))
            companions.append(companion := 2 * precision.relaxed(groups[k]) - old)
            proposal = propose(own, groups[k], companion, precision.step)
            gain = construction.log_likelihood(observed, (*groups[:k], proposal, *groups[k + 1 :]))
            accepted = gain > -jnp.inf
            if not construction.determines_count:
                gain -= construction.log_likelihood(observed, tuple(groups))
                accepted = gain > -jax.random.exponential(chance, gain.shape)
            refused = groups[k]
            if len(refused) > 1:
                refused = turn(blocks, groups[k], companion, proposal)
            groups[k] = jnp.where(accepted[None], proposal, refused)
        return _State(tuple(groups), tuple(companions))

    def cycle(number: Array, state: _State) -> _State:
        own = jax.random.fold_in(key, number)
        # Early on, companions are drawn afresh, which takes out the energy of a rough start.
        companions = tuple(
            lax.cond(
                3 * number < warm_up,
                _fresh,
                lambda *_, h=h: h,
                jax.random.fold_in(fresh_key, number),
                precision,
                g,
            )
            for precision, g, h in zip(precisions, *state, strict=True)
        )
        state = move(own, state._replace(companions=companions), _noisy, _turned)

        def reflect(k: Array, state: _State) -> _State:
            return move(jax.random.fold_in(own, k + len(precisions)), state, _reflected, _mirrored)

        # After an even number of sweeps, a companion whose moves were all refused is back where it
        # began, and would never mix. A length that varies also keeps clear of the fields' periods.
        return lax.fori_loop(jnp.int32(1), CYCLE + 2 * (number % 3 - 1), reflect, state)

    def stretch(state: _State, ends: Array) -> tuple[_State, Groups]:
        state = lax.fori_loop(ends[0], ends[1], cycle, state)
        return state, state.groups

    sizes = [n_fields] + [1] * (len(precisions) - 1)
    noise = jax.random.normal(noise_key, (sum(sizes), CHAINS, counts.shape[1]), jnp.float32)
    groups = construction.start(start_key, observed, tuple(jnp.split(noise, sizes[:-1])))
    possible = (construction.log_likelihood(observed, groups) > -jnp.inf).all(axis=0)
    ends = (warm_up + spacing * jnp.arange(kept + 1)).astype(jnp.int32).at[0].set(0)
    states = lax.scan(stretch, _State(groups, groups), jnp.stack([ends[:-1], ends[1:]], axis=1))[1]
    return tuple(
        jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1, x.shape[3]) for x in states
    ), possible


def _fresh(key: Array, precision: Precision, fields: Array) -> Array:
    """Nearly a draw of the companion: a line stands for the square root of I − DQ."""
    noise = (
        jax.random.normal(key, fields.shape, fields.dtype) * jnp.sqrt(precision.step)[None, None]
    )
    return precision.relaxed(fields + 0.65 * noise) + 0.35 * noise


def _reflected(key: Array, fields: Array, centre: Array, step: Array) -> Array:
    return 2 * centre - fields


def _noisy(key: Array, fields: Array, centre: Array, step: Array) -> Array:
    """A Crank–Nicolson proposal. The noise is sometimes slight, for tightly constrained sites."""
    key, own = jax.random.split(key)
    share = _LEAST_NOISE ** (jax.random.uniform(own, (1, *fields.shape[1:]), fields.dtype) ** 4)
    noise = jax.random.normal(key, fields.shape, fields.dtype) * jnp.sqrt(step)[None, None]
    return centre - jnp.sqrt(1 - share**2) * (fields - centre) + share * noise


def _mirrored(blocks: list[Array], fields: Array, centre: Array, proposal: Array) -> Array:
    """Each block reflected in the axis through its centre. Other fields take the proposal."""
    return _in_blocks(blocks, 2 * _along(blocks, fields, centre) - fields, proposal)


def _turned(blocks: list[Array], fields: Array, centre: Array, proposal: Array) -> Array:
    """Each block turned about that axis, to the side of the proposal."""
    along = _along(blocks, fields, centre)
    side = proposal - _along(blocks, proposal, centre)
    ratio = _sums(blocks, (fields - along) ** 2) / (_sums(blocks, side**2) + _TINY)
    return _in_blocks(blocks, along + jnp.sqrt(ratio) * side, proposal)


def _along(blocks: list[Array], x: Array, axis: Array) -> Array:
    return axis * _sums(blocks, x * axis) / (_sums(blocks, axis**2) + _TINY)


def _sums(blocks: list[Array], x: Array) -> Array:
    """At each entry, the sum over its block."""
    total = jnp.zeros_like(x)
    for block in blocks:
        total = jnp.where(block, jnp.where(block, x, 0).sum(axis=0, keepdims=True), total)
    return total


def _in_blocks(blocks: list[Array], inside: Array, outside: Array) -> Array:
    for block in blocks:
        outside = jnp.where(block, inside, outside)
    return outside
