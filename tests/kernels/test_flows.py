import jax
import numpy as np
import pytest
from hypothesis import given
from scipy import special, stats

from sqmc_jax.kernels.flows import Draw, Flows
from tests.kernels.bodies import SEEDS, both, native, spoilt

# The operands after the scores and dt: σ, each particle's rates, shared rates, and the sources.
KERNEL = Flows(
    sigmas=((2, 0),),
    draws=(
        Draw(score=1, rate=(3, 0), source=None, noise=0),
        Draw(score=2, rate=(3, 1), source=(5, 0), noise=0),
        Draw(score=3, rate=(4, 0), source=(5, 0), noise=None),
        Draw(score=4, rate=(4, 1), source=(5, 1), noise=None),
    ),
)
draw_each = jax.vmap(KERNEL)


def operands(rng, n):
    def spread(low, high, *shape):
        return (10 ** rng.uniform(low, high, (2, *shape))).astype(np.float32)

    z = rng.normal(size=(2, 5, n)).astype(np.float32)
    rates = spread(-3, 2, 2, n), spread(-3, 2, 2, 1)
    return [z, spread(-2, 0, 1, 1), spread(-2, -0.5, 1, 1), *rates, spread(-1, 5, 2, n).astype(int)]


def assert_quantile(law, count, z):
    u, slack = special.ndtr(z), 2e-3 * special.ndtr(-np.abs(z))
    assert (law.cdf(count) >= u - slack).all() and (law.cdf(count - 1) <= u + slack).all()


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
@pytest.mark.parametrize("n", [1, 21, 300])
def test_the_counts_are_scipys_binomials_in_turn(n, precision):
    @given(SEEDS)
    def check(seed):
        given = operands(np.random.default_rng(seed), n)
        z, (dt,), (sigma,), own, shared, left = (x.astype(float).swapaxes(0, 1) for x in given)
        for found in both(draw_each, *given):
            counts, (noise,) = (x.astype(float).swapaxes(0, 1) for x in found)
            law = stats.gamma(dt / sigma**2, scale=sigma**2 / dt)
            np.testing.assert_allclose(noise, law.ppf(special.ndtr(z[0])), 1e-4, atol=1e-20)
            assert_quantile(stats.poisson(own[0] * noise * dt), counts[0], z[1])
            hazards = own[1] * noise * dt, shared[0] * dt
            first, second = (-np.expm1(-sum(hazards)) * x / sum(hazards) for x in hazards)
            assert_quantile(stats.binom(left[0], first), counts[1], z[2])
            chance = second / (second + np.exp(-sum(hazards)))
            assert_quantile(stats.binom(left[0] - counts[1], chance), counts[2], z[3])
            assert_quantile(stats.binom(left[1], -np.expm1(-shared[1] * dt)), counts[3], z[4])

    check()


@pytest.mark.parametrize("n", [1, 21, 300])
def test_no_more_leave_than_were_there_whatever_is_given(n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        *floats, left = operands(rng, n)
        left = np.where(rng.random(left.shape) < 0.2, rng.choice([-5, -(2**31), 2**31 - 1]), left)
        counts = native(draw_each, *(spoilt(rng, x) for x in floats), left)[0].astype(float)
        taken = np.stack([counts[:, 1:3].clip(0).sum(axis=1), counts[:, 3]], axis=1)
        assert (counts >= -1).all() and (taken <= left.clip(0)).all()

    check()


@pytest.mark.parametrize("rate", [-1.0, np.nan])
def test_an_impossible_rate_gives_minus_one_unless_none_can_leave(rate):
    z, dt, sigma, own, shared, left = operands(np.random.default_rng(0), 40)
    left[..., :20], left[..., 20:] = 0, 5
    for counts, _ in both(draw_each, z, dt, sigma, own * 0 + rate, shared * 0 + rate, left):
        assert (counts[:, 0] == -1).all() and (counts[:, 1:] == np.where(left[0, 0], -1, 0)).all()
