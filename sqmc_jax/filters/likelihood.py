"""The log-likelihood alone."""

from jax import Array

from sqmc_jax.data.aliases import DataLike
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forms.feynman_kac import Model


def log_likelihood(
    key: Array, model: Model, data: DataLike, n_particles: int, *, filter: FilterLike = sqmc
) -> Array:
    """Estimate the log-likelihood.

    Its exponential is unbiased, so it can drive particle MCMC, given a new key for every
    proposal. Its `jax.grad` in the model's params is a consistent estimate of the score.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        n_particles: N.
        filter: `sqmc`, `smc` or a `Filter`.

    Returns:
        A scalar, which is -inf if all weights vanish.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> round(float(log_likelihood(key, model, flow, 4096)), 1)
        -641.6

    References:
        Ścibior and Wood (2021), Differentiable particle filtering without modifying the forward
        pass.
    """
    own = as_filter(filter)
    # Unless moments would take a second run, the program of a plain call serves this one too.
    run = own._estimate if proposal_of(model).looks_ahead else own
    return run(key, model, data, n_particles).log_likelihood
