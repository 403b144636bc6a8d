import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY, assert_mean, assert_unbiased, runs

pytestmark = pytest.mark.unoptimised


def repeat(prior, log_likelihood, n, schedule=None):
    schedule = sq.temper(KEY, prior, log_likelihood, 16, schedule=schedule).schedule
    return schedule, runs(
        lambda key: sq.temper(key, prior, log_likelihood, n, schedule=schedule), 64
    )


@pytest.mark.slow
def test_the_evidence_of_a_conjugate_model():
    counts, y = np.array([3, 7, 4, 6]), 2.0

    def log_likelihood(x):
        return dist.Poisson(x["rate"]).log_prob(counts) + dist.Normal(x["loc"], 0.1).log_prob(y)

    prior = {"rate": dist.Exponential(0.5), "loc": dist.Normal(0.0, 3.0)}
    schedule, result = repeat(prior, log_likelihood, 1024, np.linspace(0, 1, 12) ** 4)
    at_five = (
        stats.poisson.logpmf(counts, 5).sum()
        + stats.expon.logpdf(5, scale=2)
        - stats.gamma.logpdf(5, 21, scale=1 / 4.5)
    )
    assert_unbiased(result.log_evidence, at_five + stats.norm.logpdf(y, 0, np.hypot(3, 0.1)))
    assert_mean(result.mean["rate"], 21 / 4.5)
    assert len(schedule.temperatures) == 12


def test_the_weights_of_two_modes():
    prior = dist.Normal(0.0, 5.0)

    def log_likelihood(x):
        modes = jnp.array([dist.Normal(centre, 0.3).log_prob(x) for centre in (-4.0, 4.0)])
        return jnp.logaddexp(*(modes + jnp.log(jnp.array([0.3, 0.7])))) - prior.log_prob(x)

    schedule, result = repeat(prior, log_likelihood, 1024)
    assert len(schedule.temperatures) > 3
    assert_unbiased(result.log_evidence, 0.0)
    assert_mean((result.weights * (result.particles > 0)).sum(axis=1), 0.7)


def test_a_schedule_must_reach_one():
    with pytest.raises(ValueError, match="schedule must increase"):
        sq.temper(KEY, dist.Normal(), lambda x: -(x**2), 8, schedule=[0, 0.5])


def test_a_schedule_that_is_too_coarse_is_spoken_of():
    with pytest.warns(RuntimeWarning, match="temperature 1 leaves about . of the pilot's"):
        sq.temper(KEY, dist.Normal(), lambda x: -1e5 * x**2, 64, schedule=[1.0], filter=sq.smc)
