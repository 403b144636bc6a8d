"""Maps from an unconstrained scale onto a prior's support, whoever wrote the prior.

Each has the methods of a NumPyro transform.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.dist.base import as_real
from sqmc_jax.dist.composite import FromUniforms, Shifted
from sqmc_jax.dist.multivariate import MultivariateNormal
from sqmc_jax.forms.observation import sample

_N_DRAWS = 256
_WIDE = 1000  # ends beyond this leave a value near zero under four digits of float32


class _Interval:
    """A smooth map from the line onto an interval whose ends may be infinite."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low = as_real(-math.inf if low is None else low)
        self.high = as_real(math.inf if high is None else high)
        xp = np if is_concrete((low, high)) else jnp
        self._has_low, self._has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        self._ends = xp.where(self._has_low, self.low, 0), xp.where(self._has_high, self.high, 1)

    def _cases(self, both: Any, above: Any, below: Any, free: Any) -> Array:
        from_low = jnp.where(self._has_high, both, above)
        otherwise = jnp.where(self._has_high, below, free)
        return jnp.where(self._has_low, from_low, otherwise)

    def __call__(self, z: Array) -> Array:
        low, high = self._ends
        distance = jnp.exp(jnp.where(self._has_low != self._has_high, z, 0))
        # From the nearer end, so that a far one costs no digits.
        gap = (high - low) * jax.nn.sigmoid(jnp.where(z > 0, -z, z))
        between = jnp.where(z > 0, high - gap, low + gap)
        return self._cases(between, low + distance, high - distance, z)

    def inv(self, x: Array) -> Array:
        above, below = jnp.log(x - self._ends[0]), jnp.log(self._ends[1] - x)
        return self._cases(above - below, above, below, x)

    def log_abs_det_jacobian(self, z: Array, x: Array) -> Array:
        width = jnp.log(jnp.abs(self._ends[1] - self._ends[0]))
        return self._cases(width + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z), z, z, 0 * z)


class _Wide(_Interval):
    """The same but where both ends are far from zero. There it bends only as it nears them.

    A logit would round all values near zero to a few, and make a unit step far too long.
    """

    def _end(self, x: Array) -> tuple[Any, Array, Array]:
        end = jnp.where(x > 0, self.high, -self.low)
        return _is_wide(self), jnp.isfinite(end), jnp.where(jnp.isfinite(end) & (end > 0), end, 1)

    def __call__(self, z: Array) -> Array:
        wide, finite, end = self._end(z)
        own = jnp.where(finite, end * jnp.tanh(z / end), z)
        return jnp.where(wide, own, super().__call__(jnp.where(wide, 0, z)))

    def inv(self, x: Array) -> Array:
        wide, finite, end = self._end(x)
        return jnp.where(wide, jnp.where(finite, end * jnp.arctanh(x / end), x), super().inv(x))


def _is_wide(interval: _Interval) -> Any:
    bounded = interval._has_low | interval._has_high
    return bounded & (interval.low < -_WIDE) & (interval.high > _WIDE)


def for_search(transform: Any) -> Any:
    """Return a map onto the same range for a search, which needs no Jacobian."""
    known = type(transform) is _Interval and is_concrete((transform.low, transform.high))
    return (
        _Wide(transform.low, transform.high) if known and _is_wide(transform).any() else transform
    )


class _Fenced(_Interval):
    """The whole line, on which only a law's own values have an inverse."""

    def __init__(self, law: Any) -> None:
        super().__init__(None, None)
        self._law = law

    def inv(self, x: Array) -> Array:
        return jnp.where(jnp.all(_is_inside(self._law, x)), x, jnp.nan)


class _Simplex:
    """Shares that sum to one along the last axis, from their log-ratios to the last."""

    def __call__(self, z: Array) -> Array:
        return jax.nn.softmax(jnp.concatenate([z, jnp.zeros_like(z[..., :1])], axis=-1))

    def inv(self, x: Array) -> Array:
        sums_to_one = jnp.abs(jnp.sum(x, axis=-1, keepdims=True) - 1) < 1e-4
        return jnp.where(sums_to_one, jnp.log(x[..., :-1]) - jnp.log(x[..., -1:]), jnp.nan)

    def log_abs_det_jacobian(self, z: Array, x: Array) -> Array:
        return jnp.sum(jnp.log(x))


def _is_inside(law: Any, x: Array) -> Array:
    """Test the support of a law whose density may leave that to the caller."""
    kind = type(law).__name__ if type(law).__module__.startswith("distrax") else None
    if kind == "Independent":
        return _is_inside(law.distribution, x)
    if kind == "Transformed":
        return _is_inside(law.distribution, law.bijector.inverse(x))
    if kind == "MixtureSameFamily" and not law.event_shape:
        return jnp.any(_is_inside(law.components_distribution, x[..., None]), axis=-1)
    if kind in _DISTRAX_BOUNDS:
        return (x > _DISTRAX_BOUNDS[kind][0]) & (x < _DISTRAX_BOUNDS[kind][1])
    if hasattr(law, "experimental_default_event_space_bijector"):
        return jnp.isfinite(law.experimental_default_event_space_bijector().inverse(x))
    if isinstance(law, Shifted):
        return _is_inside(law.base, x - law.offset)
    if (
        getattr(law, "dim", None) == 1
        and hasattr(law, "from_uniform")
        and not isinstance(law, FromUniforms)
    ):
        low, high = (law.from_uniform(jnp.full(1, u)) for u in (0.0, 1.0))
        return ~((x < jnp.minimum(low, high)) | (x > jnp.maximum(low, high)))
    return jnp.isfinite(x)


_DISTRAX_BOUNDS = {"Gamma": (0, math.inf), "Beta": (0, 1), "VonMises": (-math.pi, math.pi)}


def _from_draws(name: str, law: Any) -> Any:
    """Tell from some draws what kind of set a law that does not state its support lives on."""
    draws: Any
    try:
        with jax.core.eval_context():
            keys = jax.random.split(jax.random.key(0), _N_DRAWS)
            draws = jax.vmap(lambda key: sample(law, key))(keys)
    except (NotImplementedError, jax.errors.UnexpectedTracerError):
        draws = None
    if draws is None or not is_concrete(draws):
        return _Fenced(law)
    draws = np.asarray(draws, float)
    rows = draws.reshape(_N_DRAWS, -1)
    if np.all(rows == np.round(rows)) and np.abs(rows).max() < 2**20:
        raise TypeError(f"prior[{name!r}] is discrete, but only continuous parameters can move")
    if draws.ndim > 1 and draws.min() >= 0 and np.allclose(draws.sum(axis=-1), 1, atol=1e-4):
        return _Simplex()
    if 1 < rows.shape[1] < _N_DRAWS // 4 and np.isfinite(rows).all():
        # On a plane, or on a sphere, some blend of the components or of their squares is fixed.
        terms = np.column_stack([rows, np.sum((rows - rows.mean(axis=0)) ** 2, axis=1)])
        if not terms.std(axis=0).all() or np.linalg.eigvalsh(np.corrcoef(terms.T))[0] < 1e-9:
            raise TypeError(
                f"prior[{name!r}] lives on a surface, where a random walk cannot move: put the "
                "prior on free coordinates, or use a NumPyro law that states its support"
            )
    return _Fenced(law)


def transform_of(name: str, prior: Any) -> Any:
    """Return a map onto the prior's support."""
    if not hasattr(prior, "log_prob"):
        raise TypeError(f"prior[{name!r}] must be a distribution, got {type(prior).__name__}")
    if (
        isinstance(prior, MultivariateNormal)
        and is_concrete(prior.scale_tril)
        and not np.diag(prior.scale_tril).all()
    ):
        raise TypeError(f"prior[{name!r}] has a singular covariance: put it on free coordinates")
    if not hasattr(prior, "support"):
        return _from_draws(name, prior)
    support = prior.support
    if support is None or getattr(support, "is_discrete", False):
        raise TypeError(f"prior[{name!r}] is discrete, but only continuous parameters can move")
    if isinstance(support, tuple | list):
        return _Interval(*support)
    if not type(support).__module__.startswith("numpyro"):
        raise TypeError(f"prior[{name!r}] must give its support as (low, high), got {support!r}")
    from numpyro.distributions import biject_to

    try:
        return biject_to(support)
    except NotImplementedError:
        raise TypeError(
            f"prior[{name!r}] has a support, {support}, that cannot be moved on"
        ) from None


def rebuilt(transform: Any, name: str, prior: Any) -> Any:
    """Return a map of the same kind for a prior whose parameters have moved."""
    if hasattr(prior, "support"):
        return transform_of(name, prior)
    return _Fenced(prior) if isinstance(transform, _Fenced) else transform


def onto(low: Any, high: Any, z: Array) -> Array:
    """Map the line onto the range between two ends, which may be infinite or traced."""
    return _Interval(low, high)(z)


def interval_of(name: str, bounds: Any) -> _Interval:
    """Return a map onto the range between two bounds."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds[{name!r}] must be (low, high), with None for no bound")
    interval = _Interval(*bounds)
    if not np.all(interval.low < interval.high):
        raise ValueError(f"bounds[{name!r}] must have low below high, got {bounds}")
    return interval
