"""Five-fold cross-validation on real surveys, beside mgcv and GPBoost.

python -m benchmarks.surveys [--data FOLDER] [--only NAME ...]
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp
from benchmarks import peers
from benchmarks.timing import report
from jaxpoisson.survey.interface.fitted_model import state_of
from jaxpoisson.survey.results.cross_validation import FoldPlan

FORMULAS = {
    "lansing": "blackoak ~ maple",
    "weed95": "count ~ organic",
    "beall_webworms": "count ~ spray + lead",
    "yelloweye": "count ~ C(t) + s(log(depth))",
}
NATURAL = "cr(log(depth), df=5, constraints='center')"  # for GPBoost, which has no smooths


def read(name: str, folder: Path) -> pd.DataFrame:
    if name == "lansing":
        return jp.datasets.lansing()
    table = pd.read_csv(folder / f"{name}.csv")
    if name == "yelloweye":  # a row that is there twice would be predicted from its own copy
        return table.drop_duplicates(["x", "y", "t", "count"], ignore_index=True)
    return table


def scored(name: str, table: pd.DataFrame) -> Iterator[tuple[str, list[float]]]:
    """Each model, with its scores and then the seconds of its five fits and predictions."""
    formula, options = FORMULAS[name], {"se": None}
    if name == "yelloweye":
        options |= {"time": "t", "exposure": "exposure"}
        models = [("renewal", "negbin")]
    else:
        models = [("renewal", "negbin"), ("copula", "negbin")]
        models += [("renewal", "zip"), ("copula", "zip"), ("lognormal", "zip")]
    for dependence, family in models:
        method = "ml" if len(table) < 500 and dependence != "renewal" else None
        fit = jp.fit(formula, table, dependence=dependence, family=family, method=method, **options)
        for label in (dependence, "GLM")[: 1 + (dependence == "renewal")]:
            plan = FoldPlan(state_of(fit), "kfold", 5, 0.9, False, False, 0, False)
            for _ in range(1 + (name == "lansing")):  # the first run compiles
                start = time.perf_counter()
                predictions = plan.run(state_of(fit), label, as_glm=label == "GLM")
            scores = plan.scores(predictions, np.ones(len(predictions), bool))
            yield f"{label} {family}", [*scores, time.perf_counter() - start]

    splits = [(table.drop(held), table.iloc[held]) for held in plan.folds.values()]
    counts = np.concatenate([new[formula.split()[0]] for _, new in splits])
    offset = " + offset(log(exposure))" * ("exposure" in options)
    in_r = formula.replace("C(", "factor(") + f" + s(x, y, k=60){offset}"
    for label, parts in (
        ("mgcv", peers.mgcv(splits, in_r, "negbin")),
        ("GPBoost", peers.gpboost(splits, formula.replace("s(log(depth))", NATURAL))),
    ):
        yield f"{label} negbin", [*peers.scores(parts, counts), sum(x.seconds[0] for x in parts)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.surveys", description=__doc__)
    parser.add_argument("--data", type=Path, help="holds the surveys that are not bundled")
    parser.add_argument("--only", nargs="+", choices=FORMULAS, default=list(FORMULAS))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in args.only if args.data else ["lansing"]:
        for k, (model, (*scores, covered, taken)) in enumerate(scored(name, read(name, args.data))):
            figures = (f"{value:.3f}" for value in scores)
            rows.append([name * (k == 0), model, *figures, f"{covered:.1%}", f"{taken:.1f}"])
            print(*rows[-1], flush=True)
    header = ["survey", "model", "RMSE", "MAE", "log score", "RPS", "coverage", "seconds"]
    report("Five-fold cross-validation", header, rows)
