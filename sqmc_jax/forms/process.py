"""Markov processes stated by the law of one substep, as pomp's `rprocess` is."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.scores import from_scores
from sqmc_jax.data.clock import Columns
from sqmc_jax.data.labels import labels_of
from sqmc_jax.data.steps import Step, as_interval, step_at
from sqmc_jax.dist.composite import NoDensityError, as_sampler
from sqmc_jax.dist.degenerate import log_move_density
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Layout, Structure, with_start
from sqmc_jax.forms.magnitudes import stand_in
from sqmc_jax.forms.observation import fit_observations, log_observation, nan_if_lost, sample
from sqmc_jax.forms.series_laws import SeriesLaws
from sqmc_jax.forms.state_space import draw
from sqmc_jax.forms.substeps import (
    ScheduledModel,
    cross,
    cross_slots,
    slot_of,
    substep_of,
    unless_idle,
    whole_step,
)
from sqmc_jax.kernels.normal import normal_scores
from sqmc_jax.qmc.brownian import brownian_increments


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ProcessModel(ScheduledModel):
    """A process seen at discrete times. It starts at `start_time` and moves before `y[0]`.

    Attributes:
        params: A pytree of numbers, passed to every function as `p`.
        initial: `(p, step)`: the law of X at `start_time`, or its known value.
        transition: `(p, x, step)`: the law of X after one substep. `step.time` is the substep's
            start and `step.dt` its length.
        observation: `(p, x, step)`: the law of Y_t, or a dict with one for each column of y. A
            law needs only a density.
        n_substeps: The number of equal substeps in each interval.
        max_dt: In its place: each interval takes the fewest equal substeps no longer than this.
        accumulators: Entries of a dict state that are set to zero at the start of each interval.
            As a dict, each names a column of y, and is emptied only after a row that has it.
        derived: By name, `(p, x, step)`: values that results show as entries of a dict state.
        reduce: Λ, as `(p, x)`: what the next interval depends on. By default all but the
            accumulators.
        construction: How each uniform's normal scores are spread over the substeps: "bridge",
            "forward" or "pca". All give the same law.
        gradient: "auto" or "pathwise"; see `FeynmanKac`.

    Example:
        >>> from sqmc_jax import dist, sqmc
        >>> model = ProcessModel(
        ...     initial=lambda p, step: 0,
        ...     transition=lambda p, x, step: dist.Shifted(dist.Poisson(3 * step.dt), x),
        ...     observation=lambda p, x, step: dist.Binomial(x, 0.5),
        ...     n_substeps=4,
        ... )
        >>> round(float(sqmc(jax.random.key(0), model, [2], 4096).mean[0]), 1)
        3.5
    """

    initial: Function
    transition: Function
    observation: Function

    def __post_init__(self) -> None:
        self._check_functions("transition observation", "")
        self._check_schedule()

    def _form(self) -> FeynmanKac:
        return Process(self).form()


def _never_idle(step: Step) -> Any:
    """Give an instant to a step of no time, whose move is dropped, so that its laws are valid."""
    interval = as_interval(step)
    return interval._replace(dt=jnp.where(interval.idle, 1e-6, interval.dt))


@dataclasses.dataclass(frozen=True, eq=False)
class Process:
    """The lowering of a `ProcessModel`. Other forms replace the methods that read the model."""

    model: Any

    def first_law(self, p: Any, step: Step) -> Any:
        """Give the law of the state at `start_time`."""
        return as_sampler("initial", self.given_start(p, step))

    def given_start(self, p: Any, step: Step) -> Any:
        """Give what `initial` does, with plain arrays for pandas objects."""
        given = self.model.initial(p, step)
        if not isinstance(given, Mapping) or all(labels_of(x) is None for x in given.values()):
            return given
        return {name: x if labels_of(x) is None else x.to_numpy() for name, x in given.items()}

    def labels(self, p: Any, step: Step) -> Columns:
        """Give the index of each Series that `initial` gives."""
        given = self.model.initial(p, step)
        entries = given.items() if isinstance(given, Mapping) else ()
        series = {name: x for name, x in entries if labels_of(x) is not None and x.ndim == 1}
        return tuple((name, tuple(map(str, x.index))) for name, x in series.items())

    def visible(self, x: Any) -> Any:
        """Give a state as the model's functions see it."""
        return x

    def bare(self, x: Any) -> Any:
        """Give a state without its derived values."""
        derived = self.model.derived
        return {name: value for name, value in x.items() if name not in derived} if derived else x

    def dressed(self, p: Any, x: Any, step: Step) -> Any:
        """Give a bare state with them."""
        if not (derived := self.model.derived):
            return x
        if not isinstance(x, Mapping):
            raise TypeError("derived needs a state that is a dict")
        if both := [name for name in derived if name in x]:
            raise ValueError(f"derived names {both}, which the state has already")
        seen, step = self.visible(x), whole_step(step)
        return {**x, **{name: jnp.asarray(f(p, seen, step), float) for name, f in derived.items()}}

    def events_dim(self, p: Any, x: Any, step: Step) -> int:
        """Give the uniforms that a stop for events takes."""
        return 0

    def after_events(self, p: Any, x: Any, u: Array, step: Step, slot: Array) -> Any:
        """Give the state after the events at the end of a slot."""
        return x

    def substep_law(self, p: Any, x: Any, step: Step) -> Any:
        """Give the law of the state after a substep."""
        return as_sampler("transition", self.model.transition(p, x, step))

    def observed_law(self, p: Any, x: Any, step: Step) -> Any:
        """Give the law of an observation."""
        return self.model.observation(p, self.visible(self.bare(x)), whole_step(step))

    def reduce(self, p: Any, x: Any) -> Any:
        """Give what the ordering sees."""
        return self.model._reduced(p, self.visible(self.bare(x)))

    def nan_if_lost(self, x: Any) -> Array:
        """Give zero, or NaN for a state that a fault has spoilt."""
        return nan_if_lost(self.bare(x))

    def check(self, p: Any, x: Any, steps: Step) -> None:
        """Check what is known before the run, given the first state."""

    def _first_substep(self, step: Step) -> Step:
        return substep_of(_never_idle(step), 0, self.model.n_substeps)

    def _at_start(self, step: Step) -> Step:
        return self._first_substep(step)._replace(dt=step.dt)

    def _start(self, p: Any, u: Array | None, step: Step) -> tuple[Any, int]:
        """Give the state at `start_time`, by default a middling one, and the uniforms that took."""
        law = self.first_law(p, self._at_start(step))
        return draw(law, jnp.full(law.dim, 0.5) if u is None else u), law.dim

    def _settled(self, p: Any, x: Any, step: Step) -> tuple[Any, int]:
        """Give the state in a type that substeps keep, and the uniforms that one takes."""
        dims = []

        def once(x: Any) -> Any:
            law = self.substep_law(p, x, self._first_substep(step))
            dims.append(law.dim)
            return draw(law, jnp.full(law.dim, 0.5))

        while True:
            moved = jax.eval_shape(once, x)
            before, after = (jax.tree.map(lambda leaf: leaf.shape, state) for state in (x, moved))
            if before != after:
                raise ValueError(
                    f"transition must keep the state's shape: it turns {before} into {after}"
                )
            types = [leaf.dtype for leaf in jax.tree.leaves(x)]
            x = jax.tree.map(lambda a, b: a.astype(jnp.promote_types(a.dtype, b.dtype)), x, moved)
            if types == [leaf.dtype for leaf in jax.tree.leaves(x)]:
                return x, dims[-1]

    def transition(self, p: Any, x: Any, u: Array, step: Step) -> Any:
        """Cross one interval. If no time passes nothing changes, not even an accumulator."""
        x = self.bare(x)
        start, dim = self._settled(p, self.model._opened(x, step), step)
        if self.model._schedule().has_slots:
            moved = self._by_slots(p, unless_idle(step, start, x), u, step, dim)
        else:
            moved = unless_idle(step, self._by_equal_substeps(p, start, u, step, dim), x)
        return self.dressed(p, moved, step)

    def _n_uniforms(self, p: Any, x: Any, step: Step, dim: int) -> int:
        """Give those of an interval, where a substep takes `dim`."""
        if not self.model._schedule().has_slots:
            return dim * self.model.n_substeps
        slots = as_interval(step).slots
        return dim * (len(slots.cuts) - 1) + self.events_dim(p, x, step) * len(slots.spare)

    def _by_slots(self, p: Any, start: Any, u: Array, step: Step, dim: int) -> Any:
        slots = as_interval(step).slots
        noise = u[: (used := dim * (len(slots.cuts) - 1))].reshape(len(slots.cuts) - 1, dim)
        spare = u[used : self._n_uniforms(p, start, step, dim)]

        def advance(x: Any, scores: Array, at: Step) -> Any:
            moved = from_scores(lambda u: draw(self.substep_law(p, x, at), u), scores)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, x)

        def pause(x: Any, number: Array, slot: Array) -> Any:
            if not len(slots.spare):  # no event has any time
                return x
            rows = spare.reshape(len(slots.spare), len(spare) // len(slots.spare))
            return self.after_events(
                p, x, lax.dynamic_index_in_dim(rows, number, 0, False), step, slot
            )

        bridged = self.model.construction != "forward"
        return cross_slots(advance, pause, start, noise, step, p, bridged=bridged)

    def substeps(self, step: Step) -> Step:
        """Give all the substeps of an interval, stacked. Some may have no length."""
        if not self.model._schedule().has_slots:
            n = self.model.n_substeps
            return jax.vmap(lambda k: substep_of(step, k, n))(jnp.arange(n))
        return jax.vmap(lambda k: slot_of(step, k))(
            jnp.arange(len(as_interval(step).slots.cuts) - 1)
        )

    def _by_equal_substeps(self, p: Any, start: Any, u: Array, step: Step, dim: int) -> Any:
        n_substeps, construction = self.model.n_substeps, self.model.construction
        noise = u[: n_substeps * dim].reshape(n_substeps, dim)
        turned = construction != "forward" and n_substeps > 1 and dim > 0
        if turned:
            noise = brownian_increments(normal_scores(noise), n_substeps, construction=construction)

        def advance(x: Any, row: Array, at: Step) -> tuple[Any, None]:
            def move(u: Array) -> Any:
                return draw(self.substep_law(p, x, at), u)

            moved = from_scores(move, row) if turned else move(row)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, x), None

        return cross(advance, start, noise, _never_idle(step), p)[0]

    def initial(self, p: Any, u: Array, step: Step) -> Any:
        """Start, and cross the first interval."""
        x, used = self._start(p, u, step)
        return self.transition(p, self.dressed(p, self.model._emptied(x), step), u[used:], step)

    def known_start(self, p: Any, step: Step) -> Any:
        """Give the state at `start_time`, for a model that draws none of it."""
        return self.dressed(p, self.model._emptied(self._start(p, None, step)[0]), step)

    def log_density(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        """Give the density of a move, which is known only if it is one substep."""
        if self.model.n_substeps > 1 or self.model._schedule().has_slots:
            raise NoDensityError("a move of several substeps has no density")
        x_prev, x = self.bare(x_prev), self.bare(x)
        law = self.substep_law(p, self.model._opened(x_prev, step), self._first_substep(step))
        idle, pairs = as_interval(step).idle, zip(*map(jax.tree.leaves, (x_prev, x)), strict=True)
        stayed = jnp.all(jnp.stack([jnp.all(old == new) for old, new in pairs]))
        # A state that stayed may be impossible under the law, and spoil its derivative.
        middling = lax.stop_gradient(draw(law, jnp.full(law.dim, 0.5)))
        moved = log_move_density(law, unless_idle(step, x, middling), ~idle)
        return jnp.where(idle, jnp.where(stayed, 0, -jnp.inf), moved)

    def log_potential(self, p: Any, *states_and_step: Any) -> Array:
        """Weigh the last state by the observation."""
        *_, x, step = states_and_step
        log_fit = log_observation(self.observed_law, p, self.bare(x), step) + self.nan_if_lost(x)
        slots = as_interval(step).slots
        return log_fit if slots is None else jnp.where(slots.overflows, jnp.nan, log_fit)

    def observe(self, p: Any, x: Any, key: Array, step: Step) -> Array | None:
        """Draw an observation."""
        return sample(self.observed_law(p, x, step), key)

    def inspect(self, p: Any, steps: Step) -> Layout:
        """Check the model against the data, and size it."""
        step = step_at(steps, 0)
        x, initial_dim = self._start(p, None, step)
        self.check(p, x, steps)
        x, dim = self._settled(p, self.model._emptied(x), step)
        x, dim = stand_in(x), self._n_uniforms(p, x, step, dim)
        self.substep_law(p, x, self._first_substep(step))
        law = self.observed_law(p, x, step) if steps.y is not None or self.model._ties else None
        if (laws := SeriesLaws.of(law)) is not None:
            for name, column in self.model._ties.items():
                if column not in [*laws.parts, *laws.columns]:
                    raise ValueError(
                        f"the accumulator {name!r} is tied to the column {column!r}, but "
                        f"observation has laws for {list(laws.parts)}"
                    )
        labels = self.labels(p, self._at_start(step))
        return Layout(initial_dim + dim, dim, *fit_observations(law, steps.y), labels)

    def structure(self) -> Structure:
        """Give what the form is to know of the model."""
        steps = self.model.n_substeps, bool(self.model.accumulators)
        functions = self.inspect, self.observe, self.observed_law
        return Structure(
            *functions, None, *steps, schedule=self.model._schedule(), takes_max_dt=True
        )

    def form(self) -> FeynmanKac:
        """Give the Feynman-Kac form."""
        form = FeynmanKac(
            initial=self.initial,
            transition=self.transition,
            initial_log_potential=self.log_potential,
            log_potential=self.log_potential,
            transition_log_density=self.log_density,
            reduce=self.reduce,
            gradient=self.model.gradient,
            _structure=self.structure(),
        )
        return with_start(form, self.known_start)
