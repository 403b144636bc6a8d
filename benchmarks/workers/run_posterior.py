"""One sampler on a volatility series, in a new process on one core: its seconds and least ESS."""

import json
import sys
import time
import warnings

from jax_jobs import pin_to_one_core

pin_to_one_core()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import numpyro  # noqa: E402
import numpyro.distributions as laws  # noqa: E402

import sqmc_jax as sq  # noqa: E402
from sqmc_jax import dist  # noqa: E402
from sqmc_jax.inference.mcmc.convergence import bulk_ess  # noqa: E402

NAME, SEED, Y = json.loads(sys.argv[1])
KEY, Y, N_DRAWS = jax.random.key(SEED), np.array(Y), 2000
MODEL = sq.models.stochastic_volatility()
PRIOR = {"mu": dist.Normal(0.0, 3.0), "phi": dist.Beta(20.0, 1.5), "sigma": dist.HalfNormal(0.5)}
warnings.simplefilter("ignore")


def posterior():
    return sq.posterior(KEY, MODEL, Y, prior=PRIOR, n_samples=N_DRAWS, progress=False).ess


def pmmh():
    options = {"prior": PRIOR, "n_warmup": 400, "n_samples": N_DRAWS // 4, "progress": False}
    return min(sq.pmmh(KEY, sq.twisted(MODEL), Y, 8, **options).ess.values())


def nuts():
    """The hidden states are written by their innovations, which suits NUTS best."""

    def model():
        mu, phi = numpyro.sample("mu", laws.Normal(0, 3)), numpyro.sample("phi", laws.Beta(20, 1.5))
        sigma = numpyro.sample("sigma", laws.HalfNormal(0.5))
        shocks = sigma * numpyro.sample("z", laws.Normal().expand([len(Y)]))
        shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
        x = jax.lax.scan(lambda x, shock: 2 * (phi * x + shock,), 0.0, shocks)[1]
        numpyro.sample("y", laws.Normal(0, jnp.exp((mu + x) / 2)), obs=Y)

    sizes = {"num_warmup": 1000, "num_samples": N_DRAWS, "progress_bar": False}
    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **sizes)
    chain.run(KEY)
    return min(bulk_ess(np.asarray(chain.get_samples()[name])[None]) for name in PRIOR)


began = time.process_time()
ess = float({"posterior": posterior, "twisted PMMH": pmmh, "NumPyro's NUTS": nuts}[NAME]())
print(json.dumps([time.process_time() - began, ess]))
