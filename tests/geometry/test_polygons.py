"""Graphs of areas from their polygons, and the counties of North Carolina."""

import geopandas
import numpy as np
import pytest
from shapely import Point, box

import jaxpoisson as jp

SQUARES = [box(0, 0, 1, 1), box(1 + 1e-9, 0, 2, 1), box(2, 1, 3, 2), box(0, 1.5, 2.5, 3)]


def test_polygons_are_neighbours_if_they_share_a_side_or_a_corner_or_overlap():
    areas = geopandas.GeoDataFrame(geometry=SQUARES, index=list("abcd"))
    for given in (areas, areas.geometry):
        graph = jp.Graph(given)
        assert (graph.labels, graph.steps[0].tolist()) == (tuple("abcd"), [0, 1, 2, 3])


def test_islands_and_bad_rows_are_named():
    with pytest.warns(UserWarning, match="1 of the 3 areas touch no other.*: 2"):
        jp.Graph(geopandas.GeoSeries([*SQUARES[:2], box(5, 5, 6, 6)]))
    with pytest.raises(ValueError, match="area 'a' has several rows"):
        jp.Graph(geopandas.GeoSeries(SQUARES, index=list("abca")))
    for bad in (None, Point(0, 0)):
        with pytest.raises(ValueError, match="area 4 has no polygon"):
            jp.Graph(geopandas.GeoSeries([*SQUARES, bad]))


def test_the_outlines_of_nc_sids_agree_with_its_seats_and_its_published_neighbours():
    counties = jp.datasets.nc_sids(outlines=True).set_index("county")
    seats = map(Point, counties.lon, counties.lat)
    assert max(x.distance(seat) for x, seat in zip(counties.geometry, seats, strict=True)) < 0.1
    drawn, published = jp.Graph(counties), jp.Graph(jp.datasets.nc_sids_neighbors())
    assert drawn.labels == published.labels
    assert np.sum(published.steps == 1) == 2 * 246
    assert np.sum((drawn.steps == 1) != (published.steps == 1)) == 2 * 5
