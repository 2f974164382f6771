"""Sharing pieces of work among several devices, through JAX's sharding.

Pieces of one shape are stacked in a single array whose first axis is sharded, with one piece on
each device. A program that is given such an array runs on all the devices at once, and each sees
only its own piece. So the code that calls programs is the same for one device as for many.

Throughout, an empty tuple of devices stands for the default device alone. A single device is given
its piece with no extra axis, since JAX takes an axis that is split one way for one that is not
split.

Under `jax.distributed`, every process must make the same calls with the same data.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from itertools import islice
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxpoisson.arrays import PyTree, double_precision
from jaxpoisson.runtime.threads import in_parallel

T = TypeVar("T")
R = TypeVar("R")
Devices = tuple[jax.Device, ...]

_AXIS = "jaxpoisson_pieces"  # the only axis of our meshes, whose name tells them from a user's
SHARDED = PartitionSpec(_AXIS)  # the layout of an array whose first axis runs over the devices


def devices_for(chosen: Sequence[jax.Device] | None, is_large: bool) -> Devices:
    """Return the devices to work on: those `chosen`, or else all local ones if the work is large.

    If none are chosen, the result is empty unless `is_large`. It is also empty if there is only one
    local device, or within `jax.default_device`. An empty result stands for the default device.
    """
    if chosen is not None:
        return tuple(dict.fromkeys(chosen))
    is_free = jax.config.values["jax_default_device"] is None
    local = tuple(jax.local_devices())
    return local if is_large and is_free and len(local) > 1 else ()


def own_devices(chosen: Sequence[jax.Device] | None) -> Devices:
    """Return those of the `chosen` devices that belong to this process."""
    return tuple(device for device in chosen or () if device.process_index == jax.process_index())


def working_on(chosen: Sequence[jax.Device] | None) -> AbstractContextManager[None]:
    """Return a context of double precision in which all work runs on the `chosen` devices.

    The work that they do not share runs on the first of them that belongs to this process. If none
    are chosen, the default device stays as it is.
    """
    return double_precision(next(iter(own_devices(chosen)), None))


def share_out(
    function: Callable[[PyTree], PyTree], items: Iterable[PyTree], devices: Devices
) -> Iterator[PyTree]:
    """Yield `function(item)` for each item, in order and as NumPy arrays, using all the devices.

    The items are pytrees of NumPy arrays, all with the same shapes. `function` gets them stacked,
    with one on each device. It may only pass them through functions decorated with `program`, which
    run on each device's own item.
    """

    def run(pieces: list[PyTree]) -> list[PyTree]:
        return collect(function(deal(pieces, devices)), devices)[: len(pieces)]

    for results in side_by_side(run, rounds(items, devices), devices):
        yield from results


def rounds(items: Iterable[T], devices: Devices) -> Iterator[list[T]]:
    """Yield the items in lists that have one for each device. The last list may be shorter."""
    items = iter(items)
    while pieces := list(islice(items, max(len(devices), 1))):
        yield pieces


def side_by_side(function: Callable[[T], R], items: Iterable[T], devices: Devices) -> Iterator[R]:
    """Return an iterator of `function(item)` for each item, in order, computed on threads.

    If the devices belong to several processes, it uses one thread, because all the processes must
    then launch their compiled code in the same order.
    """
    return map(function, items) if _spans_processes(devices) else in_parallel(function, items)


def deal(pieces: Sequence[PyTree], devices: Devices) -> PyTree:
    """Copy one piece to each device, and return them as one pytree with a sharded first axis.

    Any devices that are left over repeat the last piece. With one device, the result is the first
    piece alone, with no extra axis.
    """
    if len(devices) < 2:
        return jax.device_put(pieces[0], *devices)
    filled = [*pieces, *[pieces[-1]] * (len(devices) - len(pieces))]
    return _put(jax.tree.map(lambda *parts: np.stack(parts), *filled), devices, SHARDED)


def replicate(tree: PyTree, devices: Devices) -> PyTree:
    """Return the pytree with a full copy on every device, for data that all the pieces share."""
    if len(devices) < 2:
        return jax.device_put(tree, *devices)
    return _put(tree, devices, PartitionSpec())


def collect(tree: PyTree, devices: Devices) -> list[PyTree]:
    """Copy sharded results to the host, and return a list with the pytree of each device."""
    if len(devices) < 2:
        return [jax.device_get(tree)]
    if _spans_processes(devices):
        from jax.experimental.multihost_utils import process_allgather

        tree = process_allgather(tree, tiled=True)
    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(structure, [x[k] for x in leaves]) for k in range(len(devices))]


def shared_mesh(sharding: Sharding) -> Mesh | None:
    """Return the device mesh of a sharding made by `deal` or `replicate`, or else None."""
    if isinstance(sharding, NamedSharding) and isinstance(mesh := sharding.mesh, Mesh):
        return mesh if mesh.axis_names == (_AXIS,) else None
    return None


def is_sharded(leaf: object) -> bool:
    """Return whether `leaf` is an array whose first axis `deal` has split over devices."""
    sharding = getattr(leaf, "sharding", None)
    return isinstance(sharding, NamedSharding) and _AXIS in sharding.spec


def _put(tree: PyTree, devices: Devices, spec: PartitionSpec) -> PyTree:
    """Copy a pytree to the devices, which may span processes, each array laid out by `spec`."""
    sharding = NamedSharding(_mesh(devices), spec)
    if not _spans_processes(devices):
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__),
        tree,
    )


@cache
def _mesh(devices: Devices) -> Mesh:
    """Return the one-dimensional mesh of these devices."""
    return Mesh(np.array(devices), _AXIS)


def _spans_processes(devices: Devices) -> bool:
    """Return whether the devices belong to more than one process, as under `jax.distributed`."""
    return len({device.process_index for device in devices}) > 1
