"""The best Gaussian policy for a linear move and a quadratic cost: the linear-quadratic regulator.

References:
    Guarniero, Johansen and Lee (2017), The iterated auxiliary particle filter; Heng, Bishop,
    Deligiannidis and Doucet (2020), Controlled sequential Monte Carlo.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.control import namespace
from sqmc_jax._support.numerics import vary_like

N_PLACES = 2  # the coordinates that an automatic Λ keeps


class Surrogate(NamedTuple):
    """One step near a point, in features.

    What the step reaches is `reached + slope (x - before, z - z0)`, plus noise of covariance `rest`
    that cannot be steered. Its cost, -log G, has this `gradient` and `curvature` at `reached`.
    """

    before: Array
    z0: Array
    reached: Array
    slope: Array
    rest: Array
    gradient: Array
    curvature: Array


class Rule(NamedTuple):
    """One step of a policy.

    It draws z = z0 + gain (x - before) + root e, for e standard normal; `inverse` and `log_det` are
    those of `root`. With r = x' - after, its cost-to-go is pull r + r stiffness r / 2, and
    particles are ordered by `view` r.
    """

    before: Array
    z0: Array
    gain: Array
    root: Array
    inverse: Array
    log_det: Array
    after: Array
    pull: Array
    stiffness: Array
    view: Array

    @classmethod
    def idle(cls, size: int, n_steered: int, xp: Any = jnp) -> "Rule":
        """Return the rule of the bootstrap filter."""
        x, eye, zeros = xp.zeros(size), xp.eye(n_steered), xp.zeros
        steering = zeros(n_steered), zeros((n_steered, size)), eye, eye, zeros(())
        return cls(x, *steering, x, x, zeros((size, size)), xp.eye(N_PLACES, size))

    @classmethod
    def idle_for(cls, n_steps: int, size: int, n_steered: int, xp: Any = jnp) -> "Rule":
        """Return that rule for each of some steps."""
        idle = cls.idle(size, n_steered, xp)
        return cls._make(xp.broadcast_to(x, (n_steps, *x.shape)) for x in idle)


# Those of the functions below that ask for a `namespace` take NumPy's arrays too, with any axes in
# front.


def _times(matrix: Any, vector: Any) -> Any:
    return (matrix @ vector[..., None])[..., 0]


def _outer(vector: Any) -> Any:
    return vector[..., None] * vector[..., None, :]


def eigh(matrix: Any) -> tuple[Any, Any]:
    """Return eigenvalues, the largest first, and their vectors."""
    xp = namespace(matrix)
    if matrix.shape[-1] == 1:  # a call to LAPACK would cost more than the rest of a scalar step
        return matrix[..., 0], xp.ones_like(matrix)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    return values[..., ::-1], vectors[..., ::-1]


def solve(matrix: Any, right: Any) -> Any:
    """Solve a linear system for some columns."""
    return (
        right / matrix if matrix.shape[-1] == 1 else namespace(matrix).linalg.solve(matrix, right)
    )


def convex(curvature: Any, units: Any, *, mirror: Any = False) -> Any:
    """Make a curvature's negative part zero, or positive, measuring each entry in its unit."""
    xp, (values, vectors) = namespace(curvature), eigh(curvature * _outer(units))
    values = xp.where(mirror, xp.abs(values), xp.maximum(values, 0))
    return (vectors * values[..., None, :]) @ vectors.mT / _outer(units)


def finite_or_flat(local: Surrogate) -> Surrogate:
    """Take the slope and the cost from a fit that failed, so that its step is not steered."""
    xp, front = namespace(local.before), local.before.shape[:-1]
    good = xp.all(xp.isfinite(xp.concatenate([x.reshape(*front, -1) for x in local], -1)), -1)
    return Surrogate._make(xp.where(good.T, x.T, 0).T for x in local)


def blend(old: Surrogate, new: Surrogate, share: Any) -> Surrogate:
    """Move an old fit part of the way to the new one, about the new one's point."""
    xp = namespace(new.before)
    moved = xp.concatenate([new.before - old.before, new.z0 - old.z0], axis=-1)
    reached = old.reached + _times(old.slope, moved)
    reached = reached + share * (new.reached - reached)
    old, new = (
        x._replace(gradient=x.gradient + _times(x.curvature, reached - x.reached))
        for x in (old, new)
    )
    mixed = jax.tree.map(lambda a, b: xp.where(share == 1, b, a + share * (b - a)), old, new)
    return mixed._replace(before=new.before, z0=new.z0, reached=reached)


def rule_for(local: Surrogate, pull: Array, stiffness: Array) -> tuple[Rule, Array, Array]:
    """Return a step's rule for a cost-to-go about its new state, and the one that it leaves."""
    size, extra = len(local.before), len(local.reached) - len(local.before)
    curvature = local.curvature + jnp.pad(stiffness, (0, extra))
    terms = jnp.column_stack([local.gradient + jnp.pad(pull, (0, extra)), curvature])
    terms = solve(jnp.eye(len(terms)) + curvature @ local.rest, terms)
    gradient, curvature = terms[:, 0], (terms[:, 1:] + terms[:, 1:].T) / 2
    by_state, by_noise = local.slope[:, :size], local.slope[:, size:]
    eye = jnp.eye(len(local.z0))
    precision = eye + by_noise.T @ curvature @ by_noise
    if len(eye) == 1:
        inverse, root = jnp.sqrt(precision), lax.rsqrt(precision)
    else:
        inverse = jnp.linalg.cholesky(precision).T
        root = solve_triangular(inverse, eye)
    shift = -root @ (root.T @ (by_noise.T @ gradient + local.z0))
    gain = -root @ (root.T @ (by_noise.T @ curvature @ by_state))
    log_det = jnp.sum(jnp.log(jnp.diag(root)))
    steering = local.z0 + shift, gain, root, inverse, log_det
    after, view = local.reached[:size], jnp.eye(N_PLACES, size)
    rule = Rule(local.before, *steering, after, pull, stiffness, view)
    steered = by_state + by_noise @ gain  # Joseph's form, which subtracts nothing
    pull = steered.T @ (gradient + curvature @ (by_noise @ shift)) + gain.T @ rule.z0
    left = rule, pull, steered.T @ curvature @ steered + gain.T @ gain
    good = jnp.all(jnp.isfinite(gain)) & jnp.all(jnp.isfinite(pull)) & jnp.isfinite(log_det)
    idle = Rule.idle(size, len(eye))._replace(after=rule.after, pull=rule.pull, stiffness=stiffness)
    return jax.tree.map(lambda a, b: jnp.where(good, a, b), left, (idle, 0, 0))


@compiled()
def rules_for(surrogates: Surrogate, length: Any, power: Any, foresight: Any) -> tuple[Rule, Array]:
    """Work backwards from the `length`-th step, aiming at G to a power and discounting the future.

    Return also the steps over which a steered particle remembers where it was, at most all of them.
    """
    (n_steps, size), n_steered = surrogates.before.shape, surrogates.z0.shape[1]

    def back(k: Array, so_far: Any) -> Any:
        (centre, pull, stiffness, whole), t = so_far[0], length - 1 - k
        local = jax.tree.map(lambda x: x[t], surrogates)
        pull += stiffness @ (local.reached[:size] - centre)
        local = local._replace(gradient=power * local.gradient, curvature=power * local.curvature)
        rule, pull, stiffness = rule_for(local, foresight * pull, foresight * stiffness)
        steered = local.slope[:size, :size] + local.slope[:size, size:] @ rule.gain
        later = local.before, pull, stiffness, jnp.where(t > 0, whole @ steered, whole)
        return later, jax.tree.map(lambda rows, new: rows.at[t].set(new), so_far[1], rule)

    end = jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size)
    first = vary_like((end, Rule.idle_for(n_steps, size, n_steered)), surrogates)
    (*_, whole), rules = lax.fori_loop(0, length, back, first)
    # The trace does not depend on the units, and the slowest direction is most of it.
    return rules, length / jnp.fmax(-jnp.log(jnp.abs(jnp.trace(whole))), 1)


def rotated(rule: Rule) -> Rule:
    """Turn the noise, so that the first Sobol coordinates move what the data pin down most."""
    xp, size = namespace(rule.z0), rule.z0.shape[-1]
    # The small terms keep the model's own order among directions that matter equally.
    ties = xp.diag(xp.linspace(1e-4, 0, size, dtype=rule.z0.dtype) * (size > 1))
    values, vectors = eigh(rule.inverse.mT @ rule.inverse + ties)
    lengths = xp.sqrt(xp.maximum(values, 1))[..., None, :]
    log_det = -xp.sum(xp.log(lengths), axis=(-2, -1))
    return rule._replace(root=vectors / lengths, inverse=(vectors * lengths).mT, log_det=log_det)


def view_of(stiffness: Any, covariance: Any) -> Any:
    """Find the directions of a cloud along which the cost-to-go varies most, each of variance 1."""
    xp, size = namespace(covariance), covariance.shape[-1]
    units = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    units = xp.where(units > 0, units, 1)
    values, vectors = eigh(covariance / _outer(units))
    live, units = values[..., None, :] > 1e-5, units[..., None]
    lengths = xp.sqrt(xp.where(live, values[..., None, :], 1))
    factor = xp.where(live, units * vectors * lengths, 0)
    # Where the future tells no direction from another, the widest come first.
    _, order = eigh(factor.mT @ stiffness @ factor + 1e-6 * values[..., None] * xp.eye(size))
    view = xp.eye(N_PLACES, size) @ order.mT @ xp.where(live, vectors / (units * lengths), 0).mT
    return xp.nan_to_num(view, posinf=0, neginf=0)
