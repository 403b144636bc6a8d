import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist, models
from tests.helpers import KEY, assert_mean, assert_unbiased, grid_log_likelihood, runs

STRATIFIED = partial(sq.smc, resampling="stratified", ess_threshold=1)
slow = pytest.mark.slow


def estimates(model, data, n, n_runs=32, method=sq.sqmc):
    return runs(lambda key: sq.log_likelihood(key, model, data, n, filter=method), n_runs)


def test_the_nile():
    assert_unbiased(estimates(sq.guided(models.local_level()), sq.datasets.nile(), 512), -641.5856)


@pytest.mark.parametrize("optimal", [False, True])
def test_rare_event_probabilities(optimal):
    @jax.jit
    def probabilities(phi):
        run = jax.vmap(lambda key: sq.sqmc(key, models.rare_event(phi, optimal=optimal), 20, 64))
        return jnp.cumsum(run(jax.random.split(KEY, 400)).log_increments, axis=1)

    np.testing.assert_allclose(np.exp(probabilities(0.0)[0]), 0.5 ** np.arange(1, 21), rtol=1e-5)
    orthant = 1 / 4 + np.arcsin(0.8 / np.hypot(0.8, 1)) / (2 * np.pi)
    assert_unbiased(probabilities(0.8)[:, 1], np.log(orthant))


def volatility_by_quadrature(y, mu=-1.0, phi=0.97, sigma=0.18):
    grid, width = np.linspace(-7, 9, 800, retstep=True)
    initial = width * stats.norm.pdf(grid, mu, sigma / np.sqrt(1 - phi**2))
    kernel = width * stats.norm.pdf(grid, mu + phi * (grid[:, None] - mu), sigma)
    return grid_log_likelihood(
        grid, initial, kernel, stats.norm.pdf(y[:, None], 0, np.exp(grid / 2))
    )


RETURNS = 0.6 * np.random.default_rng(0).normal(size=100)


@pytest.mark.slow
def test_volatility_is_unbiased_and_converges_fast():
    small, large = (estimates(models.stochastic_volatility(), RETURNS, n, 64) for n in (64, 2048))
    assert_mean(np.exp(large - volatility_by_quadrature(RETURNS)), 1.0)
    assert np.log(large.var() / small.var()) / np.log(32) < -1.6


@slow
def test_the_safeguarded_proposal_survives_an_outlier():
    y = np.where(np.arange(20) == 10, 12.0, RETURNS[:20])
    forms = [
        sq.guided(models.stochastic_volatility(proposal=p)) for p in ("safeguarded", "linearised")
    ]
    safe, printed, blind = (
        np.mean((estimates(form, y, 256, 100) - volatility_by_quadrature(y)) ** 2)
        for form in (*forms, models.stochastic_volatility())
    )
    assert safe < blind < printed, (safe, blind, printed)


def test_bearings_wrap_around_pi():
    model = models.bearings_only(start=(-10.0, 0.0), start_scale=0.3)
    grid = np.linspace(-2, 2, 401)
    east, north = np.meshgrid(grid - 10, grid)
    residual = (-3.13 - np.arctan2(north, east) + np.pi) % (2 * np.pi) - np.pi
    joint = (
        stats.norm.pdf(east, -10, 0.3)
        * stats.norm.pdf(north, 0, 0.3)
        * stats.norm.pdf(residual, 0, 0.05)
    )
    assert_unbiased(estimates(model, [-3.13], 256), np.log(joint.sum() * 1e-4))


@slow
def test_a_small_epidemic_matches_the_forward_algorithm():
    model, y = (
        models.sir(beta=1.5, gamma=0.4, population=8, first_infected=2),
        np.array([1, 2, 3, 1, 0]),
    )
    s, i = np.array([(s, i) for s in range(9) for i in range(9 - s)]).T
    escape = np.exp(-1.5 * i / 8)
    kernel = stats.binom.pmf(s, s[:, None], escape[:, None]) * stats.binom.pmf(
        i - (s[:, None] - s), i[:, None], np.exp(-0.4)
    )
    exact = grid_log_likelihood(
        s, 1.0 * ((s == 6) & (i == 2)), kernel, stats.poisson.pmf(y[:, None], 0.5 * i + 0.1)
    )
    assert_unbiased(estimates(model, y, 128, 200), exact)


@slow
def test_ricker_counts_match_quadrature():
    y, (grid, width) = np.array([25, 31, 40, 22, 0]), np.linspace(0, 8, 600, retstep=True)
    kernel = width * stats.norm.pdf(grid, (grid + 0.5 * (1 - np.exp(grid) / 100))[:, None], 0.2)
    densities = stats.poisson.pmf(y[:4, None], 0.3 * np.exp(grid))
    exact = grid_log_likelihood(
        grid, width * stats.norm.pdf(grid, np.log(100), 0.5), kernel, densities
    )
    assert_unbiased(estimates(models.ricker(), y[:4], 64, 200), exact)


@slow
def test_predators_and_prey_follow_their_equations():
    from scipy.integrate import solve_ivp

    model = models.lotka_volterra(sigma=0.0, noise_scale=0.0, n_substeps=2000)
    exact = solve_ivp(
        lambda t, n: n * [0.55 - 0.028 * n[1], 0.024 * n[0] - 0.8],
        (0, 4),
        [30, 4],
        t_eval=[1, 2, 3, 4],
        rtol=1e-8,
    )
    np.testing.assert_allclose(sq.simulate(KEY, model, 4)[1], exact.y.T, rtol=3e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_array_rqmc_prices_an_asian_option():
    """The reference is Carverhill and Clewlow's recursion for the law of the sum, on a grid."""
    drift, spread, grid = (0.05 - 0.02) / 12, 0.2 / np.sqrt(12), np.arange(-1, 4, 0.004)
    law = 0.004 * stats.norm.pdf(grid, drift, spread)
    kernel = 0.004 * stats.norm.pdf(grid, np.logaddexp(0, grid)[:, None] + drift, spread)
    exact = law @ np.linalg.matrix_power(kernel, 11) @ np.maximum(100 * np.exp(grid) / 12 - 100, 0)

    def move(p, x, u, step):
        price = x[0] * dist.LogNormal(drift, spread).from_uniform(u)
        return jnp.array([price, x[1] + price / 12])

    chain = sq.FeynmanKac(
        initial=lambda p, u, step: jnp.array([100, 0]),
        transition=move,
        initial_dim=0,
        transition_dim=1,
    )
    prices = runs(
        lambda key: sq.sqmc(
            key, chain, 13, 2048, summary=lambda x: jnp.maximum(x[1] - 100, 0)
        ).summary[-1],
        32,
    )
    assert_mean(prices, exact, floor=1e-3)  # the grid's error at the kink
    assert prices.var() < 75 / 2048 / 100  # a hundredth of plain Monte Carlo's


@pytest.mark.parametrize("name", sorted(set(models.__all__) - {"linear_gaussian", "renewal_prior"}))
def test_every_model_and_its_forms_pickle(name):
    arguments = {"banded_linear_gaussian": [2], "renewal": [[0.5, 0.5]]}
    model = getattr(models, name)(*arguments.get(name, []))
    forms = [model, sq.bootstrap(model)]
    forms += [sq.guided(model), sq.twisted(model)] if name != "trend_with_volatility" else []

    def program(form):
        run = jax.jit(lambda form: sq.simulate(jax.random.key(0), form, 2))
        return run.lower(form).as_text()

    again = pickle.loads(pickle.dumps(forms))
    assert list(map(type, again)) == list(map(type, forms))
    assert program(again[0]) == program(model)
