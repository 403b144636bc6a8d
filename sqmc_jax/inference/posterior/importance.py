"""Adapting a proposal to the posterior, and drawing from it."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from sqmc_jax.inference.posterior.estimator import NOISE, Estimator, Points, joined
from sqmc_jax.inference.posterior.mixture import Mixture, fit_mixture
from sqmc_jax.inference.posterior.weights import Sample, pareto_k
from sqmc_jax.inference.sequential.moves import effective_share, next_power, systematic


@dataclasses.dataclass(frozen=True)
class ImportanceSettings:
    """How long a proposal adapts, and when it has failed.

    Attributes:
        least_round: The draws of a round,
        draws_each: or so many for each dimension.
        kept: The weights are tempered until this share of the draws count.
        widening: Of the sd of a proposal that was fitted to tempered weights.
        n_pooled: The rounds whose draws are pooled, once they are near the posterior.
        good: An effective share at which adaptation ends.
        patience: It also ends after so many rounds in which the typical log-weight has not risen
        progress: by this,
        most_rounds: or after so many in all.
        poor: An effective share below which the proposal has failed,
        heavy: as it has if the weights' tail has a shape above this.
        n_groups: The least number of independent scramblings.
        n_attempts: At the final draws. Each after the first has a proposal fitted to the last.
    """

    least_round: int = 256
    draws_each: int = 64
    kept: float = 1 / 4
    widening: float = 1.1
    n_pooled: int = 3
    good: float = 1 / 3
    patience: int = 3
    progress: float = 0.2
    most_rounds: int = 60
    poor: float = 1 / 40
    heavy: float = 0.7
    n_groups: int = 16
    n_attempts: int = 3


IMPORTANCE = ImportanceSettings()


def power_of_two(least: float) -> int:
    """Return the first that is not below a number."""
    return 2 ** max(math.ceil(math.log2(least)), 0)


def round_size(dim: int) -> int:
    """Return the draws of a round."""
    return power_of_two(max(IMPORTANCE.least_round, IMPORTANCE.draws_each * dim))


class Importance:
    """An importance sampler that has a proposal and some draws at every moment.

    Args:
        n_samples: The effective draws that are wanted.
        keep: Is given each new sample, with a word on the stage.
    """

    def __init__(
        self,
        estimator: Estimator,
        proposal: Mixture,
        n_samples: int,
        keep: Callable[[Sample, str], None],
    ) -> None:
        self._estimator, self._n_samples, self._keep = estimator, n_samples, keep
        self.proposal, self._size = proposal, round_size(len(proposal.centre))
        self.share = 0.0  # of the last draws, as an effective size
        estimator.aim(proposal)

    def _draw(self, count: int) -> tuple[Points, np.ndarray]:
        points = self._estimator(self.proposal.draw(self._estimator.random, count))
        return points, points.log_target - self.proposal.log_density(points.positions)

    def learn(self, points: Points, log_weights: np.ndarray) -> tuple[float, bool]:
        """Fit the proposal to some draws, and sharpen the filter if its noise held that up.

        Returns:
            The power to which the weights were raised, and whether the filter changed.
        """
        is_alive, estimator = log_weights > -np.inf, self._estimator
        if np.sum(is_alive) < 2 * (points.positions.shape[1] + 2):
            raise ValueError(
                f"only {np.sum(is_alive)} of {len(is_alive):,} draws of the parameters had a "
                "likelihood above zero: give a fit as starts, a narrower prior, or more particles"
            )
        least = min(IMPORTANCE.kept * self._size / np.sum(is_alive), 0.9)
        power = next_power(np.zeros(len(is_alive)), log_weights, 1.0, least)
        tempered = power * (log_weights - log_weights.max())
        self.proposal = fit_mixture(points.positions, tempered).widened(
            1 if power == 1 else IMPORTANCE.widening
        )
        estimator.aim(self.proposal)
        typical = points.positions[systematic(np.exp(tempered), 0.5, NOISE.n_pairs)]
        return power, estimator.sharpen(typical, power, 4 * self._n_samples + 4 * self._size)

    def adapt(self) -> None:
        """Draw and fit anew, until the proposal is good or gets no better."""
        pool, best, n_stalls = list[tuple[Points, Mixture]](), -np.inf, 0
        for _ in range(IMPORTANCE.most_rounds):
            points, log_weights = self._draw(self._size)
            self.share, pool = (
                effective_share(log_weights),
                [*pool, (points, self.proposal)][-IMPORTANCE.n_pooled :],
            )
            if self.share:
                self._keep(Sample(points, log_weights, 1), "adapting")
            typical = np.median(log_weights[log_weights > -np.inf]) if self.share else -np.inf
            best, n_stalls = (
                max(best, typical),
                0 if typical > best + IMPORTANCE.progress else n_stalls + 1,
            )
            points = joined([own for own, _ in pool])
            densities = [proposal.log_density(points.positions) for _, proposal in pool]
            power, has_changed = self.learn(
                points, points.log_target - np.logaddexp.reduce(densities, axis=0)
            )
            if has_changed or power < 1 / 4:
                pool = []
            if has_changed:
                best, n_stalls = -np.inf, 0
            elif self.share >= IMPORTANCE.good or n_stalls >= IMPORTANCE.patience:
                return

    def _final(self) -> Sample:
        """Draw from one scrambling after another, until there are enough or it has failed."""
        wanted = self._n_samples / np.clip(self.share, 4 * IMPORTANCE.poor, 1) / IMPORTANCE.n_groups
        size, groups = max(power_of_two(wanted) // 2, 16), []
        while True:
            groups.append(self._draw(size))
            points, log_weights = joined(groups)
            sample = Sample(points, log_weights, len(groups))
            if sample.ess:
                self._keep(sample, f"{sample.ess:,.0f} effective draws")
            has_failed = sample.ess < IMPORTANCE.poor * len(log_weights)
            if len(groups) >= IMPORTANCE.n_groups and (sample.ess >= self._n_samples or has_failed):
                return sample

    def sample(self) -> Sample | None:
        """Adapt, and return draws that can be trusted, or None."""
        for _ in range(IMPORTANCE.n_attempts):
            self.adapt()
            if self.share < IMPORTANCE.poor:
                return None
            # They are not picked by weight, as one whose estimate is far too low has none.
            fitted = Mixture(self.proposal.parts[:-1])
            self._estimator.cover(fitted.draw(self._estimator.random, IMPORTANCE.least_round))
            sample = self._final()
            if sample.ess >= self._n_samples and pareto_k(sample.log_weights) <= IMPORTANCE.heavy:
                return sample
            self.learn(sample.points, sample.log_weights)
        return None
