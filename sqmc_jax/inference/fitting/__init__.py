"""Maximum likelihood and MAP, with standard errors and profiles.

`search.py` has the stages. A walk takes each start near the top, by gradients or by iterated
filtering. The starts then race by Newton's method on the estimates themselves, which under SQMC
are far more precise than their derivatives. The winner finishes on a filter made precise enough,
and its last quadratic tells how much remains to gain, and the standard errors.
"""
