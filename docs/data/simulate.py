"""Write the simulated trawl survey that the tutorial reads: `python docs/data/simulate.py`."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpoisson as jp

YEARS, HAULS = np.arange(2019, 2025), 80
ABUNDANCE = dict(zip(YEARS, [1, 1.1, 0.9, 0.6, 0.5, 0.55], strict=True))


def with_depth(table: pd.DataFrame) -> pd.DataFrame:
    """Add the depth in metres of a shelf that falls away to the east."""
    return table.assign(depth=(40 + 1.8 * table.x + 25 * np.sin(table.y / 15)).round().astype(int))


if __name__ == "__main__":
    rng, folder = np.random.default_rng(0), Path(__file__).parent
    places = rng.uniform(0, 100, (len(YEARS) * HAULS, 2)).round(1)
    hauls = with_depth(pd.DataFrame(places, columns=["x", "y"]))
    hauls.insert(0, "year", np.repeat(YEARS, HAULS))
    hauls["area"] = rng.uniform(0.015, 0.025, len(hauls)).round(3)
    density = 400 * hauls.year.map(ABUNDANCE) * np.exp(-(((hauls.depth - 120) / 70) ** 2))
    space = jp.kernels.Exponential(15.0)
    kernel = jp.kernels.Sum(space, jp.kernels.Separable(space, jp.kernels.Exponential(1.0)), 0.6)
    field, sites = jp.NegativeBinomialField(kernel, 0.1, shape=2.0), jp.Sites(places, hauls.year)
    hauls["count"] = jp.simulate(jax.random.key(0), field, (density * hauls.area).to_numpy(), sites)
    hauls.to_csv(folder / "trawls.csv", index=False)

    centres = np.indices((20, 20)).reshape(2, -1).T * 5 + 2.5
    with_depth(pd.DataFrame(centres, columns=["x", "y"])).to_csv(folder / "cells.csv", index=False)
