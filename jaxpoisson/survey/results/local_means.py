"""The local mean at each row of a table: its predicted distribution, and joint draws of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpoisson.arrays import require_level, require_whole
from jaxpoisson.fields.expectations import marginal_expectation
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.zero_inflated import ZeroInflatedField
from jaxpoisson.memory import require_memory
from jaxpoisson.messages import warn
from jaxpoisson.prediction.local_means.joint import LocalMeans
from jaxpoisson.prediction.local_means.tables import MOST_LEVEL
from jaxpoisson.prediction.predictive.posterior import Posterior
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.delta_method import DeltaMethod
from jaxpoisson.survey.results.expected import COLUMNS, Curve, expected
from jaxpoisson.survey.results.kinds import Kind
from jaxpoisson.survey.results.new_rows import calibrated_at, read_new
from jaxpoisson.survey.results.prediction import beyond_limit, dispersion_of, exceedances_of
from jaxpoisson.survey.results.unseen_levels import UnseenLevels, averaged

_WITHOUT_ERRORS = "the error of the mean leaves out that of the estimates"


def predict_mean(
    state: FitState,
    table: Table | None,
    level: float,
    exceed: float | Sequence[float],
    kind: str,
    field: bool,
) -> pd.DataFrame:
    """Return the local mean at each row of `table`, with its error, interval and chances.

    The arguments and the result are those of `Fit.predict_mean`.
    """
    exceedances = exceedances_of(exceed)
    if not field:
        return expected(state, table, level, kind, exceedances=exceedances)
    require_level(level)
    if level > MOST_LEVEL:
        raise ValueError(
            f"predict_mean resolves a level of at most {MOST_LEVEL}; got {level}. Take the "
            "quantiles of many draws from simulate_mean instead."
        )
    chosen, rows, names = Kind(state, kind), read_new(state, table), [*COLUMNS, *exceedances]
    if (new := rows.arrays) is None:
        return rows.results(dict.fromkeys(names, np.empty(0)))
    state.warn_without_errors(_WITHOUT_ERRORS)
    unit, levels = chosen.unit(new), [(1 - level) / 2, (1 + level) / 2]
    thresholds = np.outer(list(exceedances.values()), unit)
    figures = _local_means(state, new, chosen).summary(levels, thresholds)
    figures[: len(COLUMNS)] /= unit
    within, labels = np.isfinite(figures).all(axis=0), rows.index[rows.used]
    if not within.any():
        raise ValueError(f"{beyond_limit(labels)}.")
    if not within.all():
        message = f"{beyond_limit(labels[~within])}. Such rows get no prediction."
        warn(message)
    return rows.results(dict(zip(names, figures, strict=True)), within)


def simulate_mean(
    state: FitState, n: int, table: Table | None, kind: str, field: bool, seed: int
) -> np.ndarray:
    """Return `n` joint draws of the local means at the rows of `table`, with shape (n, rows).

    The arguments are those of `Fit.simulate_mean`.
    """
    require_whole("n", n, 1)
    chosen, rng = Kind(state, kind), np.random.default_rng(state.own_seed(seed))
    rows = read_new(state, table, needs_coordinates=field, all_rows_for="a simulation")
    assert rows.arrays is not None
    order = rows.arrays.order()  # sorting makes the draws independent of the order of the rows
    new, n = rows.arrays.select(order), int(n)
    require_memory(32 * n * len(order), f"{n:,} draws of {len(order):,} rows", "Ask for fewer.")
    state.warn_without_errors(_WITHOUT_ERRORS)
    if field:
        effects = UnseenLevels(state, new).of_named(rng, n)
        draws = _local_means(state, new, chosen).draws(rng, n, effects)
        draws /= chosen.unit(new)
    else:
        draws = Curve(state, new, chosen).draws(rng, n)
    if not (within := np.isfinite(draws).all(axis=0)).all():
        raise ValueError(f"{beyond_limit(rows.index[np.sort(order[~within])])}.")
    return draws.T[np.argsort(order)].T


def _local_means(state: FitState, new: ModelArrays, kind: Kind) -> LocalMeans:
    """Return the joint distribution of the local means at the rows `new`."""
    old, unseen = state.setup.arrays, UnseenLevels(state, new)
    observed, model = (_with_field_of_zeros(calibrated_at(state, x)) for x in (old, new))
    given = observed.field.kernel, observed.latent_sites(), state.counts
    posterior = Posterior(*given, "auto", 32, state.own_devices)
    model = averaged(kind.model(model), unseen.variance, kind.part)
    delta = DeltaMethod(state, state.calibrated)
    is_bounded = np.isfinite(marginal_expectation(model.select(np.s_[:1]), kind.part).largest[0])
    return LocalMeans(
        posterior,
        model,
        kind.part,
        delta.sensitivity(posterior, observed, model, new),
        *delta.within_ranges(),
        np.sqrt(unseen.error_of_population),
        dispersion_of(state, posterior),
        unseen.of_new_levels,
        is_proportional=kind.part == "mean" and not is_bounded,
    )


def _with_field_of_zeros(model: FieldAtSites) -> FieldAtSites:
    """Return the same model, with any independent excess zeros as a Gaussian field of nugget 1.

    The error in their probability then has a field on which it can act.
    """
    if isinstance(model.field, ZeroInflatedField) and model.field.zero_nugget is None:
        return replace(model, field=replace(model.field, zero_nugget=np.float64(1)))
    return model
