"""Ready-made models. Each function returns a model whose `params` are its arguments."""

from sqmc_jax.models.bearings import bearings_only
from sqmc_jax.models.diffusion_volatility import diffusion_volatility
from sqmc_jax.models.epidemic import sir
from sqmc_jax.models.gaussian import banded_linear_gaussian, linear_gaussian, local_level
from sqmc_jax.models.population import ricker
from sqmc_jax.models.predator_prey import lotka_volterra
from sqmc_jax.models.rare_events import rare_event
from sqmc_jax.models.renewal import renewal, renewal_prior
from sqmc_jax.models.seasonal_epidemic import seir
from sqmc_jax.models.trend import trend_with_volatility
from sqmc_jax.models.volatility import stochastic_volatility

__all__ = [
    "banded_linear_gaussian",
    "bearings_only",
    "diffusion_volatility",
    "linear_gaussian",
    "local_level",
    "lotka_volterra",
    "rare_event",
    "renewal",
    "renewal_prior",
    "ricker",
    "seir",
    "sir",
    "stochastic_volatility",
    "trend_with_volatility",
]
