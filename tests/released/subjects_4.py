"""What the pickles of format 4 hold, and what a user would do with them afterwards.

`python -m tests.released.subjects_4`, run on version 0.4.0, writes its files. The model functions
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
from tests.released.subjects_3 import DAYS, around_level

FOLDER = Path(__file__).parent / "format_4"
RANDOM = sq.Filter("random", "systematic", 0.5)


def after_the_last(p, x, step):
    return dist.Normal(x + 0.5 * step.past[0], 1.0)


def first_sums(x, log_weights, step):
    return x, jnp.exp(log_weights) @ x


def later_sums(sums, ancestors, x, log_weights, step):
    return first_sums(sums[ancestors] + x, log_weights, step)


def subjects():
    """Return one of everything that the earlier formats do not have, or have with other fields."""
    town = sq.StateSpaceModel(
        params={"phi": 0.6, "level": 0.2},
        initial=initial,
        transition=around_level,
        observation=observation,
    )
    lagged = town.replace(observation=after_the_last, n_past=1)
    gapped, recorder = sq.Data([0.4, 0.9, None], past=[0.3]), sq.Recorder(first_sums, later_sums)
    dated = sq.Data(pd.Series(np.nan_to_num(Y), DAYS), times=DAYS, time_unit="D")
    posterior = sq.posterior(key(), town, dated, prior=PRIOR, n_samples=100, progress=False)
    profile = sq.profile(key(), town, Y, 32, "level", bounds={"phi": (-1, 1)}, progress=False)
    return {
        "models": {
            "town": town,
            "lagged": lagged,
            "twisted": sq.twisted(town, Y),
            "renewal": sq.models.renewal(generation=[0.5, 0.5]),
            "censored": dist.Censored(dist.Normal(), lower=0.0),
            "filter": RANDOM,
            "recorder": recorder,
        },
        "data": {"gapped": gapped, "dated": dated},
        "results": {
            "gapped": RANDOM(key(), lagged, gapped, 8),
            "recorded": RANDOM(key(), town, Y, 8, record=recorder),
            "posterior": posterior,
            "forecast": sq.forecast(key(), town, 2, posterior=posterior, n_paths=16),
            "backtest": sq.backtest(key(), town, dated, 16, horizons=(1, 2), progress=False),
            "profile": profile,
        },
    }


def uses(saved):
    """Return, by name, functions that go on from the saved objects."""
    models, results = saved["models"], saved["results"]
    town, run = models["town"], models["filter"]

    def go_on(model, name, **options):
        found = run(key(), model, [0.2, -0.3], 8, state=results[name].state, **options)
        return found.log_likelihood, found.mean, found.records

    def paths():
        found = sq.forecast(key(), town, 2, posterior=results["posterior"], n_paths=16)
        return found.states, found.observations

    return {
        "gapped": lambda: go_on(models["lagged"], "gapped"),
        "recorded": lambda: go_on(town, "recorded", record=models["recorder"]),
        "twisted": lambda: sq.log_likelihood(key(), models["twisted"], Y, 4),
        "renewal": lambda: run(key(), models["renewal"], [20, 25, 28], 8).mean["R"],
        "censored": lambda: models["censored"].log_prob(0.0),
        "posterior": paths,
        "forecast": lambda: results["forecast"].score([0.1, 0.5], model=town).to_numpy(),
        "backtest": lambda: results["backtest"].summary().to_numpy(),
        "profile": lambda: (results["profile"].interval, results["profile"].fit.covariance),
    }


def write():
    first.write_pickles(FOLDER, subjects(), uses)
    (FOLDER / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")


if __name__ == "__main__":
    sys.exit(import_module("tests.released.subjects_4").write())
