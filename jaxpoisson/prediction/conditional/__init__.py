"""Simulation of the counts at new sites, given the observed counts.

- `simulate.py` has the public function, `simulate_conditional`.
- `sampler.py`, to be read first, runs Markov chains and extends their states to the new sites.
- `chains.py` has the chains' moves, over the Gaussian fields at the observed sites.
- `precision.py` gives a Gaussian field's precision matrix there, and its kriging weights.
- `approximate.py` draws from the predictive distribution instead, as very large counts need.
- `forecast.py` turns draws into means, quantiles and scores.
"""
