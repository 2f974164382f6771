"""The pairwise objective, and the compiled program that gives each pair's term and derivatives.

That program, `pair_terms`, is the costly one to compile, and is compiled once for each kind of
field. It takes a block of sites and of pairs among them, with the linear predictors and the
kernel's values already worked out. So it does not depend on the formula, the kernel, the metric or
the size of the survey.

Throughout, k is the number of linear predictors and s the number of the field's scalar parameters
outside its kernel.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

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

SITES = 16384  # the most sites in a block, on a CPU
PAIRS = 15360  # the most pairs in a block, on a CPU
# A block is evaluated in steps, and the loops stop after the last site or pair in use.
_SITE_STEP = 256  # sites in a step
_PAIR_STEP = 1280  # pairs in a step
_COSTLY_STEP = 256  # pairs in a step, for a costly field or for second derivatives


class PairTerm(NamedTuple):
    """A pair's log-likelihood, exact or approximate, as two functions. It is summed over pairs.

    `prepare(field, margin, counts)` returns a pytree of what is worked out once for each site, from
    its count and marginal distribution. `value(field, a, b, lag)` returns each pair's
    log-likelihood, where `a` and `b` are that pytree at the pairs' two sites.
    """

    prepare: Callable[..., PyTree]
    value: Callable[..., Array]

    def total(
        self, field: CountField, rate: Array, counts: Array, sites: Sites, pairs: PairList
    ) -> Array:
        """Return the weighted sum of the log-likelihoods of `pairs`, as JAX can trace it."""
        data = self.prepare(field, field.margin(rate), counts)
        return sum_over_pairs(self.value, shared_part(field), data, sites, pairs)


class FieldStructure(NamedTuple):
    """A kind of field and its pairwise likelihood, without the kernel or any parameter's value.

    It is the static argument of `pair_terms`, so fields with equal structures share compiled code.
    """

    structure: jax.tree_util.PyTreeDef  # the field's, with a stand-in for its kernel
    by_site: tuple[int, ...]  # the pytree leaves that a formula sets; the others are scalars
    term: PairTerm
    costly: bool  # whether a pair takes many times the work of a Poisson pair

    @staticmethod
    def of(
        field: CountField, by_site: list[int], term: PairTerm
    ) -> tuple["FieldStructure", list[int]]:
        """Return the structure of `field`, and the indices of its scalars outside the kernel.

        `by_site` has the indices of the parameters that linear predictors set, such as
        `zero_probit`. Both lists index `jax.tree.leaves(field)`.
        """
        leaves, structure = jax.tree.flatten(field)
        numbered = jax.tree.unflatten(structure, range(len(leaves)))
        kept, structure = jax.tree.flatten(with_given_kernel(numbered))
        family = FieldStructure(
            structure, tuple(kept.index(leaf) for leaf in by_site), term, has_costly_pairs(field)
        )
        return family, [leaf for leaf in kept if leaf not in by_site]

    def field(self, by_site: Sequence[Array | None], scalars: list[Array]) -> CountField:
        """Build the field from its per-site and its scalar parameters, each in pytree order.

        Its kernel is a stand-in, which takes a pair's correlation in place of the pair's lag.
        """
        given, rest = dict(zip(self.by_site, by_site, strict=True)), iter(scalars)
        leaves = [given[k] if k in given else next(rest) for k in range(self.structure.num_leaves)]
        return jax.tree.unflatten(self.structure, leaves)


class TermInputs(NamedTuple):
    """The arrays on which the log-likelihoods of a block of pairs depend.

    They are padded to fixed shapes. Only the first `sizes` sites and pairs are meaningful.
    """

    scalars: Array  # (s,), the field's parameters outside its kernel, such as the nugget
    by_site: Array  # (k + 1, SITES): the log rate, any other linear predictors, and the counts
    ends: Array  # (2, PAIRS), the columns of `by_site` for each pair's two sites
    correlation: Array  # (PAIRS,), the kernel's value
    sizes: Array  # (2,), the numbers of sites and of pairs in use


@program
def pair_terms(inputs: TermInputs, *, family: FieldStructure, order: int = 1) -> Array:
    """Return the log-likelihood of each pair of a block, with its derivatives in its own inputs.

    A pair has m = 2 k + 1 + s inputs: the k linear predictors at its first site, the k at its
    second, the kernel's correlation, and the field's s scalar parameters outside the kernel.
    `family` gives the kind of field and of likelihood.

    Returns:
        An array with a column for each pair. Its rows are the log-likelihood and its m derivatives.
        With `order=2`, the m² second derivatives follow. The pairs' weights are not applied.
    """
    scalars, k = inputs.scalars, len(inputs.by_site) - 1
    table, like = _site_table(family, inputs, order)

    def observed(values: list[Array]) -> PyTree:
        originals, structure = jax.tree.flatten(like)
        leaves = (
            value.astype(original.dtype) for value, original in zip(values, originals, strict=True)
        )
        return jax.tree.unflatten(structure, leaves)

    def term(a: list[Array], b: list[Array], kernel: Array, own: list[Array]) -> Array:
        field = family.field([None] * (k - 1), own)
        return family.term.value(field, observed(a), observed(b), kernel)

    def with_gradient(first: Array, second: Array, correlation: Array, scalars: Array) -> Array:
        """Return the pairs' log-likelihoods and their m derivatives, as (1 + m, pairs).

        `first` and `second` hold each per-site quantity and its derivatives at the pairs' two
        sites, with shape (quantities, 1 + k + s, pairs).
        """
        own = [jnp.full_like(correlation, scalar) for scalar in scalars]
        value, term_vjp = jax.vjp(term, list(first[:, 0]), list(second[:, 0]), correlation, own)
        *by_leaf, by_kernel, by_own = term_vjp(jnp.ones_like(value))
        a, b = (
            [_chain_rule(partials, end[:, n]) for n in range(1, end.shape[1])]
            for partials, end in zip(by_leaf, (first, second), strict=True)
        )
        by_scalar = (x + y + z for x, y, z in zip(a[k:], b[k:], by_own, strict=True))
        # Without the barrier, XLA works out a zero-inflated pair's mixture again for every row.
        rows = jax.lax.optimization_barrier([value, *a[:k], *b[:k], by_kernel, *by_scalar])
        return jnp.stack(rows)

    def some_pairs(ends: Array, correlation: Array) -> Array:
        first, second = (jnp.moveaxis(gather(table, end), 0, -1) for end in ends)
        if order == 1:
            return with_gradient(first, second, correlation, scalars)

        def shifted(shift: Array) -> Array:
            at_first, at_second, (of_kernel,), own = jnp.split(shift, [k, 2 * k, 2 * k + 1])
            return with_gradient(
                _to_first_order(first, jnp.concatenate([at_first, own])),
                _to_first_order(second, jnp.concatenate([at_second, own])),
                correlation + of_kernel,
                scalars + own,
            )

        rows, slopes = forward_jacobian(shifted, jnp.zeros(2 * k + 1 + len(scalars), scalars.dtype))
        return jnp.concatenate([rows, slopes[:, 1:].reshape(-1, len(correlation))])

    step = chunk_length(_COSTLY_STEP if family.costly or order == 2 else _PAIR_STEP)
    return in_steps(some_pairs, (inputs.ends, inputs.correlation), inputs.sizes[1], step)


def _chain_rule(partials: list[Array], slopes: Array) -> Array:
    """Return Σₙ `partials[n] * slopes[n]`, a derivative by the chain rule, for each pair.

    A product whose slope is 0 adds 0, even if its partial derivative is not finite.
    """
    parts = [
        jnp.where(jnp.isfinite(partial) | (slope != 0), partial, 0) * slope
        for partial, slope in zip(partials, slopes, strict=True)
    ]
    return sum(parts[1:], parts[0])


def _to_first_order(entries: Array, shift: Array) -> Array:
    """Return the first-order Taylor expansion `entries[0] + Σₙ shift[n] * entries[1 + n]`.

    Each entry may itself hold values and their first derivatives, which are then all shifted.
    """
    return sum((x * entries[1 + n] for n, x in enumerate(shift)), entries[0])


def _site_table(family: FieldStructure, inputs: TermInputs, order: int) -> tuple[Array, PyTree]:
    """Tabulate the per-site quantities that the pairs' log-likelihoods need, with derivatives.

    The quantities are the arrays that `PairTerm.prepare` returns, at each site of a block. The
    derivatives are in the site's k linear predictors and the field's s scalar parameters.

    Returns:
        The table, and the pytree that `prepare` returns, with shapes in place of values. The table
        has shape (sites, quantities, 1 + k + s), where the last axis holds a value and its
        derivatives. For `order=2` a further axis of length 1 + k + s comes second, for that table
        and its own derivatives.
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
