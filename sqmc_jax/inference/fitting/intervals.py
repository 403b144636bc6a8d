"""A confidence interval from a noisy profile.

The profile is smoothed, and the cutoff is raised by the error that the noise leaves in the place of
its top.

References:
    Ionides, Bretó, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
    dynamic systems.
"""

import numpy as np
from scipy import interpolate, stats


def _adjusted_drop(z: np.ndarray, heights: np.ndarray, errors: np.ndarray, level: float) -> float:
    """Give how far below its top the interval ends, from a quadratic about that top."""
    near = heights >= min(heights.max() - 2.5, np.sort(heights)[-min(3, len(z))])
    widening = 0.0
    if near.sum() >= 3:
        x = (z[near] - z[np.argmax(heights)]) / np.ptp(z[near])
        (a, b, _), covariance = np.polyfit(x, -heights[near], 2, w=1 / errors[near], cov="unscaled")
        if a > 2 * np.sqrt(covariance[0, 0]):
            slope = np.array([np.clip(-b / a, -2, 2), 1, 0])
            widening = slope @ covariance @ slope / (4 * a)
    return stats.chi2.ppf(level, 1) * (0.5 + widening)


def interval_of(
    z: np.ndarray, heights: np.ndarray, errors: np.ndarray, level: float
) -> tuple[list[float], float]:
    """Give where a noisy profile at increasing `z` crosses its cutoff, or ±inf; and the cutoff."""
    high = heights > heights.max() - 10
    kept = np.isfinite(heights) & (np.convolve(high, [1, 1, 1])[1:-1] > 0)
    z, heights, errors = z[kept], heights[kept], np.maximum(errors[kept], 0.005)
    cutoff = heights.max() - _adjusted_drop(z, heights, errors, level)
    if len(z) < 2:
        return [-np.inf, np.inf], cutoff
    smooth = heights
    if len(z) > 4:
        places = np.arange(len(z))
        smooth = interpolate.UnivariateSpline(places, heights, 1 / errors, s=len(z))(places)
    cutoff += smooth.max() - heights.max()
    # The signed root of the loss is nearly straight, so that is what is interpolated.
    roots = np.sign(z - z[np.argmax(smooth)]) * np.sqrt(smooth.max() - smooth)
    curve, root = interpolate.PchipInterpolator(z, roots), np.sqrt(smooth.max() - cutoff)
    low, high = (curve.solve(side * root, extrapolate=False) for side in (-1, 1))
    first = -np.inf if smooth[0] >= cutoff else low.min()
    return [first, np.inf if smooth[-1] >= cutoff else high.max()], cutoff
