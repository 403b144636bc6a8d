"""Particle marginal Metropolis-Hastings. `kernel.py` is one step, and `sampler.py` a whole run."""
