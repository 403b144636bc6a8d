from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sqmc_jax as sq
from tests.helpers import KEY

ESTIMATORS = {
    "wide": lambda key: 1 + 3 * jax.random.normal(key, (4,)),
    "narrow": lambda key: jax.random.normal(key, (4,)),
}


@pytest.fixture(scope="module")
def comparison():
    yield sq.compare(KEY, ESTIMATORS, 2000, progress=False)
    plt.close("all")


def test_variances_gains_and_intervals(comparison):
    row, relative_error = comparison.rows["narrow"], np.sqrt(2 / 8000)
    assert row.error.value == pytest.approx(1, abs=4 * relative_error)
    assert row.error.high - row.error.low == pytest.approx(2 * 1.96 * relative_error, rel=0.25)
    assert row.gain.low < row.gain.value < row.gain.high and row.gain.value == pytest.approx(
        9, rel=0.1
    )
    speed = comparison.rows["wide"].seconds.value / row.seconds.value
    assert row.time_gain.value == pytest.approx(row.gain.value * speed)
    assert comparison.rows["wide"].gain == (1, 1, 1)


def test_a_truth_gives_mean_squared_errors():
    table = sq.compare(KEY, ESTIMATORS, 2000, truth=1.0, baseline="narrow", progress=False)
    np.testing.assert_allclose(table.to_dataframe()["mse"], [9, 2], rtol=0.07)
    assert "mse" in str(table) and str(table).splitlines()[1].startswith("wide")
    with pytest.raises(ValueError, match="truth has shape"):
        sq.compare(KEY, ESTIMATORS, 2000, truth=np.zeros(3), progress=False)


def test_plots_show_the_numbers(comparison):
    state = SimpleNamespace(weights=np.ones(9))
    result = SimpleNamespace(
        mean=np.eye(3), variance=np.full((3, 3), 4.0), ess=np.arange(3.0), state=state
    )
    band = sq.plots.mean_band(result, component=1)
    assert band.lines[0].get_ydata().tolist() == [0, 1, 0] and band.dataLim.ymax == 5
    assert sq.plots.ess(result).lines[0].get_ydata().tolist() == [0, 1, 2]
    np.testing.assert_array_equal(
        sq.plots.gain_over_time(comparison).lines[0].get_ydata(), comparison.gains["narrow"]
    )
    assert sq.plots.gain_violins({"a": comparison}).dataLim.ymax == pytest.approx(
        np.log10(comparison.gains["narrow"].max())
    )
    assert (
        "slope"
        in sq.plots.variance_against_n({8: comparison, 16: comparison})
        .get_legend()
        .texts[0]
        .get_text()
    )
    assert len(sq.plots.hilbert_curve(2).lines[0].get_xdata()) == 16
    with pytest.raises(ValueError, match="component"):
        sq.plots.mean_band(result)
