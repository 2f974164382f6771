"""Where and when counts were made: distances, and the search for pairs."""
