"""Mistakes get an error that names them, before the run."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest

import sqmc_jax as sq
from sqmc_jax import dist, models
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.magnitudes import stand_in
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, with_params

CHAIN = sq.FeynmanKac(
    params={"scale": 1.0},
    initial=lambda p, u, step: u[0],
    transition=lambda p, x, u, step: dist.Normal(x, p["scale"]).from_uniform(u),
    initial_dim=1,
    transition_dim=1,
)


def run(model=AR1, data=Y, n=8, key=KEY, method=sq.sqmc, **options):
    return method(key, model, data, n, **options)


MISTAKES = {
    "n_particles must be at least 1": lambda: run(n=0),
    "n_particles must be an integer": lambda: run(n=10.5),
    "n_particles must be at most": lambda: run(n=10**10),
    "n_particles .* cannot be traced": lambda: jax.jit(lambda n: run(n=n))(8),
    "history would take": lambda: run(data=np.zeros(10**5), n=2**20, history=True),
    "history must be True or False": lambda: run(history="no"),
    "point dimension": lambda: run(CHAIN.replace(initial_dim=10**5)),
    "key must be a JAX key": lambda: run(key=0),
    "key must be one key": lambda: run(key=jax.random.split(KEY, 8)),
    "model must be": lambda: run(models.local_level),
    "state must be": lambda: run(state=np.zeros(8)),
    "summary must be a function": lambda: run(summary="mean"),
    r"y has shape \(2,\), but .* shape \(\)": lambda: run(data=np.zeros((5, 2))),
    r"y has shape \(\), but .* shape \(2,\)": lambda: run(PLANE, sq.Data(Y, inputs=np.ones(8))),
    r"y has shape \(3,\)": lambda: run(
        AR1.replace(observation=lambda p, x, step: numpyro.Normal(x)), np.zeros((5, 3))
    ),
    "partly missing rows": lambda: run(
        PLANE.replace(observation=lambda p, x, step: numpyro.MultivariateNormal(x, jnp.eye(2))),
        PLANE_DATA,
    ),
    "observation must return a distribution": lambda: run(
        AR1.replace(observation=lambda p, x, step: x)
    ),
    "transition must keep the state's shape": lambda: run(
        CHAIN.replace(transition=lambda p, x, u, step: x + u)
    ),
    "log_potential must return a scalar": lambda: run(
        CHAIN.replace(log_potential=lambda p, a, x, step: x * jnp.ones(2))
    ),
    "numpyro.*no inverse CDF": lambda: run(
        AR1.replace(transition=lambda p, x, step: numpyro.Normal(x))
    ),
    "distrax.*no inverse CDF": lambda: run(
        AR1.replace(initial=lambda p, step: distrax.Normal(0.0, 1.0))
    ),
    "transition must be a function": lambda: AR1.replace(transition=dist.Normal()),
    "transition_dim must be an integer": lambda: CHAIN.replace(transition_dim=None),
    "model must be a": lambda: sq.guided(models.local_level),
    "scale must not be negative": lambda: run(with_params(AR1, sigma=-1.0)),
    "Normal: scale must not": lambda: run(with_params(CHAIN, scale=-1.0)),
    "scale must not be": lambda: jax.jit(lambda key: run(with_params(AR1, tau=-1.0), key=key))(KEY),
    r"\|phi\| < 1": lambda: run(models.stochastic_volatility(phi=1.0)),
    r"\|ρ\| < 1": lambda: run(models.diffusion_volatility(rho=-1.0)),
    r"correlation \(\|ρ\| < 1\)": lambda: run(models.lotka_volterra(rho=1.2), np.ones((3, 2))),
    "positive definite": lambda: run(
        with_params(PLANE, transition_covariance=np.array([[1.0, 2], [2, 1]])), PLANE_DATA
    ),
    r"params\['tau'\] must hold real numbers": lambda: run(with_params(AR1, tau="1.0")),
    "resampling must be one of": lambda: run(method=sq.smc, resampling="sorted"),
    "resampling has no effect": lambda: run(method=sq.smc, resampling="residual", ess_threshold=0),
    "ess_threshold is a fraction": lambda: run(method=sq.smc, ess_threshold=50),
    "ess_threshold is a fraction between": lambda: run(ess_threshold=-1),
    "unexpected keyword argument 'resampling'": lambda: run(resampling="residual"),
    "filter must be": lambda: run(method=sq.log_likelihood, filter="smc"),
    "construction must be one of": lambda: models.diffusion_volatility(construction="midpoint"),
    "n_substeps must be at least 1": lambda: models.diffusion_volatility(n_substeps=0),
    "give Data a start_time": lambda: run(
        models.diffusion_volatility(), sq.Data(Y, times=1e9 + np.arange(8))
    ),
    "drift must be a scalar or have": lambda: run(
        models.lotka_volterra().replace(drift=lambda *_: jnp.ones(3)), 3
    ),
    "method must be one of": lambda: sq.smooth(KEY, AR1, Y, 8, method="ffbs"),
    r"prior names \['rho'\]": lambda: run(method=sq.pmmh, prior={"rho": dist.Normal()}),
    r"bounds names \['rho'\]": lambda: run(method=sq.fit, bounds={"rho": (0, 1)}),
    "is discrete": lambda: run(method=sq.pmmh, prior={"phi": dist.Poisson(1.0)}),
    r"prior\['phi'\] has shape": lambda: run(
        method=sq.pmmh, prior={"phi": dist.Normal(np.zeros(2))}
    ),
    "'phi' starts at": lambda: run(method=sq.pmmh, prior={"phi": dist.Uniform(0.0, 0.5)}),
    "n_blocks must be at most 8": lambda: run(
        method=sq.pmmh, prior={"phi": dist.Normal()}, n_blocks=9
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_lowered_forms_know_their_dimensions():
    form = sq.bootstrap(models.banded_linear_gaussian(3))
    assert (form.initial_dim, form.transition_dim) == (3, 3)
    assert sq.bootstrap(models.lotka_volterra(n_substeps=7)).transition_dim == 14


@pytest.mark.optimised
def test_a_stand_in_state_is_never_found_out_of_range():
    """XLA's older generator once left `exp` of the stand-in as whatever was in memory."""
    model = sq.StateSpaceModel(
        params=5.0,
        initial=lambda p, step: dist.Normal(jnp.zeros(44)),
        transition=lambda p, x, step: dist.Normal(x),
        observation=lambda p, x, step: dist.Poisson(p * jnp.exp(x)),
    )
    rates = jax.jit(lambda p: p * jnp.exp(stand_in(jnp.zeros(44))))
    for _ in range(20):
        bind(model, np.ones((3, 44)))
        assert np.isnan(rates(5.0)).all()
