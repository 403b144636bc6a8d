"""The objective near a point, as a quadratic for each block of coordinates."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.optimiser.objective import CLEAR
from sqmc_jax.inference.target.blocks import Group


@dataclasses.dataclass(frozen=True)
class QuadraticSettings:
    """What a measured quadratic can tell.

    Attributes:
        faint: A curvature, over the drop, that higher terms can give to a flat direction.
        aligned: The steps lie along any ridge if their correlations have no lower eigenvalue.
        part_of_ridge: The share of a direction that makes a coordinate part of it.
    """

    faint: float = 0.02
    aligned: float = 0.3
    part_of_ridge: float = 0.1


QUADRATIC = QuadraticSettings()


def with_diagonal(matrices: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Replace the diagonal of each matrix."""
    return np.where(np.eye(diagonal.shape[-1]), diagonal[..., None], matrices)


def main_parts(directions: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Tell by unit which coordinates matter in some directions: (units, coordinates, count)."""
    shares = np.abs(directions) / scales[..., None]
    return np.any(shares > QUADRATIC.part_of_ridge * shares.max(axis=1, keepdims=True), axis=2)


class Quadratic(NamedTuple):
    """Each block's gain by the move `basis @ u`, as `slope @ u - u @ curvature @ u / 2`.

    Arrays but the basis have the blocks on their first axis. A block that has fewer free
    coordinates than another has steps of zero for the rest.

    Attributes:
        differences: The curvature along each step as it was measured.
        error: The standard error of each average that went into it.
        drop: What a step was meant to lose.
    """

    group: Group
    basis: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    differences: np.ndarray
    error: np.ndarray
    drop: np.ndarray

    @property
    def floor(self) -> np.ndarray:
        """The least curvature that can be told from none, as (blocks, 1)."""
        noise = np.minimum(self.error, self.drop / (2 * CLEAR))
        return (QUADRATIC.faint * self.drop + noise)[:, None]

    @property
    def is_flat(self) -> np.ndarray:
        """Which steps show no curvature."""
        return np.abs(self.differences) < CLEAR * self.floor

    def without(self, steps: np.ndarray) -> "Quadratic":
        """Make some steps zero. They get the usual curvature, so that it stays invertible."""
        usual = 2 * self.drop[:, None] * np.ones(steps.shape)
        dropped = steps[..., None] | steps[:, None]
        return self._replace(
            basis=self.basis * ~steps[:, None],
            slope=self.slope * ~steps,
            curvature=np.where(dropped, with_diagonal(np.zeros(()), usual), self.curvature),
            differences=np.where(steps, usual, self.differences),
        )

    def inverse_root(self) -> np.ndarray:
        """Return a root of the inverse curvature, with each eigenvalue made positive."""
        sizes, axes = np.linalg.eigh(self.curvature)
        return axes / np.sqrt(np.maximum(np.abs(sizes), 2 * self.floor))[:, None]

    def root(self) -> np.ndarray:
        """Return a root of the covariance of the coordinates, shaped as a basis."""
        return self.basis @ self.inverse_root()

    def gain(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what Newton's step would gain, and how much the noise alone would suggest."""
        root = self.inverse_root()
        gain = np.sum((self.slope[:, None] @ root) ** 2, axis=(1, 2)) / 2
        return gain, self.error**2 * np.sum(root**2, axis=(1, 2)) / 4

    def way_up(self) -> np.ndarray:
        """Return a direction in which the objective clearly curves upwards, or else zeros."""
        sizes, axes = np.linalg.eigh(self.curvature)
        clear = self.drop / 2 + CLEAR * self.error * np.sqrt(sizes.shape[1])
        return np.sum(axes[..., :1] * (sizes[:, None, :1] < -clear[:, None, None]), axis=2)

    def is_aligned(self) -> np.ndarray:
        """Tell whether the steps lie along any ridge, without which its curvature is lost."""
        firm = self.without(self.is_flat)
        units = np.sqrt(np.abs(firm.differences))
        correlations = firm.curvature / (units[..., None] * units[:, None])
        return np.all(np.linalg.eigvalsh(correlations) > QUADRATIC.aligned, axis=1)


def profiled(shared: Quadratic, own: Quadratic, border: np.ndarray) -> Quadratic:
    """Return the shared quadratic with each unit's own parameters following to their best values.

    That is the Schur complement. `border` has the curvature across the own and the shared steps.
    """
    # A flat step has only noise to say of how it would follow.
    border = np.where(own.is_flat[..., None], 0, border)
    root = own.without(own.is_flat).inverse_root()
    following = root @ root.mT @ border
    return shared._replace(
        basis=shared.basis - own.basis @ following,
        slope=shared.slope - np.sum(own.slope[:, None] @ following, axis=0),
        curvature=shared.curvature - np.sum(border.mT @ following, axis=0),
    )
