"""The gradient of each predicted count in the parameters, from which its estimation error follows.

A rate that is too high makes the counts look low, which lowers the predicted field, so the two
effects on a prediction cancel in part, as in universal kriging. Let ℓ be the log-probability of a
count when its Gaussian field has the mean m and the variance v, given the other counts, and let
c = −∂²ℓ/∂m². The count's pseudo-observation keeps its precision, and moves so that it still gives
the right ∂ℓ/∂m. For a change δ of the margin, and a change of v, it moves by

    δ (∂²ℓ/∂m∂δ) / c    and    δv (∂ℓ/∂m + (∂²ℓ/∂m∂v) / c).

The first is kriged to the new sites. The second arises when a parameter of the correlation moves,
and then the fields are kriged again. Neither needs a further sweep of expectation propagation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import HostOrDevice, PyTree, pad_rows, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.expectations import Factors, margin_of, with_partials
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import CHUNK, LatentSites, as_floats
from jaxpoisson.fields.observations import Observations
from jaxpoisson.gaussian.propagation import Cavity, SiteApproximations, Solution
from jaxpoisson.kernels import Kernel
from jaxpoisson.prediction.predictive.conditioning import extend
from jaxpoisson.prediction.predictive.moments import LatentMoments
from jaxpoisson.prediction.predictive.posterior import Posterior, dense_chunk
from jaxpoisson.runtime.chunks import by_rows, chunk_length, in_chunks
from jaxpoisson.runtime.programs import program

_NO_CURVATURE = 1e-12  # a count whose log-probability bends less than this tells nothing
_SETS = 64  # the sets of neighbours that a CPU kriges from at once


class Loadings(NamedTuple):
    """The way in which some parameters move the margins at some sites.

    Each parameter moves one of the things in which `fields/expectations.py` takes partials, such as
    the log rate.
    """

    target: np.ndarray  # for each parameter, the position of that thing among the partials
    matrix: np.ndarray  # its change for a unit change of the parameter, as (sites, parameters)

    def gradient(self, partials: np.ndarray, rows: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """Turn partials of shape (partials, ..., rows) into gradients (..., rows, parameters)."""
        return np.moveaxis(partials[self.target], 0, -1) * self.matrix[rows]


class Step(NamedTuple):
    """A small change in one parameter of the Gaussian fields' correlation, such as the nugget."""

    parameter: int | None  # its position among all the parameters, or None for the log rate
    size: float
    kernel: Kernel  # after the change, as are the next two
    observed: LatentSites
    new: LatentSites


class Sensitivity:
    """The gradients of the predictions at some new sites. Several threads may ask for them.

    Args:
        posterior, observed: The Gaussian fields given the survey, and the survey's model.
        loadings: How the parameters move the margins, in the survey and at the new sites.
        steps: A change in each parameter that moves the correlations.
    """

    def __init__(
        self,
        posterior: Posterior,
        observed: FieldAtSites,
        loadings: tuple[Loadings, Loadings],
        steps: Sequence[Step],
    ) -> None:
        self._posterior, self._observed, self._steps = posterior, observed, steps
        self._of_observed, self._of_new = loadings
        shape = posterior.latent_sites.latent.n_fields, *self._of_observed.matrix.shape
        self._by_parameters, self._by_variance = np.zeros(shape), np.zeros(shape[:2])
        self._is_known, self._given = np.zeros(shape[1], bool), list[PyTree]()

    def prepared(self, chunk: LatentMoments) -> LatentMoments:
        """Work out how the pseudo-observations of a chunk move, if that is new, and return it.

        Each chunk must pass through here, one at a time, before its gradients are asked for.
        """
        kriging = chunk.kriging
        assert kriging is not None
        near, posterior = np.ravel(kriging.near), self._posterior
        fresh = np.flatnonzero(~self._is_known[near])
        rows, first = np.unique(near[fresh], return_index=True)
        if not len(rows):
            return chunk
        cavity = (list(np.reshape(x, (len(x), -1))[:, fresh[first]]) for x in kriging.cavity)
        args = *margin_of(self._observed.select(rows)), posterior.observations.counts[rows]
        partials, self._by_variance[:, rows] = in_chunks(_shifts, *args, *cavity, length=CHUNK)
        self._by_parameters[:, rows] = self._of_observed.gradient(partials, rows)
        self._is_known[rows] = True
        if (solution := posterior.solution) is not None:
            by_variance = pad_rows(self._by_variance.T, size := solution.whitener.shape[-1], 0).T
            for step in self._steps:
                given = as_floats(step.kernel), self._observations(step).padded(size)
                moved = _moved(*given, solution.sites, solution.cavity, by_variance)
                self._given.append((*given, moved))
        return chunk

    def of_factors(
        self,
        chunk: LatentMoments,
        factors: Factors,
        adjusted: Callable[[LatentMoments], LatentMoments] = lambda chunk: chunk,
    ) -> np.ndarray:
        """Return the gradients of a chunk's `factors`, with shape (fields, sites, parameters).

        `adjusted` turns a chunk into the moments of the fields at which the factors were taken.
        """
        present = adjusted(chunk)
        kriging = present.kriging
        assert kriging is not None
        of_means = np.array([kriging.of(x, k) for k, x in enumerate(self._by_parameters)])
        found = self._of_new.gradient(factors.partials, chunk.index)
        found += factors.by_mean[..., None] * of_means
        for k, step in enumerate(self._steps):
            moved = adjusted(self._kriged_again(chunk, k))
            change = factors.by_mean * (moved.mean - present.mean)
            change += factors.by_variance * (moved.variance - present.variance)
            if step.parameter is None:  # the rates near a site are taken to change as its own does
                partials = np.zeros_like(factors.partials)
                partials[0] = change / step.size
                found += self._of_new.gradient(partials, chunk.index)
            else:
                found[..., step.parameter] += change / step.size
        return found

    def _observations(self, step: Step) -> Observations:
        """Return the survey's observations after a step."""
        return replace(self._posterior.observations, latent_sites=step.observed)

    def _kriged_again(self, chunk: LatentMoments, k: int) -> LatentMoments:
        """Return the posterior at a chunk's sites after step number k."""
        step, kriging = self._steps[k], chunk.kriging
        assert kriging is not None
        if self._given:
            new = step.new.select(pad_rows(chunk.index, dense_chunk()))
            found = jax.device_get(extend(self._given[k], new, weights=False)[:2])
            mean, variance = take(found, np.s_[:, : len(chunk.index)])
            sites = jax.device_get(self._given[k][2].sites)
            value = sites.value[:, None, : len(self._is_known)]
        else:
            precision, near = kriging.noise_sd**-2, kriging.near
            pseudo = SiteApproximations(precision, precision * kriging.value)
            sets = pseudo, kriging.cavity, self._by_variance[:, near]

            def select(_: None, rows: HostOrDevice) -> PyTree:
                new = step.new.select(chunk.index[rows, None])
                return self._observations(step).select(near[rows]), new, take(sets, np.s_[:, rows])

            rows, length = np.arange(len(near)), chunk_length(_SETS)
            parts = by_rows(_locally, as_floats(step.kernel), None, rows, length, select=select)
            mean, variance, value = jax.tree.map(lambda *x: np.hstack(x), *(x for _, x in parts))
        latent, kriging = take(step.new.latent, chunk.index), replace(kriging, value=value)
        return replace(chunk, latent=latent, mean=mean, variance=variance, kriging=kriging)


@program
def _shifts(
    field: CountField, rate: Array, counts: Array, mean: list[Array], variance: list[Array]
) -> tuple[Array, Array]:
    """Return the partials of the pseudo-observations, and their derivatives in the variances v.

    `mean` and `variance` are each Gaussian field's moments given the other counts. Where ℓ is a
    mixture, its concave part moves in the same way, and has a curvature that cannot vanish.
    """

    def score(moved: tuple[CountField, Array, Array], rate: Array) -> Array:
        latent = moved[0].latent_representation(rate)
        observed, variances = latent.observe(counts), jnp.stack(variance) + moved[2][None]
        of_means = jax.grad(lambda x: latent.concave_evidence(observed, x, variances).sum())
        return of_means(jnp.stack(mean) + moved[1][None])

    value, slopes = with_partials(score, (field, *jnp.zeros((2, *rate.shape))), rate)
    curvature = -slopes[-2:-1]
    shifts = jnp.where(curvature > _NO_CURVATURE, slopes / curvature, 0)
    return shifts[:-2], value + shifts[-1]


@program
def _moved(
    kernel: Kernel,
    observations: Observations,
    sites: SiteApproximations,
    cavity: Cavity,
    by_variance: Array,
) -> Solution:
    """Return the solution for `observations` and `kernel`, from that for nearby correlations.

    `sites` and `cavity` are those of the nearby solution, and `by_variance` has the derivatives of
    its pseudo-observations in the variances of the cavities.
    """
    whitener = sites.whitener(observations.latent_sites.matrix(kernel))
    shift = by_variance * (sites.cavity(whitener).variance - cavity.variance)
    sites = SiteApproximations(sites.precision, sites.weighted_value + sites.precision * shift)
    return Solution(sites, cavity, whitener, jnp.zeros(()))


@program
def _locally(kernel: Kernel, chunk: PyTree) -> tuple[Array, Array, Array]:
    """Krige each site again from its neighbours. Return its mean, its variance and their values.

    `chunk` has the sets of neighbours, the sites, and the last three arguments of `_moved`.
    """
    sets, new, nearby = chunk
    solution = _moved(kernel, sets, *nearby)
    found = extend((kernel, sets, solution), new, weights=False)
    return found.mean[..., 0], found.variance[..., 0], solution.sites.value
