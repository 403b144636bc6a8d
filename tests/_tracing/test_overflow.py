import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._tracing.overflow import without_overflow
from tests.helpers import KEY

FORMULAS = {
    "rate": lambda xp, a, b: a * b / 1e6,
    "product": lambda xp, a, b: a * b,
    "square": lambda xp, a, b: a**2 + b,
    "whole share": lambda xp, a, b: a * b // 10**6,
    "test": lambda xp, a, b: xp.where(a * b > 10**9, a * b, -1),
    "cap": lambda xp, a, b: xp.minimum(1000 * a, b),
    "dot": lambda xp, a, b: xp.stack([a, b]) @ xp.stack([b, a]),
    "cancelled": lambda xp, a, b: a * b - b * a + 5,
}
COUNTS = st.integers(0, 2 * 10**7)


@pytest.mark.parametrize("name", FORMULAS)
def test_products_agree_with_wider_integers(name):
    def formula(a, b):
        return FORMULAS[name](jnp, a, b)

    safe = jax.jit(without_overflow(formula, jnp.int32(0), to_floats=True))

    @given(COUNTS, COUNTS)
    def agrees(a, b):
        exact = FORMULAS[name](np, np.int64(a), np.int64(b))
        found = float(safe(np.int32(a), np.int32(b)))
        assert found == pytest.approx(float(exact), rel=1e-6, abs=(name == "whole share") * 1.5)

    agrees()


def test_a_summary_of_large_counts_is_right_and_may_still_index():
    model = sq.CompartmentModel(
        initial=lambda p, step: {"S": 900_000, "I": 10_000, "stage": 1},
        flows={"out": sq.Flow("I", None, lambda p, x, step: 0.0)},
        observation=lambda p, x, step: dist.Poisson(x["I"]),
    )
    found = sq.smc(
        KEY, model, 1, 2, summary=lambda x: (x["S"] * x["I"], jnp.arange(5, 9)[x["stage"]])
    )
    np.testing.assert_allclose(np.ravel(found.summary), [9e9, 6], rtol=1e-6)


def test_a_models_own_functions_may_multiply_counts():
    def rate(x):
        return x["S"] * x["I"] / 1e9

    model = sq.ProcessModel(
        initial=lambda p, step: {"S": 900_000, "I": 10_000, "rate": 0.0},
        transition=lambda p, x, step: x | {"rate": rate(x)},
        observation=lambda p, x, step: dist.Normal(rate(x), 1e-3),
        n_substeps=2,
    )
    states, y = sq.simulate(KEY, model, 2)
    result = sq.smc(KEY, model, y, 2)
    ahead = sq.forecast(KEY, model, 1, state=result.state, filter=sq.smc).observation_mean
    predicted = sq.residuals(KEY, model, y, 2, filter=sq.smc).predicted
    np.testing.assert_allclose(np.hstack([states["rate"], y, ahead, predicted]), 9, atol=0.01)
    assert result.log_likelihood > 0
    form = sq.bootstrap(model).replace(report=lambda p, x: rate(x))
    np.testing.assert_allclose(sq.smc(KEY, form, y, 2).mean, 9, rtol=1e-5)
