"""What every field provides."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, require, take
from jaxpoisson.fields.count_map import CountMap
from jaxpoisson.fields.latent import LatentRepresentation
from jaxpoisson.fields.margins import Margin, Observed
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.geometry.matrices import symmetric_matrix
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.messages import brief
from jaxpoisson.parameters import Bounds, Parametric, named_parameters

# Release 0.1.0 had these hooks under other names, and a subclass may use either.
_FORMER_NAMES = {
    "_rho": "gaussian_correlation", "_margin": "margin", "_pair_logpmf": "pair_logpmf",
    "_covariance": "pair_covariance", "_draw": "draw", "_link": "latent_representation",
    "_start": "start_values",
}  # fmt: skip


class Field(Parametric):
    """A random field built from copies of a Gaussian field with correlation `kernel`."""

    if TYPE_CHECKING:  # a subclass may provide these as attributes or as properties

        @property
        def kernel(self) -> Kernel: ...
        @property
        def nugget(self) -> Scalar: ...

    else:
        kernel: eqx.AbstractVar[Kernel]
        nugget: eqx.AbstractVar[Scalar]

    bounds: ClassVar[Bounds] = {"nugget": (0.0, 1.0)}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for former, name in _FORMER_NAMES.items():
            if name not in vars(cls) and former in vars(cls):
                setattr(cls, name, vars(cls)[former])
            elif former not in vars(cls) and hasattr(cls, name):
                setattr(cls, former, inspect.getattr_static(cls, name))

    def gaussian_correlation(self, lag: Lag, nugget: Scalar | None = None) -> Array:
        """The Gaussian correlation of two different observations."""
        rho = (1 - (self.nugget if nugget is None else nugget)) * self.kernel.correlation(lag)
        # A smooth kernel can round to just above 1 at a tiny distance.
        return jnp.where((rho > 1) & (rho < 1 + 1000 * jnp.finfo(rho.dtype).eps), 1, rho)

    def gaussian_matrix(self, sites: Sites) -> Array:
        """The correlation matrix of the Gaussian field."""
        return symmetric_matrix(
            lambda i, j: self.gaussian_correlation(Lag(sites.select(i), sites.select(j))),
            1.0,
            sites,
        )

    def gaussian_nuggets(self) -> tuple[Scalar, ...]:
        """The nugget of each Gaussian field that `draw` needs a sampler for."""
        return (self.nugget,)

    @abstractmethod
    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        """`size` realisations, one a row."""

    def check_sites(self, sites: Sites) -> None:
        """Raise unless the field is valid at these sites."""
        if not isinstance(self.kernel, Kernel):
            raise ValueError(f"kernel must be one of jaxpoisson.kernels; got {brief(self.kernel)}.")
        self.kernel.check_sites(sites)
        metric = sites.metric.name
        for name, parameter in named_parameters(self, metric).items():
            narrowed = parameter.attribute in getattr(parameter.owner, "great_circle_bounds", ())
            context = ""
            if narrowed and metric == "great_circle":
                context = " under the great_circle metric (metric='chordal' has no such limit)"
            parameter.domain.require(name, parameter.value, context)


@dataclass(frozen=True)
class Start:
    """Rough values for a fit, from a regression that ignores dependence."""

    shift: float  # the log of rate / mean
    values: Mapping[str, float]  # attributes by name
    spread: float  # the part of the squared coefficient of variation that a random rate explains


class CountField(Field):
    """A field of counts whose pair probabilities and covariance are known.

    docs/extending.md lists what a subclass writes, with an example.
    """

    @property
    def pair_cost(self) -> float:
        """The time of a pair's probability, in units of the Poisson field's."""
        return 15

    @property
    def regressors(self) -> Mapping[str, str]:
        """The attributes that a formula sets site by site, by the prefix of its coefficients."""
        return {}

    @abstractmethod
    def margin(self, rate: Array) -> Margin:
        """The distribution at each site."""

    def observe(self, margin: Margin, counts: Array) -> Observed[Any]:
        """What `pair_logpmf` needs of each site."""
        return margin.observe(counts)

    @abstractmethod
    def pair_logpmf(self, a: Observed[Any], b: Observed[Any], lag: Lag) -> Array:
        """Joint log-probability of two different observations."""

    @abstractmethod
    def pair_covariance(self, a: Any, b: Any, lag: Lag) -> Array:
        """Covariance of two different observations, given their margins.

        A scalar leaf must have the same value in both margins.
        """

    @abstractmethod
    def latent_representation(self, rate: Array) -> LatentRepresentation:
        """The counts as a function of Gaussian fields, from which they are predicted."""

    def covariance_matrix(self, margin: Margin, sites: Sites, diagonal: Array) -> Array:
        """The matrix of covariances between different observations, with the given diagonal."""

        def entry(i: Array, j: Array) -> Array:
            lag = Lag(sites.select(i), sites.select(j))
            return self.pair_covariance(take(margin, i), take(margin, j), lag)

        return symmetric_matrix(entry, diagonal, sites)

    def check_sites(self, sites: Sites) -> None:
        super().check_sites(sites)
        for name in self.regressors.values():
            value = getattr(self, name)
            require(name, value, np.isfinite, "finite")
            if np.shape(value) not in ((), (len(sites),)):
                raise ValueError(
                    f"{name} must be a scalar or hold one value for each of the {len(sites)} "
                    f"sites; got shape {np.shape(value)}. In krige, give the field at the new "
                    "sites as new_field=."
                )

    @property
    def has_construction(self) -> bool:
        """Whether `count_map` describes this class's `draw`, so that the exact sampler applies.

        It does not for a user's field, nor for a subclass that overrides `draw`.
        """
        owner = next(base for base in type(self).__mro__ if "draw" in vars(base))
        return "count_map" in vars(owner)

    def count_map(self, rate: Array) -> CountMap:
        """Return the exact map from Gaussian fields to the counts. Only built-in fields have one."""
        raise NotImplementedError

    def draw_cost(self, max_rate: float) -> float:
        """About how many Gaussian fields one realisation takes."""
        return 2 * (max_rate + 5 * max_rate**0.5 + 5)

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Rough values for counts with about this mean, and variance mean + spread · mean²."""
        return Start(0.0, {}, 0.0)


class MappedField(CountField):
    """A built-in count field, whose simulation and prediction both come from its `count_map`."""

    @abstractmethod
    def count_map(self, rate: Array) -> CountMap:
        """Return the exact map from Gaussian fields to the counts at this rate."""

    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        """Draw one Gaussian field for each of `size` realisations, and map it to counts.

        A field whose map reads more than one Gaussian field overrides this.
        """
        count_map = self.count_map(rate)
        field_key, noise_key = (key, key) if count_map.determines_count else jax.random.split(key)
        gaussian = samplers[0].draw(field_key, size)
        return count_map.counts_from(noise_key, lambda group, k: gaussian)

    def latent_representation(self, rate: Array) -> LatentRepresentation:
        return self.count_map(rate).for_prediction()
