"""A table of the map from squared Gaussian fields to a gamma field, for conditional simulation.

Plain simulation calls `change_gamma_shape` once for each field. Markov chains need that map at
every sweep, and its inverse too, so they interpolate it linearly between logarithms.
"""

import jax.numpy as jnp
from jax import Array

from jaxpoisson.fields.renewal.arrivals import n_squares
from jaxpoisson.fields.renewal.gamma_quantiles import change_gamma_shape
from jaxpoisson.records import record
from jaxpoisson.runtime.programs import program

_NODES = 1024  # in the table


@record
class GammaTable:
    """A table maps half a sum of squared Gaussians to the gamma value of the same rank.

    The half sum is Gamma(`squares` / 2), and the value is gamma with mean 1 and shape `shape`.
    """

    shape: Array
    squares: Array  # the number of squared Gaussians
    log_sums: Array  # logarithms of the half sum, evenly spaced
    log_values: Array  # logarithms of the gamma value at each

    def value(self, half_sum: Array) -> Array:
        """Return the gamma value of mean 1 at the quantile level of `half_sum`.

        `half_sum` is half a sum of squared standard normals, and so is Gamma(`squares` / 2).
        """
        step = (self.log_sums[-1] - self.log_sums[0]) / (_NODES - 1)
        position = (jnp.log(jnp.maximum(half_sum, 1e-37)) - self.log_sums[0]) / step
        cell = jnp.clip(position.astype(jnp.int32), 0, _NODES - 2)
        low, high = self.log_values[cell], self.log_values[cell + 1]
        return jnp.exp(low + (position - cell) * (high - low))

    def half_sum(self, value: Array) -> Array:
        """Return the half sum of squares that has the same rank as this gamma value."""
        return jnp.exp(jnp.interp(jnp.log(value), self.log_values, self.log_sums))


@program
def gamma_table(shape: Array) -> GammaTable:
    """Tabulate the map from half a sum of squared Gaussians to a gamma field of this shape.

    The table spans all but the far tails of the half sum's distribution.
    """
    squares = n_squares(shape)
    a = squares / 2
    ends = jnp.log(a) - 20 / a - 6 / jnp.sqrt(a), jnp.log(a + 7 * jnp.sqrt(a) + 25)
    log_sums = jnp.linspace(*ends, _NODES)
    values = change_gamma_shape(jnp.exp(log_sums), a, shape) / shape
    log_values = jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).tiny))
    return GammaTable(shape, squares.astype(jnp.int32), log_sums, log_values)
