"""Panels: the algorithms for one series, taken over many that share a model.

Each module adds its ways to the public functions by `overload`, so those never know of panels.
"""

from sqmc_jax.panels import each, filtering

__all__ = ["each", "filtering"]
