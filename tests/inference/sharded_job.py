"""Prints a fit and an objective worked out on all devices. Arguments: [port, process number]."""

import json
import sys

import jax

if len(sys.argv) > 1:
    jax.distributed.initialize(
        f"127.0.0.1:{sys.argv[1]}",
        2,
        int(sys.argv[2]),
        coordinator_bind_address=f"127.0.0.1:{sys.argv[1]}",
        initialization_timeout=120,
    )

from tests.inference.test_devices import results

print(json.dumps({"devices": jax.device_count(), **results(jax.devices(), len(sys.argv) == 1)}))
