"""The chain rule from each pair's own inputs to the model's parameters, summed over a block.

A pair's m inputs are as `terms.pair_terms` lists them. The parameters are laid out as the q scalars
of the kernel, the s scalars of the field, and the P padded coefficients, which make W in all. There
are k linear predictors.

Write J for a pair's Jacobian from parameters to inputs, and g and h for its term's first and second
derivatives in those inputs. Its score is Jᵀg. Its Hessian is Jᵀ h J, plus g's entry for the
kernel's value times the Hessian of that value.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpoisson.arrays import PyTree
from jaxpoisson.inference.pairs.blocks import Block
from jaxpoisson.inference.pairs.inputs import Design
from jaxpoisson.runtime.chunks import chunk_length
from jaxpoisson.runtime.programs import program
from jaxpoisson.special.elementwise import gather

_STEP = 512  # pairs whose scores fit in a CPU's cache
_PANEL = 16  # rows of a symmetric matrix that are worked out at once
# The sums are compiled for these numbers of columns, so that few coefficients cost little.
_WIDTHS = (4, 16, 32)


class Sums(NamedTuple):
    """Weighted sums over pairs of their log-likelihoods, scores and outer products of scores.

    With W parameters the shapes are (), (W,) and (W, W).
    """

    value: Array
    gradient: Array
    products: Array


class Jacobian(NamedTuple):
    """The Jacobian J of each of some pairs: the derivatives of its m inputs in the W parameters.

    The inputs of a pair's log-likelihood are the k linear predictors at each of its sites, the
    kernel's correlation, and the field's s other parameters, such as the nugget. The W parameters
    are the kernel's q, those s, and the P coefficients. Only the entries of J that are not always 0
    or 1 are stored.
    """

    rows: Array  # (2, pairs, P), the design at the two ends
    membership: Array  # (k, P), the predictor to which each column belongs
    kernel: Array  # (q, pairs), the derivatives of the kernel's value

    def scores(self, gradient: Array) -> Array:
        """Return each pair's score Jᵀg in all parameters, with shape (pairs, W).

        `gradient` is g, with shape (m, pairs): the derivatives of each pair's log-likelihood in its
        linear predictors, kernel correlation and field parameters. J is their Jacobian.
        """
        return jnp.hstack([self.in_scalars(gradient).T, self.in_coefficients(gradient)])

    def in_scalars(self, gradient: Array) -> Array:
        """Return each pair's score in the q kernel and s field parameters, as (q + s, pairs).

        `gradient` has shape (m, pairs). It holds the derivatives of each pair's log-likelihood in
        its linear predictors, kernel correlation and field parameters.
        """
        k = len(self.membership)
        return jnp.concatenate([self.kernel * gradient[2 * k][None], gradient[2 * k + 1 :]])

    def in_coefficients(self, gradient: Array) -> Array:
        """Return each pair's score in the regression coefficients, with shape (pairs, P).

        `gradient` has shape (m, pairs). It holds the derivatives of each pair's log-likelihood,
        first in the linear predictors at its two sites.
        """
        parts = [gradient[n][:, None] * columns for n, columns in enumerate(self.of_predictors())]
        return sum(parts[1:], parts[0])

    def of_predictors(self) -> list[Array]:
        """Return the derivatives of the pairs' linear predictors in the coefficients.

        The list has 2 k arrays of shape (pairs, P): the k predictors at the first site, then at the
        second.
        """
        if len(self.membership) == 1:
            return list(self.rows)
        return [rows * own[None] for rows in self.rows for own in self.membership]


def columns_for(n_coefficients: int, design: Design) -> int:
    """Return how many leading columns of the padded design the sums must take."""
    columns = design.matrix.shape[1]
    return min(next((width for width in _WIDTHS if n_coefficients <= width), columns), columns)


@program
def sum_scores(design: Design, block: Block, terms: Array, kernel: Array, *, width: int) -> Sums:
    """Return a block's weighted sums of the pairs' log-likelihoods, scores and score products.

    The products are the outer products of each pair's score with itself. `terms` has each pair's
    log-likelihood and derivatives from `pair_terms`. `kernel` has the derivatives of its
    correlation in the kernel's parameters. Only the design's first `width` columns are in use.
    """

    def some_pairs(jacobian: Jacobian, weight: Array, terms: Array, _: Array) -> Sums:
        scores = jacobian.scores(terms[1:])
        weighted = weight[:, None] * scores
        return Sums(weight @ terms[0], weighted.sum(axis=0), weighted.T @ scores)

    return _sum_over_block(some_pairs, design, block, terms, kernel, len(kernel), width)


@program
def sum_hessians(
    design: Design, block: Block, terms: Array, kernel: Array, *, m: int, q: int, width: int
) -> Array:
    """Return the Hessian of a block's weighted pairwise log-likelihood in all W parameters.

    The shape is (W, W). `terms` has each pair's log-likelihood, with first and second derivatives
    in its `m` inputs, from `pair_terms`. `kernel` has the first and second derivatives of its
    correlation in the kernel's `q` parameters. Only the design's first `width` columns are in use.
    """

    def some_pairs(jacobian: Jacobian, weight: Array, terms: Array, kernel: Array) -> Array:
        terms, k = weight[None] * terms, len(jacobian.membership)
        gradient, hessian = terms[1 : 1 + m], terms[1 + m :].reshape(m, m, -1)
        # The coefficients' rows of Jᵀ h J come from the rows of J and of h J for the predictors.
        rows = jacobian.of_predictors()
        of_coefficients = _symmetric_product(
            rows, [jacobian.in_coefficients(x) for x in hessian[: 2 * k]]
        )
        mixed = reduce(jnp.add, (jacobian.in_scalars(hessian[n]) @ x for n, x in enumerate(rows)))
        half = jax.vmap(jacobian.in_scalars, out_axes=1)(hessian)
        of_scalars = jax.vmap(jacobian.in_scalars)(half).sum(axis=-1)
        of_scalars = of_scalars.at[:q, :q].add((kernel[q:] @ gradient[2 * k]).reshape(q, q))
        return jnp.block([[of_scalars, mixed], [mixed.T, of_coefficients]])

    return _sum_over_block(some_pairs, design, block, terms, kernel, q, width)


@program
def scores_by_site(design: Design, block: Block, terms: Array, kernel: Array) -> Array:
    """Return each site's share of a block's score, with shape (sites of the block, parameters).

    A site's share is half of the weighted score of each of its pairs. `terms` has each pair's
    log-likelihood and derivatives from `pair_terms`. `kernel` has the derivatives of its
    correlation in the kernel's parameters.
    """

    def add_step(n: Array, total: Array) -> Array:
        ends, weight, own_terms, slopes = _pairs_of_step(n, block, terms, kernel)
        rows = gather(design.matrix, gather(block.sites, ends))
        half = Jacobian(rows, design.membership, slopes).scores(weight[None] * own_terms[1:] / 2)
        return total.at[ends].add(jnp.stack([half, half]), mode="promise_in_bounds")

    k, columns = design.membership.shape
    rows = min(len(block.sites), len(design.matrix))
    zeros = jnp.zeros((rows, len(kernel) + len(terms) - 2 * k - 2 + columns))
    return lax.fori_loop(0, _n_steps(block), add_step, zeros.astype(terms.dtype))


def _sum_over_block(
    some_pairs: Callable[[Jacobian, Array, Array, Array], PyTree],
    design: Design,
    block: Block,
    terms: Array,
    kernel: Array,
    q: int,
    width: int,
) -> PyTree:
    """Add up `some_pairs(jacobian, weight, terms, kernel)` over a block, a few pairs at a time.

    `terms` has each pair's log-likelihood and derivatives. `kernel` has the derivatives of its
    correlation, of which the first `q` rows are first derivatives. The Jacobian is cut to the
    design's first `width` columns, and the results have entries for those alone.
    """

    def at(n: Array | int) -> PyTree:
        ends, weight, own_terms, slopes = _pairs_of_step(n, block, terms, kernel)
        index = gather(block.sites, ends)
        rows = design.matrix.at[index, :width].get(mode="promise_in_bounds")
        jacobian = Jacobian(rows, design.membership[:, :width], slopes[:q])
        return some_pairs(jacobian, weight, own_terms, slopes)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, _n_steps(block)))
    return lax.fori_loop(
        0, _n_steps(block), lambda n, total: jax.tree.map(jnp.add, total, at(n)), zeros
    )


def _symmetric_product(lefts: list[Array], rights: list[Array]) -> Array:
    """Return Σₙ lefts[n]ᵀ rights[n], a square matrix that the caller knows to be symmetric.

    All arrays have shape (pairs, width). Only the panels of rows that cover the lower triangle are
    multiplied out.
    """
    width = lefts[0].shape[1]
    panel = min(width, max(_PANEL, width // 4))
    panels = []
    for end in range(panel, width + 1, panel):
        each = zip(lefts, rights, strict=True)
        part = sum(a[:, end - panel : end].T @ b[:, :end] for a, b in each)
        panels.append(jnp.pad(part, ((0, 0), (0, width - end))))
    lower = jnp.vstack(panels)
    return jnp.tril(lower) + jnp.tril(lower, -1).T


def _n_steps(block: Block) -> Array | int:
    """Return the number of chunks, of `_STEP` pairs on a CPU, that cover a block's real pairs.

    If one chunk holds the whole block, the number is known in advance, and a loop needs no test.
    """
    step = chunk_length(_STEP)
    return 1 if step >= len(block.weight) else -(-block.sizes[1] // step)


def _pairs_of_step(n: Array | int, block: Block, terms: Array, kernel: Array) -> list[Array]:
    """Return chunk `n` of `block.ends`, `block.weight`, `terms` and `kernel`, along the pairs.

    A chunk has `_STEP` pairs on a CPU. The last two arrays are set to 0 for a pair of weight 0, as
    they need not be finite there.
    """
    step = min(chunk_length(_STEP), len(block.weight))
    ends, weight, *derivatives = (
        lax.dynamic_slice_in_dim(x, n * step, step, x.ndim - 1)
        for x in (block.ends, block.weight, terms, kernel)
    )
    return [ends, weight, *(jnp.where(weight[None] > 0, x, 0) for x in derivatives)]
