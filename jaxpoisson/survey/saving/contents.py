"""Checks of the values in a saved fit, beyond the types and shapes that `header.py` checks."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpoisson.arrays import is_count
from jaxpoisson.inference.likelihoods.estimators import named_estimator
from jaxpoisson.inference.penalties.penalty import Shrinkage
from jaxpoisson.inference.penalties.priors import PriorForm
from jaxpoisson.kernels import Isotropic, Kernel
from jaxpoisson.memory import require_memory
from jaxpoisson.parameters import Domain
from jaxpoisson.survey.data.columns import MOST_COUNT
from jaxpoisson.survey.fitting.parameter_map import ParameterMap
from jaxpoisson.survey.saving.archive import Damaged

_BYTES_A_DRAW = 64  # the memory for one draw at one site; the original fit needed more than this


def require_arrays(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Raise `Damaged` unless the arrays of a saved fit hold values that a fit could have.

    The counts must be whole, from 0 to 10⁹, not all 0, and as many as the rows marked complete. The
    design matrices must be finite. The estimates' covariance may have no NaN or negative variance,
    and the coefficients' degrees of freedom must be at least 1. A graph must have symmetric
    distances and orthonormal eigenvectors. It also raises if a simulated likelihood's draws would
    not fit in memory.
    """
    counts, errors, graph = arrays[header["counts"]], header["errors"], header["metric"]
    rules = {
        "counts": counts.any() and (is_count(counts) & (counts <= MOST_COUNT)).all(),
        "complete": np.count_nonzero(arrays[header["complete"]]) == len(counts),
        "designs": all(np.isfinite(arrays[name]).all() for name in header["designs"].values()),
        "errors": errors is None or _is_covariance(arrays[errors["covariance"]]),
        "errors.determined": not (errors and errors.get("determined"))
        or np.isfinite(arrays[errors["determined"]]).all(),
        "errors.coefficient_dof": not (errors and errors.get("coefficient_dof"))
        or (arrays[errors["coefficient_dof"]] >= 1).all(),
        "metric": isinstance(graph, str)
        or _is_graph(*(arrays[graph[key]] for key in ("steps", "eigenvalues", "eigenvectors"))),
    }
    for key, holds in rules.items():
        if not holds:
            raise Damaged(f"{key} has values that it cannot have")
    options = header["options"]
    if named_estimator(options["method"], options["dependence"]).noise:
        size = _BYTES_A_DRAW * options["draws"] * max(len(counts), 64)
        require_memory(size, f"its {options['draws']:,} draws", "Load it on a larger machine.")


def require_names(values: Mapping[str, float], parameters: ParameterMap) -> None:
    """Raise a ValueError unless the keys of `values` are the model's parameters, in their order."""
    if list(values) != parameters.names:
        raise ValueError(f"it has the parameters {list(values)}, not {parameters.names}.")


def require_params(values: Mapping[str, float], parameters: ParameterMap, converged: bool) -> None:
    """Raise unless each saved parameter has a value at which an optimiser could have stopped.

    The value must be in the parameter's range. If that range is open, its ends and NaN are allowed
    only for a fit that has not `converged`.
    """
    for name, value in values.items():
        if not _is_estimate(value, parameters.domains[name], converged):
            raise Damaged(f"the parameter {name!r} cannot be {value}")
    for parameter in parameters.of_field.values():
        if isinstance(parameter.owner, Kernel) and not isinstance(parameter.owner, Isotropic):
            # The result is not needed: the call overflows, and so raises, on absurd settings.
            parameter.owner.practical_range_of(parameter.attribute, 0.05)


def require_shrinkage(terms: list[Shrinkage], parameters: ParameterMap) -> None:
    """Raise `Damaged` unless `terms` has possible REML results for each smooth and group term.

    The arrays must have the shapes that the term's prior needs. Each standard deviation must be
    above 1e-9, no variance or count may be below −1e-6, and every figure must be under 1e100.
    """

    sizes = {x.label: x.form.n_sds + x.form.n_loadings for x in parameters.blocks}

    def is_possible(term: Shrinkage, form: PriorForm) -> bool:
        (sd, loadings), size = term.prior, form.n_sds + form.n_loadings
        if (len(sd), len(loadings), term.covariance.shape) != (
            form.n_sds,
            form.n_loadings,
            (size, size),
        ):
            return False
        if any(x.shape != (size, sizes.get(label)) for label, x in term.with_others.items()):
            return False
        positive = np.array([term.edf, term.chi_square, term.rank, *term.covariance.diagonal()])
        covariances = np.hstack([term.covariance, *term.with_others.values()])
        figures = np.concatenate([sd, loadings, positive, covariances.ravel()])
        return bool((sd > 1e-9).all() and (positive > -1e-6).all() and (abs(figures) < 1e100).all())

    forms = [block.form for block in parameters.blocks]
    if len(terms) != len(forms) or not all(map(is_possible, terms, forms)):
        raise Damaged("shrinkage has values that it cannot have")


def _is_estimate(value: float, domain: Domain, converged: bool) -> bool:
    """Return whether an optimiser could have stopped at `value`, for a parameter in `domain`.

    A closed range must contain it. An open range must contain it strictly if the fit `converged`,
    and otherwise its ends and NaN are allowed too.
    """
    if domain.closed:
        return domain.lower <= value <= domain.upper
    if converged:
        return domain.lower + sys.float_info.min <= value < domain.upper and np.isfinite(value)
    return not (value < domain.lower or value > domain.upper)  # a failed search can end anywhere


def _is_covariance(matrix: np.ndarray) -> bool:
    """Return whether a matrix has no NaN, and no diagonal entry below 0 beyond rounding."""
    rounding = 1e-12 * np.abs(matrix[np.isfinite(matrix)]).max(initial=0)
    return not np.isnan(matrix).any() and bool((matrix.diagonal() >= -rounding).all())


def _is_graph(steps: np.ndarray, eigenvalues: np.ndarray, eigenvectors: np.ndarray) -> bool:
    """Return whether these arrays could be those of a `Graph`, with the types that it uses.

    The distances `steps` must be symmetric and at least 0, with a zero diagonal. The eigenvalues
    must be from −1 to 1, and the eigenvectors orthonormal.
    """
    probe = np.cos(np.arange(len(steps)))  # tests for orthogonality without a matrix product
    return bool(
        (steps.dtype, eigenvalues.dtype, eigenvectors.dtype) == (np.float32, float, float)
        and (steps >= 0).all()
        and np.array_equal(steps, steps.T)
        and not steps.diagonal().any()
        and (np.abs(eigenvalues) <= 1 + 1e-6).all()
        and np.allclose(eigenvectors @ (probe @ eigenvectors), probe, atol=1e-6)
    )
