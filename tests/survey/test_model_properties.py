"""What must hold for every combination of family, method, groups, smooths and time.

Each seed draws one survey and one model. `python -m tests.survey.test_model_properties 0 300` tries
that range of seeds, and prints each failure.
"""

import sys
import traceback
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.fields.families import FAMILIES
from tests.helpers import make_room_for_compiled_code

pytestmark = [pytest.mark.slow, pytest.mark.compile_bound]

N = 144
MODELS = [(dependence, family) for dependence in FAMILIES for family in FAMILIES[dependence]]
LINES = ["u", "u * gear", "gear:u", "poly(u, 2)"]
SMOOTHS = ["s(u, k=5)", "gear + s(u, k=4) + s(u, k=4, by=gear)", "u + s(x, y, k=6, by=u)"]
SMOOTHS += ["te(u, v, k=3)"]
GROUPS = ["(1 | vessel)", "(1 + u | vessel)", "(u || vessel)", "(1 | vessel) + (1 | vessel:gear)"]
TIMES = [{"time": "year", "spatiotemporal": kind} for kind in (None, "iid", "ar1")]
THRESHOLDS = np.arange(4)


def survey(rng, family):
    """Counts that no family fits exactly, with a year in which they may be scarce."""
    table = pd.DataFrame(rng.uniform(0, 100, (N, 2)), columns=["x", "y"])
    table = table.assign(
        u=rng.uniform(-1, 1, N),
        v=rng.uniform(-1, 1, N),
        year=np.arange(N) % 3,
        gear=rng.choice(["net", "trap"], N),
        vessel=rng.permutation(N) % 8,
    )
    distance = np.hypot(*(np.subtract.outer(*[table[name].to_numpy()] * 2) for name in "xy"))
    share = rng.choice([0.3, 0.7, 1 - 1e-9])
    covariance = share * np.exp(-distance / rng.choice([5, 15, 40])) + (1 - share) * np.eye(N)
    field = np.linalg.cholesky(covariance) @ rng.normal(size=N)
    log_rate = rng.uniform(-0.5, 1.5) + 0.6 * np.sin(2 * table.u) + rng.choice([0.1, 0.5]) * field
    log_rate += rng.normal(0, rng.choice([0, 0.4]), 8)[table.vessel]
    log_rate -= rng.choice([0, 1, 5]) * (table.year == 1)
    counts = stats.poisson.ppf(stats.norm.cdf(field), np.exp(log_rate))
    if family.startswith(("zi", "hurdle")):
        counts *= rng.random(N) < 0.75
    if family == "binomial":
        table["trials"] = rng.integers(4, 12, N)
        counts = stats.binom.ppf(
            stats.norm.cdf(field), table.trials, 1 / (1 + np.exp(1 - log_rate))
        )
    return table.assign(count=counts + family.startswith("truncated"))


def model(rng, dependence, family):
    """A formula and the options of its fit."""
    terms = ["C(year)", rng.choice(SMOOTHS if rng.random() < 0.4 else LINES)]
    terms += [rng.choice(GROUPS)] * (rng.random() < 0.35)
    options = {"family": family, "dependence": dependence, "replicates": 30, "neighbors": 6}
    if all(term in ["C(year)", *LINES] for term in terms):
        options["method"] = rng.choice(["pairwise", "gee"]).item()
    if rng.random() < 0.4:
        options |= TIMES[rng.integers(len(TIMES))]
    if family.startswith(("zi", "hurdle")):
        options["zero_formula"] = rng.choice(["~ 1", "~ u", "~ C(year)"]).item()
    if family == "binomial":
        options["trials"] = "trials"
    return f"count ~ {' + '.join(terms)}", options


def assert_errors_are_positive_or_explained(fit):
    summary = fit.summary()
    remarks, notes = {row[0]: row[-1] for row in summary.table}, " ".join(summary.notes)
    assert (fit.bse > 0).all(), fit.bse
    for name in fit.bse.index[np.isinf(fit.bse)]:
        is_correlation = name.startswith("cor_") and remarks[name]
        assert is_correlation or name in notes or "Only zeros" in notes, (name, notes)
    limits = fit.conf_int()
    assert ((limits.lower <= fit.params) & (fit.params <= limits.upper)).all(), limits
    assert fit.pvalues.between(0, 1).all(), fit.pvalues


def assert_is_coherent(found):
    above = found.filter(like="exceed").to_numpy()
    assert np.isfinite(found).all(axis=None), found
    assert ((above >= 0) & (above <= 1)).all(), found
    assert (np.diff(above) <= 1e-12).all(), found
    assert (above.sum(axis=1) <= found["mean"] * 1.005 + 1e-8).all(), found
    assert (above[found.upper.to_numpy()[:, None] <= THRESHOLDS] <= 0.05 + 1e-9).all(), found
    assert (above[found.lower.to_numpy()[:, None] > THRESHOLDS] >= 0.95 - 1e-9).all(), found


def check(seed):
    make_room_for_compiled_code()
    rng = np.random.default_rng(seed)
    dependence, family = MODELS[seed % len(MODELS)]
    table, (formula, options) = survey(rng, family), model(rng, dependence, family)
    new = table[:12].assign(x=lambda rows: rows.x + 2)
    if rng.random() < 0.5:
        new = new.drop(columns="vessel")
    fit = jp.fit(formula, table, **options)
    predicted = fit.predict(new, exceed=THRESHOLDS)
    assert_is_coherent(predicted)
    if not fit.converged:
        return "not converged"
    assert_errors_are_positive_or_explained(fit)
    assert_is_coherent(fit.predict(new, exceed=THRESHOLDS, parameter_error=True))
    assert fit.expected(new).notna().all(axis=None), fit.expected(new)

    unit, origin = 10.0 ** rng.integers(-3, 4), rng.choice([0, 600])
    table, new = (x.assign(u=unit * (x.u + origin)) for x in (table, new))
    other = jp.fit(formula, table, **options | {"se": None})
    if origin and any("origin of u" in note for note in other.summary().notes):
        assert any(term in formula for term in ("gear:u", "by=u", "||"))
        return "the origin matters"
    assert_allclose(other.predict(new)["mean"], predicted["mean"], rtol=0.01, atol=1e-3)
    return "the same"


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:the fit did not converge")
@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_errors_invariance_and_probabilities(seed):
    check(seed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for seed in range(*map(int, sys.argv[1:])):
        try:
            print(seed, check(seed), flush=True)
        except Exception:
            print(seed, "FAILED", traceback.format_exc(-2), flush=True)
