"""What the pickles of format 1 hold, and what a user would do with them afterwards.

`python -m tests.released.subjects`, run on a release, writes that release's files. The model
functions are named in the pickles, so they must stay here.
"""

import json
import pickle
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sqmc_jax as sq
from sqmc_jax import dist

FOLDER = Path(__file__).parent / "format_1"
Y = np.array([0.3, -0.8, np.nan, 1.1, 0.4, 1.9])
TIMES = np.array([0.5, 1.0, 2.5, 3.0, 3.25, 4.0])
PRIOR = {"phi": dist.Uniform(0.0, 1.0)}
CHAINS = {"prior": PRIOR, "n_chains": 1, "n_blocks": 2, "keep_states": True, "progress": False}


def initial(p, step):
    return dist.Normal(0.0, 1.0)


def transition(p, x, step):
    return dist.Normal(p["phi"] * x, jnp.sqrt(step.dt))


def observation(p, x, step):
    return dist.Normal(x, 1.0)


def drift(p, x, time, step):
    return -p["phi"] * x


def unit(p, x, time, step):
    return 1.0


def first_draw(p, u, step):
    return u[0]


def next_draw(p, x, u, step):
    return x + u[0]


def nearness(p, x, step):
    return -(x**2)


def bell(x):
    return -(x**2)


def key():
    return jax.random.key(0)


def subjects():
    """Return one of everything that users pickle."""
    params = {"phi": 0.8}
    model = sq.StateSpaceModel(
        params=params, initial=initial, transition=transition, observation=observation
    )
    observed = sq.ObservedDiffusion(drift, unit, initial_level=0.0)
    diffusion = sq.DiffusionModel(
        params=params,
        initial=initial,
        drift=drift,
        diffusion=unit,
        observation=observed,
        n_substeps=2,
    )
    chain = sq.FeynmanKac(initial=first_draw, transition=next_draw, initial_dim=1, transition_dim=1)
    head = sq.Data(Y[:3], times=TIMES[:3])
    result = sq.sqmc(key(), model, head, 8, history=True)
    days = pd.date_range("2024-03-01", periods=3)
    return {
        "models": {"model": model, "diffusion": diffusion, "chain": sq.auxiliary(chain, nearness)},
        "data": {
            "head": head,
            "tail": sq.Data(Y[3:], times=TIMES[3:]),
            "dated": sq.Data(Y[:3], {"rain": [1, 2, 3]}, days, time_unit="h"),
        },
        "laws": {
            "normal": dist.Normal(1.0, 2.0),
            "gamma": dist.Gamma(2.0, 3.0),
            "binomial": dist.Binomial(9, 0.3),
            "vector": dist.MultivariateNormal(np.zeros(2), np.array([[2.0, 1.0], [1.0, 2.0]])),
            "joint": dist.Joint(a=dist.Poisson(3.0), b=dist.Shifted(dist.Laplace(), 1.0)),
        },
        "results": {
            "sqmc": result,
            "smc": sq.smc(key(), model, Y[:3], 8),
            "diffusion": sq.sqmc(key(), diffusion, head, 8),
            "smooth": sq.smooth(key(), model, head, 8, n_paths=2),
            "kalman": sq.kalman_smoother(model, head),
            "forecast": sq.forecast(key(), model, sq.Data(3, times=TIMES[3:]), state=result.state),
            "pmmh": sq.pmmh(key(), model, head, 8, n_samples=5, n_warmup=5, **CHAINS),
            "kernel": sq.pmmh_kernel(model, head, 8, prior=PRIOR),
            "fit": sq.fit(key(), model, head, 8, n_steps=3),
            "temper": sq.temper(key(), dist.Normal(), bell, 8),
        },
    }


def uses(saved):
    """Return, by name, functions that go on from the saved objects."""
    models, data, results = saved["models"], saved["data"], saved["results"]
    model, head, tail = models["model"], data["head"], data["tail"]

    def go_on(method, model, data, name):
        result = method(key(), model, data, 8, state=results[name].state)
        return result.log_likelihood, result.mean

    def more_draws():
        state = results["pmmh"].state
        return sq.pmmh(key(), model, head, 8, n_samples=20, state=state, **CHAINS).samples

    def draw(law):
        x = law.from_uniform(np.full(law.dim, 0.3))
        return x, law.log_prob(x)

    return {
        "sqmc": lambda: go_on(sq.sqmc, model, tail, "sqmc"),
        "smc": lambda: go_on(sq.smc, model, Y[3:], "smc"),
        "diffusion": lambda: go_on(sq.sqmc, models["diffusion"], tail, "diffusion"),
        "chain": lambda: sq.smc(key(), models["chain"], data["dated"], 8).mean,
        "smooth": lambda: sq.smooth(key(), model, head, 8, n_paths=2),
        "pmmh": more_draws,
        "laws": jax.jit(lambda: {name: draw(law) for name, law in saved["laws"].items()}),
    }


def defined_names():
    """Return each module's own public functions and classes."""
    names = {}
    for found in pkgutil.walk_packages(sq.__path__, "sqmc_jax."):
        members = vars(import_module(found.name)).items()
        own = [name for name, x in members if getattr(x, "__module__", None) == found.name]
        names[found.name] = " ".join(name for name in own if not name.startswith("_"))
    return names


def write_pickles(folder, made, uses):
    folder.mkdir(exist_ok=True)
    for name, group in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(group))

    def numbers(tree):
        return [np.asarray(leaf, float).tolist() for leaf in jax.tree.leaves(tree)]

    expected = {name: numbers(use()) for name, use in uses(made).items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def read_pickles(folder):
    return {path.stem: pickle.loads(path.read_bytes()) for path in folder.glob("*.pickle")}


def assert_as_released(found, expected, tolerance=1e-4):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def assert_pickle_again(*groups):
    for name, subject in (item for group in groups for item in group.items()):
        again = pickle.loads(pickle.dumps(subject))
        assert type(again) is type(subject) and repr(again), name
        assert len(jax.tree.leaves(again)) == len(jax.tree.leaves(subject)), name


def write():
    write_pickles(FOLDER, subjects(), uses)
    (FOLDER / "names.json").write_text(json.dumps(defined_names(), indent=1) + "\n")


if __name__ == "__main__":
    sys.exit(import_module("tests.released.subjects").write())
