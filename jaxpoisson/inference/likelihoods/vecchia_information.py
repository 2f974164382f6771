"""The information that Vecchia's likelihood has on linear predictors, as a sparse square root.

A change δη of a site's linear predictor acts on its count nearly as a shift c δη of the Gaussian
field would. Each term of the likelihood compares a site's field with its kriged value, so it is a
linear regression on the row

    dᵢ = (cᵢ xᵢ − Σⱼ wᵢⱼ cⱼ xⱼ) / √(vᵢ + ṽᵢ).

Here x are rows of the design, w the kriging weights of the site's neighbours, v the kriging
variance, and ṽ the noise variance of the site's own pseudo-observation. The part of the count's
score that no shift explains, eᵢ, makes a second row eᵢ xᵢ. The information is the sum of those
rows' outer products. So it is never negative, and one pass over the sites serves any number of
coefficients.

For a site's term ℓ(η, m), where m is the kriged mean, c is ∂²ℓ/∂η∂m over ∂²ℓ/∂m², and
e = ∂ℓ/∂η − c ∂ℓ/∂m.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.fields.observations import Observations
from jaxpoisson.gaussian.matrices.regression import regression_weights
from jaxpoisson.gaussian.propagation import LEAST_VARIANCE
from jaxpoisson.geometry.neighbors import Neighbors
from jaxpoisson.inference.likelihoods.vecchia import (
    Plan,
    at_rows,
    kriging_system,
    site_chunks,
    swept,
)
from jaxpoisson.special.differentiable import forward_jacobian

_FLAT = 1e-10  # added to the curvature of a count's log-probability, which may underflow to 0


class InformationRoot(NamedTuple):
    """The factors of the rows dᵢ and eᵢ, with the sites in the layout of their `Neighbors`.

    The linear predictors are the log rate, and then the field's `regressors`.
    """

    shifts: Array  # c, with shape (predictors, fields, sites)
    weights: Array  # w, with shape (neighbours, fields, sites), and 0 for a missing neighbour
    scale: Array  # 1 / √(v + ṽ), with shape (fields, sites), and 0 at a site that only pads
    unexplained: Array  # e, with shape (predictors, sites), and likewise 0

    def information(self, design: Array, predictor: Array, near: Array) -> Array:
        """Return the information matrix of some coefficients.

        Args:
            design: Their columns, with shape (sites, coefficients), in the neighbours' layout.
            predictor: The number of the linear predictor to which each coefficient belongs.
            near: The positions of each site's neighbours, as in `Neighbors`.
        """
        shifted = self.shifts.transpose(1, 2, 0)[..., predictor] * design[None]

        def less_one(rows: Array, neighbor: tuple[Array, Array]) -> tuple[Array, None]:
            weights, position = neighbor
            return rows - weights[..., None] * shifted[:, position], None

        rows = lax.scan(jax.checkpoint(less_one), shifted, (self.weights, near.T))[0]
        rows, rest = rows * self.scale[..., None], self.unexplained.T[:, predictor] * design
        rows = rows.reshape(-1, len(predictor))
        return rows.T @ rows + rest.T @ rest

    def of_field_alone(self) -> "InformationRoot":
        """Return the root for a predictor that shifts the Gaussian field equally at all sites.

        That leaves the information of generalised least squares, without what the counts' skewness
        adds. Each shift c is replaced by their mean, weighted by the sites' precisions.
        """
        weights = (self.scale**2 / (self.scale**2).sum(axis=-1, keepdims=True))[None]
        mean = (self.shifts * weights).sum(axis=-1, keepdims=True)
        shifts = jnp.broadcast_to(mean, self.shifts.shape)
        return self._replace(shifts=shifts, unexplained=jnp.zeros_like(self.unexplained))


def information_root(
    field: CountField, log_rate: Array, counts: Array, neighbors: Neighbors, present: Array
) -> InformationRoot:
    """Return the factors of the information on a field's linear predictors. JAX must be tracing.

    The mask `present` is false at sites that only pad the arrays.
    """
    plan, names = Plan.of(neighbors), list(field.regressors.values())
    field, log_rate = at_rows(field, log_rate, plan.rows)
    field, sites = plan.in_frame(field, neighbors)

    def observations(change: Array) -> Observations:
        moved = {name: getattr(field, name) + x for name, x in zip(names, change[1:], strict=True)}
        rate = jnp.exp(log_rate + change[0])
        latent = (replace(field, **moved) if moved else field).latent_representation(rate)
        return Observations.of(LatentSites(sites, latent), counts[plan.rows])

    no_change = jnp.zeros(1 + len(names), log_rate.dtype)
    observed, slopes = jax.linearize(observations, no_change)
    cavity = swept(field.kernel, [observed] * len(plan.near), plan.near[:-1])
    pseudo = lax.optimization_barrier(observed).matching(*cavity)

    def linearised(change: Array) -> Observations:
        def add(value: Array, slope: Array) -> Array:
            return value + slope if jnp.issubdtype(value.dtype, jnp.floating) else value

        return jax.tree.map(add, observed, slopes(change))

    def local(change: Array) -> tuple[Array, Array]:
        there = linearised(change[: len(no_change)])
        mean = cavity.mean + change[len(no_change) :, None]
        latent, variance = there.latent_sites.latent, jnp.asarray(cavity.variance)
        score = jax.grad(lambda x: latent.concave_evidence(there.observed, x, variance).sum())
        return there.evidence(mean, variance), score(mean)

    p = len(no_change)
    scores, crossed = forward_jacobian(local, jnp.zeros(p + len(cavity.mean), log_rate.dtype))[1]
    shifts = crossed[:p] / (jnp.minimum(crossed[p:].sum(axis=0), 0) - _FLAT)[None]
    unexplained = scores[:p] - (shifts * scores[None, p:]).sum(axis=1)

    def of_chunk(rows: Array) -> tuple[Array, Array]:
        latent_sites, near = observed.latent_sites, plan.near[-1][rows].T
        system = kriging_system(
            field.kernel, latent_sites.select(rows), latent_sites, pseudo, near
        )[:3]
        weights = jax.vmap(regression_weights)(*system)
        return weights, 1 - (weights * system[2]).sum(axis=1)

    n, chunks = len(sites), site_chunks(len(sites))
    weights, variance = lax.map(jax.checkpoint(of_chunk), chunks)
    weights = weights.transpose(2, 1, 0, 3).reshape(*weights.shape[2:0:-1], -1)[..., :n]
    variance = variance.swapaxes(0, 1).reshape(variance.shape[1], -1)[:, :n]
    scale = lax.rsqrt(jnp.maximum(variance, LEAST_VARIANCE) + pseudo.noise)
    kept = present[plan.rows]
    return InformationRoot(shifts, weights, scale * kept[None], unexplained * kept[None])
