"""Linear Gaussian laws, read off a model's functions, and the square-root Kalman step.

A law is held as a mean and a factor L: x = mean + L e, with e standard normal. One step stacks
the observation, the new state and the last e as functions of all the noise, and makes that
triangular. No covariance is formed or inverted, so singular and very wide ones are like any other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from sqmc_jax._support.factors import lengths, made_invertible, triangularise
from sqmc_jax._support.numerics import matmul, vary_like
from sqmc_jax._tracing.dependence import depends_on, label_of
from sqmc_jax._tracing.scores import from_scores
from sqmc_jax.dist.composite import as_sampler
from sqmc_jax.dist.multivariate import ROUNDING
from sqmc_jax.kernels.normal import log_normal_density


class Gaussian(NamedTuple):
    """The law of mean + factor e."""

    mean: Array
    factor: Array


class Linear(NamedTuple):
    """The law of mean + slope (x - x₀) + factor e, about the point x₀ at which it was read."""

    mean: Array
    slope: Array
    factor: Array


def read_linear(who: str, name: str, law_at: Callable[[Array], Any], x: Array) -> Linear:
    """Read a law as a function of the vector `x`. Refuse it unless it is linear and Gaussian."""
    dims = []

    def measure(x: Array) -> None:
        law = law_at(x)
        if hasattr(law, "log_prob") and not hasattr(law, "from_uniform"):
            raise TypeError(f"{who} needs {name} to be a Gaussian law from sqmc_jax.dist")
        dims.append(as_sampler(name, law).dim)

    def draw(x: Array, z: Array) -> Array:
        value = from_scores(lambda u: as_sampler(name, law_at(x)).from_uniform(u), z)
        return ravel_pytree(value)[0].astype(x.dtype)

    jax.eval_shape(measure, x)
    z, slopes = jnp.zeros(dims[0]), jax.jacfwd(draw, (0, 1))
    if label_of(lambda z: draw(x, z), z).jumps or depends_on(
        lambda z: jax.jacfwd(draw, 1)(x, z), z
    ):
        raise TypeError(f"{who} needs {name} to be Gaussian, such as Normal or MultivariateNormal")
    if label_of(lambda x: draw(x, z), x).jumps or depends_on(lambda x: slopes(x, z), x):
        raise ValueError(f"{who} needs {name} to be linear in the state, with a fixed covariance")
    return Linear(draw(x, z), *slopes(x, z))


def unobserved(size: int) -> tuple[Linear, Array]:
    """Return a law and an observation that tell nothing of a state."""
    return Linear(jnp.zeros(1), jnp.zeros((1, size)), jnp.zeros((1, 1))), jnp.full(1, jnp.nan)


def compressed(rows: Array) -> Array:
    """Return a square factor of the same covariance."""
    return triangularise(rows, jnp.finfo(rows.dtype).eps ** 2 * lengths(rows))[0]


def kalman_step(
    last: Gaussian, move: Linear, seen: Linear, y: Array, linked: bool = True
) -> tuple[Gaussian, Array, Linear]:
    """Return the next filtering law, the log-density of `y`, and the last e given the new one.

    `move` is read at the last mean, and `seen` at the mean of `move`. `y` is NaN where missing.
    Only smoothing needs the last e, which is empty unless `linked`.
    """
    (k, d), eps, observed = seen.slope.shape, jnp.finfo(y.dtype).eps, ~jnp.isnan(y)
    state = jnp.hstack([matmul(move.slope, last.factor), move.factor])
    observation = jnp.hstack([matmul(seen.slope, state), seen.factor])
    observation = jnp.where(observed[:, None], observation, 0)
    state = jnp.pad(state, ((0, 0), (0, seen.factor.shape[1])))
    rows = jnp.vstack([observation, state, jnp.eye(last.factor.shape[1] * linked, state.shape[1])])
    # Only an observation with no noise of its own can be fixed by the others.
    exact = jnp.diag(seen.factor) == 0 if seen.factor.shape[1] == k else lengths(seen.factor) == 0
    floors = jnp.where(exact, 16 * eps, eps**2) * lengths(observation)
    floors = jnp.concatenate([floors, eps**2 * lengths(state)])
    root, rest = triangularise(rows, floors)

    factor_of_y, null = made_invertible(root[:k, :k])
    surprise = solve_triangular(factor_of_y, jnp.where(observed, y - seen.mean, 0), lower=True)
    rounding = ROUNDING * eps * jnp.sum(jnp.where(observed, abs(y) + abs(seen.mean), 0))
    fixed = jnp.where(abs(surprise) <= rounding, 0, -jnp.inf)
    terms = jnp.where(null, fixed, log_normal_density(surprise) - jnp.log(jnp.diag(factor_of_y)))
    shift = matmul(root[k:, :k], surprise)
    law = Gaussian(move.mean + shift[:d], root[k : k + d, k:])
    return law, jnp.sum(terms), Linear(shift[d:], root[k + d :, k:], rest[k + d :])


def smoothed(laws: Gaussian, links: Linear) -> tuple[Gaussian, Array]:
    """Carry the law of each step's e backwards; give the states' laws and lag covariances."""

    def back(later: Gaussian, at: tuple[Linear, Array, Array]) -> tuple[Gaussian, Any]:
        link, factor, later_factor = at
        carried = matmul(link.slope, later.factor)
        mean = link.mean + matmul(link.slope, later.mean)
        noise = Gaussian(mean, compressed(jnp.hstack([carried, link.factor])))
        lag = jnp.sum(matmul(factor, carried) * matmul(later_factor, later.factor), axis=1)
        return noise, (noise, lag)

    size = laws.mean.shape[1]
    last = vary_like(Gaussian(jnp.zeros(size), jnp.eye(size)), (laws, links))
    series = links, laws.factor[:-1], laws.factor[1:]
    _, (earlier, lag) = lax.scan(jax.checkpoint(back), last, series, reverse=True)
    noise = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
    mean = laws.mean + jax.vmap(matmul)(laws.factor, noise.mean)
    return Gaussian(mean, matmul(laws.factor, noise.factor)), lag


def sample_backwards(laws: Gaussian, links: Linear, normals: Array) -> Array:
    """Draw a path of states, from a row of standard normals for each step."""

    def back(later: Array, at: tuple[Linear, Array]) -> tuple[Array, Array]:
        link, own = at
        return (link.mean + matmul(link.slope, later) + matmul(compressed(link.factor), own),) * 2

    earlier = lax.scan(back, normals[-1], (links, normals[:-1]), reverse=True)[1]
    return laws.mean + jax.vmap(matmul)(laws.factor, jnp.concatenate([earlier, normals[-1:]]))
