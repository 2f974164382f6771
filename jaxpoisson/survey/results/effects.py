"""The degrees of freedom and the tests of a fit's penalised terms.

Each smooth, and each group term, is a `Block` of coefficients with a normal distribution whose
parameters are estimated by REML.
"""

import numpy as np

from jaxpoisson.survey.data.formula.blocks import Block
from jaxpoisson.survey.fitting.state import FitState


def smooths(state: FitState) -> list[tuple[Block, float]]:
    """Return the block of coefficients and the effective degrees of freedom of each smooth."""
    blocks = state.setup.parameters.blocks
    return [(block, _edf(state, block)) for block in blocks if block.group is None]


def penalised_tests(state: FitState) -> dict[str, tuple[float, int, list[str]]]:
    """Return the Wald test that each smooth or group term is zero, keyed by its label.

    Each test is a χ² statistic, its degrees of freedom, and the names of the coefficients tested. A
    group term is tested as if it were unpenalised, and is left out if that leaves
    nothing to test. A smooth has Wood's (2013) test, whose rank is ⌈edf − 0.05⌉ for its
    effective degrees of freedom edf.
    """
    tests = {}
    for block in state.setup.parameters.blocks:
        names, reml = block.unpenalised + block.penalised, state.shrinkage[block.label]
        statistic, rank = reml.chi_square, reml.rank
        if block.group is None:
            rank = min(max(int(np.ceil(_edf(state, block) - 0.05)), 1), len(names))
            statistic = _curve_statistic(state, block.prefix, names, rank)
        if rank:
            tests[block.label] = statistic, rank, names
    return tests


def _edf(state: FitState, block: Block) -> float:
    """Return a term's effective degrees of freedom, with 1 for each unpenalised coefficient."""
    return len(block.unpenalised) + state.shrinkage[block.label].edf


def _curve_statistic(state: FitState, prefix: str, names: list[str], rank: int) -> float:
    """Return the Wald statistic of a term's values at the survey's rows (Wood 2013).

    With f = X b the values from the coefficients `names`, and V their covariance, it is fᵀ V⁻ f.
    The pseudo-inverse V⁻ keeps the `rank` largest eigenvalues. The triangular factor of X stands in
    for X, and gives the same statistic from smaller matrices. `prefix` names the predictor.
    """
    parameters = state.setup.parameters
    columns = [parameters.coefficients[prefix].index(name) for name in names]
    triangle = np.asarray(np.linalg.qr(state.setup.arrays.matrices[prefix][:, columns], mode="r"))
    positions = [parameters.free.index(name) for name in names]
    values, vectors = np.linalg.eigh(
        triangle @ state.determined_covariance[np.ix_(positions, positions)] @ triangle.T
    )
    curve = triangle @ [state.values[name] for name in names]
    return float(((curve @ vectors[:, -rank:]) ** 2 / values[-rank:]).sum())
