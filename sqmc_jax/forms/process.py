"""Markov processes stated by the law of one substep, as pomp's `rprocess` is."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.scores import from_scores
from sqmc_jax.data.steps import Step, as_interval, step_at
from sqmc_jax.dist.composite import NoDensityError, as_sampler
from sqmc_jax.dist.degenerate import log_move_density
from sqmc_jax.dist.normal_quantile import normal_quantile
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Layout, Structure, with_start
from sqmc_jax.forms.magnitudes import stand_in
from sqmc_jax.forms.observation import fit_observations, log_observation, nan_if_lost, sample
from sqmc_jax.forms.state_space import draw
from sqmc_jax.forms.substeps import SubstepModel, cross, substep_of, unless_idle, whole_step
from sqmc_jax.qmc.brownian import brownian_increments


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ProcessModel(SubstepModel):
    """A process seen at discrete times. It starts at `start_time` and moves before `y[0]`.

    Attributes:
        params: A pytree of numbers, passed to every function as `p`.
        initial: `(p, step)`: the law of X at `start_time`, or its known value.
        transition: `(p, x, step)`: the law of X after one substep. `step.time` is the substep's
            start and `step.dt` its length.
        observation: `(p, x, step)`: the law of Y_t. It needs only a density.
        n_substeps: The number of equal substeps in each interval.
        accumulators: Entries of a dict state that are set to zero at the start of each interval.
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
        self._check_substeps()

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
        return as_sampler("initial", self.model.initial(p, step))

    def substep_law(self, p: Any, x: Any, step: Step) -> Any:
        """Give the law of the state after a substep."""
        return as_sampler("transition", self.model.transition(p, x, step))

    def observed_law(self, p: Any, x: Any, step: Step) -> Any:
        """Give the law of an observation."""
        return self.model.observation(p, x, whole_step(step))

    def reduce(self, p: Any, x: Any) -> Any:
        """Give what the ordering sees."""
        return self.model._reduced(p, x)

    def nan_if_lost(self, x: Any) -> Array:
        """Give zero, or NaN for a state that a fault has spoilt."""
        return nan_if_lost(x)

    def check(self, p: Any, x: Any, steps: Step) -> None:
        """Check what is known before the run, given the first state."""

    def _first_substep(self, step: Step) -> Step:
        return substep_of(_never_idle(step), 0, self.model.n_substeps)

    def _start(self, p: Any, u: Array | None, step: Step) -> tuple[Any, int]:
        """Give the state at `start_time`, by default a middling one, and the uniforms that took."""
        law = self.first_law(p, self._first_substep(step)._replace(dt=step.dt))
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
        n_substeps, construction = self.model.n_substeps, self.model.construction
        start, dim = self._settled(p, self.model._emptied(x), step)
        noise = u[: n_substeps * dim].reshape(n_substeps, dim)
        turned = construction != "forward" and n_substeps > 1 and dim > 0
        if turned:
            scores = normal_quantile(noise)
            noise = brownian_increments(scores, n_substeps, construction=construction)

        def advance(x: Any, row: Array, at: Step) -> tuple[Any, None]:
            def move(u: Array) -> Any:
                return draw(self.substep_law(p, x, at), u)

            moved = from_scores(move, row) if turned else move(row)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, x), None

        return unless_idle(step, cross(advance, start, noise, _never_idle(step), p)[0], x)

    def initial(self, p: Any, u: Array, step: Step) -> Any:
        """Start, and cross the first interval."""
        x, used = self._start(p, u, step)
        return self.transition(p, self.model._emptied(x), u[used:], step)

    def known_start(self, p: Any, step: Step) -> Any:
        """Give the state at `start_time`, for a model that draws none of it."""
        return self.model._emptied(self._start(p, None, step)[0])

    def log_density(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        """Give the density of a move, which is known only if it is one substep."""
        if self.model.n_substeps > 1:
            raise NoDensityError("a move of several substeps has no density")
        law = self.substep_law(p, self.model._emptied(x_prev), self._first_substep(step))
        idle, pairs = as_interval(step).idle, zip(*map(jax.tree.leaves, (x_prev, x)), strict=True)
        stayed = jnp.all(jnp.stack([jnp.all(old == new) for old, new in pairs]))
        # A state that stayed may be impossible under the law, and spoil its derivative.
        middling = lax.stop_gradient(draw(law, jnp.full(law.dim, 0.5)))
        moved = log_move_density(law, unless_idle(step, x, middling), ~idle)
        return jnp.where(idle, jnp.where(stayed, 0, -jnp.inf), moved)

    def log_potential(self, p: Any, *states_and_step: Any) -> Array:
        """Weigh the last state by the observation."""
        *_, x, step = states_and_step
        return log_observation(self.observed_law, p, x, step) + self.nan_if_lost(x)

    def observe(self, p: Any, x: Any, key: Array, step: Step) -> Array | None:
        """Draw an observation."""
        return sample(self.observed_law(p, x, step), key)

    def inspect(self, p: Any, steps: Step) -> Layout:
        """Check the model against the data, and size it."""
        step = step_at(steps, 0)
        x, initial_dim = self._start(p, None, step)
        self.check(p, x, steps)
        x, dim = self._settled(p, self.model._emptied(x), step)
        x, dim = stand_in(x), dim * self.model.n_substeps
        self.substep_law(p, x, self._first_substep(step))
        shape = (
            None if steps.y is None else fit_observations(self.observed_law(p, x, step), steps.y)
        )
        return Layout(initial_dim + dim, dim, shape)

    def structure(self) -> Structure:
        """Give what the form is to know of the model."""
        steps = self.model.n_substeps, bool(self.model.accumulators)
        return Structure(self.inspect, self.observe, self.observed_law, None, *steps)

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
