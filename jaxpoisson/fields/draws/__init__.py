"""The random parts that fields are simulated from."""
