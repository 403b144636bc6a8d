"""How precisely a maximum is sought, and when more rounds would not change the answer."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sqmc_jax.inference.optimiser.quadratic import Quadratic


@dataclasses.dataclass(frozen=True)
class Precision:
    """How hard a round works.

    Attributes:
        drop: Runs are averaged until a difference that loses this much
        signal: is so many times their error.
        tolerance: A gain that may be left, even if the objective is exact.
        is_final: Whether its quadratic is to give the standard errors.
    """

    drop: float
    signal: float
    tolerance: float
    is_final: bool = False


ROUGH = Precision(drop=np.inf, signal=8, tolerance=0.02)
FAIR = Precision(drop=1, signal=8, tolerance=0.02)
FINE = Precision(drop=0.7, signal=28, tolerance=0.002, is_final=True)


def gain_beyond_noise(quadratics: Sequence[Quadratic]) -> np.ndarray:
    """Return each block's promised gain, less the most that the noise of so many could suggest."""
    gain, by_noise = map(np.concatenate, zip(*(x.gain() for x in quadratics), strict=True))
    return gain - by_noise * (3 + 2 * np.log(len(gain)))


def is_on_a_saddle(quadratics: Sequence[Quadratic]) -> np.ndarray:
    """Tell for each block whether it clearly curves upwards in some direction."""
    return np.concatenate([x.way_up().any(axis=1) for x in quadratics])


@dataclasses.dataclass(frozen=True)
class StopRule:
    """Stops when every block promises too little, or has stopped keeping its promises.

    Attributes:
        patience_if_settled: The rounds with no gain that end it, once it promises too little.
        patience: Those that end it whatever it promises.
        n_averaged: The last points were mostly noise, so the estimate is the mean of so many.
    """

    patience_if_settled: int
    patience: int
    n_averaged: int

    def is_met(
        self, quadratics: Sequence[Quadratic], stalls: np.ndarray, precision: Precision
    ) -> bool:
        """Tell whether to stop. `stalls` has by block the rounds since it last gained."""
        is_settled = gain_beyond_noise(quadratics) < precision.tolerance
        is_settled &= ~is_on_a_saddle(quadratics)
        return bool(np.all(stalls >= np.where(is_settled, self.patience_if_settled, self.patience)))
