"""What must hold for every count field. A field named in `FAMILIES` inherits these tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoisson as jp
from jaxpoisson.extend import CountField
from jaxpoisson.fields.families import FAMILIES
from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.parts import at_sites
from jaxpoisson.inference.uncertainty.replicates import simulated_counts
from jaxpoisson.parameters import named_parameters, replace_leaves
from tests.helpers import assert_frequencies, differences

pytestmark = pytest.mark.compile_bound

KERNEL = jp.kernels.Exponential(1.0)
VALUES = {"nugget": 0.03, "zero_nugget": 0.1, "shape": 3.0, "variance": 0.15, "order": 1.6}
VALUES |= {"zero_probit": np.array([-0.3, 0.2]), "trials": np.array([4.0, 9.0])}


def example(entry):
    field = entry.build(KERNEL)
    found = named_parameters(field, "euclidean")
    return replace_leaves(field, {found[n].leaf: VALUES[n] for n in found if n in VALUES})


FIELDS = {
    f"{dependence}-{family}": example(entry)
    for dependence, families in FAMILIES.items()
    for family, entry in families.items()
}
POISSON = FIELDS["renewal-poisson"]
RATE, COUNTS = np.array([1.5, 2.5]), np.arange(56)
GRID = np.stack(np.meshgrid(COUNTS, COUNTS, indexing="ij"), axis=-1).reshape(-1, 2)
each_field = pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)


@jax.jit
def joint(field, rate, pairs):
    """The log-probability of each pair of counts, and its gradient in the field and the rate."""

    def logpmf(counts):
        return jax.value_and_grad(jp.pairwise_loglik, (0, 1))(field, rate, counts, pairs)

    return jax.vmap(logpmf)(GRID)


@jax.jit
def margins(field):
    margin = field.margin(jnp.asarray(RATE))
    return jnp.exp(jax.vmap(margin.logpmf)(COUNTS + 0.0)).T, margin.mean()


@pytest.mark.slow
@each_field
def test_probabilities_moments_and_simulation_agree(field):
    single, mean = map(np.asarray, margins(field))
    assert_allclose(single @ COUNTS, mean, rtol=1e-8)
    for distance in (0.0, 0.15, 1.0):
        coords = np.array([0.0, distance])
        table = np.exp(joint(field, RATE, jp.find_pairs(coords))[0]).reshape(len(COUNTS), -1)
        assert_allclose(table.sum(), 1, atol=1e-9)
        assert_allclose([table.sum(axis=1), table.sum(axis=0)], single, atol=1e-9)
        covariance = np.cov(GRID.T, aweights=table.ravel(), ddof=0)
        assert_allclose(jp.covariance(field, RATE, coords), covariance, atol=1e-7)
        draws = jp.simulate(jax.random.key(1), field, RATE, coords, (30_000,))
        assert_frequencies(np.asarray(draws), table)
        # A fit's sampler pads a survey to 128 sites, so it gets 60 distant copies of the pair.
        ends = np.arange(120) % 2
        copies = jp.Sites(coords[ends] + 1000 * (np.arange(120) // 2))
        padded = simulated_counts(1, FieldAtSites(at_sites(field, ends), RATE[ends], copies), 500)
        assert_frequencies(padded.reshape(-1, 2), table)


@pytest.mark.slow
@each_field
def test_gradients_match_differences(field, rng):
    pairs = jp.find_pairs([0.0, 0.15])
    gradient = joint(field, RATE, pairs)[1]
    leaves, structure = jax.tree.flatten((field, RATE))
    direction = [rng.normal(size=np.shape(leaf)) for leaf in leaves]

    def along(step):
        moved = [leaf + step[0] * d for leaf, d in zip(leaves, direction, strict=True)]
        moved = [value if np.ndim(value) else float(value) for value in moved]
        return np.asarray(joint(*jax.tree.unflatten(structure, moved), pairs)[0])

    parts = zip(jax.tree.leaves(gradient), direction, strict=True)
    slope = sum(np.reshape(g, (len(GRID), -1)) @ np.ravel(d) for g, d in parts)
    possible = np.isfinite(along([0.0]))  # a truncated family has no zeros
    expected = differences(lambda step: along(step)[possible], [0.0])[:, 0]
    assert_allclose(slope[possible], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in FIELDS if "truncated" not in x and "hurdle" not in x])
def test_a_rate_of_zero_gives_only_zeros(name):
    field = FIELDS[name]
    rate, coords = np.array([0.0, 2.5]), np.array([0.0, 0.15])
    logpmf = np.asarray(joint(field, rate, jp.find_pairs(coords))[0]).reshape(len(COUNTS), -1)
    assert (logpmf[1:] == -np.inf).all()
    assert_allclose(np.exp(logpmf[0]), margins(field)[0][1], atol=1e-9)
    assert_allclose(jp.covariance(field, rate, coords)[0], 0, atol=1e-12)
    assert not jp.simulate(jax.random.key(1), field, rate, coords, (30_000,))[:, 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["copula-negbin", "lognormal-zip"])
def test_the_rivals_in_single_precision(name):
    field, pairs = FIELDS[name], jp.find_pairs([0.0, 0.15])
    expected = np.asarray(joint(field, RATE, pairs)[0])
    # JAX remembers the precision of a NumPy array that a compiled function has closed over.
    field, rate = jax.tree.map(np.float32, (field, RATE))
    with jax.enable_x64(False):
        found = [jp.pairwise_loglik(field, rate, counts, pairs) for counts in GRID[::97]]
    assert found[0].dtype == np.float32
    assert_allclose(found, expected[::97], rtol=1e-4)


@pytest.mark.parametrize("dependence", ["renewal", "copula"])
def test_margins_are_the_named_distributions(dependence):
    share = stats.norm.cdf(-0.3)
    poisson, negbin = stats.poisson.pmf(COUNTS, 1.5), stats.nbinom.pmf(COUNTS, 3, 3 / 4.5)
    for plain, inflated, expected in (("poisson", "zip", poisson), ("negbin", "zinb", negbin)):
        assert_allclose(margins(FIELDS[f"{dependence}-{plain}"])[0][0], expected)
        with_zeros = (1 - share) * expected + share * (COUNTS == 0)
        assert_allclose(margins(FIELDS[f"{dependence}-{inflated}"])[0][0], with_zeros)


@pytest.mark.slow
def test_the_objective_adds_up_its_pairs(rng):
    coords, rate, counts = rng.random((300, 2)), rng.uniform(1, 2, 300), rng.poisson(1.5, 300)
    coords[1] = coords[0]
    pairs, kernel = jp.find_pairs(coords, neighbors=8), jp.kernels.Matern32(0.05)

    def by_pairs(scale, rate):
        i, j, rho = pairs.i, pairs.j, 0.99 * jp.kernels.Matern32(scale)(pairs.distance)
        return jp.bivariate_logpmf(counts[i], counts[j], rate[i], rate[j], rho).sum()

    ours = jax.jit(jax.value_and_grad(jp.pairwise_loglik, (0, 1)))
    value, (by_field, by_rate) = ours(jp.PoissonField(kernel, 0.01), rate, counts, pairs)
    expected, (by_scale, rate_slopes) = jax.jit(jax.value_and_grad(by_pairs, (0, 1)))(0.05, rate)
    assert_allclose([value, by_field.kernel.scale], [expected, by_scale])
    assert_allclose(by_rate, rate_slopes, atol=1e-10)


@pytest.mark.slow
def test_hessian_of_the_objective_in_both_modes(rng):
    coords, counts = rng.random((300, 2)), rng.poisson(1.5, 300)
    pairs = jp.find_pairs(coords, neighbors=8)

    def gradient(x):
        def loglik(x):
            field = jp.PoissonField(jp.kernels.Exponential(x[0]), 0.1)
            return jp.pairwise_loglik(field, x[1], counts, pairs)

        return (jax.grad(loglik)(x),) * 2

    x = np.array([0.05, 1.4])
    for mode in (jax.jacfwd, jax.jacrev):
        both = jax.jit(mode(gradient, has_aux=True))
        assert_allclose(both(x)[0], differences(lambda x, f=both: f(x)[1], x, 1e-6), rtol=1e-6)


@pytest.mark.parametrize(
    ("field", "rate", "counts", "message"),
    [
        (POISSON, [1.0, 2, 3], [1, 2], "one value for each of the 2 sites"),
        (POISSON, -1.0, [1, 2], "rate must be finite and at least 0"),
        (POISSON, 1.0, [1, 2.5], "whole numbers from 0 up; element 1 is 2.5"),
        (POISSON, 1.0, [1], "counts must hold one value"),
        (jp.PoissonField(KERNEL, 1.5), 1.0, [1, 2], "nugget must be from 0 to 1"),
        (jp.PoissonField("exponential"), 1.0, [1, 2], "kernel must be one of"),
        (jp.RenewalField(KERNEL), 1.0, [1, 2], "known pair probabilities"),
        (jp.ZeroInflatedField(POISSON, np.zeros(3)), 1.0, [1, 2], "zero_probit"),
        (jp.CopulaField(KERNEL, zero_probit=np.zeros(3)), 1.0, [1, 2], "zero_probit"),
        (
            jp.NegativeBinomialField(KERNEL, shape=0.0),
            1.0,
            [1, 2],
            "shape must be finite and above",
        ),
        (jp.LogGaussianField(KERNEL, variance=-1.0), 1.0, [1, 2], "variance must be finite and"),
    ],
)
def test_bad_input(field, rate, counts, message):
    with pytest.raises(ValueError, match=message):
        jp.pairwise_loglik(field, np.array(rate), np.array(counts), jp.find_pairs([0.0, 1.0]))


def by_site(module):
    """Yield each parameter's name, and the module with two values of it."""
    for name, parameter in named_parameters(module, "euclidean").items():
        values = parameter.value * np.array([1.0, 1.1])
        yield name, replace_leaves(module, {parameter.leaf: values})


KERNELS = [
    jp.kernels.Matern(1.0) + jp.kernels.Wendland(2.0),
    jp.kernels.Anisotropic(jp.kernels.Cauchy(1.0)) * jp.kernels.PoweredExponential(1.0),
]
OTHERS = [jp.ExponentialField(KERNEL), jp.RenewalField(KERNEL), *map(jp.PoissonField, KERNELS)]


@pytest.mark.parametrize("field", [*FIELDS.values(), *OTHERS])
def test_a_parameter_that_cannot_vary_by_site_is_refused_by_name(field):
    coords = np.array([[0.0, 0.0], [0.3, 0.0]])
    calls = [lambda x: jp.simulate(jax.random.key(0), x, 2.0, coords)]
    if isinstance(field, CountField):
        pairs, counts = jp.find_pairs(coords), np.array([1, 2])
        calls += [
            lambda x: jp.pairwise_loglik(x, 2.0, counts, pairs),
            lambda x: jp.covariance(x, 2.0, coords),
            lambda x: jp.krige(x, 2.0, counts, coords, 2.0, coords),
        ]
    for name, varied in by_site(field):
        if name == "zero_probit" or (name == "shape" and isinstance(field, jp.CopulaField)):
            continue
        for call in (*calls, *map(jax.jit, calls)):
            with pytest.raises(ValueError, match=f"the {name.rstrip('_12')} of .* for all sites"):
                call(varied)


@pytest.mark.slow
def test_a_copulas_shape_by_site_gives_each_site_its_own_margin():
    shape, coords = np.array([1.5, 8.0]), np.array([0.0, 0.3])
    field = jp.CopulaField(KERNEL, shape=shape)
    table = np.exp(joint(field, RATE, jp.find_pairs(coords))[0]).reshape(len(COUNTS), -1)
    expected = stats.nbinom.pmf(COUNTS[:, None], shape, shape / (shape + RATE))
    assert_allclose(np.c_[table.sum(axis=1), table.sum(axis=0)], expected, atol=1e-8)

    def kriged(**by_site):
        old, new = (
            jp.CopulaField(KERNEL, **{k: x[rows] for k, x in by_site.items()})
            for rows in (np.s_[:], np.s_[::-1])
        )
        return jp.krige(old, RATE, np.array([0, 6]), coords, RATE, coords + 0.1, new_field=new)

    assert_allclose(kriged(shape=shape), kriged(log_shape=np.log(shape)))
    with pytest.raises(ValueError, match="shape must be finite and above 0; element 1"):
        jp.covariance(jp.CopulaField(KERNEL, shape=np.array([1.0, -1.0])), 2.0, coords)


def test_a_kernel_of_ones_own_may_hold_an_array():
    class Stretched(jp.kernels.Kernel):
        scale: float

        def correlation(self, lag):
            return jnp.exp(-sum(abs(x) / s for x, s in zip(lag.offset, self.scale, strict=True)))

    sites = np.array([[0.0, 0.0], [0.0, 1.0]])
    found = jp.covariance(jp.PoissonField(Stretched(np.array([9.0, 1.0]))), 2.0, sites)
    assert_allclose(found, jp.covariance(jp.PoissonField(KERNEL), 2.0, sites))
