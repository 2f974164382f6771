"""The table that `compare` returns: each model's scores, and its distance from the best."""

from collections.abc import Hashable, Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from jaxpoisson.survey.results.cross_validation import FoldPlan


class Comparison(pd.DataFrame):
    """A data frame of scores, which shows the formulas of its baselines under itself.

    They are kept in `attrs["formulas"]`, so that every column holds numbers.
    """

    @property
    def _constructor(self) -> type["Comparison"]:
        return Comparison

    def _footnotes(self) -> list[str]:
        """Return a line for each baseline that is still a row of the table."""
        formulas = self.attrs.get("formulas", {})
        return [f"{name}: {text}" for name, text in formulas.items() if name in list(self.index)]

    def __repr__(self) -> str:
        return "\n".join([self.to_string(), "", *self._footnotes()]).rstrip("\n")

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        return table and table + "".join(f"<p>{escape(x)}</p>" for x in self._footnotes())


def comparison(
    names: Sequence[Hashable],
    runs: Sequence[pd.DataFrame],
    rows: np.ndarray,
    plan: FoldPlan,
    formulas: Mapping[str, str],
) -> Comparison:
    """Return the scores of several models, with the paired errors of their log scores.

    Args:
        names: The name of each model.
        runs: Its predictions, from `plan.run`.
        rows: A mask of the predictions that are scored.
        plan: The folds.
        formulas: The formula of each baseline, by its name.
    """
    table = Comparison([plan.scores(run, rows) for run in runs], pd.Index(names, name="model"))
    scores = np.column_stack([run.log_score[rows] for run in runs])
    gaps = pd.DataFrame(scores - scores[:, [table.log_score.argmin()]])
    # A row that is held out many times still has only one count.
    by_count = gaps.groupby(plan.positions()[rows]).mean()
    table["difference"] = gaps.mean().to_numpy()
    table["difference_error"] = by_count.sem().to_numpy()
    table.attrs["formulas"] = dict(formulas)
    return table
