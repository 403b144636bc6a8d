"""Scores and intervals from a tabulated predictive law.

Between the points of the table the CDF's normal score is taken as linear, which is exact for a
normal law. Counts that are neighbours in the table are summed as they are.

References:
    Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation; Czado,
    Gneiting and Held (2009), Predictive model assessment for count data.
"""

from typing import Any

import numpy as np
from scipy import special

from sqmc_jax._support.checks import import_extra, warn
from sqmc_jax.data.named import Names
from sqmc_jax.forecasting.predictive import Tabulated

SCORES = "log_score", "crps", "pit"
_QUANTILES = {"median": 0.5, "lower_50": 0.25, "upper_50": 0.75, "lower_90": 0.05, "upper_90": 0.95}
_FARTHEST = 8  # normal score
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _curve(table: Tabulated) -> tuple[np.ndarray, np.ndarray]:
    """Return the points in order, and the CDF's normal score at each."""
    scores = np.where(
        table.lower < table.upper, special.ndtri(table.lower), -special.ndtri(table.upper)
    )
    order = np.argsort(table.points, axis=-1)
    points, scores = (np.take_along_axis(x, order, -1) for x in (table.points, scores))
    return points, np.maximum.accumulate(np.clip(scores, -_FARTHEST, _FARTHEST), axis=-1)


def _crps(points: np.ndarray, scores: np.ndarray, y: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Integrate (F(z) - 1{y <= z})² over z."""
    lengths, sign = np.diff(points), np.where(points[..., :-1] < y[..., None], 1, -1)
    # For a count, the first value of a stretch is taken by itself, and the rest by their middles.
    alone = np.minimum(lengths, 1) * counts[..., None]
    inset = alone / np.maximum(lengths, 1) / 2
    shares = inset[..., None] + (1 - 2 * inset[..., None]) * (_NODES + 1) / 2
    between = scores[..., :-1, None] + np.diff(scores)[..., None] * shares
    inner = special.ndtr(sign[..., None] * between) ** 2 @ _WEIGHTS / 2
    first = special.ndtr(sign * scores[..., :-1]) ** 2
    return np.sum(alone * first + (lengths - alone) * inner, axis=-1)


def _quantile(
    points: np.ndarray, scores: np.ndarray, counts: np.ndarray, level: float
) -> np.ndarray:
    wanted = special.ndtri(level)
    after = np.clip(np.sum(scores < wanted, axis=-1, keepdims=True), 1, points.shape[-1] - 1)
    (a, b), (low, high) = (
        [np.take_along_axis(x, k, -1)[..., 0] for k in (after - 1, after)] for x in (points, scores)
    )
    found = a + (b - a) * np.clip((wanted - low) / np.maximum(high - low, 1e-30), 0, 1)
    return np.where(counts, np.ceil(found), found)


def scored(table: Tabulated, y: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the scores, which are NaN where y is, and the law's centre and intervals."""
    counts, table = np.asarray(table.is_count), Tabulated._make(np.asarray(x, float) for x in table)
    points, scores = _curve(table)
    at, before = table.lower[..., 0], table.lower[..., 1]
    crps = _crps(points, scores, table.points[..., 0], counts)
    found = table.log_density, crps, before + random.random(y.shape) * (at - before)
    if np.any(np.isnan(crps) & ~np.isnan(y) & np.isfinite(table.log_density)):
        warn(
            "the CRPS and the intervals need an observation's law with a `cdf` that can be drawn "
            "from, and the PIT needs the `cdf`, so some are NaN",
            UserWarning,
        )
    judged = {name: np.where(np.isnan(y), np.nan, x) for name, x in zip(SCORES, found, strict=True)}
    quantiles = {name: _quantile(points, scores, counts, x) for name, x in _QUANTILES.items()}
    return judged | {"observed": y, "mean": table.mean} | quantiles


def as_table(values: dict[str, np.ndarray], axes: dict[str, Any], columns: Names | None) -> Any:
    """Return arrays as a DataFrame, given the labels of their axes. Their last is by series."""
    pandas, width = import_extra("pandas", "plots"), next(iter(values.values())).shape[-1]
    axes = axes | ({"series": columns or range(width)} if width > 1 else {})
    index = pandas.MultiIndex.from_product([*axes.values()], names=[*axes])
    index = index if len(axes) > 1 else index.get_level_values(0)
    return pandas.DataFrame({name: x.ravel() for name, x in values.items()}, index=index)
