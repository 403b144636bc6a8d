"""What the last quadratic says of an estimate: whether it is the maximum, and its errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.fitting.newton import FINE, ROUGH, Climber
from sqmc_jax.inference.fitting.noise import height_of, noise_of
from sqmc_jax.inference.fitting.quadratic import CLEAR, Quadratic
from sqmc_jax.inference.fitting.surface import Request, Search

_NEGLIGIBLE = 0.03  # a gain that does not count even if there is no Monte Carlo error
NEAR, _FAR = 2, 100  # gains up to which errors are given, and a quadratic is believed at all
TOO_NOISY, _HOPELESS = 2.0, 10.0  # sds of a run: its bias moves the maximum, or hides it
_MAX_SURVEYS, _ALIGNED = 8, 0.3  # they end when the steps' correlations have no lower eigenvalue
_STILL = 0.01  # the square of a step, in standard errors, that changes no error
_LONG = 2  # a step of so many standard errors, with the others fixed, may lie along a ridge
_RIDGE_LOSS, _RIDGE_NOISE = 0.2, 7  # of its curvature, and errors, that a ridge's crest may lose
PART = 0.1  # of a ridge's direction, that makes a coordinate one of those not identified
# For the differences that check scoring's errors: their drop over their noise, their reach over
# scoring's, and the runs at their centre for each at an end.
_CHECK_SIGNAL, _CHECK_REACH, _CHECK_RUNS = 16, 3, 4
_BELIED = 2  # the factor by which errors must overstate a loss along a ridge, to be widened
_PRESSED = 0.01  # the slope of a wide range's map at which the parameter is on its bound
FAILS = "the filter fails there, so start nearer the data or use more particles"

Slopes = Callable[[np.ndarray], np.ndarray]  # of the parameters in the coordinates, at a point


class Verdict(NamedTuple):
    """A judgement, with an entry for each number among the parameters.

    Attributes:
        fault: Why the fit has not converged, or None if it has.
        covariance: On the parameters' own scale; NaN where there is none.
        on_bound: Which are at an end of their range.
        flat: Which the data do not determine.
    """

    fault: str | None
    covariance: np.ndarray
    on_bound: np.ndarray
    flat: np.ndarray

    @classmethod
    def unknown(cls, size: int, fault: str | None) -> "Verdict":
        """Give a verdict with no errors."""
        return cls(fault, np.full((size, size), np.nan), *np.zeros((2, size), bool))


def _crest(climber: Climber, point: np.ndarray, across: np.ndarray) -> Search[float]:
    """Give the greatest height that some steps of the basis lead to from a point."""
    local, gauge = climber.local, climber.gauge
    steps, curvatures = local.basis.T[across], np.abs(np.diag(local.curvature))[across]
    for _ in range(2):
        slopes = (yield from gauge._replace(centre=point).either_way(steps))[:, 1]
        point = point + np.clip(slopes / curvatures, -2, 2) @ steps
    return float(height_of((yield Request(point[None], gauge.seeds, gauge.anchor))[0]))


def _by_pairs(climber: Climber) -> Search[tuple[Quadratic, np.ndarray, np.ndarray]]:
    """Give the quadratic across any ridges, a root of the covariance, and the flat coordinates.

    A step may lose much only because a ridge curves away from it, so the crest is looked for at
    both of its ends.
    """
    local = climber.local
    ridges, curvatures = local.is_flat, np.diag(local.curvature)
    shares = np.abs(local.basis) / climber.scales[:, None]
    lengths = np.linalg.norm(shares, axis=0) / np.sqrt(np.abs(curvatures) + local.floor)
    for k in [k for k in np.argsort(-lengths) if not ridges[k] and lengths[k] >= _LONG]:
        across, loss = ~ridges & (np.arange(len(ridges)) != k), 2 * local.height
        for side in (-1, 1):
            loss -= yield from _crest(climber, local.centre + side * local.basis[:, k], across)
        if loss > _RIDGE_LOSS * curvatures[k] + _RIDGE_NOISE * local.noise:
            break
        ridges[k] = True
    firm, shares = local.along(~ridges), shares[:, ridges]
    return firm, firm.root(), np.any(shares > PART * shares.max(axis=0), axis=1)


def _by_scoring(climber: Climber) -> Search[tuple[Quadratic, np.ndarray, np.ndarray]]:
    """Give the same, with each error from a second difference along that coordinate's profile.

    The outer product is the information only if the model is true. Here it sets just the
    directions, and an error in those has only a second-order effect.
    """
    free, root, gauge = climber.free, climber.local.root(), climber.gauge
    count = climber.terrain.most_runs // (2 * free.sum())
    count = max(min(count, int((FINE.signal * gauge.sd / FINE.drop) ** 2)), 2 * len(gauge.seeds))
    noise = noise_of(gauge.height, gauge.sd, count)
    drop, reach = max(_CHECK_SIGNAL * noise, FINE.drop / 2), _CHECK_REACH * gauge.reach
    ways = root @ root[free].T / np.linalg.norm(root[free], axis=1) * np.sqrt(2 * drop)
    reach = np.where(climber.bounded, reach, np.maximum(reach, 2 * np.abs(ways).max(axis=1)))
    seeds = climber.terrain.seeds(_CHECK_RUNS * count)
    runs = yield Request(gauge.centre[None], seeds, gauge.anchor)
    height = height_of(runs.reshape(-1, count)).mean()
    gauge = gauge._replace(height=height, drop=drop, reach=reach, seeds=seeds[:count])
    size, found = yield from gauge.resized(ways, slack=1.5)
    flat, least = np.zeros_like(free), CLEAR * noise
    flat[free] = found[:, 0] < least
    root[free] *= (size * np.sqrt(2 * drop / np.maximum(found[:, 0], least)))[:, None]
    return climber.local, _widened(climber, root, height), flat


def _widened(climber: Climber, root: np.ndarray, top: float) -> np.ndarray:
    """Stretch the errors to reach each point of the ridge that is far higher than they allow.

    A straight difference falls off a curved ridge, and a shared policy loses along it.
    """
    for point, height, error in climber.passed:
        chord = np.where(climber.free, point - climber.point, 0)
        expected = np.sum(np.linalg.lstsq(root, chord)[0] ** 2) / 2
        loss = max(top - height, 0) + 2 * np.hypot(error, climber.local.noise)
        if expected > _BELIED * loss:
            root = np.column_stack([root, chord * np.sqrt((1 / loss - 1 / expected) / 2)])
    return root


def _fault(local: Quadratic, *, refuted: bool = False) -> str | None:
    gain, by_noise = local.gain()
    if gain > _FAR * (1 + local.drop):
        return "it is still far below the maximum"
    if local.sd > TOO_NOISY:
        return (
            f"a run's log-likelihood has a standard deviation of {local.sd:.2g} there, "
            "so either it is far from the maximum or it needs more particles"
        )
    if local.way_up() is not None:
        return "it stopped on a saddle"
    spread = np.sqrt(2 / max(len(local.slope), 1))  # of a chi-square, over its mean
    if not refuted and gain - by_noise * (1 + 2 * spread) > max(_NEGLIGIBLE, local.sd):
        return f"the log-likelihood could still rise by about {gain:.2g} or more"
    return None


def judge_unclimbed(climber: Climber, slopes_at: Slopes, ends: np.ndarray) -> Search[Verdict]:
    """Judge a point that was only walked to, so that its scales and edges are still unknown."""
    trial, size = climber.moved_to(climber.point), len(slopes_at(climber.point))
    for _ in range(2):
        if (local := (yield from trial.survey(ROUGH))) is None:
            return Verdict.unknown(size, FAILS)
        if local.gain()[0] > _FAR * (1 + local.drop) or local.sd > _HOPELESS:
            return Verdict.unknown(size, _fault(local))
    for _ in climber.point:
        n_edges = len(trial.edges)
        if not (yield from trial.check_edges(FINE)):
            break
        if len(trial.edges) == n_edges:
            return Verdict.unknown(size, "the log-likelihood could still rise, some way off")
    return (yield from judge(trial, slopes_at, ends))


def _is_aligned(local: Quadratic) -> bool:
    """Tell whether the steps of a quadratic lie along any ridge, or there is no point in trying."""
    firm = local.along(~local.is_flat)
    units = np.sqrt(np.abs(np.diag(firm.curvature)))
    correlations = firm.curvature / np.outer(units, units)
    return bool(np.all(np.linalg.eigvalsh(correlations) > _ALIGNED) or firm.gain()[0] > NEAR)


def judge(climber: Climber, slopes_at: Slopes, ends: np.ndarray) -> Search[Verdict]:
    """Judge the point where a climber stands. `ends` tells which coordinates have a bound."""
    for _ in range(_MAX_SURVEYS):
        # The last round's quadratic will do, if that was fine and took only a short step.
        local, moved = climber.local, climber.point - climber.local.centre
        fresh = climber.effort == FINE and climber.root is not None
        still = _STILL + CLEAR * local.gain()[1]
        fresh = fresh and np.sum(np.linalg.lstsq(climber.root, moved)[0] ** 2) < still
        if (fresh and _is_aligned(local)) or (climber.effort == FINE and not climber.by_pairs):
            break
        if (yield from climber.survey(FINE)) is None:
            return Verdict.unknown(len(slopes_at(climber.point)), FAILS)
        if not climber.free.any():
            break
    firm, root, flat = yield from (_by_pairs if climber.by_pairs else _by_scoring)(climber)
    # Long differences on a skewed hill promise a gain that round after round has failed to find.
    refuted = climber.has_arrived and not climber.by_pairs
    far = not refuted and np.subtract(*firm.gain()) > NEAR + firm.sd
    unsure = np.full(len(flat), far or firm.way_up() is not None)
    slopes, fault = slopes_at(climber.local.centre), _fault(firm, refuted=refuted)
    return verdict_of(climber, fault, slopes, root, ends, flat, unsure)


def verdict_of(
    climber: Climber, fault: str | None, slopes: np.ndarray, root: np.ndarray, *flags: np.ndarray
) -> Verdict:
    """Take a root of the covariance to the parameters' own scale.

    The flags tell which coordinates have a bound, which are flat, and whose errors are unsure.
    """
    ends, flat, unsure = flags
    on_bound = np.zeros_like(flat)
    for coordinate, edge in climber.edges.items():
        (on_bound if edge.side and ends[coordinate] else flat)[coordinate] = True
    on_bound |= ends & ~climber.bounded & (np.abs(slopes).max(axis=0) < _PRESSED)
    # A parameter is marked by the coordinate that moves it most.
    owner = np.argmax(np.abs(slopes) * np.minimum(climber.scales, 1), axis=1)
    owner = np.arange(len(flat)) if np.array_equal(slopes, np.diag(np.diag(slopes))) else owner
    on_bound, flat = on_bound[owner], flat[owner] | np.any((slopes != 0) & flat, axis=1)
    root, flat = slopes @ root, flat & ~on_bound
    unknown = on_bound | flat | unsure[owner]
    covariance = np.where(unknown[:, None] | unknown, np.nan, root @ root.T)
    return Verdict(fault, covariance, on_bound, flat)
