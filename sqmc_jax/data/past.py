"""The earlier observations that each step has, for a model with `n_past`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.series import Data


def has_gaps(data: Data, clock: Clock | None) -> bool:
    """Tell whether some step may lack one of its earlier observations."""
    hint, rows = data._known.has_gaps, (data.y, clock and clock.past)
    if data.y is None or hint:
        return True
    if not is_concrete(rows):
        return hint is None
    return any(np.isnan(np.asarray(x)).any() for x in rows if x is not None)


def check_past(data: Data, clock: Clock | None, n_past: int) -> None:
    """Speak of observations before the first that are lacking, or that would not be used."""
    if not n_past:
        return
    if clock is not None and data.past is not None:
        raise ValueError("past has no effect in a run that goes on from another, which has its own")
    if clock is None and data.past is None and data.y is not None:
        warn(
            f"the model has n_past={n_past}, but the data has no past, so zeros stand for the "
            f"observations before the first: give Data(y[{n_past}:], past=y[:{n_past}])",
            UserWarning,
        )


def _as_rows(series: Any) -> Array:
    """A row of one number is a scalar, however it was given."""
    series = jnp.asarray(series, float)
    return series[:, 0] if series.shape[1:] == (1,) else series


def first_past(data: Data, clock: Clock | None, n_past: int) -> Array:
    """Return the observations before the data, newest first."""
    if clock is not None:
        if clock.past is None or len(clock.past) != n_past:
            raise ValueError(f"the run that this follows was of a model without n_past={n_past}")
        return jnp.asarray(clock.past, float)
    if data.past is None:
        return _as_rows(jnp.zeros((n_past, *(() if data.y is None else data.y.shape[1:]))))
    if len(data.past) < n_past:
        raise ValueError(f"the model has n_past={n_past}, but past has {len(data.past)} row(s)")
    return _as_rows(data.past)[::-1][:n_past]


def lags(first: Array, y: Array | None, n_steps: int) -> Array:
    """Return the past of each step and of the one after the last. What is unseen is NaN."""
    own = jnp.full((n_steps, *first.shape[1:]), jnp.nan) if y is None else _as_rows(y)
    if own.shape[1:] != first.shape[1:]:
        raise ValueError(
            f"y has rows of shape {own.shape[1:]}, but those before it had {first.shape[1:]}"
        )
    series, count = jnp.concatenate([first[::-1], own]), len(first)
    return jnp.stack([series[count - 1 - k :][: n_steps + 1] for k in range(count)], axis=1)
