import dataclasses
import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._support.driver import Driver
from sqmc_jax.inference.target.parameters import Space
from tests.helpers import AR1, KEY, Y, assert_mean, runs, with_params

PRIOR = {"phi": dist.Beta(2.0, 1.5)}


def exact_posterior():
    grid = (np.arange(400) + 0.5) / 400
    exact = jax.vmap(lambda phi: sq.kalman_smoother(with_params(AR1, phi=phi), Y))(grid)
    weights = np.exp(np.asarray(exact.log_likelihood, float)) * stats.beta.pdf(grid, 2, 1.5)
    weights /= weights.sum()
    return (
        weights @ grid,
        weights @ grid**2,
        weights @ exact.mean,
        weights @ (exact.mean**2 + exact.variance),
    )


def sample(n_blocks=4, **options):
    options = {"n_chains": 32, "keep_states": n_blocks > 1, "progress": False} | options
    return sq.pmmh(KEY, AR1, Y, 8, prior=PRIOR, n_blocks=n_blocks, **options)


@pytest.mark.parametrize("n_blocks", [pytest.param(1, marks=pytest.mark.slow), 4])
def test_eight_particles_give_the_exact_posterior(n_blocks):
    result, exact = sample(n_blocks, n_samples=2000, n_warmup=300), exact_posterior()
    phi = result.samples["phi"]
    assert phi.shape == (32, 2000) and (result.acceptance_rate > 0.1).all()
    assert_mean(phi.mean(axis=1), exact[0])
    assert_mean((phi**2).mean(axis=1), exact[1])
    if n_blocks > 1:
        assert_mean(result.states.mean(axis=1), exact[2])
        assert_mean((result.states**2).mean(axis=1), exact[3])
    stayed = ~result.accepted[:, 1:]
    assert (np.diff(result.log_likelihood)[stayed] == 0).all()


def test_a_continued_run_is_the_long_run_and_adapts_no_more():
    whole, first = sample(n_samples=50, n_warmup=30), sample(n_samples=20, n_warmup=30)
    rest = sample(n_samples=30, state=pickle.loads(pickle.dumps(first.state)))
    np.testing.assert_array_equal(
        np.hstack([first.samples["phi"], rest.samples["phi"]]), whole.samples["phi"]
    )
    np.testing.assert_array_equal(first.state.current.proposal, rest.state.current.proposal)
    with pytest.raises(ValueError, match="other data"):
        sq.pmmh(KEY, AR1, -Y, 8, prior=PRIOR, n_blocks=4, keep_states=True, state=first.state)
    with pytest.raises(ValueError, match="n_warmup was 30"):
        sample(n_warmup=100, state=first.state)


@pytest.mark.parametrize(("n_chunks", "n_kept"), [(1, 0), (300 // 25 + 1, 256)])
def test_ctrl_c_returns_the_draws_so_far(monkeypatch, n_chunks, n_kept):
    whole = sample(n_samples=400, n_warmup=300)
    turns = iter(range(1, 99))

    def press(*_):
        if next(turns) == n_chunks:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(Driver, "report", press)
        part = sample(n_samples=400, n_warmup=300)
    rest = sample(n_samples=400 - n_kept, state=part.state)
    assert part.interrupted and part.samples["phi"].shape == (32, n_kept)
    np.testing.assert_array_equal(
        np.hstack([part.samples["phi"], rest.samples["phi"]]), whole.samples["phi"]
    )


def test_arviz_reads_the_draws():
    result = sample(n_samples=200, n_warmup=300)
    data = result.to_arviz()
    np.testing.assert_array_equal(data.posterior["phi"], result.samples["phi"])
    assert data.posterior["states"].shape == (32, 200, 8) and float(arviz.rhat(data)["phi"]) < 1.3


def test_a_hopeless_start_is_an_error():
    model = AR1.replace(observation=lambda p, x, step: dist.Poisson(1.0))
    with pytest.raises(ValueError, match="no finite likelihood estimate"):
        sq.pmmh(KEY, model, Y, 4, prior=PRIOR, progress=False)


def test_the_kernel_runs_over_data_sets_and_rejects_impossible_estimates():
    model = AR1.replace(observation=lambda p, x, step: dist.Normal(x, jnp.sqrt(p["tau"])))

    def chain(key, y):
        kernel = sq.pmmh_kernel(model, y, 8, prior={"tau": dist.Normal(0.0, 9.0)})
        first = kernel.init(key, scale=3.0)
        advance = lambda state, key: (kernel.step(key, state)[0], state.params["tau"])  # noqa: E731
        return jax.lax.scan(advance, first, jax.random.split(key, 600))[1]

    quiet, loud = jax.jit(jax.vmap(chain))(jax.random.split(KEY), np.stack([Y / 9, 4 * Y]))
    assert quiet.min() > 0 and np.median(loud) > 3 * np.median(quiet)


def test_supports_give_the_scale_and_its_jacobian():
    prior = {
        "a": dist.Gamma(2.0),
        "b": dist.TruncatedNormal(high=1.0),
        "c": dist.Uniform(np.zeros(2), np.array([1.0, 3.0])),
        "d": dist.StudentT(3.0),
    }
    params = {"a": 2, "b": -1.0, "c": np.array([0.2, 2.0]), "d": 0.5}
    space = Space(AR1.replace(params=params), prior, {})
    position = space.position(params)

    def flat(position):
        return jnp.hstack(list(space.values(position).values()))

    np.testing.assert_allclose(flat(position), [2, -1, 0.2, 2, 0.5], rtol=1e-6)
    assert space.log_jacobian(position) == pytest.approx(
        np.linalg.slogdet(jax.jacfwd(flat)(position))[1], abs=1e-5
    )
    inside = jax.jit(space.is_inside)
    assert (
        inside(position)
        and not inside(position.at[2].set(40))
        and not inside(position.at[0].set(-200))
    )


@pytest.mark.slow
def test_warm_up_learns_very_different_scales():
    prior = {
        "a": dist.Normal(0.0, 1e-3),
        "b": dist.Normal(np.zeros(2), 5.0),
        "c": dist.Normal(2e4, 3e3),
    }
    model = with_params(AR1, a=0.0, b=np.ones(2), c=1e4)
    result = sq.pmmh(
        KEY, model, Y, 2, prior=prior, n_samples=4000, n_warmup=2000, n_chains=16, progress=False
    )
    assert_mean((result.samples["a"] ** 2).mean(axis=1) * 1e6, 1.0)
    assert_mean((result.samples["b"] ** 2).mean(axis=1), 25.0)
    assert_mean(result.samples["c"].mean(axis=1), 2e4)
    assert min(float(x.min()) for x in arviz.ess(result.to_arviz()).data_vars.values()) > 300


@pytest.mark.slow
def test_the_chosen_n_is_the_smallest_and_blocks_lower_it():
    model = sq.models.stochastic_volatility()
    y = sq.simulate(KEY, model, 400)[1]
    plain, blocked = (
        sq.choose_n_particles(KEY, model, y, variance=0.2, n_blocks=b) for b in (1, 16)
    )
    n = plain.n_particles
    assert plain.variances[n] <= 0.2 < plain.variances[n // 2] and blocked.n_particles < n
    assert blocked.variances[n // 2] < plain.variances[n // 2] / 10
    fresh = runs(lambda key: sq.log_likelihood(key, model, y, n), 200, seed=1).var()
    assert abs(np.log(fresh / plain.variances[n])) < 4 * np.sqrt(2 / 200 + 2 / 128)


def regression(size):
    """Its posterior is normal, with strongly correlated coefficients."""
    rng = np.random.default_rng(0)
    x = 0.6 * rng.normal(size=(30, size)) + 0.8 * rng.normal(size=(30, 1))
    model = sq.StateSpaceModel(
        params={"b": np.zeros(size)},
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: x,
        observation=lambda p, x, step: dist.Normal(step.inputs @ p["b"]),
    )
    exact = np.linalg.inv(x.T @ x + np.eye(size) / 100)
    return model, sq.Data(rng.normal(size=30), x), {"b": dist.Normal(np.zeros(size), 10.0)}, exact


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be trusted")
def test_warm_up_keeps_the_curvature_of_a_fit_and_outgrows_a_wrong_one(tmp_path):
    def spread(size, factor, **options):
        """Return the ratio of the longest to the shortest step, in units of the posterior."""
        model, data, prior, exact = regression(size)
        fitted = sq.fit(KEY, model, data, 2, prior=prior, progress=False)
        stretch = np.r_[factor, np.ones(size - 1)]
        fitted = dataclasses.replace(fitted, covariance=exact * np.outer(stretch, stretch))
        options |= {"prior": prior, "starts": fitted, "n_samples": 1, "progress": False}
        factors = sq.pmmh(KEY, model, data, 2, **options).state.current.proposal
        return np.linalg.cond(np.linalg.solve(np.linalg.cholesky(exact), factors)).max()

    kept = spread(10, 1.0, checkpoint=tmp_path / "run")
    assert kept < 2 and spread(10, 1.0, checkpoint=tmp_path / "run") == kept
    assert spread(2, 0.1) < 2
