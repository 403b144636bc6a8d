import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sqmc_jax import dist
from tests.dist.test_laws import LAWS

SIZES = np.array([0.05, 3.0, 40_000.0])
COUNTS = np.array([1, 7, 100_000])
CASES = LAWS | {
    "Gamma": ((SIZES, 2.0), stats.gamma(SIZES, scale=0.5)),
    "InverseGamma": ((SIZES + 1, 2.0), stats.invgamma(SIZES + 1, scale=2)),
    "Beta": ((SIZES + 0.25, SIZES + 2), stats.beta(SIZES + 0.25, SIZES + 2)),
    "StudentT": ((SIZES + 1, 1.0, 2.0), stats.t(SIZES + 1, 1, 2)),
    "Poisson": ((SIZES,), stats.poisson(SIZES)),
    "Binomial": ((COUNTS, 0.25), stats.binom(COUNTS, 0.25)),
    "Bernoulli": ((0.25,), stats.bernoulli(0.25)),
    "NegativeBinomial": ((SIZES, 0.75), stats.nbinom(SIZES, 0.25)),
    "NegativeBinomial2": ((SIZES, 2.0), stats.nbinom(2, 2 / (2 + SIZES))),
    "Categorical": (([0.25, 0.0, 0.75],), stats.rv_discrete(values=([0, 2], [0.25, 0.75]))),
}


@pytest.mark.parametrize("name", CASES)
def test_both_tails_match_scipy(name, precision):
    args, exact = CASES[name]
    inside = exact.ppf(np.array([1e-6, 0.02, 0.5, 0.9, 1 - 1e-6])[:, None]) * np.ones(3)
    edges = np.array([-np.inf, -2.0, 0.0, 1.5, np.inf])[:, None] * np.ones(3)
    x = np.concatenate([inside, edges]).astype(precision).astype(float)
    law = getattr(dist, name)(*args)
    lower, upper = jax.jit(lambda x: (law.cdf(x), law._tails(x)[1]))(x)
    tolerance = 1e-3 if precision == "float32" else 1e-8
    # Beside a bound other than zero, the last digit of x moves a tail by more than that.
    near = 1 + 4 * np.finfo(precision).eps * np.array([-1, 0, 1]) * (name == "TruncatedNormal")
    for found, tail in ((lower, exact.cdf), (upper, exact.sf)):
        values = np.array([tail(x * factor) for factor in near])
        assert np.all(found >= values.min(axis=0) * (1 - tolerance) - 1e-30)
        assert np.all(found <= values.max(axis=0) * (1 + tolerance) + 1e-30)


def test_point_masses_gaps_and_shifts():
    laws = [dist.Normal(0.0, 0.0), dist.Poisson(0.0), dist.Binomial(0, 0.5)]
    laws += [dist.Binomial(4, 0.0), dist.NegativeBinomial2(0.0, 2.0), dist.Uniform(0.0, 0.0)]
    for values in jax.jit(lambda x: [law.cdf(x) for law in laws])(np.array([-1, 0, 1, np.nan])):
        np.testing.assert_array_equal(values, [0, 1, 1, np.nan])
    assert dist.Shifted(dist.Bernoulli(0.25), 3).cdf(3) == pytest.approx(0.75)


@jax.jit
def around_a_draw(mean, u):
    law = dist.NegativeBinomial2(mean, 3.0)
    return law.cdf(law.from_uniform(u) - np.array([1, 0]))


@given(st.floats(0.01, 1e4), st.floats(0.001, 0.999))
def test_a_counts_cdf_brackets_the_level_of_its_draw(mean, u):
    before, at = around_a_draw(mean, u)
    assert before - 3e-4 < u <= at + 3e-4
