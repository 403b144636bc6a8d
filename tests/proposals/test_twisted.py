import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.proposals.automatic import following
from sqmc_jax.proposals.regression import log_scales
from sqmc_jax.proposals.trials import floor_of
from tests.forms.test_compartments import DATA, OUTBREAK, forward_algorithm
from tests.helpers import (
    AR1,
    KEY,
    PLANE,
    PLANE_DATA,
    Y,
    assert_mean,
    assert_unbiased,
    grid_log_likelihood,
    runs,
    with_params,
)

pytestmark = pytest.mark.unoptimised

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def plane():
    return sq.twisted(PLANE, PLANE_DATA)


def test_two_particles_give_kalmans_likelihood(plane):
    estimates = runs(lambda key: sq.log_likelihood(key, plane, PLANE_DATA, 2, filter=sq.smc), 50)
    exact = sq.kalman_filter(PLANE, PLANE_DATA).log_likelihood
    np.testing.assert_allclose(estimates, exact, atol=1e-3)
    assert plane.policy.method == "laplace" and "bootstrap" in repr(plane.policy)


@pytest.mark.slow
def test_a_lucky_bootstrap_pilot_does_not_unseat_an_exact_policy(plane):
    rng, y = np.random.default_rng(0), np.asarray(PLANE_DATA.y)
    for spread in np.geomspace(1, 8, 200):  # the bootstrap's pilots go from good to hopeless
        data = sq.Data(y + spread * rng.normal(size=y.shape), inputs=PLANE_DATA.inputs)
        policy = sq.twisted(PLANE, data).policy
        assert policy.method == "laplace", policy


def test_one_run_far_above_the_truth_is_put_down_to_luck():
    lorenz, truth = jnp.array([426.2, 398.3, 433.4, 432.2, 422.0, 443.4]), 437.49
    assert truth - 12 < floor_of(jnp, lorenz, 3.6) < truth
    assert floor_of(jnp, lorenz.at[-1].set(460.0), 3.6) > truth  # too far for luck
    assert -1.1 < floor_of(jnp, jnp.array([-1.0, -1.0, -1.0, jnp.nan]), 0.01) < -1


@slow
def test_results_are_the_filtering_laws(plane):
    def estimate(key):
        result = sq.sqmc(key, plane, PLANE_DATA, 2048, summary=lambda x: x[0] ** 2, history=True)
        history, state = result.history, result.state
        kept = jnp.sum(jnp.exp(history.log_weights)[..., None] * history.particles, axis=1)
        return (
            result.mean,
            result.variance,
            result.summary,
            kept,
            state.weights @ state.particles,
            result.log_increments,
            result.log_likelihood,
        )

    exact = sq.kalman_filter(PLANE, PLANE_DATA)
    mean, variance, summary, kept, last, increments, total = runs(estimate, 16)
    for found, wanted in [
        (mean, exact.mean),
        (variance, exact.variance),
        (summary, exact.variance[:, 0] + exact.mean[:, 0] ** 2),
        (kept, exact.mean),
        (last, exact.mean[-1]),
        (increments, exact.log_increments),
    ]:
        assert_mean(found, wanted, errors=5.5)
    np.testing.assert_allclose(increments.sum(axis=1), total, atol=1e-5)


@slow
def test_it_smooths_and_has_the_score_at_other_params(plane):
    smoothed = runs(lambda key: sq.smooth(key, plane, PLANE_DATA, 512, filter=sq.smc).mean, 16)
    assert_mean(smoothed, sq.kalman_smoother(PLANE, PLANE_DATA).mean, errors=5.5)

    def scaled(model, v):
        return with_params(model, transition_matrix=v * PLANE.params["transition_matrix"])

    exact = jax.grad(lambda v: sq.kalman_filter(scaled(PLANE, v), PLANE_DATA).log_likelihood)(0.8)
    score = jax.grad(
        lambda v, key: sq.log_likelihood(key, scaled(plane, v), PLANE_DATA, 2048, filter=sq.smc)
    )
    assert_mean(runs(partial(score, 0.8), 24), exact)


def test_what_it_cannot_do_is_refused(plane):
    state = jax.eval_shape(lambda: sq.smc(KEY, PLANE, PLANE_DATA, 4).state)
    state = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), state)
    with pytest.raises(ValueError, match="cannot be continued"):
        sq.sqmc(KEY, plane, PLANE_DATA, 4, state=state)
    for y in (PLANE_DATA.y + 1, PLANE_DATA.y[:3]):
        with pytest.raises(ValueError, match="other data"):
            sq.sqmc(KEY, plane, sq.Data(y, np.zeros(len(y))), 4)
    with pytest.raises(ValueError, match="too much memory"):
        sq.twisted(sq.models.banded_linear_gaussian(100), np.zeros((1000, 100)))
    assert sq.forecast(
        KEY, plane, sq.Data(2, np.zeros(2)), state=state, filter=sq.smc
    ).mean.shape == (2, 2)


def start(p, step):
    return dist.Normal(p["start"], p["width"])


def walk(p, x, step):
    return dist.Normal(x, p["sigma"])


def square(p, x, step):
    return dist.Normal(x**2, 1.0)


SQUARES = 4 + np.random.default_rng(0).normal(size=20)


def squared(**params):
    """Its sign is lost in the observations, so a wide start leaves two modes that last."""
    model = sq.StateSpaceModel(params=params, initial=start, transition=walk, observation=square)
    grid, width = np.linspace(-5, 5, 1000, retstep=True)
    kernel = width * stats.norm.pdf(grid, grid[:, None], params["sigma"])
    first = width * stats.norm.pdf(grid, params["start"], params["width"])
    return model, grid_log_likelihood(
        grid, first, kernel, stats.norm.pdf(SQUARES[:, None], grid**2)
    )


@pytest.mark.slow
@pytest.mark.on_newest
def test_one_mode_is_twisted_without_bias_and_two_are_not_lost():
    @jax.jit
    def estimates(model):
        run = partial(sq.log_likelihood, model=model, data=SQUARES, n_particles=4)
        return jax.vmap(run)(jax.random.split(KEY, 20_000))

    model, exact = squared(start=2.0, width=0.3, sigma=0.2)
    form = pickle.loads(pickle.dumps(sq.twisted(model, SQUARES)))
    assert form.policy.method != "bootstrap" and estimates(form).std() < 0.5
    assert_unbiased(estimates(form), exact)
    assert_unbiased(
        estimates(with_params(form, sigma=0.15)), squared(start=2.0, width=0.3, sigma=0.15)[1]
    )
    policy = sq.twisted(squared(start=0.5, width=2.0, sigma=0.1)[0], SQUARES).policy
    assert policy.method == "bootstrap" and policy.losses[1] > 0.1


@slow
def test_it_fits_inside_jit_and_vmap_with_a_degenerate_dict_state():
    model = sq.StateSpaceModel(
        initial=lambda p, step: {"level": dist.Normal(1e3, 300.0), "slope": dist.Normal(0.0, 5.0)},
        transition=lambda p, x, step: {
            "level": dist.Normal(x["level"] + x["slope"], p),
            "slope": x["slope"],
        },
        observation=lambda p, x, step: dist.Normal(x["level"], 120.0),
    )
    flow = np.where(np.arange(100) % 9 == 3, np.nan, sq.datasets.nile())

    def miss(sigma):
        own = model.replace(params=sigma)
        return (
            sq.log_likelihood(KEY, sq.twisted(own), flow, 2)
            - sq.kalman_filter(own, flow).log_likelihood
        )

    np.testing.assert_allclose(jax.jit(jax.vmap(miss))(jnp.array([4.0, 400.0])), 0, atol=0.01)


@slow
def test_counts_in_substeps_stay_unbiased():
    form = sq.twisted(OUTBREAK, DATA)
    estimates = runs(lambda key: sq.log_likelihood(key, form, DATA, 4, filter=sq.smc), 40_000)
    assert_unbiased(estimates, forward_algorithm()[0])


@slow
def test_a_positive_state_gets_a_log_scale():
    model = sq.StateSpaceModel(
        initial=lambda p, step: dist.LogNormal(5.0, 1.0),
        transition=lambda p, x, step: dist.LogNormal(0.9 * jnp.log(x) + 0.5, 1.0),
        observation=lambda p, x, step: dist.LogNormal(jnp.log(x), 0.3),
    )
    y = sq.simulate(KEY, model, 50)[1]
    logged = sq.StateSpaceModel(
        initial=lambda p, step: dist.Normal(5.0, 1.0),
        transition=lambda p, x, step: dist.Normal(0.9 * x + 0.5, 1.0),
        observation=lambda p, x, step: dist.Normal(x, 0.3),
    )
    exact = sq.kalman_filter(logged, np.log(y)).log_likelihood - np.log(y).sum()
    form = sq.twisted(model, y)
    estimates = runs(lambda key: sq.log_likelihood(key, form, y, 32, filter=sq.smc), 100)
    assert form.policy._scale[0] > 0 and np.sqrt(np.mean((estimates - exact) ** 2)) < 0.1


def test_a_state_that_is_negative_only_at_no_real_weight_gets_a_log_scale():
    states = np.exp(np.random.default_rng(0).normal(size=(20, 64, 1)))
    states[:, 0] = -0.1
    is_count, floored = np.array([False]), np.zeros((20, 64))
    assert log_scales(np, is_count, states, floored)[0] == 0
    floored[:, 0] = -0.5 * 0.01**2 / 1e-32  # of a normal law whose variance is max(x, 1e-32)
    assert log_scales(np, is_count, states, floored)[0] > 0


@slow
def test_pmmh_is_exact_with_a_policy_frozen_in_warm_up():
    from tests.inference.test_pmmh import PRIOR, exact_posterior

    options = {
        "prior": PRIOR,
        "n_chains": 32,
        "n_blocks": 2,
        "keep_states": True,
        "progress": False,
    }
    sample = partial(sq.pmmh, KEY, sq.twisted(AR1), Y, 2, **options)
    whole, exact = sample(n_samples=2000, n_warmup=400), exact_posterior()
    assert_mean(whole.samples["phi"].mean(axis=1), exact[0])
    assert_mean(whole.states.mean(axis=1), exact[2])
    assert_mean((whole.states**2).mean(axis=1), exact[3])
    rest = sample(
        n_samples=50, state=pickle.loads(pickle.dumps(sample(n_samples=50, n_warmup=400).state))
    )
    np.testing.assert_array_equal(rest.samples["phi"], whole.samples["phi"][:, 50:100])


@pytest.mark.slow
def test_a_policy_that_follows_the_particles_serves_far_along_a_ridge():
    # The level and the offset are known only by their sum, so the likelihood is the same.
    model = sq.StateSpaceModel(
        params={"offset": 0.0},
        initial=lambda p, step: dist.Normal(-p["offset"], 0.3),
        transition=lambda p, x, step: dist.Normal(x, 0.3),
        observation=lambda p, x, step: dist.Normal(x + p["offset"], 0.5),
    )
    y = sq.simulate(KEY, model, 40)[1]
    fitted, exact = sq.twisted(model, y), float(sq.kalman_filter(model, y).log_likelihood)

    def errors(form):
        far = form.replace(params={"offset": 10.0})
        runs = jax.vmap(lambda key: sq.log_likelihood(key, far, y, 128))(jax.random.split(KEY, 64))
        return np.asarray(runs) - exact

    assert errors(fitted).max() < -100
    ratios = np.exp(errors(following(model, fitted.policy)))
    assert ratios.std() < 0.3 and abs(ratios.mean() - 1) < 4 * ratios.std() / 8
