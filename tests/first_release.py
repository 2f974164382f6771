"""A program written for release 0.1.0, which uses all its public names and flags.

Do not adapt it to a later release. Run as a script under 0.1.0, it printed
`data/first_release.json`. Of anything that rests on seeded draws, only the shape is recorded.
"""

import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist

import jaxpoisson as jp
from jaxpoisson.cli.main import main

TREES = jp.datasets.lansing()
XY, COUNTS = TREES[["x", "y"]].to_numpy()[:48], TREES.hickory.to_numpy()[:48]
NEW = {"x": [100.0, 500.0], "y": [800.0, 450.0], "maple": [0, 3]}
OPTIONS = {"max_distance": 120, "fixed": {"nugget": 0}}


class Rational(jp.kernels.Isotropic):
    scale: float

    def __call__(self, distance):
        return 1 / (1 + distance / self.scale)


class Cross(jp.kernels.Kernel):
    scale: float

    def correlation(self, lag):
        return jnp.exp(-(abs(lag.offset[0]) + lag.distance) / self.scale)


def tables():
    fit = jp.fit("blackoak ~ maple", TREES, coords=("x", "y"), replicates=50, seed=1, **OPTIONS)
    fit.save("oaks.fit")
    TREES.to_csv("trees.csv", index=False)
    many = jp.fit_many("~ 1", jp.read_survey("trees.csv"), ["hickory", "maple"], se=None, **OPTIONS)
    sids = jp.fit(
        "count ~ 1",
        jp.datasets.nc_sids(),
        coords=("lon", "lat"),
        metric="great_circle",
        exposure="exposure",
        se=None,
    )
    checked = jp.cross_validate(fit, "kfold", folds=2, level=0.8, seed=1, progress=False)
    drawn = [
        fit.bse,
        fit.conf_int(0.9)[["lower", "upper"]],
        fit.cov_params(),
        fit.aic,
        fit.bic,
        fit.simulate(3, seed=1),
        fit.residuals("quantile", seed=1),
        fit.coverage(simulations=20),
        fit.variogram(residuals=True, simulations=20),
        checked.scores,
        checked.predictions["mean"],
        jp.compare([fit], "blocks", folds=2),
        fit.predict_total(NEW, 0.8)[["mean", "mse", "lower", "upper"]],
    ]
    plots = [
        jp.plots.data(TREES, "maple"),
        jp.plots.prediction(fit, TREES, exceed=0),
        jp.plots.uncertainty(fit, TREES),
        jp.plots.variogram(fit, simulations=20),
        jp.plots.residuals(fit, "pearson"),
        jp.plots.rootogram(fit),
        *np.ravel(jp.plots.diagnostics(fit)),
        jp.plots.correlation(fit.field, 2.0),
        jp.plots.bivariate(fit.field, 2.0, 50.0, max_count=5),
    ]
    plt.close("all")
    return {
        "params": [fit.params, jp.load("oaks.fit").params, fit.field.kernel.scale],
        "fit": [fit.loglik, fit.n_pairs, fit.converged, len(fit.index), isinstance(fit, jp.Fit)],
        "text": ["gradient" in fit.message, "Intercept" in str(fit.summary())],
        "others": [many[0].params, many[1].params, sids.params["Intercept"], sids.loglik],
        "predict": fit.predict(NEW, 0.8, exceed=[1])[["mean", "mse", "lower", "upper", "exceed_1"]],
        "linear": fit.predict(NEW, linear=True, method="local", neighbors=8),
        "checks": [fit.residuals("pearson")[:5], fit.rootogram()],
        "variogram": jp.variogram(COUNTS, XY, max_distance=300, bins=3),
        "drawn": [np.shape(x) for x in drawn],
        "plots": [ax.has_data() for ax in plots],
    }


def arrays():
    key, kernel = jax.random.key(0), jp.kernels.Exponential(100.0)
    field, pairs = jp.PoissonField(kernel, 0.1), jp.find_pairs(XY, 120, neighbors=None)

    def model(params, covariates):
        field = jp.PoissonField(jp.kernels.Exponential(jnp.exp(params[1])))
        return field, jnp.exp(params[0] + covariates)

    offset = np.zeros(len(XY))
    found = jp.estimate(model, jnp.array([0.0, 4.0]), COUNTS, pairs, offset)
    errors = jp.sandwich(key, model, found.params, COUNTS, pairs, offset, replicates=20)
    drawn = [
        jp.simulate(key, field, 2.0, XY, (3,), exact=True),
        found.steps,
        found.message,
        errors.std_errors,
        errors.covariance,
        errors.variability,
    ]
    return {
        "pair": [jp.bivariate_logpmf(3, 1, 2.0, 1.5, 0.7, shape) for shape in (None, 2.0)],
        "correlation": [jp.count_correlation(0.7, 2.0), jp.count_correlation(0.7, 2.0, 3.0)],
        "pairs": [
            len(pairs),
            pairs.i.sum() + pairs.j.sum(),
            pairs.distance.sum(),
            pairs.time_lag.sum(),
        ],
        "loglik": [jp.pairwise_loglik(field, 2.0, COUNTS, x) for x in (pairs, pairs.shard())],
        "krige": list(jp.krige(field, 2.0, COUNTS, XY, 2.0, XY[:2] + 9)),
        "estimate": [found.params, found.loglik, found.status, found.converged, errors.curvature],
        "drawn": [np.shape(x) for x in drawn],
    }


def fields_and_kernels():
    k, near = jp.kernels, XY[:2]
    a, b = k.Exponential(100.0), k.Askey(300.0, power=3)
    in_space = [
        a,
        b,
        k.Matern32(50.0),
        k.Matern52(50.0),
        k.Matern(50.0, smoothness=1.2),
        k.PoweredExponential(90.0, power=1.5),
        k.Cauchy(90.0, decay=2.0),
        k.Spherical(300.0),
        k.Wendland(300.0, smoothness=1.0),
        k.Anisotropic(a, angle=0.4, ratio=0.3),
        k.Sum(a, b, weight=0.3),
        k.Product(a, b),
        a + b,
        a * b,
        Rational(80.0),
        Cross(200.0),
    ]
    timed = jp.Sites(near, time=np.array([0.0, 1.0]), metric="euclidean")
    areas = jp.Sites(np.array([0, 1]), metric=jp.Graph({0: [1], 1: [0, 2], 2: [1]}))
    cases = [(kernel, near) for kernel in in_space] + [
        (k.Separable(a, k.Exponential(2.0)), timed),
        (k.Gneiting(100.0, 2.0, interaction=0.3), timed),
        (k.CAR(dependence=0.8), areas),
    ]
    fields = [
        jp.NegativeBinomialField(a, 0.1, shape=2.0),
        jp.ZeroInflatedField(jp.PoissonField(a), zero_probit=-0.5, zero_nugget=0.2),
        jp.CopulaField(a, 0.1, shape=2.0, zero_probit=-0.5),
        jp.LogGaussianField(a, 0.1, variance=0.5),
    ]
    waits, general = jp.ExponentialField(a), jp.RenewalField(a, waiting="weibull", shape=1.5)
    return {
        "kernels": [jp.covariance(jp.PoissonField(x), 2.0, sites)[0, 1] for x, sites in cases],
        "fields": [jp.covariance(field, 2.0, near)[0] for field in fields],
        "waits": [
            waits.bivariate_logpdf(0.5, 1.0, 2.0, 1.0, 0.6),
            waits.line_logpdf(np.array([0.5, 1.0]), 2.0, np.array([0.0, 60.0])),
        ],
        "drawn": [jp.simulate(jax.random.key(0), x, 2.0, near).shape for x in (waits, general)],
    }


def bayesian():
    key, pairs = jax.random.key(0), jp.find_pairs(XY, 120)
    field = jp.PoissonField(jp.kernels.Exponential(100.0))

    def model(counts):
        rate = numpyro.sample("rate", dist.LogNormal(0, 1))
        numpyro.sample("counts", jp.numpyro.Pairwise(field, rate, pairs), obs=counts)

    adjusted = jp.numpyro.adjust(model, key, COUNTS, adjustment="magnitude", replicates=20)
    adjusted_trace, rival = (
        numpyro.handlers.trace(numpyro.handlers.seed(x, 0)).get_trace(*args)
        for x, args in ((adjusted, [COUNTS]), (jp.numpyro.log_gaussian, [XY, COUNTS]))
    )
    counts = jp.numpyro.Pairwise(field, 2.0, pairs, weight=0.5)
    return {
        "pairwise": [counts.log_prob(COUNTS), counts.mean[0], counts.variance[0]],
        "mode": adjusted.mode["rate"],
        "sites": ["adjusted_pairwise_likelihood" in adjusted_trace, "intercept" in rival],
        "drawn": counts.sample(key, (2,)).shape,
    }


def run(line, *more):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as output:
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
    assert status == 0
    output.seek(0)
    return output.read()


def command():
    dates = np.where(np.arange(len(TREES)) % 3, "01/02/2024", "02/02/2024")
    table = TREES.assign(date=dates, area=1.5, maple=[-999, *TREES.maple[1:]])
    table.to_csv("trees.csv", sep=";", decimal=",", encoding="cp1250", index=False)
    table[1:4].to_excel("new.xlsx", sheet_name="June", index=False)
    reading = "--encoding cp1250 --delimiter ; --decimal , --missing -999"
    printed = run(
        f"fit trees.csv --formula blackoak~maple --save a.fit --plot a.png --json {reading} "
        "--dayfirst --coords x,y --time date --exposure area --metric euclidean --family zip "
        "--dependence renewal --zero-formula ~1 --kernel exponential --max-lag 2D --neighbors 6 "
        "--fixed nugget=0,zero_nugget=0.5,time_scale=3 --start scale=100 --method pairwise "
        "--se sandwich --replicates 20 --draws 128 --tolerance 1e-8 --max-steps 300 --seed 1"
    )
    run("predict a.fit new.xlsx --sheet June --dayfirst --level 0.8 --exceed 1 --output a.csv")
    total = run("predict a.fit new.xlsx --total --monthfirst")
    summary = run(f"fit trees.csv --formula blackoak~1 --max-distance 120 --se none {reading}")
    run("demo --plot demo.png")
    found = json.loads(printed)
    keys = "bse", "lower", "upper", "aic", "bic", "message", "notes"
    return {
        "params": list(found["params"].values()),
        "fit": [found[key] for key in ("loglik", "converged", "n_sites", "n_pairs")],
        "keys": [key in found for key in keys],
        "predict": pd.read_csv("a.csv")[["mean", "mse", "lower", "upper", "exceed_1"]],
        "drawn": pd.read_csv(io.StringIO(total))[["mean", "mse", "lower", "upper"]].shape,
        "text": ["Intercept" in summary, run("--version").startswith("jaxpoisson ")],
        "files": [Path(name).exists() for name in ("a.png", "demo.png")],
    }


def signatures():
    """Each argument's place, or None if it goes by name only, and its default."""
    modules = jp, jp.kernels, jp.plots, jp.numpyro, jp.datasets
    members = {f"{x.__name__}.{name}": getattr(x, name) for x in modules for name in x.__all__}
    members |= {f"Fit.{name}": x for name, x in vars(jp.Fit).items() if not name.startswith("_")}
    return {
        f"{name}({x.name})": [
            place if x.kind is x.POSITIONAL_OR_KEYWORD else None,
            None if x.default is x.empty else repr(x.default),
        ]
        for name, member in members.items()
        if callable(member) and member is not jp.Fit
        for place, x in enumerate(inspect.signature(member).parameters.values())
    }


def numbers(value):
    """Nested results as one flat list."""
    if isinstance(value, list | tuple):
        return [number for part in value for number in numbers(part)]
    return np.ravel(np.asarray(value, float)).tolist()


PARTS = {part.__name__: part for part in (tables, arrays, fields_and_kernels, bayesian, command)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = {
            name: {label: numbers(value) for label, value in part().items()}
            for name, part in PARTS.items()
        }
    print(json.dumps(results | {"signatures": signatures()}))
