import warnings

import numpy as np
import pytest

from tests.helpers import assert_unbiased


def test_one_estimate_far_too_high_is_a_bias():
    estimates = np.random.default_rng(0).normal(-0.125, 0.5, 1000)
    assert_unbiased(estimates, 0.0)
    with pytest.raises(AssertionError):
        assert_unbiased(np.append(estimates, 30.0), 0.0)


@pytest.mark.parametrize("category", [RuntimeWarning, DeprecationWarning])
def test_a_warning_about_a_line_in_any_of_our_modules_is_an_error(category):
    with pytest.raises(category):
        warnings.warn_explicit("overflow", category, "times.py", 1, "sqmc_jax.data.times")
