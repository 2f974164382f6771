"""Two real surveys, `lansing` and `nc_sids`, each read from files in this folder."""

import json
from importlib.resources import files
from typing import Any

import pandas as pd

__all__ = ["lansing", "nc_sids", "nc_sids_neighbors"]


def lansing() -> pd.DataFrame:
    """Return the counts of six kinds of tree in 16 × 16 quadrats of Lansing Woods, Michigan.

    `x` and `y` are quadrat centres in feet, in a 924 ft square. The counts are `blackoak`,
    `hickory`, `maple`, `misc`, `redoak` and `whiteoak`: 2,251 trees in all.

    Mapped by D. J. Gerrard (1969). Binned from the tree positions in the R package spatstat.data
    (Baddeley, Rubak and Turner).

    Returns:
        A data frame with a row for each quadrat.

    Example:
        >>> jp.datasets.lansing().shape
        (256, 8)
    """
    return _read("lansing.csv")


def nc_sids(*, outlines: bool = False) -> pd.DataFrame:
    """Return the counts of sudden infant deaths in the 100 counties of North Carolina.

    `count` is deaths, `exposure` births and `nonwhite_births` their non-white part, in 1974–78.
    `sid79`, `bir79` and `nwbir79` are the same for 1979–84. `x` and `y` are planar coordinates,
    `lon` and `lat` degrees, and `county` the name.

    From Cressie and Read (1985) and Cressie and Chan (1989), through the R package spData (CC0).

    Args:
        outlines: Whether to return a GeoDataFrame with the counties' simplified polygons, in
            longitude and latitude. That needs the package geopandas.

    Returns:
        A data frame with a row for each county.

    Example:
        >>> jp.datasets.nc_sids().shape
        (100, 11)
    """
    if not outlines:
        return _read("nc_sids.csv")
    try:
        import geopandas
    except ImportError:
        raise ImportError("the outlines need geopandas: pip install geopandas") from None
    polygons = geopandas.GeoDataFrame.from_features(_counties(), crs="EPSG:4267").geometry
    return geopandas.GeoDataFrame(_read("nc_sids.csv"), geometry=polygons)


def nc_sids_neighbors() -> dict[str, list[str]]:
    """Return the neighbours of each county of `nc_sids`, as `Graph` takes them.

    From Cressie and Read (1985), through the R package spData (CC0).

    Returns:
        For each county's name, the names of those that border on it.

    Example:
        >>> jp.datasets.nc_sids_neighbors()["Ashe"]
        ['Alleghany', 'Watauga', 'Wilkes']
    """
    return {x["properties"]["county"]: x["properties"]["neighbors"] for x in _counties()}


def _counties() -> list[dict[str, Any]]:
    """Read the GeoJSON features of North Carolina's counties, in the order of their counts."""
    return json.loads(files(__name__).joinpath("nc_sids.geojson").read_bytes())["features"]


def _read(name: str) -> pd.DataFrame:
    """Read the CSV file with this name that is installed with the package."""
    with files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
