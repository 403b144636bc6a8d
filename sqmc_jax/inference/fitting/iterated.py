"""Iterated filtering (IF2), which needs neither a gradient nor a transition density.

Each particle carries parameters of its own, which take a random walk while the data select among
them. A pass starts from the last one's swarm, and the walk cools from pass to pass. Parameters that
only set the start are perturbed only then.

Nobody is asked for the walk's sizes: one grows while its parameter keeps moving the same way from
pass to pass, and shrinks when it turns (Kesten, 1958).

References:
    Ionides, Nguyen, Atchadé, Stoev and King (2015), Inference for dynamic and latent variable
    models via iterated, perturbed Bayes maps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.weighted import invert
from sqmc_jax.data.series import own_length
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.forms.feynman_kac import FeynmanKac, Layout, Structure, derive, lower, with_params
from sqmc_jax.inference.fitting.problem import Problem
from sqmc_jax.inference.fitting.walks import Course, first_sizes
from sqmc_jax.inference.target.influence import read_by
from sqmc_jax.kernels.normal import normal_scores


@dataclasses.dataclass(frozen=True)
class IteratedSettings:
    """How the sizes of IF2's random walk tune themselves.

    Attributes:
        first: The standard deviation of a whole pass's walk, on a log scale, at the start
        widest: and at most.
        growth: Its factor while the centre moves one way,
        shrinkage: and when it turns.
        cooling: What is left of it at the last pass.
    """

    first: float = 0.6
    widest: float = 1.0
    growth: float = 1.3
    shrinkage: float = 0.75
    cooling: float = 0.2


IF2 = IteratedSettings()


class Swarm(NamedTuple):
    """The parameters of all particles, and the sizes of their walk."""

    points: Array
    centre: Array
    sizes: Array
    moves: Array  # of the centre, in the last two passes


class _Member(NamedTuple):
    x: Any
    point: Array


class _Pass(NamedTuple):
    """The params of a pass: the problem, the swarm, and the walk's steps at the start and later."""

    problem: Problem
    points: Array
    first: Array
    later: Array


def _perturbed(prepared: Prepared, given: _Pass) -> FeynmanKac:
    """Return the model of a state and its parameters. The state takes the first uniforms."""
    base: Any = with_params(prepared.model, None)
    size = len(given.first)

    def params(given: _Pass, point: Array) -> Any:
        return given.problem.model_at(point).params

    def initial(given: _Pass, u: Array, step: Step) -> _Member:
        n = len(given.points)
        point = given.points[jnp.minimum((u[0] * n).astype(jnp.int32), n - 1)]
        point += given.first * normal_scores(u[-size:])
        return _Member(base.initial(params(given, point), u[1:-size], step), point)

    def transition(given: _Pass, member: _Member, u: Array, step: Step) -> _Member:
        point = member.point + given.later * normal_scores(u[-size:])
        return _Member(base.transition(params(given, point), member.x, u[:-size], step), point)

    def log_potential(given: _Pass, *args: Any) -> Array:
        (*members, step), point = args, args[-2].point
        weigh = base.log_potential if len(members) == 2 else base.initial_log_potential
        own = weigh(params(given, point), *(member.x for member in members), step)
        return own + given.problem.log_prior(point) / own_length(given.problem.likelihood.data)

    def of_state(function: Any) -> Any:
        return lambda given, member, *rest: function(params(given, member.point), member.x, *rest)

    y_shape = None if prepared.steps.y is None else prepared.steps.y.shape[1:]
    columns = prepared.layout.columns if prepared.layout else None
    layout = Layout(1 + base.initial_dim + size, base.transition_dim + size, y_shape, columns)
    timing = {x: getattr(base._structure, x) for x in ("n_substeps", "schedule")}
    return derive(
        base,
        same="gradient",
        params=given,
        initial=initial,
        transition=transition,
        initial_log_potential=log_potential,
        log_potential=log_potential,
        reduce=of_state(base.reduce or (lambda p, x: x)),
        report=lambda given, member: member.point,
        log_lookahead=base.log_lookahead and of_state(base.log_lookahead),
        initial_dim=None,
        transition_dim=None,
        initial_log_density=None,
        transition_log_density=None,
        _structure=Structure(lambda given, steps: layout, **timing),
    )


@dataclasses.dataclass(frozen=True)
class Iterated:
    """One pass of each unit's filter for each step of a walk, whose sizes are times `boldness`.

    After a pass the units' swarms are centred on one value of the shared parameters again.
    """

    bounded: tuple[bool, ...]
    boldness: float = 1.0

    def init(self, problem: Problem, point: Array) -> Swarm:
        places = problem.space.blocks.places
        sizes = self.boldness * IF2.first * first_sizes(self.bounded, point)[places]

        def of_unit(own: Array, sizes: Array) -> Swarm:
            points = jnp.broadcast_to(own, (problem.likelihood.n_particles, len(own)))
            return Swarm(points, own, sizes, jnp.zeros((2, len(own))))

        return jax.vmap(of_unit)(point[places], sizes)

    def step(self, problem: Problem, swarm: Any, key: Array, done: Array) -> tuple[Swarm, Course]:
        blocks, (swarm, course) = (
            problem.space.blocks,
            problem.map_units(self._pass, done, key, swarm),
        )
        shift = jnp.where(blocks.is_own, 0, swarm.centre.mean(axis=0) - swarm.centre)
        sizes = jnp.where(blocks.is_own, swarm.sizes, jnp.median(swarm.sizes, axis=0))
        widest = np.where(self.bounded, self.boldness * IF2.widest, np.inf)[blocks.places]
        sizes = jnp.minimum(sizes, widest)
        swarm = Swarm(swarm.points + shift[:, None], swarm.centre + shift, sizes, swarm.moves)
        return swarm, Course(
            blocks.gathered(swarm.centre), course.objective.sum(), course.good.all()
        )

    def _pass(
        self, done: Array, problem: Problem, key: Array, swarm: Swarm
    ) -> tuple[Swarm, Course]:
        likelihood = problem.likelihood
        form, data, n = lower(likelihood.model), likelihood.data, likelihood.n_particles
        prepared = Bound(form, data).prepare()
        at_start = ~read_by(problem.space, prepared, start=False)
        sizes = swarm.sizes * IF2.cooling ** (done**2)
        later = jnp.where(at_start, 0, sizes / own_length(data) ** 0.5)
        given = _Pass(problem, swarm.points, jnp.where(at_start, sizes, later), later)
        run = likelihood.filter(key, _perturbed(prepared, given), data, n)
        points = run.state.particles.point[invert(run.state.log_weights, (jnp.arange(n) + 0.5) / n)]
        # The swarm follows each stretch of the data in turn, so its mean is taken over them all.
        overall = jnp.sum(run.mean, axis=0) / own_length(data)  # the rows of any padding are zero
        centre = jnp.where(run.failed_at < 0, overall, jnp.mean(points, axis=0))
        moves = jnp.stack([centre - swarm.centre, swarm.moves[0]])
        # Growth takes three moves the same way, or a parameter with no effect would run off.
        turned = jnp.sign(moves) * jnp.sign(swarm.moves) < 0
        sizes = swarm.sizes * jnp.select(list(turned), [IF2.shrinkage, 1], IF2.growth)
        good = problem.is_inside(centre)
        moved = Swarm(points, centre, sizes, moves)
        moved = jax.tree.map(lambda a, b: jnp.where(good, a, b), moved, swarm)
        return moved, Course(moved.centre, run.log_likelihood, good & (run.failed_at < 0))
