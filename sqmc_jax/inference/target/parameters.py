"""Named parameters as one unconstrained vector, with their prior."""

import copy
import math
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.contents import Digest
from sqmc_jax._tracing.dependence import depends_on
from sqmc_jax.dist.composite import Joint, log_density
from sqmc_jax.dist.support import shape_of
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.observation import sample
from sqmc_jax.forms.params import check_names, named_params, set_params
from sqmc_jax.inference.target.blocks import Blocks
from sqmc_jax.inference.target.supports import for_search, interval_of, rebuilt, transform_of


def fingerprint(model: Model, space: "Space", numbers: Any, *labels: Any) -> int:
    """Return a checksum of the fixed parameters and of what else a saved state depends on."""
    leaves = jax.tree.leaves((set_params(model, dict.fromkeys(space.shapes)), numbers))
    arrays = b"".join(np.asarray(leaf, np.float32).tobytes() for leaf in leaves)
    return zlib.crc32(arrays + repr((space.shapes, *labels) if labels else space.shapes).encode())


def as_floats(value: Any) -> Any:
    """Return a parameter, or a dict of them, as arrays of floats."""
    if isinstance(value, Mapping):
        return {key: as_floats(part) for key, part in sorted(value.items())}
    return (np if is_concrete(value) else jnp).asarray(value, jnp.result_type(float))


def _parts(law: Any) -> Mapping[str, Any] | None:
    """Return the parts of a prior for a dict of parameters, and None for any other."""
    return law._parts if isinstance(law, Joint) else law if isinstance(law, Mapping) else None


def _depends_on_others(law: Any) -> bool:
    return callable(law) and not hasattr(law, "log_prob")


def draw_parameter(what: str, law: Any, shape: tuple[int, ...], key: Array) -> Array:
    """Draw a parameter from a law, of which a smaller one serves each component, or row."""
    try:
        one = sample(law, key)
    except NotImplementedError:
        one = None
    if one is None:
        raise TypeError(f"{what} cannot be drawn from: give it `sample(key)`")
    if not (outer := shape[: max(len(shape) - jnp.ndim(one), 0)]):
        return one
    draws: Any = jax.vmap(lambda key: sample(law, key))(jax.random.split(key, math.prod(outer)))
    return draws.reshape(*outer, *jnp.shape(one))


class _Entry(NamedTuple):
    """One array of parameters, as a walk through them finds it."""

    value: Array
    free: Array
    transform: Any
    law: Any


class Space:
    """The parameters that move, as one unconstrained vector in the order of their sorted names.

    A name may stand for a dict of parameters. The law of one may depend on earlier ones, and so
    may its support: the map is then triangular.
    """

    _shares: Mapping[str, float] = {}  # by entry, of its log-prior and log-Jacobian, if not all

    def __init__(self, model: Model, prior: Any, bounds: Mapping[str, Any]) -> None:
        params = named_params(model)
        prior = prior._parts if isinstance(prior, Joint) else prior
        check_names("prior", prior, params)
        check_names("bounds", bounds, params)
        if both := sorted(set(prior) & set(bounds)):
            raise ValueError(
                f"{both} have both a prior and bounds; the prior's support bounds them"
            )
        if not prior and not bounds:
            raise ValueError("prior is empty: name at least one parameter")
        self._prior, self._maps = dict(prior), dict[str, Any]()
        start = {name: as_floats(params[name]) for name in sorted([*prior, *bounds])}
        self.shapes = {name: jax.tree.map(jnp.shape, value) for name, value in start.items()}
        for name, ends in bounds.items():
            self._add_bounds(name, start[name], ends)
        self._add_prior("", start, self._prior)
        entries = jax.eval_shape(lambda: {n: e.free for n, e in self._walk(start)[1].items()})
        self._free_shapes = {name: entries[name].shape for name in sorted(entries)}
        self._identity = Digest([self.shapes, self._prior, dict(bounds)])

    def _add_bounds(self, name: str, value: Any, ends: Any) -> None:
        if not isinstance(value, dict):
            self._maps[name] = interval_of(name, ends)
            return
        if isinstance(ends, Mapping) and set(ends) != set(value):
            raise ValueError(f"bounds[{name!r}] must name all of {list(value)}, or be one pair")
        for key, part in value.items():
            own = ends[key] if isinstance(ends, Mapping) else ends
            self._add_bounds(f"{name}.{key}", part, own)

    def _add_prior(self, prefix: str, values: Any, laws: Mapping[str, Any]) -> None:
        earlier: dict[str, Any] = {}
        for key, given in laws.items():
            name, value = prefix + key, values[key]
            law = given(dict(earlier)) if _depends_on_others(given) else given
            earlier[key], parts = value, _parts(law)
            if parts is not None or isinstance(value, dict):
                if parts is None or not isinstance(value, dict) or set(parts) != set(value):
                    raise ValueError(f"prior[{name!r}] must have the same parts as the parameter")
                self._add_prior(name + ".", value, parts)
                continue
            self._maps[name] = transform_of(name, law)
            if shape_of(law) not in (None, (), value.shape):
                raise ValueError(
                    f"prior[{name!r}] has shape {shape_of(law)}, but the parameter {value.shape}"
                )

    def for_search(self) -> "Space":
        """Return the same parameters, on their own scale between bounds too wide to be of help."""
        other = copy.copy(self)
        other._maps = {name: for_search(transform) for name, transform in self._maps.items()}
        other._identity = Digest([self._identity, "for a search"])
        return other

    def sharing(self, names: Collection[str], share: float) -> "Space":
        """Return the same parameters, with only a share of the terms of those named."""
        other = copy.copy(self)
        other._shares = {x: share for x in self._free_shapes if self.name_of(x) in names}
        other._identity = Digest([self._identity, other._shares])
        return other

    def name_of(self, entry: str) -> str:
        """Return the parameter that an entry, such as "rates.birth", is part of."""
        return entry if entry in self.shapes else entry.partition(".")[0]

    @property
    def sizes(self) -> dict[str, int]:
        """By entry, in their order, the number of its coordinates."""
        return {name: math.prod(shape) for name, shape in self._free_shapes.items()}

    @property
    def n_numbers(self) -> dict[str, int]:
        """By name, how many numbers each parameter has. A simplex has fewer coordinates."""
        shapes = {
            name: jax.tree.leaves(own, is_leaf=lambda x: isinstance(x, tuple))
            for name, own in self.shapes.items()
        }
        return {name: sum(map(math.prod, own)) for name, own in shapes.items()}

    @property
    def blocks(self) -> Blocks:
        """Where each unit's coordinates are in a position."""
        return Blocks.of([(self.size, False)])

    @property
    def blocks_of_numbers(self) -> Blocks:
        """Where each unit's numbers are among those of all the parameters."""
        return Blocks.of([(sum(self.n_numbers.values()), False)])

    def of_unit(self) -> "Space":
        """Return the parameters of one unit."""
        return self

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(self.sizes.values())

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._identity == other._identity

    def _walk(
        self, values: Any = None, free: Any = None, root: Array | None = None
    ) -> tuple[dict[str, Any], dict[str, _Entry]]:
        """Go from the parameters to the free scale, or back. Return them, and each entry by name.

        With a `root` key, they are drawn from the prior.
        """
        entries: dict[str, _Entry] = {}

        def visit(prefix: str, shapes: Any, laws: Any, values: Any, moving: bool) -> dict[str, Any]:
            found: dict[str, Any] = {}
            for key in [*laws, *(key for key in shapes if key not in laws)]:
                name, law, value = prefix + key, laws.get(key), values and values[key]
                moves = moving or _depends_on_others(law)
                law = law(dict(found)) if _depends_on_others(law) else law
                if isinstance(shapes[key], dict):
                    found[key] = visit(name + ".", shapes[key], _parts(law) or {}, value, moves)
                    continue
                transform = rebuilt(self._maps[name], name, law) if moves else self._maps[name]
                if root is not None:
                    own = jax.random.fold_in(root, len(entries))
                    value = draw_parameter(f"prior[{name!r}]", law, shapes[key], own)
                z = transform.inv(jnp.asarray(value, float)) if free is None else free[name]
                found[key] = jnp.asarray(value, float) if free is None else transform(z)
                entries[name] = _Entry(found[key], z, transform, law)
            return dict(sorted(found.items()))

        return visit("", self.shapes, self._prior, values, False), dict(sorted(entries.items()))

    def _at(self, position: Array) -> tuple[dict[str, Any], dict[str, _Entry]]:
        parts = {}
        for name, shape in self._free_shapes.items():
            size = math.prod(shape)
            parts[name], position = position[:size].reshape(shape), position[size:]
        return self._walk(free=parts)

    def values(self, position: Array) -> dict[str, Any]:
        """Return the parameters at an unconstrained position."""
        return self._at(position)[0]

    def is_read(self, function: Callable[[dict[str, Any]], Any]) -> np.ndarray:
        """Tell on which coordinates a function of the parameters depends."""
        zeros = {name: jnp.zeros(shape) for name, shape in self._free_shapes.items()}

        def reads(name: str) -> bool:
            return depends_on(
                lambda z: function(self._walk(free=zeros | {name: z})[0]), zeros[name]
            )

        return np.repeat([*map(reads, zeros)], [*self.sizes.values()])

    def arrays(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of some params that move, as floats."""
        return {name: as_floats(params[name]) for name in self.shapes if name in params}

    def log_priors(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """Return by entry the log-density of each that has a prior."""
        entries = self._walk(values)[1]
        return {x: log_density(e.law, e.value) for x, e in entries.items() if e.law is not None}

    def position(self, values: Mapping[str, Any]) -> Array:
        """Return the unconstrained position of parameters, refusing any outside its support."""
        entries = self._walk(values)[1]
        for name, entry in entries.items():
            if is_concrete(entry.free) and not np.isfinite(entry.free).all():
                raise ValueError(
                    f"{name!r} starts at {entry.value}, which is not strictly inside its prior's "
                    "support or its bounds"
                )
        return jnp.concatenate([entry.free.ravel() for entry in entries.values()])

    def sample(self, key: Array) -> Array:
        """Draw a position from the prior."""
        return jnp.concatenate([entry.free.ravel() for entry in self._walk(root=key)[1].values()])

    def is_inside(self, position: Array) -> Array:
        """Tell whether the parameters are strictly inside their support, rounding included."""
        values = lax.optimization_barrier(self.values(position))  # or XLA cancels log(exp(z))
        free = jnp.concatenate([entry.free.ravel() for entry in self._walk(values)[1].values()])
        return jnp.all(jnp.isfinite(free)) & jnp.isfinite(self.log_prior(position))

    def log_prior(self, position: Array) -> Array:
        """Return the prior's log-density, on the parameters' own scale."""
        entries = self._at(position)[1].items()
        return self._total(
            {x: log_density(e.law, e.value) for x, e in entries if e.law is not None}
        )

    def log_jacobian(self, position: Array) -> Array:
        """Return the log-determinant of the map from a position to the parameters."""
        entries = self._at(position)[1].items()
        return self._total(
            {x: e.transform.log_abs_det_jacobian(e.free, e.value) for x, e in entries}
        )

    def _total(self, terms: Mapping[str, Any]) -> Array:
        return sum((self._shares.get(x, 1) * jnp.sum(terms[x]) for x in terms), jnp.zeros(()))
