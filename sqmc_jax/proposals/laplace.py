"""Fitting all steps by derivatives at the most likely path: Laplace's approximation.

The path is found by the iterated regulator (Li and Todorov, 2004), with a line search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import prepend, product, vary_like
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.proposals.chain import Chain, flat
from sqmc_jax.proposals.regulator import Surrogate, convex, finite_or_flat, rules_for

_MAX_ITERATIONS = 20
_LENGTHS = (1.0, 0.4, 0.1, 0.01)  # of the steps that the line search tries


class _Path(NamedTuple):
    before: Array
    z: Array
    cost: Array


def _reach(chain: Chain, first: bool, before: Array, z: Array, step: Step) -> Array:
    x = chain.move(chain.params, () if first else (chain.unflat(before),), z, step)
    return chain.reached(before, flat(x))


def _follow(chain: Chain, before: Array, z: Array, gain: Array) -> _Path:
    """Run the chain with no randomness, feeding back how far it is from `before`."""

    def advance(x: Array, at: Any, first: bool = False) -> tuple[Array, _Path]:
        centre, z, gain, step = at
        z += product(gain, x - centre)
        reached = _reach(chain, first, x, z, step)
        return reached[: chain.size], _Path(x, z, z @ z / 2 + chain.cost(first, reached, step))

    series = before, z, gain, chain.steps
    x, head = advance(jnp.zeros(chain.size), step_at(series, 0), True)
    later = step_at(series, slice(1, None))
    path = prepend(head, lax.scan(advance, vary_like(x, (series, chain.params)), later)[1])
    return path._replace(cost=jnp.nan_to_num(jnp.sum(path.cost), nan=jnp.inf, posinf=jnp.inf))


def _expand(chain: Chain, path: _Path, searching: Array) -> Surrogate:
    def at_step(first: bool, step: Step, before: Array, z: Array) -> Surrogate:
        def reach(point: Array) -> tuple[Array, Array]:
            return (_reach(chain, first, point[: chain.size], point[chain.size :], step),) * 2

        def slope_of_cost(reached: Array) -> tuple[Array, Array]:
            return (jax.grad(lambda x: chain.cost(first, x, step))(reached),) * 2

        slope, reached = jax.jacfwd(reach, has_aux=True)(jnp.concatenate([before, z]))
        curvature, gradient = jax.jacfwd(slope_of_cost, has_aux=True)(reached)
        units = lax.rsqrt(jnp.where(jnp.diag(curvature) == 0, 1, jnp.abs(jnp.diag(curvature))))
        # Cutting the negative part off would leave a slope with no curvature, and stall the search.
        curvature = convex(curvature, units, mirror=searching)
        local = Surrogate(before, z, reached, slope, 0 * curvature, gradient, curvature)
        return finite_or_flat(local)

    floats = 16 * (chain.size + chain.n_steered) ** 2
    return chain.at_each_step(at_step, path.before, path.z, floats=floats)


def fit_at_mode(chain: Chain) -> Surrogate:
    """Return the fits where the search stops. The guard judges whether that is good enough."""
    n_steps, size = len(chain.steps.t), chain.size
    shapes = (size,), (chain.n_steered,), (chain.n_steered, size)
    before, z, gain = (jnp.zeros((n_steps, *shape)) for shape in shapes)

    def improve(carry: Any) -> Any:
        iteration, _, path, target, gain, _ = carry
        lengths = jnp.array(_LENGTHS)[:, None, None]
        zs = path.z + lengths * (target - path.z)
        tries = jax.vmap(lambda z: _follow(chain, path.before, z, gain))(zs)
        best = jax.tree.map(lambda x: x[jnp.argmin(tries.cost)], tries)
        gained = path.cost - best.cost > 1e-3 + 1e-6 * jnp.abs(best.cost)
        searching = gained & (iteration < _MAX_ITERATIONS)
        path = jax.tree.map(lambda a, b: jnp.where(best.cost < path.cost, a, b), best, path)
        surrogates = _expand(chain, path, searching)
        rules = rules_for(surrogates)
        return iteration + 1, searching, path, rules.z0, rules.gain, surrogates

    start = _Path(before, z, jnp.array(jnp.inf))
    first = jnp.array(0), jnp.array(True), start, z, gain, flat_surrogates(chain)
    carry = vary_like(first, (chain.params, chain.steps))
    return lax.while_loop(lambda c: c[1], improve, carry)[-1]


def flat_surrogates(chain: Chain) -> Surrogate:
    """Return fits that steer nothing."""
    d, m = chain.size, chain.n_steered
    k = 2 * d if chain.looks_back else d
    shapes = (d,), (m,), (k,), (k, d + m), (k, k), (k,), (k, k)
    return Surrogate(*(jnp.zeros((len(chain.steps.t), *shape)) for shape in shapes))
