"""Measure accuracy and large surveys, and run whichever of the peers are installed."""

import argparse
import os
import platform
from importlib.metadata import version
from importlib.util import find_spec

import jax

from benchmarks import large, quadrature, regimes, versus_geomodels, versus_rivals

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
# Each part, and the peer that it needs.
PARTS = {
    "regimes": (regimes.pair_errors, None),
    "sampler": (large.sampler_errors, None),
    "gamma": (large.gamma_errors, None),
    "quadrature": (quadrature.log_gaussian_errors, None),
    "scaling": (large.scaling, None),
    "million": (large.million, None),
    "fits": (versus_geomodels.fits, "GeoModels"),
    "copula": (versus_rivals.gckrig, "gcKrig"),
    "lognormal": (versus_rivals.gpboost, "GPBoost"),
}
parser.add_argument("--only", nargs="+", choices=PARTS, help="the parts to run")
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
