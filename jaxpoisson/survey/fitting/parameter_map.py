"""The link between the parameters a user names and the vector that is optimised."""

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxpoisson.arrays import HostOrDevice, PyTree, block_diagonal, namespace, pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.inference.objective.problem import Model, Predictor
from jaxpoisson.inference.penalties.penalty import LEAST_SD, Penalty, Shrinkages
from jaxpoisson.messages import brief, listing
from jaxpoisson.parameters import REAL_LINE, named_parameters, replace_leaves
from jaxpoisson.survey.data.formula.blocks import Block
from jaxpoisson.survey.data.schema import ModelArrays, TableSchema

# The least standard deviation of a penalised term of the excess zeros. A stiffer penalty would
# swamp the rest of the objective's Hessian.
_LEAST_ZERO_SD = 1e-3


class ParameterMap:
    """A parameter map converts between a model's named parameters and the vector of "estimates".

    The estimates are the free coefficients of each linear predictor, followed by the free
    parameters of the field. The free columns of each design matrix are first made orthogonal and of
    equal length, so that the optimiser meets the same problem whatever the covariates' units. The
    estimates hold the coefficients of those new columns.

    Attributes:
        names: Every parameter: the coefficients, and then the field's parameters.
        free: The names that are not fixed, in the order of the estimates.
        fixed: The values of the other names.
        public: The parameters that a user sees, and may name in `fixed=`.
        coefficients: The names of each predictor's coefficients, keyed by its prefix: "" for the
            log rate, and "zero_" for the probit of an excess zero.
        leaves: For each predictor's prefix, the position of the attribute that it sets among the
            field's pytree leaves, or None for the log rate.
        of_field: The field's own parameters, such as the nugget and the kernel's scale.
        domains: The range of each name.
        blocks: The penalised terms of all the predictors, which are smooths and group effects.
        penalised: The names of the log rate's coefficients that have a penalty.
        fixed_sd: The standard deviations of group effects that the user has fixed.
        model: The function from estimates to a field with those parameters, and its log rates.
        to_named: The square matrix whose product with the estimates is the free parameters.
    """

    def __init__(
        self,
        field: CountField,
        schema: TableSchema,
        arrays: ModelArrays,
        fixed: Mapping[str, float] | None,
        size: int,
        undetermined: Sequence[str] = (),
    ) -> None:
        """Name the parameters of `field` and of the designs, and check the user's `fixed` values.

        Per-site arrays are padded to `size` sites. `undetermined` names coefficients that these
        rows do not identify, which are fixed at 0.
        """
        field = jax.tree.map(lambda leaf: np.asarray(leaf, float), field)
        found = named_parameters(field, arrays.sites.metric.name)
        self.leaves = {"": None} | {
            prefix: found.pop(attribute).leaf for prefix, attribute in field.regressors.items()
        }
        self.of_field = found
        self.coefficients = {
            prefix: [prefix + name for name in schema.designs[prefix].names]
            for prefix in self.leaves
        }
        self.names = [name for names in self.coefficients.values() for name in names] + list(found)
        name, uses = Counter(self.names).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"the covariate {name!r} has the name of a parameter; rename it.")
        self.domains = {n: found[n].domain if n in found else REAL_LINE for n in self.names}

        self.blocks = [x.in_predictor(p) for p in self.leaves for x in schema.designs[p].blocks]
        self.penalised = [name for x in self.blocks if not x.prefix for name in x.penalised]
        self._with_penalty = {name for block in self.blocks for name in block.penalised}
        hidden = self._with_penalty.union(*(block.unpenalised for block in self.blocks))
        sds = [name for block in self.blocks for name in block.sd_names + block.correlation_names]
        if clash := set(sds) & set(self.names):
            raise ValueError(
                f"the covariate {clash.pop()!r} has the name of a parameter; rename it."
            )
        if len(set(sds)) < len(sds):
            raise ValueError(
                f"two group terms would both estimate {max(sds, key=sds.count)}; keep one of them."
            )
        # What a user sees: the groups' standard deviations, and no coefficient of a basis.
        self.public = (
            [n for n in self.names if n not in hidden and n not in found] + sds + list(found)
        )
        given = self.checked("fixed", fixed)
        self.fixed_sd = {name: given.pop(name) for name in sds if name in given}
        self._field, self._arrays, self._size = field, arrays, size
        self._build(given | dict.fromkeys(undetermined, 0.0))

    def _build(self, fixed: dict[str, float]) -> None:
        """Set `fixed`, `free`, `model` and `to_named` for these values of the fixed parameters."""
        self.fixed, found = fixed, self.of_field
        self.free = [name for name in self.names if name not in fixed]
        built = [self._predictor(prefix, self._arrays, self._size) for prefix in self.leaves]
        free = [parameter for name, parameter in found.items() if name not in fixed]
        held = {found[name].leaf: np.asarray(v) for name, v in fixed.items() if name in found}
        self.model = Model(
            replace_leaves(self._field, held),
            tuple(predictor for predictor, _ in built),
            tuple((parameter.leaf, parameter.domain) for parameter in free),
        )
        # Multiplying the estimates by this gives the free parameters.
        self.to_named = block_diagonal(*(matrix for _, matrix in built), np.eye(len(free)))

    def holding(self, values: Mapping[str, float]) -> "ParameterMap":
        """Return a copy of the map with the rate's penalised coefficients fixed at their `values`.

        The other coefficients keep the orthogonal columns that they had.
        """
        other = copy(self)
        other._build(self.fixed | {name: values[name] for name in self.penalised})  # noqa: SLF001
        return other

    @property
    def is_penalised(self) -> np.ndarray:
        """A mask over the estimates, true for the log rate's coefficients that have a penalty."""
        return np.isin(self.free, self.penalised)

    @property
    def from_plain_and_penalised(self) -> np.ndarray:
        """The matrix that gives the coefficients' estimates from those of two kinds in turn.

        First come the unpenalised coefficients, in their orthogonal columns, and then the penalised
        coefficients of all the predictors, as they are named.
        """
        k = self.model.n_coefficients
        has_penalty = np.isin(self.free[:k], list(self._with_penalty))
        from_named = np.linalg.inv(self.to_named[:k, :k])
        return np.hstack([np.eye(k)[:, ~has_penalty], from_named[:, has_penalty]])

    def effective_size(self, shrinkage: Shrinkages) -> float:
        """Return the number of free parameters, with each penalised term's degrees of freedom."""
        plain = sum(name not in self._with_penalty for name in self.free)
        return float(plain + sum(term.edf for term in shrinkage.values()))

    def penalty(self, prefix: str | None = "") -> Penalty | None:
        """Return the penalty on the smooths and group effects of one linear predictor.

        `prefix` names the predictor: it is "" for the log rate, or None for all together. The
        result is None if there is no penalised coefficient that is free.
        """
        blocks = [block for block in self.blocks if prefix in (block.prefix, None)]
        if not blocks or blocks[0].penalised[0] in self.fixed:
            return None
        positions = np.flatnonzero(np.isin(self.free, [n for x in blocks for n in x.penalised]))
        return Penalty(
            positions,
            self.to_named[np.ix_(positions, positions)],
            {block.label: block.form for block in blocks},
            np.concatenate([self._fixed_sds(block) for block in blocks]),
            _LEAST_ZERO_SD if prefix else LEAST_SD,
        )

    def _fixed_sds(self, block: Block) -> np.ndarray:
        """Return the standard deviations of a term's coefficients, with NaN for those estimated."""
        if len(block.effects) != 1:
            return np.full(block.form.n_sds, np.nan)
        return self.fixed_sd.get(block.sd_names[0], np.nan) / block.to_effects[0]

    @property
    def of_correlated_terms(self) -> dict[str, Block]:
        """For each parameter of a group term with correlated effects, that term."""
        blocks = (block for block in self.blocks if block.correlation_names)
        return {name: x for x in blocks for name in x.sd_names + x.correlation_names}

    def unpenalised_columns(self, prefix: str, arrays: ModelArrays) -> tuple[list[str], np.ndarray]:
        """Return the names and design columns of a predictor's free, unpenalised coefficients.

        `prefix` names the predictor, and is "" for the log rate. The matrix has a row for each row
        of `arrays`.
        """
        names, excluded = self.coefficients[prefix], {*self.fixed, *self._with_penalty}
        free = [name not in excluded for name in names]
        return [name for name in names if name not in excluded], arrays.matrices[prefix][:, free]

    def checked(self, argument: str, values: Mapping[str, float] | None) -> dict[str, float]:
        """Return a user's parameter values as a dictionary of floats, which is empty for None.

        Raise unless each name is a parameter of the model and each value is a number in its range.
        `argument` is the option that gave them, "fixed" or "start".
        """
        if values is None:
            return {}
        if not hasattr(values, "items"):
            raise ValueError(
                f"{argument}= takes a dict, such as {{'nugget': 0}}; got {brief(values)}."
            )
        for name, value in values.items():
            if name not in self.public:
                raise ValueError(
                    f"{argument}= names {brief(name)}, but this model's parameters are "
                    f"{listing(self.public)}."
                )
            if np.ndim(value) or not isinstance(np.asarray(value).item(), Real):
                raise ValueError(f"{argument}[{name!r}] must be a number; got {brief(value)}.")
            if name in self.domains:
                self.domains[name].require(f"{argument}[{name!r}]", value)
            elif argument == "start":
                raise ValueError(f"{name} needs no start value; leave it out of start=.")
            elif block := self.of_correlated_terms.get(name):
                raise ValueError(
                    f"{name} cannot be fixed, as the effects of {block.label} are correlated. "
                    "Write that term with || for uncorrelated effects, whose sds can be fixed."
                )
            elif not 0 <= value < np.inf:
                raise ValueError(
                    f"{argument}[{name!r}] must be finite and at least 0; got {value}."
                )
        return {name: float(value) for name, value in values.items()}

    def named(self, estimates: np.ndarray) -> dict[str, float]:
        """Return every parameter by name, fixed ones included, given the vector of estimates."""
        values = self.fixed | dict(
            zip(self.free, (self.to_named @ estimates).tolist(), strict=True)
        )
        return {name: values[name] for name in self.names}

    def estimates(self, values: Mapping[str, float]) -> np.ndarray:
        """Return the vector of estimates that gives the free parameters these named values."""
        return np.linalg.solve(self.to_named, np.array([values[n] for n in self.free], float))

    def covariance_of_estimates(self, named: np.ndarray) -> np.ndarray:
        """Return the covariance of the vector of estimates, given that of the free parameters.

        With T = `to_named` and C = `named`, it is T⁻¹ C T⁻ᵀ.
        """
        return np.linalg.solve(self.to_named, np.linalg.solve(self.to_named, named).T)

    def field_and_rate(
        self, params: Mapping[str, float], arrays: ModelArrays
    ) -> tuple[CountField, np.ndarray]:
        """Return the random field with the parameters `params`, and its rate, at `arrays`' rows.

        The rate has one value for each row, or is a scalar if its predictor is an intercept alone.
        """
        with np.errstate(over="ignore"):
            return self.at_vector(np.array([params[name] for name in self.names]), arrays)

    def at_vector(self, vector: PyTree, arrays: ModelArrays) -> tuple[CountField, PyTree]:
        """Return `field_and_rate` for values in the order of `names`, which may be traced."""
        values: dict[Any, HostOrDevice] = {}
        used = 0
        for prefix, leaf in self.leaves.items():
            matrix, offset = self._design(prefix, arrays)
            values[leaf] = matrix @ vector[used : used + matrix.shape[-1]] + offset
            used += matrix.shape[-1]
        values |= {x.leaf: vector[used + k] for k, x in enumerate(self.of_field.values())}
        return replace_leaves(self.model.template, values), namespace(vector).exp(values[None])

    def _design(self, prefix: str, arrays: ModelArrays) -> tuple[np.ndarray, np.ndarray | float]:
        """Return a predictor's design matrix, of shape (rows, coefficients), and its offset or 0.

        If the predictor is the same everywhere, the matrix is reduced to its first row, a vector.
        """
        offset = arrays.offsets.get(prefix)
        matrix = arrays.matrices[prefix]
        if offset is None and set(self.coefficients[prefix]) <= {prefix + "Intercept"}:
            return matrix[0], 0.0
        return matrix, 0.0 if offset is None else offset

    def _predictor(
        self, prefix: str, arrays: ModelArrays, size: int
    ) -> tuple[Predictor, np.ndarray]:
        """Return a linear predictor in orthogonal columns, and the map to its coefficients.

        If the free columns at the n sites are X = QR, the predictor's basis is √n Qᵀ, padded to
        `size` sites. The map is the matrix √n R⁻¹, which turns this predictor's estimates into its
        named coefficients. Fixed coefficients become part of the offset.
        """
        names = self.coefficients[prefix]
        matrix, offset = self._design(prefix, arrays)
        free = np.array([name not in self.fixed for name in names], bool)
        offset = offset + matrix @ [self.fixed.get(name, 0.0) for name in names]
        if matrix.ndim == 1:
            constant = Predictor(matrix[free], np.asarray(offset), self.leaves[prefix])
            return constant, np.eye(free.sum())
        columns, sqrt_n = matrix[:, free], np.sqrt(len(matrix))
        if self.blocks:  # their columns may be linearly dependent, so each gets a row of its own
            own = np.eye(free.sum())[np.isin(names, list(self._with_penalty))[free]]
            columns = np.vstack([columns, own])
        basis, triangle = np.linalg.qr(columns)
        basis = np.ascontiguousarray(pad_rows(basis[: len(matrix)] * sqrt_n, size).T)
        predictor = Predictor(basis, pad_rows(np.asarray(offset), size), self.leaves[prefix])
        return predictor, np.linalg.inv(triangle / sqrt_n)
