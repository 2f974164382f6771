"""A field and a kernel from outside the package."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpoisson as jp
from docs.examples import EXAMPLE
from jaxpoisson.fields.base import CountField, Start
from jaxpoisson.fields.families import FAMILIES
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.margins import Poisson
from tests.helpers import ROOT

pytestmark = pytest.mark.compile_bound


@pytest.mark.slow
def test_the_field_and_the_kernel_of_the_guide(tmp_path):
    guide, names = (ROOT / "docs" / "extending.md").read_text("utf-8"), {}
    code = "".join(example["code"] for example in EXAMPLE.finditer(guide))
    assert not re.search(r"(\.|def )_[a-z]", code)
    exec(code, names)
    fit, table, chances = names["fit"], names["table"], names["chances"]

    truth = {"Intercept": np.log(0.7), "scale": 0.2, "time_scale": 2.0, "nugget": 0.1}
    bounds = fit.conf_int(0.99)
    assert all(bounds.lower[name] < value < bounds.upper[name] for name, value in truth.items())
    assert fit.bse["scale"] < fit.params["scale"]
    assert str(fit.summary()).startswith("PresenceField, fitted by")

    draws, presence = fit.simulate(200), -np.expm1(-np.exp(fit.params["Intercept"]))
    assert set(np.unique(draws)) == {0, 1}
    assert_allclose(draws.mean(), presence, atol=0.02)
    seen = table.seen[500:]
    assert np.mean((chances - seen) ** 2) < 0.9 * np.mean((presence - seen) ** 2)
    with pytest.raises(ValueError, match="field is code of your own"):
        fit.save(tmp_path / "a.fit")


class Independent(CountField):
    """As release 0.1.0 had fields written."""

    kernel: jp.kernels.Kernel
    nugget: float = 0.5

    @property
    def _title(self):
        return "independent counts"

    def _margin(self, rate):
        return Poisson(rate)

    def _pair_logpmf(self, a, b, lag):
        return a.logpmf + b.logpmf + 0 * self._rho(lag)

    def _covariance(self, a, b, lag):
        return 0 * self._rho(lag)

    def _draw(self, key, rate, samplers, size):
        return jax.random.poisson(key, rate, (size, samplers[0].n_sites))

    def _link(self, rate):
        return Ranks(self._margin(rate), jnp.asarray(1.0))

    def _start(self, counts, mean, spread):
        return Start(1.0, {}, 0.0)


@pytest.mark.slow
def test_the_former_names_of_the_hooks(monkeypatch):
    monkeypatch.setitem(FAMILIES["renewal"], "independent", Independent)
    trees, options = jp.datasets.lansing()[:80], {"family": "independent", "max_distance": np.inf}
    fit = jp.fit("blackoak ~ 1", trees, fixed={"scale": 1, "nugget": 1}, **options)
    rate = trees.blackoak.mean()
    assert_allclose(np.exp(fit.params["Intercept"]), rate, rtol=1e-6)
    assert_allclose(fit.bse["Intercept"], trees.blackoak.sum() ** -0.5, rtol=0.15)
    assert_allclose(fit.predict(trees[:3])["mean"], rate, rtol=1e-6)
    assert_allclose(jp.covariance(fit.field, 2.0, [0.0, 1.0]), 2 * np.eye(2))
    assert str(fit.summary()).startswith("Independent counts, fitted by")


def test_a_former_hook_overrides_the_parent_and_can_call_it():
    class Doubled(jp.PoissonField):
        def _draw(self, *args):
            return 2 * super()._draw(*args)

    kernel, key = jp.kernels.Exponential(1.0), jax.random.key(0)
    plain, doubled = (
        jp.simulate(key, f(kernel), 9.0, [0.0, 1.0]) for f in (jp.PoissonField, Doubled)
    )
    assert_array_equal(doubled, 2 * plain)
    assert not Doubled(kernel).has_exact_sampler
