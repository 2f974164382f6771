"""The checks of arguments that `predictive`, `krige` and `simulate_conditional` share."""

from collections.abc import Sequence

from jax.typing import ArrayLike

from jaxpoisson.arrays import require_counts, require_rate
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.geometry.sites import Coordinates, Sites, as_sites


def checked_sites(
    purpose: str,
    field: CountField,
    rate: ArrayLike,
    counts: ArrayLike,
    coords: Coordinates,
    new_field: CountField,
    new_rate: ArrayLike,
    new_coords: Coordinates,
) -> tuple[CountField, Sequence[Sites]]:
    """Check the arguments of a prediction, and return the field with the observed and new sites.

    The results are those that `in_frame` gives. `purpose`, such as "kriging", names the task in the
    `ValueError` that a bad argument raises.
    """
    require_count_field(field, purpose)
    sites, new_sites = as_sites(coords), as_sites(new_coords)
    if _geometry(sites) != _geometry(new_sites):
        raise ValueError(
            f"new_coords ({_geometry(new_sites)}) must be of the same kind as coords "
            f"({_geometry(sites)})."
        )
    if not len(sites):
        raise ValueError(f"{purpose} needs at least one observation.")
    field.check_sites(sites)
    new_field.check_sites(new_sites)
    require_rate("rate", rate, len(sites))
    require_rate("new_rate", new_rate, len(new_sites))
    require_counts(counts, len(sites))
    return in_frame(field, [sites, new_sites])


def _geometry(sites: Sites) -> str:
    """Describe the sites' metric, number of axes and use of time, to compare and to report."""
    times = "no times" if sites.time is None else "times"
    return f"{sites.metric.name} metric, {len(sites.axes)} axes, {times}"
