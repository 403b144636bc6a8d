import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import derive
from tests.helpers import AR1, KEY, Y


def test_a_derived_form_must_account_for_every_field():
    form = sq.bootstrap(AR1)
    others = " ".join(name for name in vars(form) if name != "log_lookahead")
    with pytest.raises(TypeError, match="what becomes of ..log_lookahead"):
        derive(form, same=others)
    assert vars(derive(form, same=others, log_lookahead=abs)) == vars(form) | {"log_lookahead": abs}


DERIVED = {
    "bootstrap": sq.bootstrap,
    "auxiliary": lambda model: sq.auxiliary(model, lambda p, x, step: 0.0),
    "guided": sq.guided,
    "twisted": sq.twisted,
}


@pytest.mark.parametrize("name", DERIVED)
def test_a_form_keeps_its_models_checks(name):
    def negative(p, x, step):
        return 4.5 - x["ill"]

    form = DERIVED[name](
        sq.CompartmentModel(
            initial=lambda p, step: {"ill": 5},
            flows={"recovery": sq.Flow("ill", None, negative)},
            observation=lambda p, x, step: dist.Normal(x["ill"]),
        )
    )
    with pytest.raises(ValueError, match="start_time"):
        sq.sqmc(KEY, form, sq.Data([1, 2], times=[1990, 1991]), 4)
    with pytest.warns(RuntimeWarning, match="a rate was negative"):
        sq.simulate(KEY, form, 2)


def test_a_lookahead_is_used_by_a_guided_form_and_named_by_a_twisted_one():
    def only_positive(p, x, step):
        return jnp.where(x > 0, 0.0, -50.0)

    form = sq.auxiliary(sq.guided(sq.bootstrap(AR1)), only_positive)
    history = sq.smc(KEY, form, Y[:2], 64, ess_threshold=1, history=True).history
    assert history.particles[0].min() < 0 < history.particles[0][history.ancestors[1]].min()
    with pytest.warns(UserWarning, match="log_lookahead, which is not used"):
        bind(sq.twisted(form), Y)
    with pytest.warns(UserWarning, match="log_lookahead already"):
        sq.auxiliary(form, only_positive)


def test_guided_keeps_a_proposal_for_the_first_step_alone():
    model = AR1.replace(proposal=None, initial_proposal=lambda p, step: dist.Uniform(3.0, 4.0))
    assert sq.guided(model).initial(model.params, jnp.full(1, 0.5), sq.Step(0, 0.0, None, 1, 1)) > 3


def test_a_linear_form_shows_the_report_that_it_is_given():
    form = sq.bootstrap(sq.models.trend_with_volatility()).replace(report=lambda p, x: 7.0)
    np.testing.assert_allclose(sq.smc(KEY, form, Y[:2], 4).mean, 7, rtol=1e-6)
    with pytest.warns(UserWarning, match="not its report"):
        sq.simulate(KEY, form, 2)
