import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp
from jaxpoisson.survey.fitting.task import FitTask
from jaxpoisson.survey.interface.fitted_model import state_of
from tests.helpers import GRID_OPTIONS, read, unit_lansing

LANSING = {"max_distance": 0.13, "fixed": {"nugget": 0}, "se": None}


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("name", "kernel", "params", "loglik"),
    [
        ("grid_rate2", "askey", [0.601464, 0.146267], -7682.833478),
        ("grid_rate5", "askey", [1.607299, 0.198009], -10018.389381),
        ("grid_rate20", "askey", [3.005663, 0.186168], -13276.631539),
        ("grid_strong", "exponential", [1.748086, 0.59695], -8727.673816),
    ],
)
def test_geomodels_grids(name, kernel, params, loglik):
    fit = jp.fit("count ~ 1", read(name), **GRID_OPTIONS | {"kernel": kernel}, se=None)
    assert fit.converged
    assert fit.n_pairs == 2275
    assert_allclose(fit.params[["Intercept", "scale"]], params, rtol=1e-4)
    assert_allclose(fit.loglik, loglik, rtol=0, atol=1e-4)


@pytest.fixture(scope="module")
def lansing():
    return jp.fit("blackoak ~ maple", unit_lansing(), **LANSING)


@pytest.mark.accuracy
def test_geomodels_lansing(lansing):
    assert lansing.n_pairs == 1378
    assert list(lansing.params.index) == ["Intercept", "maple", "scale", "nugget"]
    assert_allclose(lansing.params, [-0.210006, -0.322030, 0.144040, 0], rtol=1e-4)
    assert_allclose(lansing.loglik, -2608.484609, rtol=0, atol=1e-5)


def test_units_and_row_order_do_not_matter(lansing):
    table = unit_lansing().sample(frac=1, random_state=1)
    table = table.assign(
        x=6e5 + 3e3 * table.x, y=7e6 + 3e3 * table.y, maple=1500 + table.maple / 50
    )
    fit = jp.fit("blackoak ~ maple", table, **LANSING | {"max_distance": 390})
    intercept, slope, scale, _ = lansing.params
    assert_allclose(fit.params, [intercept - 75000 * slope, 50 * slope, 3e3 * scale, 0], rtol=1e-6)


def test_exposure_and_fixed_coefficients_are_offsets(lansing):
    table = unit_lansing().assign(area=lambda t: 2 * np.exp(0.1 * t.maple))
    fit = jp.fit("blackoak ~ maple", table, exposure="area", **LANSING)
    assert_allclose(fit.params, lansing.params - [np.log(2), 0.1, 0, 0], rtol=1e-5)
    options = LANSING | {"fixed": {"nugget": 0, "hickory": 0.0}}
    held = jp.fit("blackoak ~ hickory + maple", table, **options)
    assert_allclose(held.params.drop("hickory"), lansing.params, rtol=1e-5)

    new = table.iloc[:5].assign(x=0.5)
    assert_allclose(fit.predict(new), lansing.predict(new), rtol=1e-4)
    with pytest.raises(ValueError, match="the fit needs the column 'area'"):
        fit.predict(new.drop(columns="area"))


def test_factors_and_transforms_carry_over_to_predictions():
    table = unit_lansing().assign(soil=lambda t: np.where(t.maple > 2, "rich", "poor"))
    table = table.assign(rich=1 * (table.maple > 2), centred=table.maple - table.maple.mean())
    new = table[table.soil == "rich"].iloc[:5].assign(x=0.5)
    for formula, by_hand in (("C(soil)", "rich"), ("soil", "rich"), ("center(maple)", "centred")):
        fit, plain = (jp.fit(f"blackoak ~ {side}", table, **LANSING) for side in (formula, by_hand))
        assert_allclose(fit.params, plain.params, rtol=1e-8)
        assert_allclose(fit.predict(new), plain.predict(new), rtol=1e-8)
        if "soil" in formula:
            with pytest.raises(ValueError, match="no coefficient for: 'peat'"):
                fit.predict(new.assign(soil="peat"))


@pytest.mark.slow
def test_the_fit_maximises_the_public_objective(lansing):
    table, (intercept, slope, *_) = unit_lansing(), lansing.params
    rate, pairs = np.exp(intercept + slope * table.maple), jp.find_pairs(table[["x", "y"]], 0.13)
    assert_allclose(jp.pairwise_loglik(lansing.field, rate, table.blackoak, pairs), lansing.loglik)


def test_simulations_follow_the_rows_of_the_table():
    table = unit_lansing().sample(frac=1, random_state=1)
    fit = jp.fit("blackoak ~ maple", table, **LANSING)
    rate = np.exp(fit.params["Intercept"] + fit.params["maple"] * table.maple)
    draws = fit.simulate(400, seed=1)
    assert draws.shape == (400, 256)
    assert (np.abs(draws.mean(axis=0) - rate) < 5 * np.sqrt(rate / 400)).all()


def test_simulations_at_repeated_sites_do_not_depend_on_row_order(rng):
    table = unit_lansing().assign(x=lambda t: t.x.round(1), maple=rng.normal(size=256))
    shuffled, options = table.sample(frac=1, random_state=1), LANSING | {"fixed": {"nugget": 0.3}}
    first, second = (
        jp.fit("blackoak ~ maple", t, **options).simulate(400, seed=1) for t in (table, shuffled)
    )
    assert_array_equal(first[:, shuffled.index], second)


@pytest.mark.slow
def test_start_values(lansing):
    start = {"Intercept": 2.0, "scale": 3.0}
    far = jp.fit("blackoak ~ maple", unit_lansing(), start=start, **LANSING)
    assert_allclose(far.params, lansing.params, rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="did not converge.*step limit"):
        stopped = jp.fit("blackoak ~ maple", unit_lansing(), start=start, max_steps=0, **LANSING)
    assert not stopped.converged
    assert_allclose(stopped.params[list(start)], list(start.values()))
    assert "NO, after 0 steps" in str(stopped.summary())


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 0.1, 1e6])
def test_a_kernel_object_in_the_wrong_units(scale, lansing):
    kernel = jp.kernels.Exponential(scale)
    fit = jp.fit("blackoak ~ maple", unit_lansing(), kernel=kernel, **LANSING)
    assert_allclose(fit.params, lansing.params, rtol=1e-4)


@pytest.mark.slow
def test_other_optimisers():
    options = GRID_OPTIONS | {"se": None, "method": "gaussian_pairwise"}
    default = jp.fit("count ~ 1", read("grid_rate5"), **options)
    for optimizer in (optax.adam(0.05), optax.lbfgs()):
        fit = jp.fit("count ~ 1", read("grid_rate5"), optimizer=optimizer, **options)
        assert fit.converged
        assert_allclose(fit.params, default.params, rtol=1e-4)


@pytest.mark.slow
def test_another_optimiser_compiles_only_its_own_update(compilations):
    options = GRID_OPTIONS | {"se": None}
    jp.fit("count ~ 1", read("grid_rate5"), **options)
    compilations.clear()
    assert jp.fit("count ~ 1", read("grid_rate5"), optimizer=optax.adam(0.06), **options).converged
    assert sorted(compilations) == ["jit(_start)", "jit(_step)"]


def test_many_fits_equal_single_ones():
    table, species = unit_lansing(), ["blackoak", "hickory", "redoak"]
    by_name = jp.fit_many("~ maple", table, species, **LANSING)
    by_array = jp.fit_many("~ maple", table, table[species].to_numpy().T, **LANSING)
    for name, one, other in zip(species, by_name, by_array, strict=True):
        single = jp.fit(f"{name} ~ maple", table, **LANSING)
        assert_allclose([one.params, other.params], [single.params] * 2, rtol=1e-9)
        assert_allclose(one.loglik, single.loglik)


@pytest.mark.slow
def test_merging_minds_the_covariates():
    table = unit_lansing().assign(area=lambda t: 1.0 + (t.hickory > 2))
    fit = jp.fit("blackoak ~ maple", table, exposure="area", **LANSING)
    task = FitTask.of(state_of(fit).setup, table.blackoak.to_numpy(float))
    assert len(task.pairs.i) < 0.8 * fit.n_pairs
    rate = table.area * np.exp(fit.params["Intercept"] + fit.params["maple"] * table.maple)
    pairs = jp.find_pairs(table[["x", "y"]], 0.13)
    assert_allclose(jp.pairwise_loglik(fit.field, rate, table.blackoak, pairs), fit.loglik, 1e-10)


@pytest.mark.slow
def test_merging_equal_pairs_on_a_grid_changes_nothing():
    table = unit_lansing()
    merged = jp.fit("blackoak ~ 1", table, **LANSING)
    task = FitTask.of(state_of(merged).setup, table.blackoak.to_numpy(float))
    assert len(task.pairs.i) < merged.n_pairs / 10
    rate, pairs = np.exp(merged.params["Intercept"]), jp.find_pairs(table[["x", "y"]], 0.13)
    rate = np.full(len(table), rate)
    assert_allclose(jp.pairwise_loglik(merged.field, rate, table.blackoak, pairs), merged.loglik)


@pytest.mark.slow
def test_the_summary_leaves_out_an_error_that_is_wider_than_its_range():
    place = {"coords": ("lon", "lat"), "metric": "great_circle", "exposure": "exposure"}
    fit = jp.fit("count ~ I(nonwhite_births / exposure)", jp.datasets.nc_sids(), **place)
    assert fit.bse["nugget"] > 1
    assert ["nugget", "0", "", "", "", "", "on its bound"] in fit.summary().table
    assert any("say little about scale, nugget" in note for note in fit.summary().notes)
