"""Known series on times of their own, which a model reads at any time in between."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.aliases import PyTree, Times
from sqmc_jax._support.checks import check_option, is_concrete
from sqmc_jax._support.contents import Same
from sqmc_jax._support.numerics import is_float
from sqmc_jax.data.clock import split_time
from sqmc_jax.data.conversion import check_values, to_floats, to_series
from sqmc_jax.data.dates import read_dates
from sqmc_jax.data.labels import Aligner
from sqmc_jax.data.times import Scale


@jax.tree_util.register_pytree_node_class
class Row(dict):
    """A DataFrame's columns: a dict by name that can also be used as a vector."""

    def __getitem__(self, key: Any) -> Any:
        by_place = isinstance(key, slice) or (not isinstance(key, str) and key not in list(self))
        return self.__jax_array__()[..., key] if by_place else super().__getitem__(key)

    def __jax_array__(self) -> Array:
        return jnp.stack(list(self.values()), axis=-1)

    def __matmul__(self, other: Any) -> Array:
        return self.__jax_array__() @ other

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: Any) -> "Row":
        return cls(zip(names, values, strict=True))


@jax.tree_util.register_pytree_node_class
class Covariates:
    """Series on their own times. Put it anywhere in `Data.inputs`.

    The model sees its value at `step.time`, which in a substep is the substep's start.

    Args:
        times: Increasing numbers, or dates if the data's times are dates. They must cover every
            time at which the model is run.
        values: Any pytree of series with these times on their first axis, or a DataFrame, whose
            columns the model reads by name.
        interpolation: "linear", or "constant" for the last value at or before the time.

    Example:
        >>> import sqmc_jax as sq
        >>> rain = Covariates([0.0, 4.0], [0.0, 8.0])
        >>> model = sq.StateSpaceModel(
        ...     initial=lambda p, step: step.inputs,
        ...     transition=lambda p, x, step: step.inputs,
        ...     observation=lambda p, x, step: sq.dist.Normal(x),
        ... )
        >>> sq.simulate(jax.random.key(0), model, sq.Data(3, inputs=rain))[0].tolist()
        [2.0, 4.0, 6.0]
    """

    def __init__(self, times: Times, values: PyTree, interpolation: str = "linear") -> None:
        check_option("interpolation", interpolation, ("linear", "constant"))
        dates = read_dates("Covariates' times", times)
        order = to_floats("Covariates' times", times) if dates is None else dates.values
        if order.ndim != 1 or not len(order):
            raise ValueError(f"Covariates' times must be a vector, got shape {order.shape}")
        if dates is None:
            check_values("Covariates' times", order, allow_nan=False)
        if is_concrete(order) and (back := np.flatnonzero(order[1:] <= order[:-1])).size:
            raise ValueError(
                f"Covariates' times must be sorted and increase, but row {back[0] + 1} does not"
            )
        if hasattr(values, "columns"):
            values = Row((name, values[name]) for name in values.columns)
        self.values = to_series("Covariates' values", values, len(order), Aligner(None, times))
        for leaf in jax.tree.leaves(self.values):
            if leaf.shape[:1] != order.shape:
                raise ValueError(
                    f"Covariates' values must have length {len(order)}, one for each of its times; "
                    f"got shape {leaf.shape}"
                )
            check_values(
                "Covariates' values", leaf, allow_nan=False, labels=dates and dates.wall_clock
            )
        self.interpolation, self._dates = interpolation, dates
        # Its own times and the data's, as `split_time` writes them.
        self._knots: Any = split_time(order) if dates is None else None
        self._steps: Any = None

    @property
    def times(self) -> PyTree:
        """The times: dates, or once in a `Data` numbers on its clock."""
        return self._knots.sum(axis=0) if self._dates is None else self._dates.values

    def __repr__(self) -> str:
        return f"Covariates({len(self.times)} times, {self.interpolation})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        static = self.interpolation, self._dates and Same(self._dates)
        return (self.values, self._knots, self._steps), static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Covariates":
        table = object.__new__(cls)
        table.values, table._knots, table._steps = leaves
        table.interpolation, table._dates = static[0], static[1] and static[1].value
        return table


def is_table(value: Any) -> bool:
    """Tell whether a part of the inputs is a `Covariates`."""
    return isinstance(value, Covariates)


def tables_in(inputs: Any) -> list[Covariates]:
    """Return the `Covariates` among the inputs."""
    return [x for x in jax.tree.leaves(inputs, is_leaf=is_table) if is_table(x)]


def on_clock(table: Covariates, times: Any, scale: Scale) -> Covariates:
    """Return a copy for data with these times, which are None if they are the default ones."""
    placed = copy.copy(table)
    if table._dates is not None:
        placed._knots = split_time(scale.count("Covariates' times", table._dates))
        placed._dates = None
    placed._steps = None if times is None else split_time(times)
    if times is not None and is_concrete(times):
        check_covers(placed, times[0], times[-1], scale)
    return placed


def check_covers(table: Covariates, first: float, last: float, scale: Scale) -> None:
    """Refuse a table that does not reach from the first time to the last."""
    if not is_concrete(table._knots):
        return
    knots = np.asarray(table._knots, float).sum(axis=0)
    slack = _EDGE * np.diff(knots).min(initial=last - first or 1)
    if first < knots[0] - slack or last > knots[-1] + slack:
        raise ValueError(
            f"Covariates' times cover {scale.show(knots[0])} to {scale.show(knots[-1])}, but the "
            f"model needs their values from {scale.show(first)} to {scale.show(last)}"
        )


_EDGE = 1e-4  # how far rounding may take a time outside the table, as a share of its last interval


def values_at(table: Covariates, times: Array, back: Array) -> Any:
    """Return the values at `back` before each of `times`, which are split; NaN outside the table.

    Only differences of times are rounded, so a large clock loses nothing.
    """
    knots = jnp.asarray(table._knots, float)
    last, eps = knots.shape[1] - 1, jnp.finfo(knots.dtype).eps
    times = jnp.asarray(times, float).reshape(3, -1, *(1,) * (back.ndim - 1))

    def since(k: Array) -> Array:
        return (times[0] - knots[0, k]) + (times[1] - knots[1, k]) + (times[2] - knots[2, k]) - back

    # A time that only rounding puts before a knot is at it.
    slack = lax.stop_gradient(8 * eps * back + 1e-14 * jnp.abs(times[0]))

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high + 1) // 2
        reached = since(middle) >= -slack
        high = jnp.where(reached, high, jnp.maximum(middle - 1, low))
        return jnp.where(reached, middle, low), high

    zero = jnp.zeros_like(since(jnp.zeros((), jnp.int32)), jnp.int32)
    before = lax.fori_loop(0, last.bit_length(), halve, (zero, zero + last))[0]
    left = jnp.minimum(before, max(last - 1, 0))
    right = jnp.minimum(left + 1, last)
    width = jnp.sum(knots[:, right] - knots[:, left], axis=0)
    share = since(left) / jnp.where(width > 0, width, 1)
    outside = (share < -2 * _EDGE) | (share > (width > 0) + 2 * _EDGE)

    def read(series: Any) -> Array:
        series = jnp.asarray(series)
        weight, lost = (x.reshape(*x.shape, *(1,) * (series.ndim - 1)) for x in (share, outside))
        if table.interpolation == "linear":
            series = series.astype(float)
            value = series[left] + jnp.clip(weight, 0, 1) * (series[right] - series[left])
        else:
            value = series[before]
        return jnp.where(lost, jnp.nan, value) if is_float(value) else value

    return jax.tree.map(read, table.values)
