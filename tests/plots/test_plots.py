"""The plots."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp


@pytest.mark.slow
def test_plots_draw_the_figures_on_labelled_axes(effort_fit, effort_table):
    fit, table = effort_fit, effort_table
    figure, axes = plt.subplots(2, 5)
    axes, plots = iter(axes.ravel()), jp.plots
    maps = [plots.data(fit, ax=next(axes)), plots.data(table, "n", ax=next(axes))]
    maps += [plot(fit, table, ax=next(axes)) for plot in (plots.prediction, plots.uncertainty)]
    others = [
        plot(fit, ax=next(axes)) for plot in (plots.variogram, plots.rootogram, plots.residuals)
    ]
    others += [
        plots.correlation(fit.field, [2, 20], ax=next(axes)),
        plots.bivariate(fit.field, 2, 0.1, ax=next(axes)),
    ]
    panel = plots.diagnostics(fit)
    figure.canvas.draw()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in (*maps, *others, *panel.ravel()))
    assert all(ax.get_aspect() == 1 for ax in maps)
    assert_array_equal(maps[0].collections[0].get_array(), np.sort(table.n))
    distance, curve = others[3].lines[0].get_data()
    assert_allclose(
        curve, jp.count_correlation((1 - fit.field.nugget) * fit.field.kernel(distance), 2.0)
    )
    assert_allclose(others[4].images[0].get_array().sum(axis=0)[0], np.exp(-2), rtol=0.01)
    with pytest.raises(ValueError, match="needs 'u', 'area' at each place"):
        plots.prediction(fit)
    plt.close("all")


@pytest.mark.slow
def test_effects_and_indices():
    trees = jp.datasets.lansing().assign(half=lambda rows: rows.y // 462)
    fit = jp.fit("blackoak ~ maple + C(half)", trees)
    curve = jp.plots.effect(fit, "maple", at={"half": 1})
    (maple, mean), rug = curve.lines[0].get_data(), curve.lines[1].get_xdata()
    assert_allclose(mean, fit.expected({"maple": maple, "half": 1})["mean"])
    assert_array_equal(rug, np.sort(trees.maple))
    expected = fit.expected({"half": [0, 1], "maple": trees.maple.median()})
    totals = fit.predict_total(trees[::9].assign(x=100), by="half")
    for ax, table in ((jp.plots.effect(fit, "half"), expected), (jp.plots.index(totals), totals)):
        ends = np.array(ax.collections[0].get_segments())[:, :, 1]
        assert_allclose(ends, table[["lower", "upper"]])
    ratios = fit.predict_total(trees[::9].assign(x=100), by="half", relative_to=0)
    assert list(jp.plots.index(ratios).lines[-1].get_ydata()) == [1, 1]
    with pytest.raises(ValueError, match="does not depend on a column 'misc'"):
        jp.plots.effect(fit, "misc")
    with pytest.raises(ValueError, match="by="):
        jp.plots.index(totals.iloc[0])
    plt.close("all")


def test_a_grid_along_a_coast_is_drawn_as_cells_and_scattered_sites_as_points():
    x, y = np.indices((40, 40)).reshape(2, -1)
    kept = (abs(x - y) < 4) & (x != 20)  # a thin strip, with a column missing
    coast = {"x": 0.1 * x[kept], "y": 50 + 2 * y[kept], "count": x[kept] + 100 * y[kept]}
    image = jp.plots.data(coast).collections[0].get_array()
    assert_array_equal(image.filled(-1).T.ravel(), np.where(kept, x + 100 * y, -1))

    kept = np.random.default_rng(0).random(len(x)) < 0.2
    sites = {"x": x[kept], "y": y[kept], "count": x[kept]}
    assert len(jp.plots.data(sites).collections[0].get_offsets()) == kept.sum()
    plt.close("all")


def test_panels_share_one_log_scale():
    grid = jp.datasets.lansing()
    years = pd.concat([grid.assign(year=k, density=(1 + grid.maple) * 10.0**k) for k in (1, 0, 2)])
    axes = jp.plots.data(years, "density", by="year", log=True)
    assert [ax.get_title() for ax in axes] == ["year = 0", "year = 1", "year = 2"]
    assert len(axes[0].figure.axes) == 4
    for k, ax in enumerate(axes):
        image = ax.collections[0]
        assert image.get_array().sum() == (1 + grid.maple).sum() * 10**k
        assert_allclose(
            image.norm(np.array([1, 100]) * (1 + grid.maple.max()) ** np.array([0, 1])), [0, 1]
        )
        assert_allclose(image.norm(10) - image.norm(1), image.norm(100) - image.norm(10))
    assert jp.plots.data(grid, "maple", log=True).collections[0].norm(0) == 0
    with pytest.raises(ValueError, match="makes 3 panels"):
        jp.plots.data(years, "density", by="year", ax=axes[:2])
    with pytest.raises(ValueError, match="log=True needs values from 0 up"):
        jp.plots.data(grid.assign(count=-1), log=True)
    plt.close("all")


@pytest.mark.slow
def test_a_map_of_risk_fills_the_polygons():
    counties, graph = jp.datasets.nc_sids(outlines=True), jp.Graph(jp.datasets.nc_sids_neighbors())
    options = {"coords": "county", "metric": graph, "exposure": "exposure", "method": "vecchia"}
    fit = jp.fit("count ~ 1", counties, dependence="lognormal", **options)
    found = fit.predict_mean(counties, kind="relative_risk", exceed=1.5)
    maps = {
        "mean": jp.plots.prediction(fit, counties, kind="relative_risk"),
        "exceed_1.5": jp.plots.prediction(fit, counties, kind="relative_risk", exceed=1.5),
        "std_error": jp.plots.uncertainty(fit, counties, kind="relative_risk"),
    }
    anson = counties.county == "Anson"
    inside = counties[anson].representative_point().get_coordinates().to_numpy()[0]
    for name, ax in maps.items():
        image = ax.collections[0]
        (drawn,) = image.get_array()[[path.contains_point(inside) for path in image.get_paths()]]
        assert_allclose(drawn, found[name][anson].item())
    assert_allclose(maps["mean"].collections[0].norm(1), 0.5)
    with pytest.raises(ValueError, match="pass a GeoDataFrame"):
        jp.plots.prediction(fit, jp.datasets.nc_sids())
    plt.close("all")


@pytest.mark.slow
def test_the_checks_of_very_skewed_counts_can_be_read():
    trees, field = (
        jp.datasets.lansing(),
        jp.CopulaField(jp.kernels.Exponential(150.0), 0.1, shape=0.06),
    )
    trees["count"] = jp.simulate(jax.random.key(1), field, 20.0, trees[["x", "y"]])
    fit = jp.fit("count ~ 1", trees, family="negbin", dependence="copula", method="vecchia")
    classes = fit.rootogram()
    assert trees["count"].max() > 100
    assert classes["last"][:4].tolist() == [0, 1, 2, 3]
    assert_allclose(classes[["observed", "expected"]].sum(), 256)
    ax = jp.plots.rootogram(fit)
    assert [x.get_text() for x in ax.get_xticklabels()[:2]] == ["0", "1"]
    assert ax.get_ylim()[0] < min(bar.get_y() for bar in ax.patches) - 0.1
    assert jp.plots.variogram(fit).get_yscale() == "log"
    sharp = fit.variogram(residuals="quantile")
    assert (sharp.upper < 4 * sharp.lower).all()
    assert sharp.semivariance.between(sharp.lower, sharp.upper).mean() > 0.8
    plt.close("all")
