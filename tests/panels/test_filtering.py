import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.panels.stacks import PAID, bind_panel
from tests.helpers import AR1, KEY, Y, assert_mean, assert_unbiased, runs, with_params
from tests.panels.subjects import MODEL, PANEL, SERIES, TAUS, exact

slow = pytest.mark.slow
TOTAL = sum(float(exact(name).log_likelihood) for name in PANEL)


def test_the_product_is_unbiased_and_like_units_are_independent():
    twins = sq.Panel({**SERIES, "twin": Y})
    model = with_params(AR1, tau=sq.ByUnit({**TAUS, "twin": 1.0}))
    result = runs(lambda key: sq.smc(key, model, twins, 32), 2000)
    assert_unbiased(result.log_likelihood, TOTAL + exact("a").log_likelihood)
    a, twin = (result.by_unit[name].log_likelihood for name in ("a", "twin"))
    assert abs(np.corrcoef(a, twin)[0, 1]) < 4.5 / 2000**0.5
    assert result.by_unit["b"].mean.shape == (2000, 5)


def test_each_unit_has_its_own_result_whichever_others_are_there():
    result = pickle.loads(pickle.dumps(sq.sqmc(KEY, MODEL, PANEL, 512, quantiles=[0.5])))
    assert result.log_likelihood == pytest.approx(TOTAL, abs=0.05)
    for name in PANEL:
        np.testing.assert_allclose(result.by_unit[name].mean, exact(name).mean, atol=0.03)
    others = sq.Panel({"long": np.zeros(100), "b": SERIES["b"], "a": Y})
    model = with_params(AR1, tau=sq.ByUnit({"a": 1.0, "b": 0.7, "long": 2.0}))
    again = sq.sqmc(KEY, model, others, 512, quantiles=[0.5])
    for name in "ab":
        assert again.by_unit[name].log_likelihood == result.by_unit[name].log_likelihood
    table = result.to_frame(PANEL)
    assert table.index.names == ["unit", "time"] and len(table) == 17
    np.testing.assert_array_equal(table.loc["b"]["q0.5"], result.by_unit["b"].quantiles[:, 0])


def test_a_run_goes_on_from_its_state():
    model = with_params(AR1, tau=sq.ByUnit({"a": 1.0, "b": 0.7}))
    head, tail = (sq.Panel({"a": Y[a], "b": -Y[b]}) for a, b in [np.s_[:3, :1], np.s_[3:, 1:5]])
    later = sq.smc(KEY, model, tail, 64, state=sq.smc(KEY, model, head, 64).state)
    whole = sq.smc(KEY, MODEL, PANEL, 64).by_unit
    both = whole["a"].log_likelihood + whole["b"].log_likelihood
    assert later.log_likelihood == pytest.approx(float(both), abs=1e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_gradient_has_an_entry_for_each_unit():
    found = runs(lambda key: jax.grad(lambda m: sq.log_likelihood(key, m, PANEL, 256))(MODEL), 16)
    truth = jax.grad(lambda m: sq.kalman_filter(m, PANEL).log_likelihood)(MODEL).params
    assert_mean(found.params["phi"], truth["phi"], floor=0.01)
    for name in PANEL:
        assert_mean(found.params["tau"][name], truth["tau"][name], floor=0.01)


def test_padding_that_is_paid_for_at_most_doubles_the_work():
    panel = sq.Panel({n: np.zeros(n) for n in (2, 3, 13, 24, 25, 500, 700)})
    stacks = bind_panel(AR1, panel, PAID)[1]
    rooms = [len(stacks.stacks[place.stack].data) for place in stacks.places]
    assert all(n <= room <= 2 * n for n, room in zip(panel, rooms, strict=True))
    assert len(stacks.stacks) == 4 and len(bind_panel(AR1, panel)[1].stacks) == 2


def test_a_panel_lowers_for_a_gpu():
    run = jax.jit(lambda key: sq.log_likelihood(key, MODEL, PANEL, 256))
    assert "while" in run.trace(KEY).lower(lowering_platforms=("cuda",)).as_text()


def drift(p, x, step):
    return dist.Normal(x + step.inputs * step.dt, p["sd"] * jnp.sqrt(step.dt))


def test_units_have_their_own_times_substeps_and_covariates():
    model = sq.ProcessModel(
        params={"sd": sq.ByUnit({"a": 0.5, "b": 1.0})},
        initial=lambda p, step: 0.0,
        transition=drift,
        observation=lambda p, x, step: dist.Normal(x),
        max_dt=0.5,
    )
    a = sq.Data([None] * 3, sq.Covariates([0, 9], [1.0, 1.0]), [1, 2.5, 3])
    b = sq.Data([None] * 2, sq.Covariates([0, 1, 2, 4], [2.0] * 4), [2, 4])
    result = sq.sqmc(KEY, model, sq.Panel({"a": a, "b": b}), 1024).by_unit
    np.testing.assert_allclose([*result["a"].mean, *result["b"].mean], [1, 2.5, 3, 4, 8], atol=0.02)
    np.testing.assert_allclose([result[x].variance[-1] for x in "ab"], [0.75, 4], rtol=0.05)


@slow
def test_each_unit_gets_a_policy_of_its_own():
    panel = sq.Panel({"a": Y, "b": -Y[:7]})
    model = with_params(AR1, tau=sq.ByUnit({"a": 0.05, "b": 0.7}))
    form, truth = sq.twisted(model, panel), sq.kalman_filter(model, panel)
    assert form.policy["b"].method == "laplace"
    for own in (form, sq.twisted(model)):
        found = sq.log_likelihood(KEY, own, panel, 4)
        assert found == pytest.approx(float(truth.log_likelihood), abs=0.01)
    alone = with_params(form, tau=0.7)
    found = sq.log_likelihood(KEY, alone, sq.Panel({"b": -Y[:7]}), 4)
    assert found == pytest.approx(float(truth.by_unit["b"].log_likelihood), abs=0.01)
    for data, match in [({"b": Y[:7]}, "unit 'b'.*other data"), ({"c": Y}, "unit 'c'.*no policy")]:
        with pytest.raises(ValueError, match=match):
            sq.sqmc(KEY, alone, sq.Panel(data), 4)
    with pytest.raises(ValueError, match="those of a panel"):
        sq.sqmc(KEY, alone, Y, 4)


def test_faults_name_the_unit():
    for match, model, data in [
        (r"params\['tau'\] is a ByUnit", MODEL, Y),
        ("nothing for the panel's unit 'c'", MODEL, sq.Panel({**SERIES, "c": Y})),
        ("unit 7: .*scale", with_params(AR1, tau=sq.ByUnit({**TAUS, 7: -1.0})), PANEL),
        ("make a panel", AR1, [sq.Data(Y), sq.Data(Y)]),
    ]:
        with pytest.raises((TypeError, ValueError), match=match):
            sq.sqmc(KEY, model, data, 16)
    boxed = AR1.replace(observation=lambda p, x, step: dist.Uniform(x - 9, x + 9))
    days = pd.date_range("2024-01-01", periods=2)
    panel = sq.Panel({"ok": Y, "lost": pd.Series([0, 99.0], days), "too": pd.Series([0, 50], days)})
    with pytest.warns(RuntimeWarning, match=r"unit 'lost' \(and likewise 'too'\).*2024-01-02"):
        result = sq.smc(KEY, boxed, panel, 16)
    assert result.log_likelihood == -np.inf and np.isfinite(result.by_unit["ok"].log_likelihood)
    for call in (
        lambda: sq.smc2(KEY, MODEL, PANEL, 8, prior={}),
        lambda: sq.conditional_smc(KEY, MODEL, PANEL, 8, None),
        lambda: sq.choose_n_particles(KEY, AR1, PANEL),
    ):
        with pytest.raises(TypeError, match="one series"):
            call()
