"""Ordering of particles, the inverse CDF of their weights, and the resampling schemes."""
