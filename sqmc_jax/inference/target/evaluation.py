"""A space's functions at known positions. Each has one program, whatever their number."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.compiling import compiled
from sqmc_jax.data.padding import resized
from sqmc_jax.inference.target.parameters import Space

_MOST_ROWS, _MOST_NUMBERS = 256, 2**14  # in one call


@compiled(0, 1)
def _each(method: str, space: Space, rows: Any) -> Any:
    return jax.vmap(getattr(space, method))(rows)


def _in_calls(method: str, space: Space, tree: Any, front: tuple[int, ...]) -> Any:
    """Apply a method to each row of some arrays, which lie along the axes in `front`."""
    rows = jax.tree.map(lambda x: np.reshape(x, (-1, *np.shape(x)[len(front) :])), tree)
    size, count = int(np.clip(_MOST_NUMBERS // space.size, 1, _MOST_ROWS)), int(np.prod(front))
    if not count:  # one call still tells the shapes
        rows = jax.tree.map(lambda x: np.zeros((1, *x.shape[1:]), x.dtype), rows)
    parts = (jax.tree.map(itemgetter(slice(k, k + size)), rows) for k in range(0, count or 1, size))
    found = [_each(method, space, resized(part, size)) for part in parts]
    return jax.tree.map(
        lambda *x: np.concatenate(x)[:count].reshape((*front, *x[0].shape[1:])), *found
    )


def _at_positions(method: str) -> Callable[[Space, Any], Any]:
    def evaluate(space: Space, positions: Any) -> Any:
        positions = np.asarray(positions, jnp.result_type(float))
        return _in_calls(method, space, positions, positions.shape[:-1])

    return evaluate


# Each takes positions along any leading axes, and returns NumPy's arrays.
values_of = _at_positions("values")
log_prior_of = _at_positions("log_prior")
log_jacobian_of = _at_positions("log_jacobian")
is_inside = _at_positions("is_inside")


def positions_within(space: Space, values: Mapping[str, Any], front: tuple[int, ...]) -> np.ndarray:
    """Return the positions of some parameters, which are not finite outside their support."""
    return _in_calls("position", space, values, front)


def to_free_scale(
    space: Space, values: Mapping[str, Any], front: tuple[int, ...] = ()
) -> np.ndarray:
    """Return the positions of some parameters, refusing any outside their support."""
    positions = positions_within(space, values, front)
    for place in np.argwhere(~np.isfinite(positions).all(axis=-1)):
        space.position(jax.tree.map(itemgetter(tuple(place)), values))  # which names the culprit
    return positions
