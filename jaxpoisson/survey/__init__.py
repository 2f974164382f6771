"""The table layer: formulas and data frames in, a fitted model out."""
