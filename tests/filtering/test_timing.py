"""Times that would be read otherwise than they are meant are spoken of, and no others."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.filtering.screening import bind
from tests.helpers import AR1

Y = np.ones(4)
WEEKS, DAYS = (pd.date_range("2024-01-07", periods=4, freq=freq) for freq in "WD")
MONTHS = pd.period_range("2024-01", periods=4, freq="M")
STOCK = sq.ProcessModel(
    initial=lambda p, step: {"x": 0.0},
    transition=lambda p, x, step: {"x": x["x"] + step.dt},
    observation=lambda p, x, step: dist.Normal(x["x"]),
    n_substeps=4,
)
TOTAL = STOCK.replace(accumulators=("x",))
SEASONAL = TOTAL.replace(transition=lambda p, x, step: {"x": x["x"] + jnp.sin(step.time)})
EXPOSED = AR1.replace(observation=lambda p, x, step: dist.Poisson(jnp.exp(x) * step.dt))
WALK = AR1.replace(transition=lambda p, x, step: dist.Normal(x, jnp.sqrt(step.dt)))


def at(times, unit=None, **options):
    return sq.Data(Y, times=times, time_unit=unit, **options)


def with_table(knots, values, interpolation="constant"):
    return sq.Data(1, sq.Covariates(knots, values, interpolation), times=[28])


SUSPECT = {
    "weeks in days": ("start_time", TOTAL, at(WEEKS, "D")),
    "days in years": ("start_time", STOCK, at(DAYS, "Y")),
    "censuses": ("start_time", STOCK, at([1990, 2000, 2010, 2020])),
    "a count at zero": ("start_time", TOTAL, at([0, 1, 2, 3])),
    "a count at the start": ("over no time", TOTAL, at(DAYS, "D", start_time=DAYS[0])),
    "exposure": ("start_time", EXPOSED, at([2020, 2021, 2022, 2023])),
    "returns": ("start_time", sq.models.diffusion_volatility(), at(WEEKS, "D")),
    "months in days": ("periods", TOTAL, at(MONTHS, "D", start_time="2024-01-01")),
    "months with seasons": ("periods", SEASONAL, at(MONTHS, "M")),
    "months as text": ("periods", EXPOSED, at(list(MONTHS.astype(str)), "D")),
    "dates left out": ("unevenly", WALK, pd.Series(Y, [*DAYS[:3], WEEKS[3]])),
    "a step in no time": ("no time passes", AR1, at([1, 2, 2, 3])),
    "a lost pulse": ("n_substeps", STOCK, with_table([0, 9, 10, 28], [0, 1, 0, 0])),
    "a pulse drawn out": ("n_substeps", STOCK, with_table([0, 7, 8, 28], [0, 1, 0, 0])),
    "a late change": ("n_substeps", STOCK, with_table([0, 8, 28], [1, 0, 0])),
    "a lost spike": ("n_substeps", STOCK, with_table([0, 8, 9, 10, 28], np.eye(5)[2], "linear")),
    "a spike drawn out": (
        "n_substeps",
        STOCK,
        with_table([0, 6, 7, 8, 28], np.eye(5)[2], "linear"),
    ),
}
FINE = np.linspace(0, 28, 300)
ORDINARY = {
    "weeks in weeks": (TOTAL, at(WEEKS, "W")),
    "a start": (TOTAL, at(WEEKS, "D", start_time="2024-01-06")),
    "a long run-up": (STOCK, at([5000, 5001, 5002, 5003], start_time=0)),
    "a state at zero": (STOCK, at([0, 1, 2, 3])),
    "a late first reading": (STOCK, at([5, 6, 7, 8])),
    "uneven numbers": (TOTAL, at([1, 1.5, 3.5, 4.7])),
    "no first move": (WALK, at(WEEKS, "D")),
    "like months": (TOTAL, at(MONTHS, "M")),
    "stocks by the month": (WALK, at(MONTHS, "D")),
    "trading days": (WALK, pd.Series(Y, pd.bdate_range("2024-01-04", periods=4))),
    "month ends": (WALK, pd.Series(Y, pd.date_range("2024-01-31", periods=4, freq="ME"))),
    "two readings": (WALK, at([1, 2, 2, 3])),
    "aligned pulses": (STOCK, with_table([0, 7, 14, 28], [0, 1, 0, 0])),
    "half a substep early": (STOCK, with_table(np.arange(-3.5, 35, 7), [0, 1, 0, 1, 0, 1])),
    "a fine staircase": (STOCK, with_table(FINE, FINE)),
    "a fine curve": (STOCK, with_table(FINE, np.sin(FINE / 9), "linear")),
    "a steep ramp": (STOCK, with_table([0, 13.99, 14, 28], [1, 1, 0, 0], "linear")),
}


@pytest.mark.parametrize("name", SUSPECT)
def test_a_suspect_clock_is_spoken_of(name):
    with pytest.warns(RuntimeWarning, match=SUSPECT[name][0]):
        bind(*SUSPECT[name][1:])


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_one_is_not(name):
    with warnings.catch_warnings(action="error"):
        bind(*ORDINARY[name])


def test_the_advice_for_periods_gives_each_its_own_length():
    data = at((MONTHS + 1).start_time, "D", start_time=MONTHS[0].start_time)
    with warnings.catch_warnings(action="error"):
        assert bind(TOTAL, data).data.dt.tolist() == [31, 29, 31, 30]
