"""A fitted policy, and the candidates that it was chosen from."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.padding import resized
from sqmc_jax.filtering.score import is_lack_of_gradient
from sqmc_jax.proposals.regulator import Rule

# The name, the power of G that it aims at, and the weight of the future. A pickled policy knows its
# own by its place here.
CANDIDATES = (
    ("bootstrap", 0.0, 0.0),
    ("laplace", 1.0, 1.0),
    ("regression", 1.0, 1.0),
    ("flattened regression", 0.7, 1.0),
    ("one-step regression", 1.0, 0.0),
    ("discounted regression", 1.0, 0.9),
    ("repaired regression", 1.0, 1.0),
    ("twice repaired", 1.0, 1.0),
)


class NoPolicyError(TypeError, ValueError):
    """A model is too large to twist, or of a kind that cannot be."""


def is_lack_of_policy(error: Exception) -> bool:
    """Tell whether an error says that a model cannot be twisted, and not that it is at fault."""
    return isinstance(error, NoPolicyError) or is_lack_of_gradient(error)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Policy:
    """A fitted policy. It prints what was tried.

    Attributes:
        method: The name of the candidate that was chosen.
        mix: The share of particles that move by the model's own noise.
        log_likelihoods: For each candidate, the estimate by its pilot runs; NaN if not tried.
        spreads: Their standard deviation.
        losses: How much log-likelihood each seemed to miss.
    """

    _rules: Rule
    _scale: Array
    _choice: Array
    _y: Any
    mix: Array
    log_likelihoods: Array
    spreads: Array
    losses: Array

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Add blank rows for the candidates that a pickled policy never heard of."""
        for name in ("log_likelihoods", "spreads", "losses"):
            rows = state[name]
            if np.ndim(rows) and (missing := len(CANDIDATES) - rows.shape[-1]):
                widths = [(0, 0)] * (rows.ndim - 1) + [(0, missing)]
                state[name] = jnp.pad(rows, widths, constant_values=jnp.nan)
        vars(self).update(state)

    @property
    def method(self) -> str:
        return CANDIDATES[int(self._choice)][0]

    def _resized(self, n_steps: int) -> "Policy":
        """Return it for its data padded or cut to a length."""
        rules, y = resized((self._rules, self._y), n_steps)
        return dataclasses.replace(self, _rules=rules, _y=y)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self._choice):
            return "Policy(...)"
        lines = [f"{self.method}, with a share of {self.mix:.2g} moving by the model's own noise"]
        lines.append(f"{'pilot runs':22}{'log-likelihood':>16}{'sd':>10}{'loss':>10}")
        for (name, *_), *row in zip(
            CANDIDATES, self.log_likelihoods, self.spreads, self.losses, strict=True
        ):
            if not np.isnan(row[0]):
                lines.append(f"{name:22}{row[0]:16.2f}{row[1]:10.2g}{row[2]:10.2g}")
        return "\n".join(lines)
