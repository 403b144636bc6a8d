"""Repeated runs, comparisons of estimators, and plots."""
