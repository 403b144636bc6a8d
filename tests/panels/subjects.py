"""A small ragged panel of linear Gaussian series, whose exact answers Kalman gives."""

import numpy as np

import sqmc_jax as sq
from tests.helpers import AR1, Y, with_params

TAUS = {"b": 0.7, "a": 1.0, 7: 1.5, "none": 1.2}
SERIES = {"a": Y, "b": -Y[:5], 7: [0.4], "none": [np.nan] * 3}
PANEL, MODEL = sq.Panel(SERIES), with_params(AR1, tau=sq.ByUnit(TAUS))


def exact(name, function=sq.kalman_filter, ahead=0):
    return function(with_params(AR1, tau=TAUS[name]), np.append(SERIES[name], [np.nan] * ahead))
