"""The types, small array helpers and checks of input that the whole package shares.

An array is "traced" while JAX transforms the function that holds it, as under `jit` or `grad`. Its
shape is then known but its values are not, so the checks here let traced values pass.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from math import ceil
from numbers import Real
from types import ModuleType
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.messages import brief, warn


class ArrayConvertible(Protocol):
    """An object that NumPy can read as an array, such as a data frame or one of its columns."""

    def __array__(self) -> np.ndarray: ...


# Values as a user may give them: a number, an array, nested lists, a data frame or a column.
ArrayInput = ArrayLike | Sequence[object] | ArrayConvertible
Scalar = Array | float  # one number, which may be traced
PyTree = Any  # arrays in nested containers that JAX can flatten, which no static type describes
HostOrDevice = Array | np.ndarray  # an array before or after it is copied to the device
T = TypeVar("T")

_LIKE_ALPHA = 0.2  # a level up to this was probably meant as α, the chance outside the interval
_SINGLE_ONLY = ("metal", "mps", "tpu")  # the platforms of Apple's GPUs and of Google's TPUs


def floats(*values: ArrayLike) -> list[Array]:
    """Return the values as JAX arrays that all have one floating-point dtype.

    The dtype is the common one of the values that are already floating-point. If all are integers,
    it is JAX's default.
    """
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(float, *(a for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)))
    return [array.astype(dtype) for array in arrays]


def as_type(value: ArrayLike, like: HostOrDevice) -> Any:
    """Return `value` as an array with the dtype of `like`.

    A traced value stays a JAX array. Any other becomes a NumPy array, so that its numbers can still
    be read inside `jit`.
    """
    return jnp.astype(value, like.dtype) if is_traced(value) else np.asarray(value, like.dtype)


@contextmanager
def double_precision(device: jax.Device | None = None) -> Iterator[None]:
    """Run a block with 64-bit JAX arrays and standard type promotion, then restore the settings.

    `fit` and the methods of its result run in this context. They place their own arrays on devices,
    so any device mesh that the user has set is also put aside. If a `device` is given, it is the
    default device within the block, and so it also decides the shapes that the programs take.

    Raises:
        ValueError: If the device cannot compute in double precision.
    """
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # within a trace, the mesh cannot be changed
                stack.enter_context(jax.set_mesh(None))
        if device is not None:
            stack.enter_context(jax.default_device(device))
        if not _has_float64(platform := default_device().platform):
            raise ValueError(
                f"this needs double precision, which the {platform} device does not have. Pass "
                'devices=jax.devices("cpu") to fit, make the call within '
                'jax.default_device("cpu"), or set JAX_PLATFORMS=cpu before Python starts.'
            )
        yield


@cache
def _has_float64(platform: str) -> bool:
    """Return whether the default device, which is of this `platform`, adds to all 53 bits.

    JAX's 64-bit types must be on. The platforms that are known to fail are not tried, since some
    of them end the process in place of raising an error.
    """
    if platform == "cpu" or platform.lower() in _SINGLE_ONLY:
        return platform == "cpu"
    step = np.finfo(np.float64).eps
    try:
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            return float(jnp.add(np.float64(1), step)) == 1 + step
    except (jax.errors.JaxRuntimeError, TypeError):
        return False


@contextmanager
def full_precision() -> Iterator[None]:
    """Run a block, or a decorated function, with matrix products that keep all their digits.

    By default an NVIDIA card rounds single-precision arguments to TF32, which has three digits.
    That would ruin a Hessian or a covariance matrix. The context reaches the products that are
    traced within it and name no precision of their own, and their derivatives.
    """
    with jax.default_matmul_precision("highest"):
        yield


def is_traced(*trees: PyTree) -> bool:
    """Return whether any array in the pytrees is a JAX tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def same_structure(a: PyTree, b: PyTree) -> bool:
    """Return whether two pytrees are built alike, from the same classes, whatever their arrays."""
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1


def namespace(array: object) -> ModuleType:
    """Return the module that computes on `array`: `jax.numpy` for a JAX array, else `numpy`."""
    return jnp if isinstance(array, jax.Array) else np


def default_device() -> jax.Device:
    """Return the device on which JAX runs work whose arrays have not been placed elsewhere."""
    config: Any = jax.config
    chosen = config.jax_default_device  # a device, the name of a platform, or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Return whether JAX's default device is a CPU, as opposed to an accelerator."""
    return default_device().platform == "cpu"


def safe_sqrt(x: HostOrDevice) -> Array:
    """Return √x elementwise, with the derivative at x = 0 taken as zero in place of infinity."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_power(x: Array, power: Scalar) -> Array:
    """Return x ** power for x ≥ 0 and power > 0, with all derivatives at x = 0 taken as zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.exp(power * jnp.log(jnp.where(zero, 1, x))))


def take(tree: T, index: object) -> T:
    """Return the pytree with each of its arrays replaced by `array[index]`, to pick some sites.

    A scalar in the pytree holds for all sites, so it stays as it is.
    """
    return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, tree)


def pad_rows(array: np.ndarray, size: int, value: float | None = None) -> np.ndarray:
    """Return `array` lengthened to `size` rows, with `value` or else copies of its first row."""
    padded = np.empty((size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[:1] if value is None else value
    return padded


def even_batches(n: int, most: int) -> np.ndarray:
    """Return the numbers from 0 to n − 1 in the fewest rows of one length, of `most` at the most.

    The last number is repeated to fill the last row.
    """
    batches = ceil(n / most)
    numbers = np.arange(batches * ceil(n / batches), dtype=np.int32)
    return numbers.clip(0, n - 1).reshape(batches, -1)


def sorting_order(keys: Sequence[HostOrDevice]) -> np.ndarray:
    """Return the permutation that sorts by the last key, with ties broken by the earlier keys.

    The result equals `np.lexsort(keys)`, but is several times quicker if the last key has no ties.
    """
    order = np.argsort(keys[-1])
    return order if (np.diff(keys[-1][order]) > 0).all() else np.lexsort(keys)


def block_diagonal(*blocks: np.ndarray) -> np.ndarray:
    """Return the block-diagonal matrix of the square `blocks`.

    `scipy.linalg.block_diag` does this too, but is slow enough to show in a small fit.
    """
    matrix, start = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix


def capacity(size: int, least: int) -> int:
    """Return the smallest power of two that is at least `size`, or `least` if that is larger.

    Data sets that are padded to this length share compiled code with others of similar size.
    """
    return max(least, 1 << (size - 1).bit_length())


def require(name: str, value: object, holds: Callable[[np.ndarray], ArrayLike], rule: str) -> None:
    """Raise a ValueError unless `holds` is true of every element of `value`.

    The message reads "`name` must be `rule`" and shows the first element that fails. A traced value
    is not checked.
    """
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
    """Raise unless the Poisson rate is finite and at least 0 everywhere.

    If `n_sites` is given, the rate must also be a scalar or have the shape (n_sites,). The message
    calls the argument `name`.
    """
    require(name, rate, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")
    if n_sites is not None and np.shape(rate) not in ((), (n_sites,)):
        raise ValueError(
            f"{name} must be a scalar or hold one value for each of the {n_sites} sites; "
            f"got shape {np.shape(rate)}. Use jax.vmap for a batch."
        )


def require_correlation(rho: ArrayLike) -> None:
    """Raise unless every element of `rho` lies between −1 and 1."""
    require("rho", rho, lambda x: np.abs(x) <= 1, "between -1 and 1")


def require_level(level: float) -> None:
    """Raise unless the confidence level is strictly between 0 and 1.

    A level of 0.2 or less draws a warning, since 1 − level was probably meant.
    """
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {brief(level)}.")
    if level <= _LIKE_ALPHA:
        warn(
            f"level is the probability inside the interval, so {level:g} gives a {level:.0%} "
            f"interval. For a {1 - level:.0%} one, pass {1 - level:g}."
        )


def require_counts(counts: ArrayLike, n_sites: int) -> None:
    """Raise unless `counts` has the shape (n_sites,) and holds whole numbers from 0 up."""
    if np.shape(counts) != (n_sites,):
        raise ValueError(
            f"counts must hold one value for each of the {n_sites} sites; "
            f"got shape {np.shape(counts)}. Use jax.vmap for a batch."
        )
    require("counts", counts, is_count, "whole numbers from 0 up")


def require_whole(name: str, value: object, least: int) -> None:
    """Raise unless `value`, the argument called `name`, is one whole number from `least` up."""
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not is_count(number.astype(float) - least):
        raise ValueError(f"{name} must be a whole number from {least} up; got {brief(value)}.")


def is_count(x: np.ndarray) -> np.ndarray:
    """Return a mask of the elements of `x` that are whole numbers from 0 up."""
    return np.isfinite(x) & (x >= 0) & (x == np.floor(x))


def choose(name: str, key: object, table: Mapping[Any, T]) -> T:
    """Return `table[key]`, or raise an error that lists the choices for the option `name`."""
    if isinstance(key, str | None) and key in table:
        return table[key]
    raise ValueError(f"unknown {name} {brief(key)}; choose from {', '.join(map(repr, table))}.")
