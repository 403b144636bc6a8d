"""Whether an optimiser has converged, and the covariance of its coordinates."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqmc_jax.data.by_unit import listed
from sqmc_jax.inference.optimiser.objective import CLEAR
from sqmc_jax.inference.optimiser.optimiser import Optimiser, Survey
from sqmc_jax.inference.optimiser.quadratic import main_parts
from sqmc_jax.inference.optimiser.restarts import Ridge, flat_along, follow_ridges, restart
from sqmc_jax.inference.optimiser.stopping import FINE, ROUGH, gain_beyond_noise, is_on_a_saddle
from sqmc_jax.inference.target.blocks import Blocks, Group

_FAILS = "the filter fails there, so start nearer the data or use more particles"


@dataclasses.dataclass(frozen=True)
class VerdictSettings:
    """What a fit must show to have converged.

    Attributes:
        negligible: A gain that does not count even if there is no Monte Carlo error.
        near: The gain up to which standard errors are given.
        far: That up to which a quadratic is believed at all, in drops.
        too_noisy: The sd of a run at which the bias of its log moves the maximum,
        hopeless: and at which it hides it.
        most_surveys: Those in which the basis turns to lie along any ridge.
        still: The square of a step, in standard errors, that changes no error.
        understated: The factor by which a ridge's profile must exceed a variance, to widen it.
    """

    negligible: float = 0.03
    near: float = 2
    far: float = 100
    too_noisy: float = 2
    hopeless: float = 10
    most_surveys: int = 8
    still: float = 0.01
    understated: float = 2


VERDICT = VerdictSettings()


class Verdict(NamedTuple):
    """A judgement, with an entry for each coordinate.

    Attributes:
        fault: Why it has not converged, or None if it has.
        root: A sparse root of the covariance.
        sides: -1 or 1 for a coordinate that is best at that end of its range, and otherwise 0.
        flat: Which ones the objective does not determine.
        unsure: Which have errors that cannot be trusted.
    """

    fault: str | None
    root: Any
    sides: np.ndarray
    flat: np.ndarray
    unsure: np.ndarray

    @classmethod
    def unknown(cls, size: int, fault: str | None) -> "Verdict":
        """Return a verdict with no errors."""
        none = np.zeros(size, bool)
        return cls(fault, sparse.csr_array((size, 1)), 0 * none, none, ~none)


def _as_sparse(blocks: Blocks, group: Group, basis: np.ndarray) -> Any:
    """Lay out a group's basis with a row for each coordinate, and a column for each step."""
    n_units, _, n_steps = basis.shape
    counted = blocks.is_first
    block = np.arange(n_units)[:, None, None] % group.n_blocks
    rows, columns = np.broadcast_arrays(
        blocks.places[..., None], block * n_steps + np.arange(n_steps)
    )
    entries = basis[counted].ravel(), (rows[counted].ravel(), columns[counted].ravel())
    return sparse.csr_array(entries, (blocks.places.max() + 1, group.n_blocks * n_steps))


def _widened(root: Any, ridges: Sequence[Ridge]) -> Any:
    """Add to the covariance along each ridge whose profile is much wider than it."""
    for k, direction, variance in ridges:
        if VERDICT.understated * (own := root[[k]].power(2).sum()) < variance < np.inf:
            column = sparse.csr_array(direction[:, None] * np.sqrt(variance - own))
            root = sparse.hstack([root, column], "csr")
    return root


def _is_fresh(optimiser: Optimiser) -> bool:
    """Tell whether the last survey can give the errors: it was fine, near here, and aligned."""
    survey, places = optimiser.survey, optimiser.objective.blocks.places
    if not survey.precision.is_final or np.any(optimiser.axes.is_known != optimiser.free):
        return False
    if optimiser.has_arrived and not optimiser.is_small:  # another would cost much, and add little
        return True
    moved = (optimiser.point - survey.stencil.centre)[places][..., None]
    for quadratic in survey.quadratics:
        group, root, (gain, by_noise) = quadratic.group, quadratic.root(), quadratic.gain()
        steps = np.linalg.pinv(group.own(root)) @ group.own(moved)
        by_chance = CLEAR * (1 + np.log(group.n_blocks)) * by_noise  # the most among so many
        is_still = np.sum(steps**2, axis=(1, 2)) < VERDICT.still + by_chance
        is_aligned = quadratic.is_aligned() | (gain > VERDICT.near) | (not optimiser.is_small)
        if not np.all(is_still & is_aligned):
            return False
        moved = moved - root @ steps
    return True


def _unusable(survey: Survey, names: Sequence[Any]) -> str | None:
    """Say why a survey can tell nothing of the maximum, if so."""

    def units(flags: np.ndarray) -> str:
        return "unit " + listed([names[k] for k in np.flatnonzero(flags).tolist()])

    if np.any(failed := survey.sds == np.inf):
        return f"the filter fails for {units(failed)}, which then has no say in the estimate"
    if any(np.any(x.gain()[0] > VERDICT.far * (1 + x.drop)) for x in survey.quadratics):
        return "it is still far below the maximum"
    if survey.sd > VERDICT.too_noisy:
        where = f"for {units(survey.sds == survey.sds.max())}" if names else "there"
        return (
            f"a run's log-likelihood has a standard deviation of {survey.sds.max():.2g} {where}, "
            "so either it is far from the maximum or it needs more particles"
        )
    return None


def _by_coordinate(blocks: Blocks, by_block: np.ndarray) -> np.ndarray:
    """Flag the coordinates of some blocks. Every coordinate hangs on the shared block."""
    flags, first = np.zeros(blocks.places.shape, bool), 0
    for rows, n_blocks in blocks.groups:
        own = by_block[first : (first := first + n_blocks)]
        flags |= own[:, None] & (rows | blocks.is_own)
    return blocks.gathered(flags)


def judge(optimiser: Optimiser, ridges: Sequence[Ridge], names: Sequence[Any] = ()) -> Verdict:
    """Judge the point where an optimiser stands. `names` are those of a panel's units."""
    blocks, size = optimiser.objective.blocks, len(optimiser.point)
    flat, sides = flat_along(list(ridges), optimiser), np.zeros(size, int)
    # Long differences on a skewed hill promise a gain that round after round has failed to find.
    is_refuted = optimiser.has_arrived and not optimiser.is_small
    if flat.any():
        optimiser = optimiser.fork(optimiser.point)
        for k in [x.coordinate for x in ridges if x.variance == np.inf]:
            optimiser.hold(k)
    for _ in range(VERDICT.most_surveys):
        if _is_fresh(optimiser):
            break
        if optimiser.measure(FINE) is None:
            return Verdict.unknown(size, _FAILS)
    quadratics, sds, stencil, method, _ = survey = optimiser.survey
    roots = [method.root(x, stencil, sds, optimiser.bounded[blocks.places]) for x in quadratics]
    for root in roots:
        flat |= blocks.gathered(main_parts(root.flat, optimiser.axes.scales[blocks.places]))
    for k, plateau in optimiser.plateaus.items():
        sides[k], flat[k] = plateau.side, not plateau.side
    firm = [x.without(x.is_flat) for x in quadratics]
    left, on_a_saddle = gain_beyond_noise(firm), is_on_a_saddle(firm)
    noise = np.concatenate(
        [np.sqrt(x.group.total(np.nan_to_num(sds, posinf=0) ** 2)) for x in firm]
    )
    is_short = (left > np.maximum(noise, VERDICT.negligible)) & (not is_refuted)
    fault = _unusable(survey, names)
    if not fault and on_a_saddle.any():
        fault = "it stopped on a saddle"
    if not fault and is_short.any():
        fault = f"the log-likelihood could still rise by about {left[is_short].sum():.2g} or more"
    if not fault and not optimiser.free.any() and not sides.any() and not optimiser.held.any():
        fault = "the likelihood is flat as far as it looked, so the start may be far off"
    unsure = _by_coordinate(blocks, on_a_saddle | (is_short & (left > VERDICT.near + noise)))
    unsure[blocks.places[sds == np.inf][:, blocks.is_own]] = True
    columns = [_as_sparse(blocks, x.group, own.basis) for x, own in zip(firm, roots, strict=True)]
    return Verdict(fault, _widened(sparse.hstack(columns, "csr"), ridges), sides, flat, unsure)


def judge_point(optimiser: Optimiser, names: Sequence[Any] = ()) -> Verdict:
    """Judge a point that another method has reached, so that nothing is known about it yet."""
    trial, size = optimiser.fork(optimiser.point), len(optimiser.point)
    for _ in range(2):
        if (survey := trial.measure(ROUGH)) is None:
            return Verdict.unknown(size, _FAILS)
        is_lost = survey.gain > VERDICT.far * (1 + survey.error) or survey.sd > VERDICT.hopeless
        if is_lost and (fault := _unusable(survey, names)):
            return Verdict.unknown(size, fault)
    further = Verdict.unknown(size, "the log-likelihood could still rise, some way off")
    for _ in trial.objective.blocks.is_own:
        n_plateaus = len(trial.plateaus)
        if not trial.probe():
            break
        if len(trial.plateaus) == n_plateaus:
            return further
    return further if restart(trial) else judge(trial, follow_ridges(trial)[1], names)
