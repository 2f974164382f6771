"""Random fields, one file a model: margin, pair probability, covariance, simulation."""
