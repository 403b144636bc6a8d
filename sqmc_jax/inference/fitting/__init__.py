"""Maximum likelihood and MAP, with standard errors and profiles.

A fit walks each start towards the maximum, by gradients or by iterated filtering. It then climbs by
Newton's method on the estimates themselves, which under SQMC are far more precise than their
derivatives. The quadratic that is left tells how much remains to gain, and the standard errors.
"""
