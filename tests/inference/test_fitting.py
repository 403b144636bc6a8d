import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg, optimize, stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.inference.fitting import search
from sqmc_jax.inference.fitting.intervals import interval_of
from sqmc_jax.inference.optimiser.objective import estimate_of
from tests.helpers import AR1, KEY, Y, with_params

FLOW = np.asarray(sq.datasets.nile())
NILE = sq.StateSpaceModel(
    params={"level": 1.0, "noise": 1.0, "unit": 1.0},
    initial=lambda p, step: dist.Normal(1000 / p["unit"], 300 / p["unit"]),
    transition=lambda p, x, step: dist.Normal(x, jnp.sqrt(p["level"])),
    observation=lambda p, x, step: dist.Normal(x, jnp.sqrt(p["noise"])),
)
UNBOUNDED = {"bounds": {"level": (None, None), "noise": (None, None)}}


@pytest.mark.slow
@pytest.mark.parametrize(("start", "unit"), [(1.0, 1.0), (1e8, 1.0), (1.0, 1e3)])
def test_nile_from_poor_starts_and_in_other_units(start, unit):
    model = with_params(NILE, level=start, noise=start, unit=unit)
    result = sq.fit(KEY, model, FLOW / unit, 256, **UNBOUNDED)
    exact = sq.kalman_filter(result.model, FLOW / unit).log_likelihood
    assert result.converged and exact - 100 * np.log(unit) > -639.257 - 0.02
    assert abs(result.log_likelihood - exact) < 4.5 * result.log_likelihood_error
    errors = [unit**2 * result.standard_errors[name] for name in ("noise", "level")]
    np.testing.assert_allclose(errors, [3151, 1275], rtol=0.1)
    assert result.aic == pytest.approx(4 - 2 * result.log_likelihood)
    assert result.trace["level"][0, 0] == pytest.approx(start, rel=1e-5)
    assert result.params["unit"] == unit and result.method == "gradient"


@pytest.mark.slow
def test_an_estimate_on_a_bound_is_reported_as_such():
    flow = 1000 + np.tile([100, -100], 50) * np.abs(np.random.default_rng(1).normal(size=100))
    result = sq.fit(KEY, NILE, flow, 256, **UNBOUNDED)
    assert result.converged and result.on_bound == ("level",) and result.params["level"] < 0.1
    assert result.standard_errors["noise"] == pytest.approx(flow.var() * 0.02**0.5, rel=0.1)
    table = result.to_frame()
    assert np.isnan(table.standard_error["level"]) and table.note["level"] == "on a bound"
    assert "on a bound" in str(result)


@pytest.mark.slow
def test_the_profile_interval_of_the_niles_level():
    found = sq.profile(
        KEY, with_params(NILE, level=1e4, noise=1e4), FLOW, 256, "level", **UNBOUNDED
    )
    np.testing.assert_allclose(found.interval, [249, 5959], rtol=0.05)
    for k in (0, -1):
        held = with_params(NILE, level=found.values[k], noise=found.params["noise"][k])
        exact = sq.kalman_filter(held, FLOW).log_likelihood
        assert found.log_likelihood[k] == pytest.approx(float(exact), abs=0.01)
    assert sq.plots.profile(found).get_xscale() == "log"
    assert len(sq.plots.fit_trace(found.fit, "noise").lines) == 1


@pytest.mark.parametrize("noise", [0.3, 1.0, 2.0])
def test_a_noisy_profiles_interval_keeps_its_coverage(noise):
    random, z, covered, widths = np.random.default_rng(0), np.linspace(-5, 5, 21), [], []
    for estimate in random.normal(size=1000):
        heights = -((z - estimate) ** 2) / 2 + noise * random.normal(size=len(z))
        low, high = interval_of(z, heights, np.full(len(z), noise), 0.95)[0]
        covered.append(low < 0 < high)
        widths.append(high - low)
    assert abs(np.mean(covered) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / len(covered))
    exact = interval_of(z, -(z**2) / 2, 0 * z, 0.95)[0]
    np.testing.assert_allclose(exact, stats.norm.interval(0.95), rtol=0.01)
    assert noise < 1 or np.median(widths) > exact[1] - exact[0]


@pytest.mark.parametrize("sd", [0.01, 0.5, 1.0, 3.0])
def test_the_log_likelihood_of_noisy_runs_is_within_its_stated_error(sd):
    runs = np.random.default_rng(0).normal(-(sd**2) / 2, sd, (2000, 32))
    values, errors = np.transpose([estimate_of(row) for row in runs])
    assert abs(values.mean()) < 0.2 * errors.mean()
    assert 0.9 < np.mean(np.abs(values) < 2 * errors) < 0.98


def test_runs_that_fail_or_have_a_long_lower_tail_are_not_overrated():
    assert estimate_of(np.array([-5.0, -np.inf] * 16))[0] == pytest.approx(-5 - np.log(2))
    assert estimate_of(np.full(32, -np.inf))[0] == -np.inf
    value, error = estimate_of(np.append(np.zeros(31), -50))
    assert abs(value - np.log(31 / 32)) < error


def regression_data(n_steps=80):
    random = np.random.default_rng(1)
    inputs = np.column_stack([np.ones(n_steps), 5e3 + 800 * random.normal(size=n_steps)])
    errors = list(itertools.accumulate(30 * random.normal(size=n_steps), lambda e, u: 0.7 * e + u))
    return inputs @ [2e4, 0.03] + errors, inputs


# With no noise on the observations the last error is known, so the state is not needed.
REGRESSION = sq.StateSpaceModel(
    params={"beta": np.zeros(2), "errors": {"phi": 0.0, "variance": 1.0}},
    initial=lambda p, step: 0.0,
    transition=lambda p, x, step: x,
    observation=lambda p, x, step: dist.Normal(
        step.inputs["now"] @ p["beta"]
        + (step.t > 0)
        * p["errors"]["phi"]
        * (step.inputs["y"] - step.inputs["before"] @ p["beta"]),
        jnp.sqrt(p["errors"]["variance"] / jnp.where(step.t > 0, 1, 1 - p["errors"]["phi"] ** 2)),
    ),
)


def lagged(y, inputs):
    return sq.Data(y, {"now": inputs, "before": np.roll(inputs, 1, 0), "y": np.roll(y, 1)})


def exact_regression(y, inputs):
    """Return the maximum and the coefficients' errors, by least squares for each phi."""

    def given(phi):
        root = np.linalg.cholesky(linalg.toeplitz(phi ** np.arange(len(y))) / (1 - phi**2))
        white, seen = np.linalg.solve(root, inputs), np.linalg.solve(root, y)
        variance = np.linalg.lstsq(white, seen)[1][0] / len(y)
        top = -len(y) / 2 * (1 + np.log(2 * np.pi * variance)) - np.log(np.diag(root)).sum()
        return top, np.sqrt(variance * np.diag(np.linalg.inv(white.T @ white)))

    return given(optimize.minimize_scalar(lambda phi: -given(phi)[0], bounds=(-0.99, 0.99)).x)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_badly_scaled_regression_with_nested_parameters_and_no_bounds():
    y, inputs = regression_data()
    top, errors = exact_regression(y, inputs)
    result = sq.fit(KEY, REGRESSION, lagged(y, inputs), 1, filter=sq.smc)
    assert result.converged and result.log_likelihood == pytest.approx(top, abs=0.01)
    np.testing.assert_allclose(result.standard_errors["beta"], errors, rtol=0.05)
    assert result.names == ["beta[0]", "beta[1]", "errors.phi", "errors.variance"]
    assert result.standard_errors["errors"]["phi"] ** 2 == pytest.approx(result.covariance[2, 2])

    twins = sq.fit(KEY, REGRESSION, lagged(y, np.ones_like(inputs)), 1, filter=sq.smc)
    assert twins.flat == ("beta[0]", "beta[1]") and "not identified" in str(twins)
    assert np.isnan(twins.standard_errors["beta"]).all()
    assert np.isfinite(twins.covariance[2:, 2:]).all()

    options = {"name": "beta[1]", "filter": sq.smc}
    values = result.params["beta"][1] + errors[1] * np.array([3.0, -1.0, 1.0, 2.0])
    with pytest.warns(UserWarning, match="reaches beyond the values"):
        found = sq.profile(KEY, REGRESSION, lagged(y, inputs), 1, values=values, **options)
    exact = [exact_regression(y - value * inputs[:, 1], inputs[:, :1])[0] for value in values]
    np.testing.assert_allclose(found.log_likelihood, exact, atol=0.02)
    np.testing.assert_allclose(found.params["beta"][:, 1], values, rtol=1e-5)
    assert np.isnan(found.interval[0]) and values[2] < found.interval[1] < values[0]


def test_ctrl_c_gives_the_best_so_far(monkeypatch):
    def interrupt(self, chunk, report=search.Fit._report):
        report(self, chunk)
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Fit, "_report", interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        result = sq.fit(KEY, REGRESSION, lagged(*regression_data()), 1, filter=sq.smc)
    assert result.interrupted and result.converged is False
    assert result.params["beta"][0] == result.trace["beta"][0, -1, 0] > 1e4


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_fixed_number_of_steps_is_judged_and_runs_under_jit():
    options = {"bounds": {"tau": (0, None)}, "filter": sq.smc, "starts": {"tau": [30.0, 50.0]}}
    with pytest.warns(UserWarning, match="has not converged.*Leave out n_steps"):
        result = sq.fit(KEY, AR1, Y, 64, n_steps=5, **options)
    assert result.converged is False and result.objective.shape == (2, 5)
    traced = jax.jit(lambda key: sq.fit(key, AR1, Y, 64, n_steps=5, **options))(KEY)
    assert traced.converged is None and traced.best_start == result.best_start == 0
    np.testing.assert_allclose(traced.trace["tau"], result.trace["tau"], rtol=1e-5)
    assert traced.log_likelihood == pytest.approx(float(result.log_likelihood), abs=1e-4)


SIZE, REPORTS = 25, [2, 2, 5, 4, 7, 5, 4, np.nan, 3, 1, 2, 0]
SIR = sq.CompartmentModel(
    params={"contact": 0.05, "recovery": 3.0},
    initial=lambda p, step: {"S": SIZE - 3, "I": 3},
    flows={
        "infection": sq.Flow("S", "I", lambda p, x, step: p["contact"] * (x["I"] + 0.5) / SIZE),
        "recovery": sq.Flow("I", None, lambda p, x, step: p["recovery"]),
    },
    observation=lambda p, x, step: dist.Binomial(x["I"], 0.6),
)


def forward_algorithm(contact, recovery):
    counts = np.arange(SIZE + 1)
    law, total = np.outer(counts == SIZE - 3, counts == 3) * 1.0, 0.0
    stay = stats.binom.pmf(counts, counts[:, None], np.exp(-recovery))
    chances = -np.expm1(-contact * (counts + 0.5) / SIZE)
    caught = stats.binom.pmf(counts[:, None, None], counts[:, None], chances)
    for y in REPORTS:
        moved = np.zeros_like(law)
        for new in counts:
            moved[: SIZE + 1 - new, new:] += ((law * caught[new]) @ stay)[new:, : SIZE + 1 - new]
        law = moved * (1 if np.isnan(y) else stats.binom.pmf(y, counts, 0.6))
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


@pytest.mark.slow
def test_iterated_filtering_takes_an_outbreak_from_a_start_where_the_filter_dies():
    exact = optimize.minimize(
        lambda z: -forward_algorithm(*np.exp(z)), [0, -1], method="Nelder-Mead"
    )
    result = sq.fit(KEY, SIR, REPORTS, 256)
    assert result.method == "iterated" and result.converged and result.n_skipped[0] > 0
    assert forward_algorithm(*map(float, result.params.values())) > -exact.fun - 0.03
    passes = (float(result.trace[name][0, 48:60].mean()) for name in result.params)
    assert forward_algorithm(*passes) > -exact.fun - 0.2
    with pytest.raises(TypeError, match="would be biased"):
        sq.fit(KEY, SIR, REPORTS, 256, method="gradient")


@pytest.mark.slow
@pytest.mark.unoptimised
def test_iterated_filtering_finds_a_parameter_that_only_sets_the_start():
    model = AR1.replace(params={**AR1.params, "first": 0.0}, initial=lambda p, step: p["first"])
    y = np.append([6.0, 5.0, 3.5], Y)

    def loss(z):
        return -float(sq.kalman_filter(with_params(model, first=z[0], phi=z[1]), y).log_likelihood)

    options = {"bounds": {"first": (None, None), "phi": (-1, 1)}, "assess": False}
    result = sq.fit(KEY, model, y, 512, method="iterated", n_steps=80, **options)
    best = optimize.minimize(loss, [5, 0.5], method="Nelder-Mead")
    assert loss([result.params["first"], result.params["phi"]]) < best.fun + 0.1
    assert result.converged is None and result.trace["first"].shape == (1, 80)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="method must be one of"):
        sq.fit(KEY, AR1, Y, 4, method="newton")
    with pytest.raises(ValueError, match="optimizer has no effect"):
        sq.fit(KEY, AR1, Y, 4, method="iterated", optimizer=optax.sgd(0.1))
    with pytest.raises(ValueError, match="'beta.0.', 'beta.1.'.*got 'beta'"):
        sq.profile(KEY, REGRESSION, lagged(*regression_data()), 1, "beta")
    with pytest.raises(ValueError, match="level must lie between"):
        sq.profile(KEY, AR1, Y, 4, "phi", level=95)


@pytest.mark.slow
def test_map_from_several_starts_with_another_optimiser():
    def loss(phi):
        return -float(
            sq.kalman_filter(with_params(AR1, phi=phi), Y).log_likelihood
        ) - stats.beta.logpdf(phi, 2, 4)

    mode = optimize.minimize_scalar(loss, bounds=(0.01, 0.99)).x
    options = {"prior": {"phi": dist.Beta(2.0, 4.0)}, "starts": {"phi": [0.05, 0.9]}}
    result = sq.fit(KEY, AR1, Y, 256, optimizer=optax.sgd(0.3), n_steps=100, **options)
    assert result.trace["phi"].shape == result.objective.shape == (2, 100)
    np.testing.assert_allclose(result.trace["phi"][:, 0], [0.05, 0.9], rtol=1e-5)
    np.testing.assert_allclose([result.params["phi"], *result.trace["phi"][:, -1]], mode, atol=0.01)


@pytest.mark.slow
def test_an_optimiser_with_a_line_search():
    result = sq.fit(
        KEY, AR1, [2.0], 64, bounds={"tau": (0, None)}, optimizer=optax.lbfgs(), n_steps=30
    )
    assert result.params["tau"] == pytest.approx(np.sqrt(3), abs=0.05)
