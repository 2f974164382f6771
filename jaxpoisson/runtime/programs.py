"""Functions that are compiled once, for this process and for later ones."""

import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import cache, update_wrapper
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, default_device, full_precision
from jaxpoisson.records import record
from jaxpoisson.runtime import executables, internals, lowered_cache
from jaxpoisson.runtime.devices import SHARDED, is_sharded, shared_mesh
from jaxpoisson.runtime.fingerprint import fingerprint
from jaxpoisson.runtime.process import require_running

Static = tuple[tuple[str, Hashable], ...]  # a call's keyword arguments, as (name, value) pairs

_NUMPY = (np.ndarray, np.generic)  # the types of NumPy's arrays and scalars
_PYTHON = (int, float)  # the types of Python's numbers


class program:
    """A decorator like `jax.jit`, whose compiled code is kept on disk for later processes.

    Positional arguments are pytrees of arrays, and keyword arguments are static. If some arguments
    were sharded over several devices by `runtime.devices`, each device runs the function on its own
    piece, and the results are sharded too. Its matrix products have full precision on every device.

    The code on disk is found by a digest of all the code that the function can reach, the types of
    its arguments, its devices and JAX's settings, so a later process does not even trace. Nothing
    is kept if it involves a user's own class or function. It is a plain `jax.jit` under a
    transformation, a user's mesh or JAX's debugging switches, and for arrays that the user has
    placed. Under a release of JAX that fails the checks of `executables.py`, it is a `jax.jit`
    whose code JAX's own cache keeps.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._locks: dict[Static, threading.Lock] = {}

    def __call__(self, *args: PyTree, **static: Hashable) -> PyTree:
        """Return the function's result, from stored machine code or else through `jax.jit`."""
        require_running()
        leaves, structure = jax.tree.flatten(args)
        signatures, options = tuple(map(_leaf_signature, leaves)), tuple(static.items())
        if None in signatures:  # a tracer
            return _jitted(self._function, options, None, ())(*args)
        if _forbids_implicit_copies():
            leaves = _on_devices(leaves)
        if (ready := self._executable(leaves, structure, signatures, options)) is not None:
            return jax.tree.unflatten(ready.results, ready.compiled(*leaves))
        jitted = _jitted(self._function, options, *_layout(leaves))
        if not jax.sharding.get_abstract_mesh().empty:
            return jitted(*args)
        call = self, structure, signatures, options, jax.config.values["jax_enable_x64"]
        keeping = lowered_cache.keeping(call) if _needs_lowered_cache() else nullcontext()
        # Known arguments give known results, even within a trace.
        with keeping, jax.core.eval_context():
            return jitted(*jax.tree.unflatten(structure, leaves))

    def _executable(
        self,
        leaves: list[ArrayLike],
        structure: jax.tree_util.PyTreeDef,
        signatures: tuple[object, ...],
        static: Static,
    ) -> executables.Executable | None:
        """Return the machine code for these arguments, or None if they must be left to `jax.jit`.

        `leaves` and `structure` are the flattened positional arguments, and `signatures` has their
        shapes, dtypes and devices. The answer is remembered for each combination of `structure`,
        `signatures` and the keyword arguments `static`.
        """
        if not executables.can_hold() or _is_debugging():
            return None
        known, key = executables.in_memory(), (self, structure, signatures, static)
        if key not in known:
            with self._locks.setdefault(static, threading.Lock()), internals.ordinary_tracing():
                if key not in known:
                    known[key] = self._prepare(leaves, structure, static)
        return known[key]

    def _prepare(
        self, leaves: list[ArrayLike], structure: jax.tree_util.PyTreeDef, static: Static
    ) -> executables.Executable | None:
        """Load from disk, or else compile, the machine code for these flattened arguments.

        Return None if the user has placed an argument elsewhere or set a mesh, if the call is
        sharded while there are several processes, or if this release of JAX cannot save the code.
        """
        mesh, sharded = _layout(leaves)
        home = default_device()
        devices = [home] if mesh is None else list(mesh.devices.flat)
        placed = [x.sharding for x in leaves if isinstance(x, jax.Array)]
        is_elsewhere = any(shared_mesh(x) is None and x.device_set != {home} for x in placed)
        if is_elsewhere or not jax.sharding.get_abstract_mesh().empty:
            return None
        if mesh is not None and jax.process_count() > 1:
            return None

        def shape_of(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(leaf)
            spec = SHARDED if is_sharded(leaf) else PartitionSpec()
            where = None if mesh is None else NamedSharding(mesh, spec)
            return jax.ShapeDtypeStruct(
                kind.shape, kind.dtype, sharding=where, weak_type=kind.weak_type
            )

        # Arguments on the host and on the device need the same code, so they share it.
        shapes = list(map(shape_of, leaves))
        types = tuple((x.shape, str(x.dtype), x.weak_type) for x in shapes)
        known, same = executables.in_memory(), (self, structure, types, static, mesh, sharded)
        if same not in known:
            function = _traceable(self._function, static, mesh, sharded)
            hardware = [(d.id, d.device_kind, d.client.platform_version) for d in devices]
            facts = types, sharded, hardware, executables.settings()
            key = fingerprint(self._function, structure, static, _traceable, record, repr(facts))
            known[same] = (key and executables.load(key, devices)) or executables.build(
                function, jax.tree.unflatten(structure, shapes), home, key
            )
        return known[same]


def _leaf_signature(leaf: Any) -> object:
    """Return what compiled code assumes of one argument, as a hashable key, or None for a tracer.

    That is the shape and dtype of an array, with the placement of a JAX one, or the type of a
    Python number.
    """
    if isinstance(leaf, _NUMPY):
        return leaf.shape, leaf.dtype
    if isinstance(leaf, _PYTHON):
        return type(leaf)
    if not _is_known_array(leaf.__class__):
        return None
    kind, place = leaf.aval, leaf.sharding
    if type(place) is not NamedSharding and len(place.device_set) == 1:  # a device hashes faster
        (place,) = place.device_set
    return kind.shape, kind.dtype, kind.weak_type, place


@cache
def _is_known_array(kind: type) -> bool:
    """Return whether `kind` is a type of JAX array that holds values, and so not a tracer.

    The answer is cached for each type, because `isinstance` is slow to tell.
    """
    return issubclass(kind, jax.Array) and not issubclass(kind, jax.core.Tracer)


def _layout(leaves: list[ArrayLike]) -> tuple[Mesh | None, tuple[bool, ...]]:
    """Return the mesh over which a call's arguments lie, and whether each one is sharded.

    The result is (None, ()) if `runtime.devices` put none of them on several devices.
    """
    shardings: list[Sharding] = [x.sharding for x in leaves if isinstance(x, jax.Array)]
    mesh = next((mesh for x in shardings if (mesh := shared_mesh(x)) is not None), None)
    return mesh, () if mesh is None else tuple(map(is_sharded, leaves))


def _on_devices(leaves: list[ArrayLike]) -> list[ArrayLike]:
    """Return the arguments, with those on the host copied to where the call will run."""
    mesh = _layout(leaves)[0]
    where = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    return [jax.device_put(x, where) if isinstance(x, _NUMPY + _PYTHON) else x for x in leaves]


def _traceable(
    function: Callable[..., PyTree], static: Static, mesh: Mesh | None, sharded: tuple[bool, ...]
) -> Callable[..., PyTree]:
    """Return `function` with its static arguments bound, as a function of the positional ones.

    `sharded` says which arrays of the arguments have one piece on each device of `mesh`. If any do,
    each device runs the function on its own pieces, and the results gain a first axis of devices.
    """

    def plain(*args: PyTree) -> PyTree:
        with full_precision():
            return function(*args, **dict(static))

    plain.__name__ = function.__name__
    if not any(sharded):
        return plain

    def on_each_device(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)

        def on_one_device(*leaves: jax.Array) -> PyTree:
            own = [x[0] if is_split else x for x, is_split in zip(leaves, sharded, strict=True)]
            results = plain(*jax.tree.unflatten(structure, own))
            return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], results)

        specs = tuple(SHARDED if is_split else PartitionSpec() for is_split in sharded)
        return jax.shard_map(
            on_one_device, mesh=mesh, in_specs=specs, out_specs=SHARDED, check_vma=False
        )(*leaves)

    on_each_device.__name__ = function.__name__
    return on_each_device


@cache
def _jitted(
    function: Callable[..., PyTree],
    static: Static,
    mesh: Mesh | None,
    sharded: tuple[bool, ...],
) -> Callable[..., PyTree]:
    """Return `jax.jit` of `function`, with the keyword arguments `static` bound.

    `sharded` says which arrays of the positional arguments have one piece on each device of `mesh`.
    The result serves the calls that cannot use stored machine code.
    """
    traceable = _traceable(function, static, mesh, sharded)

    def fingerprinted(*args: PyTree) -> PyTree:
        # JAX keeps this trace, so it must be noticed if the code behind it is replaced later.
        fingerprint(function, static, jax.tree.structure(args))
        return traceable(*args)

    fingerprinted.__name__ = function.__name__
    return jax.jit(fingerprinted)


def _needs_lowered_cache() -> bool:
    """Return whether this release of JAX fails our checks, so that its own cache must serve."""
    if _is_debugging():
        return False
    return not (executables.can_hold() and executables.can_keep(default_device()))


def _is_debugging() -> bool:
    """Return whether `jit` is disabled, or JAX is checking for NaNs, infinities or tracer leaks."""
    config: Any = jax.config
    checks = config.jax_debug_nans or config.jax_debug_infs or config.jax_check_tracer_leaks
    return bool(config.jax_disable_jit or checks)


def _forbids_implicit_copies() -> bool:
    """Return whether JAX's transfer guard logs or refuses implicit copies from host to device."""
    config: Any = jax.config
    return config.jax_transfer_guard_host_to_device not in (None, "allow")
