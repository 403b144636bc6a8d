"""The places where a filter can be extended, and the functions that may stand for one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filters.wrappers import as_filter
from tests.helpers import AR1, KEY, Y


def lattice(key, n, dim):
    steps = jnp.array([pow(37, k, n) for k in range(dim)])
    return (jnp.arange(n)[:, None] * steps % n / n + jax.random.uniform(key, (dim,))) % 1


def estimates(filter, n, n_runs, model=AR1, data=Y):
    keys = jax.random.split(KEY, n_runs)
    run = partial(sq.log_likelihood, model=model, data=data, n_particles=n, filter=filter)
    return np.asarray(jax.jit(jax.vmap(run))(keys), float)


@pytest.mark.parametrize(
    ("filter", "function"),
    [(sq.Filter(), sq.sqmc), (sq.Filter("random", "systematic", 0.5), sq.smc)],
    ids=["sqmc", "smc"],
)
def test_the_usual_filters_are_filters(filter, function):
    assert as_filter(function) == filter
    assert filter(KEY, AR1, Y, 64).log_likelihood == function(KEY, AR1, Y, 64).log_likelihood


@pytest.mark.optimised
@pytest.mark.parametrize(
    "filter",
    [
        sq.Filter(lattice),
        sq.Filter(lattice, ess_threshold=0.5),
        sq.Filter(lattice, "stratified"),
        sq.Filter("sobol", "systematic", 0.5),
    ],
    ids=["lattice", "seldom", "stratified", "sobol"],
)
def test_any_points_and_scheme_give_an_unbiased_likelihood(filter):
    ratios = np.exp(estimates(filter, 8, 40_000) - float(sq.kalman_filter(AR1, Y).log_likelihood))
    assert abs(ratios.mean() - 1) < min(4 * ratios.std() / np.sqrt(len(ratios)), 0.05)


def test_a_lattice_whose_first_coordinate_picks_the_ancestor_beats_random_points():
    assert 3 * estimates(sq.Filter(lattice), 128, 64).std() < estimates(sq.smc, 128, 64).std()


@pytest.mark.parametrize("points", [lattice, "sobol"], ids=["lattice", "sobol"])
def test_particles_that_keep_their_places_get_unrelated_points(points):
    walk = sq.models.local_level(level_variance=1.0)
    filter = sq.Filter(points, "systematic", ess_threshold=0)
    x = filter(KEY, walk, 3, 1024, history=True).history.particles
    assert abs(np.corrcoef(np.diff(x, axis=0) > 0)[0, 1]) < 4 / 32
    ahead = sq.forecast(
        KEY, AR1, 1, state=(last := sq.sqmc(KEY, AR1, Y, 1024).state), filter=filter
    )
    wanted = sq.forecast(KEY, AR1, 1, state=last).variance
    np.testing.assert_allclose(ahead.variance, wanted, rtol=4 * np.sqrt(2 / 1024))


def test_a_filter_serves_the_other_algorithms():
    own, exact = sq.Filter(lattice), sq.kalman_smoother(AR1, Y)
    smoothed = sq.smooth(KEY, AR1, Y, 256, filter=own)
    np.testing.assert_allclose(smoothed.mean, exact.mean, atol=4 / np.sqrt(256))
    panel = sq.Panel({"a": Y, "b": Y})
    assert abs(own(KEY, AR1, panel, 256).log_likelihood - 2 * exact.log_likelihood) < 0.3
    assert own._identity(AR1, Y, 8) != sq.Filter(lambda *x: 1 - lattice(*x))._identity(AR1, Y, 8)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ("halton", "'sobol', 'random' or a function"),
        (lambda key, n, dim: lattice(key, n, dim).T, r"must return an array of shape \(8, 2\)"),
        (lambda key, n, dim: lattice(key, n, dim) + 0.5, "between 0 and 1"),
    ],
    ids=["name", "shape", "range"],
)
def test_wrong_points_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        sq.Filter(points)(KEY, AR1, Y, 8)


def test_points_that_ignore_the_key_get_a_warning():
    with pytest.warns(UserWarning, match="same values with every key"):
        sq.Filter(lambda key, n, dim: lattice(KEY, n, dim))(KEY, AR1, Y, 64)


def test_one_program_runs_any_span_of_the_steps():
    whole, scan = sq.smc(KEY, AR1, Y, 512), as_filter(sq.smc)._scan_for(AR1, Y, 512)
    until = jax.jit(lambda end: scan.run(KEY, bind(AR1, Y).prepare(), span=(0, end)))
    for end in (1, 5, 8):
        wanted = np.where(np.arange(8) < end, whole.log_increments, 0)
        np.testing.assert_allclose(until(end).log_increments, wanted, atol=1e-5)


def doubled(key, model, data, n):
    return sq.smc(jax.random.fold_in(key, 1), model, data, 2 * n, resampling="residual")


def test_the_filter_behind_any_wrapper_is_found():
    compiled = jax.jit(doubled, static_argnums=3)
    compiled(KEY, AR1, Y, 4)
    wanted = sq.Filter("random", "residual", 0.5)._scan_for(AR1, Y, 8)
    assert [as_filter(x)._scan_for(AR1, Y, 4) for x in (doubled, compiled)] == [wanted] * 2
    seldom = as_filter(partial(sq.sqmc, ess_threshold=0.3, history=True))
    assert seldom._scan_for(AR1, Y, 8) == sq.Filter(ess_threshold=0.3)._scan_for(AR1, Y, 8)
    for other in (lambda *_: None, lambda key, model, *rest: sq.smc(key, sq.twisted(model), *rest)):
        with pytest.raises(TypeError, match="must call sqmc or smc on the model as it is"):
            as_filter(other)._scan_for(AR1, Y, 4)


def test_any_function_with_a_likelihood_may_be_the_filter():
    def exact(key, model, data, n):
        return sq.kalman_filter(model, data)

    wanted = sq.kalman_filter(AR1, Y).log_likelihood
    assert sq.log_likelihood(KEY, AR1, Y, 1, filter=exact) == wanted
    kernel = sq.pmmh_kernel(AR1, Y, 1, prior={"phi": sq.dist.Uniform()}, filter=exact)
    assert kernel.init(KEY).log_likelihood == pytest.approx(float(wanted), abs=1e-5)


def test_a_wrapper_that_passes_on_only_history_serves_the_smoothers():
    def wrapper(key, model, data, n, history=False):
        return sq.sqmc(key, model, data, n, history=history)

    found, wanted = (sq.smooth(KEY, AR1, Y, 64, lag=2, filter=x) for x in (wrapper, sq.sqmc))
    np.testing.assert_array_equal(found.mean, wanted.mean)
