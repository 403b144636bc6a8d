import pickle

import jax
import numpy as np
import pytest
from scipy import linalg

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.inference.mcmc.panel_kernel import PanelKernel
from tests.helpers import KEY

slow = pytest.mark.slow
MODEL = sq.StateSpaceModel(
    params={"mean": 0.0, "effect": sq.ByUnit(0.0), "slope": 0.0},
    initial=lambda p, step: dist.Normal(0.0, 0.5),
    transition=lambda p, x, step: dist.Normal(0.6 * x, 0.4),
    observation=lambda p, x, step: dist.Normal(p["effect"] + p["slope"] * step.t + x, 0.7),
)
PRIOR = dist.Joint(
    mean=dist.Normal(0.0, 2.0), effect=lambda x: dist.Normal(x["mean"]), slope=dist.Normal()
)
SERIES = {"a": [1.0, 2.2, 1.9, 3.1], "b": [-0.5, 0.9, 0.4], "c": [2.5], "d": [np.nan, np.nan]}
PANEL = sq.Panel(SERIES)


def exact_posterior():
    """Of the effects, the mean, the slope and the next observations, by Gaussian conditioning."""
    times = [np.arange(len(y) + 1) for y in SERIES.values()]
    prior = linalg.block_diag(4 + np.diag([1.0] * 4 + [0]), 1)
    design = np.vstack([np.c_[np.eye(5)[[k] * len(t)], t] for k, t in enumerate(times)])
    noise = linalg.block_diag(
        *(0.25 * 0.6 ** abs(t - t[:, None]) + 0.49 * np.eye(len(t)) for t in times)
    )
    both = np.vstack([np.eye(6), design])
    joint = both @ prior @ both.T + linalg.block_diag(np.zeros((6, 6)), noise)
    y = np.concatenate([[np.nan] * 6, *([*own, np.nan] for own in SERIES.values())])
    seen, wanted = ~np.isnan(y), np.r_[:6, 5 + np.cumsum([*map(len, times)])]
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[np.ix_(seen, wanted)]).T
    return gain @ y[seen], joint[np.ix_(wanted, wanted)] - gain @ joint[np.ix_(seen, wanted)]


def assert_exact(result):
    """Errors are judged by batch means: eight stretches of each chain."""
    (mean, covariance), own = exact_posterior(), result.samples
    ahead = sq.forecast(KEY, MODEL, 1, posterior=result).by_unit
    drawn = [ahead[name].observations[0].reshape(own["mean"].shape) for name in PANEL]
    draws = np.dstack([own["effect"].values, own["mean"], own["slope"], *drawn]) - mean
    total = draws[..., 6:].sum(axis=-1, keepdims=True)  # right only if the units share their draws
    moments = np.dstack(
        [draws, draws**2 - np.diag(covariance), total**2 - covariance[6:, 6:].sum()]
    )
    batches = moments.reshape(32, -1, moments.shape[-1]).mean(axis=1)
    assert np.all(np.abs(batches.mean(axis=0)) < 4.5 * batches.std(axis=0, ddof=1) / 32**0.5)
    assert np.abs(draws.std(axis=(0, 1)) / np.sqrt(np.diag(covariance)) - 1).max() < 0.1


@pytest.fixture(scope="module")
def result():
    return sq.pmmh(KEY, MODEL, PANEL, 8, prior=PRIOR, n_samples=4000, n_warmup=500, progress=False)


@pytest.mark.slow
def test_random_effects_and_forecasts_match_the_exact_posterior(result):
    assert_exact(pickle.loads(pickle.dumps(result)))
    assert result.r_hat["effect"]["c"] < 1.02 and "effect[d]" in repr(result)


@pytest.mark.slow
def test_arviz_has_the_units_as_a_dimension_and_chains_go_on(result):
    effect = result.to_arviz().posterior["effect"]
    assert effect.dims == ("chain", "draw", "unit")
    np.testing.assert_array_equal(effect.sel(unit="b"), result.samples["effect"]["b"])
    more = sq.pmmh(
        KEY, MODEL, PANEL, 8, prior=PRIOR, n_samples=2000, state=result.state, progress=False
    )
    assert more.state.iteration[0] == 6500
    with pytest.raises(ValueError, match="other data"):
        sq.pmmh(KEY, MODEL, sq.Panel({**SERIES, "c": [2.6]}), 8, prior=PRIOR, state=result.state)


@slow
@pytest.mark.parametrize("form", [sq.bootstrap, sq.twisted])
def test_chains_start_from_a_fit_and_may_be_twisted_or_in_blocks(form, tmp_path):
    fitted = sq.fit(KEY, MODEL, PANEL, 64, prior=PRIOR, progress=False)
    np.testing.assert_allclose(fitted.params["effect"].values, exact_posterior()[0][:4], atol=0.1)
    options = {"n_samples": 4000, "n_warmup": 200, "n_blocks": 2, "checkpoint": tmp_path / "run"}
    model = MODEL if form is sq.bootstrap else form(MODEL)
    assert_exact(
        sq.pmmh(KEY, model, PANEL, 8, prior=PRIOR, starts=fitted, progress=False, **options)
    )


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_parameter_that_only_the_prior_reads_costs_no_run(monkeypatch):
    calls, runs = [], PanelKernel._runs
    monkeypatch.setattr(PanelKernel, "_runs", lambda *args: calls.append(1) or runs(*args))

    def n_runs(**parts):
        model = MODEL.replace(params={**MODEL.params, "mean": 1.0})
        kernel = sq.pmmh_kernel(model, PANEL, 4, prior=dist.Joint(**parts), filter=sq.smc)
        state = jax.eval_shape(kernel.init, KEY)
        calls.clear()
        jax.eval_shape(kernel.step, KEY, state)
        return len(calls), kernel._moved

    mean, effect = dist.Normal(), lambda x: dist.Normal(x["mean"])
    assert n_runs(mean=mean, effect=effect) == (1, ((0,), (), (1,)))
    assert n_runs(mean=mean, effect=effect, slope=mean) == (2, ((0,), (2,), (1,)))
    bounding = n_runs(mean=dist.Gamma(2.0), effect=lambda x: dist.Uniform(-1.0, x["mean"]))
    assert bounding == (2, ((0,), (1,), ()))  # it moves the effects, whose positions stay


def test_what_cannot_be_sampled_is_named():
    boxed = MODEL.replace(observation=lambda p, x, step: dist.Uniform(x - 9, x + 9))
    kernel = sq.pmmh_kernel(
        boxed, sq.Panel({"a": [1.0], "far": [99.0]}), 4, prior=PRIOR, filter=sq.smc
    )
    with pytest.raises(ValueError, match="for unit 'far'"):
        kernel.init(KEY)
    with pytest.raises(ValueError, match="keep_states needs one series"):
        sq.pmmh(KEY, MODEL, PANEL, 4, prior=PRIOR, keep_states=True)
