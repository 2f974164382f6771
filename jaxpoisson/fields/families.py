"""The table of fields that `fit` offers by name, through `family=` and `dependence=`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jaxpoisson.arrays import choose
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.copula.binomial import BinomialCopula
from jaxpoisson.fields.copula.erlang import ErlangCopula
from jaxpoisson.fields.copula.field import CopulaField
from jaxpoisson.fields.copula.hurdle import HurdleCopula
from jaxpoisson.fields.copula.nbinom1 import Nbinom1Copula
from jaxpoisson.fields.copula.truncated import TruncatedCopula
from jaxpoisson.fields.lognormal.field import LogGaussianField
from jaxpoisson.fields.renewal.erlang import ErlangField
from jaxpoisson.fields.renewal.negbin import NegativeBinomialField
from jaxpoisson.fields.renewal.poisson import PoissonField
from jaxpoisson.fields.zero_inflated import ZeroInflatedField
from jaxpoisson.kernels.base import Kernel

Build = Callable[[Kernel], CountField]
BASELINE = "renewal"  # the dependence that is the default wherever it has the family
_NUGGET = 0.2  # where the search for a nugget starts; the other starts come from the data


class Family(NamedTuple):
    """A family holds a function that builds a field from a kernel, and its title in a summary."""

    build: Build
    title: str | None = None
    wider: str | None = None  # the family to try when counts vary more than this one allows
    narrower: str | None = None  # the family that this one becomes at its Poisson limit
    # Where its zeros come from: "counted" like any other count, "inflated" by further ones, from a
    # "hurdle" of their own, "failures" in every trial, or "never".
    zeros: str = "counted"


def _inflated(
    base: Family, zero_nugget: float | None, wider: str | None = None, narrower: str | None = None
) -> Family:
    """Return the zero-inflated version of the family `base`.

    `zero_nugget` is where the search for that parameter starts, or None for independent zeros.
    `wider` and `narrower` are as in `Family`.
    """

    def build(kernel: Kernel) -> CountField:
        return ZeroInflatedField(base.build(kernel), 0.0, zero_nugget)

    return Family(build, f"zero-inflated {base.title}", wider, narrower, "inflated")


def _copula(margin: str, field: Callable[..., CountField], **others: str) -> Family:
    """Return a family of Gaussian copula fields, whose title names the `margin`.

    `field` builds one from a kernel and a nugget, and `others` are attributes of the `Family`.
    """
    return Family(partial(field, nugget=_NUGGET), f"{margin} Gaussian copula field", **others)


_POISSON = Family(partial(PoissonField, nugget=_NUGGET), "Poisson random field", wider="negbin")
_NEGBIN = Family(
    partial(NegativeBinomialField, nugget=_NUGGET, shape=1.0),
    "negative binomial random field",
    narrower="poisson",
)
_LOGNORMAL = Family(
    partial(LogGaussianField, nugget=_NUGGET, variance=1.0), "Poisson log-Gaussian field"
)

# The keys are the values of `fit`'s options: first `dependence`, and then `family`. A family's
# default dependence is the first that has it.
FAMILIES: dict[str, dict[str, Family]] = {
    "renewal": {
        "poisson": _POISSON,
        "zip": _inflated(_POISSON, _NUGGET, wider="zinb"),
        "negbin": _NEGBIN,
        "zinb": _inflated(_NEGBIN, _NUGGET, narrower="zip"),
        "erlang": Family(
            partial(ErlangField, nugget=_NUGGET), "Erlang random field", "negbin", "poisson"
        ),
    },
    "copula": {
        "poisson": _copula("Poisson", CopulaField, wider="negbin"),
        "zip": _copula(
            "zero-inflated Poisson",
            partial(CopulaField, zero_probit=0.0),
            wider="zinb",
            zeros="inflated",
        ),
        "negbin": _copula("negative binomial", partial(CopulaField, shape=1.0), narrower="poisson"),
        "zinb": _copula(
            "zero-inflated negative binomial",
            partial(CopulaField, shape=1.0, zero_probit=0.0),
            narrower="zip",
            zeros="inflated",
        ),
        "erlang": _copula("Erlang", ErlangCopula, wider="negbin", narrower="poisson"),
        "nbinom1": _copula(
            "linear negative binomial", partial(Nbinom1Copula, shape=1.0), narrower="poisson"
        ),
        "truncated_poisson": _copula(
            "truncated Poisson", TruncatedCopula, wider="truncated_negbin", zeros="never"
        ),
        "truncated_negbin": _copula(
            "truncated negative binomial",
            partial(TruncatedCopula, shape=1.0),
            narrower="truncated_poisson",
            zeros="never",
        ),
        "hurdle_poisson": _copula(
            "hurdle Poisson",
            partial(HurdleCopula, zero_probit=0.0),
            wider="hurdle_negbin",
            zeros="hurdle",
        ),
        "hurdle_negbin": _copula(
            "hurdle negative binomial",
            partial(HurdleCopula, shape=1.0, zero_probit=0.0),
            narrower="hurdle_poisson",
            zeros="hurdle",
        ),
        "binomial": _copula("binomial", BinomialCopula, zeros="failures"),
    },
    "lognormal": {"poisson": _LOGNORMAL, "zip": _inflated(_LOGNORMAL, None)},
}
SYNONYMS = {"nbinom2": "negbin"}  # other names of families


def default_dependence(family: str | Build, varying_shape: bool = False) -> str:
    """Return the dependence that a `family` has if `fit` is given none. Raise for an unknown name.

    That is the renewal field if it has the family, and otherwise the copula. Only the copula can
    have a `varying_shape`.
    """
    if callable(family):
        return BASELINE
    having: dict[str, str] = {}
    for kind, families in FAMILIES.items():
        having |= {name: kind for name in families if name not in having}
    dependence = choose("family", family, having)
    return "copula" if varying_shape else dependence


def named_family(dependence: str, family: str | Build, varying_shape: bool = False) -> Family:
    """Return the family that `fit`'s options `dependence` and `family` select, or else raise.

    `family` is a name, or a user's function that builds a field from a kernel. With
    `varying_shape`, the field has a `log_shape` for each site in the place of its `shape`.
    """
    families = choose("dependence", dependence, FAMILIES)
    if callable(family):
        if dependence != BASELINE:
            raise ValueError("a field of your own brings its dependence; leave out dependence=.")
        entry = Family(family)
    elif isinstance(family, str) and family in families:
        entry = families[family]
        entry = entry if isinstance(entry, Family) else Family(entry)
    else:
        raise ValueError(
            f"family={family!r} needs dependence={default_dependence(family)!r}, so leave that "
            f"option out. dependence={dependence!r} takes only the families "
            f"{', '.join(map(repr, families))}."
        )
    return entry._replace(build=partial(_with_log_shape, entry.build)) if varying_shape else entry


def _with_log_shape(build: Build, kernel: Kernel) -> CountField:
    """Build a negative binomial copula field, and give it a `log_shape` in place of its shape."""
    field = build(kernel)
    if not isinstance(field, CopulaField) or field.shape is None:
        raise ValueError(
            "dispersion_formula needs the copula and a family with a shape: 'negbin', 'nbinom1', "
            "'zinb', 'truncated_negbin' or 'hurdle_negbin'."
        )
    return replace(field, shape=None, log_shape=0.0)
