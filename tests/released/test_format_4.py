"""The saved data of version 0.4.0, which wrote the files in `format_4`."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from tests.released.subjects import assert_as_released, assert_pickle_again, key, read_pickles
from tests.released.subjects_4 import DAYS, FOLDER, uses

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def saved():
    return read_pickles(FOLDER)


@pytest.mark.parametrize("name", EXPECTED)
def test_saved_objects_go_on_as_they_did_in_the_release(saved, name):
    found = jax.tree.leaves(uses(saved)[name]())
    assert_as_released(found, EXPECTED[name])


def test_saved_objects_are_whole(saved):
    models, data, results = saved["models"], saved["data"], saved["results"]
    assert models["lagged"].n_past == 1 and np.allclose(data["gapped"].past, 0.3)
    assert results["recorded"].records.shape == (6,)
    assert results["posterior"].converged and "phi" in results["posterior"].to_frame().index
    ahead = sq.forecast(key(), models["town"], 2, posterior=results["posterior"], n_paths=16)
    for forecast in (ahead, results["forecast"]):
        assert forecast.to_frame().index[0] == DAYS[-1] + pd.DateOffset(1)
    assert results["backtest"].to_frame()["target"].max() >= DAYS[-1]
    assert_pickle_again(models, data, results)
