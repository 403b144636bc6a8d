"""The density and the draws of an observation that may be missing, whole or in part."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from inspect import signature
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import forbid
from sqmc_jax._support.numerics import differentiable_if, is_float, is_saturated
from sqmc_jax.data.named import Names
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.base import Componentwise, draw_uniforms
from sqmc_jax.dist.composite import Joint
from sqmc_jax.dist.multivariate import MultivariateNormal
from sqmc_jax.dist.support import as_argument, shape_of, support_of
from sqmc_jax.forms.magnitudes import note_noise, note_support
from sqmc_jax.forms.series_laws import SeriesLaws


def log_densities(law: Any, y: Array) -> Array:
    """Return the log-density of each component, or one number if the law does not tell them."""
    if isinstance(law, Componentwise):
        return law._log_density(y)
    if hasattr(law, "reinterpreted_batch_ndims"):  # NumPyro's or Distrax's Independent
        return log_densities(getattr(law, "base_dist", None) or law.distribution, y)
    if (support := support_of(law)).is_everything:
        return jnp.asarray(law.log_prob(y))
    terms, outside = jnp.asarray(law.log_prob(as_argument(law, y))), support.excludes(y)
    return jnp.where(outside if terms.shape == outside.shape else jnp.any(outside), -jnp.inf, terms)


def _marginal_log_prob(law: Any, y: Array) -> Array:
    """Return the log-density of the components of `y` that are there. At least one is."""
    observed = ~jnp.isnan(y)
    if y.size == 1:
        return jnp.sum(log_densities(law, y))
    filled = jnp.where(observed, y, jnp.nanmax(y))
    if isinstance(law, MultivariateNormal):
        return law._marginal_log_prob(filled, observed)
    terms = log_densities(law, filled)
    if terms.shape == y.shape:
        return jnp.sum(jnp.where(observed, terms, 0))
    return jnp.where(jnp.all(observed), jnp.sum(terms), jnp.nan)


def nan_if_lost(x: Any) -> Array:
    """Return zero, or NaN if the state holds one or has overflowed, so that it is invalid."""
    lost = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(x) if is_float(leaf)]
    lost += [jnp.any(is_saturated(leaf)) for leaf in jax.tree.leaves(x) if leaf.dtype == jnp.int32]
    return jnp.where(reduce(operator.or_, lost, False), jnp.nan, jnp.zeros(()))


def log_observation(observation: Callable[..., Any], p: Any, x: Any, step: Step) -> Array:
    """Return the log-density of what was observed at a step, which is zero at a gap."""
    if step.y is None:
        return nan_if_lost(x)
    gap = jnp.all(jnp.isnan(step.y))
    law = observation(*differentiable_if(~gap, (p, x, step)))
    if (laws := SeriesLaws.of(law)) is None:
        return jnp.where(gap, nan_if_lost(x), _marginal_log_prob(law, jnp.where(gap, 1, step.y)))
    values, total = laws.split(step.y), jnp.where(gap, nan_if_lost(x), 0)
    for name, y in values.items():
        # Each law is made anew, so that one whose series is missing can spoil no derivative.
        gap = jnp.all(jnp.isnan(y))
        own: Any = SeriesLaws.of(observation(*differentiable_if(~gap, (p, x, step))))
        law = next(law for key, law in own.given(values) if key == name)
        total += jnp.where(gap, 0, _marginal_log_prob(law, jnp.where(gap, 1, y)))
    return total


def sample(law: Any, key: Array) -> Any:
    """Draw from one of our laws, NumPyro's, Distrax's or a user's, if it can be done."""
    if isinstance(law, Mapping) and (laws := SeriesLaws.of(law)):
        drawn: dict[Any, Any] = {}
        for k, (name, own) in enumerate(laws.given(drawn)):
            if (value := sample(own, jax.random.fold_in(key, k))) is None:
                return None
            drawn[name] = value
        return drawn
    if isinstance(law, Joint):
        return sample(law._parts, key)
    if hasattr(law, "from_uniform"):
        return jnp.asarray(law.from_uniform(draw_uniforms(key, (law.dim,))))
    if not hasattr(law, "sample"):
        if not hasattr(law, "log_prob"):
            raise TypeError(f"observation must return a distribution, got {type(law).__name__}")
        return None
    return law.sample(seed=key) if "seed" in signature(law.sample).parameters else law.sample(key)


_KEY_DIM = 2  # the uniforms that make a key, for a law that has no inverse CDF


def _dim_of(law: Any) -> int:
    return law.dim if hasattr(law, "from_uniform") else _KEY_DIM


def n_uniforms(law: Any) -> int:
    """Count the uniforms that `filled_in` takes."""
    if (laws := SeriesLaws.of(law)) is None:
        return _dim_of(law)
    return sum(_dim_of(own) for _, own in laws.given(laws.unknown))


def draw_by(law: Any, u: Array) -> Array | None:
    """Draw from one law by as many of the first uniforms as it takes, if it can be done."""
    if hasattr(law, "from_uniform"):
        return jnp.asarray(law.from_uniform(u[: law.dim]), float)
    words = (lax.stop_gradient(u[:_KEY_DIM]) * 2.0**31).astype(jnp.uint32)
    drawn = sample(law, jax.random.wrap_key_data(words, impl="threefry2x32"))
    return None if drawn is None else jnp.asarray(drawn, float)


def _filled_in(law: Any, y: Array | None, u: Array) -> Array:
    if (drawn := draw_by(law, u)) is None:
        raise TypeError(
            "a model with n_past draws each observation that it lacks, but "
            f"{type(law).__name__} has only a density: give it `from_uniform` and `dim`"
        )
    if y is None:
        return drawn
    drawn, observed = drawn.reshape(y.shape), ~jnp.isnan(y)
    if isinstance(law, MultivariateNormal):
        drawn = law._given(drawn, y, observed)
    return jnp.where(observed, y, drawn)


def filled_in(law: Any, y: Array | None, u: Array) -> Array:
    """Return a row of y with its missing components drawn, given the others."""
    if (laws := SeriesLaws.of(law)) is None:
        return _filled_in(law, y, u)
    seen, values = {} if y is None else laws.split(y), dict[Any, Array]()
    for name, own in laws.given(values):
        values[name], u = _filled_in(own, seen.get(name), u), u[_dim_of(own) :]
    return jnp.concatenate([values[name].ravel() for name in sorted(values)])


def fit_observations(law: Any, series: Array | None) -> tuple[tuple[int, ...] | None, Names | None]:
    """Check a law against all the observations. Return their shape, and any names it wants."""
    if series is None:
        return None, None
    if (laws := SeriesLaws.of(law)) is None:
        return _fit_one(law, series), None
    if series.shape[1:] == (len(laws.columns),):  # or else they have yet to be arranged
        parts = laws.split(series)
        missing = jnp.zeros(len(series), bool)
        for name, own in laws.given(laws.unknown):
            _fit_one(own, parts[name])
            absent = jnp.isnan(parts[name]).reshape(len(series), -1)
            if laws.depends(name):
                message = (
                    f"the law of {name!r} depends on earlier columns, missing where it is seen"
                )
                forbid(message, lambda _, x: x, missing & ~jnp.all(absent, axis=1))
            missing |= jnp.any(absent, axis=1)
    return (len(laws.columns),), laws.columns


def _fit_one(law: Any, series: Array) -> tuple[int, ...]:
    if not hasattr(law, "log_prob"):
        raise TypeError(f"observation must return a distribution, got {type(law).__name__}")
    given, shape = series.shape[1:], shape_of(law)
    if shape is None:
        shape = () if given == (1,) else given
    if shape != given and {shape, given} != {(), (1,)}:
        raise ValueError(
            f"each observation in y has shape {given}, but the model's observation has shape "
            f"{shape}; y needs time on its first axis"
        )
    note_noise(law, series.reshape(len(series), *shape))
    note_support(law, series.reshape(len(series), *shape))
    if isinstance(law, MultivariateNormal):
        return shape
    y = series[0].reshape(shape)
    terms = jax.eval_shape(lambda: log_densities(law, y)).shape
    if terms != shape:
        if len(terms) >= len(shape):
            raise ValueError(f"y has shape {shape} at a step, but observation's log_prob {terms}")
        missing = jnp.isnan(series.reshape(len(series), -1))
        forbid(
            f"y has partly missing rows, but {type(law).__name__} gives no density by component: "
            "use a law from sqmc_jax.dist, or set the whole row to NaN",
            lambda xp, missing: xp.any(missing, axis=1) & ~xp.all(missing, axis=1),
            missing,
        )
    return shape
