import jax
import numpy as np
import pytest
from scipy import stats

import jaxpoisson as jp
from benchmarks.designs import reindeer
from jaxpoisson.survey.results.family_notes import zero_remarks

pytestmark = pytest.mark.compile_bound

DESIGN = reindeer()


@pytest.mark.slow
@pytest.mark.accuracy
def test_surveys_like_the_papers_converge_from_default_starts():
    counts = DESIGN.simulate(0, 50)
    assert 0.7 < np.mean(counts == 0) < 0.78
    options = DESIGN.options | {"se": None}
    fits = [jp.fit(f"n {DESIGN.formula}", DESIGN.table.assign(n=row), **options) for row in counts]
    assert all(fit.converged for fit in fits)
    assert abs(np.median([fit.params["log_distance"] for fit in fits]) - 2.594) < 0.6


def grid_fit(field, intercept=1.2):
    rng = np.random.default_rng(0)
    x, y = np.mgrid[0:22, 0:22].reshape(2, -1)
    table = {"x": x, "y": y, "depth": rng.normal(size=len(x))}
    rate = np.exp(intercept + 0.3 * table["depth"])
    table["n"] = jp.simulate(jax.random.key(2), field(table["depth"]), rate, np.c_[x, y])
    return jp.fit("n ~ depth", table, family="zip", zero_formula="~ depth", replicates=100), table


@pytest.mark.slow
def test_covariates_for_the_zeros():
    base = jp.PoissonField(jp.kernels.Exponential(3.0), 0.1)
    fit, table = grid_fit(lambda depth: jp.ZeroInflatedField(base, -0.4 + 0.5 * depth, 0.3))
    truth = {"Intercept": 1.2, "depth": 0.3, "zero_Intercept": -0.4, "zero_depth": 0.5}
    truth |= {"scale": 3, "nugget": 0.1, "zero_nugget": 0.3}
    assert list(fit.params.index) == list(truth)
    assert np.isfinite(fit.bse).all()
    assert (np.abs(fit.params - list(truth.values())) < 3 * fit.bse).all()

    probit = fit.params["zero_Intercept"] + fit.params["zero_depth"] * table["depth"]
    assert np.allclose(fit.field.zero_probit, probit)
    assert f"share of excess zeros is {stats.norm.cdf(probit).mean():.1%}" in str(fit.summary())
    with pytest.warns(UserWarning, match="nowhere near the survey"):
        far = fit.predict({"x": [1e4], "y": [0], "depth": [1.0]})
    rate = np.exp(fit.params["Intercept"] + fit.params["depth"])
    kept = stats.norm.sf(fit.params["zero_Intercept"] + fit.params["zero_depth"])
    assert np.allclose(far[["mean", "mse"]], [[kept * rate, kept * rate * (1 + (1 - kept) * rate)]])


@pytest.mark.slow
def test_no_excess_zeros_ends_with_a_note():
    fit, _ = grid_fit(lambda _: jp.PoissonField(jp.kernels.Exponential(3.0), 0.1), intercept=2.5)
    text = str(fit.summary())
    assert fit.converged
    assert "The share of excess zeros is at zero" in text
    assert "nan" not in text.lower()
    assert np.isfinite(fit.bse[["Intercept", "depth", "scale"]]).all()


def test_a_small_share_is_judged_against_its_error():
    probit = np.array(-2.0)
    assert "at zero within its error" in zero_remarks(probit, np.array([0.4]))[1]
    assert zero_remarks(probit, np.array([0.1])) == ["The implied share of excess zeros is 2.3%."]
