import warnings

import arviz
import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.inference.mcmc.convergence import bulk_ess, r_hat
from sqmc_jax.inference.mcmc.result import PMMHResult, faults_of
from tests.helpers import AR1, KEY, Y, assert_mean, runs, with_params


def chains(correlation, n_draws=2000):
    noise = np.random.default_rng(0).normal(size=(4, n_draws))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)


APART = np.array([[0], [0], [0], [1]])
DRAWS = {
    "independent": chains(0.0),
    "slow": chains(0.9, 2001),
    "heavy tails": np.exp(5 * chains(0.5)),
    "one elsewhere": chains(0.5) + 2 * APART,
    "one wider": chains(0.5) * (1 + 4 * APART),
    "ties": np.repeat(chains(0.0, 400), 5, axis=1),
}


@pytest.mark.parametrize("name", DRAWS)
def test_they_are_arvizs(name):
    assert r_hat(DRAWS[name]) == pytest.approx(float(arviz.rhat(DRAWS[name])), abs=1e-6)
    assert bulk_ess(DRAWS[name]) == pytest.approx(float(arviz.ess(DRAWS[name])), rel=0.02)


def result_of(draws, noise=1.0):
    accepted = np.diff(draws, prepend=np.nan) != 0
    samples = {"good": np.stack([chains(0.1, draws.shape[1])] * 2, -1), "own": {"x": draws}}
    return PMMHResult(samples, 0 * draws, accepted, None, None, False, noise)


def test_each_fault_is_named_and_good_chains_have_none():
    stuck = np.where((np.arange(2000) < 300) & (APART > 0), 0.0, chains(0.5))
    for message, result in {
        "disagree, with an R-hat of 1.3": result_of(DRAWS["one elsewhere"]),
        "size of 'own.x' is only": result_of(chains(0.99, 500)),
        "stuck for 299 steps": result_of(stuck),
        "under 1%": result_of(0 * stuck),
        "an sd of 4 ": result_of(DRAWS["slow"], noise=4.0),
    }.items():
        assert message in "; ".join(faults_of(result, 1, "more particles"))
    good = result_of(DRAWS["slow"], noise=4.0)
    assert not faults_of(good, 8, "more particles")
    assert good.ess["good"].shape == (2,) and good.r_hat["own"]["x"] == r_hat(DRAWS["slow"])
    assert repr(good).splitlines()[3].split()[::7] == ["own.x", f"{bulk_ess(DRAWS['slow']):.0f}"]


def test_pmmh_warns_of_a_short_run_alone_and_measures_its_noise():
    options = {"prior": {"phi": dist.Uniform(0.79, 0.81)}, "n_chains": 32, "progress": False}
    with warnings.catch_warnings(action="error"):
        result = sq.pmmh(KEY, AR1, Y, 8, n_samples=1000, n_warmup=200, **options)
    sd = runs(lambda key: sq.log_likelihood(key, AR1, Y, 8), 2000).std()
    assert result.noise == pytest.approx(sd, rel=4.5 / np.sqrt(2 * 32 * 8))
    with pytest.warns(RuntimeWarning, match="cannot be trusted yet: the chains disagree"):
        sq.pmmh(KEY, AR1, Y, 8, n_samples=6, state=result.state, **options)


@pytest.mark.slow
def test_a_policy_from_a_rough_start_is_fitted_anew_and_a_good_one_is_kept():
    flow, prior = sq.datasets.nile(), {"level_variance": dist.LogNormal(6.0, 3.0)}
    options = {"prior": prior, "n_chains": 16, "progress": False}
    rough, grid = sq.models.local_level(1e5, 15099.0, 1000.0, 9e4), np.linspace(2, 11, 200)
    exact = jax.vmap(lambda v: sq.kalman_filter(with_params(rough, level_variance=v), flow))
    heights = exact(np.exp(grid)).log_likelihood + stats.norm.logpdf(grid, 6, 3)
    weights = special.softmax(np.asarray(heights, float))
    result = sq.pmmh(KEY, sq.twisted(rough, flow), flow, 8, **options)
    draws = np.log(result.samples["level_variance"])
    assert_mean(draws.mean(axis=1), weights @ grid)
    assert_mean((draws**2).mean(axis=1), weights @ grid**2)
    assert abs(result.state.anchor[0, 0] - weights @ grid) < 1
    with pytest.warns(RuntimeWarning, match="policy can follow the chains"):
        near = sq.twisted(rough, flow).replace(params={**rough.params, "level_variance": 1e3})
        sq.pmmh(KEY, near, flow, 8, n_warmup=0, **options)
    good = sq.twisted(with_params(rough, level_variance=1400.0), flow)
    narrow = options | {"prior": {"level_variance": dist.LogNormal(7.2, 0.1)}}
    assert sq.pmmh(KEY, good, flow, 8, **narrow).state.anchor is None
