"""Forecasts: paths that go on from a filter's last state, or from each draw of a posterior.

A path is one point of a Sobol set, with a coordinate for its start and for each uniform of each
step. The filter's way, to order the particles anew at every step, would gain more far ahead. But
a path's uniforms would then depend on where the others are, and scenarios could not be paired.
"""
