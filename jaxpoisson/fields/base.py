"""The base classes of all fields, which say what a field must provide."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpoisson.arrays import Scalar, require, take
from jaxpoisson.fields.count_map import CountMap, LatentRepresentation
from jaxpoisson.fields.margins import Margin, Observed
from jaxpoisson.fields.margins.distributions import M
from jaxpoisson.gaussian.samplers.base import Sampler
from jaxpoisson.geometry.matrices import symmetric_matrix
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.kernels import Kernel
from jaxpoisson.messages import brief
from jaxpoisson.parameters import Bounds, Parametric, named_parameters, require_scalars

# Release 0.1.0 had these hooks under other names, and a subclass may use either.
_FORMER_NAMES = {
    "_rho": "gaussian_correlation",
    "_margin": "margin",
    "_pair_logpmf": "pair_logpmf",
    "_covariance": "pair_covariance",
    "_draw": "draw",
    "_link": "latent_representation",
    "_start": "start_values",
}


class Field(Parametric):
    """A field is a random process built from independent copies of a unit Gaussian field.

    Two different observations of that Gaussian field have the correlation
    (1 − `nugget`) · `kernel`.
    """

    if TYPE_CHECKING:  # a subclass may provide these as attributes or as properties

        @property
        def kernel(self) -> Kernel: ...
        @property
        def nugget(self) -> Scalar: ...

    else:
        kernel: eqx.AbstractVar[Kernel]
        nugget: eqx.AbstractVar[Scalar]

    bounds: ClassVar[Bounds] = {"nugget": (0.0, 1.0)}

    def __init_subclass__(cls, **options: object) -> None:
        """Make each overridable method of a subclass available under its name in release 0.1.0 too.

        A method that the subclass defines only under the old name is also given the present one.
        """
        super().__init_subclass__(**options)
        for former, name in _FORMER_NAMES.items():
            if name not in vars(cls) and former in vars(cls):
                setattr(cls, name, vars(cls)[former])
            elif former not in vars(cls) and hasattr(cls, name):
                setattr(cls, former, inspect.getattr_static(cls, name))

    @property
    def regressors(self) -> Mapping[str, str]:
        """The names of the attributes that may vary by site, as functions of covariates.

        Each key is the prefix of the names of that attribute's regression coefficients, as in
        `{"zero_": "zero_probit"}`.
        """
        return {}

    def gaussian_correlation(self, lag: Lag, nugget: Scalar | None = None) -> Array:
        """Return (1 − nugget) · kernel(lag), two different observations' Gaussian correlation.

        The nugget is the field's own, unless another is given.
        """
        rho = (1 - (self.nugget if nugget is None else nugget)) * self.kernel.correlation(lag)
        # A smooth kernel can round to just above 1 at a tiny distance.
        return jnp.where((rho > 1) & (rho < 1 + 1000 * jnp.finfo(rho.dtype).eps), 1, rho)

    def gaussian_matrix(self, sites: Sites) -> Array:
        """Return the Gaussian field's correlation matrix at these sites, of unit diagonal."""

        def entry(i: Array, j: Array) -> Array:
            return self.gaussian_correlation(Lag(sites.select(i), sites.select(j)))

        return symmetric_matrix(entry, 1.0, sites)

    def gaussian_nuggets(self) -> tuple[Scalar, ...]:
        """Return the nugget of each kind of Gaussian field for which `draw` needs a sampler.

        Most fields need one kind. A zero-inflated field needs a second for its excess zeros.
        """
        return (self.nugget,)

    @abstractmethod
    def draw(self, key: Array, rate: Array, samplers: tuple[Sampler, ...], size: int) -> Array:
        """Draw `size` independent realisations of the field, with shape (size, sites).

        `rate` is a scalar or holds one value a site. `samplers` has a sampler of Gaussian fields
        for each of `gaussian_nuggets`.
        """

    def check_sites(self, sites: Sites) -> None:
        """Raise unless the kernel is valid at these sites and every parameter is in its range."""
        if not isinstance(self.kernel, Kernel):
            raise ValueError(f"kernel must be one of jaxpoisson.kernels; got {brief(self.kernel)}.")
        require_scalars(self, self.regressors.values())
        self.kernel.check_sites(sites)
        metric = sites.metric.name
        for name, parameter in named_parameters(self, metric).items():
            narrowed = parameter.attribute in getattr(parameter.owner, "great_circle_bounds", ())
            context = ""
            if narrowed and metric == "great_circle":
                context = " under the great_circle metric (metric='chordal' has no such limit)"
            parameter.domain.require(name, parameter.value, context)


F = TypeVar("F", bound=Field)


@dataclass(frozen=True)
class Start:
    """A start holds rough values of a field's parameters, from which a fit begins its search.

    They come from a Poisson regression that ignores dependence.

    Args:
        shift: The logarithm of the field's rate over the mean count. It is added to the
            regression's log mean.
        values: Start values of the field's own attributes, by name.
        spread: The squared coefficient of variation of the field's random rate, or 0 if it has
            none. The fit scales its first steps for counts of variance mean + spread · mean².
    """

    shift: float
    values: Mapping[str, float]
    spread: float


class CountField(Field, Generic[M]):
    """A count field has known pair probabilities and covariances, so that it can be fitted.

    docs/extending.md lists what a subclass writes, with an example. The optional type parameter is
    the class of the field's margins.
    """

    @property
    def pair_cost(self) -> float:
        """The rough time of one pair's joint probability, as a multiple of the Poisson field's."""
        return 15

    @abstractmethod
    def margin(self, rate: Array) -> Margin:
        """Return the marginal distribution of the count at each site, given the rate there."""

    def observe(self, margin: M, counts: Array) -> Observed[M]:
        """Return the counts with their margins and their marginal log-probabilities.

        An override can add any other values that `pair_logpmf` needs of each site.
        """
        return margin.observe(counts)

    @abstractmethod
    def pair_logpmf(self, a: Observed[M], b: Observed[M], lag: Lag) -> Array:
        """Return the joint log-probability of two different observations that are `lag` apart.

        `a` and `b` each hold counts and their marginal distributions, as `observe` returns them.
        `lag` is their separation in space and time. The method works elementwise.
        """

    @abstractmethod
    def pair_covariance(self, a: M, b: M, lag: Lag) -> Array:
        """Return the covariance of two different counts with margins `a` and `b`, `lag` apart.

        `lag` is their separation in space and time, and the method works elementwise. A parameter
        that is a scalar in both margins is taken to be common to all sites, so the caller must give
        it the same value in both. That is not checked.
        """

    def working_covariance(self, a: M, b: M, lag: Lag) -> Array:
        """Return `pair_covariance`, or a quicker approximation to it.

        The estimating equation uses it to weigh the counts, for which a correlation that is good to
        a few parts in 10,000 is enough.
        """
        return self.pair_covariance(a, b, lag)

    @abstractmethod
    def latent_representation(self, rate: Array) -> LatentRepresentation:
        """Return the counts as a function of a few latent Gaussian fields, for use in prediction.

        The function may approximate the dependence between sites, but it must give each count its
        exact marginal distribution.
        """

    def covariance_matrix(self, margin: M, sites: Sites, diagonal: Array) -> Array:
        """Return the covariance matrix of the counts at these sites, with `diagonal` as given."""

        def entry(i: Array, j: Array) -> Array:
            lag = Lag(sites.select(i), sites.select(j))
            return self.pair_covariance(take(margin, i), take(margin, j), lag)

        return symmetric_matrix(entry, diagonal, sites)

    def check_sites(self, sites: Sites) -> None:
        """Raise unless the field is valid at these sites, and its per-site attributes fit them."""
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
    def has_exact_sampler(self) -> bool:
        """Whether the field can be simulated given observed counts, by MCMC on its Gaussian fields.

        That needs a `count_map` that describes what `draw` does. So the class that defines `draw`
        must define `count_map` too, which excludes a subclass that overrides only `draw`.
        """
        owner = next(base for base in type(self).__mro__ if "draw" in vars(base))
        return "count_map" in vars(owner)

    def count_map(self, rate: Array) -> CountMap:
        """Return the exact map from Gaussian fields to counts. Only built-in fields have one."""
        raise NotImplementedError

    def draw_cost(self, max_rate: float) -> float:
        """Return the rough cost of one realisation, as a number of Gaussian fields drawn.

        The default, 2 (λ + 5 √λ + 5) for the largest rate λ = `max_rate`, suits a renewal field.
        That takes two Gaussian fields for each arrival.
        """
        return 2 * (max_rate + 5 * max_rate**0.5 + 5)

    def start_values(self, counts: np.ndarray, mean: np.ndarray, spread: float) -> Start:
        """Return rough values of the field's own parameters, from which a fit begins.

        `mean` holds each count's fitted mean under a Poisson regression, and the counts have a
        variance of about mean + `spread` · mean². The default leaves the parameters as they are.
        """
        return Start(0.0, {}, 0.0)


class MappedField(CountField[M]):
    """The base of count fields that are simulated and predicted through their `count_map`.

    That map gives the count at each site as a function of Gaussian fields there.
    """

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
