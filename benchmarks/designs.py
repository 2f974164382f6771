"""The simulation designs of Morales-Navarrete et al., with their random parts drawn from a seed."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp


@dataclass(frozen=True)
class Design:
    """A table of sites, a true model, and the options under which it is fitted."""

    table: pd.DataFrame
    formula: str
    truth: dict[str, float]
    field: Any
    options: dict[str, Any]

    def simulate(self, seed: int, size: int) -> np.ndarray:
        """Counts from the true model, a row a replicate."""
        table = self.table
        log_rate = self.truth["Intercept"] + sum(
            value * table[name].to_numpy() for name, value in self.truth.items() if name in table
        )
        sites = jp.Sites(table[["x", "y"]], table.get("t"))
        with jax.enable_x64(True):
            return np.asarray(
                jp.simulate(jax.random.key(seed), self.field, np.exp(log_rate), sites, size)
            )

    def fit(self, counts: np.ndarray, **options: Any) -> list[jp.Fit]:
        """Fit each row of `counts` from the default start."""
        return jp.fit_many(self.formula, self.table, counts, **(self.options | options))


_SLOPES = {"Intercept": 1.5, "u1": -0.2, "u2": 0.3}
_OPTIONS = {"kernel": "askey", "max_distance": 0.1, "fixed": {"nugget": 0}}


def _perturbed_grid(rng: np.random.Generator) -> pd.DataFrame:
    grid = np.mgrid[0:1:21j, 0:1:21j].reshape(2, -1).T
    return pd.DataFrame(grid + rng.uniform(-0.015, 0.015, grid.shape), columns=["x", "y"])


def _with_covariates(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return table.assign(u1=rng.uniform(size=len(table)), u2=rng.uniform(size=len(table)))


def table_1(rate: float) -> Design:
    """A constant rate on a perturbed 21 × 21 grid."""
    table = _perturbed_grid(np.random.default_rng(1))
    truth = {"Intercept": np.log(rate), "scale": 0.2}
    return Design(table, "~ 1", truth, jp.PoissonField(jp.kernels.Askey(0.2)), _OPTIONS)


def table_2() -> Design:
    """Two covariates on the same grid."""
    rng = np.random.default_rng(1)
    table = _with_covariates(_perturbed_grid(rng), rng)
    field = jp.PoissonField(jp.kernels.Askey(0.2))
    return Design(table, "~ u1 + u2", _SLOPES | {"scale": 0.2}, field, _OPTIONS)


def table_3(seed: int = 1) -> Design:
    """Two covariates at 40 random sites and 25 times."""
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.uniform(size=(40, 2)), columns=["x", "y"])
    table = _with_covariates(sites.merge(pd.DataFrame({"t": np.arange(25) / 4}), how="cross"), rng)
    field = jp.PoissonField(jp.kernels.Separable(jp.kernels.Askey(0.2), jp.kernels.Askey(1.0)))
    options = _OPTIONS | {"time": "t", "max_distance": 0.2, "max_lag": 0.5}
    return Design(table, "~ u1 + u2", _SLOPES | {"scale": 0.2, "time_scale": 1.0}, field, options)


def reindeer() -> Design:
    """A survey shaped like the paper's section 6, with its estimates as the truth.

    357 plots lie 100 m apart on 17 transects 300 m apart, in UTM metres. The covariates are made
    up: a north-west slope indicator, elevation in metres and the log of the distance to a power
    line, placed so that about 74% of the counts are zero.
    """
    rng = np.random.default_rng(1)
    east, north = np.mgrid[0:17, 0:21].reshape(2, -1) * np.array([[300.0], [100.0]])
    hill = np.exp(-((east - 2400) ** 2 + (north - 1000) ** 2) / 1500**2)
    table = pd.DataFrame({"x": 690_000 + east, "y": 7_230_000 + north})
    table["northwest"] = ((east < 2400) & (north > 1000)).astype(float)
    table["elevation"] = 400 + 120 * hill + rng.normal(0, 8, len(table))
    table["log_distance"] = np.log(2100 + 0.3 * east + 0.3 * north)
    truth = {"Intercept": -23.423, "northwest": -0.534, "elevation": 0.005, "log_distance": 2.594}
    truth |= {"zero_Intercept": -0.048, "scale": 339.132, "nugget": 0.868, "zero_nugget": 0.624}
    counts = jp.PoissonField(jp.kernels.Exponential(truth["scale"]), truth["nugget"])
    field = jp.ZeroInflatedField(counts, truth["zero_Intercept"], truth["zero_nugget"])
    formula = "~ northwest + elevation + log_distance"
    return Design(table, formula, truth, field, {"family": "zip", "max_distance": 150})
