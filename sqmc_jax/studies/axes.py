"""One set of axes, and a series on it."""

from typing import Any

import numpy as np

from sqmc_jax._support.checks import import_extra
from sqmc_jax.data.series import Data
from sqmc_jax.studies.path_plots import label_times, times_of


def axes_or_new(ax: Any) -> Any:
    """Return the user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plots")
    return pyplot.subplots(figsize=(7, 3.5), layout="constrained")[1]


def one_series(name: str, values: Any) -> np.ndarray:
    """Refuse anything but one number for each step."""
    if not hasattr(values, "shape") or values.ndim != 1:
        found = getattr(values, "shape", type(values).__name__)
        raise ValueError(f"{name} must be one number for each step, got {found}")
    return np.asarray(values)


def against_time(ax: Any, times: Any, values: np.ndarray, **style: Any) -> tuple[Any, Any]:
    """Draw a series. Return its horizontal coordinates and its line."""
    x = (
        np.arange(len(values))
        if times is None
        else times_of(times)
        if isinstance(times, Data)
        else np.asarray(times)
    )
    line = ax.plot(x, values, **style)[0]
    ax.set_xlabel("step" if times is None else "time")
    if x.dtype.kind == "M":
        label_times(ax, x)
    return x, line
