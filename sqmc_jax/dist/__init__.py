"""Distributions with inverse CDFs, under NumPyro's names and in its argument order.

Each has `log_prob(x)`, one scalar summed over components; `dim`, the number of uniforms
that a draw takes; `from_uniform(u)`, a monotone map from them to a draw; and `sample(key)`.
Array arguments broadcast into independent components. The scalar laws also have `cdf(x)`, which
is given by component.
"""

from sqmc_jax.dist.censored import Censored
from sqmc_jax.dist.composite import FromUniforms, Joint, Shifted
from sqmc_jax.dist.continuous import (
    Cauchy,
    Exponential,
    HalfNormal,
    Laplace,
    LogNormal,
    Normal,
    TruncatedNormal,
    Uniform,
)
from sqmc_jax.dist.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    NegativeBinomial,
    NegativeBinomial2,
    Poisson,
)
from sqmc_jax.dist.gamma_family import Beta, Gamma, InverseGamma, StudentT
from sqmc_jax.dist.multinomial import EulerMultinomial, Multinomial
from sqmc_jax.dist.multivariate import MultivariateNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Censored",
    "EulerMultinomial",
    "Exponential",
    "FromUniforms",
    "Gamma",
    "HalfNormal",
    "InverseGamma",
    "Joint",
    "Laplace",
    "LogNormal",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "NegativeBinomial2",
    "Normal",
    "Poisson",
    "Shifted",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
]
