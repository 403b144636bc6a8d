"""Named parameters as one unconstrained vector, with their prior."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.dist.composite import log_density
from sqmc_jax.forms.feynman_kac import Model, with_params
from sqmc_jax.forms.observation import shape_of


class _Interval:
    """A smooth map from the line onto an interval whose ends may be infinite."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low = np.asarray(-math.inf if low is None else low, float)
        self.high = np.asarray(math.inf if high is None else high, float)
        self._has_low, self._has_high = np.isfinite(self.low), np.isfinite(self.high)
        self._ends = np.where(self._has_low, self.low, 0), np.where(self._has_high, self.high, 1)

    def _cases(self, both: Any, above: Any, below: Any, free: Any) -> Array:
        from_low, otherwise = (
            jnp.where(self._has_high, both, above),
            jnp.where(self._has_high, below, free),
        )
        return jnp.where(self._has_low, from_low, otherwise)

    def __call__(self, z: Array) -> Array:
        low, high = self._ends
        distance = jnp.exp(jnp.where(self._has_low != self._has_high, z, 0))
        return self._cases(
            low + (high - low) * jax.nn.sigmoid(z), low + distance, high - distance, z
        )

    def inv(self, x: Array) -> Array:
        above, below = jnp.log(x - self._ends[0]), jnp.log(self._ends[1] - x)
        return self._cases(above - below, above, below, x)

    def log_abs_det_jacobian(self, z: Array, x: Array) -> Array:
        width = jnp.log(jnp.abs(self._ends[1] - self._ends[0]))
        return self._cases(width + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z), z, z, 0 * z)


def _transform_of(name: str, prior: Any) -> Any:
    """Give a map onto the prior's support, with the methods of a NumPyro transform."""
    if not hasattr(prior, "log_prob"):
        raise TypeError(f"prior[{name!r}] must be a distribution, got {type(prior).__name__}")
    support = getattr(prior, "support", (None, None))
    if support is None or getattr(support, "is_discrete", False):
        raise TypeError(f"prior[{name!r}] is discrete, but only continuous parameters can move")
    if isinstance(support, tuple):
        return _Interval(*support)
    from numpyro.distributions import biject_to  # only NumPyro's laws have such a support

    return biject_to(support)


def _interval_of(name: str, bounds: Any) -> _Interval:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds[{name!r}] must be (low, high), with None for no bound")
    interval = _Interval(*bounds)
    if not np.all(interval.low < interval.high):
        raise ValueError(f"bounds[{name!r}] must have low below high, got {bounds}")
    return interval


def named_params(model: Model) -> Mapping[str, Any]:
    """Give the parameters by name."""
    params = model.params._asdict() if hasattr(model.params, "_asdict") else model.params
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict or a named tuple, got {type(params).__name__}")
    return params


def check_names(argument: str, given: Any, known: Any) -> None:
    """Refuse anything but a dict whose keys are all known."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name, got {type(given).__name__}")
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{argument} names {unknown}, but the parameters are {list(known)}")


def set_params(model: Model, values: Mapping[str, Any]) -> Any:
    """Give the model with some parameters changed."""
    params = model.params
    return with_params(
        model, params._replace(**values) if hasattr(params, "_asdict") else {**params, **values}
    )


class Space:
    """The parameters that move. Equal settings compare equal, so `jit` can reuse its work."""

    def __init__(self, model: Model, prior: Mapping[str, Any], bounds: Mapping[str, Any]) -> None:
        params = named_params(model)
        check_names("prior", prior, params)
        check_names("bounds", bounds, params)
        if both := sorted(set(prior) & set(bounds)):
            raise ValueError(
                f"{both} have both a prior and bounds; the prior's support bounds them"
            )
        if not prior and not bounds:
            raise ValueError("prior is empty: name at least one parameter")
        self._prior = dict(prior)
        maps = {name: _transform_of(name, law) for name, law in prior.items()}
        maps |= {name: _interval_of(name, ends) for name, ends in bounds.items()}
        self._maps = dict(sorted(maps.items()))
        self.shapes = {name: jnp.asarray(params[name]).shape for name in self._maps}
        for name, law in prior.items():
            if shape_of(law) not in (None, (), self.shapes[name]):
                raise ValueError(
                    f"prior[{name!r}] has shape {shape_of(law)}, but the parameter "
                    f"{self.shapes[name]}"
                )
        self._free_shapes = {
            name: jax.eval_shape(transform.inv, jnp.zeros(self.shapes[name])).shape
            for name, transform in self._maps.items()
        }
        ends = [
            (name, *(x.tobytes() for x in (maps[name].low, maps[name].high))) for name in bounds
        ]
        self._identity = (*self.shapes.items(), *((n, id(law)) for n, law in prior.items()), *ends)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._identity == other._identity

    def _split(self, position: Array) -> dict[str, Array]:
        parts = {}
        for name, shape in self._free_shapes.items():
            size = math.prod(shape)
            parts[name], position = position[:size].reshape(shape), position[size:]
        return parts

    def values(self, position: Array) -> dict[str, Array]:
        """Give the parameters at an unconstrained position."""
        return {name: self._maps[name](z) for name, z in self._split(position).items()}

    def _free(self, values: Mapping[str, Any]) -> dict[str, Array]:
        return {name: f.inv(jnp.asarray(values[name], float)) for name, f in self._maps.items()}

    def position(self, values: Mapping[str, Any]) -> Array:
        """Give the unconstrained position of parameters, refusing any outside its support."""
        parts = self._free(values)
        for name, z in parts.items():
            if is_concrete(z) and not np.isfinite(z).all():
                raise ValueError(
                    f"{name!r} starts at {values[name]}, which is not strictly inside its prior's "
                    "support or its bounds"
                )
        return jnp.concatenate([z.ravel() for z in parts.values()])

    def is_inside(self, position: Array) -> Array:
        """Tell whether the parameters are strictly inside their support, rounding included."""
        values = lax.optimization_barrier(self.values(position))  # or XLA cancels log(exp(z))
        free = jnp.concatenate([z.ravel() for z in self._free(values).values()])
        return jnp.all(jnp.isfinite(free)) & jnp.isfinite(self.log_prior(position))

    def log_prior(self, position: Array) -> Array:
        """Give the prior's log-density, on the parameters' own scale."""
        values = self.values(position)
        return sum(
            (log_density(law, values[name]) for name, law in self._prior.items()), jnp.zeros(())
        )

    def log_jacobian(self, position: Array) -> Array:
        """Give the log-determinant of the map from a position to the parameters."""
        terms = (
            self._maps[n].log_abs_det_jacobian(z, self._maps[n](z))
            for n, z in self._split(position).items()
        )
        return sum((jnp.sum(term) for term in terms), jnp.zeros(()))

    def starts(self, model: Model, starts: Mapping[str, Any] | None, count: int | None) -> Array:
        """Give a row of positions: the model's own parameters, except where `starts` has some."""
        starts = {} if starts is None else starts
        check_names("starts", starts, self.shapes)
        arrays = {name: jnp.asarray(value, float) for name, value in starts.items()}
        count = count or max([1, *(len(x) for x in arrays.values() if x.ndim)])
        for name, shape in self.shapes.items():
            own = jnp.asarray(named_params(model)[name], float)
            if arrays.setdefault(name, jnp.broadcast_to(own, (count, *shape))).shape != (
                count,
                *shape,
            ):
                raise ValueError(
                    f"starts[{name!r}] must have shape {(count, *shape)}, got {arrays[name].shape}"
                )
        return jnp.stack(
            [self.position({n: x[i] for n, x in arrays.items()}) for i in range(count)]
        )
