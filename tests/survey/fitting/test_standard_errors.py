import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from benchmarks.designs import table_2
from jaxpoisson.inference.uncertainty.curvature import Curvature
from jaxpoisson.survey.fitting import error_methods

DESIGN = table_2()
NAMES = list(DESIGN.truth)


@pytest.fixture(scope="module")
def counts():
    return DESIGN.simulate(0, 200)


@pytest.fixture(scope="module")
def estimates(counts):
    return pd.DataFrame([fit.params[NAMES] for fit in DESIGN.fit(counts, se=None)])


def one_fit(counts, **options):
    table = DESIGN.table.assign(count=counts)
    return jp.fit(f"count {DESIGN.formula}", table, **DESIGN.options | options)


@pytest.mark.slow
@pytest.mark.accuracy
def test_bias_and_mse_are_those_of_the_papers_table_2(estimates):
    errors = estimates - pd.Series(DESIGN.truth)
    assert (errors.mean().abs() < 4 * errors.sem()).all()
    assert_allclose((errors**2).mean(), [0.00419, 0.00618, 0.00608, 0.00091], rtol=0.35)


def fits_of(counts, se):
    return [one_fit(y, se=se, replicates=50, seed=k, progress=False) for k, y in enumerate(counts)]


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize(("se", "size"), [("sandwich", 60), ("subsampling", 100)])
def test_errors_match_the_spread_and_intervals_cover(se, size, counts, estimates):
    fits = fits_of(counts[:size], se)
    assert se in str(fits[0].summary())
    # A data set can show no dependence at all. Its summary must then say so of the scale.
    errors = [
        fit.bse[NAMES]
        for fit in fits
        if not re.search("flat|barely determined", str(fit.summary()))
    ]
    assert len(errors) >= 0.98 * size
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), estimates.std(), rtol=0.2)
    truth, bounds = pd.Series(DESIGN.truth), [fit.conf_int().loc[NAMES] for fit in fits]
    coverage = np.mean([(b.lower <= truth) & (truth <= b.upper) for b in bounds])
    assert abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / (4 * size))


@pytest.mark.slow
@pytest.mark.accuracy
def test_bootstrap_intervals_are_as_wide_as_the_estimates_need(counts, estimates):
    """Their typical width is tried on all 200 estimates. A fifth more or less would fail."""
    fits = fits_of(counts[:12], "bootstrap")
    assert "bootstrap" in str(fits[0].summary())
    truth, bounds = pd.Series(DESIGN.truth), [fit.conf_int().loc[NAMES] for fit in fits]
    for table in (truth, estimates := estimates.copy()):
        table["scale"] = np.log(table["scale"])
    for table in bounds:
        table.loc["scale"] = np.log(table.loc["scale"])
    width = np.median([b.upper - b.lower for b in bounds], axis=0)

    def covers(stretch):
        return 0.925 < ((estimates - truth).abs() < stretch * width / 2).mean(axis=None) < 0.975

    assert [covers(stretch) for stretch in (0.8, 1, 1.25)] == [False, True, False]


@pytest.mark.slow
def test_information_criteria_intervals_and_summary(counts):
    fit = one_fit(counts[0], replicates=200)
    penalty = (fit.aic + 2 * fit.loglik) / 2
    assert_allclose(fit.bic, -2 * fit.loglik + np.log(441) * penalty)
    # Each site is in about ten pairs, so a coefficient costs about ten times its usual penalty.
    assert 25 < penalty < 50

    assert fit.bse["nugget"] == 0
    assert_allclose(fit.bse, one_fit(counts[0], replicates=200).bse, rtol=0)
    bounds = fit.conf_int(0.9)
    quantile = stats.t.ppf(0.95, fit.wald_tests().denominator_df["u1"])
    assert_allclose(bounds.upper["u1"] - fit.params["u1"], quantile * fit.bse["u1"], rtol=1e-6)
    assert_allclose(bounds.loc["scale"].prod(), fit.params["scale"] ** 2)

    text = str(fit.summary())
    assert max(map(len, text.splitlines())) <= 88
    for part in ("sandwich, from 200", "practical range", "fixed", f"{fit.params['u1']:.4f}"):
        assert part in text
        assert part in fit._repr_html_()


@pytest.mark.slow
def test_names_are_escaped_in_a_notebook(counts):
    table = DESIGN.table.assign(count=counts[0]).rename(columns={"u1": "<b>u"})
    html = jp.fit("count ~ `<b>u` + u2", table, **DESIGN.options, se=None)._repr_html_()
    assert "&lt;b&gt;u" in html
    assert "<b>u" not in html


@pytest.mark.slow
def test_no_errors_were_asked_for(counts):
    with pytest.raises(ValueError, match="se=None"):
        one_fit(counts[0], se=None).conf_int()


@pytest.mark.slow
def test_flat_directions_are_named(counts):
    fit = one_fit(counts[0], replicates=50, fixed={"nugget": 1})
    assert fit.bse["scale"] == np.inf
    assert np.isfinite(fit.bse.drop("scale")).all()
    assert list(fit.conf_int().loc["scale"]) == [0, np.inf]
    assert "hardly changes with scale" in str(fit.summary())


@pytest.mark.slow
def test_a_group_of_zeros_leaves_its_coefficient_undetermined(counts):
    table = DESIGN.table.assign(u1=1.0 * (DESIGN.table.x > 0.9))
    table["count"] = counts[0] * (1 - table.u1)
    fit = jp.fit("count ~ u1 + u2", table, **DESIGN.options, replicates=50)
    assert fit.converged
    assert list(fit.bse.index[np.isinf(fit.bse)]) == ["u1"]


@pytest.mark.slow
def test_failed_refits_are_counted(counts):
    fit = one_fit(counts[0], se=None)
    options = {"start": fit.params[NAMES], "se": "bootstrap", "replicates": 50, "progress": False}
    with pytest.warns(RuntimeWarning, match="of 50 bootstrap refits failed"):
        short = one_fit(counts[0], max_steps=5, **options)
    assert "(0 failed)" not in str(short.summary())
    with pytest.raises(ValueError, match="50 of 50 bootstrap refits failed"):
        one_fit(counts[0], max_steps=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("on_terminal", [True, False])
def test_the_bootstrap_shows_progress_on_a_terminal_only(on_terminal, counts, capsys, monkeypatch):
    monkeypatch.setattr("jaxpoisson.runtime.progress.PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: on_terminal)
    one_fit(counts[0], se="bootstrap", replicates=30)
    shown = capsys.readouterr().err
    assert "/30" in shown if on_terminal else not shown


@pytest.mark.slow
def test_huge_counts_switch_the_default_to_subsampling(counts):
    fit = one_fit(2000 + 20 * counts[0])
    assert "subsampling" in str(fit.summary())
    assert "simulation would be too costly" in str(fit.summary())
    assert "The standard errors come from few windows" in fit.summary().notes[0]


@pytest.mark.slow
def test_windows_in_place_of_simulation_do_not_understate_the_errors_of_gee(rng, monkeypatch):
    monkeypatch.setattr(error_methods, "simulation_is_affordable", lambda *_: False)
    table = pd.DataFrame(rng.random((300, 2)), columns=["x", "y"]).assign(year=np.arange(300) % 6)
    table["count"] = rng.negative_binomial(0.1, 0.1 / (0.1 + 4), 300)
    options = {"family": "negbin", "method": "gee", "fixed": {"nugget": 1, "scale": 1}}
    default, windows = (
        jp.fit("count ~ 0 + C(year)", table, se=se, **options) for se in ("auto", "subsampling")
    )
    # The log of the mean of 50 independent counts has the variance (1 / mean + 1 / shape) / 50.
    least = np.sqrt((np.exp(-default.params[:6]) + 1 / default.params["shape"]) / 50)
    assert (windows.bse[:6] / least).min() < 0.6
    assert (default.bse[:6] / least).between(0.999, 1.6).all()
    assert (default.bse[:6] >= windows.bse[:6]).all()
    assert default.bse["shape"] == windows.bse["shape"]
    assert "The errors of the field's parameters come from few" in default.summary().notes[0]
    assert not any("few windows" in note for note in windows.summary().notes)


def test_an_estimate_on_a_bound_is_held_if_the_objective_is_not_concave_there():
    matrix = np.array([[4.0, 1.0], [1.0, -2.0]])
    curvature = Curvature.split(matrix, np.ones(2), np.array([False, True]), 0)
    assert_allclose(curvature.influence(np.eye(2)), [[1 / 4, 0], [0, 0]])
    assert list(curvature.undetermined(np.eye(2))) == [False, True]
