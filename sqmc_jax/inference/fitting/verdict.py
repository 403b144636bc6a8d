"""What the last quadratic says of an estimate: whether it is the maximum, and its errors."""

from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.fitting.newton import FINE, ROUGH, Climber
from sqmc_jax.inference.fitting.quadratic import Quadratic, either_way, height_of
from sqmc_jax.inference.fitting.surface import Request, Search

_NEGLIGIBLE = 0.03  # a gain that does not count even if there is no Monte Carlo error
_TOO_NOISY = 2.0  # the sd of a run at which its bias moves the maximum
_MAX_SURVEYS = 8
_FAILS = "the filter fails there, so start nearer the data or use more particles"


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


def _is_flat(local: Quadratic) -> np.ndarray:
    return np.abs(np.diag(local.curvature)) < 4 * local.floor


def _crest(
    local: Quadratic, point: np.ndarray, across: np.ndarray, seeds: np.ndarray
) -> Search[float]:
    """Give the greatest height that some steps of the basis lead to from a point."""
    steps, curvatures = local.basis.T[across], np.abs(np.diag(local.curvature))[across]
    for _ in range(2):
        slopes = (yield from either_way(point, steps, seeds, local.height))[0]
        point = point + np.clip(slopes / curvatures, -2, 2) @ steps
    return float(height_of((yield Request(point[None], seeds, local.centre))[0]))


def _flat_steps(climber: Climber, local: Quadratic) -> Search[np.ndarray]:
    """Tell which steps lead along a ridge.

    A step may lose much only because the ridge curves away from it, so the crest is looked for at
    both of its ends.
    """
    flat, curvatures = _is_flat(local), np.diag(local.curvature)
    lengths = np.linalg.norm(local.basis / climber.scales[:, None], axis=0)
    lengths /= np.sqrt(np.abs(curvatures) + local.floor)
    seeds = climber.seeds(climber.n_runs(local.sd, FINE))
    for k in np.argsort(-lengths):
        if flat[k] or lengths[k] < 2:
            continue
        across, loss = ~flat & (np.arange(len(flat)) != k), 2 * local.height
        for side in (-1, 1):
            loss -= yield from _crest(local, local.centre + side * local.basis[:, k], across, seeds)
        if loss > 0.2 * curvatures[k] + 7 * local.noise:
            break
        flat[k] = True
    return flat


def _fault(local: Quadratic) -> str | None:
    gain, by_noise = local.gain()
    if gain > 100 * (1 + local.drop):
        return "it is still far below the maximum"
    if local.sd > _TOO_NOISY:
        return (
            f"a run's log-likelihood has a standard deviation of {local.sd:.2g} there, "
            "so either it is far from the maximum or it needs more particles"
        )
    if local.way_up() is not None:
        return "it stopped on a saddle"
    if gain - by_noise > max(_NEGLIGIBLE, local.sd):
        return f"the log-likelihood could still rise by about {gain:.2g} or more"
    return None


def judge_unclimbed(climber: Climber, slopes: np.ndarray) -> Search[Verdict]:
    """Judge a point that was only walked to, so that its scales and edges are still unknown."""
    trial, size = climber.moved_to(climber.point), len(slopes)
    for _ in range(2):
        if (local := (yield from trial.survey(ROUGH))) is None:
            return Verdict.unknown(size, _FAILS)
        if local.gain()[0] > 100 * (1 + local.drop) or local.sd > 5 * _TOO_NOISY:
            return Verdict.unknown(size, _fault(local))
    for _ in climber.point:
        n_edges = len(trial.edges)
        if not (yield from trial.check_edges(FINE)):
            break
        if len(trial.edges) == n_edges:
            return Verdict.unknown(size, "the log-likelihood could still rise, some way off")
    return (yield from judge(trial, slopes))


def judge(climber: Climber, slopes: np.ndarray) -> Search[Verdict]:
    """Measure the quadratic where a climber stands, and judge that point.

    `slopes` has the derivatives of the parameters in the coordinates there.
    """
    for _ in range(_MAX_SURVEYS):  # each finds the direction of a ridge more exactly
        if (local := (yield from climber.survey(FINE))) is None:
            return Verdict.unknown(len(slopes), _FAILS)
        firm = local.along(~_is_flat(local))
        units = np.sqrt(np.abs(np.diag(firm.curvature)))
        if (
            np.all(np.linalg.eigvalsh(firm.curvature / np.outer(units, units)) > 0.3)
            or firm.gain()[0] > 2
        ):
            break
    assert local is not None
    ridges = yield from _flat_steps(climber, local)
    firm = local.along(~ridges)
    shares = np.abs(local.basis[:, ridges]) / climber.scales[:, None]
    flat = np.any(shares > 0.1 * shares.max(axis=0), axis=1)
    on_bound = np.zeros_like(flat)
    for coordinate, edge in climber.edges.items():
        (on_bound if edge.side and climber.bounded[coordinate] else flat)[coordinate] = True
    # A parameter is marked by the coordinate that moves it most.
    owner = np.argmax(np.abs(slopes) * np.minimum(climber.scales, 1), axis=1)
    on_bound, flat = on_bound[owner], np.any((slopes != 0) & flat, axis=1) & ~on_bound[owner]
    root = slopes @ firm.basis
    covariance, fault = root @ np.linalg.inv(firm.concave()) @ root.T, _fault(firm)
    unknown = on_bound | flat | (firm.way_up() is not None) | (firm.gain()[0] > 2 + local.sd)
    return Verdict(fault, np.where(unknown[:, None] | unknown, np.nan, covariance), on_bound, flat)
