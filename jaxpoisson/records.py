"""Dataclasses that JAX can treat as pytrees, for the package's internal data.

Kernels and fields are Equinox modules. Building one, or calling its methods, takes long enough to
show in a fit of a few milliseconds, so containers that users do not subclass are plain dataclasses.
"""

from collections.abc import Iterable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, default: object = MISSING) -> Any:
    """Declare a field of a `record` dataclass that JAX treats as fixed structure, not as data.

    JAX never traces such a field. Its value must be hashable, and a new value compiles new code.
    """
    return field(default=default, metadata={"static": True})


@dataclass_transform(field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Turn a class into a dataclass, and register it with JAX as a pytree.

    Every field is a child of the pytree unless it is declared with `static()`. Instances compare by
    identity. When JAX rebuilds an instance, `__init__` does not run, so its checks are not
    repeated.
    """
    made: type = dataclass(eq=False)(cls)
    static_names = [f.name for f in fields(made) if f.metadata.get("static")]
    leaf_names = [f.name for f in fields(made) if f.name not in static_names]

    def flatten(self: T) -> tuple[list[object], tuple[object, ...]]:
        values = vars(self)
        return [values[name] for name in leaf_names], tuple(values[name] for name in static_names)

    def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> T:
        self: T = object.__new__(made)
        vars(self).update(zip(static_names + leaf_names, (*structure, *children), strict=True))
        return self

    jax.tree_util.register_pytree_node(made, flatten, unflatten)
    return made
