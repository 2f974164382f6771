"""A fit as pure JAX functions of its parameters, which `Fit.as_jax` returns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import full_precision
from jaxpoisson.fields.base import CountField
from jaxpoisson.inference.likelihoods.pairwise import pairwise_loglik
from jaxpoisson.inference.likelihoods.vecchia import vecchia_loglik
from jaxpoisson.messages import listing
from jaxpoisson.parameters import REAL_LINE, Domain
from jaxpoisson.prediction.predictive.distribution import Predictive, predictive
from jaxpoisson.runtime.devices import working_on
from jaxpoisson.survey.data.model_frame import Table
from jaxpoisson.survey.data.schema import ModelArrays
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.inflation import Inflation
from jaxpoisson.survey.results.new_rows import read_new
from jaxpoisson.survey.results.unseen_levels import UnseenLevels

Params = Mapping[str, ArrayLike]


class JaxFit:
    """A fitted model, as functions of a dict of its parameters.

    Each works under `jit`, `vmap`, `grad` and `hessian` in the parameters, and computes in the
    caller's precision. A table is read on the host, so close over it: it cannot be traced.

    Attributes:
        params: The estimates of the free parameters, by name and on their natural scales. The
            coefficients of a smooth or of a group term are one vector, under the term's label.
            Fixed parameters, and the variances of those terms, are held.
    """

    def __init__(self, state: FitState) -> None:
        self._state, parameters = state, state.setup.parameters
        self._fitted = np.array([state.values[name] for name in parameters.names])
        position = {
            name: k for k, name in enumerate(parameters.names) if name not in parameters.fixed
        }
        # For each key of `params`, the positions of its values among all the parameters.
        self._positions = {
            name: np.array(k) for name, k in position.items() if name in parameters.public
        }
        for block in parameters.blocks:
            names = block.unpenalised + block.penalised
            self._positions[block.label] = np.array([position[n] for n in names if n in position])
        self._free = np.array(list(position.values()), int)
        self.params = {name: self._fitted[k] for name, k in self._positions.items()}

    def loglik(self, params: Params) -> Array:
        """Return the pairwise or Vecchia log-likelihood, which at the estimates is `Fit.loglik`."""
        setup, counts = self._state.setup, self._state.counts
        if setup.options.method == "vecchia":
            return vecchia_loglik(*self._at(params, setup.arrays), counts, setup.neighbors)
        if setup.options.method == "pairwise":
            return pairwise_loglik(*self._at(params, setup.arrays), counts, setup.ordering.pairs)
        cause = f"that of method={setup.options.method!r} is not a function of the array layer"
        if setup.estimator.refines_coefficients:
            cause = "the coefficients of method='gee' solve an equation, and maximise no likelihood"
        raise ValueError(f"this fit has no loglik to hand over: {cause}. Use method='vecchia'.")

    @full_precision()
    def adjusted_loglik(self, params: Params) -> Array:
        """Return a log-likelihood that has the spread which the data support, for any sampler.

        A pairwise likelihood uses each count many times. Its fall from the maximum is scaled down,
        in each direction, until its curvature is the inverse of `Fit.cov_params()` (Chandler and
        Bate 2007). Vecchia's likelihood needs no adjustment, so for it this is `loglik`.
        """
        loglik, state = self.loglik(params), self._state
        if state.setup.estimator.full or not len(self._free):
            return loglik
        inflation, to_z = self._inflation
        change = (self._vector(params) - self._fitted)[self._free]
        return state.loglik + inflation.adjusted(loglik - state.loglik, to_z @ change)

    @full_precision()
    def log_prior(self, params: Params) -> Array:
        """Return the normal log-density of the smooths and group effects, up to a constant.

        Their variances are the estimated ones. A model that has no such terms gets 0.
        """
        whitened = self._prior_root @ self._vector(params)[self._free]
        return -(whitened @ whitened) / 2

    def field(self, params: Params, table: Table | None = None) -> CountField:
        """Return the random field. Attributes that vary by site follow the rows of `table`.

        By default those are the rows that were fitted, in their own order.
        """
        return self._at(params, self._read(table, needs_coordinates=False))[0]

    def rate(self, params: Params, table: Table | None = None) -> Array:
        """Return the rate at each row of `table`, or at the rows that were fitted.

        It includes any exposure. A group's level that the fit has not seen has the effect 0.
        """
        new = self._read(table, needs_coordinates=False)
        return jnp.broadcast_to(self._at(params, new)[1], len(new.sites))

    def predictive(
        self, params: Params, table: Table | None = None, *, neighbors: int | None = None
    ) -> Predictive:
        """Return the distribution of new counts at the rows of `table`, given the survey's counts.

        The result and `neighbors` are as for `jaxpoisson.predictive`. Each row's groups must be
        among those of the survey.
        """
        old, new = self._state.setup.arrays, self._read(table, needs_coordinates=True)
        if any(UnseenLevels(self._state, new, prefix) for prefix in new.matrices):
            raise ValueError(
                "some rows are in a new group or name none, and params has no effect for those. "
                "Use Fit.predict, which averages over new groups."
            )
        (field, rate), (new_field, new_rate) = self._at(params, old), self._at(params, new)
        given = field, rate, self._state.counts, old.sites, new_rate, new.sites
        return predictive(*given, new_field=new_field, neighbors=neighbors)

    def to_unconstrained(self, params: Params) -> dict[str, Array]:
        """Map each parameter to the real line: by the log if positive, and the logit if bounded.

        A value on a bound, such as a nugget of 0, is first moved a millionth of its range inside.
        """
        return {name: domain.to_line(params[name]) for name, domain in self._domains(params)}

    def from_unconstrained(self, free: Params) -> dict[str, Array]:
        """Map a dict of real numbers back to the parameters, which undoes `to_unconstrained`."""
        return {name: domain.from_line(free[name]) for name, domain in self._domains(free)}

    def __repr__(self) -> str:
        return f"<JAX functions of {listing(list(self.params))}>"

    def _domains(self, params: Params) -> list[tuple[str, Domain]]:
        """Return the name and the range of each parameter. Raise unless `params` has just those."""
        if not isinstance(params, Mapping) or params.keys() != self._positions.keys():
            given = listing(list(params)) if isinstance(params, Mapping) else type(params).__name__
            raise ValueError(
                f"params must be a dict with the keys {listing([*self._positions])}; got {given}."
            )
        domains = self._state.setup.parameters.domains
        return [(name, domains.get(name, REAL_LINE)) for name in self._positions]

    def _vector(self, params: Params) -> Array:
        """Return the values of all the parameters, fixed ones too, as one vector."""
        vector = jnp.asarray(self._fitted)
        for name, _ in self._domains(params):
            if (shape := jnp.shape(params[name])) != self._positions[name].shape:
                raise ValueError(
                    f"params[{name!r}] must have shape {self._positions[name].shape}; got {shape}. "
                    "For a batch of values, use jax.vmap."
                )
            vector = vector.at[self._positions[name]].set(params[name])
        return vector

    @full_precision()
    def _at(self, params: Params, arrays: ModelArrays) -> tuple[CountField, Array]:
        """Return the field and its rate at the rows that `arrays` describes."""
        return self._state.setup.parameters.at_vector(self._vector(params), arrays)

    def _read(self, table: Table | None, needs_coordinates: bool) -> ModelArrays:
        """Return the sites and the designs of every row of a table, or else raise."""
        with self._untraced():
            new = read_new(
                self._state, table, needs_coordinates=needs_coordinates, all_rows_for="as_jax"
            )
        if new.arrays is None:
            raise ValueError("the table has no rows.")
        return new.arrays

    @cached_property
    def _inflation(self) -> tuple[Inflation, np.ndarray]:
        """The pairwise likelihood's inflation, and the map from the free parameters to its z."""
        with self._untraced():
            found = Inflation.of(self._state)
        return found, np.linalg.inv(self._state.setup.parameters.to_named @ found.axes)

    @cached_property
    def _prior_root(self) -> np.ndarray:
        """The matrix whose product with the free parameters is standard normal under the prior."""
        parameters = self._state.setup.parameters
        if (penalty := parameters.penalty(None)) is None:
            return np.zeros((0, len(self._free)))
        root = np.zeros((len(penalty.positions), len(self._free)))
        prior = penalty.prior_of(self._state.shrinkage)
        root[:, penalty.positions] = penalty.form.whitened(prior, np.eye(len(root)))
        return root

    @contextmanager
    def _untraced(self) -> Iterator[None]:
        """Run a block at once and in double precision, even if the caller is being traced."""
        with jax.core.eval_context(), working_on(self._state.setup.options.devices):
            yield
