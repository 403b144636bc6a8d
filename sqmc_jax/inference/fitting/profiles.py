"""Profile likelihoods: the fit again, with one parameter held at each of some values."""

from os import PathLike
from typing import Any

import numpy as np
import optax
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import Devices, Numbers
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.sources import made_from
from sqmc_jax.data.aliases import Bounds, DataLike, Prior, Starts
from sqmc_jax.dist.composite import Joint
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import named_params
from sqmc_jax.inference.fitting.estimate import Call, tell
from sqmc_jax.inference.fitting.problem import (
    pose,
)
from sqmc_jax.inference.fitting.profiler import Axis, Profiler
from sqmc_jax.inference.fitting.result import Profile
from sqmc_jax.inference.fitting.search import Fit
from sqmc_jax.inference.identity import digest


def _with_name(model: Model, name: Any, bounds: Any, prior: Any) -> Any:
    """Return the bounds, with the profiled parameter among those that move."""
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
    data: DataLike,
    n_particles: int,
    name: str,
    values: Numbers | None = None,
    level: float = 0.95,
    *,
    bounds: Bounds | None = None,
    prior: Prior | None = None,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    n_steps: int | None = None,
    starts: Starts | None = None,
    n_starts: int | None = None,
    max_particles: int | None = None,
    filter: FilterLike = sqmc,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
) -> Profile:
    """Fit the model, and then again with one parameter held at each of some values.

    Each point starts from its neighbour. Ctrl-C returns the points so far.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        n_particles: N.
        name: A parameter, or one number in it, such as "beta[0]" or "rates.birth".
        values: Where to hold it. By default, at about a dozen values that span the interval.
        level: The confidence level of the interval.
        bounds: As for `fit`.
        prior: As for `fit`.
        method: As for `fit`.
        optimizer: As for `fit`.
        n_steps: As for `fit`.
        starts: As for `fit`.
        n_starts: As for `fit`.
        max_particles: As for `fit`.
        filter: `sqmc`, `smc` or a `Filter`.
        devices: The devices to use; by default all, or all the cores of a CPU.
        progress: Whether to show a progress bar.
        checkpoint: As for `fit`.

    Returns:
        A `Profile`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> bounds = {"noise_variance": (0, None)}
        >>> found = profile(key, model, flow, 64, "noise_variance", bounds=bounds)
        >>> bool(found.interval[0] < 15099 < found.interval[1])
        True
    """
    problem = pose(model, data, n_particles, _with_name(model, name, bounds, prior), prior, filter)
    call = Call.of(key, problem, starts, n_starts, max_particles, method, optimizer, n_steps)
    if not checks.is_concrete((call[:3], values, level)):
        raise TypeError("profile cannot run under jit or vmap")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    if values is not None:
        values = np.asarray(values, float)
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ValueError(f"values must be a list of finite numbers, got {values}")
    axis = Axis(problem, name, np.asarray(call.positions[0]))
    for value in () if values is None else values:  # what is wrong is refused before the fit
        axis.place_of(value)
    profiler = Profiler(name, values, level)

    def work(search: Fit) -> None:
        search.run(*call.steps, assess=True)
        profiler.trace(search)

    options = {"name": name, "values": digest(values), "level": repr(level)}
    search, interrupted = call.carry_out("profile", work, devices, progress, checkpoint, **options)
    found = profiler.result(search, interrupted)
    if not interrupted:
        tell(search, found.fit, call.steps[2])
    return made_from(found, model, data)
