"""Smooths and group effects, beside mgcv: `python -m benchmarks.smooths PART [--data FOLDER]`."""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks.coverage import root, start_worker
from benchmarks.peers import mgcv
from benchmarks.timing import one_process_a_core, race, report
from jaxpoisson.survey.interface.fitted_model import state_of
from jaxpoisson.survey.results.effects import smooths

GROUP_SD = 0.3


def curve(fit: jp.Fit, table: pd.DataFrame, label: str) -> tuple[np.ndarray, np.ndarray, float]:
    """A smooth's values at the fitted rows, their errors, and its effective degrees of freedom."""
    state = state_of(fit)
    block, edf = next(found for found in smooths(state) if found[0].label == label)
    names, free = block.unpenalised + block.penalised, state.setup.parameters.free
    positions = [free.index(name) for name in names]
    columns = state.setup.schema.read(table).matrices[""][:, positions]
    variance = (columns @ state.determined_covariance[np.ix_(positions, positions)] * columns).sum(
        axis=1
    )
    return columns @ [state.values[name] for name in names], np.sqrt(variance), edf


def agreement(folder: Path | None) -> None:
    """Poisson fits with no dependence, which are mgcv's model."""
    if folder is None:
        raise SystemExit("this part needs --data, with yelloweye.csv and mackerel_eggs.csv.")
    fish, eggs = (pd.read_csv(folder / f"{name}.csv") for name in ("yelloweye", "mackerel_eggs"))
    trees, rows = jp.datasets.lansing(), []
    tables = {
        "yelloweye: log depth, year": fish.assign(u=np.log(fish.depth), group=fish.t),
        "mackerel_eggs: temperature, vessel": eggs.assign(
            x=eggs.lon * 75, y=eggs.lat * 111, u=eggs.temp_20m, group=eggs.vessel
        ),
        "lansing hickory: x, row": trees.assign(
            count=trees.hickory, u=trees.x, group=trees.y, exposure=1.0
        ),
    }
    for name, table in tables.items():
        table = table[["x", "y", "count", "u", "exposure"]].assign(
            group="g" + table.group.astype(str)
        )
        fit = jp.fit("count ~ s(u) + (1 | group)", table, exposure="exposure", fixed={"nugget": 1})
        formula = "count ~ s(u, bs='cr') + s(group, bs='re') + offset(log(exposure))"
        (theirs,) = mgcv([(table, table)], formula, "poisson", "s(u)")
        values, _, edf = curve(fit, table, "s(u)")
        gap = np.abs((values - theirs.curve) / theirs.curve_error).max()
        spreads = f"{fit.params['sd_group']:.3f}, {theirs.sd[0]:.3f}"
        rows.append([name, f"{gap:.3f}", f"{edf:.2f}, {theirs.edf[0]:.2f}", spreads])
    header = [
        "survey: smooth, group",
        "largest gap, in errors",
        "edf: ours, mgcv",
        "sd: ours, mgcv",
    ]
    report("With the nugget at 1", header, rows)


def survey(family: str, seed: int, size: int = 400, groups: int = 25) -> pd.DataFrame:
    """A curve in a covariate that is smooth in space, a line in one that is not, and groups."""
    rng, kernel = np.random.default_rng(seed), jp.kernels.Exponential(0.2)
    table = pd.DataFrame(rng.random((size, 3)), columns=["x", "y", "w"])
    table["u"] = root(table[["x", "y"]].to_numpy(), 0.3) @ rng.standard_normal(size)
    table["truth"] = 0.6 * (np.sin(2 * table.u) - np.sin(2 * table.u).mean())
    group = rng.integers(groups, size=size)
    rate = np.exp(1 + table.truth + 0.5 * table.w + rng.normal(0, GROUP_SD, groups)[group])
    field = jp.PoissonField(kernel, 0.1)
    if family == "negbin":
        field = jp.NegativeBinomialField(kernel, 0.1, shape=2.0)
    counts = jp.simulate(jax.random.key(seed), field, rate.to_numpy(), table[["x", "y"]])
    return table.assign(count=counts, group=[f"g{k}" for k in group])


def recovered(job: tuple[str, pd.DataFrame]) -> list[float]:
    family, table = job
    fit = jp.fit("count ~ s(u) + s(w) + (1 | group)", table, family=family)
    values, errors, _ = curve(fit, table, "s(u)")
    band = fit.expected(table.assign(w=0.5))
    width = np.log(band.upper / band["mean"]) / (band.std_error / band["mean"])  # in errors
    covered = np.abs(values - table.truth) < width * errors
    error = np.mean((values - table.truth) ** 2)
    return [covered.mean(), curve(fit, table, "s(w)")[2], fit.params["sd_group"], error]


def recovery(_: Path | None, size: int = 60) -> None:
    rows = []
    for family in ("poisson", "negbin"):
        tables = [survey(family, seed) for seed in range(size)]
        with one_process_a_core(start_worker) as pool:
            found = np.array(list(pool.map(recovered, [(family, table) for table in tables])))
        formula = "count ~ s(u, bs='cr') + s(w, bs='cr') + s(group, bs='re')"
        theirs = mgcv([(table, table) for table in tables], formula, family, "s(u)")
        squares = [np.mean((a.curve - b.truth) ** 2) for a, b in zip(theirs, tables, strict=True)]
        covered, edf, sd, error = found.mean(axis=0)
        errors = (f"{x**0.5:.3f}" for x in (error, np.mean(squares)))
        rows.append([family, f"{covered:.1%}", f"{edf:.2f}", f"{sd:.3f}", *errors])
    header = ["family", "band covers", "edf of a line", "group sd", "curve's RMSE", "mgcv's"]
    report(f"Dependent fields, with a group sd of {GROUP_SD}", header, rows)


def cost(_: Path | None) -> None:
    """One smooth and 50 groups on 1,500 sites."""
    table, rows = survey("poisson", 0, 1500, 50), []
    formulas = "count ~ u + w", "count ~ s(u) + w + (1 | group)"
    plain, full = np.median(
        race(*(partial(jp.fit, x, table, method="gee") for x in formulas), rounds=3), axis=0
    )
    rows.append([f"{plain:.1f} s", f"{full:.1f} s", f"{full / plain:.1f}"])
    report("A warm fit", ["plain", "with a smooth and groups", "ratio"], rows)


if __name__ == "__main__":
    PARTS = {"agreement": agreement, "recovery": recovery, "cost": cost}
    parser = argparse.ArgumentParser("python -m benchmarks.smooths", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data", type=Path, help="holds yelloweye.csv and mackerel_eggs.csv")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in args.parts:
        PARTS[part](args.data)
