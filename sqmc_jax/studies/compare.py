"""Estimators side by side: error, time and gain, with bootstrap intervals."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.aliases import DataFrame, Devices
from sqmc_jax._support.checks import as_key, check_count, check_option, import_extra, warn
from sqmc_jax._support.driver import Driver
from sqmc_jax._support.printing import abridged
from sqmc_jax.studies.replicate import Estimator, Replicates, stack

_RESAMPLES = 400
_MIN_TIMINGS = 3


class Interval(NamedTuple):
    """An estimate and its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} ({self.low:.3g}, {self.high:.3g})"


class Row(NamedTuple):
    """One estimator's line of the table.

    Attributes:
        error: Its variance or mean squared error; for a vector, the mean over components.
        seconds: The time of a run, without compilation.
        gain: The baseline's error over this one; for a vector, the median over components.
        time_gain: The gain at equal time, if the baseline's error falls as 1 / time, as SMC's does.
    """

    error: Interval
    seconds: Interval
    gain: Interval
    time_gain: Interval


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`. It prints as a table. Its dicts are by estimator name.

    Attributes:
        rows: The table.
        estimates: The results of all runs.
        errors: The error of each component.
        gains: The gain of each component.
        baseline: The name of the estimator that gains are measured against.
        measure: "variance" or "mse".

    Example:
        >>> estimators = {"normal": jax.random.normal, "uniform": jax.random.uniform}
        >>> found = compare(jax.random.key(0), estimators, 1000, progress=False)
        >>> found.baseline, found.estimates["uniform"].shape
        ('normal', (1000,))
    """

    rows: dict[str, Row]
    estimates: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    gains: dict[str, np.ndarray]
    baseline: str
    measure: str

    def __repr__(self) -> str:
        lines = [["", self.measure, "seconds a run", "gain", "gain at equal time"]]
        lines += [[name, *map(str, row)] for name, row in self.rows.items()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        rows = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join(abridged(rows, "`to_dataframe()`"))

    def to_dataframe(self) -> DataFrame:
        """Return the table as a pandas DataFrame, with `_low` and `_high` columns."""
        names = [f + end for f in (self.measure, *Row._fields[1:]) for end in ("", "_low", "_high")]
        table = [np.ravel(row) for row in self.rows.values()]
        return import_extra("pandas", "plots").DataFrame(table, list(self.rows), names)


def _errors(estimates: np.ndarray, truth: Any, counts: np.ndarray) -> np.ndarray:
    """Return each component's error, for each row of resampling counts."""
    n_runs = len(estimates)
    centred = (estimates - (estimates.mean(axis=0) if truth is None else truth)).reshape(n_runs, -1)
    squares = counts @ centred**2 / n_runs
    if truth is not None:
        return squares
    return np.maximum(squares - (counts @ centred / n_runs) ** 2, 0) * n_runs / (n_runs - 1)


def _counts(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return the sample itself, and then bootstrap resamples, as rows of counts."""
    return np.vstack([np.ones(n), rng.multinomial(n, np.full(n, 1 / n), _RESAMPLES)])


def _interval(values: np.ndarray) -> Interval:
    """Return the first value, with the spread of the others about their median laid around it."""
    low, middle, high = np.quantile(values[1:], [0.025, 0.5, 0.975], method="nearest")
    shift = values[0] / middle if 0 < middle < np.inf else 1
    return Interval(float(values[0]), float(low * shift), float(high * shift))


def _median_gain(gains: np.ndarray) -> np.ndarray:
    defined = ~np.isnan(gains).all(axis=1)
    return np.where(defined, np.nanmedian(np.where(defined[:, None], gains, 1), axis=1), np.nan)


def _measure(
    name: str, key: Array, runner: Replicates, truth: Any, driver: Driver
) -> tuple[np.ndarray, np.ndarray]:
    first = runner.warm_up()
    if not isinstance(first, np.ndarray):
        raise TypeError(f"estimator {name!r} must return one array, got {type(first).__name__}")
    if truth is not None and truth.shape not in ((), first.shape[1:]):
        raise ValueError(f"truth has shape {truth.shape}, but {name!r} returns {first.shape[1:]}")
    chunks, times = map(list, zip(*driver.run(runner.chunks(key), None), strict=True))
    if driver.interrupted:  # a part of a comparison tells nothing
        raise KeyboardInterrupt
    while len(times) < _MIN_TIMINGS:
        times += [seconds for _, seconds in next(runner.chunks(key))[0]]
    estimates = stack(chunks).astype(float)
    if n_bad := np.sum(~np.isfinite(estimates).reshape(len(estimates), -1).all(axis=1)):
        warn(f"{n_bad} runs of {name!r} were not finite")
    return estimates, np.array(times)


def compare(
    key: Array,
    estimators: Mapping[str, Estimator],
    n_runs: int = 100,
    *,
    truth: ArrayLike | None = None,
    baseline: str | None = None,
    memory_budget: int | None = None,
    devices: Devices | None = None,
    progress: bool = True,
) -> Comparison:
    """Measure the error and the time of several estimators of the same quantity.

    Args:
        key: A JAX key.
        estimators: Functions from a key to a number or an array, by name. Give them the same
            number of particles, and `gain` is the gain at equal N.
        n_runs: The runs of each.
        truth: The exact value, for mean squared errors in place of variances.
        baseline: The name to measure gains against; the first by default.
        memory_budget: As for `replicate`.
        devices: The devices to use; by default all, or all the cores of a CPU.
        progress: Whether to show a progress bar.

    Returns:
        A `Comparison`.

    Example:
        >>> estimators = {"normal": jax.random.normal, "uniform": jax.random.uniform}
        >>> found = compare(jax.random.key(0), estimators, 1000, progress=False)
        >>> bool(10 < found.gains["uniform"] < 14)  # the ratio of the variances is 12
        True
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError("estimators must be a dict from names to functions of a key")
    baseline = next(iter(estimators)) if baseline is None else baseline
    check_option("baseline", baseline, estimators)
    n_runs = check_count("n_runs", n_runs, minimum=2)
    exact = None if truth is None else np.asarray(truth, float)
    keys, rng = jax.random.split(as_key(key), len(estimators)), np.random.default_rng(0)
    runners = {
        name: Replicates(fn, n_runs, None, memory_budget, devices)
        for name, fn in estimators.items()
    }
    estimates, errors, seconds = {}, {}, {}
    with Driver(progress, n_runs * len(runners), "run") as driver, np.errstate(all="ignore"):
        for own_key, (name, runner) in zip(keys, runners.items(), strict=True):
            estimates[name], times = _measure(name, own_key, runner, exact, driver)
            shapes = {n: x.shape[1:] for n, x in estimates.items()}
            if len(set(shapes.values())) > 1:
                raise ValueError(f"the estimators must return the same shape, got {shapes}")
            errors[name] = _errors(estimates[name], exact, _counts(rng, n_runs))
            seconds[name] = _counts(rng, len(times)) @ times / len(times)
        gains, rows = {name: errors[baseline] / error for name, error in errors.items()}, {}
        for name, error in errors.items():
            gain = _median_gain(gains[name])
            time_gain = gain * seconds[baseline] / seconds[name]
            columns = error.mean(axis=1), seconds[name], gain, time_gain
            rows[name] = Row(*map(_interval, columns))
    shape = estimates[baseline].shape[1:]
    errors, gains = ({name: x[0].reshape(shape) for name, x in d.items()} for d in (errors, gains))
    measure = "variance" if truth is None else "mse"
    return Comparison(rows, estimates, errors, gains, baseline, measure)
