"""A confidence interval from a noisy profile.

The profile is smoothed, and the cutoff is lowered by the error that the noise leaves in the place
of its maximum. That error comes from the smoother itself, so it never stops growing with the noise.

References:
    Ionides, Bretó, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
    dynamic systems; Whittaker (1923) for the smoother, and Mallows (1973) for its stiffness.
"""

import numpy as np
from scipy import interpolate, stats

_LEAST_ERROR = 0.005
_DEPTH, _CLEAR = 10, 4  # a point so far down, and so many errors more, has no say
_STIFFNESSES = np.geomspace(1e-6, 1e6, 25)
_COST = 3  # of a degree of freedom. Mallows has 2, but a wiggle here moves an end of the interval


def _smoother(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the matrix that smooths the values. At its stiffest it fits a parabola."""
    bends, weights = np.diff(np.eye(len(values)), 3, axis=0), np.diag(errors**-2)
    return min(
        (np.linalg.solve(weights + x * bends.T @ bends, weights) for x in _STIFFNESSES),
        key=lambda m: np.sum(((values - m @ values) / errors) ** 2) + _COST * np.trace(m),
    )


def interval_of(
    z: np.ndarray, values: np.ndarray, errors: np.ndarray, level: float
) -> tuple[list[float], float]:
    """Where a noisy profile at increasing `z` crosses its cutoff, or ±inf; and the cutoff."""
    quantile, errors, peak = (
        stats.chi2.ppf(level, 1),
        np.maximum(errors, _LEAST_ERROR),
        values.max(),
    )
    high = values > peak - _DEPTH - _CLEAR * errors[np.argmax(values)]
    kept = np.isfinite(values) & (np.convolve(high, [1, 1, 1])[1:-1] > 0)
    z, values, errors = z[kept], values[kept] - peak, errors[kept]
    if len(z) < 2:
        return [-np.inf, np.inf], peak - quantile / 2
    smoother = _smoother(values, errors)
    top = np.argmax(smooth := smoother @ values)
    losses, variances = (
        smooth[top] - smooth,
        np.sum(((smoother - smoother[top]) * errors) ** 2, axis=1),
    )
    # At d standard errors the loss is d² / 2, and a shift of the peak by e changes it by d e.
    near = np.argsort(np.abs(losses - quantile / 2))[:2]
    drop = quantile / 2 * (1 + np.mean(variances[near] / np.maximum(2 * losses[near], 1)))
    # The signed root of the loss is nearly straight, so that is what is interpolated.
    curve = interpolate.PchipInterpolator(z, np.sign(z - z[top]) * np.sqrt(losses))
    low, high = (curve.solve(side * np.sqrt(drop), extrapolate=False) for side in (-1, 1))
    ends = -np.inf if losses[0] <= drop else low.min(), np.inf if losses[-1] <= drop else high.max()
    return list(ends), peak + smooth[top] - drop
