"""The coverage of credible intervals on the paper's Table 1: `python -m benchmarks.credible`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxpoisson as jp
import jaxpoisson.numpyro as jpn
from benchmarks.designs import table_1
from benchmarks.timing import report

jax.config.update("jax_enable_x64", True)
DATA_SETS, DESIGN = 200, table_1(2)
PAIRS = jp.find_pairs(DESIGN.table[["x", "y"]], 0.1)


def model(counts: jax.Array) -> None:
    rate = jnp.exp(numpyro.sample("Intercept", dist.Normal(0, 10)))
    field = jp.PoissonField(jp.kernels.Askey(numpyro.sample("scale", dist.LogNormal(-2, 1))))
    numpyro.sample("counts", jpn.Pairwise(field, rate, PAIRS, weight=1.0), obs=counts)


@jax.jit
def one_data_set(key: jax.Array, counts: jax.Array) -> jax.Array:
    """For the adjusted and the raw model: the ends of two intervals, and the divergences."""
    adjust_key, run_key = jax.random.split(key)
    adjusted, rows = jpn.adjust(model, adjust_key, counts, replicates=200), []
    for version in (adjusted, model):
        sampler = NUTS(version, init_strategy=init_to_value(values=adjusted.mode))
        mcmc = MCMC(sampler, num_warmup=150, num_samples=400, progress_bar=False)
        mcmc.run(run_key, counts)
        ends = [
            jnp.quantile(mcmc.get_samples()[n], jnp.array([0.025, 0.975])) for n in DESIGN.truth
        ]
        rows.append(jnp.array([*ends[0], *ends[1], mcmc.get_extra_fields()["diverging"].sum()]))
    return jnp.stack(rows)


if __name__ == "__main__":
    keys, counts = jax.random.split(jax.random.key(1), DATA_SETS), DESIGN.simulate(0, DATA_SETS)
    found, rows = np.array(list(map(one_data_set, keys, counts))), []
    for name, figures in zip(("adjusted", "unadjusted"), found.transpose(1, 2, 0), strict=True):
        cells = [
            f"{np.mean((lower <= truth) & (truth <= upper)):.1%} "
            f"(width {np.median(upper - lower):.3f})"
            for truth, (lower, upper) in zip(
                DESIGN.truth.values(), figures[:4].reshape(2, 2, -1), strict=True
            )
        ]
        rows.append([name, *cells, f"{figures[4].sum():.0f}"])
    report("Coverage of 95% credible intervals", ["posterior", *DESIGN.truth, "divergences"], rows)
