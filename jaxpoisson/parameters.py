"""The named scalar parameters of a field or kernel, and the ranges they may take."""

import inspect
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from math import asin, floor, inf, isfinite, log, sqrt
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit, logit
from jax.typing import ArrayLike

from jaxpoisson.arrays import Scalar, require

Bounds = Mapping[str, tuple[float, float]]  # (lower, upper) for each parameter, by name
P = TypeVar("P", bound="Parametric")


@dataclass(frozen=True)
class Domain:
    """A domain is the range of one parameter, with a map onto it from the whole real line.

    Two finite bounds are reached through sin², which makes each an ordinary stationary point: an
    optimiser converges onto a bound as fast as anywhere else, and its gradient test holds there. A
    lone bound is approached through exp and never reached.
    """

    lower: float = 0.0
    upper: float = inf
    kinked: bool = False  # whether an objective has a kink at each whole number in the range

    @property
    def closed(self) -> bool:
        """Whether the range has two finite ends, which belong to it."""
        return isfinite(self.lower) and isfinite(self.upper)

    @property
    def logarithmic(self) -> bool:
        """Whether changes are measured on the log scale: the range is (0, ∞), or lower > 0."""
        return self.lower > 0 or (self.lower == 0 and self.upper == inf)

    def piece(self, value: float) -> "Domain":
        """Return the range between the whole numbers around `value`, within this finite range."""
        lower = min(max(floor(value), self.lower), self.upper - 1)
        return Domain(lower, lower + 1)

    def unconstrain(self, value: float, inside: float = 0.01) -> float:
        """Return the real number that `constrain` maps to `value`, as a start for an optimiser.

        Between two finite bounds, `value` is first moved the share `inside` of the range away from
        either, because on a bound the gradient with respect to the real number is always zero.
        """
        if self.closed:
            return asin(sqrt(min(max(self.share(value), inside), 1 - inside)))
        end = self.lower if isfinite(self.lower) else self.upper
        return log(abs(value - end)) if isfinite(end) else value

    def constrain(self, free: float) -> tuple[float, float, float]:
        """Return the parameter for the real number z = `free`, and its first two derivatives in z.

        Between two finite bounds the parameter is lower + (upper − lower) sin² z, or the same on
        the log scale if lower > 0. With one bound it is lower + exp(z) or upper − exp(z), and with
        none it is z.
        """
        if self.closed:
            span = log(self.upper / self.lower) if self.logarithmic else self.upper - self.lower
            part, slope = span * np.sin(free) ** 2, span * np.sin(2 * free)
            curvature = 2 * span * np.cos(2 * free)
            if self.logarithmic:
                value = self.lower * np.exp(part)
                return value, value * slope, value * (curvature + slope * slope)
            return self.lower + part, slope, curvature
        if not isfinite(self.lower) and not isfinite(self.upper):
            return free, 1.0, 0.0
        end, part = (
            (self.lower, np.exp(free)) if isfinite(self.lower) else (self.upper, -np.exp(free))
        )
        return end + part, part, part

    def to_line(self, value: ArrayLike) -> Array:
        """Return the real number that `from_line` maps to `value`. JAX can trace this.

        A value on one of two finite bounds is first moved a millionth of the range inside it.
        """
        if self.closed:
            scaled = jnp.log if self.logarithmic else jnp.asarray
            low, high = scaled(self.lower), scaled(self.upper)
            return logit(((scaled(value) - low) / (high - low)).clip(1e-6, 1 - 1e-6))
        end = self.lower if isfinite(self.lower) else self.upper
        return jnp.log(jnp.abs(value - end)) if isfinite(end) else jnp.asarray(value)

    def from_line(self, free: ArrayLike) -> Array:
        """Map real numbers one to one onto the range, as a sampler needs. JAX can trace this.

        It differs from `constrain` only between two finite bounds, where the logistic function
        takes the place of sin².
        """
        if self.closed and self.logarithmic:
            return self.lower * (self.upper / self.lower) ** expit(free)
        if self.closed:
            return self.lower + (self.upper - self.lower) * expit(free)
        if isfinite(self.lower):
            return self.lower + jnp.exp(free)
        return self.upper - jnp.exp(free) if isfinite(self.upper) else jnp.asarray(free)

    def share(self, value: float) -> float:
        """Return the position of `value` in a finite range, from 0 at `lower` to 1 at `upper`.

        The position is measured on the log scale if lower > 0.
        """
        if self.logarithmic:
            return log(value / self.lower) / log(self.upper / self.lower)
        return (value - self.lower) / (self.upper - self.lower)

    def unit(self, value: float) -> float:
        """Return the size of a substantial change from `value`, by which to compare parameters.

        It is `value` itself if the range is (0, ∞) or lower > 0. Otherwise it is upper − lower if
        both are finite, and 1 if not.
        """
        if self.logarithmic:
            return value
        return self.upper - self.lower if self.closed else 1.0

    def require(self, name: str, value: object, context: str = "") -> None:
        """Raise unless all of `value` is in the range. The ends count only if both are finite.

        The message calls the parameter `name`, and has `context` after its statement of the range.
        """
        if isinstance(value, float) and self.lower < value < self.upper:
            return
        if self.closed:
            rule = f"from {self.lower:g} to {self.upper:g}{context}"
            require(name, value, lambda x: (x >= self.lower) & (x <= self.upper), rule)
        else:
            ends = [f" and above {self.lower:g}"] * isfinite(self.lower)
            ends += [f" and below {self.upper:g}"] * isfinite(self.upper)
            rule = f"finite{''.join(ends)}{context}"
            require(name, value, lambda x: (x > self.lower) & (x < self.upper), rule)


REAL_LINE = Domain(-inf, inf)


class Parametric(eqx.Module):
    """A kernel, field or other module whose scalar attributes are parameters.

    Each must be positive, unless `bounds` gives it another range.
    """

    bounds: ClassVar[Bounds] = {}

    kinked: ClassVar[tuple[str, ...]] = ()
    """The parameters in which the model is smooth only between whole numbers."""

    prefixes: ClassVar[Mapping[str, str]] = {}
    """For an attribute that holds another module, a prefix to the names of its parameters."""

    def bounds_under(self, metric: str) -> Bounds:
        """Return each parameter's (lower, upper) bounds under a metric such as "euclidean"."""
        return self.bounds


@dataclass(frozen=True)
class Parameter:
    """One scalar parameter of a kernel or field: its value, its range and where it is stored."""

    value: Scalar
    domain: Domain
    leaf: int  # its index in `jax.tree.leaves` of the whole kernel or field
    owner: Parametric  # the module that holds it directly
    attribute: str  # its name in `owner`
    temporal: bool  # whether it belongs to the time lag, so that its name begins with `time_`


def named_parameters(module: Parametric, metric: str) -> dict[str, Parameter]:
    """Return the scalar parameters of a kernel or field, and of the modules in it, by name.

    Those of a time kernel get the prefix `time_`, and names that repeat get `_1`, `_2`, and so on.
    Their ranges are those in which the kernel is valid under `metric`, such as "great_circle".
    """
    found = []
    for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(module)):
        steps = [getattr(step, "name", None) for step in path]
        if np.ndim(value) or None in steps:
            continue
        *outer, attribute = map(str, steps)
        owner, prefix = module, "time_" if "time" in outer else ""
        for step in outer:
            owner, prefix = (
                getattr(owner, step),
                prefix + getattr(owner, "prefixes", {}).get(step, ""),
            )
        name = prefix + attribute
        temporal = name.startswith("time_")
        bounds = owner.bounds_under("euclidean" if "time" in outer else metric)
        domain = Domain(*bounds.get(attribute, (0.0, inf)), attribute in owner.kinked)
        found.append((name, Parameter(value, domain, leaf, owner, attribute, temporal)))

    uses, seen = Counter(name for name, _ in found), Counter[str]()
    named = {}
    for name, parameter in found:
        seen[name] += 1
        named[name if uses[name] == 1 else f"{name}_{seen[name]}"] = parameter
    return named


def require_scalars(module: Parametric, by_site: Collection[str]) -> None:
    """Raise if a parameter of a kernel or field, or of a module in it, is an array.

    `by_site` names the attributes of `module` that may have a value for each site. An attribute
    that a user's own class declares may be any array, such as the weights of a network, unless it
    is the nugget. A kernel's parameter or a nugget may be an array of one element, which
    broadcasts.
    """
    ours = [base for base in type(module).__mro__ if base.__module__.startswith("jaxpoisson.")]
    declared = {"nugget"}.union(*map(inspect.get_annotations, ours))
    for name in (field.name for field in fields(module) if field.name not in by_site):
        value = getattr(module, name)
        if isinstance(value, Parametric):
            require_scalars(value, ())
        elif name in declared and not name.startswith("_") and np.ndim(value):
            broadcasts = name.endswith("nugget") or not hasattr(module, "nugget")
            if not (broadcasts and np.shape(value) == (1,)):
                raise ValueError(
                    f"the {name} of {type(module).__name__} is one number for all sites; got shape "
                    f"{np.shape(value)}. Only the rate, zero_probit, and a CopulaField's shape or "
                    "log_shape can vary by site. For a batch of values, use jax.vmap."
                )


def replace_leaves(module: P, values: Mapping[int, object]) -> P:
    """Return a copy of `module` in which `values[k]` replaces `jax.tree.leaves(module)[k]`."""
    leaves, structure = jax.tree.flatten(module)
    return jax.tree.unflatten(structure, [values.get(k, leaf) for k, leaf in enumerate(leaves)])
