"""What the pickles of format 2 hold, and what a user would do with them afterwards.

`python -m tests.released.subjects_2`, run on release 707d82c, writes its files. The model functions
are named in the pickles, so they must stay here.
"""

import inspect
import json
import pkgutil
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sqmc_jax as sq
from sqmc_jax import dist
from tests.released import subjects as first
from tests.released.subjects import PRIOR, TIMES, Y, initial, key, observation, transition

FOLDER = Path(__file__).parent / "format_2"
COUNTS = np.array([3.0, 5.0, np.nan, 4.0, 2.0, 1.0])
CHAINS = {"prior": PRIOR, "n_chains": 2, "keep_states": True, "progress": False}
MEMBERS = {"prior": PRIOR, "filter": sq.smc, "progress": False}
SEARCH = {"bounds": {"phi": (-2, 2)}, "filter": sq.smc, "progress": False}


def proposal(p, x, step):
    return dist.Normal((p["phi"] * x + step.y) / 2, jnp.sqrt(step.dt))


def rained_on(p, x, step):
    return dist.Normal(x + step.inputs["rain"] * step.dt, jnp.sqrt(step.dt))


def herd(p, step):
    return {"ill": 30}


def recovery(p, x, step):
    return p["phi"] / 4


def noise(p):
    return 0.2


def reports(p, x, step):
    return dist.Poisson(x["recovery"] + 0.5)


def first_level(p, x, step):
    return dist.Normal(0.0, 2.0)


def next_level(p, x, z, step):
    return dist.Normal(z + x, 0.3)


def seen_level(p, x, z, step):
    return dist.Normal(z, jnp.exp(x / 4))


def models():
    params, laws = {"phi": 0.8}, {"initial": initial, "observation": observation}
    return {
        "model": sq.StateSpaceModel(params=params, transition=transition, **laws),
        "process": sq.ProcessModel(params=params, transition=rained_on, n_substeps=2, **laws),
        "compartments": sq.CompartmentModel(
            params=params,
            initial=herd,
            flows={"recovery": sq.Flow("ill", None, recovery, noise)},
            observation=reports,
            accumulators=("recovery",),
            n_substeps=2,
        ),
        "diffusion": sq.DiffusionModel(
            params=params, drift=first.drift, diffusion=first.unit, n_substeps=2, **laws
        ),
        "linear": sq.ConditionallyLinearModel(
            params=params,
            initial=initial,
            transition=transition,
            linear_initial=first_level,
            linear_transition=next_level,
            observation=seen_level,
        ),
    }


def subjects():
    """Return one of everything that format 1 does not have."""
    made, days = models(), pd.date_range("2024-03-01", periods=6, tz="UTC")
    model = made["model"]
    rain = sq.Covariates([0.0, 2.0, 5.0], pd.DataFrame({"rain": [0.0, 1.0, 0.5]}))
    whole, head = sq.Data(Y, rain, TIMES), sq.Data(Y[:3], rain, TIMES[:3])
    twisted = sq.twisted(model, whole)
    forms = {f"lowered {name}": sq.bootstrap(each) for name, each in made.items()}
    forms |= {
        "twisted": twisted,
        "unfitted": sq.twisted(model),
        "guided": sq.guided(made["process"]),
        "guided by hand": sq.guided(model.replace(proposal=proposal)),
        "auxiliary": sq.auxiliary(made["process"], first.nearness),
    }
    profile = sq.profile(key(), model, whole, 32, "phi", [-1.5, 0.0, 1.5], **SEARCH)
    return {
        "models": made | forms | {"policy": twisted.policy},
        "data": {
            "whole": whole,
            "head": head,
            "tail": sq.Data(Y[3:], rain, TIMES[3:]),
            "counts": sq.Data(COUNTS),
            "rain": rain,
            "dated rain": sq.Covariates(days, np.arange(6.0), "constant"),
            "dated": sq.Data(pd.DataFrame({"y": Y}, days), times=days, time_unit="D"),
        },
        "results": {
            "twisted": sq.smc(key(), twisted, whole, 8, quantiles=(0.1, 0.9)),
            "guided": sq.smc(key(), forms["guided"], head, 8),
            "compartments": sq.smc(key(), made["compartments"], COUNTS[:3], 8),
            "linear": sq.smc(key(), made["linear"], head, 8, history=True),
            "fit": profile.fit,
            "profile": profile,
            "residuals": sq.residuals(key(), model, whole, 8),
            "smc2": sq.smc2(key(), model, head, 8, n_samples=16, **MEMBERS),
            "pmmh": sq.pmmh(key(), forms["unfitted"], whole, 4, n_samples=5, n_warmup=8, **CHAINS),
            "kernel": sq.pmmh_kernel(
                twisted, whole, 4, prior=PRIOR, filter=partial(sq.smc), keep_states=True
            ),
        },
    }


def uses(saved):
    """Return, by name, functions that go on from the saved objects."""
    models, data, results = saved["models"], saved["data"], saved["results"]
    whole, tail = data["whole"], data["tail"]

    def run(name, data, after=None):
        result = sq.smc(key(), models[name], data, 8, state=after and results[after].state)
        return result.log_likelihood, result.mean

    def with_policy():
        form = models["unfitted"].replace(policy=models["policy"])
        return sq.log_likelihood(key(), form, whole, 4, filter=sq.smc)

    def more_members():
        found = sq.smc2(key(), models["model"], tail, 8, state=results["smc2"].state, **MEMBERS)
        return found.log_evidence, found.mean

    def more_draws():
        state = results["pmmh"].state
        found = sq.pmmh(key(), models["unfitted"], whole, 4, n_samples=8, state=state, **CHAINS)
        return found.samples, found.states

    def one_step():
        state = results["kernel"].step(key(), results["kernel"].init(key()))[0]
        return state.log_likelihood, state.path

    def simulated(name):
        return sq.simulate(key(), models[name], whole)

    return {
        "twisted": partial(run, "twisted", whole),
        "policy": with_policy,
        "guided": partial(run, "guided", tail, "guided"),
        "guided by hand": partial(run, "guided by hand", whole),
        "auxiliary": partial(run, "auxiliary", whole),
        "process": partial(run, "process", whole),
        "compartments": partial(run, "compartments", COUNTS[3:], "compartments"),
        "lowered compartments": partial(run, "lowered compartments", data["counts"]),
        "linear": partial(run, "linear", tail, "linear"),
        "lowered linear": partial(run, "lowered linear", whole),
        "lowered model": lambda: sq.residuals(key(), models["lowered model"], whole, 8).pit,
        "lowered process": partial(simulated, "lowered process"),
        "lowered diffusion": partial(simulated, "lowered diffusion"),
        "fit": lambda: sq.kalman_filter(results["fit"].model, data["dated"]).log_likelihood,
        "smc2": more_members,
        "pmmh": more_draws,
        "kernel": one_step,
    }


def interface():
    """Return the paths of the modules, and the arguments of each public function and class."""
    arguments = {}
    for module in (sq, sq.dist, sq.models, sq.qmc, sq.plots):
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                arguments[f"{module.__name__}.{name}"] = " ".join(
                    "*" * (x.kind == x.KEYWORD_ONLY) + x.name
                    for x in inspect.signature(member).parameters.values()
                    if not x.name.startswith("_")
                )
    modules = [found.name for found in pkgutil.walk_packages(sq.__path__, "sqmc_jax.")]
    return {"modules": [name for name in modules if "._" not in name], "arguments": arguments}


def write():
    first.write_pickles(FOLDER, subjects(), uses)
    (FOLDER / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")


if __name__ == "__main__":
    sys.exit(import_module("tests.released.subjects_2").write())
