"""The factor by which a composite likelihood overstates its information, in each direction.

Let H be minus the Hessian of the log-likelihood ℓ, and V the sandwich covariance of its maximum θ̂.
A real likelihood has V = H⁻¹. A sum over pairs uses each count many times, so it falls too quickly
away from θ̂. Chandler and Bate (2007) correct that by multiplying ℓ(θ) − ℓ(θ̂) by

    δᵀ V⁻¹ δ / δᵀ H δ,    where δ = θ − θ̂.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.inference.uncertainty.curvature import Curvature, just_inside
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.survey.fitting.standard_errors import rounding_of
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.fitting.task import FitTask


class Inflation(NamedTuple):
    """Coordinates z of the estimates in which H is the identity, and V is diagonal.

    The directions that H does not identify are in the parameters' own units instead, and get the
    mean of the others' variances.
    """

    axes: np.ndarray  # the change of the estimates for each entry of z, as columns
    variances: np.ndarray  # the diagonal of V

    @staticmethod
    def of(state: FitState) -> "Inflation":
        """Return the inflation at a fit's estimates. Raise if it has no standard errors."""
        setup, domains = state.setup, state.setup.parameters.model.domains
        covariance = setup.parameters.covariance_of_estimates(state.determined_covariance)
        with working_on(setup.options.devices):
            likelihood = FitTask.of(setup, setup.in_table_order(state.counts)).likelihood
            hessian = -likelihood.hessian(just_inside(domains, state.estimates))
        found = Curvature.at(hessian, domains, state.estimates, rounding_of(setup, state.loglik))
        units, flat = found.units, found.flat[:, found.flat.any(axis=0)]
        values, vectors = np.linalg.eigh(found.inverse / np.outer(units, units))
        axes = units[:, None] * vectors[:, flat.shape[1] :] * np.sqrt(values[flat.shape[1] :])
        to_z = axes.T @ found.hessian
        variances, rotation = np.linalg.eigh(to_z @ covariance @ to_z.T)
        of_flat = np.full(flat.shape[1], variances.mean() if len(variances) else 1.0)
        axes = np.hstack([axes @ rotation, units[:, None] * flat])
        return Inflation(axes, np.append(variances, of_flat))

    def adjusted(self, fall: Array, z: Array) -> Array:
        """Return the adjusted value of `fall`, which is ℓ(θ) − ℓ(θ̂) at the coordinates `z`.

        The ratio has no limit at z = 0. So it multiplies only what is left of the fall beyond its
        quadratic part, which keeps the second derivatives there right.
        """
        by_hessian, by_sandwich = z @ z, z @ (z / self.variances)
        is_away = by_hessian > 1e-6
        ratio = by_sandwich / jnp.where(is_away, by_hessian, 1)
        ratio = jnp.where(is_away, ratio, 1 / self.variances.mean())
        return ratio * (fall + by_hessian / 2) - by_sandwich / 2

    def of_contrasts(self, rows: np.ndarray, values: np.ndarray) -> float:
        """Return the factor by which a likelihood ratio overstates the evidence against a model.

        The model sets the contrasts `rows` of the estimates to 0, and their estimates are `values`.
        The factor is the ratio of their Wald statistics under H⁻¹ and under V.
        """
        rows, values = rows @ self.axes, values if values.any() else np.ones(len(values))
        covariances = rows @ rows.T, rows * self.variances @ rows.T
        plain, sandwich = (float(values @ np.linalg.solve(x, values)) for x in covariances)
        return plain / sandwich
