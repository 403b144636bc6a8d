"""Partly observed diffusions: the paper's section 3.

Between observations X follows dX = μ(X) dt + σ(X) dW, simulated by M Euler substeps. One
move takes M uniforms for each Wiener process.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqmc_jax._support.checks import check_flag, forbid
from sqmc_jax._support.factors import cholesky
from sqmc_jax._support.numerics import matmul
from sqmc_jax.data.steps import Step, inputs_within, step_at
from sqmc_jax.dist.composite import as_sampler
from sqmc_jax.dist.multivariate import check_positive_definite, check_semidefinite
from sqmc_jax.forms.crossing import unless_idle, whole_step
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Layout, Structure
from sqmc_jax.forms.magnitudes import stand_in
from sqmc_jax.forms.observation import fit_observations, log_observation, nan_if_lost, sample
from sqmc_jax.forms.observed_diffusion import (
    Increment,
    ObservedDiffusion,
    Tally,
    as_coefficient,
    times_noise,
)
from sqmc_jax.forms.state_space import draw
from sqmc_jax.forms.substeps import SubstepModel


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DiffusionModel(SubstepModel):
    r"""A diffusion seen at discrete times. It starts at `start_time` and moves before `y[0]`.

    $$dX_t = \mu(X_t, t)\,dt + \sigma(X_t, t)\,dW_t.$$

    Attributes:
        params: A pytree of numbers, passed to every function as `p`.
        initial: `(p, step)`: the law of X at `start_time`, or its known value.
        drift: `(p, x, time, step)`: μ, shaped like the state.
        diffusion: `(p, x, time, step)`: σ, as a scalar, a diagonal shaped like the state, or a
            matrix with a row for each component and a column for each Wiener process.
        observation: `(p, x, step)` returning a distribution, or an `ObservedDiffusion`.
        n_substeps: M, the number of Euler steps in each interval.
        construction: Of the Brownian path: "bridge", "forward" or "pca".
        correlation: `(p)`: the correlation of the Wiener processes, as a matrix or as one
            number for all pairs. None means that they are independent.
        keep_path: Whether results show all M substeps of each interval, on a new axis, in
            place of the last alone.
        accumulators: Entries of a dict state that are set to zero at the start of each interval.
        constrain: `(p, x)`: maps the state back into its range after each substep.
        reduce: Λ, as `(p, x)`: what the next interval depends on. By default all but the
            accumulators.
        gradient: "auto" or "pathwise"; see `FeynmanKac`.

    Example:
        >>> from sqmc_jax import Data, dist, sqmc
        >>> model = DiffusionModel(
        ...     initial=lambda p, step: 0.0,
        ...     drift=lambda p, x, time, step: -x,
        ...     diffusion=lambda p, x, time, step: 1.0,
        ...     observation=lambda p, x, step: dist.Normal(x, 0.5),
        ... )
        >>> sqmc(jax.random.key(0), model, Data([0.3, 0.8], times=[0.5, 2.0]), 256).mean.shape
        (2,)

    References:
        Chopin and Gerber (2017), Sequential quasi-Monte Carlo: introduction for non-experts,
        dimension reduction, application to partly observed diffusion processes.
    """

    initial: Function
    drift: Function
    diffusion: Function
    observation: Function | ObservedDiffusion
    n_substeps: int = 10
    correlation: Function | None = None
    keep_path: bool = False
    constrain: Function | None = None

    def __post_init__(self) -> None:
        observed = "" if isinstance(self.observation, ObservedDiffusion) else " observation"
        self._check_functions("initial drift diffusion" + observed, "correlation constrain")
        self._check_substeps()
        check_flag("keep_path", self.keep_path)

    def _form(self) -> FeynmanKac:
        euler = _Euler(self)
        steps = self.n_substeps, bool(self.accumulators or euler.observed)
        return FeynmanKac(
            initial=euler.initial,
            transition=euler.transition,
            initial_log_potential=euler.log_potential,
            log_potential=euler.later_log_potential,
            reduce=euler.reduce,
            report=euler.report,
            gradient=self.gradient,
            _structure=Structure(euler.inspect, euler.observe, euler.law, None, *steps),
        )


class DiffusionState(NamedTuple):
    """A particle: X at the observation time, with what else the model needs of the interval."""

    x: Any
    increment: Increment | None
    path: Any


def _flattened_like(x: Any, constrained: Any) -> Array:
    wanted, found = (jax.tree.map(jnp.shape, state) for state in (x, constrained))
    if found != wanted:
        raise ValueError(f"constrain must keep the state's shape: it turns {wanted} into {found}")
    return ravel_pytree(constrained)[0].astype(float)


@dataclasses.dataclass(frozen=True)
class _Euler:
    model: DiffusionModel

    @property
    def observed(self) -> ObservedDiffusion | None:
        observation = self.model.observation
        return observation if isinstance(observation, ObservedDiffusion) else None

    def coefficients(self, p: Any, x: Any, time: Array, step: Step) -> tuple[Array, Array]:
        drift = as_coefficient("drift", self.model.drift(p, x, time, step), x)
        diffusion = self.model.diffusion(p, x, time, step)
        return drift, as_coefficient("diffusion", diffusion, x, wide=True)

    def n_wiener(self, p: Any, x: Any, step: Step) -> int:
        diffusion = self.coefficients(p, x, step.time, step)[1]
        return diffusion.shape[1] if diffusion.ndim == 2 else ravel_pytree(x)[0].size

    def mixing(self, p: Any, size: int) -> Array | None:
        """Return the factor that correlates independent Wiener processes."""
        if self.model.correlation is None:
            return None
        matrix = jnp.asarray(self.model.correlation(p), float)
        if size == 1 or matrix.shape not in ((), (size, size)):
            raise ValueError(f"correlation has shape {matrix.shape} for {size} Wiener process(es)")
        if matrix.ndim == 0:
            matrix = jnp.where(jnp.eye(size, dtype=bool), 1, matrix)
        diagonal = jnp.diag(matrix)
        forbid("correlation needs ones on its diagonal", lambda _, d: abs(d - 1) > 1e-4, diagonal)
        check = check_semidefinite if self.observed is None else check_positive_definite
        check("correlation (|ρ| < 1)", matrix)
        return jnp.asarray(cholesky(matrix))

    def cross(self, p: Any, x: Any, level: Any, u: Array, step: Step) -> DiffusionState:
        """Cross one interval. Coefficients are taken at the left end of each substep (Itô)."""
        n_substeps, observed = self.model.n_substeps, self.observed
        step = step._replace(level=level)
        x = unless_idle(step, self.model._emptied(x), x)
        flat, unravel = ravel_pytree(x)
        size = self.n_wiener(p, x, step)
        substeps = self.model._substeps(step)
        noise = substeps.scores(u[: n_substeps * size].reshape(n_substeps, size))
        mixing, whole = self.mixing(p, size), whole_step(step)
        tally = None if observed is None else Tally(observed, p, x, step, size, mixing)

        def advance(carry: tuple[Array, Any], scores: Array, at: Step) -> tuple[Any, Any]:
            (flat, sums), seen = carry, whole._replace(inputs=at.inputs)
            x, independent = unravel(flat), scores * jnp.sqrt(at.dt)
            drift, diffusion = self.coefficients(p, x, at.time, seen)
            wiener = independent if mixing is None else matmul(mixing, independent)
            flat = flat + drift * at.dt + times_noise(diffusion, wiener)
            if (constrain := self.model.constrain) is not None:
                flat = unless_idle(step, _flattened_like(x, constrain(p, unravel(flat))), flat)
            sums = None if tally is None else tally.add(sums, x, at.time, independent, at.dt, seen)
            return (flat, sums), unravel(flat) if self.model.keep_path else None

        start = flat, None if tally is None else tally.empty()
        (flat, sums), path = substeps.cross(advance, start, noise, p)
        increment = None if tally is None else tally.finish(sums, u[n_substeps * size :])
        # An Euler path that overflowed is lost, whether or not anything is observed.
        return DiffusionState(unravel(jnp.where(jnp.isinf(flat), jnp.nan, flat)), increment, path)

    def first_law(self, p: Any, step: Step) -> Any:
        at_start = whole_step(step)._replace(inputs=inputs_within(step, 0))
        return as_sampler("initial", self.model.initial(p, at_start))

    def start(self, p: Any, u: Array, step: Step) -> tuple[Any, Any, int]:
        """Return X and the level of Y at `start_time`, and the number of uniforms that took."""
        law = self.first_law(p, step)
        x = jax.tree.map(lambda leaf: leaf.astype(float), draw(law, u))
        level = self.observed and self.observed.initial_level
        return x, None if level is None else jnp.asarray(level), law.dim

    def initial(self, p: Any, u: Array, step: Step) -> DiffusionState:
        x, level, used = self.start(p, u, step)
        return self.cross(p, self.model._emptied(x), level, u[used:], step)

    def transition(self, p: Any, state: DiffusionState, u: Array, step: Step) -> DiffusionState:
        return self.cross(p, state.x, state.increment and state.increment.level, u, step)

    def law(self, p: Any, state: DiffusionState, step: Step) -> Any:
        if state.increment is not None:
            return state.increment.law()
        return self.model.observation(p, state.x, whole_step(step))  # type: ignore[operator]

    def log_potential(self, p: Any, state: DiffusionState, step: Step) -> Array:
        return log_observation(self.law, p, state, step) + nan_if_lost(state.x)

    def later_log_potential(self, p: Any, _: Any, state: DiffusionState, step: Step) -> Array:
        return self.log_potential(p, state, step)

    def reduce(self, p: Any, state: DiffusionState) -> Any:
        return self.model._reduced(p, state.x)

    def report(self, p: Any, state: DiffusionState) -> Any:
        return state.path if self.model.keep_path else state.x

    def observe(self, p: Any, state: DiffusionState, key: Array, step: Step) -> Array | None:
        if state.increment is not None and state.increment.value is not None:
            return state.increment.value
        return sample(self.law(p, state, step), key)

    def inspect(self, p: Any, steps: Step) -> Layout:
        step = step_at(steps, 0)
        initial_dim = self.first_law(p, step).dim
        x, level, _ = self.start(p, jnp.full(initial_dim, 0.5), step)
        x, step = stand_in(x), step._replace(level=level)
        size = self.n_wiener(p, x, step)
        mixing, dim = self.mixing(p, size), self.model.n_substeps * size
        if self.observed is None:
            law = self.law(p, DiffusionState(x, None, None), step)
        else:
            tally = Tally(self.observed, p, x, step, size, mixing)
            law, dim = tally.standard_law(), dim + tally.extra_dim
        return Layout(initial_dim + dim, dim, *fit_observations(law, steps.y))
