"""Each pair's term and its derivatives: the costly code, compiled once for a family.

It sees a block of sites and of pairs among them, with the linear predictors and the kernel's values
already worked out. So it knows nothing of the formula, the kernel, the metric or the survey's size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpoisson.arrays import PyTree
from jaxpoisson.fields.base import CountField
from jaxpoisson.fields.parts import has_costly_pairs, shared_part, with_given_kernel
from jaxpoisson.geometry.sites import Sites
from jaxpoisson.inference.pairs.sums import PairList, sum_over_pairs
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.differentiable import forward_jacobian
from jaxpoisson.special.elementwise import gather, in_steps

SITES, PAIRS = 16384, 15360  # the most in a block, on a CPU
_SITE_STEP, _PAIR_STEP, _COSTLY_STEP = 256, 1280, 256  # the work follows the number in use


class PairTerm(NamedTuple):
    """A sum over pairs: what is worked out once a site, and then once a pair."""

    prepare: Callable[..., Any]  # of the field, its margin and the counts
    value: Callable[..., Array]  # of the field, that at both ends, and the lag

    def total(
        self, field: CountField, rate: Array, counts: Array, sites: Sites, pairs: PairList
    ) -> Array:
        """The sum, as one JAX function."""
        data = self.prepare(field, field.margin(rate), counts)
        return sum_over_pairs(self.value, shared_part(field), data, sites, pairs)


class FieldStructure(NamedTuple):
    """A field without its kernel or values. It is all that the compiled code depends on."""

    structure: Any
    by_site: tuple[int, ...]  # the leaves that a formula sets; the others are scalars
    term: PairTerm
    costly: bool

    @staticmethod
    def of(
        field: CountField, by_site: list[int], term: PairTerm
    ) -> tuple["FieldStructure", list[int]]:
        """The family, and the place of each of its scalars among the leaves of `field`."""
        leaves, structure = jax.tree.flatten(field)
        numbered = jax.tree.unflatten(structure, range(len(leaves)))
        kept, structure = jax.tree.flatten(with_given_kernel(numbered))
        family = FieldStructure(
            structure, tuple(kept.index(leaf) for leaf in by_site), term, has_costly_pairs(field)
        )
        return family, [leaf for leaf in kept if leaf not in by_site]

    def field(self, by_site: list[Any], scalars: list[Any]) -> CountField:
        """The field with these values."""
        given, rest = dict(zip(self.by_site, by_site, strict=True)), iter(scalars)
        leaves = [given[k] if k in given else next(rest) for k in range(self.structure.num_leaves)]
        return jax.tree.unflatten(self.structure, leaves)


class TermInputs(NamedTuple):
    """All that the terms of a block of pairs depend on. Unused entries repeat used ones."""

    scalars: Array  # (s,), the field's own parameters
    by_site: Array  # (k + 1, SITES): the log rate, any other linear predictors, and the counts
    ends: Array  # (2, PAIRS), each pair's two places among those sites
    correlation: Array  # (PAIRS,), the kernel's value
    sizes: Array  # (2,), the numbers of sites and of pairs in use


@program
def pair_terms(inputs: TermInputs, *, family: FieldStructure, order: int = 1) -> Array:
    """Each pair's term, with its derivatives in the pair's own few inputs.

    The m = 2 k + 1 + s inputs are the predictors at the first site, those at the second, the
    kernel's value, and the field's scalars.

    Returns:
        An array with a column for each pair. Its rows are the term and its m derivatives. With
        `order=2`, the m² second derivatives follow.
    """
    scalars, k = inputs.scalars, len(inputs.by_site) - 1
    table, like = _site_table(family, inputs, order)

    def observed(values: list[Array]) -> PyTree:
        kinds, structure = jax.tree.flatten(like)
        leaves = (value.astype(kind.dtype) for value, kind in zip(values, kinds, strict=True))
        return jax.tree.unflatten(structure, leaves)

    def term(a: list[Array], b: list[Array], kernel: Array, own: list[Array]) -> Array:
        field = family.field([None] * (k - 1), own)
        return family.term.value(field, observed(a), observed(b), kernel)

    def with_gradient(first: Array, second: Array, correlation: Array, scalars: Array) -> Array:
        """`first` and `second` are the table's entries, with the axes (leaf, 1 + k + s, pair)."""
        own = [jnp.full_like(correlation, scalar) for scalar in scalars]
        value, pull_back = jax.vjp(term, list(first[:, 0]), list(second[:, 0]), correlation, own)
        *by_leaf, by_kernel, by_own = pull_back(jnp.ones_like(value))
        a, b = (
            [_chain(partials, end[:, n]) for n in range(1, end.shape[1])]
            for partials, end in zip(by_leaf, (first, second), strict=True)
        )
        by_scalar = (x + y + z for x, y, z in zip(a[k:], b[k:], by_own, strict=True))
        return jnp.stack([value, *a[:k], *b[:k], by_kernel, *by_scalar])

    def some_pairs(ends: Array, correlation: Array) -> Array:
        first, second = (jnp.moveaxis(gather(table, end), 0, -1) for end in ends)
        if order == 1:
            return with_gradient(first, second, correlation, scalars)

        def moved(shift: Array) -> Array:
            at_first, at_second, (of_kernel,), own = jnp.split(shift, [k, 2 * k, 2 * k + 1])
            return with_gradient(
                _to_first_order(first, jnp.concatenate([at_first, own])),
                _to_first_order(second, jnp.concatenate([at_second, own])),
                correlation + of_kernel,
                scalars + own,
            )

        rows, slopes = forward_jacobian(moved, jnp.zeros(2 * k + 1 + len(scalars), scalars.dtype))
        return jnp.concatenate([rows, slopes[:, 1:].reshape(-1, len(correlation))])

    step = chunk_length(_COSTLY_STEP if family.costly or order == 2 else _PAIR_STEP)
    return in_steps(some_pairs, (inputs.ends, inputs.correlation), inputs.sizes[1], step)


def _chain(partials: list[Array], slopes: Array) -> Array:
    """Σ partial · slope, to which a leaf that does not move adds 0 even if its partial is NaN."""
    parts = [
        jnp.where(jnp.isfinite(partial) | (slope != 0), partial, 0) * slope
        for partial, slope in zip(partials, slopes, strict=True)
    ]
    return sum(parts[1:], parts[0])


def _to_first_order(entries: Array, shift: Array) -> Array:
    """Entries of the table of order 1 after a shift of their inputs, from the table of order 2."""
    return sum((x * entries[1 + n] for n, x in enumerate(shift)), entries[0])


def _site_table(family: FieldStructure, inputs: TermInputs, order: int) -> tuple[Array, PyTree]:
    """What a pair needs of each site, with derivatives in the site's predictors and the scalars.

    Returns:
        A table with the axes (site, leaf, 1 + k + s), where the last holds the leaf's value and its
        derivatives. For `order=2` it has a further such axis after the first. Then the pytree that
        those leaves make up, with shapes in place of values.
    """
    scalars, k, step = inputs.scalars, len(inputs.by_site) - 1, chunk_length(_SITE_STEP)
    zero = jnp.zeros(k + len(scalars), scalars.dtype)

    def observe(shift: Array, predictors: Array, counts: Array) -> PyTree:
        log_rate, *by_site = predictors + shift[:k, None]
        field = family.field(by_site, list(scalars + shift[k:]))
        return family.term.prepare(field, field.margin(jnp.exp(log_rate)), counts)

    def some_sites(predictors: Array, counts: Array) -> Array:
        def leaves(shift: Array) -> list[Array]:
            found = jax.tree.leaves(observe(shift, predictors, counts))
            return [jnp.broadcast_to(leaf, counts.shape).astype(zero.dtype) for leaf in found]

        def first_order(shift: Array) -> Array:
            each = zip(*forward_jacobian(leaves, shift), strict=True)
            return jnp.stack([jnp.column_stack([value, slopes.T]) for value, slopes in each], 1)

        if order == 1:
            return first_order(zero)
        entries, slopes = forward_jacobian(first_order, zero)
        return jnp.stack([entries, *slopes], axis=1)

    args = inputs.by_site[:k], inputs.by_site[k]
    like = jax.eval_shape(observe, zero, *(x[..., :step] for x in args))
    return in_steps(some_sites, args, inputs.sizes[0], step, axis=0), like
