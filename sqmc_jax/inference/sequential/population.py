"""The population on its way through the data: reweighing, resampling and moving."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from sqmc_jax._support.devices import to_host
from sqmc_jax.inference.mcmc.adaptation import Adaptation
from sqmc_jax.inference.sequential.filters import Filters
from sqmc_jax.inference.sequential.moves import (
    Moves,
    effective_share,
    moments_of,
    next_power,
    systematic,
)


@dataclasses.dataclass(frozen=True)
class PopulationSettings:
    """When a population is resampled, and how long it is moved.

    Attributes:
        uneven: The share of the members, as an effective size, below which they are resampled
            (Chopin, Jacob and Papaspiliopoulos, 2013),
        too_uneven: and below which a step is tempered,
        max_stages: in at most so many stages.
        moves: Those that follow.
        least_members: Effective ones for each free component, and one more, that a covariance
            needs.
    """

    uneven: float = 0.5
    too_uneven: float = 0.25
    max_stages: int = 200
    moves: Moves = Moves()
    least_members: int = 5


POPULATION = PopulationSettings()


class Population(NamedTuple):
    """The members after some steps.

    Attributes:
        members: A `PMMHState` with the members on the first axis.
        log_weights: Normalised.
        generation: How many times they have been resampled.
        log_increments: Of the evidence, by step.
        means: Of the parameters, by step.
        acceptance: The share of the moves after each step that were accepted, or NaN.
        noisy: Whether the filters' noise held up the last moves.
    """

    members: Any
    log_weights: np.ndarray
    generation: int
    log_increments: np.ndarray
    means: Any
    acceptance: np.ndarray
    noisy: bool

    @property
    def n_steps(self) -> int:
        return len(self.log_increments)

    @property
    def n_particles(self) -> int:
        return int(self.members.path.log_weights.shape[1])

    def endings(self, count: int, random: np.random.Generator) -> tuple[Any, Any]:
        """Return the params of so many equally likely members, and a particle of each."""
        kept = to_host(self.members.path)
        members = systematic(np.exp(self.log_weights), random.random(), count)
        ends = np.cumsum(np.exp(kept.log_weights, dtype=float), axis=1)[members]
        own = np.sum(ends < random.random((count, 1)) * ends[:, -1:], axis=1)
        params = jax.tree.map(lambda x: x[members], self.members.params)
        return params, jax.tree.map(lambda x: x[members, own], kept.particles)


class Faults(NamedTuple):
    """The first signs that the population has lost the posterior.

    Attributes:
        few_at: A step at which it rested on few members, `n_left`; or -1.
        still_at: One at which most of them could not move; or -1.
        noisy: Whether the filters' noise has held up the moves.
    """

    few_at: int = -1
    n_left: int = 0
    still_at: int = -1
    noisy: int = False

    def messages(self, count: int, n_particles: int) -> list[str]:
        """Return the warnings for a population of this size."""
        few = f"at step {self.few_at} it rested on about {self.n_left} of its {count:,} values"
        still = f"at step {self.still_at} most of its values could not move"
        lost = ", and ".join([few] * (self.few_at >= 0) + [still] * (self.still_at >= 0))
        noise = (
            f"the moves were held up by the filters' noise at N={n_particles}: raise max_particles"
        )
        advice = "Use a narrower prior, or more n_samples"
        trust = f"smc2's posterior and evidence cannot be trusted: {lost}. {advice}"
        return [noise] * bool(self.noisy) + [trust] * bool(lost)


def _next_share(log_weights: np.ndarray, last: np.ndarray, left: float) -> float:
    """Return how much more of a step's increments to take, of the power that is left."""
    if effective_share(log_weights + left * last) >= POPULATION.too_uneven:
        return left
    return next_power(log_weights, last, left, 1 / 2)


class Sampler:
    """Takes a population on. Its random numbers depend on the key and the generation alone.

    Attributes:
        may_grow: Whether a noisy population will be dropped, so that its moves need not end.
        faults: What has gone wrong so far.
    """

    def __init__(self, filters: Filters, seed: np.ndarray, *, may_grow: bool) -> None:
        self.filters, self._seed, self.may_grow = filters, seed.tolist(), may_grow
        self.faults = Faults()

    def _random(self, *place: int) -> np.random.Generator:
        return np.random.default_rng([*self._seed, *place])

    def _seeds(self, count: int, *place: int) -> np.ndarray:
        return self._random(*place).integers(2**32, size=(count, 2), dtype=np.uint32)

    def start(self, positions: np.ndarray, params: Any) -> Population:
        """Return the population after the first step, from draws of the prior."""
        count = len(positions)
        members = self.filters.start(positions, params, self._seeds(count, 0, 1))
        members = members._replace(log_likelihood=np.zeros(count))  # type: ignore[arg-type]
        means, none = jax.tree.map(lambda x: x[:0], params), np.zeros(0)
        equal = np.full(count, -np.log(count))
        return self._take_in(Population(members, equal, 0, none, means, none, False))

    def advance(self, before: Population, end: int) -> Population:
        """Go on towards `end`, up to the first step at which the members must be moved."""
        begin, members = before.n_steps, before.members
        seeds = self._seeds(len(before.log_weights), before.generation, 2)
        end = min(end, begin + max(begin // 4, 4))
        kept, increments = self.filters.extend(members, seeds, begin, end)
        log_weights = before.log_weights[:, None] + np.cumsum(increments, axis=1)
        count = (
            1
            + np.append(
                np.flatnonzero(effective_share(log_weights) < POPULATION.uneven), end - begin - 1
            )[0]
        )
        if begin + count < end:  # it looked too far ahead
            kept = self.filters.extend(members, seeds, begin, begin + count)[0]
        for k in range(count):
            members = before.members._replace(path=kept._replace(last=increments[:, k]))
            before = self._take_in(before._replace(members=members), may_move=k == count - 1)
        return before

    def _take_in(self, now: Population, *, may_move: bool = True) -> Population:
        """Weigh the members by their last increments, in stages if those are very uneven."""
        end, share, log_increment, rates = now.n_steps + 1, 0.0, 0.0, []
        for stage in range(POPULATION.max_stages):
            last = np.asarray(now.members.path.last, float)
            if not np.any(now.log_weights + last > -np.inf):
                raise ValueError(
                    f"every filter failed at step {end - 1}: no parameters that are left can give "
                    "that observation, or they need more particles"
                )
            more = 1 - share
            if may_move and stage < POPULATION.max_stages - 1:
                more = _next_share(now.log_weights, last, more)
            share = 1.0 if more == 1 - share else share + more
            log_weights = now.log_weights + more * last
            log_increment += (total := special.logsumexp(log_weights))
            members = now.members._replace(log_likelihood=now.members.log_likelihood + more * last)
            now = now._replace(members=members, log_weights=log_weights - total)
            if may_move and (share < 1 or effective_share(log_weights) < POPULATION.uneven):
                now, rate = self._rejuvenate(now, end, share)
                rates.append(rate)
            if share == 1 or (now.noisy and self.may_grow):
                break
        weights = np.exp(now.log_weights)

        def with_mean(means: np.ndarray, values: np.ndarray) -> np.ndarray:
            mean = np.tensordot(weights[weights > 0], values[weights > 0], 1)
            return np.concatenate([means, [mean]])

        return now._replace(
            log_increments=np.append(now.log_increments, log_increment),
            means=jax.tree.map(with_mean, now.means, now.members.params),
            acceptance=np.append(now.acceptance, np.mean(rates) if rates else np.nan),
        )

    def _check_size(self, now: Population, end: int) -> None:
        count, size = now.members.position.shape
        left = effective_share(now.log_weights) * count
        if self.faults.few_at < 0 and left < min(POPULATION.least_members * (size + 1), count / 8):
            self.faults = self.faults._replace(few_at=end - 1, n_left=round(left))

    def _rejuvenate(self, now: Population, end: int, share: float) -> tuple[Population, float]:
        """Resample, and move by independence proposals from their own law, or a random walk."""
        weights, generation = np.exp(now.log_weights), now.generation + 1
        self._check_size(now, end)
        count, (mean, covariance) = len(weights), moments_of(now.members.position, weights)
        shape = Adaptation._make([mean, covariance, np.zeros(()), None])
        walk = 2.38 / np.sqrt(len(mean)) * np.linalg.cholesky(covariance)
        index = systematic(weights, self._random(generation, 0).random())
        members = jax.tree.map(lambda x: x[index], now.members)

        def move(independent: bool, size: float, number: int) -> float:
            nonlocal members
            seeds = self._seeds(count, generation, 3 if size else 4, number)
            members, accepted = self.filters.move(
                members, seeds, end, share, shape, size * walk, independent
            )
            return float(accepted.mean())

        rate, still, noisy = POPULATION.moves.run(move, stops_if_noisy=self.may_grow)
        if not noisy and still > 0.5 and self.faults.still_at < 0:
            self.faults = self.faults._replace(still_at=end - 1)
        equal = np.full(count, -np.log(count))
        moved = now._replace(members=members, log_weights=equal, generation=generation, noisy=noisy)
        return moved, rate
