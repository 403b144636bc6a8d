"""Panels: many series that share a model.

An algorithm is written for one series. `as_dataset` gives it an object that applies it to the
user's data, whether that is one series or a panel.
"""
