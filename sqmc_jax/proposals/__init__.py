"""Automatic proposals, which steer a model's noise towards the data.

Every transition is a function of uniforms, so it is x' = move(x, z) with z standard normal. A
policy draws z from a Gaussian law that depends on x, and favours ancestors by a quadratic
cost-to-go. Any policy leaves the likelihood unbiased. `regulator.py` gives the best one for a local
fit of the model, `laplace.py` and `regression.py` make such fits, and `guard.py` picks among them.
"""
