import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, assert_mean, grid_log_likelihood, runs, with_params


def scores(model, y, method=sq.sqmc, form=lambda model: model):
    def estimate(model, key):
        return sq.log_likelihood(key, form(model), y, 4096, filter=method)

    return runs(lambda key: jax.grad(estimate)(model, key).params, 24)


def assert_scores(found, exact, params):
    for name, value in params.items():
        above, below = (exact(params | {name: value + h}) for h in (1e-5, -1e-5))
        assert_mean(found[name], (above - below) / 2e-5)


@pytest.mark.parametrize(
    ("form", "method"),
    [
        (sq.bootstrap, sq.sqmc),
        (sq.guided, sq.smc),
        pytest.param(sq.guided, sq.sqmc, marks=pytest.mark.slow),
        pytest.param(lambda m: m.replace(gradient="density"), sq.sqmc, marks=pytest.mark.slow),
        pytest.param(
            lambda m: sq.auxiliary(m, lambda p, x, step: -((p["phi"] * x - step.y) ** 2) / 4),
            sq.sqmc,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_gradient_is_the_kalman_score_across_a_gap(form, method):
    exact = jax.grad(lambda model: sq.kalman_filter(model, Y).log_likelihood)(AR1).params
    for name, found in scores(AR1, Y, method, form).items():
        assert_mean(found, exact[name])


def test_a_discrete_transition_is_differentiated_through_its_density():
    model = sq.StateSpaceModel(
        params={"start": 0.3, "stay": 0.8, "gap": 1.2},
        initial=lambda p, step: dist.Bernoulli(p["start"]),
        transition=lambda p, x, step: dist.Bernoulli(jnp.where(x == 1, p["stay"], 0.4)),
        observation=lambda p, x, step: dist.Normal(p["gap"] * x),
    )

    def exact(p):
        kernel = np.array([[0.6, 0.4], [1 - p["stay"], p["stay"]]])
        densities = np.nan_to_num(stats.norm.pdf(Y[:, None], [0, p["gap"]]), nan=1)
        return grid_log_likelihood(
            [0, 1], np.array([1 - p["start"], p["start"]]), kernel, densities
        )

    assert_scores(scores(model, Y), exact, model.params)


@pytest.mark.slow
def test_a_threshold_in_a_continuous_transition_is_noticed():
    model = AR1.replace(
        transition=lambda p, x, step: dist.Normal(jnp.where(x > 0, p["phi"], -1.0), p["sigma"])
    )
    grid = (np.arange(-400, 400) + 0.5) * 0.02

    def exact(p):
        kernel = 0.02 * stats.norm.pdf(grid, np.where(grid > 0, p["phi"], -1)[:, None], p["sigma"])
        densities = np.nan_to_num(stats.norm.pdf(Y[:, None], grid, p["tau"]), nan=1)
        return grid_log_likelihood(grid, 0.02 * stats.norm.pdf(grid), kernel, densities)

    assert_scores(scores(model, Y), exact, model.params)


COINS = sq.FeynmanKac(
    params={"chance": 0.3, "scale": 2.0},
    initial=lambda p, u, step: 0.0,
    transition=lambda p, x, u, step: x + (u[0] < p["chance"]),
    log_potential=lambda p, _, x, step: -p["scale"] * x,
    initial_dim=0,
    transition_dim=1,
)


def test_a_jump_without_a_density_is_refused_only_where_it_matters():
    def estimate(value, name):
        return sq.log_likelihood(KEY, with_params(COINS, **{name: value}), 2, 10)

    with pytest.raises(TypeError, match=r"params\['chance'\] would be biased"):
        jax.grad(estimate)(0.3, "chance")
    tilted = 0.3 * np.exp(-2)
    assert jax.jit(jax.grad(estimate), static_argnums=1)(2.0, "scale") == pytest.approx(
        -tilted / (0.7 + tilted), abs=0.03
    )


def test_a_jump_in_a_closed_over_value_is_refused_too():
    def estimate(chance):
        model = COINS.replace(transition=lambda p, x, u, step: x + (u[0] < chance))
        return sq.log_likelihood(KEY, model, 2, 10)

    with pytest.raises(TypeError, match="would be biased"):
        jax.grad(estimate)(0.3)


def test_a_support_that_moves_is_refused():
    model = AR1.replace(observation=lambda p, x, step: dist.Uniform(x - p["tau"], x + p["tau"]))
    with pytest.raises(TypeError, match=r"params\['tau'\]"):
        jax.grad(sq.log_likelihood, 1)(KEY, model, Y, 8)


def test_an_impossible_observation_leaves_its_neighbours_gradient_alone():
    model = AR1.replace(observation=lambda p, x, step: dist.Poisson(p["tau"] * jnp.exp(x)))
    series = np.array([[1.0, 2.0, 0.0], [1.0, -1.0, 0.0]])

    def first_of_batch(model):
        result = jax.vmap(lambda y: sq.sqmc(KEY, model, y, 16))(series)
        return result.log_likelihood[0], result

    gradient, result = jax.jit(jax.grad(first_of_batch, has_aux=True))(model)
    assert result.log_likelihood[1] == -np.inf and result.failed_at.tolist() == [-1, 1]
    assert all(np.isfinite(x) and x != 0 for x in gradient.params.values())


def test_the_gradient_costs_nothing_when_unused():
    model = AR1.replace(
        observation=lambda p, x, step: dist.Normal(jnp.arctan(x)), gradient="density"
    )
    text = jax.jit(lambda y: sq.log_likelihood(KEY, model, y, 16)).lower(Y).compile().as_text()
    assert text.count(" atan2(") + text.count(" atan(") <= 2  # the first step and the scan's body
