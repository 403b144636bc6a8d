"""Maximum likelihood and MAP, by stochastic gradients and any Optax optimiser."""

import dataclasses
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.checks import warn
from sqmc_jax._support.compiling import compiled, standard_promotion
from sqmc_jax.data.series import Data, as_data
from sqmc_jax.dist.composite import Joint
from sqmc_jax.filtering.filters import Filter, check_filter, sqmc
from sqmc_jax.filtering.screening import check_ranges
from sqmc_jax.forms.feynman_kac import Model, lower, with_params
from sqmc_jax.inference.parameters import Space, named_params, set_params

_FINAL_RUNS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitResult:
    """The best start's estimate, and the course of every start.

    Attributes:
        model: The model at the estimate.
        params: Its parameters, the fixed ones included.
        log_likelihood: The mean of a few new estimates there.
        trace: The fitted parameters by name, of shape (starts, steps, ...).
        objective: The estimated log-likelihood plus log-prior, of shape (starts, steps).
        best_start: Which start ended highest.
        n_skipped: By start, the steps skipped because the gradient was not finite.
    """

    model: Any
    log_likelihood: Array
    trace: dict[str, Array]
    objective: Array
    best_start: Array
    n_skipped: Array

    @property
    def params(self) -> Any:
        return self.model.params


@lru_cache(maxsize=8)
def _default_optimizer(n_steps: int) -> Any:
    return optax.adam(optax.cosine_decay_schedule(0.1, n_steps, alpha=0.05), b2=0.95)


@compiled(4, 5, 6, 7, 8)
def _fit(
    key: Array,
    model: Model,
    data: Data,
    starts: Array,
    n_particles: int,
    filter: Filter,
    space: Space,
    optimizer: Any,
    n_steps: int,
) -> FitResult:
    optimizer = optax.with_extra_args_support(optimizer)

    def log_likelihood(key: Array, position: Array) -> Array:
        return filter(
            key, set_params(model._for_likelihood(), space.values(position)), data, n_particles
        ).log_likelihood

    def step(carry: Any, key: Array) -> tuple[Any, Any]:
        def loss(position: Array) -> Array:
            return -log_likelihood(key, position) - space.log_prior(position)

        position, state = carry
        value, grad = jax.value_and_grad(loss)(position)
        updates, state = optimizer.update(
            grad, state, position, value=value, grad=grad, value_fn=loss
        )
        moved = optax.apply_updates(position, updates), state
        good = jnp.isfinite(value) & jnp.all(jnp.isfinite(grad)) & space.is_inside(moved[0])
        return jax.tree.map(partial(jnp.where, good), moved, carry), (position, -value, good)

    def climb(key: Array, start: Array) -> Any:
        return lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, n_steps))[1]

    climb_key, final_key = jax.random.split(key)
    positions, objective, good = jax.vmap(climb)(jax.random.split(climb_key, len(starts)), starts)
    ends = jnp.mean(positions[:, -max(n_steps // 5, 1) :], axis=1)
    at_ends = jax.vmap(jax.vmap(log_likelihood, (0, None)), (None, 0))
    finals = at_ends(jax.random.split(final_key, _FINAL_RUNS), ends).mean(axis=1)
    best = jnp.nanargmax(finals + jax.vmap(space.log_prior)(ends))
    trace = jax.vmap(jax.vmap(space.values))(positions)
    fitted = set_params(model, space.values(ends[best]))
    return FitResult(fitted, finals[best], trace, objective, best, jnp.sum(~good, axis=1))


@standard_promotion
def fit(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    bounds: Mapping[str, Any] | None = None,
    prior: Mapping[str, Any] | Joint | None = None,
    optimizer: Any = None,
    n_steps: int = 200,
    starts: Mapping[str, Any] | None = None,
    filter: Filter = sqmc,
) -> FitResult:
    """Maximise the likelihood, or with a prior the posterior density.

    The parameters named in `bounds` or `prior` move, on an unconstrained scale; with neither,
    all move freely. Each step takes a new key, and the estimate is the mean of the last fifth
    of the steps. The first arguments are those of `sqmc`.

    Args:
        bounds: `(low, high)` by parameter name, with None for no bound.
        prior: Distributions by parameter name. The mode is that of the parameters' own scale.
        optimizer: Any Optax optimiser. By default Adam, at a rate that falls from 0.1.
        n_steps: The number of gradient steps.
        starts: Starting values by name, with several starts on the first axis, which run as one
            batch. By default the model's params are the one start.
        filter: `sqmc`, `smc`, or a `functools.partial` of one.

    Returns:
        A `FitResult`.
    """
    check_filter(filter)
    form, data = lower(model), as_data(data)
    model._check_data(data)
    check_ranges(form, data)
    if bounds is None and prior is None:
        bounds = dict.fromkeys(named_params(model), (None, None))
    space = Space(model, prior or {}, bounds or {})
    n_steps = checks.check_count("n_steps", n_steps)
    n_particles = checks.check_count("n_particles", n_particles, maximum=checks.MAX_PARTICLES)
    if optimizer is None:
        optimizer = _default_optimizer(n_steps)
    elif not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.05), got {optimizer!r}"
        )
    positions, model = space.starts(model, starts, None), with_params(model, form.params)
    result = _fit(
        checks.as_key(key), model, data, positions, n_particles, filter, space, optimizer, n_steps
    )
    if checks.is_concrete(result):
        skipped = int(np.asarray(result.n_skipped)[int(result.best_start)])
        if skipped == n_steps:
            raise ValueError(
                "no step had a finite likelihood and gradient: try another start, bounds or a "
                "lower rate"
            )
        if skipped > n_steps // 10:
            message = f"{skipped} of {n_steps} steps were not finite: set bounds or a lower rate"
            warn(message)
    return result
