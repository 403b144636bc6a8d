import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy import special, stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.inference.sequential.filters import Filters
from tests.helpers import AR1, KEY, Y, assert_mean, with_params

pytestmark = pytest.mark.unoptimised
SERIES = np.append(Y, [2.2, 3.1, 2.4, 5.5, 3.0, 2.0, 2.6, 0.4])
PRIOR = {"phi": dist.Uniform(-1.0, 1.0), "sigma": dist.LogNormal(-0.5, 0.5)}
OPTIONS = {"prior": PRIOR, "n_samples": 256, "progress": False}


def by_quadrature(y, tau=1.0):
    """Return the log-evidence and the posterior means of phi and sigma by step, over Kalman."""
    levels = (np.arange(400) + 0.5) / 400
    phi, sigma = np.meshgrid(2 * levels - 1, stats.lognorm.ppf(levels, 0.5, scale=np.exp(-0.5)))
    mean, variance, total, rows = 0.0, 1.0, 0 * phi, []
    for value in y:
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, np.sqrt(variance + tau**2))
            gain = variance / (variance + tau**2)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        weights = special.softmax(total)
        log_evidence = special.logsumexp(total) - np.log(total.size)
        rows.append([log_evidence, np.sum(weights * phi), np.sum(weights * sigma)])
        mean, variance = phi * mean, phi**2 * variance + sigma**2
    return np.array(rows)


def by_step(result):
    return np.column_stack([np.cumsum(result.log_increments), *result.mean.values()])


def test_evidence_and_means_match_quadrature_at_every_step():
    results = [sq.smc2(jax.random.key(k), AR1, SERIES, 32, **OPTIONS) for k in range(16)]
    assert_mean([by_step(result) for result in results], by_quadrature(SERIES), 5, floor=2e-3)
    last = results[-1]
    assert last.weights @ last.samples["phi"] == pytest.approx(last.mean["phi"][-1])
    assert np.nanmin(last.acceptance_rate) > 0.15
    drawn = last.to_arviz().posterior["phi"]
    assert drawn.shape == (1, 256) and abs(drawn.mean() - last.mean["phi"][-1]) < 0.02


def test_two_stretches_give_what_one_long_run_gives():
    whole = sq.smc2(KEY, AR1, SERIES, 32, **OPTIONS)
    state = pickle.loads(pickle.dumps(sq.smc2(KEY, AR1, SERIES[:9], 32, **OPTIONS).state))
    rest = sq.smc2(KEY, AR1, SERIES[9:], 32, state=state, **OPTIONS)
    assert rest.log_evidence == pytest.approx(whole.log_evidence, abs=1e-4)
    np.testing.assert_allclose(rest.mean["phi"], whole.mean["phi"][9:], atol=1e-4)
    with pytest.raises(ValueError, match="other fixed params"):
        sq.smc2(KEY, with_params(AR1, tau=2.0), SERIES[9:], 32, state=state, **OPTIONS)
    with pytest.raises(ValueError, match="n_samples was 256"):
        sq.smc2(KEY, AR1, SERIES[9:], 32, state=state, prior=PRIOR, n_samples=10)


@pytest.mark.slow
def test_noisy_filters_grow_or_the_user_is_told():
    sharp, options = with_params(AR1, tau=0.7), OPTIONS | {"filter": sq.smc, "memory_budget": 2**20}
    results = [sq.smc2(jax.random.key(k), sharp, SERIES, 8, **options) for k in range(8)]
    assert min(result.n_particles for result in results) > 8
    assert_mean([by_step(result)[-1] for result in results], by_quadrature(SERIES, 0.7)[-1], 6)
    with pytest.warns(RuntimeWarning, match="raise max_particles"):
        sq.smc2(KEY, sharp, SERIES, 8, max_particles=8, **options)


@pytest.mark.slow
def test_a_vague_prior_is_tempered_and_failed_filters_get_no_weight():
    model = AR1.replace(
        params={"centre": np.zeros(2)},
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: x,
        observation=lambda p, x, step: dist.TruncatedNormal(p["centre"], 0.1, high=p["centre"]),
    )
    options = OPTIONS | {"prior": {"centre": dist.Uniform(-50.0, 50.0)}, "filter": sq.smc}
    results = [sq.smc2(jax.random.key(k), model, [[3.0, -7.0]], 1, **options) for k in range(12)]
    assert_mean([result.log_evidence for result in results], -2 * np.log(100), 5)
    means = [result.mean["centre"][0] for result in results]
    assert_mean(means, np.array([3, -7]) + 0.1 * np.sqrt(2 / np.pi), 5)
    assert (results[0].samples["centre"][results[0].weights > 0] >= [3, -7]).all()
    with pytest.raises(ValueError, match="every filter failed at step 1"):
        sq.smc2(KEY, model, [[3.0, -7.0], [60.0, 0.0]], 1, **options)


def test_a_population_that_loses_the_posterior_is_spoken_of():
    model = AR1.replace(
        params={"high": 1.0},
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: x,
        observation=lambda p, x, step: dist.Uniform(p["high"] - 1, p["high"]),
    )

    def run(law):
        return sq.smc2(KEY, model, [0.0], 1, **OPTIONS | {"prior": {"high": law}, "filter": sq.smc})

    with warnings.catch_warnings(action="error"):
        assert run(dist.Uniform(0.0, 4.0)).log_evidence == pytest.approx(np.log(1 / 4), abs=0.5)
    with pytest.warns(RuntimeWarning, match="at step 0 it rested on about . of its 256 values"):
        run(dist.Uniform(0.0, 64.0))
    with pytest.warns(
        RuntimeWarning, match="draws of 'high' are too large or too small for float32"
    ):
        run(dist.Gamma(0.01, 0.01))


def test_what_cannot_be_run_is_refused():
    class Flat:
        def log_prob(self, x):
            return 0 * x

    with pytest.raises(TypeError, match="use guided"):
        sq.smc2(KEY, sq.twisted(AR1), Y, 4, prior=PRIOR)
    with pytest.raises(TypeError, match="prior..phi.. cannot be drawn from"):
        sq.smc2(KEY, AR1, Y, 4, prior={"phi": Flat()}, progress=False)
    with pytest.raises(ValueError, match="memory_budget is too small"):
        sq.smc2(KEY, AR1, Y, 4096, prior=PRIOR, memory_budget=1000)


def test_the_clouds_stay_on_the_devices_until_the_end(monkeypatch):
    def spy(self, members, *args, usual=Filters.extend):
        kinds.add(isinstance(members.path.particles, jax.Array))
        return usual(self, members, *args)

    kinds = set()
    monkeypatch.setattr(Filters, "extend", spy)
    result = sq.smc2(KEY, AR1, Y, 16, **OPTIONS)
    assert kinds == {True}
    assert not any(isinstance(x, jax.Array) for x in jax.tree.leaves(result.state))
