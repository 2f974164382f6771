"""The folds of scheme="future"."""

import numpy as np
import pytest

import jaxpoisson as jp
from jaxpoisson.diagnostics.folds import future


def times_of_folds(time, folds=3, **options):
    sites = jp.Sites(np.zeros(len(time)), time)
    return [time[rows] for rows in future(sites, folds, None, **options)]


def test_years_stand_alone_however_many_there_are():
    found = times_of_folds(np.repeat(np.arange(1960.0, 2020), 5))
    assert [set(times) for times in found] == [{2017}, {2018}, {2019}]


@pytest.mark.parametrize("years", [[0, 1, 2, 3, 4, 5], [0, 1, 2, 5, 6, 8], range(12)])
def test_the_summers_of_decimal_years_are_kept_whole(years, rng):
    year = np.repeat(years, 40)
    found = times_of_folds(2000 + year + rng.uniform(0.4, 0.65, len(year)))
    assert [(set(times // 1), len(times)) for times in found] == [
        ({2000 + year}, 40) for year in years[-3:]
    ]


@pytest.mark.parametrize("folds", [1, 3, 10])
@pytest.mark.parametrize("weekly", [False, True])
def test_times_with_no_seasons_give_periods_of_a_fair_size(folds, weekly, rng):
    time = np.repeat(7.0 * np.arange(200), 3) if weekly else rng.uniform(0, 1400, 600)
    found = times_of_folds(time, folds, counted=False)
    assert all(0.04 <= len(times) / 600 <= 0.3 for times in found)
    assert np.array_equal(
        np.concatenate([np.sort(x) for x in found]), np.sort(time)[-sum(map(len, found)) :]
    )
