"""A sum over pairs of sites as one function that JAX can trace and differentiate.

The pairs are taken a chunk at a time, so the intermediate results of only one chunk are in memory.
"""

from collections.abc import Callable
from functools import partial
from math import ceil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpoisson.arrays import HostOrDevice, PyTree, full_precision, on_cpu
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.records import record, static
from jaxpoisson.runtime.devices import Devices
from jaxpoisson.special.elementwise import gather, pad_to_blocks

# term(field, data at one end, data at the other, lag) gives one value a pair.
Term = Callable[[PyTree, PyTree, PyTree, Lag], Array]


_CHUNK = 3072  # pairs evaluated at once on a CPU
_ACCELERATOR_CHUNK = 64 * _CHUNK  # pairs evaluated at once on an accelerator


@record
class PairList:
    """A `PairList` holds pairs in their order of summation. Pair k joins `i[k]` and `j[k]`."""

    i: HostOrDevice
    j: HostOrDevice
    weight: HostOrDevice | None = None  # each pair's weight, or None if all are 1
    devices: Devices = static(default=())  # the devices that share the work
    # A label for each pair, or None. Pairs with one label have the same lag, and the same
    # covariates at each end.
    labels: np.ndarray | None = None

    @staticmethod
    def of(pairs: Pairs) -> "PairList":
        """Return the list of all `pairs` in their own order, with their weights and devices."""
        return PairList(pairs.i, pairs.j, weight=pairs.weights, devices=pairs.devices)

    def add_up(self, step: Callable[[PyTree, Array, Array, Array], PyTree], like: PyTree) -> PyTree:
        """Return the totals from running `totals = step(totals, i, j, weight)` on each chunk.

        The totals start as zeros with the shapes of `like`. The last chunks are padded with pairs
        of weight 0. Chunks are dealt to the devices in turn, which evens out their work, and the
        devices' totals are added at the end.
        """
        n_devices = max(len(self.devices), 1)
        share = ceil(len(self.i) / n_devices)
        chunk = ceil(share / ceil(share / (_CHUNK if on_cpu() else _ACCELERATOR_CHUNK)))
        size = len(self.i)
        arrays = jax.tree.map(jnp.asarray, (self.i, self.j, self.weight))
        arrays = jax.tree.map(lambda a: pad_to_blocks(a, n_devices * chunk), arrays)
        arrays = jax.tree.map(lambda a: a.reshape(-1, n_devices, chunk), arrays)

        def on_device(arrays: PyTree, device: Array | int) -> PyTree:
            def one_chunk(k: Array, totals: PyTree) -> PyTree:
                row = partial(lax.dynamic_index_in_dim, index=k, allow_negative_indices=False)
                i, j, weight = jax.tree.map(lambda a: row(a).ravel(), arrays)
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
    """Return the weighted sum over the pairs (i, j) of `term(field, data at i, data at j, lag)`.

    Each array in `data` is a scalar or has one value a site. The gradient is accumulated in the
    same pass as the value, so reverse mode stores nothing for each pair.
    """
    arrays, metric = sites.split()
    shared, local = jax.tree.map(jnp.asarray, ((field, metric), (data, arrays)))
    return _sum(shared, local, pairs, term=term)


def _weighted_terms(term: Term, shared: PyTree, a: PyTree, b: PyTree, weight: Array) -> Array:
    """Return each pair's weight times its `term`, and exactly 0 for a pair of weight 0.

    `shared` is (field, metric). `a` and `b` are (data, coordinates) at the two ends of the pairs.
    """
    (field, metric), (data_a, at_a), (data_b, at_b) = shared, a, b
    value = term(field, data_a, data_b, Lag(Sites.join(at_a, metric), Sites.join(at_b, metric)))
    return jnp.where(weight > 0, weight * value, 0).astype(_dtype(a))


def _at_sites(local: PyTree, index: Array) -> PyTree:
    """Return each array in `local` at the sites numbered `index`. A scalar stays as it is."""
    return jax.tree.map(lambda leaf: gather(leaf, index) if leaf.ndim else leaf, local)


def _add_at(total: Array, index: Array, values: Array) -> Array:
    """Return `total` with `values` added at the sites `index`, or to a scalar `total`."""
    if total.ndim == 0:
        return total + values
    return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _dtype(local: PyTree) -> np.dtype:
    """Return the dtype of a sum over pairs: that common to `data` in `local = (data, coords)`."""
    return jnp.result_type(*jax.tree.leaves(local[0]))


@eqx.filter_custom_jvp
def _sum(shared: PyTree, local: PyTree, pairs: PairList, *, term: Term) -> Array:
    """Return the weighted sum of `term` over the pairs, a chunk at a time.

    `shared` is (field, metric), and `local` is (data, coordinates) with one value a site.
    """

    def step(total: Array, i: Array, j: Array, weight: Array) -> Array:
        ends = _at_sites(local, i), _at_sites(local, j)
        return total + _weighted_terms(term, shared, *ends, weight).sum()

    return pairs.add_up(step, jnp.zeros((), _dtype(local)))


@_sum.def_jvp
@full_precision()
def _sum_rule(primals: PyTree, tangents: PyTree, *, term: Term) -> tuple[Array, Array]:
    """Return a sum over pairs and its directional derivative, as the JVP rule of `_sum`.

    One pass over the chunks accumulates the sum, and its gradient in the inputs that have tangents.
    The derivative is the inner product of that gradient with the tangents. If the pairs' weights
    have tangents, each pair's term times its tangent is added.
    """
    *inputs, pairs = primals
    varied = jax.tree.map(lambda x, t: None if t is None else x, inputs, list(tangents[:2]))
    (shared, local), (varied_shared, varied_local) = inputs, varied

    def step(carry: PyTree, i: Array, j: Array, weight: Array) -> PyTree:
        def chunk_sum(chosen: PyTree) -> Array:
            common, a, b = eqx.combine(chosen, (shared, _at_sites(local, i), _at_sites(local, j)))
            return _weighted_terms(term, common, a, b, weight).sum()

        total, by_shared, by_local = carry
        chosen = varied_shared, _at_sites(varied_local, i), _at_sites(varied_local, j)
        value, (to_shared, to_i, to_j) = jax.value_and_grad(chunk_sum)(chosen)
        return (
            total + value,
            jax.tree.map(jnp.add, by_shared, to_shared),
            jax.tree.map(lambda t, a, b: _add_at(_add_at(t, i, a), j, b), by_local, to_i, to_j),
        )

    total, *gradient = pairs.add_up(step, (jnp.zeros((), _dtype(local)), *varied))
    changes = map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangents[:2]))
    change = sum(changes, jnp.zeros_like(total))
    if tangents[2].weight is not None:
        ends = _at_sites(local, jnp.asarray(pairs.i)), _at_sites(local, jnp.asarray(pairs.j))
        change += jnp.vdot(
            _weighted_terms(term, shared, *ends, jnp.ones(len(pairs.i))), tangents[2].weight
        )
    return total, change.astype(total.dtype)
