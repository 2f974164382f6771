"""The order and the earlier neighbours of Vecchia's likelihood, against a search of all pairs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

import jaxpoisson as jp


def assert_earlier(found):
    rank, indices = np.argsort(found.order), found.indices
    assert_array_equal(np.sort(found.order), np.arange(len(found)))
    assert ((indices < 0) | (rank[indices] < rank[:, None])).all()
    assert all(len(set(row[row >= 0])) == np.sum(row >= 0) for row in indices)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_neighbours_are_the_nearest_earlier_sites(dimension, rng):
    points = rng.random((500, dimension))
    found = jp.find_neighbors(points, neighbors=6)
    assert_earlier(found)
    rank = np.argsort(found.order)
    distance = np.where(rank < rank[:, None], cdist(points, points), np.inf)
    expected = np.where(np.sort(distance)[:, :6] < np.inf, np.argsort(distance)[:, :6], -1)
    assert ((found.indices == expected) | (found.indices < 0)).all()
    assert np.mean(found.indices == expected) > 0.995


def test_the_first_sites_are_spread_over_a_clustered_survey(rng):
    points = np.vstack([rng.random((100, 2)), 0.02 * rng.random((900, 2))])
    first = points[jp.find_neighbors(points).order[:30]]
    assert cdist(points, first).min(axis=1).max() < 0.3
    assert np.sum(first.max(axis=1) < 0.02) < 10  # a random order would put 27 in the cluster


@pytest.mark.parametrize("times", [None, "years", "any"])
def test_neither_the_rows_order_nor_units_nor_rotation_matter(times, rng):
    points, rows = rng.random((300, 2)), rng.permutation(300)
    time = {None: None, "years": rng.integers(5, size=300), "any": rng.random(300)}[times]
    found = jp.find_neighbors(jp.Sites(points, time))
    moved = 4e5 + 1000 * points[rows] @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    other = jp.find_neighbors(jp.Sites(moved, None if time is None else 7 + 365 * time[rows]))
    assert_earlier(found)
    assert_array_equal(rows[other.order], found.order)
    assert_array_equal(np.where(other.indices < 0, -1, rows[other.indices]), found.indices[rows])


def test_on_a_grid_ties_do_not_depend_on_the_rows_order_or_the_units(rng):
    points, rows = np.indices((15, 20)).reshape(2, -1).T, rng.permutation(300)
    found, other = jp.find_neighbors(points), jp.find_neighbors(0.3048 * points[rows])
    assert_array_equal(np.where(other.indices < 0, -1, rows[other.indices]), found.indices[rows])


@pytest.mark.parametrize(("stations", "visits"), [(200, 8), (15, 100)])
@pytest.mark.parametrize("on_graph", [False, True])
def test_in_space_and_time_the_neighbours_inform_on_both(stations, visits, on_graph, rng):
    station, time = np.divmod(np.arange(stations * visits), visits)
    sites = jp.Sites(rng.random((stations, 2))[station], time)
    if on_graph:
        sites = jp.Sites(station, time, jp.Graph(np.eye(stations, k=1) + np.eye(stations, k=-1)))
    found = jp.find_neighbors(sites)
    assert_earlier(found)
    late = found.order[len(found) // 2 :]
    for same in (station, time):
        assert np.mean((same[found.indices[late]] == same[late, None]).sum(axis=1)) > 2.5


def test_the_sphere_has_neighbours_across_the_date_line():
    degrees = np.column_stack([[179.9, -179.9, 170, -170, 0, 10], np.zeros(6)])
    found = jp.find_neighbors(jp.Sites(degrees, metric="great_circle"), neighbors=1)
    assert found.indices[0, 0] == 1 or found.indices[1, 0] == 0


def test_an_island_has_no_neighbours():
    graph = jp.Graph({"a": ["b"], "b": ["a", "c"], "c": ["b"], "island": []})
    found = jp.find_neighbors(jp.Sites(["island", "a", "b", "c"], metric=graph))
    assert_earlier(found)
    assert (found.indices[0] < 0).all()
    assert np.sum(found.indices > 0) == np.sum(found.indices >= 0) == 3


@pytest.mark.parametrize(
    "points", [[0.0], np.zeros(200), np.repeat([0.0, 1.0], 50), 1.1 ** np.arange(200)]
)
def test_degenerate_surveys_have_an_order(points):
    assert_earlier(jp.find_neighbors(points))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="neighbors must be a whole number from 1"):
        jp.find_neighbors([0.0, 1.0], neighbors=0)
    with pytest.raises(ValueError, match="at least one site"):
        jp.find_neighbors(np.zeros((0, 2)))
    with pytest.raises(ValueError, match="runs on the host"):
        jax.jit(jp.find_neighbors)(np.arange(3.0))
