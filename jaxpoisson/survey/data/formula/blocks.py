"""The description of one penalised term, whose coefficients have a normal prior.

That prior acts as a ridge penalty. The terms are the smooths of `smooths.py`, and the group terms
of `groups.py`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpoisson.inference.penalties.priors import PriorForm

INTERCEPT = "Intercept"  # the name of a level's intercept among its effects
# The precedence of a term. A straight line that several terms hold is left to the first of these:
# an ordinary term or a curve; the curves of a factor's levels; a surface or a varying coefficient.
CURVE, LEVEL_CURVES, SURFACE = range(3)

# For each block of a term, its unpenalised and its penalised design columns, each (rows, columns).
Columns = list[tuple[np.ndarray, np.ndarray]]


class Block(NamedTuple):
    """A block names the coefficients of one smooth curve or surface, or of one group term.

    Attributes:
        label: The name of the term, such as "s(depth)" or "(1 | vessel)".
        unpenalised: The names of the coefficients with no penalty, such as a curve's linear part.
        penalised: The names of the penalised coefficients.
        form: The form of their normal distribution.
        precedence: Unless it is `CURVE`, an unpenalised column is left out if the terms that come
            before it in precedence already span it.
        group: For a group term, its columns joined by colons, such as "vessel" or "a:b".
        levels: For a group term, its levels.
        effects: For a group term, the names of a level's effects, such as "Intercept" and "depth".
        to_effects: The coefficients of a level belong to standardised covariates. This matrix turns
            them into the level's effects, on the covariates' own scales.
        prefix: That of the term's linear predictor, such as "zero_", or "" for the log rate.
    """

    label: str
    unpenalised: list[str]
    penalised: list[str]
    form: PriorForm
    precedence: int = CURVE
    group: str | None = None
    levels: pd.Index | None = None
    effects: tuple[str, ...] = ()
    to_effects: np.ndarray = np.ones((1, 1))
    prefix: str = ""

    def in_predictor(self, prefix: str) -> "Block":
        """Return the block with its label and its names begun by a linear predictor's `prefix`."""
        return self._replace(
            label=prefix + self.label,
            unpenalised=[prefix + name for name in self.unpenalised],
            penalised=[prefix + name for name in self.penalised],
            prefix=prefix,
        )

    @property
    def sd_names(self) -> list[str]:
        """The names of a group term's standard deviations, as "sd_vessel" or "sd_vessel_depth"."""
        return [self._name("sd", effect) for effect in self.effects]

    @property
    def correlation_names(self) -> list[str]:
        """The names of a group term's correlations, such as "cor_vessel_depth".

        They follow the entries below the diagonal of the effects' covariance matrix, row by row.
        """
        below = zip(*np.tril_indices(len(self.effects), -1), strict=True)
        return [self._name("cor", self.effects[j], self.effects[i]) for i, j in below]

    def _name(self, kind: str, *effects: str) -> str:
        """Return the name of a parameter of this `kind`, in which the intercept goes unnamed."""
        slopes = [effect for effect in effects if effect != INTERCEPT]
        return self.prefix + "_".join([kind, str(self.group), *slopes])
