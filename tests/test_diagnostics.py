import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pandas as pd
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, assert_mean, runs

pytestmark = pytest.mark.unoptimised


def innovations(model, y):
    """Return Kalman's predictions and standardized errors for the scalar autoregression."""
    exact, p = sq.kalman_filter(model, y), model.params
    mean = np.append(0, p["phi"] * exact.mean[:-1])
    variance = np.append(1, p["phi"] ** 2 * exact.variance[:-1] + p["sigma"] ** 2)
    return mean, (y - mean) / np.sqrt(variance + p["tau"] ** 2)


def looking_ahead(model):
    return sq.auxiliary(sq.guided(model), lambda p, x, step: -((step.y - x) ** 2) / 4)


@pytest.mark.parametrize(
    "form", [sq.bootstrap, pytest.param(looking_ahead, marks=pytest.mark.slow)]
)
def test_residuals_match_kalmans_across_a_gap(form):
    y = np.append(Y, 7.5)  # so far out that the PIT rounds to 1
    found = runs(lambda key: sq.residuals(key, form(AR1), y, 2048), 8)
    mean, errors = innovations(AR1, y)
    assert_mean(found.predicted, mean, 6)
    assert np.isnan(found.pit[:, 3]).all() and np.isnan(found.standardized[:, 3]).all()
    assert_mean(np.delete(found.standardized, 3, 1), np.delete(errors, 3), 6)
    np.testing.assert_allclose(found.pit, stats.norm.cdf(found.standardized), atol=1e-5)


@pytest.mark.slow
def test_each_component_has_its_own_residual_and_column():
    found, exact = sq.residuals(KEY, PLANE, PLANE_DATA, 4096), sq.kalman_filter(PLANE, PLANE_DATA)
    move, seen = np.array([[0.7, 0.3], [-0.2, 0.6]]), np.array([[1.0, 0.5], [0.0, 1.0]])
    mean = (exact.mean[:-1] @ move.T + np.outer(PLANE_DATA.inputs[1:], [1, -0.5])) @ seen.T
    state = move @ exact.covariance[:-1] @ move.T + np.array([[0.5, 0.2], [0.2, 0.4]])
    spread = np.sqrt(np.einsum("ij,tjk,ik->ti", seen, state, seen) + [1.0, 0.8])
    np.testing.assert_allclose(
        found.standardized[1:], (PLANE_DATA.y[1:] - mean) / spread, atol=0.01
    )
    frame = found.to_frame(pd.DataFrame(PLANE_DATA.y, list("abcdef"), ["north", "east"]))
    assert frame.loc["b", "north_pit"] == found.pit[1, 0] and len(frame.columns) == 6


class OwnPoisson:
    """A law of counts that does not say so."""

    def __init__(self, rate):
        self.rate = rate

    def log_prob(self, y):
        return jax.scipy.stats.poisson.logpmf(y, self.rate)

    def cdf(self, y):
        return jnp.where(y < 0, 0, jax.scipy.stats.poisson.cdf(y, self.rate))


@pytest.mark.parametrize(
    "law",
    [
        dist.Poisson,
        *(pytest.param(law, marks=pytest.mark.slow) for law in (numpyro.Poisson, OwnPoisson)),
    ],
)
def test_the_pit_of_small_counts_is_uniform_and_only_under_the_true_model(law):
    def counting(law):
        return AR1.replace(observation=lambda p, x, step: law(p["tau"] * jnp.exp(x - 1)))

    y = sq.simulate(KEY, counting(dist.Poisson), 1500)[1]
    model = counting(law)
    found = sq.residuals(KEY, model, y, 128, filter=sq.smc)
    assert np.mean(y == 0) > 0.5 and stats.kstest(found.pit, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(found.standardized[1:], found.standardized[:-1])[0, 1]) < 4 / 1500**0.5
    assert (found.predicted is None) == (law is OwnPoisson)
    for kind in ("series", "pit", "acf"):
        ax = sq.plots.residuals(found, kind=kind)
    assert sum(abs(bar.get_height()) > ax.lines[1].get_ydata()[0] for bar in ax.patches) < 5
    wrong = model.replace(params=model.params | {"tau": 4.0})
    assert (
        stats.kstest(sq.residuals(KEY, wrong, y, 128, filter=sq.smc).pit, "uniform").pvalue < 1e-4
    )


@pytest.mark.slow
def test_a_diffusions_increments_are_predicted_before_they_weigh_its_paths():
    model = sq.models.diffusion_volatility()
    y = sq.simulate(KEY, model, 200)[1]
    assert stats.kstest(sq.residuals(KEY, model, y, 64, filter=sq.smc).pit, "uniform").pvalue > 0.01


def test_what_residuals_need_is_named():
    class OnlyDensity:
        def log_prob(self, y):
            return -(y**2)

    with pytest.raises(TypeError, match=r"OnlyDensity has only a density: add a method `cdf"):
        sq.residuals(KEY, AR1.replace(observation=lambda *_: OnlyDensity()), Y, 4, filter=sq.smc)
    with pytest.raises(ValueError, match="need observations"):
        sq.residuals(KEY, AR1, 5, 4)
    with pytest.raises(TypeError, match="hand-written"):
        sq.residuals(KEY, sq.models.rare_event(), Y, 4)


def test_an_observation_beyond_all_the_particles_is_spoken_of():
    def last(tau, y):
        model = AR1.replace(params={"phi": 0.0, "sigma": 1.0, "tau": tau})
        return sq.residuals(KEY, model, [0.3, -1.0, y], 1024).standardized[-1]

    with warnings.catch_warnings(action="error"):
        assert last(0.1, 2.5) == pytest.approx(2.5 / np.hypot(1, 0.1), abs=0.1)
        assert last(3.0, 15.0) == pytest.approx(15 / np.hypot(1, 3), abs=0.1)
    with pytest.warns(RuntimeWarning) as told:
        last(0.1, 4.6)
    assert any("beyond all the particles, first at row 2" in str(x.message) for x in told)
