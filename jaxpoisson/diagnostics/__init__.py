"""Variograms, scores and folds, on arrays."""
