"""Fitting all steps by derivatives at the most likely path: Laplace's approximation.

The path is found by the iterated regulator (Li and Todorov, 2004), with a line search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.control import chosen
from sqmc_jax._support.numerics import prepend, product, vary_like
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.proposals.chain import Chain, chain_to_twist, flat
from sqmc_jax.proposals.pilot import Pilots
from sqmc_jax.proposals.regulator import Surrogate, convex, finite_or_flat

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
    path = chain.without_padding(path)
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


@compiled()
def _improve(
    bound: Bound, path: _Path, target: Array, gain: Array, may_go_on: Array
) -> tuple[Array, _Path, Surrogate]:
    """Search the line to the regulator's noise. Return whether to go on, the path and its fits."""
    chain = chain_to_twist(bound.prepare())
    zs = path.z + jnp.array(_LENGTHS)[:, None, None] * (target - path.z)
    tries = jax.vmap(lambda z: _follow(chain, path.before, z, gain))(zs)
    best = jax.tree.map(lambda x: x[jnp.argmin(tries.cost)], tries)
    searching = may_go_on & (path.cost - best.cost > 1e-3 + 1e-6 * jnp.abs(best.cost))
    path = chosen(jnp, best.cost < path.cost, best, path)
    return searching, path, _expand(chain, path, searching)


def fit_at_mode(pilots: Pilots) -> Surrogate:
    """Return the fits where the search stops. The guard judges whether that is good enough."""
    xp, flat_fits = pilots.xp, pilots.flat_surrogates()

    def improve(carry: Any) -> Any:
        iteration, _, path, surrogates = carry
        rules, may_go_on = pilots.rules_for(surrogates)[0], iteration < _MAX_ITERATIONS
        found = pilots.control.call(_improve, pilots.bound, path, rules.z0, rules.gain, may_go_on)
        return iteration + 1, *found

    start = _Path(flat_fits.before, flat_fits.z0, pilots.number(xp.inf))
    return pilots.control.loop(
        lambda c: c[1], improve, (xp.int32(0), xp.asarray(True), start, flat_fits)
    )[-1]
