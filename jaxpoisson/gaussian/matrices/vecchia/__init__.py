"""Vecchia's (1988) approximation: a sparse inverse Cholesky factor from near neighbours.

The sites are put in order, in groups. Each group is conditioned on a few near sites of earlier
groups, in place of all of them. The GEE for the coefficients, totals and conditional simulation use
this for large surveys, and supply only their correlations.

- `factor.py`, to be read first, computes the rows of the factor.
- `conditioning.py` chooses the groups, their order and their neighbours.
"""
