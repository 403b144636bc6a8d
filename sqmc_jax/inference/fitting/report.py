"""Making a `FitResult` of a fit, finished or not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax.data.frames import components
from sqmc_jax.inference.fitting.errors import errors_of
from sqmc_jax.inference.fitting.problem import (
    slopes_at,
    values_at,
)
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.fitting.search import Fit
from sqmc_jax.inference.fitting.walks import Course
from sqmc_jax.inference.optimiser.verdict import Verdict


def _as_array(value: Any) -> Array:
    """Do as `jnp.asarray` does, which would compile a program for each shape."""
    return jax.device_put(np.asarray(value, jnp.result_type(float)))


def _trace(search: Fit) -> Course:
    """Return the course of every start, through its walk and its rounds."""
    points, values, good = search.course()
    if length := max(len(x.history) for x in search.optimisers) or int(not good.size):
        rows = [(x.history + [(x.point, x.value)] * length)[:length] for x in search.optimisers]
        points = np.concatenate([points, [[point for point, _ in row] for row in rows]], axis=1)
        values = np.hstack([values, [[value for _, value in row] for row in rows]])
    return Course(points, values, good)


def result_of(search: Fit, interrupted: bool) -> FitResult:
    """Return what has been found so far."""
    problem, best, course = search.objective.problem, search.best, _trace(search)
    names = np.array(list(components(values_at(problem, best.point))))
    verdict, inside = search.verdict or Verdict.unknown(len(best.point), None), best.point.copy()
    errors = errors_of(verdict, best, slopes_at(problem, best.point), search.has_end)
    for k, plateau in best.plateaus.items():
        inside[k] = inside[k] if plateau.inside is None else plateau.inside
    ends = np.array([x.point for x in search.optimisers])
    values = [x.value for x in search.optimisers] - problem.log_priors(ends)
    if not np.isnan(search.likelihood[0]):
        values[search.best_start] = search.likelihood[0]
    unstopped = "interrupted" if interrupted else "ran out of rounds"
    return FitResult(
        model=search.objective.model_at(best.point),
        log_likelihood=_as_array(values[search.best_start]),
        trace=jax.device_put(dict(values_at(problem, course.points))),
        objective=_as_array(course.objective),
        best_start=jax.device_put(search.best_start),
        n_skipped=jax.device_put(np.sum(~course.good, axis=1)),
        log_likelihood_error=_as_array(search.likelihood[1]),
        converged=False if interrupted else search.verdict and not verdict.fault,
        on_bound=tuple(names[errors.on_bound].tolist()),
        flat=tuple(names[errors.flat].tolist()),
        method=search.method,
        interrupted=interrupted,
        n_particles=search.objective.n_particles,
        _covariance=errors.covariance,
        _n_free=len(best.point),
        _ends=(dict(values_at(problem, ends)), values),
        _stops=tuple(search.stops.get(k, unstopped) for k in range(len(ends))),
        _inside=dict(values_at(problem, inside)),
    )
