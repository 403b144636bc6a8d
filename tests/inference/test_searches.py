"""What `fit` and `profile` do by themselves: starts, limits, the filter's size, and BHHH."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._support.checkpoint import Journal
from sqmc_jax.inference.fitting.objective import FilterObjective
from sqmc_jax.inference.fitting.problem import pose
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.inference.target.starts import positions_of
from tests.helpers import AR1, KEY, signal, with_params

EXACT = {"n_particles": 1, "filter": sq.smc, "progress": False}


TIMES = np.arange(1, 41)
TWO_TONES = np.random.default_rng(7).normal(size=40) + [1.2, 0.8] @ np.cos(
    np.outer([0.9, 0.6], TIMES)
)
TONE = signal(lambda p, step: dist.Normal(jnp.cos(p["w"] * step.time)), w=0.6)
GRID = np.linspace(0.5, 1, 2001)
HEIGHTS = stats.norm.logpdf(TWO_TONES, np.cos(GRID[:, None] * TIMES)).sum(axis=1)
WITHIN = {"bounds": {"w": (0.4, 1.1)}}


def test_starts_are_drawn_from_laws_within_the_bounds():
    model = signal(None, a=1.0, b=np.zeros(3), c={"x": 0.5, "y": 0.5}, d=2.0)
    space = Space(model, {}, {"a": (0, None), "b": (None, None), "c": (0, 1), "d": (None, None)})

    def starts(count=400, **given):
        return jax.vmap(space.values)(positions_of(KEY, space, model, given, count, "n_starts"))

    found = starts(a=dist.Normal(), b=dist.Uniform(2.0, 3.0), c=dist.Beta(2.0, 2.0))
    assert stats.kstest(found["a"], "halfnorm").pvalue > 1e-3 and np.all(found["d"] == 2)
    assert stats.kstest(found["b"].ravel() - 2, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(found["c"]["x"], found["c"]["y"])[0, 1]) < 4 / 400**0.5
    assert starts(None, a=dist.Normal())["a"].shape == (8,)
    assert starts(None, a=dist.Normal(), d=[1.0, 5.0])["d"].tolist() == [1, 5]
    with pytest.raises(ValueError, match="'a' starts at -.*not strictly inside"):
        starts(a=dist.Uniform(-2.0, -1.0))
    with pytest.raises(ValueError, match=r"starts\['b'\] gives the shape \(2,\)"):
        starts(b=dist.Normal(np.zeros(2)))
    with pytest.raises(ValueError, match="n_starts needs laws"):
        sq.fit(KEY, TONE, TWO_TONES, n_starts=4, **EXACT)


def test_starts_race_to_the_highest_of_several_tops(capsys, monkeypatch):
    monkeypatch.setattr(sq.inference.fitting.estimate, "_QUIET_SECONDS", 0)
    options = EXACT | WITHIN | {"progress": True, "starts": {"w": dist.Uniform(0.5, 1.0)}}
    result = sq.fit(KEY, TONE, TWO_TONES, n_starts=12, **options)
    assert result.converged and result.params["w"] == pytest.approx(
        GRID[HEIGHTS.argmax()], abs=1e-3
    )
    table = result.searches
    assert len(table) == 12 and table.stopped[int(result.best_start)] == "converged"
    assert set(table.stopped) <= {"converged", "reached a top", "could not catch up"}
    exact = stats.norm.logpdf(TWO_TONES, np.cos(np.outer(table.w, TIMES))).sum(axis=1)
    np.testing.assert_allclose(table.log_likelihood, exact, atol=1e-3)
    assert np.ptp(exact) > 5
    assert sum(len(line.get_xdata()) for line in sq.plots.searches(result, "w").lines) == 12
    assert max(line.get_ydata().max() for line in sq.plots.searches(result).lines) == 0
    shown = capsys.readouterr().err
    assert f"verdict, best {HEIGHTS.max():.2f}, about" in shown and "to gain" in shown


@pytest.mark.slow
def test_two_maxima_that_tie_in_a_noisy_race_are_both_finished_and_told_of():
    """The first series gives a up to its sign. The second makes 2 higher than -2, by 0.5."""
    model = sq.StateSpaceModel(
        params={"a": 1.0},
        initial=lambda p, step: dist.Normal(),
        transition=lambda p, x, step: dist.Normal(),
        observation=lambda p, x, step: dist.Normal(
            jnp.stack([x + p["a"] ** 2, p["a"]]), np.array([0.5, 10.0])
        ),
    )
    y = np.column_stack([4 + np.tile([-1.0, 1.0], 15), np.full(30, 0.42)])
    options = {"starts": {"a": [-1.5, 1.5]}, "filter": sq.smc, "progress": False}
    for key in jax.random.split(KEY, 8):
        with pytest.warns(UserWarning, match="start 0 ended about as high.* a at -[12]"):
            result = sq.fit(key, model, y, 32, **options)
        assert result.converged and abs(result.params["a"] - 2) < 0.05
        assert np.diff(result.searches.log_likelihood)[0] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("values", [GRID[::50], None])
def test_a_fit_moves_to_a_higher_top_that_its_profile_finds(values):
    # With no values the profile must come upon it by itself, so the fit starts on a shoulder.
    model, best = TONE, GRID[HEIGHTS.argmax()]
    if values is None:
        model = signal(
            lambda p, step: dist.Normal((p["w"] ** 2 - 1) ** 2 - p["w"] / 2, 4.4), w=-1.0
        )
        best = optimize.minimize_scalar(lambda w: (w**2 - 1) ** 2 - w / 2, (0.5, 1.5)).x
    y, options = (np.full(40, -1.0), {}) if values is None else (TWO_TONES, WITHIN)
    assert abs(sq.fit(KEY, model, y, **EXACT, **options).params["w"] - best) > 0.2
    found = sq.profile(KEY, model, y, name="w", values=values, **EXACT, **options)
    assert found.fit.converged and found.fit.params["w"] == pytest.approx(best, abs=0.02)
    assert found.interval[0] < best < found.interval[1]


def test_a_limit_that_held_only_at_the_start_is_dropped():
    season = np.cos(2 * np.pi * np.arange(120) / 12)
    y = (5 + 4 * season) * np.random.default_rng(2).normal(size=120)
    model = signal(lambda p, step: dist.Normal(0.0, p["a"] + p["b"] * step.inputs), a=1.0, b=0.0)
    exact = optimize.minimize(
        lambda v: -stats.norm.logpdf(y, 0, v[0] + v[1] * season).sum(), [5, 3]
    )
    result = sq.fit(KEY, model, sq.Data(y, inputs=season), **EXACT)
    assert result.converged and not result.on_bound and result.trace["a"][0, 0] == pytest.approx(1)
    np.testing.assert_allclose([result.params["a"], result.params["b"]], exact.x, rtol=0.01)


SAMPLE = np.random.default_rng(1).normal(3, 1, 30)
MEAN = signal(lambda p, step: dist.Normal(p["mu"]), mu=1.5)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"mu": (-1e9, 1e9)}},
        {"bounds": {"mu": (-1e12, None)}},
        {"bounds": {"mu": (-1e9, 10)}},
        {"prior": {"mu": dist.Uniform(-1e8, 1e10)}},
    ],
)
def test_very_wide_bounds_cost_no_digits(options):
    found = sq.profile(
        KEY, MEAN, SAMPLE, name="mu", values=np.linspace(2, 4, 9), **EXACT, **options
    )
    assert found.fit.converged and found.fit.params["mu"] == pytest.approx(SAMPLE.mean(), abs=0.01)
    assert found.fit.standard_errors["mu"] == pytest.approx(30**-0.5, rel=0.03)
    np.testing.assert_allclose(
        found.interval, stats.norm.interval(0.95, SAMPLE.mean(), 30**-0.5), 0.01
    )


def test_a_wide_bound_still_binds():
    model = signal(lambda p, step: dist.Normal(p["mu"], 1000.0), mu=1.5)
    result = sq.fit(KEY, model, 1000 * SAMPLE, bounds={"mu": (-1e9, 2000)}, **EXACT)
    assert result.converged and result.on_bound == ("mu",) and 1995 < result.params["mu"] <= 2000


def test_only_a_refusal_to_differentiate_counts_as_no_gradient():
    @jax.custom_jvp
    def faulty(x):
        return x

    faulty.defjvp(lambda x, dx: (x[0], dx[0] @ jnp.ones(3)))
    with pytest.raises(ValueError, match="matmul"):
        sq.fit(KEY, signal(lambda p, step: dist.Normal(faulty(p["mu"])), mu=1.5), SAMPLE, **EXACT)

    def looped(p, step):
        return dist.Normal(jax.lax.while_loop(lambda x: x > 100, lambda x: x / 2, p["mu"]))

    result = sq.fit(KEY, signal(looped, mu=1.5), SAMPLE, **EXACT)
    assert result.method == "iterated" and abs(result.params["mu"] - SAMPLE.mean()) < 0.01


def test_chains_start_about_a_fit_and_propose_by_its_curvature():
    inputs = np.column_stack([np.ones(30), 5e3 + 800 * np.random.default_rng(0).normal(size=30)])
    model = signal(lambda p, step: dist.Normal(step.inputs @ p["beta"], 40.0), beta=np.zeros(2))
    data = sq.Data(inputs @ [2e4, 0.03] + 40 * (SAMPLE - 3), inputs)
    fitted, prior = sq.fit(KEY, model, data, **EXACT), {"beta": dist.Normal(0.0, 1e6)}
    options = {"prior": prior, "starts": fitted, "n_warmup": 0, "n_chains": 16, "n_samples": 500}
    draws = sq.pmmh(KEY, model, data, **options, **EXACT).samples["beta"]
    white = linalg.cholesky(inputs.T @ inputs / 40**2)
    scores = (draws - np.linalg.lstsq(inputs, data.y)[0]) @ white.T
    assert 0.7 < scores[:, 0].std() < 2.5
    np.testing.assert_allclose(
        np.cov(scores.reshape(-1, 2).T), np.eye(2), atol=4 * (2 / 800) ** 0.5
    )
    with pytest.raises(ValueError, match="starts is a fit of"):
        sq.pmmh(KEY, MEAN, SAMPLE, prior={"mu": dist.Normal()}, starts=fitted, **EXACT)


def test_chains_start_off_a_bound_that_the_fit_is_on():
    fitted = sq.fit(KEY, MEAN, SAMPLE, bounds={"mu": (0, 2.8)}, **EXACT)
    options = {"prior": {"mu": dist.Uniform(0.0, 2.8)}, "n_warmup": 0, "n_samples": 1}
    with pytest.warns(RuntimeWarning, match="cannot be trusted"):
        first = sq.pmmh(KEY, MEAN, SAMPLE, starts=fitted, **options, **EXACT).samples["mu"]
    assert fitted.converged and fitted.on_bound == ("mu",)
    assert np.all((first > 1.5) & (first < 2.799))


@pytest.mark.slow
def test_a_noisy_filter_is_given_more_particles_or_else_an_honest_error():
    # The hidden part is new at each step, so y is a mixture of two normals. It cannot be twisted.
    model = sq.ConditionallyLinearModel(
        params={"mu": 0.0},
        initial=lambda p, step: dist.Bernoulli(0.5),
        transition=lambda p, x, step: dist.Bernoulli(0.5),
        linear_initial=lambda p, x, step: dist.Normal(),
        linear_transition=lambda p, x, z, step: dist.Normal(0 * z),
        observation=lambda p, x, z, step: dist.Normal(z + p["mu"] + 2.0 * x),
    )
    y = np.random.default_rng(0).normal(2, 1.7, 300)

    def exact(mu):
        return np.log(stats.norm.pdf(y[:, None], mu + np.array([0, 2]), 2**0.5).mean(axis=1)).sum()

    best = optimize.minimize_scalar(lambda mu: -exact(mu))
    options = {"filter": sq.smc, "method": "iterated"}
    result = sq.fit(KEY, model, y, 16, **options)
    assert (
        result.converged
        and result.n_particles > 16
        and exact(result.params["mu"]) > -best.fun - 0.3
    )
    with pytest.warns(UserWarning, match="needs more particles"):
        capped = sq.fit(KEY, model, y, 16, max_particles=16, **options)
    for found in (result, capped):
        assert (
            abs(found.log_likelihood - exact(found.params["mu"])) < 3 * found.log_likelihood_error
        )
    assert capped.n_particles == 16


@pytest.mark.slow
def test_particles_that_were_added_are_given_back_once_twisting_helps():
    problem, point = pose(AR1, SAMPLE, 8, None, None, sq.sqmc), np.array([0.7, 1.0, 0.2])
    objective = FilterObjective(
        problem, [0], 128, tuple(jax.devices()[:1]), Journal(None), lambda n: None
    )
    assert objective.grow(20.0) and objective.grow(10.0) and objective.n_particles == 128
    assert objective.twist(point, 0 * point, -np.inf, 5.0, eager=False)
    assert objective.n_particles == 8 and objective.sds_at(point[None], point)[0] < 0.1


@pytest.mark.slow
def test_many_parameters_from_random_starts_match_the_kalman_filter():
    random = np.random.default_rng(3)
    inputs = random.normal(size=(200, 6)) + random.normal(size=(200, 1))
    model = AR1.replace(
        params={"phi": 0.7, "sigma": 1.0, "tau": 0.7, "beta": np.arange(6.0)},
        initial=lambda p, step: dist.Normal(0.0, 2.0),
        transition=lambda p, x, step: dist.Normal(p["phi"] * x, p["sigma"]),
        observation=lambda p, x, step: dist.Normal(x + step.inputs @ p["beta"], p["tau"]),
    )
    data = sq.Data(sq.simulate(KEY, model, sq.Data(200, inputs))[1], inputs)
    bounds = {"phi": (-1, 1), "sigma": (0, None), "tau": (0, None), "beta": (None, None)}
    starts = {
        "phi": dist.Uniform(-0.5, 0.9),
        "tau": dist.LogNormal(),
        "beta": dist.Normal(0.0, 5.0),
    }
    result = sq.fit(KEY, model, data, 128, bounds=bounds, starts=starts, n_starts=3)

    @jax.jit
    def loss(v):
        own = with_params(model, beta=v[:6], phi=v[6], sigma=v[7], tau=v[8])
        return -sq.kalman_filter(own, data).log_likelihood

    found = jnp.asarray(result.to_frame().estimate)
    slope, hessian = jax.grad(loss)(found), jax.hessian(loss)(found)
    assert result.converged and slope @ np.linalg.solve(hessian, slope) / 2 < 0.1
    assert abs(result.log_likelihood + loss(found)) < 4 * result.log_likelihood_error + 1e-3
    exact = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(result.to_frame().standard_error, exact, rtol=0.1)


@pytest.mark.slow
def test_intervals_cover_in_repeated_simulation():
    model = AR1.replace(
        params={"mu": 1.0, "sd": 1.5},
        initial=lambda p, step: dist.Normal(),
        transition=lambda p, x, step: dist.Normal(0.5 * x),
        observation=lambda p, x, step: dist.Normal(p["mu"] + x, p["sd"]),
    )
    options, by_error, by_profile = {"bounds": {"mu": (None, None), "sd": (0, None)}}, [], []
    for key in jax.random.split(KEY, 40):
        found = sq.profile(
            key, model, sq.simulate(key, model, 40)[1], 64, "mu", level=0.8, **options
        )
        score = (found.fit.params["mu"] - 1) / found.fit.standard_errors["mu"]
        by_error.append(abs(score) < stats.norm.ppf(0.9))
        by_profile.append(found.interval[0] < 1 < found.interval[1])
    for covered in (by_error, by_profile):
        assert abs(np.mean(covered) - 0.8) < 3 * np.sqrt(0.16 / len(covered))
    assert np.mean(np.equal(by_error, by_profile)) > 0.9
