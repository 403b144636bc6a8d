"""One Euler-multinomial substep of all the flows of one shape.

The flows out of a compartment compete: with hazards h_j over the substep and H their sum, each
individual leaves by flow j with chance (1 - exp(-H)) h_j / H. The counts are drawn flow by flow, as
binomials of those still there. Arrivals from outside are Poisson.

References:
    Bretó, He, Ionides and King (2009), Time series analysis via mechanistic models.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from sqmc_jax._support.numerics import is_float
from sqmc_jax._support.packing import each_stacked
from sqmc_jax._tracing.scores import normal_tail
from sqmc_jax.kernels.counts import binomial_quantile, poisson_quantile
from sqmc_jax.kernels.gamma import gamma_log_ratio
from sqmc_jax.kernels.kernel import Entrywise, Kernel

Chances = list[tuple[Array, Array]]  # of each category among those who took no earlier one, and not
Row = tuple[int, int]  # an operand of the kernel, and one of its rows
_BYTES_OF_FLOW = 1024


def chances_in_turn(shares: Sequence[Array], rest: Array) -> Chances:
    """Return the chances for some shares, beside which a `rest` takes none of them."""
    chances = []
    for own in reversed(shares):  # from the last, so that nothing is subtracted
        inverse = 1 / jnp.maximum(own + rest, 1e-30)
        chances.append((own * inverse, jnp.where(own == 0, 1, rest * inverse)))
        rest = own + rest
    return chances[::-1]


def exit_chances(hazards: Sequence[Array]) -> Chances:
    """Return them for exits that compete: with H their sum, exit j has (1 - exp(-H)) h_j / H."""
    hazards = [jnp.minimum(hazard, 1e30) for hazard in hazards]
    total = sum(hazards[1:], hazards[0])
    per_hazard = jnp.where(total == 0, 1, -jnp.expm1(-total) / jnp.where(total == 0, 1, total))
    return chances_in_turn([per_hazard * hazard for hazard in hazards], jnp.exp(-total))


def take_from(left: Array, z: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Return those still left and those taken, who are -1 if the chances are impossible."""
    count = jnp.where(left == 0, 0, binomial_quantile(z, left, p, q))  # none, whatever the rate
    return left - count, count


def _gamma_noise(z: Array, sigma: Array, dt: Array) -> Array:
    """Draw a gamma variable of mean one and variance σ² / dt."""
    shape = jnp.where(sigma >= 0, jnp.where(dt > 0, dt / sigma**2, 0), jnp.nan)
    noisy = (shape > 0) & (shape < jnp.inf)
    ratio = jnp.exp(gamma_log_ratio(z, normal_tail(z), jnp.where(noisy, shape, 1e6)))
    return jnp.where(noisy, ratio, jnp.where(shape >= 0, 1, jnp.nan))


def _hazard(rate: Array, dt: Array, noise: Any) -> Array:
    return jnp.where(dt > 0, jnp.where(rate >= 0, rate, jnp.nan) * dt * noise, 0)


class Draw(NamedTuple):
    """Where the kernel finds what one count is drawn from.

    Attributes:
        score: The row of its normal score.
        source: None for arrivals from outside.
        noise: The place of its gamma noise, if it has one.
    """

    score: int
    rate: Row
    source: Row | None
    noise: int | None


@dataclasses.dataclass(frozen=True)
class Flows(Entrywise, name="flows"):
    """From normal scores, `dt`, and the rates, noises' σ and sources, to the counts and the noises.

    Each operand and result is a stack of rows, along its first axis. The noises take the first
    scores. A count is -1 if a rate was negative or NaN, and has no derivative.

    Attributes:
        sigmas: Where each noise has its σ.
        draws: Those of one source are neighbours, and are made in their order.
    """

    sigmas: tuple[Row, ...]
    draws: tuple[Draw, ...]

    def __call__(self, *operands: Array) -> list[Array]:
        rank = max(x.ndim for x in operands)
        stacks = [jnp.expand_dims(x, range(1, 1 + rank - x.ndim)) for x in operands]
        stacks = [x.astype(float if is_float(x) else int) for x in stacks]
        return Kernel.__call__(self, *lax.stop_gradient(stacks))

    def entries(self, *operands: Any) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(x.shape[1:] for x in operands))

    def results(self, *operands: Any) -> list[ShapeDtypeStruct]:
        shape, real = self.entries(*operands), operands[0].dtype
        counts = ShapeDtypeStruct((len(self.draws), *shape), f"int{8 * real.itemsize}")
        return [counts, ShapeDtypeStruct((len(self.sigmas), *shape), real)]

    def settings(self, *operands: Any) -> list[int]:
        rows: list[Any] = list(self.sigmas)
        for score, rate, source, noise in self.draws:
            rows.append((score, *rate, *(source or (-1, -1)), -1 if noise is None else noise))
        return list(itertools.chain(*rows))

    def scratch(self, *operands: Any) -> int:
        return _BYTES_OF_FLOW * len(self.draws)

    def plain(self, *operands: Array) -> list[Array]:
        """Draw all the noises at once, then the arrivals, every source's first exit, and so on."""
        (z, (dt,)), shape = operands[:2], self.entries(*operands)

        def at(row: Any) -> Array:
            return operands[row[0]][row[1]]

        def stacked(rows: Any) -> Array:
            return jnp.stack([jnp.broadcast_to(x, shape) for x in rows])

        noises = jnp.zeros((0, *shape), z.dtype)
        if self.sigmas:
            noises = _gamma_noise(z[: len(self.sigmas)], stacked(map(at, self.sigmas)), dt)
        rates = {
            x: (at(x.rate), dt, 1.0 if x.noise is None else noises[x.noise]) for x in self.draws
        }
        hazards, counts = each_stacked(_hazard, rates), dict[Draw, Array]()
        rivals: dict[Any, list[Draw]] = {}
        for draw in self.draws:
            rivals.setdefault(draw.source, []).append(draw)
        if arrivals := rivals.pop(None, []):
            means = stacked(hazards[x] for x in arrivals)
            drawn = poisson_quantile(stacked(z[x.score] for x in arrivals), means)
            counts.update(zip(arrivals, drawn.astype(int), strict=True))
        chances = each_stacked(
            exit_chances, {s: ([hazards[x] for x in own],) for s, own in rivals.items()}
        )
        left = {source: at(source) for source in rivals}
        for turn in range(max(map(len, rivals.values()), default=0)):
            now = {source: own[turn] for source, own in rivals.items() if turn < len(own)}
            rows = [(left[s], z[draw.score], *chances[s][turn]) for s, draw in now.items()]
            still, taken = take_from(*map(stacked, zip(*rows, strict=True)))
            left.update(zip(now, still, strict=True))
            counts.update(zip(now.values(), taken, strict=True))
        return [stacked(counts[x] for x in self.draws), noises]
