"""The options of a run, which are fixed when it is compiled."""

from typing import NamedTuple

from sqmc_jax.forms.feynman_kac import Function


class Settings(NamedTuple):
    """The arguments of `sqmc` or `smc`; `quasi` tells which."""

    n_particles: int
    quasi: bool
    resampling: str
    ess_threshold: float
    summary: Function | None
    history: bool
    pilot: bool = False  # whether independent uniforms may come from a quicker hash
    conditional: bool = False  # whether particle 0 is told apart, and is its own parent
    quantiles: tuple[float, ...] | None = None
