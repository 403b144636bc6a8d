"""The step of a round: Newton's, held within a trust region, with a search along it."""

import dataclasses

import numpy as np

from sqmc_jax.inference.optimiser.objective import average
from sqmc_jax.inference.optimiser.quadratic import Quadratic
from sqmc_jax.inference.optimiser.stencil import Stencil

_PENALTIES = np.append(0, np.geomspace(1e-3, 1e12, 46))  # of Levenberg and Marquardt, over the drop


def _within(quadratic: Quadratic, radius: np.ndarray) -> np.ndarray:
    """Return Newton's step in terms of the basis, with the least penalty that keeps it inside."""
    root = quadratic.inverse_root()
    scaled = quadratic.group.own(quadratic.basis / radius[..., None]) @ root
    _, lengths, turn = np.linalg.svd(scaled, full_matrices=False)
    slope = turn @ root.mT @ quadratic.slope[..., None]
    weights = quadratic.drop[:, None, None] * lengths[..., None] ** 2
    steps = turn.mT @ (slope / (1 + weights * _PENALTIES))
    is_inside = np.abs(scaled @ steps).max(axis=1) <= 1
    is_inside[:, -1] = True
    return (root @ np.take_along_axis(steps, is_inside.argmax(axis=1)[:, None, None], 2))[..., 0]


@dataclasses.dataclass(frozen=True)
class StepRule:
    """Tries some steps side by side, and takes the best for each block.

    Attributes:
        tries: Each is Newton's step, held within so many radii, and then times a factor.
        n_runs: The least runs at each try.
        bold_tries: Far from the maximum the curvature may be overstated. So while the gain is
            plain, the slope is multiplied by these too, within a radius.
        off_a_saddle: The lengths of further tries along a direction that curves upwards.
        visible: The standard errors of a gain that the tries can confirm. For a smaller one, part
            of the first is taken, which averages the noise of this round with that of the last.
        plain: The standard errors of a gain that one run at each try can confirm.
        tie: The quadratic rests on more runs than the tries, so another must beat its own step by
            so many standard errors.
        kept_promise: The share of its promised gain that a step must make to count, or of 0.1.
    """

    tries: tuple[tuple[float, float], ...]
    n_runs: int
    bold_tries: tuple[float, ...] = ()
    off_a_saddle: tuple[float, ...] = (-3, -1, 1, 3)
    visible: float = 3
    plain: float = 20
    tie: float = 2
    kept_promise: float = 0.1

    def _is_plain(self, quadratic: Quadratic) -> bool:
        return bool(np.any(quadratic.gain()[0] >= self.plain * quadratic.error))

    def candidates(self, quadratic: Quadratic, radius: np.ndarray) -> np.ndarray:
        """Return the distinct tries in terms of the basis, as (tries, blocks, steps)."""
        newton = {x: _within(quadratic, x * radius) for x in {x for x, _ in self.tries}}
        steps, way = [factor * newton[x] for x, factor in self.tries], quadratic.way_up()
        steps += [steps[0] + length * way for length in self.off_a_saddle]
        for factor in self.bold_tries if self._is_plain(quadratic) else ():
            steps.append(_within(quadratic._replace(slope=factor * quadratic.slope), radius))
        gain, by_noise = quadratic.gain()
        is_faint = (gain < self.visible * quadratic.error) & ~way.any(axis=1)
        share = 1 - by_noise / np.maximum(gain, 2 * by_noise)
        found = np.where(is_faint[:, None], share[:, None] * steps[0], steps)
        return np.array([*{x.tobytes(): x for x in found + 0.0}.values()])

    def take(
        self, quadratic: Quadratic, stencil: Stencil, point: np.ndarray, radius: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the new point, each unit's value there, and which blocks gained."""
        objective, group, (promised, _) = stencil.objective, quadratic.group, quadratic.gain()
        tries = self.candidates(quadratic, radius)
        moves = (quadratic.basis @ np.concatenate([0 * tries[:1], tries])[..., None])[..., 0]
        seeds = objective.seeds(max(len(stencil.seeds), self.n_runs, 2 - self._is_plain(quadratic)))
        points = point + objective.blocks.gathered(moves)
        by_unit = average(objective.runs(points, seeds, stencil.anchor)).T
        values = group.total(np.where(np.isfinite(stencil.values)[:, None], by_unit, 0))
        error, top = quadratic.error * np.sqrt(len(stencil.seeds) / len(seeds)), values.max(axis=1)
        best = np.where(values[:, 1] > top - self.tie * error, 1, values.argmax(axis=1))
        with np.errstate(invalid="ignore"):
            gain = values[np.arange(len(best)), best] - values[:, 0]
        luck = error * np.sqrt(len(tries))  # of the best among them
        enough = np.maximum(luck, self.kept_promise * np.minimum(promised, self.kept_promise))
        units = np.arange(len(by_unit))
        best = np.broadcast_to(best, units.shape)
        moved = point + objective.blocks.gathered(moves[best, units])
        return moved, by_unit[units, best], gain > enough


@dataclasses.dataclass(frozen=True)
class PatternMove:
    """Goes on in the direction of the last few steps together (Hooke and Jeeves, 1961).

    BHHH overstates the curvature along a ridge, so its steps there are short and all one way.

    Attributes:
        span: The rounds whose steps are added up, and after which it is tried again.
        factors: Of that sum, which is first held within a radius.
        n_runs: At each.
        clear: The standard errors by which it must gain.
    """

    span: int = 3
    factors: tuple[float, ...] = (0.5, 1, 2)
    n_runs: int = 3
    clear: float = 2

    def take(
        self, stencil: Stencil, point: np.ndarray, way: np.ndarray, radius: np.ndarray
    ) -> tuple[np.ndarray, float] | None:
        """Return a better point along a way, with its value, if there is one."""
        objective, way = stencil.objective, way / max(np.abs(way / radius).max(), 1)
        points = point + np.outer([0, *self.factors], way)
        seeds = objective.seeds(max(len(stencil.seeds), self.n_runs))
        values = average(objective.runs(points, seeds, stencil.anchor)).sum(axis=1)
        error = np.linalg.norm(stencil.errors) * np.sqrt(2 * len(stencil.seeds) / len(seeds))
        best = int(np.argmax(values))
        return (
            (points[best], values[best]) if values[best] > values[0] + self.clear * error else None
        )
