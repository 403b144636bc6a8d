import jax
import numpy as np
import pytest
from hypothesis import given

from sqmc_jax.kernels.inversion import stratum_bits, stretch, to_masses
from sqmc_jax.kernels.resampling import SCHEMES, pick_ancestors
from tests.kernels.bodies import SEEDS, agreed, both, native, on, spoilt
from tests.kernels.clouds import clouds

N_RUNS = 6


def pick(scheme, *arrays):
    return jax.vmap(lambda *own: pick_ancestors(scheme, *own))(*arrays)


def drawn(rng, n, power=None):
    """Return seeds, weights and their sums."""
    weights = rng.random((N_RUNS, n)) ** (rng.choice([0, 1, 30]) if power is None else power)
    weights *= rng.random((N_RUNS, n)) < (rng.random() if power is None else 1)
    weights[:, rng.integers(n)] = 1
    return rng.integers(2**32, size=(N_RUNS, 2), dtype=np.uint32), weights, weights.sum(axis=1)


def offspring(ancestors):
    return np.array([np.bincount(row, minlength=len(row)) for row in ancestors])


@given(SEEDS)
def test_stretch_is_monotone_and_nearly_linear(seed):
    seeds, weights, totals = drawn(np.random.default_rng(seed), 333)
    ends = np.cumsum(on("plain", to_masses, weights[0], totals[0], seeds[0, 0]), dtype=np.uint32)
    line, length = on("plain", stretch, ends, ends[-1]), 333 << stratum_bits(333, np.uint32)
    assert (np.diff(line.astype(float)) >= 0).all() and line[-1] == length
    np.testing.assert_allclose(line, np.float64(ends) / ends[-1] * length, atol=3, rtol=0)


@pytest.mark.parametrize("n", [1, 13, 201])
@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "hilbert"])
def test_the_bodies_pick_the_same_ancestors(scheme, n, precision):
    @given(SEEDS)
    def check(seed):
        given = drawn(np.random.default_rng(seed), n)
        assert np.take_along_axis(given[1], agreed(pick, *given, static=(scheme,)), 1).all()

    check()


@pytest.mark.parametrize("n", [1, 13, 64])
def test_they_do_along_a_short_line(n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        given = *drawn(rng, n), clouds(rng, 1, n), rng.random(N_RUNS) < 0.3
        agreed(pick, *given, static=("hilbert",))

    check()


@pytest.mark.parametrize("n", [65, 1500])
def test_along_a_long_line_the_native_order_is_out_by_at_most_seven(n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        given = *drawn(rng, n), clouds(rng, 1, n), np.ones(N_RUNS, bool)
        near, exact = map(np.argsort, both(pick, *given, static=("hilbert",)))
        assert np.abs(near - exact).max() <= 7

    check()


@pytest.mark.parametrize(("dim", "n"), [(1, 301), (2, 1), (3, 13), (2, 301), (40, 301)])
def test_each_particle_has_its_share_of_offspring(dim, n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        seeds, weights, totals = drawn(rng, n)
        keep = rng.random(N_RUNS) < 0.3
        given = seeds, weights, totals, clouds(rng, dim, n), keep
        for counts in map(offspring, both(pick, *given, static=("hilbert",))):
            assert (counts[keep] == 1).all() and not counts[~keep][weights[~keep] == 0].any()
            assert (np.abs(counts - n * weights / totals[:, None])[~keep] < 2).all()

    check()


@pytest.mark.parametrize("dim", [2, 5])
@given(SEEDS)
def test_the_native_order_keeps_neighbours_about_as_close(dim, seed):
    """Distances are between ranks. The quartiles' ψ squeezes the short side of a skewed cloud."""
    rng, n = np.random.default_rng(seed), 2000
    x = clouds(rng, dim, n)[[0, 0, 0, 4, 4, 5]].astype(np.float32)
    x[1], x[2] = np.exp(5 * x[1]), 1e4 + x[2]
    ranks = np.array([[np.searchsorted(np.sort(row), row) for row in own] for own in x])
    given = *drawn(rng, n, power=0), x, np.zeros(N_RUNS, bool)
    ours, exact = (
        np.abs(np.diff(np.take_along_axis(ranks, order[:, None], 2))).mean(axis=(1, 2))
        for order in both(pick, *given, static=("hilbert",))
    )
    assert (ours < np.array([2, 4, 2, 2, 2, 2]) * exact + n / 100).all(), (ours, exact)


def test_a_small_far_cluster_is_ordered_within_itself():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N_RUNS, 1, 1024))
    x[..., 100:110] += 1e4
    found = native(pick, *drawn(rng, 1024, power=0), x, np.zeros(N_RUNS, bool), static=("hilbert",))
    assert np.abs(np.argsort(found) - np.argsort(np.argsort(x[:, 0])))[:, 100:110].max() <= 2


@pytest.mark.parametrize("n", [1, 13, 201])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_weights_that_cannot_be_drawn_from_give_ancestors_in_range(scheme, n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        seeds, weights, totals = drawn(rng, n)
        weights = spoilt(rng, weights, rng.choice([0.01, 1]))
        given = [seeds, np.r_[np.zeros((1, n)), weights[1:]], spoilt(rng, totals, 0.5)]
        given += [clouds(rng, 2, n), np.zeros(N_RUNS, bool)] if scheme == "hilbert" else []
        ancestors = native(pick, *given, static=(scheme,))
        assert ((ancestors >= 0) & (ancestors < n)).all()

    check()
