"""Daily counts of an epidemic, from the renewal equation."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.aliases import Law
from sqmc_jax.dist import FromUniforms, LogNormal, NegativeBinomial2, Normal
from sqmc_jax.forms.process import ProcessModel

_GROWTH_SD = 0.1  # a day, before the first count
# Of the log of the first level: about the first count, with that count missing, and with no data.
_LEVEL_SD, _UNSEEN_SD, _SIMULATED_SD = 0.5, 3.0, 0.1


def _reported(step: Any) -> Any:
    """Return the share of the day's count that is in so far."""
    inputs = step.inputs
    share = inputs.get("reported") if isinstance(inputs, Mapping) else inputs
    return 1.0 if share is None else jnp.reshape(share, ())


def _weekday(p: Any, time: Array) -> Array:
    """Return the day's factor. The seven average 1, and day 0 of the clock was a Thursday."""
    factors = 7 * jax.nn.softmax(jnp.append(p["weekday"], 0))
    return factors[(jnp.round(time).astype(int) + 3) % 7]


def _weighted(chances: Array, infections: Array) -> Array:
    return jnp.sum(chances * infections[: len(chances)])


def _initial(p: Any, step: Any) -> FromUniforms:
    """Start on the day before the first count, after a spell of steady growth."""
    level, sd = p["first_level"], jnp.asarray(_SIMULATED_SD)
    if step.y is not None:
        count, share = step.y.reshape(()), _reported(step) * _weekday(p, step.time + step.dt)
        is_seen = ~jnp.isnan(count) & (share > 0)
        level = jnp.where(
            is_seen, (jnp.nan_to_num(count) + 1) / jnp.where(is_seen, share, 1), level
        )
        sd = jnp.where(is_seen, _LEVEL_SD + 1 / (jnp.nan_to_num(count) + 1), _UNSEEN_SD)
    days = np.arange(max(len(p["generation"]), len(p["delay"])))

    def start(u: Array) -> dict[str, Array]:
        expected = LogNormal(jnp.log(level), sd).from_uniform(u[0])
        growth = Normal(0.0, _GROWTH_SD).from_uniform(u[1])
        shape = jnp.exp(-growth * days)
        log_r = growth - jnp.log(_weighted(p["generation"], shape))
        recent = expected * shape / _weighted(p["delay"], shape)
        return {"log_R": log_r, "recent": recent, "nowcast_noise": jnp.zeros(())}

    return FromUniforms(start, dim=2)


def _transition(p: Any, x: Any, step: Any) -> FromUniforms:
    def day(u: Array) -> dict[str, Array]:
        log_r = Normal(x["log_R"], p["drift"]).from_uniform(u[0])
        infections = jnp.exp(log_r) * _weighted(p["generation"], x["recent"])
        recent = jnp.append(infections, x["recent"][:-1])
        return {"log_R": log_r, "recent": recent, "nowcast_noise": Normal().from_uniform(u[1])}

    return FromUniforms(day, dim=2)


def _expected(p: Any, x: Any, step: Any) -> Array:
    """Return the mean of the day's final count."""
    return _weekday(p, step.time) * _weighted(p["delay"], x["recent"])


def _observation(p: Any, x: Any, step: Any) -> NegativeBinomial2:
    return NegativeBinomial2(_reported(step) * _expected(p, x, step), p["size"])


def _reproduction_number(p: Any, x: Any, step: Any) -> Array:
    return jnp.exp(x["log_R"])


def _infections(p: Any, x: Any, step: Any) -> Array:
    return x["recent"][0]


def _nowcast(p: Any, x: Any, step: Any) -> Array:
    """Draw the day's final count, given the part that is in.

    The rest is negative binomial. A log-normal law with its moments keeps the model smooth.
    """
    count = jnp.nan if step.y is None else step.y.reshape(())
    count, share = jnp.nan_to_num(count), jnp.where(jnp.isnan(count), 0, _reported(step))
    mean, size = _expected(p, x, step), p["size"] + count
    rest = (1 - share) * mean * size / (p["size"] + share * mean)
    variance = jnp.log1p(1 / jnp.maximum(rest, 1) + 1 / size)
    return count + rest * jnp.exp(jnp.sqrt(variance) * x["nowcast_noise"] - variance / 2)


def _reduce(p: Any, x: Any) -> Array:
    """Order the particles by what matters most to the next days."""
    return jnp.stack([x["log_R"], *(_weighted(p[name], x["recent"]) for name in _CHANCES)])


_CHANCES = "generation", "delay"
_MODEL = ProcessModel(
    initial=_initial,
    transition=_transition,
    observation=_observation,
    reduce=_reduce,
    max_dt=1.0,
    construction="forward",
    derived={"R": _reproduction_number, "infections": _infections, "nowcast": _nowcast},
)


def _as_chances(name: str, values: ArrayLike | Sequence[float]) -> np.ndarray:
    chances = np.asarray(values, float)
    if chances.ndim != 1 or not np.all(chances >= 0) or not abs(chances.sum() - 1) < 0.05:
        raise ValueError(f"{name} must be a list of chances by day that sum to 1, got {values}")
    return chances / chances.sum()


def renewal(
    generation: ArrayLike | Sequence[float],
    delay: ArrayLike | Sequence[float] = (1.0,),
    drift: ArrayLike = 0.03,
    size: ArrayLike = 50.0,
    weekday: ArrayLike | Sequence[float] = (0.0,) * 6,
    first_level: ArrayLike = 100.0,
) -> ProcessModel:
    r"""Infections from a wandering reproduction number, reported late and by weekday.

    $$\log R_t = \log R_{t-1} + \sigma V_t, \qquad I_t = R_t \sum_{s \ge 1} g_s I_{t-s},$$

    and the count of day t is negative binomial with the mean $r_t w_t \sum_{s \ge 0} d_s I_{t-s}$.
    Here w is the weekday's factor, and r is an input, `reported`: the share of the day's count that
    is in so far, by default 1. Infections are those that will be counted. Time is in days.

    Results show `R`, `infections` and `nowcast`, which is the day's final count. It
    starts from steady growth at an unknown rate, with a wide law about the first count.

    Args:
        generation: g, the chances that one infection leads to the next after 1, 2, ... days.
        delay: d, those that it is counted after 0, 1, ... days.
        drift: σ, the daily standard deviation of log R.
        size: Of the negative binomial, whose variance is mean + mean² / size.
        weekday: The logs of the factors of Monday to Saturday, over Sunday's. Without
            `Data(times=dates, time_unit="D")`, the first row counts as a Friday.
        first_level: The daily count at the start of a simulation, or if the first is missing.

    Returns:
        A `ProcessModel`, which goes with `renewal_prior()`.

    Example:
        >>> from sqmc_jax import sqmc
        >>> counts = np.round(100 * 2 ** (np.arange(40) / 4))  # it doubles in each generation
        >>> model = renewal(generation=[0, 0, 0.25, 0.5, 0.25])
        >>> round(float(sqmc(jax.random.key(0), model, counts, 4096).mean["R"][-1]), 1)
        2.0

    References:
        Fraser (2007), Estimating individual and household reproduction numbers in an emerging
        epidemic; Abbott et al. (2020), Estimating the time-varying reproduction number of
        SARS-CoV-2 using national and subnational case counts, whose software is EpiNow2.
    """
    if np.shape(weekday) != (6,):
        raise ValueError(f"weekday must have six numbers, got shape {np.shape(weekday)}")
    chances = {
        name: _as_chances(name, x) for name, x in zip(_CHANCES, (generation, delay), strict=True)
    }
    weekday = np.asarray(weekday, float) if isinstance(weekday, tuple | list) else weekday
    own = {"drift": drift, "size": size, "weekday": weekday, "first_level": first_level}
    return _MODEL.replace(params=chances | own)


def renewal_prior() -> dict[str, Law]:
    """Return a wide prior for the `drift`, `size` and `weekday` of `renewal`.

    With a chance of 95% the drift is from 0.008 to 0.12, the size from 2.6 to 950, and each
    weekday's factor from a seventh to seven times Sunday's.

    Returns:
        A dict of laws, in which any may be replaced.

    Example:
        >>> list(renewal_prior())
        ['drift', 'size', 'weekday']
    """
    return {
        "drift": LogNormal(np.log(0.03), 0.7),
        "size": LogNormal(np.log(50), 1.5),
        "weekday": Normal(np.zeros(6), 1.0),
    }
