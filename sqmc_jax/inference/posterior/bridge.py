"""Tempering from a proposal to the posterior, for one that importance sampling cannot reach.

The population is in islands. They share their temperatures and proposals but are resampled apart,
so their spread tells the errors.

References:
    Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from scipy import special

from sqmc_jax.inference.posterior.estimator import Estimator, joined
from sqmc_jax.inference.posterior.importance import power_of_two, round_size
from sqmc_jax.inference.posterior.mixture import Mixture, fit_mixture
from sqmc_jax.inference.posterior.weights import Sample
from sqmc_jax.inference.sequential.moves import Moves, moments_of, next_power, systematic


@dataclasses.dataclass(frozen=True)
class BridgeSettings:
    """The size of a population, and how it goes on.

    Attributes:
        n_islands: The groups of a population.
        widening: Of the sd of the proposal that it starts from, which is known to miss something.
        kept: The share of the effective size that a temperature keeps.
        most_stages: The temperatures, after which it takes the rest in one step.
        moves: Those at each.
        n_lengths: A step of the walk is halved up to so many times, as the neck of a funnel needs.
        most_populations: That are run for more draws.
    """

    n_islands: int = 16
    widening: float = 1.5
    kept: float = 0.6
    most_stages: int = 100
    moves: Moves = Moves(still=0.3, most=60, low=0.1)
    n_lengths: int = 3
    most_populations: int = 3


BRIDGE = BridgeSettings()


class _Population:
    """Members whose law is start^(1 - power) target^power, in islands of one size."""

    def __init__(self, estimator: Estimator, start: Mixture, count: int) -> None:
        self._estimator, self._start, self._random = estimator, start, estimator.random
        islands = [
            start.draw(self._random, count // BRIDGE.n_islands) for _ in range(BRIDGE.n_islands)
        ]
        self.points, self.power = estimator(np.concatenate(islands)), 0.0
        self._log_evidence, self.still = np.zeros(BRIDGE.n_islands), 0.0

    @property
    def sample(self) -> Sample:
        """The members, each with its island's evidence as its weight."""
        size = len(self.points.positions) // BRIDGE.n_islands
        return Sample(self.points, np.repeat(self._log_evidence, size), BRIDGE.n_islands)

    def advance(self, is_last: bool) -> None:
        """Raise the power, resample each island, and move the members."""
        positions, left = self.points.positions, 1 - self.power
        increments = self.points.log_target - self._start.log_density(positions)
        rise = (
            left if is_last else next_power(np.zeros(len(positions)), increments, left, BRIDGE.kept)
        )
        self.power = 1.0 if rise == left else self.power + rise
        by_island = (rise * increments).reshape(BRIDGE.n_islands, -1)
        totals, size = special.logsumexp(by_island, axis=1), by_island.shape[1]
        self._log_evidence += totals - np.log(size)
        self._proposal = fit_mixture(positions, by_island.ravel())
        self._walk = np.linalg.cholesky(
            moments_of(positions, special.softmax(by_island.ravel()))[1]
        )
        picked = [
            k * size
            + (
                systematic(special.softmax(own), self._random.random())
                if total > -np.inf
                else np.arange(size)
            )
            for k, (own, total) in enumerate(zip(by_island, totals, strict=True))
        ]
        self.points, dim = self.points.at(np.concatenate(picked)), positions.shape[1]
        # The steps' mean square, over that from one independent draw to another.
        reach = 2.38**2 / (2 * dim) * np.mean(4.0 ** -np.arange(BRIDGE.n_lengths))
        self.still = BRIDGE.moves.run(self._move, 2 * reach).still

    def _move(self, independent: bool, size: float, _: int) -> float:
        before, random = self.points, self._random
        count, dim = before.positions.shape
        if independent:
            after = self._estimator(self._proposal.draw(random, count))
        else:
            lengths = (
                size
                * 2.38
                / np.sqrt(dim)
                / 2.0 ** random.integers(BRIDGE.n_lengths, size=(count, 1))
            )
            after = self._estimator(
                before.positions + lengths * random.normal(size=(count, dim)) @ self._walk.T
            )
        old, new = (
            self.power * x.log_target
            + (1 - self.power) * self._start.log_density(x.positions)
            - independent * self._proposal.log_density(x.positions)
            for x in (before, after)
        )
        accepted = new > old + np.log(random.random(count))
        self.points = jax.tree.map(lambda a, b: np.where(accepted, a.T, b.T).T, after, before)
        return float(accepted.mean())


def cross_bridge(
    estimator: Estimator,
    proposal: Mixture,
    n_samples: int,
    keep: Callable[[Sample, str], None],
    tell: Callable[[str], None],
) -> tuple[Sample, float]:
    """Run populations until their draws are worth enough.

    Args:
        keep: Is given each sample of the posterior, with a word on the stage.
        tell: Is told of the stage in between.

    Returns:
        Their draws, and the greatest share of the members that some moves left as they were.
    """
    count = power_of_two(max(2 * n_samples, 2 * round_size(len(proposal.centre))))
    samples, still, start = list[Sample](), 0.0, proposal.widened(BRIDGE.widening)
    for _ in range(BRIDGE.most_populations):
        population = _Population(estimator, start, count)
        for stage in range(BRIDGE.most_stages):
            tell(f"tempering, at a power of {population.power:.2g}")
            population.advance(is_last=stage == BRIDGE.most_stages - 1)
            still = max(still, population.still)
            if population.power == 1:
                break
        samples.append(population.sample)
        points, log_weights = joined([x[:2] for x in samples])
        keep(whole := Sample(points, log_weights, len(samples) * BRIDGE.n_islands), "tempering")
        if whole.ess_by_groups >= n_samples:
            break
    return whole, still
