"""Simulation at new sites, given the observed counts."""
