"""Plain pytree records for internal data.

Kernels and fields are Equinox modules. Building one, or calling its methods, takes long enough to
show in a fit of a few milliseconds, so the containers that only we handle are plain dataclasses.
"""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the structure, not a leaf."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a dataclass and register it as a pytree. Rebuilding one does not run `__init__`."""
    made: Any = dataclass(eq=False)(cls)
    fixed = [f.name for f in fields(made) if f.metadata.get("static")]
    leaves = [f.name for f in fields(made) if f.name not in fixed]

    def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(self)
        return [values[name] for name in leaves], tuple(values[name] for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
        self = object.__new__(made)
        vars(self).update(zip(fixed + leaves, (*structure, *children), strict=True))
        return self

    jax.tree_util.register_pytree_node(made, flatten, unflatten)
    return made
