"""The pairwise likelihood: the sum over pairs of the log joint probability of their two counts."""

from jax import Array
from jax.typing import ArrayLike

from jaxpoisson.arrays import PyTree, floats, require_counts, require_rate
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.frame import in_frame
from jaxpoisson.fields.margins.distributions import Margin
from jaxpoisson.fields.parts import require_count_field
from jaxpoisson.geometry.pairs import Pairs
from jaxpoisson.geometry.sites import Lag, Sites
from jaxpoisson.inference.pairs.sums import PairList
from jaxpoisson.inference.pairs.terms import PairTerm
from jaxpoisson.runtime.programs import program


def pairwise_loglik(field: CountField, rate: ArrayLike, counts: ArrayLike, pairs: Pairs) -> Array:
    """Return the pairwise log-likelihood: the sum of the joint log-probabilities of `pairs`.

    Each unordered pair enters once, times its weight if the pairs have weights.

    Args:
        field: The count field, such as a `PoissonField`.
        rate: The rate: a scalar, or one value a site.
        counts: One count a site.
        pairs: From `find_pairs`.

    Returns:
        A scalar, which JAX can differentiate in the field's parameters and the rate.

    Example:
        >>> field = jp.PoissonField(jp.kernels.Exponential(1.0))
        >>> pairs = jp.find_pairs([0.0, 0.5])
        >>> print(jp.pairwise_loglik(field, 2.0, np.array([1, 2]), pairs).round(3))
        -2.744

    References:
        Morales-Navarrete, Bevilacqua, Caamaño-Carrillo and Castro, Journal of the American
        Statistical Association, doi:10.1080/01621459.2022.2140053.

        Varin, Reid and Firth (2011), An overview of composite likelihood methods.
    """
    require_pairwise(field, rate, counts, pairs)
    return unchecked_loglik(field, rate, counts, pairs)


def unchecked_loglik(field: CountField, rate: ArrayLike, counts: ArrayLike, pairs: Pairs) -> Array:
    """Return the pairwise log-likelihood as `pairwise_loglik` does, but without checking input."""
    field, (sites,) = in_frame(field, [pairs.sites], pairs.origin)
    return _pairwise(field, *floats(rate, counts), sites, PairList.of(pairs))


def require_pairwise(
    field: CountField, rate: ArrayLike, counts: ArrayLike | None, pairs: Pairs
) -> None:
    """Raise `ValueError` unless the arguments suit `pairwise_loglik`. `counts` may be None."""
    require_count_field(field, "a pairwise likelihood")
    if not isinstance(pairs, Pairs):
        raise ValueError(f"pairs must come from find_pairs; got {type(pairs).__name__}.")
    field.check_sites(pairs.sites)
    require_rate("rate", rate, len(pairs.sites))
    if counts is not None:
        require_counts(counts, len(pairs.sites))


def _observe(field: CountField, margin: Margin, counts: Array) -> PyTree:
    """Return what a pair's probability needs of each site, from its count and marginal law."""
    return field.observe(margin, counts)


def _exact_pair(field: CountField, a: PyTree, b: PyTree, lag: Lag) -> Array:
    """Return the joint log-probability of each pair's counts, from `_observe` at its two ends."""
    return field.pair_logpmf(a, b, lag)


EXACT_PAIRS = PairTerm(_observe, _exact_pair)


@program
def _pairwise(
    field: CountField, rate: Array, counts: Array, sites: Sites, pairs: PairList
) -> Array:
    """Return the weighted sum of the pairs' joint log-probabilities, as one compiled program."""
    return EXACT_PAIRS.total(field, rate, counts, sites, pairs)
