from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, assert_mean, grid_log_likelihood, runs, with_params

pytestmark = pytest.mark.unoptimised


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
        pytest.param(sq.bootstrap, partial(sq.sqmc, ess_threshold=0.5), marks=pytest.mark.slow),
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


def one_draw(initial, observation, **params):
    return sq.StateSpaceModel(
        params=params,
        initial=initial,
        transition=lambda p, x, s: initial(p, s),
        observation=observation,
    )


def slope(function, at):
    return jax.jit(jax.grad(function))(at)


def test_a_search_is_a_jump():
    def observation(p, x, step):
        return dist.Normal(jnp.array([0.0, 9.0])[jnp.searchsorted(jnp.zeros(1), x)])

    model = one_draw(lambda p, step: dist.Normal(p["a"]), observation, a=0.5)
    found = slope(lambda m: sq.log_likelihood(KEY, m, [9.0], 4096), model).params["a"]
    assert found == pytest.approx(stats.norm.pdf(0.5) / stats.norm.cdf(0.5), abs=0.005)


@pytest.mark.parametrize("field", ["inputs", "times"])
def test_a_gradient_reaches_a_count_through_the_data(field):
    model = one_draw(
        lambda p, step: dist.Poisson(step.dt if step.inputs is None else step.inputs),
        lambda p, x, step: dist.Normal(x, 0.1),
    )
    found = slope(
        lambda v: sq.log_likelihood(KEY, model, sq.Data([5.0], **{field: v[None]}), 256), 2.0
    )
    assert found == pytest.approx(5 / 2 - 1, abs=1e-3)


def test_a_jump_in_the_data_is_refused_by_name():
    model = COINS.replace(transition=lambda p, x, u, step: x + (u[0] < step.inputs["chance"]))
    with pytest.raises(TypeError, match=r"the data's inputs\['chance'\]"):
        slope(lambda c: sq.log_likelihood(KEY, model, sq.Data(2, {"chance": c}), 4), jnp.ones(2))


def test_a_jump_in_the_state_of_an_earlier_stretch_is_refused():
    first = COINS.replace(initial=lambda p, u, step: p["scale"] + u[0], initial_dim=1)
    later = COINS.replace(log_potential=lambda p, _, x, step: -1.0 * (x > 2.5))

    def estimate(scale):
        state = sq.smc(KEY, with_params(first, scale=scale), 1, 4).state
        return sq.smc(KEY, later, 2, 4, state=state).log_likelihood

    with pytest.raises(TypeError, match="the state would be biased"):
        slope(estimate, 2.0)


def test_principal_axes_at_equal_eigenvalues():
    model = one_draw(
        lambda p, step: dist.MultivariateNormal(jnp.zeros(2), jnp.diag(p["v"]), method="pca"),
        lambda p, x, step: dist.Normal(x),
        v=np.ones(2),
    )
    found = slope(lambda m: sq.log_likelihood(KEY, m, [[2.0, 0.0]], 4096), model).params["v"]
    np.testing.assert_allclose(found, [0.25, -0.25], atol=0.01)


def test_no_nan_from_a_missing_value_that_the_model_reads():
    def by_closure(a):
        model = one_draw(lambda p, s: dist.Normal(), lambda p, x, s: dist.Normal(x + a * s.y))
        return sq.log_likelihood(KEY, model, [[1.0, None], [None, None]], 4096, filter=sq.smc)

    def by_hand(a):
        def potential(p, _, x, step):
            return jnp.where(jnp.isnan(step.y), 0, -((p["scale"] * step.y) ** 2) / 2)

        model = with_params(COINS, scale=a).replace(log_potential=potential)
        return sq.log_likelihood(KEY, model, [0.0, None, 3.0], 4, filter=sq.smc)

    assert slope(by_closure, 0.0) == pytest.approx(0.5, abs=0.06)
    assert slope(by_hand, 2.0) == pytest.approx(-18)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_jump_at_the_end_of_a_table_is_avoided_or_told(side):
    sign = 1 if side == "left" else -1

    def curve(x):
        return jnp.interp(
            x, jnp.sort(sign * jnp.array([0.0, 9.0])), jnp.full(2, 2.0), **{side: 0.0}
        )

    model = AR1.replace(
        initial=lambda p, step: dist.Normal(p["phi"]),
        observation=lambda p, x, step: dist.Normal(curve(x)),
    )
    score = jax.grad(lambda v, key: sq.log_likelihood(key, with_params(model, phi=v), [2.0], 1024))
    exact = sign * 2 * np.tanh(1) / np.sqrt(2 * np.pi)
    assert_mean(runs(lambda key: score(0.0, key), 8), exact, floor=1e-3)
    blind = COINS.replace(transition=lambda p, x, u, step: curve(u[0] - p["chance"]))
    with pytest.warns(UserWarning, match="a jump to interp's"):
        jax.eval_shape(jax.grad(lambda m: sq.log_likelihood(KEY, m, 2, 4)), blind)


def test_an_angle_that_no_density_avoids_gets_a_warning():
    model = COINS.replace(transition=lambda p, x, u, step: jnp.arctan2(u[0] - p["chance"], -1.0))
    with pytest.warns(UserWarning, match="across ±π"):
        jax.eval_shape(jax.grad(lambda m: sq.log_likelihood(KEY, m, 2, 4)), model)


@pytest.mark.slow
def test_the_gradient_of_a_batch_and_of_two_stretches():
    def batch(tau):
        run = jax.vmap(lambda t: sq.log_likelihood(KEY, with_params(AR1, tau=t), Y, 4096))
        return run(jnp.stack([tau, tau])).mean()

    def stretches(model):
        state = sq.sqmc(KEY, model, Y[:4], 4096).state
        return sq.sqmc(KEY, model, Y[4:], 4096, state=state).log_likelihood

    exact = jax.grad(lambda model: sq.kalman_filter(model, Y).log_likelihood)(AR1).params
    assert slope(batch, 1.0) == pytest.approx(float(exact["tau"]), abs=0.05)
    assert slope(stretches, AR1).params["phi"] == pytest.approx(float(exact["phi"]), abs=0.05)


def test_the_gradients_memory_does_not_grow_with_the_length_of_the_models_formulas():
    def working_bytes(depth):
        def transition(p, x, step):
            for _ in range(depth):
                x = jnp.sin(p["phi"] * x)
            return dist.Normal(x)

        model = AR1.replace(transition=transition)
        score = jax.jit(jax.grad(lambda model: sq.log_likelihood(KEY, model, np.zeros(200), 32)))
        return score.lower(model).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(8) < 1.2 * working_bytes(1)
