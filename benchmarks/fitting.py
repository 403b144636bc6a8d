"""`fit` beside pypomp's searches, from the same starts and in the same CPU time on one core."""

import json
import subprocess
import sys

from benchmarks.harness import ROOT, Worker, in_new_process, pythons, table
from benchmarks.published import has_pypomp

PYTHON, SEED = ROOT / ".venv-pypomp" / "bin" / "python", 0
RIVALS = {"IF2": 0, "IF2, then gradients": 0.6}  # with the gradients' share of the time


def _compare(name):
    if not has_pypomp():
        print("\npypomp needs Python 3.12 or later, so its section is left out.")
        return
    ours, script = Worker(PYTHON, "fitting"), ROOT / "benchmarks/workers/run_pypomp_fitting.py"
    seconds, height, converged = ours.run({"name": name}, 1, SEED)[1][0]
    rows = [["fit", "converged" if converged else "not converged", seconds, f"{height:.1f}"]]
    print(*rows[0], file=sys.stderr)  # as the rivals take a while
    for rival, share in RIVALS.items():
        task = json.dumps([name, SEED, seconds, share])
        found = json.loads(subprocess.check_output([PYTHON, script, task]))
        height = ours.run({"name": name, "ends": found["ends"]}, 1, SEED)[1][0, 0]
        steps = " + ".join(map(str, found["steps"])) + " steps"
        rows.append([f"pypomp: {rival}", steps, found["seconds"], f"{height:.1f}"])
    header = ["search", "", "CPU seconds", "log-likelihood of the best end"]
    table(f"Fitting {name}, against {found['name']}", header, rows)


def fit_school():
    _compare("school")


def fit_dhaka():
    _compare("dhaka")


def fit_london():
    _compare("london")


def cores():
    rows = []
    for python in pythons():
        one, two = (in_new_process(python, "cores", count) for count in (1, 2))
        for name in one:
            pairs = zip(one[name], two[name], strict=True)
            rows.append(
                [
                    python.parents[1].name,
                    name,
                    *(f"{a:.1f} / {b:.1f} = {a / b:.2f}" for a, b in pairs),
                ]
            )
    header = ["environment", "call", "the first", "the same again"]
    table("The school: seconds on one core over those on two", header, rows)
