"""The values that a law can take, whichever library it is from.

Other libraries' densities often leave it to the caller to stay within them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.dist.base import Componentwise
from sqmc_jax.dist.censored import Censored
from sqmc_jax.dist.continuous import LogNormal
from sqmc_jax.dist.discrete import Bernoulli, Binomial, Categorical
from sqmc_jax.dist.gamma_family import InverseGamma
from sqmc_jax.dist.multinomial import EulerMultinomial, Multinomial
from sqmc_jax.dist.multivariate import MultivariateNormal

_ABOVE_ZERO = float(np.finfo(np.float32).tiny)


class Support(NamedTuple):
    """Bounds on each component, which are allowed themselves, and whether it is a whole number."""

    low: Any = -math.inf
    high: Any = math.inf
    whole: bool = False

    @property
    def is_everything(self) -> bool:
        """Whether it is known to exclude nothing."""
        ends = self.low, self.high
        return not self.whole and is_concrete(ends) and all(np.isinf(end).all() for end in ends)

    def excludes(self, x: Any) -> Any:
        """Tell which components lie outside. NaN does not."""
        return (x < self.low) | (x > self.high) | (self.whole & (x > jnp.floor(x)))

    def known(self) -> "Support":
        """Leave out any bound that is traced, as it may depend on the state or on the step."""
        low = self.low if is_concrete(self.low) else -math.inf
        return Support(low, self.high if is_concrete(self.high) else math.inf, self.whole)


_COUNTS = Support(0, whole=True)
# Distrax and TensorFlow Probability state no supports, so theirs go by the name of the class.
_BY_NAME = {
    **dict.fromkeys(
        ["Poisson", "NegativeBinomial", "Geometric", "Binomial", "BetaBinomial"], _COUNTS
    ),
    **dict.fromkeys(["Gamma", "Exponential", "Chi2", "InverseGamma", "Weibull"], Support(0)),
    "Bernoulli": Support(0, 1, True),
    "Beta": Support(0, 1),
}


def _of_our_own(law: Componentwise) -> Support:
    if isinstance(law, Censored):
        base = _of_our_own(law.law)
        ends = (base.low, base.high), (law.lower, law.upper)
        xp = np if is_concrete(ends) else jnp
        low, high = (xp.clip(end, *ends[1]) for end in ends[0])
        return Support(low, high, base.whole)
    if isinstance(law, Binomial | Bernoulli):
        return Support(0, law.total_count, True)
    if isinstance(law, Categorical):
        return Support(0, law.probs.shape[-1] - 1, True)
    if isinstance(law, LogNormal | InverseGamma):
        return Support(_ABOVE_ZERO)
    return _COUNTS if law.support is None else Support(*law.support)


def _of_numpyro(constraint: Any, shape: tuple[int, ...]) -> Support:
    kind = type(constraint).__name__
    if kind in ("_Boolean", "_Simplex"):
        return Support(0, 1, kind == "_Boolean")
    if kind == "_Circular":  # any angle has a density
        return Support()
    if hasattr(constraint, "base_constraint"):
        return _of_numpyro(constraint.base_constraint, shape)
    ends = []
    for name, far in (("lower_bound", -math.inf), ("upper_bound", math.inf)):
        end = getattr(constraint, name, far)  # a mixture's has an axis for its parts
        fits = np.ndim(end) <= len(shape) and kind != "_Multinomial"
        ends.append(end if fits else far)
    return Support(ends[0], ends[1], bool(getattr(constraint, "is_discrete", False)))


def support_of(law: Any) -> Support:
    """Return what is sure of a law's values; nothing, if it does not say."""
    if isinstance(law, Componentwise):
        return _of_our_own(law)
    if isinstance(law, Multinomial | EulerMultinomial):
        return _COUNTS
    if hasattr(law, "reinterpreted_batch_ndims"):  # NumPyro's or Distrax's Independent
        return support_of(getattr(law, "base_dist", None) or law.distribution)
    stated = getattr(law, "support", None)
    if type(stated).__module__.startswith("numpyro"):
        return _of_numpyro(
            stated, (*getattr(law, "batch_shape", ()), *getattr(law, "event_shape", ()))
        )
    if type(law).__module__.startswith(("distrax", "tensorflow_probability")):
        if type(law).__name__ in ("Categorical", "Softmax"):
            logits = law.logits_parameter() if law.logits is None else law.logits
            return Support(0, logits.shape[-1] - 1, True)
        return _BY_NAME.get(type(law).__name__, Support())
    return Support(whole=bool(getattr(stated, "is_discrete", False)))


def shape_of(law: Any) -> tuple[int, ...] | None:
    """The shape of a draw, for our laws, NumPyro's, Distrax's or a user's; None if unknown."""
    if isinstance(law, Componentwise | MultivariateNormal):
        return tuple(law.shape)
    if hasattr(law, "batch_shape") and hasattr(law, "event_shape"):
        return (*law.batch_shape, *law.event_shape)
    if hasattr(law, "from_uniform"):
        draw = jax.eval_shape(lambda: law.from_uniform(jnp.full(law.dim, 0.5)))
        return getattr(draw, "shape", None)
    return None


def as_argument(law: Any, x: Any) -> Any:
    """A value in the type that another library's law takes: counts may be used as indices."""
    is_integer = jnp.issubdtype(getattr(law, "dtype", None) or jnp.int32, jnp.integer)
    return x.astype(jnp.int32) if support_of(law).whole and is_integer else x
