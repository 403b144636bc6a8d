"""The Feynman-Kac model that a rule makes of a chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.numerics import product
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud, weigh
from sqmc_jax.filtering.preflight import Prepared
from sqmc_jax.forms.feynman_kac import Structure, derive, start_of, with_start
from sqmc_jax.kernels.normal import normal_scores
from sqmc_jax.proposals.chain import Chain, flat, on_scale
from sqmc_jax.proposals.regulator import N_PLACES, Rule

_ROUNDING = 2e-3  # the most that the cost-to-go may add to a log-weight's rounding error


class Steering(NamedTuple):
    """The params of a steered model at one step.

    Attributes:
        params: The model's own.
        rule: This step's.
        scale: That of the features; None for the state's own.
        mix: The share of particles that move by the model's own noise. It bounds the weights.
    """

    params: Any
    rule: Rule
    scale: Array | None
    mix: Array


class Particle(NamedTuple):
    """A state, with what its move leaves for the weight, the ordering or a pilot's regression."""

    x: Any
    log_ratio: Array
    togo: Array
    kept: Array


@continuous
def steer(
    rule: Rule, mix: Array, before: Array | None, e: Array, coin: Array
) -> tuple[Array, Array]:
    """Return the steered noise, and the log of its own density over the mixture's that drew it."""
    centre = rule.z0 if before is None else rule.z0 + product(rule.gain, before - rule.before)
    own = coin < mix
    z = jnp.where(own, e, centre + product(rule.root, e))
    white = jnp.where(own, product(rule.inverse, e - centre), e)
    log_odds = 0.5 * jnp.sum((z - white) * (z + white)) - rule.log_det
    return z, -jnp.logaddexp(jnp.log1p(-mix) + log_odds, jnp.log(mix))


def _n_ordered(chain: Chain) -> int:
    reduce = chain.model.reduce or (lambda p, x: x)
    return sum(x.size for x in jax.tree.leaves(jax.eval_shape(reduce, chain.params, chain.state)))


def steered(chain: Chain, steps: Step, steering: Steering, keep: str | None = None) -> Prepared:
    """Return the steered model. Its particles `keep` their "noise", their "view", or nothing."""
    base, n_steered = chain.model, chain.n_steered
    if keep == "view" and _n_ordered(chain) <= N_PLACES:
        keep = None

    def draw(given: Steering, *args: Any) -> Particle:
        (*before, u, step), rule = args, given.rule
        x_prev, e = tuple(particle.x for particle in before), normal_scores(u[:-1])
        features = on_scale(flat(x_prev), given.scale) if x_prev else None
        z, log_ratio = steer(rule, given.mix, features, e[:n_steered], u[-1])
        x = chain.move(given.params, x_prev, jnp.concatenate([z, e[n_steered:]]), step)
        offset = on_scale(flat(x), given.scale) - rule.after
        togo = jnp.sum(offset * (rule.pull + 0.5 * product(rule.stiffness, offset)))
        # It is taken off at this step and added at the next, so it must not swamp the potential.
        # Any function of the state leaves the estimate unbiased, a clipped one too.
        most = _ROUNDING / jnp.finfo(togo.dtype).eps
        togo = jnp.clip(togo, -most, most)
        kept = product(rule.view, offset) if keep == "view" else z if keep else z[:0]
        return Particle(x, log_ratio, togo, kept)

    def log_potential(given: Steering, *args: Any) -> Array:
        *before, now, step = args
        x_prev = tuple(particle.x for particle in before)
        own = chain.log_potential(given.params, x_prev, now.x, step)
        return own + now.log_ratio + (sum(particle.togo for particle in before) - now.togo)

    def of_states(function: Any) -> Any:
        """Let one of the model's functions take particles."""

        def inner(given: Steering, *args: Any) -> Any:
            return function(given.params, *(x.x if isinstance(x, Particle) else x for x in args))

        return function and inner

    form = derive(
        base,
        same="gradient",
        params=steering,
        initial=draw,
        transition=draw,
        initial_log_potential=log_potential,
        log_potential=log_potential,
        initial_dim=max(chain.dims[0], n_steered) + 1,
        transition_dim=max(chain.dims[1], n_steered) + 1,
        reduce=(lambda _, x: x.kept)
        if keep == "view"
        else of_states(base.reduce or (lambda p, x: x)),
        report=None,
        # A state that is held fixed has the model's own score, whatever drew it.
        initial_log_density=of_states(base.initial_log_density),
        transition_log_density=of_states(base.transition_log_density),
        log_lookahead=of_states(base.log_lookahead),
        _structure=Structure(n_substeps=base._structure.n_substeps),
    )
    number: Any = jax.ShapeDtypeStruct((), jnp.result_type(float))
    n_kept = {"view": N_PLACES, "noise": n_steered, None: 0}[keep]
    kept: Any = jax.ShapeDtypeStruct((n_kept,), number.dtype)
    if (known := start_of(base)) is not None:  # the first rule has no gain, so it needs no care

        def start(given: Steering, step: Step) -> Particle:
            return Particle(known(given.params, step), *map(jnp.zeros, [(), (), n_kept]))

        form = with_start(form, start)
    return Prepared(form, steps, Particle(chain.state, number, number, kept))


def as_particles(cloud: Cloud) -> Cloud:
    """Return a cloud of states as a steered model holds it, where no cost is to go."""
    zeros = jnp.zeros(len(cloud.weights))
    return cloud._replace(particles=Particle(cloud.particles, zeros, zeros, zeros[None][:0]))


def as_states(cloud: Cloud) -> Cloud:
    """Undo `as_particles`."""
    return cloud._replace(particles=cloud.particles.x)


def untwisted(cloud: Cloud) -> Cloud:
    """Return the states, with the cost-to-go taken out of their weights: the filtering law."""
    return weigh(cloud.particles.x, cloud.log_weights + cloud.particles.togo, cloud.total)[0]
