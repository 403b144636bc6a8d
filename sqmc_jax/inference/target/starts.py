"""Where searches and chains start: at the model's own parameters, given values, or draws."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import check_count, is_concrete, is_eager, warn
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.control import namespace
from sqmc_jax.data.frames import components
from sqmc_jax.dist.composite import Joint, is_law
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import check_names, named_params
from sqmc_jax.inference.target.evaluation import to_free_scale
from sqmc_jax.inference.target.parameters import Space, as_floats, draw_parameter

_N_DRAWN = 8  # starts, unless the user says
_N_TRIES = 32  # draws for each start, of which those outside the bounds are passed over


def _laws_in(starts: Mapping[str, Any]) -> dict[str, Any]:
    def has_law(given: Any) -> bool:
        return any(map(is_law, jax.tree.leaves(given, is_leaf=is_law)))

    return {name: given for name, given in starts.items() if has_law(given)}


@compiled(0, 1, 3)
def _drawn(space: Space, laws: dict[str, Any], key: Array, count: int, rest: Any) -> Any:
    """Draw the parameters that have laws, within their ranges if that can be done."""

    def draw(name: str, law: Any, shape: Any, key: Array) -> Any:
        if not isinstance(shape, dict):
            if jnp.shape(value := draw_parameter(name, law, shape, key)) != shape:
                raise ValueError(f"{name} gives the shape {value.shape}, but it must be {shape}")
            return value.astype(float)
        laws = law._parts if isinstance(law, Joint) else law
        laws = laws if isinstance(laws, Mapping) else dict.fromkeys(shape, law)
        if set(laws) != set(shape) or len(_laws_in(laws)) < len(laws):
            raise ValueError(f"{name} must be one law, or have a law for each of {list(shape)}")
        keys = dict(zip(shape, jax.random.split(key, len(shape)), strict=True))
        return {x: draw(f"{name}[{x!r}]", laws[x], shape[x], keys[x]) for x in shape}

    def attempt(key: Array, rest: Any) -> tuple[Any, Array]:
        keys = dict(zip(sorted(laws), jax.random.split(key, len(laws)), strict=True))
        own = {x: draw(f"starts[{x!r}]", laws[x], space.shapes[x], keys[x]) for x in laws}
        return own, jnp.all(jnp.isfinite(space.position(rest | own)))

    def one(number: Array, rest: Any) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, number), _N_TRIES)
        values, inside = jax.vmap(attempt, (0, None))(keys, rest)
        return jax.tree.map(itemgetter(jnp.argmax(inside)), values)

    return jax.vmap(one)(jnp.arange(count), rest)


@compiled(0)
def _positions(space: Space, values: Any) -> Array:
    return jax.vmap(space.position)(values)


def positions_of(
    key: Array, space: Space, model: Model, starts: Any, count: int | None, count_name: str
) -> Any:
    """Return a row of positions: the model's own parameters, except where `starts` has some."""
    starts = {} if starts is None else starts._parts if isinstance(starts, Joint) else starts
    check_names("starts", starts, space.shapes)
    laws = _laws_in(starts)
    given = {name: as_floats(value) for name, value in starts.items() if name not in laws}
    if count is None:
        lengths = [len(x) for x in jax.tree.leaves(given) if x.ndim]
        count = max(lengths, default=_N_DRAWN if laws else 1)
    count = check_count(count_name, count)
    for name, own in space.arrays(named_params(model)).items():
        own = jax.tree.map(lambda x: namespace(x).broadcast_to(x, (count, *x.shape)), own)
        wanted, found = (jax.tree.map(jnp.shape, x) for x in (own, given.setdefault(name, own)))
        if found != wanted:
            raise ValueError(f"starts[{name!r}] must have shape {wanted}, got {found}")
    if laws:
        given |= _drawn(space, laws, key, count, given)
    if is_eager() and is_concrete(given):
        return to_free_scale(space, given, (count,))
    return _positions(space, given)


@compiled(0, 2)
def _from_prior(space: Space, seed: Array, count: int) -> tuple[Array, Any]:
    positions = jax.vmap(space.of_unit().sample)(jax.random.split(as_threefry(seed), count))
    return positions, jax.vmap(space.values)(positions)


def from_prior(space: Space, seed: Any, count: int) -> tuple[np.ndarray, Any]:
    """Draw positions from the prior, and return their parameters too. None may be a unit's own."""
    return jax.device_get(_from_prior(space, seed, count))


def check_drawn(params: dict[str, Any]) -> None:
    """Warn of a prior that has much of its mass beyond the numbers that can be held."""
    for name, draws in components(params, 1).items():
        limits = np.finfo(draws.dtype)
        if (share := np.mean(~(np.abs(draws) > limits.tiny) | np.isinf(draws))) > 0.01:
            warn(
                f"{share:.0%} of the prior's draws of {name!r} are too large or too small for "
                f"{draws.dtype}, so the evidence may be far off: use a narrower prior"
            )
