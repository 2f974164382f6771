"""`predict(parameter_error=True)`, against predictions at draws of the coefficients."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpoisson as jp
from tests.helpers import copula_counts

pytestmark = pytest.mark.slow

HELD = {"scale": 0.4, "nugget": 0.1}
NEW = pd.DataFrame({"x": [0.5, 0.3, 0.7], "y": [0.5, 0.6, 0.2], "u": [0.0, 3.0, -3.0]})


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((40, 2)), columns=["x", "y"]).assign(u=rng.normal(size=40))
    return table.assign(count=copula_counts(rng, table, np.exp(2 + 0.2 * table.u), 0.9, 0.4))


@pytest.mark.parametrize("method", ["dense", "local"])
def test_it_adds_the_variance_of_predictions_over_the_coefficients(table, method):
    """Near the data, the counts make up for most of the intercept's error."""
    fit = jp.fit("count ~ u", table, dependence="copula", fixed=HELD)
    plain = fit.predict(NEW, exceed=25, method=method)
    wider = fit.predict(NEW, exceed=25, method=method, parameter_error=True)
    root, added = np.linalg.cholesky(fit.cov_params().iloc[:2, :2]), 0
    for step in root.T:
        values = (dict(fit.params[:2] + sign * step) | HELD for sign in (1, -1))
        fits = (jp.fit("count ~ u", table, dependence="copula", fixed=x) for x in values)
        up, down = (x.predict(NEW, method=method)["mean"] for x in fits)
        added += ((up - down) / 2) ** 2
    assert wider["mean"].equals(plain["mean"])
    assert_allclose(wider.mse - plain.mse, added, rtol=0.15, atol=0.02)
    assert (wider.mse - plain.mse)[0] < 0.1 * fit.expected(NEW).std_error[0] ** 2
    assert (wider.upper >= plain.upper).all()
    assert wider.exceed_25[1] > 1.2 * plain.exceed_25[1]


def test_it_needs_errors_and_the_default_predictor(table):
    fit = jp.fit("count ~ u", table, dependence="copula", fixed=HELD, se=None)
    with pytest.raises(ValueError, match="no standard errors"):
        fit.predict(NEW, parameter_error=True)
    with pytest.raises(ValueError, match="needs the default predictor"):
        fit.predict(NEW, parameter_error=True, linear=True)
