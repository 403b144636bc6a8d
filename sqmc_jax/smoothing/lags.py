"""Choosing a smoother's lag. A longer one has seen more, but rests on fewer particles.

A run tries a ladder of lags at once. It takes the longest that costs few particles, and goes on
only while the variance still falls, as it does while later data have something to say.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

FIRST_WINDOW, WIDENING = 64, 4  # steps, and the factor by which they grow if that is too few
_PLENTY = 2 / 3  # N to this power is plenty of particles, so the lag and they both grow with N
_LEAST, _LEAST_SHARE = 10, 1 / 8  # the fewest that a lag may leave, or this share of N if less
_LEVEL, _CLEAR = (
    0.95,
    2,
)  # of the variance at half the lag, less so many errors: it has levelled off
_SHORT = 4  # a lag that leaves so many times less than plenty is a poor bargain


def ladder(window: int) -> tuple[int, ...]:
    """Return the lags to try: 0, 1, 2, 3, 4, 6, 8, 11 and so on, and last the window's."""
    rungs = np.round(2 ** (np.arange(2 * window.bit_length()) / 2)).astype(int)
    return tuple(sorted({0, *rungs[rungs < window].tolist(), window}))


def halves(lags: tuple[int, ...]) -> np.ndarray:
    """Return for each lag the place of the longest that is at most half of it."""
    return np.maximum(np.searchsorted(lags, np.array(lags) / 2, "right") - 1, 0)


class Tally(NamedTuple):
    """By lag, sums over the steps that have had it.

    Attributes:
        n_steps: Of those steps.
        rarity: Of one over the effective number of particles.
        variance: Of each component's variance.
        at_half: Of the same at half the lag.
    """

    n_steps: Array
    rarity: Array
    variance: Array
    at_half: Array


class Choice(NamedTuple):
    """A place on the ladder, with the typical number of particles there.

    Attributes:
        is_level: Whether later data seem to have no more to say.
        is_good: Whether it also leaves enough particles.
    """

    place: Array
    n_distinct: Array
    is_level: Array
    is_good: Array


def choose(lags: tuple[int, ...], tally: Tally, n_steps: Array, n: int) -> Choice:
    """Choose among the lags of a run with n particles."""
    places, lag = jnp.arange(len(lags)), jnp.array(lags)
    distinct = tally.n_steps / jnp.maximum(tally.rarity, 1 / n)
    # Steps within a lag of each other share their luck.
    error = jnp.maximum(distinct * jnp.maximum(tally.n_steps / jnp.maximum(lag, 1), 1), 1) ** -0.5
    falls = tally.variance < (_LEVEL - _CLEAR * error)[:, None] * tally.at_half
    level = (~jnp.any(falls, axis=1) & (lag > 0)) | (lag >= n_steps - 1)

    def longest(least: float) -> Array:
        return jnp.max(jnp.where(distinct >= least, places, 0))

    cheap, costliest = longest(n**_PLENTY), longest(min(_LEAST, _LEAST_SHARE * n))
    place = jnp.min(jnp.where(level & (places >= cheap), places, len(lags)))
    place = jnp.minimum(place, jnp.maximum(cheap, costliest))
    enough = _SHORT * distinct[place] >= n**_PLENTY
    return Choice(place, distinct[place], level[place], level[place] & enough)
