"""Starting chains from a fit: spread about its estimate, and with its curvature to propose by."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sqmc_jax._support.compiling import compiled
from sqmc_jax.data.frames import components
from sqmc_jax.filtering.randomness import generator_of
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import named_params
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.mcmc.adaptation import Adaptation
from sqmc_jax.inference.target.evaluation import is_inside, to_free_scale, values_of
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.inference.target.starts import positions_of

_SPREAD = 1.5  # standard errors, so that chains which agree have not just stayed together
_WIDEST = 1.0  # sd on a log or logit scale, where a large error tells of no more than a long tail
_UNKNOWN = 5  # times the usual first sd, for what the fit gives no error of


@compiled(0)
def _slopes(space: Space, position: Any) -> Array:
    return jax.jacfwd(lambda z: ravel_pytree(space.values(z))[0])(position)


def moments_from(space: Space, fitted: FitResult) -> tuple[np.ndarray, np.ndarray]:
    """Return a fit's estimate as a position, and a guess of the posterior's covariance there."""
    if fitted.objective.ndim != 2:
        raise ValueError("starts must be the result of one fit, not a batch of them")
    values = space.arrays({**named_params(fitted.model), **(fitted._inside or {})})
    if (shapes := {x: jax.tree.map(jnp.shape, values[x]) for x in values}) != space.shapes:
        raise ValueError(f"starts is a fit of {shapes}, but the prior is for {space.shapes}")
    centre = to_free_scale(space, values).astype(float)
    names = list(components(values_of(space, centre)))
    errors = dict(zip(fitted.names, fitted._errors(), strict=True))
    rows = [k for k, name in enumerate(names) if errors.get(name, np.nan) > 0]
    slopes = np.asarray(_slopes(space, centre), float)
    inverse, covariance = np.linalg.pinv(slopes[rows], 0), np.zeros((len(centre),) * 2)
    if rows:
        own = [fitted.names.index(names[k]) for k in rows]
        covariance = inverse @ np.asarray(fitted.covariance)[np.ix_(own, own)] @ inverse.T
    usual = np.diag(Adaptation.start(centre).covariance)
    covariance += np.diag(
        np.where(np.diag(covariance) > 0, 1e-4 * np.diag(covariance), _UNKNOWN**2 * usual)
    )
    curved = ~np.all(np.isclose(slopes, np.asarray(_slopes(space, centre + 0.5)), atol=0), axis=0)
    shrink = np.where(curved, np.minimum(_WIDEST / np.sqrt(np.diag(covariance)), 1), 1)
    return centre, covariance * np.outer(shrink, shrink)


def _about(key: Array, space: Space, fitted: FitResult, count: int) -> tuple[Any, np.ndarray]:
    centre, covariance = moments_from(space, fitted)
    normals = generator_of(key).normal(size=(count, len(centre)))
    positions = centre + _SPREAD * normals @ np.linalg.cholesky(covariance).T
    inside = is_inside(space, positions)
    return np.where(inside[:, None], positions, centre), covariance


def first_positions(
    key: Array, space: Space, model: Model, starts: Any, count: int
) -> tuple[Any, np.ndarray | None]:
    """Return a position for each chain, and the covariance of the posterior if that is known."""
    if isinstance(starts, FitResult):
        return _about(key, space, starts, count)
    return positions_of(key, space, model, starts, count, "n_chains"), None
