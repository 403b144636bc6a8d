"""What tells one call of a method from another, in any process, so that it finds its checkpoint.

Functions cannot be compared between processes, so a model and a prior are known by what they give.
"""

import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checkpoint import Checkpoint
from sqmc_jax._support.compiling import compiled
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import Proposal, proposal_of
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.forms.params import named_params
from sqmc_jax.inference.likelihoods.whole import WholeLikelihood
from sqmc_jax.inference.target.parameters import Space

_N_STEPS = 16  # at which the model is tried
_UNIFORMS, _POSITIONS = (0.3, 0.8), (-0.7, 0.4)
_N_MOVES, _MOST_MOVED = 5, 64


def digest(tree: Any) -> str:
    """Return a checksum of some arrays."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        found.update(repr(np.shape(leaf)).encode() + np.asarray(leaf, np.float64).tobytes())
    return found.hexdigest()


@compiled()
def _behaviour(bound: Bound) -> Array:
    """Move and weigh one particle at some of the steps."""
    model: Any
    model, steps, *_ = bound.prepare()
    p = model.params
    x = model.initial(p, jnp.full(model.initial_dim, _UNIFORMS[1]), step_at(steps, 0))

    def at(row: tuple[Array, Step]) -> Array:
        moved = model.transition(p, x, jnp.full(model.transition_dim, row[0]), row[1])
        sizes = (jnp.sum(jnp.abs(leaf.astype(float))) for leaf in jax.tree.leaves(moved))
        return jnp.stack([*sizes, model.log_potential(p, x, moved, row[1])])

    rows = jnp.linspace(0, len(steps.t) - 1, _N_STEPS).astype(int)
    return lax.map(at, (jnp.resize(jnp.array(_UNIFORMS), (_N_STEPS,)), step_at(steps, rows)))


@compiled(0)
def _landmarks(space: Space) -> Array:
    """Return the parameters and their log-prior at some positions."""

    def at(z: Array) -> Array:
        position = jnp.full(space.size, z)
        parts = *jax.tree.leaves(space.values(position)), space.log_prior(position)
        return jnp.concatenate([part.ravel() for part in parts])

    return jax.vmap(at)(jnp.array(_POSITIONS))


def _scattered(*shape: int) -> Array:
    """Return uniforms that differ from each other, and are the same in every release."""
    places = np.arange(1, math.prod(shape) + 1).reshape(shape)
    return jnp.asarray(0.05 + 0.9 * (places * (5**0.5 - 1) / 2 % 1), float)


@compiled()
def _at_every_step(bound: Bound) -> Array:
    """Move and weigh a particle that has spread for a while, with no two components alike."""
    model: Any
    model, steps, *_ = bound.prepare()
    p, first, u = model.params, step_at(steps, 0), _scattered(_N_MOVES, model.transition_dim)
    x = model.initial(p, _scattered(model.initial_dim), first)
    at_first, rows = model.initial_log_potential(p, x, first), np.arange(1, _N_MOVES + 1)
    early = step_at(steps, jnp.minimum(rows, len(steps.t) - 1))
    x = lax.scan(lambda x, at: (model.transition(p, x, *at), None), x, (u, early))[0]

    def at(step: Step) -> Array:
        moved = model.transition(p, x, u[step.t % _N_MOVES], step)
        sizes = (jnp.sum(jnp.abs(v * _scattered(*v.shape))) for v in jax.tree.leaves(moved))
        return jnp.stack([*sizes, model.log_potential(p, x, moved, step)])

    return jnp.append(at_first, lax.map(at, steps))


def behaviour_of(bound: Bound) -> np.ndarray:
    """Return numbers that tell a model from others, on some data."""
    return np.append(np.asarray(_behaviour(bound)), np.asarray(_at_every_step(bound)))


@compiled(0)
def _off_the_start(space: Space, start: Any) -> tuple[Any, Array]:
    """Return parameters near the model's, and the log-prior as each coordinate moves in turn."""
    position = space.position(start)
    position = jnp.where(jnp.isfinite(position), position, 0)
    position += 0.2 * (_scattered(space.size) - 0.3)
    moves = (
        jnp.arange(min(space.size, _MOST_MOVED))[:, None] == jnp.arange(space.size) % _MOST_MOVED
    )
    terms = jax.vmap(space.log_prior)(position + jnp.concatenate([moves, -2 * moves]))
    return space.values(position), jnp.append(
        terms - space.log_prior(position), space.log_prior(position)
    )


def open_checkpoint(
    path: Any, kind: str, key: Array, likelihood: WholeLikelihood, space: Space, **options: Any
) -> Checkpoint | None:
    """Return the checkpoint of a call, or None if it has no path. Options are text or numbers."""
    if path is None:
        return None
    form, filter = lower(likelihood.specimen.model), likelihood.filter
    behaviour = _behaviour(Bound(form, likelihood.specimen.data))
    nearby, priors = _off_the_start(space, space.arrays(named_params(likelihood.model)))
    moved = likelihood.replace(model=likelihood.at(nearby)).specimen
    terms = _at_every_step(Bound(lower(moved.model), moved.data))
    name, settings = filter._identity(form, moved.data, likelihood.n_particles)
    # A file is held to the entries that it has, so these must stay as they are.
    identity = {
        "key": digest(jax.random.key_data(key)),
        "data": digest(likelihood.identifying_arrays),
        "params": digest(likelihood.model.params),
        "model (or the params or data that it reads)": np.ravel(behaviour).tolist(),
        "proposal": str(proposal_of(form).looks_ahead),
        "n_particles": str(likelihood.n_particles),
        "filter": name,
        "names of parameters": " ".join(space.shapes),
        "prior or bounds": np.ravel(_landmarks(space)).tolist(),
        "precision (jax_enable_x64)": str(behaviour.dtype),
        "model (at some step, or with other params)": terms.tolist(),
        "prior (of some parameter)": priors.tolist(),
        "filter or proposal": f"{settings}, steered: {proposal_of(form) != Proposal()}",
    }
    return Checkpoint(path, kind, identity | options)
