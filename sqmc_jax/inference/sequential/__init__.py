"""SMC²: a weighted population of parameters, each with a particle filter of its own.

As the data arrive, each filter's increments reweigh its parameters. When the weights grow uneven
the population is resampled and moved by PMMH. The product of the mean increments is the evidence.

References:
    Chopin, Jacob and Papaspiliopoulos (2013); Duan and Fulop (2015) for tempering the estimates.
"""
