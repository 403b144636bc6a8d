"""Where paths start, and the parameters that each goes on with."""

import copy
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.steps import step_at
from sqmc_jax.filtering.cloud import move_particle_axis
from sqmc_jax.filtering.preflight import Prepared
from sqmc_jax.filtering.running import has_failed
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, plain_params
from sqmc_jax.forms.params import check_names, set_params
from sqmc_jax.forms.past import conformed
from sqmc_jax.kernels.gather import take
from sqmc_jax.results import FilterState
from sqmc_jax.simulation import draw_states


class Endings(NamedTuple):
    """Draws of some parameters, each with a last state given them, and where the data ended."""

    params: dict[str, Any]
    particles: Any
    clock: Clock

    def draw(self, key: Array, prepared: Prepared, points: Array) -> tuple[Any, Array]:
        """Return the state of each path, on the last axis, and the log of their weight."""
        particles = conformed(self.particles, prepared.state, step_at(prepared.steps.past, 0))
        found = jax.tree.map(lambda x: x.shape[1:], particles)
        if found != (wanted := jax.tree.map(lambda x: x.shape, prepared.state)):
            raise ValueError(
                f"posterior holds states of shape {found}, but the model's is {wanted}"
            )
        typed = jax.tree.map(lambda x, like: x.astype(like.dtype), particles, prepared.state)
        return move_particle_axis(typed, 0, -1), jnp.zeros(())

    def has_failed(self) -> bool:
        """Tell whether no path can start, and warn if so."""
        return False


class Filtered(NamedTuple):
    """The same for a filter's last state, which has no parameters of its own."""

    params: dict[str, Any]
    state: FilterState
    clock: Clock

    def draw(self, key: Array, prepared: Prepared, points: Array) -> tuple[Any, Array]:
        """The k-th state in their order goes with the k-th of the Sobol `points`."""
        alive = jnp.where(self.state._ledger.failed_at < 0, 0, -jnp.inf)
        return take(draw_states(key, prepared, self.state, len(points)), points), alive

    def has_failed(self) -> bool:
        return has_failed(self.state)


@runtime_checkable
class Draws(Protocol):
    """A sample of the parameters that can be forecast from."""

    def _parameters(self, count: int) -> dict[str, Any]:
        """Return so many equally likely draws."""

    def _endings(self, n_paths: int | None) -> Endings:
        """Return so many equally likely draws, by default as many as it has."""


def as_draws(posterior: Any) -> Draws:
    """Refuse anything but a sampler's result."""
    if not isinstance(posterior, Draws):
        kind = type(posterior).__name__
        raise TypeError(f"posterior must be what posterior, pmmh or smc2 gave, got {kind}")
    return posterior


class Scenario(NamedTuple):
    """The first path's params and, by their place among the leaves, those that differ by path."""

    params: Any
    by_path: dict[int, Array]

    def of_path(self, own: dict[int, Array]) -> Any:
        """Return one path's params, from its own leaves."""
        leaves, structure = jax.tree.flatten(self.params)
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values())


def scenario_of(form: FeynmanKac, draws: dict[str, Any], change: Function | None) -> Scenario:
    """Return the params of each draw, as a user's function changes them."""

    def params_of(draw: dict[str, Any]) -> Any:
        params = set_params(form, draw).params if draw else form.params
        changed = params if change is None else change(copy.copy(params))
        if isinstance(params, dict):
            check_names("what change gives", changed, params)
            if lost := [name for name in params if name not in changed]:
                raise ValueError(f"change must give all the params, but it leaves out {lost}")
        return plain_params(changed)

    def varying(draw: dict[str, Any]) -> dict[int, Array]:
        return {k: x for k, x in enumerate(jax.tree.leaves(params_of(draw))) if not is_concrete(x)}

    first = params_of(jax.tree.map(lambda x: x[0], draws))
    return Scenario(first, jax.vmap(varying)(draws) if draws else {})
