"""Small runs of the filter with fixed seeds, to fit a policy and to try it. One program serves all.

They never share randomness with the run that the policy will steer, so that run stays unbiased.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.control import Control, in_batches
from sqmc_jax._support.numerics import is_float, unfused
from sqmc_jax.data.padding import own_rows
from sqmc_jax.data.series import own_length
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.ancestors import Resampling
from sqmc_jax.filtering.cloud import Cloud
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import Aimed
from sqmc_jax.filtering.randomness import Purpose, hashed_points, side_key
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.proposals.chain import chain_to_twist, flat, on_scale
from sqmc_jax.proposals.regression import (
    Sample,
    fit_by_regression,
    log_scales,
    sample_of,
    slopes_of_cost,
    tempered,
)
from sqmc_jax.proposals.regulator import Rule, Surrogate, blend, rules_for
from sqmc_jax.proposals.steering import Steering, steered

N_PATHS = 8  # that a pilot keeps
_N_PASSES = 6
_MAX_FUSED = 4  # steered uniforms


def rule_at(rules: Rule, t: Any) -> Rule:
    """Pick one step's rule. Slices that are fused into wide arithmetic keep it from vectorising."""

    def pick() -> Rule:
        row = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda x: row(x, t), rules)

    return unfused(pick) if rules.z0.shape[-1] > _MAX_FUSED else pick()


def _pilot_size(size: int, n_steered: int) -> int:
    """Return enough particles for a regression on the state and the noise."""
    return max(256, 64 * -(-(size + n_steered) // 12))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """What is known of a `Chain` without running it.

    Attributes:
        is_count: Which entries of a state are whole numbers.
        is_smooth: Whether the move has forward derivatives.
    """

    is_count: tuple[bool, ...]
    n_steered: int
    looks_back: bool
    is_smooth: bool


@compiled()
def _survey(bound: Bound) -> tuple[Sizes, Any]:
    chain = chain_to_twist(bound.prepare())
    is_count = tuple(not is_float(x) for x in jax.tree.leaves(chain.state) for _ in range(x.size))
    return Sizes(
        is_count, chain.n_steered, chain.looks_back, chain.has_derivatives()
    ), chain.steps.y


class Moves(NamedTuple):
    """A pilot's history, with its states as vectors: (T, N, ...)."""

    states: Array
    noise: Array
    log_weights: Array
    ancestors: Array


class Run(NamedTuple):
    """What a pilot run showed.

    Attributes:
        unevenness: The relative variance of each step's weights.
        paths: A few lines of ancestors.
        mean: That of each step's features, beside their `covariance`.
    """

    estimate: Array
    unevenness: Array
    paths: Array
    mean: Array
    covariance: Array
    moves: Moves


@compiled()
def _run(bound: Bound, number: Array, rules: Rule, scale: Array, mix: Array, temper: Array) -> Run:
    chain = chain_to_twist(bound.prepare())

    def aim(cloud: Cloud | None, step: Step) -> tuple[Any, Steering]:
        def evened(log_weights: Array, *_: Array) -> tuple[Array, ...]:
            weights = jnp.exp(log_weights := tempered(log_weights))
            return log_weights, weights, jnp.sum(weights)

        if cloud is not None:
            cloud = Cloud(cloud.particles, *lax.cond(temper, evened, lambda *x: x, *cloud[1:]))
        return cloud, Steering(chain.params, rule_at(rules, step.t), scale, mix)

    n, root = (
        _pilot_size(chain.size, chain.n_steered),
        jax.random.key(0x7515ED, impl="threefry2x32"),
    )
    scan = Scan(n, hashed_points, Resampling("systematic"), Genealogy(), Aimed(aim))
    prepared = steered(
        chain, chain.steps, Steering(chain.params, rule_at(rules, 0), scale, mix), "noise"
    )
    key = jax.random.fold_in(side_key(root, Purpose.PILOT), number)
    result: Any = scan.run(key, prepared._replace(length=chain.length))
    history = result.history._held(chain.length)
    states = jax.vmap(jax.vmap(flat))(history.particles.x)
    ends = jnp.cumsum(result.state.weights)
    levels = ends[-1] * (jnp.arange(N_PATHS)[:, None] + 0.5) / N_PATHS
    last = jnp.sum(ends < levels, axis=1, dtype=jnp.int32)
    _, lines = lax.scan(lambda i, up: (up[i], i), last, history.ancestors, reverse=True)
    weights = jnp.exp(history.log_weights)[..., None]
    features = jnp.where(weights > 0, on_scale(states, scale), 0)
    mean = jnp.sum(weights * features, axis=1)
    centred = features - mean[:, None]
    return Run(
        result.log_likelihood,
        chain.without_padding(n / jnp.maximum(result.ess, 1) - 1),
        jnp.take_along_axis(states, lines[..., None], axis=1),
        mean,
        (weights * centred).mT @ centred,
        Moves(states, history.particles.kept, history.log_weights, history.ancestors),
    )


@compiled()
def _samples(bound: Bound, moves: Moves, scale: Array) -> Sample:
    """Make a sample for a regression from each step of a pilot."""
    chain, (states, noise, log_weights, ancestors) = chain_to_twist(bound.prepare()), moves
    is_later = jnp.arange(len(states)) > 0
    before = jnp.take_along_axis(jnp.roll(states, 1, axis=0), ancestors[..., None], axis=1)
    before = jnp.where(is_later[:, None, None], before, 0)
    floats = 16 * states.shape[1] * (chain.size + chain.n_steered)
    slopes = chain.at_each_step(partial(slopes_of_cost, chain), before, states, floats=floats)
    series = jnp.where(is_later, *chain.dims[::-1]), before, noise, states, slopes, log_weights
    return in_batches(
        lambda row: sample_of(chain, scale, *row), series, jnp.sum(chain.is_own), floats
    )


class Pilots:
    """The programs with which a model's policy is fitted, and the way to loop over them.

    Attributes:
        length: The number of steps, without any padding.
        y: The observations, as the model sees them.
    """

    def __init__(self, bound: Bound, control: Control) -> None:
        self.bound, self.control, self.xp = bound, control, control.xp
        sizes, self.y = control.call(_survey, bound)
        self.is_count, self.is_smooth = np.array(sizes.is_count), sizes.is_smooth
        self.size, self.n_steered = len(sizes.is_count), sizes.n_steered
        self._n_reached = self.size * (1 + sizes.looks_back)
        self.n_particles = _pilot_size(self.size, self.n_steered)
        self.n_steps, self.length = len(bound.data), self.xp.int32(own_length(bound.data))
        self.is_own = own_rows(self.length, self.n_steps, self.xp)

    def number(self, value: Any) -> Any:
        """Return a float of the one type that the programs are compiled for."""
        return self.xp.asarray(value, jnp.result_type(float))

    def flat_surrogates(self) -> Surrogate:
        """Return fits that steer nothing."""
        d, m, k = self.size, self.n_steered, self._n_reached
        shapes = (d,), (m,), (k,), (k, d + m), (k, k), (k,), (k, k)
        return Surrogate._make(self.xp.zeros((self.n_steps, *shape)) for shape in shapes)

    def rules_for(
        self, surrogates: Surrogate, power: Any = 1, foresight: Any = 1
    ) -> tuple[Rule, Any]:
        """Return the regulator's rules, and their memory."""
        aims = self.number(power), self.number(foresight)
        return self.control.call(rules_for, surrogates, self.length, *aims)

    def run(self, number: Any, rules: Rule, scale: Any, mix: Any, *, temper: bool) -> Run:
        """Filter under a policy.

        Tempered weights keep the cloud alive while the policy is poor, but bias the likelihood.
        """
        given = self.xp.int32(number), rules, scale, self.number(mix), np.bool_(temper)
        return self.control.call(_run, self.bound, *given)

    def fit_by_regression(self) -> tuple[Surrogate, Any]:
        """Fit on a run under the last fit's policy, again and again. Return also the scales."""
        xp, control = self.xp, self.control
        floats = 16 * self.n_particles * (self.size + self.n_steered)

        def one_pass(carry: tuple[Any, Surrogate, Any]) -> tuple[Any, Surrogate, Any]:
            number, surrogates, scale = carry
            moves = self.run(number, self.rules_for(surrogates)[0], scale, 0, temper=True).moves

            def first_scale() -> Any:
                log_weights = xp.where(self.is_own[:, None], moves.log_weights, -xp.inf)
                return self.number(log_scales(xp, self.is_count, moves.states, log_weights))

            scale = control.switch(xp.minimum(number, 1), [first_scale, lambda: carry[2]])
            samples = control.call(_samples, self.bound, moves, scale)
            new = control.map_rows(fit_by_regression, samples, self.length, floats)
            share = self.number(xp.where(number < _N_PASSES // 2, 1, 0.5))
            return number + 1, blend(surrogates, new, share), scale

        first = xp.int32(0), self.flat_surrogates(), xp.zeros(self.size)
        return control.loop(lambda carry: carry[0] < _N_PASSES, one_pass, first)[1:]
