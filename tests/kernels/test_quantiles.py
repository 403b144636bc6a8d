"""Each body against the other and against SciPy. `tests/dist` has the laws' own sweeps."""

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

from sqmc_jax.kernels.counts import BinomialQuantile, NegativeBinomialQuantile, PoissonQuantile
from sqmc_jax.kernels.gamma import BetaQuantile, GammaQuantile
from tests.kernels.bodies import SEEDS, both, native, spoilt

SIZE = 1003
COUNTS = {
    "poisson": (PoissonQuantile(), lambda size, share: [size], stats.poisson),
    "binomial": (
        BinomialQuantile(),
        lambda size, share: [np.ceil(np.minimum(2 * size / share, 1e7)), share / 2],
        stats.binom,
    ),
    "negative binomial": (
        NegativeBinomialQuantile(),
        lambda size, share: [0.1 / share, np.minimum(10 * size * share, 1e4)],
        lambda r, odds: stats.nbinom(r, 1 / (1 + odds)),
    ),
}
N_OPERANDS = {
    PoissonQuantile(): 2,
    BinomialQuantile(): 3,
    NegativeBinomialQuantile(): 3,
    GammaQuantile(): 3,
    BetaQuantile(): 4,
}


def single(x):
    return np.asarray(x, np.float32).astype(float)


def scores(rng, shape=SIZE):
    return single(rng.normal(size=shape) * rng.choice([1, 3], shape)).clip(-9, 9)


@pytest.mark.parametrize("name", COUNTS)
def test_counts_are_exact_for_a_nearby_level(name, precision):
    kernel, parameters, family = COUNTS[name]

    @given(SEEDS, st.floats(-4, 5))
    @example(201, 5.0)  # far into the lower tail of a wide negative binomial
    def check(seed, log_size):
        rng = np.random.default_rng(seed)
        size, share = 10 ** (log_size + rng.uniform(-1, 1, SIZE)), 10 ** rng.uniform(-4, 0, SIZE)
        z, given = scores(rng), single(parameters(size, share))
        law, tail = family(*given), stats.norm.sf(np.abs(z))
        slack = 1e-3 if precision == "float32" else 1e-8
        found = [x[0].astype(float) for x in both(kernel, z, *given)]
        for k in found:
            with_it = np.where(z < 0, law.cdf(k), law.sf(k - 1))
            without = np.where(z < 0, law.cdf(k - 1), law.sf(k))
            assert (with_it >= (1 - slack) * tail).all() and (without <= (1 + slack) * tail).all()
        assert np.mean((found[0] == found[1]) | (law.std() > 100)) > 0.98

    check()


@pytest.mark.parametrize("n_shapes", [1, SIZE], ids=["shared", "own"])
def test_gammas_are_scipys(n_shapes, precision):
    @given(SEEDS, st.floats(-2, 4))
    def check(seed, log_shape):
        rng = np.random.default_rng(seed)
        z, a = scores(rng, (4, SIZE)), single(10 ** (log_shape + rng.uniform(-1, 1, (4, n_shapes))))
        tail = single(stats.norm.sf(np.abs(z)))
        z = np.sign(z) * stats.norm.isf(tail)
        exact = np.where(z < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail))
        for (found,) in both(GammaQuantile(), z, tail, a):
            rtol = 1e-4 if precision == "float32" else 1e-9
            np.testing.assert_allclose(a * np.exp(found.astype(float)), exact, rtol, atol=1e-30)

    check()


@pytest.mark.parametrize("n", [1, 7, 150])
@pytest.mark.parametrize("kernel", N_OPERANDS, ids=lambda kernel: kernel.name)
def test_an_entry_owes_nothing_to_its_awkward_neighbours(kernel, n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        given = rng.uniform(0, 0.5, (N_OPERANDS[kernel], 2, n))
        given[1] = given[1] if kernel.name.endswith("law") else np.ceil(100 * given[1])
        others = np.where(rng.random((2, n)) < 0.5, given, spoilt(rng, given, 0.7))
        same = (others == given).all(axis=0)
        np.testing.assert_array_equal(*(native(kernel, *x)[0][same] for x in (given, others)))

    check()


@pytest.mark.parametrize("name", COUNTS)
def test_impossible_parameters_give_minus_one(name, precision):
    kernel, parameters, _ = COUNTS[name]
    usual = np.array([0.3, *parameters(5.0, 0.5)])
    rows = [np.where(np.arange(len(usual)) == 0, np.nan, usual)]
    for k in range(1, len(usual)):
        rows += [np.where(np.arange(len(usual)) == k, x, usual) for x in (-1, np.inf, np.nan)]
    for (found,) in both(kernel, *np.transpose(rows)):
        assert (found == -1).all()


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (1, 0), (2, 1)])
def test_operands_broadcast_and_batch_along_any_axis(axes):
    rng = np.random.default_rng(0)
    z, rate = rng.normal(size=(3, 2, 20)), rng.uniform(1, 30, (3, 2, 1))
    z, rate = np.moveaxis(z, 0, axes[0] or 0), np.moveaxis(rate, 0, axes[1] or 0)
    z, rate = z[0] if axes[0] is None else z, rate[0] if axes[1] is None else rate

    def own(x, axis, k):
        return x if axis is None else np.take(x, k, axis)

    wanted = [
        stats.poisson.ppf(special.ndtr(own(z, axes[0], k)), own(rate, axes[1], k)) for k in range(3)
    ]
    for (found,) in both(jax.vmap(PoissonQuantile(), axes), z, rate):
        np.testing.assert_array_equal(found, wanted)
