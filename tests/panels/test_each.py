import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from tests.helpers import AR1, KEY, assert_mean, with_params
from tests.panels.subjects import MODEL, PANEL, SERIES, TAUS, exact


@pytest.fixture(scope="module")
def results():
    state = sq.sqmc(KEY, MODEL, PANEL, 512).state
    return {
        "smooth": sq.smooth(KEY, MODEL, PANEL, 512, n_paths=4),
        "residuals": sq.residuals(KEY, MODEL, PANEL, 512),
        "forecast": sq.forecast(KEY, MODEL, 2, state=state),
        "simulate": sq.simulate(KEY, MODEL, PANEL),
    }


@pytest.mark.parametrize("name", PANEL.names)
def test_each_unit_matches_kalman(results, name):
    smoothed, truth = results["smooth"].by_unit[name], exact(name, sq.kalman_smoother)
    for field in ("mean", "variance", "lag_covariance"):
        np.testing.assert_allclose(getattr(smoothed, field), getattr(truth, field), atol=0.04)
    assert smoothed.paths.shape == (4, len(SERIES[name]))
    ahead = results["forecast"].by_unit[name]
    np.testing.assert_allclose(ahead.mean, exact(name, ahead=2).mean[-2:], atol=0.04)
    first = stats.norm.cdf(SERIES[name][0], 0, np.hypot(1, TAUS[name]))
    np.testing.assert_allclose(results["residuals"].by_unit[name].pit[0], first, atol=0.01)


def test_results_are_long_tables(results):
    tables = {x: own.to_frame(None if x == "forecast" else PANEL) for x, own in results.items()}
    assert [len(table) for table in tables.values()] == [17, 17, 8, 17]
    assert list(tables["simulate"]) == ["observation", "state"]
    np.testing.assert_array_equal(tables["simulate"].loc["b"]["state"], results["simulate"][0]["b"])
    assert results["smooth"].log_likelihood == pytest.approx(
        float(sq.kalman_filter(MODEL, PANEL).log_likelihood), abs=0.05
    )
    with pytest.raises(ValueError, match="has the unit 'b'"):
        results["smooth"].to_frame(sq.Panel({"a": SERIES["a"]}))


def test_simulated_units_are_independent_and_have_their_own_params():
    taus = {k: 1.0 + k % 2 for k in range(200)}
    states, y = sq.simulate(
        KEY, with_params(AR1, tau=sq.ByUnit(taus)), sq.Panel(dict.fromkeys(taus, 8))
    )
    noise = np.array([(y[k] - states[k]) / taus[k] for k in taus])
    assert_mean(noise**2, 1.0)
    assert_mean((noise[1:] * noise[:-1]).ravel(), 0.0)
    assert len(sq.Panel(y)[199]) == 8 and y.to_frame().shape == (1600, 1)


def test_there_is_a_small_plot_for_each_unit(results):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for result in (None, *results.values()):
        axes = sq.plots.panel(PANEL, result)
        assert [ax.get_title() for ax in axes] == ["a", "b", "7", "none"]
    np.testing.assert_array_equal(axes[1].get_lines()[0].get_ydata(), results["simulate"][1]["b"])
    (ax,) = sq.plots.forecast(results["forecast"], PANEL, units=["b"], n_paths=0)
    assert [line.get_xdata().tolist() for line in ax.get_lines()] == [[0, 1, 2, 3, 4], [5, 6]]
    assert len(sq.plots.simulations(KEY, MODEL, PANEL, n_paths=3)[0].get_lines()) == 4
    pyplot.close("all")
