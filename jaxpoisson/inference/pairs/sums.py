"""Sums over pairs of sites, in memory that does not grow with the number of pairs."""

from collections.abc import Callable
from math import ceil
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpoisson.arrays import PyTree, on_cpu
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.records import record, static
from jaxpoisson.special.elementwise import gather, pad_to_blocks

# term(field, data at one end, data at the other, lag) gives one value a pair.
Term = Callable[[Any, Any, Any, Lag], Array]


_CHUNK = 3072  # pairs evaluated at once on a CPU
_ACCELERATOR_CHUNK = 64 * _CHUNK


@record
class PairList:
    """Pairs in the order in which they are summed: pair k joins the sites `i[k]` and `j[k]`."""

    i: Any
    j: Any
    weight: Any = None  # how much each pair counts, if not once
    devices: tuple[Any, ...] = static(default=())  # that share the work
    # If some pairs have the same lag and the same covariates at each end, a label for each pair.
    kinds: Any = None

    @staticmethod
    def of(pairs: Pairs) -> "PairList":
        """All of `pairs`."""
        return PairList(pairs.i, pairs.j, weight=pairs.weights, devices=pairs.devices)

    def add_up(self, step: Callable[[PyTree, Array, Array, Array], PyTree], like: PyTree) -> PyTree:
        """Run `totals = step(totals, i, j, weight)` over chunks, from zeros shaped as `like`.

        Padding has weight 0. Chunks are dealt to the devices in turn, which evens out their work.
        """
        n_devices = max(len(self.devices), 1)
        share = ceil(len(self.i) / n_devices)
        chunk = ceil(share / ceil(share / (_CHUNK if on_cpu() else _ACCELERATOR_CHUNK)))
        size = len(self.i)
        arrays = jax.tree.map(
            lambda a: pad_to_blocks(jnp.asarray(a), n_devices * chunk).reshape(
                -1, n_devices, chunk
            ),
            (self.i, self.j, self.weight),
        )

        def on_device(arrays: PyTree, device: Array | int) -> PyTree:
            def one_chunk(k: Array, totals: PyTree) -> PyTree:
                i, j, weight = jax.tree.map(
                    lambda a: lax.dynamic_index_in_dim(a, k, allow_negative_indices=False).ravel(),
                    arrays,
                )
                used = (k * n_devices + device) * chunk + jnp.arange(chunk) < size
                return step(totals, i, j, used if weight is None else jnp.where(used, weight, 0))

            rounds = (size + n_devices * chunk - 1) // (n_devices * chunk)
            zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)
            return lax.fori_loop(0, rounds, one_chunk, zeros)

        if not self.devices:
            return on_device(arrays, 0)
        return jax.shard_map(
            lambda arrays: lax.psum(on_device(arrays, lax.axis_index("pairs")), "pairs"),
            mesh=Mesh(np.array(self.devices), "pairs"),
            in_specs=PartitionSpec(None, "pairs"),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(arrays)


def sum_over_pairs(term: Term, field: PyTree, data: PyTree, sites: Sites, pairs: PairList) -> Array:
    """The sum of `term` over the pairs. Each leaf of `data` is a scalar or has one value a site.

    The gradient is gathered in the same pass as the value, so reverse mode stores nothing.
    """
    arrays, metric = sites.split()
    shared, local = jax.tree.map(jnp.asarray, ((field, metric), (data, arrays)))
    return _sum(shared, local, pairs, term=term)


def _weighted(term: Term, shared: PyTree, a: PyTree, b: PyTree, weight: Array) -> Array:
    (field, metric), (data_a, at_a), (data_b, at_b) = shared, a, b
    value = term(field, data_a, data_b, Lag(Sites.join(at_a, metric), Sites.join(at_b, metric)))
    return jnp.where(weight > 0, weight * value, 0).astype(_dtype(a))


def _pick(local: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf: gather(leaf, index) if leaf.ndim else leaf, local)


def _add_at(total: Array, index: Array, values: Array) -> Array:
    if total.ndim == 0:
        return total + values
    return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _dtype(local: PyTree) -> Any:
    return jnp.result_type(*jax.tree.leaves(local[0]))


@eqx.filter_custom_jvp
def _sum(shared: PyTree, local: PyTree, pairs: PairList, *, term: Term) -> Array:
    def step(total: Array, i: Array, j: Array, weight: Array) -> Array:
        return total + _weighted(term, shared, _pick(local, i), _pick(local, j), weight).sum()

    return pairs.add_up(step, jnp.zeros((), _dtype(local)))


@_sum.def_jvp
def _sum_rule(primals: PyTree, tangents: PyTree, *, term: Term) -> tuple[Array, Array]:
    *inputs, pairs = primals
    moving = jax.tree.map(lambda x, t: None if t is None else x, inputs, list(tangents[:2]))
    (shared, local), (moving_shared, moving_local) = inputs, moving

    def step(carry: PyTree, i: Array, j: Array, weight: Array) -> PyTree:
        def chunk_sum(chosen: PyTree) -> Array:
            common, a, b = eqx.combine(chosen, (shared, _pick(local, i), _pick(local, j)))
            return _weighted(term, common, a, b, weight).sum()

        total, by_shared, by_local = carry
        chosen = moving_shared, _pick(moving_local, i), _pick(moving_local, j)
        value, (to_shared, to_i, to_j) = jax.value_and_grad(chunk_sum)(chosen)
        return (
            total + value,
            jax.tree.map(jnp.add, by_shared, to_shared),
            jax.tree.map(lambda t, a, b: _add_at(_add_at(t, i, a), j, b), by_local, to_i, to_j),
        )

    total, *gradient = pairs.add_up(step, (jnp.zeros((), _dtype(local)), *moving))
    changes = map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangents[:2]))
    change = sum(changes, jnp.zeros_like(total))
    if tangents[2].weight is not None:
        ends = _pick(local, jnp.asarray(pairs.i)), _pick(local, jnp.asarray(pairs.j))
        change += jnp.vdot(
            _weighted(term, shared, *ends, jnp.ones(len(pairs.i))), tangents[2].weight
        )
    return total, change.astype(total.dtype)
