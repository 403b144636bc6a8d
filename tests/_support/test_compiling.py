"""Other people's objects as model functions, data that changes, and JAX's switches."""

import dataclasses
import types
from decimal import Decimal
from functools import partial

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from flax import linen
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.contents import _is_installed
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y

pytestmark = pytest.mark.unoptimised

GLOBAL = 1.0


@compiled(0)
def call(function):
    return jnp.asarray(function(), float)


class Holder:
    __slots__ = ("value",)
    shared = 0.0

    def read(self):
        return self.value + self.shared


def holder(value):
    made = Holder()
    made.value = value
    return made


HOLDERS = {
    "dict": ({"a": [1.0]}, lambda h: h["a"][0], lambda h: h["a"].__setitem__(0, 2.0)),
    "array": (np.ones(3), lambda h: jnp.sum(h) - 2, lambda h: h.__setitem__(1, 2.0)),
    "frame": (pd.DataFrame({"a": [1.0]}), lambda h: h["a"][0], lambda h: h.__setitem__("a", 2.0)),
    "space": (types.SimpleNamespace(a=1.0), lambda h: h.a, lambda h: setattr(h, "a", 2.0)),
    "slot": (holder(1.0), Holder.read, lambda h: setattr(h, "value", 2.0)),
    "class": (holder(1.0), Holder.read, lambda h: setattr(Holder, "shared", 1.0)),
    "global": (None, lambda h: GLOBAL, lambda h: globals().update(GLOBAL=2.0)),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_change_in_what_a_function_holds_is_seen(name):
    held, read, change = HOLDERS[name]
    function = partial(read, held)
    assert call(function) == call(function) == 1
    change(held)
    assert call(function) == 2
    Holder.shared = 0.0


def import_nnx():
    """It reads JAX's private names, so it may not import on the newest."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def test_a_change_in_a_flax_parameter_is_seen():
    held = import_nnx().Param(jnp.ones(()))
    function = partial(lambda h: h[...], held)
    assert call(function) == call(function) == 1
    held.set_value(jnp.array(2.0))
    assert call(function) == 2


DAYS = pd.date_range("2024-01-01", periods=2)
TABLES = [
    pd.DataFrame({"day": DAYS, "zoned": DAYS.tz_localize("UTC"), "month": DAYS.to_period("M")}),
    pd.DataFrame({"band": pd.cut([1, 5], 2), "price": [Decimal("1.5"), None]}, DAYS.to_period()),
    pd.Series(DAYS - DAYS[0], DAYS.tz_localize("Asia/Tokyo")),
    pl.DataFrame({"day": list(DAYS.date), "name": ["a", "b"], "price": [Decimal(1), Decimal(2)]}),
]


@pytest.mark.parametrize("table", TABLES)
def test_a_table_of_any_types_is_traced_once(table):
    traces = []

    def function():
        return len(traces.append(1) or traces) + 0 * len(table)

    assert call(function) == call(function) == 1


def test_an_array_changed_in_place_costs_no_other_program_its_cache():
    array, traces = np.ones(3), []
    others = jax.jit(lambda: traces.append(1) or jnp.sum(array))
    others()

    def function():
        return jnp.sum(array)

    for value in (1, 2, 1):
        array[:] = value
        assert call(function) == jax.jit(lambda: 1 * call(function))() == 3 * value
    others()
    assert len(traces) == 1


def test_a_package_outside_site_packages_is_not_taken_for_the_users(tmp_path):
    (tmp_path / "tools-1.0.dist-info").mkdir()
    assert _is_installed(f"{tmp_path}/tools/laws/normal.py", "tools.laws.normal")
    assert _is_installed(f"{tmp_path}/src/jax/_src/api.py", "jax._src.api")
    assert not _is_installed(f"{tmp_path}/mine/model.py", "mine.model")


def test_a_function_that_counts_its_calls_is_traced_once_for_each_value():
    held = {"calls": 0, "value": 1.0}

    def function():
        held["calls"] += 1
        return held["value"]

    assert [call(function), call(function), held["calls"]] == [1, 1, 1]
    held["value"] = 2.0
    assert [call(function), call(function), held["calls"]] == [2, 2, 2]


def test_a_global_with_the_name_of_an_attribute_causes_no_new_trace(monkeypatch):
    calls = []

    def function():
        return len(calls.append(1) or calls) + (0).real

    for value in (1, 2):
        monkeypatch.setitem(globals(), "real", value)
        assert call(function) == 1


def test_every_algorithm_sees_new_data_in_a_closure():
    seen = {"shift": 0.0}
    model = AR1.replace(initial=lambda p, step: dist.Normal(seen["shift"], 1e-3))

    def estimate(key):
        return sq.simulate(key, model, 1)[0][0]

    def means():
        return [
            sq.smc(KEY, model, 1, 4).mean[0],
            sq.kalman_filter(model, 1).mean[0],
            sq.replicate(KEY, estimate, 2, progress=False)[0],
        ]

    np.testing.assert_allclose(means(), 0, atol=0.01)
    seen["shift"] = 5.0
    np.testing.assert_allclose(means(), 5, atol=0.01)


@pytest.mark.slow
def test_samplers_see_new_data_in_a_closure():
    seen, prior = np.zeros(1), dist.Normal()
    model = AR1.replace(observation=lambda p, x, step: dist.Normal(p["phi"] - seen[0], 1.0))
    options = {"prior": {"phi": prior}, "filter": sq.smc}

    def log_likelihood(x):
        return dist.Normal(x).log_prob(seen[0])

    for seen[0] in (2.0, -2.0):
        tempered = sq.temper(KEY, prior, log_likelihood, 1024, filter=sq.smc).mean
        draws = sq.pmmh(KEY, model, [0.0], 1, progress=False, **options).samples["phi"]
        mode = sq.fit(KEY, model, [0.0], 1, **options).params["phi"]
        np.testing.assert_allclose([tempered, draws.mean(), mode], seen[0] / 2, atol=0.15)


class EquinoxLaw(equinox.Module):
    scale: jax.Array

    def __call__(self, p, x, step):
        return dist.Normal(x, self.scale)


def flax_law(scale):
    nnx = import_nnx()

    class FlaxLaw(nnx.Module):
        def __init__(self, scale):
            self.scale = nnx.Param(scale)

        def __call__(self, p, x, step):
            return dist.Normal(x, self.scale[...])

    return FlaxLaw(scale)


class LinenLaw(linen.Module):
    @linen.compact
    def __call__(self, p, x, step):
        return dist.Normal(x, self.param("scale", lambda key: jnp.ones(())))


@dataclasses.dataclass
class PlainLaw:
    scale: float

    def __call__(self, p, x, step):
        return dist.Normal(x, self.scale)


@pytest.mark.parametrize(
    "build", [EquinoxLaw, flax_law, PlainLaw, lambda s: LinenLaw().bind({"params": {"scale": s}})]
)
def test_modules_and_unhashable_objects_are_model_functions(build):
    model = AR1.replace(observation=build(jnp.array(2.0)))
    exact = stats.norm.logpdf(1, 0, np.sqrt(5))
    run = jax.jit(lambda m: sq.sqmc(KEY, sq.bootstrap(m), [1.0], 64).log_likelihood)
    assert run(model) == pytest.approx(exact, abs=0.01)
    assert sq.kalman_filter(model, [1.0]).log_likelihood == pytest.approx(exact, abs=1e-5)


def test_a_modules_weights_have_a_gradient():
    def estimate(law):
        return sq.log_likelihood(KEY, AR1.replace(observation=law), [1.0], 1024)

    slope = jax.jit(jax.grad(estimate))(EquinoxLaw(jnp.array(2.0))).scale
    assert slope == pytest.approx(-2 / 5 + 2 / 25, abs=0.005)


def products(function):
    model = PLANE.replace(transition=lambda p, x, step: dist.Normal(p["transition_matrix"] @ x))
    text = jax.jit(function).trace(model).lower(lowering_platforms=("cuda",)).as_text()
    return ["HIGHEST" in line for line in text.splitlines() if "dot_general" in line]


@pytest.mark.parametrize(
    "function",
    [
        lambda model: jax.grad(sq.log_likelihood, 1)(KEY, model, PLANE_DATA, 8),
        lambda model: sq.smooth(KEY, model, PLANE_DATA, 8),
        lambda model: sq.simulate(KEY, model, PLANE_DATA),
        lambda model: sq.kalman_smoother(model, PLANE_DATA),
    ],
)
def test_matrix_products_keep_full_precision_on_a_gpu(function):
    assert set(products(function)) == {True}


def test_the_users_choice_of_precision_stands():
    with jax.default_matmul_precision("bfloat16"):
        assert False in products(lambda model: sq.simulate(KEY, model, PLANE_DATA))


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.slow
@pytest.mark.on_newest
def test_everything_traces_under_strict_promotion(strict):
    laws = [dist.Gamma(np.ones(2), 2), dist.Beta(1, 2), dist.StudentT(3), dist.Poisson(2)]
    laws += [dist.Binomial(np.ones((2, 1)), np.full(3, 0.5)), dist.NegativeBinomial2(2, 3)]
    laws += [dist.TruncatedNormal(low=0), dist.Categorical([0.5, 0.5]), dist.Shifted(laws[3], 0.5)]
    gamma = AR1.replace(transition=lambda p, x, step: dist.Gamma(p["phi"] + x**2))

    def everything(key):
        result = sq.sqmc(key, sq.guided(PLANE), PLANE_DATA, 100, history=True)
        ahead = sq.forecast(key, PLANE, sq.Data(2, np.ones(2)), state=result.state)
        kernel = sq.pmmh_kernel(AR1, Y, 4, prior={"phi": dist.Beta(2, 2)}, n_blocks=2)
        batch = jax.vmap(lambda key: sq.log_likelihood(key, sq.models.sir(), [1, 2], 100))
        return [
            result.history.quantiles([0.5]),
            ahead.quantiles([0.5]),
            result.state.weights,
            kernel.step(key, kernel.init(key))[0].position,
            batch(jax.random.split(key)),
            jax.grad(sq.log_likelihood, 1)(key, gamma, Y, 4).params,
            jax.grad(sq.log_likelihood, 1)(key, sq.models.diffusion_volatility(), Y, 4).params,
            jax.grad(lambda m: sq.kalman_smoother(m, PLANE_DATA).mean.sum())(PLANE).params,
            sq.smooth(key, AR1, Y, 4, n_paths=2).paths,
            sq.fit(key, AR1, Y, 4, bounds={"phi": (0, 1)}, n_steps=2).params,
            sq.qmc.hilbert_encode(sq.qmc.hilbert_decode(jnp.arange(4)[:, None], 2, 2), 2),
            sq.qmc.brownian_increments(sq.qmc.sobol(key, 200, 2), 2),
            [law.log_prob(law.sample(key)) for law in laws],
        ]

    assert len(jax.jit(everything).trace(KEY).lower().out_info) == 13


@pytest.mark.slow
def test_drivers_run_under_strict_promotion(strict):
    prior = {"phi": dist.Beta(2, 2)}
    draws = sq.pmmh(KEY, AR1, Y, 4, prior=prior, n_samples=5, n_warmup=5, progress=False)
    assert draws.samples["phi"].shape == (4, 5)
    assert abs(sq.temper(KEY, dist.Normal(), lambda x: -(x**2), 64).mean) < 0.2
    assert sq.choose_n_particles(KEY, AR1, Y, n_runs=8, max_particles=64, variance=0.02)
    assert sq.compare(KEY, {"a": jax.random.normal}, 4, progress=False).rows["a"].gain.value == 1
