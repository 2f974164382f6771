"""Time jaxpoisson beside GeoModels if R has it, and beside a C loop in any case."""

import argparse
import os
import platform
from functools import partial
from pathlib import Path

import jax

from benchmarks import large, per_pair, versus_geomodels

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
ALONE = ["floor", "regimes", "sampler", "scaling"]
BESIDE_R = ["fits", "strong", "batch", "kriging"]
parser.add_argument("--only", nargs="+", choices=ALONE + BESIDE_R, help="the parts to run")
parser.add_argument(
    "--floor", type=Path, default=Path(__file__).with_name("floor.c"), help="C source of the floor"
)
args = parser.parse_args()

jax.config.update("jax_enable_x64", True)
parts = {
    "floor": partial(per_pair.floor, args.floor),
    "regimes": per_pair.regimes,
    "sampler": large.sampler_errors,
    "scaling": large.scaling,
    "fits": partial(versus_geomodels.fits, ["grid_rate2", "grid_rate5", "grid_rate20"]),
    "strong": partial(versus_geomodels.fits, ["grid_strong"]),
    "batch": versus_geomodels.batch,
    "kriging": versus_geomodels.kriging_and_simulation,
}
peer = versus_geomodels.version()
print(
    f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores "
    f"({platform.machine()}), Python {platform.python_version()}, GeoModels {peer or 'not found'}"
)
for name in args.only or parts:
    if name in BESIDE_R and peer is None:
        print(f"\nSkipped {name}, which needs R with GeoModels.")
    else:
        parts[name]()
