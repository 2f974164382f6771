"""What pairs and neighbours have in common: sites that can be replaced, and an origin."""

from dataclasses import replace
from typing import Any, Self, cast

from jaxpoisson.geometry.sites import Coordinates, Sites


class Links:
    """The base of dataclasses that hold sites, and arrays of site numbers that link them.

    The sites are measured from `origin`, so that large coordinates keep their digits when a
    transformation such as `jit` converts them to single precision.
    """

    sites: Sites
    origin: Sites | None  # one site, or None if the coordinates are the user's own

    def at(self, coords: Coordinates) -> Self:
        """Return the same links between the same site numbers, with the sites at other coordinates.

        The coordinates may be traced, so a likelihood can be differentiated in them. A plain array
        keeps the metric and any times, and `Sites` replace those too.
        """
        if not isinstance(coords, Sites):
            moved, time = Sites(coords, metric=self.sites.metric), self.sites.plus(self.origin).time
            coords = Sites.join((moved.axes, time, None), moved.metric)
        if len(coords) != len(self.sites):
            raise ValueError(
                f"coords must have a row for each of the {len(self.sites):,} sites; "
                f"got {len(coords):,}."
            )
        (sites,) = Sites.from_first([coords])
        origin = None if sites is coords else coords.first()
        return replace(cast(Any, self), sites=sites, origin=origin)
