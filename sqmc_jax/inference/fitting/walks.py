"""Getting near the maximum in many cheap steps, with all starts as one batch."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from sqmc_jax._support.checkpoint import Journal
from sqmc_jax._support.compiling import compiled, own_settings, static
from sqmc_jax._support.devices import sharing
from sqmc_jax.filtering.batches import Cost, Runner, in_lanes, steps_per_chunk
from sqmc_jax.inference.fitting.problem import Problem


@dataclasses.dataclass(frozen=True)
class WalkSettings:
    """The steps of a walk. The factors are near Riedmiller and Braun's 1.2 and 0.5.

    Attributes:
        first: Rprop's first step, on a log scale,
        longest: and its longest.
        growth: Its factor while the gradient's sign holds,
        shrinkage: and when it turns.
        n_parts: An estimate is the mean of the last of so many parts of a walk.
        max_chunk: The steps between two chances to stop.
    """

    first: float = 0.1
    longest: float = 0.7
    growth: float = 1.5
    shrinkage: float = 0.5
    n_parts: int = 5
    max_chunk: int = 50


WALK = WalkSettings()


class Course(NamedTuple):
    """Where each step stood, its objective, and whether it could be used."""

    points: Any
    objective: Any
    good: Any


class Walker(Protocol):
    """A way to step. `done` is the share of the steps that have been taken."""

    def init(self, problem: Problem, point: Array) -> Any: ...

    def step(self, problem: Problem, state: Any, key: Array, done: Array) -> tuple[Any, Course]: ...


def _loss(problem: Problem, key: Array, point: Array) -> Array:
    return -problem.likelihood.log_estimate(key, problem.values(point)) - problem.log_prior(point)


@lru_cache(maxsize=8)
def adam(n_steps: int) -> Any:
    """Return the optimiser of a call that sets only the number of steps."""
    return optax.adam(optax.cosine_decay_schedule(0.1, n_steps, alpha=0.05), b2=0.95)


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """Gradient steps by an Optax optimiser."""

    optimizer: Any

    def init(self, problem: Problem, point: Array) -> Any:
        return point, self.optimizer.init(point)

    def step(self, problem: Problem, state: Any, key: Array, done: Array) -> tuple[Any, Course]:
        (point, inner), loss = state, partial(_loss, problem, key)
        value, grad = jax.value_and_grad(loss)(point)
        updates, inner = optax.with_extra_args_support(self.optimizer).update(
            grad, inner, point, value=value, grad=grad, value_fn=loss
        )
        moved = optax.apply_updates(point, updates), inner
        good = jnp.isfinite(value) & jnp.all(jnp.isfinite(grad)) & problem.is_inside(moved[0])
        return jax.tree.map(partial(jnp.where, good), moved, state), Course(point, -value, good)


def first_steps(optimizer: Any) -> list[float]:
    """Return an optimiser's first steps down a parabola, by which to tell it from another."""
    if optimizer is None:
        return []
    optimizer, points = optax.with_extra_args_support(optimizer), [jnp.ones(())]
    state, loss = optimizer.init(points[0]), jnp.square
    for _ in range(3):
        x = points[-1]
        step, state = optimizer.update(2 * x, state, x, value=x**2, grad=2 * x, value_fn=loss)
        points.append(x + step)
    return np.diff(np.array(points, float)).tolist()


def first_sizes(bounded: tuple[bool, ...], point: Array) -> Array:
    """Guess how far each coordinate may move: by its own size, unless it may be a log."""
    size = jnp.minimum(jnp.abs(point), jnp.maximum(1, jnp.abs(point) / 10))
    return jnp.where(np.array(bounded) | (point == 0), 1, size)


@dataclasses.dataclass(frozen=True)
class Signs:
    """Steps by the gradient's signs, each growing while its sign holds, so units do not matter.

    This is Rprop (Riedmiller and Braun, 1993). A step that fails is taken back.
    """

    bounded: tuple[bool, ...]

    def init(self, problem: Problem, point: Array) -> Any:
        return point, point, WALK.first * first_sizes(self.bounded, point), 0 * point

    def step(self, problem: Problem, state: Any, key: Array, done: Array) -> tuple[Any, Course]:
        point, last, sizes, signs = state
        value, grad = jax.value_and_grad(partial(_loss, problem, key))(point)
        good = jnp.isfinite(value) & ~jnp.any(jnp.isnan(grad)) & problem.is_inside(point)
        agreement = jnp.where(good, signs * jnp.sign(-grad), -1)
        sizes *= jnp.select([agreement > 0, agreement < 0], [WALK.growth, WALK.shrinkage], 1)
        sizes = jnp.where(np.array(self.bounded), jnp.minimum(sizes, WALK.longest), sizes)
        signs, point = jnp.where(agreement < 0, 0, jnp.sign(-grad)), jnp.where(good, point, last)
        return (point + signs * sizes, point, sizes, signs), Course(point, -value, good)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Walk:
    problem: Problem
    walker: Walker = static()
    impl: Any = static()

    def step(self, state: Any, seed: Array, done: Array) -> tuple[Any, Course]:
        key = jax.random.wrap_key_data(seed, impl=self.impl)
        return self.walker.step(self.problem, state, key, done)


@compiled()
def _init(walk: _Walk, starts: Any) -> Any:
    return jax.vmap(partial(walk.walker.init, walk.problem))(starts)


def _advance(shared: tuple[_Walk, Array, Array], state: Any, seeds: Array, blank: Course) -> Any:
    """Take some steps of a chunk. The count is traced, so every chunk runs the same program."""
    walk, done, count = shared

    def step(i: Array, carry: tuple[Any, Course]) -> tuple[Any, Course]:
        state, row = walk.step(carry[0], seeds[i], done[i])
        return state, jax.tree.map(lambda rows, new: rows.at[i].set(new), carry[1], row)

    return lax.fori_loop(0, count, step, (state, blank))


def _seeds(key: Array, n_starts: int, n_steps: int) -> Array:
    keys = jax.vmap(lambda key: jax.random.split(key, n_steps))(jax.random.split(key, n_starts))
    return jax.random.key_data(keys)


def walk_traced(key: Array, problem: Problem, walker: Walker, starts: Any, n_steps: int) -> Course:
    """Take all the steps in one program, as `jit` needs."""
    walk = _Walk(problem, walker, jax.random.key_impl(key))

    def from_start(state: Any, seeds: Array) -> Course:
        series = seeds, jnp.arange(n_steps) / n_steps
        return lax.scan(lambda state, at: walk.step(state, *at), state, series)[1]

    rows = _init(walk, starts), _seeds(key, len(starts), n_steps)
    return in_lanes(from_start, rows, problem.likelihood.n_particles)


def walk(
    key: Array,
    problem: Problem,
    walker: Walker,
    starts: np.ndarray,
    n_steps: int,
    work: int,
    devices: tuple[Any, ...],
    journal: Journal,
    report: Callable[[Course], None],
) -> None:
    """Take the steps, of this `work` each, in chunks on the devices, and report each chunk."""
    walk, devices = _Walk(problem, walker, jax.random.key_impl(key)), sharing(devices, len(starts))
    states, seeds = _init(walk, starts), np.asarray(_seeds(key, len(starts), n_steps))
    if journal.is_reading:  # if it has no gradient, the saved steps are another walker's
        first = jax.tree.map(lambda x: x[0], states)
        jax.eval_shape(own_settings(walk.step), first, seeds[0, 0], np.zeros(()))
    size = steps_per_chunk(work * len(starts), WALK.max_chunk)
    runner = Runner(_advance, devices, Cost(problem.likelihood.n_particles), len(starts))
    blank = np.zeros((len(starts), size, starts.shape[1]))
    empty = Course(blank, blank[..., 0], blank[..., 0] > 0)
    for begin in range(0, n_steps, size):
        index, count = np.minimum(begin + np.arange(size), n_steps - 1), min(size, n_steps - begin)
        shared, batch = (walk, index / n_steps, np.int32(count)), (states, seeds[:, index], empty)
        leaves = journal.recall((starts, index), partial(runner, shared, *batch))
        like, structure = jax.tree.flatten((states, empty))
        # A released checkpoint has no axis of units in the state of a lone series.
        leaves = [x.reshape(own.shape) for x, own in zip(leaves, like, strict=True)]
        states, course = jax.tree.unflatten(structure, leaves)
        report(Course(*(series[:, :count] for series in course)))


def ends_of(course: Course) -> Any:
    """Return each start's estimate: the mean of the last fifth of its steps."""
    return course.points[:, -max(course.points.shape[1] // WALK.n_parts, 1) :].mean(axis=1)
