"""Weighted draws of a normal vector whose length is constrained, as a renewal count's fields are.

The vector has d independent components of variance 1, and a mean of length a. Its length and its
direction are drawn in turn, from distributions that are cheap and close to the right ones. The
weights make up the difference exactly. Arrays have the particles along their first axis.
"""

from collections.abc import Callable
from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

TINY = 1e-30  # keeps a denominator or a logarithm finite in single precision
_DEFENSIVE = 1e-3  # the least chance of a cell, as a share of that of the likeliest


class Block(NamedTuple):
    """Some of a site's Gaussian fields, on which its count depends only through their length."""

    mask: Array  # picks them from all the fields, with shape (particles or 1, fields)
    size: Array  # their number d
    offset: Array  # the length a of their mean
    along: Array  # the component of their noise in the direction of that mean
    across: Array  # the length of the rest of their noise

    @staticmethod
    def of(mask: Array, mean: Array, noise: Array) -> "Block":
        """Return the block of the fields in `mask`, whose means must not all be exactly 0."""
        terms = (mean * mean, mean * noise, noise * noise)
        squares, product, total = (jnp.where(mask, x, 0).sum(axis=1) for x in terms)
        offset = jnp.sqrt(squares + TINY)
        along, size = product / offset, mask.sum(axis=1).astype(mean.dtype)
        return Block(mask, size, offset, along, jnp.sqrt(jnp.maximum(total - along**2, TINY)))

    def rough_log_density(self, length: Array) -> Array:
        """Return about the log-density of the squared length, at lengths (cells, particles).

        It uses the uniform asymptotic form of the Bessel function, and leaves out a constant.
        """
        order, product = self.size[None] / 2 - 1, length * self.offset[None]
        h = jnp.sqrt(order**2 + product**2 + 1)
        return (
            h - length**2 / 2 + order * jnp.log((length**2 + TINY) / (order + h)) - jnp.log(h) / 2
        )

    def at_length(self, length: Array, mean: Array, noise: Array) -> tuple[Array, Array]:
        """Return fields whose block has this `length`, and the log-weight of their direction.

        The exponential of the second result is unbiased for the density of the length. Given the
        length r, the direction has a von Mises–Fisher distribution of concentration κ = r a.
        """
        kappa, half = length * self.offset, jnp.maximum(self.size, 1) / 2
        draws = self._sign(kappa), self._concentrated(kappa), self._diffuse(kappa)
        v, of_direction = (
            jnp.where(self.size == 1, a, jnp.where(kappa > half + 0.5, b, c))
            for a, b, c in zip(*draws, strict=True)
        )
        constant = (1 - half) * log(2) - lax.lgamma(half)
        of_length = (2 * half - 1) * jnp.log(length + TINY) - (length - self.offset) ** 2 / 2
        of_noise = 2 * length * jnp.sqrt(v * (1 - v)) / self.across
        of_mean = (length * (1 - 2 * v) - of_noise * self.along) / self.offset
        fields = of_mean[:, None] * mean + of_noise[:, None] * noise
        return fields, constant + of_length + of_direction

    # Each of the next three draws v = sin²(θ / 2), for the angle θ between the fields and their
    # mean. A uniform direction has v ~ Beta(s, s), with s = (d − 1) / 2, and the target is that
    # times exp(−2 κ v). They return v, and the log of the target over the density of the draw.

    def _sign(self, kappa: Array) -> tuple[Array, Array]:
        """Draw v exactly for a single field, for which it is 0 or 1."""
        flips = ndtr(self.along) > jax.nn.sigmoid(2 * kappa)
        return flips.astype(kappa.dtype), jax.nn.softplus(-2 * kappa) - log(2)

    def _concentrated(self, kappa: Array) -> tuple[Array, Array]:
        """Draw v from Gamma(s, 2 κ + s − 1), which is close if κ is large. Beyond 1 it is void."""
        s = jnp.maximum(self.size - 1, 1) / 2
        rate = 2 * kappa + s - 1
        v = self.across**2 / 2 / rate
        log_ratio = (s - 1) * (jnp.log1p(-v) + v) - s * jnp.log(rate)
        log_ratio += lax.lgamma(2 * s) - lax.lgamma(s)
        return jnp.minimum(v, 1), jnp.where(v < 1, log_ratio, -jnp.inf)

    def _diffuse(self, kappa: Array) -> tuple[Array, Array]:
        """Draw v from the envelope of Wood (1994), by a Möbius map of the noise's direction."""
        rest = jnp.maximum(self.size - 1, 1)
        b = rest / (2 * kappa + jnp.sqrt(4 * kappa**2 + rest**2))
        wide = jnp.sqrt(self.along**2 + self.across**2) + abs(self.along)
        tangent = jnp.where(self.along > 0, self.across / wide, wide / self.across)
        before = jnp.minimum(tangent, 1e9) ** 2  # tan²(θ / 2), which the map multiplies by b
        v = b * before / (1 + b * before)
        return v, rest * jnp.log(jnp.sqrt(b) * (1 + before) / (1 + b * before)) - 2 * kappa * v


def on_grid(
    edges: Array, log_guide: Callable[[Array], Array], uniform: Array
) -> tuple[Array, Array]:
    """Draw from a density that is constant within cells, and return the draws and its logarithm.

    The cells have the `edges` (cells + 1, particles), and the density in each is about in
    proportion to exp(`log_guide`) at its middle. `uniform` has two rows of uniform numbers.
    """
    widths = jnp.diff(edges, axis=0)
    log_mass = log_guide(edges[:-1] + widths / 2) + jnp.log(widths + TINY)
    mass = jnp.exp(log_mass - log_mass.max(axis=0, keepdims=True)) + _DEFENSIVE * (widths > 0)
    cell, chance = choice(mass, uniform[0])
    start, width = (jnp.take_along_axis(x, cell[None], 0)[0] for x in (edges, widths))
    return start + width * uniform[1], jnp.log(chance / (width + TINY))


def choice(mass: Array, uniform: Array) -> tuple[Array, Array]:
    """Draw a row of `mass` for each column, in proportion to it. Return it and its chance."""
    below = jnp.tri(len(mass), dtype=mass.dtype) @ mass
    row = (below[:-1] < (uniform * below[-1])[None]).sum(axis=0, dtype=jnp.int32)
    return row, jnp.take_along_axis(mass, row[None], 0)[0] / below[-1]


def beyond(least: Array, offset: Array, uniform: Array) -> tuple[Array, Array]:
    """Draw a length above `least` for a block of two fields. Return it and its log-density.

    It comes from a logistic distribution that is cut off there, and whose tail is the heavier.
    """
    centre, scale = jnp.sqrt(offset**2 + 1.3), 1 / jnp.maximum(least - offset + 0.3, 1.9)
    log_tail = jax.nn.log_sigmoid((centre - least) / scale)
    log_above = log_tail + jnp.log(uniform)
    log_below = jnp.log(-jnp.expm1(log_above))
    length = centre + scale * (log_below - log_above)
    return jnp.maximum(length, least), log_below + jnp.log(uniform / scale)
