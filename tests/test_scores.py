"""Scores of forecasts, against closed forms and the `scoringrules` package."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import integrate, stats

import sqmc_jax as sq
from sqmc_jax import dist

KEY, NILE, LEVEL = jax.random.key(0), sq.datasets.nile(), sq.models.local_level()


def ahead_of(observation, n_steps, sd=0.0, y=None, n=1):
    """Forecast independent observations of a state that is N(0, sd²) at each step."""
    model = sq.StateSpaceModel(
        initial=lambda p, step: dist.Normal(0.0, sd),
        transition=lambda p, x, step: dist.Normal(0.0, sd),
        observation=lambda p, x, step: observation(x),
    )
    state = sq.sqmc(KEY, model, 1 if y is None else y, n).state
    return sq.forecast(KEY, model, n_steps, state=state)


@pytest.fixture(scope="module")
def nile_ahead():
    dated = pd.Series(NILE, pd.date_range("1871", periods=100, freq="YS"))
    return dated, sq.forecast(KEY, LEVEL, 6, state=sq.sqmc(KEY, LEVEL, dated[:95], 1024).state)


def test_a_mixture_over_paths_scores_as_kalmans_prediction_does(nile_ahead):
    (dated, ahead), y = nile_ahead, NILE[95:]
    exact = sq.kalman_filter(LEVEL, np.r_[NILE[:95], [np.nan] * 5])
    mean, sd = exact.mean[95:], np.sqrt(exact.variance[95:] + LEVEL.params["noise_variance"])
    found = ahead.score(dated)  # which is matched by date
    assert list(found.index) == [1, 2, 3, 4, 5, 6] and found.loc[6].isna().all()
    np.testing.assert_allclose(found["log_score"][:5], stats.norm.logpdf(y, mean, sd), atol=0.01)
    np.testing.assert_allclose(found["pit"][:5], stats.norm.cdf(y, mean, sd), atol=0.003)
    wanted = scoringrules.crps_normal(y, np.asarray(mean), sd)
    np.testing.assert_allclose(found["crps"][:5], wanted, rtol=0.01)
    np.testing.assert_allclose(ahead.observation_mean, ahead.mean, rtol=1e-6)
    np.testing.assert_allclose(ahead.observation_variance[:5], sd**2, rtol=0.01)


def test_a_saved_forecast_is_scored_with_its_model(nile_ahead, tmp_path):
    dated, ahead = nile_ahead
    sq.save(tmp_path / "ahead", ahead)
    for back in (pickle.loads(pickle.dumps(ahead)), sq.load(tmp_path / "ahead")):
        with pytest.raises(ValueError, match="model=model"):
            back.score(dated)
        pd.testing.assert_frame_equal(back.score(NILE[95:], model=LEVEL), ahead.score(dated))
    with pytest.raises(ValueError, match="has 6 steps, but the data has 100"):
        ahead.score(NILE)
    with pytest.raises(ValueError, match="the forecast is for 1966"):
        ahead.score(dated[:6])


Y = np.array([0, 1, 3, 8, 20, 45, 400.0])


@pytest.mark.parametrize(
    ("law", "known", "crps"),
    [
        (dist.Poisson(2.5), stats.poisson(2.5), lambda y: scoringrules.crps_poisson(y, 2.5)),
        (
            dist.NegativeBinomial2(60.0, 3.0),
            stats.nbinom(3, 3 / 63),
            lambda y: scoringrules.crps_negbinom(y, 3, 3 / 63),
        ),
        (
            dist.StudentT(3.0, 2.0, 4.0),
            stats.t(3, 2, 4),
            lambda y: scoringrules.crps_t(y, 3.0, 2.0, 4.0),
        ),
        (
            dist.Gamma(1.0, 0.1),
            stats.expon(scale=10),
            lambda y: scoringrules.crps_exponential(y, 0.1),
        ),
    ],
    ids=["Poisson", "negative binomial", "Student", "exponential"],
)
def test_one_path_gives_its_laws_own_scores_however_far_out(law, known, crps):
    found, is_count = ahead_of(lambda x: law, len(Y)).score(Y), law.support is None
    y = Y[:-1] if isinstance(law, dist.Poisson) else Y  # where the package's formula overflows
    np.testing.assert_allclose(found["crps"][: len(y)], crps(y), rtol=0.004)
    wanted = known.logpmf(Y) if is_count else known.logpdf(Y)
    np.testing.assert_allclose(found["log_score"], wanted, rtol=1e-4)
    assert np.all(known.cdf(Y - is_count) - 1e-5 <= found["pit"])
    assert np.all(found["pit"] <= known.cdf(Y) + 1e-5)


def test_a_censored_law_has_its_atoms_in_every_score():
    y, law = np.array([0.0] * 200 + [0.7, 2.0]), stats.norm(0, 2**0.5)
    ahead = ahead_of(lambda x: dist.Censored(dist.Normal(x), 0.0, 2.0), len(y), 1.0, n=256)
    found = ahead.score(y)[-3:]
    wanted = scoringrules.crps_cnormal(y[-3:], 0.0, 2**0.5, 0.0, 2.0)
    np.testing.assert_allclose(found["crps"], wanted, rtol=0.01)
    wanted = [law.logcdf(0), law.logpdf(0.7), law.logsf(2)]
    np.testing.assert_allclose(found["log_score"], wanted, atol=0.02)
    assert stats.kstest(ahead.score(y)["pit"][:200], "uniform", (0, 0.5)).pvalue > 0.01
    # It has no closed moments, so they come from the point set.
    assert abs(ahead.observation_mean.mean() - integrate.quad(law.sf, 0, 2)[0]) < 0.005


def test_each_named_series_is_judged_by_its_own_law_in_any_order():
    def observation(x):
        return {"b": dist.Poisson(3.0), "a": lambda y: dist.Normal(y["b"] + jnp.array([0, 5.0]))}

    ahead = ahead_of(lambda x: dist.Joint(**observation(x)), 1, n=4096)
    found = ahead.score(pd.DataFrame({"b": [2], "a[1]": [8.5], "a[0]": [np.nan]})).loc[1]
    mixture = stats.poisson.pmf(k := np.arange(30), 3) @ stats.norm.pdf(8.5, k + 5)
    wanted = [stats.poisson.logpmf(2, 3), np.log(mixture), np.nan]
    np.testing.assert_allclose(found["log_score"][["b", "a[1]", "a[0]"]], wanted, atol=0.05)


def test_a_law_with_only_a_density_gets_its_log_score_and_a_warning():
    class Own:
        def log_prob(self, y):
            return -jnp.abs(y) - np.log(2)

    with pytest.warns(UserWarning, match="observations are None"):
        ahead = ahead_of(lambda x: Own(), 1)
    with pytest.warns(UserWarning, match="some are NaN"):
        found = ahead.score([1.5])
    np.testing.assert_allclose(found.loc[1], [-1.5 - np.log(2), np.nan, np.nan], rtol=1e-6)
