"""Workers, timers and tables."""

import json
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import jax
import numpy as np

import sqmc_jax as sq

ROOT = Path(__file__).resolve().parent.parent
ROUNDS = 5


class Worker:
    """One library in one environment. It ends when this process closes its pipe."""

    def __init__(self, python, library, *, one_core=False):
        script = ROOT / "benchmarks" / "workers" / f"run_{library}.py"
        self.process = subprocess.Popen(
            [python, script, *["--one-core"] * one_core],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.name = self._read()

    def _read(self):
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(
                f"the worker {self.process.args[1].name} stopped; its error is above"
            )
        return json.loads(line)

    def run(self, job, n_runs=1, first_seed=0):
        """Return the seconds and the estimates of each run."""
        print(json.dumps([job, n_runs, first_seed]), file=self.process.stdin, flush=True)
        seconds, estimates = zip(*self._read(), strict=True)
        return np.array(seconds), np.array(estimates)


def in_new_process(python, script, *task):
    """Return what a worker prints for one task."""
    path = ROOT / "benchmarks" / "workers" / f"run_{script}.py"
    return json.loads(subprocess.check_output([python, path, json.dumps(task)]))


@cache
def peer(library, script=None):
    return Worker(ROOT / f".venv-{library}" / "bin" / "python", script or library)


def pythons():
    """Return this environment's Python, and that of the newest JAX if it is set up."""
    both = [Path(sys.executable), ROOT / ".venv-newest" / "bin" / "python"]
    return [python for python in dict.fromkeys(both) if python.exists()]


@cache
def ours():
    return [Worker(python, "ours") for python in pythons()]


@cache
def series(model, n_steps, dim=1):
    """Simulate the data that every library filters."""
    source = {
        "volatility": sq.models.stochastic_volatility(),
        "gaussian": sq.models.banded_linear_gaussian(dim),
        "diffusion": sq.models.diffusion_volatility(n_substeps=200),
    }[model]
    return np.asarray(sq.simulate(jax.random.key(1), source, n_steps)[1], float)


def job(model, n, *, n_steps=100, dim=1, batch=1):
    return {"model": model, "y": series(model, n_steps, dim).tolist(), "n": n, "batch": batch}


def race(entries, rounds=ROUNDS):
    """Time (worker, job) pairs in turn, so that a slow spell of the machine hits them all.

    Returns:
        By name, the seconds of the first call, and the nanoseconds for each particle and step
        in the best later one.
    """
    first = {name: worker.run(job)[0][0] for name, (worker, job) in entries.items()}
    best = dict.fromkeys(entries, np.inf)
    for _ in range(rounds):
        for name, (worker, job) in entries.items():
            seconds = worker.run(job, 3 if best[name] < 0.1 else 1)[0].min()
            best[name] = min(best[name], seconds)
    work = {name: job["n"] * job["batch"] * len(job["y"]) for name, (_, job) in entries.items()}
    return first, {name: 1e9 * best[name] / work[name] for name in entries}


def best_seconds(functions, rounds=ROUNDS):
    """Time functions of this process in turn, after a first call of each."""
    best = dict.fromkeys(functions, np.inf)
    for round_ in range(rounds + 1):
        for name, function in functions.items():
            start = time.perf_counter()
            jax.block_until_ready(function())
            if round_:
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def show(value):
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 10 or isinstance(value, int) else f"{value:.2g}"


def table(title, header, rows):
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *([show(x) for x in row] for row in rows)]
    print(
        f"\n### {title}\n",
        *("| " + " | ".join(line) + " |" for line in lines),
        sep="\n",
        flush=True,
    )
