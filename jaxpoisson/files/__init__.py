"""Survey files and saved fits."""
