"""The function `fit`, which fits a random field to a table of counts."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxpoisson.arrays import ArrayInput
from jaxpoisson.fields.families import Build
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.kernels import Kernel
from jaxpoisson.messages import warn
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.runtime.progress import doing
from jaxpoisson.survey.data.columns import read_counts
from jaxpoisson.survey.data.dates import are_seasons
from jaxpoisson.survey.data.formula.response import response
from jaxpoisson.survey.data.formula.syntax import parse
from jaxpoisson.survey.data.model_frame import ModelFrame, Table, as_table
from jaxpoisson.survey.fitting.estimation import fit_counts
from jaxpoisson.survey.fitting.gee.calibration import obstacle_to_calibration
from jaxpoisson.survey.fitting.options import Options
from jaxpoisson.survey.fitting.plausibility import check_survey, redundant_groups
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.standard_errors import require_method
from jaxpoisson.survey.interface.fitted_model import Fit
from jaxpoisson.survey.results.family_notes import family_warnings

if TYPE_CHECKING:
    import optax


def fit(
    formula: str,
    table: Table,
    *,
    coords: str | Sequence[str] | None = None,
    time: str | None = None,
    spatiotemporal: str | None = None,
    share_scale: bool = True,
    exposure: str | None = None,
    trials: str | None = None,
    metric: str | Graph = "euclidean",
    family: str | Build = "poisson",
    dependence: str | None = None,
    zero_formula: str | None = None,
    dispersion_formula: str | None = None,
    kernel: str | Kernel | None = None,
    max_distance: float | None = None,
    max_lag: float | str | datetime.timedelta | np.timedelta64 | None = None,
    neighbors: int | None = None,
    pair_weights: Callable[[Pairs], ArrayInput] | None = None,
    method: str | None = None,
    draws: int = 128,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    tolerance: float = 1e-7,
    max_steps: int | None = None,
    se: str | None = "auto",
    replicates: int | None = None,
    calibrate: bool | None = None,
    seed: int = 0,
    progress: bool = True,
    devices: Sequence[jax.Device] | None = None,
) -> Fit:
    """Fit a random field to a table of counts, in double precision.

    Args:
        formula: The counts and the model for their log rate, such as "count ~ depth + C(gear)"
            or "count ~ s(depth) + (1 | vessel)".
        table: A pandas or Polars DataFrame, a dict of columns, or a GeoDataFrame of points. Rows
            with a missing value in a column that the model uses are dropped, with a warning.
        coords: Names of one to three coordinate columns, or of the area labels on a graph. The
            default is ("x", "y"), or the points of a GeoDataFrame.
        time: Name of a column of numbers or dates, for a space-time model. Dates count in days,
            and seasons such as 2003-04 in years.
        spatiotemporal: For a survey that is repeated, as each year. The field then has a lasting
            part, whose share is the parameter `persistent`, and a part that is new at each time
            ("iid") or that fades with time ("ar1"). By default the whole field fades.
        share_scale: Whether those two parts have one spatial kernel. If not, the lasting part has
            its own parameters, such as `persistent_scale`.
        exposure: Name of a column of area or effort, which multiplies the rate.
        trials: For the binomial family, the name of a column with each row's number of trials. The
            default is 1, for presence.
        metric: "euclidean"; "great_circle" or "chordal", for (longitude, latitude) in degrees and
            distances in km; or a `Graph` of areas.
        family: The distribution of a count. It is "poisson"; "negbin" (also called "nbinom2") or
            "nbinom1" for counts that vary more; "erlang" for counts that vary less; "zip" or "zinb"
            for excess zeros; "hurdle_poisson" or "hurdle_negbin" for zeros with a model of their
            own; or "truncated_poisson" or "truncated_negbin" if zeros were not recorded.
            With "binomial" the counts are successes, and the formula gives their log odds. For a
            field of your own, pass a class or function that builds it from a kernel.
        dependence: "renewal", the field of the reference below, which counts renewals whose waiting
            times are correlated between sites; "copula", a Gaussian copula; or "lognormal", Poisson
            counts with a Gaussian log rate. The default is "renewal", or "copula" for a model that
            only the copula has.
        zero_formula: The model for the probit of an excess zero, or in a hurdle family of any zero,
            such as "~ depth".
        dispersion_formula: The model for the log of the shape of a negative binomial copula, such
            as "~ gear". A larger shape means less variation. Smooths and groups in it need
            method="vecchia".
        kernel: The correlation function of the latent Gaussian fields: a name, or a kernel whose
            values are start values. The default is "exponential", or "car" on a graph.
        max_distance, max_lag, neighbors: Which pairs of rows enter the pairwise likelihood, as in
            `find_pairs`. With dates, `max_lag` can also be a duration such as "14D". Vecchia's
            likelihood takes only `neighbors`, the number of earlier sites from which each count is
            predicted, which is 16 by default.
        pair_weights: A function from those pairs to their weights, such as
            `lambda pairs: np.exp(-pairs.distance / 100)`. Their `i` and `j` number the rows used.
        method: "pairwise", the pairwise likelihood; "vecchia", a likelihood of the whole survey,
            which we recommend for real surveys; "gee", the pairwise likelihood and then GEE for the
            coefficients; "gaussian_pairwise" or "gaussian_ml", which treat the counts as normal
            with the model's means and covariances; or "ml", the full likelihood, which a
            renewal field has for the families "poisson" and "zip". The default is "pairwise", or
            "gee" if the formula has a smooth or group effects.
        draws: The number of draws that simulate a copula's full likelihood. A renewal field's has
            eight particles for each.
        fixed: Values to hold, by name, such as {"nugget": 0}.
        start: Values to start from, by name. The rest come from the data.
        optimizer: Any optax optimiser. The default is L-BFGS.
        tolerance: The fit has converged when no component of the log-likelihood's gradient, in the
            optimiser's rescaled parameters, exceeds this times the absolute log-likelihood.
        max_steps: The most optimiser steps: 500 by default, or 10,000 with your own optimiser.
        se: The method of the standard errors: "sandwich", "subsampling", "bootstrap" or None.
            "auto" is the sandwich unless its simulations would be too costly, and then subsampling.
            The methods "vecchia" and "ml" use their curvature in place of the sandwich.
        replicates: Simulated fields for the sandwich or the bootstrap. The default is 200, or 500
            for the sandwich of a Poisson or zero-inflated Poisson renewal field.
        calibrate: Whether predictions may use other values of the kernel's parameters, the nugget
            and the shape, if those predict the survey's own counts clearly better. It changes no
            estimate. By default they may with method="gee", except with groups or on a graph.
        seed: Seed of the simulations, and of the draws.
        progress: Whether this call, and later ones on the fit, show what they are doing when they
            take over two seconds, on a terminal or in a notebook.
        devices: The JAX devices on which the fit and its results are worked out. They share the
            pairs and the simulations, and the first does the rest. By default a large fit uses all
            of this process's. Pass `jax.devices()` in every process to use all under
            `jax.distributed`.

    Returns:
        A `Fit`, which holds the estimates and has methods to summarise, predict and simulate.

    Raises:
        ValueError: For bad input, naming the cause. A fit that does not converge is returned with
            a `RuntimeWarning`.

    Example:
        >>> fit = jp.fit("blackoak ~ maple", jp.datasets.lansing())
        >>> print(fit.params["maple"].round(2), fit.converged)
        -0.32 True

    References:
        Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the American
        Statistical Association, doi:10.1080/01621459.2022.2140053.
    """
    options = Options(
        coords=coords,
        time=time,
        spatiotemporal=spatiotemporal,
        share_scale=share_scale,
        exposure=exposure,
        trials=trials,
        metric=metric,
        family=family,
        dependence=dependence,
        zero_formula=zero_formula,
        dispersion_formula=dispersion_formula,
        kernel=kernel,
        max_distance=max_distance,
        max_lag=max_lag,
        neighbors=neighbors,
        method=method,
        draws=draws,
        fixed=fixed,
        start=start,
        optimizer=optimizer,
        tolerance=tolerance,
        max_steps=max_steps,
        se=se,
        replicates=replicates,
        calibrate=calibrate,
        seed=seed,
        progress=progress,
        devices=devices,
        pair_weights=pair_weights,
    )
    if not isinstance(formula, str):
        raise ValueError("the first argument is a formula, as in fit('count ~ 1', table).")
    frame = read_frame(formula, table, options)
    values = response(parse(formula, frame.table.columns), formula, frame.table)
    counts = read_counts(values)
    with working_on(options.devices), doing("fitting", progress):
        setup = setup_of(formula, frame, options)
        state = fit_counts(setup, str(values.name), counts)
        for message in family_warnings(state):
            warn(message)
    result = Fit(state)
    if not result.converged:
        warn(f"the fit did not converge: {result.message}.", RuntimeWarning)
    return result


def read_frame(
    formula: str, table: Table, options: Options, extra: Sequence[str] = ()
) -> ModelFrame:
    """Return the columns of `table` that a fit needs, without the rows in which one is missing.

    Those are the columns that the formulas and `options` name, and any `extra` ones.
    """
    if options.pair_weights is not None and not callable(options.pair_weights):
        raise ValueError("pair_weights takes a function, such as lambda pairs: 1 / pairs.distance.")
    table = as_table(table)
    formulas = [parse(text, table.columns) for text in options.formulas(formula).values()]
    names = [name for parsed in formulas for name in parsed.columns]
    roles = {"time=": options.time, "exposure=": options.exposure, "trials=": options.trials}
    frame = ModelFrame.learn(table, options.coords, roles, [*names, *extra])
    seasons = options.time is not None and are_seasons(frame.table[options.time])
    return replace(frame, seasons=seasons)


def setup_of(formula: str, frame: ModelFrame, options: Options) -> FitSetup:
    """Return the set-up of a fit, which is all that does not depend on the counts.

    It warns of likely mistakes in the input, such as degrees used as planar coordinates. It also
    warns of a group term that is redundant beside another term, and holds its standard deviation at
    0 unless that is fixed.
    """
    setup = FitSetup.learn(formula, frame, options)
    require_method(setup)
    if options.calibrate and (cause := obstacle_to_calibration(setup)):
        raise ValueError(f"calibrate=True cannot be used here, since {cause}.")
    held: dict[str, float] = {}
    for name, cause in redundant_groups(setup).items():
        if name not in setup.parameters.fixed_sd:
            held[name], cause = 0.0, f"{cause}, and {name} is held at 0"
        warn(f"{cause}. Keep one of the two.")
    if held:
        fixed = setup.parameters.checked("fixed", options.fixed) | held
        setup = FitSetup.learn(formula, frame, replace(options, fixed=fixed))
    check_survey(setup)
    return setup
