"""pypomp's marginalised panel IF2, for as many CPU seconds as are given, compilation included."""

import json
import sys
import time

import gompertz
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax_jobs import pin_to_one_core

N, WALK = 1024, 0.02


def rinit(theta_, key, covars, t0):
    return {"X": 1.0}


def rproc(X_, theta_, key, covars, t, dt):
    noise = theta_["sigma"] * jax.random.normal(key)
    return {"X": jnp.exp(jnp.exp(-theta_["r"]) * jnp.log(X_["X"]) + noise)}


def dmeas(Y_, X_, theta_, covars, t):
    return jax.scipy.stats.norm.logpdf(jnp.log(Y_["Y"]), jnp.log(X_["X"]), theta_["tau"])


def to_est(theta):
    return {name: jnp.log(value) for name, value in theta.items()}


def from_est(theta):
    return {name: jnp.exp(value) for name, value in theta.items()}


def run(n_units, factor, seconds):
    y, start = (
        gompertz.simulated(n_units),
        dict.fromkeys(["r", "sigma", "tau"], factor * gompertz.TRUTH),
    )
    parts = {"statenames": ["X"], "t0": 0.0, "rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    parts |= {"par_trans": pypomp.ParTrans(to_est=to_est, from_est=from_est), "nstep": 1}
    units = {
        f"u{k}": pypomp.Pomp(
            ys=pd.DataFrame({"Y": own}, index=np.arange(1.0, len(own) + 1)),
            theta=pypomp.PompParameters(start),
            **parts,
        )
        for k, own in enumerate(y)
    }
    theta = pypomp.PanelParameters(
        {
            "shared": pd.DataFrame({"shared": [start["r"], start["sigma"]]}, ["r", "sigma"]),
            "unit_specific": pd.DataFrame(start["tau"], ["tau"], list(units)),
        }
    )
    panel = pypomp.PanelPomp(units, theta)

    def timed(n_steps):
        # The shared ones walk through every unit in a pass, so their steps are the shorter.
        sizes = {"r": WALK / n_units**0.5, "sigma": WALK / n_units**0.5, "tau": WALK}
        cooling, began = 0.5 ** (100 / n_steps), time.process_time()  # to a quarter by the end
        walk = pypomp.RWSigma(sizes).geometric_cooling(cooling)
        panel.mif(N, n_steps, walk, key=jax.random.key(0), theta=theta)
        return time.process_time() - began

    first, later = timed(2), timed(2)
    n_steps = max(int(2 * (seconds - first) / later) + 2, 1)
    taken, end = timed(n_steps), panel.theta.params(as_list=True)[0]
    values = [
        *end["shared"].iloc[:, 0][["r", "sigma"]],
        *end["unit_specific"].loc["tau"][list(units)],
    ]
    return taken, n_steps, gompertz.shortfall(values, y)


pin_to_one_core()
answers, sys.stdout = sys.stdout, sys.stderr
json.dump(run(*json.loads(sys.argv[1])), answers, default=float)
