"""Names for what the public functions take, so that an editor can show and check it."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from jax.typing import ArrayLike

from sqmc_jax.data.series import Data, SeveralSeries
from sqmc_jax.dist.composite import Joint


class Table(Protocol):
    """A series or a frame, of pandas or Polars."""

    def to_numpy(self) -> Any:
        """Return its values."""


# A `Data` or a `Panel`; the observations alone; or a number of steps.
DataLike: TypeAlias = Data | SeveralSeries | Table | ArrayLike | Sequence[Any] | Mapping[Any, Any]
PyTree: TypeAlias = Any  # an array, or dicts, lists and tuples of them
Law: TypeAlias = Any  # one of ours, NumPyro's or Distrax's, or any object with `log_prob`
Prior: TypeAlias = Mapping[str, Law] | Joint
Starts: TypeAlias = Mapping[str, Law | PyTree] | Joint
Bounds: TypeAlias = Mapping[str, tuple[PyTree | None, PyTree | None]]
Devices: TypeAlias = Sequence[Any]  # from `jax.devices()`
Label: TypeAlias = Any  # of a row: a date, a period or a number
Axes: TypeAlias = Any  # Matplotlib's, which is optional, or an array of them
