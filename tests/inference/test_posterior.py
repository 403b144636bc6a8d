"""`posterior`, against exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random, vmap
from scipy import special, stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._support.driver import Driver
from sqmc_jax.inference.posterior import importance
from sqmc_jax.inference.posterior.mixture import fit_mixture
from sqmc_jax.inference.posterior.weights import pareto_k
from tests.helpers import KEY, signal

MODEL = sq.StateSpaceModel(
    params={"mean": 0.0, "sd": 0.5},
    initial=lambda p, step: dist.Normal(),
    transition=lambda p, x, step: dist.Normal(0.7 * x, p["sd"]),
    observation=lambda p, x, step: dist.Normal(x + p["mean"], 0.5),
)
PRIOR = {"mean": dist.Normal(0.0, 5.0), "sd": dist.LogNormal(0.0, 1.0)}
Y = 2 + np.cumsum(np.random.default_rng(3).normal(size=20)) / 2
QUIET = {"progress": False}
pytestmark = pytest.mark.optimised


def exact(*series):
    """Return by quadrature the log-evidence, the moments, and each node's weight and params."""
    mean, log_sd = (x.ravel() for x in np.meshgrid(np.linspace(-3, 6, 91), np.linspace(-5, 2, 71)))
    params = {"mean": mean, "sd": np.exp(log_sd)}
    terms = stats.norm.logpdf(mean, 0, 5) + stats.norm.logpdf(log_sd) + np.log(0.1 * 0.1)
    for y in series:
        terms += vmap(lambda p, y=y: sq.kalman_filter(MODEL.replace(params=p), y).log_likelihood)(
            params
        )
    weights = special.softmax(terms := np.asarray(terms, float))
    means = {name: weights @ x for name, x in params.items()}
    sds = {name: np.sqrt(weights @ (x - means[name]) ** 2) for name, x in params.items()}
    return special.logsumexp(terms), means, sds, weights, params


def assert_exact(result, *series):
    evidence, means, sds, *_ = exact(*series)
    assert (
        result.converged and abs(result.log_evidence - evidence) < 4.5 * result.log_evidence_error
    )
    for name, row in result.to_frame().iterrows():
        assert abs(row["mean"] - means[name]) < 4 * sds[name] / result.ess**0.5
        assert row["sd"] == pytest.approx(sds[name], rel=5 / result.ess**0.5)


@pytest.fixture(scope="module")
def found():
    return sq.posterior(KEY, MODEL, Y, prior=PRIOR, **QUIET)


def test_from_the_prior_it_gives_the_exact_posterior_and_evidence(found):
    assert_exact(found, Y)
    assert found.ess >= 1000 and found.pareto_k < 0.7 and found.log_evidence_error < 0.02
    assert "log-evidence" in str(found) and len(str(found).splitlines()) == 4
    assert found.to_arviz().posterior["sd"].shape == (1, round(found.ess))
    assert sq.plots.posterior(found).shape == (2, 2)


@pytest.mark.slow
def test_the_error_of_the_evidence_is_the_real_error():
    runs = [
        sq.posterior(random.key(k), MODEL, Y, prior=PRIOR, n_samples=300, **QUIET)
        for k in range(40)
    ]
    scores = (np.array([x.log_evidence for x in runs]) - exact(Y)[0]) / [
        x.log_evidence_error for x in runs
    ]
    # They follow Student's law with some 20 degrees of freedom, whose sd is 1.05.
    assert abs(scores.mean()) < 4 / 40**0.5 and abs(scores.std() - 1.05) < 4 / 80**0.5


def test_an_update_is_cheaper_and_exact_for_new_and_revised_rows(found):
    later = np.append(Y + 0.3 * (np.arange(20) > 15), [3.0, 2.5])
    updated = sq.posterior(KEY, MODEL, later, prior=PRIOR, previous=found, **QUIET)
    assert_exact(updated, later)
    assert updated.n_runs < found.n_runs
    assert_exact(sq.posterior(KEY, MODEL, Y - 3, prior=PRIOR, previous=found, **QUIET), Y - 3)


@pytest.mark.slow
def test_a_fit_is_a_start_and_few_particles_are_twisted():
    fitted = sq.fit(KEY, MODEL, Y, 64, prior=PRIOR, **QUIET)
    result = sq.posterior(KEY, MODEL, Y, 4, prior=PRIOR, starts=fitted, **QUIET)
    assert result.is_twisted and result.n_particles == 4
    assert_exact(result, Y)


def test_states_and_forecasts_have_the_parameters_uncertainty(found):
    *_, weights, params = exact(Y)
    at_each = vmap(lambda p: sq.kalman_smoother(MODEL.replace(params=p), np.append(Y, np.nan)))(
        params
    )
    mean = weights @ np.asarray(at_each.mean)
    variance = weights @ np.asarray(at_each.variance + (at_each.mean - mean) ** 2)
    smoothed = sq.smooth(KEY, MODEL, Y, 64, posterior=found, n_paths=3)
    np.testing.assert_array_less(
        abs(smoothed.mean - mean[:-1]), 4.5 * np.sqrt(2 * variance[:-1] / 1000)
    )
    np.testing.assert_allclose(smoothed.variance, variance[:-1], rtol=4.5 * np.sqrt(6 / 1000))
    assert smoothed.paths.shape == (3, 20) and list(smoothed.to_frame(Y)) == [
        "mean",
        "variance",
        "q0.05",
        "q0.5",
        "q0.95",
    ]
    band = sq.plots.mean_band(smoothed, times=sq.Data(Y)).collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(float(smoothed.quantiles[:, 2].max()))
    ahead = sq.forecast(KEY, MODEL, 1, posterior=found)
    assert abs(ahead.mean[0] - mean[-1]) < 4.5 * np.sqrt(2 * variance[-1] / 1000)


def test_the_other_samplers_draws_serve_the_smoother(found):
    chains = sq.pmmh(KEY, MODEL, Y, 64, prior=PRIOR, **QUIET)
    a, b = (sq.smooth(KEY, MODEL, Y, 64, posterior=x) for x in (found, chains))
    np.testing.assert_array_less(abs(a.mean - b.mean), 4.5 * np.sqrt(a.variance / 150))


def test_two_far_modes_get_their_exact_shares():
    model = signal(lambda p, step: dist.Normal(p["a"] ** 2, 0.5), a=1.0)
    result = sq.posterior(KEY, model, [9.0] * 4, prior={"a": dist.Normal(1.0, 3.0)}, **QUIET)
    grid = np.linspace(-6, 6, 24_001)
    terms = 4 * stats.norm.logpdf(9, grid**2, 0.5) + stats.norm.logpdf(grid, 1, 3) + np.log(5e-4)
    assert result.converged and result.n_particles == 1
    assert abs(result.log_evidence - special.logsumexp(terms)) < 4.5 * result.log_evidence_error
    share = special.softmax(terms) @ (grid > 0)
    assert abs(result.weights @ (result.samples["a"] > 0) - share) < 4 * 0.5 / result.ess**0.5


# The eight schools of Rubin (1981).
EFFECTS, ERRORS = (
    np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
)


@pytest.mark.slow
def test_a_funnel_is_exact_or_else_it_says_so(recwarn):
    model = signal(
        lambda p, step: dist.Normal(p["effects"], ERRORS), spread=1.0, effects=np.zeros(8)
    )
    prior = dist.Joint(
        spread=dist.LogNormal(1.0, 1.0), effects=lambda p: dist.Normal(jnp.zeros(8), p["spread"])
    )
    result = sq.posterior(KEY, model, EFFECTS[None], prior=prior, **QUIET)
    grid = np.linspace(-6, 6, 1201)
    terms = stats.norm.logpdf(EFFECTS, 0, np.hypot(ERRORS, np.exp(grid)[:, None])).sum(axis=1)
    terms += stats.norm.logpdf(grid, 1) + np.log(0.01)
    weights, logs = special.softmax(terms), np.log(result.samples["spread"])
    sd = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert result.converged == (not recwarn)
    assert abs(result.log_evidence - special.logsumexp(terms)) < 4.5 * result.log_evidence_error
    assert abs(result.weights @ logs - weights @ grid) < 4.5 * sd / result.ess**0.5


@pytest.mark.slow
def test_thirty_parameters_are_exact():
    x = np.random.default_rng(0).normal(size=(40, 30))
    y = x @ np.linspace(-1, 1, 30) + np.random.default_rng(1).normal(size=40)
    model = signal(lambda p, step: dist.Normal(step.inputs @ p["beta"]), beta=np.zeros(30))
    result = sq.posterior(KEY, model, sq.Data(y, x), prior={"beta": dist.Normal()}, **QUIET)
    evidence = stats.multivariate_normal(cov=np.eye(40) + x @ x.T).logpdf(y)
    covariance = np.linalg.inv(np.eye(30) + x.T @ x)
    assert (
        result.converged and abs(result.log_evidence - evidence) < 4.5 * result.log_evidence_error
    )
    error = result.weights @ result.samples["beta"] - covariance @ x.T @ y
    np.testing.assert_array_less(abs(error), 4.5 * np.sqrt(np.diag(covariance) / result.ess))


def test_where_the_weights_are_poor_it_goes_on_by_tempering(monkeypatch):
    monkeypatch.setattr(importance, "IMPORTANCE", importance.ImportanceSettings(poor=2))
    result = sq.posterior(KEY, MODEL, Y, prior=PRIOR, n_samples=500, **QUIET)
    assert result.method == "tempering" and np.isnan(result.pareto_k)
    assert_exact(result, Y)


def test_a_filter_that_is_too_noisy_gets_a_warning():
    model = sq.ConditionallyLinearModel(  # which cannot be twisted
        params={"mu": 0.0},
        initial=lambda p, step: dist.Normal(),
        transition=lambda p, x, step: dist.Normal(),
        linear_initial=lambda p, x, step: dist.Normal(0.0, 0.1),
        linear_transition=lambda p, x, z, step: dist.Normal(0 * z, 0.1),
        observation=lambda p, x, z, step: dist.Normal(z + x + p["mu"], 0.1),
    )
    with pytest.warns(RuntimeWarning, match="has not converged.*use more particles"):
        result = sq.posterior(KEY, model, Y, 2, prior={"mu": dist.Normal()}, n_samples=100, **QUIET)
    assert not result.converged and "NOT converged" in str(result)


@pytest.mark.slow
def test_a_panel_with_shared_parameters_has_its_evidence_and_one_with_its_own_goes_to_pmmh():
    panel = sq.Panel({"a": Y, "b": Y[:12] + 0.5})
    shared = sq.posterior(KEY, MODEL, panel, prior=PRIOR, **QUIET)
    assert_exact(shared, Y, Y[:12] + 0.5)
    assert sq.forecast(KEY, MODEL, 2, posterior=shared).by_unit["b"].mean.shape == (2,)
    own = MODEL.replace(params={"mean": sq.ByUnit(2.0), "sd": 0.5})
    result = sq.posterior(
        KEY, own, panel, 32, prior={"mean": PRIOR["mean"]}, n_samples=300, **QUIET
    )
    grid = np.linspace(-3, 6, 181)
    at = vmap(lambda m: sq.kalman_filter(MODEL.replace(params={"mean": m, "sd": 0.5}), Y))(grid)
    weights = special.softmax(np.asarray(at.log_likelihood) + stats.norm.logpdf(grid, 0, 5))
    row = result.to_frame().loc["mean[a]"]
    assert result.method == "pmmh" and result.converged and result.ess >= 300
    assert abs(row["mean"] - weights @ grid) < 4 * row["sd"] / 300**0.5
    assert sq.smooth(KEY, own, panel, 32, posterior=result).by_unit["b"].mean.shape == (12,)


def test_ctrl_c_gives_the_draws_so_far_and_a_checkpoint_goes_on(found, tmp_path, monkeypatch):
    options, counts, report = (
        {"prior": PRIOR, "checkpoint": tmp_path / "run"} | QUIET,
        [],
        Driver.report,
    )

    def counting(self, count, note):
        counts.append(count)
        if sum(counts) > most:
            raise KeyboardInterrupt
        report(self, count, note)

    monkeypatch.setattr(Driver, "report", counting)
    most = found.n_runs - 300
    with pytest.warns(UserWarning, match="interrupted"):
        part = sq.posterior(KEY, MODEL, Y, **options)
    assert part.interrupted and not part.converged and 0 < part.ess < found.ess
    counts.clear()
    whole = sq.posterior(KEY, MODEL, Y, **options)
    assert sum(counts) < found.n_runs / 3 and whole.log_evidence == found.log_evidence


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": {"mean": 1.0}}, "starts must be what fit gave"),
        ({"previous": 3}, "previous must be what posterior gave"),
        ({"n_samples": 0}, "n_samples must be at least 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sq.posterior(KEY, MODEL, Y, prior=PRIOR, **options)


def test_a_posterior_of_other_parameters_or_with_no_likelihood_is_refused(found):
    with pytest.raises(ValueError, match="previous is a posterior of"):
        sq.posterior(KEY, MODEL, Y, prior={"sd": PRIOR["sd"]}, previous=found)
    model = signal(lambda p, step: dist.Uniform(p["a"] - 1, p["a"] + 1), a=50.0)
    with pytest.raises(ValueError, match="had a likelihood above zero"):
        sq.posterior(KEY, model, [50.0], prior={"a": dist.Normal()}, **QUIET)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail_is_found(shape):
    draws = stats.genpareto(shape).rvs(40_000, random_state=0)
    assert abs(pareto_k(np.log(draws)) - shape) < 4 * (1 + shape) / 600**0.5


def test_a_mixture_draws_from_its_own_density_and_parts_two_modes():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3000, 3)) + np.outer(generator.random(3000) < 0.3, [9, 0, 0])
    mixture = fit_mixture(x, np.zeros(3000))
    assert sorted(round(part.centre[0]) for part in mixture.parts[:-1]) == [0, 9]
    drawn = mixture.draw(generator, 8192)
    ratios = np.exp(stats.norm.logpdf(drawn).sum(axis=1) - mixture.log_density(drawn))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 8192**0.5
