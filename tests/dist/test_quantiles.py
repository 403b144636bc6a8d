"""The iterative inverse CDFs against SciPy, over seeded sweeps of their parameters."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from sqmc_jax import dist
from sqmc_jax._tracing.scores import from_scores

SIZE = 3000
rng = np.random.default_rng(0)


def single(x):
    return np.asarray(x, np.float32).astype(float)


def log_uniform(low, high):
    return single(np.exp(rng.uniform(np.log(low), np.log(high), SIZE)))


U = single(special.expit(rng.choice([1, 7], SIZE) * rng.uniform(-2.3, 2.3, SIZE)))
CHANCE = single(special.expit(rng.uniform(-12, 12, SIZE)))
CONTINUOUS = {
    "Gamma": (
        (log_uniform(0.02, 1e6), log_uniform(0.1, 10)),
        lambda a, b: stats.gamma(a, scale=1 / b),
    ),
    "InverseGamma": (
        (log_uniform(0.3, 1e6), log_uniform(0.1, 10)),
        lambda a, b: stats.invgamma(a, scale=b),
    ),
    "Beta": ((log_uniform(0.05, 1e5), log_uniform(0.05, 1e5)), stats.beta),
    "StudentT": ((log_uniform(0.5, 1e6),), stats.t),
}
DISCRETE = {
    "Poisson": ((log_uniform(1e-6, 1e6),), stats.poisson),
    "Binomial": ((np.round(log_uniform(1, 1e6)), CHANCE), stats.binom),
    "NegativeBinomial": (
        (log_uniform(0.05, 1e4), single(special.expit(rng.uniform(-10, 5, SIZE)))),
        lambda r, p: stats.nbinom(r, 1 - p),
    ),
    "NegativeBinomial2": (
        (log_uniform(0.01, 1e5), log_uniform(0.1, 1e3)),
        lambda m, r: stats.nbinom(r, r / (r + m)),
    ),
    "Bernoulli": ((CHANCE,), stats.bernoulli),
}


def evaluate(name, params, x):
    def one(u, x, *params):
        law = getattr(dist, name)(*params)
        return law.from_uniform(u), law.log_prob(x)

    return (np.asarray(value, float) for value in jax.jit(jax.vmap(one))(U, x, *params))


def mended_gamma(x, shape, rate):
    """SciPy is off by 10⁻⁹ far below a huge shape. Take a Newton step there on Kummer's series."""
    for k in np.flatnonzero((shape > 1e5) & (U < 1e-4)):
        a, z = shape[k], x[k] * rate[k]
        series = 1 + np.cumprod(z / (a + np.arange(1, 30_000))).sum()
        log_cdf = a * np.log(z) - z - special.gammaln(a + 1) + np.log(series)
        x[k] *= 1 - (log_cdf - np.log(U[k])) * series / a
    return x


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_quantiles(name, precision):
    params, family = CONTINUOUS[name]
    exact = family(*params)
    expected = np.where(U < 0.5, exact.ppf(U), exact.isf(1 - U))
    if name == "Gamma":
        expected = mended_gamma(expected, *params)
    usable = (np.abs(expected) > 1e-30) & (np.abs(expected - 1) > 1e-6)
    ours, density = evaluate(name, params, single(expected))
    tolerance = 1e-4 if precision == "float32" else 1e-9
    np.testing.assert_allclose(
        ours,
        expected,
        rtol=tolerance,
        atol=1e-6 * tolerance if name != "StudentT" else tolerance / 100,
    )
    np.testing.assert_allclose(
        density[usable], exact.logpdf(single(expected))[usable], atol=50 * tolerance
    )


@pytest.mark.parametrize("name", DISCRETE)
def test_counts_are_the_exact_quantile_of_a_nearby_level(name, precision):
    params, family = DISCRETE[name]
    exact = family(*params)
    expected = exact.ppf(U)
    ours, mass = evaluate(name, params, expected)
    slack = (1e-3 if precision == "float32" else 1e-9) * np.minimum(U, 1 - U)
    assert (exact.cdf(ours) >= U - slack).all() and (exact.cdf(ours - 1) <= U + slack).all()
    assert np.mean(ours == expected) > 0.99
    np.testing.assert_allclose(
        mass, exact.logpmf(expected), atol=2e-3 if precision == "float32" else 1e-7
    )


@pytest.mark.parametrize(
    ("name", "cases"),
    [
        (
            "Binomial",
            [((0, 0.3), 0), ((9, 0.0), 0), ((9, 1.0), 9), ((0, 1.0), 0), ((10**6, 1.0), 10**6)],
        ),
        ("Poisson", [((0.0,), 0)]),
        ("NegativeBinomial", [((3, 0.0), 0), ((0, 0.5), 0)]),
        ("Bernoulli", [((0.0,), 0), ((1.0,), 1)]),
        ("Categorical", [(([0.0, 1.0, 0.0],), 1), (([0.0, 0.0, 1.0],), 2)]),
    ],
)
def test_degenerate_counts(name, cases):
    @jax.jit
    def outcome(params, value):
        law = getattr(dist, name)(*params)
        draws = jax.vmap(law.from_uniform)(jnp.array([2.0**-24, 0.5, 1 - 2.0**-24]))
        return draws, jax.vmap(law.log_prob)(value + jnp.array([0, 1, -1, 0.5]))

    for params, value in cases:
        draws, masses = outcome([np.float32(x) for x in params], value)
        assert draws.tolist() == [value] * 3
        assert masses.tolist() == [0, -np.inf, -np.inf, -np.inf]


def test_categories_match_a_search_of_their_cdf():
    probs = rng.dirichlet(np.ones(6), SIZE)
    law = dist.Categorical(logits=np.log(probs))
    expected = (probs.cumsum(axis=1) < U[:, None]).sum(axis=1)
    np.testing.assert_array_equal(jax.jit(law.from_uniform)(U), expected)
    assert jax.jit(law.log_prob)(expected) == pytest.approx(
        np.log(probs[np.arange(SIZE), expected]).sum(), rel=1e-5
    )


@pytest.mark.parametrize("name", CONTINUOUS)
def test_draws_have_the_right_gradient(name):
    family = CONTINUOUS[name][1]
    params = np.array([[0.6, 1.0, 2.0, 3.0, 40.0, 2000.0], [2.0, 1.0, 0.7, 5.0, 3.0, 900.0]])
    params, u = params[: len(CONTINUOUS[name][0])], np.array([0.2, 0.9, 0.45, 0.6, 0.999, 0.01])
    slopes = jax.jit(jax.grad(lambda p: getattr(dist, name)(*p).from_uniform(u).sum()))(params)
    for k, step in enumerate(1e-5 * np.eye(len(params))[:, :, None] * params):
        change = family(*(params + step)).ppf(u) - family(*(params - step)).ppf(u)
        np.testing.assert_allclose(slopes[k], change / (2 * step[k]), rtol=2e-3, atol=1e-7)


def test_every_inverse_lowers_for_accelerators():
    def draw(u, a):
        laws = (
            dist.Gamma(a),
            dist.Beta(a, a),
            dist.StudentT(a),
            dist.Poisson(a),
            dist.Binomial(9, 1 / a),
            dist.NegativeBinomial(a, 0.5),
        )
        return [law.from_uniform(u) for law in laws]

    text = jax.export.export(jax.jit(draw), platforms=["cuda", "tpu"])(0.3, 2.0).mlir_module()
    assert "custom_call" not in text


DENSE = {
    "Poisson": (lambda size, share: (size,), stats.poisson),
    "Binomial": (lambda size, share: (np.ceil(size / share), share), stats.binom),
    "NegativeBinomial2": (
        lambda size, share: (size, single(0.05 / share**3)),
        lambda m, r: stats.nbinom(r, r / (r + m)),
    ),
}


@cache
def draws_of(name):
    return jax.jit(jax.vmap(lambda u, *params: getattr(dist, name)(*params).from_uniform(u)))


@pytest.mark.parametrize("name", DENSE)
@given(st.integers(0, 2**32 - 1), st.floats(-2, 3))
def test_levels_just_past_a_step_of_the_cdf(name, seed, log_size):
    """This is where an approximation first goes wrong, at the sizes where the ways meet."""
    rng = np.random.default_rng(seed)
    params = DENSE[name][0](
        single(10 ** (log_size + rng.uniform(-0.2, 0.2, 1024))),
        single(rng.uniform(0.02, 0.98, 1024)),
    )
    exact = DENSE[name][1](*params)
    step = exact.cdf(exact.ppf(stats.norm.cdf(rng.uniform(-5, 5, 1024))))
    u = single(step + rng.choice([-1.2e-3, 1.2e-3], 1024) * np.minimum(step, 1 - step))
    u = np.clip(u, 2.0**-24, 1 - 2.0**-24)
    ours, slack = np.asarray(draws_of(name)(u, *params), float), 1e-3 * np.minimum(u, 1 - u)
    assert (exact.cdf(ours) >= u - slack).all() and (exact.cdf(ours - 1) <= u + slack).all()


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize("copies", [1, 2])
def test_upper_tails_of_small_counts_one_at_a_time(name, copies):
    """One takes the walk. Two get the shortest sum, where what lies beyond it matters most."""
    rng = np.random.default_rng(1)
    params = DENSE[name][0](
        single(10 ** rng.uniform(-1, 1.1, 8000)), single(rng.uniform(0.02, 0.98, 8000))
    )
    exact = DENSE[name][1](*params)
    step = exact.sf(exact.isf(stats.norm.sf(rng.uniform(2.3, 4.5, 8000))))
    u = single(1 - np.maximum(step * rng.choice([0.9988, 1.0012], 8000), 2.0**-24))
    rows = np.repeat(np.array([u, *params]).T[..., None], copies, axis=2)
    draws = jax.lax.map(lambda x: draws_of(name)(*x), rows)
    ours, tail = np.asarray(draws[:, 0], float), 1 - u
    assert (exact.sf(ours) <= 1.001 * tail).all() and (exact.sf(ours - 1) >= 0.999 * tail).all()


@pytest.mark.parametrize("name", ["Poisson", "Binomial"])
def test_tails_that_only_a_score_can_reach(name, precision):
    """A steered move asks for these, and the walk answers most of them."""
    params, family = DISCRETE[name]
    z = single(np.random.default_rng(2).uniform(-12, 12, SIZE))

    def draw(z, *params):
        return from_scores(getattr(dist, name)(*params).from_uniform, z)

    exact, ours = family(*params), np.asarray(jax.jit(jax.vmap(draw))(z, *params), float)
    tail, slack = stats.norm.sf(np.abs(z)), 1e-3 if precision == "float32" else 1e-8
    with_it = np.where(z < 0, exact.cdf(ours), exact.sf(ours - 1))
    without = np.where(z < 0, exact.cdf(ours - 1), exact.sf(ours))
    assert (with_it >= (1 - slack) * tail).all() and (without <= (1 + slack) * tail).all()


def test_the_ends_of_the_unit_interval_give_the_ends_of_a_binomial():
    draws = draws_of("Binomial")(np.array([0.0, 1.0]), np.full(2, 1e6), np.full(2, 0.3))
    assert draws.tolist() == [0, 10**6]


@given(st.integers(0, 2**32 - 1), st.floats(-4, 1.5))
def test_small_gamma_shapes(seed, log_shape):
    rng = np.random.default_rng(seed)
    shape = single(10 ** (log_shape + rng.uniform(-0.2, 0.2, 1024)))
    u = single(special.expit(rng.uniform(-16, 16, 1024)))
    expected = np.where(u < 0.5, stats.gamma.ppf(u, shape), stats.gamma.isf(1 - u, shape))
    np.testing.assert_allclose(draws_of("Gamma")(u, shape), expected, rtol=1e-4, atol=1e-30)


@pytest.mark.slow
@pytest.mark.as_for_users
@pytest.mark.parametrize("name", [*CONTINUOUS, "Poisson", "Binomial", "NegativeBinomial2"])
@pytest.mark.on_newest
def test_optimised_code_is_as_accurate(name):
    """It rounds otherwise, and float32 has few digits to spare."""
    if name in CONTINUOUS:
        test_continuous_quantiles(name, "float32")
    else:
        test_counts_are_the_exact_quantile_of_a_nearby_level(name, "float32")
        test_levels_just_past_a_step_of_the_cdf(name)
