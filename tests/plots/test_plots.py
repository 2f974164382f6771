"""The plots."""

import matplotlib.pyplot as plt
import numpy as np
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
