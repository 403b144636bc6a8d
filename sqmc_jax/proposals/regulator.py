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


class Fit(NamedTuple):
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
        """Give the rule of the bootstrap filter."""
        x, eye, zeros = jnp.zeros(size), jnp.eye(n_steered), jnp.zeros
        steering = zeros(n_steered), zeros((n_steered, size)), eye, eye, zeros(())
        return cls(x, *steering, x, x, zeros((size, size)), jnp.eye(N_PLACES, size))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Give eigenvalues, the largest first, and their vectors."""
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


def finite_or_flat(fit: Fit) -> Fit:
    """Give a fit that failed no slope and no cost, so that its step is not steered."""
    good = jnp.all(jnp.stack([jnp.all(jnp.isfinite(x)) for x in fit]))
    return jax.tree.map(lambda x: jnp.where(good, x, 0), fit)


def blend(old: Fit, new: Fit, share: Array) -> Fit:
    """Move one step's old fit part of the way to the new one, about the new one's point."""
    moved = jnp.concatenate([new.before - old.before, new.z0 - old.z0])
    reached = old.reached + old.slope @ moved
    reached += share * (new.reached - reached)
    old, new = (
        fit._replace(gradient=fit.gradient + fit.curvature @ (reached - fit.reached))
        for fit in (old, new)
    )
    mixed = jax.tree.map(lambda a, b: jnp.where(share == 1, b, a + share * (b - a)), old, new)
    return mixed._replace(before=new.before, z0=new.z0, reached=reached)


def rule_for(fit: Fit, pull: Array, stiffness: Array) -> tuple[Rule, Array, Array]:
    """Give a step's rule for a cost-to-go about its new state, and the one that it leaves."""
    size, extra = len(fit.before), len(fit.reached) - len(fit.before)
    curvature = fit.curvature + jnp.pad(stiffness, (0, extra))
    terms = jnp.column_stack([fit.gradient + jnp.pad(pull, (0, extra)), curvature])
    terms = solve(jnp.eye(len(terms)) + curvature @ fit.rest, terms)
    gradient, curvature = terms[:, 0], (terms[:, 1:] + terms[:, 1:].T) / 2
    by_state, by_noise = fit.slope[:, :size], fit.slope[:, size:]
    eye = jnp.eye(len(fit.z0))
    precision = eye + by_noise.T @ curvature @ by_noise
    if len(eye) == 1:
        inverse, root = jnp.sqrt(precision), lax.rsqrt(precision)
    else:
        inverse = jnp.linalg.cholesky(precision).T
        root = solve_triangular(inverse, eye)
    shift = -root @ (root.T @ (by_noise.T @ gradient + fit.z0))
    gain = -root @ (root.T @ (by_noise.T @ curvature @ by_state))
    log_det = jnp.sum(jnp.log(jnp.diag(root)))
    steering = fit.z0 + shift, gain, root, inverse, log_det
    rule = Rule(fit.before, *steering, fit.reached[:size], pull, stiffness, jnp.eye(N_PLACES, size))
    steered = by_state + by_noise @ gain  # Joseph's form, which subtracts nothing
    pull = steered.T @ (gradient + curvature @ (by_noise @ shift)) + gain.T @ rule.z0
    left = rule, pull, steered.T @ curvature @ steered + gain.T @ gain
    good = jnp.all(jnp.isfinite(gain)) & jnp.all(jnp.isfinite(pull)) & jnp.isfinite(log_det)
    idle = Rule.idle(size, len(eye))._replace(after=rule.after, pull=rule.pull, stiffness=stiffness)
    return jax.tree.map(lambda a, b: jnp.where(good, a, b), left, (idle, 0, 0))


def rules_for(fits: Fit, power: Array | float = 1.0, foresight: Array | float = 1.0) -> Rule:
    """Work backwards through all steps, aiming at G to a power and discounting the future."""

    def back(later: tuple[Array, Array, Array], fit: Fit) -> tuple[tuple[Array, ...], Rule]:
        centre, pull, stiffness = later
        pull += stiffness @ (fit.reached[: len(centre)] - centre)
        fit = fit._replace(gradient=power * fit.gradient, curvature=power * fit.curvature)
        rule, pull, stiffness = rule_for(fit, foresight * pull, foresight * stiffness)
        return (fit.before, pull, stiffness), rule

    size = fits.before.shape[1]
    end = vary_like((jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size))), fits)
    return lax.scan(back, end, fits, reverse=True)[1]  # type: ignore[arg-type]


def rotated(rule: Rule) -> Rule:
    """Turn the noise, so that the first Sobol coordinates move what the data pin down most."""
    size = len(rule.z0)
    # The small terms keep the model's own order among directions that matter equally.
    values, vectors = eigh(
        rule.inverse.T @ rule.inverse + jnp.diag(jnp.linspace(1e-4, 0, size) * (size > 1))
    )
    lengths = jnp.sqrt(jnp.maximum(values, 1))
    return rule._replace(
        root=vectors / lengths, inverse=(vectors * lengths).T, log_det=-jnp.sum(jnp.log(lengths))
    )


def view_of(stiffness: Array, covariance: Array) -> Array:
    """Give the directions of a cloud along which the cost-to-go varies most, each of variance 1."""
    units = jnp.sqrt(jnp.diag(covariance))
    units = jnp.where(units > 0, units, 1)
    values, vectors = eigh(covariance / jnp.outer(units, units))
    live = values > 1e-5
    lengths = jnp.sqrt(jnp.where(live, values, 1))
    spread = jnp.where(live, units[:, None] * vectors * lengths, 0)
    # Where the future tells no direction from another, the widest come first.
    _, order = eigh(spread.T @ stiffness @ spread + 1e-6 * jnp.diag(values))
    view = order[:, :N_PLACES].T @ jnp.where(live, vectors / (units[:, None] * lengths), 0).T
    return jnp.pad(jnp.nan_to_num(view, posinf=0, neginf=0), ((0, N_PLACES - len(view)), (0, 0)))
