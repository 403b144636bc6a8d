"""Optimising again from elsewhere, for a rise that no quadratic about a maximum can show."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.optimiser.axes import Axes
from sqmc_jax.inference.optimiser.objective import CLEAR, ENOUGH_RUNS, estimate_at
from sqmc_jax.inference.optimiser.optimiser import OPTIMISER, Optimiser
from sqmc_jax.inference.optimiser.quadratic import main_parts
from sqmc_jax.inference.optimiser.stopping import FAIR, FINE, ROUGH


@dataclasses.dataclass(frozen=True)
class RestartSettings:
    """Where restarts begin, and how long they go on.

    Attributes:
        n_rounds: The most in which the other coordinates adjust to one that is held,
        few_rounds: or under BHHH.
        hope: They end sooner if so many times the last promised gain
        plain_loss: would still leave them this far below.
        turned_back: A move towards a bound, on the log scale, that confirms it.
        most_bounds: With more coordinates on their bounds, as among many units, none is restarted.
        displacement: How far flat coordinates are moved, over their size or on the log scale.
        long: An axis of so many standard errors, with the others fixed, may be a ridge.
        n_errors: A ridge is profiled so many standard errors away,
        loss_over_flat: or where its quadratic loses this much more than a flat one may,
        biased_errors: or at so many of the standard errors that a shared policy shows,
        furthest: but within so many radii. If that leaves little to lose, it is left alone.
        most_moves: Along one ridge.
        flat_loss: A ridge that loses less, or too little to be seen, is flat,
        flat_error: if the error of that is below this.
        error: That of a value, which runs are averaged to reach,
        budget_share: within this share of a round's budget.
    """

    n_rounds: int = 12
    few_rounds: int = 3
    hope: float = 2
    plain_loss: float = 8
    turned_back: float = 0.5
    most_bounds: int = 8
    displacement: float = 0.5
    long: float = 2
    n_errors: float = 2
    loss_over_flat: float = 4
    biased_errors: float = 12
    furthest: float = 0.5
    most_moves: int = 3
    flat_loss: float = 0.02
    flat_error: float = 0.1
    error: float = 0.02
    budget_share: float = 1 / 8


RESTARTS = RestartSettings()


class Value(NamedTuple):
    """An optimiser with an estimate of its objective."""

    optimiser: Optimiser
    value: float
    error: float

    def is_above(self, other: "Value", n_errors: float) -> bool:
        margin = FINE.tolerance + n_errors * np.hypot(self.error, other.error)
        return bool(self.value > other.value + margin)


def value_of(optimiser: Optimiser) -> Value:
    """Estimate the objective where an optimiser stands, by new runs."""
    objective, sd = optimiser.objective, np.linalg.norm(optimiser.survey.sds)
    most = min(RESTARTS.budget_share * objective.budget, OPTIMISER.curvature.most_runs)
    seeds = objective.seeds(max(int(min((sd / RESTARTS.error) ** 2, most)), ENOUGH_RUNS))
    return Value(optimiser, *estimate_at(objective, optimiser.point, seeds, optimiser.policy_point))


def holding(optimiser: Optimiser, point: np.ndarray, coordinate: int) -> Optimiser:
    """Optimise briefly from a point, with one coordinate held, and then let go of it."""
    other = optimiser.fork(point)
    other.hold(coordinate)
    other.least_size = optimiser.size
    precision, n_rounds = (
        (FAIR, RESTARTS.n_rounds) if optimiser.is_small else (ROUGH, RESTARTS.few_rounds)
    )
    for _ in range(n_rounds):
        survey = other.measure(precision)
        if survey is None or not other.step().any():
            break
        if other.value + RESTARTS.hope * survey.gain < optimiser.value - RESTARTS.plain_loss:
            break
    other.held, other.axes, other.least_size = optimiser.held, optimiser.axes, 0
    other.history.append((other.point, other.value))
    return other


def _from_inside_bounds(optimiser: Optimiser) -> Iterator[Optimiser]:
    """A ridge may lead off a bound, though no one coordinate does."""
    bounds = {k: x for k, x in optimiser.plateaus.items() if x.inside is not None}
    for k, (side, inside) in bounds.items() if len(bounds) <= RESTARTS.most_bounds else ():
        place = np.arange(len(optimiser.point)) == k
        other = holding(optimiser, np.where(place, inside or 0, optimiser.point), k)
        for _ in range(OPTIMISER.max_rounds):
            arrived, outward = other.round(FAIR), side * (other.point[k] - inside)
            if arrived is not None or outward > RESTARTS.turned_back * other.lengths().radius[k]:
                break
        if outward <= 0 and k not in other.plateaus:
            yield other


def _off_a_saddle(optimiser: Optimiser) -> Iterator[Optimiser]:
    """Coordinates that have no effect alone may have one together, as a and b in a b at zero."""
    point, bounded, blocks = optimiser.point, optimiser.bounded, optimiser.objective.blocks
    flat = np.isin(np.arange(len(point)), [k for k, x in optimiser.plateaus.items() if not x.side])
    if flat[blocks.places].sum(axis=1).max() > 1:
        sizes = RESTARTS.displacement * np.where(bounded, 1, np.maximum(np.abs(point), 1))
        # No two move by the same share, or their symmetry would stay.
        other = optimiser.fork(point + flat * sizes / (1 + blocks.kinds / len(blocks.is_own)))
        other.plateaus = {k: x for k, x in other.plateaus.items() if x.side}
        other.axes = Axes.guess(blocks, other.point, bounded)
        other.run(ROUGH)
        yield other


def restart(optimiser: Optimiser) -> Optimiser | None:
    """Return a restart from a plateau that has ended higher, if one does."""
    for restarts in (_from_inside_bounds, _off_a_saddle):
        for other in restarts(optimiser):
            if value_of(other).is_above(value_of(optimiser), 2):
                other.history = optimiser.history + other.history
                return other
    return None


class Ridge(NamedTuple):
    """What a short profile found along a ridge.

    Attributes:
        coordinate: The one that was held.
        direction: How all the coordinates move as that one moves by 1.
        variance: That coordinate's, by the profile. It is infinite if the ridge is flat.
    """

    coordinate: int
    direction: np.ndarray
    variance: float


def _is_biased(optimiser: Optimiser) -> bool:
    """Tell whether a policy serves several rounds, which can make a ridge look short."""
    return optimiser.objective.is_twisted and not optimiser.is_small


def _flat_loss(error: float) -> float:
    return RESTARTS.flat_loss + CLEAR * error


def _longest_axis(optimiser: Optimiser, error: float) -> tuple[int, np.ndarray] | None:
    """Return the main coordinate of the shared block's longest axis, and a step along that."""
    blocks, group = optimiser.objective.blocks, optimiser.objective.blocks.groups[0]
    scales, root = optimiser.axes.scales[blocks.places], optimiser.bases()[0]
    if group.n_blocks > 1 or root.shape[2] < 2:
        return None
    _, lengths, turn = np.linalg.svd(group.own(root / scales[..., None])[0], full_matrices=False)
    least, is_biased = (
        np.sqrt(2 * RESTARTS.loss_over_flat * _flat_loss(error)),
        _is_biased(optimiser),
    )
    way = blocks.gathered(root @ turn[0])
    furthest = RESTARTS.furthest / np.abs(way / optimiser.lengths().radius).max()
    if furthest < least or (lengths[0] < RESTARTS.long and not is_biased):
        return None
    way *= min(max(least, RESTARTS.n_errors, is_biased * RESTARTS.biased_errors), furthest)
    places = group.own(blocks.places)[0]
    return int(places[np.argmax(np.abs(way / optimiser.axes.scales)[places])]), way


def _profile(centre: Value, k: int, way: np.ndarray) -> tuple[Value, Ridge]:
    """Profile a step to each side, and move while that gains. Return the highest point."""

    def at(share: float) -> Value:
        return value_of(holding(centre.optimiser, centre.optimiser.point + share * way, k))

    low, high = sorted([at(-1), at(1)], key=lambda x: x.value)
    for _ in range(RESTARTS.most_moves):
        way = high.optimiser.point - centre.optimiser.point
        if not high.is_above(centre, 1):
            break
        high.optimiser.history = centre.optimiser.history + high.optimiser.history
        low, centre = centre, high
        low, high = sorted([low, at(1)], key=lambda x: x.value)
    error = np.hypot(centre.error, high.error)
    least, chord = _flat_loss(error), high.optimiser.point - low.optimiser.point
    can_tell = error < RESTARTS.flat_error and not _is_biased(centre.optimiser)
    if can_tell and centre.value - high.value < least:
        # Either the ridge is flat, or its maximum lies between these two.
        way = high.optimiser.point - centre.optimiser.point
        if abs((middle := at(0.5)).value - centre.value) < least:
            return centre, Ridge(k, way / way[k], np.inf)
        if middle.is_above(centre, 1):
            middle.optimiser.history = centre.optimiser.history + middle.optimiser.history
            low, centre = centre, middle
    sides = np.array([abs(x.optimiser.point[k] - centre.optimiser.point[k]) for x in (low, high)])
    losses = np.array([centre.value - x.value for x in (low, high)])
    curvature = 2 * np.sum(losses / sides) / sides.sum()
    variance = 1 / max(curvature, 2 * error / sides.prod())
    return centre, Ridge(k, chord / chord[k], variance)


def follow_ridges(optimiser: Optimiser) -> tuple[Optimiser, list[Ridge]]:
    """Profile the longest axis, and the next if that is flat. Return the highest optimiser too.

    A straight difference falls off a curved ridge, and a policy that was fitted at the centre loses
    along one. Either shows a maximum where there is none, with errors that are too small.
    """
    ridges, held = list[Ridge](), optimiser.held
    if optimiser.survey is None or not _longest_axis(optimiser, 0):
        return optimiser, ridges
    centre = value_of(optimiser)
    while np.isfinite(centre.value):
        trial = centre.optimiser.fork(centre.optimiser.point)
        trial.history = list(centre.optimiser.history)
        for ridge in ridges:
            trial.hold(ridge.coordinate)
        if (axis := _longest_axis(trial, np.sqrt(2) * centre.error)) is None:
            break
        centre, ridge = _profile(centre._replace(optimiser=trial), *axis)
        optimiser = optimiser if centre.optimiser is trial else centre.optimiser
        optimiser.held = held if optimiser is centre.optimiser else optimiser.held
        ridges.append(ridge)
        if ridge.variance < np.inf:
            break
    return optimiser, ridges


def flat_along(ridges: list[Ridge], optimiser: Optimiser) -> np.ndarray:
    """Tell which coordinates are part of a flat ridge."""
    blocks, flat = optimiser.objective.blocks, np.zeros(len(optimiser.point), bool)
    for _, direction, variance in ridges:
        parts = main_parts(
            direction[blocks.places][..., None], optimiser.axes.scales[blocks.places]
        )
        flat |= blocks.gathered(parts) & (variance == np.inf)
    return flat
