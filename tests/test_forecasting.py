import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, assert_mean, runs
from tests.released.subjects import read_pickles
from tests.released.subjects_2 import FOLDER

slow = pytest.mark.slow


def test_forecasts_match_kalman_across_a_gap():
    def predict(key):
        ahead = sq.forecast(key, AR1, 3, state=sq.sqmc(key, AR1, Y, 4096).state)
        return ahead.mean, ahead.variance, ahead.observation_variance, ahead.quantiles([0.9])[1]

    exact = sq.kalman_filter(AR1, np.append(Y, [np.nan] * 3))
    mean, variance, y_variance, y_upper = runs(predict, 24)
    assert_mean(mean, exact.mean[-3:])
    assert_mean(variance, exact.variance[-3:])
    assert_mean(y_variance, exact.variance[-3:] + 1)
    assert_mean(
        y_upper[..., 0], stats.norm.ppf(0.9, exact.mean[-3:], np.sqrt(exact.variance[-3:] + 1))
    )


def test_a_forecast_refuses_observations():
    with pytest.raises(ValueError, match="no observations"):
        sq.forecast(KEY, AR1, Y, state=jax.eval_shape(lambda: sq.smc(KEY, AR1, Y, 4).state))


def by_hand(move):
    return sq.FeynmanKac(
        initial=lambda p, u, step: dist.Normal().from_uniform(u),
        transition=lambda p, x, u, step: dist.Normal(0.8 * x + move(step), 0.6).from_uniform(u),
        log_potential=lambda p, _, x, step: dist.Normal(x).log_prob(step.y),
        log_lookahead=lambda p, x, step: -((x - step.y) ** 2) / 9,
        initial_dim=1,
        transition_dim=1,
    )


class DensityOnly:
    def __init__(self, p, x, step):
        self.log_prob = dist.Normal(x).log_prob


@pytest.fixture(scope="module")
def last():
    return sq.sqmc(KEY, AR1, sq.Data(Y, inputs=np.zeros(8)), 1024)


@pytest.mark.parametrize(
    "model",
    [
        sq.auxiliary(sq.guided(AR1), lambda p, x, step: dist.Normal(x, 2.0).log_prob(step.y)),
        by_hand(lambda step: 0.0),
        by_hand(lambda step: jnp.where(jnp.isnan(step.y), 0, step.y)),
    ],
)
def test_every_form_forecasts(model, last):
    ahead = sq.forecast(KEY, model, 2, state=last.state, filter=sq.smc)
    np.testing.assert_allclose(ahead.mean, last.mean[-1] * np.array([0.8, 0.64]), atol=0.1)
    np.testing.assert_allclose(ahead.variance[0], 0.64 * last.variance[-1] + 0.36, atol=0.1)


def test_a_law_with_only_a_density_leaves_the_states(last):
    model = AR1.replace(observation=DensityOnly)
    with pytest.warns(UserWarning, match="only a density"):
        ahead = jax.eval_shape(lambda: sq.forecast(KEY, model, 2, state=last.state))
    assert ahead.mean.shape == (2,) and ahead.observations is None


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (AR1.replace(transition=lambda p, x, step: dist.Normal(x + step.inputs)), None),
        (AR1.replace(transition=lambda p, x, step: dist.Normal(step.inputs)), None),
        (AR1.replace(observation=lambda p, x, step: dist.Normal(step.inputs["a"])), None),
        (by_hand(lambda step: step.inputs["a"]), {"b": [1, 2]}),
        (by_hand(lambda step: jnp.sin(step.inputs)), None),
    ],
)
def test_missing_inputs_are_named(model, inputs, last):
    with pytest.raises((TypeError, KeyError), match="inputs"):
        jax.eval_shape(lambda: sq.forecast(KEY, model, sq.Data(2, inputs), state=last.state))


@pytest.mark.filterwarnings("ignore:.*weight zero")
def test_a_move_that_needs_the_observation_is_named(last):
    with pytest.raises(ValueError, match="needs step.y"):
        sq.forecast(KEY, by_hand(lambda step: step.y), 2, state=last.state, filter=sq.smc)


SHIFTED = sq.StateSpaceModel(
    params={"mean": 0.0, "push": 0.0},
    initial=lambda p, step: dist.Normal(0.0, 1.0),
    transition=lambda p, x, step: dist.Normal(0.8 * x + p["push"], 0.6),
    observation=lambda p, x, step: dist.Normal(p["mean"] + x, 0.5),
)
PRIOR, AHEAD = {"mean": dist.Normal(0.0, 2.0)}, 4


def exact_law(prior_variance):
    """The mean and covariance of the observations ahead, by conditioning one Gaussian vector."""
    t = np.arange(len(Y) + AHEAD)
    joint = 0.8 ** np.abs(t - t[:, None]) + prior_variance + 0.25 * np.eye(len(t))
    seen, ahead = np.flatnonzero(~np.isnan(Y)), t[len(Y) :]
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[np.ix_(seen, ahead)]).T
    return gain @ Y[seen], joint[np.ix_(ahead, ahead)] - gain @ joint[np.ix_(seen, ahead)]


def assert_law(observations, prior_variance):
    """Each step, and the sum over them, of independent forecasts as (runs, steps, paths)."""
    (mean, covariance), parts = exact_law(prior_variance), np.vstack([np.eye(AHEAD), [1] * AHEAD])
    centred = parts @ (observations - mean[:, None])
    assert_mean(centred.mean(axis=2), 0)
    assert_mean((centred**2).mean(axis=2), np.diag(parts @ covariance @ parts.T))


def test_draws_are_paths():
    def predict(key):
        return sq.forecast(key, SHIFTED, AHEAD, state=sq.sqmc(key, SHIFTED, Y, 1024).state)

    ahead = runs(predict, 24)
    assert_law(ahead.observations, 0)
    assert np.ptp(ahead.log_weights) == 0 and ahead.params is None
    assert_mean(ahead.states[:, 0, :10].mean(axis=1), exact_law(0)[0][0])  # they are in no order


@pytest.mark.filterwarnings("ignore:.*cannot be trusted")
@pytest.mark.parametrize(
    "sample",
    [
        lambda key: sq.pmmh(
            key, SHIFTED, Y, 32, prior=PRIOR, n_samples=500, n_warmup=100, progress=False
        ),
        lambda key: sq.smc2(key, SHIFTED, Y, 32, prior=PRIOR, n_samples=500, progress=False),
        pytest.param(
            lambda key: sq.pmmh(
                key, sq.twisted(SHIFTED), Y, 8, prior=PRIOR, n_warmup=200, progress=False
            ),
            marks=slow,
        ),
    ],
)
def test_a_posterior_gives_the_exact_predictive_law(sample):
    keys = jax.random.split(KEY, 12)
    posteriors = [pickle.loads(pickle.dumps(sample(key))) for key in keys]
    found = [
        sq.forecast(k, SHIFTED, AHEAD, posterior=x) for k, x in zip(keys, posteriors, strict=True)
    ]
    assert_law(np.array([x.observations for x in found]), 4)
    noise = found[0].observations - found[0].states - found[0].params["mean"]
    assert_mean(noise.ravel() ** 2, 0.25)
    base, pushed = (
        sq.forecast(KEY, SHIFTED, 2, posterior=posteriors[0], n_paths=50, change=change)
        for change in (None, lambda p: {"mean": 2 * p["mean"], "push": 1.0})
    )
    gap = np.array([[1], [1.8]]) + base.params["mean"]
    np.testing.assert_allclose(pushed.observations - base.observations, gap, atol=1e-4)


def test_paths_keep_the_gain_in_the_moments_and_are_paired_across_inputs(last):
    def predict(key, filter=sq.sqmc, push=0.0):
        data = sq.Data(12, np.full(12, push))
        return sq.forecast(key, AR1, data, state=last.state, filter=filter)

    quasi, plain = runs(predict, 32), runs(lambda key: predict(key, sq.smc), 32)
    assert plain.mean.var(axis=0).sum() > 100 * quasi.mean.var(axis=0).sum()
    assert plain.variance.var(axis=0).sum() > 3 * quasi.variance.var(axis=0).sum()
    gap = predict(KEY, push=1.0).observations - predict(KEY).observations
    assert np.ptp(gap, axis=1).max() < 1e-4 and gap[1, 0] == pytest.approx(1.8, abs=1e-4)


def test_steps_beyond_one_point_set_are_independent():
    model = sq.DiffusionModel(
        initial=lambda p, step: 0.0,
        drift=lambda p, x, time, step: 0.0,
        diffusion=lambda p, x, time, step: 1.0,
        observation=lambda p, x, step: dist.Normal(x),
        n_substeps=400,
    )
    state = sq.smc(KEY, model, 1, 512).state
    moves = np.diff(sq.forecast(KEY, model, 7, state=state).states, axis=0)
    assert np.abs(np.cov(moves) - np.eye(6)).max() < 4.5 / 512**0.5


def test_a_linear_part_is_drawn_as_a_path():
    model = sq.ConditionallyLinearModel(
        initial=lambda p, step: dist.Normal(),
        transition=lambda p, x, step: dist.Normal(),
        linear_initial=lambda p, x, step: dist.Normal(0.0, 1.0),
        linear_transition=lambda p, x, z, step: dist.Normal(0.8 * z, 0.6),
        observation=lambda p, x, z, step: dist.Normal(z, 0.5),
    )
    state = sq.sqmc(KEY, model, Y, 1024).state
    assert_law(runs(lambda key: sq.forecast(key, model, AHEAD, state=state), 16).observations, 0)


def test_potentials_weigh_the_paths(last):
    model = by_hand(lambda step: 0.0).replace(
        log_potential=lambda p, _, x, step: -2 * x**2, log_lookahead=None
    )
    ahead = sq.forecast(KEY, model, 2, state=last.state)
    exact = sq.sqmc(KEY, model, 2, 1024, state=last.state)
    np.testing.assert_allclose(ahead.variance, exact.variance, rtol=0.05)
    with pytest.warns(RuntimeWarning, match="worth only"):
        sq.forecast(KEY, model, 30, state=last.state)


def test_what_cannot_be_forecast_from_is_named(last):
    saved = read_pickles(FOLDER)["results"]
    for error, match, options in [
        (TypeError, "one of state", {}),
        (TypeError, "one of state", {"state": last.state, "posterior": saved["smc2"]}),
        (TypeError, "what posterior, pmmh or smc2 gave", {"posterior": last}),
        (ValueError, "earlier release.*state=posterior.state", {"posterior": saved["pmmh"]}),
        (ValueError, r"names \['fi'\]", {"state": last.state, "change": lambda p: {**p, "fi": 1}}),
        (ValueError, "leaves out", {"state": last.state, "change": lambda p: {"phi": 1}}),
        (ValueError, "scale", {"state": last.state, "change": lambda p: {**p, "sigma": -1}}),
    ]:
        with pytest.raises(error, match=match):
            sq.forecast(KEY, AR1, 2, **options)
    with pytest.raises(ValueError, match=r"posterior names \['phi'\]"):
        sq.forecast(KEY, SHIFTED, 2, posterior=saved["smc2"])


@pytest.mark.filterwarnings("ignore:.*cannot be trusted")
def test_chains_that_kept_no_last_states_get_them_as_they_go_on():
    options = {"prior": PRIOR, "n_samples": 500, "progress": False}
    first = sq.pmmh(KEY, SHIFTED, Y, 32, n_warmup=100, **options)
    more = sq.pmmh(KEY, SHIFTED, Y, 32, state=first.state._replace(last=None), **options)
    ahead, (mean, covariance) = sq.forecast(KEY, SHIFTED, AHEAD, posterior=more), exact_law(4)
    assert abs(ahead.observation_mean[0] - mean[0]) < 4 * (covariance[0, 0] / 100) ** 0.5
    with pytest.raises(ValueError, match="no draws"):
        empty = dataclasses.replace(more, accepted=more.accepted[:, :0])
        sq.forecast(KEY, SHIFTED, 1, posterior=empty)


EPIDEMIC = sq.CompartmentModel(
    params={"contact": 1.0},
    initial=lambda p, step: {"S": 490, "I": 10},
    flows={
        "infection": sq.Flow("S", "I", lambda p, x, step: p["contact"] * x["I"] / 500),
        "recovery": sq.Flow("I", None, lambda p, x, step: 0.4),
    },
    observation=lambda p, x, step: dist.Poisson(0.5 * x["I"] + 0.1),
    n_substeps=2,
)


@slow
def test_bands_cover_in_repeated_epidemics():
    prior, random, ranks = {"contact": dist.LogNormal(0.0, 0.3)}, np.random.default_rng(0), []
    for key in jax.random.split(KEY, 200):
        truth = EPIDEMIC.replace(params={"contact": random.lognormal(0, 0.3)})
        y = np.asarray(sq.simulate(key, truth, 10)[1])
        posterior = sq.smc2(key, EPIDEMIC, y[:4], 32, prior=prior, n_samples=256, progress=False)
        ahead = sq.forecast(key, EPIDEMIC, 6, posterior=posterior)
        assert (np.diff(ahead.states["S"], axis=0) <= 0).all()
        drawn, seen = (np.array([x[0], x[-1], x.sum(0)]) for x in (ahead.observations, y[4:]))
        ranks.append(
            np.mean(drawn + random.random(drawn.shape) < seen[:, None] + random.random(), 1)
        )
    assert_mean(np.abs(np.array(ranks) - 0.5) < 0.45, 0.9, errors=3)


def test_plots_show_each_series_on_its_dates():
    pyplot, days = pytest.importorskip("matplotlib.pyplot"), pd.date_range("2024-03-01", periods=8)
    model = AR1.replace(observation=lambda p, x, step: {"b": dist.Normal(x), "a": dist.Normal(-x)})
    table = pd.DataFrame({"b": Y, "a": -Y}, days)
    ahead = sq.forecast(KEY, model, 3, state=sq.smc(KEY, model, table, 256).state)
    axes = sq.plots.forecast(ahead, table, n_paths=2)
    for ax in axes:
        data, *paths, median = ax.get_lines()
        name = ax.get_ylabel()
        np.testing.assert_array_equal(data.get_ydata(), table[name])
        np.testing.assert_array_equal(paths[1].get_ydata(), ahead.observations[name][:, 128])
        np.testing.assert_array_equal(median.get_ydata(), ahead.quantiles([0.5])[1][name][:, 0])
        assert median.get_xdata()[0] == np.datetime64("2024-03-09") and len(ax.collections) == 2
    assert len(axes) == 2 and sq.plots.forecast(ahead, series="state").get_ylabel() == "state"
    *drawn, data = sq.plots.simulations(KEY, model, table, series="a", n_paths=3).get_lines()
    assert len(drawn) == 3 and (drawn[0].get_xdata() == days).all()
    np.testing.assert_array_equal(data.get_ydata(), -Y)
    with pytest.raises(ValueError, match="series must be among"):
        sq.plots.forecast(ahead, series="c")
    pyplot.close("all")
