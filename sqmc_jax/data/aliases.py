"""Names for the types of data and priors. The simpler ones are in `_support/aliases.py`."""

from collections.abc import Mapping
from typing import TypeAlias

from sqmc_jax._support.aliases import Law, Observations, PyTree
from sqmc_jax.data.series import Data, SeveralSeries
from sqmc_jax.dist.composite import Joint

DataLike: TypeAlias = Data | SeveralSeries | Observations
Prior: TypeAlias = Mapping[str, Law] | Joint
Starts: TypeAlias = Mapping[str, Law | PyTree] | Joint
Bounds: TypeAlias = Mapping[str, tuple[PyTree | None, PyTree | None]]
