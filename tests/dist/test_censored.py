"""Censored laws, and the log-tails and moments of all the scalar ones, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist

KEY = jax.random.key(0)
# Each law, its like in SciPy, and limits far in its tails.
CASES = [
    (dist.Normal(1.0, 2.0), stats.norm(1, 2), -60.0, 70.0),
    (dist.LogNormal(1.0, 0.1), stats.lognorm(0.1, scale=np.e), 0.3, 30.0),
    (dist.HalfNormal(2.0), stats.halfnorm(scale=2), 1e-6, 50.0),
    (dist.Laplace(1.0, 2.0), stats.laplace(1, 2), -400.0, 500.0),
    (dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2), -1e9, 1e7),
    (dist.StudentT(30.0, 1.0, 2.0), stats.t(30, 1, 2), -1e3, 1e3),
    (dist.Exponential(2.0), stats.expon(scale=0.5), 1e-9, 200.0),
    (dist.Uniform(0.0, 2.0), stats.uniform(0, 2), 0.25, 1.5),
    (dist.TruncatedNormal(0.0, 1.0, 1.0), stats.truncnorm(1, np.inf), 1.5, 30.0),
    (dist.Gamma(40.0, 2.0), stats.gamma(40, scale=0.5), 0.2, 150.0),
    (dist.InverseGamma(40.0, 2.0), stats.invgamma(40, scale=2), 0.007, 5.0),
    (dist.Beta(60.0, 70.0), stats.beta(60, 70), 0.01, 0.98),
    (dist.Poisson(300.0), stats.poisson(300), 4, 700),
    (dist.Binomial(1000, 0.3), stats.binom(1000, 0.3), 4, 650),
    (dist.NegativeBinomial2(300.0, 100.0), stats.nbinom(100, 0.25), 4, 1500),
    (
        dist.Categorical([0.1, 0.2, 0.3, 0.4]),
        stats.rv_discrete(values=([0, 1, 2, 3], [0.1, 0.2, 0.3, 0.4])),
        1,
        2,
    ),
]
EACH = pytest.mark.parametrize("case", CASES, ids=lambda case: type(case[0]).__name__)


@EACH
def test_the_masses_at_the_limits_keep_their_digits_far_out(case):
    law, known, lower, upper = case
    middle, is_count = np.clip(known.median(), lower, upper), law.support is None
    at = jnp.array([lower, upper, middle, upper + abs(upper)], float)
    found = jax.jit(jax.vmap(dist.Censored(law, lower, upper).log_prob))(at)
    np.testing.assert_allclose(
        found[:2], [known.logcdf(lower), known.logsf(upper - is_count)], rtol=1e-4
    )
    if lower < middle < upper:
        wanted = known.logpmf(middle) if is_count else known.logpdf(middle)
        np.testing.assert_allclose(found[2], wanted, rtol=1e-4)
    assert found[3] == -np.inf


@EACH
def test_closed_forms_of_the_moments_are_scipys(case):
    law, known = case[:2]
    if isinstance(law, dist.Cauchy | dist.TruncatedNormal):
        assert law._moments() is None
    else:
        np.testing.assert_allclose(law._moments(), [known.mean(), known.var()], rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "known"),
    [
        (lambda m: dist.Normal(m, 2.0), lambda m: stats.norm(m, 2)),
        (dist.Poisson, stats.poisson),
        (lambda m: dist.NegativeBinomial2(m, m / 4), lambda m: stats.nbinom(m / 4, 0.2)),
    ],
)
def test_the_mass_at_a_limit_has_a_gradient(make, known):
    slope = jax.jit(jax.vmap(jax.grad(lambda m: dist.Censored(make(m), 4).log_prob(4))))
    means = np.array([2.5, 6, 80])
    wanted = (known(means + 1e-4).logcdf(4) - known(means - 1e-4).logcdf(4)) / 2e-4
    np.testing.assert_allclose(slope(means), wanted, rtol=2e-3)


def test_draws_are_clipped_and_limits_may_differ_by_component():
    law = dist.Censored(dist.Poisson(10.0), lower=[4, -np.inf], upper=15)
    draws = jax.vmap(law.from_uniform)(jnp.array([[1e-4] * 2, [0.5] * 2, [0.999] * 2]))
    assert draws.dtype == np.int32 and draws.tolist() == [[4, 1], [10, 10], [15, 15]]


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "observe",
    [
        lambda x: dist.Censored(dist.Normal(x, 0.5), 0.0, 1.1),
        lambda x: dist.Censored(dist.Poisson(5 * jnp.exp(x)), 4),
    ],
)
def test_residuals_of_censored_values_are_uniform(observe):
    model = sq.StateSpaceModel(
        initial=lambda p, step: dist.Normal(),
        transition=lambda p, x, step: dist.Normal(0.8 * x, 0.6),
        observation=lambda p, x, step: observe(x),
    )
    y = sq.simulate(KEY, model, 350)[1]
    assert np.mean(y == y.min()) > 0.3
    assert stats.kstest(sq.residuals(KEY, model, y, 128).pit, "uniform").pvalue > 0.01


def test_bad_limits_are_named():
    with pytest.raises(ValueError, match="lower must be below upper"):
        dist.Censored(dist.Normal(), 2.0, 1.0)
    with pytest.raises(ValueError, match="whole numbers"):
        dist.Censored(dist.Poisson(3.0), 4.5)
    with pytest.raises(TypeError, match="scalar law"):
        dist.Censored(dist.MultivariateNormal(0.0, np.eye(2)), 0.0)
    model = sq.models.local_level().replace(
        observation=lambda p, x, step: dist.Censored(dist.Normal(x, 100.0), lower=700.0)
    )
    with pytest.warns(RuntimeWarning) as caught:
        sq.sqmc(KEY, model, [800.0, 0.0], 64)
    assert "outside the support" in str(caught[0].message)
