"""Forecasts: paths that go on from a filter's last state, or from each draw of a posterior.

A path is one point of a Sobol set, with a coordinate for its start and for each uniform of each
step. The filter's way, to order the particles anew at every step, would gain more far ahead. But
a path's uniforms would then depend on where the others are, and scenarios could not be paired.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support import checks
from sqmc_jax._support.checks import check_levels, is_concrete, warn
from sqmc_jax._support.compiling import Aside, compiled, standard_promotion, static
from sqmc_jax._support.numerics import vary_like
from sqmc_jax._support.overloads import overloadable
from sqmc_jax._support.weighted import weighted_moments, weighted_quantiles
from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax.data.clock import Clock, Origin
from sqmc_jax.data.frames import (
    index_of,
    joined,
    labelled,
    moment_columns,
    observation_names,
    to_frame,
)
from sqmc_jax.data.named import only_seen
from sqmc_jax.data.series import Data, as_data
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import move_particle_axis, take
from sqmc_jax.filtering.filters import FilterFunction, check_filter, points_behind, sqmc
from sqmc_jax.filtering.preflight import Bound, MissingDataError, Prepared, explaining
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.randomness import Points, Purpose, side_key, step_seeds
from sqmc_jax.filtering.running import check_state, has_failed
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Model, lower, plain_params, with_params
from sqmc_jax.forms.observation import nan_if_lost
from sqmc_jax.forms.params import check_names, named_params, set_params
from sqmc_jax.results import FilterState
from sqmc_jax.simulation import check_drawn, draw_states, emit, settled

# The most coordinates, and numbers, in one point set. Later steps take another, in a new order
# (Owen, 1998, Latin supercube sampling).
_BLOCK_DIM, _BLOCK_ENTRIES = 1024, 2**24
_FEW = 0.05  # the share of the paths that their weights must be worth


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forecast:
    """Paths ahead and their moments, with the steps on the first axis.

    Attributes:
        mean: Of the state.
        variance: Of each component of the state.
        observation_mean: Of the observation; None for a hand-written `FeynmanKac`.
        observation_variance: Of each of its components.
        states: Of shape (steps, paths, ...), so that `[:, n]` is one path.
        observations: Those of each path, likewise.
        log_weights: Normalised, by step and path. They are equal unless a path was lost, or a
            hand-written `FeynmanKac` weighs it.
        params: With a `posterior`, each path's draw of its parameters, before any `change`.
    """

    mean: Any
    variance: Any
    observation_mean: Any
    observation_variance: Any
    states: Any
    observations: Any
    log_weights: Array
    _labels: Any = static(())
    params: Any = None
    _times: Aside | None = static(None)  # the labels of the steps, if the data had any

    def quantiles(self, probs: ArrayLike) -> tuple[Any, Any]:
        """Give the quantiles of the states and of the observations, as (steps, len(probs), ...)."""
        return weighted_quantiles((self.states, self.observations), self.log_weights, probs)

    def to_frame(self, data: Any = None, *, quantiles: Sequence[float] | None = None) -> Any:
        """Give a DataFrame with a row for each step ahead, on the times of the future `data`.

        It has the state as `FilterResult.to_frame` does, and then "observation" likewise.
        """
        levels, seen = check_levels(quantiles), (self.observation_mean, self.observation_variance)
        points = (None, None) if levels is None else self.quantiles(np.array(levels))
        columns = moment_columns(
            self.mean, self.variance, points[0], levels, names=labelled(self.mean, self._labels)
        )
        names = observation_names(None, seen[0], "observation")
        columns = joined(
            columns.items(), moment_columns(*seen, points[1], levels, names=names).items()
        )
        return to_frame(columns, data, self.log_weights[..., 0, 0])


class Endings(NamedTuple):
    """Draws of some parameters, each with a last state given them, and where the data ended."""

    params: dict[str, Any]
    particles: Any
    clock: Clock

    def draw(self, key: Array, prepared: Prepared, points: Array) -> tuple[Any, Array]:
        """Give the state of each path, on the last axis, and the log of their weight."""
        found = jax.tree.map(lambda x: x.shape[1:], self.particles)
        if found != (wanted := jax.tree.map(lambda x: x.shape, prepared.state)):
            raise ValueError(
                f"posterior holds states of shape {found}, but the model's is {wanted}"
            )
        typed = jax.tree.map(lambda x, like: x.astype(like.dtype), self.particles, prepared.state)
        return move_particle_axis(typed, 0, -1), jnp.zeros(())


class _Filtered(NamedTuple):
    """The same for a filter's last state, which has no parameters of its own."""

    params: dict[str, Any]
    state: FilterState
    clock: Clock

    def draw(self, key: Array, prepared: Prepared, points: Array) -> tuple[Any, Array]:
        """The k-th state in their order goes with the k-th of the Sobol `points`."""
        alive = jnp.where(self.state._ledger.failed_at < 0, 0, -jnp.inf)
        return take(draw_states(key, prepared, self.state, len(points)), points), alive


@runtime_checkable
class Posterior(Protocol):
    """A sample of the parameters that can be forecast from."""

    def _endings(self, n_paths: int | None) -> Endings:
        """Give so many equally likely draws, by default as many as it has."""


class _Scenario(NamedTuple):
    """The first path's params and, by their place among the leaves, those that differ by path."""

    params: Any
    by_path: dict[int, Array]

    def of_path(self, own: dict[int, Array]) -> Any:
        leaves, structure = jax.tree.flatten(self.params)
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values())


def _scenario(form: FeynmanKac, draws: dict[str, Any], change: Function | None) -> _Scenario:
    def params_of(draw: dict[str, Any]) -> Any:
        params = set_params(form, draw).params if draw else form.params
        changed = params if change is None else change(copy.copy(params))
        if isinstance(params, dict):
            check_names("what change gives", changed, params)
            if lost := [name for name in params if name not in changed]:
                raise ValueError(f"change must give all the params, but it leaves out {lost}")
        return plain_params(changed)

    def varying(draw: dict[str, Any]) -> dict[int, Array]:
        return {k: x for k, x in enumerate(jax.tree.leaves(params_of(draw))) if not is_concrete(x)}

    first = params_of(jax.tree.map(lambda x: x[0], draws))
    return _Scenario(first, jax.vmap(varying)(draws) if draws else {})


@compiled(4, 5)
def _paths(
    key: Array, bound: Bound, start: Any, scenario: _Scenario, points: Callable[..., Points], n: int
) -> Forecast:
    model: Any
    model, steps, *_ = prepared = bound.prepare()
    start_key, points_key, order_key, observe_key = jax.random.split(key, 4)
    dim, n_steps = model.transition_dim, len(steps.t)
    length = max(min(min(_BLOCK_DIM, _BLOCK_ENTRIES // n) // max(dim, 1), n_steps), 1)
    checks.check_point_set(n, length * dim)

    def order(block: Any) -> Array:
        return jax.random.permutation(jax.random.fold_in(order_key, block), n).astype(jnp.int32)

    def uniforms(block: Array) -> Array:
        """Give the best coordinates to each step's first uniforms, which matter most."""
        u = points(n, length * dim)(step_seeds(points_key, block[None])[0])
        return u.reshape(dim, length, n)[..., order(block)]

    x, log_weight = start.draw(start_key, prepared, order(0))
    own = move_particle_axis(scenario.by_path, 0, -1)

    def advance(carry: Any, at: tuple[Array, Step]) -> tuple[Any, Any]:
        (x, log_weights, u), (place, step) = carry, at
        u = lax.cond(
            place % length == 0, lambda: vary_like(uniforms(place // length), u), lambda: u
        )

        def move(path: Any) -> tuple[Any, Array]:
            p, before = scenario.of_path(path[0]), settled(model, path[1])
            after = model.transition(p, before, path[2], step)
            return after, model.log_potential(p, before, after, step)

        def show(own: Any, x: Any, key: Array) -> tuple[Any, Any]:
            return emit(with_params(model, scenario.of_path(own)), x, key, step)

        with explaining(step):
            x, log_potential = for_each_particle(move, (own, x, u[:, place % length]))
        log_weights = jnp.where(log_potential < jnp.inf, log_weights + log_potential, -jnp.inf)
        keys = jax.random.split(jax.random.fold_in(observe_key, place), n)
        return (x, log_weights, u), (jax.vmap(show, (-1, -1, 0))(own, x, keys), log_weights)

    carry = x, jnp.full(n, log_weight, float), jnp.zeros((dim, length, n))
    carry = vary_like(carry, (jax.random.key_data(key), scenario, steps, x))
    (states, drawn), log_weights = lax.scan(advance, carry, (jnp.arange(n_steps), steps))[1]
    checks.check_storage("the paths", sum(x.size * 4 for x in jax.tree.leaves((states, drawn))))
    total = jax.nn.logsumexp(log_weights, axis=1, keepdims=True)
    log_weights = log_weights - jnp.where(total > -jnp.inf, total, 0)
    draws = states, only_seen(drawn, bound.data.seen)
    means, variances = weighted_moments(draws, log_weights)
    labels = prepared.layout.labels if prepared.layout else ()
    params = start.params or None
    return Forecast(
        means[0], variances[0], means[1], variances[1], *draws, log_weights, labels, params
    )


@dataclasses.dataclass(frozen=True)
class _AtGap:
    """A log-potential that is zero where the missing observation makes it NaN."""

    log_potential: Function

    def __call__(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        value = self.log_potential(p, x_prev, x, step)
        return jnp.where(jnp.isnan(value), nan_if_lost(x), value)


def _across_gaps(form: FeynmanKac, data: Data, origin: Origin | None) -> tuple[FeynmanKac, Data]:
    """Give the model and the data for a forecast in which `step.y` is NaN."""
    gaps, potential = copy.copy(data), form.log_potential
    gaps.y = np.full((len(data), *((origin and origin.y_shape) or ())), np.nan)
    return form.replace(log_potential=potential and _AtGap(potential), log_lookahead=None), gaps


def _start_of(state: Any, posterior: Any, n_paths: int | None) -> tuple[Any, int]:
    if (state is None) == (posterior is None):
        raise TypeError("forecast needs one of state, from a filter, and posterior")
    if posterior is None:
        check_state(state)
        return _Filtered({}, state, state._clock), n_paths or state._log_weights.shape[-1]
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be what pmmh or smc2 gave, got {type(posterior).__name__}")
    endings = posterior._endings(n_paths)
    return endings, len(jax.tree.leaves(endings.particles)[0])


def _look_over(log_weights: np.ndarray) -> None:
    if (lost := np.sum(log_weights == -np.inf, axis=1))[-1]:
        warn(
            f"{lost[-1]:,} of {log_weights.shape[1]:,} paths got weight zero, the first at step "
            f"{np.argmax(lost > 0)} ahead, as when a rate is negative or NaN. The moments and the "
            "quantiles leave them out; see `log_weights`"
        )
    elif (ess := 1 / np.sum(np.exp(2 * log_weights[-1]))) < _FEW * log_weights.shape[1]:
        warn(
            f"the model's potentials leave the paths worth only {ess:.1f} at the last step: use "
            "more of them, or go on with sqmc(..., state=state), which resamples"
        )


@overloadable
@standard_promotion
def forecast(
    key: Array,
    model: Model,
    data: Any,
    *,
    state: FilterState | None = None,
    posterior: Posterior | None = None,
    change: Function | None = None,
    n_paths: int | None = None,
    filter: FilterFunction = sqmc,
) -> Forecast:
    """Draw paths of the states and observations that follow some data.

    With one key, path n has the same start and the same random numbers whatever the `change` or
    the future inputs, so the difference between two scenarios can be taken path by path.

    Args:
        key: A JAX key.
        model: The model that was filtered. A hand-written `FeynmanKac` gets `step.y = None`,
            and its potentials still apply. If it cannot do without `step.y` it gets a gap, NaN,
            and a potential that is then NaN counts as 1.
        data: The number of steps ahead, or a `Data` with the future inputs and times.
        state: The `state` of a filter's result, to forecast at the model's params.
        posterior: In place of that, what `pmmh` or `smc2` gave. Each path then has one draw's
            parameters, and a last state drawn given them.
        change: From the params to those that hold from now on, as in `lambda p: {**p, "a": 0.5}`.
        n_paths: By default the state's particles, or the posterior's draws.
        filter: `sqmc` for Sobol points, or `smc` for independent uniforms.

    Returns:
        A `Forecast`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model = jax.random.key(0), models.local_level()
        >>> state = sqmc(key, model, datasets.nile(), 256).state
        >>> forecast(key, model, 10, state=state).observations.shape
        (10, 256)
    """
    check_filter(filter)
    key, form, data = checks.as_key(key), lower(without_proposal(model)), as_data(data)
    if data.y is not None:
        raise ValueError("a forecast takes no observations: give a number of steps as data or as y")
    if change is not None and not callable(change):
        raise TypeError(f"change must be a function of the params, got {type(change).__name__}")
    if n_paths is not None:
        n_paths = checks.check_count("n_paths", n_paths, maximum=checks.MAX_PARTICLES)
    start, n = _start_of(state, posterior, n_paths)
    if start.params:
        check_names("posterior", start.params, named_params(form))
    scenario, points = _scenario(form, start.params, change), points_behind(filter, form, data, n)

    def predict(form: FeynmanKac, data: Data) -> Forecast:
        bound = bind(with_params(form, scenario.params), data, start.clock)
        return _paths(side_key(key, Purpose.FORECAST), bound, start, scenario, points, n)

    try:
        ahead = predict(form.replace(log_lookahead=None), data)
    except MissingDataError as error:
        if form._structure.observe is not None or "y" not in error.fields:
            raise
        ahead = predict(*_across_gaps(form, data, start.clock.origin))
        if is_concrete(ahead) and np.all(ahead.log_weights[0] == -np.inf):
            raise ValueError(
                "the model's transition needs step.y, which a forecast lacks: let it move without "
                "one where step.y is NaN, or forecast with a model that does"
            ) from error
    check_drawn(form, ahead.observations)
    if is_concrete((ahead, state)) and not (state and has_failed(state)):
        _look_over(np.asarray(ahead.log_weights))
    return dataclasses.replace(ahead, _times=Aside(index_of(data) if is_concrete(data) else None))
