import jax
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, assert_mean, runs

LEVELS = (0.1, 0.5, 0.9)


def exact_quantiles(result):
    return np.stack([stats.norm.ppf(p, result.mean, np.sqrt(result.variance)) for p in LEVELS], 1)


@pytest.mark.parametrize("filter", [sq.sqmc, sq.smc])
def test_filtering_quantiles_match_kalman_with_no_history(filter):
    results = runs(lambda key: filter(key, PLANE, PLANE_DATA, 4096, quantiles=LEVELS), 12)
    assert results.history is None and results.quantiles.shape == (12, 6, 3, 2)
    assert_mean(results.quantiles, exact_quantiles(sq.kalman_filter(PLANE, PLANE_DATA)), 5)


@pytest.mark.parametrize("method", ["marginal", "mcmc", "genealogy"])
def test_smoothing_quantiles_match_kalman(method):
    options = {"method": method, "quantiles": LEVELS}
    found = runs(lambda key: sq.smooth(key, AR1, Y, 512, **options).quantiles, 16)
    # A quantile is one of the particles, so it is biased by up to their spacing.
    assert_mean(found, exact_quantiles(sq.kalman_smoother(AR1, Y)), 5, floor=2 / 512)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_quantiles_of_named_counts_are_the_historys_until_a_failure():
    model = sq.StateSpaceModel(
        initial=lambda p, step: {"n": dist.Poisson(5.0)},
        transition=lambda p, x, step: {"n": dist.Binomial(x["n"], 0.9)},
        observation=lambda p, x, step: dist.Binomial(x["n"], 0.5),
    )
    result = sq.smc(KEY, model, [2, 3, 99], 64, quantiles=np.array(LEVELS), history=True)
    np.testing.assert_array_equal(
        result.quantiles["n"][:2], result.history.quantiles(LEVELS)["n"][:2]
    )
    assert np.isnan(result.quantiles["n"][2]).all() and result.levels == LEVELS


def test_bad_levels_are_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        sq.sqmc(KEY, AR1, Y, 4, quantiles=(5, 95))
    with pytest.raises(TypeError, match="known levels"):
        jax.jit(lambda p: sq.smooth(KEY, AR1, Y, 4, quantiles=p))(0.5)
