import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sqmc_jax._tracing import derivatives

Y = np.array([3.0, np.nan, 2.0], np.float32)


def slope(function):
    return jax.grad(lambda a: jnp.nansum(derivatives.with_safe_derivatives(function, a, Y)))(0.5)


@jax.custom_jvp
def square_or_zero(x):
    return jnp.where(jnp.isnan(x), 0, x * x)


square_or_zero.defjvps(lambda dx, _, x: 2 * x * dx)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, y: (a * y) ** 2, 13),
        (lambda a, y: jnp.cumsum(a * y), 3),
        (lambda a, y: square_or_zero(a * y + a), 25),
    ],
)
def test_only_the_entries_that_are_there_have_a_derivative(function, expected):
    assert slope(function) == pytest.approx(expected)


def test_a_value_that_is_rounded_in_two_ways_keeps_its_derivative(monkeypatch):
    """As when XLA contracts a product and a sum in one copy of a formula, and not in another."""
    calls = []

    def evaluate(eqn, *arrays, usual=derivatives.evaluate):
        calls.append(eqn)
        results = usual(eqn, *arrays)
        return [x * (1 + 2**-22) for x in results] if calls.count(eqn) == 2 else results

    monkeypatch.setattr(derivatives, "evaluate", evaluate)
    assert slope(lambda a, y: a * y) == pytest.approx(5)
    assert slope(lambda a, y: square_or_zero(a + y)) == pytest.approx(12, rel=1e-5)
    assert len(calls) > len(set(map(id, calls)))
