"""The public `full_loglik`, with its checks and its limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import (
    is_traced,
    pad_rows,
    require,
    require_counts,
    require_rate,
    require_whole,
)
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.latent_sites import as_floats
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.geometry.sites import Coordinates, as_sites
from jaxpoisson.inference.likelihoods.particles.filter import Filtered, Sweep, run_filter
from jaxpoisson.kernels.evaluation import require_definite
from jaxpoisson.memory import require_memory
from jaxpoisson.messages import warn
from jaxpoisson.runtime.chunks import size_class

PARTICLES = 4096  # the default number of particles
NEIGHBORS = 32  # the default number of earlier sites on which each is conditioned
_MOST_SITES = 10_000
_MOST_DENSE = 1000  # the most sites if each is conditioned on all the earlier ones
_MOST_FIELDS = 640  # Gaussian fields at a site, which is two for each arrival
_FEWEST_EFFECTIVE = 10  # with fewer effective particles at any site, they have collapsed
_INSTEAD = "Use Vecchia's likelihood, as in vecchia_loglik or method='vecchia'."


class FullLoglik(NamedTuple):
    """An estimate of a log-likelihood, and its Monte Carlo standard error."""

    loglik: Array
    std_error: Array


def full_loglik(
    key: Array,
    field: CountField,
    rate: ArrayLike,
    counts: ArrayLike,
    coords: Coordinates,
    *,
    particles: int = PARTICLES,
    neighbors: int = NEIGHBORS,
    max_count: int | None = None,
) -> FullLoglik:
    """Estimate the log-probability of all the counts together, by a particle filter.

    This is the likelihood of the field itself, so it compares renewal, copula and log-Gaussian
    fields on one scale. It works under `jit` and `vmap`. Resampling makes it jump as the parameters
    move, so it has no useful gradient. There is a warning if the particles collapse, except under a
    JAX transformation, where a `std_error` above 1 is the sign to look for.

    Args:
        key: A JAX random key.
        field: Any of the package's count fields.
        rate, counts, coords: The rates (or one for all), counts and sites. There may be up to
            10,000 sites, and a renewal field may have counts of up to about 300.
        particles: Their number. The error falls with its square root. The estimate is too low on
            average by half the square of its error.
        neighbors: The number of earlier sites on which each one's Gaussian fields are conditioned.
            On a graph, or if `coords` is traced, all are used, and there may be up to 1,000 sites.
        max_count: A bound on the counts, which a renewal field needs if they are traced. A larger
            count then gives NaN.

    Returns:
        A named tuple of `loglik` and its Monte Carlo `std_error`.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> found = jp.full_loglik(jax.random.key(0), field, 2.0, np.array([3, 2]), [0.0, 0.2])
        >>> print(abs(found.loglik - jp.bivariate_logpmf(3, 2, 2.0, 2.0, np.exp(-0.2))) < 0.1)
        True

    References:
        Del Moral (2004), Feynman–Kac formulae; Chan and Lai (2013), for the error.
    """
    require_count_field(field, "the full likelihood")
    if not field.has_exact_sampler:
        raise ValueError(f"{type(field).__name__} has no full likelihood. {_INSTEAD}")
    sites = as_sites(coords)
    if not len(sites):
        raise ValueError("the full likelihood needs at least one site.")
    field.check_sites(sites)
    require_rate("rate", rate, len(sites))
    require_counts(counts, len(sites))
    require_whole("particles", particles, 2)
    require_whole("neighbors", neighbors, 1)
    if max_count is not None:
        require_whole("max_count", max_count, 0)
        require("counts", counts, lambda x: x <= max_count, f"at most max_count, {max_count}")
    with jax.ensure_compile_time_eval():
        field, (sites,) = in_frame(field, [sites])
        model, counts = FieldAtSites(as_floats(field), _array(rate), sites), _array(counts)
        plan = Plan.of(model, counts, int(particles), int(neighbors), max_count)
    found = plan.run(key, model, counts)
    if not is_traced(found):
        require_definite(field.kernel, ~np.isnan(found.loglik))
        warn_if_collapsed(plan, found, counts)
    elif max_count is not None:
        found = found._replace(loglik=jnp.where(counts.max() > max_count, jnp.nan, found.loglik))
    return FullLoglik(*found[:2])


class Plan(NamedTuple):
    """The sweep and the sizes of a filter, which serve any parameters of one field and survey."""

    sweep: Sweep
    particles: int
    n_fields: int

    @staticmethod
    def of(
        model: FieldAtSites,
        counts: np.ndarray,
        particles: int,
        neighbors: int = NEIGHBORS,
        max_count: int | None = None,
    ) -> "Plan":
        """Return the plan for a survey, or raise at once if that is beyond the limits."""
        if (n := len(counts)) > _MOST_SITES:
            raise ValueError(
                f"the full likelihood takes up to {_MOST_SITES:,} sites; got {n:,}. {_INSTEAD}"
            )
        sweep = Sweep.of(model.sites, neighbors)
        if sweep.near is None and n > _MOST_DENSE:
            raise ValueError(
                f"on a graph, with traced coordinates or with all sites as neighbours, the full "
                f"likelihood takes up to {_MOST_DENSE:,} sites; got {n:,}. {_INSTEAD}"
            )
        count_map, n_fields = model.select(np.s_[:1]).count_map(), 1
        if count_map.follows_arrivals:
            if max_count is None and is_traced(counts):
                raise ValueError("the counts are traced, so give a bound on them as max_count=.")
            largest = int(np.max(counts) if max_count is None else max_count)
            n_fields = size_class(count_map.n_constrained(largest), 4)
            if n_fields > _MOST_FIELDS:
                raise ValueError(
                    f"the full likelihood of a renewal field follows every arrival, and a count of "
                    f"{largest:,} needs {n_fields:,} Gaussian fields, of which {_MOST_FIELDS} are "
                    f"allowed. {_INSTEAD} At such counts that is close to it."
                )
        needed = 4 * particles * (sweep.band + 8) * (n_fields + 3)
        require_memory(needed, f"{particles:,} particles", "Ask for fewer.", on_device=True)
        return Plan(sweep, particles, n_fields)

    def run(self, key: Array, model: FieldAtSites, counts: np.ndarray) -> Filtered:
        """Run the filter. Known sites are padded, so that similar surveys share compiled code."""
        (order, near), n = self.sweep, len(counts)
        size = n if is_traced(model.sites) else size_class(n, 16)
        rows, band = pad_rows(order, size), min(size_class(self.sweep.band, 16), size)
        swept, near = model.select(rows), None if near is None else pad_rows(near, size, -1)
        data = swept.field, swept.rate, counts[rows], swept.sites.only(np.arange(size) < n), near
        sizes = {"particles": self.particles, "n_fields": self.n_fields}
        return run_filter(key, *data, **sizes, band=size if near is None else band)


def warn_if_collapsed(
    plan: Plan, found: Filtered, counts: np.ndarray, option: str = "particles"
) -> None:
    """Warn if only a few particles could explain some count.

    `option` is the argument by which a user asks for more.
    """
    effective = np.asarray(found.effective)[: len(counts)]
    if effective.min() < _FEWEST_EFFECTIVE:
        site = plan.sweep.order[effective.argmin()]
        warn(
            f"the particles collapsed to {effective.min():.0f} of {plan.particles:,} at a count of "
            f"{counts[site]:g}, so this log-likelihood may be too low by more than its stated "
            "error. That comes of a count that its neighbours make very unlikely. Raise "
            f"{option}=, or allow a nugget or a wider family.",
            RuntimeWarning,
        )


def _array(values: ArrayLike) -> np.ndarray:
    """Return the values as one array, which is NumPy's unless they are traced."""
    return (jnp if is_traced(values) else np).asarray(values, float)
