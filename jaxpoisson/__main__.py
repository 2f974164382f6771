"""`python -m jaxpoisson`."""

import sys

from jaxpoisson.cli.main import main

sys.exit(main())
