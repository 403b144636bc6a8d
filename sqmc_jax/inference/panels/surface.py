"""The objective of a panel's fit, unit by unit, and iterated filtering of all the units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.overloads import overload
from sqmc_jax.data.panel import Panel
from sqmc_jax.filtering.filters import FilterFunction
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import named_params
from sqmc_jax.inference.fitting.iterated import Iterated, Swarm
from sqmc_jax.inference.fitting.noise import ENOUGH_RUNS, estimate_of, sd_of
from sqmc_jax.inference.fitting.problem import Problem, pose
from sqmc_jax.inference.fitting.surface import Request, Surface, estimate_at
from sqmc_jax.inference.fitting.walks import Course
from sqmc_jax.inference.panels.target import PanelLikelihood, PanelSpace
from sqmc_jax.panels.stacks import Stack, key_of

_THRIFT = 8  # a unit gets so many times fewer runs than a series alone would
_FEW_UNITS = 64  # up to which the noise of one is all that matters
_WORST = 4  # times the noise of the others, that one unit may have


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PanelProblem(PanelLikelihood, Problem):
    """A panel's likelihood with the parameters that move."""

    def for_units(
        self, work: Callable[..., Any], shared: Any, *own: Any, devices: Any = None
    ) -> Any:
        """Give by stack `work(shared, problem, row, *own)`, with the problem of each unit."""
        space: Any = self.space
        blank = Problem(None, None, self.n_particles, self.filter, limits=None, space=space.unit)  # type: ignore[arg-type]
        limits = self.with_limits().limits[:, space.places].swapaxes(0, 1)
        given = jax.tree_util.Partial(work), blank, shared
        return self.data.by_stack(
            _on_unit, given, self.model, (limits, *own), self.n_particles, devices
        )


def _on_unit(given: Any, model: Model, row: Stack, limits: Array, *own: Any) -> Any:
    work, blank, shared = given
    return work(shared, blank.replace(model=model, data=row.data, limits=limits), row, *own)


@overload(pose, Panel)
def _pose(
    model: Model, data: Panel, n_particles: int, bounds: Any, prior: Any, filter: FilterFunction
) -> PanelProblem:
    likelihood = PanelLikelihood.of(model, data, n_particles, filter)
    if bounds is None and prior is None:
        bounds = dict.fromkeys(named_params(model), (None, None))
    space = PanelSpace(likelihood, prior or {}, bounds or {}).for_search()
    return PanelProblem(**vars(likelihood), limits=None, space=space)


def _estimate(seed: Array, problem: Problem, row: Stack, point: Array) -> Any:
    return estimate_at(problem, point, key_of(as_threefry(seed), row.codes))


def overall_sd(sds: np.ndarray) -> float:
    """Give the sd of a run that one series would need to have, to be as troubled as these units.

    The bias of each log adds up over the units, and a shared parameter's error falls by their root.
    """
    typical = np.sqrt(np.mean(sds**2)) * max(len(sds) / _FEW_UNITS, 1) ** 0.25
    return float(max(typical, sds.max() / _WORST))


class PanelSurface(Surface):
    """The sum over the units, or each one's share."""

    def __init__(self, problem: Any, *args: Any) -> None:
        super().__init__(problem, *args)
        self.n_steps = min(self.n_steps, int(np.median([x.length for x in problem.data.places])))

    @property
    def most_runs(self) -> int:
        problem: Any = self.problem
        return self._runs_for(self.work // len(problem.data.names)) // _THRIFT

    def _run(self, problem: Any, request: Request) -> list[np.ndarray]:
        answers, flags, stacks = [], [], problem.data
        for point in request.points:
            for seed in request.seeds:
                local = point[problem.space.places]
                parts = problem.for_units(_estimate, seed, local, devices=self.devices)
                values, undefined = stacks.joined([part[:2] for part in parts])
                if request.by_step:
                    room = max(part[2].shape[1] for part in parts)
                    terms = [np.pad(x[2], [(0, 0), (0, room - x[2].shape[1])]) for x in parts]
                    values = np.column_stack([values, stacks.joined(terms)])
                answers.append(values if request.by_unit else values.sum(dtype=float))
                flags.append(undefined.any())
                self.tick(1)
        return [np.array(answers), np.array(flags)]

    def estimate(self, point: np.ndarray, seeds: np.ndarray, anchor: Any) -> tuple[float, float]:
        """Each unit's runs are averaged apart, which is far more precise than their sums."""
        runs = self.answer(Request(point[None], seeds, anchor, by_unit=True))[0]
        values, errors = np.array([*map(estimate_of, runs.T)]).T
        return values.sum(), float(np.linalg.norm(errors))

    def sds_at(self, points: np.ndarray, anchor: Any) -> list[float]:
        runs = self.answer(Request(points, self.seeds(ENOUGH_RUNS), anchor, by_unit=True))
        return [overall_sd(np.array([*map(sd_of, own.T)])) for own in runs]


def _one_pass(given: Any, problem: Problem, row: Stack, swarm: Swarm) -> Any:
    walker, key, done = given
    return walker(problem, swarm, key_of(key, row.codes), done)


@dataclasses.dataclass(frozen=True)
class PanelIterated(Iterated):
    """A pass for each unit, after which their swarms are centred on one shared value again."""

    def _of_unit(self, space: Any) -> Iterated:
        return Iterated(tuple(np.array(self.bounded)[space.places[0]].tolist()), self.boldness)

    def init(self, problem: Any, point: Array) -> Swarm:
        swarms = jax.vmap(lambda own: self._of_unit(problem.space).init(problem, own))
        return swarms(point[problem.space.places])

    def step(self, problem: Any, swarm: Any, key: Array, done: Array) -> tuple[Swarm, Course]:
        space, walker = problem.space, jax.tree_util.Partial(self._of_unit(problem.space).step)
        swarm, course = problem.data.joined(
            problem.for_units(_one_pass, (walker, key, done), swarm)
        )
        shift = jnp.where(space.is_own, 0, swarm.centre.mean(axis=0) - swarm.centre)
        swarm = swarm._replace(
            points=swarm.points + shift[:, None],
            centre=swarm.centre + shift,
            sizes=jnp.where(space.is_own, swarm.sizes, jnp.median(swarm.sizes, axis=0)),
        )
        return swarm, Course(
            space.gathered(swarm.centre), course.objective.sum(), course.good.all()
        )
