"""The entry point of `python -m jaxpoisson`, which runs the `jaxpoisson` command."""

import sys

from jaxpoisson.cli.main import main

sys.exit(main())
