"""Prediction of counts at new sites."""
