"""The counts that the left side of a formula names."""

import pandas as pd

from jaxpoisson.messages import brief
from jaxpoisson.survey.data.columns import column
from jaxpoisson.survey.data.formula.design import Design
from jaxpoisson.survey.data.formula.syntax import Formula


def response(formula: Formula, text: str, table: pd.DataFrame) -> pd.Series:
    """Return the values of the formula's left side: a column, or an expression such as I(a + b).

    `text` is the formula as it was written, for the error if that side is not a single column of
    values.
    """
    left = formula.left
    if left is None or len(left.terms) != 1 or left.offsets or left.penalised or not left.codes:
        raise ValueError(
            f"the formula needs one column of counts on its left, as in 'count ~ 1'; got "
            f"{brief(text, 200)}. For several columns at the same sites use fit_many."
        )
    names = [code.column for code in left.codes.values()]
    if len(left.terms[0].factors) == 1 and names[0] is not None:
        return column(table, names[0], "the formula")
    design = Design(left, table)
    if len(design.names) != 1:
        raise ValueError(f"the left of the formula {brief(text, 200)} must give numbers.")
    return pd.Series(design.in_survey[0][:, 0], table.index, name=design.names[0])
