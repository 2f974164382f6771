"""The Erlang field, and the copula's truncated, hurdle and linear negative binomial families.

python -m benchmarks.families erlang       recovery of the order, and coverage
python -m benchmarks.families others       the same for the copula's families
python -m benchmarks.families agreement --data FOLDER    beside glmmTMB
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxpoisson as jp
from benchmarks.coverage import root
from benchmarks.groups import glmmtmb
from benchmarks.timing import one_process_a_core, report

SITES, NUGGET = 300, 0.1
TRUTH = {"Intercept": 1.0, "u": 0.4, "w": -0.3}  # u is smooth in space, and w is not
# The further true values of each of the copula's models. A shape of 2 has the log 0.69.
OTHERS = {
    "erlang": {"order": 2.5},
    "nbinom1": {"shape": 0.5},
    "truncated_poisson": {},
    "truncated_negbin": {"shape": 2.0},
    "hurdle_poisson": {"zero_Intercept": -0.5, "zero_w": 0.4},
    "hurdle_negbin": {"zero_Intercept": -0.5, "zero_w": 0.4, "shape": 2.0},
    "negbin": {"log_shape_Intercept": 0.7, "log_shape_w": 0.5},
}


def survey(seed: int, scale: float) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The covariates, the true rates, and a square root of the Gaussian field's correlations."""
    rng = np.random.default_rng(seed)
    points = rng.random((SITES, 2))
    table = pd.DataFrame(points, columns=["x", "y"])
    table["u"], table["w"] = root(points, 0.2) @ rng.normal(size=SITES), rng.normal(size=SITES)
    smooth = root(points, scale)
    factor = np.linalg.cholesky((1 - NUGGET) * smooth @ smooth.T + NUGGET * np.eye(SITES))
    rate = np.exp(TRUTH["Intercept"] + TRUTH["u"] * table.u + TRUTH["w"] * table.w)
    return table, rate.to_numpy(), factor


def erlang_survey(order: float, seed: int) -> pd.DataFrame:
    """Counts from the Erlang field's construction, in NumPy."""
    (table, rate, factor), rng = survey(seed, 0.2), np.random.default_rng([seed, 1])
    k = np.floor(order + rng.random(SITES)).astype(int)
    left, arrivals = k * rate, np.zeros(SITES, int)
    while (left >= 0).any():
        left -= ((factor @ rng.normal(size=(SITES, 2))) ** 2).mean(axis=1)
        arrivals += left >= 0
    return table.assign(count=(arrivals + rng.integers(k)) // k)


def copula_survey(family: str, seed: int) -> pd.DataFrame:
    """Counts from a Gaussian copula, with margins that are built from SciPy's."""
    (table, rate, factor), true = survey(seed, 0.1), OTHERS[family]
    rank = stats.norm.cdf(factor @ np.random.default_rng([seed, 1]).normal(size=SITES))
    if family == "erlang":
        y, k = np.arange(200)[:, None], (2, 3)
        below = [stats.poisson.cdf((y + 1) * n - 1 - u, n * rate) / n for n in k for u in range(n)]
        return table.assign(count=(np.sum(below, axis=0) / 2 < rank).sum(axis=0))
    shape = true.get("shape", 1e8) * (rate if family == "nbinom1" else 1)
    if "log_shape_w" in true:
        shape = np.exp(true["log_shape_Intercept"] + true["log_shape_w"] * table.w)
    margin, zero = stats.nbinom(shape, shape / (shape + rate)), 0.0
    if family.startswith("hurdle"):
        zero = stats.norm.cdf(true["zero_Intercept"] + true["zero_w"] * table.w)
    if family.startswith(("hurdle", "truncated")):
        counts = margin.isf(margin.sf(0) * np.minimum((1 - rank) / (1 - zero), 1))
        return table.assign(count=np.where(rank < zero, 0, counts))
    return table.assign(count=margin.ppf(rank))


def outcome(job: tuple[str | float, int]) -> dict[str, float]:
    """Each parameter's estimate, and whether its 95% interval covers the truth."""
    model, seed = job
    if isinstance(model, str):
        table, truth = copula_survey(model, seed), TRUTH | OTHERS[model]
        options = {"family": model, "dependence": "copula"}
        options |= {"zero_formula": "~ w"} if "zero_w" in truth else {}
        options |= {"dispersion_formula": "~ w"} if "log_shape_w" in truth else {}
    else:
        table, truth = erlang_survey(model, seed), TRUTH | {"order": model}
        options = {"family": "erlang"}
    with warnings.catch_warnings(action="ignore"):
        fit = jp.fit("count ~ u + w", table, seed=seed, progress=False, **options)
    found = {name: fit.params[name] for name in truth} | {"converged": fit.converged}
    if fit.converged:
        bounds = fit.conf_int().loc[list(truth)]
        is_covered = pd.Series(truth).between(bounds.lower, bounds.upper)
        return found | {f"covers {name}": x for name, x in is_covered.items()}
    return found | {f"covers {name}": False for name in truth}


def recovery(models: list[str | float], args: argparse.Namespace) -> None:
    rows = []
    with one_process_a_core() as pool:
        for k, model in enumerate(models):
            jobs = [(model, 1000 * k + seed) for seed in range(args.size)]
            found = pd.DataFrame(pool.map(outcome, jobs)).astype(float)
            own = OTHERS.get(model, {"order": model})
            medians = ", ".join(f"`{x}` {found[x].median():.2f} ({own[x]:g})" for x in own)
            covered = [
                found.filter([f"covers {x}" for x in names]).mean().mean() for names in (TRUTH, own)
            ]
            figures = *covered, found.converged.mean()
            shares = (f"{x:.1%}" if np.isfinite(x) else "" for x in figures)
            rows.append([str(model), f"{found.u.median():.2f}", medians, *shares])
            print(*rows[-1], flush=True)
    header = ["model", "slope (0.4)", "other medians (truth)", "coefficients covered"]
    report(f"{args.size} surveys each", [*header, "others covered", "converged"], rows)


def agreement(args: argparse.Namespace) -> None:
    """Full likelihoods with no dependence. glmmTMB's hurdle is on the logit scale, so the zeros get
    a factor alone, whose cells' probabilities can be compared."""
    wren, moose, worms = (
        pd.read_csv(args.data / f"{name}.csv")
        for name in ("carolina_wren", "moose", "beall_webworms")
    )
    wren, rows = wren.assign(x=wren.lon * 80, y=wren.lat * 111, trend=(wren.t - 2004) / 10), []
    tables = {"carolina_wren": wren, "moose": moose, "beall_webworms": worms[::3]}
    for name, terms, family, others in [
        ("moose", "elev + strat", "nbinom1", {}),
        ("carolina_wren", "trend + lat", "truncated_poisson", {}),
        ("carolina_wren", "trend + lat", "truncated_negbin", {}),
        ("moose", "elev + strat", "hurdle_poisson", {"zero_formula": "~ strat"}),
        ("moose", "elev + strat", "hurdle_negbin", {"zero_formula": "~ strat"}),
        ("moose", "elev + strat", "negbin", {"dispersion_formula": "~ strat"}),
        ("beall_webworms", "spray + lead", "nbinom1", {"dispersion_formula": "~ y"}),
    ]:
        formula, fixed = f"count ~ {terms}", {"nugget": 1, "scale": 1}
        options = {"dependence": "copula", "method": "ml", "se": None, "draws": 2, **others}
        ours = jp.fit(formula, tables[name], family=family, fixed=fixed, **options).params
        parts = others.get("zero_formula", "~ 0"), others.get("dispersion_formula", "~ 1")
        theirs = glmmtmb(tables[name], formula, family.replace("hurdle", "truncated"), *parts)
        theirs = theirs.dropna()
        ours = ours[: len(theirs)].copy()
        if (is_zero := ours.index.str.startswith("zero_")).any():
            logits = special.logit(special.ndtr(ours[is_zero].cumsum()))
            ours[is_zero] = np.diff(logits, prepend=0)
        if family == "nbinom1":  # glmmTMB's dispersion is 1 / shape
            ours[ours.index.str.startswith("log_shape_")] *= -1
        gap = np.abs((ours.to_numpy() - theirs.estimate) / theirs.error).max()
        rows.append([name, family, ", ".join(others), str(len(theirs)), f"{gap:.4f}"])
    header = ["survey", "family", "with", "coefficients", "largest gap, in errors"]
    report("With the nugget at 1", header, rows)


if __name__ == "__main__":
    PARTS = {
        "erlang": partial(recovery, [1, 1.5, 2, 4]),
        "others": partial(recovery, list(OTHERS)),
        "agreement": agreement,
    }
    parser = argparse.ArgumentParser("python -m benchmarks.families", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--data", type=Path, help="holds the surveys' files")
    parser.add_argument("--size", type=int, default=40, help="simulated surveys for each model")
    args = parser.parse_args()
    PARTS[args.part](args)
