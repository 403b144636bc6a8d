"""The one runner of batches."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sqmc_jax.filtering.batches import Cost, Runner

FIRST = tuple(jax.devices()[:1])
DEVICES = [FIRST, tuple(jax.devices()), 3 * FIRST]


def scaled(factor, row, other):
    return {"sum": factor * row["x"].sum() + other}


@given(st.integers(1, 70), st.sampled_from(DEVICES), st.sampled_from([16, 512]))
def test_rows_come_back_in_their_order_and_each_is_reported_once(count, devices, width):
    x, counts = np.arange(2.0 * count).reshape(count, 2), []
    runner = Runner(scaled, devices, Cost(width, work=2**21))
    found = runner(2.0, {"x": x}, np.arange(count), report=counts.append)
    np.testing.assert_array_equal(found["sum"], 2 * x.sum(axis=1) + np.arange(count))
    assert sum(counts) == count and max(counts) <= runner.chunk == 8 * len(devices)


def test_one_program_serves_batches_of_many_sizes():
    traced = []

    def same(_, x):
        traced.append(x)
        return x

    for count in (17, 20, 32):
        assert len(Runner(same, FIRST, Cost(256), count)(None, np.zeros(count))) == count
    assert len(traced) == 1


def test_a_chunk_fits_the_memory_budget():
    cost = Cost(1, working=300, output=50)
    assert Runner(scaled, FIRST, cost, 1000, budget=1000).chunk == 8  # 2 * 300 + 8 * 50
    with pytest.raises(ValueError, match="too small: one run takes 350 bytes"):
        Runner(scaled, FIRST, cost, 1000, budget=300)
