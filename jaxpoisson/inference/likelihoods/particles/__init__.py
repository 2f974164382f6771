"""The full likelihood of any built-in count field, by a particle filter that sweeps the sites.

Read `filter.py` first. docs/methods.md has the derivation, under "The full likelihood".

- `full_loglik.py`: the public function, its checks and its limits.
- `filter.py`: the order of the sites, the filter, and its Monte Carlo error.
- `proposals.py`: for each kind of field, a weighted draw of a site's Gaussian fields.
- `radial.py`: weighted draws of a normal vector whose length is constrained.
"""
