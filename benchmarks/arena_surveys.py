"""Fifteen public surveys, each with one model and two fixed sets of five folds.

The files are not part of the project. Each is a CSV file named after the survey, with the counts in
`count`, the coordinates in `x` and `y` or in `lon` and `lat`, and any `exposure` and time `t`.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

FOLDS = 5
EARTH_RADIUS = 6371.0088  # in km


@dataclass(frozen=True)
class Survey:
    terms: str  # the right side of the formula
    km: float | None = None  # the length of a unit of x and y; None for longitude and latitude
    has_exposure: bool = False
    has_time: bool = False

    @property
    def formula(self) -> str:
        return f"count ~ {self.terms}"


SURVEYS = {
    "atlantic_fish": Survey("order + distot + hab + wsa + elev + rd + do + xfc + pct"),
    "rongelap": Survey("1", 0.001, True),
    "moose": Survey("elev + strat", 0.001),
    "lansing_trees": Survey("maple", 0.2816),
    "weed95": Survey("organic", 0.001),
    "hubbard_birds": Survey("elev + I(elev**2)", 0.001, True),
    "dolphins": Survey("log(depth)", 0.001, True),
    "alaska_rockfish": Survey("1", 1.0, True),
    "mackerel_eggs": Survey("log(b_depth) + c_dist + temp_20m", None, True),
    "horse_mackerel": Survey("temp_surf + temp_20m", None, True),
    "mackerel_2010": Survey("temp_surf + temp_20m + I(b_depth**0.5) + salinity", None, True),
    "carolina_wren": Survey("C(t)", None, False, True),
    "red_snapper": Survey("C(t)", None, False, True),
    "yelloweye": Survey("C(t) + log(depth) + I(log(depth)**2)", 1.0, True, True),
    "robins_cbc": Survey("C(t)", None, True, True),
}


def read(path: Path, survey: Survey) -> pd.DataFrame:
    """Return the survey's complete rows, with x and y in km, and folds `random` and `blocks`."""
    table = pd.read_csv(path)
    table = table.dropna(subset=[x for x in re.findall(r"\w+", survey.formula) if x in table])
    if survey.km is None:
        table["x"], table["y"] = equal_area(*np.radians(table[["lon", "lat"]].to_numpy().T))
    else:
        table["x"], table["y"] = table.x * survey.km, table.y * survey.km
    if survey.has_time:  # otherwise a repeated row could be predicted from its own copy
        table = table.drop_duplicates(["x", "y", "t", "count"])
    table = table.reset_index(drop=True)
    rng = np.random.RandomState(0)  # this generator's stream never changes
    table["random"] = rng.permutation(len(table)) % FOLDS
    table["blocks"] = blocked_folds(table[["x", "y"]], rng)
    return table


def equal_area(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Lambert's azimuthal projection about the mean position, in km, from radians."""
    lon, middle = lon - lon.mean(), lat.mean()
    cosine = np.sin(middle) * np.sin(lat) + np.cos(middle) * np.cos(lat) * np.cos(lon)
    north = np.cos(middle) * np.sin(lat) - np.sin(middle) * np.cos(lat) * np.cos(lon)
    stretch = EARTH_RADIUS * np.sqrt(2 / (1 + cosine))
    return stretch * np.cos(lat) * np.sin(lon), stretch * north


def blocked_folds(points: pd.DataFrame, rng: np.random.RandomState) -> np.ndarray:
    """Cut the survey into five strips of five blocks, and give each fold a block of each strip."""

    def part(values: pd.Series) -> pd.Series:
        return (values.rank(method="min").astype(int) - 1) * FOLDS // len(values)

    along, across = points.std().sort_values(ascending=False, kind="stable").index
    strips = part(points[along])
    folds = np.stack([rng.permutation(FOLDS) for _ in range(FOLDS)])
    return folds[strips, points[across].groupby(strips).transform(part)]
