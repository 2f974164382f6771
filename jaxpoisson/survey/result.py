"""A fitted model."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxpoisson.arrays import double_precision, require
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.simulation import simulate
from jaxpoisson.inference.optimize import Solution, Status
from jaxpoisson.inference.uncertainty import interval
from jaxpoisson.prediction.kriging import krige
from jaxpoisson.survey.columns import as_table
from jaxpoisson.survey.errors import Errors, standard_errors
from jaxpoisson.survey.study import Study, Task
from jaxpoisson.survey.summary import Summary, summarise

_ROUNDING = 1e-9  # an estimate this close to a bound, as a share of its range, is that bound


class Fit:
    """The result of `fit`.

    Attributes:
        loglik: The maximised objective, with each unordered pair counted once.
        n_pairs: The number of pairs in it.
        converged: Whether the gradient fell below the tolerance.
        message: Why the optimiser stopped.
    """

    def __init__(self, study: Study, task: Task, solution: Solution) -> None:
        self._study, self._solution = study, solution
        self._response, self._counts = task.name, task.counts[: study.n_sites]
        self.loglik = float(solution.value)
        self.n_pairs = study.n_pairs
        status = Status(int(solution.status))
        self.converged, self.message = status is Status.CONVERGED, status.message

        estimates = np.array(solution.params)
        model = study.naming.model
        for k, (_, domain) in enumerate(model.free, start=model.n_coefficients):
            if domain.closed and not _ROUNDING < domain.share(estimates[k]) < 1 - _ROUNDING:
                estimates[k] = domain.lower if domain.share(estimates[k]) < 0.5 else domain.upper
        self._estimates = estimates
        self._values = study.naming.named(estimates)
        self._errors: Errors | None = None
        if study.options.se is not None and self.converged:
            self._errors = standard_errors(study, task, estimates, self.loglik)

    @property
    def params(self) -> pd.Series:
        """Every parameter on its natural scale, the fixed ones too."""
        return pd.Series(self._values, name="estimate")

    @cached_property
    def field(self) -> CountField:
        """The fitted field, for the array layer. Per-site values follow the table's rows."""
        survey = self._study.survey.select(np.argsort(self._study.order))
        return self._study.naming.field_and_rate(self._values, survey)[0]

    def cov_params(self) -> pd.DataFrame:
        """Covariance of the estimates.

        A fixed parameter has variance 0, and one that the data do not determine has variance inf.
        """
        naming = self._study.naming
        free = pd.DataFrame(self._require_errors().covariance, naming.free, naming.free)
        return free.reindex(index=naming.names, columns=naming.names, fill_value=0.0)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        covariance = self.cov_params()
        return pd.Series(np.sqrt(np.diag(covariance)), covariance.index, name="std_error")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals that stay inside each parameter's range, as `lower` and `upper`."""
        require("level", level, lambda x: (x > 0) & (x < 1), "between 0 and 1, such as 0.95")
        quantile = stdtrit(self._require_errors().degrees_of_freedom, (1 + level) / 2)
        domains, bse = self._study.naming.domains, self.bse
        rows = [interval(domains[n], self._values[n], quantile * bse[n]) for n in bse.index]
        return pd.DataFrame(rows, bse.index, ["lower", "upper"])

    @property
    def aic(self) -> float:
        """Composite AIC, −2 loglik + 2 tr(J H⁻¹). Compare fits with the same method and pairs."""
        return -2 * self.loglik + 2 * self._require_errors().effective_parameters

    @property
    def bic(self) -> float:
        """Composite BIC, −2 loglik + log(sites) tr(J H⁻¹)."""
        penalty = float(np.log(self._study.n_sites))
        return -2 * self.loglik + penalty * self._require_errors().effective_parameters

    def summary(self) -> Summary:
        """A report that prints as text in a terminal and as a table in a notebook."""
        with double_precision():
            return summarise(self)

    def predict(self, table: Any, *, method: str = "auto", neighbors: int = 32) -> pd.DataFrame:
        """Predict the counts at the rows of `table` by kriging, with the parameters as known.

        The table needs the fit's coordinates, covariates, time and exposure. The result has its
        index, and the columns `mean` and `mse`. Being linear, `mean` can be negative.
        `method` and `neighbors` are those of `krige`.
        """
        table, study = as_table(table), self._study
        with double_precision():
            new = study.layout.read(table)
            field, rate = study.naming.field_and_rate(self._values, study.survey)
            new_field, new_rate = study.naming.field_and_rate(self._values, new)
            if not np.isfinite(new_rate).all():
                raise ValueError(
                    f"the rate overflows in row {table.index[np.argmax(new_rate)]}. Check that the "
                    "covariates have the units they had in the fit."
                )
            mean, mse = krige(
                field, rate, self._counts, study.survey.sites, new_rate, new.sites,
                new_field=new_field, method=method, neighbors=neighbors,
            )  # fmt: skip
        return pd.DataFrame({"mean": np.asarray(mean), "mse": np.asarray(mse)}, table.index)

    def simulate(self, n: int = 1, *, seed: int = 0) -> np.ndarray:
        """`n` new surveys from the fitted model: a row each, with a column for each table row."""
        study = self._study
        with double_precision():
            field, rate = study.naming.field_and_rate(self._values, study.survey)
            counts = simulate(jax.random.key(seed), field, rate, study.survey.sites, (n,))
        return np.asarray(counts)[:, np.argsort(study.order)]

    def _require_errors(self) -> Errors:
        if self._errors is None:
            if self._study.options.se is None:
                raise ValueError("this fit has no standard errors; fit again without se=None.")
            raise ValueError(f"this fit did not converge, so it has no errors: {self.message}.")
        return self._errors

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self._values.items())
        return f"<Fit of {self._response}: {values}{'' if self.converged else '; not converged'}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
