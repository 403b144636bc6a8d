"""The `particles` package: its SQMC and SMC², and iterations of its PMMH."""

from importlib.metadata import version

import numpy as np
import particles
from particles import distributions, kalman, mcmc, smc_samplers
from particles import state_space_models as ssm
from scipy.stats import norm
from serving import N_SUBSTEPS, VOLATILITY, heston_start, heston_substep, serve


class Heston(particles.FeynmanKac):
    """The diffusion with the same help as ours: a Brownian bridge, and a sort on X alone."""

    du = N_SUBSTEPS + 1

    def __init__(self, y, bridge):
        self.y, self.T, self.bridge = y, len(y), np.array(bridge)

    def Gamma0(self, u):
        mean, scale = heston_start()
        return self.Gamma(0, mean + scale * norm.ppf(u[:, 0]), u[:, 1:])

    def Gamma(self, t, x, u):
        sums = x, 0.0, 0.0
        for noise in self.bridge @ norm.ppf(u[:, :N_SUBSTEPS]).T:
            sums = heston_substep(np, *sums, noise)
        self.log_fit = norm.logpdf(self.y[t], sums[1], np.sqrt(sums[2]))
        return sums[0]

    def logG(self, t, x_prev, x):
        return np.where(np.isnan(self.log_fit + x), -np.inf, self.log_fit)


def feynman_kac(model, y, bridge):
    if model == "diffusion":
        return Heston(y, bridge)
    if model == "gaussian":
        return ssm.Bootstrap(kalman.MVLinearGauss_Guarniero_etal(alpha=0.4, dx=y.shape[1]), y)
    mu, phi, sigma = VOLATILITY.values()
    return ssm.Bootstrap(ssm.StochVol(mu=mu, rho=phi, sigma=sigma), y)


LAWS = {
    "mu": distributions.Normal(0, 3),
    "rho": distributions.Beta(20, 1.5),
    "sigma": distributions.Gamma(2, 10),
}


def run_smc2(y, n, n_samples):
    """Take its defaults, which are waste-free chains of 10, and a plain filter as the quicker."""
    prior = distributions.StructDist(LAWS)
    model = smc_samplers.SMC2(ssm_cls=ssm.StochVol, prior=prior, data=y, init_Nx=n)
    sampler = particles.SMC(fk=model, N=n_samples // model.len_chain, collect="off")
    sampler.run()
    return sampler.logLt


def run_pmmh(y, n, qmc, n_iterations):
    start = np.array([tuple(VOLATILITY.values())], dtype=[(name, float) for name in LAWS])
    chain = mcmc.PMMH(
        niter=n_iterations,
        ssm_cls=ssm.StochVol,
        prior=distributions.StructDist(LAWS),
        data=y,
        Nx=n,
        theta0=start,
        adaptive=False,
        rw_cov=1e-6 * np.eye(3),
        smc_options={"qmc": qmc},
    )
    chain.run()
    return chain.chain.lpost[-1]


def build(model, y, n, batch, bridge=None, pmmh=None, smc2=False):
    def run(seed):
        np.random.seed(seed)
        if smc2:
            return run_smc2(y, n, batch)
        if pmmh:
            return run_pmmh(y, n, **pmmh)
        filters = [
            particles.SMC(fk=feynman_kac(model, y, bridge), N=n, qmc=True, collect="off")
            for _ in range(batch)
        ]
        for one in filters:
            one.run()
        return [one.logLt for one in filters]

    return run


np.seterr(all="ignore")
serve(build, f"particles {version('particles')}")
