"""Conditional SMC: a Markov kernel on paths that leaves the smoothing law invariant.

Particle 0 is held to the given path while the others are filtered around it, and a new path is
drawn from them all. Their uniforms are independent: a scrambled point set is not, so holding one of
its points would change the law of the rest.

References:
    Andrieu, Doucet and Holenstein (2010); Whiteley (2010), in the discussion of that paper, for
    backward sampling.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.compiling import compiled, standard_promotion
from sqmc_jax._support.numerics import blanked, prepend
from sqmc_jax._support.weighted import invert
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.conversion import to_series
from sqmc_jax.data.series import as_data
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.ancestors import Choice, Resampler, Resampling
from sqmc_jax.filtering.cloud import Cloud
from sqmc_jax.filtering.preflight import Bound, Prepared, explaining
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.randomness import Points, Purpose, as_threefry, random_points, side_key
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import FeynmanKac, LinearFilter, Model, with_whole_state
from sqmc_jax.smoothing.backward import has_density, pick
from sqmc_jax.smoothing.paths import backward_path, trace_one_path


def _layout_of_paths(prepared: Prepared) -> Any:
    """Return the structure of a path: that which results show, if that is all of the state."""
    model, structures = prepared.model, [jax.tree.structure(prepared.state)]

    def read_layout(p: Any, x: Any) -> None:
        leaves, structure = jax.tree.flatten(x if model.report is None else model.report(p, x))
        if list(map(id, leaves)) == list(map(id, jax.tree.leaves(x))):
            structures.append(structure)
        elif model._structure.observe is not None:
            raise TypeError(
                "conditional_smc cannot hold a path of this model, whose weights or results rest "
                "on more than they show (ObservedDiffusion, keep_path, stages, or n_past with "
                "gaps): use pmmh with keep_states=True"
            )

    jax.eval_shape(read_layout, model.params, prepared.state)
    return structures[-1]


def _as_states(prepared: Prepared, layout: Any, path: Any) -> tuple[Any, Array]:
    """Return a path in the state's own form, and by step whether that changed a value."""
    likes, structure = jax.tree.flatten(prepared.state)
    shapes = [(len(prepared.steps.t), *like.shape) for like in likes]
    leaves, given = jax.tree.flatten(path)
    if given != layout or [leaf.shape for leaf in leaves] != shapes:
        raise ValueError(
            f"path must have shape {jax.tree.unflatten(layout, shapes)}, a state for each step; "
            f"got {jax.tree.map(jnp.shape, path)}"
        )
    cast = [leaf.astype(like.dtype) for leaf, like in zip(leaves, likes, strict=True)]
    changed = [(a != b).reshape(len(a), -1) for a, b in zip(leaves, cast, strict=True)]
    return jax.tree.unflatten(structure, cast), jnp.any(jnp.hstack(changed), axis=1)


def _log_terms(prepared: Prepared, path: Any) -> Array:
    """Return each step's log-potential along a path, and its log-density where that is known."""
    model: Any = prepared.model
    firsts = [model.initial_log_potential]
    firsts += [model.initial_log_density] * has_density(prepared, first=True)
    laters = [model.log_potential] + [model.transition_log_density] * has_density(prepared)
    first = sum(term(model.params, *pick((path, prepared.steps), 0)) for term in firsts)
    series = pick(path, slice(None, -1)), *pick((path, prepared.steps), slice(1, None))
    return prepend(first, jax.vmap(lambda *at: sum(f(model.params, *at) for f in laters))(*series))


def _marked_points(n: int, dim: int) -> Points:
    """Return independent uniforms, but for a last coordinate that is zero for point 0 alone."""
    draw, mark = random_points(n, dim - 1), jnp.arange(n)[None] > 0
    return lambda seed: jnp.concatenate([draw(seed), mark.astype(float)])


class _AroundFirst(Resampler):
    """Makes particle 0 its own parent. The others' are independent, so they stay unsorted."""

    @property
    def gives_runs(self) -> bool:
        return False

    def __call__(self, model: FeynmanKac, seed: Array, cloud: Cloud) -> Choice:
        n = len(cloud.weights)
        u = draw_uniforms(jax.random.fold_in(as_threefry(seed), 1), (n,))
        return invert(cloud.log_weights, u).at[0].set(0), jnp.zeros(n), jnp.asarray(n, float)


def _held(prepared: Prepared, path: Any) -> Prepared:
    """Return the model in which a particle whose last uniform is zero follows the path."""
    model: Any = prepared.model

    def holding(draw: Any) -> Any:
        def move(p: Any, *args: Any) -> Any:
            *x_prev, u, step = args
            free = draw(p, *x_prev, u[:-1], step)
            return jax.tree.map(lambda xs, x: jnp.where(u[-1] == 0, xs[step.t], x), path, free)

        return move

    held = model.replace(
        initial=holding(model.initial),
        transition=holding(model.transition),
        initial_dim=model.initial_dim + 1,
        transition_dim=model.transition_dim + 1,
    )
    return prepared._replace(model=held)


@compiled(3, 4)
def _step(
    key: Array, bound: Bound, path: Any, n: int, linear: LinearFilter | None
) -> tuple[Any, Array]:
    """Return the new path, and by step whether the old one was impossible or the filter failed."""
    layout = _layout_of_paths(prepared := bound.prepare())
    model, steps, *_ = prepared
    prepared = prepared._replace(model=prepared.model.replace(report=None, log_lookahead=None))
    if path is None:
        plain = Scan(n, random_points, Resampling("multinomial"), Genealogy())
        run: Any = plain.run(key, prepared)
        wrong = steps.t == run.failed_at
    else:
        path, wrong = _as_states(prepared, layout, path)
        judged = prepared.model
        if linear is not None:  # z is drawn anew given x, which is an exact step of its own
            z_key = side_key(key, Purpose.SIMULATION)
            path = path[0], linear.given_path(model.params, prepared.steps, z_key, path[0])[3]
            of_x = linear.log_density_of_x
            judged = judged.replace(initial_log_density=of_x, transition_log_density=of_x)
        with explaining(steps):
            wrong |= ~jnp.isfinite(_log_terms(prepared._replace(model=judged), path))
        conditional = Scan(n, _marked_points, _AroundFirst(), Genealogy())
        run = conditional.run(key, _held(prepared, path))
    key = side_key(key, Purpose.SMOOTHING)
    if has_density(prepared):
        new = backward_path(key, prepared.model, run.history, prepared.steps)
    else:
        new = trace_one_path(key, run.history)
    leaves = blanked(jnp.any(wrong), jax.tree.leaves(new))
    return jax.tree.unflatten(layout, leaves), wrong


_NOT_A_PANEL = (
    "conditional_smc draws the path of one series. A panel's units are independent given the "
    "params, so call it on each panel[name], with that unit's values"
)


@standard_promotion
def conditional_smc(
    key: Array, model: Model, data: DataLike, n_particles: int, path: PyTree
) -> PyTree:
    """Return a new path of the states. If `path` follows the smoothing law, so does the new one.

    This is the kernel of particle Gibbs, exact from two particles on. It samples backwards where
    the transition has a density, and otherwise traces ancestors. It is pure, so it works under
    `jit`, `scan` and `vmap`. An automatic proposal is not used.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`, but one series.
        n_particles: N.
        path: The states with time on the first axis, as `simulate` gives them; for a hand-written
            `FeynmanKac`, before any `report`. None gives a first path, from a plain filter. A path
            of probability zero is an error, or if it is traced gives NaN, and -1 for counts.

    Returns:
        The new path, shaped like the old.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> flow = datasets.nile()
        >>> conditional_smc(jax.random.key(0), models.local_level(), flow, 16, path=flow).shape
        (100,)

    References:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    data = as_data(data, _NOT_A_PANEL)
    n = checks.check_count("n_particles", n_particles, minimum=2, maximum=checks.MAX_PARTICLES)
    bound = bind(without_proposal(with_whole_state(model)), data)
    path, linear = to_series("path", path, len(bound.data)), model._lower()._structure.linear
    new, wrong = _step(checks.as_key(key), bound, path, n, linear)
    if checks.is_concrete(wrong) and np.any(wrong):
        if path is None:
            raise ValueError(f"all weights vanished at step {np.argmax(wrong)}: use more particles")
        raise ValueError(
            f"path has probability zero at step {np.argmax(wrong)}, given the model and the data; "
            "path=None gives one that is possible"
        )
    return new
