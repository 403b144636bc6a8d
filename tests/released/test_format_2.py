"""The saved data of release 707d82c, which wrote the files in `format_2`."""

import json

import jax
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax.proposals.policy import CANDIDATES
from tests.helpers import assert_mean, runs
from tests.released.subjects import Y, assert_as_released, assert_pickle_again, read_pickles
from tests.released.subjects_2 import FOLDER, uses

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def saved():
    return read_pickles(FOLDER)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("pmmh", "twisted")))
        for name in EXPECTED
        if name != "guided"
    ],
)
@pytest.mark.unoptimised
def test_saved_objects_go_on_as_they_did_in_the_release(saved, name):
    found = jax.tree.leaves(uses(saved)[name]())
    assert_as_released(found, EXPECTED[name])


def test_a_saved_guided_run_goes_on_without_bias(saved):
    """Its rules turn on the last digit, so a key gives no one number, in the release either."""
    tail, state = saved["data"]["tail"], saved["results"]["guided"].state

    def estimates(name):
        model = saved["models"][name]
        return np.exp(
            runs(lambda key: sq.smc(key, model, tail, 8, state=state).log_likelihood, 400)
        )

    guided, plain = estimates("guided"), estimates("process")
    assert_mean((guided - plain) / plain.mean(), 0)
    assert guided.min() < np.exp(EXPECTED["guided"][0]) < guided.max()


def test_saved_objects_are_whole(saved):
    models, data, results = saved["models"], saved["data"], saved["results"]
    policy = models["policy"]
    assert policy.method == "laplace" and "bootstrap" in repr(policy) and policy.spreads[1] < 0.01
    assert len(policy.spreads) == len(CANDIDATES) and np.isnan(policy.spreads[-1])
    assert models["twisted"].policy.method == "laplace" and models["unfitted"].policy is None
    assert models["compartments"].flows["recovery"].source == "ill"
    assert data["rain"].times.tolist() == [0, 2, 5] and len(data["dated rain"].times) == 6
    table = results["residuals"].to_frame(data["dated"])
    assert str(table.index.tz) == "UTC" and (table["y_pit"].isna() == np.isnan(Y)).all()
    assert results["twisted"].to_frame()["q0.9"].shape == (6,)
    assert results["fit"].standard_errors["phi"] > 0 and "phi" in repr(results["fit"])
    assert results["profile"].to_frame().index.tolist() == pytest.approx([-1.5, 0, 1.5])
    assert results["smc2"].to_arviz().posterior["phi"].shape == (1, 16)
    assert results["pmmh"].states.shape == (2, 5, 6) and results["pmmh"].state.anchor is not None
    assert_pickle_again(models, results)
    with pytest.raises(ValueError, match="other data"):
        sq.sqmc(jax.random.key(0), models["twisted"], -Y, 4)
