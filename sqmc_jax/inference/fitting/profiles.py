"""Profile likelihoods: the fit again, with one parameter held at each of some values."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import optimize, stats

from sqmc_jax._support import checks
from sqmc_jax._support.checks import warn
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.devices import check_devices
from sqmc_jax._support.driver import Driver
from sqmc_jax.data.frames import components, joined
from sqmc_jax.dist.composite import Joint
from sqmc_jax.filtering.filters import FilterFunction, sqmc
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.fitting.estimate import QUIET_SECONDS, check_steps, tell
from sqmc_jax.inference.fitting.intervals import interval_of
from sqmc_jax.inference.fitting.newton import FAIR, ROUGH, Climber
from sqmc_jax.inference.fitting.problem import Problem, flat_and_slopes, pose, values_at
from sqmc_jax.inference.fitting.quadratic import height_of, noise_of, sd_of
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.fitting.search import Fit
from sqmc_jax.inference.fitting.surface import Request, Search
from sqmc_jax.inference.target.parameters import named_params

_N_RUNS = 128  # for the height of each point
_SPACING = 0.45  # of our own grid, in standard errors
_MAX_POINTS = 14  # on each side


@dataclasses.dataclass(frozen=True)
class Profile:
    """The highest log-likelihood at each value of one parameter.

    Attributes:
        name: The parameter.
        values: Its values.
        log_likelihood: The profile at each, plus the log-prior if there is one.
        log_likelihood_error: The Monte Carlo standard error of each.
        params: By name, the fitted parameters at each, with the values on the first axis.
        interval: `(low, high)`. An end that the data do not limit is that of the parameter's range,
            and one that lies beyond the given `values` is NaN.
        level: Its confidence level.
        cutoff: The height of the profile at its ends.
        fit: The fit with no parameter held.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    params: dict[str, Any]
    interval: tuple[float, float]
    level: float
    cutoff: float
    fit: FitResult

    def to_frame(self) -> Any:
        """Give a DataFrame with a row for each value."""
        columns = {name: getattr(self, name) for name in ("log_likelihood", "log_likelihood_error")}
        pandas = checks.import_extra("pandas", "plots")
        return pandas.DataFrame(
            joined(components(self.params, 1).items(), columns.items())
        ).set_index(self.name)


class _Top(NamedTuple):
    """The best point with one coordinate held, its height, and whether the climb arrived."""

    point: np.ndarray
    height: float
    error: float
    arrived: bool


class _Axis:
    """The one coordinate that moves a named number."""

    def __init__(self, problem: Problem, name: str, point: np.ndarray) -> None:
        names = list(components(values_at(problem, point)))
        if name not in names:
            raise ValueError(f"name must be one number among the parameters, {names}; got {name!r}")
        self._problem, self._row, self._point = problem, names.index(name), point
        (moving,) = np.nonzero(flat_and_slopes(problem, 0.1 + 0 * point)[1][self._row])
        if len(moving) != 1:
            raise ValueError(
                f"{name!r} cannot be held alone, as its range depends on other parameters"
            )
        self.coordinate = int(moving[0])

    def value_at(self, place: float) -> float:
        """Give the parameter for a value of the coordinate."""
        point = np.where(np.arange(len(self._point)) == self.coordinate, place, self._point)
        return float(flat_and_slopes(self._problem, point)[0][self._row])

    def end(self, side: int, bounded: bool) -> float:
        """Give an end of the parameter's range."""
        return self.value_at(side * 1e4) if bounded else side * np.inf

    def place_of(self, value: float, bounded: bool) -> float:
        """Undo `value_at`."""
        low, high = sorted(self.end(side, bounded) for side in (-1, 1))
        if not low < value < high:
            raise ValueError(
                f"values must lie strictly between {low:g} and {high:g}, got {value:g}"
            )
        return optimize.brentq(lambda z: self.value_at(z) - value, -80, 80) if bounded else value


def _height(climber: Climber, arrived: bool) -> Search[_Top]:
    runs = (yield Request(climber.point[None], climber.seeds(8)))[0]
    if sd_of(runs) > 0.02:
        runs = (yield Request(climber.point[None], climber.seeds(_N_RUNS)))[0]
    height = float(height_of(runs))
    return _Top(climber.point, height, noise_of(height, sd_of(runs), len(runs)), arrived)


def _walk_out(
    best: Climber, top: _Top, k: int, side: int, places: Sequence[float] | None, depth: float
) -> Search[list[_Top]]:
    """Go out from the top on one side: through `places`, or until the profile is `depth` down."""
    climber, tops = best.moved_to(best.point), [top]
    climber.hold(k)
    edge, most = best.edges.get(k), 3.0 if best.bounded[k] else np.inf
    step = min(2 * _SPACING * np.linalg.norm(best.steps()[:, k]) or best.scales[k], most / 3)
    if places is None and edge is not None and edge.side in (0, side):
        return []
    if edge is not None and edge.inside is not None:
        step = max(abs(edge.inside - top.point[k]) - 1.5, 0.5) if best.bounded[k] else step
    for place in [None] * _MAX_POINTS if places is None else places:
        last, before = tops[-1].point, tops[max(len(tops) - 2, 0)].point
        held = np.arange(len(last)) == k
        place = last[k] + side * step if place is None else place
        # Start from the better of the last point and the line through the last two.
        share = np.clip((place - last[k]) / ((last[k] - before[k]) or np.inf), 0, 2)
        guesses = np.where(held, place, [last, last + share * (last - before)])
        climber.point = guesses[np.argmax(height_of((yield Request(guesses, best.seeds(4)))))]
        arrived = not climber.free.any() and not climber.edges
        if not arrived:
            yield from climber.climb(ROUGH)
            arrived = yield from climber.climb(FAIR, 10)
        tops.append((yield from _height(climber, arrived)))
        was, now = (np.sqrt(2 * max(top.height - x.height, 0)) for x in tops[-2:])
        if places is None and now**2 / 2 > depth + 3 * min(tops[-1].error, 1):
            break
        step = min(min(step, most) * np.clip(_SPACING / max(now - was, 1e-3), 0.3, 2), most)
    return tops[1:]


def _with_name(model: Model, name: Any, bounds: Any, prior: Any) -> Any:
    """Give the bounds, with the profiled parameter among those that move."""
    if not isinstance(name, str):
        raise TypeError(f"name must be a parameter's name, got {name!r}")
    if bounds is None and prior is None:
        return None
    laws = prior._parts if isinstance(prior, Joint) else prior or {}
    known = named_params(model)
    roots = [key for key in known if name == key or name.startswith((f"{key}[", f"{key}."))]
    return {root: (None, None) for root in roots if root not in laws} | dict(bounds or {})


@standard_promotion
def profile(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    name: str,
    values: Any = None,
    level: float = 0.95,
    *,
    bounds: Mapping[str, Any] | None = None,
    prior: Mapping[str, Any] | Joint | None = None,
    method: str = "auto",
    optimizer: Any = None,
    n_steps: int | None = None,
    starts: Mapping[str, Any] | None = None,
    filter: FilterFunction = sqmc,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Profile:
    """Fit the model, and then again with one parameter held at each of some values.

    The other arguments are those of `fit`. They set the first fit, from which each point is then
    climbed to by Newton's method.

    Args:
        name: A parameter, or one number in it, such as "beta[0]" or "rates.birth".
        values: Where to hold it. By default, at about a dozen values that span the interval.
        level: The confidence level of the interval.

    Returns:
        A `Profile`.
    """
    key = checks.as_key(key)
    problem = pose(model, data, n_particles, _with_name(model, name, bounds, prior), prior, filter)
    steps = check_steps(method, optimizer, n_steps)
    positions = problem.space.starts(model, starts, None)
    if not checks.is_concrete((key, problem, positions, values, level)):
        raise TypeError("profile cannot run under jit or vmap")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    if values is not None:
        values = np.asarray(values, float)
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ValueError(f"values must be a list of finite numbers, got {values}")
    _Axis(problem, name, np.asarray(positions[0]))  # a wrong name is refused before the fit
    with Driver(progress, None, " runs", QUIET_SECONDS) as driver:
        search = Fit(key, problem, positions, check_devices(devices), driver)
        search.run(*steps, assess=True)
        tell(search, fitted := search.result(False), steps[2])
        surface, best = search.surface, search.best
        surface.sharpen(best.point, best.steps(), eager=True)
        axis = _Axis(surface.problem, name, best.point)
        k, bounded = axis.coordinate, best.bounded[axis.coordinate]
        (top,) = surface.follow(_height(best, True))
        if not np.isfinite(top.height):
            raise ValueError("there is no profile, as the filter fails wherever the fit went")
        places, sides = None, list[Any]([None, None])
        if values is not None:
            places = np.array([axis.place_of(value, bounded) for value in values])
            ordered = np.unique(places)
            sides = [ordered[ordered < top.point[k]][::-1], ordered[ordered >= top.point[k]]]
        depth = stats.chi2.ppf(level, 1) / 2 + 0.7
        ways = zip((-1, 1), sides, strict=True)
        below, above = surface.follow(*(_walk_out(best, top, k, *way, depth) for way in ways))
    tops = [*below[::-1], top, *above]
    return _summed_up(surface.problem, axis, bounded, name, level, tops, values, places, fitted)


def _summed_up(
    problem: Problem,
    axis: _Axis,
    bounded: bool,
    name: str,
    level: float,
    tops: list[_Top],
    values: np.ndarray | None,
    places: np.ndarray | None,
    fitted: FitResult,
) -> Profile:
    points, heights, errors, arrived = map(np.array, zip(*tops, strict=True))
    z = points[:, axis.coordinate]
    distinct = np.unique(z, return_index=True)[1]
    ends, cutoff = interval_of(z[distinct], heights[distinct], errors[distinct], level)
    beyond = [axis.end(side, bounded) if values is None else np.nan for side in (-1, 1)]
    interval = [axis.value_at(z) if np.isfinite(z) else beyond[k] for k, z in enumerate(ends)]
    if axis.end(-1, bounded) > axis.end(1, bounded):
        interval.reverse()
    if np.isnan(interval).any():
        warn(f"the interval for {name!r} reaches beyond the values given: widen them", UserWarning)
    if not arrived.all() or not np.isfinite(heights).all():
        warn(
            "the profile has not converged at every value, so it may be too low there", UserWarning
        )
    if places is None:
        values = np.array([axis.value_at(place) for place in z])
        order = np.argsort(values)
        values = values[order]
    else:
        order = np.searchsorted(z, places, side="right") - 1
    params = jax.tree.map(np.asarray, dict(values_at(problem, points[order])))
    assert values is not None
    by_value = values, heights[order], errors[order], params
    return Profile(name, *by_value, (interval[0], interval[1]), level, float(cutoff), fitted)
