"""A program written for release 0.3.0, which uses the public names and flags that it added.

Do not adapt it to a later release. Run under 0.3.0 with `python -m tests.third_release`, it printed
`data/third_release.json`. Of anything that rests on seeded draws, only the shape is recorded.
"""

import contextlib
import json
import tempfile

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxpoisson as jp
from tests.first_release import COUNTS, NEW, OPTIONS, TREES, XY, numbers, run, signatures

WEST = TREES[TREES.x < 462]
CENSUSES = {2020: WEST.hickory, 2021: WEST.hickory // 2 + WEST.blackoak}
YEARS = pd.concat([WEST.assign(year=k, count=n) for k, n in CENSUSES.items()], ignore_index=True)


def tables():
    lasting = {"time": "year", "spatiotemporal": "iid", "share_scale": True}
    yearly = jp.fit("count ~ C(year)", YEARS, **lasting, replicates=20, fixed={"nugget": 0.1})
    sharp = jp.fit(
        "blackoak ~ maple", TREES, method="gee", calibrate=False, replicates=20, **OPTIONS
    )
    surface = jp.fit("blackoak ~ s(x, y, k=6)", TREES, replicates=20, **OPTIONS)
    hurdle = jp.fit("hickory ~ 1", TREES, family="hurdle_poisson", se=None, max_distance=60)
    drawn = [
        yearly.predict_total(YEARS[::16], by="year", relative_to=2020)["mean"],
        sharp.predict(NEW, parameter_error=True)[["mean", "mse", "lower", "upper"]],
    ]
    plot = jp.plots.effect(surface, ["x", "y"])
    plt.close("all")
    return {
        "params": [yearly.params, sharp.params, hurdle.params],
        "surface": surface.expected(NEW)["mean"],
        "predict": sharp.predict(NEW, devices=jax.devices()[:1])["mean"],
        "drawn": [np.shape(x) for x in drawn],
        "plots": plot.has_data(),
    }


def arrays():
    field = jp.ErlangField(jp.kernels.Exponential(100.0), 0.1, order=2.0)
    return {"loglik": jp.pairwise_loglik(field, 2.0, COUNTS, jp.find_pairs(XY, 120))}


def command():
    YEARS.to_csv("years.csv", index=False)
    found = run(
        "fit years.csv --formula count~C(year) --time year --spatiotemporal iid --share-scale "
        "--fixed nugget=0.1 --replicates 20 --json"
    )
    return {"params": list(json.loads(found)["params"].values())}


PARTS = {part.__name__: part for part in (tables, arrays, command)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = {
            name: {label: numbers(value) for label, value in part().items()}
            for name, part in PARTS.items()
        }
    print(json.dumps(results | {"signatures": signatures()}))
