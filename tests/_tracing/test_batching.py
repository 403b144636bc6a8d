import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax.kernels.gather import take

MATRIX = np.arange(9, dtype=np.float32).reshape(3, 3) / 10


def looped(x, shared):
    def halve(state):
        return state[0] / 2, state[1] + 1

    halvings = lax.while_loop(lambda state: state[0] > 0.1, halve, (jnp.abs(x[0]), 0))[1]
    return halvings, lax.scan(lambda total, v: (total * shared + v,) * 2, x[0], x)


def keyed(x, shared):
    key = jax.random.fold_in(jax.random.key(0), (x[0] > 0).astype(int))
    return jax.random.normal(key, (2,)) * shared


FUNCTIONS = {
    "broadcasts": lambda x, a: (x[:, None] * MATRIX - x + a, jnp.clip(x, -a, a), x**2, 2.0**x),
    "products": lambda x, a: (MATRIX @ x, x @ x, jnp.linalg.solve(MATRIX + a * jnp.eye(3), x)),
    "reductions": lambda x, a: (x.sum(), (x > a).any(), x.sum(()), x[:0].sum(), x.max()),
    "long sums": lambda x, a: (jnp.tile(x, 20).sum(), jnp.outer(x, x).sum(0), (x > 0).sum()),
    "reshapes": lambda x, a: (
        (jnp.tile(x, 12) + jnp.arange(36)).reshape(9, 4),
        jnp.outer(x, x + a).ravel(),
        jnp.outer(x, x + a).ravel("F"),
    ),
    "selections": lambda x, a: (jnp.where(x[0] > 0, x, a), x[jnp.argmax(x)], x.at[1].set(a)),
    "narrow types": lambda x, a: (x.astype(jnp.int8) * 3 + 1, x.astype(jnp.float32) / 3),
    "shared branch": lambda x, a: lax.cond(a > 0, lambda: (x * a, a), lambda: (-x, x[0])),
    "own branch": lambda x, a: lax.cond(x[0] > 0, lambda: x * a, lambda: -x),
    "platforms": lambda x, a: lax.platform_dependent(cpu=lambda: x + a, default=lambda: x),
    "custom derivative": lambda x, a: jax.nn.relu(x - a) + jax.grad(lambda v: jnp.sin(v @ v))(x),
    "constants": lambda x, a: {"one": 1.0, "shared": a * jnp.ones(2), "same": x},
    "loops": looped,
    "keys": keyed,
}


def one_by_one(function, particles):
    results = [function(x) for x in particles.T]
    return jax.tree.map(lambda *values: jnp.stack(values, -1), *results)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_all_particles_at_once_give_what_each_gives_alone(name, precision):
    function = FUNCTIONS[name]
    # As many particles as components, so that a confusion of axes changes no shape.
    particles = jnp.asarray(np.random.default_rng(0).normal(size=(3, 3)) * [1, -2, 3])
    batched = jax.jit(lambda a: for_each_particle(lambda x: function(x, a), particles))
    for shared in jnp.array([0.7, -0.4]):
        expected = one_by_one(lambda x, a=shared: jax.jit(function)(x, a), particles)
        chex.assert_trees_all_equal_shapes_and_dtypes(batched(shared), expected)
        chex.assert_trees_all_close(batched(shared), expected, rtol=1e-4, atol=1e-5)


def test_derivatives_pass_through_a_batch_of_shared_values():
    particles, shared = jnp.arange(6.0).reshape(3, 2), jnp.array([0.5, -2.0])

    def total(a):
        def function(x):
            return lax.cond(a > 0, lambda: (a**2 * x).sum(), lambda: (a * x).sum())

        return for_each_particle(function, particles).sum()

    np.testing.assert_allclose(jax.vmap(jax.grad(total))(shared), [2 * 0.5 * 15, 15])


@pytest.mark.parametrize("shape", [(), (1,), (3,), (2, 3), (0,)])
def test_take_picks_whole_particles(shape):
    particles, index = np.random.default_rng(0).integers(99, size=(*shape, 5)), [4, 0, 0, 2]
    np.testing.assert_array_equal(
        take(jnp.asarray(particles), jnp.array(index)), particles[..., index]
    )


def test_a_loop_may_carry_a_shared_value_through_a_conditional():
    def function(x):
        def turn(carry, k):
            return jax.lax.cond(k > 0, lambda a, b: (2 * a, b + 1), lambda *x: x, *carry), carry[1]

        return jax.lax.scan(turn, (x, 0.0), jnp.arange(3))

    x = jnp.arange(4.0)
    wanted = jax.vmap(function, -1, -1)(x)
    jax.tree.map(np.testing.assert_array_equal, for_each_particle(function, x), wanted)
