"""What each step of a pairwise or GEE fit gains: the same surveys, with the step on and off.

    python -m benchmarks.gains --rows finished.csv
    python -m benchmarks.gains --only long-range stations --surveys 1000

A step is turned off by patching the package's internals. Most steps change only the standard
errors, so their variants share one fit and one set of simulated fields.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.coverage import root, start_worker
from benchmarks.timing import report
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.inference.objective.pair_likelihood import PairLikelihood
from jaxpoisson.inference.optimize.stopping import Status
from jaxpoisson.inference.uncertainty import subsampling
from jaxpoisson.prediction.predictive.forecast import Forecast
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.survey.fitting import error_methods, setup, standard_errors
from jaxpoisson.survey.fitting import estimation as procedures
from jaxpoisson.survey.fitting.gee import equation, estimation
from jaxpoisson.survey.fitting.gee.group_effects import GroupEffects
from jaxpoisson.survey.fitting.gee.linearisation import Linearisation
from jaxpoisson.survey.fitting.small_sample import SmallSample
from jaxpoisson.survey.interface.fitted_model import state_of

SITES, KNOWN, NUGGET, SHAPE = 150, 100, 0.1, 2.0
TRUTH = {"Intercept": 0.7, "u": 0.0, "w": 0.3, "nugget": NUGGET}  # u is smooth in space, w is noise
ON = "on"  # the variant that has every step
Switch = Callable[[], AbstractContextManager[object]]


class Result(NamedTuple):
    """One quantity, as one variant estimated it from one survey."""

    variant: str
    quantity: str
    error: float
    stated: float = np.nan  # the standard error
    covered: float = np.nan  # 1 if the 95% interval holds the truth, and otherwise 0


# How each step is turned off.


def changing(owner: object, name: str, change: Callable[..., object]) -> Switch:
    """A switch under which `change` is given the original function, and then its arguments."""
    original = getattr(owner, name)
    return partial(patch.object, owner, name, lambda *args: change(original, *args))


def both(*switches: Switch) -> Switch:
    """A switch that turns off all the steps that these do."""

    @contextmanager
    def switch() -> Iterator[None]:
        with ExitStack() as stack:
            for each in switches:
                stack.enter_context(each())
            yield

    return switch


def linearised(change: Callable[[Linearisation], Linearisation]) -> Switch:
    """A switch that changes the linearisation of the estimating equation."""
    return changing(equation.Equation, "linearisation", lambda f, *args: change(f(*args)))


def windows(change: Callable[[np.ndarray, float], tuple[np.ndarray, float]]) -> Switch:
    """A switch that changes subsampling's variance and degrees of freedom."""
    return changing(error_methods, "window_variance", lambda f, *args: change(*f(*args)))


def without_variance_errors(original: Callable[..., np.ndarray], *args: object) -> np.ndarray:
    """Call `degrees_of_freedom` as if the groups' variances were known."""
    *others, shrinkage = args
    known = {label: x._replace(covariance=0 * x.covariance) for label, x in shrinkage.items()}
    return original(*others, known)


NO_BIAS = changing(SmallSample, "correction", lambda _, self, size: np.eye(size))
NO_DEGREES = changing(SmallSample, "degrees_of_freedom", lambda _, s, x: np.full(len(x), 1e12))
OF_ERRORS: dict[str, Switch] = {
    "bias correction": NO_BIAS,
    "degrees of freedom": NO_DEGREES,
    "both of those": both(NO_BIAS, NO_DEGREES),
    "raising": changing(equation, "_raised_covariance", lambda _, x, prior, axes, e: axes @ axes.T),
    "exact term and raising": linearised(lambda found: replace(found, covariance=None)),
    "other parameters": linearised(lambda found: replace(found, jacobian=0 * found.jacobian)),
    "centring factor": windows(lambda variance, dof: (variance * dof / (dof + 1), dof)),
    "windows' degrees of freedom": windows(lambda variance, dof: (variance, 1e12)),
    "floor": changing(Linearisation, "at_least_the_model", lambda _, self, joint: joint),
    "shifted grids": partial(patch.object, subsampling, "_SHIFTS", 1),
    "groups' degrees of freedom": changing(
        standard_errors, "degrees_of_freedom", without_variance_errors
    ),
    "missing information": changing(
        estimation, "with_missing_information", lambda _, *args: args[-2:]
    ),
}
OF_ESTIMATES: dict[str, Switch] = {
    "averaging": changing(
        GroupEffects,
        "draw_errors",
        lambda _, self, working, estimates, prior, power: (np.zeros((2, len(power))), 0 * prior.sd),
    ),
    # The corrections of skewness and variance vanish for effects of 0 and the power 3/4.
    "second order": changing(
        GroupEffects,
        "draw_errors",
        lambda f, self, working, estimates, prior, power: f(
            self, working, 0 * estimates, prior, np.full_like(power, 0.75)
        ),
    ),
    "damped effects": changing(GroupEffects, "for_correlations", lambda _, self, given: given),
    "distant pairs": changing(setup, "with_distant", lambda _, pairs: pairs),
    "station weights": changing(setup, "balanced", lambda _, pairs: pairs),
}


@contextmanager
def computed_once(owner: object, name: str) -> Iterator[None]:
    """Make a function return its first result from then on."""
    original, kept = getattr(owner, name), []

    def first(*args: object, **options: object) -> object:
        if not kept:
            kept.append(original(*args, **options))
        return kept[0]

    with patch.object(owner, name, first):
        yield


# The simulated surveys.


class Setting(NamedTuple):
    """A way to simulate a survey in the unit square and to fit it, and what to compare there."""

    surveys: int
    truth: str  # a family of the renewal field, or "lognormal"
    scale: float
    options: dict[str, object]
    steps: dict[str, tuple[str, ...]]  # the quantities by which each step is judged
    levels: int = 0  # of a group term
    sd: float = 0.0  # of its effects
    layout: str = "scattered"  # or "stations", one for each level; or "one busy station"
    trend: float = 0.0  # the rise of the log rate from west to east, which the formula lacks
    shape: float = SHAPE  # of a negative binomial field


def survey(setting: Setting, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate a table with the coordinates, the covariates u and w, a group g and the counts."""
    points = rng.random((SITES, 2))
    u, w = root(points, 0.3) @ rng.standard_normal(SITES), rng.standard_normal(SITES)
    level = np.arange(SITES) % max(setting.levels, 1)
    place = {
        "scattered": np.arange(SITES),
        "stations": level,
        "one busy station": np.where(np.arange(SITES) < 40, 0, np.arange(SITES)),
    }[setting.layout]
    table = pd.DataFrame(points[place], columns=["x", "y"]).assign(u=u[place], w=w, g=level)
    log_rate = TRUTH["Intercept"] + TRUTH["w"] * w + setting.trend * (table.x.to_numpy() - 0.5)
    log_rate += setting.sd * rng.standard_normal(SITES)[level]
    if setting.truth == "lognormal":
        log_rate += root(points, setting.scale) @ rng.standard_normal(SITES) - 0.5
        return table.assign(count=rng.poisson(np.exp(log_rate)))
    kernel = jp.kernels.Exponential(setting.scale)
    field = {
        "poisson": jp.PoissonField(kernel, NUGGET),
        "zip": jp.ZeroInflatedField(jp.PoissonField(kernel, NUGGET), -0.5, NUGGET),
        "negbin": jp.NegativeBinomialField(kernel, NUGGET, shape=setting.shape),
    }[setting.truth]
    key = jax.random.key(rng.integers(2**31))
    counts = jp.simulate(key, field, np.exp(log_rate), points[place], progress=False)
    return table.assign(count=np.asarray(counts))


def results(variant: str, fit: jp.Fit, setting: Setting) -> Iterator[Result]:
    """The error of each estimate. Those of the scale and the shape are on the log scale."""
    truth = TRUTH | {"scale": setting.scale, "shape": setting.shape, "sd_g": setting.sd}
    estimates, has_errors = fit.params, state_of(fit).errors is not None
    errors, intervals = (fit.bse, fit.conf_int()) if has_errors else (None, None)
    for name in estimates.index.intersection(list(truth)):
        error = estimates[name] - truth[name]
        if name in ("scale", "shape"):  # an estimate at 0 or infinity must not swamp the others
            error = np.log(np.clip(estimates[name] / truth[name], 0.05, 20))
        if has_errors:
            covered = intervals.lower[name] <= truth[name] <= intervals.upper[name]
            yield Result(variant, name, error, errors[name], float(covered))
        else:
            yield Result(variant, name, error)
    yield Result(variant, "ran away", float(state_of(fit).status is Status.RUNAWAY))
    if "sd_g" in estimates and has_errors and variant == ON:
        error = estimates["sd_g"] - setting.sd
        covered = abs(error) <= 1.96 * errors["sd_g"]
        yield Result("interval of the sd", "sd_g", error, errors["sd_g"], float(covered))


def fitted(setting: Setting, seed: int, rng: np.random.Generator) -> Iterator[Result]:
    """Fit one survey with every step, and then without each step of the setting in turn."""
    table = survey(setting, rng)
    formula = "count ~ w + (1 | g)" if setting.levels else "count ~ u + w"
    fit = partial(jp.fit, formula, table, seed=seed, progress=False, **setting.options)
    with (
        patch.object(procedures, "precompiling_errors", nullcontext),  # it simulates a dummy survey
        # The procedure of gee also fits a model with no equation, so one spy serves both.
        patch.dict(procedures.PROCEDURES, maximum=estimation.estimate),
        patch.object(error_methods, "_can_simulate", lambda *_: "floor" not in setting.steps),
        computed_once(error_methods, "simulated_counts"),
        computed_once(PairLikelihood, "scores_of"),
        patch.object(estimation, "combined_errors", wraps=estimation.combined_errors) as spy,
    ):
        whole = fit()
        yield from results(ON, whole, setting)
        for step in [step for step in setting.steps if step in OF_ERRORS and spy.called]:
            stages, maximum, solved, _ = spy.call_args.args
            with OF_ERRORS[step]():
                linear = None if solved is None else stages.equation.linearisation(solved)
                errors, shrinkage = estimation.combined_errors(stages, maximum, solved, linear)
            other = jp.Fit(replace(state_of(whole), errors=errors, shrinkage=shrinkage))
            yield from results(step, other, setting)
    for step in [step for step in setting.steps if step in OF_ESTIMATES]:
        with OF_ESTIMATES[step](), suppress(ValueError):
            yield from results(step, fit(se=None), setting)


def log_score(fit: jp.Fit, table: pd.DataFrame, plain_copula: bool = False) -> float:
    """Minus the mean log-probability of the counts after the first `KNOWN`, given those."""
    known, new = np.split(np.arange(SITES), [KNOWN])
    rate = np.exp(fit.params["Intercept"] + fit.params["w"] * table.w.to_numpy())
    counts = table["count"].to_numpy(float)
    latent_sites = LatentSites.of(fit.field, rate, jp.Sites(table[["x", "y"]]))
    if plain_copula:
        shares = np.ones(SITES), np.zeros(SITES), np.zeros(SITES)  # so that the correlation is ρ²
        latent_sites = replace(
            latent_sites, latent=eqx.tree_at(lambda x: x.factors, latent_sites.latent, shares)
        )
    posterior = Posterior(fit.field.kernel, latent_sites.select(known), counts[known], "auto", 32)
    return -np.mean(Forecast(posterior.at(latent_sites.select(new))).logpmf(counts[new]))


def predicted(setting: Setting, seed: int, rng: np.random.Generator) -> Iterator[Result]:
    """Fit part of a survey, and score the predictions of the rest with the step on and off."""
    table = survey(setting, rng)
    fit = partial(jp.fit, "count ~ w", table[:KNOWN], progress=False, **setting.options)
    first = fit()
    if "matched copula" in setting.steps:
        scores = log_score(first, table), log_score(first, table, plain_copula=True)
    else:  # a user who is warned of a runaway scale fits again by GEE
        ran_away = state_of(first).status is Status.RUNAWAY
        yield Result(ON, "ran away", float(ran_away))
        scores = log_score(fit(method="gee") if ran_away else first, table), log_score(first, table)
    for variant, score in zip([ON, *setting.steps], scores, strict=True):
        yield Result(variant, "log score", score)


SMALL_SAMPLE = dict.fromkeys(["bias correction", "degrees of freedom"], ("Intercept", "u"))
BOTH = {"both of those": ("Intercept", "u")}
RAISING = {"raising": ("u", "w")}
EXACT = {"exact term and raising": ("u", "w")}
OTHERS = {"other parameters": ("Intercept",)}
WINDOWS = dict.fromkeys(
    ["centring factor", "windows' degrees of freedom", "shifted grids"], ("Intercept", "w")
)
FLOOR = {"floor": ("Intercept", "u", "w")}
DISTANT = {"distant pairs": ("scale", "u")}
DISTANT_WITH_TREND = {"distant pairs": ("ran away", "u")}
WEIGHTS = {"station weights": ("Intercept", "scale")}
SD_INTERVAL = {"interval of the sd": ("sd_g",)}
GROUP_DEGREES = {"groups' degrees of freedom": ("Intercept",)} | SD_INTERVAL
EFFECTS = dict.fromkeys(["averaging", "second order", "damped effects"], ("sd_g", "w"))
SECOND_ORDER = {"second order": ("sd_g", "w")}
EFFECTS_ON_SHAPE = dict.fromkeys(["averaging", "second order"], ("sd_g", "shape"))
MISSING = {"missing information": ("sd_g", "shape")} | SD_INTERVAL
COPULA, RUNAWAY = {"matched copula": ("log score",)}, {"runaway check": ("log score",)}

GEE, NEGBIN = {"method": "gee"}, {"family": "negbin"}
ZIP = {"family": "zip", "replicates": 100}
NO_ERRORS, ROUGH_ERRORS = {"se": None}, {"replicates": 50}
SETTINGS = {
    "long-range": Setting(300, "poisson", 0.3, {}, SMALL_SAMPLE | BOTH),
    "gee": Setting(100, "poisson", 0.15, GEE, RAISING | EXACT),
    "overdispersed": Setting(100, "negbin", 0.15, GEE, RAISING | EXACT),
    "heavy-tails": Setting(80, "lognormal", 0.15, GEE | NEGBIN | ROUGH_ERRORS, BOTH | RAISING),
    "zeros": Setting(60, "zip", 0.1, GEE | ZIP, OTHERS),
    "zeros-short": Setting(100, "zip", 0.03, GEE | ZIP, OTHERS),
    "windows": Setting(200, "poisson", 0.05, {"se": "subsampling"}, WINDOWS),
    "skewed-windows": Setting(150, "negbin", 0.1, GEE | NEGBIN, FLOOR, shape=0.1),
    "few-levels": Setting(70, "poisson", 0.1, ROUGH_ERRORS, GROUP_DEGREES, 5, 0.5),
    "small-levels": Setting(35, "poisson", 0.2, NO_ERRORS, EFFECTS, 50, 0.8),
    "tiny-levels": Setting(40, "poisson", 0.2, NO_ERRORS, SECOND_ORDER, 120, 1.2),
    "small-negbin": Setting(12, "negbin", 0.1, NEGBIN | NO_ERRORS, EFFECTS_ON_SHAPE, 50, 0.8),
    "stations": Setting(24, "negbin", 0.1, NEGBIN | ROUGH_ERRORS, MISSING, 25, 0.5, "stations"),
    "distant": Setting(200, "poisson", 0.3, GEE | NO_ERRORS, DISTANT),
    "trend": Setting(40, "poisson", 0.1, GEE | NO_ERRORS, DISTANT_WITH_TREND, trend=3),
    "busy-station": Setting(100, "poisson", 0.1, NO_ERRORS, WEIGHTS, layout="one busy station"),
    "predict-poisson": Setting(60, "poisson", 0.3, NO_ERRORS, COPULA),
    "predict-negbin": Setting(60, "negbin", 0.3, NEGBIN | NO_ERRORS, COPULA),
    "predict-lognormal": Setting(60, "lognormal", 0.15, NEGBIN | NO_ERRORS, COPULA),
    "predict-trend": Setting(60, "poisson", 0.1, NO_ERRORS, RUNAWAY, trend=3),
}


def outcome(name: str, seed: int) -> pd.DataFrame:
    """All the results of one survey. If its fit fails, there is a row that says so."""
    setting, rng = SETTINGS[name], np.random.default_rng([seed, *name.encode()])
    try:
        found = list((predicted if name.startswith("predict") else fitted)(setting, seed, rng))
    except ValueError:
        found = [Result(ON, "failed", 1.0)]
    return pd.DataFrame(found).assign(setting=name, seed=seed)


# The tables.


def with_error(values: np.ndarray, digits: int) -> str:
    """The mean of some paired differences, and its Monte Carlo standard error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):+.{digits}f} ± {error:.{digits}f}".replace("-", "−")


def rms(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(values**2)))


def of_intervals(off: pd.DataFrame, on: pd.DataFrame) -> list[str]:
    """Coverage; the median standard error over the RMSE; and the ratio of its quartiles."""
    coverage = f"{off.covered.mean():.1%}, {on.covered.mean():.1%}"
    ratios = ", ".join(f"{x.stated.median() / rms(x.error):.2f}" for x in (off, on))
    noise = ", ".join(f"{x.stated.quantile(0.75) / x.stated.quantile(0.25):.2f}" for x in (off, on))
    return [coverage, with_error(100 * (on.covered - off.covered), 1), ratios, noise]


def of_estimates(off: pd.DataFrame, on: pd.DataFrame) -> list[str]:
    """Bias and RMSE. The error of the gain in RMSE comes from the delta method."""
    before, after = rms(off.error), rms(on.error)
    gains = before - after + (off.error**2 / before - on.error**2 / after - before + after) / 2
    bias = f"{off.error.mean():.3f}, {on.error.mean():.3f}".replace("-", "−")
    shift = with_error(on.error - off.error, 3)
    return [bias, shift, f"{before:.3f}, {after:.3f}", with_error(gains, 3)]


def of_scores(off: pd.DataFrame, on: pd.DataFrame) -> list[str]:
    """The mean of a figure of which less is better."""
    return [f"{off.error.mean():.3f}, {on.error.mean():.3f}", with_error(off.error - on.error, 3)]


def summarise(rows: pd.DataFrame) -> None:
    """Print each comparison, over the surveys in which both of its variants gave a result."""
    headers = {
        of_intervals: ["coverage: off, on", "gain in points", "stated over true", "spread"],
        of_estimates: ["bias: off, on", "change", "RMSE: off, on", "gain"],
        of_scores: ["mean: off, on", "gain"],
    }
    tables, counts = {measure: [] for measure in headers}, []
    for name, found in rows.groupby("setting", sort=False):
        by_seed = {key: x.set_index("seed") for key, x in found.groupby(["variant", "quantity"])}
        totals = found[found.variant == ON].groupby("quantity").error.sum()
        cells = [found.seed.nunique(), totals.get("failed", 0), totals.get("ran away", 0)]
        counts.append([name, *(f"{x:.0f}" for x in cells)])
        if name == "gee":  # the two variants differ only in whether the first term is simulated
            simulated, exact = (by_seed[step, "w"].stated for step in [*EXACT, *RAISING])
            print(f"Simulating moves the error of w by {np.log(simulated / exact).std():.1%} (sd).")
        for step, quantities in SETTINGS[name].steps.items():
            for quantity in quantities:
                off, on = by_seed[step, quantity].align(by_seed[ON, quantity], "inner", axis=0)
                measure = of_estimates if step in OF_ESTIMATES else of_intervals
                measure = of_scores if quantity in ("log score", "ran away") else measure
                tables[measure].append([step, name, quantity, f"{len(on)}", *measure(off, on)])
    report("Fits", ["setting", "surveys", "failed", "ran away"], counts)
    for title, measure in zip(["Intervals", "Estimates", "Scores"], headers, strict=True):
        report(title, ["step", "setting", "of", "surveys", *headers[measure]], tables[measure])


def main(names: list[str], surveys: int | None, path: Path | None) -> None:
    """Run the settings. Surveys that are already in the file at `path` are not fitted again."""
    parts = [pd.read_csv(path)] if path and path.exists() else []
    finished = {case for part in parts for case in zip(part.setting, part.seed, strict=True)}
    cases = [(name, seed) for name in names for seed in range(surveys or SETTINGS[name].surveys)]
    for case in [case for case in cases if case not in finished]:
        parts.append(outcome(*case))
        if path:
            parts[-1].to_csv(path, mode="a", index=False, header=len(parts) == 1)
    summarise(pd.DataFrame(cases, columns=["setting", "seed"]).merge(pd.concat(parts)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.gains", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--surveys", type=int, help="for each setting, in place of its own number")
    parser.add_argument("--rows", type=Path, help="a CSV file that keeps each survey's results")
    arguments = parser.parse_args()
    start_worker()
    main(arguments.only, arguments.surveys, arguments.rows)
