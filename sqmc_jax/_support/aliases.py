"""Names for the types of public arguments and results, so that an editor can show them.

Those that need the package's own classes are in `data/aliases.py`.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from jax.typing import ArrayLike

if TYPE_CHECKING:  # pandas is optional
    from pandas import DataFrame as DataFrame
else:
    DataFrame = Any


class Table(Protocol):
    """A series, an index or a frame, of pandas or Polars."""

    def to_numpy(self) -> Any:
        """Return its values."""


Numbers: TypeAlias = ArrayLike | Sequence[Any] | Table
Observations: TypeAlias = Numbers | Mapping[Any, Any]  # or a number of steps
Times: TypeAlias = Numbers  # or dates, or durations
Time: TypeAlias = Any  # a number, a date or a duration
Label: TypeAlias = Any  # of a row: a date, a period or a number
Name: TypeAlias = Hashable  # of a unit, a column or a component
PyTree: TypeAlias = Any  # an array, or dicts, lists and tuples of them
Law: TypeAlias = Any  # one of ours, NumPyro's or Distrax's, or any object with `log_prob`
Result: TypeAlias = Any  # what any of the algorithms gives
Devices: TypeAlias = Sequence[Any]  # from `jax.devices()`
Axes: TypeAlias = Any  # Matplotlib's, which is optional, or an array of them
InferenceData: TypeAlias = Any  # ArviZ's, or from its version 1 a `DataTree`
