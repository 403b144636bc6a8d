"""The real-valued entries of a compartment model's state."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from sqmc_jax.data.steps import Step
from sqmc_jax.dist.composite import as_sampler
from sqmc_jax.forms.feynman_kac import Function
from sqmc_jax.forms.individuals import Arrays, as_floats


class Updating:
    """The part of a substep that moves them. Each sees the state at the substep's start."""

    def __init__(self, updates: Mapping[str, Function], p: Any, state: Arrays, step: Step) -> None:
        self._laws = {
            name: as_sampler(f"updates[{name!r}]", update(p, as_floats(state), step))
            for name, update in updates.items()
        }
        self.dim = sum(law.dim for law in self._laws.values())

    def __call__(self, u: Array, state: Arrays) -> Arrays:
        state = dict(state)
        for name, law in self._laws.items():
            value, u = jnp.asarray(law.from_uniform(u[: law.dim]), float), u[law.dim :]
            if value.shape != state[name].shape:
                raise ValueError(
                    f"updates[{name!r}] gives shape {value.shape}, but initial {state[name].shape}"
                )
            state[name] = value
        return state
