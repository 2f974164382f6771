"""Sampling on a regular grid by circulant embedding."""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, double_precision
from jaxpoisson.gaussian.samplers.base import Sampler, fields_at_once
from jaxpoisson.geometry.metrics import Euclidean
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.evaluation import correlations

_OFF_GRID = 1e-6  # how far a site may lie from a point of the grid, in steps
_MOST_CELLS_A_SITE = 8  # if a grid has more cells for each site, the sites count as scattered
_MOST_CELLS = 2**25  # the size of the largest torus
_NEGLIGIBLE = 1e-10  # a correlation that may wrap round the torus
_EXACT = 1e-8  # the largest error in any correlation that an embedding may leave


class CirculantSampler(Sampler):
    """An exact sampler of a stationary Gaussian field at sites on a regular grid.

    The grid is embedded in a larger torus. There the correlation matrix is circulant, so its
    eigenvalues are the Fourier transform of one row. A field is the transform of white noise times
    their square roots, mixed with independent noise for the nugget.
    """

    amplitude: Array  # √(eigenvalue / sum of the eigenvalues), with the shape of the torus
    cell: Array  # each site's index in the flattened torus
    nugget: Array

    @staticmethod
    def build(kernel: Kernel, nugget: Scalar, sites: Sites) -> "CirculantSampler | None":
        """Return a circulant sampler for the sites, or None if they have no suitable embedding.

        The sites must lie on a regular grid, which may have gaps, and the kernel must be
        stationary. The torus is doubled until its negative eigenvalues are negligible, and the
        result is None if it first exceeds 2²⁵ cells, or 128 cells for each site.
        """
        from scipy import fft

        if not kernel.is_stationary or (grid := _find_grid(sites)) is None:
            return None
        steps, indices = grid
        shape = [int(index.max()) + 1 for index in indices]
        reach = _support_in_steps(kernel, sites, steps, shape)
        torus = [min(2 * m - 1, m + lag) for m, lag in zip(shape, reach, strict=True)]
        while prod(torus) <= min(_MOST_CELLS, 128 * len(sites)):
            torus = [fft.next_fast_len(size) for size in torus]
            spectrum = fft.fftn(_on_torus(kernel, sites, steps, torus)).real
            # Dropping the negative eigenvalues moves no correlation by more than twice their mean.
            if -2 * np.minimum(spectrum, 0).mean() <= _EXACT:
                spectrum = np.maximum(spectrum, 0)
                amplitude = np.sqrt(spectrum / spectrum.sum())
                cell = np.ravel_multi_index(indices, torus).astype(np.int32)
                return CirculantSampler(*jax.device_put((amplitude, cell, np.float64(nugget))))
            torus = [2 * size if m > 1 else 1 for size, m in zip(torus, shape, strict=True)]
        return None

    def draw(self, key: Array, size: int) -> Array:
        """Return `size` independent draws of the Gaussian field, with shape (size, sites).

        The Fourier transform of complex white noise times `amplitude` gives two fields G, as its
        real and imaginary parts. With independent standard normals e, a draw is

            √(1 − nugget) G + √nugget e.
        """
        field_key, nugget_key = jax.random.split(key)
        shape, dtype = self.amplitude.shape, self.amplitude.dtype
        real, imag = jax.random.normal(field_key, (2, (size + 1) // 2, *shape), dtype)
        waves = jax.lax.complex(real * self.amplitude[None], imag * self.amplitude[None])
        for axis in range(1, waves.ndim):
            waves = jnp.fft.fft(waves, axis=axis)
        # The real and the imaginary part are two independent fields.
        at_sites = waves.reshape(len(waves), -1)[:, self.cell]
        smooth = jnp.concatenate([at_sites.real, at_sites.imag])[:size]
        noise = jax.random.normal(nugget_key, smooth.shape, dtype)
        return jnp.sqrt(1 - self.nugget) * smooth + jnp.sqrt(self.nugget) * noise

    @property
    def n_sites(self) -> int:
        return len(self.cell)

    @property
    def batch(self) -> int:
        return fields_at_once(2 * self.amplitude.size)


def _find_grid(sites: Sites) -> tuple[list[float], list[np.ndarray]] | None:
    """Find the regular grid on which the sites lie, or return None if there is none.

    The result is the grid's step along each axis, and for each axis the index of every site. Time,
    if there is any, is the last axis. Only Euclidean sites can have a grid, and they must number at
    least an eighth of its cells.
    """
    if not isinstance(sites.metric, Euclidean):
        return None
    steps, indices, cells = [], [], 1.0
    for values in (*sites.axes, *([] if sites.time is None else [sites.time])):
        values = values - values.min()
        gaps = np.diff(np.unique(values))
        gaps = gaps[gaps > 1e-9 * values.max()]
        last = np.rint(values.max() / gaps.min()) if len(gaps) else 0
        step = values.max() / last if last else 1.0
        index = np.rint(values / step)
        cells *= last + 1
        if (
            cells > _MOST_CELLS_A_SITE * len(sites)
            or np.abs(values / step - index).max() > _OFF_GRID
        ):
            return None
        steps.append(float(step))
        indices.append(index.astype(np.int64))
    return steps, indices


def _support_in_steps(
    kernel: Kernel, sites: Sites, steps: list[float], shape: list[int]
) -> list[int]:
    """Return, for each axis of a grid, the lag from which on every correlation is negligible.

    Negligible means at most 1e-10 in size. The grid has the spacings `steps` and the size `shape`.
    The lags are counted in steps, and are at most that size.
    """
    torus = [2 * m - 1 for m in shape]
    matters = np.abs(_on_torus(kernel, sites, steps, torus)) > _NEGLIGIBLE
    lags = []
    for axis, size in enumerate(torus):
        others = tuple(k for k in range(len(torus)) if k != axis)
        lags.append(int(np.abs(_signed_lags(size))[matters.any(axis=others)].max()) + 1)
    return lags


def _signed_lags(size: int) -> np.ndarray:
    """Return the lag from 0 to each point on a circle of `size` points: 0, 1, …, −2, −1."""
    return (np.arange(size) + size // 2) % size - size // 2


def _on_torus(kernel: Kernel, sites: Sites, steps: list[float], torus: list[int]) -> np.ndarray:
    """Return the kernel's correlation between each cell of a torus and its first cell.

    The torus has the spacings `steps`, and both it and the result have the shape `torus`. Lags go
    the short way round. `sites` gives only the metric, and says which axis is time.
    """
    offsets = np.ix_(*(step * _signed_lags(size) for step, size in zip(steps, torus, strict=True)))
    axes, time = offsets[: len(sites.axes)], None if sites.time is None else offsets[-1]
    ends = Sites.join((axes, time, None), sites.metric)
    with double_precision():
        return correlations(kernel, Lag(jax.tree.map(np.zeros_like, ends), ends))
