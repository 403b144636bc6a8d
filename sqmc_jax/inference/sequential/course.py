"""A population's way through the data, on which N is doubled whenever the filters are too noisy."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax.data.series import Data
from sqmc_jax.filtering.randomness import step_seeds
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.sequential.filters import Filters
from sqmc_jax.inference.sequential.population import Faults, Population, Sampler
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.inference.target.starts import from_prior

N_MEMBERS, MOST_GROWTH = 1000, 64  # unless the user says


@dataclasses.dataclass
class Course:
    """SMC² over some steps.

    Attributes:
        count: The members.
        most: The most that N may be.
        budget: The bytes of working memory on each device.
        drawn: The positions and the params that the members start with.
        faults: What has gone wrong so far.
    """

    key: Array
    model: Model
    data: Data
    steps: Any
    space: Space
    filter: BaseFilter
    count: int
    most: int
    devices: tuple[Any, ...]
    budget: int
    faults: Faults = Faults()

    def __post_init__(self) -> None:
        self._seed, own = np.asarray(step_seeds(self.key, jnp.arange(2)))
        self.drawn = from_prior(self.space, own, self.count)

    def sampler(self, n: int) -> Sampler:
        """Return the sampler whose filters have n particles."""
        scan = self.filter._scan_for(self.model, self.data, n)
        sizes = self.count, self.devices, self.budget
        filters = Filters(self.model, self.steps, self.space, scan, *sizes)
        return Sampler(filters, np.append(self._seed, n), may_grow=2 * n <= self.most)

    def populations(
        self, now: Population | None, n: int, stops: Sequence[int]
    ) -> Iterator[Population]:
        """Yield the population now and then, and after each of some numbers of steps.

        When N is doubled it begins again, and goes straight to the stop that it was heading for.
        """
        sampler = self.sampler(n)
        sampler.faults = self.faults
        for stop in stops:
            while now is None or now.n_steps < stop:
                now = sampler.start(*self.drawn) if now is None else sampler.advance(now, stop)
                if now.noisy and sampler.may_grow:
                    n, now = 2 * n, None
                    sampler = self.sampler(n)
                    continue
                noisy = sampler.faults.noisy or now.noisy
                self.faults = sampler.faults = sampler.faults._replace(noisy=noisy)
                yield now
