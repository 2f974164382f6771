"""Vecchia's likelihood: the product of each count's probability, given some earlier counts.

Each earlier count stands in as a pseudo-observation of the Gaussian fields at its site, as in
expectation propagation. Kriging from those of a site's neighbours gives a normal distribution of
the fields there, and so the probability of its count. A pseudo-observation is matched to the same
kind of prediction at its own site, so the two are updated in turn, in sweeps over all sites at
once. Each term depends on earlier counts alone. So after any number of sweeps, the product is a
proper distribution of the whole survey.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpoisson.arrays import even_batches, floats, require, require_counts, require_rate, take
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.latent_sites import LatentSites, as_floats
from jaxpoisson.fields.observations import Observations
from jaxpoisson.fields.parts import at_sites, require_count_field
from jaxpoisson.gaussian.matrices.regression import KEEP_SOLUTIONS, regress
from jaxpoisson.gaussian.propagation import LEAST_VARIANCE, Cavity, SiteApproximations
from jaxpoisson.geometry.neighbors import Neighbors
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program

# The share of the neighbours that each sweep uses. The first two only improve the
# pseudo-observations, for which the nearest few are enough.
_SHARES = (3 / 16, 3 / 8, 1)
_CHUNK = 64  # the sites that a CPU works on at once, whose matrices stay in its cache
_WIDENING = 256  # so that a step takes an accelerator longer than its launch


def vecchia_loglik(
    field: CountField,
    rate: ArrayLike,
    counts: ArrayLike,
    neighbors: Neighbors,
    *,
    pointwise: bool = False,
    batch: ArrayLike | None = None,
) -> Array:
    """Return the log-probability of a whole survey, by Vecchia's approximation.

    It is the sum of each count's log-probability given its earlier neighbours, and its cost is
    linear in the sites. It is a proper distribution, so it needs no adjustment in a Bayesian model
    and can compare fields. For a renewal field, such as `PoissonField`, it is the likelihood of the
    Gaussian copula that has the same margins and nearly the same dependence.

    Args:
        field: The count field, such as a `CopulaField`.
        rate: The rate: a scalar, or one value a site.
        counts: One count a site.
        neighbors: From `find_neighbors`.
        pointwise: Whether to return each site's term, in the order of `counts`.
        batch: The numbers of some sites, whose terms alone are worked out. Their sum is scaled up
            to the whole survey, so sites drawn at random give an unbiased value and gradient.

    Returns:
        A scalar, or with `pointwise` a vector, which JAX can differentiate in the field's
        parameters, the rate and the coordinates.

    Example:
        >>> field = jp.CopulaField(jp.kernels.Exponential(1.0))
        >>> neighbors = jp.find_neighbors([0.0, 0.5])
        >>> print(jp.vecchia_loglik(field, 2.0, np.array([1, 2]), neighbors).round(2))
        -2.58

    References:
        Vecchia (1988), Estimation and model identification for continuous spatial processes.
    """
    require_vecchia(field, rate, counts, neighbors)
    n, (rate, counts) = len(neighbors), floats(rate, counts)
    if batch is not None:
        batch = jnp.asarray(batch)
        if batch.ndim != 1 or not batch.size or not jnp.issubdtype(batch.dtype, jnp.integer):
            raise ValueError(f"batch must be a vector of site numbers; got {jax.typeof(batch)}.")
        require("batch", batch, lambda x: (x >= 0) & (x < n), f"site numbers from 0 to {n - 1}")
    plan = Plan.of(neighbors, batch)
    terms = plan.terms(*at_rows(field, rate, plan.rows), counts, neighbors)
    return terms if pointwise else terms.sum() * (n / len(terms))


def require_vecchia(
    field: CountField, rate: ArrayLike, counts: ArrayLike | None, neighbors: Neighbors
) -> None:
    """Raise `ValueError` unless the arguments suit `vecchia_loglik`. `counts` may be None."""
    require_count_field(field, "Vecchia's likelihood")
    if not isinstance(neighbors, Neighbors):
        raise ValueError(
            f"neighbors must come from find_neighbors; got {type(neighbors).__name__}."
        )
    field.check_sites(neighbors.sites)
    require_rate("rate", rate, len(neighbors))
    if counts is not None:
        require_counts(counts, len(neighbors))


def at_rows(field: CountField, rate: Array, rows: Array) -> tuple[CountField, Array]:
    """Return the field and the rate at the sites numbered `rows`, which may be traced."""
    names = field.regressors.values()
    arrays = (
        replace(field, **{x: jnp.asarray(getattr(field, x)) for x in names}) if names else field
    )
    return at_sites(arrays, rows), take(rate, rows)


class Plan(NamedTuple):
    """The sites that some terms of Vecchia's likelihood depend on, through all the sweeps.

    Attributes:
        rows: The numbers of those sites, which may repeat.
        spans: The run of `rows` that is matched to the prior, and then that of each sweep.
        near: For each sweep, its sites' neighbours as positions in the run before, or −1.
        wanted: The position of each term in the last run.
    """

    rows: Array
    spans: tuple[tuple[int, int], ...]
    near: list[Array]
    wanted: Array

    @staticmethod
    def of(neighbors: Neighbors, batch: Array | None = None) -> "Plan":
        """Return the plan for the terms of the sites `batch`, or of all.

        A sweep needs the neighbours of the sites in the next. If those would outnumber the survey,
        it takes all the sites once instead.
        """
        arrays = neighbors.layout, neighbors.position, neighbors.near
        layout, position, table = jax.tree.map(jnp.asarray, arrays)
        n, widths = len(table), [ceil(x * table.shape[1]) for x in _SHARES]
        if batch is None:
            whole = ((0, n),) * (len(widths) + 1)
            return Plan(layout, whole, [table[:, :k] for k in widths], position)
        runs, spans, near, is_whole = [position[batch]], [(0, len(batch))], [], False
        for k in reversed(widths):
            found = table[runs[-1], :k]
            if not is_whole:
                is_whole = found.size >= n
                runs.append(jnp.arange(n) if is_whole else jnp.maximum(found, 0).ravel())
            end = sum(map(len, runs))
            spans.append((end - len(runs[-1]), end))
            in_turn = jnp.arange(found.size).reshape(found.shape)
            near.append(found if is_whole else jnp.where(found < 0, -1, in_turn))
        rows = layout[jnp.concatenate(runs)]
        return Plan(rows, tuple(spans[::-1]), near[::-1], jnp.arange(len(batch)))

    def terms(self, field: CountField, rate: Array, counts: Array, neighbors: Neighbors) -> Array:
        """Return the terms, given the field and the rate at `rows`, and all the survey's counts."""
        field, sites = self.in_frame(field, neighbors)
        found = _terms(field, rate, counts[self.rows], sites, self.near, spans=self.spans)
        return found[self.wanted]

    def in_frame(self, field: CountField, neighbors: Neighbors) -> tuple[CountField, Sites]:
        """Return the field and the sites at `rows`, in the coordinates that suit its kernel."""
        sites = jax.tree.map(jnp.asarray, neighbors.sites).select(self.rows)
        if not field.kernel.is_stationary:  # else the sites are already in the best frame
            field, (sites,) = in_frame(field, [sites], neighbors.origin)
        return field, sites


@program
def _terms(
    field: CountField,
    rate: Array,
    counts: Array,
    sites: Sites,
    near: list[Array],
    *,
    spans: tuple[tuple[int, int], ...],
) -> Array:
    """Return each count's log-probability in the last sweep, for the arrays of a `Plan`."""
    # A parameter that all sites share stays a scalar, which is cheaper to differentiate.
    latent = as_floats(field).latent_representation(as_floats(rate))
    everything = Observations.of(LatentSites(sites, latent), counts)
    runs = [everything.select(slice(*span)) for span in spans]
    return runs[-1].evidence(*swept(as_floats(field.kernel), runs, near)).astype(rate.dtype)


def swept(kernel: Kernel, runs: list[Observations], near: list[Array]) -> Cavity:
    """Return the Gaussian fields at the last of the `runs` of sites, after a sweep for each `near`.

    The first run is matched to the prior, and each later one is predicted from the run before it.
    """
    cavity = Cavity.prior((runs[0].latent_sites.latent.n_fields, len(runs[0].counts)))
    for earlier, own, neighbors in zip(runs[:-1], runs[1:], near, strict=True):
        # Without the barrier, the gradients of all sweeps would fuse into one slow loop.
        pseudo = lax.optimization_barrier(earlier).matching(*cavity)
        cavity = _sweep(kernel, earlier.latent_sites, pseudo, own.latent_sites, neighbors)
    return cavity


def _sweep(
    kernel: Kernel, earlier: LatentSites, pseudo: SiteApproximations, own: LatentSites, near: Array
) -> Cavity:
    """Return the fields at the sites `own`, given the pseudo-observations at their neighbours.

    `near` has their numbers among the sites `earlier`, with shape (sites, neighbours). The sites go
    a chunk at a time, and a gradient keeps only the solutions of their linear systems.
    """

    def of_chunk(rows: Array) -> Cavity:
        return given_earlier(kernel, own.select(rows), earlier, pseudo, near[rows].T)

    found = lax.map(jax.checkpoint(of_chunk, policy=KEEP_SOLUTIONS), site_chunks(len(near)))
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1)[:, : len(near)], found)


def site_chunks(n: int) -> np.ndarray:
    """Return the numbers of `n` sites, with a row for each chunk that is solved at once."""
    return even_batches(n, chunk_length(_CHUNK, _WIDENING))


def given_earlier(
    kernel: Kernel, own: LatentSites, earlier: LatentSites, pseudo: SiteApproximations, near: Array
) -> Cavity:
    """Return the Gaussian fields' normal distributions at the sites `own`, given their neighbours.

    `near` has shape (neighbours, sites). It holds numbers among the sites `earlier`, which have the
    pseudo-observations `pseudo`, or −1 for no site.
    """
    mean, explained = jax.vmap(regress)(*kriging_system(kernel, own, earlier, pseudo, near))
    return Cavity(mean, jnp.maximum(1 - explained, LEAST_VARIANCE))


def kriging_system(
    kernel: Kernel, own: LatentSites, earlier: LatentSites, pseudo: SiteApproximations, near: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the arguments of `regress` for `given_earlier`, with a first axis for the fields."""
    rows, (i, j) = jnp.maximum(near, 0), np.tril_indices(len(near), -1)
    latent_sites = LatentSites(
        earlier.sites.select(rows).only(near >= 0), take(earlier.latent, rows)
    )
    pseudo = take(pseudo, np.s_[:, rows])
    among = latent_sites.select(i).correlations(latent_sites.select(j), kernel)
    cross = latent_sites.correlations(own.select(np.s_[None]), kernel)
    return 1 + jnp.asarray(pseudo.noise), among, cross, jnp.asarray(pseudo.value)
