"""Where and when counts were made: sites, the distances between them, and pairs of close sites.

Start with `sites.py`, which holds coordinates and times (`Sites`) and their differences (`Lag`).

- `metrics.py` measures distance in the plane and on the sphere.
- `graph.py` measures distance in steps between neighbouring areas.
- `pairs.py` holds the pairs of a pairwise likelihood, and the rule that chooses them.
- `neighbors.py` holds the order and the neighbours of Vecchia's likelihood.
- `sequence.py` finds those with k-d trees.
- `links.py` lets pairs and neighbours take new coordinates.
- `search.py` finds those pairs with k-d trees.
- `default_pairs.py` adds and reweights pairs when the user gives no cut-off.
- `matrices.py` builds a dense symmetric matrix from a function of two sites.
"""
