"""Poor estimates that the effective sample size cannot show are told, or mended."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY

NOISE = np.random.default_rng(0).normal(size=100)
FALLING = -0.15 * np.maximum(np.arange(60) - 10, 0)
LOST = sq.StateSpaceModel(
    initial=lambda p, step: dist.Normal(7.0, 0.1),
    transition=lambda p, x, step: dist.Normal(x, 0.05),
    observation=lambda p, x, step: dist.NegativeBinomial2(jnp.exp(x), 5.0),
)
COUNTS = np.round(1100 * np.exp(FALLING))


def on_a_grid(y):
    x, width = np.linspace(-3, 10, 1500, retstep=True)
    law, move = (width * stats.norm.pdf(x, *pair) for pair in [(7, 0.1), (x[:, None], 0.05)])
    total = 0.0
    for seen in y:
        law = law * stats.nbinom.pmf(seen, 5, 5 / (5 + np.exp(x)))
        total, law = total + np.log(law.sum()), law / law.sum() @ move
    return total


@pytest.mark.parametrize("filter", [sq.sqmc, sq.smc])
def test_a_cloud_that_lags_is_told_though_its_weights_are_even(filter):
    with pytest.warns(RuntimeWarning, match="lost the data"):
        result = filter(KEY, LOST, COUNTS, 1024)
    assert result.ess.min() > 200 and result.log_likelihood < on_a_grid(COUNTS) - 20


def test_in_a_panel_the_unit_that_lags_is_named():
    with pytest.warns(RuntimeWarning, match="^unit 'b': the filter has lost"):
        sq.log_likelihood(KEY, LOST, sq.Panel({"a": np.full(60, 1100), "b": COUNTS}), 256)


@pytest.mark.slow
def test_the_remedy_for_lagging_works():
    with warnings.catch_warnings(action="error"):
        estimate = sq.log_likelihood(KEY, sq.twisted(LOST), COUNTS, 1024)
    assert estimate == pytest.approx(on_a_grid(COUNTS), abs=0.5)


def test_a_model_that_does_not_fit_but_is_filtered_well_is_left_alone():
    model = AR1.replace(transition=lambda p, x, step: dist.Normal(0.0, 0.6))
    with warnings.catch_warnings(action="error"):
        found = sq.log_likelihood(KEY, model, 2 + 0.1 * NOISE, 256)
    assert abs(found - sq.kalman_filter(model, 2 + 0.1 * NOISE).log_likelihood) < 0.5


def with_constant(sd):
    return sq.StateSpaceModel(
        initial=lambda p, step: dist.Normal(0.0, jnp.array([1, sd])),
        transition=lambda p, x, step: dist.Normal(x * jnp.array([0.5, 1]), jnp.array([1.0, 0])),
        observation=lambda p, x, step: dist.Normal(x.sum(), 0.5),
    )


def test_a_component_that_rests_on_a_few_first_draws_is_told_unless_it_is_known():
    with pytest.warns(RuntimeWarning, match="no noise after the start"):
        sq.sqmc(KEY, with_constant(1), NOISE, 256)
    with pytest.warns(RuntimeWarning):
        assert sq.smooth(KEY, with_constant(1), NOISE, 256, lag=3).n_distinct.max() < 10
    with warnings.catch_warnings(action="error"):
        sq.sqmc(KEY, with_constant(0), NOISE, 256)


SPLIT = sq.ConditionallyLinearModel(
    initial=lambda p, step: dist.Normal(),
    transition=lambda p, x, step: dist.Normal(0.5 * x, 1.0),
    linear_initial=lambda p, x, step: dist.Normal(),
    linear_transition=lambda p, x, z, step: dist.Normal(z, 0.0),
    observation=lambda p, x, z, step: dist.Normal(x + z, 0.5),
)


@pytest.mark.slow
def test_a_conditionally_linear_smoother_pools_runs_where_one_has_too_few_ancestors():
    exact = sq.kalman_smoother(with_constant(1), NOISE)
    with warnings.catch_warnings(action="error"):
        found = sq.smooth(KEY, SPLIT, NOISE, 256)
    errors = (found.mean[0] - exact.mean[:, 0]) / np.sqrt(exact.variance[:, 0] / found.n_distinct)
    assert found.n_distinct.min() >= 32 and np.abs(errors).max() < 4.5
    ratio = np.mean(found.variance[0][:30] / exact.variance[:30, 0])
    assert ratio == pytest.approx(1, abs=4.5 * np.sqrt(2 / 32 / 30) + 1 / 32)
    assert list(found.to_frame()) == ["x", "x_variance", "z", "z_variance"]


def test_no_warning_names_a_remedy_that_the_model_or_the_run_does_not_allow():
    state = sq.sqmc(KEY, AR1, [0.0], 256).state
    for remedy, model, options in [
        (r"Use twisted\(model\) or more", AR1, {}),
        (r"Use guided\(model\) or more", AR1, {"state": state}),
        ("Use more", SPLIT, {}),
    ]:
        with pytest.warns(RuntimeWarning, match=remedy):
            sq.sqmc(KEY, model, [0.0, 0.0, 0.0, 90.0], 256, **options)
