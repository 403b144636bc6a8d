import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sqmc_jax as sq
from sqmc_jax._tracing.hoisting import find_invariants
from sqmc_jax._tracing.interpreter import equations, opened
from tests.helpers import KEY, PLANE, PLANE_DATA

MATRIX, X = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([0.3, -1.0])


def plain(a, x):
    return jnp.linalg.cholesky(a) @ x


def in_a_loop(a, x):
    return lax.scan(lambda x, k: (plain(a, x) + k, None), x, jnp.arange(3.0))[0]


def in_a_branch(a, x):
    return lax.cond(x[0] > 0, jax.jit(plain), lambda a, x: x, a, x)


def twice_with_other_matrices(a, x):
    shared = jax.jit(plain)
    return shared(a, x) + shared(a + jnp.outer(x, x), x)


def carried(a, x):
    return lax.scan(lambda a, _: (2 * a, plain(a, x)), a, length=3)[1]


def factorings(jaxpr):
    return sum(eqn.primitive.name == "cholesky" for eqn in equations(jaxpr))


@pytest.mark.parametrize(
    ("function", "left"),
    [(plain, 0), (in_a_loop, 0), (in_a_branch, 0), (twice_with_other_matrices, 1), (carried, 1)],
)
def test_only_what_the_first_arguments_fix_is_computed_beforehand(function, left):
    jaxpr = opened(closed := jax.make_jaxpr(function)(MATRIX, X))
    known = find_invariants(jaxpr, closed.consts, [jnp.asarray(MATRIX)])

    def rest(x):
        return known.run(jaxpr, closed.consts, [jnp.asarray(MATRIX), x])[0]

    assert factorings(opened(jax.make_jaxpr(rest)(X))) == left
    for x in X, -X:
        np.testing.assert_allclose(jax.jit(rest)(x), jax.jit(function)(MATRIX, x), rtol=1e-6)


def test_a_constant_covariance_is_not_factored_at_each_step():
    jaxpr = opened(jax.make_jaxpr(lambda model: sq.sqmc(KEY, model, PLANE_DATA, 8))(PLANE))
    scans = [x for x in equations(jaxpr) if x.params.get("length") == len(PLANE_DATA) - 1]
    assert factorings(jaxpr) > 0 and [factorings(opened(x.params["jaxpr"])) for x in scans] == [0]
