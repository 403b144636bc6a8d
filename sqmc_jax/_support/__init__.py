"""What every layer may use: argument checks, compensated sums, devices, and released paths.

Nothing here knows what a model or a filter is.
"""
