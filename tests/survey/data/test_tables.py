"""The kinds of table that a fit takes, and gaps in them."""

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp

TREES = jp.datasets.lansing().assign(soil=lambda t: np.where(t.maple > 2, "rich", "poor"))
OPTIONS = {"max_distance": 120, "fixed": {"nugget": 0}, "se": None}


def fit(table, **options):
    return jp.fit("blackoak ~ soil", table, **OPTIONS | options)


def points(table, crs=None):
    geometry = geopandas.points_from_xy(table.x, table.y)
    return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=geometry, crs=crs)


TABLES = {
    "dict": {name: values.to_numpy() for name, values in TREES.items()},
    "polars": polars.from_pandas(TREES),
    "lazy": polars.from_pandas(TREES).cast({"soil": polars.Enum(["peat", "poor", "rich"])}).lazy(),
    "points": points(TREES),
    "letter case": TREES.rename(columns=lambda name: f" {name.upper()}"),
    "unused level": TREES.assign(soil=pd.Categorical(TREES.soil, ["peat", "poor", "rich"])),
    "nullable": TREES.convert_dtypes(),
    "gaps elsewhere": TREES.assign(hickory=np.nan),
}


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_all_give_the_same_fit(table):
    found, expected = fit(table), fit(TREES)
    pd.testing.assert_series_equal(found.params, expected.params)
    assert_allclose(found.predict(table, linear=True), expected.predict(TREES, linear=True))


@pytest.mark.slow
def test_new_points_are_projected_as_the_fitted_ones():
    table = points(TREES.assign(x=TREES.x + 5e5, y=TREES.y + 5e6), "EPSG:32633")
    found, new = fit(table), table.set_geometry(table.translate(20, 0))
    assert_allclose(
        found.predict(new.to_crs(4326), linear=True), found.predict(new, linear=True), atol=1e-6
    )
    with pytest.warns(UserWarning, match="look like degrees"):
        fit(table.to_crs(4326), max_distance=0.002)
    with pytest.raises(ValueError, match="must be points, but it has a Polygon"):
        fit(table.set_geometry(table.buffer(1)))


def test_missing_values_are_dropped_and_counted():
    table = TREES.astype({"blackoak": float})
    table.loc[[3, 9], "blackoak"], table.loc[[9, 20], "soil"] = np.nan, None
    with pytest.warns(UserWarning, match="3 of 256 rows .* dropped: 2 in 'blackoak', 2 in 'soil'"):
        found = fit(table)
    assert_allclose(found.params, fit(TREES.drop([3, 9, 20])).params)
    assert found.index.equals(TREES.index.drop([3, 9, 20]))
    assert "3 more rows had missing values" in str(found.summary())


@pytest.mark.parametrize("spelling", ["Poor", "poor.", " poor", "ｐｏｏｒ"])
def test_a_level_spelt_in_two_ways_is_named(spelling):
    table = TREES.assign(soil=np.where(TREES.soil == "rich", spelling, "poor"))
    with pytest.warns(UserWarning, match="'soil' has .* different levels") as caught:
        fit(table)
    assert repr(spelling) in str(caught[0].message)
    assert fit(table.astype({"soil": "category"})).converged  # with no warning


def test_degrees():
    sids = jp.datasets.nc_sids()
    for table, coords in (
        (sids, ("lon", "lat")),
        (sids.assign(x=sids.lon, y=sids.lat), ("x", "y")),
    ):
        with pytest.warns(UserWarning, match="look like degrees.*great_circle"):
            jp.fit("count ~ exposure", table, coords=coords, fixed={"nugget": 0}, se=None)
    with pytest.raises(ValueError, match="latitudes from -90 to 90; row 0"):
        jp.fit("count ~ 1", sids.assign(lat=95), coords=("lon", "lat"), metric="great_circle")


def test_limits_of_the_scale_are_named():
    options = {"fixed": {"nugget": 0.5}, "max_steps": 0}
    for scale, note in ((1e9, "scale is at infinity"), (1.0, "scale is at zero")):
        with pytest.warns(RuntimeWarning, match="did not converge"):
            found = fit(TREES, start={"scale": scale}, **options)
        assert note in " ".join(found.summary().notes)


def test_names_stay_text_in_html():
    table = TREES.assign(soil=TREES.soil.replace("rich", "s<script>"))
    html = fit(table)._repr_html_()
    assert "s&lt;script&gt;" in html
    assert "<script>" not in html
