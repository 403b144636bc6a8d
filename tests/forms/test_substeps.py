"""The clock inside an interval: where substeps start, and what happens in no time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY, assert_mean, runs


def seen(p, x, step):
    return dist.Normal(0.0)


def starts(n_substeps):
    """A state that holds the starts of its last interval's substeps."""
    return sq.ProcessModel(
        initial=lambda p, step: jnp.zeros(n_substeps),
        transition=lambda p, x, step: jnp.append(x[1:], step.time),
        observation=seen,
        n_substeps=n_substeps,
    )


@pytest.mark.slow
@pytest.mark.as_for_users
def test_a_substep_starts_exactly_where_it_should(precision):
    times, model = np.arange(3, 40) / 10, starts(21)
    head, tail = sq.Data(None, times=times[:9], start_time=0.2), sq.Data(None, times=times[9:])
    first = sq.smc(KEY, model, head, 1)
    found = np.vstack([first.mean, sq.smc(KEY, model, tail, 1, state=first.state).mean])
    np.testing.assert_array_equal(found[:, 0], np.append(0.2, times[:-1]).astype(precision))
    weekly = sq.simulate(KEY, model, sq.Data(None, times=7.0 * np.arange(1, 60)))[0]
    np.testing.assert_array_equal(np.floor(weekly).ravel(), np.repeat(np.arange(7 * 59), 3))
    offset = sq.simulate(KEY, starts(10), sq.Data(None, times=times[::10], start_time=-0.7))[0]
    np.testing.assert_array_equal(offset[:, 7], np.arange(4))


def test_a_map_takes_no_step_in_no_time():
    model = sq.ProcessModel(
        initial=lambda p, step: 7, transition=lambda p, x, step: 2 * x, observation=seen
    )
    states = sq.simulate(KEY, model, sq.Data(None, times=[0, 1, 1, 2]))[0]
    assert states.tolist() == [7, 14, 14, 28]
    uneven = sq.smc(KEY, model, sq.Data(None, times=[1, 2, 4]), 1).state
    assert sq.smc(KEY, model, 1, 1, state=uneven).mean[0] == 112  # it still needs no clock


def test_readings_at_one_time_smooth_and_differentiate_as_one_state():
    model = sq.ProcessModel(
        params=0.5,
        initial=lambda p, step: dist.Normal(),
        transition=lambda p, x, step: dist.Normal(p * x),
        observation=lambda p, x, step: dist.Normal(x),
    )
    y = np.array([0.4, 1.5, 2.1, -0.3])
    data = sq.Data(y, times=[0, 1, 1, 2])

    def covariance(p):
        loads = jnp.array([[1, 0, 0], [p, 1, 0], [p, 1, 0], [p * p, p, 1]])
        return loads @ loads.T

    def exact(p):
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance(p) + jnp.eye(4))

    def estimates(key):
        score = jax.grad(lambda p: sq.log_likelihood(key, model.replace(params=p), data, 512))
        return sq.smooth(key, model, data, 512).mean, score(0.5)

    means, scores = runs(estimates, 16)
    assert_mean(means, covariance(0.5) @ np.linalg.solve(covariance(0.5) + np.eye(4), y))
    assert_mean(scores, jax.grad(exact)(0.5))


def test_an_accumulator_is_emptied_after_a_gap_and_kept_at_a_repeated_time():
    data = sq.Data([9, None, 12, 11], times=[1, 2, 3, 3])
    counts = sq.CompartmentModel(
        initial=lambda p, step: {"all": 0},
        flows={"new": sq.Flow(None, "all", lambda p, x, step: 10.0)},
        observation=lambda p, x, step: dist.Poisson(x["new"]),
        accumulators=("new",),
    )
    k = np.arange(80)
    once, twice = stats.poisson.pmf(9, k), stats.poisson.pmf(12, k) * stats.poisson.pmf(11, k)
    exact = np.log(stats.poisson.pmf(k, 10) @ np.array([once, twice]).T).sum()
    assert sq.log_likelihood(KEY, counts, data, 1024) == pytest.approx(exact, abs=0.01)
    total = sq.DiffusionModel(
        initial=lambda p, step: {"sum": 5.0},
        drift=lambda *_: 2.0,
        diffusion=lambda *_: 0.0,
        observation=seen,
        accumulators=("sum",),
    )
    at_once = sq.Data(None, times=[0, 1, 1, 3], start_time=0)
    np.testing.assert_allclose(sq.simulate(KEY, total, at_once)[0]["sum"], [0, 2, 2, 4], 1e-6)
