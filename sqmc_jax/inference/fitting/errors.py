"""The optimiser's verdict, on the parameters' own scale."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqmc_jax.inference.optimiser.optimiser import Optimiser
from sqmc_jax.inference.optimiser.verdict import Verdict

_PRESSED = 0.01  # the slope of a wide range's map at which the parameter is on its bound


class Covariance(NamedTuple):
    """A covariance as the entries of a sparse root, whose size is linear in a panel's units.

    Attributes:
        is_unknown: The numbers whose rows and columns are NaN.
    """

    entries: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    is_unknown: np.ndarray

    def diagonal(self) -> np.ndarray:
        """Return the variances."""
        squares = np.bincount(self.rows, np.square(self.entries), len(self.is_unknown))
        return np.where(self.is_unknown, np.nan, squares)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        shape = len(self.is_unknown), np.max(self.columns, initial=0) + 1
        root = sparse.csr_array((self.entries, (self.rows, self.columns)), shape)
        matrix, is_unknown = (root @ root.T).toarray(), np.asarray(self.is_unknown)
        matrix[is_unknown] = matrix[:, is_unknown] = np.nan
        return np.asarray(matrix, dtype)


class Errors(NamedTuple):
    """Each number's covariance, and whether it is at an end of its range or not determined."""

    covariance: Covariance
    on_bound: np.ndarray
    flat: np.ndarray


def errors_of(verdict: Verdict, optimiser: Optimiser, slopes: Any, has_end: np.ndarray) -> Errors:
    """Apply the delta method. `has_end` tells which coordinates have a bound."""
    sizes, on_plateau = abs(slopes), verdict.sides != 0
    is_pressed = ~optimiser.bounded & (sizes.max(axis=0).toarray().ravel() < _PRESSED)
    on_bound, flat = has_end & (on_plateau | is_pressed), verdict.flat | (on_plateau & ~has_end)
    # A number is marked by the coordinate that moves it most. Its slope may have rounded to zero.
    owner = np.ravel(
        (sizes @ sparse.diags_array(np.minimum(optimiser.axes.scales, 1))).argmax(axis=1)
    )
    if slopes.shape[0] == slopes.shape[1]:
        owner = np.where(sizes.sum(axis=1) > 0, owner, np.arange(len(owner)))
    on_bound, flat = on_bound[owner], (flat[owner] | (sizes @ flat > 0)) & ~on_bound[owner]
    root, is_unknown = (slopes @ verdict.root).tocoo(), on_bound | flat | verdict.unsure[owner]
    return Errors(Covariance(root.data, root.row, root.col, is_unknown), on_bound, flat)
