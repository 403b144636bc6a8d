"""The likelihood of the first so many steps, which can be extended in time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.compiling import static
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.preflight import Prepared, prepare
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.forms.params import set_params
from sqmc_jax.inference.likelihoods.protocol import Draws, Params, Terms
from sqmc_jax.results import FilterResult, FilterState, Ledger


class Kept(NamedTuple):
    """What is kept of a run: its cloud, and its last increment."""

    particles: Any
    log_weights: Any
    total: Any
    last: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prefix:
    """The steps before `end`, the last to the power `share`. One program serves all such."""

    model: Model
    steps: Step
    scan: Scan = static()
    end: Any = 1
    share: Any = 1.0
    has_gaps: bool = static(True)

    def prepared(self, model: Model) -> Prepared:
        """Lay the model, at any params, out on the steps."""
        return prepare(lower(model), jax.tree.map(jnp.asarray, self.steps), self.has_gaps)

    def _run(
        self, seed: Array, params: Params, state: Any, begin: Any
    ) -> tuple[FilterResult, Kept]:
        prepared = self.prepared(set_params(self.model, params))
        run = self.scan.run(as_threefry(seed), prepared, state, (begin, self.end))
        state, last = run.state, run.log_increments[self.end - 1]
        return run, Kept(state.particles, state._log_weights, state._total_weight, last)

    @property
    def draws(self) -> Draws:
        """What a particle takes."""
        return Draws.of(self.prepared, self.model)

    @property
    def is_exact(self) -> bool:
        return self.draws.are_none

    def terms(self, seeds: Array, params: Params, key: Array) -> Terms:
        """What is `last` in them is the whole cloud."""
        run, kept = self._run(seeds[0], params, None, 0)
        terms = Terms.of(run, self.scan.n_particles, kept)
        untaken = jnp.where(run.failed_at < 0, (1 - self.share) * kept.last, 0)
        by_step = terms.by_step.at[0, self.end - 1].add(-untaken)
        return terms._replace(by_unit=terms.by_unit - untaken, by_step=by_step)

    def extend(self, seed: Array, params: Params, kept: Kept, begin: Array) -> tuple[Kept, Array]:
        """Go on from a run that stopped before `begin`. Return also the increments, by step."""
        state = FilterState(*kept[:3], Ledger.empty(), None)  # type: ignore[arg-type]
        run, kept = self._run(seed, params, state, begin)
        return kept, run.log_increments
