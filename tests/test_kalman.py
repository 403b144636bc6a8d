import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, with_params


def test_the_recursions_match_one_joint_normal_law():
    p, n = PLANE.params, len(PLANE_DATA)
    mixing = np.linalg.inv(np.eye(2 * n) - np.kron(np.eye(n, k=-1), p["transition_matrix"]))
    pushes = [p["initial_mean"], *(p["input_matrix"][:, 0] * u for u in PLANE_DATA.inputs[1:])]
    noise = linalg.block_diag(p["initial_covariance"], *[p["transition_covariance"]] * (n - 1))
    mean, covariance = mixing @ np.concatenate(pushes), mixing @ noise @ mixing.T
    seen = ~np.isnan(PLANE_DATA.y.ravel())
    y, slope = PLANE_DATA.y.ravel()[seen], np.kron(np.eye(n), p["observation_matrix"])[seen]
    spread = (
        slope @ covariance @ slope.T
        + np.kron(np.eye(n), p["observation_covariance"])[np.ix_(seen, seen)]
    )
    gain = covariance @ slope.T @ np.linalg.inv(spread)
    posterior = covariance - gain @ slope @ covariance

    result = sq.kalman_smoother(PLANE, PLANE_DATA)
    assert result.log_likelihood == pytest.approx(
        stats.multivariate_normal(slope @ mean, spread).logpdf(y), abs=1e-5
    )
    np.testing.assert_allclose(result.mean.ravel(), mean + gain @ (y - slope @ mean), atol=1e-5)
    np.testing.assert_allclose(result.variance.ravel(), np.diag(posterior), atol=1e-5)
    np.testing.assert_allclose(result.lag_covariance.ravel(), np.diag(posterior, 2), atol=1e-5)


def test_the_nile():
    result = sq.kalman_filter(sq.models.local_level(), sq.datasets.nile())
    assert result.log_likelihood == pytest.approx(-641.5856, abs=2e-4)


@pytest.mark.parametrize(
    "transition",
    [
        lambda p, x, step: dist.Normal(x**2),
        lambda p, x, step: dist.Normal(x, abs(x)),
        lambda p, x, step: dist.Laplace(x),
        lambda p, x, step: dist.Normal(jnp.sign(x)),
        lambda p, x, step: dist.Poisson(2.0),
    ],
)
def test_other_models_are_refused(transition):
    with pytest.raises((ValueError, TypeError), match="Kalman needs transition"):
        sq.kalman_filter(AR1.replace(transition=transition), Y)


def dense_posterior(p, y):
    """Condition all the noise at once, by least squares in double precision."""
    f, h = (np.array(p[f"{name}_matrix"], float) for name in ("transition", "observation"))
    roots = [
        linalg.sqrtm(np.array(p[f"{name}_covariance"], float) + 0j).real
        for name in ("initial", "transition")
    ]
    n, d = len(y), len(f)
    mixing = np.linalg.inv(np.eye(d * n) - np.kron(np.eye(n, k=-1), f))
    states = mixing @ linalg.block_diag(roots[0], *[roots[1]] * (n - 1))
    seen, scale = ~np.isnan(y), np.sqrt(p["observation_covariance"][0][0])
    design = (np.kron(np.eye(n), h) @ states)[seen] / scale
    root = np.linalg.qr(np.vstack([design, np.eye(d * n)]), "r")
    half = linalg.solve_triangular(root, design.T @ y[seen] / scale, trans="T")
    spread = linalg.solve_triangular(root, states.T, trans="T")
    log_likelihood = stats.norm.logpdf(y[seen], 0, scale).sum() + half @ half / 2
    log_likelihood -= np.log(np.abs(np.diag(root))).sum()
    return log_likelihood, (spread.T @ half).reshape(n, d), (spread**2).sum(0).reshape(n, d)


def structural(start, noise):
    """A level, a slope with no noise, and a quarterly season with its two lags."""
    season = [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]
    return sq.models.linear_gaussian(
        transition_matrix=linalg.block_diag([[1, 1], [0, 1]], season),
        transition_covariance=np.diag([0.09, 0, 0.01, 0, 0]),
        observation_matrix=[[1, 0, 1, 0, 0]],
        observation_covariance=[[noise**2]],
        initial_mean=np.zeros(5),
        initial_covariance=start**2 * np.eye(5),
    )


SERIES = np.where(np.arange(24) % 11 == 2, np.nan, np.sin(np.arange(24) * 1.6) + np.arange(24) / 5)


@pytest.mark.parametrize(("start", "noise"), [(0, 0.5), (1, 0.5), (1e4, 0.5), (1e4, 0.01)])
def test_a_structural_model_in_float32_from_a_known_or_diffuse_start(start, noise):
    model = structural(start, noise)
    log_likelihood, mean, variance = dense_posterior(model.params, SERIES)
    result = sq.kalman_smoother(model, SERIES)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=2e-3)
    np.testing.assert_allclose(result.mean, mean, atol=1e-3)
    np.testing.assert_allclose(result.variance, variance, rtol=3e-3, atol=1e-9)


def test_the_gradient_of_a_singular_model():
    def scaled(model, v):
        return with_params(model, transition_covariance=v * model.params["transition_covariance"])

    model = structural(1e4, 0.5)
    above, below = (dense_posterior(scaled(model, v).params, SERIES)[0] for v in (1.001, 0.999))
    found = jax.grad(lambda v: sq.kalman_filter(scaled(model, v), SERIES).log_likelihood)(1.0)
    assert found == pytest.approx((above - below) / 0.002, rel=2e-3)


def test_a_moving_average_seen_without_noise_and_written_with_uniforms():
    def move(p, carried):
        def draw(u):
            shock = dist.Normal().from_uniform(u)
            return {"value": carried + shock, "carried": p["theta"] * shock}

        return dist.FromUniforms(draw, 1)

    model = sq.StateSpaceModel(
        initial=lambda p, step: move(p, 0.0),
        transition=lambda p, x, step: move(p, x["carried"]),
        observation=lambda p, x, step: dist.Normal(x["value"], 0.0),
    )

    def exact(theta):
        root = np.eye(3) + theta * np.eye(3, k=-1)
        return stats.multivariate_normal(cov=root @ root.T).logpdf(Y[:3])

    def run(theta):
        return sq.kalman_filter(model.replace(params={"theta": theta}), Y[:3]).log_likelihood

    for theta in (0.0, 0.6):
        expected = exact(theta), (exact(theta + 1e-5) - exact(theta - 1e-5)) / 2e-5
        np.testing.assert_allclose(jax.value_and_grad(run)(theta), expected, atol=1e-4)


def test_readings_at_one_time_have_a_gradient_and_a_variance_of_zero_has_no_false_one():
    model = sq.StateSpaceModel(
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: dist.Normal(x, jnp.sqrt(p * step.dt)),
        observation=lambda p, x, step: dist.Normal(x),
    )
    data = sq.Data([0.0, 2.0, None], times=[0, 1, 1])
    exact = jax.grad(lambda q: sq.kalman_filter(model.replace(params=q), data).log_likelihood)
    by_particles = jax.grad(lambda q: sq.log_likelihood(KEY, model.replace(params=q), data, 4096))
    assert exact(1.0) == pytest.approx(0.25) and np.isnan(exact(0.0))
    assert by_particles(1.0) == pytest.approx(0.25, abs=0.01)
