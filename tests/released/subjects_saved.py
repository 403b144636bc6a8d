"""The results in `saved_1`, which `python -m tests.released.subjects_saved` once wrote."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import sqmc_jax as sq
from sqmc_jax import dist

FOLDER = Path(__file__).parent / "saved_1"
MODEL = sq.StateSpaceModel(
    params={"mean": 0.0, "sd": 0.5},
    initial=lambda p, step: {"level": dist.Normal()},
    transition=lambda p, x, step: {"level": dist.Normal(0.7 * x["level"], p["sd"])},
    observation=lambda p, x, step: dist.Normal(x["level"] + p["mean"], 0.5),
)
DATES = pd.date_range("2024-03-28", periods=8, tz="Europe/Berlin")
DATA = sq.Data(pd.Series(2 + np.sin(np.arange(8)), DATES), times=DATES, time_unit="D")
OPTIONS = {"prior": {"mean": dist.Normal(0.0, 5.0)}, "progress": False}
CALLS = {
    "filter": lambda key: sq.sqmc(key, MODEL, DATA, 64),
    "fit": lambda key: sq.fit(key, MODEL, DATA, 64, **OPTIONS),
    "posterior": lambda key: sq.posterior(key, MODEL, DATA, n_samples=200, **OPTIONS),
}

if __name__ == "__main__":
    FOLDER.mkdir()
    for name, call in CALLS.items():
        sq.save(FOLDER / f"{name}.npz", call(jax.random.key(0)))
