"""Matching what came to pass to the steps of a forecast."""

from typing import Any

import numpy as np

from sqmc_jax._support.checks import import_extra
from sqmc_jax.data.columns import order_for
from sqmc_jax.data.frames import index_of
from sqmc_jax.data.labels import is_default
from sqmc_jax.data.named import Names
from sqmc_jax.data.series import Data


def _places(labels: Any, data: Data, n_steps: int) -> np.ndarray:
    """Return each step's row in the data, or -1."""
    pandas, own = import_extra("pandas", "plots"), index_of(data)
    if labels is None or own is None or is_default(pandas.Index(own)):
        if len(data) > n_steps:
            raise ValueError(
                f"the forecast has {n_steps} steps, but the data has {len(data)} rows: give just "
                "those that follow it, or put both on dates"
            )
        return np.where(np.arange(n_steps) < len(data), np.arange(n_steps), -1)
    places = pandas.Index(own).get_indexer(pandas.Index(labels))
    if np.all(places < 0):
        raise ValueError(
            f"the forecast is for {labels[0]} to {labels[-1]}, but the data runs from {own[0]} to "
            f"{own[-1]}: give its rows for those, or pass y.to_numpy() to match them by place"
        )
    return places


def outcomes(
    data: Data, n_steps: int, labels: Any, columns: Names | None
) -> tuple[np.ndarray, Names | None]:
    """Return a row for each step, NaN where there is none yet, and the names of its columns.

    `labels` are those of the steps, and `columns` those that the run began with.
    """
    if data.y is None:
        raise ValueError("score needs the observations that came to pass, but the data has none")
    places, y = _places(labels, data, n_steps), np.asarray(data.y, float).reshape(len(data), -1)
    y = np.where(places[:, None] < 0, np.nan, y[places])
    if (order := order_for("y", data._columns, columns)) is not None:
        return y[:, order], columns
    return y, data._columns or (columns if columns and len(columns) == y.shape[1] else None)
