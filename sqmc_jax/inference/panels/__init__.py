"""Inference for panels. A unit's terms depend on the shared parameters and on its own alone.

So one run can move the same own parameter of every unit, and the curvature is an arrow: a small
block for each unit, bordered by the shared parameters.
"""

from sqmc_jax.inference.panels import chains, search

__all__ = ["chains", "search"]
