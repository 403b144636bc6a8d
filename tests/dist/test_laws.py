import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from sqmc_jax import dist
from tests.helpers import KEY, assert_mean, runs

U = np.array([2.0**-24, 1e-4, 0.07, 0.3, 0.5, 0.81, 0.999, 1 - 2.0**-24], np.float32).astype(float)
LAWS = {
    "Normal": ((1.0, 2.0), stats.norm(1, 2)),
    "Uniform": ((-1.0, 3.0), stats.uniform(-1, 4)),
    "LogNormal": ((0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    "Exponential": ((3.0,), stats.expon(scale=1 / 3)),
    "Laplace": ((1.0, 2.0), stats.laplace(1, 2)),
    "Cauchy": ((1.0, 2.0), stats.cauchy(1, 2)),
    "HalfNormal": ((2.0,), stats.halfnorm(scale=2)),
    "TruncatedNormal": ((1.0, 2.0, -1.0, 6.0), stats.truncnorm(-1, 2.5, 1, 2)),
}


@pytest.mark.parametrize("name", LAWS)
def test_closed_forms_match_scipy(name, precision):
    args, exact = LAWS[name]
    law, x = getattr(dist, name)(*args), np.append(exact.ppf(U[1:-1]), -2.0)
    quantiles, densities = jax.jit(
        lambda u, x: (jax.vmap(law.from_uniform)(u), jax.vmap(law.log_prob)(x))
    )(U[:, None], x)
    tolerance = 2e-6 if precision == "float32" else 1e-9
    np.testing.assert_allclose(quantiles, exact.ppf(U), rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(densities, exact.logpdf(x), rtol=tolerance, atol=tolerance)


def test_the_fast_normal_quantile_is_right_everywhere():
    u = np.concatenate([np.logspace(-37, -1, 5000), np.linspace(0, 1, 50_001)]).astype("float32")
    ours = jax.jit(jax.vmap(dist.Normal().from_uniform))(u)
    np.testing.assert_allclose(ours, stats.norm.ppf(u.astype(float)), rtol=1e-6, atol=1e-7)


def test_truncation_far_in_the_tails(precision):
    low = np.array([5.0, 12.0, 40.0, 300.0, -np.inf, -41.0, -np.inf])
    high = np.array([np.inf, 13.0, np.inf, np.inf, -50.0, -40.0, np.inf])
    law = dist.TruncatedNormal(low=low, high=high)
    draws = jax.jit(jax.vmap(law.from_uniform))(np.tile(U[:, None], 7))
    np.testing.assert_allclose(
        draws, stats.truncnorm.ppf(U[:, None], low, high), rtol=2e-6, atol=1e-6
    )
    assert ((draws >= low) & (draws <= high)).all()
    assert jax.jit(dist.TruncatedNormal(low=40.0).log_prob)(40.25) == pytest.approx(
        stats.truncnorm.logpdf(40.25, 40, np.inf), abs=2e-4
    )


def test_truncated_draws_have_the_right_derivative():
    def exact(loc):
        return stats.truncnorm.ppf(0.3, -loc, np.inf, loc)

    slope = jax.jit(jax.grad(lambda loc: dist.TruncatedNormal(loc, low=0.0).from_uniform(0.3)))
    assert slope(-2.0) == pytest.approx((exact(-1.9999) - exact(-2.0001)) / 2e-4, rel=1e-3)


COVARIANCE = np.array([[2.0, 0.9, 0.1], [0.9, 1.0, -0.3], [0.1, -0.3, 0.5]])


@pytest.mark.parametrize("method", ["cholesky", "pca"])
def test_multivariate_normal(method):
    law = dist.MultivariateNormal(np.arange(3.0), COVARIANCE, method=method)
    factor = np.asarray(jax.jacfwd(law.from_uniform)(jnp.full(3, 0.5))) * stats.norm.pdf(0)
    np.testing.assert_allclose(factor @ factor.T, COVARIANCE, atol=1e-5)
    if method == "pca":
        np.testing.assert_allclose(
            (factor**2).sum(axis=0), np.linalg.eigvalsh(COVARIANCE)[::-1], rtol=1e-5
        )
    else:
        np.testing.assert_allclose(factor, np.linalg.cholesky(COVARIANCE), atol=1e-5)
    exact = stats.multivariate_normal(np.arange(3), COVARIANCE).logpdf(np.ones(3))
    by_precision = dist.MultivariateNormal(
        np.arange(3.0), precision_matrix=np.linalg.inv(COVARIANCE)
    )
    np.testing.assert_allclose(
        [law.log_prob(np.ones(3)), by_precision.log_prob(np.ones(3))], exact, rtol=1e-5
    )


def test_arrays_broadcast_into_independent_components():
    law = dist.Normal(np.zeros((2, 1)), np.array([1.0, 2.0, 3.0]))
    assert law.dim == 6 and law.sample(KEY).shape == (2, 3)
    assert law.log_prob(np.ones((2, 3))) == pytest.approx(
        2 * stats.norm.logpdf(1, 0, [1, 2, 3]).sum()
    )


def test_later_parts_of_a_joint_law_depend_on_earlier_ones():
    law = dist.Joint(
        z=dist.Normal(1.0), a=lambda x: dist.Shifted(dist.Normal(0.0, 0.5), 2 * x["z"])
    )
    draws = runs(law.sample, 10_000)
    assert law.dim == 2
    assert_mean(draws["a"] * draws["z"], 4.0)
    assert law.log_prob({"z": 0.5, "a": 2.0}) == pytest.approx(
        stats.norm.logpdf([0.5, 2], 1, [1, 0.5]).sum()
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dist.Normal(0.0, -1.0), "scale"),
        (lambda: dist.Normal(np.zeros(2), np.ones(3)), "broadcast"),
        (lambda: dist.Normal(np.zeros(2)).from_uniform(np.ones(3)), "shape"),
        (lambda: dist.Uniform(1.0, 0.0), "low"),
        (lambda: dist.TruncatedNormal(low=1.0, high=1.0), "low"),
        (lambda: dist.Gamma(0.0), "concentration"),
        (lambda: dist.StudentT(-1.0), "df"),
        (lambda: dist.Poisson(-1.0), "rate"),
        (lambda: dist.Binomial(3, 1.5), "probs"),
        (lambda: dist.Binomial(2.5, 0.5), "total_count"),
        (lambda: dist.Bernoulli(), "exactly one"),
        (lambda: dist.Categorical([0.5, 0.2]), "sum to 1"),
        (lambda: dist.MultivariateNormal(np.zeros(2), [[1, 2], [2, 1]]), "positive definite"),
        (lambda: dist.MultivariateNormal(np.zeros(2), [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: dist.MultivariateNormal(np.zeros(3), np.eye(2)), "square"),
        (lambda: dist.MultivariateNormal(np.zeros(2), np.eye(2), method="svd"), "method"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
