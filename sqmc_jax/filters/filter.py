"""A particle filter as an object: its points, and how and when it resamples."""

import abc
import contextlib
import contextvars
import dataclasses
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.sources import made_from
from sqmc_jax.filtering.ancestors import Inversion, Ordering, Resampler, Resampling
from sqmc_jax.filtering.points import GivenPoints, PointFunction, Shuffled
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filtering.randomness import PointSet, random_points, sobol_points
from sqmc_jax.filtering.record import Estimates, Recording
from sqmc_jax.filtering.recorder import Recorder
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.forms.feynman_kac import Function, Model
from sqmc_jax.kernels.resampling import SCHEMES
from sqmc_jax.panels.dataset import as_dataset
from sqmc_jax.results import FilterResult, FilterState


class BaseFilter(abc.ABC):
    """What the algorithms need of their `filter` argument."""

    _skips_padding: ClassVar[bool] = False  # whether it is known to

    @abc.abstractmethod
    def __call__(
        self,
        key: Any,
        model: Model,
        data: Any,
        n_particles: int,
        *,
        record: Recording | None = None,
        state: FilterState | None = None,
    ) -> FilterResult:
        """Filter the data."""

    @abc.abstractmethod
    def _estimate(self, key: Any, model: Model, data: Any, n_particles: int) -> FilterResult:
        """Filter for the likelihood and the last state alone."""

    @abc.abstractmethod
    def _scan_for(self, model: Model, data: Any, n_particles: int) -> Scan:
        """Return the scan that it would run, with the model's proposal and no recording."""

    @abc.abstractmethod
    def _points_for(self, model: Model, data: Any, n_particles: int) -> PointSet:
        """Return the points for paths that are never resampled."""

    @abc.abstractmethod
    def _identity(self, model: Model, data: Any, n_particles: int) -> tuple[str, str]:
        """Return its name and its settings, as a checkpoint stores them."""


class Call(NamedTuple):
    """Some arguments with which a `Filter` was called."""

    filter: "Filter"
    model: Model
    n_particles: int


_observer: contextvars.ContextVar[Callable[[Call], None]] = contextvars.ContextVar(
    "observer of filters", default=lambda call: None
)


@contextlib.contextmanager
def observing(observer: Callable[[Call], None]) -> Iterator[None]:
    """Tell a function of each call of a `Filter`, before that runs."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def _check_threshold(ess_threshold: Any) -> float:
    if not checks.is_concrete(ess_threshold) or not isinstance(ess_threshold, numbers.Real | Array):
        raise TypeError(f"ess_threshold must be a number that is not traced, got {ess_threshold!r}")
    if not 0 <= float(ess_threshold) <= 1:
        raise ValueError(f"ess_threshold is a fraction between 0 and 1, got {ess_threshold}")
    return float(ess_threshold)


def _recording(summary: Any, quantiles: Any, history: Any, record: Any) -> Recording:
    if isinstance(history, Recording):  # see `FunctionFilter`
        return history
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function of the state, got {summary!r}")
    if not isinstance(record, Recorder | Recording | None):
        raise TypeError(f"record must be a Recorder(init, update), got {type(record).__name__}")
    levels, history = checks.check_levels(quantiles), checks.check_flag("history", history)
    estimates = Estimates(summary, levels, history)
    return estimates if record is None else record._beside(estimates)


@dataclasses.dataclass(frozen=True)
class Filter(BaseFilter):
    """A particle filter of your own choice. Call it as `sqmc`, or pass it as any `filter`.

    `Filter()` is `sqmc`, and `Filter("random", "systematic", 0.5)` is `smc`.

    Args:
        points: "sobol", "random", or a JAX function `(key, n, dim)` that returns n points in the
            unit cube, of shape (n, dim). The likelihood is unbiased if a point that is picked
            at random is uniform over the keys, as one of a randomly shifted lattice is.
        resampling: With "hilbert" the particles are ordered along the Hilbert curve, and each
            point's first coordinate picks its ancestor. "multinomial", "stratified", "systematic"
            and "residual" pick the ancestors by themselves, and deal the points out at random.
        ess_threshold: Resample when the effective sample size is below this fraction of the
            particles: 1 for every step, 0 for never.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> def lattice(key, n, dim):
        ...     steps = jax.numpy.array([pow(433, k, n) for k in range(dim)])
        ...     points = jax.numpy.arange(n)[:, None] * steps % n / n
        ...     return (points + jax.random.uniform(key, (dim,))) % 1
        >>> result = Filter(lattice)(jax.random.key(0), models.local_level(), datasets.nile(), 1024)
        >>> round(float(result.log_likelihood))
        -642

    References:
        Gerber and Chopin (2015), Sequential quasi Monte Carlo, Algorithm 2.
    """

    points: str | PointFunction = "sobol"
    resampling: str = "hilbert"
    ess_threshold: float = 1.0
    _name: str = dataclasses.field(default="Filter", init=False, repr=False, compare=False)
    _skips_padding = True

    def __post_init__(self) -> None:
        if not callable(self.points) and not (
            isinstance(self.points, str) and self.points in ("sobol", "random")
        ):
            raise ValueError(
                f"points must be 'sobol', 'random' or a function (key, n, dim), got {self.points!r}"
            )
        checks.check_option("resampling", self.resampling, SCHEMES)
        object.__setattr__(self, "ess_threshold", _check_threshold(self.ess_threshold))

    def __call__(
        self,
        key: Any,
        model: Model,
        data: Any,
        n_particles: int,
        *,
        summary: Function | None = None,
        quantiles: Sequence[float] | None = None,
        history: bool = False,
        record: Recorder | Recording | None = None,
        state: FilterState | None = None,
    ) -> FilterResult:
        """Filter the data. The arguments and the result are those of `sqmc`."""
        n = checks.check_count("n_particles", n_particles, maximum=checks.MAX_PARTICLES)
        scan = Scan(n, *self._parts(), _recording(summary, quantiles, history, record))
        _observer.get()(Call(self, model, n))
        return made_from(as_dataset(data).filter(scan, key, model, state), model, data)

    def _parts(self) -> tuple[PointSet, Resampler]:
        by_scheme = Resampling(self.resampling, self.ess_threshold)
        if self.points == "random":
            return random_points, by_scheme
        points, along_curve = (
            (GivenPoints(self.points), Inversion)
            if callable(self.points)
            else (sobol_points, Ordering)
        )
        if self.resampling == "hilbert":
            return points, along_curve(self.ess_threshold)
        return Shuffled(points), by_scheme

    def _estimate(self, key: Any, model: Model, data: Any, n_particles: int) -> FilterResult:
        return self(key, model, data, n_particles, record=Recording())

    def _scan_for(self, model: Model, data: Any, n_particles: int) -> Scan:
        return Scan(n_particles, *self._parts(), Recording(), proposal_of(model))

    def _points_for(self, model: Model, data: Any, n_particles: int) -> PointSet:
        if callable(self.points):
            return Shuffled(GivenPoints(self.points))
        return sobol_points if self.points == "sobol" else random_points

    def _identity(self, model: Model, data: Any, n_particles: int) -> tuple[str, str]:
        settings: tuple[Any, ...] = self.resampling, self.ess_threshold
        if callable(self.points):
            kind = f"points that begin {GivenPoints(self.points).sample(n_particles)}"
        elif self.points == "random":
            kind = "smc"
        else:
            kind, settings = "sqmc", settings[self.resampling == "hilbert" :]
        return self._name, f"{kind}, {n_particles}, {settings}"
