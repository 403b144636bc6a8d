"""The posterior and its evidence, by importance sampling over the parameters.

An unbiased estimate of the likelihood may stand in an importance weight for the likelihood itself
(IS²). So all the runs are one batch, and the mean weight is an unbiased estimate of the evidence.

1. `estimator` runs the filter at any positions, and makes it as precise as the weights need.
2. `importance` adapts a `mixture` of Student laws to the posterior, and then draws from it by
   independently scrambled Sobol points. Their spread gives the evidence's error.
3. Where that proposal does not serve, `bridge` goes on from it by tempering and Metropolis moves.

References:
    Tran, Scharth, Pitt and Kohn (2013), Importance sampling squared for Bayesian inference in
    latent variable models; Cornuet, Marin, Mira and Robert (2012), Adaptive multiple importance
    sampling.
"""
