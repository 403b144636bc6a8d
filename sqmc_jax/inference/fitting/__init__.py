"""Maximum likelihood and MAP, with standard errors and profiles.

`search.py` has the stages. A walk takes each start near the maximum, by gradients or by iterated
filtering. The starts then race by the `optimiser`, on the estimates themselves, which under SQMC
are far more precise than their derivatives. The winner finishes on a filter made precise enough.
"""
