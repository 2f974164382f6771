"""Results that must not be shared between species, or trusted when the counts conflict."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxpoisson as jp
from tests.helpers import copula_counts

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]


def test_unrelated_species_have_unrelated_residuals_and_draws(rng):
    table = pd.DataFrame(rng.uniform(0, 100, (400, 2)), columns=["x", "y"])
    table["a"], table["b"] = rng.poisson(0.15, (2, 400))
    fits = jp.fit_many("~ 1", table, ["a", "b"], se=None, fixed={"scale": 1, "nugget": 0.5})
    for result in (
        lambda fit: fit.residuals(),
        lambda fit: fit.residuals("left_out"),
        lambda fit: jp.cross_validate(fit, folds=2).predictions.pit,
        lambda fit: fit.simulate()[0],
        lambda fit: fit.simulate(conditional=True, exact=False)[0],
    ):
        assert abs(np.corrcoef(*map(result, fits))[0, 1]) < 0.2
        assert_array_equal(result(fits[0]), result(fits[0]))


@pytest.mark.parametrize("method", ["dense", "local"])
@pytest.mark.parametrize(
    ("gap", "fault"), [(0.01, "did not converge"), (0.3, "swings far beyond all the counts")]
)
def test_close_sites_with_very_different_counts_bring_a_warning(method, gap, fault):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (120, 2)), columns=["x", "y"])
    table["count"] = copula_counts(rng, table, 4, 1 - 1e-9, 40)
    table.loc[120] = table.x[0] + gap, table.y[0], table["count"][0] + 8
    new = table[["x", "y"]] + 2

    def predict(nugget):
        fixed = {"nugget": nugget, "scale": 10}
        fit = jp.fit("count ~ 1", table, kernel="matern52", fixed=fixed, se=None)
        return fit.predict(new, method=method)["mean"]

    with pytest.warns(RuntimeWarning, match=f"{fault}.*Estimate a nugget"):
        assert predict(0).max() > 1.5 * table["count"].max()
    assert predict(0.05).max() < table["count"].max()
