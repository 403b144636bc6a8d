"""`fit`: its arguments, and what it tells the user."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import Devices
from sqmc_jax._support.checkpoint import Journal, StaleJournalError
from sqmc_jax._support.checks import warn
from sqmc_jax._support.compiling import compiled, standard_promotion
from sqmc_jax._support.devices import workers
from sqmc_jax._support.driver import Driver
from sqmc_jax._support.sources import made_from
from sqmc_jax.data.aliases import Bounds, DataLike, Prior, Starts
from sqmc_jax.data.frames import components
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.fitting import walks
from sqmc_jax.inference.fitting.problem import Problem, pose, values_at
from sqmc_jax.inference.fitting.report import result_of
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.fitting.search import SEARCH, Fit
from sqmc_jax.inference.identity import open_checkpoint
from sqmc_jax.inference.optimiser.objective import ENOUGH_RUNS, estimate_of
from sqmc_jax.inference.optimiser.ties import TIES
from sqmc_jax.inference.target.starts import positions_of

_N_STEPS = 200
_MOST_SKIPPED = 0.1  # of a walk's steps, without a warning
_QUIET_SECONDS = 3  # before a progress bar shows
_CUTOFF = 1.92  # the fall of a log-likelihood within a 95% interval
_MOST_GROWTH = 64  # of N, unless the user says


@compiled(3, 4)
def _traced_fit(
    key: Array, problem: Problem, starts: Array, optimizer: Any, n_steps: int
) -> FitResult:
    def log_likelihood(key: Array, point: Array) -> Array:
        return problem.likelihood.log_estimate(key, problem.values(point))

    key, last = jax.random.split(key)
    course = walks.walk_traced(key, problem, walks.Optimizer(optimizer), starts, n_steps)
    ends, seeds = (
        walks.ends_of(course),
        jax.random.key_data(jax.random.split(last, SEARCH.n_final_runs)),
    )
    at_ends = jax.vmap(log_likelihood, (None, 0))
    finals = jax.lax.map(lambda seed: at_ends(as_threefry(seed), ends), seeds[:, :2]).T
    best = jnp.nanargmax(finals[:, :ENOUGH_RUNS].mean(axis=1) + jax.vmap(problem.log_prior)(ends))
    values, errors = jax.vmap(partial(estimate_of, xp=jnp))(finals)
    return FitResult(
        model=problem.model_at(ends[best]),
        log_likelihood=values[best],
        trace=dict(values_at(problem, course.points)),
        objective=course.objective,
        best_start=best,
        n_skipped=jnp.sum(~course.good, axis=1),
        log_likelihood_error=errors[best],
        n_particles=problem.likelihood.n_particles,
        _n_free=starts.shape[1],
        _ends=(dict(values_at(problem, ends)), values),
    )


def _check_steps(method: str, optimizer: Any, n_steps: Any) -> tuple[str, Any, int | None]:
    """Return the method, the optimiser and the steps, of which there are None to converge."""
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


class Call(NamedTuple):
    """The checked arguments that `fit` and `profile` share."""

    key: Array
    problem: Problem
    positions: Array
    steps: tuple[str, Any, int | None]
    max_particles: int

    @classmethod
    def of(
        cls, key: Any, problem: Problem, starts: Any, n_starts: Any, most: Any, *steps: Any
    ) -> "Call":
        key, n = checks.as_key(key), problem.likelihood.n_particles
        if n_starts not in (None, 1) and not starts:
            raise ValueError(
                "n_starts needs laws to draw from, as in starts={'rate': dist.Uniform()}"
            )
        own = jax.random.fold_in(key, 2**20)
        positions = positions_of(
            own, problem.space, problem.likelihood.model, starts, n_starts, "n_starts"
        )
        most = min(_MOST_GROWTH * n, checks.MAX_PARTICLES) if most is None else most
        most = checks.check_count("max_particles", most, minimum=n, maximum=checks.MAX_PARTICLES)
        return cls(key, problem, positions, _check_steps(*steps), most)

    def carry_out(
        self,
        kind: str,
        work: Callable[[Fit], None],
        devices: Any,
        progress: bool,
        path: Any,
        **options: Any,
    ) -> tuple[Fit, bool]:
        """Let some work take a `Fit` on. Return that, and whether Ctrl-C ended it."""
        key, problem, positions, (method, optimizer, n_steps), most = self
        devices, checkpoint = workers(devices), None
        if path is not None:
            options |= {"method": method, "n_steps": str(n_steps), "max_particles": str(most)}
            options |= {
                "starts": np.ravel(positions).tolist(),
                "optimizer": walks.first_steps(optimizer),
            }
            checkpoint = open_checkpoint(
                path, kind, key, problem.likelihood, problem.space, **options
            )
        journal = Journal(checkpoint)
        reached = journal.notes.get("points")
        with Driver(progress, None, " runs", _QUIET_SECONDS, checkpoint) as driver:
            while True:
                (starts,) = journal.notes.setdefault("starts", [np.asarray(positions)])
                search = Fit(key, problem.padded(), starts, most, devices, driver, journal)
                try:
                    with driver.stoppable():
                        work(search)
                    return search, driver.interrupted
                except StaleJournalError:  # go on from the points that it had reached
                    journal.clear()
                    journal.notes["starts"] = reached if reached and not n_steps else [starts]


def _tell_of_other_ends(search: Fit, result: FitResult) -> None:
    """Warn if a start ended about as high as the best, at a point that the errors rule out."""
    ends = np.column_stack([*components(result._ends[0], 1).values()])
    best, errors = ends[int(result.best_start)], result._errors()
    for k, other in enumerate(search.optimisers):
        distances = np.nan_to_num(np.abs(ends[k] - best) / np.where(errors > 0, errors, np.nan))
        is_high = other.has_arrived and other.value > search.best.value - _CUTOFF
        if is_high and distances[far := int(np.argmax(distances))] > TIES.apart:
            return warn(
                f"start {k} ended about as high as the best, with {result.names[far]} at "
                f"{ends[k, far]:.3g} and not {best[far]:.3g}. The standard errors describe one "
                "maximum alone: see `searches`, or take a profile",
                UserWarning,
            )


def tell(search: Fit, result: FitResult, n_steps: int | None) -> None:
    """Warn of whatever kept a fit from converging, or makes its errors mislead."""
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
        if skipped > _MOST_SKIPPED * n_steps:
            warn(f"{skipped} of {n_steps} steps were not finite: set bounds or a lower rate")
    _tell_of_other_ends(search, result)
    if search.verdict and search.verdict.fault:
        advice = "Try other starts, a higher max_particles, or bounds for what has a range"
        if n_steps is not None:
            advice = "Leave out n_steps and optimizer to run until it does, or take more steps"
        warn(f"fit has not converged: {search.verdict.fault}. {advice}", UserWarning)


@standard_promotion
def fit(
    key: Array,
    model: Model,
    data: DataLike,
    n_particles: int,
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
    assess: bool = True,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
) -> FitResult:
    """Maximise the likelihood, or with a prior the posterior density.

    From a start that is far off it first walks by gradients or by iterated filtering. It then takes
    trust-region Newton steps until the gain that is left is below the Monte Carlo error, and looks
    for a saddle, a plateau or a higher maximum. If it does not get there, it warns. The parameters
    named in `bounds` or `prior` move; with neither, all do. Ctrl-C returns the best point so far.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        n_particles: N to start with.
        bounds: `(low, high)` by parameter name, with None for no bound.
        prior: Distributions by parameter name. The mode is that of the parameters' own scale.
        method: How to get near the maximum: by "gradient", or by "iterated" filtering (IF2). "auto"
            takes gradients where they are valid.
        optimizer: Any Optax optimiser, to take `n_steps` gradient steps with and then stop. If only
            `n_steps` is given it is Adam, at a rate that falls from 0.1.
        n_steps: So many gradient steps or passes of IF2, and no more; 200 if only `optimizer` is
            given. The estimate is the mean of the last fifth.
        starts: By name, laws to draw the starts from, or values with the starts on the first
            axis. They race, and one that cannot catch up is dropped. By default the model's params
            are the one start.
        n_starts: How many to draw; 8 by default.
        max_particles: The most that N is raised to, where a run is too noisy to find the maximum
            by; 64 times `n_particles` by default.
        filter: `sqmc`, `smc` or a `Filter`.
        assess: Whether to judge convergence and find the standard errors.
        devices: The devices to use; by default all, or all the cores of a CPU.
        progress: Whether to show a progress bar in a long fit.
        checkpoint: A file in which to keep the progress. The same call goes on from it.

    Returns:
        A `FitResult`. Under `jit` or `vmap` only gradient steps can be taken, 200 by default, and
        nothing is assessed.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> fitted = fit(key, model, flow, 64, bounds={"noise_variance": (0, None)})
        >>> round(float(fitted.params["noise_variance"]), -3)
        15000.0

    References:
        Ionides, Nguyen, Atchadé, Stoev and King (2015), Inference for dynamic and latent variable
        models via iterated, perturbed Bayes maps; Berndt, Hall, Hall and Hausman (1974), Estimation
        and inference in nonlinear structural models.
    """
    checks.check_flag("assess", assess)
    problem = pose(model, data, n_particles, bounds, prior, filter)
    call = Call.of(key, problem, starts, n_starts, max_particles, method, optimizer, n_steps)
    key, _, positions, (method, optimizer, n_steps), _ = call
    if not checks.is_concrete((key, problem, positions, values_at(problem, positions))):
        if method == "iterated" or checkpoint is not None:
            what = "method='iterated'" if checkpoint is None else "a fit with a checkpoint"
            raise TypeError(f"{what} cannot run under jit or vmap")
        if n_steps is None:
            message = f"fit takes {_N_STEPS} steps and cannot tell if it converged"
            warn(f"under jit or vmap, {message}", UserWarning)
        n_steps = n_steps or _N_STEPS
        return _traced_fit(key, problem, positions, optimizer or walks.adam(n_steps), n_steps)

    def work(search: Fit) -> None:
        search.run(*call.steps, assess)

    search, interrupted = call.carry_out(
        "fit", work, devices, progress, checkpoint, assess=str(assess)
    )
    tell(search, result := result_of(search, interrupted), n_steps)
    return made_from(result, model, data)
