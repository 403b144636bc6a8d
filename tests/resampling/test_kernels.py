"""The CPU kernels against NumPy, and against the kernels for accelerators."""

import re
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sqmc_jax.resampling import cpu, ordering
from sqmc_jax.resampling.buckets import masses_along_curve
from sqmc_jax.resampling.inversion import stratum_bits, stretch, to_masses
from sqmc_jax.resampling.schemes import SCHEMES, in_given_order

pytestmark = pytest.mark.as_for_users

seeds = st.integers(0, 2**32 - 1)
AWKWARD = [0.0, -0.0, 1.0, 1e30, -1e30, 1e-30, np.inf, -np.inf, np.nan]


@cache
def compiled(function, **options):
    return jax.jit(partial(function, **options))


def random_masses(rng, n):
    weights = rng.random((3, n)) ** rng.choice([0, 1, 30]) * (rng.random((3, n)) < rng.random())
    weights[:, rng.integers(n)] = 1
    seed = rng.integers(2**32, size=(3, 2), dtype=np.uint32)
    return compiled(to_masses)(weights, weights.sum(axis=1, keepdims=True), seed[:, :1]), seed


@given(seeds)
def test_radix_sort_is_numpys_stable_sort(seed):
    rng = np.random.default_rng(seed)
    words = rng.integers(2**32, size=(2, 3, 77), dtype=np.uint32) >> np.uint32(rng.integers(32))
    np.testing.assert_array_equal(compiled(cpu.radix_argsort)(words), np.lexsort(words[::-1]))


@pytest.mark.parametrize("n", [3000, 70_000])
def test_wider_digits_sort_too(n):
    words = np.random.default_rng(0).integers(2**32, size=(1, 1, n), dtype=np.uint32)
    np.testing.assert_array_equal(compiled(cpu.radix_argsort)(words), np.lexsort(words))


@given(st.lists(st.floats(width=32, allow_subnormal=False), min_size=9, max_size=9))
def test_float_bits_keep_the_order(values):
    x = np.array(values, np.float32)
    np.testing.assert_array_equal(x[np.argsort(compiled(ordering.float_bits)(x))], np.sort(x))


@given(seeds)
def test_stretch_is_monotone_and_nearly_linear(seed):
    masses, _ = random_masses(np.random.default_rng(seed), 333)
    ends = np.cumsum(masses, axis=1, dtype=np.uint32)
    line = np.asarray(compiled(stretch)(ends, ends[:, -1:]), float)
    length = 333 << stratum_bits(333, np.uint32)
    assert (np.diff(line) >= 0).all() and (line[:, -1] == length).all()
    np.testing.assert_allclose(
        line, np.float64(ends) / np.float64(ends[:, -1:]) * length, atol=3, rtol=0
    )


@pytest.mark.parametrize(
    ("scheme", "n"),
    [
        ("stratified", 13),
        ("stratified", 201),
        ("systematic", 201),
        ("residual", 13),
        ("multinomial", 13),
    ],
)
@given(seeds)
def test_both_platforms_pick_the_same_ancestors(scheme, n, seed):
    masses, seed = random_masses(np.random.default_rng(seed), n)
    picks = [compiled(SCHEMES[scheme], on_cpu=flag)(masses, seed) for flag in (True, False)]
    np.testing.assert_array_equal(*picks)
    assert np.take_along_axis(np.asarray(masses), np.asarray(picks[0], int), axis=1).all()


@pytest.mark.parametrize(
    ("dim", "n", "x64"), [(1, 13, False), (1, 201, False), (3, 201, False), (1, 201, True)]
)
@given(seeds)
def test_both_platforms_agree_in_the_exact_order(dim, n, x64, seed):
    rng = np.random.default_rng(seed)
    x = np.where(
        rng.random((3, dim, n)) < 0.2,
        rng.choice(AWKWARD, (3, dim, n)),
        rng.normal(size=(3, dim, n)),
    )
    with jax.enable_x64(x64):
        args = *random_masses(rng, n), x, np.zeros(3)  # every bucket counts as crowded
        np.testing.assert_array_equal(
            *(compiled(SCHEMES["hilbert"], on_cpu=flag)(*args) for flag in (True, False))
        )


@pytest.mark.parametrize("dim", [1, 3])
@given(seeds)
def test_buckets_pick_what_a_sort_of_their_keys_picks(dim, seed):
    rng = np.random.default_rng(seed)
    (masses, seed), x = random_masses(rng, 201), rng.normal(size=(3, dim, 201))
    ours = compiled(SCHEMES["hilbert"], on_cpu=True)(masses, seed, x, np.full(3, np.inf))
    psi = compiled(ordering.squashed)(x, masses > 0)
    order = np.argsort(compiled(ordering.coarse_keys, key_bits=9)(psi), kind="stable")
    plain = compiled(in_given_order, on_cpu=False)(
        np.take_along_axis(np.asarray(masses), order, 1), seed
    )
    np.testing.assert_array_equal(ours, np.take_along_axis(order, np.asarray(plain, int), 1))


def correlated(rng, dim, n):
    return rng.normal(size=(3, 1, n)) + 0.05 * rng.normal(size=(3, dim, n))


@pytest.mark.parametrize(("dim", "x64"), [(2, False), (5, False), (3, True)])
@given(seeds)
def test_buckets_that_are_cut_anew_follow_the_long_keys(dim, x64, seed):
    """Each particle's place is within a crowd of its place in the sort of those keys."""
    x, n = correlated(np.random.default_rng(seed), dim, 600), 600
    with jax.enable_x64(x64):
        masses = np.full((3, n), 2**20, np.uint64 if x64 else np.uint32)
        ends = np.asarray(compiled(masses_along_curve)(x, masses, np.full(3, 2.0**20))[0]) >> 20
        keys = compiled(ordering.coarse_keys, key_bits=32)(
            compiled(ordering.squashed)(x, masses > 0)
        )
    assert max(np.bincount(row >> 21).max() for row in np.asarray(keys)) > 16
    np.testing.assert_array_equal(np.sort(ends), np.tile(np.arange(1, n + 1), (3, 1)))
    assert np.abs(ends - 1.0 - np.argsort(np.argsort(keys, kind="stable"))).max() < 16


def test_a_row_is_ordered_alike_whatever_the_others_need():
    rng = np.random.default_rng(0)
    x, masses = correlated(rng, 3, 600), np.full((3, 600), 2**20, np.uint32)
    x[0], x[2] = rng.random((3, 600)), x[2] + 1e4 * (rng.random(600) < 0.1)
    run, heaviest = compiled(masses_along_curve), np.full(3, 2.0**20)
    alone = [run(x[[k]], masses[:1], heaviest[:1])[0][0] for k in range(3)]
    np.testing.assert_array_equal(run(x, masses, heaviest)[0], alone)


@pytest.mark.parametrize(("n_buckets", "hot"), [(2, True), (64, True), (64, False)])
@given(seeds)
def test_bucket_sums_are_those_of_a_stable_sort(n_buckets, hot, seed):
    rng = np.random.default_rng(seed)
    keys, masses = rng.integers(n_buckets, size=(3, 50), dtype=np.uint32), random_masses(rng, 50)[0]
    found = compiled(cpu.bucket_sums, n_buckets=n_buckets, hot=hot)(keys, masses)
    same, earlier = keys[:, :, None] == keys[:, None], np.tri(50, dtype=bool)
    parts = (keys[:, :, None] > keys[:, None]) | (same & earlier), same & earlier, same
    for ours, part in zip((found.cumulative, found.within, found.sizes()), parts, strict=True):
        np.testing.assert_array_equal(ours, np.sum(part * np.asarray(masses)[:, None], axis=2))
    np.testing.assert_array_equal(found.total[:, 0], masses.sum(axis=1))


def test_equal_particles_in_16_dimensions_get_a_valid_ordering():
    order = compiled(ordering.exact_order, on_cpu=True)(jnp.full((1, 16, 100), 3.0))
    assert sorted(order[0].tolist()) == list(range(100))


SCALAR_LOOPS = {
    "bucket_sums",
    "bucket_sums/running_sum",
    "fill_forward",
    "running_sum",
    "radix_argsort/bucket_sums",
    "radix_argsort/bucket_sums/running_sum",
}


@pytest.mark.parametrize("dim", [1, 3])
def test_every_scalar_loop_compiles_to_native_code(dim):
    """If XLA stops doing this, or copies an array each turn, the filter is 100 times slower."""
    masses, seed = random_masses(np.random.default_rng(0), 1000)
    kernel = compiled(SCHEMES["hilbert"], on_cpu=True)
    text = kernel.lower(masses, seed, jnp.zeros((3, dim, 1000)), jnp.ones(3)).compile().as_text()

    def loops(marker):
        scopes = [re.search('op_name="(.*?)"', x)[1] for x in text.splitlines() if marker in x]
        names = ["/".join(re.findall(r"\w+_(?:sums?|forward|argsort)", x)) for x in scopes]
        # The other loops take a few turns: by digit, by plane of bits, or by cut.
        return sorted(name for name in names if name not in ("radix_argsort", ""))

    assert loops("xla_cpu_small_call") == loops(" while(")
    assert set(loops(" while(")) == SCALAR_LOOPS


def test_a_small_far_cluster_is_ordered_exactly():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 1, 1024))
    x[..., 100:110] += 1e4  # all in the last bucket, but too few to crowd an inner one
    masses, seed = np.full((1, 1024), 2**21, np.uint32), np.array([[1, 2]], np.uint32)
    ancestors = compiled(SCHEMES["hilbert"], on_cpu=True)(masses, seed, x, np.full(1, 2.0**21))
    np.testing.assert_array_equal(ancestors[0, -10:], np.argsort(x[0, 0])[-10:])
