"""What the results of the samplers share: tables of draws, and ArviZ."""

from functools import partial
from typing import Any

import jax
import numpy as np

from sqmc_jax._support import checks
from sqmc_jax._support.printing import abridged
from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.data.frames import components, joined
from sqmc_jax.inference.sequential.moves import systematic

_LEVELS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def summaries(samples: Any, weights: np.ndarray) -> dict[str, dict[str, float]]:
    """Compute the mean, the sd and some quantiles of each number among weighted draws."""
    rows, kept = {}, weights > 0
    weights = weights[kept] / weights.sum()
    for name, x in components(samples, 1).items():
        mean, order = weights @ (x := x[kept].astype(float)), np.argsort(x)
        points = x[order[np.searchsorted(np.cumsum(weights[order]), [*_LEVELS.values()])]]
        rows[name] = {"mean": mean, "sd": np.sqrt(weights @ (x - mean) ** 2)}
        rows[name] |= dict(zip(_LEVELS, points, strict=True))
    return rows


def as_text(rows: dict[str, dict[str, float]], last: str, whole: str) -> str:
    """Lay a table out above a `last` line. A long one points to where the `whole` is."""
    width = max(map(len, rows))
    header = " " * width + "".join(f"{x:>11}" for x in next(iter(rows.values())))
    lines = [
        f"{x:{width}}" + "".join(f"{v:11.4g}" for v in row.values()) for x, row in rows.items()
    ]
    return "\n".join([header, *abridged(lines, whole), last])


def as_frame(rows: dict[str, dict[str, float]]) -> Any:
    """Return a table as a DataFrame."""
    return checks.import_extra("pandas", "plots").DataFrame.from_dict(rows, "index")


def equally_weighted(weights: np.ndarray, count: int | None = None) -> np.ndarray:
    """Pick some draws by their weights, in a fixed random order."""
    return np.random.default_rng(0).permutation(systematic(weights, 0.5, count))


def to_arviz(draws: list[Any], stats: dict[str, Any]) -> Any:
    """Return dicts of draws, with the axes (chains, draws, ...), as ArviZ holds them."""
    arviz = checks.import_extra("arviz", "arviz")
    name = partial(jax.tree_util.keystr, simple=True, separator="_")
    leaves = jax.tree.leaves_with_path(draws, is_leaf=is_by_unit)
    # A tree of xarray's reads a slash as part of a path.
    named = [(name(path[1:]).replace("/", "_over_"), leaf) for path, leaf in leaves]
    axes = [f"{own}_dim_{k}" for own, leaf in named for k in range(np.ndim(leaf) - 2)]
    units = [list(leaf.names) for _, leaf in named if is_by_unit(leaf)]
    posterior = joined(named, taken=["chain", "draw", *axes, *["unit"] * len(units)])
    dims = {own: ["unit"] for own, leaf in posterior.items() if is_by_unit(leaf)}
    labels: Any = {"dims": dims, "coords": {"unit": units[0]}} if units else {}
    groups = {"posterior": {x: np.asarray(posterior[x]) for x in posterior}, "sample_stats": stats}
    is_old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)
