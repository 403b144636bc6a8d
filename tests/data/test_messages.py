"""Errors about dated data speak in dates."""

import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from tests.helpers import AR1, KEY

ONES = np.ones(6)


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
@pytest.mark.parametrize("unit", ["h", "D", "W", "M", "Y"])
def test_each_refusal_gives_the_users_own_dates(unit, zone):
    days = pd.date_range("2024-03-28", periods=6, tz=zone)

    def data(y=ONES, times=days, **options):
        return sq.Data(y, times=times, time_unit=unit, **options)

    refusals = {
        "2024-03-28 to 2024-04-01, but .* to 2024-04-02$": {
            "inputs": sq.Covariates(days[:5], ONES[:5])
        },
        "from 2024-04-02 to 2024-04-01$": {"y": None, "times": days[::-1]},
        "2024-03-29 is after 2024-03-28$": {"start_time": days[1]},
        r"step 2 \(2024-03-30": {"inputs": [1, 1, np.nan, 1, 1, 1]},
    }
    for message, options in refusals.items():
        with pytest.raises(ValueError, match=message):
            data(**options)
    if unit == "D":
        with pytest.raises(ValueError, match="ends at 2024-04-02 and data has 2024-03-28"):
            sq.sqmc(KEY, AR1, data(), 8, state=sq.sqmc(KEY, AR1, data(), 8).state)
