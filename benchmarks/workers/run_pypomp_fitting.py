"""pypomp's own searches, for as many CPU seconds as are given, compilation included."""

import json
import sys
import time
from importlib import import_module
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import published_models
import pypomp
import searches
from jax_jobs import describe, pin_to_one_core
from pypomp.models.ctmc_multinom import reulermultinom
from pypomp.random import euler_multinomial_logw
from school import IN_BED

N = 1024
WALK, FIRST_WALK, COOLING, RATE = 0.02, 0.2, 0.5, 0.05
DHAKA = {"sd": "sigma", "slope": "beta_trend", "log_contact": "bs", "log_source": "omegas"}
SHARES = ["S_0", "I_0", "R1_0", "R2_0", "R3_0"]


def school_pomp(theta):
    def rinit(theta_, key, covars, t0):
        return {"S": 762.0, "I": 1.0, "B": 0.0, "_logw": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        rates = theta_["contact"] * X_["I"] / 763, theta_["onset"], theta_["recovery"]
        new, arrived = dict(X_), 0.0
        for name, rate, own in zip("SIB", rates, jax.random.split(key, 3), strict=True):
            left = jax.lax.stop_gradient(reulermultinom(own, X_[name], jnp.array([rate]), dt))[1:]
            new["_logw"] += euler_multinomial_logw(left, X_[name], jnp.array([rate]), dt)
            new[name], arrived = X_[name] + arrived - left[0], left[0]
        return new

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], theta_["seen"] * X_["B"] + 1e-6)

    def to_est(theta):
        return {
            x: jax.scipy.special.logit(v) if x == "seen" else jnp.log(v) for x, v in theta.items()
        }

    def from_est(theta):
        return {x: jax.nn.sigmoid(v) if x == "seen" else jnp.exp(v) for x, v in theta.items()}

    return pypomp.Pomp(
        ys=pd.DataFrame({"in_bed": np.array(IN_BED, float)}, index=np.arange(1.0, 15)),
        theta=theta,
        statenames=["S", "I", "B", "_logw"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(to_est=to_est, from_est=from_est),
        nstep=12,
    )


def their_names(name, params):
    """Return one set of parameters as pypomp names them."""
    if name != "dhaka":
        return {x: float(value) for x, value in params.items()}
    sizes = np.append(1, params["shares"])
    found = dict(zip(SHARES, sizes / sizes.sum(), strict=True))
    for x in params.keys() - {"shares"}:
        for k, value in enumerate(np.ravel(params[x]), 1):
            found[DHAKA.get(x, x) + (str(k) if np.ndim(params[x]) else "")] = float(value)
    return found


def our_names(name, theta, names):
    if name != "dhaka":
        return {x: theta[x] for x in [*names, "R_0"] if x in theta}
    found = {"shares": [theta[x] / theta["S_0"] for x in SHARES[1:]]}
    for x in names - {"shares"}:
        own = DHAKA.get(x, x)
        found[x] = theta[own] if own in theta else [theta[f"{own}{k}"] for k in range(1, 7)]
    return found


def posed(name, seed):
    """Return pypomp's model, the starts, and the names of what moves."""
    starts = getattr(searches, name)(seed).starts
    rows = zip(*starts.values(), strict=True)
    moving = [their_names(name, dict(zip(starts, row, strict=True))) for row in rows]
    fixed = {}
    if name == "dhaka":
        fixed = import_module("pypomp.models.dacca").theta
    elif name == "london":
        fixed = published_models.measles_estimates("London")
        fixed = {x: value for x, value in fixed.items() if x not in ("alpha", "mu")}
    theta = pypomp.PompParameters([fixed | row for row in moving])
    make = {
        "school": lambda: school_pomp(theta),
        "dhaka": pypomp.models.dhaka,
        "london": lambda: pypomp.models.UKMeasles.pomp("London", theta, model="001d", clean=True),
    }
    return make[name](), theta, dict.fromkeys(fixed, 0.0), list(moving[0]), starts.keys()


def within(seconds, search, theta):
    """Run a search for as many steps as fit. It compiles for each number of them."""
    times = []
    for _ in range(2):
        began = time.process_time()
        search(1, theta)
        times.append(time.process_time() - began)
    n_steps, began = max(int((seconds - times[0]) / times[1]) + 1, 1), time.process_time()
    return search(n_steps, theta), n_steps, time.process_time() - began


def run(name, seed, seconds, gradient_share):
    pomp, theta, still, moving, names = posed(name, seed)
    first, key = [x for x in moving if x.endswith("_0")], jax.random.key(seed)

    def iterated(n_steps, theta):
        sizes = still | {x: FIRST_WALK if x in first else WALK for x in moving}
        if name == "school":  # a pass has only 14 steps to walk in
            sizes = dict.fromkeys(sizes, 0.1)
        cooling = COOLING ** min(50 / n_steps * 2, 1)  # to a quarter by the end, at most
        pomp.mif(
            N,
            n_steps,
            pypomp.RWSigma(sizes, first).geometric_cooling(cooling),
            key=key,
            theta=theta,
        )
        return pomp.theta

    def gradient(n_steps, theta):
        fall = 0.55 + 0.45 * np.cos(np.pi * np.arange(n_steps) / n_steps)
        rates = pypomp.LearningRate({x: RATE * (x in moving) * fall for x in [*still, *moving]})
        pomp.train(N, n_steps, rates, key=key, theta=theta, dpop=name != "dhaka")
        return pomp.theta

    steps, spent = [], 0.0
    for search, share in ((iterated, 1 - gradient_share), (gradient, gradient_share)):
        if share:
            theta, n_steps, taken = within(share * seconds, search, theta)
            steps, spent = [*steps, n_steps], spent + taken
    ends = [our_names(name, row, names) for row in theta.params(as_list=True)]
    ends = [end for end in ends if all(np.isfinite(x).all() for x in end.values())]
    return {
        "name": describe(f"pypomp {version('pypomp')}"),
        "steps": steps,
        "seconds": spent,
        "ends": ends,
    }


pin_to_one_core()
answers, sys.stdout = sys.stdout, sys.stderr
json.dump(run(*json.loads(sys.argv[1])), answers, default=float)
