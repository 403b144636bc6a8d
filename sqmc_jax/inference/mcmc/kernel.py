"""One step of particle marginal Metropolis-Hastings (PMMH).

The chain lives on the parameters and on the filter's random numbers, and its target has the
exact posterior as a marginal for any number of particles. The likelihood estimate of the
current state is part of that state, so it is kept and never recomputed.

With blocks, a proposal scrambles one stretch of time anew and keeps the rest. SQMC's
ordering makes the estimate nearly continuous in those numbers, so most of its noise cancels
in the acceptance ratio.

References:
    Andrieu, Doucet and Holenstein (2010); Tran, Kohn, Quiroz and Villani (2016), The block
    pseudo-marginal sampler.
"""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import compiled, standard_promotion, static
from sqmc_jax._support.numerics import matmul, vary_like
from sqmc_jax.data.series import Data
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import check_names, named_params
from sqmc_jax.inference.likelihoods.protocol import Likelihood
from sqmc_jax.inference.likelihoods.series import SeriesLikelihood, WithPath
from sqmc_jax.inference.mcmc.adaptation import Independence
from sqmc_jax.inference.target.evaluation import log_prior_of, values_of
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.proposals.drift import drift_of

START_TRIES = 20
Target = TypeVar("Target", bound=Likelihood)


class PMMHState(NamedTuple):
    """The state of one chain.

    Attributes:
        params: The parameters that have a prior, by name.
        position: The same as one unconstrained vector, in the order of their sorted names.
        log_likelihood: The estimate made when they were accepted.
        seeds: The filter's random numbers for that estimate: two words for each block.
        proposal: The lower Cholesky factor of the random walk's covariance, for `position`.
        path: With `keep_states`, a path of the hidden states; otherwise None.
    """

    params: dict[str, Array]
    position: Array
    log_likelihood: Array
    seeds: Array
    proposal: Array
    path: Any


class PMMHInfo(NamedTuple):
    """Whether a step's proposal was accepted, and the probability that it had."""

    accepted: Array
    acceptance_probability: Array


def new_seeds(key: Array, n_blocks: int) -> Array:
    """Draw the filter's random numbers for all blocks."""
    return jax.random.bits(key, (n_blocks, 2), jnp.uint32)


def refresh_one_block(key: Array, seeds: Array) -> Array:
    """Draw the numbers of one block, chosen at random, anew."""
    block_key, seed_key = jax.random.split(key)
    block = jax.random.randint(block_key, (), 0, len(seeds))
    return seeds.at[block].set(new_seeds(seed_key, 1)[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PMMHKernel(Generic[Target]):
    """The pure functions `init` and `step`, as `pmmh_kernel` gives them. It is a pytree."""

    _likelihood: Target
    _space: Space = static()
    _n_blocks: int = static()
    _steering: Any = None  # a policy with its `Drift`, if it is to follow the parameters
    _keeps: tuple[str, ...] = static(("path",))  # which of the `Terms` a state holds as its `path`

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_likelihood" not in state:  # formats 1 and 2 hold its fields
            parts = [state.pop(name) for name in ("_model", "_data", "_n_particles", "_filter")]
            state["_likelihood"] = (WithPath if state.pop("_keep_states") else SeriesLikelihood)(
                *parts
            )
        vars(self).update(state)

    def _at(self, position: Array) -> Any:
        """Return the likelihood, with the policy for a position."""
        whole: Any = self._likelihood
        return whole if self._steering is None else whole.with_policy(self._policy_at(position))

    def _policy_at(self, position: Array) -> Any:
        policy, drift = self._steering
        return drift.moved(policy, position)

    def _anchored(self, anchor: np.ndarray | None) -> Self:
        """Return the kernel with a policy that is fitted at a position, or with the model's own.

        Any further rows of the anchor are axes, along which the policy follows the parameters. With
        none it has a drift of zero, so that one program serves.
        """
        whole: Any = self._likelihood

        def policy_at(position: np.ndarray) -> Any:
            return whole.policy_at(values_of(self._space, position))

        axes = self._plain_axes
        origin, *own = np.atleast_2d(0 * axes[0] if anchor is None else anchor)
        policy = whole.model.policy if anchor is None else policy_at(origin)
        ends = [(policy_at(origin + x), policy_at(origin - x)) for x in own]
        drift = self._drift(
            policy, ends or [(policy, policy)] * len(axes), origin, np.array(own or axes)
        )
        return dataclasses.replace(
            self, _likelihood=whole.with_policy(None), _steering=(policy, drift)
        )

    def _drift(self, centre: Any, ends: list[Any], origin: np.ndarray, axes: np.ndarray) -> Any:
        return drift_of(centre, ends, origin, axes)

    @property
    def _plain_axes(self) -> np.ndarray:
        return np.eye(self._space.size)

    def _axes(self, adaptation: Any) -> np.ndarray:
        """Return steps of about the posterior's sd, as rows, from all the chains' adaptations."""
        covariance = np.asarray(adaptation.pooled().covariance[0], float)
        sds = np.sqrt(np.diag(covariance))
        sizes, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
        return (sds[:, None] * axes * np.sqrt(np.maximum(sizes, 0))).T

    def _estimate(self, key: Array, position: Array, seeds: Array, proposal: Array) -> PMMHState:
        params = self._space.values(position)
        terms = self._at(position).terms(seeds, params, key)
        kept = operator.attrgetter(*self._keeps)(terms)
        return PMMHState(params, position, terms.by_unit[0], seeds, proposal, kept)

    def _log_target(self, state: PMMHState) -> Array:
        space, position = self._space, state.position
        return state.log_likelihood + (space.log_prior(position) + space.log_jacobian(position))

    @compiled()
    def _start(self, key: Array, position: Array, proposal: Array) -> PMMHState:
        def attempt(number: Any) -> PMMHState:
            seed_key, path_key = jax.random.split(jax.random.fold_in(key, number))
            return self._estimate(path_key, position, new_seeds(seed_key, self._n_blocks), proposal)

        def has_failed(carry: tuple[Array, PMMHState]) -> Array:
            return (carry[0] < START_TRIES) & ~jnp.isfinite(carry[1].log_likelihood)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, 0))
        blank = blank._replace(log_likelihood=jnp.full_like(blank.log_likelihood, -jnp.inf))
        first = vary_like((jnp.zeros((), int), blank), (jax.random.key_data(key), position, self))
        return lax.while_loop(has_failed, lambda c: (c[0] + 1, attempt(c[0])), first)[1]

    def _check_start(self, state: PMMHState) -> None:
        """Refuse a start, or a batch of them, that no step could be compared with."""
        if not checks.is_concrete(state) or not checks.is_eager():
            return
        if not np.isfinite(log_prior_of(self._space, state.position)).all():
            raise ValueError(
                f"the prior's density is zero or not finite at the start, {_show(state)}"
            )
        if not np.isfinite(state.log_likelihood).all():
            raise ValueError(
                f"no finite likelihood estimate at the start, {_show(state)}, in {START_TRIES} "
                "tries: start nearer the data, or use more particles"
            )

    @standard_promotion
    def init(
        self: "PMMHKernel[SeriesLikelihood]",
        key: Array,
        params: Mapping[str, Any] | None = None,
        *,
        scale: ArrayLike = 0.1,
    ) -> PMMHState:
        """Start a chain, with the one likelihood estimate that this takes.

        Args:
            key: A JAX key.
            params: Starting values by name, in place of the model's own.
            scale: The random walk's step on the unconstrained scale: one standard deviation,
                one for each component, or the Cholesky factor of a covariance.
        """
        check_names("params", params or {}, self._space.shapes)
        position = self._space.position({**named_params(self._likelihood.model), **(params or {})})
        proposal, size = jnp.asarray(scale, float), len(position)
        if proposal.shape not in ((), (size,), (size, size)):
            raise ValueError(f"scale has shape {proposal.shape} for {size} free component(s)")
        proposal = proposal if proposal.ndim == 2 else proposal * jnp.eye(size)
        state = self._start(checks.as_key(key), position, proposal)
        self._check_start(state)
        return state

    @compiled()
    def step(self, key: Array, state: PMMHState) -> tuple[PMMHState, PMMHInfo]:
        """Propose, estimate, and accept or reject. Use a new key for every step."""
        return self._step(key, state, None)

    def _step(
        self, key: Array, state: PMMHState, independence: Independence | None
    ) -> tuple[PMMHState, PMMHInfo]:
        move_key, seed_key, path_key, coin_key = jax.random.split(checks.as_key(key), 4)
        normals = jax.random.normal(move_key, state.position.shape)
        position = state.position + matmul(state.proposal, normals)
        if independence is not None:
            position = jnp.where(independence.taken, independence.position, position)
        possible = self._space.is_inside(position)
        position = jnp.where(possible, position, state.position)
        seeds = refresh_one_block(seed_key, state.seeds)
        proposed = self._estimate(path_key, position, seeds, state.proposal)
        log_ratio = self._log_target(proposed) - self._log_target(state)
        if independence is not None:
            log_ratio += jnp.where(independence.taken, independence.log_ratio, 0)
        possible &= jnp.isfinite(proposed.log_likelihood)
        probability = jnp.where(possible, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
        accepted = jax.random.uniform(coin_key) < probability
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, state)
        return state, PMMHInfo(accepted, probability)


def _show(state: PMMHState) -> dict[str, Any]:
    return jax.tree.map(lambda value: np.asarray(value).round(6).tolist(), state.params)


def check_blocks(n_blocks: Any, data: Data) -> int:
    """Refuse more blocks than steps."""
    return checks.check_count("n_blocks", n_blocks, maximum=len(data))


def series_kernel(
    model: Model,
    data: Any,
    n_particles: int,
    prior: Any,
    filter: Any,
    n_blocks: int,
    keep_states: bool,
) -> PMMHKernel[SeriesLikelihood]:
    """Build the kernel for one series, from the arguments of `pmmh_kernel`."""
    likelihood = (WithPath if keep_states else SeriesLikelihood).of(
        model, data, n_particles, filter
    )
    return PMMHKernel(likelihood, Space(model, prior, {}), check_blocks(n_blocks, likelihood.data))
