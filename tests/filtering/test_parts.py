"""The places where a filter can be extended, and the functions that may stand for one."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax.filtering.ancestors import Ordering, Resampling
from sqmc_jax.filtering.randomness import random_points, sobol_points
from sqmc_jax.filtering.record import Recording
from sqmc_jax.filtering.running import run
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filters.functions import filter_behind
from tests.helpers import AR1, KEY, Y


class SumOfMeans(Recording):
    def init(self, model, cloud):
        return jnp.zeros(())

    def update(self, model, carry, cloud, ancestors):
        carry += cloud.average(cloud.particles)
        return carry, {"summary": carry}


PLAIN = Scan(512, random_points, Resampling("systematic"), SumOfMeans())


@pytest.mark.parametrize(
    "form", [AR1, sq.guided(AR1.replace(proposal=None))], ids=["own", "guided"]
)
def test_a_recorder_sees_the_states_and_its_carry_goes_on_from_a_state(form):
    whole, head = run(PLAIN, KEY, form, Y), run(PLAIN, KEY, form, Y[:4])
    tail = run(PLAIN, KEY, form, Y[4:], head.state)
    np.testing.assert_allclose(tail.summary, whole.summary[4:], atol=1e-4)
    exact = np.cumsum(sq.kalman_filter(AR1, Y).mean)
    np.testing.assert_allclose(whole.summary, exact, atol=4.5 * np.sqrt(4 * len(Y) / 512))
    assert whole.mean is None


def test_one_program_runs_any_span_of_the_steps():
    whole = run(PLAIN, KEY, AR1, Y)
    until = jax.jit(lambda end: PLAIN.run(KEY, bind(AR1, Y).prepare(), span=(0, end)))
    for end in (1, 5, 8):
        wanted = np.where(np.arange(8) < end, whole.log_increments, 0)
        np.testing.assert_allclose(until(end).log_increments, wanted, atol=1e-5)


def doubled(key, model, data, n):
    return sq.smc(jax.random.fold_in(key, 1), model, data, 2 * n, resampling="residual")


def test_the_filter_behind_any_wrapper_is_found():
    compiled = jax.jit(doubled, static_argnums=3)
    compiled(KEY, AR1, Y, 4)
    wanted = Scan(8, random_points, Resampling("residual", 0.5))
    assert filter_behind(doubled, AR1, Y, 4) == filter_behind(compiled, AR1, Y, 4) == wanted
    seldom = partial(sq.sqmc, ess_threshold=0.3, history=True)
    wanted = dataclasses.replace(wanted, points=sobol_points, resampler=Ordering(0.3))
    assert filter_behind(seldom, AR1, Y, 8) == wanted
    for other in (lambda *_: None, lambda key, model, *rest: sq.smc(key, sq.twisted(model), *rest)):
        with pytest.raises(TypeError, match="must call sqmc or smc on the model as it is"):
            filter_behind(other, AR1, Y, 4)


def test_any_function_with_a_likelihood_may_be_the_filter():
    def exact(key, model, data, n):
        return sq.kalman_filter(model, data)

    wanted = sq.kalman_filter(AR1, Y).log_likelihood
    assert sq.log_likelihood(KEY, AR1, Y, 1, filter=exact) == wanted
    kernel = sq.pmmh_kernel(AR1, Y, 1, prior={"phi": sq.dist.Uniform()}, filter=exact)
    assert kernel.init(KEY).log_likelihood == pytest.approx(float(wanted), abs=1e-5)
