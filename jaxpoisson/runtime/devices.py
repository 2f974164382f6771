"""Sharing pieces of work among several devices, through JAX's sharding.

Pieces of one shape are dealt, one to each device, as a single array whose first axis is split over
the devices. A program that is given such an array runs on all of them at once, and each sees only
its own piece. So the code that calls programs is the same for one device as for many. Throughout,
an empty tuple of devices stands for the default device alone. A single device is given whole
arrays, since JAX takes an axis that is split one way for one that is not split.

Under `jax.distributed`, every process must make the same calls with the same data.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxpoisson.arrays import PyTree
from jaxpoisson.runtime.threads import in_parallel

T = TypeVar("T")
R = TypeVar("R")
Devices = tuple[jax.Device, ...]

_AXIS = "jaxpoisson_pieces"
DEALT = PartitionSpec(_AXIS)


def devices_for(chosen: Sequence[jax.Device] | None, is_large: bool) -> Devices:
    """The devices that a user chose, or else all of this process's if the work is large.

    Within `jax.default_device`, the work stays on that device.
    """
    if chosen is not None:
        return tuple(dict.fromkeys(chosen))
    is_free = jax.config.values["jax_default_device"] is None
    local = tuple(jax.local_devices())
    return local if is_large and is_free and len(local) > 1 else ()


def share_out(
    function: Callable[[PyTree], PyTree], items: Iterable[PyTree], devices: Devices
) -> Iterator[PyTree]:
    """The result of `function` for each item, in order and on the host.

    The items are NumPy pytrees of one shape. `function` gets them on the devices, and may only pass
    them through programs.
    """

    def run(pieces: list[PyTree]) -> list[PyTree]:
        return collect(function(deal(pieces, devices)), devices)[: len(pieces)]

    for results in side_by_side(run, rounds(items, devices), devices):
        yield from results


def rounds(items: Iterable[T], devices: Devices) -> Iterator[list[T]]:
    """The items in lists that have one for each device. The last list may be shorter."""
    items = iter(items)
    while pieces := list(islice(items, max(len(devices), 1))):
        yield pieces


def side_by_side(function: Callable[[T], R], items: Iterable[T], devices: Devices) -> Iterator[R]:
    """`map` on several threads, unless processes must launch their programs in the same order."""
    return map(function, items) if _spans_processes(devices) else in_parallel(function, items)


def deal(pieces: Sequence[PyTree], devices: Devices) -> PyTree:
    """Copy one piece to each device. Any devices that are left over repeat the last piece."""
    if len(devices) < 2:
        return jax.device_put(pieces[0], *devices)
    filled = [*pieces, *[pieces[-1]] * (len(devices) - len(pieces))]
    return _put(jax.tree.map(lambda *parts: np.stack(parts), *filled), devices, DEALT)


def replicate(tree: PyTree, devices: Devices) -> PyTree:
    """Copy data that all the pieces share to every device."""
    if len(devices) < 2:
        return jax.device_put(tree, *devices)
    return _put(tree, devices, PartitionSpec())


def collect(tree: PyTree, devices: Devices) -> list[PyTree]:
    """Read dealt results to the host, as a list with those of each device."""
    if len(devices) < 2:
        return [jax.device_get(tree)]
    if _spans_processes(devices):
        from jax.experimental.multihost_utils import process_allgather

        tree = process_allgather(tree, tiled=True)
    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(structure, [x[k] for x in leaves]) for k in range(len(devices))]


def shared_mesh(sharding: Sharding) -> Mesh | None:
    """The devices of an array that was dealt or replicated here, and None for any other."""
    if isinstance(sharding, NamedSharding) and isinstance(mesh := sharding.mesh, Mesh):
        return mesh if mesh.axis_names == (_AXIS,) else None
    return None


def is_dealt(leaf: object) -> bool:
    """Whether an array has a piece for each device along its first axis."""
    sharding = getattr(leaf, "sharding", None)
    return isinstance(sharding, NamedSharding) and _AXIS in sharding.spec


def _put(tree: PyTree, devices: Devices, spec: PartitionSpec) -> PyTree:
    sharding = NamedSharding(_mesh(devices), spec)
    if not _spans_processes(devices):
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__),
        tree,
    )


@cache
def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), _AXIS)


def _spans_processes(devices: Devices) -> bool:
    return len({device.process_index for device in devices}) > 1
