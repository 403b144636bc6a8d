"""A linear process in substeps, written as a process and as a diffusion, against Kalman."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY, assert_mean, assert_unbiased, runs

M, TIMES, START = 4, np.array([1.0, 1.4, 2.9, 3.1, 4.0]), 0.5
PUSH = np.array([0.0, 2.0, 5.0]), np.array([1.0, -1.0, 2.0])
Y = np.array([0.4, np.nan, -0.3, 0.2, 1.1])
DATA = sq.Data(Y, {"push": sq.Covariates(*PUSH)}, TIMES, START)


def drift(p, x, time, push):
    return {"level": push + jnp.sin(time) - p["rate"] * x["level"], "total": x["level"]}


def substep(p, x, step):
    change = drift(p, x, step.time, step.inputs["push"])
    return {
        "level": dist.Normal(x["level"] + change["level"] * step.dt, jnp.sqrt(step.dt)),
        "total": x["total"] + change["total"] * step.dt,
    }


SHARED = {
    "params": {"rate": 0.7},
    "initial": lambda p, step: {"level": dist.Normal(step.inputs["push"]), "total": 9},
    "observation": lambda p, x, step: dist.Normal(x["total"] + step.inputs["push"], 0.5),
    "n_substeps": M,
    "accumulators": ("total",),
}
PROCESS = sq.ProcessModel(transition=substep, **SHARED)
DIFFUSION = sq.DiffusionModel(
    drift=lambda p, x, time, step: drift(p, x, time, step.inputs["push"]),
    diffusion=lambda p, x, time, step: {"level": 1.0, "total": 0.0},
    **SHARED,
)


def exact(rate=0.7):
    mean, covariance, total, means = (
        np.array([np.interp(START, *PUSH), 0]),
        np.diag([1.0, 0]),
        0,
        [],
    )
    for begin, end, y in zip([START, *TIMES], TIMES, Y, strict=False):
        mean, covariance, dt = mean * [1, 0], covariance * [[1, 0], [0, 0]], (end - begin) / M
        move = np.array([[1 - rate * dt, 0], [dt, 1]])
        for time in begin + dt * np.arange(M):
            mean = move @ mean + [(np.interp(time, *PUSH) + np.sin(time)) * dt, 0]
            covariance = move @ covariance @ move.T + np.diag([dt, 0])
        if not np.isnan(y):
            surprise, spread = y - mean[1] - np.interp(end, *PUSH), covariance[1, 1] + 0.25
            total -= (surprise**2 / spread + np.log(2 * np.pi * spread)) / 2
            gain = covariance[1] / spread
            mean, covariance = mean + gain * surprise, covariance - np.outer(gain, gain) * spread
        means.append(mean[0])
    return total, means


@pytest.mark.parametrize("model", [PROCESS, DIFFUSION], ids=["process", "diffusion"])
def test_substeps_covariates_and_accumulators_match_kalman(model):
    estimates, means = runs(
        lambda key: ((r := sq.sqmc(key, model, DATA, 4096)).log_likelihood, r.mean["level"]), 24
    )
    assert_unbiased(estimates, exact()[0])
    assert_mean(means, exact()[1])


@pytest.mark.slow
def test_the_gradient_is_the_score_and_the_bridge_gains():
    scores = runs(lambda key: jax.grad(sq.log_likelihood, 1)(key, PROCESS, DATA, 4096).params, 24)
    assert_mean(scores["rate"], (exact(0.70001)[0] - exact(0.69999)[0]) / 2e-5)
    bridge, forward = (
        runs(lambda key, m=m: sq.log_likelihood(key, m, DATA, 1024), 64).var()
        for m in (PROCESS.replace(n_substeps=32, construction=c) for c in ("bridge", "forward"))
    )
    assert bridge < forward / 2


def test_initial_sees_the_start_and_a_substep_its_own_time():
    model = sq.ProcessModel(
        initial=lambda p, step: jnp.array([step.time, 0, 0]),
        transition=lambda p, x, step: jnp.array([x[0], step.time, step.dt]),
        observation=lambda p, x, step: dist.Normal(step.time, 0.0),
        n_substeps=2,
    )
    x, y = sq.simulate(KEY, model, sq.Data(None, times=[3.0, 7.0], start_time=1.0))
    assert x.tolist() == [[1, 2, 1], [1, 5, 2]] and y.tolist() == [3, 7]


def test_constrain_acts_after_every_substep():
    model = DIFFUSION.replace(
        constrain=lambda p, x: {**x, "level": jnp.maximum(x["level"], 0)}, keep_path=True
    )
    assert sq.simulate(KEY, model.replace(params={"rate": 9.0}), DATA)[0]["level"].min() == 0


@pytest.mark.parametrize("model", [PROCESS, DIFFUSION])
def test_accumulators_are_checked_and_left_out_of_the_ordering(model):
    form, x = sq.bootstrap(model), {"level": 1.0, "total": 2.0}
    state = x if model is PROCESS else sq.forms.diffusion.DiffusionState(x, None, None)
    assert form.reduce(None, state) == {"level": 1.0}
    with pytest.raises(ValueError, match=r"accumulators names \['sum'\]"):
        sq.sqmc(KEY, model.replace(accumulators=("sum",)), DATA, 4)


def test_the_program_does_not_grow_with_the_substeps():
    def size(n_substeps):
        run = jax.jit(
            lambda key: sq.log_likelihood(key, PROCESS.replace(n_substeps=n_substeps), DATA, 8)
        )
        return run.lower(KEY).as_text().count("\n")

    assert size(100) <= size(5) + 10
