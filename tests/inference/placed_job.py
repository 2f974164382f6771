"""Prints the devices on which the programs of some calls have run. It needs two devices."""

import json

import jax

import jaxpoisson as jp
from jaxpoisson.runtime.programs import program
from tests.helpers import GRID_OPTIONS, read

call, seen, used = program.__call__, set(), {}


def watched(self, *args, **static):
    result = call(self, *args, **static)
    for leaf in jax.tree.leaves(result):
        if not isinstance(leaf, jax.core.Tracer):
            seen.update(device.id for device in leaf.devices())
    return result


def note(name):
    used[name] = sorted(seen)
    seen.clear()


program.__call__ = watched
table, (first, second) = read("grid_rate2")[:150], jax.devices()
fit = jp.fit("count ~ 1", table, **GRID_OPTIONS, replicates=10, devices=[second])
note("fit")
fit.summary(), fit.conf_int(), fit.predict(table[:5]), fit.predict(table[:5], linear=True)
fit.simulate(2), jp.cross_validate(fit, folds=2)
note("results")
fit.predict(table[:5], linear=True, devices=[first])
note("predict")
jp.simulate(jax.random.key(0), fit.field, 2.0, [0.0, 0.5])
note("default")
print(json.dumps(used))
