"""What only an accelerator would do, tried on any device."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sqmc_jax as sq
from sqmc_jax._tracing.sizes import carried_bytes, peak_bytes
from sqmc_jax.filtering import batches
from tests.helpers import AR1, KEY, Y


def card(memory):
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})


def test_arrays_that_are_done_with_or_never_read_take_no_memory():
    def chain(x):
        jnp.outer(x, x)
        return lax.scan(lambda x, _: (jnp.sin(jnp.cos(jnp.sin(x))), None), x, length=7)[0]

    traced = jax.jit(chain).trace(np.zeros(1000, np.float32))
    assert peak_bytes(traced) == 3 * 4000 and carried_bytes(traced) == 7 * 4000


@pytest.mark.parametrize(("memory", "width"), [(80_000, 4), (100_000, 6), (10**9, 12)])
def test_as_many_runs_go_side_by_side_as_half_the_memory_holds(memory, width, monkeypatch):
    widths, rows = set(), (jnp.arange(12.0),)

    @jax.custom_batching.custom_vmap
    def work(x):
        return jnp.sum(x + jnp.arange(1000.0))

    @work.def_vmap
    def in_batch(size, _, x):
        widths.add(size)
        return 1000 * x + 499_500, True

    monkeypatch.setattr(batches, "device_in_use", lambda: card(memory))
    np.testing.assert_allclose(batches.in_lanes(work, rows, 256), 1000 * rows[0] + 499_500)
    assert widths == {width}


def test_steps_in_blocks_stop_at_the_end_of_the_data(monkeypatch):
    def results():
        model = AR1.replace(transition=lambda *args: AR1.transition(*args))  # so it is traced anew
        first = sq.sqmc(KEY, model, np.r_[Y, Y[:3]], 16)
        others = [sq.sqmc(KEY, model, np.resize(Y, n), 16) for n in (1, 9, 44)]
        return first, others, sq.sqmc(KEY, model, Y, 16, state=first.state)

    def off_the_cpu(*args, default, **_):
        taken.append(args)
        return default(*args)

    usual, taken = results(), []
    monkeypatch.setattr(lax, "platform_dependent", off_the_cpu)
    for x, y in zip(*map(jax.tree.leaves, (results(), usual)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-5, atol=1e-6)
    assert any(taken)


def test_a_gradient_gives_the_same_bits_twice():
    slope = jax.jit(jax.grad(lambda model: sq.log_likelihood(KEY, model, 3 * Y, 2**14)))
    jax.tree.map(np.testing.assert_array_equal, slope(AR1), slope(AR1))
    assert "scatter-add" not in str(slope.trace(AR1).jaxpr)
