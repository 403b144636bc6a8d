"""What the pickles of format 3 hold, and what a user would do with them afterwards.

`python -m tests.released.subjects_3`, run on release 4f68886, writes its files. The model functions
are named in the pickles, so they must stay here.
"""

import json
import sys
from importlib import import_module
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sqmc_jax as sq
from sqmc_jax import dist
from tests.released import subjects as first
from tests.released.subjects import PRIOR, Y, initial, key, observation
from tests.released.subjects_2 import interface

FOLDER = Path(__file__).parent / "format_3"
DAYS = pd.date_range("2025-01-06", periods=6)
QUIET = {"filter": sq.smc, "progress": False}
EFFECTS = {"prior": PRIOR | {"level": dist.Normal(0.0, 1.0)}, "n_chains": 2, "n_warmup": 6}


def around_level(p, x, step):
    return dist.Normal(p["level"] + p["phi"] * x, 0.5)


def people(p, step):
    return {"S": pd.Series([30, 20], ["young", "old"]), "I": np.array([3, 2]), "log_R": 0.0}


def wander(p, x, step):
    return dist.Normal(x["log_R"], 0.1 * jnp.sqrt(step.dt))


def infection(p, x, step):
    return p["phi"] * jnp.exp(x["log_R"]) * x["I"].sum() / 55


def slowly(p, x, step):
    return 0.25


def noise(p):
    return 0.3


def two(p, x, step):
    return 2.0


def reproduction(p, x, step):
    return jnp.exp(x["log_R"])


def reports(p, x, step):
    return {"cases": dist.Poisson(x["infection"].sum() + 0.5), "ill": dist.Normal(x["I"][0], 3.0)}


def models():
    outbreak = sq.CompartmentModel(
        params={"phi": 0.8},
        initial=people,
        updates={"log_R": wander},
        flows={
            "infection": sq.Flow("S", "I", infection, noise),
            "recovery": sq.Flow("I", None, slowly, stages=2),
            "ageing": sq.Flow("S", "S", slowly, to=[1, 1]),
        },
        events={
            "campaign": sq.Event("S", None, [DAYS[1]], share=slowly),
            "visitors": sq.Event(None, "I", [DAYS[4]], count=two),
        },
        derived={"R": reproduction},
        observation=reports,
        accumulators={"infection": "cases"},
        max_dt=0.5,
    )
    params = {"phi": 0.6, "level": sq.ByUnit({"Hull": 0.2, "York": -0.1})}
    towns = sq.StateSpaceModel(
        params=params, initial=initial, transition=around_level, observation=observation
    )
    town = towns.replace(params={"phi": 0.6, "level": 0.2})
    return {"outbreak": outbreak, "towns": towns, "town": town}


def subjects():
    """Return one of everything that formats 1 and 2 do not have."""
    made = models()
    outbreak, towns, town = made.values()
    table = pd.DataFrame({"cases": [2, np.nan, 5, 3, 2, 4], "ill": [4, 5, 6, 6, 8, 7]}, DAYS)
    head, tail = (sq.Data(x, times=x.index, time_unit="D") for x in (table[:3], table[3:]))
    panel = sq.Panel({"Hull": Y, "York": -Y[:4]})
    long = pd.DataFrame({"unit": [7, 7, 9], "y": [0.1, 0.2, 0.3], "time": [1.0, 2.0, 1.5]})
    filtered, posterior = (
        sq.smc(key(), towns, panel, 8),
        sq.pmmh(key(), town, Y, 8, prior=PRIOR, n_samples=5, n_warmup=6, n_chains=2, **QUIET),
    )
    bounds = {"phi": (-1, 1), "level": (None, None)}
    return {
        "models": made
        | {"lowered outbreak": sq.bootstrap(outbreak), "twisted towns": sq.twisted(towns, panel)},
        "data": {
            "head": head,
            "tail": tail,
            "future": sq.Data(None, times=DAYS[3:], time_unit="D", seen={"cases": [0, 1, 1]}),
            "panel": panel,
            "long": sq.Panel.from_frame(long, unit="unit", y="y", time="time"),
        },
        "results": {
            "outbreak": sq.smc(key(), outbreak, head, 8),
            "posterior": posterior,
            "forecast": sq.forecast(key(), town, 3, posterior=posterior),
            "lagged": sq.smooth(key(), town, Y[:4], 8, lag=2, quantiles=(0.5,), filter=sq.smc),
            "grouped": sq.smooth(key(), town, Y, 8, method="grouped", n_paths=2),
            "panel": filtered,
            "panel simulation": sq.simulate(key(), towns, panel),
            "panel forecast": sq.forecast(key(), towns, 2, state=filtered.state),
            "panel smooth": sq.smooth(key(), towns, panel, 8),
            "panel residuals": sq.residuals(key(), towns, panel, 8),
            "panel kalman": sq.kalman_filter(towns, panel),
            "panel fit": sq.fit(key(), towns, panel, 32, bounds=bounds, **QUIET),
            "panel pmmh": sq.pmmh(key(), towns, panel, 8, n_samples=5, **EFFECTS, **QUIET),
        },
    }


def uses(saved):
    """Return, by name, functions that go on from the saved objects."""
    models, data, results = saved["models"], saved["data"], saved["results"]
    towns, town, panel = models["towns"], models["town"], data["panel"]

    def go_on(name):
        found = sq.smc(key(), models[name], data["tail"], 8, state=results["outbreak"].state)
        return found.log_likelihood, found.mean

    def paths(*args, **options):
        found = sq.forecast(key(), *args, **options)
        return found.states, found.observations

    def more_smoothing():
        found = sq.smooth(key(), town, Y[4:], 8, state=results["lagged"].state, filter=sq.smc)
        return found.mean, found.variance

    def more_rows():
        later = sq.Panel({"Hull": Y[:2], "York": Y[3:]})
        return sq.smc(key(), towns, later, 8, state=results["panel"].state).log_likelihood

    def more_draws():
        state = results["panel pmmh"].state
        return sq.pmmh(key(), towns, panel, 8, n_samples=4, state=state, **EFFECTS, **QUIET).samples

    return {
        "outbreak": lambda: go_on("outbreak"),
        "lowered outbreak": lambda: go_on("lowered outbreak"),
        "future": lambda: paths(
            models["outbreak"], data["future"], state=results["outbreak"].state
        ),
        "posterior": lambda: paths(town, 2, posterior=results["posterior"]),
        "lagged": more_smoothing,
        "panel": more_rows,
        "twisted towns": lambda: sq.log_likelihood(key(), models["twisted towns"], panel, 4),
        "panel fit": lambda: sq.kalman_filter(results["panel fit"].model, panel).log_likelihood,
        "panel pmmh": more_draws,
    }


def write():
    first.write_pickles(FOLDER, subjects(), uses)
    (FOLDER / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")


if __name__ == "__main__":
    sys.exit(import_module("tests.released.subjects_3").write())
