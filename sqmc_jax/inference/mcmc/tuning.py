"""Choosing the number of particles for PMMH."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.devices import workers
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.filtering.batches import Cost, Runner
from sqmc_jax.filtering.randomness import as_threefry, step_seeds
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.likelihoods.protocol import Likelihood
from sqmc_jax.inference.likelihoods.series import SeriesLikelihood
from sqmc_jax.inference.mcmc.kernel import check_blocks, new_seeds, refresh_one_block


class ParticleChoice(NamedTuple):
    """What `choose_n_particles` found.

    Attributes:
        n_particles: The smallest that is enough.
        variances: Those that were measured, by the size tried.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> choice = sq.choose_n_particles(key, model, flow[:5])
        >>> choice.n_particles in choice.variances
        True
    """

    n_particles: int
    variances: dict[int, float]


def _noise(n_blocks: int, likelihood: Likelihood, seed: Array) -> Array:
    """Draw a number whose variance is the one asked for."""
    first_key, second_key = jax.random.split(as_threefry(seed))

    def estimate(seeds: Array) -> Array:
        return likelihood.terms(seeds, {}, first_key).by_unit[0]

    seeds = new_seeds(first_key, n_blocks)
    if n_blocks == 1:
        return estimate(seeds)
    before, after = jax.vmap(estimate)(jnp.stack([seeds, refresh_one_block(second_key, seeds)]))
    return (after - before) / math.sqrt(2)


def choose_n_particles(
    key: Array,
    model: Model,
    data: DataLike,
    *,
    variance: float = 1.0,
    filter: FilterLike = sqmc,
    n_blocks: int = 1,
    n_runs: int = 128,
    max_particles: int = 2**16,
) -> ParticleChoice:
    """Find the smallest power of two for which the log-likelihood has at most this variance.

    Use parameters near the posterior's centre. Each size tried is compiled.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        variance: The target. PMMH does best between about 1 and 3.
        filter: `sqmc`, `smc` or a `Filter`.
        n_blocks: With blocks the target applies to half the variance of the change when one
            block is drawn anew, which is what the acceptance ratio sees.
        n_runs: The runs for each variance, which is then known to about √(2 / n_runs).
        max_particles: Where to give up.

    Returns:
        A `ParticleChoice`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> choose_n_particles(key, model, flow[:5]).n_particles <= 256
        True

    References:
        Doucet, Pitt, Deligiannidis and Kohn (2015), Efficient implementation of Markov chain Monte
        Carlo when using an unbiased likelihood estimator.
    """
    if not variance > 0:
        raise ValueError(f"variance must be positive, got {variance}")
    n_runs = checks.check_count("n_runs", n_runs, minimum=2)
    seeds = step_seeds(checks.as_key(key), jnp.arange(n_runs))
    limit = checks.check_count(
        "max_particles", max_particles, minimum=2, maximum=checks.MAX_PARTICLES
    )
    likelihood = SeriesLikelihood.of(model, data, limit, filter)
    n_blocks = check_blocks(n_blocks, likelihood.data)
    likelihood, variances = likelihood.padded(), dict[int, float]()
    fails, passes = 0, limit.bit_length()  # exponents of two, on either side of the answer
    exponent = 6
    while passes - fails > 1:
        exponent = min(max(exponent, fails + 1), passes - 1)
        n = 2**exponent
        runner = Runner(partial(_noise, n_blocks), workers(None), Cost(n), n_runs)
        noise = runner(likelihood.replace(n_particles=n), seeds).astype(float)
        found = variances[n] = float(noise.var(ddof=1)) if np.isfinite(noise).all() else math.inf
        fails, passes = (fails, exponent) if found <= variance else (exponent, passes)
        exponent += round(math.log2(np.clip(found / variance, 2**-6, 2**6)) / 1.5)
    if 2**passes > limit:
        raise ValueError(
            f"the variance is still {variances[2**fails]:.3g} with {2**fails:,} particles: raise "
            "max_particles, use a guided form, or check that the params fit the data"
        )
    return ParticleChoice(2**passes, dict(sorted(variances.items())))
