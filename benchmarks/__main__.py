"""Time jaxpoisson beside whichever of GeoModels, gcKrig and GPBoost are installed, and a C loop."""

import argparse
import os
import platform
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import jax

from benchmarks import large, per_pair, quadrature, versus_geomodels, versus_rivals

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
# Each part, and the peer that it needs.
PARTS = {
    "floor": (lambda: per_pair.floor(args.floor), None),
    "regimes": (per_pair.regimes, None),
    "negbin-pair": (per_pair.negbin, None),
    "sampler": (large.sampler_errors, None),
    "gamma": (large.gamma_errors, None),
    "quadrature": (quadrature.log_gaussian_errors, None),
    "scaling": (large.scaling, None),
    "equation": (large.equation, None),
    "million": (large.million, None),
    "fits": (
        partial(versus_geomodels.fits, ["grid_rate2", "grid_rate5", "grid_rate20"]),
        "GeoModels",
    ),
    "strong": (partial(versus_geomodels.fits, ["grid_strong"]), "GeoModels"),
    "negbin": (versus_geomodels.negbin, "GeoModels"),
    "batch": (versus_geomodels.batch, "GeoModels"),
    "kriging": (versus_geomodels.kriging_and_simulation, "GeoModels"),
    "copula": (versus_rivals.gckrig, "gcKrig"),
    "lognormal": (versus_rivals.gpboost, "GPBoost"),
}
parser.add_argument("--only", nargs="+", choices=PARTS, help="the parts to run")
parser.add_argument(
    "--floor", type=Path, default=Path(__file__).with_name("floor.c"), help="C source of the floor"
)
args = parser.parse_args()

jax.config.update("jax_enable_x64", True)
peers = {name: versus_geomodels.version(name) for name in ("GeoModels", "gcKrig")}
peers["GPBoost"] = find_spec("gpboost") and version("gpboost")
print(
    f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores "
    f"({platform.machine()}), Python {platform.python_version()}, "
    + ", ".join(f"{name} {found or 'not found'}" for name, found in peers.items())
)
for name in args.only or PARTS:
    run, peer = PARTS[name]
    if peer and not peers[peer]:
        print(f"\nSkipped {name}, which needs {peer}.")
    else:
        run()
