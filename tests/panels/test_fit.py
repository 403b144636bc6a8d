import pickle

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY, signal, with_params

slow = pytest.mark.slow
EXACT = {"n_particles": 1, "filter": sq.smc, "progress": False}
RANDOM = np.random.default_rng(3)


# Lines with one slope, at times that differ between the units, so that it is tied to their levels.
LENGTHS = {"a": 6, "b": 12, "c": 30, "d": 9}
LINES = {x: 50 * n + 0.3 * np.arange(1, n + 1) + RANDOM.normal(size=n) for x, n in LENGTHS.items()}
LINE = signal(
    lambda p, step: dist.Normal(p["level"] + p["slope"] * step.time, p["sd"]),
    level=sq.ByUnit(0.0),
    slope=0.0,
    sd=5.0,
)


def least_squares():
    y, times = np.concatenate([*LINES.values()]), [np.arange(1, n + 1) for n in LENGTHS.values()]
    x = np.column_stack([np.repeat(np.eye(4), [*LENGTHS.values()], axis=0), np.concatenate(times)])
    beta, squares = np.linalg.lstsq(x, y)[:2]
    return beta, squares[0] / len(y), np.linalg.inv(x.T @ x), len(y)


def test_shared_and_own_parameters_match_least_squares_from_a_poor_start_with_no_bounds():
    fitted = sq.fit(KEY, LINE, sq.Panel(LINES), **EXACT)
    beta, variance, inverse, n = least_squares()
    errors, p = np.sqrt(variance * np.diag(inverse)), pickle.loads(pickle.dumps(fitted.params))
    assert fitted.converged and fitted.names[:2] == ["level[a]", "level[b]"]
    assert np.all(np.abs([*p["level"].values, p["slope"]] - beta) < 0.1 * errors)
    found = fitted.standard_errors
    np.testing.assert_allclose([*found["level"].values, found["slope"]], errors, rtol=0.05)
    assert found["sd"] == pytest.approx((variance / 2 / n) ** 0.5, rel=0.05)
    assert fitted.covariance[0, 2] == pytest.approx(variance * inverse[0, 2], rel=0.1)
    top = -n / 2 * np.log(2 * np.pi * np.e * variance)
    assert fitted.aic == pytest.approx(12 - 2 * top, abs=0.05)


@pytest.mark.parametrize(("name", "place"), [("level[b]", 1), ("slope", 4)])
def test_a_profile_holds_one_units_own_parameter_or_a_shared_one(name, place):
    beta, variance, inverse, n = least_squares()
    found = sq.profile(KEY, LINE, sq.Panel(LINES), name=name, **EXACT)
    width = np.sqrt(n * variance * inverse[place, place] * np.expm1(stats.chi2.ppf(0.95, 1) / n))
    np.testing.assert_allclose(found.interval, beta[place] + [-width, width], atol=0.03 * width)
    assert found.to_frame().index.name == name


COUNTS = {"a": [3, 5, 4, 2], "zeros": [0, 0, 0], "unseen": [None, None], "one": [7]}
RATE = signal(lambda p, step: dist.Poisson(p["rate"]), rate=sq.ByUnit(1.0))


def test_a_unit_on_a_bound_or_with_nothing_to_say_spoils_no_other(tmp_path):
    options = {"bounds": {"rate": (0, None)}, "checkpoint": tmp_path / "run", **EXACT}
    fitted = sq.fit(KEY, RATE, sq.Panel(COUNTS), **options)
    assert fitted.converged
    assert (fitted.on_bound, fitted.flat) == (("rate[zeros]",), ("rate[unseen]",))
    rate, errors = fitted.params["rate"], fitted.standard_errors["rate"]
    np.testing.assert_allclose([rate["a"], rate["one"], rate["zeros"]], [3.5, 7, 0], atol=0.05)
    np.testing.assert_allclose([errors["a"], errors["one"]], [0.875**0.5, 7**0.5], rtol=0.05)
    assert repr(sq.fit(KEY, RATE, sq.Panel(COUNTS), **options)) == repr(fitted)
    with pytest.raises(ValueError, match="other data"):
        sq.fit(KEY, RATE, sq.Panel({**COUNTS, "one": [8]}), **options)


def test_a_shared_parameter_may_be_on_its_bound_or_unused():
    def law(p, step):
        return dist.Poisson(p["rate"] + p["extra"] * step.inputs)

    model = signal(law, rate=sq.ByUnit(1.0), extra=1.0, unused=2.0)
    panel = sq.Panel({"a": sq.Data([5, 1, 6, 2], [0, 1, 0, 1]), "b": sq.Data([9, 4, 8], [0, 1, 0])})
    fitted = sq.fit(KEY, model, panel, bounds=dict.fromkeys(model.params, (0, None)), **EXACT)
    assert fitted.converged and (fitted.on_bound, fitted.flat) == (("extra",), ("unused",))
    errors = fitted.standard_errors["rate"].values
    np.testing.assert_allclose(errors, np.sqrt([3.5 / 4, 7 / 3]), rtol=0.05)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore:.*outside the support")
def test_a_unit_whose_filter_fails_is_named():
    panel, options = sq.Panel({"a": COUNTS["a"], "bad": [2, -1]}), {"max_particles": 1, **EXACT}
    with pytest.warns(UserWarning, match="fails for unit 'bad'"):
        fitted = sq.fit(KEY, RATE, panel, bounds={"rate": (0, None)}, **options)
    assert not fitted.converged and fitted.params["rate"]["a"] == pytest.approx(3.5, abs=0.05)


def test_a_joint_prior_shrinks_the_units_and_starts_are_drawn_for_each():
    model = signal(lambda p, step: dist.Normal(p["level"]), level=sq.ByUnit(0.0), mean=0.0)
    prior = dist.Joint(mean=dist.Normal(), level=lambda x: dist.Normal(x["mean"]))
    panel, starts = sq.Panel({"a": [1.0], "b": [2.0], "c": [6.0]}), {"level": dist.Normal()}
    fitted = sq.fit(KEY, model, panel, prior=prior, starts=starts, n_starts=2, **EXACT)
    assert fitted.params["mean"] == pytest.approx(1.8, abs=0.02) and len(fitted.searches) == 2
    np.testing.assert_allclose(fitted.params["level"].values, [1.4, 1.9, 3.9], atol=0.02)
    backwards = dist.Joint(level=dist.Normal(), mean=lambda x: dist.Normal(x["level"]))
    with pytest.raises(ValueError, match="cannot depend on a ByUnit"):
        sq.fit(KEY, model, panel, prior=backwards, **EXACT)


HIDDEN = sq.StateSpaceModel(
    params={"phi": 0.3, "sigma": 2.0, "mean": sq.ByUnit(0.0)},
    initial=lambda p, step: dist.Normal(),
    transition=lambda p, x, step: dist.Normal(p["phi"] * x, p["sigma"]),
    observation=lambda p, x, step: dist.Normal(
        p["mean"] + x + jnp.sum(p.get("beta", 0.0) * step.inputs)
    ),
)
BOUNDS = {"phi": (-1, 1), "sigma": (0, None), "mean": (None, None)}


def hidden_panel(n_units, n_steps, n_inputs=1):
    inputs = np.random.default_rng(0).normal(size=(n_units, n_steps, n_inputs))
    truth = with_params(HIDDEN, phi=0.7, sigma=0.8, mean=sq.ByUnit(dict(enumerate(range(n_units)))))
    y = sq.simulate(KEY, truth, sq.Panel({k: sq.Data(None, x) for k, x in enumerate(inputs)}))[1]
    return sq.Panel({k: sq.Data(y[k], x) for k, x in enumerate(inputs)})


def assert_at_the_maximum(fitted, panel, loss, rtol=None):
    start, unravel = jax.flatten_util.ravel_pytree(fitted.params)

    def cost(x):
        return -sq.kalman_filter(fitted.model.replace(params=unravel(x)), panel).log_likelihood

    both = jax.jit(jax.value_and_grad(cost))
    best = optimize.minimize(lambda x: [np.asarray(v, float) for v in both(x)], start, jac=True)
    assert both(start)[0] - best.fun < loss
    if rtol:
        steps = 0.01 * np.eye(len(start))
        curvature = np.array([both(best.x + x)[1] - both(best.x - x)[1] for x in steps]) / 0.02
        errors = np.sqrt(np.diag(np.linalg.inv(curvature)))
        np.testing.assert_allclose(fitted.to_frame()["standard_error"], errors, rtol=rtol)
        assert abs(fitted.log_likelihood + best.fun) < loss + 4 * fitted.log_likelihood_error


@slow
@pytest.mark.on_newest
def test_hidden_states_reach_the_kalman_maximum():
    panel = hidden_panel(6, 40)
    fitted = sq.fit(KEY, HIDDEN, panel, 256, bounds=BOUNDS, progress=False)
    assert fitted.converged
    assert_at_the_maximum(fitted, panel, 0.1, rtol=0.1)


@slow
def test_many_own_parameters_are_fitted_by_bhhh():
    panel, model = hidden_panel(3, 120, 5), with_params(HIDDEN, beta=sq.ByUnit(np.ones(5)))
    fitted = sq.fit(KEY, model, panel, 256, bounds=BOUNDS | {"beta": (None, None)}, progress=False)
    assert fitted.converged and fitted.names[6] == "beta[1][1]"
    assert_at_the_maximum(fitted, panel, 0.3, rtol=0.15)


@slow
@pytest.mark.parametrize(("method", "n_steps"), [("gradient", 400), ("iterated", 120)])
@pytest.mark.filterwarnings("ignore:fit has not converged")
def test_a_set_number_of_steps_gets_near(method, n_steps):
    panel, options = hidden_panel(6, 40), {"method": method, "n_steps": n_steps, "progress": False}
    assert_at_the_maximum(sq.fit(KEY, HIDDEN, panel, 256, bounds=BOUNDS, **options), panel, 2.0)
