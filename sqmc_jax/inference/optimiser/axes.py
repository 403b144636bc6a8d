"""What the optimiser knows of the shape of the maximum, from which it takes its next basis."""

from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.optimiser.curvature import FURTHEST
from sqmc_jax.inference.optimiser.quadratic import Quadratic
from sqmc_jax.inference.target.blocks import Blocks, Group

_FIRST_SCALE = 0.1  # a guess of a standard error, on a log scale or over the size of a value
_WIDTH = 3  # of a coordinate, over a step along it that proved quadratic


def _conditional_errors(root: np.ndarray) -> np.ndarray:
    """Return each coordinate's standard error with the others fixed, or 0 if it has none."""
    errors = np.linalg.norm(root, axis=2)
    inverse = np.linalg.pinv(root / np.where(errors > 0, errors, 1)[..., None])
    return errors / np.where(errors > 0, np.linalg.norm(inverse, axis=1), 1)


def _width(quadratic: Quadratic) -> np.ndarray:
    """Return a length for each coordinate whose step, along it alone, was felt at both ends."""
    near, far = (np.abs(np.abs(quadratic.slope) + x * quadratic.differences) for x in (-0.5, 0.5))
    steps = np.abs(quadratic.basis) * (2 * near > far)[:, None] * quadratic.group.rows[:, None]
    return _WIDTH * steps.max(axis=2, initial=0)


class Axes(NamedTuple):
    """The last covariance, as far as it still holds.

    Attributes:
        roots: For each group, a root of it, shaped as a basis.
        is_known: The coordinates for which those hold.
        scales: Each coordinate's standard error with the others fixed, or a guess of it.
        widths: How far each proved quadratic when it was first measured, or a tenth of its size if
            that is more. It is `FURTHEST` until then.
    """

    blocks: Blocks
    roots: list[np.ndarray]
    is_known: np.ndarray
    scales: np.ndarray
    widths: np.ndarray

    @classmethod
    def guess(cls, blocks: Blocks, point: np.ndarray, bounded: np.ndarray) -> "Axes":
        """Start with nothing measured."""
        roots = [np.zeros((*blocks.places.shape, 0)) for _ in blocks.groups]
        scales = _FIRST_SCALE * np.where(bounded | (point == 0), 1, np.abs(point))
        return cls(blocks, roots, np.zeros(len(point), bool), scales, np.full(len(point), FURTHEST))

    def after(self, quadratics: list[Quadratic], point: np.ndarray) -> "Axes":
        """Learn from a round's quadratics."""
        roots, errors = [x.root() for x in quadratics], np.zeros(self.blocks.places.shape)
        for (group, *_), root in zip(quadratics, roots, strict=True):
            errors[:, group.rows] = _conditional_errors(group.own(root))
        scales = self.blocks.gathered(errors)
        widths = self.blocks.gathered(np.max([*map(_width, quadratics)], axis=0))
        widths = np.where((scales > 0) & (self.widths == FURTHEST), widths, self.widths)
        widths = np.maximum(widths, _FIRST_SCALE * np.abs(point))
        return Axes(
            self.blocks, roots, scales > 0, np.where(scales > 0, scales, self.scales), widths
        )

    def forgetting(self, coordinates: np.ndarray) -> "Axes":
        """Drop what is known of some coordinates, which have moved far."""
        return self._replace(is_known=self.is_known & ~coordinates)

    def bases(self, free: np.ndarray, frame: np.ndarray) -> list[np.ndarray]:
        """Return each group's principal axes in the free coordinates, a standard error long.

        They keep a ridge, or a plateau, apart from the firm directions.
        """
        groups, places = self.blocks.groups, self.blocks.places
        given = [x[places][..., None] for x in (free, self.is_known, self.scales, frame)]
        return [_principal(*own, *given) for own in zip(groups, self.roots, strict=True)]


def _principal(
    group: Group,
    root: np.ndarray,
    free: np.ndarray,
    is_known: np.ndarray,
    scales: np.ndarray,
    frame: np.ndarray,
) -> np.ndarray:
    fixed = group.own(root * ~(free & is_known) / frame)
    root = (root - root @ np.linalg.pinv(fixed) @ fixed) * (free & is_known)
    new = (scales * (free & ~is_known)) * np.eye(len(group.rows))[:, group.rows]
    root = np.concatenate([root, new], axis=2)
    root = root @ np.linalg.svd(group.own(root / frame), full_matrices=False)[2].mT
    n_free = group.own(free).sum(axis=1)
    return (root * (np.arange(root.shape[2]) < n_free)[:, None])[..., : n_free.max()]
