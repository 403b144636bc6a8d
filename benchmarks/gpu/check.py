"""Count what a step launches on an H100, and fail if a figure is over its limit. No GPU is used."""

import sys
from collections import Counter
from functools import partial

import jax
import numpy as np

import sqmc_jax as sq
from benchmarks.gpu.schedule import Program
from benchmarks.harness import table
from benchmarks.workers.school import SCHOOL
from sqmc_jax import dist
from sqmc_jax._tracing.sizes import peak_bytes
from sqmc_jax.filtering.screening import bind

N_STEPS, N_RUNS = 37, 64  # no loop within a step has so many turns
KINDS = "kernels", "library calls", "waits", "bitonic sorts", "racing scatters"
Y, KEY = np.arange(N_STEPS) % 5.0, jax.random.key(0)


def gaussian(dim=5):
    correlated = 0.5 + np.eye(dim)
    return sq.models.linear_gaussian(
        transition_matrix=correlated / dim,
        transition_covariance=correlated,
        observation_matrix=np.eye(dim),
        observation_covariance=correlated,
        initial_mean=np.zeros(dim),
        initial_covariance=correlated,
    )


def gamma_and_poisson():
    def transition(p, x, step):
        weather = dist.Gamma(p["precision"] * step.dt, p["precision"] * step.dt)
        return dist.Joint(
            weather=weather, n=lambda new: dist.Poisson(new["weather"] * (x["n"] + 1))
        )

    return sq.ProcessModel(
        params={"precision": 12.0},
        initial=lambda p, step: {"weather": 1.0, "n": 5},
        transition=transition,
        observation=lambda p, x, step: dist.Normal(x["n"], 2.0),
        n_substeps=4,
    )


def likelihood(model, y, n):
    return lambda params, key: sq.log_likelihood(key, model.replace(params=params), y, n)


def in_a_step(program, branch):
    """Count one turn of each loop over the steps: the filter's, and a gradient's way back."""
    loops = [x for x in program.whole.loops() if x.turns in (N_STEPS - 1, N_STEPS)]
    return sum((x.parts[-1].count(branch) for x in loops), Counter())


def of_model(model, y=Y, n=2**14, transform=lambda f: f):
    program = Program(transform(likelihood(model, y, n)), model.params, KEY)
    racing = Counter({"racing scatters": program.racing_scatters})
    return [in_a_step(program, branch) + racing for branch in (min, max)]


def of_unknown_length(model):
    """Count as outside `jit`, where the steps go in blocks until a traced end."""
    bound, scan = bind(model, sq.Data(Y)), sq.Filter()._scan_for(model, sq.Data(Y), 2**14)

    def run(key, end):
        return scan.run(key, bound.prepare(), span=(0, end)).log_likelihood

    (blocks,) = (x for x in Program(run, KEY, N_STEPS).whole.loops() if not x.turns)
    (steps,) = blocks.loops()
    counts = (blocks.count(branch) for branch in (min, max))
    return [Counter({kind: n / steps.turns for kind, n in x.items()}) for x in counts]


def memory_over_estimate(model, y):
    """Return what a batch takes, over the figure that it is sized by."""
    run, keys = likelihood(model, y, 2**14), jax.random.split(KEY, N_RUNS)
    memory = Program(jax.vmap(run, (None, 0)), model.params, keys).compiled.memory_analysis()
    return memory.temp_size_in_bytes / N_RUNS / peak_bytes(jax.jit(run).trace(model.params, KEY))


VOLATILITY, VECTORS = sq.models.stochastic_volatility(), np.tile(Y[:, None], 5)
CASES = {
    "volatility": partial(of_model, VOLATILITY),
    "its gradient": partial(of_model, VOLATILITY, transform=jax.grad),
    "outside jit": partial(of_unknown_length, VOLATILITY),
    "5-d Gaussian": partial(of_model, gaussian(), VECTORS),
    "the same at N=2²⁰": partial(of_model, gaussian(), VECTORS, 2**20),
    "the school, 12 substeps": partial(of_model, SCHOOL),
    "gamma and Poisson, 4 substeps": partial(of_model, gamma_and_poisson()),
}
# For each case, the kernels on the cheapest branches, and then each of the kinds on the dearest.
LIMITS = [
    (24, 24, 0, 0, 6, 0),
    (54, 54, 0, 0, 6, 0),
    (26, 26, 0, 1 / 8, 6, 0),
    (60, 75, 0, 0, 16, 0),
    (80, 95, 8, 0, 0, 0),
    (140, 170, 1, 0, 12, 0),
    (45, 72, 4, 0, 12, 0),
]


def main():
    rows, faults = [], []
    for (name, measure), limits in zip(CASES.items(), LIMITS, strict=True):
        least, most = measure()
        ranges = (dict.fromkeys(f"{x[kind]:.3g}" for x in (least, most)) for kind in KINDS)
        rows.append([name, *map(" to ".join, ranges)])
        found = {"fewest kernels": least["kernels"]} | {kind: most[kind] for kind in KINDS}
        for (kind, count), limit in zip(found.items(), limits, strict=True):
            faults += [f"{name}: {kind} are {count:g}, over {limit:g}"] * (count > limit)
        if least["kernels"] < limits[0] / 2:
            faults.append(f"{name}: so few kernels that the schedule may have been misread")
    table(f"A step at N=16,384 on an H100, JAX {jax.__version__}", ["case", *KINDS], rows)
    batches = {"volatility": (VOLATILITY, Y), "5-d Gaussian": (gaussian(), VECTORS)}
    ratios = {
        name: memory_over_estimate(*x)
        for name, x in (batches | {"the school": (SCHOOL, Y)}).items()
    }
    table(f"The memory of {N_RUNS} runs", ["model", "over the estimate"], ratios.items())
    # A batch is given half of the card.
    faults += [f"{name}: a batch would not fit" for name, ratio in ratios.items() if ratio > 1.8]
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
