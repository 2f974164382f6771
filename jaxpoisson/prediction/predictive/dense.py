"""The posterior of the Gaussian fields at new sites, given all of the observations.

For one field, let R be its correlation matrix at the observed sites, z the pseudo-observations, and
D the diagonal matrix of their noise variances. Write R + D = L Lᵀ, and call L⁻¹ the whitener. At a
new site that has correlations c with the observed ones, the field has the posterior mean and
variance

    cᵀ (R + D)⁻¹ z    and    1 − |L⁻¹ c|².
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, PyTree, take
from jaxpoisson.fields.count_map import LatentRepresentation
from jaxpoisson.gaussian.matrices.tiles import Cholesky, TiledMatrix, tile_indices, tile_size
from jaxpoisson.gaussian.propagation import (
    COLD_START,
    WARM_START,
    Cavity,
    SiteApproximations,
)
from jaxpoisson.gaussian.samplers.dense import not_positive_definite
from jaxpoisson.kernels import Kernel
from jaxpoisson.prediction.predictive.moments import ConditioningSets, LatentMoments
from jaxpoisson.prediction.predictive.observations import LEAST_VARIANCE, Observations
from jaxpoisson.prediction.predictive.places import LatentSites, as_floats
from jaxpoisson.prediction.predictive.tiled import (
    Tiles,
    TileSide,
    by_field,
    correlation_matrices,
    correlation_tile,
    host_tiles,
    sides_of,
)
from jaxpoisson.runtime.devices import Devices, replicate, share_out
from jaxpoisson.runtime.programs import program

# The work for one tile of new sites: their latent representation, and either the sites themselves
# or their correlations with the observations, if those had to be computed on the host.
_Item = tuple[LatentRepresentation, TileSide | Tiles]

_QUICK_SWEEPS = 8  # the sweeps that are undamped, and that first bring the means up to date
_MEAN_UPDATES = 2  # the updates of the means alone, for each of those sweeps


class _Sums(NamedTuple):
    """The kriging sums for one block of new sites, accumulated over blocks of observations."""

    mean: HostOrDevice  # the posterior mean, with shape (fields, sites)
    explained: HostOrDevice  # the prior variance less the posterior variance, with the same shape
    copied: HostOrDevice  # the observed count that each site must equal, or −1


class DensePosterior:
    """The posterior of the Gaussian fields given all counts, by expectation propagation.

    Each count's likelihood is approximated by pseudo-observations: the latent fields' values at its
    site plus normal noise. The constructor updates them all at once, in sweeps, until the cavity
    distributions settle (Minka 2001). A sweep must factorise a matrix, because it changes the noise
    variances. The means settle more slowly than those, so in a larger survey they also get cheap
    updates in between. If that has not converged soon, the sweeps are damped.

    Args:
        kernel: The correlation function of the Gaussian fields.
        places, counts: The observed sites with the map from the fields to a count at each, and
            their counts.
        start: Pseudo-observations to start from, which are near the answer. The sweeps then have a
            looser tolerance.
    """

    def __init__(
        self,
        kernel: Kernel,
        places: LatentSites,
        counts: np.ndarray,
        start: SiteApproximations | None = None,
    ) -> None:
        self._kernel, self._places, self._counts = as_floats(kernel), places, counts
        self._observations = observations = Observations.of(places.latent, counts)
        priors = correlation_matrices(kernel, places)
        schedule, n_quick = COLD_START if start is None else WARM_START, 0
        if len(counts) > tile_size():  # a smaller factorisation costs no more than an update
            schedule, n_quick = schedule._replace(whole_steps=_QUICK_SWEEPS), _QUICK_SWEEPS
        self._condition(priors, observations.pseudo_observations() if start is None else start)
        for sweep in count():
            before = self._cavity
            for _ in range(_MEAN_UPDATES if sweep < n_quick else 0):
                matched = observations.pseudo_observations(self._cavity)
                self._update(self._approximations.with_means_of(matched, self._cavity))
            matched = observations.pseudo_observations(self._cavity)
            self._condition(priors, self._approximations.towards(matched, schedule.share(sweep)))
            if not (change := self._cavity.change_from(before)) > schedule.tolerance:
                break
        self._mismatch = float(schedule.mismatch(change, sweep))

    def at(self, new: LatentSites, devices: Devices, weights: bool) -> Iterator[LatentMoments]:
        """Yield the latent Gaussian fields' posterior means and variances at the sites `new`.

        Each chunk covers up to `tile_size()` consecutive sites, and its moments have shape
        (fields, sites), with a row for each field on which a count depends. `devices` share the
        chunks.

        The means are kriged from pseudo-observations, the noisy Gaussian data that stand for the
        counts in expectation propagation. With `weights`, each chunk also has those kriging
        weights, with shape (fields, sites, observations).
        """
        n, on_host = len(self._counts), new.need_host()
        sides, chunks = sides_of(self._places), tile_indices(len(new.sites))
        zeros = np.zeros((new.latent.n_fields, tile_size()))
        by_tile = [(take(self._observations, i), self._weights[:, i]) for i in tile_indices(n)]
        kernel, rows, whiteners, by_tile, empty_sums = replicate(
            (
                self._kernel,
                [] if on_host else sides,
                self._whiteners,
                by_tile,
                _Sums(zeros, zeros, zeros[0] - 1),
            ),
            devices,
        )

        def prepare(index: np.ndarray) -> _Item:
            side = TileSide.of(new, index, first=n)
            return side.places.latent, host_tiles(self._kernel, sides, [side]) if on_host else side

        def extend(item: _Item) -> PyTree:
            latent, cross = item
            if isinstance(cross, TileSide):
                cross = {(i, 0): correlation_tile(kernel, row, cross) for i, row in enumerate(rows)}
            matrices = by_field(cross, (n, tile_size()))
            whitened, sums = [a @ b for a, b in zip(whiteners, matrices, strict=True)], empty_sums
            for i, known in enumerate(by_tile):
                tiles = [matrix.tiles[i, 0] for matrix in whitened]
                sums = _add_tile(sums, latent, cross[i, 0], tiles, *known)
            pairs = zip(whiteners, whitened, strict=True)
            return sums, [a.T @ b for a, b in pairs] if weights else []

        results = share_out(extend, map(prepare, chunks), devices)
        near, sites = np.arange(n)[None], take(self._approximations, np.s_[:, None])
        for (sums, solved), padded in zip(results, chunks, strict=True):
            index = padded[padded >= 0]
            mean, explained, copied = take(sums, np.s_[..., : len(index)])
            yield LatentMoments(
                index,
                take(new.latent, index),
                mean,
                np.maximum(1 - explained, LEAST_VARIANCE),
                copied,
                ConditioningSets(near, sites, np.zeros(len(index), int)),
                np.stack([x.to_host().T[: len(index)] for x in solved]) if weights else None,
                self._mismatch,
            )

    def left_out(self, devices: Devices) -> Iterator[LatentMoments]:
        """Yield the Gaussian fields' posterior at each observed site, given the other counts.

        All sites come in one chunk. Their means and variances are those of the cavity distributions
        of expectation propagation, which are already known, so `devices` is not used.
        """
        n, (mean, variance) = len(self._counts), map(np.asarray, self._cavity)
        latent, copied = self._places.latent, np.full(n, -1.0)
        yield LatentMoments(np.arange(n), latent, mean, variance, copied, mismatch=self._mismatch)

    def moved(
        self,
        kernel: Kernel,
        places: LatentSites,
        new: LatentSites,
        chunks: list[LatentMoments],
        devices: Devices,
    ) -> Iterator[LatentMoments]:
        """Return the Gaussian fields' posterior at `new`, in chunks, under nearby parameters.

        `kernel` and the observed sites `places` carry the changed parameters. Expectation
        propagation restarts from its present solution. `chunks` is not used, and is there to match
        `LocalPosterior.moved`.
        """
        return DensePosterior(kernel, places, self._counts, self._approximations).at(
            new, devices, False
        )

    def _condition(self, priors: list[TiledMatrix], sites: SiteApproximations) -> None:
        """Condition on the likelihood approximations `sites`, and store the results.

        They act as observations z of each Gaussian field, with a diagonal noise covariance D. Let R
        be the field's correlation matrix in `priors`, and L Lᵀ = R + D. This stores L⁻¹ and the
        diagonal of (R + D)⁻¹, and then calls `_update`. A `ValueError` is raised if R + D is not
        positive definite.
        """
        each = zip(priors, np.asarray(sites.noise), strict=True)
        self._whiteners = [Cholesky.of(prior, noise).inverse() for prior, noise in each]
        self._diagonals = np.array([whitener.column_squares() for whitener in self._whiteners])
        if np.isfinite(sites.precision).all() and not np.isfinite(self._diagonals).all():
            raise not_positive_definite(self._kernel)
        self._update(sites)

    def _update(self, sites: SiteApproximations) -> None:
        """Store `sites`, their kriging weights and their leave-one-out (cavity) distributions.

        The weights are (L Lᵀ)⁻¹ z, for the values z of these pseudo-observations. Their noise
        variances must be those for which `_condition` last found the Cholesky factor L.
        """
        values = np.asarray(sites.value)
        columns = (TiledMatrix.from_host(value[:, None], narrow=True) for value in values)
        solved = [x.T @ (x @ z) for x, z in zip(self._whiteners, columns, strict=True)]
        self._approximations, self._weights = sites, np.array([x.to_host()[:, 0] for x in solved])
        self._cavity: Cavity = sites.cavity_from(self._diagonals, self._weights)


@program
def _add_tile(
    sums: _Sums,
    new: LatentRepresentation,
    cross: list[Array],
    whitened: list[Array],
    observations: Observations,
    weights: Array,
) -> _Sums:
    """Return the kriging `sums` with the terms of one tile, or block, of observations added.

    Args:
        sums: The posterior means and explained variances from the earlier tiles.
        new: How the counts at the new sites depend on the latent Gaussian fields.
        cross: For each field, the correlations c, with shape (observations, new sites).
        whitened: For each field, this tile's rows of L⁻¹ c, where L Lᵀ is the covariance matrix of
            all pseudo-observations z, the noisy Gaussian data that stand for the counts.
        observations: The tile's observations.
        weights: Their elements of (L Lᵀ)⁻¹ z, with shape (fields, observations).
    """
    correlations = jnp.stack(cross)
    copied = take(observations, None).repeated_at(new, correlations.mT)
    return _Sums(
        sums.mean + (weights[:, None] @ correlations)[:, 0],
        sums.explained + jnp.stack([(tile * tile).sum(axis=0) for tile in whitened]),
        jnp.maximum(sums.copied, copied),
    )
