"""Markov processes stated by the law of one substep, as pomp's `rprocess` is."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import check_count
from sqmc_jax.data.clock import Columns
from sqmc_jax.data.labels import labels_of
from sqmc_jax.data.schedule import Schedule
from sqmc_jax.data.steps import Step, as_interval, step_at
from sqmc_jax.dist.composite import NoDensityError, as_sampler
from sqmc_jax.dist.degenerate import log_move_density
from sqmc_jax.forms.crossing import EqualSubsteps, never_idle, unless_idle, whole_step
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Layout, Structure, with_start
from sqmc_jax.forms.magnitudes import stand_in
from sqmc_jax.forms.observation import fit_observations, log_observation, nan_if_lost, sample
from sqmc_jax.forms.past import report_state
from sqmc_jax.forms.series_laws import SeriesLaws
from sqmc_jax.forms.state_space import draw
from sqmc_jax.forms.substeps import ScheduledModel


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
        n_past: How many earlier observations the functions see as `step.past`, as for a
            `StateSpaceModel`.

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
    n_past: int = 0

    def __post_init__(self) -> None:
        self._check_functions("transition observation", "")
        self._check_schedule()
        object.__setattr__(self, "n_past", check_count("n_past", self.n_past, minimum=0))

    def _schedule(self) -> Schedule:
        return dataclasses.replace(super()._schedule(), n_past=self.n_past)

    def _form(self) -> FeynmanKac:
        return Process(self).form().replace(report=report_state if self.n_past else None)


@dataclasses.dataclass(frozen=True, eq=False)
class Process:
    """The lowering of a `ProcessModel`. Other forms replace the methods that read the model."""

    model: Any

    def first_law(self, p: Any, step: Step) -> Any:
        """Return the law of the state at `start_time`."""
        return as_sampler("initial", self.given_start(p, step))

    def given_start(self, p: Any, step: Step) -> Any:
        """Return what `initial` does, with plain arrays for pandas objects."""
        given = self.model.initial(p, step)
        if not isinstance(given, Mapping) or all(labels_of(x) is None for x in given.values()):
            return given
        return {name: x if labels_of(x) is None else x.to_numpy() for name, x in given.items()}

    def labels(self, p: Any, step: Step) -> Columns:
        """Return the index of each Series that `initial` gives."""
        given = self.model.initial(p, step)
        entries = given.items() if isinstance(given, Mapping) else ()
        series = {name: x for name, x in entries if labels_of(x) is not None and x.ndim == 1}
        return tuple((name, tuple(map(str, x.index))) for name, x in series.items())

    def visible(self, x: Any) -> Any:
        """Return a state as the model's functions see it."""
        return x

    def bare(self, x: Any) -> Any:
        """Return a state without its derived values."""
        derived = self.model.derived
        return {name: value for name, value in x.items() if name not in derived} if derived else x

    def dressed(self, p: Any, x: Any, step: Step) -> Any:
        """Return a bare state with them."""
        if not (derived := self.model.derived):
            return x
        if not isinstance(x, Mapping):
            raise TypeError("derived needs a state that is a dict")
        if both := [name for name in derived if name in x]:
            raise ValueError(f"derived names {both}, which the state has already")
        seen, step = self.visible(x), whole_step(step)
        return {**x, **{name: jnp.asarray(f(p, seen, step), float) for name, f in derived.items()}}

    def events_dim(self, p: Any, x: Any, step: Step) -> int:
        """Return the uniforms that a stop for events takes."""
        return 0

    def after_events(self, p: Any, x: Any, u: Array, step: Step, slot: Array) -> Any:
        """Return the state after the events at the end of a slot."""
        return x

    def substep_law(self, p: Any, x: Any, step: Step) -> Any:
        """Return the law of the state after a substep."""
        return as_sampler("transition", self.model.transition(p, x, step))

    def observed_law(self, p: Any, x: Any, step: Step) -> Any:
        """Return the law of an observation."""
        return self.model.observation(p, self.visible(self.bare(x)), whole_step(step))

    def reduce(self, p: Any, x: Any) -> Any:
        """Return what the ordering sees."""
        return self.model._reduced(p, self.visible(self.bare(x)))

    def nan_if_lost(self, x: Any) -> Array:
        """Return zero, or NaN for a state that a fault has spoilt."""
        return nan_if_lost(self.bare(x))

    def check(self, p: Any, x: Any, steps: Step) -> None:
        """Check what is known before the run, given the first state."""

    def _first_substep(self, step: Step) -> Step:
        return EqualSubsteps(never_idle(step), self.model.n_substeps, self.model.construction).at(0)

    def _at_start(self, step: Step) -> Step:
        return self._first_substep(step)._replace(dt=step.dt)

    def _start(self, p: Any, u: Array | None, step: Step) -> tuple[Any, int]:
        """The state at `start_time`, by default a middling one, and the uniforms that took."""
        law = self.first_law(p, self._at_start(step))
        return draw(law, jnp.full(law.dim, 0.5) if u is None else u), law.dim

    def _settled(self, p: Any, x: Any, step: Step) -> tuple[Any, int]:
        """Return the state in a type that substeps keep, and the uniforms that one takes."""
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
        x, substeps = self.bare(x), self.model._substeps(step)
        start, dim = self._settled(p, self.model._opened(x, step), step)
        used, end = dim * substeps.count, self._n_uniforms(p, start, step, dim)
        noise = substeps.noise(u[:used].reshape(substeps.count, dim))

        def advance(x: Any, own: Array, at: Step) -> tuple[Any, None]:
            moved = noise.drive(lambda u: draw(self.substep_law(p, x, at), u), own)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, x), None

        def pause(x: Any, n_before: Array, slot: Array) -> Any:
            rows = u[used:end].reshape(substeps.n_stops, (end - used) // substeps.n_stops)
            own = lax.dynamic_index_in_dim(rows, n_before, 0, False)
            return self.after_events(p, x, own, step, slot)

        moved = substeps.unless_idle(
            lambda x: substeps.cross(advance, x, noise, p, pause)[0], start, x
        )
        return self.dressed(p, moved, step)

    def _n_uniforms(self, p: Any, x: Any, step: Step, dim: int) -> int:
        """Count those of an interval, where a substep takes `dim`."""
        substeps = self.model._substeps(step)
        return dim * substeps.count + (
            substeps.n_stops and substeps.n_stops * self.events_dim(p, x, step)
        )

    def initial(self, p: Any, u: Array, step: Step) -> Any:
        """Start, and cross the first interval."""
        x, used = self._start(p, u, step)
        return self.transition(p, self.dressed(p, self.model._emptied(x), step), u[used:], step)

    def known_start(self, p: Any, step: Step) -> Any:
        """Return the state at `start_time`, for a model that draws none of it."""
        return self.dressed(p, self.model._emptied(self._start(p, None, step)[0]), step)

    def log_density(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        """Return the density of a move, which is known only if it is one substep."""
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
        """Return what the form is to know of the model."""
        steps = self.model.n_substeps, bool(self.model.accumulators)
        functions = self.inspect, self.observe, self.observed_law
        return Structure(
            *functions, None, *steps, schedule=self.model._schedule(), takes_max_dt=True
        )

    def form(self) -> FeynmanKac:
        """Return the Feynman-Kac form."""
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
