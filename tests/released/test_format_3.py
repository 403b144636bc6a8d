"""The saved data of release 4f68886, which wrote the files in `format_3`."""

import json

import jax
import pytest

from tests.released.subjects import assert_as_released, assert_pickle_again, read_pickles
from tests.released.subjects_3 import DAYS, FOLDER, uses

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def saved():
    return read_pickles(FOLDER)


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
@pytest.mark.parametrize("name", EXPECTED)
def test_saved_objects_go_on_as_they_did_in_the_release(saved, name):
    found = jax.tree.leaves(uses(saved)[name]())
    assert_as_released(found, EXPECTED[name])


def test_saved_objects_are_whole(saved):
    models, data, results = saved["models"], saved["data"], saved["results"]
    outbreak, panel = models["outbreak"], data["panel"]
    assert outbreak.events["campaign"].source == "S" and outbreak.flows["recovery"].stages == 2
    assert models["towns"].params["level"]["York"] == pytest.approx(-0.1)
    assert models["twisted towns"].policy["Hull"].method
    assert list(data["long"]) == [7, 9] and len(panel["York"]) == 4
    table = results["outbreak"].to_frame(data["head"])
    assert {"R", "S[old]"} <= set(table) and table.index.equals(DAYS[:3])
    assert results["forecast"].states.shape == (3, 10) == results["forecast"].observations.shape
    assert results["forecast"].params["phi"].shape == (10,)
    assert results["lagged"].lag == 2 and results["grouped"].paths.shape == (2, 6)
    for name in ("panel", "panel smooth", "panel residuals", "panel kalman", "panel simulation"):
        assert len(results[name].to_frame(panel).loc["York"]) == 4, name
    assert results["panel forecast"].by_unit["Hull"].observations.shape == (2, 8)
    assert results["panel fit"].standard_errors["level"]["Hull"] > 0
    assert results["panel pmmh"].samples["level"]["York"].shape == (2, 5)
    assert_pickle_again(models, data, results)
