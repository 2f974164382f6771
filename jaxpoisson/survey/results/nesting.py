"""The restrictions that turn one fit's model into that of a smaller fit to the same counts."""

from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import numpy as np
from scipy.linalg import block_diag, null_space

from jaxpoisson import kernels
from jaxpoisson.inference.uncertainty.curvature import on_bound
from jaxpoisson.survey.data.formula.blocks import Block
from jaxpoisson.survey.fitting.state import FitState

# For a kernel and a more general one, the values at which the second is the first.
_SPECIAL_KERNELS: dict[tuple[type, type], dict[str, float]] = {
    (kernels.Exponential, kernels.Matern): {"smoothness": 0.5},
    (kernels.Matern32, kernels.Matern): {"smoothness": 1.5},
    (kernels.Matern52, kernels.Matern): {"smoothness": 2.5},
    (kernels.Exponential, kernels.PoweredExponential): {"power": 1.0},
}
_NARROWER = {"shape": np.inf, "order": 1.0}  # the values at which a family is its narrower one
_ROUNDING = 1e-6  # a column with less than this share of its length left is spanned by the others


class Restrictions(NamedTuple):
    """What a small model holds that a big one estimates."""

    df: int  # the number of restrictions
    on_bounds: int  # how many of them hold a parameter at an end of its range
    rows: np.ndarray  # those on the big model's vector of estimates, as contrasts
    values: np.ndarray  # the estimates of the contrasts, each of which the small model sets to 0

    @staticmethod
    def between(small: FitState, big: FitState) -> "Restrictions":
        """Return the restrictions of `small`. Raise unless it is a special case of `big`."""
        parameters, held = big.setup.parameters, _held_in_field(small, big)
        found = [_on_coefficients(small, big, prefix) for prefix in parameters.coefficients]
        k = parameters.model.n_coefficients
        of_field = np.eye(len(parameters.free) - k)[[parameters.free.index(x) - k for x in held]]
        rows = block_diag(*(rows for rows, _ in found), of_field)
        gaps = [big.values[name] - value for name, value in held.items()]
        sds, others = _added_variances(small, big)
        ends = sum(np.isinf(x) or on_bound(parameters.domains[name], x) for name, x in held.items())
        df = len(rows) + sds + others
        if not df:
            _refuse("the two have the same free parameters")
        values = np.concatenate([*(values for _, values in found), gaps])
        return Restrictions(df, int(ends) + sds, rows, values)


def _refuse(cause: str) -> NoReturn:
    raise ValueError(
        f"the first model must be a special case of the second, but {cause}. Pass the smaller fit "
        "first. Models that are not nested can be compared by aic, or by compare."
    )


def _held_in_field(small: FitState, big: FitState) -> dict[str, float]:
    """Return the values at which the small model holds free parameters of the big one's field."""
    ours, theirs = small.setup.options, big.setup.options
    own, parameters = small.setup.parameters, big.setup.parameters
    held = {name: value for name, value in own.fixed.items() if name in own.of_field}
    if ours.dependence != theirs.dependence:
        _refuse(f"they have the dependences {ours.dependence!r} and {theirs.dependence!r}")
    if ours.family != theirs.family:
        limits = {name: x for name, x in _NARROWER.items() if name in parameters.of_field}
        if big.setup.family.narrower != ours.family or not limits:
            _refuse(f"they have the families {ours.family_name!r} and {theirs.family_name!r}")
        held |= limits
    a, b = small.field.kernel, big.field.kernel
    if not eqx.tree_equal(*jax.tree.map(np.shape, (a, b))):
        held |= _SPECIAL_KERNELS.get((type(a), type(b))) or _refuse("their kernels differ")
    for name in parameters.of_field.keys() & parameters.fixed.keys():
        if held.get(name) != parameters.fixed[name]:
            _refuse(f"only the second holds {name} at {parameters.fixed[name]:g}")
    if held.get("nugget") == 1 != parameters.fixed.get("nugget"):
        raise ValueError(
            "with a nugget of 1 the kernel has no effect, so the likelihood ratio has no χ² "
            "distribution. Judge the dependence by aic, or by compare."
        )
    return {name: x for name, x in held.items() if name in parameters.free}


def _on_coefficients(small: FitState, big: FitState, prefix: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the contrasts of one predictor's estimates that the small model sets to 0.

    The second result has their values in the big fit. Penalised coefficients get no contrast.
    """
    (own, own_offset), (columns, offset) = (_plain_part(x, prefix) for x in (small, big))
    targets = np.column_stack([own, own_offset - offset])
    within = columns.T @ targets / len(columns)  # the columns are orthogonal, with mean square 1
    left = np.linalg.norm(targets - columns @ within, axis=0)
    if (left > _ROUNDING * np.maximum(np.linalg.norm(targets, axis=0), 1)).any():
        formula = {"": "formula", "zero_": "zero_formula"}.get(prefix, "dispersion_formula")
        _refuse(f"its {formula} has a term or an offset that the second cannot make")
    names, is_plain = _free_coefficients(big, prefix)
    contrasts = null_space(within[:, :-1].T).T if own.shape[1] else np.eye(len(within))
    rows = contrasts @ np.eye(len(names))[is_plain]
    estimates = big.estimates[np.isin(big.setup.parameters.free, names)]
    return rows, rows @ estimates - contrasts @ within[:, -1]


def _free_coefficients(state: FitState, prefix: str) -> tuple[list[str], np.ndarray]:
    """Return the names of a predictor's free coefficients, and a mask of the unpenalised ones."""
    parameters = state.setup.parameters
    names = [name for name in parameters.coefficients[prefix] if name in parameters.free]
    return names, np.isin(names, parameters.unpenalised_columns(prefix, state.setup.arrays)[0])


def _plain_part(state: FitState, prefix: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a predictor's orthogonal unpenalised columns and its offset, in the table's order.

    A single shape is taken as a predictor of the log of the shape, with an intercept alone.
    """
    setup, parameters, n = state.setup, state.setup.parameters, state.setup.n_sites
    if prefix not in parameters.coefficients:
        fixed = parameters.fixed.get("shape")
        return np.ones((n, int(fixed is None))), np.full(n, np.log(fixed or 1))
    basis, offset = parameters.model.predictors[[*parameters.coefficients].index(prefix)].by_site(n)
    is_plain = _free_coefficients(state, prefix)[1]
    return setup.in_table_order(basis[is_plain]).T, setup.in_table_order(offset)


def _added_variances(small: FitState, big: FitState) -> tuple[int, int]:
    """Count the parameters of smooths and groups that only the big model estimates.

    The first number is of standard deviations that the small model has at 0, and the second is of
    the others, such as correlations.
    """
    own, parameters = small.setup.parameters, big.setup.parameters
    if extra := own.coefficients.keys() - parameters.coefficients.keys():
        _refuse(f"only the first has a formula for {extra.pop()[:-1]}")

    def parts(blocks: list[Block]) -> set[str]:
        return {x for b in blocks for x in b.sd_names + b.correlation_names or [b.label]}

    if extra := parts(own.blocks) - parts(parameters.blocks):
        _refuse(f"only the first has {min(extra)}")
    for name, value in parameters.fixed_sd.items():
        if own.fixed_sd.get(name, None if name in own.public else 0) != value:
            _refuse(f"only the second holds {name} at {value:g}")
    sds = [sum(b.form.n_sds for b in x.blocks) - len(x.fixed_sd) for x in (own, parameters)]
    loadings = [sum(b.form.n_loadings for b in x.blocks) for x in (own, parameters)]
    inside = sum(x > 0 and name not in parameters.fixed_sd for name, x in own.fixed_sd.items())
    return sds[1] - sds[0] - inside, loadings[1] - loadings[0] + inside
