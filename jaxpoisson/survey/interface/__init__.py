"""The public functions of the table layer, and the class `Fit`."""
