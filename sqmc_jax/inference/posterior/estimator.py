"""The posterior's density at any positions, by a filter that is made as precise as pays."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checkpoint import Journal
from sqmc_jax._support.checks import MAX_PARTICLES
from sqmc_jax._support.compiling import own_settings
from sqmc_jax.filtering.batches import Cost, Runner
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.inference.mcmc.kernel import PMMHKernel
from sqmc_jax.inference.posterior.mixture import Mixture
from sqmc_jax.proposals.policy import is_lack_of_policy


@dataclasses.dataclass(frozen=True)
class NoiseSettings:
    """How N and the proposal are chosen.

    Attributes:
        first: The N to start with,
        twisted: that which twisting is tried with,
        most: and the most, unless the user says.
        variance: That of the log-likelihood above which it is cut. The cost of an effective draw is
            least near 1 if the variance falls as 1 / N (Tran et al., 2013), and lower for SQMC.
        rate: The power of N by which it is taken to fall.
        n_pairs: Of runs, by which it is measured.
        compiling: The work, in uniforms, that takes as long as it does to compile a twisted model.
        twisting_cost: That of a twisted run, over a plain one's.
        n_tries: At twisting, as an early one may be far from the posterior.
        wild: A variance that stands for a failed run. Half of it marks a position where a policy
            fits badly,
        wild_share: and this share of such positions calls for a better one.
        reach: That of the axes along which a policy follows the parameters, in sds.
    """

    first: int = 64
    twisted: int = 32
    most: int = 2**14
    variance: float = 0.8
    rate: float = 1.2
    n_pairs: int = 32
    compiling: int = 2**32
    twisting_cost: int = 3
    n_tries: int = 3
    wild: float = 4
    wild_share: float = 0.015
    reach: float = 1.5


NOISE = NoiseSettings()


class Points(NamedTuple):
    """Positions, with what one run at each gave.

    Attributes:
        log_prior: Its density on the free scale, or -inf outside its support.
        last: A hidden state at the end of the data, for each unit of a panel.
    """

    positions: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    params: Any
    last: Any

    @property
    def log_target(self) -> np.ndarray:
        """The log of an unbiased estimate of the posterior's density, times the evidence."""
        return self.log_prior + self.log_likelihood

    def at(self, index: Any) -> "Points":
        """Pick some."""
        return jax.tree.map(lambda x: x[index], self)


def joined(parts: list[Any]) -> Any:
    """Put batches of draws end to end."""
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


class Tuning(NamedTuple):
    """How the filter is run.

    Attributes:
        policy: None for the model as it is, "fixed" for a policy that is fitted at the proposal's
            centre, or "following" for one that moves with the parameters.
    """

    n_particles: int
    policy: str | None


def _estimate(shared: tuple[PMMHKernel[Any], Array], seeds: Array, position: Array) -> Any:
    kernel, centre = shared
    space = kernel._space
    is_inside = space.is_inside(position)
    position = jnp.where(is_inside, position, centre)  # the model must see no impossible value
    params = space.values(position)
    terms = kernel._at(position).terms(seeds[1:], params, as_threefry(seeds[0]))
    log_prior = jnp.where(
        is_inside, space.log_prior(position) + space.log_jacobian(position), -jnp.inf
    )
    return log_prior, terms.by_unit, params, terms.last


class Estimator:
    """Runs the filter at positions, each time with new random numbers.

    Args:
        kernel: It has the likelihood and the parameters.
        tuning: The one to start with.
        most: The most that N may be, or None if it is fixed.
        report: Is told of each chunk's runs.

    Attributes:
        variance: That of the log-likelihood, as it was last measured.
    """

    def __init__(
        self,
        kernel: PMMHKernel[Any],
        tuning: Tuning,
        most: int | None,
        random: np.random.Generator,
        devices: tuple[Any, ...],
        journal: Journal,
        report: Callable[[int], Any],
    ) -> None:
        likelihood = kernel._likelihood
        self._given = dataclasses.replace(kernel, _likelihood=likelihood.padded())
        self.tuning, self._most, self.random = tuning, most, random
        self._devices, self._journal, self._report = devices, journal, report
        self._work = (likelihood.draws.later + 1) * len(self._given._likelihood.data)
        self._own_work = (likelihood.draws.later + 1) * len(likelihood.data)  # with no padding
        self._n_units, self._n_tries = max(len(likelihood.unit_names), 1), 0
        self._like: Any = None
        self.n_runs, self.variance = 0, math.nan

    def aim(self, proposal: Mixture) -> None:
        """Get ready for runs at a proposal's draws."""
        self._proposal, (n, policy) = proposal, self.tuning
        likelihood = self._given._likelihood.replace(n_particles=n)
        if not policy and likelihood.looks_ahead:
            likelihood = likelihood.replace(model=without_proposal(likelihood.model))
        self._kernel = dataclasses.replace(self._given, _likelihood=likelihood)
        if policy:
            scale = max(proposal.parts, key=lambda x: x.share).root
            axes = [NOISE.reach * scale.T] * (policy == "following")
            self._kernel = self._kernel._anchored(np.vstack([proposal.centre, *axes]))

    def __call__(self, positions: np.ndarray) -> Points:
        """Run once at each position."""
        positions, n = np.asarray(positions, jnp.result_type(float)), self.tuning.n_particles
        seeds = self.random.integers(
            2**32, size=(len(positions), 1 + self._n_units, 2), dtype=np.uint32
        )
        shared = self._kernel, self._proposal.centre

        def compute() -> Any:
            runner = Runner(_estimate, self._devices, Cost(n, n * self._work))
            found = runner(shared, seeds, positions, report=self._report)
            self._like = jax.tree.structure(found)
            return found

        leaves = self._journal.recall((positions, seeds, n, len(self.tuning.policy or "")), compute)
        if self._like is None:  # all has been read from a checkpoint so far
            self._like = jax.tree.structure(
                jax.eval_shape(own_settings(_estimate), shared, seeds[0], positions[0])
            )
        log_prior, by_unit, params, last = jax.tree.unflatten(self._like, leaves)
        log_likelihood = np.nan_to_num(
            by_unit.sum(axis=1, dtype=float), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
        )
        self.n_runs += len(positions)
        return Points(
            positions.astype(float), log_prior.astype(float), log_likelihood, params, last
        )

    def _by_pairs(self, positions: np.ndarray) -> np.ndarray:
        """Estimate the variance of the log-likelihood at each position, by two runs."""
        runs = self(np.tile(positions, (2, 1))).log_likelihood.reshape(2, -1)
        with np.errstate(invalid="ignore"):
            halves = np.diff(runs, axis=0)[0] ** 2 / 2
        return np.where(np.isfinite(runs).all(axis=0), halves, NOISE.wild)

    def measure(self, positions: np.ndarray) -> float:
        """Measure that variance among some typical positions."""
        halves = self._by_pairs(positions)
        # The worst tenth are cut down, as one would otherwise decide. That takes off a fifth.
        self.variance = float(np.minimum(halves, np.quantile(halves, 0.9)).mean() / 0.8)
        return self.variance

    def _retune(self, tuning: Tuning) -> None:
        self.tuning = tuning
        self.aim(self._proposal)

    def _try(self, tuning: Tuning, positions: np.ndarray, gain: float) -> bool:
        """Keep another tuning if it cuts the variance by a factor."""
        before = self.tuning, self._kernel, self.variance
        try:
            self._retune(tuning)
            if gain * self.measure(positions) < before[2]:
                return True
        except (TypeError, ValueError, NotImplementedError) as error:
            if not is_lack_of_policy(error):
                raise
            self._n_tries = NOISE.n_tries
        self.tuning, self._kernel, self.variance = before
        return False

    def cover(self, positions: np.ndarray) -> None:
        """Make a twisted filter serve the posterior's tails, among which these positions are.

        Where a policy fits badly nearly every run is too low, and no weight shows what is missed.
        """

        def n_wild() -> int:
            return int(np.sum(self._by_pairs(positions) >= NOISE.wild / 2))

        n, policy = self.tuning
        if not policy or (count := n_wild()) <= (allowed := NOISE.wild_share * len(positions)):
            return
        if policy == "fixed":
            self._retune(Tuning(n, "following"))
            if (other := n_wild()) > count:
                self._retune(Tuning(n, "fixed"))
            count = min(count, other)
        if count > allowed and self._most is not None:
            self._retune(self.tuning._replace(n_particles=min(4 * n, self._most)))

    def _needed(self, power: float) -> int:
        """Guess the N that would do."""
        factor = (power**2 * self.variance / NOISE.variance) ** (1 / NOISE.rate)
        return int(min(self.tuning.n_particles * 2 ** math.ceil(math.log2(factor)), MAX_PARTICLES))

    def sharpen(self, positions: np.ndarray, power: float, n_runs: int) -> bool:
        """Cut the noise, if a power of the likelihood has too much. Tell whether anything changed.

        Args:
            positions: Typical ones, as many as `NOISE.n_pairs`.
            power: That to which the weights had to be raised.
            n_runs: About how many are still to come.
        """
        before, (n, policy) = self.tuning, self.tuning
        if power**2 * self.measure(positions) <= NOISE.variance:
            return False
        # What the whole likelihood will need decides whether to twist.
        work = n_runs * self._own_work * self._needed(1)
        is_costly = work > NOISE.compiling or self._most is None
        if not policy and is_costly and self._n_tries < NOISE.n_tries:
            self._n_tries += 1
            few = n if self._most is None else NOISE.twisted
            gain = (
                max((NOISE.twisting_cost * few / n) ** NOISE.rate, 1e-3)
                if self._most
                else NOISE.twisting_cost
            )
            if self._try(Tuning(few, "fixed"), positions, gain):
                return True
        if self._most is not None and n < self._most:
            self._retune(Tuning(min(self._needed(power), 16 * n, self._most), policy))
        return self.tuning != before
