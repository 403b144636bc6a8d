"""Quasi-Monte Carlo tools: Sobol points, the Hilbert curve and Brownian paths."""

from sqmc_jax.qmc.brownian import brownian_increments
from sqmc_jax.qmc.hilbert import hilbert_decode, hilbert_encode
from sqmc_jax.qmc.sobol import sobol

__all__ = ["brownian_increments", "hilbert_decode", "hilbert_encode", "sobol"]
