"""The `jaxpoisson` command, with its subcommands fit, predict and demo.

Read `main.py` first. It is the entry point, and turns errors into messages and an exit status.

- `arguments.py` defines the options and their help.
- `commands.py` has a function for each subcommand. Only this file imports JAX, so help is quick.
"""
