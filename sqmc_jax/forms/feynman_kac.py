"""Feynman-Kac models: a Markov chain, written as a function of uniforms, and potentials.

The chain starts at X_0 = Γ_0(U) and moves by X_t = Γ_t(X_{t-1}, U). The potentials G_t
reweigh its paths, and a filter estimates the reweighed law of X_t and the normalising
constant L_t = E[G_0 ... G_t]. Every other way to write a model lowers to this one.
"""

import copy
import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import check_count, check_option, is_concrete, warn
from sqmc_jax._support.contents import Same, hashable
from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.data.clock import Columns
from sqmc_jax.data.conversion import to_numbers
from sqmc_jax.data.schedule import Schedule
from sqmc_jax.data.steps import Step

Function = Callable[..., Any]
AnyModel = TypeVar("AnyModel", bound="Model")
GRADIENTS = ("auto", "pathwise", "density")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A pytree whose leaves are `params` and whose other fields are static."""

    params: PyTree = None
    _proposal: ClassVar[Any] = None  # the automatic `Proposal` that a class of forms asks for

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[Any, tuple[tuple[str, Any], ...]]:
        static = tuple((name, hashable(x)) for name, x in vars(self).items() if name != "params")
        return [(jax.tree_util.GetAttrKey("params"), self.params)], static

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], children: Any) -> Self:
        model = object.__new__(cls)
        fields = {name: x.value if isinstance(x, Same) else x for name, x in static}
        vars(model).update(fields, params=children[0])
        return model

    def _check_functions(self, required: str, optional: str) -> None:
        for name in (required + " " + optional).split():
            value = getattr(self, name)
            if not callable(value) and (value is not None or name in required.split()):
                raise TypeError(f"{name} must be a function, got {type(value).__name__}")

    def _form(self) -> "FeynmanKac":
        """Return the Feynman-Kac form of the model's functions. Each model class has its own."""
        raise NotImplementedError

    def _lower(self) -> "FeynmanKac":
        return with_params(_form_of(type(self), self._flatten()[1]), self.params)  # type: ignore[arg-type]

    def _resized(self, n_steps: int) -> Self:
        """Return the model for its data padded or cut to a length."""
        return self

    def replace(self, **fields: Any) -> Self:
        """Return a copy with some fields changed. New `params` need no new compilation."""
        return dataclasses.replace(self, **fields)


@lru_cache(maxsize=256)
def _form_of(kind: Any, static: tuple[tuple[str, Any], ...]) -> "FeynmanKac":
    """Lower once for each set of functions, so that `jit` sees the same form every time."""
    return kind._unflatten(static, [None])._form()


class Layout(NamedTuple):
    """What a lowered model learns from the data: its point dimensions and observation shape.

    Attributes:
        columns: If it has a law for each column of y, the order in which it takes them.
        labels: By entry of the state, the names of its groups.
    """

    initial_dim: int
    transition_dim: int
    y_shape: tuple[int, ...] | None
    columns: tuple[Any, ...] | None = None
    labels: Columns = ()


class Start(NamedTuple):
    """A known state, from which the first step is a move like any other. See `start_of`.

    Attributes:
        state: `(p, step)`: that state, given the first step.
        parts: The draws and potentials of which that is true.
    """

    state: Function
    parts: tuple[Function | None, ...]


class LinearFilter(Protocol):
    """The Kalman filter for z that each particle of a conditionally linear form carries."""

    @property
    def whole(self) -> Model:
        """The same model with z drawn like x."""

    def is_shown_by(self, report: Function | None) -> bool:
        """Tell whether a form still shows `(x, z)`, of which `moments` gives the law."""

    def moments(self, particle: Any) -> tuple[Any, Any]:
        """Return the mean and the variance of `(x, z)` given a particle's path."""

    def settled(self, particle: Any) -> Any:
        """Take a particle's draw of z as known, so that the next draw follows from it."""

    def given_path(self, p: Any, steps: Step, key: jax.Array, xs: Any) -> tuple[Any, ...]:
        """Return z's means, variances and lag covariances given all the data and x, and a draw."""

    def log_density_of_x(self, p: Any, *args: Any) -> jax.Array:
        """Return the log-density of a move of `(x, z)`, leaving out that of z."""


class Structure(NamedTuple):
    """What a lowering knows beyond the chain and its potentials. A hand-written form has none.

    Attributes:
        inspect: `(p, steps)`: checks the model against the data, and sizes what only they tell.
        observe: `(p, x, key, step)`: draws an observation.
        observed_law: `(p, x, step)`: the law of an observation.
        linear: Where each particle carries a Kalman filter, the part that it filters.
        n_substeps: Those of each interval, if the model moves from `start_time` to its first step.
        accumulates: Whether an observation sees a total over its interval.
        is_lost: `(states)`: whether a fault has spoilt any, where no NaN shows that.
        start: Where the chain starts, if `inspect` finds that `initial` takes no more uniforms.
        schedule: What it asks of its steps beyond `n_substeps`.
        takes_max_dt: Whether its class has that field, for advice.
    """

    inspect: Callable[[Any, Step], Layout] | None = None
    observe: Function | None = None
    observed_law: Function | None = None
    linear: LinearFilter | None = None
    n_substeps: int = 0
    accumulates: bool = False
    is_lost: Function | None = None
    start: Start | None = None
    schedule: Schedule = Schedule()
    takes_max_dt: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FeynmanKac(Model):
    r"""A Feynman-Kac model, as functions of one particle.

    With $X_0 = \Gamma_0(U_0)$ and $X_t = \Gamma_t(X_{t-1}, U_t)$, a filter estimates

    $$L_T = \mathrm{E}\left[G_0(X_0) \prod_{t=1}^T G_t(X_{t-1}, X_t)\right],$$

    and the law of each $X_t$ under the potentials so far.

    A state is an array or a pytree of arrays, and `u` is a vector of uniforms. SQMC gains
    most when the state is a smooth function of `u` and the first uniforms matter most.

    Attributes:
        params: A pytree of numbers, passed to every function as `p`.
        initial: Γ_0, as `(p, u, step) -> x`.
        transition: Γ_t, as `(p, x_prev, u, step) -> x`.
        initial_log_potential: log G_0, as `(p, x, step)`. None means G_0 = 1.
        log_potential: log G_t, as `(p, x_prev, x, step)`. None means G_t = 1. With no
            potentials, `sqmc` is Array-RQMC for the chain.
        initial_dim: The length of `u` for `initial`.
        transition_dim: The length of `u` for `transition`.
        reduce: Λ, as `(p, x)`: what the next step depends on. It replaces the state in the
            ordering.
        report: `(p, x)`: what the results show in place of the state.
        log_lookahead: `(p, x_prev, step)`: a guess of log G_t that steers resampling and is
            divided out again, as in the auxiliary particle filter.
        initial_log_density: `(p, x, step)`: the log-density of `initial`'s draws.
        transition_log_density: `(p, x_prev, x, step)`: the log-density of `transition`'s
            draws. Backward smoothing needs it, and so do gradients of a model that jumps.
        gradient: How to differentiate: "pathwise" through the draws, "density" through
            their densities, or "auto", which picks one that is valid or refuses.

    Example:
        >>> from sqmc_jax import dist, sqmc
        >>> walk = FeynmanKac(
        ...     initial=lambda p, u, step: dist.Normal().from_uniform(u),
        ...     transition=lambda p, x, u, step: dist.Normal(x).from_uniform(u),
        ...     initial_dim=1,
        ...     transition_dim=1,
        ... )
        >>> round(float(sqmc(jax.random.key(0), walk, 4, 4096).variance[-1]), 1)
        4.0

    References:
        Del Moral (2004), Feynman-Kac formulae; Gerber and Chopin (2015), Sequential quasi Monte
        Carlo.
    """

    initial: Function
    transition: Function
    initial_log_potential: Function | None = None
    log_potential: Function | None = None
    initial_dim: int | None = None
    transition_dim: int | None = None
    reduce: Function | None = None
    report: Function | None = None
    log_lookahead: Function | None = None
    initial_log_density: Function | None = None
    transition_log_density: Function | None = None
    gradient: str = "auto"
    _structure: Structure = dataclasses.field(default=Structure(), repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_structure" not in state:  # formats 1 and 2 have a private field for each of its parts
            parts = {x: vars(self).pop("_" + x) for x in Structure._fields if "_" + x in state}
            vars(self)["_structure"] = Structure(**parts)
            vars(self).pop("_moments", None)  # a twisted form's, which a recorder now says

    def __post_init__(self) -> None:
        self._check_functions(
            "initial transition",
            "initial_log_potential log_potential reduce report log_lookahead "
            "initial_log_density transition_log_density",
        )
        check_option("gradient", self.gradient, GRADIENTS)
        for name in ("initial_dim", "transition_dim"):
            if getattr(self, name) is not None or self._structure.inspect is None:
                check_count(name, getattr(self, name), minimum=0)

    def _lower(self) -> "FeynmanKac":
        return self


def derive(form: FeynmanKac, *, same: str, **changed: Any) -> FeynmanKac:
    """Return a plain form made from another. Name every field, so that none is dropped unseen."""
    fields = {field.name for field in dataclasses.fields(FeynmanKac)}
    if forgotten := fields - {*same.split(), *changed}:
        raise TypeError(f"a derived form must say what becomes of {sorted(forgotten)}")
    return FeynmanKac(**{name: getattr(form, name) for name in same.split()}, **changed)


def _parts(form: FeynmanKac) -> tuple[Function | None, ...]:
    return form.initial, form.transition, form.initial_log_potential, form.log_potential


def with_start(form: FeynmanKac, state: Function | None) -> FeynmanKac:
    """Say that a form's first step is a later one from `state(p, step)`, or that it is not."""
    start = state and Start(state, _parts(form))
    return form.replace(_structure=form._structure._replace(start=start))


def start_of(form: FeynmanKac) -> Function | None:
    """Return a sized form's known start, unless its draws or potentials were replaced since."""
    start = form._structure.start
    is_true = start and start.parts == _parts(form) and form.initial_dim == form.transition_dim
    return start.state if start and is_true else None


def _plain_param(path: Any, leaf: Any) -> Any:
    if is_by_unit(leaf):
        raise ValueError(
            f"params{jax.tree_util.keystr(path)} is a ByUnit, but the data is one series: give a "
            "Panel, or one unit's value"
        )
    if isinstance(leaf, jax.Array) and not getattr(leaf, "weak_type", False):
        return leaf
    if not is_concrete(leaf):
        return leaf.astype(jnp.result_type(float))
    if isinstance(leaf, int | float) and not isinstance(leaf, bool):
        return np.float64(leaf)
    return to_numbers(f"params{jax.tree_util.keystr(path)}", leaf)


def plain_params(params: Any) -> Any:
    """Cast every leaf to a definite type, with Python numbers as floats."""
    return jax.tree_util.tree_map_with_path(_plain_param, params, is_leaf=is_by_unit)


def check_model(model: Any) -> None:
    """Refuse anything that is not one of the model classes."""
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a StateSpaceModel, ProcessModel, CompartmentModel, DiffusionModel, "
            f"ConditionallyLinearModel or FeynmanKac, got {type(model).__name__}"
        )


def with_params(model: AnyModel, params: Any) -> AnyModel:
    """Swap the parameters without checking the other fields again."""
    swapped = copy.copy(model)
    vars(swapped)["params"] = params
    return swapped


def lower(model: Model) -> FeynmanKac:
    """Return the Feynman-Kac form that a model runs as."""
    check_model(model)
    return with_params(model._lower(), plain_params(model.params))


def with_whole_state(model: Model) -> FeynmanKac:
    """Return a form whose particles hold draws of the whole state, and no Kalman filter."""
    linear = (form := lower(model))._structure.linear
    if linear is None:
        return form
    if not linear.is_shown_by(form.report):
        warn("paths of a conditionally linear form show (x, z), and not its report", UserWarning)
    return lower(with_params(linear.whole, model.params))
