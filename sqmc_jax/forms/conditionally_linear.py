"""Models that are linear and Gaussian given some of their state: Rao-Blackwellisation.

A particle draws only the nonlinear part x, and carries a Kalman filter for the linear part z. Its
potential is that filter's predictive density. So the Sobol points and the ordering are spent on x,
and z adds no Monte Carlo error.

References:
    Chen and Liu (2000), Mixture Kalman filters; Doucet, Godsill and Andrieu (2000).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sqmc_jax._support.checks import check_option
from sqmc_jax._support.numerics import prepend, product, vary_like
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.dist.composite import Joint, as_sampler
from sqmc_jax.dist.continuous import Normal
from sqmc_jax.dist.degenerate import log_move_density
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Layout, Model, Structure
from sqmc_jax.forms.gaussian import (
    Gaussian,
    Linear,
    kalman_step,
    read_linear,
    sample_backwards,
    smoothed,
    unobserved,
)
from sqmc_jax.forms.observation import nan_if_lost, sample
from sqmc_jax.forms.state_space import StateSpaceModel, draw
from sqmc_jax.kernels.normal import normal_scores

_WHO = "ConditionallyLinearModel"
PART_NAMES = (("0", ("x",)), ("1", ("z",)))  # as the labels of a `Layout`


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ConditionallyLinearModel(Model):
    """A Markov chain x, and a state z that is linear and Gaussian given it. Results show `(x, z)`.

    The three laws with z are Gaussian, with means that are linear in z and covariances that do not
    depend on it. They see the new x, on which they may depend in any way.

    Attributes:
        params: A pytree of numbers, passed to every function as `p`.
        initial: `(p, step)`: the law of X_0.
        transition: `(p, x_prev, step)`: the law of X_t.
        linear_initial: `(p, x, step)`: the law of Z_0.
        linear_transition: `(p, x, z_prev, step)`: the law of Z_t.
        observation: `(p, x, z, step)`: the law of Y_t.
        gradient: "auto" or "pathwise"; see `FeynmanKac`.

    Example:
        >>> from sqmc_jax import dist, sqmc
        >>> outliers = ConditionallyLinearModel(
        ...     initial=lambda p, step: dist.Bernoulli(0.1),
        ...     transition=lambda p, x, step: dist.Bernoulli(0.1),
        ...     linear_initial=lambda p, x, step: dist.Normal(0.0, 1.0),
        ...     linear_transition=lambda p, x, z, step: dist.Normal(z, 0.1),
        ...     observation=lambda p, x, z, step: dist.Normal(z, 0.5 + 10 * x),
        ... )
        >>> is_outlier, level = sqmc(jax.random.key(0), outliers, [0.1, 9.0], 256).mean
        >>> round(float(is_outlier[1]), 2)
        1.0

    References:
        Chen and Liu (2000), Mixture Kalman filters.
    """

    initial: Function
    transition: Function
    linear_initial: Function
    linear_transition: Function
    observation: Function
    gradient: str = "auto"

    def __post_init__(self) -> None:
        self._check_functions("initial transition linear_initial linear_transition observation", "")
        check_option("gradient", self.gradient, ("auto", "pathwise"))

    def _form(self) -> FeynmanKac:
        part = LinearPart(self)
        return FeynmanKac(
            initial=part.move,
            transition=part.move,
            initial_log_potential=part.log_potential,
            log_potential=part.log_potential,
            reduce=_nonlinear,
            report=_shown,
            gradient=self.gradient,
            _structure=Structure(part.inspect, part.observe, part.observed_law, part),
        )


class _Pair(Joint):
    """The law of a tuple: x, and then z given it."""

    def __init__(self, x: Any, z: Function) -> None:
        self._measure({0: x, 1: lambda earlier: z(earlier[0])})

    def from_uniform(self, u: Any) -> Any:
        return tuple(super().from_uniform(u).values())


class Mixand(NamedTuple):
    """A particle.

    Attributes:
        x: Its nonlinear part.
        law: The filtering law of z, flattened, given its path of x.
        log_fit: The log-density of the last observation given that path and the earlier ones.
        z: A draw from `law`, for histories, quantiles and forecasts. No later step reads it.
    """

    x: Any
    law: Gaussian
    log_fit: Array
    z: Any


@dataclasses.dataclass(frozen=True, eq=False)
class LinearPart:
    """The lowering, which is a `LinearFilter`.

    Its functions take `(p, *x_prev, ...)`: no `x_prev` at the start.
    """

    model: ConditionallyLinearModel

    def _law_of_x(self, p: Any, *args: Any) -> Any:
        if len(args) == 1:
            return as_sampler("initial", self.model.initial(p, *args))
        return as_sampler("transition", self.model.transition(p, *args))

    def _law_of_z(self, p: Any, x: Any, *args: Any) -> Any:
        name = "linear_initial" if len(args) == 1 else "linear_transition"
        return as_sampler(name, getattr(self.model, name)(p, x, *args))

    def _whole_law(self, p: Any, *args: Any) -> _Pair:
        *before, step = args
        x_prev, z_prev = ([pair[k] for pair in before] for k in range(2))
        first = self._law_of_x(p, *x_prev, step)
        return _Pair(first, lambda x: self._law_of_z(p, x, *z_prev, step))

    def _whole_observation(self, p: Any, pair: Any, step: Step) -> Any:
        law = self.model.observation(p, *pair, step)
        return law if hasattr(law, "log_prob") or isinstance(law, dict) else Normal(law, 0.0)

    @property
    def whole(self) -> StateSpaceModel:
        law, seen = self._whole_law, self._whole_observation
        return StateSpaceModel(
            initial=law, transition=law, observation=seen, gradient=self.model.gradient
        )

    def _blank(self, p: Any, x: Any, step: Step) -> tuple[Array, Any]:
        """Return z as a vector of zeros, and the way back from a vector."""

        def first(x: Any) -> Any:
            law = self._law_of_z(p, x, step)
            return draw(law, jnp.full(law.dim, 0.5))

        return ravel_pytree(jax.tree.map(lambda z: jnp.zeros(z.shape), jax.eval_shape(first, x)))

    def _update(
        self, p: Any, x: Any, last: Gaussian | None, step: Step, linked: bool
    ) -> tuple[Gaussian, Array, Linear]:
        """Take the Kalman step for a value of x."""
        zeros, unravel = self._blank(p, x, step)
        if last is None:
            last = Gaussian(zeros, jnp.zeros((len(zeros), 0)))
            move = read_linear(_WHO, "linear_initial", lambda _: self._law_of_z(p, x, step), zeros)
        else:
            law_at = lambda z: self._law_of_z(p, x, unravel(z), step)  # noqa: E731
            move = read_linear(_WHO, "linear_transition", law_at, last.mean)
        seen, y = unobserved(len(zeros))
        if step.y is not None:
            law_at = lambda z: self.model.observation(p, x, unravel(z), step)  # noqa: E731
            seen, y = read_linear(_WHO, "observation", law_at, move.mean), step.y.ravel()
        return continuous(kalman_step)(last, move, seen, y, linked)

    def move(self, p: Any, *args: Any) -> Mixand:
        """Draw x by the first uniforms, filter z, and draw that by the last ones."""
        *before, u, step = args
        x = draw(self._law_of_x(p, *(particle.x for particle in before), step), u)
        law, log_fit, _ = self._update(p, x, before[0].law if before else None, step, False)
        z = law.mean + product(law.factor, normal_scores(u[len(u) - len(law.mean) :]))
        return Mixand(x, law, log_fit, self._blank(p, x, step)[1](z))

    def log_potential(self, p: Any, *args: Any) -> Array:
        """Return the weight that the move worked out."""
        particle = args[-2]
        return particle.log_fit + nan_if_lost((particle.x, particle.law.mean))

    def is_shown_by(self, report: Function | None) -> bool:
        return report is _shown

    def moments(self, particle: Mixand) -> tuple[Any, Any]:
        shaped, (x, law) = ravel_pytree(particle.z)[1], particle[:2]
        fixed = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), x)
        variance = fixed, shaped(jnp.sum(law.factor**2, 1))
        return (x, shaped(law.mean)), variance

    def settled(self, particle: Mixand) -> Mixand:
        law = Gaussian(ravel_pytree(particle.z)[0], 0 * particle.law.factor)
        return particle._replace(
            law=jax.tree.map(lambda a, b: a.astype(b.dtype), law, particle.law)
        )

    def given_path(self, p: Any, steps: Step, key: Array, xs: Any) -> tuple[Any, Any, Any, Any]:
        def forward(last: Gaussian, at: Any) -> tuple[Gaussian, Any]:
            law, _, link = self._update(p, at[0], last, at[1], True)
            return law, (law, link)

        x, step = jax.tree.map(lambda series: series[0], (xs, steps))
        first = vary_like(self._update(p, x, None, step, False)[0], (p, xs, steps))
        rest, links = lax.scan(forward, first, jax.tree.map(lambda v: v[1:], (xs, steps)))[1]
        laws, shaped = prepend(first, rest), jax.vmap(self._blank(p, x, step)[1])
        path = sample_backwards(laws, links, jax.random.normal(key, laws.mean.shape))
        laws, lag = smoothed(laws, links)
        return shaped(laws.mean), shaped(jnp.sum(laws.factor**2, axis=2)), shaped(lag), shaped(path)

    def log_density_of_x(self, p: Any, *args: Any) -> Array:
        *before, pair, step = args
        law = self._law_of_x(p, *(x for x, _ in before), step)
        return log_move_density(law, pair[0], step.dt > 0)

    def observed_law(self, p: Any, particle: Mixand, step: Step) -> Any:
        """Return the law of an observation, given the draw of z."""
        return self._whole_observation(p, (particle.x, particle.z), step)

    def observe(self, p: Any, particle: Mixand, key: Array, step: Step) -> Array | None:
        """Draw an observation."""
        return sample(self.observed_law(p, particle, step), key)

    def inspect(self, p: Any, steps: Step) -> Layout:
        """Check the model against the data, and size it."""
        step = step_at(steps, 0)
        first = self._law_of_x(p, step)
        x = draw(first, jnp.full(first.dim, 0.5))
        zeros, unravel = self._blank(p, x, step)
        later = self._law_of_z(p, x, unravel(zeros), step)
        moved = draw(later, jnp.full(later.dim, 0.5))
        shapes = [jax.tree.map(jnp.shape, z) for z in (unravel(zeros), moved)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"linear_transition must keep z's shape: it turns {shapes[0]} into {shapes[1]}"
            )
        whole: Any = self.whole._lower()._structure
        dims = first.dim, self._law_of_x(p, x, step).dim
        sizes = dims[0] + len(zeros), dims[1] + len(zeros)
        return Layout._make([*sizes, *whole.inspect(p, steps)[2:4], PART_NAMES])


def _nonlinear(p: Any, particle: Mixand) -> Any:
    return particle.x


def _shown(p: Any, particle: Mixand) -> tuple[Any, Any]:
    return particle.x, particle.z
