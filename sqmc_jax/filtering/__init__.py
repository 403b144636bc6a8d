"""The one scan that every algorithm runs on, and its parts.

Start at `scan.py`, which is the paper's Algorithm 2. `filters.py` has its public forms.
"""
