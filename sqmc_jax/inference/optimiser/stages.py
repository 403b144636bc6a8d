"""The optimiser's stages, from several rough starts to one precise maximum."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sqmc_jax.inference.optimiser.optimiser import OPTIMISER, Optimiser
from sqmc_jax.inference.optimiser.restarts import Ridge, follow_ridges, restart
from sqmc_jax.inference.optimiser.stopping import FAIR, FINE, ROUGH


@dataclasses.dataclass(frozen=True)
class StageSettings:
    """How long each stage goes on.

    Attributes:
        wildly_off: A promised gain that shows a start to be of the wrong size,
        scale_rounds: and the rounds in which that is mended.
        pace_rounds: A start is dropped if, at its pace over so many rounds,
        catch_up_rounds: it would need more than these to catch up. Gains shrink by about a quarter
            in each round, so that is about all that it has left.
        n_attempts: At the final maximum,
        n_rounds: and the rounds of each before a better objective is tried.
    """

    wildly_off: float = 1000
    scale_rounds: int = 4
    pace_rounds: int = 2
    catch_up_rounds: int = 3
    n_attempts: int = 4
    n_rounds: int = 8


STAGES = StageSettings()


def rescale(optimiser: Optimiser, known: np.ndarray) -> np.ndarray:
    """Return the point after a few steps in the coordinates of unknown size, if it is far off."""
    point = optimiser.point
    for _ in range(STAGES.scale_rounds * np.any(~optimiser.bounded & ~known)):
        other = Optimiser(optimiser.objective, point, optimiser.bounded)
        other.held = optimiser.bounded | known
        survey = other.measure(ROUGH)
        other.axes = other.axes._replace(widths=optimiser.axes.widths)  # so the step is not held in
        if not (survey and survey.gain > STAGES.wildly_off and other.step().any()):
            return other.point
        point = other.point
    return point


def _is_behind(optimiser: Optimiser, best: Optimiser) -> bool:
    if len(optimiser.history) <= STAGES.pace_rounds or optimiser.value == -np.inf:
        return False
    pace = (optimiser.value - optimiser.history[-1 - STAGES.pace_rounds][1]) / STAGES.pace_rounds
    error = np.hypot(optimiser.survey.error, best.survey.error if best.survey else 0)
    return bool(optimiser.value + STAGES.catch_up_rounds * max(pace, 0) + 2 * error < best.value)


def race(optimisers: Sequence[Optimiser], stops: dict[int, str]) -> Iterator[Optimiser]:
    """Take a rough round from each start in turn, and yield the best after each turn.

    `stops` is told why each has stopped.
    """
    for _ in range(OPTIMISER.max_rounds):
        if not (running := [k for k in range(len(optimisers)) if k not in stops]):
            return
        for k in running:
            if (arrived := optimisers[k].round(ROUGH)) is not None:
                stops[k] = "reached a top" if arrived else "the filter failed"
        best = max(optimisers, key=lambda x: x.value)
        for k in running:
            if k not in stops and _is_behind(optimisers[k], best):
                stops[k] = "could not catch up"
        yield best


Improve = Callable[[Optimiser, bool], Optimiser | None]


def maximise(
    optimiser: Optimiser,
    improve: Improve = lambda optimiser, is_unsettled: None,
    report: Callable[[Optimiser], None] = lambda optimiser: None,
) -> tuple[Optimiser, list[Ridge]]:
    """Go on from a rough maximum to a precise one. Return its optimiser, and its ridges.

    Args:
        optimiser: One that has come near a maximum.
        improve: May make the objective better at an optimiser's point, as by a more precise filter.
            If it does, it returns the optimiser to go on with.
        report: Is told of each optimiser that takes the lead.
    """
    while better := improve(optimiser, False):
        report(optimiser := better)
        optimiser.run(ROUGH)
    ridges: list[Ridge] = []
    for attempt in range(STAGES.n_attempts if optimiser.survey else 0):
        arrived = not optimiser.is_small or optimiser.run(FAIR, STAGES.n_rounds)
        if arrived and (optimiser.is_small or not ridges):
            optimiser, ridges = follow_ridges(optimiser)
            report(optimiser)
        arrived = arrived and optimiser.run(FINE, STAGES.n_rounds)
        if better := improve(optimiser, attempt > 0 or not arrived):
            report(optimiser := better)
            optimiser.run(ROUGH)
        elif arrived and (better := restart(optimiser)):
            report(optimiser := better)
        elif arrived:
            break
    return optimiser, ridges
