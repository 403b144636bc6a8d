from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import (
    AR1,
    KEY,
    PLANE,
    PLANE_DATA,
    Y,
    assert_mean,
    assert_unbiased,
    runs,
    with_params,
)

SCHEMES = ["multinomial", "stratified", "systematic", "residual", "hilbert"]
FILTERS = {
    "sqmc": sq.sqmc,
    "sqmc-0.5": partial(sq.sqmc, ess_threshold=0.5),
    "never": partial(sq.smc, ess_threshold=0),
} | {
    f"{scheme}-{threshold}": partial(sq.smc, resampling=scheme, ess_threshold=threshold)
    for scheme in SCHEMES
    for threshold in (0.7, 1)
}
IN_BRIEF = [("sqmc", 2), ("sqmc", 6), ("sqmc-0.5", 2), ("systematic-0.7", 6)]


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "n"),
    [
        pytest.param(
            name,
            n,
            marks=[] if (name, n) in IN_BRIEF else pytest.mark.slow,
        )
        for name in FILTERS
        for n in (2, 6, 16)
    ],
)
def test_the_likelihood_is_unbiased(name, n):
    estimates = runs(lambda key: sq.log_likelihood(key, AR1, Y, n, filter=FILTERS[name]), 100_000)
    assert_unbiased(estimates, sq.kalman_filter(AR1, Y).log_likelihood)


@pytest.mark.parametrize("n", [7, 100])
def test_a_step_that_keeps_its_weights_still_orders_the_particles(n):
    result = sq.sqmc(KEY, AR1, Y, n, ess_threshold=0, history=True)
    parents = jnp.take_along_axis(result.history.particles[:-1], result.history.ancestors[1:], 1)
    np.testing.assert_array_equal(np.sort(result.history.ancestors), np.tile(np.arange(n), (8, 1)))
    assert stats.spearmanr(parents[-1].tolist(), np.arange(n)).statistic > 0.99
    assert result.log_increments[3] == 0 and result.ess[3] == pytest.approx(
        float(result.ess[2]), rel=1e-5
    )


@pytest.mark.slow
def test_a_threshold_saves_a_chaotic_model():
    model = sq.StateSpaceModel(
        initial=lambda p, step: dist.Normal(),
        transition=lambda p, x, step: dist.Normal(3.8 + x - jnp.exp(x), 0.3),
        observation=lambda p, x, step: dist.Poisson(10 * jnp.exp(x)),
    )
    y = sq.simulate(KEY, model, 100)[1]
    quasi, plain = (
        runs(lambda key, f=f: f(key, model, y, 256, ess_threshold=0.5).log_likelihood, 400).std()
        for f in (sq.sqmc, sq.smc)
    )
    assert quasi < plain


@pytest.mark.as_for_users
def test_hundreds_of_particles_are_unbiased_at_an_odd_size():
    estimates = runs(lambda key: sq.log_likelihood(key, AR1, Y, 77), 20_000)
    assert_unbiased(estimates, sq.kalman_filter(AR1, Y).log_likelihood)


def predictive(p, x, step):
    return dist.Normal(p["phi"] * x, jnp.hypot(p["sigma"], p["tau"])).log_prob(step.y)


@pytest.mark.parametrize(
    ("form", "method"), [(sq.bootstrap, sq.sqmc), (sq.guided, partial(sq.smc, ess_threshold=0.8))]
)
@pytest.mark.slow
def test_the_auxiliary_filter_is_unbiased_with_corrected_moments(form, method):
    def estimate(key):
        result = method(key, sq.auxiliary(form(AR1), predictive), Y, 6)
        return jnp.cumsum(result.log_increments), result.mean

    (log_likelihoods, means), exact = runs(estimate, 100_000), sq.kalman_filter(AR1, Y)
    ratios = np.exp(log_likelihoods - np.cumsum(exact.log_increments))
    assert_mean(ratios, 1.0)
    assert_mean(ratios * means, exact.mean)


@pytest.mark.parametrize("form", [sq.bootstrap, sq.guided])
def test_vector_moments_match_kalman_with_inputs_and_partial_gaps(form):
    def estimate(key):
        result = sq.sqmc(key, form(PLANE), PLANE_DATA, 4096, summary=lambda x: x[0] * x[1])
        return result.log_increments, result.mean, result.variance, result.summary

    exact, (increments, mean, variance, product) = (
        sq.kalman_filter(PLANE, PLANE_DATA),
        runs(estimate, 24),
    )
    assert_mean(increments, exact.log_increments)
    assert_mean(mean, exact.mean)
    assert_mean(variance, exact.variance)
    assert_mean(product, exact.covariance[:, 0, 1] + exact.mean.prod(axis=1))
    assert (increments[:, 2] == 0).all()


def test_one_step_has_the_closed_form():
    result = sq.sqmc(KEY, AR1, [0.0], 4096)
    assert result.log_likelihood == pytest.approx(-1.26551, abs=2e-5)
    assert result.ess[0] == pytest.approx(4096 * np.sqrt(3) / 2, rel=1e-4)


@pytest.mark.parametrize(("form", "method"), [(sq.bootstrap, sq.smc), (sq.guided, sq.sqmc)])
def test_gaps_add_exactly_nothing(form, method):
    increments = runs(
        lambda key: method(key, form(AR1), [np.nan, 0.3, np.nan], 49).log_increments, 500
    )
    assert (increments[:, [0, 2]] == 0).all()
    assert_unbiased(increments[:, 1], stats.norm.logpdf(0.3, 0, np.sqrt(2)))


def test_a_pytree_state_with_degenerate_noise_and_mixed_types():
    def transition(p, x, step):
        def move(u):
            level = dist.Normal(p["phi"] * x["level"], p["sigma"]).from_uniform(u)
            return {"level": level, "sum": x["sum"] + level, "count": x["count"] + 1}

        return dist.FromUniforms(move, 1)

    model = sq.StateSpaceModel(
        params=AR1.params,
        initial=lambda p, step: {"level": dist.Normal(), "sum": 0, "count": 0},
        transition=transition,
        observation=lambda p, x, step: dist.Normal(x["level"], p["tau"]),
        reduce=lambda p, x: x["level"],
    )
    mean, counts = runs(
        lambda key: ((r := sq.sqmc(key, model, Y, 1024)).mean, r.state.particles["count"]), 24
    )
    assert_mean(mean["level"], sq.kalman_filter(AR1, Y).mean)
    assert_mean(mean["sum"][:, -1], sq.kalman_smoother(AR1, Y).mean[1:].sum())
    assert (counts == 7).all()


CLOCKED = AR1.replace(transition=lambda p, x, step: dist.Normal(p["phi"] * x + step.t / 9, step.dt))


@pytest.mark.parametrize(
    ("method", "times"), [(sq.sqmc, 1.7e9 + np.cumsum(np.linspace(0.3, 1, 8))), (sq.smc, None)]
)
def test_a_continued_run_is_the_long_run(method, times):
    def stretch(part):
        return sq.Data(Y[part], times=None if times is None else times[part])

    whole = method(KEY, CLOCKED, stretch(slice(8)), 50)
    first = method(KEY, CLOCKED, stretch(slice(3)), 50)
    rest = method(KEY, CLOCKED, stretch(slice(3, 8)), 50, state=first.state)
    np.testing.assert_allclose(np.append(first.mean, rest.mean), whole.mean, atol=1e-6)
    np.testing.assert_allclose(rest.state.particles, whole.state.particles, atol=1e-6)
    assert rest.log_likelihood == pytest.approx(float(whole.log_likelihood), abs=2e-6)
    with pytest.raises(ValueError, match="n_particles=51"):
        method(KEY, CLOCKED, stretch(slice(3, 8)), 51, state=first.state)
    if times is not None:
        with pytest.raises(ValueError, match="times must increase"):
            method(KEY, CLOCKED, stretch(slice(1, 8)), 50, state=first.state)


def test_history_holds_each_steps_cloud_and_parents():
    frozen = with_params(AR1, phi=1.0, sigma=0.0)
    result = sq.sqmc(KEY, frozen, Y[:3], 4096, history=True)
    history, exact = result.history, sq.kalman_filter(frozen, Y[:3])
    np.testing.assert_allclose(
        (np.exp(history.log_weights) * history.particles).sum(axis=1), result.mean, atol=1e-5
    )
    np.testing.assert_array_equal(history.particles[2], history.particles[1][history.ancestors[2]])
    expected = stats.norm.ppf([0.1, 0.5], exact.mean[:, None], np.sqrt(exact.variance)[:, None])
    np.testing.assert_allclose(history.quantiles([0.1, 0.5]), expected, atol=0.005)


HALF_LINE = sq.FeynmanKac(
    params={"dead": np.nan, "shift": 0.0},
    initial=lambda p, u, step: dist.Normal().from_uniform(u),
    transition=lambda p, x, u, step: jnp.where(
        u[0] < 0.25, p["dead"], dist.Normal().from_uniform(u[1])
    ),
    log_potential=lambda p, _, x, step: 0 * x + step.y,
    initial_dim=1,
    transition_dim=2,
)


def test_nan_particles_get_no_weight_and_a_warning():
    with pytest.warns(RuntimeWarning, match="first at step 1"):
        result = sq.sqmc(KEY, HALF_LINE, np.zeros(4), 1024)
    assert result.n_invalid.tolist() == [0, 256, 256, 256] and result.failed_at == -1
    assert result.log_likelihood == pytest.approx(3 * np.log(0.75))
    np.testing.assert_allclose([result.mean, result.variance - 1], 0, atol=0.03)
    with pytest.warns(RuntimeWarning):
        failed = sq.sqmc(KEY, HALF_LINE, [0, 0, np.nan, 0], 1024)
    assert failed.log_likelihood == -np.inf and failed.failed_at == 2
    assert np.isfinite(failed.mean[:2]).all() and np.isnan(failed.mean[2:]).all()


def test_a_far_outlier_has_a_finite_likelihood():
    assert -5001 < sq.sqmc(KEY, AR1, [100.0], 4096).log_likelihood < -2500


def test_memory_does_not_grow_with_n_times_t():
    def working_bytes(n_steps):
        run = jax.jit(lambda key, y: sq.sqmc(key, AR1, y, 2**16))
        return run.lower(KEY, np.zeros(n_steps)).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(4000) < 100 * 2**16


@pytest.mark.slow
def test_float32_keeps_up_with_float64_over_a_long_series():
    y = np.asarray(sq.simulate(KEY, AR1, 100_000)[1], float)
    single = sq.sqmc(KEY, sq.guided(AR1), y, 512)
    with jax.enable_x64():
        exact = sq.kalman_filter(AR1, y)
        errors = np.asarray(single.log_increments, float) - np.asarray(exact.log_increments)
        miss = float(single.log_likelihood) - float(exact.log_likelihood)
    assert abs(miss) < 4 * np.sqrt(np.sum(errors**2)) + 2**-5
    assert abs(miss - errors.sum()) <= 2**-7  # half a unit in the last place
