"""The class `Fit`, whose methods hand a fit's state to the modules of `results/` and `saving/`."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from os import PathLike

import jax
import numpy as np
import pandas as pd

from jaxpoisson.arrays import require_level
from jaxpoisson.fields.base import CountField
from jaxpoisson.geometry.pairs import as_devices
from jaxpoisson.inference.likelihoods.particles.full_loglik import PARTICLES
from jaxpoisson.prediction.conditional.sampler import SWEEPS
from jaxpoisson.runtime.devices import Devices, working_on
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results import draws, group_terms, local_means, prediction, totals
from jaxpoisson.survey.results import residuals as checks
from jaxpoisson.survey.results.derived import Derived, Quantity, derive
from jaxpoisson.survey.results.expected import expected
from jaxpoisson.survey.results.full_likelihood import at_estimates
from jaxpoisson.survey.results.intervals import (
    confidence_intervals,
    covariance_table,
    estimates,
    information_criteria,
    p_values,
    std_errors,
)
from jaxpoisson.survey.results.jax_fit import JaxFit
from jaxpoisson.survey.results.summary import Summary, summarise
from jaxpoisson.survey.results.wald import wald_tests


class Fit:
    """A `Fit` is a model fitted to a table of counts, as `fit` and `load` return it.

    Attributes:
        loglik: The maximised log-likelihood of the fit's method, by default the pairwise one, with
            each unordered pair counted once. It has no prior or penalty in it.
        n_pairs: The number of pairs of rows in that log-likelihood. In Vecchia's, each row makes a
            pair with each of its earlier neighbours.
        converged: Whether the gradient fell below the tolerance. It is also false if the kernel's
            scale grew so long that the correlation exceeds 0.9 across the whole survey, while the
            counts have local pattern.
        message: Why the optimiser stopped.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> print(fit.params.index.tolist(), fit.n_pairs)
        ['Intercept', 'maple', 'scale', 'nugget'] 2490
        >>> print(fit.bse["maple"].round(1), fit.aic < fit.bic)
        0.1 True
    """

    def __init__(self, state: FitState) -> None:
        self._state, self.loglik, self.n_pairs = state, state.loglik, state.setup.n_pairs
        self.converged, self.message = state.converged, state.message

    @property
    def index(self) -> pd.Index:
        """The index holds the labels of the table's rows that the fit used."""
        return self._state.setup.frame.table.index

    @property
    def params(self) -> pd.Series:
        """The estimates of the parameters are given by name, on their natural scales.

        Fixed parameters are included. The coefficients of smooths and the effects of groups' levels
        are not.
        """
        return estimates(self._state)

    @property
    def field(self) -> CountField:
        """This is the random field with its fitted parameters, for functions such as `krige`.

        Parameters that vary by site, such as the probit of an excess zero, are in the order of the
        table's rows.
        """
        return self._state.field

    def cov_params(self) -> pd.DataFrame:
        """Return the estimated covariance matrix of the estimates.

        A fixed parameter has variance 0, and one that the data do not determine has variance inf.

        Returns:
            A table with a row and a column for each parameter.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.cov_params().shape
            (4, 4)
        """
        return covariance_table(self._state)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates are given by name. A fixed parameter has 0."""
        return std_errors(self._state)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals that stay inside each parameter's range.

        They are Wald intervals with Student's t quantiles, formed on the log scale for a positive
        parameter. The standard deviation of a group term has a χ² interval.

        Args:
            level: The probability that an interval holds the true value.

        Returns:
            `lower` and `upper`, with a row for each parameter.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> print(fit.conf_int(0.9).upper["maple"] < 0)
            True
        """
        require_level(level)
        return confidence_intervals(self._state, level)

    @property
    def pvalues(self) -> pd.Series:
        """Each free coefficient has the two-sided p-value of the t test that it is 0."""
        return p_values(self._state)

    def wald_tests(self) -> pd.DataFrame:
        """Give a type II Wald test of each term of the formulas. A factor gets one test.

        As in `car::Anova`, a term is tested given all the others except the interactions that
        contain it. So the test does not depend on how the variables it interacts with are coded.

        Returns:
            A row for each term but an intercept: `F`, its `df` and `denominator_df`, and `p_value`.

        Example:
            >>> fit = jp.fit("blackoak ~ maple + factor(misc > 0)", jp.datasets.lansing())
            >>> fit.wald_tests().index.tolist()
            ['maple', 'factor(misc > 0)']
        """
        with self._doing("summarising"):
            return wald_tests(self._state)

    def group_effects(self) -> pd.DataFrame:
        """Return the predicted effect of each level of the group terms, such as `(1 | vessel)`.

        Returns:
            The `effect` and its `std_error`, indexed by the group and the level. The slopes of
            `(1 + depth | vessel)` are listed as the group "vessel_depth", and the effects of a term
            in `zero_formula` as "zero_vessel".

        Example:
            >>> trees = jp.datasets.lansing().assign(row=lambda table: table.y // 231)
            >>> jp.fit("blackoak ~ maple + (1 | row)", trees).group_effects().loc["row"].shape
            (4, 2)
        """
        return group_terms.group_effects(self._state)

    @property
    def aic(self) -> float:
        """The AIC is −2 loglik + 2 p, and less is better.

        With method="vecchia" or "ml", p is the number of free parameters, and the AIC compares
        formulas, families and kernels. Smooths and groups count by their effective degrees of
        freedom.

        The other methods have the composite AIC, with p = tr(J H⁻¹). Here H is minus the Hessian of
        the log-likelihood, and J is the variance of its gradient. Compare only fits with the same
        method and pairs. J is simulated as a rule, and the summary gives the resulting error.
        """
        return information_criteria(self._state)[0]

    @property
    def bic(self) -> float:
        """The BIC is −2 loglik + p log(sites), where p is as for `aic`. Less is better."""
        return information_criteria(self._state)[1]

    def full_loglik(self, *, particles: int = PARTICLES, seed: int = 0) -> pd.Series:
        """Estimate the log-probability of the whole survey at the estimates, by a particle filter.

        Whatever the fit's method, this is the likelihood of the model itself. So its AIC compares
        kinds of dependence, as well as families and formulas. It is a little below its maximum,
        unless the method is "ml".

        Args:
            particles: As for `jaxpoisson.full_loglik`, whose limits apply.
            seed: The seed of the filter.

        Returns:
            The `loglik`, its Monte Carlo `std_error`, and the `aic`, whose error is twice that.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> print(fit.full_loglik()["loglik"].round(-1))
            -230.0
        """
        with self._doing("running the particle filter"):
            return at_estimates(self._state, particles, seed)

    def summary(self) -> Summary:
        """Return a report on the fit, which shows as text in a terminal and as HTML in a notebook.

        Returns:
            The report, whose `notes` are a list of sentences.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> print(str(fit.summary()).splitlines()[0])
            Poisson random field, fitted by pairwise likelihood
        """
        return self._summary

    @cached_property
    def _summary(self) -> Summary:
        """The report is kept once built, since its notes on influential rows can need refits."""
        with self._doing("summarising"):
            return summarise(self._state)

    def predict(
        self,
        table: Table | None = None,
        level: float = 0.9,
        *,
        exceed: float | Sequence[float] = (),
        parameter_error: bool = False,
        linear: bool = False,
        exact: bool = False,
        method: str = "auto",
        neighbors: int = 32,
        sweeps: int = SWEEPS,
        seed: int = 0,
        devices: Sequence[jax.Device] | None = None,
    ) -> pd.DataFrame:
        """Predict a new count at each row of `table`, given the observed counts.

        By default the parameters are taken as known, and the posterior of the latent Gaussian
        fields is approximated by expectation propagation.

        Args:
            table: It needs the fit's coordinates, covariates, time and exposure. Without a group's
                column, the prediction is averaged over that group's random effects. By default it
                is the rows that were fitted.
            level: The probability that a count is from `lower` to `upper`, at least.
            exceed: Thresholds. Each adds a column such as `exceed_5`, for P(count > 5).
            parameter_error: Whether `mse`, the limits and the probabilities also allow for the
                errors of the coefficients, which matter in a small survey and at the edge of a
                covariate's range. The `mean` is unchanged. It needs a fit with standard errors.
            linear: Give the best linear predictor instead, which can be negative, with its `mse`
                and nothing else.
            exact: Estimate the exact conditional distribution instead, from 2,048 Markov chain
                draws.
            method: "dense" uses every observation and "local" the nearest `neighbors`. "auto" is
                dense on a graph and for up to 1,536 observations. The linear predictor has the
                methods of `krige`.
            neighbors: The number of observations that "local" uses.
            sweeps, seed: For `exact=True`, as in `simulate`.
            devices: The JAX devices on which the prediction runs. They share the rows, unless
                `linear` or `exact` is set. By default they are those of the fit that belong to this
                process, or all of this process's for a large map. Pass `jax.devices()` in every
                process to use all under `jax.distributed`.

        Returns:
            The predictive `mean`, the predictive variance as `mse`, and the prediction limits
            `lower` and `upper`, with the table's index. A row with a missing value, or whose count
            could exceed 10⁹, gets missing values and a warning.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.predict({"x": [100], "y": [800], "maple": [0]}, exceed=0).round(1)
               mean  mse  lower  upper  exceed_0
            0   0.7  0.5      0      2       0.5
        """
        chosen = None if devices is None else as_devices(devices)
        how = prediction.PredictOptions(
            linear, exact, method, neighbors, sweeps, seed, chosen, parameter_error
        )
        with self._doing("predicting", chosen):
            return prediction.predict(self._state, table, level, exceed, how)

    def predict_total(
        self,
        table: Table,
        level: float = 0.9,
        *,
        by: str | Sequence[str] | None = None,
        units: str | None = None,
        relative_to: Hashable | None = None,
        kind: str = "mean",
        method: str = "auto",
        neighbors: int = 32,
    ) -> pd.Series | pd.DataFrame:
        """Predict the sum of new counts at all rows of `table`, or in each group of them.

        The error allows for the dependence between the rows, and for the uncertainty of the
        parameters. If the fit has no standard errors, a warning says that it leaves that out. A
        truncated family gets a warning too without `kind`, as it predicts at least 1 in every plot.

        A row's cell is taken as a square that reaches halfway to the nearest other. The mean is
        summed over every cell, but a large grid's error is approximated, so that its cost grows in
        proportion to the grid. The parameters' part uses a systematic sample of about 2,000 cells
        in all, and of at least 200 for each total. Beyond 20,000 cells and observations, the
        covariances are Vecchia's approximation, with 30 neighbours.

        The interval is a gamma distribution's. If unknown group effects make up most of the error,
        and that exceeds the total itself, it is a log-normal one's. That of a ratio is normal on
        the log scale, or Student's if the fit's errors come from subsampling.

        Args:
            table, level, method, neighbors: As for `predict`.
            by: A column, or a list of columns, whose values name the groups.
            units: A column with the number of plots in each row's cell, where a plot is a sample
                of the row's exposure. It need not be whole.
            relative_to: The label of one of the groups, such as a year. Each group's sum is then
                divided by that one's, and its error allows for what the two have in common. If `by`
                has several columns, a value of one of them gives ratios within the others, such as
                each stratum's own index. A value that two columns hold is taken from the first. A
                tuple names one group for all.
            kind: For a truncated family, "rate" sums what would be counted if zeros were recorded.

        Returns:
            The predicted sum as `mean`, its mean squared prediction error as `mse`, and the
            prediction limits `lower` and `upper`. They form a series, or with `by` a data frame
            with a row for each group.

        Example:
            >>> trees = jp.datasets.lansing()
            >>> fit = jp.fit("blackoak ~ maple", trees[::2])
            >>> print(fit.predict_total(trees[1::2])["mean"].round())
            65.0
            >>> cells = trees[1::2].assign(north=lambda rows: rows.y > 462, plots=2)
            >>> fit.predict_total(cells, by="north", units="plots").index.tolist()
            [False, True]
        """
        with self._doing("predicting"):
            return totals.predict_total(
                self._state, table, level, by, units, relative_to, kind, method, neighbors
            )

    def predict_mean(
        self,
        table: Table | None = None,
        level: float = 0.9,
        *,
        exceed: float | Sequence[float] = (),
        kind: str = "mean",
        field: bool = True,
    ) -> pd.DataFrame:
        """Predict the local mean at each row of `table`, for a map of density or of risk.

        The local mean is the average count of many samples at the row's place and time. Unlike
        `predict`, its error has none of the noise of one sample, and it includes the error of the
        estimates. In a log-Gaussian field, a place that was counted once has its own effect too.

        Args:
            table: As for `predict`.
            level: The probability that the local mean is from `lower` to `upper`.
            exceed: Thresholds. Each adds a column such as `exceed_5`, for P(local mean > 5).
            kind: "mean" for the count; "presence" for the chance of a count above 0, or in a
                zero-inflated family of no excess zero; "positive" for the mean where present;
                "rate" for what a truncated family would count if zeros were recorded; or
                "relative_risk" for the mean over what the row's exposure would have at the overall
                rate of the survey.
            field: False leaves out the field, and so the counts nearby, as `expected` does.

        Returns:
            The `mean`, its `std_error`, and the limits `lower` and `upper`, with the table's index.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.predict_mean({"x": [100], "y": [800], "maple": [0]}, exceed=1).columns.tolist()
            ['mean', 'std_error', 'lower', 'upper', 'exceed_1']
        """
        with self._doing("predicting"):
            return local_means.predict_mean(self._state, table, level, exceed, kind, field)

    def simulate_mean(
        self,
        n: int = 1,
        table: Table | None = None,
        *,
        kind: str = "mean",
        field: bool = True,
        seed: int = 0,
    ) -> np.ndarray:
        """Draw whole maps of the local mean, given the observed counts.

        The draws have the distribution that `predict_mean` describes, with the dependence between
        the rows. So they include the error of the estimates.

        Args:
            n: The number of draws.
            table, kind: As for `predict_mean`.
            field: False leaves out the field, for draws of a fitted curve. The table then needs no
                coordinates.
            seed: The seed of the draws.

        Returns:
            An array with a row for each draw, and a column for each row of the table.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.simulate_mean(100, {"maple": [0, 2, 4]}, field=False).shape
            (100, 3)
        """
        with self._doing("simulating"):
            return local_means.simulate_mean(self._state, n, table, kind, field, seed)

    def derive(
        self,
        function: Quantity,
        table: Table | None = None,
        level: float = 0.9,
        *,
        by: str | Sequence[str] | None = None,
        kind: str | None = None,
        field: bool = True,
        n: int = 1000,
        seed: int = 0,
    ) -> Derived:
        """Estimate any function of the local means, with its error, from joint draws of them.

        Args:
            function: One of `jaxpoisson.quantities`, or your own `function(means, rows)`. `means`
                has a row for each draw and a column for each of `rows`, which is a data frame. It
                returns a value for each draw, or a dict of several such arrays.
            table: As for `predict`. Any further columns are passed to the function.
            level: The probability of the intervals.
            by: A column, or a list of columns. The function is applied to each group of rows.
            kind: As for `predict_mean`. The default is "mean", or "presence" for the area occupied.
            field, n, seed: As for `simulate_mean`.

        Returns:
            An object whose `table` has the median of each quantity as `estimate`, its `std_error`,
            and the limits `lower` and `upper`. It also has their `covariance` and their `draws`.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> found = fit.derive(lambda means, rows: {"highest": means.max(axis=1)})
            >>> print(found.table.columns.tolist(), found.draws.shape)
            ['estimate', 'std_error', 'lower', 'upper'] (1000, 1)
        """
        with self._doing("simulating"):
            return derive(self._state, function, table, level, by, kind, field, n, seed)

    def expected(
        self, table: Table | None = None, level: float = 0.95, *, kind: str = "mean"
    ) -> pd.DataFrame:
        """Return the mean count at each row from the formula alone, whatever was counted nearby.

        Args:
            table: It needs the fit's covariates and exposure, but no coordinates. Without a
                group's column, it gives the mean over that group's levels. By default it is the
                rows that were fitted.
            level: The probability that an interval holds the true mean.
            kind: As for `predict_mean`, such as "presence" or "positive" for the parts of a hurdle.

        Returns:
            The `mean`, its `std_error`, and its confidence interval from `lower` to `upper`, with
            the table's index. The mean allows for any excess zeros.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.expected({"maple": [0, 5]})["mean"].round(1).tolist()
            [0.8, 0.2]
        """
        with self._doing("predicting"):
            return expected(self._state, table, level, kind)

    def residuals(self, kind: str = "quantile", *, seed: int = 0) -> pd.Series:
        """Return a residual for each count.

        Every kind but "left_out" compares a count with its marginal distribution, so those
        residuals are still correlated between nearby sites.

        Args:
            kind: "quantile" (randomised: each is standard normal if the model is right), "pearson"
                or "response". "left_out" gives quantile residuals from each count's prediction by
                all the others, which also test the dependence.
            seed: Seed of the randomisation, which also differs between columns of counts.

        Returns:
            One residual for each row used.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> print(fit.residuals("pearson").std().round(1))
            1.3

        References:
            Dunn and Smyth (1996), Randomized quantile residuals.
        """
        with self._doing("predicting"):
            return checks.residuals(self._state, kind, seed)

    def variogram(
        self,
        *,
        residuals: bool | str = False,
        simulations: int = 200,
        level: float = 0.95,
        seed: int = 0,
        **options: object,
    ) -> pd.DataFrame:
        """Return the semivariogram of the counts, with an envelope from the fitted model.

        Args:
            residuals: True takes the Pearson residuals in place of the counts. "quantile" takes
                quantile residuals that are not randomised, scaled to the variance 1 in each survey.
                Those check the dependence alone, and suit very skewed counts.
            simulations: The number of surveys simulated from the fit. 0 leaves the envelope out.
            level: The central share of the simulated semivariances that the envelope holds.
            seed: Seed of the simulations.
            options: The keyword arguments of `variogram`.

        Returns:
            The table of `variogram`, with the pointwise envelope as `lower` and `upper`, and the
            mean of the simulated semivariances as `expected`.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.variogram(bins=4).columns.tolist()
            ['distance', 'semivariance', 'pairs', 'lower', 'expected', 'upper']
        """
        with self._doing("simulating"):
            return checks.variogram(self._state, residuals, simulations, level, seed, options)

    def coverage(self, level: float = 0.95, *, simulations: int = 1000, seed: int = 0) -> float:
        """Return the share of counts inside the central intervals of simulations from the fit.

        Args:
            level: The probability of each row's interval.
            simulations, seed: The number of surveys, and their seed.

        Returns:
            A share from 0 to 1. One well below `level` shows that the counts vary more than the
            family allows.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.coverage(0.95) > 0.9
            True
        """
        with self._doing("simulating"):
            return checks.coverage(self._state, level, simulations, seed)

    def rootogram(self, *, simulations: int = 0, seed: int = 0) -> pd.DataFrame:
        """Tabulate how often each count occurs, in the survey and under the fitted margins.

        Args:
            simulations: The number of surveys to simulate from the fit, to show how much the
                numbers vary by chance. Dependent counts vary far more than independent ones.
            seed: Seed of the simulations.

        Returns:
            The `observed` and `expected` numbers of counts in each class, `first` to `last`. With
            simulations, `lower` and `upper` hold the central 95% of their numbers.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.rootogram().head(2).round()
               first  last  observed  expected
            0      0   0.0       174     157.0
            1      1   1.0        51      71.0

        References:
            Kleiber and Zeileis (2016), Visualizing count data regressions using rootograms.
        """
        with self._doing("predicting"):
            return checks.rootogram(self._state, simulations, seed)

    def as_jax(self) -> JaxFit:
        """Return the fitted model as pure JAX functions of its parameters.

        Returns:
            An object with the estimates as `params`, and functions of such a dict: `loglik`,
            `adjusted_loglik`, `log_prior`, `field`, `rate`, `predictive`, `to_unconstrained` and
            `from_unconstrained`.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing(), method="vecchia")
            >>> model = fit.as_jax()
            >>> slopes = jax.grad(lambda params: model.rate(params).sum())(model.params)
            >>> print(slopes["maple"] > 0, slopes["scale"])
            True 0.0
        """
        return JaxFit(self._state)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with the columns that it uses, to a file that `load` reads.

        Args:
            path: The file. An older one is replaced only once the new one is whole.

        Example:
            >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
            >>> fit.save("oaks.fit")
            >>> jp.load("oaks.fit").params.equals(fit.params)
            True
        """
        from jaxpoisson.survey.saving.writer import save

        save(self._state, path)

    def simulate(
        self,
        n: int = 1,
        *,
        table: Table | None = None,
        conditional: bool = False,
        exact: bool = True,
        sweeps: int = SWEEPS,
        seed: int = 0,
    ) -> np.ndarray:
        """Simulate new surveys from the fitted model, with the parameters as known.

        Args:
            n: The number of surveys.
            table: The rows to simulate, as for `predict`.
            conditional: Whether to draw them given the observed counts.
            exact: Whether conditional draws come from Markov chains, with a warning if those
                disagree, and one at the start if they will be slow. False draws from the normal
                approximation to the latent fields' posterior that `predict` uses, which also works
                for huge counts.
            sweeps: The number of iterations of each chain, including its warm-up.
            seed: The surveys' seed. Fits to different counts draw independently with one seed.

        Returns:
            Counts, with a row for each survey and a column for each row of the table.

        Example:
            >>> trees = jp.datasets.lansing()
            >>> fit = jp.fit("blackoak ~ maple", trees)
            >>> fit.simulate(3).shape
            (3, 256)
            >>> fit.simulate(3, table=trees[:5].assign(y=60), conditional=True).shape
            (3, 5)
        """
        with self._doing("simulating"):
            return draws.simulate(self._state, n, table, conditional, exact, sweeps, seed)

    @contextmanager
    def _doing(self, activity: str, devices: Devices | None = None) -> Iterator[None]:
        """Run a block in double precision, with `activity` on the progress line if it is slow.

        It runs on `devices`, or else on those that the fit was given.
        """
        options = self._state.setup.options
        with working_on(devices or options.devices), doing(activity, options.progress):
            yield

    def __repr__(self) -> str:
        return repr(self._state)

    def _repr_html_(self) -> str:
        """Return the summary as HTML, which a notebook shows for the fit."""
        return self.summary().html()


def state_of(fit: Fit) -> FitState:
    """Return the `FitState` behind a `Fit`, for the other modules of the package."""
    return fit._state  # noqa: SLF001
