"""The best Gaussian policy for a linear move and a quadratic cost: the linear-quadratic regulator.

References:
    Guarniero, Johansen and Lee (2017), The iterated auxiliary particle filter; Heng, Bishop,
    Deligiannidis and Doucet (2020), Controlled sequential Monte Carlo.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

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
    def idle(cls, size: int, n_steered: int) -> "Rule":
        """Return the rule of the bootstrap filter."""
        x, eye, zeros = jnp.zeros(size), jnp.eye(n_steered), jnp.zeros
        steering = zeros(n_steered), zeros((n_steered, size)), eye, eye, zeros(())
        return cls(x, *steering, x, x, zeros((size, size)), jnp.eye(N_PLACES, size))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return eigenvalues, the largest first, and their vectors."""
    if len(matrix) == 1:  # a call to LAPACK would cost more than all the rest of a scalar step
        return matrix[0], jnp.ones_like(matrix)
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix), matrix, 0))
    return values[::-1], vectors[:, ::-1]


def solve(matrix: Array, right: Array) -> Array:
    """Solve a linear system."""
    return right / matrix[0, 0] if len(matrix) == 1 else jnp.linalg.solve(matrix, right)


def convex(curvature: Array, units: Array, *, mirror: Array | bool = False) -> Array:
    """Make a curvature's negative part zero, or positive, measuring each entry in its unit."""
    values, vectors = eigh(curvature * jnp.outer(units, units))
    values = jnp.where(mirror, jnp.abs(values), jnp.maximum(values, 0))
    return (vectors * values) @ vectors.T / jnp.outer(units, units)


def finite_or_flat(local: Surrogate) -> Surrogate:
    """Return a fit that failed no slope and no cost, so that its step is not steered."""
    good = jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in local]))
    return jax.tree.map(lambda x: jnp.where(good, x, 0), local)


def blend(old: Surrogate, new: Surrogate, share: Array) -> Surrogate:
    """Move one step's old fit part of the way to the new one, about the new one's point."""
    moved = jnp.concatenate([new.before - old.before, new.z0 - old.z0])
    reached = old.reached + old.slope @ moved
    reached += share * (new.reached - reached)
    old, new = (
        local._replace(gradient=local.gradient + local.curvature @ (reached - local.reached))
        for local in (old, new)
    )
    mixed = jax.tree.map(lambda a, b: jnp.where(share == 1, b, a + share * (b - a)), old, new)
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


def rules_for(
    surrogates: Surrogate, power: Array | float = 1.0, foresight: Array | float = 1.0
) -> Rule:
    """Work backwards through all steps, aiming at G to a power and discounting the future."""

    def back(later: tuple[Array, Array, Array], local: Surrogate) -> tuple[tuple[Array, ...], Rule]:
        centre, pull, stiffness = later
        pull += stiffness @ (local.reached[: len(centre)] - centre)
        local = local._replace(gradient=power * local.gradient, curvature=power * local.curvature)
        rule, pull, stiffness = rule_for(local, foresight * pull, foresight * stiffness)
        return (local.before, pull, stiffness), rule

    size = surrogates.before.shape[1]
    end = vary_like((jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size))), surrogates)
    return lax.scan(back, end, surrogates, reverse=True)[1]  # type: ignore[arg-type]


def memory_of(surrogates: Surrogate, rules: Rule) -> Array:
    """The steps over which a steered particle remembers where it was, at most all of them."""
    n_steps, size = surrogates.before.shape
    slope = surrogates.slope[1:, :size]
    steered = slope[..., :size] + slope[..., size:] @ rules.gain[1:]
    start = vary_like(jnp.eye(size), steered)
    whole = lax.scan(lambda so_far, step: (step @ so_far, None), start, steered)[0]
    # The trace does not depend on the units, and the slowest direction is most of it.
    return n_steps / jnp.fmax(-jnp.log(jnp.abs(jnp.trace(whole))), 1)


def rotated(rule: Rule) -> Rule:
    """Turn the noise, so that the first Sobol coordinates move what the data pin down most."""
    size = len(rule.z0)
    # The small terms keep the model's own order among directions that matter equally.
    ties = jnp.diag(jnp.linspace(1e-4, 0, size) * (size > 1))
    values, vectors = eigh(rule.inverse.T @ rule.inverse + ties)
    lengths = jnp.sqrt(jnp.maximum(values, 1))
    log_det = -jnp.sum(jnp.log(lengths))
    return rule._replace(root=vectors / lengths, inverse=(vectors * lengths).T, log_det=log_det)


def view_of(stiffness: Array, covariance: Array) -> Array:
    """The directions of a cloud along which the cost-to-go varies most, each of variance 1."""
    units = jnp.sqrt(jnp.diag(covariance))
    units = jnp.where(units > 0, units, 1)
    values, vectors = eigh(covariance / jnp.outer(units, units))
    live = values > 1e-5
    lengths = jnp.sqrt(jnp.where(live, values, 1))
    factor = jnp.where(live, units[:, None] * vectors * lengths, 0)
    # Where the future tells no direction from another, the widest come first.
    _, order = eigh(factor.T @ stiffness @ factor + 1e-6 * jnp.diag(values))
    view = order[:, :N_PLACES].T @ jnp.where(live, vectors / (units[:, None] * lengths), 0).T
    return jnp.pad(jnp.nan_to_num(view, posinf=0, neginf=0), ((0, N_PLACES - len(view)), (0, 0)))
