"""The table that `compare` returns: each model's scores, and its distance from the best."""

from collections.abc import Hashable, Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from jaxpoisson.survey.results.cross_validation import FoldPlan


class Comparison(pd.DataFrame):
    """A data frame of scores, which shows under itself how far each log score is from the best.

    Its `attrs` hold those `differences`, with their errors, and the `formulas` of the baselines.
    """

    @property
    def _constructor(self) -> type["Comparison"]:
        return Comparison

    def _footnotes(self) -> list[str]:
        """Return a heading, and a line for each model that is still a row of the table."""
        formulas, differences = (self.attrs.get(key, {}) for key in ("formulas", "differences"))
        lines = [
            f"{gap:+.3f} ± {error:.3f}  {name}"
            + (f": {formulas[name]}" if name in formulas else "")
            for name, (gap, error) in differences.items()
            if name in list(self.index)
        ]
        return ["Log score less the best, with its paired standard error:", *lines] * bool(lines)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), "", *self._footnotes()]).rstrip("\n")

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        return table and f"{table}<p>{'<br>'.join(map(escape, self._footnotes()))}</p>"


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
    pairs = zip(gaps.mean().tolist(), by_count.sem().tolist(), strict=True)
    table.attrs = {"differences": dict(zip(names, pairs, strict=True)), "formulas": dict(formulas)}
    return table
