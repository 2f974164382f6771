"""Any function of the local means, with its error, from their joint draws."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxpoisson.arrays import require_level, require_whole
from jaxpoisson.messages import brief
from jaxpoisson.survey.data.model_frame import Table, as_table
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.kinds import warn_if_truncated
from jaxpoisson.survey.results.local_means import simulate_mean
from jaxpoisson.survey.results.totals import groups_of

# A function from draws of the local means, with shape (draws, rows), and those rows of the table,
# to a value for each draw, or to a dict of several such arrays.
Quantity: TypeAlias = Callable[[np.ndarray, pd.DataFrame], ArrayLike | Mapping[Hashable, ArrayLike]]


@dataclass(frozen=True, eq=False)
class Derived:
    """The estimates of some quantities that depend on the local means, as `Fit.derive` gives them.

    Attributes:
        draws: A table with a row for each draw, and a column for each quantity of each group.
        level: The probability of the intervals.
    """

    draws: pd.DataFrame
    level: float

    @property
    def table(self) -> pd.DataFrame:
        """Each quantity has its median as `estimate`, its `std_error`, and `lower` and `upper`."""
        shares = [0.5, (1 - self.level) / 2, (1 + self.level) / 2]
        middle, lower, upper = np.quantile(self.draws, shares, axis=0)
        figures = {"estimate": middle, "std_error": self.draws.std().array}
        return pd.DataFrame(figures | {"lower": lower, "upper": upper}, self.draws.columns)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the quantities is a table, labelled as the rows of `table`."""
        return self.draws.cov()

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        """Return the table as HTML, which a notebook shows."""
        return self.table.to_html()


def derive(
    state: FitState,
    function: Quantity,
    table: Table | None,
    level: float,
    by: str | Sequence[str] | None,
    kind: str | None,
    field: bool,
    n: int,
    seed: int,
) -> Derived:
    """Apply `function` to joint draws of the local means. The arguments are `Fit.derive`'s."""
    require_level(level)
    require_whole("n", n, 2)
    if not callable(function):
        raise ValueError(
            "the first argument is a function of the means and the rows, such as "
            f"jp.quantities.total(); got {brief(function)}."
        )
    if (
        getattr(function, "__module__", "") == "jaxpoisson.quantities"
        and "." not in function.__qualname__
    ):
        raise ValueError(f"call it first, as in jp.quantities.{function.__name__}().")
    rows = state.setup.frame.table if table is None else as_table(table)
    groups, labels = groups_of(rows, by)
    chosen = kind or getattr(function, "kind", "mean")
    draws = simulate_mean(state, n, rows, chosen, field, seed)
    warn_if_truncated(state, chosen)
    name = getattr(function, "__name__", "value").replace("<lambda>", "value")
    if labels is None:
        return Derived(_values(function(draws, rows), name, len(draws), ""), level)
    parts = []
    for k, label in enumerate(labels):
        found = function(draws[:, groups == k], rows[groups == k])
        parts.append(_values(found, name, len(draws), f" in the group {brief(label)}"))
    return Derived(pd.concat(parts, axis=1, keys=labels, names=[*labels.names, "quantity"]), level)


def _values(found: object, name: str, n: int, where: str) -> pd.DataFrame:
    """Return a function's result for `n` draws as a table, or raise unless it is finite numbers.

    A single array gets the column `name`. `where` tells an error which rows were used.
    """
    columns = {}
    for key, values in (found if isinstance(found, Mapping) else {name: found}).items():
        columns[key] = values = np.asarray(values, float)
        if values.shape != (n,):
            raise ValueError(
                f"the function must return one value for each of the {n:,} draws, or a dict of "
                f"such arrays; {brief(key)} has shape {values.shape}. The means have a row for "
                "each draw, so sum them with axis=1."
            )
        if not (is_finite := np.isfinite(values)).all():
            raise ValueError(
                f"{brief(key)} is not finite in {(~is_finite).sum():,} of the {n:,} draws{where}. "
                "That can come of dividing by local means that are all 0, or of taking their log."
            )
    return pd.DataFrame(columns).rename_axis(columns="quantity")
