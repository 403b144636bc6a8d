import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY, assert_mean, assert_unbiased, runs

TIMES, START, M = np.array([0.9, 1.2, 2.5, 2.7, 4.0]), 0.2, 5
INPUTS = np.array([0.0, 1.0, -0.5, 0.0, 0.3])
LINE = {
    "a": [[-0.7]],
    "s": [[0.8]],
    "r": [[1.0]],
    "h": [[0.9]],
    "g": [[0.6]],
    "c": [[-0.6]],
    "b": 0.0,
}
PLANE = {
    "a": [[-0.7, 0.3], [-0.2, -0.4]],
    "s": [[0.8, 0.0], [0.3, 0.5]],
    "r": [[1.0, 0.4], [0.4, 1.0]],
    "h": [[0.9, -0.4], [0.0, 1.0]],
    "g": [[0.6, 0.2], [0.0, 0.7]],
    "c": [[-0.5, 0.1], [0.2, 0.4]],
    "b": 0.0,
}
Y_LINE = np.array([0.4, -0.3, np.nan, 0.2, 1.1])
Y_PLANE = np.array([[0.4, 0.1], [-0.3, np.nan], [np.nan, np.nan], [0.2, -0.2], [1.1, 0.6]])


def euler_kalman(p, y):
    """Filter (X, Y's level, Y's increment) through the Euler scheme, in double precision."""
    a, s, r, h, g, c = (np.array(p[name]) for name in "asrhgc")
    d = len(a)
    eye, zero = np.eye(d), np.zeros((d, d))
    loading = np.block([[s, zero], [zero, zero], [zero, g]])
    noise = loading @ np.block([[r, c.T], [c, eye]]) @ loading.T
    rate = np.block([[a, zero, zero], [zero, zero, zero], [h, p["b"] * eye, zero]])
    settle = np.block([[eye, zero, zero], [zero, eye, eye], [zero, zero, zero]])
    mean, covariance = np.repeat([0.0, 1.0, 0.0], d), np.diag(np.repeat([1.0, 0, 0], d))
    total, means = 0.0, []
    for begin, end, push, row in zip(
        [START, *TIMES], TIMES, INPUTS, y.reshape(-1, d), strict=False
    ):
        delta = (end - begin) / M
        for time in begin + delta * np.arange(M):
            move = np.eye(3 * d) + delta * rate
            mean = move @ mean + delta * np.repeat([np.sin(time) + push, 0, 0], d)
            covariance = move @ covariance @ move.T + delta * noise
        if (seen := 2 * d + np.flatnonzero(~np.isnan(row))).size:
            spread, surprise = covariance[np.ix_(seen, seen)], row[seen - 2 * d] - mean[seen]
            total += stats.multivariate_normal(cov=spread).logpdf(surprise)
            gain = covariance[:, seen] @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ surprise, covariance - gain @ covariance[seen]
        means.append(mean[:d])
        mean, covariance = settle @ mean, settle @ covariance @ settle.T
    return total, np.squeeze(means)


def linear_model(p, construction, level=False):
    scalar = len(p["a"]) == 1
    params = {name: np.squeeze(value) for name, value in p.items()}

    def y_drift(p, x, time, step):
        return jnp.dot(p["h"], x) + (p["b"] * step.level if level else 0)

    return sq.DiffusionModel(
        params=params,
        initial=lambda p, step: dist.Normal(0.0 if scalar else jnp.zeros(2)),
        drift=lambda p, x, time, step: jnp.dot(p["a"], x) + jnp.sin(time) + step.inputs,
        diffusion=lambda p, x, time, step: p["s"],
        correlation=None if scalar else lambda p: p["r"],
        observation=sq.ObservedDiffusion(
            y_drift,
            lambda p, x, time, step: p["g"],
            lambda p: p["c"],
            initial_level=np.squeeze(np.ones(len(p["a"]))) if level else None,
        ),
        n_substeps=M,
        construction=construction,
    )


@pytest.mark.parametrize(
    ("p", "y", "construction"),
    [
        *((LINE, Y_LINE, name) for name in ("forward", "bridge", "pca")),
        (PLANE, Y_PLANE, "bridge"),
        *(
            pytest.param(PLANE, Y_PLANE, name, marks=pytest.mark.slow)
            for name in ("forward", "pca")
        ),
        (LINE | {"b": -0.4}, Y_LINE, "bridge"),
        pytest.param(PLANE | {"b": -0.4}, Y_PLANE, "bridge", marks=pytest.mark.slow),
    ],
)
def test_a_correlated_observed_diffusion_matches_kalman(p, y, construction):
    model, data = linear_model(p, construction, level=p["b"] != 0), sq.Data(y, INPUTS, TIMES, START)
    estimates, means = runs(
        lambda key: ((r := sq.sqmc(key, model, data, 2048)).log_likelihood, r.mean), 32
    )
    exact, exact_means = euler_kalman(p, y)
    assert_unbiased(estimates, exact)
    assert_mean(means, exact_means)


def test_the_gradient_is_the_score_of_the_euler_scheme():
    model, data = linear_model(LINE, "bridge"), sq.Data(Y_LINE, INPUTS, TIMES, START)
    scores = runs(lambda key: jax.grad(sq.log_likelihood, 1)(key, model, data, 4096).params, 24)
    for name in "ashgc":
        above, below = (
            euler_kalman(LINE | {name: np.add(LINE[name], h)}, Y_LINE)[0] for h in (1e-5, -1e-5)
        )
        assert_mean(scores[name], (above - below) / 2e-5)


def test_a_point_observation_with_the_whole_path():
    model = sq.DiffusionModel(
        initial=lambda p, step: {"a": 0, "b": 1},
        drift=lambda p, x, time, step: {"a": 0.0, "b": 2.0},
        diffusion=lambda p, x, time, step: {"a": 1.0, "b": 0.0},
        observation=lambda p, x, step: dist.Normal(x["a"]),
        n_substeps=4,
        keep_path=True,
    )
    means = runs(lambda key: sq.sqmc(key, model, [1.0], 1024).mean, 24)
    fractions = np.arange(1, 5)[None] / 4
    assert_mean(means["a"], fractions / 2)
    assert_mean(means["b"], 1 + 2 * fractions)


def test_the_program_does_not_grow_with_the_substeps():
    def size(n_substeps):
        model = sq.models.diffusion_volatility(n_substeps=n_substeps)
        return (
            jax.jit(lambda key: sq.log_likelihood(key, model, Y_LINE, 8))
            .lower(KEY)
            .as_text()
            .count("\n")
        )

    assert size(100) <= size(5) + 10


@pytest.mark.slow
@pytest.mark.unoptimised
def test_overflowing_paths_spoil_neither_moments_nor_gradient():
    model = sq.models.diffusion_volatility(omega=0.6, n_substeps=5)

    def run(model):
        result = sq.sqmc(KEY, model, np.tile(Y_LINE, 4), 512)
        return result.log_likelihood, result

    gradient, result = jax.jit(jax.grad(run, has_aux=True))(model)
    assert result.n_invalid.sum() > 0
    assert np.isfinite([*result.mean, result.log_likelihood, *gradient.params.values()]).all()
