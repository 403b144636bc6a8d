import numpy as np
import pytest

import sqmc_jax as sq
from tests.helpers import AR1, KEY, Y, assert_mean, assert_unbiased, runs, with_params

pytestmark = pytest.mark.unoptimised

SHARP = with_params(AR1, tau=0.02).replace(proposal=None, initial_proposal=None)


@pytest.mark.slow
def test_it_is_unbiased_and_nearly_the_optimal_proposal():
    def estimate(key):
        result = sq.smc(key, sq.guided(SHARP), Y, 32)
        return result.log_likelihood, result.mean[-1]

    (estimates, last), exact = runs(estimate, 2000), sq.kalman_filter(SHARP, Y)
    assert_unbiased(estimates, exact.log_likelihood)
    assert_mean(np.exp(estimates - exact.log_likelihood) * last, exact.mean[-1])
    assert estimates.std() < 0.5  # the bootstrap's is in the hundreds


@pytest.mark.slow
def test_two_stretches_give_the_long_run():
    form = sq.guided(SHARP)
    whole, first = sq.smc(KEY, form, Y, 16), sq.smc(KEY, form, Y[:4], 16)
    rest = sq.smc(KEY, form, Y[4:], 16, state=first.state)
    np.testing.assert_allclose(np.append(first.mean, rest.mean), whole.mean, atol=1e-4)
    assert rest.log_likelihood == pytest.approx(float(whole.log_likelihood), abs=1e-3)
