"""The two promises: programs keep working, and saved data keeps opening.

The files in `format_1` were written by release 1587b37.
"""

import importlib
import json
import pickle

import jax
import numpy as np
import pytest

import sqmc_jax as sq
from tests.released.subjects import (
    FOLDER,
    TIMES,
    Y,
    assert_as_released,
    read_pickles,
    uses,
)

pytestmark = pytest.mark.as_for_users

NAMES = json.loads((FOLDER / "names.json").read_text())
# The steps of an ordering in XLA's CPU code. They were never public, and no pickle names them.
GONE = """Carry put_rows fill_forward bucket_sums spread radix_argsort Strata parallel_sum
    invert_by_counting coarse_bits coarse_keys is_far_out cumulative_masses owners in_given_order
    in_hilbert_order multinomial residual leading_index_bits"""
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def saved():
    return read_pickles(FOLDER)


@pytest.mark.parametrize("path", NAMES)
def test_every_released_module_has_its_names(path):
    module, everything = importlib.import_module(path), {}
    gone = GONE.split() if path.startswith(("sqmc_jax.resampling", "sqmc_jax.qmc")) else ()
    names = set(NAMES[path].split()).difference(gone)
    assert not [name for name in names if not hasattr(module, name)]
    assert hasattr(sq, path.split(".")[1])
    exec(f"from {path} import *", everything)
    assert names <= set(everything) or "plots" in path


def test_an_unknown_name_is_still_an_error():
    with pytest.raises(ImportError):
        from sqmc_jax.state_space import nothing  # noqa: F401


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.parametrize("name", EXPECTED)
def test_saved_objects_go_on_as_they_did_in_the_release(saved, name):
    found = jax.tree.leaves(uses(saved)[name]())[: len(EXPECTED[name])]  # new fields come last
    assert_as_released(found, EXPECTED[name], 1e-5)


def test_saved_results_are_whole(saved):
    results, data = saved["results"], saved["data"]
    assert type(results["sqmc"]) is sq.FilterResult and type(data["head"]) is sq.Data
    np.testing.assert_array_equal(data["head"].y, Y[:3])
    np.testing.assert_array_equal(data["tail"].times, TIMES[3:])
    assert data["dated"].dt.tolist() == [1, 24, 24] and data["dated"].inputs["rain"][2] == 3
    assert results["sqmc"].history.quantiles([0.5]).shape == (3, 1)
    assert results["sqmc"].state.weights.sum() == pytest.approx(1)
    assert results["smooth"].method == "marginal" and results["smooth"].paths.shape == (2, 3)
    assert results["forecast"].quantiles([0.5])[1].shape == (3, 1)
    assert results["pmmh"].acceptance_rate.shape == (1,) and list(results["fit"].params) == ["phi"]
    assert results["kalman"].covariance.shape == (3, 1, 1)
    assert results["temper"].schedule.temperatures[-1] == 1
    for name, result in results.items():
        again = pickle.loads(pickle.dumps(result))
        assert type(again) is type(result) and repr(again), name
        jax.tree.map(lambda leaf: leaf, again)
