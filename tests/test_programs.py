"""How many programs a whole analysis compiles: today, with a day more, and in another process."""

import json
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from jax._src import compiler

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY

MODEL = sq.StateSpaceModel(
    params={"memory": 0.8, "sd": 0.3},
    initial=lambda p, step: dist.Normal(),
    transition=lambda p, x, step: dist.Normal(p["memory"] * x, p["sd"]),
    observation=lambda p, x, step: dist.Normal(x + step.inputs, 0.1),
)
PRIOR = {"memory": dist.Beta(4.0, 2.0), "sd": dist.LogNormal(-1.0, 1.0)}
QUIET = {"prior": PRIOR, "progress": False}


def data_on(day):
    """Each day adds a row, and revises the earlier ones a little."""
    random, y = np.random.default_rng(0), [0.0]
    for noise in random.normal(size=day - 1):
        y.append(0.8 * y[-1] + 0.3 * noise)
    y += 0.1 * np.random.default_rng(day).normal(size=day)
    dates = pd.date_range("2024-01-01", periods=day)
    return sq.Data(pd.Series(y, dates), np.zeros(day), dates, time_unit="D")


def analysis(day):
    """Yield the name of each call, once it has been made."""
    data = data_on(day)
    state = sq.sqmc(KEY, MODEL, data, 64).state
    yield "sqmc"
    twisted = sq.twisted(MODEL, data)
    yield "twisted"
    sq.sqmc(KEY, twisted, data, 64)
    yield "its run"
    sq.simulate(KEY, MODEL, data)
    sq.kalman_smoother(MODEL, data)
    sq.forecast(KEY, MODEL, sq.Data(3, np.zeros(3)), state=state)
    yield "simulate, Kalman and forecast"
    sq.residuals(KEY, MODEL, data, 64)
    sq.smooth(KEY, MODEL, data, 64, n_paths=2)
    sq.smooth(KEY, MODEL, data, 64, method="lag")
    yield "residuals and smooth"
    fitted = sq.fit(KEY, MODEL, data, 64, **QUIET)
    yield "fit"
    sq.pmmh(KEY, sq.twisted(MODEL), data, 8, starts=fitted, n_warmup=16, n_samples=16, **QUIET)
    yield "pmmh"


def programs_by_call(day, hook):
    """Count the calls of one of JAX's functions during each part of the analysis."""
    names, found, usual = [], {}, getattr(compiler, hook)

    def spy(backend, module, *args, **options):
        names.append(str(module.operation.attributes["sym_name"]))
        return usual(backend, module, *args, **options)

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.setattr(compiler, hook, spy)
        warnings.simplefilter("ignore")  # the chains are short
        for call in analysis(day):
            found[call], names[:] = list(names), []
    return found


MOST = {
    "sqmc": 3,
    "twisted": 4,
    "its run": 2,
    "simulate, Kalman and forecast": 7,
    "residuals and smooth": 8,
    "fit": 18,
    "pmmh": 12,
}


@pytest.mark.on_newest
@pytest.mark.slow
@pytest.mark.unoptimised
def test_an_analysis_compiles_few_programs_and_the_next_days_compile_none():
    jax.clear_caches()
    found = programs_by_call(70, "compile_or_get_cached")
    assert not {call: names for call, names in found.items() if len(names) > MOST[call]}
    for day in (71, 85):
        assert not any((later := programs_by_call(day, "compile_or_get_cached")).values()), later


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_second_process_with_a_cache_on_disk_compiles_nothing(tmp_path):
    def compiled_on(day):
        script = (
            "import json; from tests.test_programs import programs_by_call; "
            f"print(json.dumps(programs_by_call({day}, 'backend_compile_and_load')))"
        )
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return json.loads(subprocess.check_output([sys.executable, "-c", script], env=settings))

    assert all(compiled_on(70).values())
    assert not any((again := compiled_on(71)).values()), again
