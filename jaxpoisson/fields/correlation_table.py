"""A table from which the correlations of a field's counts are interpolated.

The exact covariance of two counts is a series or an integral, and a survey needs millions. But if
the sites differ only in their rates, the correlation is a smooth function of three numbers: the two
rates, and the kernel's value κ. The table holds its Chebyshev expansion

    correlation = κ Σₖ Σᵢ Σⱼ cₖᵢⱼ Tₖ(s) Tᵢ(x) Tⱼ(x′).

Here x and x′ are the two rates on a nearly logarithmic scale, s is √(1 − ρ) for the Gaussian
correlation ρ, and each is mapped to the range from −1 to 1. For a block of sites, the two inner
sums are matrix products.

That scale is asinh √(λ / λ₀), which stays finite at the rate 0, near which the correlation grows as
√λ. Renewal counts have the square root of s at ρ = 1. Near there the correlation gets a ridge along
equal rates that a polynomial cannot follow, so a table that fails its check is tried again for a
shorter range of ρ. An entry beyond the table is computed by itself.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxpoisson.arrays import HostOrDevice, namespace, pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.parts import at_sites, with_given_kernel
from jaxpoisson.geometry.sites import Lag
from jaxpoisson.records import record
from jaxpoisson.runtime.programs import program

TOLERANCE = 3e-4  # the largest error that a table may make in a sample of exact correlations

_RATE_NODES = 24  # the most nodes for each rate
_KERNEL_NODES = 10  # the nodes for the kernel's value
_CHECKED_RATES = 8  # the survey's rates at which a table is checked
# The values of s at which it is checked. They lie between the nodes, and the first is ρ's largest.
_CHECKED_ROOTS = (-1, -0.95, -0.59, 0.31)
_RATES = _RATE_NODES + _CHECKED_RATES  # the size of the grid that one compiled program evaluates
_LAYERS = _KERNEL_NODES + len(_CHECKED_ROOTS)
# The tables that are tried in turn, as the nodes for each rate and the largest ρ that is covered.
# As ρ nears 1, the correlation gets a ridge along equal rates, which a polynomial may not follow.
_ATTEMPTS = ((12, 1.0), (24, 1.0), (24, 0.97), (24, 0.9), (24, 0.7))
_LEAST_SHARE = 0.25  # ρ is taken as at least this share of κ, so that s varies under any nugget


@record
class CorrelationTable:
    """A Chebyshev expansion of two counts' correlation, in their rates and the kernel's value κ.

    It covers the rates for which it was built, and κ from 0 to `largest`.
    """

    coefficients: HostOrDevice  # cₖᵢⱼ, padded with zeros to the most nodes
    knee: HostOrDevice  # a rate λ is measured by asinh √(λ / knee), which is logarithmic above this
    rate_range: HostOrDevice  # the middle and the half-width of the range of that measure
    share: HostOrDevice  # ρ / κ
    largest: HostOrDevice  # the largest κ that is covered, which is 0 in a table that covers none

    @staticmethod
    def of(field: CountField, rate: np.ndarray) -> "CorrelationTable":
        """Return the first table that matches a sample of exact correlations, for these rates.

        If none does, or if the field has another attribute that differs between sites, the result
        covers no value of the kernel.
        """
        if not any(np.ptp(getattr(field, name)) for name in field.regressors.values()):
            for table in _candidates(field, rate):
                filled, error = table.filled(at_sites(field, 0), rate)
                if error <= TOLERANCE:
                    return filled
        zeros = np.zeros((_KERNEL_NODES, _RATE_NODES, _RATE_NODES))
        return CorrelationTable(zeros, np.ones(()), np.ones(2), np.ones(()), np.zeros(()))

    def covers(self, kernel: Array) -> Array:
        """Return a mask of the values in `kernel` that lie within the table."""
        return (kernel > 0) & (kernel <= self.largest)

    def basis(self, rate: np.ndarray) -> np.ndarray:
        """Return the Chebyshev polynomials Tᵢ(x) of each rate, with shape (rates, 24)."""
        middle, half = self.rate_range
        x = (np.arcsinh(np.sqrt(rate / self.knee)) - middle) / half
        return np.ascontiguousarray(chebvander(np.clip(x, -1, 1), _RATE_NODES - 1))

    def interpolate(self, rows: HostOrDevice, columns: HostOrDevice, kernel: HostOrDevice) -> Array:
        """Return the correlations between two sets of counts, for each of several blocks.

        `rows` and `columns` hold the `basis` of the counts' rates, with the shapes (blocks, a, 24)
        and (blocks, b, 24). The kernel's values and the result have shape (blocks, a, b). The
        arrays may be NumPy's or JAX's.
        """
        xp, s = namespace(kernel), self._root(kernel)
        by_degree = xp.einsum("nai,kij->nkaj", rows, self.coefficients)
        layers = by_degree.reshape(len(rows), -1, _RATE_NODES) @ columns.mT
        layers = layers.reshape(len(rows), _KERNEL_NODES, *kernel.shape[1:])
        before = now = xp.zeros_like(s)  # Clenshaw's recurrence
        for k in range(_KERNEL_NODES - 1, 0, -1):
            before, now = now, layers[:, k] + 2 * s * now - before
        return kernel * (layers[:, 0] + s * now - before)

    def filled(self, field: CountField, rate: np.ndarray) -> tuple["CorrelationTable", float]:
        """Return this table with its coefficients worked out, and its largest error in a sample.

        The sample pairs eight quantiles of `rate` with each other and with themselves, at four
        values of the kernel. The present coefficients give only the number of nodes.
        """
        n, (middle, half) = self.coefficients.shape[1], self.rate_range
        nodes, roots = chebpts1(n), chebpts1(_KERNEL_NODES)
        sample = np.sort(rate)[np.linspace(0, len(rate) - 1, _CHECKED_RATES).astype(int)]
        rates = np.append(sample, self.knee * np.sinh(middle + half * nodes) ** 2)
        values = self._kernel_at(np.append(roots, _CHECKED_ROOTS))[:, None, None]
        at_nodes = np.s_[:_KERNEL_NODES, len(sample) : len(rates), len(sample) : len(rates)]
        checked = np.s_[_KERNEL_NODES:, : len(sample), : len(sample)]
        kernel = np.zeros((_LAYERS, _RATES, _RATES))
        for part in (at_nodes, checked):  # one triangle is enough, and a kernel of 0 costs nothing
            kernel[part] = values[part[0]]
        exact = _exact_correlations(field, pad_rows(rates, _RATES), np.tril(kernel))
        exact = exact + np.tril(exact, -1).mT

        by_rate = np.linalg.inv(chebvander(nodes, n - 1))
        by_root = np.linalg.inv(chebvander(roots, _KERNEL_NODES - 1))
        found = np.tensordot(by_root, by_rate @ (exact / values)[at_nodes] @ by_rate.T, 1)
        table = replace(self, coefficients=np.pad(found, [(0, 0), *[(0, _RATE_NODES - n)] * 2]))
        ends = np.tile(self.basis(sample), (len(_CHECKED_ROOTS), 1, 1))
        errors = table.interpolate(ends, ends, kernel[checked]) - exact[checked]
        return table, float(np.abs(errors).max())

    def _root(self, kernel: HostOrDevice) -> HostOrDevice:
        """Return the table's coordinate s for each value of the kernel, from 1 at 0 down to −1."""
        xp = namespace(kernel)
        least, root = (xp.sqrt(abs(1 - self.share * x)) for x in (self.largest, kernel))
        return (2 * root - 1 - least) / (1 - least)

    def _kernel_at(self, s: np.ndarray) -> np.ndarray:
        """Return the values of the kernel at which the table's coordinate is `s`."""
        least = np.sqrt(1 - self.share * self.largest)
        return (1 - ((s * (1 - least) + 1 + least) / 2) ** 2) / self.share


def correlations_at_rate(field: CountField, rate: float, kernel: np.ndarray) -> np.ndarray:
    """Return the correlation of two counts of one rate, for each of the values in `kernel`.

    Those are the kernel's values before the nugget, and there may be up to 14,336 of them.
    """
    values = pad_rows(np.asarray(kernel, float), _LAYERS * _RATES**2, 0)
    rates = np.full(_RATES, rate, float)
    found = _exact_correlations(field, rates, values.reshape(_LAYERS, _RATES, _RATES))
    return found.ravel()[: len(kernel)]


def _candidates(field: CountField, rate: np.ndarray) -> Iterator[CorrelationTable]:
    """Yield tables of zeros with the sizes and the ranges to try, from the cheapest on."""
    knee = np.asarray(1e-3 * np.clip(rate.mean(), 1e-100, 1))
    low, high = np.arcsinh(np.sqrt(np.array([rate.min(), rate.max()]) / knee))
    half = max((high - low) / 2, 1e-3)
    share = np.asarray(max(1 - float(min(field.gaussian_nuggets())), _LEAST_SHARE))
    for n, largest in dict.fromkeys((n, min(1.0, rho / share)) for n, rho in _ATTEMPTS):
        zeros = np.zeros((_KERNEL_NODES, n, n))
        yield CorrelationTable(zeros, knee, np.array([low + half, half]), share, np.array(largest))


def _exact_correlations(field: CountField, rates: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the correlations between counts of all the `rates`, for each layer of `kernel`.

    The field's attributes must be scalars. `kernel` and the result have shape (14, 32, 32).
    """
    field = jax.tree.map(lambda leaf: np.asarray(leaf, float), with_given_kernel(field))
    return jax.device_get(_correlation_grid(field, rates, kernel))


@program
def _correlation_grid(field: CountField, rates: Array, kernel: Array) -> Array:
    """Return the counts' correlation for each pair of `rates`, at the kernel's values `kernel`.

    `rates` has shape (n,). `kernel` and the result have shape (layers, n, n). The correlation of a
    count that cannot vary is given as 0.
    """
    a, b = field.margin(rates[None, :, None]), field.margin(rates[None, None])
    sds = jnp.sqrt(a.variance()) * jnp.sqrt(b.variance())
    return jnp.where(sds > 0, field.working_covariance(a, b, cast(Lag, kernel)) / sds, 0)
