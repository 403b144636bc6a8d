"""A unit's result never depends on the other units."""

import jax
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, with_params

MODEL = with_params(AR1, tau=sq.ByUnit({"a": 1.0, "b": 2.0, "c": 3.0}))
IN_SUBSTEPS = sq.ProcessModel(
    initial=lambda p, step: 0.0,
    transition=lambda p, x, step: dist.Normal(x, step.dt**0.5),
    observation=lambda p, x, step: dist.Normal(x),
    n_substeps=2,
)
CALLS = {
    "sqmc": lambda panel: sq.sqmc(KEY, MODEL, panel, 64),
    "simulate": lambda panel: sq.simulate(KEY, MODEL, panel),
    "residuals": lambda panel: sq.residuals(KEY, MODEL, panel, 64),
    "smooth": lambda panel: sq.smooth(KEY, MODEL, panel, 64),
    "smooth by a lag": lambda panel: sq.smooth(KEY, IN_SUBSTEPS, panel, 64),
    "kalman": lambda panel: sq.kalman_smoother(MODEL, panel),
}


class Towns(sq.Panel):
    pass


def assert_same(a, b):
    for x, y in zip(*map(jax.tree.leaves, (a, b)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_unit_alone_gives_what_it_does_among_others(call):
    whole = Towns({"a": Y[:7], "b": Y[:5], "c": Y})
    alone, among = call(sq.Panel({"b": Y[:5]})), call(whole)
    assert_same(alone.by_unit["b"], among.by_unit["b"])
    assert len(alone.to_frame(whole)) == 5
    state = getattr(among, "state", None)
    assert state is None or list(state) == ["a", "b", "c"]


def test_a_unit_that_enters_late_starts_afresh_while_the_others_go_on():
    state = sq.sqmc(KEY, MODEL, sq.Panel({"a": Y[:4]}), 64).state
    later = sq.sqmc(KEY, MODEL, sq.Panel({"a": Y[4:], "b": Y[4:]}), 64, state=state)
    whole = sq.sqmc(KEY, MODEL, sq.Panel({"a": Y, "b": Y[4:]}), 64)
    assert_same(later.log_likelihood, whole.log_likelihood)
    with pytest.warns(RuntimeWarning, match="start afresh"):
        sq.sqmc(KEY, MODEL, sq.Panel({"b": Y[4:]}), 64, state=state)
    with pytest.raises(ValueError, match="state has nothing for the panel's unit 'b'"):
        sq.forecast(KEY, MODEL, sq.Panel({"b": 2}), state=state)


def test_a_scenario_may_give_each_unit_its_own_value():
    state = sq.sqmc(KEY, MODEL, sq.Panel({"a": Y, "b": Y}), 64).state
    calm = {"sigma": sq.ByUnit({"a": 0.0, "b": 2.0, "c": 1.0}), "phi": 0.0}
    ahead = sq.forecast(KEY, MODEL, 1, state=state, change=lambda p: p | calm, n_paths=1024)
    np.testing.assert_allclose([x.variance[0] for x in ahead.by_unit.values()], [0, 4], rtol=0.02)
