"""How a policy changes with the parameters, to first order.

A policy steers the states to where they lie at its own parameters. A few standard errors away they
may lie elsewhere, and the estimate then has a long tail, which keeps a chain from going there. Most
of that is in each rule's two linear terms, so those alone are moved. Any policy that depends on the
parameters alone leaves the estimate unbiased.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import matmul
from sqmc_jax.proposals.chain import on_scale
from sqmc_jax.proposals.policy import Policy


def _linear_terms(centre: Policy, other: Policy) -> tuple[Array, Array]:
    """Return another policy's shift and pull at the centre's own path, and in its features."""

    def theirs(features: Array) -> Array:
        scale = centre._scale
        logged = jnp.sign(features) * scale * jnp.expm1(jnp.abs(features * (scale > 0)))
        return on_scale(jnp.where(scale > 0, logged, features), other._scale)

    ours, rules = centre._rules, other._rules
    after, stretch = jax.jvp(theirs, (ours.after,), (jnp.ones_like(ours.after),))
    z0 = rules.z0 + jnp.einsum("tij,tj->ti", rules.gain, theirs(ours.before) - rules.before)
    pull = rules.pull + jnp.einsum("tij,tj->ti", rules.stiffness, after - rules.after)
    return z0, pull * stretch


class Drift(NamedTuple):
    """The change of each rule's shift and pull along some axes about an origin.

    Attributes:
        inverse: From an offset in position to its length along each axis.
    """

    origin: Array
    inverse: Array
    z0: Array
    pull: Array

    def moved(self, policy: Policy, position: Array) -> Policy:
        """Return the policy for a position, from that of the origin."""
        along, rules = matmul(self.inverse, position - self.origin), policy._rules
        z0, pull = (jnp.tensordot(along, slope, 1) for slope in (self.z0, self.pull))
        return dataclasses.replace(
            policy, _rules=rules._replace(z0=rules.z0 + z0, pull=rules.pull + pull)
        )


@compiled()
def drift_of(centre: Policy, ends: list[tuple[Policy, Policy]], origin: Any, axes: Any) -> Drift:
    """Return the drift from the policies at both ends of each row of `axes`."""

    def slopes(ahead: Policy, behind: Policy) -> Any:
        steers = (centre._choice > 0) & (ahead._choice > 0) & (behind._choice > 0)
        pairs = zip(_linear_terms(centre, ahead), _linear_terms(centre, behind), strict=True)
        return [jnp.where(steers & jnp.isfinite(a - b), (a - b) / 2, 0) for a, b in pairs]

    z0, pull = jax.vmap(slopes)(*jax.tree.map(lambda *x: jnp.stack(x), *ends))
    sizes = jnp.linalg.norm(axes, axis=0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    return Drift(origin, jnp.linalg.pinv((axes / sizes).T) / sizes, z0, pull)
