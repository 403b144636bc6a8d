"""Which parameters the parts of a model depend on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax.data.steps import step_at
from sqmc_jax.filtering.preflight import Prepared
from sqmc_jax.forms.params import set_params
from sqmc_jax.inference.target.parameters import Space


def read_by(space: Space, prepared: Prepared, *, start: bool) -> np.ndarray:
    """Tell on which coordinates a filter's later steps depend or, with the `start`, any part."""
    model: Any = prepared.model
    step = step_at(prepared.steps, 0)
    x = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), prepared.state)

    def results(values: dict[str, Any]) -> list[Any]:
        p = set_params(model, values).params
        found = [model.transition(p, x, jnp.zeros(model.transition_dim), step)]
        found.append(model.log_potential(p, x, x, step))
        if start:
            found.append(model.initial(p, jnp.zeros(model.initial_dim), step))
            found.append(model.initial_log_potential(p, x, step))
            found.append(model.log_lookahead and model.log_lookahead(p, x, step))
            found.append(model.reduce and model.reduce(p, x))
        return found

    return space.is_read(results)
