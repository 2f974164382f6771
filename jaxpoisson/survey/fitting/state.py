"""The state of a fit: all that its summary, predictions, diagnostics and saved form come from."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpoisson.fields.base import CountField
from jaxpoisson.inference.optimize.stopping import Solution, Status
from jaxpoisson.inference.penalties.penalty import Shrinkages
from jaxpoisson.messages import warn
from jaxpoisson.runtime.devices import Devices, own_devices, working_on
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.gee.calibration import calibrated_values
from jaxpoisson.survey.fitting.maximum import Maximum
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.standard_errors import StandardErrors, standard_errors
from jaxpoisson.survey.fitting.task import FitTask
from jaxpoisson.survey.fitting.zero_levels import ZeroLevels


@dataclass(frozen=True, eq=False)
class FitState:
    """The state of a fit holds its model, its counts, and the estimates with their errors."""

    setup: FitSetup
    response: str  # the name of the counts
    counts: np.ndarray  # in the set-up's order, which is sorted by time and place
    values: Mapping[str, float]  # every parameter, by name
    estimates: np.ndarray  # the free parameters, as the vector that `ParameterMap` describes
    loglik: float  # the maximised log-likelihood, which is usually a pairwise one
    status: Status  # why the optimiser stopped
    steps: int  # how many steps the optimiser took
    errors: StandardErrors | None  # None if they were not asked for, or the search failed
    shrinkage: Shrinkages  # the REML results for any smooths and group effects

    @property
    def converged(self) -> bool:
        """Whether the gradient fell below the tolerance, with no scale growing without limit."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """The reason why the search stopped, in words."""
        if self.converged and self.setup.estimator.procedure == "exact":
            return "the last step was a small part of a standard error"
        return self.status.message

    @property
    def own_devices(self) -> Devices | None:
        """The devices that the user chose for the fit and that belong to this process, or None.

        Results are worked out on these, so that one process can ask for them without the others.
        """
        return own_devices(self.setup.options.devices) or None

    @cached_property
    def field(self) -> CountField:
        """The random field with its fitted parameters. Per-site ones follow the table's rows."""
        return self.field_and_rate(self.setup.arrays.select(np.argsort(self.setup.order)))[0]

    @cached_property
    def zero_levels(self) -> ZeroLevels:
        """The factor levels whose counts are all zero, so that their coefficients diverge."""
        return ZeroLevels(self.setup, self.counts)

    @cached_property
    def calibrated(self) -> dict[str, float]:
        """Any values of the field's parameters that predictions use in place of the estimates."""
        values = self.zero_levels.for_prediction(self.values)[0]
        with working_on(self.setup.options.devices):
            return calibrated_values(self.setup, self.counts, values)

    def field_and_rate(self, arrays: ModelArrays) -> tuple[CountField, np.ndarray]:
        """Return the random field with its fitted parameters, and its rate, at `arrays`' rows."""
        return self.setup.parameters.field_and_rate(self.values, arrays)

    def own_seed(self, seed: int) -> int:
        """Return a seed that depends both on the user's `seed` and on the fit's counts.

        With the same random numbers, the residuals or the draws of two unrelated species at the
        same sites would be correlated. Two models of the same counts still share theirs.
        """
        digest = zlib.crc32(self.counts.astype("<i8").tobytes())
        return int(np.random.SeedSequence([int(seed) % 2**64, digest]).generate_state(1)[0])

    def require_errors(self) -> StandardErrors:
        """Return the fit's standard errors, or raise a ValueError that says why it has none."""
        if self.errors is None:
            if self.setup.options.se is None:
                raise ValueError("this fit has no standard errors; fit again without se=None.")
            raise ValueError(
                f"this fit did not converge, so it has no errors: {self.status.message}."
            )
        return self.errors

    def warn_without_errors(self, consequence: str) -> None:
        """Warn the caller of a `Fit` method if the fit has free parameters but no standard errors.

        `consequence` ends the sentence, as in "std_error is missing".
        """
        if self.errors is None and self.setup.parameters.free:
            cause = "se=None" if self.setup.options.se is None else "it did not converge"
            message = f"this fit has no standard errors ({cause}), so {consequence}."
            warn(message)

    @cached_property
    def determined_covariance(self) -> np.ndarray:
        """The covariance of the free parameters within the directions that the data identify.

        It is finite, whereas the reported covariance gives an unidentified parameter infinite
        variance. So it serves for identified combinations of such parameters. Version 1 of the
        saved format did not keep it. For such a fit the infinite entries become 0, or, if a factor
        level has only zeros, the errors are worked out again.
        """
        errors, setup = self.require_errors(), self.setup
        if errors.determined is not None:
            return errors.determined
        if not self.zero_levels:
            return np.where(np.isinf(errors.covariance), 0, errors.covariance)
        solution = Solution(self.estimates, self.loglik, self.steps, self.status)
        with working_on(setup.options.devices):
            maximum = Maximum(FitTask.of(setup, setup.in_table_order(self.counts)), solution)
            return np.asarray(standard_errors(maximum).determined)

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name}={value:.4g}"
            for name, value in self.values.items()
            if name in self.setup.parameters.public
        )
        return f"<Fit of {self.response}: {values}{'' if self.converged else '; not converged'}>"
