"""Files of `save`'s format 1 open, and can be gone on from."""

import numpy as np
import pandas as pd
from scipy import stats

import sqmc_jax as sq
from tests.helpers import KEY
from tests.released.subjects_saved import DATA, DATES, FOLDER, MODEL, OPTIONS


def exact():
    """The log-posterior is a parabola in the mean, so three points give all of it."""
    grid = np.array([0.0, 2, 4])
    at = [sq.kalman_filter(MODEL.replace(params={"mean": x, "sd": 0.5}), DATA) for x in grid]
    a, b, c = np.polyfit(grid, [x.log_likelihood for x in at] + stats.norm.logpdf(grid, 0, 5), 2)
    return -b / (2 * a), (-2 * a) ** -0.5, c - b**2 / (4 * a) + np.log(np.pi / -a) / 2


def test_a_filters_result_keeps_its_dates():
    result = sq.load(FOLDER / "filter.npz", MODEL)
    assert abs(result.log_likelihood - sq.kalman_filter(MODEL, DATA).log_likelihood) < 2
    ahead = sq.forecast(KEY, MODEL, 2, state=result.state).to_frame()
    assert ahead.index[0] == DATES[-1] + pd.DateOffset(1)


def test_a_fit_has_its_model_and_its_errors():
    fitted, (mean, sd, _) = sq.load(FOLDER / "fit.npz", MODEL), exact()
    assert fitted.converged and fitted.model.transition is MODEL.transition
    assert abs(fitted.params["mean"] - mean) < 0.3 * sd
    assert abs(fitted.standard_errors["mean"] - sd) < 0.15 * sd


def test_a_posterior_is_a_start_for_another():
    before, (mean, sd, evidence) = sq.load(FOLDER / "posterior.npz", MODEL), exact()
    for result in (
        before,
        sq.posterior(KEY, MODEL, DATA, previous=before, n_samples=200, **OPTIONS),
    ):
        assert abs(result.to_frame().loc["mean", "mean"] - mean) < 4 * sd / result.ess**0.5
        assert abs(result.log_evidence - evidence) < 4.5 * result.log_evidence_error
