"""Models that read past observations, on data in which some of those are missing.

A missing observation is one more hidden variable. Each particle draws its own, given the rest of
its row, and keeps its latest few. The potential is still the density of what was seen, so the
likelihood is exact. In a simulation or a forecast every observation is missing.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import vary_like
from sqmc_jax.data.steps import Step
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, with_start
from sqmc_jax.forms.observation import filled_in, log_observation, n_uniforms
from sqmc_jax.forms.series_laws import SeriesLaws


class WithPast(NamedTuple):
    """A state, with its own step's observation and the `n_past` before that, newest first."""

    x: Any
    recent: Array


def without_past(x: Any) -> Any:
    """Return the model's own state, from one that may have observations with it."""
    return x.x if isinstance(x, WithPast) else x


def report_state(p: Any, x: Any) -> Any:
    """The `report` of a model with `n_past`."""
    return without_past(x)


def conformed(particles: Any, like: Any, past: Array | None) -> Any:
    """Hand particles, on the first axis, from a stretch with gaps to one without, or back."""
    if not isinstance(like, WithPast):
        return without_past(particles)
    if isinstance(particles, WithPast) or past is None:
        return particles
    recent = jnp.concatenate([past, past[-1:]])  # the oldest is not read again
    n = len(jax.tree.leaves(particles)[0])
    return WithPast(particles, jnp.broadcast_to(recent, (n, *recent.shape)))


def _unpacked(states: tuple[WithPast, ...], step: Step) -> tuple[Any, ...]:
    """Return the arguments of the model's own function, for a step that ends in the last state."""
    return *(state.x for state in states), step._replace(past=states[-1].recent[1:])


@dataclasses.dataclass(frozen=True, eq=False)
class _Drawing:
    """A sized form, each of whose moves takes `dim` more uniforms, for the observation."""

    form: Any
    dim: int

    def _observed(self, p: Any, x: Any, u: Array, step: Step) -> Array:
        """Return the step's observation, with a draw wherever it is missing."""
        shape, given = step.past.shape[1:], (p, x, u, step)

        def drawn() -> Array:
            y = filled_in(self.form._structure.observed_law(p, x, step), step.y, u)
            if y.size != math.prod(shape):
                raise ValueError(
                    f"an observation has shape {y.shape}, but the past ones have {shape}: give "
                    "Data(..., past=...) with rows of that shape"
                )
            return vary_like(y.reshape(shape), given)

        if step.y is None:
            return drawn()
        is_missing = jnp.any(jnp.isnan(step.y))
        return lax.cond(is_missing, drawn, lambda: vary_like(step.y.reshape(shape), given))

    def _moved(self, move: Function, p: Any, *args: Any) -> WithPast:
        *x_prev, u, step = args
        own = len(u) - self.dim
        x = jax.tree.map(jnp.asarray, move(p, *x_prev, u[:own], step))
        return WithPast(x, jnp.concatenate([self._observed(p, x, u[own:], step)[None], step.past]))

    def initial(self, p: Any, u: Array, step: Step) -> WithPast:
        return self._moved(self.form.initial, p, u, step)

    def transition(self, p: Any, state: WithPast, u: Array, step: Step) -> WithPast:
        step = step._replace(past=state.recent[:-1])
        return self._moved(self.form.transition, p, state.x, u, step)

    def of_states(self, function: Function | None) -> Function | None:
        """Adapt a function `(p, *states, step)` of the step that ends in the last of them."""
        return function and (lambda p, *args: function(p, *_unpacked(args[:-1], args[-1])))

    def _log_density_of_draw(self, p: Any, state: WithPast, step: Step) -> Array:
        x, step = _unpacked((state,), step)
        law_of = self.form._structure.observed_law
        whole = state.recent[0] if step.y is None else state.recent[0].reshape(step.y.shape)
        if SeriesLaws.of(law_of(p, x, step)) is not None:
            whole = whole.ravel()

        def given_the_rest() -> Array:
            joint = log_observation(law_of, p, x, step._replace(y=whole))
            return vary_like(joint - log_observation(law_of, p, x, step), (p, x, step))

        is_missing = step.y is None or jnp.any(jnp.isnan(step.y))
        return lax.cond(is_missing, given_the_rest, lambda: vary_like(jnp.zeros(()), (p, x, step)))

    def density(self, of_state: Function | None) -> Function | None:
        """Adapt the log-density of a move. A state can follow only from one with its own past."""

        def log_density(p: Any, *args: Any) -> Array:
            (*before, state), step = args[:-1], args[-1]
            own = of_state(p, *_unpacked(args[:-1], step))  # type: ignore[misc]
            follows = not before or jnp.all(before[0].recent[:-1] == state.recent[1:])
            return jnp.where(follows, own + self._log_density_of_draw(p, state, step), -jnp.inf)

        return of_state and log_density

    def log_lookahead(self, p: Any, state: WithPast, step: Step) -> Array:
        return self.form.log_lookahead(p, state.x, step._replace(past=state.recent[:-1]))

    def reduce(self, p: Any, state: WithPast) -> Any:
        own = state.x if self.form.reduce is None else self.form.reduce(p, state.x)
        return own, state.recent[:-1]

    def report(self, p: Any, state: WithPast) -> Any:
        return self.form.report(p, state.x)

    def observe(self, p: Any, state: WithPast, key: Array, step: Step) -> Any:
        """Return the observation that a state holds, as its law would have drawn it."""
        x, step = _unpacked((state,), step)
        like = jax.eval_shape(self.form._structure.observe, p, x, key, step)
        laws = SeriesLaws.of(self.form._structure.observed_law(p, x, step))
        y = state.recent[0] if laws is None else laws.split(state.recent[0].ravel())
        return jax.tree.map(lambda y, own: y.reshape(own.shape).astype(own.dtype), y, like)


def drawing_what_is_missing(form: Any, step: Step) -> FeynmanKac:
    """Return the form of `WithPast` states, given a sized one and its first step."""
    dims = []

    def measure(p: Any, step: Step) -> None:
        x = jax.tree.map(jnp.asarray, form.initial(p, jnp.full(form.initial_dim, 0.5), step))
        dims.append(n_uniforms(form._structure.observed_law(p, x, step)))

    jax.eval_shape(measure, form.params, step)
    own = _Drawing(form, dims[0])
    law = own.of_states(form._structure.observed_law)
    drawing = form.replace(
        initial=own.initial,
        transition=own.transition,
        initial_dim=form.initial_dim + own.dim,
        transition_dim=form.transition_dim + own.dim,
        initial_log_potential=own.of_states(form.initial_log_potential),
        log_potential=own.of_states(form.log_potential),
        initial_log_density=own.density(form.initial_log_density),
        transition_log_density=own.density(form.transition_log_density),
        log_lookahead=form.log_lookahead and own.log_lookahead,
        reduce=own.reduce,
        report=form.report and own.report,
        _structure=form._structure._replace(observe=own.observe, observed_law=law),
    )
    return with_start(drawing, None)
