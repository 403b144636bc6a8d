"""`fit`: its arguments, and what it tells the user."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.checks import warn
from sqmc_jax._support.compiling import compiled, standard_promotion
from sqmc_jax._support.devices import check_devices
from sqmc_jax._support.driver import Driver
from sqmc_jax.dist.composite import Joint
from sqmc_jax.filtering.filters import FilterFunction, sqmc
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.fitting import walks
from sqmc_jax.inference.fitting.problem import Problem, pose, values_at
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.fitting.search import N_RUNS_AFTER_STEPS, Fit

_N_STEPS = 200
QUIET_SECONDS = 3  # before a progress bar shows


@compiled(3, 4)
def _traced_fit(
    key: Array, problem: Problem, starts: Array, optimizer: Any, n_steps: int
) -> FitResult:
    def log_likelihood(key: Array, point: Array) -> Array:
        return problem.run(key, problem.values(point)).log_likelihood

    key, last = jax.random.split(key)
    course = walks.walk_traced(key, problem, walks.Optimizer(optimizer), starts, n_steps)
    ends, at_ends = walks.ends_of(course), jax.vmap(jax.vmap(log_likelihood, (0, None)), (None, 0))
    finals = at_ends(jax.random.split(last, N_RUNS_AFTER_STEPS), ends)
    best = jnp.nanargmax(finals.mean(axis=1) + jax.vmap(problem.log_prior)(ends))
    return FitResult(
        model=problem.model_at(ends[best]),
        log_likelihood=finals[best].mean(),
        trace=dict(values_at(problem, course.points)),
        objective=course.objective,
        best_start=best,
        n_skipped=jnp.sum(~course.good, axis=1),
        log_likelihood_error=finals[best].std(ddof=1) / N_RUNS_AFTER_STEPS**0.5,
        _n_free=starts.shape[1],
    )


def check_steps(method: str, optimizer: Any, n_steps: Any) -> tuple[str, Any, int | None]:
    """Give the method, the optimiser and the steps, of which there are None to converge."""
    checks.check_option("method", method, ("auto", "gradient", "iterated"))
    if optimizer is None and n_steps is None:
        return method, None, None
    n_steps = checks.check_count("n_steps", _N_STEPS if n_steps is None else n_steps)
    if optimizer is None:
        return method, walks.adam(n_steps), n_steps
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.05), got {optimizer!r}"
        )
    if method == "iterated":
        raise ValueError("optimizer has no effect with method='iterated'")
    return "gradient", optimizer, n_steps


def tell(search: Fit, result: FitResult, n_steps: int | None) -> None:
    """Warn of whatever kept a fit from converging."""
    if result.interrupted:
        warn("fit was interrupted, and gives the best point so far", UserWarning)
        return
    skipped = int(result.n_skipped[result.best_start])
    if n_steps is not None and result.method == "gradient":
        if skipped == n_steps:
            raise ValueError(
                "no step had a finite likelihood and gradient: try another start, bounds or a "
                "lower rate"
            )
        if skipped > n_steps // 10:
            warn(f"{skipped} of {n_steps} steps were not finite: set bounds or a lower rate")
    if search.verdict and search.verdict.fault:
        advice = "Try other starts, more particles, or bounds for the parameters that have a range"
        if n_steps is not None:
            advice = "Leave out n_steps and optimizer to run until it does, or take more steps"
        warn(f"fit has not converged: {search.verdict.fault}. {advice}", UserWarning)


@standard_promotion
def fit(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    bounds: Mapping[str, Any] | None = None,
    prior: Mapping[str, Any] | Joint | None = None,
    method: str = "auto",
    optimizer: Any = None,
    n_steps: int | None = None,
    starts: Mapping[str, Any] | None = None,
    filter: FilterFunction = sqmc,
    assess: bool = True,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> FitResult:
    """Maximise the likelihood, or with a prior the posterior density.

    It runs until the gain that is left is below the Monte Carlo error, or warns that it has not.
    The parameters named in `bounds` or `prior` move; with neither, all do. The first arguments are
    those of `sqmc`. Ctrl-C returns the best point so far.

    Args:
        bounds: `(low, high)` by parameter name, with None for no bound.
        prior: Distributions by parameter name. The mode is that of the parameters' own scale.
        method: How to get near the maximum: by "gradient", or by "iterated" filtering (IF2). "auto"
            takes gradients where they are valid.
        optimizer: Any Optax optimiser, to take `n_steps` gradient steps with and then stop. If only
            `n_steps` is given it is Adam, at a rate that falls from 0.1.
        n_steps: So many gradient steps or passes of IF2, and no more; 200 if only `optimizer` is
            given. The estimate is the mean of the last fifth.
        starts: Starting values by name, with several starts on the first axis, which run as one
            batch. By default the model's params are the one start.
        filter: `sqmc`, `smc`, or a `functools.partial` of one.
        assess: Whether to judge convergence and find the standard errors, which takes some
            thousands of runs.
        devices: The devices to use; all by default.
        progress: Whether to show a progress bar in a long fit.

    Returns:
        A `FitResult`. Under `jit` or `vmap` only gradient steps can be taken, 200 by default, and
        nothing is assessed.
    """
    key, problem = checks.as_key(key), pose(model, data, n_particles, bounds, prior, filter)
    method, optimizer, n_steps = check_steps(method, optimizer, n_steps)
    positions = problem.space.starts(model, starts, None)
    assess = checks.check_flag("assess", assess)
    if not checks.is_concrete((key, problem, positions, values_at(problem, positions))):
        if method == "iterated":
            raise TypeError("method='iterated' cannot run under jit or vmap")
        if n_steps is None:
            message = f"fit takes {_N_STEPS} steps and cannot tell if it converged"
            warn(f"under jit or vmap, {message}", UserWarning)
        n_steps = n_steps or _N_STEPS
        return _traced_fit(key, problem, positions, optimizer or walks.adam(n_steps), n_steps)
    with Driver(progress, None, " runs", QUIET_SECONDS) as driver:
        search = Fit(key, problem, positions, check_devices(devices), driver)
        with driver.stoppable():
            search.run(method, optimizer, n_steps, assess)
    result = search.result(driver.interrupted)
    tell(search, result, n_steps)
    return result
