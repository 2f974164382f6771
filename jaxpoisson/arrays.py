"""Small array helpers and input checks shared by the whole array layer."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from numbers import Real
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.messages import brief


class ArrayConvertible(Protocol):
    """An object that NumPy can read as an array, such as a data frame or one of its columns."""

    def __array__(self) -> np.ndarray: ...


# Values as a user may give them: a number, an array, nested lists, a data frame or a column.
ArrayInput = ArrayLike | Sequence[object] | ArrayConvertible
Scalar = Array | float
PyTree = Any
HostOrDevice = Array | np.ndarray  # an array before or after it is copied to the device
T = TypeVar("T")

_LIKE_ALPHA = 0.2  # a level up to this was meant as the probability outside the interval


def floats(*values: ArrayLike) -> list[Array]:
    """Convert to the common floating-point type of the inexact values."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(float, *(a for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)))
    return [array.astype(dtype) for array in arrays]


def as_type(value: Any, like: Any) -> Any:
    """An array with the type of `like`. Unless it is traced it is NumPy's, and so stays known."""
    return value.astype(like.dtype) if is_traced(value) else np.asarray(value, like.dtype)


@contextmanager
def double_precision() -> Iterator[None]:
    """The JAX settings of the table layer, undone on leaving.

    That layer places its own arrays, so it sets aside any mesh of the user's.
    """
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # within a trace, the mesh cannot be changed
                stack.enter_context(jax.set_mesh(None))
        yield


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array, and else NumPy."""
    return jnp if isinstance(array, jax.Array) else np


def default_device() -> jax.Device:
    """The device on which work runs, unless its arrays have been placed elsewhere."""
    config: Any = jax.config
    chosen = config.jax_default_device  # a device, the name of a platform, or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Whether work should be cut to fit a CPU cache instead of filling an accelerator."""
    return default_device().platform == "cpu"


def safe_sqrt(x: Array) -> Array:
    """Square root whose derivative at zero is zero, so that a zero tangent stays zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_power(x: Array, power: Scalar) -> Array:
    """x ** power for x ≥ 0 and power > 0, with zero derivatives at x = 0."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.exp(power * jnp.log(jnp.where(zero, 1, x))))


def take(tree: T, index: Any) -> T:
    """Pick sites from every per-site leaf. A scalar leaf holds for all sites and stays as it is."""
    return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, tree)


def pad_rows(array: np.ndarray, size: int, value: float | None = None) -> np.ndarray:
    """Extend the first axis to `size`, with `value` or else with copies of the first row."""
    padded = np.empty((size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[:1] if value is None else value
    return padded


def sorting_order(keys: Sequence[np.ndarray]) -> np.ndarray:
    """`np.lexsort(keys)`, which is several times quicker here if the last key has no ties."""
    order = np.argsort(keys[-1])
    return order if (np.diff(keys[-1][order]) > 0).all() else np.lexsort(keys)


def block_diagonal(*blocks: np.ndarray) -> np.ndarray:
    """Square blocks along a diagonal. SciPy's version is slow enough to show in a small fit."""
    matrix, start = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix


def capacity(size: int, least: int) -> int:
    """The padded size that lets data sets of similar size share compiled code."""
    return max(least, 1 << (size - 1).bit_length())


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], rule: str) -> None:
    """Raise unless `holds` is true of every element. Traced values pass unseen."""
    if is_traced(value):
        return
    values = np.asarray(value)
    with np.errstate(invalid="ignore"):
        bad = ~np.asarray(holds(values))
    if bad.any():
        first = tuple(int(k) for k in np.argwhere(bad)[0])
        place = f"element {first[0] if len(first) == 1 else first} is" if first else "got"
        raise ValueError(f"{name} must be {rule}; {place} {values[first]}.")


def require_rate(name: str, rate: ArrayLike, n_sites: int | None = None) -> None:
    """Raise unless `rate` is a valid mean count: a scalar, or one value a site."""
    require(name, rate, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")
    if n_sites is not None and np.shape(rate) not in ((), (n_sites,)):
        raise ValueError(
            f"{name} must be a scalar or hold one value for each of the {n_sites} sites; "
            f"got shape {np.shape(rate)}. Use jax.vmap for a batch."
        )


def require_correlation(rho: ArrayLike) -> None:
    """Raise unless `rho` is a correlation."""
    require("rho", rho, lambda x: np.abs(x) <= 1, "between -1 and 1")


def require_level(level: float) -> None:
    """Raise unless `level` is the probability of an interval, and warn if it is a small one."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {brief(level)}.")
    if level <= _LIKE_ALPHA:
        warnings.warn(
            f"level is the probability inside the interval, so {level:g} gives a {level:.0%} "
            f"interval. For a {1 - level:.0%} one, pass {1 - level:g}.",
            stacklevel=3,
        )


def require_counts(counts: ArrayLike, n_sites: int) -> None:
    """Raise unless `counts` holds one whole number a site."""
    if np.shape(counts) != (n_sites,):
        raise ValueError(
            f"counts must hold one value for each of the {n_sites} sites; "
            f"got shape {np.shape(counts)}. Use jax.vmap for a batch."
        )
    require("counts", counts, is_count, "whole numbers from 0 up")


def require_whole(name: str, value: Any, least: int) -> None:
    """Raise unless `value` is one whole number from `least` up."""
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not is_count(number.astype(float) - least):
        raise ValueError(f"{name} must be a whole number from {least} up; got {brief(value)}.")


def is_count(x: np.ndarray) -> np.ndarray:
    """Which elements are whole numbers from 0 up."""
    return np.isfinite(x) & (x >= 0) & (x == np.floor(x))


def choose(name: str, key: Any, table: Mapping[Any, T]) -> T:
    """Look up an option, listing the choices if it is unknown."""
    if isinstance(key, str | None) and key in table:
        return table[key]
    raise ValueError(f"unknown {name} {brief(key)}; choose from {', '.join(map(repr, table))}.")
