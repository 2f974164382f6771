"""The `jaxpoisson` command."""
