"""Running a function on each body of the kernels."""

import contextlib
from functools import cache, partial
from unittest import mock

import jax
import numpy as np
from hypothesis import strategies as st

from sqmc_jax.kernels import gather, library, normal, points
from sqmc_jax.kernels.kernel import status

SEEDS = st.integers(0, 2**32 - 1)
AWKWARD = [0.0, -0.0, 1.0, -1.0, 1e30, -1e30, 1e-30, np.inf, -np.inf, np.nan]


@cache
def _compiled(function, body, *static):
    """Each is a function of its own to JAX, so it is lowered anew."""
    return jax.jit(partial(lambda *args: function(*args), *static))


def on(body, function, *args, static=()):
    """Call it with "plain" or an instruction set's kernels, however few the entries."""
    with contextlib.ExitStack() as stack:
        chosen = library.Status(() if body == "plain" else (body,))
        stack.enter_context(mock.patch.object(library, "_status", chosen))
        for module in gather, normal, points:
            stack.enter_context(mock.patch.object(module, "FEW", 0))
        if body != "plain":
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        return jax.tree.map(np.asarray, _compiled(function, body, *static)(*args))


def native(function, *args, static=()):
    """Call it on each instruction set of this processor, all of which must give the same bits."""
    assert status().instruction_sets, status().reason
    first, *others = (on(x, function, *args, static=static) for x in status().instruction_sets)
    for other in others:
        jax.tree.map(np.testing.assert_array_equal, first, other)
    assert np.longdouble(3) * 2 == 6  # the older floating-point unit has been left in order
    return first


def both(function, *args, static=()):
    return native(function, *args, static=static), on("plain", function, *args, static=static)


def agreed(function, *args, static=()):
    """Return what all the bodies give, to the bit."""
    found, plain = both(function, *args, static=static)
    jax.tree.map(np.testing.assert_array_equal, found, plain)
    return found


def spoilt(rng, values, share=0.2):
    """Put extremes and NaN among some values."""
    return np.where(rng.random(values.shape) < share, rng.choice(AWKWARD, values.shape), values)
