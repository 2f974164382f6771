"""The link between the parameters a user names and the vector that is optimised."""

from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxpoisson.arrays import block_diagonal, pad_rows
from jaxpoisson.fields.base import CountField
from jaxpoisson.inference.problem import Model, Predictor
from jaxpoisson.messages import brief, listing
from jaxpoisson.parameters import REAL_LINE, named_parameters, replace_leaves
from jaxpoisson.survey.data.schema import ModelArrays, TableSchema


class ParameterMap:
    """Names, ranges and fixed values of a model's parameters, and the `Model` they define.

    The free columns of each design are made orthonormal, so that the optimiser meets the same
    problem whatever the covariates' units. The estimates are coefficients of those columns.
    """

    def __init__(
        self, field: CountField, schema: TableSchema, arrays: ModelArrays, fixed: Any, size: int
    ) -> None:
        field = jax.tree.map(lambda leaf: np.asarray(leaf, float), field)
        found = named_parameters(field, arrays.sites.metric.name)
        self._leaves = {"": None} | {
            prefix: found.pop(attribute).leaf for prefix, attribute in field.regressors.items()
        }
        self.of_field = found
        self.coefficients = {
            prefix: [prefix + name for name in schema.designs[prefix].names]
            for prefix in self._leaves
        }
        self.names = [name for names in self.coefficients.values() for name in names] + list(found)
        name, uses = Counter(self.names).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"the covariate {name!r} has the name of a parameter; rename it.")
        self.domains = {n: found[n].domain if n in found else REAL_LINE for n in self.names}
        self.fixed = self.checked("fixed", fixed)
        self.free = [name for name in self.names if name not in self.fixed]

        built = [self._predictor(prefix, arrays, size) for prefix in self._leaves]
        free = [parameter for name, parameter in found.items() if name not in self.fixed]
        held = {found[name].leaf: np.asarray(v) for name, v in self.fixed.items() if name in found}
        self.model = Model(
            replace_leaves(field, held),
            tuple(predictor for predictor, _ in built),
            tuple((parameter.leaf, parameter.domain) for parameter in free),
        )
        # Multiplying the estimates by this gives the free parameters.
        self.to_named = block_diagonal(*(matrix for _, matrix in built), np.eye(len(free)))

    def checked(self, argument: str, values: Any) -> dict[str, float]:
        """The user's values by name, each known and in range."""
        if values is None:
            return {}
        if not hasattr(values, "items"):
            raise ValueError(
                f"{argument}= takes a dict, such as {{'nugget': 0}}; got {brief(values)}."
            )
        for name, value in values.items():
            if name not in self.domains:
                raise ValueError(
                    f"{argument}= names {brief(name)}, but this model's parameters are "
                    f"{listing(self.names)}."
                )
            if np.ndim(value) or not isinstance(np.asarray(value).item(), Real):
                raise ValueError(f"{argument}[{name!r}] must be a number; got {brief(value)}.")
            self.domains[name].require(f"{argument}[{name!r}]", value)
        return {name: float(value) for name, value in values.items()}

    def named(self, estimates: np.ndarray) -> dict[str, float]:
        """All parameters, on their natural scales."""
        values = self.fixed | dict(
            zip(self.free, (self.to_named @ estimates).tolist(), strict=True)
        )
        return {name: values[name] for name in self.names}

    def covariance_of_estimates(self, named: np.ndarray) -> np.ndarray:
        """From the covariance of the free parameters."""
        return np.linalg.solve(self.to_named, np.linalg.solve(self.to_named, named).T)

    def field_and_rate(
        self, params: Mapping[str, float], arrays: ModelArrays
    ) -> tuple[CountField, Any]:
        """The field and rate that named parameters give at the sites of any survey."""
        values: dict[Any, Any] = {p.leaf: params[name] for name, p in self.of_field.items()}
        for prefix, leaf in self._leaves.items():
            matrix, offset = self._design(prefix, arrays)
            values[leaf] = matrix @ [params[name] for name in self.coefficients[prefix]] + offset
        with np.errstate(over="ignore"):
            return replace_leaves(self.model.template, values), np.exp(values[None])

    def _design(self, prefix: str, arrays: ModelArrays) -> tuple[np.ndarray, Any]:
        """The matrix and offset. A predictor that is the same everywhere keeps just one row."""
        offset = arrays.offsets.get(prefix)
        matrix = arrays.matrices[prefix]
        if offset is None and set(self.coefficients[prefix]) <= {prefix + "Intercept"}:
            return matrix[0], 0.0
        return matrix, 0.0 if offset is None else offset

    def _predictor(
        self, prefix: str, arrays: ModelArrays, size: int
    ) -> tuple[Predictor, np.ndarray]:
        names = self.coefficients[prefix]
        matrix, offset = self._design(prefix, arrays)
        free = np.array([name not in self.fixed for name in names], bool)
        offset = offset + matrix @ [self.fixed.get(name, 0.0) for name in names]
        if matrix.ndim == 1:
            return Predictor(matrix[free], np.asarray(offset), self._leaves[prefix]), np.eye(
                free.sum()
            )
        basis, triangle = np.linalg.qr(matrix[:, free])
        root = np.sqrt(len(matrix))
        basis = np.ascontiguousarray(pad_rows(basis * root, size).T)
        predictor = Predictor(basis, pad_rows(offset, size), self._leaves[prefix])
        return predictor, np.linalg.inv(triangle / root)
