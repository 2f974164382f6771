"""The table of fields that `fit` offers by name, through `family=` and `dependence=`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxpoisson.arrays import choose
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.copula.field import CopulaField
from jaxpoisson.fields.lognormal.field import LogGaussianField
from jaxpoisson.fields.renewal.negbin import NegativeBinomialField
from jaxpoisson.fields.renewal.poisson import PoissonField
from jaxpoisson.fields.zero_inflated import ZeroInflatedField
from jaxpoisson.kernels.base import Kernel

Build = Callable[[Kernel], CountField]
BASELINE = "renewal"  # the default dependence, whose families also serve as plain regressions
_NUGGET = 0.2  # where the search for a nugget starts; the other starts come from the data


class Family(NamedTuple):
    """A family holds a function that builds a field from a kernel, and its title in a summary."""

    build: Build
    title: str | None = None
    wider: str | None = None  # the family to try when counts vary more than this one allows


def _inflated(base: Family, zero_nugget: float | None, wider: str | None = None) -> Family:
    """Return the zero-inflated version of the family `base`.

    `zero_nugget` is where the search for that parameter starts, or None for independent zeros.
    `wider` names the family to try when the counts vary more than this one allows.
    """

    def build(kernel: Kernel) -> CountField:
        return ZeroInflatedField(base.build(kernel), 0.0, zero_nugget)

    return Family(build, f"zero-inflated {base.title}", wider)


def _copula(
    margin: str,
    wider: str | None = None,
    shape: float | None = None,
    zero_probit: float | None = None,
) -> Family:
    """Return a family of Gaussian copula fields, whose title names the `margin`.

    `shape` and `zero_probit` are passed to `CopulaField`, and are None if the margin lacks them.
    `wider` names the family to try when the counts vary more than this one allows.
    """
    build = partial(CopulaField, nugget=_NUGGET, shape=shape, zero_probit=zero_probit)
    return Family(build, f"{margin} Gaussian copula field", wider)


_POISSON = Family(partial(PoissonField, nugget=_NUGGET), "Poisson random field", wider="negbin")
_NEGBIN = Family(
    partial(NegativeBinomialField, nugget=_NUGGET, shape=1.0), "negative binomial random field"
)
_LOGNORMAL = Family(
    partial(LogGaussianField, nugget=_NUGGET, variance=1.0), "Poisson log-Gaussian field"
)

# The keys are the values of `fit`'s options: first `dependence`, and then `family`.
FAMILIES: dict[str, dict[str, Family]] = {
    "renewal": {
        "poisson": _POISSON,
        "zip": _inflated(_POISSON, _NUGGET, wider="zinb"),
        "negbin": _NEGBIN,
        "zinb": _inflated(_NEGBIN, _NUGGET),
    },
    "copula": {
        "poisson": _copula("Poisson", wider="negbin"),
        "zip": _copula("zero-inflated Poisson", wider="zinb", zero_probit=0.0),
        "negbin": _copula("negative binomial", shape=1.0),
        "zinb": _copula("zero-inflated negative binomial", shape=1.0, zero_probit=0.0),
    },
    "lognormal": {"poisson": _LOGNORMAL, "zip": _inflated(_LOGNORMAL, None)},
}


def named_family(dependence: str, family: str | Build) -> Family:
    """Return the family that `fit`'s options `dependence` and `family` select, or else raise.

    `family` is a name, or a user's function that builds a field from a kernel.
    """
    families = choose("dependence", dependence, FAMILIES)
    if callable(family):
        if dependence != BASELINE:
            raise ValueError("a field of your own brings its dependence; leave out dependence=.")
        return Family(family)
    if not isinstance(family, str) or family not in families:
        choose("family", family, FAMILIES[BASELINE])
        raise ValueError(
            f"dependence={dependence!r} has its own overdispersion, and takes only the families "
            f"{' and '.join(map(repr, families))}."
        )
    entry = families[family]
    return entry if isinstance(entry, Family) else Family(entry)
