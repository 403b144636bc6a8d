"""State-space models, and their bootstrap, guided and auxiliary Feynman-Kac forms.

A hidden Markov chain with densities p(x_t | x_{t-1}) is seen through f(y_t | x_t). The
bootstrap form moves particles by p and weighs them by f. A guided form moves them by a
proposal m that looks at y_t, and weighs them by p f / m. Both have the filtering law as
their target and the likelihood as their normalising constant.
"""

import contextlib
import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import check_count, check_option, warn
from sqmc_jax._support.compiling import remembered
from sqmc_jax.data.schedule import Schedule
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.dist.composite import as_sampler
from sqmc_jax.dist.degenerate import log_move_density, log_move_ratio
from sqmc_jax.forms.feynman_kac import (
    GRADIENTS,
    FeynmanKac,
    Function,
    Layout,
    Model,
    Structure,
    check_model,
    lower,
)
from sqmc_jax.forms.magnitudes import stand_in
from sqmc_jax.forms.observation import fit_observations, log_observation, sample
from sqmc_jax.forms.past import report_state


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class StateSpaceModel(Model):
    r"""A hidden Markov model, as functions of one particle that return distributions.

    $$X_0 \sim P_0, \qquad X_t \mid X_{t-1} \sim P_t(X_{t-1}, \cdot), \qquad
    Y_t \mid X_t \sim f_t(\cdot \mid X_t).$$

    Attributes:
        params: A pytree of numbers, passed to every function as `p`.
        initial: `(p, step)`: the law of X_0, which `y[0]` observes, or its known value.
        transition: `(p, x_prev, step)`: the law of X_t.
        observation: `(p, x, step)`: the law of Y_t. It needs only a density.
        initial_proposal: `(p, step)`: what `guided` draws X_0 from.
        proposal: `(p, x_prev, step)`: what `guided` draws X_t from. Both may read `step.y`.
        reduce: Λ, as `(p, x)`: what the next step depends on.
        gradient: "auto", "pathwise" or "density"; see `FeynmanKac`.
        n_past: How many earlier observations the functions see as `step.past`, newest first. One
            that is missing, simulated or forecast is each particle's own draw.

    Example:
        >>> from sqmc_jax import dist, sqmc
        >>> model = StateSpaceModel(
        ...     params={"noise": 1.0},
        ...     initial=lambda p, step: dist.Normal(0.0, 1.0),
        ...     transition=lambda p, x, step: dist.Normal(x, 1.0),
        ...     observation=lambda p, x, step: dist.Normal(x, p["noise"]),
        ... )
        >>> round(float(sqmc(jax.random.key(0), model, [0.0], 1024).log_likelihood), 3)
        -1.266

    References:
        Chopin and Papaspiliopoulos (2020), An introduction to sequential Monte Carlo.
    """

    initial: Function
    transition: Function
    observation: Function
    initial_proposal: Function | None = None
    proposal: Function | None = None
    reduce: Function | None = None
    gradient: str = "auto"
    n_past: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_past", check_count("n_past", self.n_past, minimum=0))
        self._check_functions("initial transition observation", "initial_proposal proposal reduce")
        check_option("gradient", self.gradient, GRADIENTS)

    def _form(self) -> FeynmanKac:
        return _form(self, None, None)


class _Proposing(StateSpaceModel):
    """The same model, lowered to move by its own proposals."""

    def _form(self) -> FeynmanKac:
        return _form(self, self.initial_proposal, self.proposal)


def by_own_proposal(model: StateSpaceModel) -> FeynmanKac:
    """Return the form that moves by the model's `proposal`."""
    return _Proposing._unflatten(model._flatten()[1], [model.params])._lower()


def draw(law: Any, u: Array) -> Any:
    """Draw from a law with as many of the first uniforms as it takes."""
    return jax.tree.map(jnp.asarray, law.from_uniform(u[: law.dim]))


@dataclasses.dataclass(frozen=True, eq=False)
class _Move:
    """One step of the chain. Its functions take `(p, *x_prev, ...)`: no `x_prev` at the start."""

    name: str
    prior: Function
    proposal: Function | None
    observation: Function

    def law(self, *args: Any) -> Any:
        return as_sampler(self.name, self.prior(*args))

    def guide(self, *args: Any) -> Any:
        assert self.proposal is not None
        return as_sampler(f"the proposal for {self.name}", self.proposal(*args))

    def _choose(self, step: Step, if_guided: Function, otherwise: Function) -> Any:
        """Use the proposal only where the whole observation is there to guide it."""
        if self.proposal is None or step.y is None:
            return otherwise()
        shapes = jax.eval_shape(if_guided), jax.eval_shape(otherwise)
        if len({str(jax.tree.map(lambda x: x.shape, shape)) for shape in shapes}) > 1:
            raise ValueError(f"the proposal and {self.name} give states of different shapes")
        dtypes = jax.tree.map(jnp.result_type, *shapes)

        def cast(branch: Function) -> Any:
            return jax.tree.map(lax.convert_element_type, branch(), dtypes)

        missing = jnp.any(jnp.isnan(step.y))
        return lax.cond(missing, partial(cast, otherwise), partial(cast, if_guided))

    def move(self, *args: Any) -> Any:
        *given, u, step = args
        return self._choose(
            step, lambda: draw(self.guide(*given, step), u), lambda: draw(self.law(*given, step), u)
        )

    def log_density(self, *args: Any) -> Array:
        *given, x, step = args
        held = step.dt > 0  # where no time passes, no parameter moves the state
        return self._choose(
            step,
            lambda: log_move_density(self.guide(*given, step), x, held),
            lambda: log_move_density(self.law(*given, step), x, held),
        )

    def log_potential(self, *args: Any) -> Array:
        *given, x, step = args

        def log_ratio() -> Array:
            prior, guide = self.law(*given, step), self.guide(*given, step)
            return log_move_ratio(prior, guide, x)

        log_fit = log_observation(self.observation, given[0], x, step)
        return log_fit + self._choose(step, log_ratio, lambda: jnp.zeros(()))

    def observe(self, p: Any, x: Any, key: Array, step: Step) -> Array | None:
        return sample(self.observation(p, x, step), key)


def _inspect(first: _Move, later: _Move, p: Any, steps: Step) -> Layout:
    start, following = step_at(steps, 0), step_at(steps, min(1, len(steps.t) - 1))
    initial = first.law(p, start)
    x = stand_in(draw(initial, jnp.full(initial.dim, 0.5)))
    dims = [initial.dim, later.law(p, x, following).dim]
    if steps.y is None:
        return Layout(dims[0], dims[1], None)
    shape, columns = fit_observations(first.observation(p, x, start), steps.y)
    if start.y.size != math.prod(shape or ()):  # its columns have yet to be arranged
        return Layout(dims[0], dims[1], shape, columns)
    start, following = (step._replace(y=step.y.reshape(shape)) for step in (start, following))
    if first.proposal is not None:
        dims[0] = max(dims[0], first.guide(p, start).dim)
    if later.proposal is not None:
        dims[1] = max(dims[1], later.guide(p, x, following).dim)
    return Layout(dims[0], dims[1], shape, columns)


def _form(model: StateSpaceModel, *proposals: Function | None) -> FeynmanKac:
    first = _Move("initial", model.initial, proposals[0], model.observation)
    later = _Move("transition", model.transition, proposals[1], model.observation)
    functions = partial(_inspect, first, later), later.observe, model.observation
    return FeynmanKac(
        initial=first.move,
        transition=later.move,
        initial_log_potential=first.log_potential,
        log_potential=later.log_potential,
        initial_log_density=first.log_density,
        transition_log_density=later.log_density,
        reduce=model.reduce,
        gradient=model.gradient,
        report=report_state if model.n_past else None,
        _structure=Structure(*functions, schedule=Schedule(n_past=model.n_past)),
    )


@remembered
def _dims_without_data(inspect: Any, structure: Any, shapes: Any) -> dict[str, int]:
    dims = {}

    def measure(p: Any) -> None:
        steps = Step(jnp.arange(2, dtype=jnp.int32), None, None, jnp.ones(2), jnp.ones(2))
        dims["initial_dim"], dims["transition_dim"], *_ = inspect(p, steps)

    # A model that reads the data fails here. The filter sizes it, and reports any real fault.
    with contextlib.suppress(Exception):
        jax.eval_shape(measure, jax.tree.unflatten(structure, shapes))
    return dims


def bootstrap(model: Model) -> FeynmanKac:
    """Return the bootstrap form: move by the model's own law and weigh by the observation's.

    A model passed to a filter as it is runs as this form. `initial_dim` and `transition_dim`
    are None if they depend on the data; the filter then works them out.

    Args:
        model: Any model.

    Returns:
        A `FeynmanKac`.

    Example:
        >>> from sqmc_jax import models
        >>> bootstrap(models.local_level()).transition_dim
        1
    """
    form = lower(model)
    if isinstance(model, FeynmanKac):
        return form
    leaves, structure = jax.tree.flatten(form.params)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, jnp.result_type(x)) for x in leaves)
    dims = _dims_without_data(form._structure.inspect, structure, shapes)
    return form.replace(params=model.params, **dims)


@dataclasses.dataclass(frozen=True)
class _WhereObserved:
    guess: Function

    def __call__(self, p: Any, x_prev: Any, step: Step) -> Array:
        if step.y is None:  # a guess that needs no observation still steers
            try:
                return jnp.asarray(self.guess(p, x_prev, step))
            except (TypeError, ValueError, AttributeError):
                return jnp.zeros(())
        return jnp.where(jnp.any(jnp.isnan(step.y)), 0, jnp.asarray(self.guess(p, x_prev, step)))


def auxiliary(model: Model, log_lookahead: Function) -> FeynmanKac:
    """Return the auxiliary form of Pitt and Shephard (1999), which resamples with a look ahead.

    Ancestors are picked in proportion to their weight times exp(`log_lookahead`), and their
    offspring's weights are divided by the same factor. So the moments are those of the
    filtering law, and the likelihood stays unbiased.

    Args:
        model: Any model: pass `guided(model)` to use a proposal too.
        log_lookahead: `(p, x_prev, step)`: a finite approximation of log p(y_t | x_prev),
            best a little too flat. It is ignored where `step.y` has missing values.

    Returns:
        A `FeynmanKac`.

    Example:
        >>> from sqmc_jax import dist, models
        >>> def guess(p, x, step):
        ...     return dist.Normal(x, 150.0).log_prob(step.y)
        >>> type(auxiliary(models.local_level(), guess)).__name__
        'FeynmanKac'

    References:
        Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
    """
    if not callable(log_lookahead):
        raise TypeError(f"log_lookahead must be a function, got {type(log_lookahead).__name__}")
    check_model(model)
    if (form := model._lower()).log_lookahead is not None:
        warn("the form has a log_lookahead already, and the new one takes its place", UserWarning)
    return form.replace(log_lookahead=_WhereObserved(log_lookahead))
