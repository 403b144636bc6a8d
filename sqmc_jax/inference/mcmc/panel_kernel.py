"""One sweep of PMMH over a panel, in three moves that each leave the posterior as it is.

First every unit proposes its own parameters and new random numbers, in one run, and accepts or
rejects them alone. Then the shared parameters move with all the random numbers kept, so that under
SQMC most of the noise of the sum cancels. Last those that only the prior reads move, with no run.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import compiled, standard_promotion, static
from sqmc_jax._support.numerics import matmul
from sqmc_jax.data.by_unit import listed
from sqmc_jax.data.panel import Panel
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.forms.params import check_names, named_params
from sqmc_jax.inference.likelihoods.panel import PanelLikelihood
from sqmc_jax.inference.mcmc.kernel import (
    START_TRIES,
    PMMHInfo,
    PMMHKernel,
    check_blocks,
    new_seeds,
    refresh_one_block,
)
from sqmc_jax.inference.target.influence import read_by
from sqmc_jax.panels.results import total_of
from sqmc_jax.proposals.drift import Drift, drift_of

_N_FREE_MOVES = 8  # in a sweep, of the parameters that cost no run


class ByMove(NamedTuple):
    """Something for each move: of the units' own parameters, the shared, and the prior's alone."""

    own: Any
    shared: Any
    hyper: Any


class PanelState(NamedTuple):
    """The state of one chain. It has the fields of a `PMMHState`, and two more.

    Attributes:
        seeds: The blocks of one unit after another's.
        proposal: A factor for each move. The shared one's has a row for each of a unit's
            coordinates, as it takes the others along.
        by_unit: Each one's estimate.
        last: A hidden state of each at the end of its data.
    """

    params: dict[str, Any]
    position: Array
    log_likelihood: Array
    seeds: Array
    proposal: ByMove
    path: None
    by_unit: Array
    last: Any


def _where(flags: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flags, a.T, b.T).T, new, old)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelKernel(PMMHKernel[Any]):
    """The `init` and `step` of a panel. `_moved` has the coordinates, of one unit, of each move."""

    _space: Any = static()
    _moved: ByMove = static(ByMove((), (), ()))

    def _state(self, position: Array, seeds: Array, proposal: ByMove, *runs: Any) -> PanelState:
        params, flat = self._space.values(position), seeds.reshape(-1, 2)
        return PanelState(params, position, total_of(runs[0]), flat, proposal, None, *runs)

    def _policy_at(self, position: Array) -> Any:
        (policies, drifts), local = self._steering, position[self._space.places]
        stacks, move = self._likelihood.data, jax.vmap(Drift.moved)
        parts = enumerate(zip(stacks.stacks, drifts, strict=True))
        return stacks.by_name(
            [
                move(drift, stacks.policies_in(k, policies), local[own.places])
                for k, (own, drift) in parts
            ]
        )

    def _drift(self, centre: Any, ends: list[Any], origin: np.ndarray, axes: np.ndarray) -> Any:
        """Return one for each stack, with its units on the first axis."""
        stacks, drifts = self._likelihood.data, []
        for number, stack in enumerate(stacks.stacks):
            own, places = partial(stacks.policies_in, number), self._space.places[stack.places]
            pairs = [(own(ahead), own(behind)) for ahead, behind in ends]
            drifts.append(
                jax.vmap(drift_of, (0, 0, 0, 1))(
                    own(centre), pairs, origin[places], axes[:, places]
                )
            )
        return drifts

    @property
    def _plain_axes(self) -> np.ndarray:
        """Each moves one coordinate that the model reads, of all the units at once."""
        return 1.0 * (
            np.array([*self._moved.shared, *self._moved.own])[:, None] == self._space.blocks.kinds
        )

    def _axes(self, adaptation: Any) -> np.ndarray:
        sds = np.zeros(self._space.places.shape)
        for moved, learnt in zip(self._moved[:2], adaptation.moves[:2], strict=True):
            if moved:
                variances = np.diagonal(np.mean(learnt.covariance, axis=0), axis1=-2, axis2=-1)
                sds[:, moved] = np.sqrt(variances[..., : len(moved)])
        return self._plain_axes * self._space.blocks.gathered(sds)

    def _runs(self, key: Array, position: Array, seeds: Array) -> Any:
        terms = self._at(position).terms(seeds, self._space.values(position), key)
        return terms.by_unit, terms.last

    def _log_priors(self, position: Array) -> Array:
        """Return each unit's share on the free scale, which is -inf outside the support."""
        unit = self._space.unit

        def share(z: Array) -> Array:
            return jnp.where(unit.is_inside(z), unit.log_prior(z) + unit.log_jacobian(z), -jnp.inf)

        return jax.vmap(share)(position[self._space.places])

    def _shifted(self, position: Array, moved: tuple[int, ...], step: Array) -> Array:
        local = position[self._space.places]
        return self._space.blocks.gathered(local.at[:, np.array(moved, int)].add(step))

    @compiled()
    def _start(self, key: Array, position: Array, proposal: Any) -> Any:
        def attempt(number: Any) -> Any:
            seed_key, run_key = jax.random.split(jax.random.fold_in(key, number))
            seeds = new_seeds(seed_key, len(self._space.places) * self._n_blocks)
            return seeds.reshape(-1, self._n_blocks, 2), *self._runs(run_key, position, seeds)

        def again(carry: Any) -> Any:
            return carry[0] + 1, _where(carry[1][1] > -jnp.inf, carry[1], attempt(carry[0]))

        seeds, values, last = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, 0))
        first = jnp.zeros((), int), (seeds, values - jnp.inf, last)
        going = lambda x: (x[0] < START_TRIES) & jnp.any(x[1][1] == -jnp.inf)  # noqa: E731
        seeds, *runs = lax.while_loop(going, again, first)[1]
        return self._state(position, seeds, proposal, *runs)

    def _check_start(self, state: Any) -> None:
        if (
            checks.is_concrete(state)
            and (places := np.nonzero(~np.isfinite(state.by_unit))[-1]).size
        ):
            names = [self._space.names[k] for k in np.unique(places)]
            raise ValueError(
                f"no finite likelihood estimate at the start for unit {listed(names)}, in "
                f"{START_TRIES} tries: start nearer its data, or use more particles"
            )
        super()._check_start(state)

    @standard_promotion
    def init(
        self, key: Array, params: Mapping[str, Any] | None = None, *, scale: ArrayLike = 0.1
    ) -> Any:
        """Start a chain. `scale` is one standard deviation, for every unconstrained coordinate."""
        check_names("params", params or {}, self._space.shapes)
        if np.ndim(scale):
            raise ValueError(f"for a panel scale must be one number, got shape {np.shape(scale)}")
        given = self._space.arrays({**named_params(self._likelihood.model), **(params or {})})
        (own, shared, hyper), (count, size) = map(len, self._moved), self._space.places.shape
        factors = np.tile(np.eye(own), (count, 1, 1)), np.eye(size, shared), np.eye(hyper)
        proposal = ByMove._make(jnp.asarray(scale, float) * x for x in factors)
        state = self._start(checks.as_key(key), self._space.position(given), proposal)
        self._check_start(state)
        return state

    def _move_own(self, key: Array, state: PanelState) -> tuple[PanelState, PMMHInfo]:
        move_key, seed_key, run_key, coin_key = jax.random.split(key, 4)
        places, factors = self._space.places, state.proposal.own
        step = matmul(factors, jax.random.normal(move_key, (*factors.shape[:2], 1)))[..., 0]
        priors = self._log_priors(self._shifted(state.position, self._moved.own, step))
        position = self._shifted(
            state.position, self._moved.own, _where(priors > -jnp.inf, step, 0 * step)
        )
        before = state.seeds.reshape(len(places), -1, 2)
        seeds = jax.vmap(refresh_one_block)(jax.random.split(seed_key, len(places)), before)
        runs = self._runs(run_key, position, seeds)
        info = _toss(coin_key, runs[0] - state.by_unit + priors - self._log_priors(state.position))
        old = state.position[places], before, state.by_unit, state.last
        local, seeds, *runs = _where(info.accepted, (position[places], seeds, *runs), old)
        return self._state(self._space.blocks.gathered(local), seeds, state.proposal, *runs), info

    def _move_shared(self, key: Array, state: PanelState) -> tuple[PanelState, PMMHInfo]:
        move_key, run_key, coin_key = jax.random.split(key, 3)
        step = matmul(
            state.proposal.shared, jax.random.normal(move_key, (len(self._moved.shared),))
        )
        position = self._shifted(state.position, self.order, step)
        change = jnp.sum(self._log_priors(position) - self._log_priors(state.position))
        position = jnp.where(change > -jnp.inf, position, state.position)
        runs = self._runs(run_key, position, state.seeds)
        info = _toss(coin_key, jnp.sum(runs[0] - state.by_unit) + change)
        return _where(
            info.accepted, self._state(position, state.seeds, state.proposal, *runs), state
        ), info

    def _move_hyper(self, key: Array, state: PanelState) -> tuple[PanelState, PMMHInfo]:
        def move(position: Array, key: Array) -> tuple[Array, PMMHInfo]:
            move_key, coin_key = jax.random.split(key)
            step = matmul(
                state.proposal.hyper, jax.random.normal(move_key, (len(self._moved.hyper),))
            )
            other = self._shifted(position, self._moved.hyper, step)
            info = _toss(coin_key, jnp.sum(self._log_priors(other) - self._log_priors(position)))
            return jnp.where(info.accepted, other, position), info

        position, infos = lax.scan(move, state.position, jax.random.split(key, _N_FREE_MOVES))
        info = PMMHInfo(jnp.any(infos.accepted), jnp.mean(infos.acceptance_probability))
        return state._replace(params=self._space.values(position), position=position), info

    @property
    def order(self) -> tuple[int, ...]:
        """A unit's coordinates, in the order of the rows of the shared move's factor."""
        return (*self._moved.shared, *self._moved.hyper, *self._moved.own)

    def sweep(self, key: Array, state: PanelState) -> tuple[PanelState, ByMove, PMMHInfo]:
        """Return the state after all three moves, how each went, and how the hardest did."""
        keys, shared, hyper = jax.random.split(checks.as_key(key), 3), None, None
        state, own = self._move_own(keys[0], state)
        if self._moved.shared:
            state, shared = self._move_shared(keys[1], state)
        if self._moved.hyper:
            state, hyper = self._move_hyper(keys[2], state)
        return state, ByMove(own, shared, hyper), shared or PMMHInfo(own[0][0], own[1][0])

    @compiled()
    def step(self, key: Array, state: Any) -> Any:
        """Take one sweep. The info is the shared move's, or if there is none the first unit's."""
        return self.sweep(key, state)[::2]


def _toss(key: Array, log_ratio: Array) -> PMMHInfo:
    probability = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return PMMHInfo(jax.random.uniform(key, log_ratio.shape) < probability, probability)


def panel_kernel(
    model: Model,
    data: Panel,
    n_particles: int,
    prior: Any,
    filter: Any,
    n_blocks: int,
    keep_states: bool,
) -> PanelKernel:
    """Build the kernel for a panel, from the arguments of `pmmh_kernel`."""
    if keep_states:
        raise ValueError(
            "keep_states needs one series, as a panel's paths differ in length: smooth the "
            "panel at some of the draws"
        )
    likelihood = PanelLikelihood.of(model, data, n_particles, filter)
    space, series, found = likelihood.space(prior, {}), likelihood.specimen, []

    def trace(bound: Bound) -> None:
        found.append(read_by(space.unit, bound.prepare(), start=True))

    jax.eval_shape(trace, Bound(lower(series.model), series.data))
    masks = space.is_own, ~space.is_own & found[0], ~space.is_own & ~found[0]
    moved = ByMove._make(tuple(np.flatnonzero(mask).tolist()) for mask in masks)
    return PanelKernel(likelihood, space, check_blocks(n_blocks, series.data), _moved=moved)
